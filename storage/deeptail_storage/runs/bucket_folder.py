"""A run folder in a bucket, which has neither locks nor renames.

The writer holds a *lease*: the highest-numbered object under ``writers/``, which it made by a conditional write and
keeps rewriting. One that has stopped changing is taken over by making the next. No clock is trusted for that.
"""

import contextlib
import dataclasses
import json
import socket
import threading
import time
import uuid
from collections.abc import Iterator, Mapping
from typing import Any, Self

import psutil

from deeptail_storage.errors import InputError, StoreLostError, WriteError
from deeptail_storage.runs.bucket import MANIFEST, BucketPath
from deeptail_storage.runs.run_folder import RunFolder, note_of

# Seconds between the rewrites of a lease, and without one until it is taken over.
_BEAT, _LAPSE = 2.0, 20.0


class BucketFolder(RunFolder):
    path: BucketPath
    inputs: BucketPath
    checkpoints: BucketPath

    def __init__(self, path: BucketPath) -> None:
        super().__init__(dataclasses.replace(path, guard=self._guard))
        self._writers, self._lease = self.path / "writers", 0
        self._writer = ""  # tells this lease from a later one of the same number
        self._note: Mapping[str, Any] = {}
        self._fault: Exception | None = None

    @property
    def holds_run(self) -> bool:
        return self.inputs.exists()

    def require_run(self) -> None:
        if not self.holds_run:
            raise InputError(f"{self.path}: has no inputs.zarr, so it is not a run; give what a scan had as its output")

    def require_usable(self) -> None:
        self._refuse_foreign_files()
        probe = self._writers / f"probe-{uuid.uuid4().hex}"
        probe.create(b"first")
        overwritten = probe.create(b"second")
        probe.remove()
        if overwritten:
            raise InputError(f"{self.path}: the store ignores If-None-Match, so it cannot keep out a second writer")

    @contextlib.contextmanager
    def locked(self) -> Iterator[Self]:
        self.require_usable()
        self._take_lease()
        ended = threading.Event()
        keeper = threading.Thread(target=self._keep_lease, args=[ended], daemon=True)
        keeper.start()
        try:
            whole = self._numbers()
            for store in {file.partition("/")[0] for file in self.checkpoints.files()}:
                if (number := self._number_of(store)) is not None and number not in whole:
                    (self.checkpoints / store).remove()
            if not self.holds_run:
                self.inputs.remove()
            # A writer that was only frozen may be about to finish the number after its last.
            self._newest, self.is_locked = max(whole, default=0) + self._lease - 1, True
            yield self
        except StoreLostError as error:
            self._fault = error
            raise
        except InputError:
            self._leases()  # a worker that cannot read the inputs may only have noticed an outage first
            raise
        finally:
            self.is_locked = False
            ended.set()
            if self._fault is None:
                keeper.join()
                with contextlib.suppress(WriteError):  # then the lease lapses, or is another's
                    self.require_lock()
                    for number in (number for number in self._leases() if number <= self._lease):
                        (self._writers / str(number)).remove()

    @property
    def has_writer(self) -> bool:
        note = self.read_progress()
        return bool(note and not _has_ended(note) and time.time() - note["time"] < 3 * _LAPSE)

    def require_lock(self) -> None:
        if (self.read_progress() or {}).get("writer") != self._writer:
            raise WriteError(f"{self.path}: another process has taken over this run; run only one at a time")

    def write_progress(self, progress: Mapping[str, Any]) -> None:
        """Keep the progress note for the next renewal of the lease, which carries it."""
        self._note = progress
        if self._fault is not None:
            raise self._fault

    def read_progress(self) -> dict[str, Any] | None:
        with contextlib.suppress(FileNotFoundError, json.JSONDecodeError, UnicodeDecodeError, IndexError):
            return dict(json.loads((self._writers / str(self._leases()[-1])).read_bytes()))
        return None

    def _guard(self) -> None:
        if self.is_locked:
            self.require_lock()

    def _leases(self) -> list[int]:
        return sorted(int(name) for name in self._writers.files() if name.isdecimal())

    def _take_lease(self) -> None:
        self._lease, self._writer = max(self._leases(), default=0) + 1, uuid.uuid4().hex
        note, lapse = self.read_progress(), time.monotonic() + _LAPSE
        while note and not _has_ended(note) and time.monotonic() < lapse:
            time.sleep(_BEAT / 4)
            if (now := self.read_progress()) not in (note, None):
                raise self._in_use_error()
            note = now
        if not (self._writers / str(self._lease)).create(self._lease_content()) or self._leases()[-1:] != [self._lease]:
            raise self._in_use_error()

    def _keep_lease(self, ended: threading.Event) -> None:
        lease = dataclasses.replace(self._writers / str(self._lease), guard=self.require_lock)
        try:
            while not ended.wait(_BEAT):
                self.require_lock()
                lease.write_bytes(self._lease_content())
        except (WriteError, InputError) as error:
            self._fault = error

    def _lease_content(self) -> bytes:
        """The content of the lease object. A new token makes each renewal differ from the last."""
        return json.dumps(note_of({**self._note, "writer": self._writer, "token": uuid.uuid4().hex})).encode()

    def _stores(self) -> list[str]:
        return [file.partition("/")[0] for file in self.checkpoints.files() if file.partition("/")[2] == MANIFEST]


def _has_ended(note: Mapping[str, Any]) -> bool:
    """Whether the note's writer was a process on this host that no longer exists."""
    return note["host"] == socket.gethostname() and not psutil.pid_exists(note["pid"])
