"""Packing batches into tasks. It follows measured time and the cluster's size, since no result depends on it."""

import math
from collections import deque

import numpy as np

from deeptail.engine.driver.batches import Round

# What a task costs the driver. It is long enough to hide that, and short enough to lose.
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
        pace: float,
        families: np.ndarray | None = None,
    ) -> None:
        """`positions` are the batches still to run, and the other arrays have an entry for every batch.

        Neighbours of one of the `families` stay in one task, unless that would be very long.
        """
        self._families, groups = families, locality if families is None else families
        self.pace = pace  # measured seconds for a modelled one
        self._seconds = seconds
        self._measured = self._modelled = 0.0
        # A long batch would keep one worker busy alone if it came last, so its hypothesis goes ahead, by doublings.
        longest = np.zeros(groups.max(initial=0) + 1)
        np.maximum.at(longest, groups[positions], seconds[positions])
        ahead = np.log2(np.maximum(longest[groups[positions]] * pace / _LONG_SECONDS, 1)).astype(int)
        self._stretches = deque([positions[np.lexsort((positions, locality[positions], -ahead))]])
        self._waiting = float(seconds[positions].sum())
        self._whole, self._count = self._waiting, len(positions)

    def __bool__(self) -> bool:
        return self._count > 0

    @property
    def backlog(self) -> int:
        """The tasks of full length that are still to be handed out."""
        return min(self._count, int(self._waiting * self.pace / _TASK_SECONDS))

    def task_seconds(self, slots: int) -> float:
        longest = max(_TASK_SECONDS, slots / _TASKS_PER_SECOND)
        # With shorter ones, the workers would wait for the driver longer than for each other.
        shortest = min(slots * _DRIVER_SECONDS, math.sqrt(self._whole * self.pace * _DRIVER_SECONDS))
        return min(longest, max(_SHORTEST_SECONDS, shortest, self._waiting * self.pace / (3 * slots)))

    def take(self, slots: int) -> np.ndarray:
        """The positions of the batches of the next task, for a cluster that runs `slots` tasks at once."""
        stretch = self._stretches.popleft()
        reach = np.cumsum(self._seconds[stretch[:_MOST_BATCHES]])
        count = max(1, int(np.searchsorted(reach, self.task_seconds(slots) / self.pace, side="right")))
        if self._families is not None:
            following = stretch[count : np.searchsorted(reach, _LONGEST_FAMILY / self.pace)]
            count += int(np.cumprod(self._families[following] == self._families[stretch[count - 1]]).sum())
        if count < len(stretch):
            self._stretches.appendleft(stretch[count:])
        self._waiting -= reach[count - 1]
        self._count -= count
        return stretch[:count]

    def put_back(self, positions: np.ndarray) -> None:
        if len(positions):
            self._stretches.appendleft(positions)
            self._waiting += self._seconds[positions].sum()
            self._count += len(positions)

    def learn(self, positions: np.ndarray, measured: float) -> None:
        """Take in that these batches took `measured` seconds. Old tasks fade, as the kind of work changes."""
        self._measured = 0.8 * self._measured + measured
        self._modelled = 0.8 * self._modelled + self._seconds[positions].sum()
        self.pace = max(self._measured / self._modelled, 1e-3)


class Backlog:
    """The batches of a round that no worker has. It is false when none of them can be handed out."""

    def __init__(self, round_: Round, packer: Packer, groups: np.ndarray) -> None:
        """`groups` has a number for each batch. Those with the number of an overdue one wait for it."""
        self.round, self.groups, self.moot = round_, groups, round_.moot()
        self._packer = packer
        self._suspects: deque[np.ndarray] = deque()
        self._waiting: list[np.ndarray] = []

    def __bool__(self) -> bool:
        return bool(self._packer or self._suspects)

    def take(self, slots: int, overdue: list[int]) -> tuple[np.ndarray, bool]:
        """The positions for the next task, which may be none, and whether it should run in a child process."""
        is_suspect = bool(self._suspects)
        positions = self._suspects.popleft() if is_suspect else self._packer.take(slots)
        positions = positions[~self.moot[positions] & ~self.round.has_finished(positions)]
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
        """An overdue batch has returned, so look again at those that wait."""
        while self._waiting:
            self._packer.put_back(self._waiting.pop())
