"""Multilevel splitting of a p-value that is the sum of one or two tails."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from deeptail_estimators.tallies.replicates import FEWEST_REPLICATES, Replicates

# The opposite tail is abandoned once its ln p is this far below that of the observed tail.
NEGLIGIBLE = 12


class Replicate(NamedTuple):
    """The result of one independent run of splitting."""

    log_p: float  # of an unbiased estimate; NaN if the limit on draws came first
    draws: int
    accepted: int
    stalled: bool = False  # the levels stopped rising, so `log_p` is only an upper limit
    effective_particles: float | None = None  # the number that would be as precise, if not the population's size


class Forecast(NamedTuple):
    """The modelled cost and precision of one replicate."""

    seconds: float
    draws: float
    variance: float  # of its ln p
    setup: float = 0.0  # seconds, once a batch


class Tail(ABC):
    """One tail of a null distribution. No move takes a particle from one tail to another.

    A hypothesis has one or two, the observed one first, and p is the sum of ``multiplicity * P(tail)``.
    """

    multiplicity: int = 1  # 2 where the opposite tail is the mirror image of this one
    population_factor: int = 1  # multiplies the number of particles
    move_cost: float  # modelled seconds for a move
    moves: float  # forecast of the moves of a particle at one level
    depth: float  # forecast of -ln p

    def forecast(self, particles: int, effort: float, draw_cost: float) -> Forecast:
        clones, moves = particles * self.depth / math.log(4), effort * self.moves
        seconds = particles * draw_cost + clones * (1e-7 + moves * self.move_cost)
        return Forecast(seconds, particles + clones * moves, 2 * self.depth / particles)

    @abstractmethod
    def replicate(
        self, particles: int, effort: float, floor: float, limit: float, rng: np.random.Generator
    ) -> Replicate:
        """Run splitting once, with at most `limit` draws. `effort` scales the number of moves.

        If ln p falls below `floor`, stop and return that as an upper limit.
        """


def cost_of_splitting(
    tails: list[Tail], particles: int, effort: float, draw_cost: float
) -> tuple[float, float, int, float, float]:
    """Return the fields of the `Cost` of splitting these tails."""
    forecasts = [tail.forecast(particles * tails[0].population_factor, effort, draw_cost) for tail in tails]
    total = Forecast(*map(sum, zip(*forecasts, strict=True)))
    return 2e-4 + total.setup, total.seconds, FEWEST_REPLICATES, total.draws, forecasts[0].variance


def split_tails(
    tails: list[Tail], samples: int, particles: int, effort: float, rng: np.random.Generator, limit: float
) -> Replicates:
    """Run `samples` replicates for each tail, or as many as `limit` draws allow, and tally them."""
    particles *= tails[0].population_factor
    finished: list[Replicate] = []
    draws = accepted = 0
    for number in range(samples * len(tails)):
        if draws + particles > limit:
            break
        tail = tails[number % len(tails)]
        floor = -math.inf if tail is tails[0] else finished[-1].log_p - NEGLIGIBLE
        replicate = tail.replicate(particles, effort, floor, float(limit - draws), rng)
        draws, accepted = draws + replicate.draws, accepted + replicate.accepted
        if math.isnan(replicate.log_p):
            break
        finished.append(replicate)
    whole = len(finished) - len(finished) % len(tails)
    logs = [
        np.array([replicate.log_p for replicate in finished[i : whole : len(tails)]]) + math.log(tail.multiplicity)
        for i, tail in enumerate(tails)
    ]
    near = finished[: whole : len(tails)]
    sizes = np.array([replicate.effective_particles or particles for replicate in near], dtype=float)
    return Replicates.of_logs(logs, draws, accepted, sizes, sum(replicate.stalled for replicate in near))
