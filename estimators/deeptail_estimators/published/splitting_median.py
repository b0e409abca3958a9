"""``splitting-median``: the method of Sukhov, Korotkevich and Sergushichev (2024)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from deeptail_estimators.core.capabilities import Cost, find_capability
from deeptail_estimators.core.errors import ArgumentError, EstimatorError
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_estimators.methods.base import Estimator
from deeptail_estimators.permutation.base import CompiledNull
from deeptail_estimators.permutation.kolmogorov import NEVER, Kolmogorov
from deeptail_estimators.permutation.subset_sum import SubsetSum
from deeptail_estimators.tallies.published import MedianRuns

# The far side is given up once it is this far below the observed one in ln p.
NEGLIGIBLE = 6
# The paper makes one run, but only several can show that particles mix poorly.
FEWEST_RUNS = 4
_NONE = np.empty(0, np.int64)


class Task(NamedTuple):
    """One tail of a test, as the first arguments of `median_kernels.split`."""

    values: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    size: int
    target: int
    both: bool = False
    shared: bool = False


@dataclass(frozen=True, kw_only=True)
class SplittingMedian(Estimator):
    """Multilevel splitting of a permutation test, with each level at the median score of a population of subsets.

    The lower half become copies of the upper half, and all then swap members at random while staying at or above the
    level.

    Args:
        alpha: The swaps that must succeed at each level, on average, for each member of a subset.
        particles: The number of subsets, which must be odd.

    It takes a `TwoSample` with a built-in statistic. A sample is one whole run, and it makes at least four where the
    paper makes one. The two tails of a test get runs of their own where ties or skew make them differ. It fails where
    ties make a level repeat. Levels that fall on ties, and an `alpha` under 1, give a bias that more runs do not
    remove; the interval is widened for that, and ``details["log10_p_se_published"]`` has the paper's error.

    >>> import deeptail as dt
    >>> hypothesis = dt.TwoSample(range(99), range(35, 134), "meandiff")
    >>> round(dt.estimate(hypothesis, estimator=dt.estimators.SplittingMedian()).log10_p)
    -14
    """

    name, needs = "splitting-median", CompiledNull
    alpha: float = 1.0
    particles: int = 101

    def __post_init__(self) -> None:
        if not 0 < self.alpha <= 1000:
            raise ArgumentError(f"splitting-median cannot take alpha={self.alpha}; give above 0 and up to 1000")
        if not 11 <= self.particles < 100_000 or self.particles % 2 == 0:
            raise ArgumentError(
                f"splitting-median cannot take particles={self.particles}; give an odd number from 11 to 99999"
            )

    def misfit(self, hypothesis: Hypothesis) -> str | None:
        null = find_capability(hypothesis, SubsetSum)
        return "it takes no strata" if null is not None and len(null.pools.sizes) > 1 else super().misfit(hypothesis)

    def cost(self, hypothesis: Hypothesis) -> Cost:
        null = CompiledNull.of(hypothesis)
        tasks, depth = _tasks(null)[0], null.tails()[0].depth
        levels = len(tasks) * (1 + depth / math.log(2))
        draws = levels * self.particles * (1 + self.alpha * tasks[0].size / 0.4)
        move = 4e-8 + 1e-11 * hypothesis.size if len(tasks[0].ends) else 4e-9
        seconds = 2e-5 + draws * move + levels * self.particles * (5e-8 + 1.5e-10 * hypothesis.size)
        return Cost(1e-4, seconds, FEWEST_RUNS, draws, (1 + depth / math.log(2)) / self.particles)

    def run(
        self, hypothesis: Hypothesis, samples: int, rng: np.random.Generator, limit: float = math.inf
    ) -> MedianRuns:
        from deeptail_estimators.jit.random import seed_from
        from deeptail_estimators.published import median_kernels as kernels

        null = CompiledNull.of(hypothesis)
        (tasks, copies), tally = _tasks(null), MedianRuns.empty()
        per_level = float(special.zeta(2, (self.particles + 1) / 2) - special.zeta(2, self.particles + 1))
        for _ in range(samples):
            sides: list[tuple[float, int, float]] = []
            for task in tasks:
                room = float(limit - tally["draws"][0])
                if room < self.particles:
                    return tally
                floor = sides[0][0] - NEGLIGIBLE if sides else -math.inf
                end, log_p, levels, ties, draws, accepted = kernels.split(
                    *task, self.particles, float(self.alpha), floor, room, seed_from(rng)
                )
                tally.merge(MedianRuns.of(draws=draws, accepted=accepted))
                if end == kernels.OUT_OF_DRAWS:
                    return tally
                if end in (kernels.REPEATED, kernels.STUCK):
                    cause = "a level repeats" if end == kernels.REPEATED else "almost no swap succeeds"
                    raise EstimatorError(
                        f"{cause} near p = 1e{log_p / math.log(10):.0f}, which splitting-median cannot pass; "
                        "use splitting"
                    )
                sides.append((log_p + math.log(copies), levels, ties))
            tally.merge(MedianRuns.of_sides(np.array(sides), per_level, self.alpha))
        return tally


def _tasks(null: CompiledNull) -> tuple[list[Task], int]:
    """The sides to run, the observed one first, and how many mirror images each stands for.

    Particles cannot cross between the sides of a two-sided test, and a population soon ends up on one. That does no
    harm where the sides are alike, as in the paper. Where ties or skew make them differ, each has a run of its own.
    """
    if isinstance(null, Kolmogorov):
        total, two_sided = len(null.ends), null.trail != NEVER
        near = Task(np.arange(total), null.starts.astype(np.int64), null.ends.astype(np.int64), null.size, null.lead)
        starts, ends = total - near.ends[::-1], total - near.starts[::-1]
        if not two_sided or 2 * null.size == total or np.array_equal(ends, near.ends):
            return [near._replace(both=two_sided)], 1
        near = near._replace(shared=True)
        reachable = (np.minimum(ends, null.size) * total - ends * null.size).max() >= null.lead
        return [near, near._replace(starts=starts, ends=ends)][: 1 + reachable], 1
    assert isinstance(null, SubsetSum)
    values = null.ascending.astype(np.int64)
    high = [Task(values, _NONE, _NONE, null.size, null.high)] if null.high <= null.most else []
    low = [Task(-values, _NONE, _NONE, null.size, -null.low)] if null.low >= null.least else []
    steps = np.diff(values)
    if null.low - null.least == null.most - null.high and (
        2 * null.size == len(values) or np.array_equal(steps, steps[::-1])
    ):
        return high, 2
    return (high + low if null.observed_is_high else low + high), 1
