"""Packing batches into tasks. No result depends on it, so it may use measured times and the cluster's size."""

import math
from collections import deque

import numpy as np

from deeptail.engine.driver.batches import Round

# The driver's time for one task. A task is long enough to hide that, and short enough that losing it costs little.
_DRIVER_SECONDS = 0.005
_TASK_SECONDS = 0.5
_SHORTEST_SECONDS = 0.02
_LONG_SECONDS = 0.05
# More workers get longer tasks, so that the driver sees no more than this many a second.
_TASKS_PER_SECOND = 25
_MOST_BATCHES = 10_000
_LONGEST_FAMILY = 60.0


class Packer:
    """Hands out the batches of a round: neighbours together, in tasks that shrink as the round ends."""

    def __init__(
        self,
        positions: np.ndarray,
        seconds: np.ndarray,
        locality: np.ndarray,
        time_ratio: float,
        families: np.ndarray | None = None,
    ) -> None:
        """`positions` are the batches still to run, and the other arrays have an entry for every batch.

        Neighbours of one of the `families` stay in one task, unless that would be very long.
        """
        self._families, groups = families, locality if families is None else families
        self.time_ratio = time_ratio  # measured seconds per modelled second
        self._seconds = seconds
        self._measured = self._modelled = 0.0
        # A long batch that came last would leave the other workers idle, so hypotheses go in order of their longest
        # batch, rounded to a power of two.
        longest = np.zeros(groups.max(initial=0) + 1)
        np.maximum.at(longest, groups[positions], seconds[positions])
        ahead = np.log2(np.maximum(longest[groups[positions]] * time_ratio / _LONG_SECONDS, 1)).astype(int)
        self._queue = deque([positions[np.lexsort((positions, locality[positions], -ahead))]])
        self._waiting = float(seconds[positions].sum())
        self._whole, self._count = self._waiting, len(positions)

    def __bool__(self) -> bool:
        return self._count > 0

    @property
    def backlog(self) -> int:
        """The tasks of full length that are still to be handed out."""
        return min(self._count, int(self._waiting * self.time_ratio / _TASK_SECONDS))

    def task_seconds(self, slots: int) -> float:
        longest = max(_TASK_SECONDS, slots / _TASKS_PER_SECOND)
        # With shorter ones, the workers would wait for the driver longer than for each other.
        shortest = min(slots * _DRIVER_SECONDS, math.sqrt(self._whole * self.time_ratio * _DRIVER_SECONDS))
        return min(longest, max(_SHORTEST_SECONDS, shortest, self._waiting * self.time_ratio / (3 * slots)))

    def take(self, slots: int) -> np.ndarray:
        """The positions of the batches of the next task, for a cluster that runs `slots` tasks at once."""
        pending = self._queue.popleft()
        cumulative = np.cumsum(self._seconds[pending[:_MOST_BATCHES]])
        count = max(1, int(np.searchsorted(cumulative, self.task_seconds(slots) / self.time_ratio, side="right")))
        if self._families is not None:
            following = pending[count : np.searchsorted(cumulative, _LONGEST_FAMILY / self.time_ratio)]
            count += int(np.cumprod(self._families[following] == self._families[pending[count - 1]]).sum())
        if count < len(pending):
            self._queue.appendleft(pending[count:])
        self._waiting -= cumulative[count - 1]
        self._count -= count
        return pending[:count]

    def put_back(self, positions: np.ndarray) -> None:
        if len(positions):
            self._queue.appendleft(positions)
            self._waiting += self._seconds[positions].sum()
            self._count += len(positions)

    def record_time(self, positions: np.ndarray, measured: float) -> None:
        """Update `time_ratio` with the `measured` seconds of these batches. Older tasks count less, as the work
        changes.
        """
        self._measured = 0.8 * self._measured + measured
        self._modelled = 0.8 * self._modelled + self._seconds[positions].sum()
        self.time_ratio = max(self._measured / self._modelled, 1e-3)


class Backlog:
    """The batches of a round that no worker has. It is false when none of them can be handed out."""

    def __init__(self, round_: Round, packer: Packer, groups: np.ndarray) -> None:
        """`groups` has a number for each batch. Those with the number of an overdue one wait for it."""
        self.round, self.groups, self.after_failure = round_, groups, round_.after_failure()
        self._packer = packer
        self._suspects: deque[np.ndarray] = deque()
        self._waiting: list[np.ndarray] = []

    def __bool__(self) -> bool:
        return bool(self._packer or self._suspects)

    def take(self, slots: int, overdue: list[int]) -> tuple[np.ndarray, bool]:
        """The positions of the next task's batches, which may be none, and whether it should run in a child process."""
        is_suspect = bool(self._suspects)
        positions = self._suspects.popleft() if is_suspect else self._packer.take(slots)
        positions = positions[~self.after_failure[positions] & ~self.round.has_finished(positions)]
        if overdue:
            waits = np.isin(self.groups[positions], self.groups[overdue])
            self._waiting.append(positions[waits])
            positions = positions[~waits]
        return positions, is_suspect

    def put_back(self, positions: np.ndarray, is_suspect: bool) -> None:
        if is_suspect and len(positions):
            self._suspects.append(positions)
        else:
            self._packer.put_back(positions)

    def release(self) -> None:
        """Queue again the batches that waited for an overdue one, after one has returned."""
        while self._waiting:
            self._packer.put_back(self._waiting.pop())
