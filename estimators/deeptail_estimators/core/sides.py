"""Splitting of a tail that has one side or two."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from deeptail_estimators.tallies.replicates import FEWEST_REPLICATES, Replicates

# The far side is given up once it is this far below the observed one in ln p.
NEGLIGIBLE = 12


class Replicate(NamedTuple):
    log_p: float  # of an unbiased estimate; NaN if the limit on draws came first
    draws: int
    accepted: int
    stalled: bool = False  # the levels stopped rising, so `log_p` is only an upper limit
    worth: float | None = None  # the independent particles that would be as precise, if not as many as it was given


class Forecast(NamedTuple):
    """Of one replicate."""

    seconds: float
    draws: float
    variance: float  # of its logarithm
    setup: float = 0.0  # seconds, once a batch


class Side(ABC):
    """A part of the tail between which and the other parts no particle can cross.

    A hypothesis has one or two, the observed one first, and p is the sum of ``copies * P(side)``.
    """

    copies: int = 1  # 2 where the other side is the mirror image of this one
    crowd: int = 1  # multiplies the number of particles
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
        """Split once. `effort` scales the moves. Below ln p = `floor`, stop with that upper limit."""


def cost_of_sides(
    sides: list[Side], particles: int, effort: float, draw_cost: float
) -> tuple[float, float, int, float, float]:
    """The fields of a `Cost`."""
    forecasts = [side.forecast(particles * sides[0].crowd, effort, draw_cost) for side in sides]
    total = Forecast(*map(sum, zip(*forecasts, strict=True)))
    return 2e-4 + total.setup, total.seconds, FEWEST_REPLICATES, total.draws, forecasts[0].variance


def split_sides(
    sides: list[Side], samples: int, particles: int, effort: float, rng: np.random.Generator, limit: float
) -> Replicates:
    particles *= sides[0].crowd
    finished: list[Replicate] = []
    draws = accepted = 0
    for number in range(samples * len(sides)):
        if draws + particles > limit:
            break
        side = sides[number % len(sides)]
        floor = -math.inf if side is sides[0] else finished[-1].log_p - NEGLIGIBLE
        replicate = side.replicate(particles, effort, floor, float(limit - draws), rng)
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
