"""A search for the separate parts of a tail of a standard normal vector, between which splitting must move."""

import math
from collections.abc import Callable

import numpy as np

from deeptail_estimators.core.streams import stream

_WIDTHS, _DRAWS_EACH = (2.0, 3.0, 5.0, 8.0, 16.0), 2000
_CHAINS_EACH, _STEPS = 16, 600
_MOST_PARTS = 6


def directions_of_parts(scores: Callable[[np.ndarray], np.ndarray], target: float, rank: int) -> np.ndarray:
    """A unit row that points at each part of {scores ≥ target} that was found, the part nearest the origin first.

    Draws with inflated variances land in the parts, however unlikely those are under the null. Markov chains that
    sample the null within the tail then drift to where each part is likeliest, and their means point at it. The random
    stream is fixed, so that all batches find the same parts.
    """

    def in_tail(x: np.ndarray) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):
                return scores(x) >= target
        except Exception:  # a statistic need not be defined so far beyond the null
            return np.zeros(len(x), bool)

    rng = stream(0, "parts")
    wide = (width * rng.standard_normal((_DRAWS_EACH, rank)) for width in _WIDTHS)
    if not len(x := np.vstack([draws[in_tail(draws)][:_CHAINS_EACH] for draws in wide])):
        return x
    sizes, means = np.full((len(x), 1), 0.3), np.zeros_like(x)
    for step in range(_STEPS):
        proposal = np.sqrt(1 - sizes**2) * x + sizes * rng.standard_normal(x.shape)
        taken = in_tail(proposal)
        x[taken], sizes = proposal[taken], np.minimum(sizes * np.exp(0.1 * (taken[:, None] - 0.3)), 1)
        means += x * (3 * step >= _STEPS)
    lengths = np.linalg.norm(means, axis=1)
    left = (means / lengths[:, None])[np.argsort(lengths)]
    parts: list[np.ndarray] = []
    while len(left) and len(parts) < _MOST_PARTS:
        is_near = left @ left[0] > math.sqrt(0.5)
        parts.append(left[is_near].sum(axis=0))
        left = left[~is_near]
    return parts / np.linalg.norm(parts, axis=1, keepdims=True)
