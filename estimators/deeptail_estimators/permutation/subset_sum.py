"""The null of one group's sum under permutation within strata. It can be drawn from, counted, tilted and split."""

import copy
import math
from functools import cached_property

import numpy as np
from scipy import special

from deeptail_estimators.core.capabilities import Cost
from deeptail_estimators.core.streams import stream
from deeptail_estimators.core.swaps import swaps_per_level
from deeptail_estimators.core.tails import Replicate, Tail
from deeptail_estimators.permutation.base import CompiledNull
from deeptail_estimators.permutation.half_planes import HalfPlane, HalfPlaneTilting, half_plane, tilt_cost
from deeptail_estimators.permutation.pools import Pools, log_ways

LARGEST_TABLE = 3e7  # entries; 240 MB
# A plain draw skips a stratum's largest class of ties, and samples only how many of it are chosen, if that class has a
# quarter of the samples and at least this many.
_LEAST_SKIPPED = 16


class SubsetSum(CompiledNull, HalfPlaneTilting):
    """The subsets of integer values whose sum is at most `low` or at least `high`."""

    patience = 1000

    def __init__(self, pools: Pools, low: float, high: float, statistic: float, tolerance: int = 0) -> None:
        """`low` or `high` is infinite in a one-sided test. Sums within `tolerance` are equal but for rounding."""
        self.statistic, self.tolerance = statistic, tolerance
        if not len(pools.sizes):
            self.certain_log_p = 0.0
            pools, low, high = Pools(np.arange(2), np.ones(2, int), np.arange(2), np.zeros(2, int)), 0, 1
        self.observed_is_high = int(pools.taken @ pools.values) >= high
        if len(pools.sizes) == 1 and 2 * pools.sizes[0] > pools.people[0]:
            total, pools = int(pools.counts @ pools.values), copy.copy(pools)
            pools.sizes, pools.taken = pools.people - pools.sizes, pools.counts - pools.taken
            low, high, self.observed_is_high = total - high, total - low, not self.observed_is_high
        self.pools, self.scores, self.size = pools, pools.values[None], int(pools.sizes.sum())
        self._upper = _negate(pools)
        self.least, self.most = (sign * int(p.lowest()[0] @ p.values) for sign, p in ((1, pools), (-1, self._upper)))
        self.low, self.high = int(max(low, self.least - 1)), int(min(high, self.most + 1))
        if self.low + 1 >= self.high:
            self.certain_log_p = 0.0
        self._skipped = np.where(
            (4 * pools.largest >= pools.people) & (pools.largest >= _LEAST_SKIPPED), pools.largest, 0
        )
        picks = np.minimum(pools.sizes, pools.people - pools.sizes) @ (1 - self._skipped / pools.people)
        self.draw_cost = 3e-9 * len(pools.sizes) + 3e-8 * np.count_nonzero(self._skipped) + 1.3e-9 * float(picks)

    @property
    def ascending(self) -> np.ndarray:
        return self.pools.values.repeat(self.pools.counts)

    @cached_property
    def _kernel_arguments(self) -> tuple[np.ndarray, ...]:
        """The values outside the skipped classes, their edges, and each stratum's size and skipped class."""
        pools = self.pools
        places = np.where(pools.counts == pools.largest[pools.strata], np.arange(len(pools.counts)), -1)
        largest, counts = np.maximum.reduceat(places, pools.edges[:-1]), pools.counts.copy()
        counts[largest] -= self._skipped
        edges = np.append(0, np.cumsum(pools.people - self._skipped))
        return pools.values.repeat(counts), edges, pools.sizes, self._skipped, pools.values[largest]

    def count_hits(self, draws: int, rng: np.random.Generator) -> int:
        from deeptail_estimators.jit import random
        from deeptail_estimators.permutation.kernels import subset_sums

        return subset_sums.count_hits(*self._kernel_arguments, self.low, self.high, draws, random.seed_from(rng))

    @cached_property
    def _tails(self) -> list["_LowerTail"]:
        tails = [_LowerTail(self.pools, self.least, self.low), _LowerTail(self._upper, -self.most, -self.high)]
        tails = [tail for tail in (tails[::-1] if self.observed_is_high else tails) if tail.slack >= 0]
        if len(tails) == 2 and tails[0].slack == tails[1].slack and self._is_symmetric():
            tails[0].multiplicity = 2
            del tails[1]
        return tails

    def _is_symmetric(self) -> bool:
        pools, upper = self.pools, self._upper
        steps = [each.values - each.values[each.edges[:-1]][each.strata] for each in (pools, upper)]
        unlike = pools.by_stratum(1 * ((steps[0] != steps[1]) | (pools.counts != upper.counts)))
        return bool(((2 * pools.sizes == pools.people) | (unlike == 0)).all())

    def tails(self) -> list[Tail]:
        return list(self._tails)

    def cover(self) -> list[HalfPlane]:
        sides = (1, self.low), (-1, -self.high)
        planes = (half_plane(self.pools, self.scores, np.array([sign]), bound, 0.5) for sign, bound in sides)
        return [plane for plane in planes if plane is not None]

    def in_tail(self, sums: np.ndarray) -> np.ndarray:
        return (sums[0] <= self.low) | (sums[0] >= self.high)

    @cached_property
    def tilt_cost(self) -> Cost:  # type: ignore[override]
        return tilt_cost(self.pools, self._tails[0].depth if self._tails else 0.0, 2)

    @cached_property
    def exact_cost(self) -> float:  # type: ignore[override]
        return sum(min(tail.exact_costs) for tail in self._tails)

    def exact_log_p(self) -> float:
        if self.certain_log_p is not None:
            return self.certain_log_p
        logs = [math.log(tail.multiplicity) + tail.log_count() for tail in self._tails]
        return float(np.logaddexp.reduce([-math.inf, *logs])) - self.pools.log_subsets

    def tied_share(self) -> float:
        """Return roughly P(T = t | T ≥ t), the share of p that is ties, or 0 where that would be slow to find."""
        if self.draw_cost > 2e-6:
            return 0.0
        step = 2 * self.tolerance + 1
        low = self.low - step * (not self.observed_is_high or self._is_symmetric())
        high = self.high + step * (self.observed_is_high or self._is_symmetric())
        beyond = SubsetSum(self.pools, low, high, self.statistic)
        hits, further = (null.count_hits(1000, stream(0)) for null in (self, beyond))
        if hits < 10 and self.exact_cost + beyond.exact_cost < 5e-3:
            return -math.expm1(beyond.exact_log_p() - self.exact_log_p())
        return 1 - further / hits if hits else 0.0


def _negate(pools: Pools) -> Pools:
    """Return the pools with every value negated, again in ascending order."""
    order = (pools.edges[:-1] + pools.edges[1:] - 1)[pools.strata] - np.arange(len(pools.strata))
    mirror = copy.copy(pools)
    mirror.values, mirror.counts, mirror.taken = -pools.values[order], pools.counts[order], pools.taken[order]
    return mirror


class _LowerTail(Tail):
    """The subsets whose sum is at most `bound`."""

    def __init__(self, pools: Pools, least: int, bound: int) -> None:
        self.pools, self.bound, self.slack = pools, bound, bound - least
        self.size, self.total = int(pools.sizes.sum()), int(pools.people.sum())
        # Beyond the cache a swap waits for memory, and a copy of a particle outweighs its moves.
        self.move_cost = 2.5e-9 if self.total < 4000 else 8e-9

    @cached_property
    def depth(self) -> float:  # type: ignore[override]
        mean, variance = self.pools.moments(self.pools.values)
        return min(1 + (self.bound - mean) ** 2 / (2 * variance), self.pools.log_subsets)

    @property
    def moves(self) -> float:  # type: ignore[override]
        return swaps_per_level(self.size, self.total, 0.7 * math.exp(-5 * self.depth / self.pools.log_subsets))

    def replicate(
        self, particles: int, effort: float, floor: float, limit: float, rng: np.random.Generator
    ) -> Replicate:
        from deeptail_estimators.jit import random
        from deeptail_estimators.permutation.kernels import subset_sums

        pools, seed = self.pools, random.seed_from(rng)
        # Small indices keep the population in cache.
        population = np.empty((particles, self.total), np.uint16 if self.total <= 2**16 else np.uint32)
        strata = -pools.values.repeat(pools.counts), pools.people, pools.sizes
        return Replicate(*subset_sums.split(*strata, population, -self.bound, effort, floor, limit, seed))

    @cached_property
    def _halves(self) -> tuple[range, range]:
        """The strata in two parts with about equally many outcomes, which are enumerated separately."""
        logs = np.cumsum(self.pools.log_outcomes)
        middle = int(np.maximum(logs, logs[-1] - logs).argmin()) + 1
        return range(middle), range(middle, len(logs))

    @cached_property
    def _spans(self) -> np.ndarray:
        """A limit on how far each stratum's sum exceeds its least, in the tail."""
        pools = self.pools
        ranges = (pools.values[pools.edges[1:] - 1] - pools.values[pools.edges[:-1]]).astype(float)
        return np.minimum(ranges * np.minimum(pools.sizes, pools.people - pools.sizes), self.slack)

    @cached_property
    def exact_costs(self) -> tuple[float, float, float, float]:
        """Modelled seconds by a formula, by a table of sums, by listing subsets, and by listing counts of ties."""
        pools, gaps = self.pools, np.abs(self.pools.lowest()[1])
        if self.slack < gaps[gaps > 0].min():
            return 2e-5, math.inf, math.inf, math.inf
        table = listing = math.inf
        if pools.log_subsets < 700:  # beyond that, counts would overflow
            if max(((pools.sizes + 1) * (self._spans + 1)).max(), self.slack) <= LARGEST_TABLE:
                table = float((pools.sizes * (pools.people - pools.sizes)) @ (5e-9 + 6e-11 * self._spans))
                sums = np.minimum(np.exp(pools.log_outcomes), self._spans + 1)[1:]
                table += float((3e-7 + 2e-10 * self.slack * sums).sum())
            if len(pools.sizes) == 1:
                listing = 2e-9 * math.exp(pools.log_subsets)
        return math.inf, table, listing, 2 * sum(map(pools.listing_cost, self._halves))

    def log_count(self) -> float:
        from deeptail_estimators.permutation.kernels import subset_sums

        pools, method = self.pools, int(np.argmin(self.exact_costs))
        if method == 0:  # only the least sum is in the tail, and only ties at its edge leave a choice
            return float(log_ways(pools.counts, pools.lowest()[0]).sum())
        if method == 1:
            strata = pools.values.repeat(pools.counts), pools.people, pools.sizes, self._spans.astype(np.int64)
            return math.log(subset_sums.count_by_sums(*strata, self.slack))
        if method == 2:
            return math.log(subset_sums.count_by_listing(pools.values.repeat(pools.counts), self.size, self.bound))
        (first, first_logs), (second, logs) = (pools.outcomes(pools.values, half) for half in self._halves)
        order = np.argsort(second)
        up_to = np.append(-np.inf, np.logaddexp.accumulate(logs[order]))
        return float(special.logsumexp(first_logs + up_to[second[order].searchsorted(self.bound - first, "right")]))
