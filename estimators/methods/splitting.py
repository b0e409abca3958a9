"""``splitting``: a rare event as a chain of likely ones."""

import math
from dataclasses import dataclass

import numpy as np

from deeptail.estimators.capabilities import Cost, Sided
from deeptail.estimators.errors import ArgumentError
from deeptail.estimators.hypotheses.base import Hypothesis
from deeptail.estimators.methods.base import Estimator
from deeptail.estimators.sides import Forecast, Replicate
from deeptail.estimators.tallies.replicates import FEWEST_REPLICATES, Replicates

# The far side is given up once it is this far below the observed one in ln p.
NEGLIGIBLE = 12


@dataclass(frozen=True, kw_only=True)
class Splitting(Estimator):
    """Adaptive multilevel splitting.

    A population of null draws loses its lower half. Copies of the others take their places, and move at random while
    staying above the level at which the cut was made. After L halvings the population stands for an event of
    probability 2^-L, and this goes on until it reaches the observed value. The number of moves at a level is fixed
    before it begins, which keeps each replicate unbiased; independent replicates give the error. For most
    gene sets, a replicate reaches the last level in one weighted step instead.

    `particles` is the size of the population, and `effort` scales the number of moves.

    >>> import deeptail as dt
    >>> hypothesis = dt.TwoSample(range(20), range(17, 37))
    >>> round(dt.estimate(hypothesis, estimator=dt.estimators.Splitting(particles=256)).log10_p)
    -7
    """

    name, needs = "splitting", Sided
    particles: int = 128
    effort: float = 1.0

    def __post_init__(self) -> None:
        if not 16 <= self.particles <= 100_000:
            raise ArgumentError(f"splitting cannot take particles={self.particles}; give 16 to 100000")
        if not 0 < self.effort <= 1000:
            raise ArgumentError(f"splitting cannot take effort={self.effort}; give a number above 0 and up to 1000")

    def cost(self, hypothesis: Hypothesis) -> Cost:
        sides = Sided.of(hypothesis).sides()
        particles = self.particles * sides[0].crowd
        forecasts = [side.forecast(particles, self.effort, Sided.of(hypothesis).draw_cost) for side in sides]
        total = Forecast(*map(sum, zip(*forecasts, strict=True)))
        return Cost(2e-4 + total.setup, total.seconds, FEWEST_REPLICATES, total.draws, forecasts[0].variance)

    def run(
        self, hypothesis: Hypothesis, samples: int, rng: np.random.Generator, limit: float = math.inf
    ) -> Replicates:
        sides = Sided.of(hypothesis).sides()
        particles = self.particles * sides[0].crowd
        finished: list[Replicate] = []
        draws = accepted = 0
        for number in range(samples * len(sides)):
            if draws + particles > limit:
                break
            side = sides[number % len(sides)]
            floor = -math.inf if side is sides[0] else finished[-1].log_p - NEGLIGIBLE
            replicate = side.replicate(particles, self.effort, floor, float(limit - draws), rng)
            draws, accepted = draws + replicate.draws, accepted + replicate.accepted
            if math.isnan(replicate.log_p):
                break
            finished.append(replicate)
        whole = len(finished) - len(finished) % len(sides)
        logs = [
            np.array([replicate.log_p for replicate in finished[i : whole : len(sides)]]) + math.log(side.copies)
            for i, side in enumerate(sides)
        ]
        near = finished[: whole : len(sides)]
        worths = np.array([replicate.worth or particles for replicate in near], dtype=float)
        return Replicates.of_logs(logs, draws, accepted, worths, sum(replicate.stalled for replicate in near))
