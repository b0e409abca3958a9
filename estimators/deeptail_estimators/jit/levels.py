"""Multilevel splitting, for every null. A null draws the particles and moves them, and all else is decided here.

It calls `start_levels`, and then `next_level` and its own moves in turn, until it is given no clones. Kernels and
Python code call the same functions.

Particles are ordered by (score, height), where the height is an independent Exp(1) variable that breaks ties.
Above a level (ℓ, h), a state has the weight 1 if its score exceeds ℓ and exp(-h) if it equals ℓ. So a level can
lie inside a large block of equal scores, and no level repeats.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from deeptail_estimators.jit.compile import inlined, kernel
from deeptail_estimators.jit.random import STEP, U, below, exponential, mix

# The entries of `Levels.progress`.
_LOG_P, _DRAWS, _KILLED, _HEIGHT, _STALLED = range(5)


class Levels(NamedTuple):
    """The state of one replicate. Numbers that change are kept in arrays, since a kernel cannot alter a tuple."""

    scores: np.ndarray  # of the particles; the null updates those of the clones that it moves
    heights: np.ndarray
    order: np.ndarray  # the particles, with the last level's clones first
    bounds: np.ndarray  # the target and the last level, in the type of the scores
    progress: np.ndarray
    seeds: np.ndarray  # the random generator's state
    floor: float
    limit: float


@kernel
def start_levels(scores: np.ndarray, target: Any, floor: float, draws: int, limit: float, state: np.uint64) -> Levels:
    """Begin to estimate P(score ≥ `target`) from the `scores` of independent null states, which took `draws` draws.

    The replicate gives up where ln p falls below `floor`, or before it makes more than `limit` draws in all.
    """
    count, progress = len(scores), np.zeros(5)
    progress[_DRAWS], progress[_KILLED] = draws, count
    bounds = np.full(2, target, scores.dtype)
    return Levels(scores, np.empty(count), np.arange(count), bounds, progress, np.full(1, mix(state)), floor, limit)


@kernel
def next_level(run: Levels, moves: int, if_positive: bool) -> tuple[np.ndarray, np.ndarray, Any, float]:
    """Kill the lower half of the particles. Return the clones that replace them, their parents, and the new (ℓ, h).

    The null must copy each parent to its clone and make `moves` moves that stay above the level. The last clone is the
    highest particle that was killed. There are no clones once the replicate has ended; 0 `moves` end it as stalled.
    `if_positive` makes p conditional on a score of at least 0: levels count only once no score is negative.
    """
    scores, heights, order, progress = run.scores, run.heights, run.order, run.progress
    for p in order[: int(progress[_KILLED])]:
        heights[p] = exponential(next_seed(run)) + (progress[_HEIGHT] if scores[p] == run.bounds[1] else 0.0)
    count, negative = len(scores), int(np.sum(scores < 0)) if if_positive else 0
    killed = negative if 0 < negative < count // 2 else count // 2
    highest = select_lowest(order, killed, scores, heights)
    run.bounds[1], progress[_HEIGHT] = scores[highest], heights[highest]
    if killed < count // 2:  # the last negative scores
        run.bounds[1], progress[_HEIGHT] = 0, 0.0
    if not negative and run.bounds[1] >= run.bounds[0]:
        progress[_LOG_P], killed = progress[_LOG_P] + math.log(np.sum(scores >= run.bounds[0]) / count), 0
    else:
        progress[_LOG_P] += 0.0 if negative else math.log(1 - killed / count)
        if progress[_LOG_P] < run.floor or not moves:
            progress[_STALLED], killed = 1, 0
        elif progress[_DRAWS] + moves * killed > run.limit:
            progress[_LOG_P], killed = math.nan, 0
    progress[_DRAWS], progress[_KILLED] = progress[_DRAWS] + moves * killed, killed
    parents = np.empty(killed, np.int64)
    for i in range(killed):
        parents[i] = order[U(killed) + below(next_seed(run), count - killed)]
    return order[:killed], parents, run.bounds[1], progress[_HEIGHT]


@kernel
def outcome(run: Levels, accepted: int) -> tuple[float, int, int, bool]:
    """Return the fields of the `Replicate` that has ended."""
    return run.progress[_LOG_P], int(run.progress[_DRAWS]), accepted, run.progress[_STALLED] > 0


@inlined
def next_seed(run: Levels) -> np.uint64:
    run.seeds[0] += STEP
    return mix(run.seeds[0])


@inlined
def copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@kernel
def select_lowest(order: np.ndarray, count: int, scores: np.ndarray, heights: np.ndarray) -> int:
    """Bring the `count` lowest particles to the front of `order`, and return the highest of them.

    This is quickselect, with a partition that has no branch to mispredict.
    """
    start, last = 0, len(order) - 1
    while start < last:
        middle = (start + last) // 2
        pivot = order[middle]
        order[middle] = order[last]
        score, height, split = scores[pivot], heights[pivot], U(start)
        for i in range(U(start), U(last)):
            item = order[i]
            order[i] = order[split]
            order[split] = item
            split += U((scores[U(item)] < score) | ((scores[U(item)] == score) & (heights[U(item)] < height)))
        order[last] = order[split]
        order[split] = pivot
        place = int(np.int64(split))
        start, last = (place + 1 if place < count else start), (place - 1 if place >= count - 1 else last)
    return order[count - 1]
