"""Allocators that apply the procedure to all upper and to all lower limits, and sample where the decisions differ."""

import math
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from deeptail.engine.allocation.assessment import Assessment
from deeptail.engine.allocation.base import Decisions, Plan
from deeptail.engine.allocation.budget import first_round
from deeptail.engine.allocation.posterior import ConfidenceLimits
from deeptail.engine.allocation.published.base import Published, next_round_draws, plan_by_weight, plan_growth
from deeptail.engine.ledger import Ledger
from deeptail.engine.settings import Settings


class LaiLimits(ConfidenceLimits):
    """Lai's (1976) confidence sequence: the p with (n + 1)·C(n, hits)·p^hits·(1 - p)^(n - hits) ≥ `tail`.

    The chance that it ever loses the true p, on either side and after any number n of trials, is at most `tail`.
    """

    def _critical_log_ratio(self, trials: np.ndarray) -> np.ndarray:
        return np.log1p(trials) - math.log(self.tail)

    def _binomial_limits(self, hits: np.ndarray, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        misses = trials - hits
        level = math.log(self.tail) + special.betaln(hits + 1, misses + 1)
        # Bisection on the log odds, both limits at once. The outer ends are kept, so any error widens them.
        inside = np.tile(np.log((hits + 1) / (misses + 1)), (2, 1))
        outside = np.broadcast_to([[-800.0], [800.0]], inside.shape)
        for _ in range(44):
            middle = (inside + outside) / 2
            within = hits * special.log_expit(middle) + misses * special.log_expit(-middle) >= level
            inside, outside = np.where(within, middle, inside), np.where(within, outside, middle)
        lower, upper = special.expit(outside)
        return lower, upper


@dataclass(frozen=True, kw_only=True)
class _Bracketing(Published):
    """Splits each round evenly among the unsettled hypotheses.

    A budget is spent in `rounds` that grow geometrically from `batch` draws a hypothesis. Without a budget, the draws
    of each unsettled hypothesis grow by the factor `growth` a round, up to ``max_draws``.
    """

    batch: int = 10
    rounds: int = 10
    growth: float = 1.25

    @abstractmethod
    def _limits(self, ledger: Ledger, settings: Settings) -> ConfidenceLimits: ...

    def plan(self, ledger: Ledger, settings: Settings) -> Plan | None:
        count = max(ledger.tests, 1)
        each = min(self.batch, (settings.budget or math.inf) / self.rounds / count)
        if first := first_round(ledger, settings, each):
            return first
        assessment = Assessment(ledger, settings, self._limits(ledger, settings))
        rows = assessment.rows[assessment.unsettled()]
        if settings.budget is None:
            return plan_growth(ledger, settings, rows, self.batch, self.growth)
        total = next_round_draws(ledger, _geometric_terms(each * count, settings.budget, self.rounds))
        return plan_by_weight(ledger, settings, rows, np.ones(len(rows)), total)


@dataclass(frozen=True, kw_only=True)
class MMCTest(_Bracketing):
    """Gandy and Hahn (2014). The chance that any settled decision of the run is wrong is at most ``risk``.

    Each of the m hypotheses has Lai's confidence sequence at the level risk / m. A sequence holds at all times, so
    the bound survives stopping, extending and deciding again under another procedure.

    Args:
        batch: The draws of each hypothesis in the first round.
        rounds: The number of rounds, of geometrically growing size, in which a budget is spent.
        growth: Without a budget, the factor by which the draws of an unsettled hypothesis grow in a round.

    >>> import deeptail as dt
    >>> two = {"small": dt.QuadraticForm([1, 1], 14), "large": dt.QuadraticForm([1, 1], 1)}
    >>> allocator = dt.allocation.MMCTest()
    >>> results = dt.run(two, allocator=allocator, procedures="bh", budget=5000, workers=1)
    >>> results["rejected"].sel(hypothesis=["small", "large"]).values.ravel().tolist()
    [True, False]
    """

    name = "mmctest"

    def _limits(self, ledger: Ledger, settings: Settings) -> ConfidenceLimits:
        return LaiLimits(settings.risk / max(ledger.tests, 1))

    def decide(self, ledger: Ledger, settings: Settings) -> Decisions:
        return Assessment(ledger, settings, self._limits(ledger, settings)).decisions()


@dataclass(frozen=True, kw_only=True)
class GuoPeddada(_Bracketing):
    """Guo and Peddada (2008): a Clopper-Pearson interval at `level` for each hypothesis, with no joint guarantee.

    The rule is inferred from Hahn's description, and so are the size of the first round and the reading of his
    geometric sequence as the draws of all unsettled hypotheses together.

    Args:
        batch: The draws of each hypothesis in the first round.
        rounds: The number of rounds, of geometrically growing size, in which a budget is spent.
        growth: Without a budget, the factor by which the draws of an unsettled hypothesis grow in a round.
        level: The probability that one interval misses its p-value.

    >>> import deeptail as dt
    >>> two = {"small": dt.QuadraticForm([1, 1], 14), "large": dt.QuadraticForm([1, 1], 1)}
    >>> allocator = dt.allocation.GuoPeddada(level=0.01)
    >>> results = dt.run(two, allocator=allocator, procedures="bh", budget=5000, workers=1)
    >>> results["rejected"].sel(hypothesis=["small", "large"]).values.ravel().tolist()
    [True, False]
    """

    name = "guo-peddada"

    level: float = 0.01

    def _limits(self, ledger: Ledger, settings: Settings) -> ConfidenceLimits:
        return ConfidenceLimits(self.level / 2)


def _geometric_terms(first: float, total: float, count: int) -> np.ndarray:
    """`count` terms from `first` that add up to `total`."""
    from scipy import optimize  # slow to load, and every run imports this module

    powers, excess = np.arange(count), math.log(total / first)
    if count == 1 or excess <= math.log(count) + 1e-9:
        return np.full(count, total / count)
    rate = optimize.brentq(lambda rate: special.logsumexp(rate * powers) - excess, 0, excess)
    return total * special.softmax(rate * powers)
