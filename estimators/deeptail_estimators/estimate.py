"""The p-value of one hypothesis, in this process."""

import math
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from deeptail_estimators.core.errors import ArgumentError, EstimatorError
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_estimators.core.streams import stream
from deeptail_estimators.methods.base import ENOUGH_HITS, FIRST_DRAWS, Estimator, Strategy, default_precision
from deeptail_estimators.methods.routes import Route, remark_on, route_of
from deeptail_estimators.registry import get_strategy
from deeptail_estimators.tallies import Summary, Tally

# A rare-event estimator gives up on the precision at this many times the samples that its forecast needs.
PERSISTENCE = 100
LN10 = math.log(10)


@dataclass(frozen=True)
class Estimate:
    """A p-value as its base-10 logarithm, with a standard error and a 95% interval that cover simulation error only.

    `status` is ``ok``, ``bound`` (only the upper limit `log10_p_high` is known) or ``failed``, and `note` gives the
    reason or the estimator's doubts. `details` holds the estimator's diagnostics.

    >>> import deeptail as dt
    >>> found = dt.estimate(dt.QuadraticForm([1, 1], 46.05), estimator="ce")
    >>> found.status, found.estimator, round(found.log10_p)
    ('ok', 'ce', -10)
    """

    log10_p: float
    log10_p_se: float
    log10_p_low: float
    log10_p_high: float
    estimator: str
    draws: int
    status: str
    note: str = ""
    details: dict[str, Any] = field(default_factory=dict)


def estimate(
    hypothesis: Hypothesis,
    *,
    estimator: str | Strategy = "auto",
    precision: float | None = None,
    draws: int | None = None,
    max_draws: int = 10**7,
    seed: int = 0,
) -> Estimate:
    """Estimate one p-value.

    `precision` is the standard error of ln p to reach, by default the larger of 0.1 and 1% of |ln p|. `draws`
    overrides it; a rare-event estimator rounds that up to the least from which it can judge its own error.
    `max_draws` caps the draws of plain simulation.

    >>> import deeptail as dt
    >>> round(dt.estimate(dt.QuadraticForm([1, 1], observed=4605.2), precision=0.01).log10_p)
    -1000
    """
    if not isinstance(hypothesis, Hypothesis):
        raise ArgumentError(f"hypothesis is a {type(hypothesis).__name__}; give one such as deeptail.QuadraticForm")
    if precision is not None and not (isinstance(precision, Real) and 0 < precision < math.inf):
        raise ArgumentError(f"precision is {precision!r}; give a positive relative error, such as 0.1")
    job = _Job(
        hypothesis,
        route_of(hypothesis, get_strategy(estimator)),
        precision,
        None if draws is None else _whole("draws", draws, 1),
        _whole("max_draws", max_draws, 1),
        _whole("seed", seed, 0),
    )
    try:
        return job.finish()
    except EstimatorError as error:
        return Estimate(math.nan, math.nan, math.nan, math.nan, job.estimator.name, job.spent, "failed", str(error))


def _whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Real) or value < least or not value < math.inf or value % 1:
        raise ArgumentError(f"{name} is {value!r}; give a whole number of at least {least}")
    return int(value)  # type: ignore[call-overload]


class _Job:
    """Batch after batch along a route, until the precision or the draws are reached."""

    def __init__(
        self, hypothesis: Hypothesis, route: Route, precision: float | None, draws: int | None, cap: int, seed: int
    ) -> None:
        self.hypothesis, self.route = hypothesis, route
        self.precision, self.draws, self.cap = precision, draws, cap
        self.rng = stream(seed)
        self.estimator: Estimator = route.first
        self.tally: Tally | None = None
        self.spent = 0
        self.shortfall = ""

    def finish(self) -> Estimate:
        summary = self._plain() if self.estimator.plain else self._rare()
        bound = bool(summary.bound[0])
        notes = (remark_on(self.hypothesis), summary.note[0], "" if bound else self.shortfall)
        logs = (float(values[0]) / LN10 for values in (summary.log_p, summary.se, summary.low, summary.high))
        return Estimate(
            *logs,  # type: ignore[arg-type]
            estimator=self.estimator.name,  # type: ignore[misc]
            draws=self.spent,
            status="bound" if bound else "ok",
            note="; ".join(filter(None, notes)),
            details={name: float(values[0]) for name, values in summary.details.items() if not np.isnan(values[0])},
        )

    def _run(self, samples: float) -> Summary:
        batch = self.estimator.run(self.hypothesis, math.ceil(samples), self.rng, math.inf)
        self.spent += int(batch["draws"][0])
        if self.tally is None:
            self.tally = batch
        else:
            self.tally.merge(batch)
        return self.tally.summary()

    def _target(self, summary: Summary) -> float:
        return self.precision or float(default_precision(summary.log_p)[0])

    def _plain(self) -> Summary:
        cap = min(self.cap, self.draws or self.cap)
        at_once = self.draws is not None and self.route.escalated is None
        summary = self._run(cap if at_once else min(cap, FIRST_DRAWS))
        while True:
            few = summary.hits[0] < ENOUGH_HITS
            if self.draws is not None:
                wanted = float(self.draws - self.spent)
                more = min(wanted, self.spent) if few else wanted
            elif few or summary.se[0] > self._target(summary):
                wanted = self.spent * max(1.1 * (summary.se[0] / self._target(summary)) ** 2 - 1, 0.25)
                more = self.spent if few else wanted
            else:
                wanted = 0
            if wanted <= 0:
                return summary
            if self._should_escalate(few, wanted, cap):
                assert self.route.escalated is not None
                self.estimator, self.tally = self.route.escalated, None
                return self._rare()
            if self.spent >= cap:
                self.shortfall = "plain simulation stopped at max_draws; raise it for a smaller error"
                return summary
            summary = self._run(min(more, cap - self.spent))

    def _should_escalate(self, few: bool, wanted: float, cap: int) -> bool:
        if self.route.escalated is None:
            return False
        if self.spent >= cap or (few and self.spent >= self.route.patience):
            return True
        if few or self.draws is not None:
            return False
        rare = self.route.escalated.cost(self.hypothesis)
        samples = max(rare.smallest, rare.relative_variance / (self.precision or 0.1) ** 2)
        return rare.setup + samples * rare.per_sample < wanted * self.estimator.cost(self.hypothesis).per_sample

    def _rare(self) -> Summary:
        cost = self.estimator.cost(self.hypothesis)
        if self.draws is not None and cost.draws_per_sample == 1:
            return self._run(max(cost.smallest, self.draws - self.spent))
        summary = self._run(cost.smallest)
        assert self.tally is not None
        if cost.draws_per_sample == 0:
            return summary
        if self.draws is not None:
            per_sample = max(self.tally["draws"][0] / self.tally["samples"][0], 1)
            more = round((self.draws - self.spent) / per_sample)
            return self._run(more) if more > 0 else summary
        while (excess := summary.se[0] / self._target(summary)) > 1:
            have = self.tally["samples"][0]
            if summary.bound[0] and (excess < math.inf or have > cost.smallest):
                break
            if have >= PERSISTENCE * max(cost.smallest, cost.relative_variance / self._target(summary) ** 2):
                self.shortfall = f"{self.estimator.name} converges slowly here, and stopped short of the precision"
                break
            # A margin makes it likely that this batch is the last: many small steps would stop on a lucky error.
            summary = self._run(max(cost.smallest, have * min(1.3 * excess**2 - 1, 30)))
        return summary
