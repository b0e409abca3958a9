"""What the tallies leave open about some p-values, all of them natural logarithms."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from deeptail_estimators.tallies import Summary

# Beyond this many degrees of freedom a t distribution is the normal one.
_NORMAL_DF = 1e6


@dataclass
class Posterior:
    """Beta(1 + hits, 1 + trials - hits) for counts; where `hits` is NaN, ``log_p + se * t``.

    An estimate that says nothing is a count of no trials, so its p is uniform.
    """

    hits: np.ndarray
    trials: np.ndarray
    log_p: np.ndarray
    se: np.ndarray
    df: np.ndarray

    @classmethod
    def of(cls, summary: Summary, rows: np.ndarray) -> Self:
        se = summary.se[rows]
        hits, trials = (np.where(np.isinf(se), 0.0, column[rows]) for column in (summary.hits, summary.trials))
        return cls(hits, trials, summary.log_p[rows], se, np.clip(summary.df[rows], 1, _NORMAL_DF))

    def __getitem__(self, rows: np.ndarray) -> Self:
        return type(self)(self.hits[rows], self.trials[rows], self.log_p[rows], self.se[rows], self.df[rows])

    def __len__(self) -> int:
        return len(self.hits)

    @property
    def counted(self) -> np.ndarray:
        return ~np.isnan(self.hits)

    def draw(self, repeats: int, rng: np.random.Generator) -> np.ndarray:
        """One row of p-values for each repeat."""
        counts, logs = self[self.counted], self[~self.counted]
        draws = np.empty((repeats, len(self)))
        with np.errstate(divide="ignore"):
            draws[:, self.counted] = np.log(rng.beta(*counts.shapes(), (repeats, len(counts))))
        draws[:, ~self.counted] = logs.log_p + logs.se * rng.standard_t(logs.df, (repeats, len(logs)))
        return draws

    def chance_below(self, threshold: float) -> np.ndarray:
        counts, logs = self[self.counted], self[~self.counted]
        chance = np.empty(len(self))
        chance[self.counted] = special.betainc(*counts.shapes(), min(math.exp(threshold), 1.0))
        with np.errstate(over="ignore"):
            chance[~self.counted] = special.stdtr(logs.df, (threshold - logs.log_p) / np.maximum(logs.se, 1e-300))
        return chance

    def shapes(self) -> tuple[np.ndarray, np.ndarray]:
        return self.hits + 1, self.trials - self.hits + 1


@dataclass(frozen=True)
class ConfidenceLimits:
    """Confidence limits, each of which fails with a chance of at most `tail`.

    For counts they are Clopper and Pearson's and not quantiles of the posterior. So no number of draws without a hit
    lifts the lower one above zero, where the flat prior would rule out every genome-wide signal after 1,000.
    """

    tail: float

    @classmethod
    def for_risk(cls, risk: float) -> Self:
        """3.5 standard deviations at a risk of 0.01. The margin pays for looking again after every round."""
        return cls(risk * special.ndtr(-3.5) / 0.01)

    @property
    def deviations(self) -> float:
        return -float(special.ndtri(self.tail))

    def both(self, posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper limits."""
        reach = self._reach(posterior)
        lower, upper = posterior.log_p - reach, np.minimum(posterior.log_p + reach, 0.0)
        counted = posterior.counted
        # After a uniform round, thousands of hypotheses share a few counts.
        pairs, back = np.unique(posterior.hits[counted] + 1j * posterior.trials[counted], return_inverse=True)
        with np.errstate(divide="ignore"):
            lower[counted], upper[counted] = np.log(self._of_counts(pairs.real, pairs.imag))[:, back]
        return lower, upper

    def rough_lower(self, posterior: Posterior) -> np.ndarray:
        """A value under the lower limit that needs no inversion: P(√p̂ - √p ≥ c) ≤ exp(-2nc²) in n trials."""
        root = np.maximum(np.sqrt(posterior.hits) - np.sqrt(self._evidence(posterior.trials) / 2), 0)
        with np.errstate(divide="ignore"):
            lower = np.log(root**2 / np.maximum(posterior.trials, 1))
        rest = np.flatnonzero(~posterior.counted)
        lower[rest] = posterior.log_p[rest] - self._reach(posterior[rest])
        return lower

    def _evidence(self, trials: np.ndarray) -> np.ndarray | float:
        """A log likelihood ratio that puts a value of p outside the limits."""
        return -math.log(self.tail)

    def _of_counts(self, hits: np.ndarray, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        misses = trials - hits
        lower = np.where(hits > 0, special.betaincinv(hits, misses + 1, self.tail), 0.0)
        return lower, np.where(misses > 0, special.betainccinv(hits + 1, misses, self.tail), 1.0)

    def _reach(self, posterior: Posterior) -> np.ndarray:
        """`se` times Wallace's upper bound on the t quantile, which is within 1% of it from 15 degrees on."""
        exponent = np.minimum(self.deviations**2 / (posterior.df - 0.5), 600)
        return posterior.se * np.sqrt(posterior.df * np.expm1(exponent))
