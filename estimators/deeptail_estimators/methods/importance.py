"""``imp``: importance sampling for aSPU."""

import math
from dataclasses import dataclass

import numpy as np

from deeptail_estimators.aspu.null import PoweredSums
from deeptail_estimators.core.capabilities import Cost
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_estimators.methods.base import Estimator
from deeptail_estimators.tallies.spu import SpuWeights, observed_columns

# A larger batch is run in parts, each with its own pilots, which bounds the memory.
LARGEST_PART = 1 << 17


@dataclass(frozen=True)
class Importance(Estimator):
    """Importance sampling for aSPU, in two steps.

    It estimates the smallest of the powers' own p-values, and then the probability that any power is as extreme. That
    second event is a union over the powers, each at the critical value whose tail is the smallest p-value. The proposal
    is aimed at those critical values and not at the observed ones, most of which are far less extreme.

    >>> import numpy as np
    >>> import deeptail as dt
    >>> round(dt.estimate(dt.AdaptiveSPU([6.2, 0], np.eye(2)), estimator=dt.estimators.Importance()).log10_p)
    -9
    """

    name, needs, revision = "imp", PoweredSums, 2

    def cost(self, hypothesis: Hypothesis) -> Cost:
        null = PoweredSums.of(hypothesis)
        size, rank = null.factor.shape
        fitted = sum(2 < power < math.inf for power in null.powers)
        setup = 1.5e-3 + 3e-10 * rank**3 + (1 + fitted) * (2e-3 + size * rank * (3e-8 + 5e-11 * size))
        return Cost(setup, 5e-7 + 3 * null.draw_cost, 600 + 300 * fitted, relative_variance=6)

    def run(
        self, hypothesis: Hypothesis, samples: int, rng: np.random.Generator, limit: float = math.inf
    ) -> SpuWeights:
        null = PoweredSums.of(hypothesis)
        tally = SpuWeights.of(**observed_columns(null.live_powers, null.observed))
        parts = math.ceil(samples / LARGEST_PART)
        for part in range(parts):
            tally.merge(null.sampler.run(samples // parts + (part < samples % parts), rng))
        return tally
