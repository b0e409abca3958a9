"""How far the normal law may be from the permutation null at an observed statistic.

Both give the same p-value but for this error, so a row may take the normal law wherever the error is small enough.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from deeptail_estimators.core.factors import LARGE, axes_of, weighted_block
from deeptail_estimators.methods.base import default_precision
from deeptail_estimators.regression.dosages import DosageCounts
from deeptail_estimators.regression.fitting import NullFit
from deeptail_estimators.regression.forecast import Cumulants, Threshold, TraitShape, cumulants, log_tail_at

# Nearer the middle the terms of the series pass through 0 by chance, so a larger p-value is judged at this one.
MILDEST = 1e-3
_LOG_DEEPEST = -500.0  # beyond it the forecast grows as its fastest term does
# Under ``--null normal``, a row is unreliable if its tail at the threshold is forecast to be this many times too light.
TOLERATED = 2.0
COMMON = 0.05
_SLIGHT = 0.05


def level_for(rows: int) -> float:
    """The Bonferroni threshold at 0.05 of a scan, at which ``--null normal`` is judged."""
    return min(0.05 / rows, MILDEST)


class Error(NamedTuple):
    """Forecasts of ln of the factors by which the true tail may be heavier and lighter than the normal one."""

    heavier: float
    lighter: float
    log_p: float  # roughly ln of the normal tail at which they hold

    @property
    def size(self) -> float:
        return max(self.heavier, self.lighter)

    def with_variance_off_by(self, share: float) -> "Error":
        """Add what follows from a variance that may be wrong by this share of itself."""
        return Error(self.heavier - share * self.log_p, self.lighter - share * self.log_p, self.log_p)

    @property
    def is_within_precision(self) -> bool:
        return bool(self.size <= default_precision(np.array(self.log_p)))


class NormalError:
    """The forecasts for one fitted trait."""

    def __init__(self, fit: NullFit, *, binary: bool) -> None:
        residual = fit.residual if binary else fit.residual / np.sqrt(fit.variances)
        self.shape, self._people, self._binary = TraitShape.of(residual), len(residual), binary
        self._freedom, self._variance = max(self._people - fit.basis.shape[1], 1), float(fit.variances.mean())
        self._skew, self._kurtosis = _worst_shape(residual, np.zeros_like(fit.strata) if binary else fit.strata)
        # A sample cannot show that a trait is normal far beyond its own extremes, which matters for a few carriers.
        self._doubt = 0.0 if binary else math.sqrt(24 / self._people)
        # The share by which a logistic model's covariates shrink its variances, in drawing the chances to the outcomes.
        leverage = float(np.einsum("ij,ij->", fit.basis, fit.basis) / fit.variances.sum()) - 1 / self._people
        self.overfit = leverage * binary

    def rules_out(self, counts: np.ndarray, weights: np.ndarray, test: str) -> bool:
        """Whether rare variants fail at any p-value, by their counts alone. That saves forming their covariance."""
        if (DosageCounts(counts).mean[weights.any(axis=0)] >= 2 * COMMON).any():
            return False
        usual = self._variance * DosageCounts(counts).scatter
        for row in weights * (usual > 0):
            own, variances = self._cumulants(counts[row != 0], 1.0), (row**2 * usual)[row != 0]
            thresholds = [Threshold.of_sum(variances, variances, MILDEST)] if test != "quadratic" else []
            thresholds += [Threshold.of_independent_squares(variances, MILDEST)] if test != "linear" else []
            if any(not self._error(threshold, own).is_within_precision for threshold in thresholds):
                return True
        return False

    def of_variants(
        self,
        counts: np.ndarray,
        covariance: np.ndarray,
        weights: np.ndarray,
        test: str,
        scores: np.ndarray | None,
        level: float = MILDEST,
        among: np.ndarray | None = None,
    ) -> Error:
        """The error at the observed `scores`, or at the tail probability `level` if that is further out.

        `weights` has a row for each block, and the `test` is ``linear``, ``quadratic``, ``skato`` or ``aspu``. The
        worst of its statistics counts. `among` marks the only variants whose shape is to count.
        """
        usual, found = self._variance * DosageCounts(counts).scatter, [Error(0.0, 0.0, math.log(level))]
        observed = np.zeros(len(usual)) if scores is None else scores
        for row in weights * ((covariance.diagonal() > 0) & (usual > 0)):
            if len(kept := np.flatnonzero(row)):
                # A score with less than the usual variance rests on fewer people, or on people at lower risk.
                own = self._cumulants(counts[kept], np.minimum(covariance.diagonal()[kept] / usual[kept], 1))
                own = own if among is None else Cumulants(*(column * among[kept] for column in own))
                block = weighted_block(covariance, kept, row[kept], np.float32 if len(kept) > 2 * LARGE else float)
                found += self._of_block(own, row[kept], block, test, (observed * row)[kept], level)
        heavier, lighter, log_p = np.array(found).T
        return Error(float(heavier.max()), float(lighter.max()), float(log_p.min()))

    def of_samples(self, eigenvalues: np.ndarray, directions: np.ndarray, observed: float, level: float) -> Error:
        """The same for Q of dense data, from its ascending eigenvalues and their axes among the samples."""
        log_p = min(log_tail_at(eigenvalues, observed), math.log(level))
        threshold, ones = Threshold.of_samples(eigenvalues, directions, _level(log_p)), np.ones(self._people)
        # Shuffling keeps the residuals' sum of fourth powers, so only uneven leverage lets their kurtosis tell.
        even = threshold.small_sample(self._people) / 2
        # A small sample makes up for a logistic model that overfits a little, and half of that is trusted.
        overfit = self.overfit - min(self.overfit, _SLIGHT, 2 * even / threshold.axes.sum())
        own = Cumulants(self._skew * ones, ones, ones, ones / self._people)
        return _extend(self._error(threshold, own, overfit=overfit, even=even), log_p)

    def _cumulants(self, counts: np.ndarray, left: np.ndarray | float) -> Cumulants:
        """For residuals with the trait's skew, and a kurtosis of 1."""
        own = cumulants(counts, self._people, self._skew, 1.0, left)
        if not self._binary:
            return own
        # Carriers at low risk have the skew of a rarer disease, whose square is 1/v − 4 for the variance v.
        rarer = cumulants(counts, self._people, 1.0, 1.0).third * np.sqrt(
            np.maximum(1 / (left * self._variance) - 4, 0)
        )
        return own._replace(third=np.where(np.abs(rarer) > np.abs(own.third), rarer, own.third))

    def _of_block(
        self, own: Cumulants, weights: np.ndarray, covariance: np.ndarray, test: str, scores: np.ndarray, level: float
    ) -> list[Error]:
        """The `covariance`, which is overwritten, and the `scores` are weighted."""
        variances, shared = covariance.diagonal().astype(float), covariance.sum(axis=1, dtype=float)
        linked, has_sum = own.adjust_for_ld(covariance), test != "quadratic" and shared.sum() > 1e-11 * variances.sum()
        log_p = [math.log(level), *([_log_normal_tail(scores.sum() ** 2 / shared.sum())] if has_sum else [])]
        if test != "linear":
            eigenvalues, axes = axes_of(covariance)
            eigenvalues = np.maximum(eigenvalues, 0, dtype=float)
            log_p.append(log_tail_at(eigenvalues, scores @ scores))
        if test == "aspu":
            log_p.append(_log_normal_tail((scores**2 / variances).max()) + math.log(len(scores)))
        level, found = _level(min(log_p)), []
        if has_sum:
            found.append(self._error(Threshold.of_sum(variances, shared, level), linked, self._step(weights, shared)))
        if test != "linear":
            threshold = Threshold.of_squares(variances, eigenvalues, axes, level)
            is_one = threshold.axes.max() > 0.999 * threshold.axes.sum()
            found.append(self._error(threshold, linked, self._step(weights[:1], variances[:1]) if is_one else 0.0))
        if test == "aspu":
            found.append(self._of_largest(own, level))
        return [_extend(error, min(log_p)) for error in found]

    def _of_largest(self, own: Cumulants, level: float) -> Error:
        """That of the largest standardised score, whose tail is the sum of the variants' own."""
        gain = special.ndtri(level / 2 / len(own.third)) ** 2 - 1
        skew, per_kurtosis = own.third**2 * gain**3 / 72, np.abs(own.fourth) * gain**2 / 24
        terms = skew + max(self._kurtosis, self._doubt) * per_kurtosis, max(-self._kurtosis, self._doubt) * per_kurtosis
        heavier, lighter = special.logsumexp(terms, axis=1) - math.log(len(skew))
        return Error(float(heavier), float(lighter), math.log(level))

    def _step(self, weights: np.ndarray, variances: np.ndarray) -> float:
        """With equal weights a sum over cases moves in steps, here in standard deviations, and so does its tail."""
        is_lattice = self._binary and (weights == weights[0]).all()
        return float(weights[0] / math.sqrt(variances.sum())) if is_lattice else 0.0

    def _error(
        self, threshold: Threshold, own: Cumulants, step: float = 0.0, overfit: float | None = None, even: float = 0.0
    ) -> Error:
        """Terms of opposite signs are not trusted to cancel."""
        skew, per_kurtosis = threshold.skew_and_kurtosis(own)
        kurtosis, doubt = self._kurtosis * (per_kurtosis - even), self._doubt * abs(per_kurtosis - even)
        gain = float(threshold.axes.sum())
        heavier = skew + max(kurtosis, doubt) + (self.overfit if overfit is None else overfit) * gain / 2
        heavier += threshold.outliers(own, self.shape.outliers, self.shape.outlier_counts)
        lighter = max(-kurtosis, doubt) + threshold.small_sample(self._freedom)
        return Error(math.hypot(heavier, step * math.sqrt(gain) / 2), lighter, math.log(threshold.level))


def _worst_shape(residual: np.ndarray, strata: np.ndarray) -> tuple[float, float]:
    """The skew and the excess kurtosis of all residuals, or of a stratum's if they are larger beyond chance."""
    r, people = (residual - residual.mean()) / residual.std(), np.bincount(strata)
    skew, kurtosis = float(np.mean(r**3)), float(np.mean(r**4)) - 3
    is_large = people >= 100
    skews = np.abs(np.bincount(strata, r**3) / people) - 3 * np.sqrt(15 / people)
    kurtoses = np.bincount(strata, r**4) / people - 3 - 3 * np.sqrt(96 / people)
    worst = kurtoses[is_large].max(initial=0)
    return max(abs(skew), skews[is_large].max(initial=0)), worst if worst > max(kurtosis, 0) else kurtosis


def _log_normal_tail(square: float) -> float:
    return float(special.log_ndtr(-math.sqrt(square))) + math.log(2)


def _level(log_p: float) -> float:
    return math.exp(max(log_p, _LOG_DEEPEST))


def _extend(error: Error, log_p: float) -> Error:
    growth = max(log_p / _LOG_DEEPEST, 1) ** 3
    return Error(error.heavier * growth, error.lighter * growth, log_p)
