"""``splitting``: the probability of a rare event as a product of conditional probabilities that are not small."""

import math
from dataclasses import dataclass

import numpy as np

from deeptail_estimators.core.capabilities import Cost, SupportsSplitting
from deeptail_estimators.core.errors import ArgumentError
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_estimators.methods.base import Estimator
from deeptail_estimators.tallies import Tally


@dataclass(frozen=True, kw_only=True)
class Splitting(Estimator):
    """Adaptive multilevel splitting.

    A population of null draws loses its lower half. Copies of the others take their places, and move at random while
    staying above the level at which the cut was made. After L halvings the population stands for an event of
    probability 2^-L, and this goes on until it reaches the observed value. The number of moves at a level is fixed
    before it begins, which keeps each replicate unbiased; independent replicates give the error.

    Args:
        particles: The size of the population, from 16 to 100,000.
        effort: A factor on the number of moves at each level.

    >>> import deeptail as dt
    >>> hypothesis = dt.TwoSample(range(20), range(17, 37))
    >>> round(dt.estimate(hypothesis, estimator=dt.estimators.Splitting(particles=256)).log10_p)
    -7
    """

    name, needs = "splitting", SupportsSplitting
    particles: int = 128
    effort: float = 1.0

    def __post_init__(self) -> None:
        if not 16 <= self.particles <= 100_000:
            raise ArgumentError(f"splitting cannot take particles={self.particles}; give 16 to 100000")
        if not 0 < self.effort <= 1000:
            raise ArgumentError(f"splitting cannot take effort={self.effort}; give a number above 0 and up to 1000")

    def cost(self, hypothesis: Hypothesis) -> Cost:
        return SupportsSplitting.of(hypothesis).split_cost(self.particles, self.effort)

    def run(self, hypothesis: Hypothesis, samples: int, rng: np.random.Generator, limit: float = math.inf) -> Tally:
        return SupportsSplitting.of(hypothesis).split_tally(samples, self.particles, self.effort, rng, limit)
