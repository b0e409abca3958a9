"""Welch's t under permutation. It is a function of one group's sum S and sum of squares R."""

import heapq
import itertools
import math
from functools import cached_property

import numpy as np
from scipy import special

from deeptail_estimators.core.capabilities import CHUNK, Cost, Countable, Null
from deeptail_estimators.core.tails import NEGLIGIBLE
from deeptail_estimators.permutation.half_planes import (
    HalfPlane,
    HalfPlaneTilting,
    draw_subsets,
    half_plane,
    subset_draw_cost,
    tilt_cost,
)
from deeptail_estimators.permutation.pools import Division, Pools
from deeptail_estimators.permutation.subset_sum import SubsetSum
from deeptail_estimators.permutation.sum_statistics import centred_sum

_TOLERANCE = 1e-10
# A slab is halved while its half-plane admits sums that are this much likelier than the tail, in ln p, or until this
# many slabs have been tried.
_LOOSEST, _MOST_SLABS = 0.7, 400


def welch(division: Division, alternative: str) -> "Welch | SubsetSum":
    """Return the null of Welch's t, which needs two values in each group. Under strata, values are centred in each."""
    null: Welch | SubsetSum = Welch(division, alternative)
    if len(set(division.counts)) == 1:  # then t rises with the sum
        statistic, null = null.statistic, centred_sum(division, alternative)
        null.statistic = statistic
    return null


def welch_parts(
    total: np.ndarray, squares: np.ndarray, all_squares: np.ndarray | float, n: np.ndarray | int, m: np.ndarray | int
) -> tuple[np.ndarray, np.ndarray]:
    """The difference of the means and its variance, from one group's sums of values that add up to 0."""
    variance = (squares - total**2 / n) / (n * (n - 1)) + (all_squares - squares - total**2 / m) / (m * (m - 1))
    return total * (1 / n + 1 / m), np.maximum(variance, 0)


class Welch(Null, Countable, HalfPlaneTilting):
    """The permutation null of Welch's t. Draws are compared by t / √(1 + t²), which is finite if neither group varies.

    The tail lies under a parabola in the plane of S and R. With skewed values it has very different parts, such as a
    small group that is far out or one that hardly varies. So the range of S is cut into slabs, and in each the
    half-plane under the parabola's chord covers the tail.
    """

    def __init__(self, division: Division, alternative: str) -> None:
        values, counts, taken, strata = division.classes()
        values = values - values[np.searchsorted(strata, strata)]
        values = values / (values.max() or 1.0)
        values -= (np.bincount(strata, counts * values) / np.maximum(np.bincount(strata, counts), 1))[strata]
        self.pools, (self.n, self.m) = Pools(values, counts, taken, strata), division.counts
        self.scores = np.array([self.pools.values, self.pools.values**2])
        self.all_squares, self.fixed_squares = counts @ values**2, taken @ (values**2 * ~self.pools.kept)
        self.signs = {"greater": (1,), "less": (-1,), "two-sided": (1, -1)}[alternative]
        observed = float(self._bounded_t(self.scores @ self.pools.taken)) if len(self.pools.sizes) else 0.0
        self.statistic = observed / math.sqrt(1 - observed**2) if abs(observed) < 1 else observed * math.inf
        self.target = max(sign * observed for sign in self.signs) - _TOLERANCE
        if not len(self.pools.sizes) or (len(self.signs) == 2 and self.target <= 0):
            self.certain_log_p = 0.0
        else:
            self.draw_cost = subset_draw_cost(self.pools)

    def _bounded_t(self, sums: np.ndarray) -> np.ndarray:
        difference, variance = welch_parts(sums[0], sums[1] + self.fixed_squares, self.all_squares, self.n, self.m)
        return difference / np.sqrt(difference**2 + variance)

    def in_tail(self, sums: np.ndarray) -> np.ndarray:
        values = self._bounded_t(sums)
        return np.max([sign * values for sign in self.signs], axis=0) >= self.target

    def count_hits(self, draws: int, rng: np.random.Generator) -> int:
        if self.certain_log_p is not None:
            return draws
        counts, even = (min(CHUNK, draws - done) for done in range(0, draws, CHUNK)), np.zeros(len(self.pools.counts))
        return sum(
            int(self.in_tail(draw_subsets(self.pools, self.scores, even, count, rng)[0]).sum()) for count in counts
        )

    @cached_property
    def exact_cost(self) -> float:  # type: ignore[override]
        return 2 * self.pools.listing_cost(range(len(self.pools.sizes)))

    def exact_log_p(self) -> float:
        if self.certain_log_p is not None:
            return self.certain_log_p
        sums, logs = self.pools.outcomes(self.scores.T, range(len(self.pools.sizes)))
        return float(special.logsumexp(logs[self.in_tail(sums.T)])) - self.pools.log_subsets

    @cached_property
    def tilt_cost(self) -> Cost:  # type: ignore[override]
        if self.certain_log_p is not None:
            return HalfPlaneTilting.tilt_cost
        depth = (self.pools.values @ self.pools.taken) ** 2 / (2 * self.pools.moments(self.pools.values)[1])
        return tilt_cost(self.pools, 4 * (depth + 5), 100)

    def cover(self) -> list[HalfPlane]:
        if self.target <= 0:
            return [HalfPlane(np.zeros(2), 0.0, 0.0, 0.0, np.zeros(len(self.pools.counts)), np.zeros(2))]
        waiting: list[tuple[float, int, float, float, float, HalfPlane]] = []
        tried, values = itertools.count(), self.pools.values

        def add(low: float, high: float) -> None:
            plane, looseness = self._slab(low, high)
            number = next(tried)
            if plane is not None:
                heapq.heappush(waiting, (-plane.log_chernoff, number, low, high, looseness, plane))

        for sign in self.signs:
            add(*sorted((0.0, float(self.pools.lowest(-sign * values)[0] @ values) * (1 + _TOLERANCE))))
        planes: list[HalfPlane] = []
        while waiting and (not planes or -waiting[0][0] > planes[0].log_chernoff - NEGLIGIBLE):
            _, number, low, high, looseness, plane = heapq.heappop(waiting)
            if looseness < _LOOSEST or number > _MOST_SLABS:
                planes.append(plane)
            else:
                add(low, (low + high) / 2)
                add((low + high) / 2, high)
        return planes

    def _slab(self, low: float, high: float) -> tuple[HalfPlane | None, float]:
        """Return the best half-plane that contains the tail for S from `low` to `high`, and its looseness in ln p."""
        n, m, u = self.n, self.m, self.target**2
        own, other = u / (n * (n - 1)), u / (m * (m - 1))
        # The tail is where (own − other)·R + rest ≤ curve·S².
        curve = (1 - u) * (1 / n + 1 / m) ** 2 + own / n + other / m
        rest = other * self.all_squares + (own - other) * self.fixed_squares
        chord = np.array([-curve * (low + high), own - other, -curve * low * high - rest])
        spread = math.sqrt(self.pools.moments(chord[:2] @ self.scores)[1]) or curve * (high - low) ** 2
        best = self._plane(chord / spread)
        share, least, most = 0.0, 0.0, 1.0
        if best is not None and not low <= best.means[0] <= high:
            # What is likeliest under the chord lies outside the slab, so the slab's edge is mixed in.
            sign, edge = (1, high) if best.means[0] > high else (-1, low)
            side = sign * np.array([1, 0, edge]) / math.sqrt(self.pools.moments(self.pools.values)[1])
            for _ in range(5):
                middle = (least + most) / 2
                if (plane := self._plane((1 - middle) * chord / spread + middle * side)) is None:
                    return None, 0.0
                if plane.log_chernoff < best.log_chernoff:
                    best, share = plane, middle
                least, most = (middle, most) if sign * (plane.means[0] - edge) > 0 else (least, middle)
        return best, 0.0 if best is None else best.theta * (1 - share) * curve * (high - low) ** 2 / (4 * spread)

    def _plane(self, terms: np.ndarray) -> HalfPlane | None:
        size = np.abs(terms[:2]) @ np.abs(self.scores) @ self.pools.counts + abs(terms[2])
        return half_plane(self.pools, self.scores, terms[:2], float(terms[2]), 1e-13 * size)
