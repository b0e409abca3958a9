"""Weighted sums of chi-squared variables: the null of SKAT, of the global test and of sums of squared z-scores."""

from functools import cached_property

from numpy.typing import ArrayLike

from deeptail_estimators.core import checks
from deeptail_estimators.core.errors import ArgumentError
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_estimators.gaussian.normal_tails import FormTail


class QuadraticForm(Hypothesis):
    """The p-value P(Σ eigenvalue_i · χ²_1 ≥ observed) of a weighted sum of independent chi-squared variables.

    Args:
        eigenvalues: The weights. They may be zero, or negative by rounding, as those of a singular matrix are.
        observed: The observed value of the sum.

    >>> import deeptail as dt
    >>> round(dt.estimate(dt.QuadraticForm([3.2, 1.1, 0.4], observed=2000)).log10_p, 1)
    -137.1
    """

    _DEFINITION = ("eigenvalues", "observed")

    def __init__(self, eigenvalues: ArrayLike, observed: float) -> None:
        self.eigenvalues = checks.vector("eigenvalues", eigenvalues)
        self.observed = checks.number("observed", observed)
        smallest = self.eigenvalues.min()
        if smallest < 0 and smallest < -1e-5 * self.eigenvalues.max():
            raise ArgumentError(
                f"eigenvalues include {smallest:.3g}; give those of a positive semi-definite matrix, none below zero"
            )

    @property
    def statistic(self) -> float:
        return self.observed

    @property
    def size(self) -> int:
        return len(self.eigenvalues)

    @cached_property
    def _null(self) -> FormTail:
        return FormTail(self.eigenvalues, self.observed)
