"""Scores of variants and their null covariance, summed over blocks of people so that any cohort fits in memory."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from deeptail.storage.readers.genotypes import Moments, centred

_DENSE_CELLS = 1 << 18
_SPARSE_CELLS = 1 << 25
# Below this share of calls that are not the major homozygote, listing them beats multiplying whole blocks.
SPARSE_BELOW = 0.02


def is_sparse(moments: Moments, people: int) -> bool:
    return bool(moments.counts[:, 0].mean() > (1 - SPARSE_BELOW) * people)


def dense_step(variants: int) -> int:
    """Blocks hold a fixed number of chosen people, so that sums do not depend on who else was genotyped."""
    return max(_DENSE_CELLS // variants, 512)


class Scorer:
    """Holds the null model of the `chosen` people: see `NullModel`.

    It gives G'r and G'VG − (G'B)(G'B)', for the dosages G of the minor alleles, with missing calls at their `means`.
    """

    def __init__(self, chosen: np.ndarray, residual: np.ndarray, variances: np.ndarray, basis: np.ndarray) -> None:
        self._people = np.flatnonzero(chosen)
        self._targets = np.column_stack([residual, basis])
        self._roots = None if (variances == 1).all() else np.sqrt(variances)

    def of_blocks(self, blocks: Iterable[np.ndarray], means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size, start = len(means), 0
        products, gram = np.zeros((size, self._targets.shape[1])), np.zeros((size, size), order="F")
        for dosages in blocks:
            block, ranks = centred(dosages, means[:, None]), slice(start, start := start + dosages.shape[1])
            products += block @ self._targets[ranks]
            if self._roots is not None:
                block *= self._roots[ranks]
            gram = blas.dsyrk(1.0, block.T, 1.0, gram, trans=True, overwrite_c=True)
        for row in range(1, size):
            gram[row, :row] = gram[:row, row]
        return _adjusted(products, gram.T)

    def of_carriers(self, carriers: sparse.csr_array, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The intercept absorbs any constant, so the major homozygote can be 0 and only the other calls are listed."""
        size = len(means)
        products, gram = np.zeros((size, self._targets.shape[1])), np.zeros((size, size))
        step = 4 * max(_SPARSE_CELLS // (4 * size), 1)
        edges = self._people.searchsorted(np.arange(0, self._people[-1] + 1 + step, step))
        for start, stop in pairwise(dict.fromkeys(edges.tolist())):
            block = carriers.copy() if stop - start == len(self._people) else carriers[:, start:stop]
            shifts = means.repeat(np.diff(block.indptr))
            block.data = centred(block.data, shifts) + shifts
            products += block @ self._targets[start:stop]
            if self._roots is not None:
                block.data *= self._roots[start:stop][block.indices]
            # Among those who carry anything, since a product's cost grows with its inner size.
            listed, places = np.unique(block.indices, return_inverse=True)
            block = sparse.csr_array((block.data, places, block.indptr), (size, len(listed)))
            pairs = (block @ block.T).tocoo()
            gram[pairs.row, pairs.col] += pairs.data
        return _adjusted(products, gram)


def _adjusted(products: np.ndarray, gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    unadjusted = gram.diagonal().copy()
    # BLAS works in place on the transpose, which spares a large set a second matrix.
    gram = blas.dgemm(-1.0, products[:, 1:], products[:, 1:], 1.0, gram.T, trans_b=True, overwrite_c=True).T
    # A variant that the covariates explain is left with rounding error.
    lost = gram.diagonal() <= 1e-9 * unadjusted
    gram[lost], gram[:, lost] = 0, 0
    return products[:, 0], gram
