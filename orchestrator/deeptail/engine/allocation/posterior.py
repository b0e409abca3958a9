"""The uncertainty of estimated p-values: posteriors and confidence limits. All p-values are natural logarithms."""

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
    """The posterior distributions of some p-values.

    For a count, p is Beta(1 + hits, 1 + trials - hits). Where `hits` is NaN, ln p is ``log_p + se * t``, with t from
    Student's distribution. An estimate with an infinite error is treated as a count of no trials, so its p is uniform.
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
    def is_count(self) -> np.ndarray:
        return ~np.isnan(self.hits)

    def draw(self, repeats: int, rng: np.random.Generator) -> np.ndarray:
        """Sample the p-values from their posteriors, with one row for each repeat."""
        counts, logs = self[self.is_count], self[~self.is_count]
        draws = np.empty((repeats, len(self)))
        with np.errstate(divide="ignore"):
            draws[:, self.is_count] = np.log(rng.beta(*counts.shapes(), (repeats, len(counts))))
        draws[:, ~self.is_count] = logs.log_p + logs.se * rng.standard_t(logs.df, (repeats, len(logs)))
        return draws

    def chance_below(self, threshold: float) -> np.ndarray:
        counts, logs = self[self.is_count], self[~self.is_count]
        chance = np.empty(len(self))
        chance[self.is_count] = special.betainc(*counts.shapes(), min(math.exp(threshold), 1.0))
        with np.errstate(over="ignore"):
            chance[~self.is_count] = special.stdtr(logs.df, (threshold - logs.log_p) / np.maximum(logs.se, 1e-300))
        return chance

    def shapes(self) -> tuple[np.ndarray, np.ndarray]:
        return self.hits + 1, self.trials - self.hits + 1


@dataclass(frozen=True)
class ConfidenceLimits:
    """A rule for confidence limits of p-values, each of which fails with a probability of at most `tail`.

    For counts they are Clopper-Pearson limits, not quantiles of the posterior. The lower one therefore stays zero until
    there is a hit, whereas the flat prior would rule out every genome-wide signal after 1,000 draws.
    """

    tail: float

    @classmethod
    def for_risk(cls, risk: float) -> Self:
        """The limits for a run's `risk`: 3.5 standard deviations at 0.01, to allow for a check in every round."""
        return cls(risk * special.ndtr(-3.5) / 0.01)

    @property
    def deviations(self) -> float:
        return -float(special.ndtri(self.tail))

    def interval(self, posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper limits."""
        half_width = self._half_width(posterior)
        lower, upper = posterior.log_p - half_width, np.minimum(posterior.log_p + half_width, 0.0)
        is_count = posterior.is_count
        # After a uniform round, thousands of hypotheses share a few counts.
        pairs, back = np.unique(posterior.hits[is_count] + 1j * posterior.trials[is_count], return_inverse=True)
        with np.errstate(divide="ignore"):
            lower[is_count], upper[is_count] = np.log(self._binomial_limits(pairs.real, pairs.imag))[:, back]
        return lower, upper

    def rough_lower(self, posterior: Posterior) -> np.ndarray:
        """A quick bound under the lower limit, from P(√p̂ - √p ≥ c) ≤ exp(-2nc²) in n trials."""
        root = np.maximum(np.sqrt(posterior.hits) - np.sqrt(self._critical_log_ratio(posterior.trials) / 2), 0)
        with np.errstate(divide="ignore"):
            lower = np.log(root**2 / np.maximum(posterior.trials, 1))
        rest = np.flatnonzero(~posterior.is_count)
        lower[rest] = posterior.log_p[rest] - self._half_width(posterior[rest])
        return lower

    def _critical_log_ratio(self, trials: np.ndarray) -> np.ndarray | float:
        """The log likelihood ratio beyond which a value of p lies outside the limits."""
        return -math.log(self.tail)

    def _binomial_limits(self, hits: np.ndarray, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        misses = trials - hits
        lower = np.where(hits > 0, special.betaincinv(hits, misses + 1, self.tail), 0.0)
        return lower, np.where(misses > 0, special.betainccinv(hits + 1, misses, self.tail), 1.0)

    def _half_width(self, posterior: Posterior) -> np.ndarray:
        """`se` times Wallace's upper bound on the t quantile, which is within 1% of it from 15 degrees on."""
        exponent = np.minimum(self.deviations**2 / (posterior.df - 0.5), 600)
        return posterior.se * np.sqrt(posterior.df * np.expm1(exponent))
