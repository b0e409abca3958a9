"""The route that a hypothesis takes through the estimators, and ``auto``, which chooses one."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from deeptail_estimators.core.capabilities import Drawable, Tiltable, find_capability
from deeptail_estimators.core.errors import ArgumentError, EstimatorError
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_estimators.methods.base import FIRST_DRAWS, Estimator, Strategy
from deeptail_estimators.methods.exact import Exact
from deeptail_estimators.methods.importance import Importance
from deeptail_estimators.methods.plain import MonteCarlo
from deeptail_estimators.methods.splitting import Splitting
from deeptail_estimators.methods.tilting import CrossEntropy, Tilting
from deeptail_estimators.tallies import Tally

_PLAIN, _EXACT = MonteCarlo(), Exact()
# A hypothesis escalates to the first that can take it.
_RARE = (CrossEntropy(), Importance(), Tilting(), Splitting())

# Simulation seldom ends with its first batch, so an exact value is preferred if it costs at most this many batches.
EXACT_COST_RATIO = 8


class Route(NamedTuple):
    """The estimator that a hypothesis starts with, and the one to which it may escalate."""

    first: Estimator
    escalated: Estimator | None = None
    patience: int = FIRST_DRAWS  # plain draws to try, in doubling batches, before too few hits force escalation


@dataclass(frozen=True, kw_only=True)
class Auto(Strategy):
    """Plain simulation first, and a rare-event estimator for p-values that plain simulation cannot reach.

    Args:
        exact: Whether to use ``exact`` at either step where the cost model says that it is cheaper.

    >>> import deeptail as dt
    >>> dt.estimate(dt.QuadraticForm([2, 1], 500), estimator=dt.estimators.Auto(exact=False)).estimator
    'ce'
    """

    name = "auto"
    exact: bool = True


def route_of(hypothesis: Hypothesis, strategy: Strategy) -> Route:
    """Return the route that `strategy` gives this hypothesis. Raise `ArgumentError` if the strategy does not fit it."""
    if isinstance(strategy, Auto):
        return _choose_route(hypothesis, strategy.exact)
    assert isinstance(strategy, Estimator)
    if reason := strategy.misfit(hypothesis):
        raise ArgumentError(
            f"estimator {strategy.name} does not fit this {type(hypothesis).__name__}: {reason}; use auto"
        )
    null = find_capability(hypothesis, Drawable)
    # No proposal can be aimed at a p of 0 or 1.
    return Route(strategy if strategy.plain or null is None or null.certain_log_p is None else _EXACT)


def after_pilot(hypothesis: Hypothesis, estimator: Estimator) -> Estimator:
    """Return the estimator to run at this step of a route: splitting in place of a tilt whose proposal fails its pilot.

    Pilots are expensive, so call this only when the step is about to run. All batches of a hypothesis decide alike.
    """
    null = find_capability(hypothesis, Tiltable) if isinstance(estimator, Tilting) else None
    return estimator if null is None or null.tilt_pilot.passed else _CheckedSplitting()


class _CheckedSplitting(Splitting):
    """Splitting whose estimate must not be far under what the failed pilot has already found."""

    def run(self, hypothesis: Hypothesis, samples: int, rng: np.random.Generator, limit: float = math.inf) -> Tally:
        tally = super().run(hypothesis, samples, rng, limit)
        # The sum of the replicates, which a tally keeps in one column or in one for each tail.
        found = np.logaddexp.reduce([tally[name][0] for name in tally.columns if name.endswith("log_sum")])
        if (count := tally["samples"][0]) and found - math.log(count) < Tiltable.of(hypothesis).tilt_pilot.log_floor:
            raise EstimatorError("no tilt covers the tail, and splitting misses a part that one finds; use mc")
        return tally


def remark_on(hypothesis: Hypothesis) -> str:
    """What a reader of this hypothesis's result should know."""
    return "" if (null := find_capability(hypothesis, Drawable)) is None else null.remark


def _choose_route(hypothesis: Hypothesis, exact: bool) -> Route:
    null = find_capability(hypothesis, Drawable)
    choices = _RARE[::-1] if null is not None and null.prefers_splitting else _RARE
    rare = next((route_of(hypothesis, each).first for each in choices if not each.misfit(hypothesis)), None)
    if (exact or (null is None and rare is None)) and not _EXACT.misfit(hypothesis):
        exact_seconds = _EXACT.cost(hypothesis).opening / EXACT_COST_RATIO
        plain = None if null is None else _PLAIN.cost(hypothesis)
        if plain and exact_seconds <= plain.setup + FIRST_DRAWS * plain.per_sample:
            return Route(_EXACT)
        if rare is None or exact_seconds <= rare.cost(hypothesis).opening:
            rare = _EXACT
    if null is not None:
        return Route(_PLAIN, rare, null.patience)
    if rare is None:
        raise ArgumentError(
            f"no estimator can take this {type(hypothesis).__name__}; let it derive from deeptail.extend.Drawable "
            "or another capability, or give an estimator of your own"
        )
    return Route(rare)
