"""Allocators that sample all hypotheses alike, and drop each once its hits show that it is of no interest.

As published they look after every `batch` draws. Here a round also makes the draws grow by the factor `growth`, so a
hypothesis stops up to a quarter later; ``growth=1`` gives the published rule. Whether it stops depends on its tally
alone, and its p-value is (hits + 1) / (draws + 1), as everywhere.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from deeptail.engine.allocation.base import Plan
from deeptail.engine.allocation.budget import first_round
from deeptail.engine.allocation.published.base import Published, plan_growth
from deeptail.engine.ledger import ACTIVE, Ledger
from deeptail.engine.procedures import PROCEDURES
from deeptail.engine.settings import Settings


@dataclass(frozen=True, kw_only=True)
class _EarlyStopping(Published):
    needs_one_of: ClassVar[tuple[str, ...]] = ("budget", "max_draws")

    batch: int = 100
    growth: float = 1.25

    @abstractmethod
    def _should_continue(self, hits: np.ndarray, draws: np.ndarray, count: int, settings: Settings) -> np.ndarray:
        """Mark the hypotheses that get another batch. `count` is the number of tests in the correction."""

    @property
    def _earliest_stop(self) -> int:
        """The fewest draws after which the rule can stop a hypothesis."""
        return 1

    def plan(self, ledger: Ledger, settings: Settings) -> Plan | None:
        if first := first_round(ledger, settings, max(self.batch, self._earliest_stop)):
            return first
        rows, summary = np.flatnonzero(ledger.state == ACTIVE), ledger.summary()
        if not len(rows):
            return None
        continuing = self._should_continue(summary.hits[rows], summary.trials[rows], ledger.tests, settings)
        return plan_growth(ledger, settings, rows[continuing], self.batch, self.growth)


@dataclass(frozen=True, kw_only=True)
class BesagClifford(_EarlyStopping):
    """Besag and Clifford (1991): stop a hypothesis once it has a fixed number of hits.

    Args:
        hits: The hits at which a hypothesis stops.
        batch: The fewest draws between two checks of the rule.
        growth: The factor by which a hypothesis's draws grow between checks. With 1 the rule is as published.

    >>> import deeptail as dt
    >>> two = {"small": dt.QuadraticForm([1, 1], 14), "large": dt.QuadraticForm([1, 1], 1)}
    >>> allocator = dt.allocation.BesagClifford(hits=5, growth=2)
    >>> results = dt.run(two, allocator=allocator, procedures="bh", budget=5000, workers=1)
    >>> results["rejected"].sel(hypothesis=["small", "large"]).values.ravel().tolist()
    [True, False]
    """

    name = "besag-clifford"

    batch: int = 1
    hits: int = 20

    @property
    def _earliest_stop(self) -> int:
        return self.hits

    def _should_continue(self, hits: np.ndarray, draws: np.ndarray, count: int, settings: Settings) -> np.ndarray:
        return hits < self.hits


@dataclass(frozen=True, kw_only=True)
class MCFDR(BesagClifford):
    """Sandve et al. (2011): Besag and Clifford's rule, and the run ends once all that remain are rejected.

    The paper rejects by an estimate of the false discovery rate. That the run's own procedures take its place, and
    that each of them must reject, is inferred.

    Args:
        hits: The hits at which a hypothesis stops.
        batch: The fewest draws between two checks of the rule.
        growth: The factor by which a hypothesis's draws grow between checks. With 1 the rule is as published.

    >>> import deeptail as dt
    >>> two = {"small": dt.QuadraticForm([1, 1], 14), "large": dt.QuadraticForm([1, 1], 1)}
    >>> allocator = dt.allocation.MCFDR(growth=2)
    >>> results = dt.run(two, allocator=allocator, procedures="bh", budget=5000, workers=1)
    >>> results["rejected"].sel(hypothesis=["small", "large"]).values.ravel().tolist()
    [True, False]
    """

    name = "mcfdr"
    needs_one_of = ()

    batch: int = 100

    def _should_continue(self, hits: np.ndarray, draws: np.ndarray, count: int, settings: Settings) -> np.ndarray:
        remaining = hits < self.hits
        return remaining & ~_rejections((hits + 1) / (draws + 1), count, settings)[:, remaining].all()


@dataclass(frozen=True, kw_only=True)
class VanWieringen(_EarlyStopping):
    """Van Wieringen et al. (2008): stop once the normal lower limit of p, at `level`, is above the threshold.

    The paper's threshold is a constant. For a stepwise procedure it is inferred: the threshold on all lower limits.

    Args:
        level: The probability that a lower limit lies above its p-value.
        batch: The fewest draws between two checks of the rule.
        growth: The factor by which a hypothesis's draws grow between checks. With 1 the rule is as published.

    >>> import deeptail as dt
    >>> two = {"small": dt.QuadraticForm([1, 1], 14), "large": dt.QuadraticForm([1, 1], 1)}
    >>> allocator = dt.allocation.VanWieringen(growth=2)
    >>> results = dt.run(two, allocator=allocator, procedures="bh", budget=5000, workers=1)
    >>> results["rejected"].sel(hypothesis=["small", "large"]).values.ravel().tolist()
    [True, False]
    """

    name = "van-wieringen"

    level: float = 0.001

    def _should_continue(self, hits: np.ndarray, draws: np.ndarray, count: int, settings: Settings) -> np.ndarray:
        draws = np.maximum(draws, 1)
        p = hits / draws
        lower = p + special.ndtri(self.level) * np.sqrt(p * (1 - p) / draws)
        return np.logical_or.reduce(_rejections(lower, count, settings))


@dataclass(frozen=True, kw_only=True)
class JiangSalzman(_EarlyStopping):
    """Jiang and Salzman (2012): stop after n draws once hits/n > (a/n + c) / (1 + c), with c = (1 + δ)·t / (1 - t).

    The paper's threshold t is a constant. For a stepwise procedure it is inferred: each hypothesis has a least t at
    which it would go on, and the procedure's threshold on those is used.

    Args:
        a: The hits that a hypothesis may have without ever being stopped.
        delta: The relative margin δ above the threshold.
        batch: The fewest draws between two checks of the rule.
        growth: The factor by which a hypothesis's draws grow between checks. With 1 the rule is as published.

    >>> import deeptail as dt
    >>> two = {"small": dt.QuadraticForm([1, 1], 14), "large": dt.QuadraticForm([1, 1], 1)}
    >>> allocator = dt.allocation.JiangSalzman(growth=2)
    >>> results = dt.run(two, allocator=allocator, procedures="bh", budget=5000, workers=1)
    >>> results["rejected"].sel(hypothesis=["small", "large"]).values.ravel().tolist()
    [True, False]
    """

    name = "jiang-salzman"

    batch: int = 1
    a: int = 10
    delta: float = 0.01

    @property
    def _earliest_stop(self) -> int:
        return self.a + 1

    def _should_continue(self, hits: np.ndarray, draws: np.ndarray, count: int, settings: Settings) -> np.ndarray:
        excess = np.maximum(hits - self.a, 0)
        least = excess / np.maximum(excess + (1 + self.delta) * (draws - hits), 1)
        return np.logical_or.reduce(_rejections(least, count, settings))


def _rejections(p: np.ndarray, count: int, settings: Settings) -> np.ndarray:
    """A row of decisions for each procedure. The rest of the `count` tests have p = 1."""
    with np.errstate(divide="ignore"):
        log_p = np.log(np.maximum(p, 0))
    ordered = np.sort(log_p[p <= 2 * settings.alpha])
    return np.array(
        [log_p <= PROCEDURES[name].threshold(ordered, count, settings.alpha) for name in settings.procedures]
    )
