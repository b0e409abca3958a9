"""How far the true tail of a score test is from the normal one, at a small tail probability.

It is the first term of Edgeworth's series, averaged over the normal draws that reach the threshold. Those draws tilt
the residuals along some combination of the variants, whose cumulants follow from each variant's own, by regression on
that variant. That is exact for variants that are independent or in perfect LD, and has a fitted correction in between.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from deeptail_estimators.regression.dosages import DosageCounts

_TILTS = 1 - np.geomspace(0.995, 1e-5, 96)
_FREEDOMS = np.geomspace(1, 1000, 25)
# Fitted to the exact skew and kurtosis of burdens of simulated haplotypes.
_UNEVEN = 1.25
# The axes of dense data that are searched for skew.
_STEEPEST = 16


@dataclass(frozen=True)
class TraitShape:
    people: int
    skew: float
    kurtosis: float
    outliers: np.ndarray  # typical squares of the standardised residuals that no normal sample would hold
    outlier_counts: np.ndarray

    @classmethod
    def of(cls, residual: np.ndarray) -> "TraitShape":
        """What a normal sample could show by chance is taken as 0, so a normal trait is never marked."""
        people = len(residual)
        r = (residual - residual.mean()) / residual.std()
        skew, kurtosis = float(np.mean(r**3)), float(np.mean(r**4)) - 3
        squares = np.sort(r[np.abs(r) > -special.ndtri(1e-4 / people)] ** 2)
        bins = np.floor(4 * np.log2(squares))
        _, starts, counts = np.unique(bins, return_index=True, return_counts=True)
        return cls(
            people,
            skew if abs(skew) > 4.5 * math.sqrt(6 / people) else 0.0,
            kurtosis if kurtosis > 7 * math.sqrt(24 / people) else 0.0,
            squares[starts + counts // 2],
            counts,
        )

    @property
    def is_normal(self) -> bool:
        return not (self.skew or self.kurtosis or self.outliers.size)


class Cumulants(NamedTuple):
    """Of each standardised score."""

    third: np.ndarray
    fourth: np.ndarray
    carrier: np.ndarray  # the share of its variance that one carrier holds
    carriers: np.ndarray  # as a share of the people

    def adjust_for_ld(self, covariance: np.ndarray) -> "Cumulants":
        """Under partial LD the carriers of a variant differ in what else they carry, here as a gamma variable would."""
        scales, spread = covariance.diagonal() ** -0.5, np.empty(len(covariance))
        for start in range(0, len(spread), 256):
            r = np.abs(covariance[start : start + 256]) * scales * scales[start : start + 256, None]
            spread[start : start + 256] = _UNEVEN * (1 - (r * r * r).sum(axis=1) / (r * r).sum(axis=1))
        third, fourth = self.third * (1 + spread), self.fourth * (1 + spread) * (1 + 2 * spread)
        return Cumulants(third, fourth, self.carrier * (1 + 2 * spread), self.carriers)


def cumulants(
    counts: np.ndarray, people: int, skew: float, kurtosis: float, left: np.ndarray | float = 1.0
) -> Cumulants:
    """For residuals with this skew and excess kurtosis. The null model has `left` a share of each score's variance."""
    moments = DosageCounts(counts)
    centred = moments.levels - moments.mean[:, None]
    squares = counts * centred * centred
    second, third, fourth = squares.sum(axis=1), (squares * centred).sum(axis=1), (squares * centred**2).sum(axis=1)
    middle = counts.shape[1] // 2
    square = np.where(counts[:, middle] > 0, centred[:, middle], centred[:, -1]) ** 2
    carriers = counts[:, 1:].sum(axis=1)
    if not (whole := moments.is_whole).all():
        # Fractional dosages count as so many equal ones as have the same second and fourth moments.
        square, carriers = np.where(whole, square, fourth / second), np.where(whole, carriers, second**2 / fourth)
    return Cumulants(
        skew * third / np.sqrt(second**3 * left),
        kurtosis * (fourth / (second**2 * left) - 3 / people),
        square / (second * left),
        carriers / people,
    )


class Threshold(NamedTuple):
    """The normal draws at which a statistic reaches its critical value."""

    level: float
    gains: np.ndarray  # what each standardised score's variance has gained
    parts: np.ndarray  # each variant's part in what the variances have gained along all the axes
    freedoms: np.ndarray  # each gain varies as if the draws lay on a sphere of so many dimensions
    axes: np.ndarray  # the gains along the statistic's own axes
    links: np.ndarray | None  # a factor of the correlations of the gains; None for independent variants

    @classmethod
    def of_sum(cls, variances: np.ndarray, shared: np.ndarray, level: float) -> "Threshold":
        """Of B². Weighted scores have these `variances`, and the covariances `shared` with B."""
        gain, total = special.ndtri(level / 2) ** 2 - 1, shared.sum()
        signs = np.where(shared < 0, -1.0, 1.0)[:, None]
        gains = gain * shared**2 / (variances * total)
        return cls(level, gains, gain * shared / total, np.ones(len(shared)), np.array([gain]), signs)

    @classmethod
    def of_independent_squares(cls, variances: np.ndarray, level: float) -> "Threshold":
        """Of Q, for variants without LD."""
        gains = 1 / (1 - tilt_to(np.sort(variances), level) * variances) - 1
        return cls(level, gains, gains, gains @ gains / gains**2, gains, None)

    @classmethod
    def of_squares(cls, variances: np.ndarray, eigenvalues: np.ndarray, links: np.ndarray, level: float) -> "Threshold":
        """Of Q, from the weighted scores' variances and their covariance's eigenvectors, which are overwritten."""
        axes = 1 / (1 - tilt_to(eigenvalues, level) * eigenvalues) - 1
        parts, added, steep = np.einsum("ji,ji,ki->kj", links, links, [axes, axes * eigenvalues, axes**2 * eigenvalues])
        added = np.maximum(added, 1e-150)
        links *= np.sqrt(axes * eigenvalues)
        links /= np.sqrt(added)[:, None]
        return cls(level, added / variances, parts, axes @ axes / np.maximum(steep / added, 1e-9) ** 2, axes, links)

    @classmethod
    def of_samples(cls, eigenvalues: np.ndarray, directions: np.ndarray, level: float) -> "Threshold":
        """Of Q for dense data, with each sample's residual in the place of a score. The eigenvalues ascend."""
        axes = 1 / (1 - tilt_to(eigenvalues, level) * eigenvalues) - 1
        gains = np.maximum(directions**2 @ axes, 1e-150)
        freedoms = axes @ axes / np.maximum(directions**2 @ axes**2 / gains, 1e-9) ** 2
        links = (directions * np.sqrt(axes))[:, -_STEEPEST:] / np.sqrt(gains)[:, None]
        return cls(level, gains, gains, freedoms, axes, links)

    def skew_and_kurtosis(self, own: Cumulants) -> tuple[float, float]:
        """What each adds to ln of the true tail over the normal one. Skew adds to one side more than it takes."""
        fourth, sixth = _shrinkage(self.freedoms, self.level)
        cubes = own.third * self.parts * np.sqrt(self.gains * sixth)
        if self.links is None:
            spread = 15 * cubes @ cubes
        elif self.links.shape[1] == 1:
            spread = 15 * (cubes @ self.links[:, 0]) ** 2
        elif self.links.shape[1] ** 2 < len(cubes):
            pairs = (self.links[:, :, None] * self.links[:, None]).reshape(len(cubes), -1)
            spread = 9 * np.sum((cubes @ self.links) ** 2) + 6 * np.sum(((self.links.T * cubes) @ pairs) ** 2)
        else:
            spread = 9 * np.sum((cubes @ self.links) ** 2)
            for start in range(0, len(cubes), 256):
                rows = self.links[start : start + 256] @ self.links.T
                spread += 6 * cubes[start : start + 256] @ (rows * rows * rows) @ cubes
        return float(spread / 72), float((own.fourth * fourth) @ (self.parts * self.gains) / 8)

    def outliers(self, own: Cumulants, squares: np.ndarray, counts: np.ndarray) -> float:
        """What is added beyond the series when a carrier has one of so many residuals with these large squares."""
        y, freedoms = np.outer(self.gains * own.carrier / 2, squares), np.clip(self.freedoms, 1, 100)[:, None]
        if y.max(initial=0) < 0.01:
            return 0.0
        # The mean of cosh over a sphere, less its terms up to the fourth power. No tail is likelier than 1.
        y = np.minimum(y, min(math.log(self.level) ** 2, 1000))
        quartic = y**2 * freedoms / (2 * freedoms + 4)
        beyond = np.minimum(special.hyp0f1(freedoms / 2, freedoms * y / 2) - 1 - y, 1 / self.level) - quartic
        shares = np.clip(self.parts / np.maximum(self.gains, 1e-150), 0, 1)
        return float((shares * own.carriers) @ np.maximum(beyond, 0) @ counts)

    def small_sample(self, freedom: float) -> float:
        """What the tail loses because the residuals, with so many degrees of freedom, have a fixed sum of squares."""
        total, squares = self.axes.sum(), self.axes @ self.axes
        return float((total**2 + 2 * squares) * _shrinkage(total**2 / squares, self.level)[0] / (4 * freedom))


def tilt_to(eigenvalues: np.ndarray, level: float) -> float:
    """2θ, for the θ at which the saddlepoint approximation puts the tail at `level`. The eigenvalues ascend."""
    return float(np.interp(-special.ndtri(level), _saddlepoints(eigenvalues)[1], _TILTS) / eigenvalues[-1])


def log_tail_at(eigenvalues: np.ndarray, observed: float) -> float:
    """Roughly ln P(Q ≥ observed), by the saddlepoint approximation. The eigenvalues ascend."""
    values, deviates = _saddlepoints(eigenvalues)
    return float(special.log_ndtr(-math.sqrt(np.interp(observed, values, np.maximum(deviates, 0) ** 2))))


def _saddlepoints(eigenvalues: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of `_TILTS`: the mean of Q, and the normal deviate of its tail there."""
    scaled = eigenvalues / eigenvalues[-1]
    tilted = scaled / (1 - np.outer(_TILTS, scaled))
    root = np.sqrt(_TILTS * tilted.sum(axis=1) + np.log1p(-np.outer(_TILTS, scaled)).sum(axis=1))
    deviates = root + np.log(_TILTS * np.sqrt((tilted**2).sum(axis=1) / 2) / root) / root
    return tilted.sum(axis=1) * eigenvalues[-1], deviates


def _shrinkage(freedoms: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Draws lie on the threshold and not spread about it, which shrinks the fourth and sixth moments of their gains."""
    fourth, sixth = _shrinkage_table(level)
    return np.interp(freedoms, _FREEDOMS, fourth), np.interp(freedoms, _FREEDOMS, sixth)


@lru_cache(maxsize=16)
def _shrinkage_table(level: float) -> tuple[np.ndarray, np.ndarray]:
    """For χ², where the terms of the series are differences between tails with 2, 4 and 6 more degrees of freedom."""
    critical = special.chdtri(_FREEDOMS, level)
    tails, gain = special.chdtrc(_FREEDOMS + 2 * np.arange(4)[:, None], critical) / level, critical / _FREEDOMS - 1
    return np.diff(tails, 2, axis=0)[0] / gain**2, np.diff(tails, 3, axis=0)[0] / gain**3
