"""What a run tells its user while it works."""

import logging
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from deeptail_storage.escapes import printable
from deeptail_storage.messages import Caution, count_of, short_count

_logger = logging.getLogger("deeptail")


class Progress(NamedTuple):
    round: int  # counted from 1
    phase: str
    hypotheses: int  # that get draws in this round
    done: float  # the share of this round's modelled work
    seconds_left: float | None  # in this round; None until enough is done to forecast it
    draws: int  # of the whole run
    draws_per_second: float  # in this round
    workers: int
    waiting: str | None  # why there are no workers
    overdue: dict[str, float]  # by hypothesis, the seconds of a batch that has taken far longer than forecast

    def __str__(self) -> str:
        if self.waiting:
            return f"round {self.round}, {self.phase}: waiting for workers"
        left = "" if self.seconds_left is None else f", about {clock(self.seconds_left)} left in this round"
        return (
            f"round {self.round}, {self.phase}: {count_of(self.hypotheses, 'hypothesis', 'hypotheses')}, "
            f"{self.done:.0%} done{left}; {short_count(self.draws)} draws, {count_of(self.workers, 'worker')}"
            + (f"; overdue: {overdue_text(self.overdue)}" if self.overdue else "")
        )


class Listener:
    """Receives a run's messages and progress.

    This base class passes them to the ``deeptail`` logger, which by default shows only warnings.
    """

    def __init__(self) -> None:
        self._warned: set[str] = set()

    def say(self, line: str) -> None:
        if isinstance(line, Caution):
            self._warned.add(line.text)
        self._show(line)

    def catch_up(self, warnings: Iterable[str]) -> None:
        """Show those of a run's warnings that this listener has not shown yet."""
        for warning in warnings:
            if warning not in self._warned:
                self.warn(warning)

    def _show(self, line: str) -> None:
        if isinstance(line, Caution):
            _logger.warning("deeptail: %s", printable(line))
        else:
            _logger.info("%s", printable(line))

    def warn(self, line: str) -> None:
        self.say(Caution(line))

    def progress(self, progress: Progress) -> None:
        _logger.debug("%s", progress)


def overdue_text(overdue: Mapping[str, float], most: int = 5) -> str:
    named = [f"{printable(name)} ({clock(seconds)})" for name, seconds in list(overdue.items())[:most]]
    return ", ".join(named) + f" and {len(overdue) - most:,} more" * (len(overdue) > most)


def clock(seconds: float) -> str:
    """Format a duration in its two largest units, as ``--max-time`` takes it."""
    minutes, seconds = divmod(max(1, round(seconds)), 60)
    hours, minutes = divmod(minutes, 60)
    days, hours = divmod(hours, 24)
    if days:
        return f"{days}d{hours:02d}h"
    if hours:
        return f"{hours}h{minutes:02d}m"
    return f"{minutes}m{seconds:02d}s" if minutes else f"{seconds}s"
