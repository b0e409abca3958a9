"""Square roots and principal axes of covariance matrices that may be singular."""

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from deeptail_estimators.core.errors import ArgumentError

# Beyond this size, a matrix may well have far more variants than there are people, and copying it is expensive.
LARGE = 1500
_ROWS = 256


def correlation_factor(name: str, matrix: np.ndarray) -> np.ndarray:
    """Return L with LL' = `matrix`, with rows of length 1 and as many columns as the matrix has rank.

    Pivoted Cholesky is several times faster than an eigendecomposition, but is inaccurate on a matrix that rounding has
    left slightly indefinite, so its result is checked.
    """
    size = len(matrix)
    tolerance = 1e-5 if matrix.dtype == np.float32 else 1e-9
    matrix = matrix.astype(np.float64, copy=False)
    packed, pivots, rank, _ = lapack.dpstrf(matrix.T, tol=tolerance, lower=1)
    factor = np.empty((size, rank))
    factor[pivots - 1] = np.tril(packed[:, :rank])
    lengths = np.einsum("ij,ij->i", factor, factor)
    probe = np.cos(np.arange(size) ** 2.0)
    residual = np.abs(matrix @ probe - factor @ (probe @ factor)).max()
    if np.abs(lengths - 1).max() > 1e-4 or residual > 1e-3:
        values, vectors = np.linalg.eigh(matrix)
        if values[values < 0].sum() < -0.02 * size:
            raise ArgumentError(
                f"{name} has the eigenvalue {values[0]:.3g}, so no variables have these correlations; "
                "compute all its entries from the same samples"
            )
        kept = values > tolerance
        factor = vectors[:, kept] * np.sqrt(values[kept])
        lengths = np.einsum("ij,ij->i", factor, factor)
    factor /= np.sqrt(lengths)[:, None]
    return factor


def eigenvalues_of(covariance: np.ndarray) -> np.ndarray:
    """Return all eigenvalues in ascending order. The matrix is overwritten."""
    if (factor := thin_factor(covariance)) is None:
        return linalg.eigvalsh(covariance.T, overwrite_a=True, check_finite=False)
    return np.concatenate([np.zeros(len(factor) - len(factor.T)), np.linalg.eigvalsh(factor.T @ factor)])


def axes_of(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ascending eigenvalues, perhaps without the zeros, and the eigenvectors as columns.

    The matrix is overwritten.
    """
    if (factor := thin_factor(covariance)) is None:
        driver = "evr" if len(covariance) > 2 * LARGE else "evd"  # evd is faster, but needs two more matrices
        return linalg.eigh(covariance.T, overwrite_a=True, check_finite=False, driver=driver)
    values, vectors = np.linalg.eigh(factor.T @ factor)
    kept = values > 1e-14 * values[-1]
    return values[kept], factor @ (vectors[:, kept] / np.sqrt(values[kept]))


def thin_factor(covariance: np.ndarray) -> np.ndarray | None:
    """Return F with FF' = `covariance` if the matrix is large and its rank at most half its size, or else None.

    Pivoted Cholesky stops at the rank. It works within one triangle of the matrix, which is then restored.
    """
    if (size := len(covariance)) <= LARGE:
        return None
    diagonal, factor = covariance.diagonal().copy(), None
    decompose, rounding = (lapack.spstrf, 1e-5) if covariance.dtype == np.float32 else (lapack.dpstrf, 1e-13)
    packed, pivots, rank, _ = decompose(covariance.T, tol=rounding * diagonal.max(), lower=1, overwrite_a=True)
    if 0 < rank <= size // 2:
        factor = np.empty((size, rank))
        factor[pivots - 1] = np.tril(packed[:, :rank])
    if np.shares_memory(packed, covariance):
        for start in range(0, size, _ROWS):
            rows = slice(start, start + _ROWS)
            covariance[rows, rows] = (lower := np.tril(covariance[rows, rows], -1)) + lower.T + np.diag(diagonal[rows])
            covariance[rows, rows.stop :] = covariance[rows.stop :, rows].T
    return factor


def weighted_block(covariance: np.ndarray, kept: np.ndarray, weights: np.ndarray, dtype: type = float) -> np.ndarray:
    """The covariance of the `kept` variables times their `weights`, made without a second copy."""
    block: np.ndarray = np.empty((len(kept), len(kept)), dtype)
    for start in range(0, len(kept), _ROWS):
        rows = slice(start, start + _ROWS)
        block[rows] = covariance[kept[rows]][:, kept] * np.outer(weights[rows], weights)
    return block
