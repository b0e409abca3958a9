"""Statistics that rise with the sum of one group: Mann-Whitney, and the difference and the ratio of means."""

import math
from fractions import Fraction

import numpy as np

from deeptail_estimators.permutation.pools import Division, Pools
from deeptail_estimators.permutation.subset_sum import SubsetSum

EPSILON = float(np.finfo(float).eps)
_DECIMAL_SCALES = 10.0 ** np.arange(7)[:, None]


def twice_ranks(values: np.ndarray, total: int) -> tuple[np.ndarray, int]:
    """Twice the midranks among `total` samples, of the listed values and of the others, which are 0."""
    _, back, counts = np.unique(np.append(values, 0), return_inverse=True, return_counts=True)
    counts[back[-1]] += total - len(back)
    ranks = (2 * np.cumsum(counts) - counts + 1)[back]
    return ranks[:-1], int(ranks[-1])


def mann_whitney(division: Division, alternative: str) -> SubsetSum:
    """Return the null of the Mann-Whitney test, on midranks among all samples.

    The statistic is U, the number of pairs in which the first group has the larger value, with ties as halves. Under
    strata it is that group's sum of ranks less its null mean.
    """
    n, m = division.counts
    ranks, zero = twice_ranks(division.values, n + m)
    null = centred_sum(division._replace(values=(ranks - zero) / 2), alternative)
    if len(division.people) == 1:
        null.statistic = round(2 * null.statistic + n * m) / 2
    return null


def mean_difference(division: Division, alternative: str) -> SubsetSum:
    """Return the null of the difference of means. Under strata the statistic is that of `centred_sum`."""
    null = centred_sum(division, alternative)
    if len(division.people) == 1:
        null.statistic = float(np.subtract(*division.means()))
    return null


def centred_sum(division: Division, alternative: str) -> SubsetSum:
    """Return the null of the first group's sum less its null mean."""
    pools, _, tolerance = _integer_pools(division)
    observed, mean = int(pools.taken @ pools.values), Fraction(0)
    if len(pools.sizes):
        # Fractions are slow, so strata of one shape are summed first.
        shapes, shape = np.unique(pools.people + 1j * pools.sizes, return_inverse=True)
        totals = np.zeros(len(shapes), np.int64)
        np.add.at(totals, shape, pools.by_stratum(pools.counts * pools.values))
        for each, total in zip(shapes.tolist(), totals.tolist(), strict=True):
            mean += Fraction(total * int(each.imag), int(each.real))
    statistic = float(division.values @ (division.chosen - (division.sizes / division.people)[division.strata]))
    return _null_for_alternative(pools, 2 * mean - observed, tolerance, alternative, statistic)


def mean_ratio(division: Division, alternative: str) -> SubsetSum:
    """Return the null of mean x / mean y, without strata. The two-sided test takes the larger of it and its inverse."""
    (n, m), (pools, offset, tolerance) = division.counts, _integer_pools(division)
    observed, total = int(pools.taken @ pools.values), int(pools.counts @ pools.values)
    # The sum of x at which the ratio is the inverse of the observed one.
    ratio = (Fraction(observed, n) + offset) / (Fraction(total - observed, m) + offset)
    mirror = n * (total + (n + m) * offset) / (n + m * ratio) - n * offset
    return _null_for_alternative(pools, mirror, tolerance, alternative, float(np.divide(*division.means())))


def _null_for_alternative(
    pools: Pools, mirror: Fraction, tolerance: int, alternative: str, statistic: float
) -> SubsetSum:
    """Return the null for this alternative. `mirror` is the equally extreme sum in the opposite tail."""
    observed = int(pools.taken @ pools.values)
    low: float = observed + tolerance if alternative == "less" else -math.inf
    high: float = observed - tolerance if alternative == "greater" else math.inf
    if alternative == "two-sided":
        low, high = min(observed, math.floor(mirror)) + tolerance, max(observed, math.ceil(mirror)) - tolerance
    return SubsetSum(pools, low, high, statistic, tolerance)


def _integer_pools(division: Division) -> tuple[Pools, Fraction, int]:
    """Return pools of integers v with values ∝ v + offset, the offset, and how far rounding may part two equal sums."""
    values, counts, taken, strata = division.classes()
    size = max(int(np.minimum(division.sizes, division.people - division.sizes).sum()), 1)
    integers, offset, tolerance = as_integers(values, size, sum(division.counts), division.values)
    return Pools(integers, counts, taken, strata), offset, tolerance


def as_integers(values: np.ndarray, size: int, total: int, listed: np.ndarray) -> tuple[np.ndarray, Fraction, int]:
    """Convert values to integers, with an offset and a tolerance, for sums of `size` among `total` samples.

    `listed` holds the values that are not 0. Sums of integers do not drift over millions of swaps. Values with up to
    six decimals become exact.
    """
    largest = float(np.abs(values).max())
    if largest < 1e12:
        scaled = values[:16] * _DECIMAL_SCALES
        for scale in _DECIMAL_SCALES[_is_whole(scaled).all(axis=1), 0]:
            if largest * scale < min(1e12, 2.0**60 / total) and _is_whole(scaled := values * scale).all():
                whole = np.rint(scaled).astype(np.int64)
                unit = int(np.gcd.reduce(whole - whole.min())) or 1
                return (whole - whole.min()) // unit, Fraction(int(whole.min()), unit), 0
    values = values / largest
    least = float(values.min())
    scale = min(2.0**52 / size, 2.0**61 / total) / (float(values.max()) - least or 1.0)
    rounding = 8 * EPSILON * scale * float(np.sort(np.abs(listed))[-size:].sum()) / largest
    integers = np.rint((values - least) * scale).astype(np.int64)
    return integers, Fraction(least) * Fraction(scale), 2 * size + math.ceil(rounding)


def _is_whole(scaled: np.ndarray) -> np.ndarray:
    return np.abs(scaled - np.rint(scaled)) <= 2 * EPSILON * np.abs(scaled)
