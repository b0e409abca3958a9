"""``ce-mcmc``: the main algorithm of Shi et al. (2019), Bioinformatics 35, 2441."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from deeptail_estimators.core.capabilities import Cost
from deeptail_estimators.core.errors import ArgumentError
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_estimators.gaussian.normal_tails import NormalTail
from deeptail_estimators.methods.base import Estimator
from deeptail_estimators.tallies.published import FittedWeights

Sampler = Literal["auto", "gibbs", "hit-and-run", "hamiltonian", "lagrangian"]
SAMPLERS: tuple[Sampler, ...] = get_args(Sampler)
# The paper's M: the fewest draws of the estimating step.
SCORED = 10_000


def forecast(tail: NormalTail) -> tuple[int, float]:
    """For the cost model: the number of coordinates in a draw, and a rough value of -ln p."""
    if tail.form is None:
        return 4, 1 - tail.exact_log_p()
    eigenvalues, observed = tail.form
    excess = max(observed - float(eigenvalues.sum()), 0)
    return len(eigenvalues), 1 + excess**2 / (4 * float(eigenvalues @ eigenvalues) + 2 * excess + 1e-300)


@dataclass(frozen=True, kw_only=True)
class CrossEntropyMCMC(Estimator):
    """Importance sampling from a normal proposal that is fitted to a Markov chain of null draws inside the tail.

    Args:
        sampler: ``gibbs``, ``hit-and-run``, ``hamiltonian`` or ``lagrangian``. ``auto`` makes the paper's choice:
            ``hamiltonian`` for a quadratic form and ``gibbs`` for a ratio.
        chain: The number of states, the paper's N. Every batch runs a chain of its own.

    It takes a `QuadraticForm` or a `NormalRatio`. With many dimensions and a far tail, the chain mixes slowly or the
    proposal is too narrow, and the interval is then widened. With under 8 effective draws, or a chain that has not
    mixed, the result is only a bound.

    >>> import deeptail as dt
    >>> hypothesis = dt.QuadraticForm([1, 1], 92.1)
    >>> round(dt.estimate(hypothesis, estimator=dt.estimators.CrossEntropyMCMC(sampler="gibbs")).log10_p)
    -20
    """

    name, needs = "ce-mcmc", NormalTail
    sampler: Sampler = "auto"
    chain: int = 10_000

    def __post_init__(self) -> None:
        if self.sampler not in SAMPLERS:
            raise ArgumentError(f"ce-mcmc cannot take sampler={self.sampler}; choose from {', '.join(SAMPLERS)}")
        if not 200 <= self.chain <= 10**7:
            raise ArgumentError(f"ce-mcmc cannot take chain={self.chain}; give 200 to 10000000 states")

    def _sampler(self, hypothesis: Hypothesis) -> str:
        if self.sampler != "auto":
            return self.sampler
        return "hamiltonian" if NormalTail.of(hypothesis).form else "gibbs"

    def cost(self, hypothesis: Hypothesis) -> Cost:
        tail = NormalTail.of(hypothesis)
        size, depth = forecast(tail)
        trajectory = min(2 + 1.5 * math.sqrt(2 * depth), 80) * (4e-8 + 4e-10 * size)
        if tail.wedges:
            trajectory = 8e-5 if any(wedge.thin for wedge in tail.wedges) else 2 * trajectory
        state = {"gibbs": 1.5e-7 + 2e-8 * size, "hit-and-run": 1.5e-7 + 4e-9 * size}.get(
            self._sampler(hypothesis), trajectory
        )
        return Cost(1e-3 + self.chain * state, 2e-8 + 3e-9 * size, self.chain + SCORED, 1, 20 + depth)

    def run(
        self, hypothesis: Hypothesis, samples: int, rng: np.random.Generator, limit: float = math.inf
    ) -> FittedWeights:
        from deeptail_estimators.published.chains import fit_to_chain
        from deeptail_estimators.published.regions import importance_sample, regions_of

        regions, scored = regions_of(NormalTail.of(hypothesis)), max(samples - self.chain, 1)
        fits = [fit_to_chain(region, self._sampler(hypothesis), self.chain, rng) for region in regions]
        tally, shares, largest = importance_sample(regions, [fit.proposal for fit in fits], scored, rng)
        # The chain's states are draws from the tail itself. Those that would outweigh every draw of the proposal lie
        # where it did not reach, so their share is that of the mass that it missed.
        unseen = [np.mean(fit.log_weights > top) for fit, top in zip(fits, largest, strict=True)]
        checks = FittedWeights.of(
            draws=self.chain,
            samples=self.chain,
            unseen=scored * (shares @ unseen),
            drift=scored * max(fit.drift for fit in fits),
            moves=self.chain * len(fits),
            accepted=sum(fit.accepted for fit in fits),
        )
        tally.merge(checks)
        return tally
