"""Scores of variants and their null covariance, summed over blocks of people so that any cohort fits in memory."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from deeptail_estimators.association.trait import Trait
from deeptail_estimators.regression.dosages import centre

_DENSE_CELLS = 1 << 18
_SPARSE_CELLS = 1 << 25
# Below this share of calls that are not the major homozygote, listing them beats multiplying whole blocks.
SPARSE_BELOW = 0.02
# The share of its variance that is left of a variant that the covariates explain.
_ROUNDING = 1e-9


def is_sparse(counts: np.ndarray, people: int) -> bool:
    """Whether variants with these `DosageCounts` are so rare that it is faster to list their carriers."""
    return bool(counts[:, 0].mean() > (1 - SPARSE_BELOW) * people)


def dense_step(variants: int) -> int:
    """The number of analysed people in a block. It is fixed, so that sums do not depend on who else was genotyped."""
    return max(_DENSE_CELLS // variants, 512)


class Scorer:
    """Computes the scores G'r of variants, and their covariance G'VG − (G'B)(G'B)' under the null.

    G holds the dosages of the minor alleles in the `chosen` people, with missing calls at their variant's mean. The
    residual r, the variances V and the basis B are those of a `NullFit`.
    """

    def __init__(self, chosen: np.ndarray, residual: np.ndarray, variances: np.ndarray, basis: np.ndarray) -> None:
        self._people = np.flatnonzero(chosen)
        self.targets = np.column_stack([residual, basis])
        self.roots = None if (variances == 1).all() else np.sqrt(variances)

    def of_blocks(self, blocks: Iterable[np.ndarray], means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scores and their covariance, from dense blocks of variants by people."""
        size, start = len(means), 0
        products, gram = np.zeros((size, self.targets.shape[1])), np.zeros((size, size), order="F")
        for dosages in blocks:
            block, ranks = centre(dosages, means[:, None]), slice(start, start := start + dosages.shape[1])
            products += block @ self.targets[ranks]
            if self.roots is not None:
                block *= self.roots[ranks]
            gram = blas.dsyrk(1.0, block.T, 1.0, gram, trans=True, overwrite_c=True)
        for row in range(1, size):
            gram[row, :row] = gram[:row, row]
        return adjust_for_covariates(products, gram.T)

    def of_carriers(self, carriers: sparse.csr_array, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scores and their covariance, from the calls that are not 0. The intercept makes centring needless."""
        size = len(means)
        products, gram = np.zeros((size, self.targets.shape[1])), np.zeros((size, size))
        step = 4 * max(_SPARSE_CELLS // (4 * size), 1)
        edges = self._people.searchsorted(np.arange(0, self._people[-1] + 1 + step, step))
        for start, stop in pairwise(dict.fromkeys(edges.tolist())):
            block = carriers.copy() if stop - start == len(self._people) else carriers[:, start:stop]
            shifts = means.repeat(np.diff(block.indptr))
            block.data = centre(block.data, shifts) + shifts
            products += block @ self.targets[start:stop]
            if self.roots is not None:
                block.data *= self.roots[start:stop][block.indices]
            # Among those who carry anything, since a product's cost grows with its inner size.
            listed, places = np.unique(block.indices, return_inverse=True)
            block = sparse.csr_array((block.data, places, block.indptr), (size, len(listed)))
            pairs = (block @ block.T).tocoo()
            gram[pairs.row, pairs.col] += pairs.data
        return adjust_for_covariates(products, gram)

    def scores_and_variances(self, carriers: sparse.csr_array, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `of_carriers`, but with only the diagonal of the covariance."""
        block = fill_missing(carriers, means)
        products = block @ self.targets
        block.data = (block.data * (1 if self.roots is None else self.roots[block.indices])) ** 2
        whole = block.sum(axis=1)
        variances = whole - (products[:, 1:] ** 2).sum(axis=1)
        return products[:, 0], np.where(variances > _ROUNDING * whole, variances, 0)


def fill_missing(carriers: sparse.csr_array, means: np.ndarray) -> sparse.csr_array:
    """Copy the listed calls, with each missing one set to its variant's mean."""
    values = np.where(np.isnan(carriers.data), means.repeat(np.diff(carriers.indptr)), carriers.data)
    return sparse.csr_array((values, carriers.indices, carriers.indptr), carriers.shape)


def scores_within_strata(block: sparse.csr_array, trait: Trait) -> tuple[np.ndarray, np.ndarray]:
    """The scores and their permutation variances, for strata that are too many for a model."""
    people = np.arange(len(trait.strata))
    sums = block @ sparse.csr_array((np.ones(len(people)), (people, trait.strata)))
    weights = trait.variances * trait.people / np.maximum(trait.people - 1, 1)
    whole = block.power(2) @ weights[trait.strata]
    variances = whole - sums.power(2) @ (weights / trait.people)
    return block @ trait.residuals, np.where(variances > _ROUNDING * whole, variances, 0)


def adjust_for_covariates(products: np.ndarray, gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From G'[r B] and G'VG, which is overwritten: the scores and their covariance given the covariates.

    A variant that the covariates explain gets a row and a column of zeros.
    """
    unadjusted = gram.diagonal().copy()
    # BLAS works in place on the transpose, which spares a large set a second matrix.
    gram = blas.dgemm(-1.0, products[:, 1:], products[:, 1:], 1.0, gram.T, trans_b=True, overwrite_c=True).T
    lost = gram.diagonal() <= _ROUNDING * unadjusted
    gram[lost], gram[:, lost] = 0, 0
    return products[:, 0], gram
