"""``tilt`` and ``ce``: importance sampling from a proposal that the hypothesis aims at its own tail."""

import math
from dataclasses import dataclass

import numpy as np

from deeptail_estimators.core.capabilities import Cost, Tiltable
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_estimators.gaussian.normal_tails import NormalTail
from deeptail_estimators.methods.base import Estimator
from deeptail_estimators.tallies import Tally


@dataclass(frozen=True)
class Tilting(Estimator):
    """Importance sampling: p is estimated by the mean weight of draws from the proposal of a `Tiltable` hypothesis.

    >>> import deeptail as dt
    >>> round(dt.estimate(dt.QuadraticForm([1, 1], 460.5), estimator=dt.estimators.Tilting()).log10_p)
    -100
    """

    name, needs = "tilt", Tiltable

    def cost(self, hypothesis: Hypothesis) -> Cost:
        return Tiltable.of(hypothesis).tilt_cost

    def run(self, hypothesis: Hypothesis, samples: int, rng: np.random.Generator, limit: float = math.inf) -> Tally:
        return Tiltable.of(hypothesis).tilted_tally(samples, rng, limit)


@dataclass(frozen=True)
class CrossEntropy(Tilting):
    """Importance sampling for a quadratic form, from the normal proposal that minimises the cross-entropy.

    That proposal is known without a Markov chain. It has mean zero and variances close to 1 / (1 - 2θλ_i), with θ the
    saddlepoint. Only the direction of a draw is used: given that, the radius is chi-squared and its tail is integrated
    exactly. Every draw then counts, and the relative variance of one stays under about 10 however small p is. A ratio
    of normals has a similar proposal.

    >>> import deeptail as dt
    >>> round(dt.estimate(dt.QuadraticForm([1, 1], 92.1), estimator=dt.estimators.CrossEntropy()).log10_p)
    -20
    """

    name, needs = "ce", NormalTail
