"""Scores of variants and their null covariance, summed over blocks of people so that any cohort fits in memory."""

from itertools import pairwise

import numpy as np
from scipy.linalg import blas

from deeptail.storage.readers.genotypes import GenotypeSource, Moments, Variants, centred

_DENSE_CELLS = 1 << 18
_SPARSE_CELLS = 1 << 25
# Below this share of calls that are not the major homozygote, listing them beats multiplying whole blocks.
SPARSE_BELOW = 0.02


class Scorer:
    """Holds the null model of the `chosen` people: see `NullModel`."""

    def __init__(self, chosen: np.ndarray, residual: np.ndarray, variances: np.ndarray, basis: np.ndarray) -> None:
        self._people = np.flatnonzero(chosen)
        self._targets = np.column_stack([residual, basis])
        self._roots = None if (variances == 1).all() else np.sqrt(variances)

    def score(self, genotypes: GenotypeSource, variants: Variants, moments: Moments) -> tuple[np.ndarray, np.ndarray]:
        """G'r and G'VG − (G'B)(G'B)', for the dosages G of the minor alleles, with missing calls at their mean."""
        is_sparse = moments.counts[:, 0].mean() > (1 - SPARSE_BELOW) * len(self._people)
        products, gram = (self._sparse if is_sparse else self._dense)(genotypes, variants, moments.mean)
        unadjusted = gram.diagonal().copy()
        # BLAS works in place on the transpose, which spares a large set a second matrix.
        gram = blas.dgemm(-1.0, products[:, 1:], products[:, 1:], 1.0, gram.T, trans_b=True, overwrite_c=True).T
        # A variant that the covariates explain is left with rounding error.
        lost = gram.diagonal() <= 1e-9 * unadjusted
        gram[lost], gram[:, lost] = 0, 0
        return products[:, 0], gram

    def _dense(self, genotypes: GenotypeSource, variants: Variants, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = len(variants)
        products, gram = np.zeros((size, self._targets.shape[1])), np.zeros((size, size), order="F")
        # Blocks hold a fixed number of chosen people, so that sums do not depend on who else was genotyped.
        step = max(_DENSE_CELLS // size, 512)
        for number, dosages in enumerate(genotypes.blocks(variants, self._people, step)):
            block, ranks = centred(dosages, means[:, None]), slice(number * step, (number + 1) * step)
            products += block @ self._targets[ranks]
            if self._roots is not None:
                block *= self._roots[ranks]
            gram = blas.dsyrk(1.0, block.T, 1.0, gram, trans=True, overwrite_c=True)
        for row in range(1, size):
            gram[row, :row] = gram[:row, row]
        return products, gram.T

    def _sparse(
        self, genotypes: GenotypeSource, variants: Variants, means: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The intercept absorbs any constant, so the major homozygote can be 0 and only the other calls are listed."""
        size = len(variants)
        products, gram = np.zeros((size, self._targets.shape[1])), np.zeros((size, size))
        step = 4 * max(_SPARSE_CELLS // (4 * size), 1)
        edges = self._people.searchsorted(np.arange(0, genotypes.people + step, step))
        for start, stop in pairwise(dict.fromkeys(edges.tolist())):
            block = genotypes.carriers(variants, self._people[start:stop])
            shifts = means.repeat(np.diff(block.indptr))
            block.data = centred(block.data, shifts) + shifts
            products += block @ self._targets[start:stop]
            if self._roots is not None:
                block.data *= self._roots[start:stop][block.indices]
            pairs = (block @ block.T).tocoo()
            gram[pairs.row, pairs.col] += pairs.data
        return products, gram
