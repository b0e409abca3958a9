"""Two groups compared by a permutation test."""

from collections.abc import Callable
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from deeptail_estimators.core import checks
from deeptail_estimators.core.errors import ArgumentError
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_estimators.permutation import sum_statistics
from deeptail_estimators.permutation.kolmogorov import Kolmogorov
from deeptail_estimators.permutation.pools import Division
from deeptail_estimators.permutation.subset_sum import SubsetSum
from deeptail_estimators.permutation.user_statistic import Statistic, UserStatistic
from deeptail_estimators.permutation.welch import Welch, welch

StatisticName = Literal["ks", "mannwhitney", "meandiff", "ratio", "welch"]
BuiltInNull = Kolmogorov | SubsetSum | Welch

# For each built-in statistic, the function that makes its null from a `Division` and the alternative.
NULLS: dict[str, Callable[[Division, str], BuiltInNull]] = {
    "ks": lambda division, alternative: Kolmogorov(*division.groups(), alternative),
    "mannwhitney": sum_statistics.mann_whitney,
    "meandiff": sum_statistics.mean_difference,
    "ratio": sum_statistics.mean_ratio,
    "welch": welch,
}
_WITHOUT_STRATA = ("ks", "ratio")


class TwoSample(Hypothesis):
    """A permutation test of two groups.

    The p-value is the probability that a random division of all values gives a statistic at least as extreme as that of
    x and y. The null is conditional on the ties, and an equal statistic counts as extreme.

    Args:
        x, y: The values of the two groups. For a statistic of your own, each sample may be a row of several columns.
        statistic: ``ks``, ``mannwhitney``, ``meandiff``, ``welch`` or ``ratio`` (of the means, for positive values). It
            may also be a function of the two arrays, which must not change them. That should be centred on zero for a
            two-sided test, and large where x is the larger. It is far faster if it is compiled with ``numba.njit``, or
            vectorized.
        alternative: ``two-sided`` takes the absolute statistic, not a doubled tail. ``greater`` means that x is the
            larger and ``less`` that it is the smaller, for every statistic.
        strata: A label for each sample of x and then of y. Samples change places only within a stratum.
        vectorized: Whether your function, as in SciPy, takes many divisions at once and the `axis` of the samples. By
            default a function with a parameter `axis` is taken to do so.

    >>> import deeptail as dt
    >>> round(10 ** dt.estimate(dt.TwoSample([4, 5, 6], [1, 2, 3], "meandiff", "greater")).log10_p, 2)
    0.05
    """

    # These are private because a user's subclass might have attributes of the same names.
    _strata: np.ndarray | None = None
    _vectorized: bool | None = None

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike,
        statistic: StatisticName | Statistic = "ks",
        alternative: checks.Alternative = "two-sided",
        *,
        strata: ArrayLike | None = None,
        vectorized: bool | None = None,
    ) -> None:
        dimensions = 2 if callable(statistic) and checks.dimensions(x) == 2 else 1
        self.x, self.y = (checks.as_decimal_array(*given, dimensions) for given in (("x", x), ("y", y)))
        if self.x.shape[1:] != self.y.shape[1:]:
            raise ArgumentError(f"x has {self.x.shape[1]} columns and y has {self.y.shape[1]}; give both the same")
        self.test = statistic if callable(statistic) else checks.one_of("statistic", statistic, list(NULLS))
        if strata is not None:
            if statistic in _WITHOUT_STRATA:
                raise ArgumentError(f"{statistic} cannot take strata; use mannwhitney, meandiff or welch")
            self._strata = checks.strata(strata, len(self.x) + len(self.y), "x and y have")
        elif not callable(statistic):
            # The order within a group then means nothing, and must not change the random draws.
            self.x.sort()
            self.y.sort()
        if vectorized is not None and callable(statistic):
            self._vectorized = bool(vectorized)
        self.alternative = checks.one_of("alternative", alternative, checks.ALTERNATIVES)
        if statistic == "ratio" and (least := min(self.x.min(), self.y.min())) <= 0:
            raise ArgumentError(
                f"a ratio of means needs positive values, and one is {least:g}; on a log scale use meandiff"
            )
        if statistic == "welch" and min(len(self.x), len(self.y)) < 2:
            raise ArgumentError("welch needs two values or more in each group; use meandiff")

    @property
    def _DEFINITION(self) -> tuple[str, ...]:  # type: ignore[override]
        """The attributes that identify it. Options that were not given are left out, so stored runs still match."""
        return "x", "y", "test", "alternative", *(name for name in ("_strata", "_vectorized") if name in vars(self))

    @cached_property
    def _null(self) -> BuiltInNull | UserStatistic:
        if callable(self.test):
            return UserStatistic(self.test, self.x, self.y, self.alternative, self._strata, self._vectorized)
        return NULLS[self.test](Division.of(self.x, self.y, self._strata), self.alternative)

    @property
    def statistic(self) -> float:
        return self._null.statistic

    @cached_property
    def size(self) -> int:
        return len(self.x) + len(self.y)


def two_sample_with(null: BuiltInNull, size: int) -> TwoSample:
    """Wrap a ready-made null in a `TwoSample`. A scan makes the null of a sparse row without listing its zeros."""
    hypothesis = TwoSample.__new__(TwoSample)
    vars(hypothesis).update(_null=null, size=size)
    return hypothesis
