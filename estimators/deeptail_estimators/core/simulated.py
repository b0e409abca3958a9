"""A null that the user simulates."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from deeptail_estimators.core.capabilities import Drawable, check_count
from deeptail_estimators.core.errors import ArgumentError
from deeptail_estimators.core.hypothesis import Hypothesis


class Simulated(Hypothesis):
    """A null that you simulate yourself.

    Only plain simulation can run it, so p-values under about 1 / max_draws come out as bounds.

    Args:
        exceedances: A function ``exceedances(rng, n)`` that makes n null draws with the NumPy generator `rng`, and
            returns how many are at least as extreme as the observed value.

    >>> import deeptail as dt
    >>> coin = dt.Simulated(lambda rng, n: rng.binomial(n, 0.25))
    >>> round(10 ** dt.estimate(coin, precision=0.001).log10_p, 2)
    0.25
    """

    _DEFINITION = ("exceedances",)

    def __init__(self, exceedances: Callable[[np.random.Generator, int], int | np.integer]) -> None:
        if not callable(exceedances):
            raise ArgumentError(f"exceedances is {exceedances!r}; give a function exceedances(rng, n) -> int")
        self.exceedances = exceedances

    @cached_property
    def _null(self) -> "_SimulatedNull":
        return _SimulatedNull(self.exceedances)


class _SimulatedNull(Drawable):
    def __init__(self, exceedances: Callable[[np.random.Generator, int], int | np.integer]) -> None:
        self.exceedances = exceedances

    def count_hits(self, draws: int, rng: np.random.Generator) -> int:
        return check_count(self.exceedances(rng, draws), draws, f"exceedances(rng, {draws})")
