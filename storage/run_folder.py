"""The run folder: its lock, its inputs, its checkpoints and its note of progress."""

import contextlib
import errno
import fcntl
import json
import os
import re
import socket
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np

from deeptail.storage.durable import PARTIAL, WriteError, discard, finish_replacing, remove, staged
from deeptail.storage.errors import InputError
from deeptail.storage.formats import FORMAT, MIGRATIONS, input_arrays, stacked, unstacked
from deeptail.storage.sealed import Contents, DamagedError, read_sealed, write_sealed

_CHECKPOINT = re.compile(r"(\d{8,})\.zarr")
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP)


class RunFolder:
    """Anyone may read a run folder at any time. Writing needs `locked`."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self.inputs = self.path / "inputs.zarr"
        self.checkpoints = self.path / "checkpoints"
        self.results = self.path / "results.zarr"
        self.table = self.path / "results.tsv"
        self.report = self.path / "report.html"
        self._lock = self.path / "lock"
        self._progress = self.path / "progress.json"
        self.is_locked = False  # by this object
        self._newest = 0  # the highest checkpoint number that this writer has seen
        self._whole = 0  # the newest checkpoint that is known to be whole

    @property
    def holds_run(self) -> bool:
        return os.path.exists(self.inputs)

    def require_run(self) -> None:
        if not self.holds_run:
            cause = "has no inputs.zarr, so it is not a run folder" if self.path.is_dir() else "is not a folder"
            raise InputError(f"{self.path}: {cause}; give the folder that a scan had as its output")

    def require_usable(self) -> None:
        """Refuse, without writing anything, a path where a run cannot be kept or would overwrite other files."""
        nearest = next(path for path in (self.path, *self.path.absolute().parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise InputError(f"{nearest}: is a file, not a folder; give another output folder")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise InputError(f"{nearest}: cannot be written to; give another output folder")
        for path in () if self.holds_run else (self.checkpoints, self.results, self.table, self.report):
            if path.exists():
                raise InputError(f"{path}: exists without inputs.zarr and would be lost; give another output folder")

    @contextlib.contextmanager
    def locked(self) -> Iterator[Self]:
        """Be the only writer. A folder that is made here and ends up without a run is removed again."""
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
        note = self.read_progress()
        writer = f"process {note['pid']} on {note['host']}" if note else "another process"
        raise InputError(f"{self.path}: {writer} is writing to this run; stop it or wait for it to end")

    @property
    def has_writer(self) -> bool:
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

    def write_inputs(self, arrays: Mapping[str, np.ndarray], attributes: Mapping[str, Any]) -> None:
        write_sealed(self.inputs, input_arrays(arrays), {"format": FORMAT, **attributes})

    def read_inputs(self, wanted: Callable[[str], bool] = lambda name: True) -> Contents:
        self.require_run()
        try:
            return self._read(self.inputs, wanted)
        except DamagedError as error:
            raise InputError(
                f"{self.inputs}: is damaged ({error}); restore it from a copy, or start again in another folder"
            ) from None

    def abandon(self) -> None:
        """Undo the start of a run that has no draws, so that a corrected command can use the folder."""
        discard(self.results)
        discard(self.checkpoints)
        discard(self.inputs)

    def write_text(self, name: str, text: str) -> None:
        with staged(self.path / name) as draft:
            draft.write_text(text, encoding="utf-8")

    def write_checkpoint(self, arrays: Mapping[str, np.ndarray], attributes: Mapping[str, Any]) -> None:
        """Add a checkpoint, and keep only it and the whole one before it."""
        numbers = self._numbers()
        if max(numbers, default=0) > self._newest:
            raise WriteError(f"{self.checkpoints}: another process is writing checkpoints here; run only one at a time")
        with contextlib.suppress(OSError):  # then writing fails, with the reason
            self.checkpoints.mkdir()
        stacks, columns = stacked(arrays)
        try:
            write_sealed(
                self._checkpoint(self._newest + 1), stacks, {"format": FORMAT, "stacks": columns, **attributes}
            )
        except WriteError as error:
            outlook = (
                "goes on from the last checkpoint" if self._whole else "starts over, as there is no checkpoint yet"
            )
            raise WriteError(f"{error}, which {outlook}") from error
        for number in numbers:
            if number != self._whole:
                discard(self._checkpoint(number))
        self._whole = self._newest = self._newest + 1

    def read_checkpoint(self, warn: Callable[[str], None]) -> Contents | None:
        """The newest whole checkpoint, or None if the run is at its start."""
        while True:
            numbers, faults, stored = self._numbers(), [], None
            for number in reversed(numbers):
                try:
                    stored, self._whole = self._read(self._checkpoint(number)), number
                    break
                except DamagedError as error:
                    faults.append(f"checkpoint {self._checkpoint(number)} is damaged ({error})")
            # A live run may have removed a checkpoint while it was being read.
            if not faults or self._numbers() == numbers:
                break
        if stored is None and len(faults) > 1:
            raise InputError(
                f"{'; '.join(faults)}; restore one from a copy, or delete {self.checkpoints} to start over"
            )
        for fault in faults:
            warn(f"{fault}; going back to {'the one before' if stored else 'the start'}")
        return stored

    def write_progress(self, progress: Mapping[str, Any]) -> None:
        """Leave a note for readers. Nothing depends on it, so it is neither flushed nor allowed to fail."""
        draft = self.path / f".progress{PARTIAL}"
        note = {"host": socket.gethostname(), "pid": os.getpid(), "time": time.time(), **progress}
        with contextlib.suppress(OSError):
            draft.write_text(json.dumps(note))
            draft.rename(self._progress)

    def read_progress(self) -> dict[str, Any] | None:
        try:
            note = json.loads(self._progress.read_text())
        except (OSError, ValueError):
            return None
        return note if isinstance(note, dict) and {"host", "pid", "time"} <= note.keys() else None

    def _read(self, store: Path, wanted: Callable[[str], bool] = lambda name: True) -> Contents:
        try:
            stored = read_sealed(store, wanted)
        except OSError as error:
            raise InputError(f"{error.filename or store}: cannot be read ({error.strerror}); mend that") from None
        if (found := stored.attributes.pop("format", None)) not in range(1, FORMAT + 1):
            raise InputError(f"{store}: has format {found}, and this deeptail reads up to {FORMAT}; upgrade deeptail")
        stored = unstacked(stored)
        for old in range(found, FORMAT):
            MIGRATIONS[old](stored, store != self.inputs)
        return stored

    def _checkpoint(self, number: int) -> Path:
        return self.checkpoints / f"{number:08d}.zarr"

    def _numbers(self) -> list[int]:
        names = os.listdir(self.checkpoints) if self.checkpoints.is_dir() else []
        return sorted(int(match[1]) for match in map(_CHECKPOINT.fullmatch, names) if match)
