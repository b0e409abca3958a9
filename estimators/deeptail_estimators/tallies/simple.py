"""The tallies of plain simulation, of importance sampling and of exact values."""

import math

import numpy as np

from deeptail_estimators.tallies.base import SMALLEST_P, Summary, Tally

# Below this many effective draws the sample variance of the weights is itself unreliable.
FEW_EFFECTIVE_DRAWS = 30
# Rounding in the weights, which is all the error there is when they do not vary.
ROUNDING = 1e-9


class Counts(Tally):
    """How many plain draws reached the observed value."""

    kind = "counts"
    SUMS = (*Tally.SUMS, "hits")

    def summary(self) -> Summary:
        summary = Summary.of_counts(self["hits"].copy(), self["samples"].copy())
        summary.details = {"hits": summary.hits}
        return summary


class Weights(Tally):
    """Sums of importance weights, whose mean is p."""

    kind = "weights"
    LOG_SUMS = ("log_sum", "log_sum_squares")
    MAXIMA = ("log_largest",)

    @classmethod
    def of_log_weights(cls, log_weights: np.ndarray, samples: int, draws: int | None = None) -> "Weights":
        """Tally a batch of `samples`, of which those with a weight of zero may be left out."""
        log_sum, log_sum_squares = log_moments(log_weights)
        return cls.of(
            draws=samples if draws is None else draws,
            samples=samples,
            log_sum=log_sum,
            log_sum_squares=log_sum_squares,
            log_largest=log_weights.max(initial=-np.inf),
        )

    def summary(self) -> Summary:
        log_p, se, effective = weighted_mean(self["log_sum"], self["log_sum_squares"], self["samples"])
        with np.errstate(invalid="ignore"):
            largest = np.exp(self["log_largest"] - self["log_sum"])
        se = np.hypot(se, self._unseen_share())
        summary = Summary.of_logs(log_p, widen_error(se, effective, largest), np.maximum(effective - 1, 1))
        summary.note[has_uneven_weights(effective, largest) & ~summary.bound] = UNEVEN_WEIGHTS
        summary.details = {"effective_draws": effective, "largest_weight_share": largest}
        return summary

    def _unseen_share(self) -> np.ndarray | float:
        """The share of p that weights which have not been drawn yet may add."""
        return 0.0


class CappedWeights(Weights):
    """Weights with a known cap. The error allows for one of that size that has not been drawn yet."""

    kind = "capped_weights"
    LOG_SUMS = (*Weights.LOG_SUMS, "log_caps")  # type: ignore[assignment]

    def _unseen_share(self) -> np.ndarray | float:
        with np.errstate(all="ignore"):
            return np.exp(self["log_caps"] - self["log_sum"]) / self["samples"]


class Known(Tally):
    """A p-value that needed no simulation."""

    kind = "known"
    MAXIMA = ("log_p",)

    def summary(self) -> Summary:
        impossible = np.isneginf(self["log_p"]) & (self["samples"] > 0)
        log_p = np.where(impossible, math.log(SMALLEST_P), self["log_p"])
        summary = Summary.of_logs(log_p, np.zeros(len(self)))
        summary.bound[impossible] = True
        summary.low[impossible] = -np.inf
        summary.note[impossible] = "the null cannot reach the observed value; check that the two belong together"
        return summary


UNEVEN_WEIGHTS = "a few draws carry most of the weight, so the interval is widened"


def log_moments(log_weights: np.ndarray) -> tuple[float, float]:
    """ln Σw and ln Σw²."""
    top = float(log_weights.max(initial=-np.inf))
    if top == -math.inf:
        return top, top
    scaled = np.exp(log_weights - top)
    return top + math.log(scaled.sum()), 2 * top + math.log(scaled @ scaled)


def weighted_mean(
    log_sum: np.ndarray, log_sum_squares: np.ndarray, samples: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log of the mean weight, its standard error, and the effective number of draws (Σw)² / Σw²."""
    with np.errstate(divide="ignore", invalid="ignore"):
        effective = np.nan_to_num(np.exp(2 * log_sum - log_sum_squares))
        variance = np.maximum(1 / effective - 1 / samples, 0) * samples / (samples - 1)
        return log_sum - np.log(samples), np.sqrt(variance + ROUNDING**2), effective


def has_uneven_weights(effective: np.ndarray, largest: np.ndarray) -> np.ndarray:
    """Whether there are too few effective draws, or the largest weight has over a tenth of the total."""
    return (effective < FEW_EFFECTIVE_DRAWS) | (largest > 0.1)


def widen_error(se: np.ndarray, effective: np.ndarray, largest: np.ndarray) -> np.ndarray:
    """Double the error where uneven weights suggest that larger ones have not been seen yet."""
    return np.where(has_uneven_weights(effective, largest), 2 * se, se)
