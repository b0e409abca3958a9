"""The steps of multilevel splitting that all compiled nulls share.

Particles are ordered by (score, height), where the height is an independent Exp(1) variable that breaks ties.
Above a level (ℓ, h), a state has the weight 1 if its score exceeds ℓ and exp(-h) if it equals ℓ. So a level can
lie inside a large block of equal scores, and no level repeats.
"""

import numpy as np

from deeptail_estimators.jit.compile import inlined, kernel
from deeptail_estimators.jit.random import U, exponential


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


@inlined
def fresh_height(score: float, level: float, level_height: float, bits: np.uint64) -> float:
    """Draw a new height for a particle, given that it is above the level."""
    return exponential(bits) + (level_height if score == level else 0.0)
