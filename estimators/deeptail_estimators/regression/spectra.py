"""Eigenvalues of the covariance of scores."""

import numpy as np


def spectrum(factor: np.ndarray) -> np.ndarray:
    """The eigenvalues of F F', from the smaller of F F' and F' F, with zeros so that there is one for each row."""
    rows, columns = factor.shape
    values = np.linalg.eigvalsh(factor @ factor.T if rows <= columns else factor.T @ factor)
    return np.concatenate([np.zeros(rows - len(values)), without_rounding(values)])


def without_rounding(eigenvalues: np.ndarray) -> np.ndarray:
    """Set to 0 those of some ascending eigenvalues that are only the rounding error of a singular matrix."""
    return np.where(eigenvalues > 1e-11 * eigenvalues[-1], eigenvalues, 0.0)
