"""The directions in which |SPU| of one power grows fastest. They depend on no draw, and little on the threshold.

A step a ← L'(La)^(γ-1) raises |SPU| on the sphere. *Starts* are the variants' own directions after one step, and
*peaks* the same after enough steps to stop moving. Where the tail's edge bends towards the origin with curvature κ, its
draws have the variance 1 / (1 - κ), so the leading ones are widened along their few most curved axes.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from deeptail_estimators.aspu.geometry import Geometry
from deeptail_estimators.aspu.kernels import spu
from deeptail_estimators.aspu.mixture import Shifts

AXES = 4
# Directions are kept and widened, the likeliest first, until they hold these shares of the tail.
_KEPT, _WIDENED = 0.98, 0.9
# A step needs its z-scores twice. So many are held, and more where they take little more room than their directions.
_HELD_SCORES = 1 << 23


class Family(NamedTuple):
    """Unit directions in descending order of their gains. A gain is |SPU|^(1/γ) at unit distance along the direction.

    The first few also have `axes` across them, along which the edge of the tail has these `curvatures`.
    """

    directions: np.ndarray
    gains: np.ndarray
    axes: np.ndarray
    curvatures: np.ndarray

    def log_deficits(self, excess: float) -> np.ndarray:
        """For each direction, by how much ln of its normal tail probability is below that of the first."""
        lengths = np.minimum(excess / self.gains, 1e6)
        return (lengths**2 - lengths[0] ** 2) / 2

    def shifts(self, excess: float, reach: float) -> Shifts:
        """A shift to the edge of the tail along each direction whose deficit in ln p is within `reach`.

        Their shares follow their normal tail probabilities, flattened in part in case those mislead.
        """
        deficits = self.log_deficits(excess)
        count = int(np.searchsorted(deficits, reach, "right"))
        deficits, lengths, curvatures = deficits[:count], excess / self.gains[:count], self.curvatures[:count]
        # On a ridge κ is near 1, and higher terms set the width.
        variances = np.minimum(1 / (1 - np.minimum(curvatures, 0.99)), 2 + lengths[: len(curvatures), None] / 2)
        variances[curvatures < 0.25] = 1
        sharp, flat = np.exp(-deficits), np.exp(-deficits / 2)
        sharp[: len(variances)] *= np.sqrt(variances.prod(axis=1))
        shares = 0.7 * sharp / sharp.sum() + 0.3 * flat / flat.sum()
        means = self.directions[:count] * lengths[:, None].astype(self.directions.dtype)
        return Shifts(means, shares, self.axes[:count], variances)


class Peaks:
    """The search for the local maxima of one power's |SPU| on the unit sphere."""

    def __init__(self, geometry: Geometry, power: int, observed: float, shift: float) -> None:
        """The tail of interest is `shift` standard deviations out, or at the `observed` value if that is further."""
        self.geometry, self.power, self._observed, self._least_shift = geometry, power, observed, shift
        # The mean of the statistic under the null: a shift need supply only the rest.
        self._bulk = 0 if power % 2 else geometry.size * math.prod(range(1, power, 2))
        # A direction whose tail is smaller by more than this in ln p is left out.
        self.reach = 6 + math.log(geometry.size)

    def excess(self, threshold: float) -> float:
        """The value that a direction's gain times the length of a shift must have, for |SPU| to reach the threshold."""
        return max(threshold - self._bulk, 0.1 * threshold) ** (1 / self.power)

    @cached_property
    def families(self) -> list[Family]:
        """The family of peaks and, if any starts lie apart from the peaks, the family of those."""
        geometry, excess = self.geometry, self.excess(self._observed)
        some = geometry.origins[:: len(geometry.origins) // 32 + 1]
        shift = max(self._least_shift, excess / self._gains(some, 0.0).max(), 2)
        ascended = self.ascend(geometry.origins, _noise(shift))
        for step in range(100):
            is_held = len(ascended) * geometry.size <= max(_HELD_SCORES, 2 * ascended.size)
            z = ascended @ geometry.factor.T if is_held else None
            peaks, gains = ascended, self._gains(ascended, _noise(shift), z)
            shift = max(self._least_shift, excess / gains.max(), 2)
            kept = np.argsort(-gains, kind="stable")
            # A start that looks poor can still lead to the highest peak, so at first there is an allowance.
            behind = shift**2 * ((gains.max() / gains[kept]) ** 2 - 1 - 0.5 / (step + 1) ** 2) / 2
            kept = kept[: max(_count_leading(np.exp(-np.maximum(behind, 0) * 0.7), _KEPT), len(kept) // 8)]
            kept = kept[geometry.distinct(peaks[kept], shift)]
            peaks, gains = peaks[kept], gains[kept]
            if step == 0:
                starts, start_gains = peaks, gains
            if step >= shift / 2 - 1:
                break
            ascended = self.ascend(peaks, _noise(shift), None if z is None else z[kept])
            moved = math.sqrt(2 * max(1 - float(np.abs(np.einsum("ij,ij->i", ascended, peaks)).min()), 0))
            if moved * shift < 0.25:
                break
        families = [self._family(peaks, gains, shift, 2 + shift**2 / 3)]
        apart = geometry.distinct(np.vstack([peaks, starts]), shift)[len(peaks) :] - len(peaks)
        if len(apart := apart[apart >= 0]):
            families.append(self._family(starts[apart], start_gains[apart], shift, shift**2 / 12))
        return families

    def ascend(self, directions: np.ndarray, noise: float, z: np.ndarray | None = None) -> np.ndarray:
        """One step of ascent: the unit gradient of SPU at each unit row. `z` has their z-scores, if already known.

        Like the gain, it is averaged over the scatter of draws around a shift t along the row, where `noise` is
        1 / t². In a large gene that scatter turns the gradient by several standard deviations.
        """
        gradient = np.vstack([own @ self.geometry.factor for own in self._powers(directions, self.power - 1, noise, z)])
        lengths = np.sqrt(np.einsum("ij,ij->i", gradient, gradient))[:, None]
        return np.where(lengths > 1e-15, gradient / (lengths + 1e-30), directions)

    def _gains(self, directions: np.ndarray, noise: float, z: np.ndarray | None = None) -> np.ndarray:
        sums = np.concatenate([own.sum(axis=1, dtype=float) for own in self._powers(directions, self.power, noise, z)])
        return np.maximum(np.abs(sums - self._bulk * noise ** (self.power / 2)) ** (1 / self.power), 1e-9)

    def _powers(self, directions: np.ndarray, power: int, noise: float, z: np.ndarray | None) -> Iterator[np.ndarray]:
        for rows in (slice(start, start + 256) for start in range(0, len(directions), 256)):
            yield spu.blurred_power(directions[rows] @ self.geometry.factor.T if z is None else z[rows], power, noise)

    def _family(self, directions: np.ndarray, gains: np.ndarray, shift: float, most: float) -> Family:
        tails = np.exp(-(shift**2) * ((gains[0] / gains) ** 2 - 1) / 2)
        leading = directions[: min(int(most) + 1, _count_leading(tails, _WIDENED))]
        found = [self._curved_axes(leading[start : start + 64]) for start in range(0, len(leading), 64)]
        return Family(directions, gains, *(np.concatenate(values) for values in zip(*found, strict=True)))

    def _curved_axes(self, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The leading eigenpairs, across each direction a, of (γ - 1)·L' diag(z^(γ-2)) L / Σ z^γ at z = La."""
        factor = self.geometry.factor
        z = directions @ factor.T
        stiffness = spu.blurred_power(z, self.power - 2, 0.0)
        total = (stiffness * z * z).sum(axis=1, keepdims=True)
        stiffness = np.maximum((self.power - 1) * stiffness * total / (total * total + 1e-6), 0)[:, None]
        # Subspace iteration, from arbitrary vectors among the variants that matter to each direction.
        arbitrary = np.cos(np.arange(AXES * len(factor)) ** 2.0).reshape(AXES, -1).astype(factor.dtype)
        pull = 10 * np.sqrt(stiffness) * arbitrary
        for left in range(2, -1, -1):
            axes = (pull.reshape(-1, len(factor)) @ factor).reshape(len(directions), AXES, -1)
            curvatures = spu.orthonormalise(axes, directions)
            if left:
                pull = stiffness * (axes.reshape(-1, len(factor.T)) @ factor.T).reshape(pull.shape)
        return axes, curvatures


def _count_leading(tails: np.ndarray, share: float) -> int:
    """How many of the first `tails` it takes to reach this share of their sum."""
    total = np.cumsum(tails)
    return int(np.searchsorted(total, share * total[-1])) + 1


def _noise(shift: float) -> float:
    return 1 / max(shift, 3) ** 2
