"""``imp-fixed`` and ``imp-adaptive``: IMP and IMP2 of Deng, He, Xu and Pan, Biometrics."""

import math
from dataclasses import dataclass
from typing import ClassVar, Literal, get_args

import numpy as np

from deeptail_estimators.aspu.null import PoweredSums
from deeptail_estimators.core.capabilities import Cost
from deeptail_estimators.core.errors import ArgumentError
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_estimators.methods.base import Estimator
from deeptail_estimators.tallies.published import ImpWeights
from deeptail_estimators.tallies.simple import log_moments
from deeptail_estimators.tallies.spu import observed_columns

Shift = Literal["equal", "ld"]
SHIFTS: tuple[Shift, ...] = get_args(Shift)
SMALLEST = 10_000
# The draws of a part are ranked among themselves. A larger batch is run in parts, which bounds the memory.
LARGEST_PART = 1 << 20


@dataclass(frozen=True, kw_only=True)
class ImpFixed(Estimator):
    """IMP: importance sampling for aSPU from an equal mixture, with a component aimed at each power's observed value.

    Args:
        shift: The direction in which powers 1 and 2 move the z-scores: ``equal`` for all alike, or ``ld`` for R·1.
            Singular LD always takes the second.

    The same weighted draws give each power's p-value, and then the chance that the smallest of them is as small. They
    seldom reach the other powers' critical values, so the paper's estimate can be many times too large. It is therefore
    held between the smallest power's p-value and that times the number of powers, and ``details["log10_p_published"]``
    has the paper's own number. Where shifts of single variants miss a tail that lies along a block of LD, the result is
    only a bound.

    >>> import numpy as np
    >>> import deeptail as dt
    >>> round(dt.estimate(dt.AdaptiveSPU([6.2, 0], np.eye(2)), estimator=dt.estimators.ImpFixed(shift="ld")).log10_p)
    -9
    """

    name, needs = "imp-fixed", PoweredSums
    stages: ClassVar[int] = 1
    shift: Shift = "equal"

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
        from deeptail_estimators.published.spu_mixture import SpuMixture, join_draws

        null = PoweredSums.of(hypothesis)
        mixture = SpuMixture(null, self.shift == "equal")
        tally = ImpWeights.of(**observed_columns(mixture.powers, mixture.observed))
        for part in _split_evenly(samples, math.ceil(samples / LARGEST_PART)):
            shares, stages = np.ones(len(mixture.powers)), []
            for count in _split_evenly(part, min(self.stages, part)):
                stages.append(mixture.draw(shares / shares.sum(), count, rng))
                shares[np.argmin([log_moments(tail)[0] for tail in mixture.tails(stages[-1])])] *= 2
            tally.merge(mixture.tally(join_draws(stages)))
        return tally


@dataclass(frozen=True, kw_only=True)
class ImpAdaptive(ImpFixed):
    """IMP2: `ImpFixed` in five stages. After each, the power with the smallest p-value in it doubles its share.

    Args:
        shift: As in `ImpFixed`.

    >>> import numpy as np
    >>> import deeptail as dt
    >>> round(dt.estimate(dt.AdaptiveSPU([6.2, 0], np.eye(2)), estimator=dt.estimators.ImpAdaptive()).log10_p)
    -9
    """

    name = "imp-adaptive"
    stages = 5


def _split_evenly(total: int, parts: int) -> list[int]:
    """Cut `total` into so many whole numbers, as equal as can be."""
    return [total // parts + (part < total % parts) for part in range(parts)]
