"""What is minimised: the expected number of wrong decisions."""

import math
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from deeptail.engine.procedures import PROCEDURES, TIE
from deeptail_estimators.core.errors import ArgumentError


def threshold_of(p: ArrayLike, procedure: str = "bonferroni", alpha: float = 0.05) -> float:
    """The fixed threshold that makes the same decisions on `p` as the procedure.

    That is a single-step procedure's own, and for the others the last rejected p-value. Where none above zero is
    rejected, it is the value that the next one would have to reach.

    Args:
        p: The true p-values.
        procedure: The correction for multiple testing, such as ``"holm"`` or ``"bh"``.
        alpha: The error rate that it controls.

    >>> import deeptail as dt
    >>> dt.optimal.threshold_of([0.001, 0.02, 0.5], "bh")
    0.02
    """
    p = np.sort(check_p(p))
    if not isinstance(procedure, str) or procedure not in PROCEDURES:
        raise ArgumentError(f"unknown procedure {procedure!r}; choose from {', '.join(PROCEDURES)}")
    with np.errstate(divide="ignore"):
        line = PROCEDURES[procedure].threshold(np.log(p), len(p), check_share(alpha, "alpha"))
        last = p[np.log(p) <= line].max(initial=0)
    return float(last) if last > 0 and PROCEDURES[procedure].steps != "single" else math.exp(line - TIE)


def expected_wrong(p: ArrayLike, draws: ArrayLike, threshold: float, *, pseudo_count: bool = False) -> float:
    """The exact expected number of wrong decisions when hypothesis i gets ``draws[i]``.

    Args:
        p: The true p-values.
        draws: One number for all hypotheses, or one for each. Fractions are rounded up.
        threshold: The p-value at or below which a hypothesis is rejected.
        pseudo_count: Estimate p by (hits + 1) / (draws + 1) instead of hits / draws.

    >>> import deeptail as dt
    >>> round(dt.optimal.expected_wrong([0.5], draws=3, threshold=0.05), 3)
    0.125
    """
    p = check_p(p)
    draws = _numbers(draws, "draws")
    if draws.shape not in ((), p.shape) or not (np.isfinite(draws) & (draws >= 0)).all():
        raise ArgumentError(
            f"draws must be finite and not negative; give one number, or one for each of the {len(p)} p"
        )
    return float(chance_wrong(p, np.ceil(draws), check_share(threshold, "threshold"), int(bool(pseudo_count))).sum())


def chance_wrong(p: np.ndarray, draws: np.ndarray, threshold: float, pseudo: int) -> np.ndarray:
    """The chance that each estimate falls on the other side of the threshold than its p-value."""
    allowed = allowed_hits(draws, threshold, pseudo)
    rejected = p <= threshold * (1 + TIE)
    # P(hits > h) = I_p(h + 1, n - h) and P(hits ≤ h) = I_(1-p)(n - h, h + 1), so no small tail is a difference.
    over, under = np.maximum(allowed + 1, 1), np.maximum(draws - allowed, 1)
    tail = special.betainc(
        np.where(rejected, over, under), np.where(rejected, under, over), np.where(rejected, p, 1 - p)
    )
    return np.where(allowed < 0, rejected, np.where(allowed >= draws, ~rejected, tail))


def allowed_hits(draws: np.ndarray, threshold: float, pseudo: int) -> np.ndarray:
    """The most hits that still give a rejection; -1 if no count does."""
    return np.floor(threshold * (1 + TIE) * (draws + pseudo)) - pseudo


def check_p(p: ArrayLike) -> np.ndarray:
    p = _numbers(p, "p")
    if p.ndim != 1 or not len(p):
        raise ArgumentError(f"p has the shape {p.shape}; give a flat list of at least one p-value")
    if len(bad := np.flatnonzero(~((p >= 0) & (p <= 1)))):
        raise ArgumentError(f"p[{bad[0]}] is {p[bad[0]]}; give p-values from 0 to 1, not logarithms")
    return p


def check_share(value: float, name: str) -> float:
    if not isinstance(value, Real) or not 0 < value < 1:
        raise ArgumentError(f"{name} is {value!r}; give a number between 0 and 1")
    return float(value)


def check_count(value: float, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= value <= 2**53 or value != int(value):
        raise ArgumentError(f"{name} is {value!r}; give a whole number from {least}")
    return int(value)


def _numbers(values: ArrayLike, name: str) -> np.ndarray:
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise ArgumentError(f"{name} holds something that is not a number; give a flat list of numbers") from None
