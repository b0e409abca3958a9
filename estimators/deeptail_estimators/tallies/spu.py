"""The tallies of aSPU.

Its p-value is the chance that any power's own p-value is as small as the smallest observed one, p_min. That is
p_min times a *multiplicity* between 1 and the number of powers. The multiplicity changes slowly with p_min, so each
batch measures it at its own p_min. The powers' p-values are pooled over all batches before the minimum is taken:
taking it within each batch would bias p downwards.
"""

import math
from collections.abc import Sequence

import numpy as np

from deeptail_estimators.tallies.base import Summary, Tally
from deeptail_estimators.tallies.simple import ROUNDING, UNEVEN_WEIGHTS, has_uneven_weights, weighted_mean, widen_error

POWERS = (1, 2, 3, 4, 5, 6, 7, 8, math.inf)
# With weights a_b for the batches: Σ a_b, Σ a_b·multiplicity_b and Σ a_b²·(relative variance)_b.
_MULTIPLICITY = ("weight", "multiplicity", "variance")


def _each_power(prefix: str) -> tuple[str, ...]:
    return tuple(f"{prefix}_{power}" for power in POWERS)


def elasticity(p_min: np.ndarray, multiplicity: np.ndarray) -> np.ndarray:
    """How fast ln p changes with ln p_min, if the powers were some number of independent tests. It is 1 in the tail."""
    p_min = np.clip(p_min, 1e-12, 1 - 1e-9)
    p = np.clip(p_min * multiplicity, p_min, 1 - 1e-9)
    return np.log1p(-p) / np.log1p(-p_min) * (1 - p) / (1 - p_min) * p_min / p


def observed_columns(powers: Sequence[float], observed: np.ndarray) -> dict[str, float]:
    return {f"observed_{power}": value for power, value in zip(powers, observed.tolist(), strict=True)}


class _SpuTally(Tally):
    """The base of aSPU's tallies. It keeps each power's observed value, since only merged draws tell which is best."""

    MAXIMA = _each_power("observed")

    def _by_power(self, prefix: str) -> np.ndarray:
        first = self.columns[f"{prefix}_1"]
        return self.values[:, first : first + len(POWERS)]

    def _details(
        self, log_p: np.ndarray, se: np.ndarray, used: np.ndarray, multiplicity: np.ndarray
    ) -> dict[str, np.ndarray]:
        best = np.where(used, log_p, np.inf).argmin(axis=1)
        statistic = self._by_power("observed")[np.arange(len(self)), best]
        details = {
            "best_power": np.array(POWERS)[best],
            "statistic": np.where(statistic > -np.inf, statistic, np.nan),
            "multiplicity": multiplicity,
        }
        for i, power in enumerate(POWERS):
            details[f"log10_p_spu_{power}"] = np.where(used[:, i], np.minimum(log_p[:, i], 0) / math.log(10), np.nan)
            details[f"log10_p_se_spu_{power}"] = np.where(used[:, i], se[:, i] / math.log(10), np.nan)
        return details


class SpuCounts(_SpuTally):
    """The hits of each power among plain draws.

    A power that is not tested has infinite hits, and `variance` is that of the whole estimate.
    """

    kind = "spu_counts"
    SUMS = (*Tally.SUMS, *_MULTIPLICITY, *_each_power("hits"))

    def summary(self) -> Summary:
        hits, draws, weight = self._by_power("hits"), self["samples"], self["weight"]
        used, fewest = np.isfinite(hits), hits.min(axis=1)
        with np.errstate(all="ignore"):
            multiplicity = np.where(weight > 0, self["multiplicity"] / weight, used.sum(axis=1))
            p = np.nan_to_num(np.minimum(multiplicity * fewest / draws, 1))
            # As many binomial trials as would give the same variance.
            trials = np.nan_to_num((1 - p) * weight**2 / (p * self["variance"]), nan=np.inf)
            most = np.where(fewest < 30, draws / multiplicity, draws)
            trials = np.clip(trials, draws / used.sum(axis=1), most)
            summary = Summary.of_counts(p * trials, trials)
            each = (hits + 1) / (draws[:, None] + 1)
            summary.details = self._details(np.log(each), np.sqrt((1 - each) / (hits + 1)), used, multiplicity)
        return summary


class SpuWeights(_SpuTally):
    """Sums of importance weights for each power's own p-value, and the estimate of the multiplicity."""

    kind = "spu_weights"
    SUMS = (*Tally.SUMS, *_MULTIPLICITY, "effective", *_each_power("samples"))
    LOG_SUMS = (*_each_power("log_sum"), *_each_power("log_sum_squares"))
    MAXIMA = (*_each_power("log_largest"), *_each_power("log_exact"), *_SpuTally.MAXIMA)

    def summary(self) -> Summary:
        rows, log_sum, exact = np.arange(len(self)), self._by_power("log_sum"), self._by_power("log_exact")
        each, se, effective = weighted_mean(log_sum, self._by_power("log_sum_squares"), self._by_power("samples"))
        with np.errstate(all="ignore"):
            largest = np.exp(self._by_power("log_largest") - log_sum)
            known = np.isfinite(exact)
            used = known | (self._by_power("samples") > 0)
            each = np.where(known, exact, np.where(used, each, np.inf))
            se = np.where(known | ~used, 0, widen_error(se, effective, largest))
            best = each.argmin(axis=1)
            log_p_min = np.minimum(each[rows, best], 0)
            # A power that is only just behind the best may in truth be ahead, so its error counts in part.
            contention = se - (each - each[rows, best, None]) / 2
            se_min = contention.max(axis=1)

            multiplicity = self["multiplicity"] / self["weight"]
            variance = self["variance"] / self["weight"] ** 2
            variance = widen_error(np.sqrt(variance), self["effective"], np.zeros(len(self))) ** 2
            total = np.sqrt((elasticity(np.exp(log_p_min), multiplicity) * se_min) ** 2 + variance + ROUNDING**2)
            summary = Summary.of_logs(log_p_min + np.log(multiplicity), total)
        uneven = (has_uneven_weights(effective, largest) & ~known & (contention > 0)).any(axis=1)
        summary.note[(uneven | has_uneven_weights(self["effective"], np.zeros(len(self)))) & ~summary.bound] = (
            UNEVEN_WEIGHTS
        )
        summary.details = self._details(each, se, used, multiplicity) | {
            "effective_draws": np.where(known[rows, best], self["effective"], effective[rows, best]),
            "largest_weight_share": largest[rows, best],
        }
        return summary
