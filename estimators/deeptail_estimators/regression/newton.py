"""Newton's method, by which every model of a trait that is not linear is fitted."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Expansion(NamedTuple):
    """A loss, such as minus a log-likelihood, with its derivatives at some coefficients."""

    loss: float
    score: np.ndarray  # minus the gradient
    curvature: np.ndarray  # the Hessian, or a positive semi-definite approximation of it


def minimise(expand: Callable[[np.ndarray], Expansion], size: int, tolerance: float = 1e-10) -> np.ndarray:
    """Start from 0, halve each step until the loss falls, and end when a step would gain under `tolerance`.

    A coefficient without a finite optimum, as that of a level without cases, grows until it no longer gains.
    """
    coefficients = np.zeros(size)
    here = expand(coefficients)
    for _ in range(200 if size else 0):
        step = np.linalg.lstsq(here.curvature, here.score, rcond=1e-14)[0]
        if step @ here.score < 2 * tolerance:
            return coefficients + step
        for _ in range(60):
            if (trial := expand(coefficients + step)).loss <= here.loss + 1e-12 * (1 + abs(here.loss)):
                break
            step /= 2
        else:
            break
        coefficients, here = coefficients + step, trial
    return coefficients


def logistic_loss(y: np.ndarray, logits: np.ndarray) -> float:
    """Minus the log-likelihood of independent outcomes of 0 or 1."""
    return float(np.logaddexp(0, np.where(y == 1, -logits, logits)).sum())
