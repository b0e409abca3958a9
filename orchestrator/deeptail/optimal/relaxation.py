"""The optimum for real-valued draws and normal counts, from the Karush-Kuhn-Tucker conditions.

With d = threshold - p, s² = p(1 - p), and e = 1 - threshold under a pseudo-count and 0 without, k draws decide wrongly
with the chance Φ(∓z), where z = (kd - e) / (s√k). One more draw gains |kd + e| / (2s·k^1.5) · φ(z), and at the
optimum this gain is the same λ for every hypothesis.
"""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from deeptail.engine.procedures import TIE
from deeptail.optimal.problem import check_count, check_p, check_share

_LOG_SCALE = math.log(2 * math.sqrt(2 * math.pi))
# Wider than any budget on both sides, and halved often enough to reach rounding.
_LOG_DRAWS = (-80.0, 80.0)
_HALVINGS = 56


@dataclass(frozen=True)
class Optimum:
    """The allocation that `kkt` finds.

    Attributes:
        draws: The draws of each hypothesis. They add up to the budget, unless all hypotheses are left out.
        log_multiplier: ln λ, where λ is what one more draw saves in expected wrong decisions. NaN if all are left out.
        left_out: The positions of the hypotheses that get no draws, because no number of draws has the gain λ.

    >>> import deeptail as dt
    >>> dt.optimal.kkt([0.01, 0.05, 0.5], budget=1000, threshold=0.05).left_out.tolist()
    [1]
    """

    draws: np.ndarray
    log_multiplier: float
    left_out: np.ndarray


def kkt(p: ArrayLike, budget: int, threshold: float, *, pseudo_count: bool = False) -> Optimum:
    """The real-valued allocation of `budget` draws with the fewest expected wrong decisions, for normal counts.

    Without a pseudo-count only a p of 0, 1 or the threshold itself is left out, since draws change nothing there.
    With one, the gain of a draw rises to a peak before it falls, and the solution is sought beyond the peaks. It
    exists only once the hypotheses with the lowest peaks are left out, and as few as possible are.

    Args:
        p: The true p-values.
        budget: The draws to share out among them.
        threshold: The p-value at or below which a hypothesis is rejected.
        pseudo_count: Estimate p by (hits + 1) / (draws + 1) instead of hits / draws.

    >>> import deeptail as dt
    >>> draws = dt.optimal.kkt([0.04, 0.5], budget=1000, threshold=0.05).draws
    >>> round(draws.sum()), bool(draws[0] > 900)
    (1000, True)
    """
    p, budget, threshold = check_p(p), check_count(budget, "budget"), check_share(threshold, "threshold")
    solve = _with_pseudo_count if pseudo_count else _without_pseudo_count
    kept, log_draws, log_multiplier = solve(p, budget, threshold)
    draws = np.zeros(len(p))
    if len(kept):
        draws[kept] = budget * special.softmax(log_draws)
    return Optimum(draws, log_multiplier, np.setdiff1d(np.arange(len(p)), kept))


def _without_pseudo_count(p: np.ndarray, budget: int, threshold: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Solve for the estimate hits / draws. Returns the rows that get draws, the logarithms of those, and ln λ.

    With a² = d²/s², the condition reads z²·exp(z²) = a⁴ / (8πλ²), which Wright's omega function solves.
    """
    kept = np.flatnonzero((p > 0) & (p < 1) & (np.abs(p - threshold) > TIE * threshold))
    if not len(kept):
        return kept, np.empty(0), math.nan
    log_a2 = 2 * np.log(np.abs(threshold - p[kept])) - np.log(p[kept]) - np.log1p(-p[kept])
    # ln λ is about -k·a²/2, which must not overflow.
    log_a2 = np.minimum(log_a2, 500)

    def log_draws(log_multiplier: float) -> np.ndarray:
        argument = 2 * (log_a2 - _LOG_SCALE - log_multiplier)
        # Far to the left ω(x) is exp(x), and underflows.
        return np.where(argument < -40, argument, np.log(special.wrightomega(np.maximum(argument, -40)))) - log_a2

    log_multiplier = _multiplier(log_draws, budget, top=float(log_a2.max()) + math.log(len(p)))
    return kept, log_draws(log_multiplier), log_multiplier


def _with_pseudo_count(p: np.ndarray, budget: int, threshold: float) -> tuple[np.ndarray, np.ndarray, float]:
    # At p = 0 the gain is a spike at 1/threshold draws, which a slightly larger p keeps finite.
    p = np.clip(p, 1e-14 * threshold, 1 - 1e-16)
    d, s2, e = threshold - p, p * (1 - p), 1 - threshold

    def log_gain(log_k: np.ndarray, rows: np.ndarray) -> np.ndarray:
        k = np.exp(log_k)
        z2 = (k * d[rows] - e) ** 2 / (s2[rows] * k)
        return np.log(np.abs(k * d[rows] + e)) - 1.5 * log_k - np.log(s2[rows]) / 2 - z2 / 2 - _LOG_SCALE

    def is_rising(log_k: np.ndarray) -> np.ndarray:
        kd = np.exp(log_k) * d
        # Above the threshold, draws do harm until kd + e turns negative.
        return ((d < 0) & (kd + e >= 0)) | (kd / (kd + e) - 1.5 > (kd**2 - e**2) / (2 * s2 * np.exp(log_k)))

    with np.errstate(divide="ignore"):
        peaks = _bisect(is_rising, np.full(len(p), _LOG_DRAWS[0]))
        heights = log_gain(peaks, np.arange(len(p)))
    order = np.argsort(-heights, kind="stable")
    order = order[(peaks[order] <= math.log(budget)) & np.isfinite(heights[order])]

    def log_draws(log_multiplier: float, rows: np.ndarray) -> np.ndarray:
        return _bisect(lambda log_k: log_gain(log_k, rows) >= log_multiplier, peaks[rows])

    def least_total(count: int) -> float:
        return float(special.logsumexp(log_draws(heights[order[count - 1]], order[:count])))

    kept = order[: bisect.bisect_right(range(1, len(order) + 1), math.log(budget), key=least_total)]
    if not len(kept):
        return kept, np.empty(0), math.nan
    log_multiplier = _multiplier(lambda value: log_draws(value, kept), budget, top=float(heights[kept[-1]]))
    return kept, log_draws(log_multiplier, kept), log_multiplier


def _bisect(holds: Callable[[np.ndarray], np.ndarray], low: np.ndarray) -> np.ndarray:
    """By bisection, the largest ln k from `low` on at which each condition still holds."""
    high = np.full(len(low), _LOG_DRAWS[1])
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        below = holds(middle)
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return low


def _multiplier(log_draws: Callable[[float], np.ndarray], budget: int, top: float) -> float:
    """The ln λ at which the draws add up to the budget. At `top` they do not exceed it."""

    def excess(log_multiplier: float) -> float:
        return float(special.logsumexp(log_draws(log_multiplier))) - math.log(budget)

    while excess(top) > 0:
        top += 1 + abs(top)
    step = 1.0
    while excess(top - step) < 0:
        step *= 4
    return float(optimize.brentq(excess, top - step, top, xtol=1e-13, rtol=1e-14, maxiter=500))
