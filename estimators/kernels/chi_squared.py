"""Tails of the chi-squared law for whole arrays, in logarithms."""

import numpy as np

from deeptail.estimators.kernels.compile import kernel
from deeptail.estimators.kernels.quadratic import log_chi2_tail


@kernel
def log_tails(values: np.ndarray, degrees: float) -> np.ndarray:
    out = np.empty(len(values))
    for i, value in enumerate(values):
        out[i] = log_chi2_tail(value, degrees)
    return out
