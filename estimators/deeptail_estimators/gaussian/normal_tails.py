"""Tails of a normal vector: outside an ellipsoid for a quadratic form, and inside wedges for a ratio."""

import math
from collections.abc import Sequence

import numpy as np

from deeptail_estimators.core.capabilities import Cost, Countable, Null, Tiltable
from deeptail_estimators.gaussian.ratio_proposal import ratio_log_weights
from deeptail_estimators.gaussian.wedges import Wedge

BLOCK = 1 << 13


class NormalTail(Null, Countable, Tiltable):
    """The null of a quadratic form or of a ratio. Its proposal is the normal distribution of least cross-entropy."""

    described = "quadratic forms and ratios"
    # A quadratic form has the eigenvalues that count, largest first, and the observed value, in units of the largest.
    form: tuple[np.ndarray, float] | None = None
    # A ratio has the disjoint parts of its tail.
    wedges: Sequence[Wedge] = ()


class FormTail(NormalTail):
    """The null of Σ eigenvalue·χ²₁. Its proposal has the variances 1 / (1 − 2θλ), with θ the saddlepoint.

    Only a draw's direction is used, and its radius is integrated exactly, so the cost does not grow as p falls.
    """

    form: tuple[np.ndarray, float]

    def __init__(self, eigenvalues: np.ndarray, observed: float) -> None:
        descending = np.sort(eigenvalues)[::-1]
        unit = float(descending[0]) or 1.0
        self.form = descending[descending > 1e-13 * unit] / unit, min(observed / unit, 1e100)
        self.certain_log_p = 0.0 if observed <= 0 else None if len(self.form[0]) else -math.inf
        self.draw_cost = 2e-9 + 5e-10 * len(eigenvalues)
        self.exact_cost = 5e-6 + 2e-7 * len(self.form[0])
        self.tilt_cost = Cost(setup=1e-4, per_sample=8e-8 + 1.5 * self.draw_cost, smallest=2000, relative_variance=5)

    def count_hits(self, draws: int, rng: np.random.Generator) -> int:
        from deeptail_estimators.gaussian.kernels import quadratic
        from deeptail_estimators.jit import random

        return quadratic.count_hits(*self.form, draws, random.seed_from(rng))

    def exact_log_p(self) -> float:
        from deeptail_estimators.gaussian.kernels import quadratic

        return quadratic.log_tail(*self.form) if self.certain_log_p is None else self.certain_log_p

    def log_weights(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        from deeptail_estimators.gaussian.kernels import quadratic
        from deeptail_estimators.jit import random

        if self.certain_log_p is not None:
            return np.full(draws, self.certain_log_p)
        (eigenvalues, observed), logs = self.form, np.empty(draws)
        variances = quadratic.tilted_variances(eigenvalues, observed)
        quadratic.radial_log_weights(eigenvalues, variances, observed, logs, random.seed_from(rng))
        return logs


class RatioTail(NormalTail):
    """The null of a ratio of two normal variables, whose tail is at most two wedges of the plane."""

    draw_cost, exact_cost = 2.5e-8, 3e-4
    tilt_cost = Cost(setup=5e-4, per_sample=1.5e-7, smallest=1000, relative_variance=0.5)

    def __init__(self, wedges: list[Wedge], negated: bool, always: bool = False) -> None:
        """In the second wedge the variables change sign if `negated`, and otherwise change places.

        With no wedge p is 0, or 1 if `always`.
        """
        self.wedges, self.negated = wedges, negated
        self.certain_log_p = None if wedges else 0.0 if always else -math.inf

    def count_hits(self, draws: int, rng: np.random.Generator) -> int:
        if self.certain_log_p is not None:
            return draws if self.certain_log_p == 0 else 0
        hits = 0
        for done in range(0, draws, BLOCK):
            x = rng.standard_normal((2, min(BLOCK, draws - done)))
            for part, view in zip(self.wedges, (x, -x if self.negated else x[::-1]), strict=False):
                hits += int(np.count_nonzero(part.contains(view - part.centre[:, None])))
        return hits

    def exact_log_p(self) -> float:
        if self.certain_log_p is not None:
            return self.certain_log_p
        return min(float(np.logaddexp.reduce([part.log_p for part in self.wedges])), 0.0)

    def log_weights(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        if self.certain_log_p is not None:
            return np.full(draws, self.certain_log_p)
        return ratio_log_weights(self.wedges, draws, rng)
