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


class Tail(ABC):
    """One tail of a null distribution. No move takes a particle from one tail to another.

    A hypothesis has one or two, the observed one first, and p is the sum of ``multiplicity * P(tail)``.
    """

    multiplicity: int = 1  # 2 where the opposite tail is the mirror image of this one
    population_factor: int = 1  # multiplies the number of particles
    move_cost: float  # modelled seconds for a move
    moves: float  # forecast of the moves of a particle at one level
    depth: float  # forecast of -ln p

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
    particles, seconds, draws = particles * tails[0].population_factor, 0.0, 0.0
    for tail in tails:
        clones, moves = particles * tail.depth / math.log(4), effort * tail.moves
        seconds += particles * draw_cost + clones * (1e-7 + moves * tail.move_cost)
        draws += particles + clones * moves
    return 2e-4, seconds, FEWEST_REPLICATES, draws, 2 * tails[0].depth / particles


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
    stalled = sum(replicate.stalled for replicate in finished[: whole : len(tails)])
    return Replicates.of_logs(logs, draws, accepted, np.full(len(logs[0]), particles), stalled)
