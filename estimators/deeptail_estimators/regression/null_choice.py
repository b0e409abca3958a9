"""The choice of ``--null auto``: whether a row's normal tail is close to the true one at the scan's threshold.

It sees the genotypes and the residuals' distribution, never their pairing, so it biases no p-value.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from deeptail_estimators.core.factors import LARGE, weighted_block
from deeptail_estimators.regression.dosages import DosageCounts
from deeptail_estimators.regression.forecast import Cumulants, Threshold, cumulants, tilt_to
from deeptail_estimators.regression.reliability import COMMON, TraitShape, leverage

# The largest forecast, in either direction, with which a row takes the normal null. The aim is a factor of 1.5, and the
# rest is room for the forecast's own error.
LIMIT = math.log(1.4)
_SLIGHT = 0.05


def level_for(rows: int) -> float:
    """The tail probability at which a null must hold: the Bonferroni threshold at 0.05."""
    return min(0.05 / rows, 1e-3)


class NullChoice:
    """`weights` has a row for each block. The `test` is ``linear``, ``quadratic`` or ``skato``."""

    def __init__(
        self,
        residual: np.ndarray,
        variances: np.ndarray,
        basis: np.ndarray,
        level: float,
        strata: np.ndarray | None = None,
    ) -> None:
        """The arrays are those of a `NullFit`. `strata` are numbered from 0."""
        self._level, self._people, self._shape = level, len(residual), TraitShape.of(residual)
        self._freedom = max(self._people - basis.shape[1], 1)
        self._variance, self._binary = float(variances.mean()), bool((variances != 1).any())
        r = (residual - residual.mean()) / residual.std()
        self._skew, self._kurtosis = float(np.mean(r**3)), float(np.mean(r**4)) - 3
        # A sample cannot show that a trait is normal far beyond its own extremes, which matters for a few carriers.
        self._doubt = 0.0 if self._binary else math.sqrt(24 / self._people)
        # The share by which the model may misjudge a score's variance.
        self._excess = np.zeros(self._people)
        if self._binary:
            self._misfit = leverage(variances, basis)
        else:
            self._misfit = 0.0 if strata is None else _unequal_variances(r, strata)
            if strata is not None:
                people = np.bincount(strata)
                own = np.bincount(strata, r**2) / np.maximum(people - 1, 1) * (1 - len(people) / self._people)
                self._excess = own[strata] - 1  # of the variance in each person's stratum

    def rules_out(self, counts: np.ndarray, weights: np.ndarray, test: str) -> bool:
        """From allele counts alone, as if there were no LD. Only rare variants are judged so: they shuffle cheaply."""
        weights = np.atleast_2d(weights)
        if (DosageCounts(counts).mean[weights.any(axis=0)] >= 2 * COMMON).any():
            return False
        return any(error > LIMIT for error in self.errors(counts, None, weights, test))

    def allows(self, counts: np.ndarray, covariance: np.ndarray, weights: np.ndarray, test: str) -> bool:
        return all(error <= LIMIT for error in self.errors(counts, covariance, weights, test))

    def errors(
        self, counts: np.ndarray, covariance: np.ndarray | None, weights: np.ndarray, test: str
    ) -> Iterator[float]:
        """For each statistic of the test, the forecast of |ln(true tail / normal tail)|, each only when asked for."""
        usual = self._variance * DosageCounts(counts).scatter
        variances = usual if covariance is None else covariance.diagonal()
        for row in np.atleast_2d(weights) * ((variances > 0) & (usual > 0)):
            if len(kept := np.flatnonzero(row)):
                # A score with less than the usual variance rests on fewer people, or on people at lower risk.
                own = cumulants(
                    counts[kept], self._people, self._skew, 1.0, np.minimum(variances[kept] / usual[kept], 1)
                )
                precision = np.float32 if len(kept) > 2 * LARGE else float
                block = None if covariance is None else weighted_block(covariance, kept, row[kept], precision)
                yield from self._block_errors(own, row[kept], variances[kept], block, test)

    def _block_errors(
        self, own: Cumulants, weights: np.ndarray, variances: np.ndarray, covariance: np.ndarray | None, test: str
    ) -> Iterator[float]:
        """The `covariance` is that of the weighted scores."""
        variances = shared = weights**2 * variances
        if covariance is not None:
            own, shared = own.adjust_for_ld(covariance), covariance.sum(axis=1, dtype=float)
        if test != "quadratic" and shared.sum() > 1e-11 * variances.sum():
            yield self._error(Threshold.of_sum(variances, shared, self._level), own, self._steps(weights, shared.sum()))
        if test != "linear":
            if covariance is None:
                threshold = Threshold.of_independent_squares(variances, self._level)
            else:
                threshold = Threshold.of_squares(covariance, self._level)
            is_one = threshold.axes.max() > 0.999 * threshold.axes.sum()
            yield self._error(threshold, own, self._steps(weights[:1], variances[0]) if is_one else 0.0)

    def errors_of_dense(self, eigenvalues: np.ndarray, directions: np.ndarray) -> tuple[float, float]:
        """ln of the factors by which the true tail of Q may be heavier and lighter, from its axes among the samples."""
        threshold, ones = Threshold.of_samples(eigenvalues, directions, self._level), np.ones(self._people)
        own = Cumulants(self._skew * ones, ones, ones, ones / self._people)
        # Shuffling keeps the residuals' sum of fourth powers, so only uneven leverage lets their kurtosis tell.
        even, uneven = threshold.small_sample(self._people) / 2, float(threshold.gains @ self._excess) / 2
        # A small sample makes up for a logistic model that overfits a little, and half of that is trusted.
        misfit = self._misfit * self._binary
        misfit -= min(misfit, _SLIGHT, 2 * even / threshold.axes.sum())
        heavier, lighter = self._both_ways(threshold, own, misfit, even)
        return heavier + max(uneven, 0), lighter + max(-uneven, 0)

    def half_gain(self, eigenvalues: np.ndarray) -> float:
        """About the rise in ln p at the threshold, for each unit by which the null overstates the variance."""
        return float(np.sum(1 / (1 - tilt_to(eigenvalues, self._level) * eigenvalues) - 1) / 2)

    def _steps(self, weights: np.ndarray, variance: float) -> float:
        """With equal weights a sum over cases moves in steps, here in standard deviations, and so does its tail."""
        return float(weights[0] / math.sqrt(variance)) if self._binary and (weights == weights[0]).all() else 0.0

    def _error(self, threshold: Threshold, own: Cumulants, steps: float = 0.0) -> float:
        return math.hypot(
            max(self._both_ways(threshold, own, self._misfit)), steps * math.sqrt(threshold.axes.sum()) / 2
        )

    def _both_ways(self, threshold: Threshold, own: Cumulants, misfit: float, even: float = 0.0) -> tuple[float, float]:
        """`own` is for a kurtosis of 1. Terms of opposite signs are not trusted to cancel."""
        skew, per_kurtosis = threshold.skew_and_kurtosis(own)
        per_kurtosis -= even
        kurtosis, doubt = self._kurtosis * per_kurtosis, self._doubt * abs(per_kurtosis)
        gain = float(threshold.axes.sum())
        heavier = skew + max(kurtosis, doubt) + misfit * gain / 2
        if heavier <= 2 * LIMIT:
            heavier += threshold.outliers(own, self._shape.outliers, self._shape.outlier_counts)
        return heavier, max(-kurtosis, doubt) + threshold.small_sample(self._freedom)


def _unequal_variances(r: np.ndarray, strata: np.ndarray) -> float:
    """How far a stratum's variance is from the usual one, beyond chance. A variant may be of that stratum alone."""
    people, squares = np.bincount(strata), r**2
    chance = -special.ndtri(1e-3 / len(people)) * squares.std() / np.sqrt(people)
    gaps = np.abs(np.bincount(strata, squares) / people - 1)
    return float(gaps[(gaps > chance) & (people >= 30)].max(initial=0))
