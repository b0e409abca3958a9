"""Statistics that rise with the sum of one group: Mann-Whitney, and the difference and the ratio of means."""

import math
from fractions import Fraction
from functools import cached_property

import numpy as np
from scipy import special

from deeptail.estimators.permutations.base import CompiledNull, log_choose, swaps_per_level
from deeptail.estimators.sides import Replicate, Side

EPSILON = float(np.finfo(float).eps)
LARGEST_TABLE = 3e7  # entries; 240 MB
_DECIMAL_SCALES = 10.0 ** np.arange(7)[:, None]


class SubsetSum(CompiledNull):
    """The subsets of `size` among integer `values` whose sum is at most `low` or at least `high`."""

    def __init__(self, values: np.ndarray, size: int, low: float, high: float, statistic: float) -> None:
        """`values` are not negative and start with the observed group. An absent side is infinite."""
        self.statistic = statistic
        observed_is_high = int(values[:size].sum()) >= high
        if 2 * size > len(values):
            total = int(values.sum())
            size, low, high, observed_is_high = len(values) - size, total - high, total - low, not observed_is_high
        self.ascending, self.size, self.observed_is_high = np.sort(values), size, observed_is_high
        self.least, self.most = int(self.ascending[:size].sum()), int(self.ascending[-size:].sum())
        self.low, self.high = int(max(low, self.least - 1)), int(min(high, self.most + 1))
        self.certain_log_p = 0.0 if self.low + 1 >= self.high else None
        self.draw_cost = 3e-9 + 1.3e-9 * size

    def count_hits(self, draws: int, rng: np.random.Generator) -> int:
        from deeptail.estimators.kernels import random, subset_sums

        return subset_sums.count_hits(self.ascending, self.size, self.low, self.high, draws, random.seed_from(rng))

    @cached_property
    def _tails(self) -> list["_Tail"]:
        tails = [_Tail(self.ascending, self.size, self.low), _Tail(-self.ascending[::-1], self.size, -self.high)]
        tails = [tail for tail in (tails[::-1] if self.observed_is_high else tails) if tail.slack >= 0]
        if len(tails) == 2 and tails[0].slack == tails[1].slack:
            steps = np.diff(self.ascending)
            if 2 * self.size == len(self.ascending) or np.array_equal(steps, steps[::-1]):
                tails[0].copies = 2
                del tails[1]
        return tails

    def sides(self) -> list[Side]:
        return list(self._tails)

    @cached_property
    def exact_cost(self) -> float:  # type: ignore[override]
        return sum(min(tail.exact_costs) for tail in self._tails)

    def exact_log_p(self) -> float:
        if self.certain_log_p is not None:
            return self.certain_log_p
        log_count = np.logaddexp.reduce([math.log(tail.copies) + tail.log_count() for tail in self._tails])
        return float(log_count) - log_choose(len(self.ascending), self.size)


class _Tail(Side):
    """The subsets whose sum is at most `bound`."""

    move_cost = 2.5e-9

    def __init__(self, ascending: np.ndarray, size: int, bound: int) -> None:
        self.ascending, self.size, self.bound = ascending, size, bound
        self.slack = bound - int(ascending[:size].sum())
        self.log_subsets = log_choose(len(ascending), size)

    @cached_property
    def depth(self) -> float:  # type: ignore[override]
        total = len(self.ascending)
        variance = self.ascending.var() * self.size * (total - self.size) / (total - 1)
        return min(1 + (self.bound - self.size * self.ascending.mean()) ** 2 / (2 * variance), self.log_subsets)

    @property
    def moves(self) -> float:  # type: ignore[override]
        rate = 0.7 * math.exp(-5 * self.depth / self.log_subsets)
        return swaps_per_level(self.size, len(self.ascending), rate)

    def replicate(
        self, particles: int, effort: float, floor: float, limit: float, rng: np.random.Generator
    ) -> Replicate:
        from deeptail.estimators.kernels import random, subset_sums

        count, seed = len(self.ascending), random.seed_from(rng)
        # Small indices keep the population in cache.
        room = np.empty((particles, count), np.uint16 if count <= 2**16 else np.uint32)
        return Replicate(*subset_sums.split(-self.ascending, room, self.size, -self.bound, effort, floor, limit, seed))

    @cached_property
    def _steps(self) -> np.ndarray:
        """The distinct values, less the one at which the subset of least sum ends."""
        return np.unique(self.ascending) - self.ascending[self.size - 1]

    @cached_property
    def exact_costs(self) -> tuple[float, float, float]:
        """Modelled seconds by a formula, by a table of sums, and by listing."""
        total, steps = len(self.ascending), self._steps
        at_floor = self.slack < np.abs(steps[steps != 0]).min()
        if at_floor or len(steps) == 2:
            return 2e-5, math.inf, math.inf
        if self.log_subsets > 700:  # counts would overflow
            return math.inf, math.inf, math.inf
        fits = (self.size + 1) * (self.slack + 1) <= LARGEST_TABLE
        table = self.size * (total - self.size) * (5e-9 + 6e-11 * self.slack) if fits else math.inf
        return math.inf, table, 2e-9 * math.exp(self.log_subsets)

    def log_count(self) -> float:
        from deeptail.estimators.kernels import subset_sums

        formula, table, listing = self.exact_costs
        if formula < math.inf:
            return self._log_count_by_formula()
        if table < listing:
            return math.log(subset_sums.count_by_sums(self.ascending, self.size, self.slack))
        return math.log(subset_sums.count_by_listing(self.ascending, self.size, self.bound))

    def _log_count_by_formula(self) -> float:
        values, size = self.ascending, self.size
        if len(self._steps) > 2:
            # Only the least sum is in the tail, and only ties at its edge leave a choice.
            edge = values[size - 1]
            return log_choose(int((values == edge).sum()), int((values[:size] == edge).sum()))
        small = int((values == values[0]).sum())
        large = len(values) - small
        taken = np.arange(max(size - small, 0), min(size, large) + 1)
        taken = taken[taken * values[-1] + (size - taken) * values[0] <= self.bound]
        gamma = special.gammaln
        ways = -gamma(taken + 1) - gamma(large - taken + 1) - gamma(size - taken + 1) - gamma(small - size + taken + 1)
        return float(special.logsumexp(ways)) + math.lgamma(large + 1) + math.lgamma(small + 1)


def mann_whitney(x: np.ndarray, y: np.ndarray, alternative: str) -> SubsetSum:
    """On midranks. The statistic is U, the number of pairs in which x is the larger, with ties as halves."""
    pooled = np.concatenate([x, y])
    ordered = np.sort(pooled)
    twice_ranks = ordered.searchsorted(pooled, "left") + ordered.searchsorted(pooled, "right") + 1
    statistic = (int(twice_ranks[: len(x)].sum()) - len(x) * (len(x) + 1)) / 2
    return _about_the_mean(_reduced(twice_ranks)[0], len(x), 0, alternative, statistic)


def mean_difference(x: np.ndarray, y: np.ndarray, alternative: str) -> SubsetSum:
    values, _, tolerance = _as_integers(np.concatenate([x, y]), min(len(x), len(y)))
    return _about_the_mean(values, len(x), tolerance, alternative, float(x.mean() - y.mean()))


def mean_ratio(x: np.ndarray, y: np.ndarray, alternative: str) -> SubsetSum:
    """The statistic is mean x / mean y. The two-sided test takes the larger of it and its inverse."""
    n, m = len(x), len(y)
    values, offset, tolerance = _as_integers(np.concatenate([x, y]), min(n, m))
    observed, total = int(values[:n].sum()), int(values.sum())
    # The sum of x at which the ratio is the inverse of the observed one.
    ratio = (Fraction(observed, n) + offset) / (Fraction(total - observed, m) + offset)
    mirror = n * (total + (n + m) * offset) / (n + m * ratio) - n * offset
    return _between(values, n, observed, mirror, tolerance, alternative, float(x.mean() / y.mean()))


def _about_the_mean(values: np.ndarray, size: int, tolerance: int, alternative: str, statistic: float) -> SubsetSum:
    observed = int(values[:size].sum())
    mirror = Fraction(2 * size * int(values.sum()), len(values)) - observed
    return _between(values, size, observed, mirror, tolerance, alternative, statistic)


def _between(
    values: np.ndarray, size: int, observed: int, mirror: Fraction, tolerance: int, alternative: str, statistic: float
) -> SubsetSum:
    """`mirror` is the sum that is as extreme as the observed one, on the other side."""
    low: float = observed + tolerance if alternative == "less" else -math.inf
    high: float = observed - tolerance if alternative == "greater" else math.inf
    if alternative == "two-sided":
        low, high = min(observed, math.floor(mirror)) + tolerance, max(observed, math.ceil(mirror)) - tolerance
    return SubsetSum(values, size, low, high, statistic)


def _reduced(integers: np.ndarray) -> tuple[np.ndarray, Fraction]:
    """The same spacing from zero in the largest unit, and where the old zero lies below the new in that unit."""
    least = int(integers.min())
    unit = int(np.gcd.reduce(integers - least)) or 1
    return (integers - least) // unit, Fraction(least, unit)


def _as_integers(values: np.ndarray, size: int) -> tuple[np.ndarray, Fraction, int]:
    """Integers v with values ∝ v + offset; the offset; and by how much rounding may part two equal sums of `size`.

    Sums of integers do not drift over millions of swaps. Values with up to six decimals become exact.
    """
    largest = float(np.abs(values).max())
    if largest < 1e12:
        scaled = values * _DECIMAL_SCALES
        whole = np.rint(scaled)
        exact = (np.abs(scaled - whole) <= 2 * EPSILON * np.abs(scaled)).all(axis=1)
        exact &= largest * _DECIMAL_SCALES[:, 0] < min(1e12, 2.0**60 / len(values))
        if exact.any():
            return *_reduced(whole[exact.argmax()].astype(np.int64)), 0
    values = values / largest
    least = float(values.min())
    scale = min(2.0**52 / size, 2.0**61 / len(values)) / (float(values.max()) - least or 1.0)
    rounding = 8 * EPSILON * scale * float(np.sort(np.abs(values))[-size:].sum())
    integers = np.rint((values - least) * scale).astype(np.int64)
    return integers, Fraction(least) * Fraction(scale), 2 * size + math.ceil(rounding)
