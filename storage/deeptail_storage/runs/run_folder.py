"""What all run folders share: inputs, checkpoints, a single writer, and that writer's progress note."""

import contextlib
import os
import re
import socket
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np

from deeptail_storage.errors import InputError, StoreLostError, WriteError
from deeptail_storage.runs.durable import discard, staged
from deeptail_storage.runs.formats import FORMAT, MIGRATIONS, input_arrays, stack_columns, unstack_columns
from deeptail_storage.runs.paths import Place, denial
from deeptail_storage.runs.sealed import Contents, DamagedError, read_sealed, write_sealed

_CHECKPOINT = re.compile(r"(\d{8,})\.zarr")


def note_of(progress: Mapping[str, Any]) -> dict[str, Any]:
    """A progress note: the `progress` with this process's host and ID, and the time."""
    return {"host": socket.gethostname(), "pid": os.getpid(), "time": time.time(), **progress}


class RunFolder(ABC):
    """The stored state of one run, which `folders.folder_at` opens.

    Anyone may read at any time; writing needs `locked`.
    """

    def __init__(self, path: Place) -> None:
        self.path = path
        self.inputs = path / "inputs.zarr"
        self.checkpoints = path / "checkpoints"
        self.results = path / "results.zarr"
        self.table = path / "results.tsv"
        self.report = path / "report.html"
        self.is_locked = False  # by this object
        self._newest = 0  # the highest checkpoint number that this writer has seen
        self._intact = 0  # the newest checkpoint that is known to be intact

    @property
    @abstractmethod
    def holds_run(self) -> bool: ...

    @abstractmethod
    def require_run(self) -> None: ...

    @abstractmethod
    def require_usable(self) -> None:
        """Refuse, leaving nothing behind, a place where a run cannot be kept or would overwrite other files."""

    @abstractmethod
    def locked(self) -> contextlib.AbstractContextManager[Self]:
        """Make this process the folder's only writer for the length of a ``with`` block."""

    @abstractmethod
    def require_lock(self) -> None:
        """Raise `WriteError` if another process has taken over as the writer."""

    @property
    @abstractmethod
    def has_writer(self) -> bool: ...

    @abstractmethod
    def write_progress(self, progress: Mapping[str, Any]) -> None:
        """Publish the run's progress for readers. No result depends on it."""

    @abstractmethod
    def read_progress(self) -> dict[str, Any] | None: ...

    @abstractmethod
    def _stores(self) -> list[str]:
        """The names of the completely written stores under `checkpoints`."""

    @property
    def has_checkpoint(self) -> bool:
        return bool(self._numbers())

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
        self.require_lock()
        discard(self.results)
        discard(self.checkpoints)
        discard(self.inputs)

    def write_text(self, name: str, text: str) -> None:
        with staged(self.path / name) as draft:
            draft.write_text(text, encoding="utf-8")

    def write_checkpoint(self, arrays: Mapping[str, np.ndarray], attributes: Mapping[str, Any]) -> None:
        """Add a checkpoint, and delete all others but the last intact one."""
        self.require_lock()
        numbers = self._numbers()
        stacks, columns = stack_columns(arrays)
        try:
            write_sealed(
                self._checkpoint(self._newest + 1), stacks, {"format": FORMAT, "stacks": columns, **attributes}
            )
        except WriteError as error:
            outlook = (
                "goes on from the last checkpoint" if self._intact else "starts over, as there is no checkpoint yet"
            )
            raise type(error)(f"{error}, which {outlook}") from error
        for number in numbers:
            if number != self._intact and number <= self._newest:
                discard(self._checkpoint(number))
        self._intact = self._newest = self._newest + 1

    def read_checkpoint(self, warn: Callable[[str], None]) -> Contents | None:
        """The newest intact checkpoint, or None if the run is at its start."""
        while True:
            numbers, faults, stored = self._numbers(), [], None
            for number in reversed(numbers):
                try:
                    stored, self._intact = self._read(self._checkpoint(number)), number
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

    def _read(self, store: Place, wanted: Callable[[str], bool] = lambda name: True) -> Contents:
        try:
            stored = read_sealed(store, wanted)
        except StoreLostError:
            raise
        except OSError as error:
            remedy = denial(error.filename or str(store), os.R_OK) or "mend that"
            raise InputError(f"{error.filename or store}: cannot be read ({error.strerror}); {remedy}") from None
        if (found := stored.attributes.pop("format", None)) not in range(1, FORMAT + 1):
            raise InputError(f"{store}: has format {found}, and this deeptail reads up to {FORMAT}; upgrade deeptail")
        stored = unstack_columns(stored)
        for old in range(found, FORMAT):
            MIGRATIONS[old](stored, store != self.inputs)
        return stored

    def _checkpoint(self, number: int) -> Place:
        return self.checkpoints / f"{number:08d}.zarr"

    def _numbers(self) -> list[int]:
        return sorted(number for number in map(self._number_of, self._stores()) if number is not None)

    @staticmethod
    def _number_of(store: str) -> int | None:
        return int(match[1]) if (match := _CHECKPOINT.fullmatch(store)) else None

    def _refuse_foreign_files(self) -> None:
        for path in () if self.holds_run else (self.checkpoints, self.results, self.table, self.report):
            if path.exists():
                raise InputError(f"{path}: exists without inputs.zarr and would be lost; give another output folder")

    def _in_use_error(self) -> InputError:
        note = self.read_progress()
        writer = f"process {note['pid']} on {note['host']}" if note else "another process"
        return InputError(f"{self.path}: {writer} is writing to this run; stop it or wait for it to end")
