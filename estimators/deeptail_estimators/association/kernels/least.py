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


@kernel
def distances_from_edge(
    statistics: np.ndarray,
    order: np.ndarray,
    reach: np.ndarray,
    margins: np.ndarray,
    weights: np.ndarray,
    groups: np.ndarray,
    group_count: int,
    furthest: float,
) -> np.ndarray:
    """Return by how many standard errors each draw's least p-value exceeds the observed one, or inf beyond `furthest`.

    The arguments are those of `least_chances`. Two tails share most of their draws, so the error is that of the
    difference between them. A draw that ties with no other makes no jump, and is infinitely far on its side.
    """
    count, size = order.shape
    observed, distances = np.zeros((count, group_count)), np.full(size, math.inf)
    for k in range(count):
        for rank in range(reach[k]):
            observed[k, groups[order[k, rank]]] += weights[order[k, rank]]
    gaps, totals, squares = np.empty((count, group_count)), np.empty(count), np.empty(count)
    for k in range(count):
        for j in range(count):
            totals[j] = squares[j] = 0.0
            for group in range(group_count):
                gaps[j, group] = -observed[j, group]
                totals[j], squares[j] = totals[j] + gaps[j, group], squares[j] + gaps[j, group] ** 2
        start, tail = 0, 0.0
        while start < size and statistics[k, order[k, start]] > -math.inf:
            stop, edge = start, statistics[k, order[k, start]] - margins[k]
            while stop < size and statistics[k, order[k, stop]] >= edge:
                weight, group = weights[order[k, stop]], groups[order[k, stop]]
                for j in range(count):
                    squares[j] += weight * (2 * gaps[j, group] + weight)
                    gaps[j, group] += weight
                    totals[j] += weight
                stop, tail = stop + 1, tail + weight
                if stop == reach[k]:
                    break
            # What is beyond a statistic's own observed value is so for certain.
            square = math.inf if 0 <= reach[k] < stop else -math.inf
            for j in range(count):
                if j != k and reach[j] >= 0 and abs(totals[j]) > 1e-9 * tail:
                    scatter = max(squares[j] - totals[j] ** 2 / group_count, 1e-18 * tail**2 + 1e-300)
                    square = max(square, totals[j] * abs(totals[j]) / scatter)
            distance = math.copysign(math.sqrt(abs(square) * (1 - 1 / group_count)), square)
            if distance > furthest:
                break
            if stop == start + 1:
                distance = math.inf if distance > 0 else -math.inf
            for rank in range(start, stop):
                distances[order[k, rank]] = min(distances[order[k, rank]], distance)
            start = stop
    return distances
