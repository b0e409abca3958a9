"""The base classes of permutation nulls, and the functions that they share."""

import math
from functools import cached_property

import numpy as np

from deeptail_estimators.core.capabilities import Countable, Null, SplitByTail


class PermutationNull(Null, Countable, SplitByTail):
    """A null under which the first group is a uniformly random subset of the samples."""

    statistic: float  # the observed value

    @cached_property
    def patience(self) -> int:  # type: ignore[override]
        """The plain draws to try first: a share of the cost of splitting, which can equal millions of them."""
        equivalent_draws = self.split_cost(128, 1.0).opening / self.draw_cost if self.certain_log_p is None else 0
        return 16_000 * 2 ** min(int(math.log2(max(equivalent_draws / 16 / 16_000, 1))), 8)


class CompiledNull(PermutationNull):
    """A permutation null of a built-in statistic."""

    described = "ks, mannwhitney, meandiff, welch and ratio of TwoSample"


def draw_permutations(strata: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return `count` random permutations of the samples within their strata, one in each row."""
    from deeptail_estimators.jit import random
    from deeptail_estimators.permutation.kernels import shuffles

    return shuffles.shuffles(np.argsort(strata, kind="stable"), np.bincount(strata), count, random.seed_from(rng))


def log_choose(total: float, chosen: float) -> float:
    return math.lgamma(total + 1) - math.lgamma(chosen + 1) - math.lgamma(total - chosen + 1)
