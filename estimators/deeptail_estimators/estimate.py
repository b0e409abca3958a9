"""The p-value of one hypothesis, in this process."""

import math
from dataclasses import dataclass, field
from numbers import Real

import numpy as np

from deeptail_estimators.core.errors import ArgumentError, EstimatorError
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_estimators.core.streams import stream
from deeptail_estimators.methods.base import ENOUGH_HITS, FIRST_DRAWS, Estimator, Strategy, default_precision
from deeptail_estimators.methods.routes import Route, after_pilot, remark_on, route_of
from deeptail_estimators.registry import get_strategy
from deeptail_estimators.tallies import Summary, Tally

# A rare-event estimator stops short of the precision after this many times the samples that were forecast.
MAX_OVERRUN = 100
LN10 = math.log(10)


@dataclass(frozen=True)
class Estimate:
    """A p-value as its base-10 logarithm, with a standard error and an interval that cover simulation error only.

    Args:
        log10_p, log10_p_se: The base-10 logarithm of p, and its standard error.
        log10_p_low, log10_p_high: The ends of the 95% interval.
        estimator: The name of the estimator that made the estimate.
        draws: The number of draws that were made, including those before escalation.
        status: ``ok``, ``bound`` (only the upper limit `log10_p_high` is known) or ``failed``.
        note: The reason for the status, or the estimator's doubts.
        details: The estimator's diagnostics, by name.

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
    details: dict[str, float] = field(default_factory=dict)


def estimate(
    hypothesis: Hypothesis,
    *,
    estimator: str | Strategy = "auto",
    precision: float | None = None,
    draws: int | None = None,
    max_draws: int = 10**7,
    seed: int = 0,
) -> Estimate:
    """Estimate the p-value of one hypothesis, in this process.

    Args:
        hypothesis: A hypothesis such as `TwoSample` or `QuadraticForm`, or one of your own.
        estimator: A name with any options, such as ``"splitting:particles=256"``, or an estimator object.
        precision: The standard error of ln p to reach. The default is the larger of 0.1 and 1% of |ln p|.
        draws: A number of draws to make, which overrides `precision`. A rare-event estimator rounds it up to the least
            from which it can judge its own error.
        max_draws: The most draws of plain simulation.
        seed: The seed of the random numbers. The same seed gives the same result.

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
        None if draws is None else _check_whole_number("draws", draws, 1),
        _check_whole_number("max_draws", max_draws, 1),
        _check_whole_number("seed", seed, 0),
    )
    try:
        return job.finish()
    except EstimatorError as error:
        return Estimate(math.nan, math.nan, math.nan, math.nan, job.estimator.name, job.spent, "failed", str(error))


def _check_whole_number(name: str, value: float, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Real) or value < least or not value < math.inf or value % 1:
        raise ArgumentError(f"{name} is {value!r}; give a whole number of at least {least}")
    return int(value)


class _Job:
    """Runs batches along a route until the precision or the number of draws is reached."""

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
        summary = self._run_plain() if self.estimator.plain else self._run_rare()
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

    def _run_batch(self, samples: float) -> Summary:
        batch = self.estimator.run(self.hypothesis, math.ceil(samples), self.rng, math.inf)
        self.spent += int(batch["draws"][0])
        if self.tally is None:
            self.tally = batch
        else:
            self.tally.merge(batch)
        return self.tally.summary()

    def _target(self, summary: Summary) -> float:
        return self.precision or float(default_precision(summary.log_p)[0])

    def _run_plain(self) -> Summary:
        cap = min(self.cap, self.draws or self.cap)
        at_once = self.draws is not None and self.route.escalated is None
        summary = self._run_batch(cap if at_once else min(cap, FIRST_DRAWS))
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
                return self._run_rare()
            if self.spent >= cap:
                self.shortfall = "plain simulation stopped at max_draws; raise it for a smaller error"
                return summary
            summary = self._run_batch(min(more, cap - self.spent))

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

    def _run_rare(self) -> Summary:
        self.estimator = after_pilot(self.hypothesis, self.estimator)
        cost = self.estimator.cost(self.hypothesis)
        if self.draws is not None and cost.draws_per_sample == 1:
            return self._run_batch(max(cost.smallest, self.draws - self.spent))
        summary = self._run_batch(cost.smallest)
        assert self.tally is not None
        if cost.draws_per_sample == 0:
            return summary
        if self.draws is not None:
            per_sample = max(self.tally["draws"][0] / self.tally["samples"][0], 1)
            more = round((self.draws - self.spent) / per_sample)
            return self._run_batch(more) if more > 0 else summary
        while (excess := summary.se[0] / self._target(summary)) > 1:
            have = self.tally["samples"][0]
            if summary.bound[0] and (excess < math.inf or have > cost.smallest):
                break
            if have >= MAX_OVERRUN * max(cost.smallest, cost.relative_variance / self._target(summary) ** 2):
                self.shortfall = f"{self.estimator.name} converges slowly here, and stopped short of the precision"
                break
            # A margin makes it likely that this batch is the last: many small steps would stop on a lucky error.
            summary = self._run_batch(max(cost.smallest, have * min(1.3 * excess**2 - 1, 30)))
        return summary
