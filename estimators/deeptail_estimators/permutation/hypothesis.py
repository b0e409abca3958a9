"""Two groups compared by a permutation test."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from deeptail_estimators.core import checks
from deeptail_estimators.core.errors import ArgumentError
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_estimators.permutation import sum_statistics
from deeptail_estimators.permutation.kolmogorov import Kolmogorov
from deeptail_estimators.permutation.pools import Division
from deeptail_estimators.permutation.user_statistic import Statistic, UserStatistic
from deeptail_estimators.permutation.welch import welch

# Each gives a null with its `statistic`, from a `Division` and the alternative.
NULLS: dict[str, Callable[[Division, str], Any]] = {
    "ks": lambda division, alternative: Kolmogorov(*division.groups(), alternative),
    "mannwhitney": sum_statistics.mann_whitney,
    "meandiff": sum_statistics.mean_difference,
    "ratio": sum_statistics.mean_ratio,
    "welch": welch,
}
_WITHOUT_STRATA = ("ks", "ratio")


class TwoSample(Hypothesis):
    """The chance that a random division of all values gives a statistic at least as extreme as that of x and y.

    `statistic` is ``ks``, ``mannwhitney``, ``meandiff``, ``welch`` or ``ratio`` (of the means, for positive values).
    The null is conditional on the ties, and an equal statistic counts as extreme. ``two-sided`` takes the absolute
    statistic, not a doubled tail; ``greater`` means that x is the larger, for every statistic. `strata` has a label for
    each sample of x and then of y, and samples change places only within a stratum.

    `statistic` may also be a function of the two arrays, which must not change them, and which may then have a row of
    several columns for each sample. It should be centred on zero for a two-sided test, and large where x is the larger.
    It is far faster if it is compiled with ``numba.njit``, or `vectorized`: as in SciPy, it then gets many divisions at
    once and the `axis` of the samples. By default a function with a parameter `axis` is taken as that.

    >>> import deeptail as dt
    >>> round(10 ** dt.estimate(dt.TwoSample([4, 5, 6], [1, 2, 3], "meandiff", "greater")).log10_p, 2)
    0.05
    """

    # Without an underscore they might be the attributes of a user's subclass.
    _strata: np.ndarray | None = None
    _vectorized: bool | None = None

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike,
        statistic: str | Statistic = "ks",
        alternative: str = "two-sided",
        *,
        strata: ArrayLike | None = None,
        vectorized: bool | None = None,
    ) -> None:
        dimensions = 2 if callable(statistic) and checks.dimensions(x) == 2 else 1
        self.x, self.y = (checks.as_written(*given, dimensions) for given in (("x", x), ("y", y)))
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
        """Options that are not given are left out, so that stored runs know their hypotheses."""
        return "x", "y", "test", "alternative", *(name for name in ("_strata", "_vectorized") if name in vars(self))

    @cached_property
    def _null(self) -> Any:
        if callable(self.test):
            return UserStatistic(self.test, self.x, self.y, self.alternative, self._strata, self._vectorized)
        return NULLS[self.test](Division.of(self.x, self.y, self._strata), self.alternative)

    @property
    def statistic(self) -> float:
        return self._null.statistic

    @cached_property
    def size(self) -> int:
        return len(self.x) + len(self.y)


def two_sample_with(null: Any, size: int) -> TwoSample:
    """For a scan, which makes the null of a sparse row without listing its zeros."""
    hypothesis = TwoSample.__new__(TwoSample)
    vars(hypothesis).update(_null=null, size=size)
    return hypothesis
