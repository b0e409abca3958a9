"""Association of some variables with a trait that is shuffled as the study's design allows."""

from functools import cached_property
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from deeptail_estimators.association.corrections import Correction
from deeptail_estimators.association.layout import Entries
from deeptail_estimators.association.null import ShuffledScores, null_of
from deeptail_estimators.association.trait import Trait, is_binary
from deeptail_estimators.core import checks
from deeptail_estimators.core.errors import ArgumentError
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_estimators.permutation.subset_sum import SubsetSum

TestName = Literal["linear", "quadratic", "skato"]
TESTS = get_args(TestName)


class Association(Hypothesis):
    """A burden test, SKAT or SKAT-O, with a null that is simulated by shuffling the trait.

    The p-value is the probability of scores S = x'r at least as extreme, where r is y less its stratum's mean, or less
    `means`. An equal statistic counts as extreme.

    Args:
        x: Samples by variables, dense or SciPy sparse, with any weights already in it. Draws touch only the rows that
            are not zero.
        y: The trait, with a value for each sample.
        test: ``linear`` (B = Σ S, the burden test), ``quadratic`` (Q = Σ S², SKAT) or ``skato``: the least of the
            p-values of (1 − ρ)·Q + ρ·B², for ρ in 0, 0.01, 0.04, 0.09, 0.25, 0.5 and 1. For ``skato`` results show the
            statistic of the best ρ, and the attribute `statistic` is Q.
        strata: Any label for each sample. r is permuted within strata.
        means: The fitted value of each sample under the null model. With them, a y of 0s and 1s is not permuted, but
            drawn with these probabilities, given the number of 1s in each stratum.
        alternative: ``two-sided``, or for ``linear`` also ``greater`` or ``less``.

    >>> import numpy as np
    >>> import deeptail as dt
    >>> carries, is_ill = np.arange(10_000) < 8, np.arange(10_000) % 2500 < 6
    >>> round(dt.estimate(dt.Association(carries, is_ill)).log10_p, 1)
    -14.6
    """

    _DEFINITION = ("entries", "y", "test", "strata", "means", "alternative")

    def __init__(
        self,
        x: ArrayLike | sparse.sparray | sparse.spmatrix,
        y: ArrayLike,
        *,
        test: TestName = "linear",
        strata: ArrayLike | None = None,
        means: ArrayLike | None = None,
        alternative: checks.Alternative = "two-sided",
    ) -> None:
        self.test = checks.one_of("test", test, TESTS)
        self.alternative = checks.one_of("alternative", alternative, checks.ALTERNATIVES)
        if alternative != "two-sided" and test != "linear":
            raise ArgumentError(f"the test {test} has no sides; leave alternative out, or use linear")
        self.y = _check_scale("y", y, 1)
        self.entries = _to_entries(x, len(self.y))
        self.strata = None if strata is None else checks.strata(strata, len(self.y), "y has")
        self.means = None if means is None else checks.vector("means", means)
        if self.means is not None:
            _check_length("means", len(self.means), len(self.y))
            if is_binary(self.y):
                _check_chances(self.means, self.y)

    @property
    def statistic(self) -> float:
        return self._null.statistic

    @property
    def size(self) -> int:
        return int(self.entries.blocks[-1])

    @cached_property
    def _null(self) -> ShuffledScores | SubsetSum:
        entries, y = self.entries, self.y
        if self.test == "linear" and self.means is None:
            entries, y = _choose_what_to_shuffle(entries, y)
        return null_of(entries, Trait(y, self.strata, self.means), self.test, self.alternative)


def association_in(
    trait: Trait,
    entries: Entries,
    test: str,
    alternative: str = "two-sided",
    statistic: float | None = None,
    scores: np.ndarray | None = None,
    step: float = 0.0,
) -> Association:
    """Make an `Association` for a scan, whose genes share one `Trait`.

    The results may show another `statistic` that rises with the test's. With several blocks of columns, ``skato`` takes
    the least p-value over all of them.

    A two-sided test may be given corrected `scores`, one for each column. They change the observed value and not the
    null. Where they raise a statistic, its root is lowered again by up to `step`, so that a slight correction loses no
    ties, and it goes no higher than a shuffle can.
    """
    if scores is not None and (alternative != "two-sided" or np.shape(scores) != (entries.blocks[-1],)):
        raise ArgumentError("corrected scores need a two-sided test, and a score for each column")
    if scores is not None and not np.isfinite(scores).all():
        raise ArgumentError("the corrected scores hold NaN or inf")
    correction = None if scores is None else Correction(np.asarray(scores, float), step)
    hypothesis, null = Association.__new__(Association), null_of(entries, trait, test, alternative, correction)
    null.statistic = null.statistic if statistic is None else statistic
    vars(hypothesis).update(entries=entries, test=test, _null=null)
    return hypothesis


def _choose_what_to_shuffle(entries: Entries, y: np.ndarray) -> tuple[Entries, np.ndarray]:
    """Exchange x and y if x has two values and y has more, unless few carriers make shuffling y cheaper.

    A linear statistic has the same null whichever of the two is shuffled.
    """
    column = entries.sum_columns()
    x = np.bincount(column.people, column.values, len(y))
    if len(np.unique(x)) != 2 or len(np.unique(y)) <= 2 or (len(y) > 2000 and 64 * len(column.people) < len(y)):
        return entries, y
    return Entries.of_column(np.flatnonzero(y), y[y != 0]), x


def _check_scale(name: str, values: ArrayLike, dimensions: int) -> np.ndarray:
    array = checks.as_decimal_array(name, values, dimensions)
    if np.abs(array).max() > 1e50 or 0 < np.abs(array).max() < 1e-50:
        raise ArgumentError(f"{name} is of the size {np.abs(array).max():.1g}; rescale it, which changes no p-value")
    return array


def _check_length(name: str, length: int, samples: int) -> None:
    if length != samples:
        raise ArgumentError(f"{name} has {length:,} rows and y has {samples:,} values; give a row for each sample")


def _to_entries(x: sparse.sparray | sparse.spmatrix | np.ndarray, samples: int) -> Entries:
    if sparse.issparse(x):
        matrix = sparse.coo_array(x.reshape(-1, 1) if x.ndim == 1 else x, copy=True)
        matrix.sum_duplicates()
        if not matrix.shape[1]:
            raise ArgumentError("x has no columns; give at least one")
        if not np.isfinite(matrix.data).all():
            raise ArgumentError("x holds NaN or inf; give finite numbers, and set missing calls to their mean")
        values = _check_scale("x", matrix.data, 1) if matrix.nnz else np.zeros(0)
        shape, people, columns, values = (
            matrix.shape,
            matrix.row[values != 0],
            matrix.col[values != 0],
            values[values != 0],
        )
    else:
        dense = _check_scale("x", x, 1)[:, None] if np.ndim(x) == 1 else _check_scale("x", x, 2)
        shape, (people, columns) = dense.shape, np.nonzero(dense)
        values = dense[people, columns]
    _check_length("x", shape[0], samples)
    order = np.lexsort((columns, people))
    return Entries(
        people[order].astype(np.int64), columns[order].astype(np.int64), values[order], np.array([0, shape[1]])
    )


def _check_chances(means: np.ndarray, y: np.ndarray) -> None:
    if means.min() < 0 or means.max() > 1:
        raise ArgumentError("y is binary and means go beyond 0 and 1; give the chances from a logistic model")
    if len(wrong := np.flatnonzero(np.abs(y - means) == 1)):
        raise ArgumentError(f"y[{wrong[0]}] is {y[wrong[0]]:g}, to which means gives no chance; check the model's fit")
