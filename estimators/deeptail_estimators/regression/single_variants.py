"""The p-values of single variants, by which a row's lead variant is chosen.

A rare variant's score is far from normal: one case who carries it, among 1% cases, has z = 10 and p = 0.01. So where
the first terms of Edgeworth's series matter, the tail is the saddlepoint approximation for independent residuals.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from deeptail_estimators.regression.dosages import DosageCounts
from deeptail_estimators.regression.forecast import TraitShape, cumulants

_LEAST_Z, _LEAST_CORRECTION = 1.5, 0.05
# People are classed by their dosage and their log odds in steps of these sizes.
_DOSAGE_STEP, _LOGIT_STEP, _LARGEST_LOGIT = 1 / 16, 0.125, 16
_LARGEST_EXPONENT = 60.0


def normal_log_p(z: np.ndarray) -> np.ndarray:
    """ln of the two-sided p-value of a standard normal z."""
    return special.log_ndtr(-np.abs(z)) + math.log(2)


class Residuals:
    """The null distribution of a trait's residuals, as a few values and their chances for each class of people."""

    def __init__(self, residuals: np.ndarray, cases: np.ndarray | None, shape: TraitShape) -> None:
        self._shape, self._is_binary = shape, cases is not None
        if cases is None:
            # Single values at the two ends, and ever more together towards the middle.
            ordered, outer = np.sort(residuals), np.geomspace(1, len(residuals) / 2, 48).astype(int)
            starts = np.unique(np.concatenate([[0], outer, len(ordered) - outer]))
            sizes = np.diff(starts, append=len(ordered))
            self._classes: np.ndarray = np.zeros(len(ordered), np.int32)
            self._values, self._chances = (np.add.reduceat(ordered, starts) / sizes)[None], sizes[None] / len(ordered)
        else:
            means = np.clip(cases - residuals, *special.expit([-_LARGEST_LOGIT, _LARGEST_LOGIT]))
            self._classes = np.unique(np.floor(special.logit(means) / _LOGIT_STEP), return_inverse=True)[1]
            means = np.bincount(self._classes, means) / np.bincount(self._classes)
            self._values, self._chances = np.column_stack([-means, 1 - means]), np.column_stack([1 - means, means])
        self._people = np.bincount(self._classes)

    def log_p(
        self,
        scores: np.ndarray,
        variances: np.ndarray,
        counts: np.ndarray,
        calls_of: Callable[[int], tuple[np.ndarray, np.ndarray]],
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each variant's z and two-sided ln p, or NaN if the covariates explain it.

        `calls_of` gives a variant's people whose dosage is not 0, and those dosages.
        """
        z = scores / np.sqrt(np.where(variances > 0, variances, np.nan))
        log_p, shape = normal_log_p(z), self._shape
        if shape.is_normal or not (strong := np.flatnonzero(np.abs(z) > _LEAST_Z)).size:
            return z, log_p
        own = cumulants(counts[strong], shape.people, shape.skew, shape.kurtosis)
        corrections = np.abs(own.third * z[strong] ** 3) / 6 + np.abs(own.fourth) * z[strong] ** 4 / 24
        means, is_whole = DosageCounts(counts).mean, DosageCounts(counts).is_whole
        for variant in strong[corrections > _LEAST_CORRECTION]:
            # A count of cases moves in steps of 1, half of which is the usual correction for continuity.
            step = (self._is_binary and is_whole[variant]) / math.sqrt(variances[variant])
            log_p[variant] = self._both_tails(abs(z[variant]) - step / 2, step, *calls_of(variant), means[variant])
        return z, log_p

    def _both_tails(self, z: float, step: float, people: np.ndarray, dosages: np.ndarray, mean: float) -> float:
        if z < 0.5:
            return float(normal_log_p(np.array(z)))
        dosages, width = np.where(np.isnan(dosages), mean, dosages), len(self._people)
        cells = np.rint(dosages / _DOSAGE_STEP).astype(int) * width + self._classes[people]
        sizes = np.bincount(cells, minlength=width)
        sizes[:width] += self._people - np.bincount(self._classes[people], minlength=width)
        used = np.flatnonzero(sizes)
        centred = np.bincount(cells, dosages, width)[used] / sizes[used] - mean
        values, chances, sizes = self._values[used % width], self._chances[used % width], sizes[used]
        centred /= math.sqrt(sizes * centred**2 @ (chances * values**2).sum(axis=1))
        upper, lower = (_upper_tail(z, step, side * centred, values, chances, sizes) for side in (1, -1))
        return min(float(np.logaddexp(upper, lower)), 0.0)


def _upper_tail(
    z: float, step: float, dosages: np.ndarray, values: np.ndarray, chances: np.ndarray, sizes: np.ndarray
) -> float:
    """ln P(S ≥ z) by Barndorff-Nielsen's formula, for classes of these `sizes`. S has the variance 1."""
    terms = dosages[:, None] * values
    tops = terms.max(axis=1)
    below = terms - tops[:, None]

    def tilted_moments(tilt: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        weights = chances * np.exp(tilt * below)
        totals = weights.sum(axis=1)
        return weights, totals, (weights * values).sum(axis=1) / totals

    def shortfall(tilt: float) -> float:
        return z - sizes * dosages @ tilted_moments(tilt)[2]

    high = 1.0
    while (is_short := shortfall(high) > 0) and high * np.abs(terms).max() < _LARGEST_EXPONENT:
        high *= 4
    tilt = high if is_short else optimize.brentq(shortfall, 0, high, rtol=1e-3)
    weights, totals, means = tilted_moments(tilt)
    bound = min(float(sizes @ (np.log(totals) + tilt * tops)) - tilt * z, -1e-9)  # Chernoff's
    if is_short:
        return bound
    variances = sizes * (weights * (values - means[:, None]) ** 2).sum(axis=1) / totals
    # The residuals' total is fixed, which one step towards Skovgaard's double saddlepoint allows for.
    variance = max(variances @ dosages**2, 1e-12)
    bound -= (sizes @ means) ** 2 / max(variances.sum() - (variances @ dosages) ** 2 / variance, 1e-12) / 2
    slope = 2 * math.sinh(tilt * step / 2) / step if step else tilt
    w, u = math.sqrt(-2 * bound), slope * math.sqrt(variance)
    return min(float(special.log_ndtr(-w - math.log(u / w) / w)), bound)
