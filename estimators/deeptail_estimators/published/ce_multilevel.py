"""``ce-multilevel``: the scheme of Rubinstein and Kroese, as Algorithm S1 in the supplement of Shi et al. (2019)."""

import math
from dataclasses import dataclass

import numpy as np

from deeptail_estimators.core.capabilities import Cost
from deeptail_estimators.core.errors import ArgumentError
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_estimators.gaussian.normal_tails import NormalTail
from deeptail_estimators.methods.base import Estimator
from deeptail_estimators.published.ce_mcmc import SCORED, forecast
from deeptail_estimators.tallies.published import FittedWeights


@dataclass(frozen=True, kw_only=True)
class CrossEntropyMultilevel(Estimator):
    """Move a normal proposal towards the tail by refitting it to its own most extreme draws, then importance-sample.

    Args:
        population: The draws of each level, the paper's N.
        rho: The share of them, the most extreme, to which the proposal is refitted.

    It takes a `QuadraticForm` or a `NormalRatio`. With many dimensions and a far tail the proposal can become too
    narrow, and the interval is then widened. With under 8 effective draws the result is only a bound.

    >>> import deeptail as dt
    >>> hypothesis = dt.QuadraticForm([1, 1], 92.1)
    >>> round(dt.estimate(hypothesis, estimator=dt.estimators.CrossEntropyMultilevel(rho=0.05)).log10_p)
    -20
    """

    name, needs = "ce-multilevel", NormalTail
    population: int = 10_000
    rho: float = 0.1

    def __post_init__(self) -> None:
        if not 100 <= self.population <= 10**7:
            raise ArgumentError(f"ce-multilevel cannot take population={self.population}; give 100 to 10000000")
        if not 10 / self.population <= self.rho <= 0.5:
            raise ArgumentError(f"ce-multilevel cannot take rho={self.rho}; give {10 / self.population:g} to 0.5")

    def cost(self, hypothesis: Hypothesis) -> Cost:
        tail = NormalTail.of(hypothesis)
        size, depth = forecast(tail)
        # A variance grows by a factor at each level, a mean moves by a step, and a thin wedge narrows by rho.
        levels = 1 + (math.log(depth) * 1.3)
        if tail.wedges:
            thin = any(wedge.thin for wedge in tail.wedges)
            levels = 1 + min(depth / -math.log(self.rho) if thin else math.sqrt(depth), 2000)
        per_draw, spent = 2e-8 + 3e-9 * size, levels * self.population
        return Cost(5e-4 + 1.5 * spent * per_draw, per_draw, SCORED, 1 + spent / SCORED, 20 + depth)

    def run(
        self, hypothesis: Hypothesis, samples: int, rng: np.random.Generator, limit: float = math.inf
    ) -> FittedWeights:
        from deeptail_estimators.published.levels import ascend
        from deeptail_estimators.published.regions import importance_sample, regions_of

        regions = regions_of(NormalTail.of(hypothesis))
        most = max(limit - min(samples, SCORED), 0) / self.population
        ascents = [ascend(region, self.population, self.rho, most, rng) for region in regions]
        spent = self.population * max(ascent.levels for ascent in ascents)
        proposals = [ascent.proposal for ascent in ascents if ascent.proposal is not None]
        if len(proposals) < len(regions):
            return FittedWeights.of(draws=spent)
        scored = int(min(samples, limit - spent))
        tally = importance_sample(regions, proposals, scored, rng).tally
        effective = min(ascent.effective for ascent in ascents)
        tally.merge(FittedWeights.of(draws=spent, sparsity=scored / effective))
        return tally
