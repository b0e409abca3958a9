"""The chance of a least p-value, from weighted draws of several statistics."""

import math

import numpy as np

from deeptail_estimators.jit.compile import kernel


@kernel
def least_chances(
    statistics: np.ndarray,
    order: np.ndarray,
    reach: np.ndarray,
    margins: np.ndarray,
    weights: np.ndarray,
    groups: np.ndarray,
    repeats: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the least of the statistics' own tail weights, and the weight of the draws as extreme in any statistic.

    Statistic k has the draws ``order[k]``, descending, of which `reach[k]` are in its tail (-1 if it cannot be the
    least). Values within `margins[k]` of each other are equal, and -inf is never in a tail. Each row of `repeats` gives
    one answer, in which a draw counts as often as that row says of its group. Also returns the first answer's draws.
    """
    least, union = np.full(len(repeats), math.inf), np.zeros(len(repeats))
    marks, scaled = np.full(len(weights), -1), np.empty(len(weights))
    for answer in range(len(repeats) - 1, -1, -1):
        for draw in range(len(weights)):
            scaled[draw] = weights[draw] * repeats[answer, groups[draw]]
        for k in range(len(order)):
            total, rank = 0.0, 0
            while rank < reach[k] and total < least[answer]:
                total, rank = total + scaled[order[k, rank]], rank + 1
            if reach[k] >= 0:
                least[answer] = min(least[answer], total)
        for k in range(len(order)):
            total, start = 0.0, 0
            while start < order.shape[1] and statistics[k, order[k, start]] > -math.inf:
                stop, edge = start, statistics[k, order[k, start]] - margins[k]
                while stop < order.shape[1] and statistics[k, order[k, stop]] >= edge:
                    total, stop = total + scaled[order[k, stop]], stop + 1
                    if stop == reach[k]:
                        break
                if total > least[answer] * (1 + 1e-9):
                    break
                for rank in range(start, stop):
                    draw = order[k, rank]
                    union[answer] += scaled[draw] * (marks[draw] != answer)
                    marks[draw] = answer
                start = stop
    return least, union, marks == 0
