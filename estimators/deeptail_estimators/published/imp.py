"""``imp-fixed`` and ``imp-adaptive``: IMP and IMP2 of Deng, He, Xu and Pan, Biometrics."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from deeptail_estimators.aspu.null import PoweredSums
from deeptail_estimators.core.capabilities import Cost
from deeptail_estimators.core.errors import ArgumentError
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_estimators.methods.base import Estimator
from deeptail_estimators.tallies.published import ImpWeights
from deeptail_estimators.tallies.simple import log_moments
from deeptail_estimators.tallies.spu import observed_columns

SHIFTS = ("equal", "ld")
SMALLEST = 10_000
# The draws of a part are ranked among themselves. A larger batch is run in parts, which bounds the memory.
LARGEST_PART = 1 << 20


@dataclass(frozen=True, kw_only=True)
class ImpFixed(Estimator):
    """Draw from an equal mixture with a component for each power, aimed at that power's observed value.

    The same weighted draws give each power's p-value, and then the chance that the smallest of them is as small.
    `shift` is the direction in which powers 1 and 2 move the z-scores: ``equal`` for all alike, or ``ld`` for R·1.

    >>> import numpy as np
    >>> import deeptail as dt
    >>> round(dt.estimate(dt.AdaptiveSPU([6.2, 0], np.eye(2)), estimator=dt.estimators.ImpFixed(shift="ld")).log10_p)
    -9
    """

    name, needs = "imp-fixed", PoweredSums
    stages: ClassVar[int] = 1
    shift: str = "equal"

    def __post_init__(self) -> None:
        if self.shift not in SHIFTS:
            raise ArgumentError(f"{self.name} cannot take shift={self.shift}; choose from {', '.join(SHIFTS)}")

    def cost(self, hypothesis: Hypothesis) -> Cost:
        null = PoweredSums.of(hypothesis)
        size, rank = null.factor.shape
        per_sample = null.draw_cost + len(null.powers) * (4e-8 + 1.5e-9 * size)
        return Cost(1e-3 + 1.5e-10 * size * rank**2, per_sample, SMALLEST, relative_variance=200)

    def run(
        self, hypothesis: Hypothesis, samples: int, rng: np.random.Generator, limit: float = math.inf
    ) -> ImpWeights:
        from deeptail_estimators.published.spu_mixture import SpuMixture, joined

        null = PoweredSums.of(hypothesis)
        mixture = SpuMixture(null, self.shift == "equal")
        tally = ImpWeights.of(**observed_columns(mixture.powers, mixture.observed))
        for part in _divided(samples, math.ceil(samples / LARGEST_PART)):
            shares, stages = np.ones(len(mixture.powers)), []
            for count in _divided(part, min(self.stages, part)):
                stages.append(mixture.draw(shares / shares.sum(), count, rng))
                shares[np.argmin([log_moments(tail)[0] for tail in mixture.tails(stages[-1])])] *= 2
            tally.merge(mixture.tally(joined(stages)))
        return tally


@dataclass(frozen=True, kw_only=True)
class ImpAdaptive(ImpFixed):
    """The same in five stages. After each, the power with the smallest p-value in that stage doubles its share.

    >>> import numpy as np
    >>> import deeptail as dt
    >>> round(dt.estimate(dt.AdaptiveSPU([6.2, 0], np.eye(2)), estimator=dt.estimators.ImpAdaptive()).log10_p)
    -9
    """

    name = "imp-adaptive"
    stages = 5


def _divided(total: int, parts: int) -> list[int]:
    return [total // parts + (part < total % parts) for part in range(parts)]
