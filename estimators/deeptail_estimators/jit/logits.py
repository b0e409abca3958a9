"""The shift of log odds at which independent choices take a given number on average, for kernels."""

import math

import numpy as np

from deeptail_estimators.jit.compile import inlined, kernel

_LARGEST_LOGIT = 30.0


@inlined
def chances_of(logit: float) -> tuple[float, float]:
    """The probability with these log odds, and its complement."""
    odds = math.exp(-abs(logit))
    larger = 1 / (1 + odds)
    return (larger, odds * larger) if logit > 0 else (odds * larger, larger)


@kernel
def solve_intercept(gaps: np.ndarray, counts: np.ndarray, size: float, slope: float, guess: float) -> float:
    """Solve for the intercept at which independent choices, of logit intercept − slope·gap, take `size` on average."""
    ends = slope * gaps.min(), slope * gaps.max()
    low, high = min(ends) - _LARGEST_LOGIT, max(ends) + _LARGEST_LOGIT
    for _ in range(200):
        # Chances near 1 are kept as their complements, which the total would round away.
        whole, more, fewer, variance = -float(size), 0.0, 0.0, 0.0
        for k in range(len(gaps)):
            p, q = chances_of(guess - slope * gaps[k])
            whole += counts[k] * (p > q)
            more, fewer = more + counts[k] * p * (p <= q), fewer + counts[k] * q * (p > q)
            variance += counts[k] * p * q
        excess = whole + (more - fewer)
        if abs(excess) <= 1e-3 * min(variance, math.sqrt(variance)) or variance + abs(excess) < 1e-30:
            break
        low, high = (low, guess) if excess > 0 else (guess, high)
        step = guess - excess / variance
        if not whole and more and fewer and variance < 0.1:
            step = guess - math.log(more / fewer) / 2
        guess = step if low < step < high and abs(step - guess) < 8 + abs(guess) else _bisect(guess, low, high)
    return guess


@inlined
def _bisect(edge: float, low: float, high: float) -> float:
    """Step from one end of a bracket towards its middle, by a limited distance since that may be very far."""
    reach = min((high - low) / 2, 8 + abs(edge))
    return edge + reach if edge == low else edge - reach
