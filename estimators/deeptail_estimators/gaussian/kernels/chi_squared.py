"""Tails of the chi-squared distribution for whole arrays, in logarithms."""

import numpy as np

from deeptail_estimators.gaussian.kernels.quadratic import log_chi2_tail
from deeptail_estimators.jit.compile import kernel


@kernel
def log_tails(values: np.ndarray, degrees: float) -> np.ndarray:
    out = np.empty(len(values))
    for i, value in enumerate(values):
        out[i] = log_chi2_tail(value, degrees)
    return out
