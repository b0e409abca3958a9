"""The counts of Westfall and Young's step-down procedure."""

import numpy as np

from deeptail_estimators.jit.compile import kernel


@kernel
def count(values: np.ndarray, order: np.ndarray, targets: np.ndarray, two_sided: bool, hits: np.ndarray) -> None:
    """Add to each row's `hits` the permutations in which it, or a row before it in `order`, reaches its target."""
    largest = np.full(values.shape[1], -np.inf)
    for row in order:
        own, target, reached = values[row], targets[row], 0
        for j in range(len(largest)):
            value = abs(own[j]) if two_sided else own[j]
            value = value if value > largest[j] else largest[j]
            largest[j] = value
            reached += value >= target
        hits[row] += reached


@kernel
def correct_for_missing(x: np.ndarray, missing: np.ndarray, orders: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return what to add to x times y[orders], so that each row's y is shuffled among the samples that it has.

    A sample that would get the y of a missing one follows the permutation on to the next that is present. That gives
    a uniform permutation of those present. `orders` has a column for each permutation.
    """
    samples, count = orders.shape
    added, forward, back = (
        np.zeros((len(x), count)),
        np.ascontiguousarray(orders.T),
        np.empty((count, samples), np.int64),
    )
    for b in range(count):
        for i in range(samples):
            back[b, forward[b, i]] = i
    for row in range(len(x)):
        gaps = np.flatnonzero(missing[row])
        for b in range(count):
            for gap in gaps:
                sample = back[b, gap]
                if not missing[row, sample]:
                    giver = forward[b, gap]
                    while missing[row, giver]:
                        giver = forward[b, giver]
                    added[row, b] += x[row, sample] * (y[giver] - y[gap])
    return added
