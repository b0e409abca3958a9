"""Two groups compared by a permutation test."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from deeptail.estimators.errors import ArgumentError
from deeptail.estimators.hypotheses import checks
from deeptail.estimators.hypotheses.base import Hypothesis
from deeptail.estimators.permutations import subset_sum
from deeptail.estimators.permutations.base import PermutationNull
from deeptail.estimators.permutations.kolmogorov import Kolmogorov
from deeptail.estimators.permutations.user_statistic import Statistic, UserStatistic

NULLS: dict[str, Callable[[np.ndarray, np.ndarray, str], PermutationNull]] = {
    "ks": Kolmogorov,
    "mannwhitney": subset_sum.mann_whitney,
    "meandiff": subset_sum.mean_difference,
    "ratio": subset_sum.mean_ratio,
}


class TwoSample(Hypothesis):
    """The chance that a random division of all values gives a statistic at least as extreme as that of x and y.

    `statistic` is ``ks``, ``mannwhitney``, ``meandiff`` or ``ratio`` (of the means, for positive values). The null
    is conditional on the ties, and an equal statistic counts as extreme. ``two-sided`` takes the absolute
    statistic, not a doubled tail; ``greater`` means that x is the larger, for every statistic.

    `statistic` may also be a function of the two arrays, which must not change them. It should be centred on zero
    for a two-sided test, and large where x is the larger. One compiled with ``numba.njit`` is far faster.

    >>> import deeptail as dt
    >>> round(10 ** dt.estimate(dt.TwoSample([4, 5, 6], [1, 2, 3], "meandiff", "greater")).log10_p, 2)
    0.05
    """

    _DEFINITION = ("x", "y", "test", "alternative")

    def __init__(
        self, x: ArrayLike, y: ArrayLike, statistic: str | Statistic = "ks", alternative: str = "two-sided"
    ) -> None:
        self.x, self.y = _sample("x", x), _sample("y", y)
        self.test = statistic if callable(statistic) else checks.one_of("statistic", statistic, list(NULLS))
        if not callable(statistic):
            # The order within a group then means nothing, and must not change the random draws.
            self.x.sort()
            self.y.sort()
        self.alternative = checks.one_of("alternative", alternative, checks.ALTERNATIVES)
        if statistic == "ratio" and (least := min(self.x.min(), self.y.min())) <= 0:
            raise ArgumentError(
                f"a ratio of means needs positive values, and one is {least:g}; on a log scale use meandiff"
            )

    @cached_property
    def _null(self) -> PermutationNull:
        if callable(self.test):
            return UserStatistic(self.test, self.x, self.y, self.alternative)
        return NULLS[self.test](self.x, self.y, self.alternative)

    @property
    def statistic(self) -> float:
        return self._null.statistic

    @property
    def size(self) -> int:
        return len(self.x) + len(self.y)


def _sample(name: str, values: ArrayLike) -> np.ndarray:
    array = checks.numbers(name, values, 1)
    # By way of text, 0.1 in single precision becomes 0.1 and not 0.10000000149, so that equal sums stay equal.
    return array.astype(str).astype(float) if array.dtype == np.float32 else array
