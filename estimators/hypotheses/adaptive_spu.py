"""The adaptive sum of powered scores test (Pan et al. 2014) on z-scores."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from deeptail.estimators.errors import ArgumentError
from deeptail.estimators.factors import correlation_factor
from deeptail.estimators.hypotheses import checks
from deeptail.estimators.hypotheses.base import Hypothesis
from deeptail.estimators.spu.statistics import block_size, multiplicity_of, statistics_of
from deeptail.estimators.tallies.spu import POWERS, SpuCounts, observed_columns

# Plain draws are compared among themselves in groups that end at this many hits, which bounds the memory.
GROUP_HITS = 8192


class AdaptiveSPU(Hypothesis):
    """The chance that z ~ N(0, ld) has, at some power, a p-value as small as the smallest that is observed.

    The statistic of power γ is |Σ z_i^γ|, and that of infinity the largest |z_i|. `powers` are any of 1 to 8 and
    infinity. `ld` is a correlation matrix, and may be singular. Results show the statistic of the power that wins.
    Only draws can tell which that is, so the attribute `statistic` is that of power 2, or else of the lowest power.
    """

    _DEFINITION = ("z", "ld", "powers")
    _ESCALATION = "imp"
    _BINOMIAL = False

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

    @classmethod
    def _unchecked(cls, z: np.ndarray, matrix: np.ndarray, powers: Iterable[float]) -> Self:
        """From a scan's own arrays. A `matrix` with more rows than columns is a factor of the LD, which is then
        never formed; a square one is the LD itself."""
        self = cls.__new__(cls)
        self.z, self.powers = z, check_powers(powers)
        if matrix.shape[0] > matrix.shape[1]:
            self._factor = matrix
        else:
            self.ld = matrix
        return self

    @cached_property
    def ld(self) -> np.ndarray:
        return self._factor @ self._factor.T

    @property
    def statistic(self) -> float:
        power = 2 if 2 in self.powers else self.powers[0]
        return float(np.abs(self.z).max() if power == math.inf else abs(np.sum(self.z**power)))

    @property
    def size(self) -> int:
        return len(self.z)

    @cached_property
    def _factor(self) -> np.ndarray:
        return correlation_factor("ld", self.ld)

    @cached_property
    def _sum_variance(self) -> float:
        """1'R1, the null variance of Σ z."""
        total = self._factor.sum(axis=0)
        return float(total @ total)

    @cached_property
    def _live_powers(self) -> tuple[float, ...]:
        """The powers whose statistic varies under the null.

        Where variants cancel in perfect negative LD, an odd power's sum is always 0. Rounding in z would then
        give it a p-value of 0.
        """
        if self._sum_variance > 1e-5 * self.size:
            return self.powers
        probes = self._factor @ np.cos(np.arange(8.0 * self._factor.shape[1]) ** 2).reshape(-1, 8)
        return tuple(
            power
            for power in self.powers
            if power == math.inf
            or (power > 1 and np.abs((probes**power).sum(axis=0)).sum() > 0.01 * (np.abs(probes) ** power).sum())
        )

    @cached_property
    def _observed(self) -> np.ndarray:
        """|SPU| at each live power."""
        return statistics_of(self.z[:, None], self._live_powers)[:, 0]

    @property
    def _note(self) -> str:
        if left_out := [str(power) for power in self.powers if power not in self._live_powers]:
            return f"the variants cancel in perfect negative LD, so power {', '.join(left_out)} is left out"
        if 1 in self.powers and self._sum_variance < 0.01 * self.size:
            return (
                "the sum of z has almost no null variance (1'R1 is near zero), so power 1 is sensitive to errors in LD"
            )
        return ""

    @property
    def _certain_log_p(self) -> float | None:
        return None if self._live_powers and self._observed.any() else 0.0

    @property
    def _patience(self) -> int:
        """Fitting proposals costs as much as some 50,000 plain draws, but those are lost on a gene with one huge z."""
        hopeless = math.inf in self.powers and self.size * math.erfc(np.abs(self.z).max() / math.sqrt(2)) < 1e-4
        return 1000 if hopeless else 16_000

    @property
    def _draw_cost(self) -> float:
        size, rank = self._factor.shape
        return 6e-8 + 4e-10 * (size + rank) + 2e-11 * size * rank

    @property
    def _rough_draw_cost(self) -> float:
        return 6e-8 + 8e-10 * self.size + 4e-11 * self.size**2

    def _simulate(self, draws: int, rng: np.random.Generator) -> SpuCounts:
        tally = self._simulate_group(draws, rng)
        while left := draws - int(tally["draws"][0]):
            tally.merge(self._simulate_group(left, rng))
        return tally

    def _simulate_group(self, most: int, rng: np.random.Generator) -> SpuCounts:
        from deeptail.estimators.kernels.random import normals

        columns = {f"hits_{power}": math.inf for power in POWERS} | observed_columns(self._live_powers, self._observed)
        if self._certain_log_p is not None:
            return SpuCounts.of(draws=most, samples=most, weight=1, multiplicity=1, **(columns | {"hits_1": most}))
        factor, block = self._factor.astype(np.float32), block_size(self.size)
        pool: list[np.ndarray] = []
        hits = np.zeros(len(self._observed), dtype=np.int64)
        draws = pooled = 0
        while draws < most and hits.min() < GROUP_HITS:
            count = min(block, most - draws)
            pool.append(statistics_of(factor @ normals(rng, factor.shape[1], count), self._live_powers))
            hits += (pool[-1] >= self._observed[:, None]).sum(axis=1)
            draws, pooled = draws + count, pooled + count
            if pooled > 32 * GROUP_HITS:
                pool = [_top(np.hstack(pool), GROUP_HITS + block)]
                pooled = pool[0].shape[1]
        columns |= {f"hits_{power}": count for power, count in zip(self._live_powers, hits.tolist(), strict=True)}
        if fewest := int(hits.min()):
            found = multiplicity_of(
                _top(np.hstack(pool), fewest), None, draws, math.log(fewest / draws), int(hits.argmin())
            )
            columns |= {"weight": fewest, "multiplicity": fewest * found.value, "variance": fewest**2 * found.variance}
        return SpuCounts.of(draws=draws, samples=draws, **columns)

    @property
    def _exact_cost(self) -> float:
        return 1e-5 if self._factor.shape[1] == 1 else math.inf

    def _exact_log_p(self) -> float:
        """With LD of rank one, every power is a function of the same normal variable."""
        unit = statistics_of(self._factor, self._live_powers)[:, 0]
        roots = [1 if power == math.inf else 1 / power for power in self._live_powers]
        return math.log(2) + float(special.log_ndtr(-((self._observed / unit) ** roots).max()))


def check_powers(powers: Iterable[float]) -> tuple[float, ...]:
    """The distinct powers in ascending order."""
    given = list(powers) if isinstance(powers, Iterable) else [powers]
    if not given or any(power not in POWERS for power in given):
        raise ArgumentError(f"powers is {powers!r}; give one or more of the whole numbers 1 to 8 and infinity")
    return tuple(power for power in POWERS if power in given)


def _top(statistics: np.ndarray, count: int) -> np.ndarray:
    """The draws that are among the `count` largest at some power."""
    if 3 * count > statistics.shape[1]:
        return statistics
    least = np.partition(statistics, -count, axis=1)[:, -count]
    return statistics[:, (statistics >= least[:, None]).any(axis=0)]
