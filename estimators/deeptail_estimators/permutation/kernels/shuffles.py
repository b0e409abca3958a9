"""Whole permutations within strata."""

import numpy as np

from deeptail_estimators.jit.compile import kernel
from deeptail_estimators.jit.random import STEP, U, below, mix


@kernel
def shuffles(members: np.ndarray, people: np.ndarray, count: int, state: np.uint64) -> np.ndarray:
    """Return `count` permutations within strata, one in each row. `members` lists the samples, stratum by stratum."""
    orders, moved = np.empty((count, len(members)), np.int64), members.copy()
    for row in range(count):
        stop = 0
        for size in people:
            start, stop = stop, stop + size
            for i in range(start, stop):
                state += STEP
                j = U(i) + below(mix(state), stop - i)
                orders[row, U(members[U(i)])] = sample = moved[j]
                moved[j] = moved[U(i)]
                moved[U(i)] = sample
    return orders
