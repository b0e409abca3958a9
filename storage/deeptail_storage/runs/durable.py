"""Writing files and folders so that a crash leaves either the old or the new, never a part."""

import contextlib
import errno
import os
import shutil
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from deeptail_storage.errors import WriteError
from deeptail_storage.runs.bucket import BucketPath
from deeptail_storage.runs.paths import Place

# Whatever has this suffix is unfinished, and the next writer removes it.
PARTIAL = ".partial"

_FLUSHES_AT_ONCE = 16


def staged(target: Place, *, replace: bool = True) -> contextlib.AbstractContextManager[Path]:
    """Yield a temporary path. The file or folder that the caller writes there replaces `target` atomically."""
    return target.staged(replace) if isinstance(target, BucketPath) else _write_then_rename(target, replace)


@contextlib.contextmanager
def _write_then_rename(target: Path, replace: bool) -> Iterator[Path]:
    draft = _temporary_name(target, "new")
    try:
        remove(draft)
        yield draft
        _flush_tree(draft)
        old = _temporary_name(target, "old")
        if replace and target.is_dir():
            # A rename cannot replace a folder that has files in it.
            remove(old)
            target.rename(old)
        draft.rename(target)
        flush(target.parent)
        remove(old)
    except OSError as error:
        remove(draft)
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "free some space" if full else "mend that"
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise WriteError(f"{target}: cannot be written ({cause}); {remedy} and run again") from error
    except BaseException:
        remove(draft)
        raise


def finish_replacing(target: Path) -> None:
    """Complete the replacement of a folder if a crash came between its two renames. The new folder is then complete."""
    if not target.exists() and _temporary_name(target, "old").exists():
        with contextlib.suppress(OSError):
            _temporary_name(target, "new").rename(target)


def discard(path: Place) -> None:
    """Remove a folder so that a crash cannot leave half of it under its own name."""
    if isinstance(path, Path):
        with contextlib.suppress(OSError):
            path.rename(_temporary_name(path, "old"))
        path = _temporary_name(path, "old")
    remove(path)


def remove(path: Place) -> None:
    if isinstance(path, BucketPath):
        path.remove()
    elif path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with contextlib.suppress(OSError):
            path.unlink()


def make_private(path: Path) -> None:
    """Close a folder and all that is in it to other users, as far as the file system and its owner allow."""
    for folder, _, files in os.walk(path):
        for name, mode in ((folder, 0o700), *((os.path.join(folder, file), 0o600) for file in files)):
            with contextlib.suppress(OSError):
                os.chmod(name, mode)


def flush(path: Path | str) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        # Some network file systems cannot flush a folder.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(descriptor)


def _temporary_name(path: Path, role: str) -> Path:
    """The hidden name beside `path` under which its new or old version is kept during a replacement."""
    return path.with_name(f".{path.name}.{role}{PARTIAL}")


def _flush_tree(path: Path) -> None:
    if path.is_file():
        flush(path)
        return
    paths = [os.path.join(folder, name) for folder, _, files in os.walk(path) for name in (*files, ".")]
    # Each flush waits for the disk or the file server, which can answer many at once.
    with ThreadPoolExecutor(_FLUSHES_AT_ONCE) as threads:
        list(threads.map(flush, paths))
