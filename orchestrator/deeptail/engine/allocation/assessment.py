"""Which decisions are settled, and how likely the others are to be rejections.

Lowering a p-value never undoes a rejection. So a procedure's threshold on the true p-values lies between its threshold
on all upper limits and that on all lower limits: the *bracket*. A decision is settled when the hypothesis's own limits
lie outside the bracket. Posterior draws alone would not do. Their noise smears a block of equal p-values just under
the line of a step-up procedure, so that almost no draw rejects the block although the true p-values do.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from deeptail.engine.allocation.base import Decisions
from deeptail.engine.allocation.posterior import ConfidenceLimits, Posterior
from deeptail.engine.ledger import ACTIVE, FAILED, SKIPPED, WAITING, Ledger
from deeptail.engine.procedures import PROCEDURES, TIE, Procedure
from deeptail.engine.settings import Settings
from deeptail_estimators.core.streams import stream

# The most posterior draws that are held in memory, and that one call makes before it integrates instead.
_BLOCK = 2**18
_MOST_DRAWS = 3 * 10**7
# Draws of the threshold for planning, and the quantiles of them at which each posterior is integrated.
_THRESHOLD_DRAWS = 32
_NODES = 4
# A decision is close when p is within a factor of two of the threshold.
_CLOSE = math.log(2)
# Repeated checks of a growing tally are correlated: those of a run fail about as often as this many independent ones.
_LOOKS = 8


@dataclass
class Bracket:
    """The range in which one procedure's threshold lies, and the hypotheses whose confidence limits overlap it.

    Positions refer to `Assessment.rows`.
    """

    procedure: Procedure
    count: int  # tests in the correction
    alpha: float
    low: float
    high: float
    rejected: np.ndarray  # positions of the settled rejections
    unsettled: np.ndarray  # positions of the unsettled decisions
    posterior: Posterior  # of the unsettled ones

    def threshold(self, log_p: np.ndarray) -> np.ndarray:
        """The threshold for each row of values of the unsettled p-values. The settled ones enter as constants."""
        return self.procedure.threshold(np.sort(log_p), self.count, self.alpha, below=len(self.rejected))

    def frequencies(self, repeats: int, rng: np.random.Generator) -> np.ndarray:
        """How often each unsettled hypothesis is rejected among `repeats` draws from the posterior."""
        if self.low == self.high:
            return rng.binomial(repeats, self.posterior.chance_below(self.low)) / repeats
        rejections = np.zeros(len(self.posterior))
        for draws in self._blocks(repeats, rng):
            rejections += (draws <= self.threshold(draws)[:, None]).sum(axis=0)
        return rejections / repeats

    def chances(self, rng: np.random.Generator, repeats: int = _THRESHOLD_DRAWS, nodes: int = _NODES) -> np.ndarray:
        """Approximate rejection probabilities: what `frequencies` tends to, from few posterior draws.

        The draws give a few quantiles of the threshold, and each posterior is integrated up to those. This ignores how
        a hypothesis moves the threshold itself, which is little once many are unsettled.
        """
        if self.low == self.high:
            return self.posterior.chance_below(self.low)
        thresholds = np.sort(np.concatenate([self.threshold(draws) for draws in self._blocks(repeats, rng)]))
        values, times = np.unique(thresholds.reshape(nodes, -1).mean(axis=1), return_counts=True)
        return np.average([self.posterior.chance_below(value) for value in values], axis=0, weights=times)

    def probabilities(self, repeats: int, rng: np.random.Generator) -> np.ndarray:
        """The rejection probabilities that results report."""
        if self.low == self.high or repeats * len(self.posterior) > _MOST_DRAWS:
            return self.chances(rng, 128, 16)
        return self.frequencies(repeats, rng)

    def _blocks(self, repeats: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        step = max(_BLOCK // max(len(self.posterior), 1), 1)
        for start in range(0, repeats, step):
            yield self.posterior.draw(min(step, repeats - start), rng)


class Assessment:
    """Which decisions of a run are settled, with a `Bracket` for each procedure.

    Its `rows` are the hypotheses that some procedure may reject. A cheap first pass sets the others aside.
    """

    def __init__(self, ledger: Ledger, settings: Settings, limits: ConfidenceLimits | None = None) -> None:
        self.ledger, self.settings = ledger, settings
        self.count = ledger.tests
        self._procedures = [PROCEDURES[name] for name in settings.procedures] if self.count else []
        usual = limits or ConfidenceLimits.for_risk(settings.risk)
        widest = limits or ConfidenceLimits(min(usual.tail, settings.risk / (_LOOKS * max(self.count, 1))))
        self.rows = self._find_rejectable(widest)
        self.posterior = Posterior.of(ledger.summary(), self.rows)
        self._set_limits(usual)
        if limits is None and (tail := min(map(self._tolerable_tail, self.brackets), default=1)) < usual.tail:
            self._set_limits(ConfidenceLimits(tail))

    def _find_rejectable(self, limits: ConfidenceLimits) -> np.ndarray:
        rows = np.flatnonzero((self.ledger.state == ACTIVE) | (self.ledger.state == WAITING))
        lower = limits.rough_lower(Posterior.of(self.ledger.summary(), rows))
        ordered = np.sort(lower[lower <= math.log(self.settings.alpha) + TIE])
        threshold = max(
            (each.threshold(ordered, self.count, self.settings.alpha) for each in self._procedures), default=0
        )
        return rows[lower <= threshold]

    def _set_limits(self, limits: ConfidenceLimits) -> None:
        self.limits = limits
        lower, upper = limits.interval(self.posterior)
        self.brackets = [self._bracket(procedure, lower, upper) for procedure in self._procedures]

    def _tolerable_tail(self, bracket: Bracket) -> float:
        """The error probability of one limit at which at most `risk` of the close decisions that settle are wrong.

        Of 300 hypotheses on the threshold none can settle rightly, so with the usual limits any that did settle would
        be wrong, and in one run of five some would.
        """
        log_p = np.delete(self.posterior.log_p, bracket.unsettled)
        settled = int(np.count_nonzero((log_p > bracket.low - _CLOSE) & (log_p < bracket.high + _CLOSE)))
        return self.settings.risk * max(settled, 1) / (_LOOKS * max(settled + len(bracket.unsettled), 1))

    def _bracket(self, procedure: Procedure, lower: np.ndarray, upper: np.ndarray) -> Bracket:
        alpha = self.settings.alpha
        low, high = (float(procedure.threshold(np.sort(limit), self.count, alpha)) for limit in (upper, lower))
        rejected, unsettled = np.flatnonzero(upper <= low), np.flatnonzero((upper > low) & (lower <= high))
        return Bracket(procedure, self.count, alpha, low, high, rejected, unsettled, self.posterior[unsettled])

    def unsettled(self) -> np.ndarray:
        """For each of `rows`, whether any of its decisions is unsettled."""
        unsettled = np.zeros(len(self.rows), dtype=bool)
        for bracket in self.brackets:
            unsettled[bracket.unsettled] = True
        return unsettled

    def thresholds(self) -> list[float]:
        """Each procedure's threshold on the estimates."""
        return [float(bracket.threshold(bracket.posterior.log_p)) for bracket in self.brackets]

    def stream(self, purpose: str, bracket: Bracket) -> np.random.Generator:
        return stream(self.settings.seed, "allocation", purpose, self.ledger.round, bracket.procedure.name)

    def decisions(self, repeats: int | None = None) -> Decisions:
        """Decide every hypothesis: it is rejected where its adjusted estimate is at most alpha."""
        state, alpha = self.ledger.state, self.settings.alpha
        repeats = repeats or int(np.clip(10 / self.settings.risk, 1000, 20_000))
        log_p = np.where(state == ACTIVE, self.ledger.summary().log_p, np.where(state == SKIPPED, np.nan, 0.0))
        adjusted, rejected = adjust(log_p, self.settings.procedures, alpha)
        probability = np.where(np.isnan(adjusted), np.nan, 0.0)
        # A failed hypothesis counts as 1 only until it is tried again.
        settled = np.repeat((state != FAILED)[:, None], adjusted.shape[1], axis=1)
        for column, bracket in enumerate(self.brackets):
            unsettled = self.rows[bracket.unsettled]
            probability[self.rows[bracket.rejected], column] = 1.0
            probability[unsettled, column] = bracket.probabilities(repeats, self.stream("decide", bracket))
            settled[unsettled, column] = False
        return Decisions(adjusted, rejected, probability, settled, np.full(len(state), "", dtype=object))


def adjust(log_p: np.ndarray, procedures: tuple[str, ...], alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """Adjusted p-values and rejections, with a column for each procedure."""
    return reject_at_alpha(np.stack([PROCEDURES[name].adjust(log_p) for name in procedures], axis=1), alpha)


def reject_at_alpha(adjusted: np.ndarray, alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the adjusted p-values and which of them are rejected. NaN is not. Ties with alpha are rounded in place."""
    rejected = adjusted <= math.log(alpha) + TIE
    # A tie with alpha must still compare as at most alpha once it is no longer a logarithm.
    adjusted[rejected] = np.minimum(adjusted[rejected], math.log(alpha) * (1 + 1e-15) - 1e-15)
    return adjusted, rejected
