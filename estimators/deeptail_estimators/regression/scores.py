"""Scores of variants and their null covariance, summed over blocks of people so that any cohort fits in memory."""

from collections.abc import Callable, Iterable
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from deeptail_estimators.association.trait import Trait
from deeptail_estimators.regression.dosages import centre
from deeptail_estimators.regression.fitting import NullFit

_DENSE_CELLS = 1 << 18
_SPARSE_CELLS = 1 << 25
# Below this share of calls that are not the major homozygote, listing them beats multiplying whole blocks.
SPARSE_BELOW = 0.02
# The share of its variance that is left of a variant that the covariates explain.
_ROUNDING = 1e-9
_COMMON_MEAN = 0.1
# Where the called hardly differ in the trait, their own variance is too noisy to scale a score by.
LEAST_RATIO = 0.25


def is_sparse(counts: np.ndarray, people: int) -> bool:
    """Whether variants with these `DosageCounts` are so rare that it is faster to list their carriers."""
    return bool(counts[:, 1:].sum(axis=1).mean() < SPARSE_BELOW * people)


def fills_of(means: np.ndarray) -> np.ndarray:
    """What a missing call counts as until `Scorer.singles` corrects for it: no carrier, or a common variant's mean."""
    return np.where(means < _COMMON_MEAN, 0.0, means)


def dense_step(variants: int) -> int:
    """The number of analysed people in a block. It is fixed, so that sums do not depend on who else was genotyped."""
    return max(_DENSE_CELLS // variants, 512)


class Sums(NamedTuple):
    """What a pass over the people gives for each variant. z is its dosage less its fill, and 0 where it is missing."""

    products: np.ndarray  # z'[r B]
    variances: np.ndarray  # of the score given the covariates, or 0 if they explain the variant
    lost: np.ndarray  # the sums of `Scorer.of_people` over those whose call is missing


class Singles(NamedTuple):
    """Each variant's score among the people who are called. That with missing calls at their fill is less `shift`."""

    scores: np.ndarray
    shift: np.ndarray
    ratios: np.ndarray  # the score's true variance over `variances`
    variances: np.ndarray
    from_fills: np.ndarray  # the share of `variances` that only the fills add, being off the covariates' fit
    coefficients: np.ndarray  # of the dosages on `NullFit.covariates`, among the called

    @property
    def corrected(self) -> np.ndarray:
        """The scores, scaled to have the `variances`."""
        return self.scores / np.sqrt(self.ratios)


class Scorer:
    """Computes the scores G'r of variants, and their covariance G'VG − (G'B)(G'B)' under the null.

    G holds the dosages of the minor alleles in the analysed people, with missing calls at their variant's fill. The
    residual r, the variances V and the basis B are those of a `NullFit`.
    """

    def __init__(self, chosen: np.ndarray, fit: NullFit) -> None:
        self._people, self._fit = np.flatnonzero(chosen), fit
        self.targets = np.column_stack([fit.residual, fit.basis])
        self.totals = self.targets.sum(axis=0)
        self.roots = None if (fit.variances == 1).all() else np.sqrt(fit.variances)

    def of_blocks(self, blocks: Iterable[np.ndarray], fills: np.ndarray) -> tuple[Sums, np.ndarray]:
        """The sums and the covariance, from dense blocks of variants by people."""
        size, start = len(fills), 0
        lost = np.zeros((size, self.targets.shape[1] + 3))
        products, gram = np.zeros((size, self.targets.shape[1])), np.zeros((size, size), order="F")
        for dosages in blocks:
            block, ranks = centre(dosages, fills[:, None]), slice(start, start := start + dosages.shape[1])
            products += block @ self.targets[ranks]
            if (missing := np.isnan(dosages)).any():
                lost += missing @ self.of_people[ranks]
            if self.roots is not None:
                block *= self.roots[ranks]
            gram = blas.dsyrk(1.0, block.T, 1.0, gram, trans=True, overwrite_c=True)
        for row in range(1, size):
            gram[row, :row] = gram[:row, row]
        covariance = adjust_for_covariates(products, gram.T)
        return Sums(products, covariance.diagonal().copy(), lost), covariance

    def of_carriers(self, carriers: sparse.csr_array, fills: np.ndarray) -> Sums:
        """The sums, from the calls that are not 0."""
        block, missing = fill_missing(carriers, fills), missing_of(carriers)
        lost = missing @ self.of_people if missing.nnz else np.zeros((len(fills), self.targets.shape[1] + 3))
        products = block @ self.targets
        whole = block.power(2) @ self._fit.variances
        variances = whole - (products[:, 1:] ** 2).sum(axis=1)
        products -= np.outer(fills, self.totals)
        return Sums(products, np.where(variances > _ROUNDING * whole, variances, 0), lost)

    def covariance(self, carriers: sparse.csr_array, fills: np.ndarray, sums: Sums) -> np.ndarray:
        """That of the scores, from the calls that are not 0. The intercept makes centring needless."""
        size, filled = len(fills), fill_missing(carriers, fills)
        gram, step = np.zeros((size, size)), 4 * max(_SPARSE_CELLS // (4 * size), 1)
        edges = self._people.searchsorted(np.arange(0, self._people[-1] + 1 + step, step))
        for start, stop in pairwise(dict.fromkeys(edges.tolist())):
            block = filled if stop - start == len(self._people) else filled[:, start:stop]
            values = block.data if self.roots is None else block.data * self.roots[start:stop][block.indices]
            # Among those who carry anything, since a product's cost grows with its inner size.
            listed, places = np.unique(block.indices, return_inverse=True)
            block = sparse.csr_array((values, places, block.indptr), (size, len(listed)))
            pairs = (block @ block.T).tocoo()
            gram[pairs.row, pairs.col] += pairs.data
        return adjust_for_covariates(sums.products + np.outer(fills, self.totals), gram)

    def singles(self, sums: Sums, fills: np.ndarray, uncalled: Callable[[int], np.ndarray]) -> Singles:
        """Leave out each variant's missing calls, whatever they go with. `uncalled` gives one variant's people.

        The dosages are regressed on the covariates among the called, and the trait has the variance that it has there.
        """
        fit, (products, variances, lost) = self._fit, sums
        loadings, shift, ratios = products[:, 1:].copy(), np.zeros(len(fills)), np.ones(len(fills))
        if (rows := np.flatnonzero(lost[:, 0])).size:
            called, crossed = self.of_everybody - lost[rows, :4], lost[rows, 4:]
            share = np.maximum(called[:, 3] / self.of_everybody[3], 1e-3)
            loadings[rows] /= share[:, None]
            # That holds if calls are missing at random. Its error would bias a score where they go with the trait, and
            # a variance where the covariates explain much.
            freedom, chance = crossed.shape[1], np.maximum(share * (1 - share), 1e-12)
            is_biased = (crossed**2).sum(axis=1) / chance > freedom + 5 * np.sqrt(2 * freedom)
            is_explained = (products[rows, 1:] ** 2).sum(axis=1) * (1 / share - 1) > 0.02 * variances[rows]
            for row in rows[is_biased | is_explained]:
                people = uncalled(row)
                information = np.eye(freedom) - fit.basis[people].T @ fit.covariates[people]
                loadings[row] = np.linalg.lstsq(information, products[row, 1:], rcond=1e-6)[0]
            shift[rows] = np.einsum("ij,ij->i", loadings[rows], crossed)
            ratios[rows] = np.maximum(self.ratios_among(called), LEAST_RATIO)
        added = np.einsum("ij,ij->i", loadings - products[:, 1:], products[:, 1:]) / np.maximum(variances, 1e-300)
        coefficients = loadings + np.outer(fills, self.totals[1:])
        return Singles(products[:, 0] + shift, shift, ratios, variances, np.clip(added, 0, 1), coefficients)

    def ratios_among(self, sums: np.ndarray) -> np.ndarray:
        """The trait's variance in groups of people over that in everybody, from the groups' sums of `of_people`."""
        (people, total, squares, variance), everybody = sums.T[:4], self.of_everybody
        found = (squares - total**2 / people) / np.maximum(variance, 1e-300)
        return np.maximum(found * everybody[3] / everybody[2], 0)

    @cached_property
    def of_people(self) -> np.ndarray:
        """For each person: 1, the residual, its square, its variance, and its products with the covariates."""
        r = self._fit.residual
        return np.column_stack([np.ones(len(r)), r, r**2, self._fit.variances, self._fit.covariates * r[:, None]])

    @cached_property
    def of_everybody(self) -> np.ndarray:
        return self.of_people[:, :4].sum(axis=0)


def missing_of(carriers: sparse.csr_array) -> sparse.csr_array:
    """Mark the missing ones among the listed calls."""
    missing = carriers.copy()
    missing.data = np.isnan(missing.data)
    missing.eliminate_zeros()
    return missing


def fill_missing(carriers: sparse.csr_array, fills: np.ndarray) -> sparse.csr_array:
    """Copy the listed calls, with each missing one set to its variant's fill, and left out if that is 0."""
    values = np.where(np.isnan(carriers.data), fills.repeat(np.diff(carriers.indptr)), carriers.data)
    filled = sparse.csr_array((values, carriers.indices.copy(), carriers.indptr.copy()), carriers.shape)
    filled.eliminate_zeros()
    return filled


def fill_within_strata(carriers: sparse.csr_array, strata: np.ndarray) -> sparse.csr_array:
    """Copy the listed calls, with each missing one set to the mean of those who are called in its stratum."""
    people, is_missing = np.bincount(strata), np.isnan(carriers.data)
    variants = np.arange(carriers.shape[0]).repeat(np.diff(carriers.indptr))
    cells = np.unique(variants * len(people) + strata[carriers.indices], return_inverse=True)[1]
    called = people[strata[carriers.indices]] - np.bincount(cells, is_missing)[cells]
    means = np.bincount(cells, np.nan_to_num(carriers.data))[cells] / np.maximum(called, 1)
    values = np.where(is_missing, means, carriers.data)
    filled = sparse.csr_array((values, carriers.indices.copy(), carriers.indptr.copy()), carriers.shape)
    filled.eliminate_zeros()
    return filled


def scores_within_strata(block: sparse.csr_array, trait: Trait) -> tuple[np.ndarray, np.ndarray]:
    """The scores and their permutation variances, for strata that are too many for a model."""
    people = np.arange(len(trait.strata))
    sums = block @ sparse.csr_array((np.ones(len(people)), (people, trait.strata)))
    weights = trait.variances * trait.people / np.maximum(trait.people - 1, 1)
    whole = block.power(2) @ weights[trait.strata]
    variances = whole - sums.power(2) @ (weights / trait.people)
    return block @ trait.residuals, np.where(variances > _ROUNDING * whole, variances, 0)


def ratios_within_strata(block: sparse.csr_array, missing: sparse.csr_array, trait: Trait) -> np.ndarray:
    """Each score's variance when the trait is shuffled among the called of each stratum, over that among all."""
    if not missing.nnz:
        return np.ones(block.shape[0])
    people, r = np.arange(len(trait.strata)), trait.residuals
    by_stratum = [sparse.csr_array((values, (people, trait.strata))) for values in (np.ones(len(r)), r, r**2)]
    lost = (missing @ by_stratum[0]).tocoo()
    rows, strata, size = lost.row, lost.col, trait.people[lost.col]
    total, squares = ((missing @ each)[rows, strata] for each in by_stratum[1:])
    called, whole = size - lost.data, trait.variances[strata] * size
    own = (whole - squares - (trait.totals[strata] - total) ** 2 / np.maximum(called, 1)) / np.maximum(called - 1, 1)
    scatter = (block.power(2) @ by_stratum[0])[rows, strata] - (block @ by_stratum[0])[rows, strata] ** 2 / size
    change = np.bincount(rows, scatter * (own - whole / np.maximum(size - 1, 1)), block.shape[0])
    variances = scores_within_strata(block, trait)[1]
    return np.maximum(1 + change / np.where(variances > 0, variances, np.inf), LEAST_RATIO)


def adjust_for_covariates(products: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """From G'[r B] and G'VG, which is overwritten: the covariance of the scores given the covariates.

    A variant that the covariates explain gets a row and a column of zeros.
    """
    unadjusted = gram.diagonal().copy()
    # BLAS works in place on the transpose, which spares a large set a second matrix.
    gram = blas.dgemm(-1.0, products[:, 1:], products[:, 1:], 1.0, gram.T, trans_b=True, overwrite_c=True).T
    lost = gram.diagonal() <= _ROUNDING * unadjusted
    gram[lost], gram[:, lost] = 0, 0
    return gram
