"""The permutation null of a function that the user wrote."""

import itertools
import math
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import numpy as np

from deeptail.estimators.errors import ArgumentError, EstimatorError
from deeptail.estimators.permutations.base import PermutationNull, log_choose, swaps_per_level
from deeptail.estimators.population import Level, Population
from deeptail.estimators.sides import Side
from deeptail.estimators.streams import stream

Statistic = Callable[[np.ndarray, np.ndarray], float]

# Statistics that differ by less than this share of their usual size are equal but for rounding.
TOLERANCE = 1e-9
BLOCK_VALUES = 1 << 16
_NAN = "the statistic gave NaN for a permutation; make it return a number for every division of the values"


class UserStatistic(PermutationNull):
    """A state is all values in some order, of which the first `size` are x."""

    def __init__(self, function: Statistic, x: np.ndarray, y: np.ndarray, alternative: str) -> None:
        self.function, self.pooled, self.size = function, np.concatenate([x, y]), len(x)
        self.compiled = hasattr(function, "py_func")
        answer = np.asarray(function(x.copy(), y.copy()))
        if answer.ndim or answer.dtype.kind not in "biuf" or not np.isfinite(answer):
            shown = f"an array of shape {answer.shape}" if answer.ndim else repr(answer.item())
            raise ArgumentError(f"statistic(x, y) gave {shown}; return one finite number")
        self.statistic = float(answer)
        self.draw_cost = 5e-8 + 1e-8 * len(self.pooled) + (0 if self.compiled else 1e-5)
        self.log_subsets = log_choose(len(self.pooled), self.size)

        self.probes = self.evaluate(self.shuffled(32, stream(0)))
        self.unit = TOLERANCE * (max(abs(self.statistic), _usual_size(self.probes)) or 1.0)
        near = {"greater": 1, "less": -1}.get(alternative, -1 if self.statistic < 0 else 1)
        self.signs = (near, -near) if alternative == "two-sided" else (near,)
        # Scores are whole numbers of `unit`, so that rounding does not break a tie into many small levels.
        self.target = round(near * self.statistic / self.unit) - 1.0
        self.certain_log_p = 0.0 if alternative == "two-sided" and self.target <= 0 else None

    def loop(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return _compiled(function) if self.compiled else function

    def shuffled(self, count: int, rng: np.random.Generator) -> np.ndarray:
        states = np.tile(self.pooled, (count, 1))
        return rng.permuted(states, axis=1, out=states)

    def evaluate(self, states: np.ndarray) -> np.ndarray:
        values, before = np.empty(len(states)), states[0].copy()
        self.loop(_evaluate)(self.function, states, self.size, values)
        if not np.array_equal(before, states[0]):
            raise ArgumentError("statistic(x, y) changes its arguments; let it work on copies")
        if np.isnan(values).any():
            raise EstimatorError(_NAN)
        return values

    def _hits(self, states: np.ndarray) -> int:
        scores = np.rint(self.evaluate(states) / self.unit)
        return int(np.count_nonzero(np.max([sign * scores for sign in self.signs], axis=0) >= self.target))

    @property
    def _block(self) -> int:
        return 1 + BLOCK_VALUES // len(self.pooled)

    def count_hits(self, draws: int, rng: np.random.Generator) -> int:
        return sum(
            self._hits(self.shuffled(min(self._block, draws - done), rng)) for done in range(0, draws, self._block)
        )

    def sides(self) -> list[Side]:
        return [_Signed(self, sign) for sign in self.signs]

    @cached_property
    def exact_cost(self) -> float:  # type: ignore[override]
        """Listing the subsets is enough only if the order within a group does not matter."""
        if self.log_subsets > 25:
            return math.inf
        states = self.shuffled(32, stream(0))
        states[:, : self.size].sort()
        states[:, self.size :].sort()
        if not np.allclose(self.evaluate(states), self.probes, rtol=0, atol=self.unit):
            return math.inf
        return math.exp(self.log_subsets) * (self.draw_cost + 1e-6)

    def exact_log_p(self) -> float:
        subsets, hits = itertools.combinations(range(len(self.pooled)), self.size), 0
        while block := list(itertools.islice(subsets, self._block)):
            outside = np.ones((len(block), len(self.pooled)), dtype=bool)
            np.put_along_axis(outside, np.array(block), False, axis=1)
            hits += self._hits(self.pooled[np.argsort(outside, axis=1, kind="stable")])
        return math.log(hits) - self.log_subsets


class _Signed(Population):
    """The pace is the share of swaps that the last level accepted."""

    first_pace = 0.5

    def __init__(self, null: UserStatistic, sign: int) -> None:
        self.null, self.scale, self.target = null, sign / null.unit, null.target
        self.deepest = -null.log_subsets - 10
        self.move_cost = null.draw_cost / (4 if null.compiled else 1)
        self.moves = self.steps(0.3)
        spread = _usual_size(null.probes - np.median(np.nan_to_num(null.probes))) / 0.8 or math.inf
        self.depth = min(5 + (null.statistic / spread) ** 2 / 2, null.log_subsets + 1)

    def start(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        states = self.null.shuffled(count, rng)
        return states, np.rint(self.null.evaluate(states) * self.scale)

    def steps(self, pace: float) -> float:
        size, total = self.null.size, len(self.null.pooled)
        return swaps_per_level(min(size, total - size), total, pace)

    def move(
        self, states: np.ndarray, scores: np.ndarray, level: Level, steps: int, pace: float, rng: np.random.Generator
    ) -> tuple[int, float]:
        null, shape = self.null, (len(states), steps)
        swaps = rng.integers(null.size, size=shape), rng.integers(null.size, len(null.pooled), size=shape)
        may_tie = rng.random(shape) < math.exp(-level.height)
        taken = null.loop(_swap)(null.function, states, null.size, self.scale, scores, level.score, *swaps, may_tie)
        if taken < 0:
            raise EstimatorError(_NAN)
        return taken, (taken + 1) / may_tie.size


def _usual_size(values: np.ndarray) -> float:
    finite = np.abs(values[np.isfinite(values)])
    return float(np.quantile(finite, 0.6)) if len(finite) else 0.0


@cache
def _compiled(loop: Callable[..., Any]) -> Callable[..., Any]:
    """The loops below run as they are around a Python statistic, and compiled around a compiled one."""
    import numba

    return numba.njit(nogil=True)(loop)


def _evaluate(statistic: Statistic, states: np.ndarray, size: int, out: np.ndarray) -> None:
    for i in range(len(states)):
        out[i] = statistic(states[i, :size], states[i, size:])


def _swap(
    statistic: Statistic,
    states: np.ndarray,
    size: int,
    scale: float,
    scores: np.ndarray,
    level: float,
    firsts: np.ndarray,
    seconds: np.ndarray,
    may_tie: np.ndarray,
) -> int:
    """Returns the number of swaps of unequal values that were taken, or -1 on meeting a NaN."""
    taken = 0
    for p in range(len(states)):
        values = states[p]
        x, y = values[:size], values[size:]
        for step in range(firsts.shape[1]):
            i, j = firsts[p, step], seconds[p, step]
            if values[i] == values[j]:
                continue
            values[i], values[j] = values[j], values[i]
            score = np.rint(statistic(x, y) * scale)
            if score != score:
                return -1
            if score > level or (score == level and (scores[p] == level or may_tie[p, step])):
                scores[p] = score
                taken += 1
            else:
                values[i], values[j] = values[j], values[i]
    return taken
