"""A run folder on a file system, whose writer holds a lock."""

import contextlib
import errno
import json
import os
import socket
import stat
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np

from deeptail_storage.errors import InputError, WriteError
from deeptail_storage.runs.durable import PARTIAL, finish_replacing, make_private, remove
from deeptail_storage.runs.paths import denial
from deeptail_storage.runs.run_folder import RunFolder, note_of

_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP)


class DiskFolder(RunFolder):
    """A run folder on a file system. Only the methods that lock import fcntl, so that results open on Windows."""

    path: Path
    inputs: Path
    checkpoints: Path
    results: Path

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._lock, self._progress = path / "lock", path / "progress.json"

    @property
    def holds_run(self) -> bool:
        return os.path.exists(self.inputs)

    def require_run(self) -> None:
        if not self.holds_run:
            if why := denial(self.inputs, os.R_OK):
                raise InputError(f"{self.path}: cannot be read, as {why}")
            cause = "has no inputs.zarr, so it is not a run folder" if self.path.is_dir() else "is not a folder"
            raise InputError(f"{self.path}: {cause}; give the folder that a scan had as its output")

    def require_usable(self) -> None:
        nearest = next(path for path in (self.path, *self.path.absolute().parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise InputError(f"{nearest}: is a file, not a folder; give another output folder")
        if why := denial(nearest, os.W_OK | os.X_OK):
            raise InputError(f"{nearest}: cannot be written to, as {why}; or give another output folder")
        self._refuse_foreign_files()

    @contextlib.contextmanager
    def locked(self) -> Iterator[Self]:
        """Take the lock and clear up after any crash.

        A folder that is created here and gets no run is removed again.
        """
        self.require_usable()
        made = not self.path.exists()
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(self._lock, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise InputError(f"{self.path}: cannot be written to ({error.strerror}); give another folder") from None
        try:
            self._acquire(descriptor)
            try:
                finish_replacing(self.results)  # it may hold variables of the user's
                for folder in (self.path, self.checkpoints):
                    for leftover in folder.glob(f".*{PARTIAL}"):
                        remove(leftover)
                for store in (self.inputs, self.checkpoints):
                    if store.exists() and store.stat().st_mode & stat.S_IROTH:  # as after a copy
                        make_private(store)
                self._newest = max(self._numbers(), default=0)
                self.is_locked = True
                yield self
            finally:
                self.is_locked = False
                remove(self._progress)
                if not self.holds_run:
                    remove(self._lock)
                    with contextlib.suppress(OSError):
                        if made:
                            self.path.rmdir()
        finally:
            os.close(descriptor)

    def _acquire(self, descriptor: int) -> None:
        import fcntl

        # A reader holds the lock for an instant to see whether the run is alive.
        for _ in range(10):
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                time.sleep(0.05)
                continue
            except OSError as error:
                # Without locks, the check of checkpoint numbers is what stops a second writer.
                if error.errno not in _NO_LOCKS:
                    raise
            return
        raise self._in_use_error()

    @property
    def has_writer(self) -> bool:
        import fcntl

        try:
            with self._lock.open("rb") as lock:
                fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        except OSError:
            pass
        # Some cluster file systems show a lock on its own node only.
        note = self.read_progress()
        return bool(note and note["host"] != socket.gethostname() and time.time() - note["time"] < 60)

    def write_progress(self, progress: Mapping[str, Any]) -> None:
        """Write ``progress.json``. It is not flushed, and a failure to write it is ignored."""
        draft = self.path / f".progress{PARTIAL}"
        with contextlib.suppress(OSError):
            draft.write_text(json.dumps(note_of(progress)))
            draft.rename(self._progress)

    def read_progress(self) -> dict[str, Any] | None:
        try:
            note = json.loads(self._progress.read_text())
        except (OSError, ValueError):
            return None
        return note if isinstance(note, dict) and {"host", "pid", "time"} <= note.keys() else None

    def require_lock(self) -> None:
        if max(self._numbers(), default=0) > self._newest:
            raise WriteError(f"{self.checkpoints}: another process is writing checkpoints here; run only one at a time")

    def write_checkpoint(self, arrays: Mapping[str, np.ndarray], attributes: Mapping[str, Any]) -> None:
        with contextlib.suppress(OSError):  # then writing fails, with the reason
            self.checkpoints.mkdir(mode=0o700)
        super().write_checkpoint(arrays, attributes)

    def _stores(self) -> list[str]:
        return os.listdir(self.checkpoints) if self.checkpoints.is_dir() else []
