"""The null of aSPU: z = Lx, for a factor L of the LD and independent standard normal x."""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from deeptail_estimators.aspu.statistics import block_size, multiplicity_of, statistics_of
from deeptail_estimators.core.capabilities import Countable, Null
from deeptail_estimators.core.errors import ArgumentError
from deeptail_estimators.tallies.spu import POWERS, SpuCounts, observed_columns

if TYPE_CHECKING:
    from deeptail_estimators.aspu.batch import Sampler

# Plain draws are compared among themselves in groups that end at this many hits, which bounds the memory.
GROUP_HITS = 8192


class PoweredSums(Null, Countable):
    """The null of one gene's aSPU test, which offers plain draws and the importance sampler."""

    described = "aSPU"
    binomial = False

    def __init__(self, z: np.ndarray, factor: np.ndarray, powers: tuple[float, ...]) -> None:
        self.z, self.factor, self.powers = z, factor, powers
        self.size, rank = factor.shape
        self.draw_cost = 6e-8 + 4e-10 * (self.size + rank) + 2e-11 * self.size * rank
        self.exact_cost = 1e-5 if rank == 1 else math.inf

    @cached_property
    def _sum_variance(self) -> float:
        """1'R1, the null variance of Σ z."""
        total = self.factor.sum(axis=0)
        return float(total @ total)

    @cached_property
    def live_powers(self) -> tuple[float, ...]:
        """The powers whose statistic varies under the null.

        Where variants cancel in perfect negative LD, an odd power's sum is always 0. Rounding in z would then
        give it a p-value of 0.
        """
        if self._sum_variance > 1e-5 * self.size:
            return self.powers
        probes = self.factor @ np.cos(np.arange(8.0 * self.factor.shape[1]) ** 2).reshape(-1, 8)
        return tuple(
            power
            for power in self.powers
            if power == math.inf
            or (power > 1 and np.abs((probes**power).sum(axis=0)).sum() > 0.01 * (np.abs(probes) ** power).sum())
        )

    @cached_property
    def observed(self) -> np.ndarray:
        """The observed |SPU| at each of `live_powers`."""
        return statistics_of(self.z[:, None], self.live_powers)[:, 0]

    @cached_property
    def remark(self) -> str:  # type: ignore[override]
        if left_out := [str(power) for power in self.powers if power not in self.live_powers]:
            return f"the variants cancel in perfect negative LD, so power {', '.join(left_out)} is left out"
        if 1 in self.powers and self._sum_variance < 0.01 * self.size:
            return (
                "the sum of z has almost no null variance (1'R1 is near zero), so power 1 is sensitive to errors in LD"
            )
        return ""

    @cached_property
    def certain_log_p(self) -> float | None:  # type: ignore[override]
        return None if self.live_powers and self.observed.any() else 0.0

    @cached_property
    def patience(self) -> int:  # type: ignore[override]
        """The plain draws to try before importance sampling.

        Fitting proposals costs as much as some 10,000 plain draws, but those are wasted on a gene with one huge z.
        """
        hopeless = math.inf in self.powers and self.size * math.erfc(np.abs(self.z).max() / math.sqrt(2)) < 2e-3
        return 1000 if hopeless else 4000

    @cached_property
    def sampler(self) -> "Sampler":
        from deeptail_estimators.aspu.batch import Sampler

        observed = dict(zip(self.live_powers, self.observed.tolist(), strict=True))
        return Sampler(self.factor, observed, float(np.abs(self.z).max()))

    def plain_tally(self, draws: int, rng: np.random.Generator) -> SpuCounts:
        tally = self._simulate_group(draws, rng)
        while left := draws - int(tally["draws"][0]):
            tally.merge(self._simulate_group(left, rng))
        return tally

    def _simulate_group(self, most: int, rng: np.random.Generator) -> SpuCounts:
        """Tally up to `most` plain draws, stopping early once every power has `GROUP_HITS` hits."""
        from deeptail_estimators.jit.random import normals

        columns = {f"hits_{power}": math.inf for power in POWERS} | observed_columns(self.live_powers, self.observed)
        if self.certain_log_p is not None:
            return SpuCounts.of(draws=most, samples=most, weight=1, multiplicity=1, **(columns | {"hits_1": most}))
        factor, block = self.factor.astype(np.float32), block_size(self.size)
        factor[np.abs(factor) < 1e-18] = 0  # where LD decays for ever, denormal numbers would be ten times slower
        pool: list[np.ndarray] = []
        hits = np.zeros(len(self.observed), dtype=np.int64)
        draws = pooled = 0
        while draws < most and hits.min() < GROUP_HITS:
            count = min(block, most - draws)
            pool.append(statistics_of(factor @ normals(rng, factor.shape[1], count), self.live_powers))
            hits += (pool[-1] >= self.observed[:, None]).sum(axis=1)
            draws, pooled = draws + count, pooled + count
            if pooled > 32 * GROUP_HITS:
                pool = [_top(np.hstack(pool), GROUP_HITS + block)]
                pooled = pool[0].shape[1]
        columns |= {f"hits_{power}": count for power, count in zip(self.live_powers, hits.tolist(), strict=True)}
        if fewest := int(hits.min()):
            found = multiplicity_of(
                _top(np.hstack(pool), fewest), None, draws, math.log(fewest / draws), int(hits.argmin())
            )
            columns |= {"weight": fewest, "multiplicity": fewest * found.value, "variance": fewest**2 * found.variance}
        return SpuCounts.of(draws=draws, samples=draws, **columns)

    def count_hits(self, draws: int, rng: np.random.Generator) -> int:
        raise ArgumentError("a draw of aSPU is extreme only among other draws, so it has no hits to count; use mc")

    def exact_log_p(self) -> float:
        """With LD of rank one, every power is a function of the same normal variable."""
        if self.certain_log_p is not None:
            return self.certain_log_p
        unit = statistics_of(self.factor, self.live_powers)[:, 0]
        roots = [1 if power == math.inf else 1 / power for power in self.live_powers]
        return math.log(2) + float(special.log_ndtr(-((self.observed / unit) ** roots).max()))


def _top(statistics: np.ndarray, count: int) -> np.ndarray:
    """The draws that are among the `count` largest at some power."""
    if 3 * count > statistics.shape[1]:
        return statistics
    least = np.partition(statistics, -count, axis=1)[:, -count]
    return statistics[:, (statistics >= least[:, None]).any(axis=0)]
