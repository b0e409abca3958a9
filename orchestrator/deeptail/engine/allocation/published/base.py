"""What the published allocators share."""

import math
from dataclasses import dataclass, fields
from typing import ClassVar

import numpy as np

from deeptail.engine.allocation.assessment import Assessment
from deeptail.engine.allocation.base import Decisions, Phase, Plan, Planner
from deeptail.engine.allocation.budget import draws_left, max_draws, residual_sample
from deeptail.engine.ledger import Ledger
from deeptail.engine.settings import Settings
from deeptail_estimators.core.errors import ArgumentError
from deeptail_estimators.core.streams import stream
from deeptail_storage.errors import InputError

_WHOLE = (lambda value: 1 <= value <= 10**9, "a whole number from 1 to 1e9")
_OPTIONS = {
    "a": _WHOLE,
    "batch": _WHOLE,
    "hits": _WHOLE,
    "repeats": _WHOLE,
    "rounds": (lambda value: 1 <= value <= 10**6, "a whole number from 1 to 1000000"),
    "delta": (lambda value: 0 <= value <= 100, "a number from 0 to 100"),
    "growth": (lambda value: 1 <= value <= 100, "a number from 1 to 100"),
    "level": (lambda value: 0 < value < 0.5, "a number between 0 and 0.5"),
}


@dataclass(frozen=True)
class Published(Planner):
    counts_only = True
    # The settings of which one must be given, because the rule alone never stops a true signal.
    needs_one_of: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for field in fields(self):
            fits, wanted = _OPTIONS[field.name]
            value = getattr(self, field.name)
            if not fits(value):
                raise ArgumentError(f"allocator {self.name} cannot take {field.name}={value}; give {wanted}")

    def check(self, settings: Settings, count: int) -> None:
        if self.needs_one_of and all(getattr(settings, name) is None for name in self.needs_one_of):
            other = ", or max_draws for each hypothesis" if "max_draws" in self.needs_one_of else ""
            raise InputError(
                f"allocator {self.name} does not end by itself; give a budget of draws, such as {1000 * count}{other}"
            )

    def decide(self, ledger: Ledger, settings: Settings) -> Decisions:
        return Assessment(ledger, settings).decisions()


def plan_by_weight(
    ledger: Ledger, settings: Settings, rows: np.ndarray, weight: np.ndarray, total: float
) -> Plan | None:
    """Plan `total` plain draws for `rows` by their positive weights, within the budget and `max_draws`."""
    room = np.maximum(max_draws(ledger, settings) - ledger.draws[rows], 0)
    total = int(min(total, draws_left(ledger, settings)))
    if total < 1 or not room.any():
        return None
    samples = residual_sample(weight, room, total, stream(settings.seed, "allocation", "dealing", ledger.round))
    rows, weight, samples = (column[samples > 0] for column in (rows, weight, samples))
    limit = np.full(len(rows), math.inf) if settings.budget is None else samples.astype(float)
    return Plan(rows, np.zeros(len(rows), dtype=bool), samples, limit, weight / weight.sum(), Phase.DECIDING)


def plan_growth(ledger: Ledger, settings: Settings, rows: np.ndarray, batch: int, growth: float) -> Plan | None:
    """Plan one more batch for each of `rows`, large enough that its draws grow by the factor `growth`.

    A round on a cluster takes a fraction of a second at best, so equal batches could need millions of rounds.
    """
    samples_done = ledger.draws[rows]
    step = np.minimum(
        np.maximum(np.floor((growth - 1) * samples_done), batch), max_draws(ledger, settings) - samples_done
    )
    return plan_by_weight(ledger, settings, rows[step > 0], step[step > 0], step[step > 0].sum())


def next_round_draws(ledger: Ledger, sizes: np.ndarray) -> int:
    """The draws of the next round, in a schedule of rounds with these `sizes`.

    The round is found from what was spent and not from its number, so a larger budget takes up its own schedule.
    """
    ends, spent = np.cumsum(sizes), ledger.spent
    return round(ends[np.searchsorted((ends - sizes / 2)[:-1], spent, side="right")]) - spent
