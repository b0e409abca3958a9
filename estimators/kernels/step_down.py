"""The counts of Westfall and Young's step-down procedure."""

import numpy as np

from deeptail.estimators.kernels.compile import kernel


@kernel
def count(values: np.ndarray, order: np.ndarray, targets: np.ndarray, two_sided: bool, hits: np.ndarray) -> None:
    """Add the permutations in which a row, or one before it in `order`, reaches that row's target."""
    largest = np.full(values.shape[1], -np.inf)
    for row in order:
        own, target, reached = values[row], targets[row], 0
        for j in range(len(largest)):
            value = abs(own[j]) if two_sided else own[j]
            value = value if value > largest[j] else largest[j]
            largest[j] = value
            reached += value >= target
        hits[row] += reached
