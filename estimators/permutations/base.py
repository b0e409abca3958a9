"""What every permutation null offers."""

import math

from deeptail.estimators.capabilities import Countable, Null, Sided


class PermutationNull(Null, Countable, Sided):
    """The subsets that are at least as extreme as the observed one."""

    statistic: float  # the observed value
    patience = 16_000


class CompiledNull(PermutationNull):
    described = "the built-in statistics of TwoSample"


def log_choose(total: float, chosen: float) -> float:
    return math.lgamma(total + 1) - math.lgamma(chosen + 1) - math.lgamma(total - chosen + 1)


def swaps_per_level(size: int, total: int, rate: float) -> float:
    """Enough at this acceptance rate for a copy to forget its parent's statistic, and to be offered rare values."""
    return min(max((6 + size / 8) / rate, total / 16), 8 * total + 256)
