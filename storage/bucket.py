"""A place in an S3 bucket, with those of a path's ways that a run folder needs.

The library's errors quote the endpoint, and a server's quote the key, so none of their text is passed on.
"""

import asyncio
import contextlib
import os
import re
import tempfile
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import timedelta
from functools import cache
from pathlib import Path
from typing import Any, Self, TypeVar

from deeptail.storage.errors import InputError, StoreLostError, WriteError

T = TypeVar("T")

# A store counts as there once this object of it is, so it is written last and removed first.
MANIFEST = "zarr.json"

_AT_ONCE = 16
_ATTEMPTS, _LONGEST_PAUSE, _TIMEOUT = 12, 15, "120s"
# Without one of these sets the library would go and ask a cloud's metadata address.
_CREDENTIALS = (
    ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"),
    ("AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN"),
    ("AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"),
    ("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",),
)
_REFUSALS = {
    "NoSuchBucket|InvalidBucketName": "there is no such bucket; make it, or check its name and AWS_ENDPOINT_URL",
    "ExpiredToken|InvalidToken": "the session's token has expired or is wrong; renew AWS_SESSION_TOKEN",
    "InvalidAccessKeyId|SignatureDoesNotMatch": "the key is wrong; check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY",
    "AuthorizationHeaderMalformed|[Rr]edirect": "the bucket is in another region; set AWS_REGION",
    "RequestTimeTooSkewed": "this machine's clock is far from the store's; set it",
    "AccessDenied|403 Forbidden|401 Unauthorized": "the key may not do this; let it list, read, write and delete there",
    "NotImplemented": "the store lacks conditional writes; use one that has them",
    "builder error|invalid URL|InvalidUri": "the endpoint is no URL; check AWS_ENDPOINT_URL",
}


@dataclass(frozen=True)
class BucketPath:
    bucket: str
    key: str

    @classmethod
    def of(cls, url: str) -> Self | None:
        """None if it is no s3:// URL. One slash will do, since pathlib leaves no more."""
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
        return type(self)(self.bucket, f"{self.key}/{name}")

    @property
    def name(self) -> str:
        return self.key.rpartition("/")[2]

    @property
    def parent(self) -> Self:
        return type(self)(self.bucket, self.key.rpartition("/")[0])

    def exists(self) -> bool:
        """Of an object, or of a whole store."""
        # A listing tells a missing bucket or a wrong key from a missing object, which asking for that does not.
        if self.name.endswith(".zarr"):
            return MANIFEST in self.files()
        return self.name in self._call(lambda store: _listed(store.list_dir, self.parent.key))

    def files(self) -> list[str]:
        """The objects under it, relative to it."""
        keys = self._call(lambda store: _listed(store.list_prefix, self.key))
        return [key.removeprefix(f"{self.key}/") for key in keys if key.startswith(f"{self.key}/")]

    def read_bytes(self) -> bytes:
        if (content := self._call(lambda store: _get(store, self.key))) is None:
            raise FileNotFoundError(2, "No such object", str(self))
        return content

    def write_bytes(self, content: bytes) -> None:
        self._call(lambda store: store.set(self.key, _buffer(content)))

    def create(self, content: bytes) -> bool:
        """Write it unless it exists. Returns whether it now has this content."""
        self._call(lambda store: store.set_if_not_exists(self.key, _buffer(content)))
        return self._call(lambda store: _get(store, self.key)) == content

    def remove(self) -> None:
        """An object, or all under it."""
        files = self.files()
        if MANIFEST in files:
            self._delete([MANIFEST])
        self._delete(files) if files else self._call(lambda store: store.delete(self.key))

    @contextlib.contextmanager
    def staged(self, replace: bool) -> Iterator[Path]:
        """Yield a local name. The file or store that is made there is then sent."""
        with _scratch(self) as draft:
            yield draft
            if draft.is_file():
                self.write_bytes(draft.read_bytes())
                return
            files = {file.relative_to(draft).as_posix() for file in draft.rglob("*") if file.is_file()} - {MANIFEST}
            if replace:
                self._delete([MANIFEST])
                self._delete(set(self.files()) - files)
            self._each(files, lambda store, file: store.set((self / file).key, _buffer((draft / file).read_bytes())))
            if not (self / MANIFEST).create((draft / MANIFEST).read_bytes()):
                raise WriteError(f"{self}: another process is writing here; run only one at a time")

    @contextlib.contextmanager
    def copied(self) -> Iterator[Path]:
        """Yield a local copy of the objects under it."""

        async def fetch(store: Any, file: str) -> None:
            if (content := await _get(store, (self / file).key)) is not None:
                (copy / file).parent.mkdir(parents=True, exist_ok=True)
                (copy / file).write_bytes(content)

        with _scratch(self) as copy:
            self._each((file for file in self.files() if not {"", ".."} & set(file.split("/"))), fetch)
            yield copy

    def _delete(self, files: Iterable[str]) -> None:
        self._each(files, lambda store, file: store.delete((self / file).key))

    def _each(self, files: Iterable[str], act: Callable[[Any, str], Awaitable[None]]) -> None:
        waiting = list(files)

        async def work(store: Any) -> None:
            try:
                while waiting:
                    await act(store, waiting.pop())
            finally:
                waiting.clear()  # after a failure no other is begun

        async def together(store: Any) -> None:
            for error in await asyncio.gather(*(work(store) for _ in range(_AT_ONCE)), return_exceptions=True):
                if error is not None:
                    raise error

        self._call(together)

    def _call(self, act: Callable[[Any], Any]) -> Any:
        """The library retries with growing pauses, so whatever still fails is final."""
        from zarr.core.sync import sync

        store = _store(self.bucket, tuple(sorted(item for item in os.environ.items() if item[0].startswith("AWS_"))))
        from obstore.exceptions import BaseError

        try:
            return sync(act(store))
        except (BaseError, FileNotFoundError, ValueError) as error:
            text = str(error)
        for signs, refusal in _REFUSALS.items():
            if re.search(signs, text.replace(self.key, "").replace(self.bucket, "")):
                raise InputError(f"{self}: {refusal}")
        status = re.search(r"status code: (\d{3})", text)
        cause = f"keeps answering {status[1]}" if status else "is too slow" if "Time" in text else "does not answer"
        raise StoreLostError(
            f"{self}: the store {cause}. Nothing in it is lost; run again when it is back, or check AWS_ENDPOINT_URL"
        )


@cache
def _store(bucket: str, variables: tuple[tuple[str, str], ...]) -> Any:
    from zarr.storage import ObjectStore

    try:
        from obstore.store import S3Store
    except ImportError:
        raise InputError(f"s3://{bucket}: a bucket needs the obstore package; install deeptail's s3 extra") from None
    given = dict(variables)
    if not any(all(map(given.get, names)) for names in _CREDENTIALS):
        raise InputError(f"s3://{bucket}: there is no key for it; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
    attempts = given.get("AWS_MAX_ATTEMPTS", "")
    retries: Any = {
        "max_retries": max(int(attempts) if attempts.isdecimal() else _ATTEMPTS, 1) - 1,
        "backoff": {
            "init_backoff": timedelta(seconds=0.5),
            "max_backoff": timedelta(seconds=_LONGEST_PAUSE),
            "base": 3,
        },
        "retry_timeout": timedelta(minutes=4),
    }
    client: Any = {"allow_http": True, "timeout": given.get("AWS_TIMEOUT", _TIMEOUT)}
    try:
        return ObjectStore(S3Store(bucket, retry_config=retries, client_options=client))
    except Exception:
        raise InputError(f"s3://{bucket}: one of {', '.join(given)} cannot be used; check their values") from None


@contextlib.contextmanager
def _scratch(place: BucketPath) -> Iterator[Path]:
    try:
        with tempfile.TemporaryDirectory(prefix="deeptail-") as folder:
            yield Path(folder, place.name)
    except OSError as error:
        if isinstance(error, WriteError | FileNotFoundError):
            raise
        raise WriteError(f"{place}: its local copy cannot be written ({error.strerror}); set TMPDIR") from error


async def _listed(listing: Callable[[str], AsyncIterator[str]], prefix: str) -> list[str]:
    return [key async for key in listing(prefix)]


async def _get(store: Any, key: str) -> bytes | None:
    from zarr.buffer import default_buffer_prototype

    found = await store.get(key, default_buffer_prototype())
    return None if found is None else found.to_bytes()


def _buffer(content: bytes) -> Any:
    from zarr.buffer.cpu import Buffer

    return Buffer.from_bytes(content)
