"""What every permutation null offers."""

import math
from functools import cached_property

import numpy as np

from deeptail_estimators.core.capabilities import Countable, Null, Sided


class PermutationNull(Null, Countable, Sided):
    """The subsets that are at least as extreme as the observed one."""

    statistic: float  # the observed value

    @cached_property
    def patience(self) -> int:  # type: ignore[override]
        """Splitting a large sample can cost millions of plain draws, so a share of that is tried first."""
        worth = self.split_cost(128, 1.0).opening / self.draw_cost if self.certain_log_p is None else 0
        return 16_000 * 2 ** min(int(math.log2(max(worth / 16 / 16_000, 1))), 8)


class CompiledNull(PermutationNull):
    described = "ks, mannwhitney, meandiff, welch and ratio of TwoSample"


def shuffled(strata: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """So many permutations of the samples within their strata, one in each row."""
    from deeptail_estimators.jit import random
    from deeptail_estimators.permutation.kernels import shuffles

    return shuffles.shuffles(np.argsort(strata, kind="stable"), np.bincount(strata), count, random.seed_from(rng))


def log_choose(total: float, chosen: float) -> float:
    return math.lgamma(total + 1) - math.lgamma(chosen + 1) - math.lgamma(total - chosen + 1)


def swaps_per_level(size: int, total: int, rate: float) -> float:
    """Enough at this acceptance rate for a copy to forget its parent's statistic, and to be offered rare values."""
    return min(max((6 + size / 8) / rate, total / 16), 8 * total + 256)
