"""Multilevel splitting with moves in NumPy, for statistics that users write. The levels are those of `jit.levels`."""

import math
from abc import abstractmethod
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from deeptail_estimators.core.errors import ArgumentError
from deeptail_estimators.core.tails import Replicate, Tail

# Splitting has stalled when this many levels raise the score by less than a thousandth of what all earlier ones did.
STALL_LEVELS = 64


class Level(NamedTuple):
    """The threshold that particles must stay above: a score, and a height that decides among equal scores."""

    score: float
    height: float

    def admits(self, new: np.ndarray, old: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Mark the moves from the `old` scores to the `new` ones that stay above this level."""
        allowed = new > self.score
        if (tied := new == self.score).any():
            allowed |= tied & ((old == self.score) | (rng.standard_exponential(len(new)) > self.height))
        return allowed


class NumpyTail(Tail):
    """A tail for which Python code draws the states, one in each row of an array, and moves them."""

    target: float
    min_log_p: float  # the ln p at which to give up
    initial_tuning: float

    @abstractmethod
    def start(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return `count` states from the null, and their scores."""

    @abstractmethod
    def steps(self, tuning: float) -> float:
        """Return the number of moves for each particle, given the tuning value that is carried between levels."""

    @abstractmethod
    def move(
        self, states: np.ndarray, scores: np.ndarray, level: Level, steps: int, tuning: float, rng: np.random.Generator
    ) -> tuple[int, float]:
        """Move the states in place, staying above the level. Return the moves accepted and the next tuning value."""

    def replicate(
        self, particles: int, effort: float, floor: float, limit: float, rng: np.random.Generator
    ) -> Replicate:
        from deeptail_estimators.jit import levels, random

        (states, scores), accepted, tuning = self.start(particles, rng), 0, self.initial_tuning
        floor, seed = float(max(floor, self.min_log_p)), random.seed_from(rng)
        run = levels.start_levels(scores, float(self.target), floor, particles, limit, seed)
        passed: list[float] = []
        while True:
            steps = 0 if self._has_stalled(passed) else math.ceil(effort * self.steps(tuning))
            clones, parents, score, height = levels.next_level(run, steps, False)
            if not len(clones):
                return Replicate(*levels.outcome(run, accepted))
            passed += [score] if score > -math.inf else []
            moved, moved_scores = states[parents], scores[parents]
            taken, tuning = self.move(moved, moved_scores, Level(score, height), steps, tuning, rng)
            states[clones], scores[clones], accepted = moved, moved_scores, accepted + taken

    def _has_stalled(self, passed: list[float]) -> bool:
        if len(passed) <= STALL_LEVELS:
            return False
        gain = passed[-1] - passed[-STALL_LEVELS]
        return gain <= 1e-3 * (passed[-STALL_LEVELS] - passed[0]) and gain < self.target - passed[-1]


class SplittableLike(Protocol):
    """The members of `Splittable`, whose module imports this one."""

    statistic: float
    draw_cost: float

    def states(self, count: int, rng: np.random.Generator) -> np.ndarray: ...
    def scores(self, states: np.ndarray) -> ArrayLike: ...
    def moved(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray: ...


class SplittableTail(NumpyTail):
    """The tail of a user's `Splittable`. The tuning value is the share of moves that the last level accepted."""

    population_factor, moves, depth = 2, 24, 20.0
    initial_tuning, min_log_p = 0.5, -1000 * math.log(10)

    def __init__(self, hypothesis: SplittableLike) -> None:
        self.hypothesis, self.move_cost = hypothesis, 2e-7 + hypothesis.draw_cost
        if not math.isfinite(observed := hypothesis.statistic):
            raise ArgumentError(f"statistic is {observed}; set it to the observed score")
        self.target = observed - 1e-13 * abs(observed)

    def _scores(self, states: np.ndarray) -> np.ndarray:
        scores = np.array(self.hypothesis.scores(states), dtype=float)
        if scores.shape != (len(states),) or np.isnan(scores).any():
            raise ArgumentError(f"scores(states) must give a number for each of the {len(states)} states, and no NaN")
        return scores

    def start(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        states = np.asarray(self.hypothesis.states(count, rng))
        return states, self._scores(states)

    def count_hits(self, draws: int, rng: np.random.Generator) -> int:
        counts = (min(4096, draws - done) for done in range(0, draws, 4096))
        return sum(int(np.count_nonzero(self.start(count, rng)[1] >= self.target)) for count in counts)

    def steps(self, tuning: float) -> float:
        return min(12 / tuning, 400)

    def move(
        self, states: np.ndarray, scores: np.ndarray, level: Level, steps: int, tuning: float, rng: np.random.Generator
    ) -> tuple[int, float]:
        taken = 0
        for _ in range(steps):
            proposal = np.asarray(self.hypothesis.moved(states.copy(), rng))
            new = self._scores(proposal)
            allowed = level.admits(new, scores, rng)
            # A move that leaves the score as it was is allowed at every level, and says nothing of the mixing.
            taken += int(np.count_nonzero(allowed & (new != scores)))
            states[allowed], scores[allowed] = proposal[allowed], new[allowed]
        return taken, (taken + 1) / (steps * len(states))
