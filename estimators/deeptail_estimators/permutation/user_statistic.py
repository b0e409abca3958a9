"""The permutation null of a function that the user wrote."""

import inspect
import itertools
import math
from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from deeptail_estimators.core.errors import ArgumentError, EstimatorError
from deeptail_estimators.core.numpy_splitting import Level, NumpyTail
from deeptail_estimators.core.streams import stream
from deeptail_estimators.core.swaps import swaps_per_level
from deeptail_estimators.core.tails import Tail
from deeptail_estimators.permutation.base import PermutationNull, draw_permutations, log_choose

Statistic = Callable[..., Any]

# Statistics that differ by less than this share of their usual size are equal but for rounding.
TOLERANCE = 1e-9
BLOCK_VALUES = 1 << 16
# How many of a particle's moves at each level are those of `slide_ranks`.
_SLIDES = 4
_NAN = "the statistic gave NaN for a permutation; make it return a number for every division of the values"


class UserStatistic(PermutationNull):
    """The permutation null of a user's function.

    A state is all samples in some order, of which the first `size` are x. Each place keeps its stratum.
    """

    def __init__(
        self,
        function: Statistic,
        x: np.ndarray,
        y: np.ndarray,
        alternative: str,
        strata: np.ndarray | None = None,
        vectorized: bool | None = None,
    ) -> None:
        self.function, self.pooled, self.size = function, np.concatenate([x, y]), len(x)
        self.strata = np.zeros(len(self.pooled), np.int64) if strata is None else strata
        self.people = np.bincount(self.strata)
        self.sizes = np.bincount(self.strata[: self.size], minlength=len(self.people))
        self.log_subsets = sum(map(log_choose, self.people.tolist(), self.sizes.tolist()))
        self.compiled, self.vectorized = hasattr(function, "py_func") and not vectorized, False
        along_samples = partial(function, axis=-x.ndim)
        axis = None if self.compiled else _axis_of(function)
        if vectorized or (axis is not None and axis.default is axis.empty):
            if axis is None and not _takes_any_keyword(function):
                raise ArgumentError(
                    "a vectorized statistic is called as statistic(x, y, axis=...); give it that keyword"
                )
            self.function = along_samples
        answer = np.asarray(self.function(x.copy(), y.copy()))
        if answer.ndim or answer.dtype.kind not in "biuf" or not np.isfinite(answer):
            shown = f"an array of shape {answer.shape}" if answer.ndim else repr(answer.item())
            raise ArgumentError(f"statistic(x, y) gave {shown}; return one finite number")
        self.statistic = float(answer)

        states = self.draw_states(32, stream(0))
        self.probes = self.evaluate(states)
        if vectorized or (vectorized is None and axis is not None):
            self._vectorize(along_samples, states, insist=bool(vectorized))
        self.draw_cost = 5e-8 + 1e-8 * self.pooled.size + (0 if self.compiled or self.vectorized else 1e-5)
        self.unit = TOLERANCE * (max(abs(self.statistic), _usual_size(self.probes)) or 1.0)
        near = {"greater": 1, "less": -1}.get(alternative, -1 if self.statistic < 0 else 1)
        self.signs = (near, -near) if alternative == "two-sided" else (near,)
        # Scores are whole numbers of `unit`, so that rounding does not break a tie into many small levels.
        self.target = round(near * self.statistic / self.unit) - 1.0
        if (alternative == "two-sided" and self.target <= 0) or not self.log_subsets > 1e-9:
            self.certain_log_p = 0.0

    def _vectorize(self, function: Statistic, states: np.ndarray, *, insist: bool) -> None:
        """Call the function on many divisions at once from here on, if that gives the same as calling it on each."""
        try:
            together = np.asarray(function(states[:, : self.size].copy(), states[:, self.size :].copy()), float)
        except Exception:
            if insist:
                raise
            return
        margin = TOLERANCE * _usual_size(self.probes)
        if together.shape == self.probes.shape and np.allclose(together, self.probes, TOLERANCE, margin):
            self.function, self.vectorized = function, True
        elif insist:
            raise ArgumentError(
                "statistic(x, y, axis=...) gives other values for many divisions at once than for each alone; pass "
                "axis on to every sum or mean over the samples, or leave vectorized out"
            )

    def loop(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Return one of this module's loops, compiled if the user's statistic is."""
        return _compile(function) if self.compiled else function

    def draw_states(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.pooled.take(draw_permutations(self.strata, count, rng), axis=0)

    def evaluate(self, states: np.ndarray) -> np.ndarray:
        values, before = np.empty(len(states)), states[0].copy()
        if self.vectorized:
            values[:] = self.function(states[:, : self.size], states[:, self.size :])
        else:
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
        return 1 + BLOCK_VALUES // self.pooled.size

    def count_hits(self, draws: int, rng: np.random.Generator) -> int:
        return sum(
            self._hits(self.draw_states(min(self._block, draws - done), rng)) for done in range(0, draws, self._block)
        )

    def tails(self) -> list[Tail]:
        return [_SignedTail(self, sign) for sign in self.signs]

    @cached_property
    def exact_cost(self) -> float:  # type: ignore[override]
        """The modelled seconds to list all subsets, or infinity if the order within a group matters."""
        if self.log_subsets > 25:
            return math.inf
        orders = draw_permutations(self.strata, 32, stream(0))
        if not np.allclose(
            self.evaluate(self._states_of_subsets(orders[:, : self.size])), self.probes, rtol=0, atol=self.unit
        ):
            return math.inf
        return math.exp(self.log_subsets) * (self.draw_cost + 1e-6)

    def _states_of_subsets(self, subsets: np.ndarray) -> np.ndarray:
        """The states in which x is each of these subsets of the samples."""
        outside = np.ones((len(subsets), len(self.pooled)), dtype=bool)
        np.put_along_axis(outside, subsets, False, axis=1)
        places = np.argsort(np.argsort(self.strata, kind="stable"))
        return self.pooled[np.argsort(2 * self.strata + outside, axis=1, kind="stable")[:, places]]

    def exact_log_p(self) -> float:
        # The largest stratum's subsets are never all in memory.
        largest, *others = (
            itertools.combinations(np.flatnonzero(self.strata == s).tolist(), self.sizes[s])
            for s in np.argsort(-np.vectorize(log_choose)(self.people, self.sizes))
        )
        others, hits = [list(each) for each in others], 0  # type: ignore[misc]
        subsets = (sum(rest, first) for first in largest for rest in itertools.product(*others))
        while block := list(itertools.islice(subsets, self._block)):
            hits += self._hits(self._states_of_subsets(np.array(block)))
        return math.log(hits) - self.log_subsets

    def slide_ranks(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Replace each sample by the one a random number of ranks further up or down in its stratum, cyclically.

        That preserves the null, and carries a group of similar values to other values, where swaps would have to
        scatter it.
        """
        keys = states.reshape(*states.shape[:2], -1)
        strata = np.broadcast_to(self.strata, keys.shape[:2])
        order = np.lexsort(np.array([rng.random(strata.shape), *keys.transpose(2, 0, 1)[::-1], strata]))
        people = self.people.repeat(self.people)
        first = (np.cumsum(self.people) - self.people).repeat(self.people)
        shifts = np.floor(rng.random((len(states), 1)) * people).astype(np.int64) * rng.choice(
            [-1, 1], (len(states), 1)
        )
        ranks = np.arange(len(people)) - first
        ranks = np.where(rng.random((len(states), 1)) < 0.5, ranks + shifts, shifts - ranks) % people
        moved, each = np.empty_like(states), np.arange(len(states))[:, None]
        moved[each, order] = states[each, np.take_along_axis(order, first + ranks, axis=1)]
        return moved

    def draw_swaps(self, shape: tuple[int, int], rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draw swaps at random: places in x, each with a place in y that is in the same stratum."""
        others = self.people - self.sizes
        movable = np.flatnonzero(others[self.strata[: self.size]])
        firsts = movable[rng.integers(len(movable), size=shape)]
        stratum, places = self.strata[firsts], self.size + np.argsort(self.strata[self.size :], kind="stable")
        return firsts, places[(np.cumsum(others) - others)[stratum] + rng.integers(others[stratum])]


class _SignedTail(NumpyTail):
    """One tail of a user's statistic. The tuning value is the share of swaps that the last level accepted."""

    initial_tuning = 0.5

    def __init__(self, null: UserStatistic, sign: int) -> None:
        self.null, self.scale, self.target = null, sign / null.unit, null.target
        self.min_log_p = -null.log_subsets - 10
        self.move_cost = null.draw_cost / (4 if null.compiled else 1) + 5e-7 * null.vectorized
        self.moves = self.steps(0.3)
        spread = _usual_size(null.probes - np.median(np.nan_to_num(null.probes))) / 0.8 or math.inf
        self.depth = min(5 + (null.statistic / spread) ** 2 / 2, null.log_subsets + 1)

    def start(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        states = self.null.draw_states(count, rng)
        return states, np.rint(self.null.evaluate(states) * self.scale)

    def steps(self, tuning: float) -> float:
        size, total = self.null.size, len(self.null.pooled)
        return swaps_per_level(min(size, total - size), total, tuning)

    def move(
        self, states: np.ndarray, scores: np.ndarray, level: Level, steps: int, tuning: float, rng: np.random.Generator
    ) -> tuple[int, float]:
        slides = min(_SLIDES, steps // 4)
        null, shape = self.null, (len(states), steps - slides)
        for _ in range(slides):
            proposal = null.slide_ranks(states, rng)
            new = np.rint(null.evaluate(proposal) * self.scale)
            allowed = level.admits(new, scores, rng)
            states[allowed], scores[allowed] = proposal[allowed], new[allowed]
        pairs, may_tie = null.draw_swaps(shape, rng), rng.random(shape) < math.exp(-level.height)
        rows = states.reshape(*states.shape[:2], -1)
        if null.vectorized:
            taken = sum(
                self._swap_all(states, rows, scores, level, *step)
                for step in zip(*(a.T for a in (*pairs, may_tie)), strict=True)
            )
        else:
            taken = null.loop(_swap)(
                null.function, states, rows, null.size, self.scale, scores, level.score, *pairs, may_tie
            )
        if taken < 0:
            raise EstimatorError(_NAN)
        return taken, (taken + 1) / may_tie.size

    def _swap_all(
        self,
        states: np.ndarray,
        rows: np.ndarray,
        scores: np.ndarray,
        level: Level,
        i: np.ndarray,
        j: np.ndarray,
        may_tie: np.ndarray,
    ) -> int:
        """One step of `_swap` for all particles in one call."""
        each = np.arange(len(states))
        first, second = rows[each, i], rows[each, j]
        rows[each, i], rows[each, j] = second, first
        new = np.rint(self.null.evaluate(states) * self.scale)
        kept = (new > level.score) | ((new == level.score) & ((scores == level.score) | may_tie))
        rows[each[~kept], i[~kept]], rows[each[~kept], j[~kept]] = first[~kept], second[~kept]
        scores[kept] = new[kept]
        return int(np.count_nonzero(kept & (first != second).any(axis=1)))


def _parameters(function: Statistic) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []


def _axis_of(function: Statistic) -> inspect.Parameter | None:
    return next((each for each in _parameters(function)[2:] if each.name == "axis"), None)


def _takes_any_keyword(function: Statistic) -> bool:
    return any(each.kind is each.VAR_KEYWORD for each in _parameters(function))


def _usual_size(values: np.ndarray) -> float:
    finite = np.abs(values[np.isfinite(values)])
    return float(np.quantile(finite, 0.6)) if len(finite) else 0.0


@cache
def _compile(loop: Callable[..., Any]) -> Callable[..., Any]:
    """Compile one of the loops below, for a compiled statistic. Around a Python statistic they run as they are."""
    import numba

    return numba.njit(nogil=True)(loop)


def _evaluate(statistic: Statistic, states: np.ndarray, size: int, out: np.ndarray) -> None:
    for i in range(len(states)):
        out[i] = statistic(states[i, :size], states[i, size:])


def _swap(
    statistic: Statistic,
    states: np.ndarray,
    rows: np.ndarray,
    size: int,
    scale: float,
    scores: np.ndarray,
    level: float,
    firsts: np.ndarray,
    seconds: np.ndarray,
    may_tie: np.ndarray,
) -> int:
    """Propose the swaps for each particle in turn, and accept those that stay above the level.

    Return the number of accepted swaps of unequal values, or -1 on meeting a NaN. `rows` is a view of the states with
    an axis of columns, even if they have only one.
    """
    taken = 0
    for p in range(len(states)):
        values, x, y = rows[p], states[p, :size], states[p, size:]
        for step in range(firsts.shape[1]):
            i, j = firsts[p, step], seconds[p, step]
            differ = False
            for c in range(values.shape[1]):
                differ |= values[i, c] != values[j, c]
                values[i, c], values[j, c] = values[j, c], values[i, c]
            if not differ:
                continue
            score = np.rint(statistic(x, y) * scale)
            if score != score:
                return -1
            if score > level or (score == level and (scores[p] == level or may_tie[p, step])):
                scores[p] = score
                taken += 1
            else:
                for c in range(values.shape[1]):
                    values[i, c], values[j, c] = values[j, c], values[i, c]
    return taken
