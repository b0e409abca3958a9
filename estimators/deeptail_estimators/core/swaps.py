"""How long splitting moves a permutation at each level. Cost models and compiled kernels both use this rule."""


def swaps_per_level(size: int, total: int, rate: float) -> float:
    """Return how many swaps to propose for a subset of `size` among `total`, if the share `rate` is accepted.

    They are enough for a copy to forget its parent's statistic, and to be offered rare values.
    """
    return min(max((6 + size / 8) / rate, total / 16), 8 * total + 256)
