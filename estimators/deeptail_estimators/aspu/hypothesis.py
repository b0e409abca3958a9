"""The adaptive sum of powered scores test (Pan et al. 2014) on z-scores."""

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from deeptail_estimators.aspu.null import PoweredSums
from deeptail_estimators.core import checks
from deeptail_estimators.core.errors import ArgumentError
from deeptail_estimators.core.factors import correlation_factor
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_estimators.tallies.spu import POWERS


class AdaptiveSPU(Hypothesis):
    """The p-value of the aSPU test: the null chance that the smallest p-value among the powers is as small as observed.

    Args:
        z: The variants' z-scores, which under the null are N(0, ld).
        ld: Their correlation matrix, of signed r. It may be singular.
        powers: Any of 1 to 8 and infinity. The statistic of power γ is |Σ z_i^γ|, and that of infinity the largest
            |z_i|.

    Results show the statistic of the power with the smallest p-value. Only draws can tell which that is, so the
    attribute `statistic` is that of power 2, or else of the lowest power.

    >>> import deeptail as dt
    >>> round(dt.estimate(dt.AdaptiveSPU(z=[21, 17], ld=[[1, 0.8], [0.8, 1]])).log10_p)
    -97
    """

    _DEFINITION = ("z", "ld", "powers")

    def __init__(self, z: ArrayLike, ld: ArrayLike, powers: Iterable[float] = (1, 2, 4, 8, math.inf)) -> None:
        self.z = checks.vector("z", z)
        if np.abs(self.z).max() > 1e4:
            raise ArgumentError(
                f"z includes {np.abs(self.z).max():.3g}; give z-scores, that is effects over their errors"
            )
        self.ld = checks.symmetric_matrix("ld", ld, len(self.z), "z")
        if np.abs(self.ld.diagonal() - 1).max() > 1e-3 or max(self.ld.max(), -self.ld.min()) > 1 + 1e-3:
            raise ArgumentError("ld is not a correlation matrix; give signed r, with ones on the diagonal")
        self.powers = check_powers(powers)

    @cached_property
    def ld(self) -> np.ndarray:
        return self._null.factor @ self._null.factor.T

    @property
    def statistic(self) -> float:
        power = 2 if 2 in self.powers else self.powers[0]
        return float(np.abs(self.z).max() if power == math.inf else abs(np.sum(self.z**power)))

    @property
    def size(self) -> int:
        return len(self.z)

    @cached_property
    def _null(self) -> PoweredSums:
        return PoweredSums(self.z, correlation_factor("ld", self.ld), self.powers)


def unchecked_spu(z: np.ndarray, matrix: np.ndarray, powers: Iterable[float]) -> AdaptiveSPU:
    """Build an `AdaptiveSPU` without checking the arrays, for a scan that made them itself.

    A `matrix` with more rows than columns is a factor of the LD. A square one is the LD, of which only a factor is
    kept.
    """
    hypothesis, powers = AdaptiveSPU.__new__(AdaptiveSPU), check_powers(powers)
    factor = matrix if matrix.shape[0] > matrix.shape[1] else correlation_factor("ld", matrix)
    vars(hypothesis).update(_null=PoweredSums(z, factor, powers), z=z, powers=powers)
    return hypothesis


def check_powers(powers: Iterable[float]) -> tuple[float, ...]:
    """Return the distinct powers in ascending order, or raise an error if one is not allowed."""
    given = list(powers) if isinstance(powers, Iterable) else [powers]
    if not given or any(power not in POWERS for power in given):
        raise ArgumentError(f"powers is {powers!r}; give one or more of the whole numbers 1 to 8 and infinity")
    return tuple(power for power in POWERS if power in given)
