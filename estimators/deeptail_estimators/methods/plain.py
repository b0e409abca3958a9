"""``mc``: plain simulation from the null."""

import math
from dataclasses import dataclass

import numpy as np

from deeptail_estimators.core.capabilities import Cost, Drawable
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_estimators.methods.base import Estimator
from deeptail_estimators.tallies import Tally


@dataclass(frozen=True)
class MonteCarlo(Estimator):
    """Count the null draws that reach the observed value. About 100 / p draws give an error of 10%.

    >>> import deeptail as dt
    >>> dt.estimate(dt.QuadraticForm([1, 1], 2), estimator=dt.estimators.MonteCarlo(), draws=5000).draws
    5000
    """

    name, needs = "mc", Drawable
    plain = True

    def cost(self, hypothesis: Hypothesis) -> Cost:
        return Cost(setup=5e-5, per_sample=Drawable.of(hypothesis).draw_cost, smallest=1)

    def run(self, hypothesis: Hypothesis, samples: int, rng: np.random.Generator, limit: float = math.inf) -> Tally:
        return Drawable.of(hypothesis).plain_tally(samples, rng)
