"""A location in an S3 bucket, with those methods of `pathlib.Path` that a run folder needs."""

import contextlib
import dataclasses
import re
import tempfile
import uuid
from collections.abc import Awaitable, Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Self, TypeVar

from deeptail_storage.errors import InputError, WriteError
from deeptail_storage.runs.bucket_client import client_of

if TYPE_CHECKING:
    from obstore.store import S3Store

T = TypeVar("T")

# A store counts as complete once this object exists, so it is written last and removed first.
MANIFEST = "zarr.json"

# The object's metadata that says which conditional put made it.
_TOKEN = "deeptail-token"


def _allow() -> None:
    """The guard that never objects, for reads and for locations that no writer has claimed."""


@dataclasses.dataclass(frozen=True)
class BucketPath:
    bucket: str
    key: str
    # Called before a store is committed and before a write is repeated. It raises if another writer has taken over.
    guard: Callable[[], None] = dataclasses.field(default=_allow, compare=False, repr=False)

    @classmethod
    def of(cls, url: str) -> Self | None:
        """Parse an s3:// URL, or return None for other text. One slash is enough, since pathlib collapses two."""
        if not (found := re.fullmatch(r"\s*s3:/+([^/]*)(.*)", url, re.IGNORECASE | re.DOTALL)):
            return None
        parts = [part for part in found[2].split("/") if part]
        if not re.fullmatch(r"[A-Za-z0-9][\w.-]*", found[1], re.ASCII) or not parts:
            raise InputError(f"{url}: give a bucket and a prefix for this run alone, as in s3://bucket/runs/height")
        if not all(re.fullmatch(r"[\w=+,@ .-]+", part, re.ASCII) and part.strip(".") for part in parts):
            raise InputError(f"{url}: stores differ on such names; use letters, digits, spaces and any of _-.=+,@")
        return cls(found[1], "/".join(parts))

    def __str__(self) -> str:
        return f"s3://{self.bucket}/{self.key}"

    def __truediv__(self, name: str) -> Self:
        return dataclasses.replace(self, key=f"{self.key}/{name}")

    @property
    def name(self) -> str:
        return self.key.rpartition("/")[2]

    @property
    def parent(self) -> Self:
        return dataclasses.replace(self, key=self.key.rpartition("/")[0])

    def exists(self) -> bool:
        """Whether the object exists or, for a ``.zarr`` store, whether the store is complete."""
        # A listing tells a missing bucket or a wrong key from a missing object, which asking for that does not.
        if self.name.endswith(".zarr"):
            return MANIFEST in self.files()
        return self.key in self._read(_list_children, self.parent.key)

    def files(self) -> list[str]:
        """The keys of all objects under this prefix, relative to it."""
        keys = self._read(_list_all, self.key)
        return [key.removeprefix(f"{self.key}/") for key in keys if key.startswith(f"{self.key}/")]

    def read_bytes(self) -> bytes:
        if (content := self._read(_get, self.key)) is None:
            raise FileNotFoundError(2, "No such object", str(self))
        return content

    def write_bytes(self, content: bytes) -> None:
        self._write(lambda store, key: store.put_async(key, content), [self.key])

    def create(self, content: bytes) -> bool:
        """Write the object unless it exists. Returns whether this call created it; only one of several can.

        A put whose answer was lost may have landed, and its repeat is then refused. The object's token tells that from
        another writer's put. Its content would not, since two writers of one run make the same checkpoints.
        """
        token = uuid.uuid4().hex

        async def put(store: "S3Store", key: str) -> bool:
            from obstore.exceptions import AlreadyExistsError

            try:
                await store.put_async(key, content, mode="create", attributes={_TOKEN: token})
            except AlreadyExistsError as error:
                # obstore raises this also for a 409, by which S3 means that nothing was decided.
                if "status code: 409" in str(error) and await _get(store, key) is None:
                    raise
                return False
            return True

        return self._write(put, [self.key])[self.key] or self._read(_get_token, self.key) == token

    def remove(self) -> None:
        """Delete this object, or all objects under this prefix."""
        files = self.files()
        if MANIFEST in files:
            self._delete([MANIFEST])
        self._delete(files) if files else self._write(_delete, [self.key])

    @contextlib.contextmanager
    def staged(self, replace: bool) -> Iterator[Path]:
        """Yield a temporary local path, and then upload the file or store that the caller has written there."""
        with _scratch(self) as draft:
            yield draft
            self.guard()
            if draft.is_file():
                self.write_bytes(draft.read_bytes())
                return
            files = {file.relative_to(draft).as_posix() for file in draft.rglob("*") if file.is_file()} - {MANIFEST}
            if replace:
                self._delete([MANIFEST])
                self._delete(set(self.files()) - files)
            sources = {(self / file).key: draft / file for file in files}
            self._write(lambda store, key: store.put_async(key, sources[key].read_bytes()), sources)
            self.guard()
            if not (self / MANIFEST).create((draft / MANIFEST).read_bytes()):
                raise WriteError(f"{self}: another process is writing here; run only one at a time")
            self.guard()  # the put may have been under way for longer than a lease lasts

    @contextlib.contextmanager
    def local_copy(self) -> Iterator[Path]:
        """Yield a temporary local copy of the objects under this prefix."""

        async def fetch(store: "S3Store", key: str) -> None:
            if (content := await _get(store, key)) is not None:
                targets[key].parent.mkdir(parents=True, exist_ok=True)
                targets[key].write_bytes(content)

        with _scratch(self) as copy:
            targets = {(self / file).key: copy / file for file in self.files() if not {"", ".."} & set(file.split("/"))}
            client_of(self.bucket).send(str(self), fetch, targets, _allow)
            yield copy

    def _delete(self, files: Iterable[str]) -> None:
        self._write(_delete, [(self / file).key for file in files])

    def _read(self, request: Callable[["S3Store", str], Awaitable[T]], key: str) -> T:
        return client_of(self.bucket).send(str(self), request, [key], _allow)[key]

    def _write(self, request: Callable[["S3Store", str], Awaitable[T]], keys: Iterable[str]) -> dict[str, T]:
        return client_of(self.bucket).send(str(self), request, keys, self.guard)


@contextlib.contextmanager
def _scratch(place: BucketPath) -> Iterator[Path]:
    try:
        with tempfile.TemporaryDirectory(prefix="deeptail-") as folder:
            yield Path(folder, place.name)
    except OSError as error:
        if isinstance(error, WriteError | FileNotFoundError):
            raise
        raise WriteError(f"{place}: its local copy cannot be written ({error.strerror}); set TMPDIR") from error


@contextlib.contextmanager
def _unless_absent() -> Iterator[None]:
    """Skip the rest of the block if its object does not exist."""
    try:
        yield
    except FileNotFoundError as error:
        if "<Code>NoSuchBucket<" in str(error):
            raise


async def _list_all(store: "S3Store", prefix: str) -> list[str]:
    return [found["path"] for found in await store.list(prefix).collect_async()]


async def _list_children(store: "S3Store", prefix: str) -> list[str]:
    listing = await store.list_with_delimiter_async(prefix)
    return [*listing["common_prefixes"], *(found["path"] for found in listing["objects"])]


async def _get(store: "S3Store", key: str) -> bytes | None:
    with _unless_absent():
        return bytes(await (await store.get_async(key)).bytes_async())
    return None


async def _get_token(store: "S3Store", key: str) -> str | None:
    with _unless_absent():
        return (await store.get_async(key)).attributes.get(_TOKEN)
    return None


async def _delete(store: "S3Store", key: str) -> None:
    with _unless_absent():
        await store.delete_async(key)
