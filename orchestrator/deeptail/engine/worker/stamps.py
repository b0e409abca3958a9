"""Telling whether a genotype file was touched while it was being read, without reading it again."""

import os
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

from deeptail_storage.errors import InputError

T = TypeVar("T")

_SECOND = 10**9
# File times follow a clock that moves in ticks of up to 10 ms.
_TICK = 0.02


class Stamp(NamedTuple):
    """What ``stat`` says of a file, by which a write is noticed.

    Every write moves `changed`, which no program can set back, as ``cp -p`` and rsync do with `modified`.
    """

    inode: int
    size: int
    modified: int
    changed: int

    @classmethod
    def of(cls, path: str) -> "Stamp":
        if os.path.isdir(path):
            # A store has too many files to look at for each task. Writing one anew shows in its array's folder.
            found = [os.stat(path), *(entry.stat() for entry in os.scandir(path))]
            times = max(each.st_mtime_ns for each in found), max(each.st_ctime_ns for each in found)
            return cls(found[0].st_ino, len(found), *times)
        # NFS asks its server on opening a file, but may answer stat from a cache.
        with open(path, "rb", buffering=0) as file:
            status = os.fstat(file.fileno())
        return cls(status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)

    @property
    def _resolution(self) -> int:
        """The nanoseconds by which `changed` may be early, as some file systems keep whole seconds only."""
        return 0 if self.changed % _SECOND else _SECOND

    def is_before(self, moment: int) -> bool:
        return self.changed + self._resolution <= moment

    def settle(self) -> None:
        """Wait until a further write would give another stamp."""
        wait = (self.changed + self._resolution - time.time_ns()) / _SECOND + _TICK
        time.sleep(min(max(wait, 0), self._resolution / _SECOND + _TICK))


def read_steadily(
    read: Callable[[], T], paths: Callable[[T], Iterable[str]], say: Callable[[str], None]
) -> tuple[T, dict[str, Stamp]]:
    """Call `read`, and check that nothing wrote meanwhile to the files that it used. Returns its result and their
    stamps.

    The first reading is checked against this machine's clock. A file server's clock may be ahead, so a file that looks
    new only causes a second reading, which is checked by comparing the stamps before and after.
    """

    def stamps_of(found: T) -> dict[str, Stamp]:
        try:
            return {path: Stamp.of(path) for path in paths(found)}
        except OSError as error:
            raise InputError(f"{error.filename}: went away while it was being read; put it back") from None

    began = time.time_ns()
    time.sleep(_TICK)
    stamps = stamps_of(found := read())
    if not (recent := [path for path, stamp in stamps.items() if not stamp.is_before(began)]):
        return found, stamps
    del found
    say(f"{recent[0]} may have changed while it was being read, so the inputs are read again")
    for path in recent:
        stamps[path].settle()
    for path, stamp in stamps_of(found := read()).items():
        if stamp != stamps.get(path):
            raise InputError(f"{path}: changed while it was being read; run again once nothing writes to it")
    return found, stamps
