"""The local paths and bucket URLs that users give for run folders and other outputs."""

import contextlib
import os
import re
import stat
from pathlib import Path

from deeptail_storage.errors import InputError
from deeptail_storage.runs.bucket import BucketPath

Place = Path | BucketPath

# One slash is enough, since pathlib turns s3://bucket into s3:/bucket. fsspec chains schemes with "::".
_URL = re.compile(r"\s*([a-z][\w+.-]*::)*[a-z][\w+.-]+:(/|$)", re.IGNORECASE)


def place_of(given: str | os.PathLike[str] | BucketPath) -> Place:
    """A `BucketPath` for an s3:// URL, and otherwise a local path. Other URLs are refused."""
    if isinstance(given, BucketPath):
        return given
    if (bucket := BucketPath.of(os.fsdecode(given))) is not None:
        return bucket
    require_local(given)
    return Path(given).expanduser()


def require_local(path: str | os.PathLike[str]) -> None:
    """Refuse a URL, which would otherwise become a local folder named after its scheme."""
    if _URL.match(text := os.fsdecode(path)):
        raise InputError(
            f"{text}: is a URL, and only a run folder may be one, as s3://bucket/prefix; "
            "give a local path (an absolute one, if a folder has this name)"
        )


def absolute(place: Place) -> str:
    return str(place) if isinstance(place, BucketPath) else os.path.abspath(place)


def locally(place: Place) -> contextlib.AbstractContextManager[Path]:
    """Yield a local path with the folder's files: the folder itself, or a temporary copy of one in a bucket."""
    return place.local_copy() if isinstance(place, BucketPath) else contextlib.nullcontext(place)


def denial(path: str | os.PathLike[str], mode: int) -> str | None:
    """Why this process may not use a path in a `mode` of `os.access`, with the remedy.

    Returns None if it may, or if the path does not exist.
    """
    path = Path(os.path.abspath(path))
    needs = [*((parent, os.X_OK) for parent in reversed(path.parents)), (path, mode)]
    place, need = next(((place, need) for place, need in needs if not os.access(place, need)), (None, 0))
    if place is None or not os.path.exists(place):
        return None
    if need & os.W_OK and os.statvfs(place).f_flag & os.ST_RDONLY:
        return f"{place} is on a read-only file system; mount it for writing"
    status = place.stat()
    remedy = "change its owner or mode"
    if "KUBERNETES_SERVICE_HOST" in os.environ:
        remedy += ", or give the pods its owner as runAsUser: fsGroup often has no effect on a ReadWriteMany volume"
    return (
        f"this process runs as {os.getuid()}:{os.getgid()}, and {place} is {stat.filemode(status.st_mode)} "
        f"and belongs to {status.st_uid}:{status.st_gid}; {remedy}"
    )
