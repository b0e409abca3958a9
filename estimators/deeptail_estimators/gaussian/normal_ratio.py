"""The ratio of two independent normal variables: the null of a fold change between two group means."""

import math
from fractions import Fraction
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from deeptail_estimators.core import checks
from deeptail_estimators.core.errors import ArgumentError
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_estimators.gaussian.normal_tails import RatioTail
from deeptail_estimators.gaussian.wedges import wedge

# A ratio of constants that is this close to the observed one is equal to it but for rounding.
TIE = 1e-12


class NormalRatio(Hypothesis):
    """The p-value P(y1 / y2 ≥ observed) of the ratio of two independent normal variables.

    Args:
        means, sds: The null means and standard deviations of the numerator y1 and the denominator y2.
        observed: The observed ratio.
        alternative: With None, y1 and y2 may have any signs. Otherwise both must be positive, and y1 / y2 must be at
            least `observed` (``greater``) or at most `observed` (``less``), or the larger of y1 / y2 and y2 / y1 must
            reach the larger of `observed` and its inverse (``two-sided``).

    >>> import deeptail as dt
    >>> round(dt.estimate(dt.NormalRatio(means=[1, 10], sds=[1, 1], observed=0.8)).log10_p, 1)
    -7.6
    """

    _DEFINITION = ("means", "sds", "observed", "alternative")

    def __init__(
        self,
        means: ArrayLike,
        sds: ArrayLike,
        observed: float,
        alternative: checks.Alternative | None = None,
    ) -> None:
        self.means, self.sds = _pair("means", means), _pair("sds", sds)
        self.observed = checks.number("observed", observed)
        self.alternative = (
            None if alternative is None else checks.one_of("alternative", alternative, checks.ALTERNATIVES)
        )
        if self.sds.min() < 0:
            raise ArgumentError(f"sds include {self.sds.min():g}; give standard deviations, none below zero")
        if alternative is None and self.means[1] == self.sds[1] == 0:
            raise ArgumentError("the denominator is always 0, so there is no ratio; give it a mean or an sd")
        if alternative == "two-sided" and self.observed <= 0:
            raise ArgumentError(f"observed is {self.observed:g}; a two-sided test needs a ratio of positive values")
        # A wedge that is thinner than the smallest float would silently have no probability.
        scales = [math.log10(abs(mean) + sd) for mean, sd in zip(self.means, self.sds, strict=True) if mean or sd]
        scales += [math.log10(sd) for sd in self.sds if sd]
        if scales and max(scales) - min(scales) + abs(math.log10(abs(self.observed) or 1)) > 301:
            raise ArgumentError(
                "means, sds and observed span over 300 orders of magnitude; give 0 for a value that is negligible"
            )

    @property
    def statistic(self) -> float:
        return self.observed

    @property
    def size(self) -> int:
        return 2

    @cached_property
    def _null(self) -> RatioTail:
        if not self.sds.any():
            return RatioTail([], negated=False, always=self._constants_reach())
        first, second = zip(self.means.tolist(), self.sds.tolist(), strict=True)
        q = Fraction(self.observed)
        if self.alternative is None:
            parts = [wedge(first, second, q), wedge((-first[0], first[1]), (-second[0], second[1]), q)]
        elif self.alternative == "greater":
            parts = [None if first == (0, 0) else wedge(first, second, max(q, Fraction(0)))]
        elif self.alternative == "less":
            parts = [wedge(second, first, 1 / q) if q > 0 else None]
        else:
            parts = [wedge(first, second, max(q, 1 / q)), wedge(second, first, max(q, 1 / q))]
        return RatioTail([part for part in parts if part is not None], negated=self.alternative is None)

    def _constants_reach(self) -> bool:
        """Whether the ratio is as extreme as the observed one, when neither variable varies."""
        if self.alternative is not None and self.means.min() <= 0:
            return False
        ratio, observed = float(self.means[0] / self.means[1]), self.observed
        if self.alternative == "less":
            ratio, observed = -ratio, -observed
        elif self.alternative == "two-sided":
            ratio, observed = max(ratio, 1 / ratio), max(observed, 1 / observed)
        return ratio >= observed - TIE * abs(observed)


def _pair(name: str, values: ArrayLike) -> np.ndarray:
    array = checks.vector(name, values)
    if len(array) != 2:
        raise ArgumentError(f"{name} has {len(array)} values; give two, for the numerator and the denominator")
    return array
