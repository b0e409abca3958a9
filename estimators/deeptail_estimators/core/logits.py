"""Shifting log odds so that their probabilities have a given sum.

This solves for all strata at once in NumPy, since the driver fits traits and never loads numba. Kernels solve for one
stratum at a time, with `jit.logits`.
"""

import numpy as np
from scipy import special

# A probability of 2e-9 stands for 0, so that all odds are finite.
LARGEST_LOGIT = 20.0


def shift_to_totals(logits: np.ndarray, strata: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Add a constant to the `logits` of each stratum, so that its probabilities sum to its total.

    It is Newton's method, which bisects where a step would leave the interval that holds the answer.
    """
    high = np.full(len(totals), np.abs(logits).max() + LARGEST_LOGIT)
    low, shift = -high, np.zeros(len(totals))
    for _ in range(80):
        chances = special.expit(logits + shift[strata])
        short = totals - np.bincount(strata, chances)
        step = short / np.maximum(np.bincount(strata, chances * (1 - chances)), 1e-300)
        low, high = np.where(short > 0, shift, low), np.where(short > 0, high, shift)
        if (is_done := (np.abs(step) < 1e-10) | (high - low < 1e-10)).all():
            break
        is_inside = is_done | ((low < shift + step) & (shift + step < high) & (np.abs(step) < 4))
        shift = np.where(is_inside, shift + step * ~is_done, (low + high) / 2)
    return np.clip(logits + shift[strata], -LARGEST_LOGIT, LARGEST_LOGIT)
