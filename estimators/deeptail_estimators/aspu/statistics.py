"""SPU statistics of many draws, and what they say about the smallest p-value among the powers."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from deeptail_estimators.tallies.spu import elasticity


def block_size(variants: int) -> int:
    """The draws to make at once: as many as fit in cache, unless that leaves too few for BLAS to run at speed."""
    return min(max(2**17 // variants, 256), 4096)


def statistics_of(z: np.ndarray, powers: Sequence[float]) -> np.ndarray:
    """|SPU| with a row for each power, from z-scores with a column for each draw."""
    from deeptail_estimators.aspu.kernels import spu

    out = np.empty((len(powers), z.shape[1]))
    spu.powered_sums(z, np.array([0 if power == math.inf else power for power in powers], dtype=np.int64), out)
    return out


class Multiplicity(NamedTuple):
    """The chance that any power is in its top p_min, divided by p_min."""

    value: float
    variance: float  # of its logarithm, or of ln p as a whole where the same draws gave p_min
    effective: float  # draws in the union


def multiplicity_of(
    statistics: np.ndarray, log_weights: np.ndarray | None, draws: int, log_p_min: float, best: int | None = None
) -> Multiplicity:
    """Estimate the multiplicity from `draws` draws. Those far from every power's tail may be left out of `statistics`.

    Each power's critical value is its own quantile in these same draws, so powers that order the draws alike give
    exactly 1. The variance is by the delta method and allows for the error in those quantiles. `best` is the row
    whose hits among these draws gave p_min, if they did.
    """
    from deeptail_estimators.aspu.kernels import spu

    # Weights in units of the total weight of one event.
    log_unit = log_p_min + math.log(draws)
    if log_weights is None:
        weights = np.full(statistics.shape[1], math.exp(-log_unit))
    else:
        weights = np.exp(np.clip(log_weights - log_unit, -600, 100))
    order = np.argsort(-statistics, axis=1)
    value, in_union, response, in_best = spu.union_moments(order, weights, 1.0, best or 0)
    slope = float(elasticity(np.array(math.exp(log_p_min)), np.array(value)))
    influence = in_union - slope * response
    if best is not None:
        influence += slope * value * in_best
    influence *= weights
    variance = max(influence @ influence - influence.sum() ** 2 / draws, 0) / value**2
    inside = weights[in_union]
    return Multiplicity(value, variance, inside.sum() ** 2 / max(inside @ inside, 1e-300))
