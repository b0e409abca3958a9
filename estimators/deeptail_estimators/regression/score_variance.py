"""The variance x'Px of a variant's score under a mixed model, from a compact approximation of P.

P is about L'L − A C A'. The sparse L regresses each person on their closest relatives among those before them
(Vecchia's approximation). The few columns of A take out the design, and the broad structure that L has left, with
weights C for each chromosome. What is still missing is measured on sampled variants, and put right by a factor.
"""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from deeptail_estimators.regression.kinship import Product, Whitened

_RELATIVES, _AXES = 32, 40
_LEAST_RELATIONSHIP = 0.04
CLOSE = 0.17  # a relationship of the second degree or closer
# Variants up to the first frequency get the factor of rare variants, and those from the second that of common ones.
_RARE, _COMMON = 0.005, 0.05


class Calibration(NamedTuple):
    """The arrays that `variance_ratios` needs. Their names have a prefix so that they can be stored among others."""

    kin_roots: np.ndarray  # the inverse of each person's error standard deviation, up to a constant
    kin_basis: np.ndarray  # the design times those, made orthonormal
    kin_axes: np.ndarray  # A
    kin_cores: np.ndarray  # C for each offset
    kin_values: np.ndarray  # L' in compressed rows
    kin_indices: np.ndarray
    kin_starts: np.ndarray
    # For each offset, and for rare and common variants: the log of the factor, its slope on the log of the
    # approximation, and the two bounds between which that slope holds.
    kin_factors: np.ndarray

    @classmethod
    def among(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        """Pick a calibration out of arrays to which its ``_asdict()`` was added."""
        return cls(*(arrays[name] for name in cls._fields))


def variance_ratios(calibration: Calibration, row: int, dosages: np.ndarray | sparse.csr_array) -> np.ndarray:
    """For each variant, the null variance of its score over what the model refitted with the offset `row` assumes.

    `dosages` are variants by people, from 0 to 2, with NaN for a missing call. If sparse, they count the minor allele.
    """
    is_sparse, people = sparse.issparse(dosages), dosages.shape[1]
    if is_sparse:
        x = sparse.csr_array(dosages, dtype=float, copy=True)
        owners, missing = np.repeat(np.arange(x.shape[0]), np.diff(x.indptr)), np.isnan(x.data)
        x.data[missing] = 0
        means = x.sum(axis=1) / np.maximum(people - np.bincount(owners[missing], minlength=x.shape[0]), 1)
        x.data[missing] = means[owners[missing]]
        x.data *= calibration.kin_roots[x.indices]
    else:
        missing = np.isnan(dosages)
        x = np.where(missing, np.float32(0), dosages.astype(np.float32, copy=False))
        means = x.sum(axis=1, dtype=float) / np.maximum(people - missing.sum(axis=1), 1)
        x -= means.astype(np.float32)[:, None]
        x[missing] = 0
        x *= calibration.kin_roots
    shares = approximate_shares(calibration, row, x.astype(np.float32, copy=False))
    rare, common = (level + slope * np.log(shares).clip(*ends) for level, slope, *ends in calibration.kin_factors[row])
    frequencies = np.clip(np.minimum(means, 2 - means) / 2, _RARE, _COMMON)
    between = rare + (common - rare) * np.log(frequencies / _RARE) / np.log(_COMMON / _RARE)
    return shares * np.exp(np.where(frequencies < _COMMON, np.maximum(between, rare), common))


def approximate_shares(calibration: Calibration, row: int, x: np.ndarray | sparse.csr_array) -> np.ndarray:
    """About x'Px over the square of x off the design, for whitened rows x. It is 1 for a row within the design."""
    people = len(calibration.kin_roots)
    factor = sparse.csr_array((calibration.kin_values, calibration.kin_indices, calibration.kin_starts), (people,) * 2)
    whole = _squares(x)
    plain = whole - _squares(x @ calibration.kin_basis)
    along = x @ calibration.kin_axes
    mixed = _squares(x @ factor) - (along @ calibration.kin_cores[row] * along).sum(axis=1, dtype=float)
    is_sure = (plain > 1e-4 * whole) & (mixed > 0)
    return np.where(is_sure, mixed, 1) / np.where(is_sure, plain, 1)


def _squares(rows: np.ndarray | sparse.csr_array) -> np.ndarray:
    return (rows * rows).sum(axis=1, dtype=float)


class Approximation:
    """L and A for the P of a `model`, and the `relatives` (a lower triangular matrix) on which L rests."""

    def __init__(self, model: Whitened, strength: float, rng: np.random.Generator) -> None:
        self.relatives = _closest_relatives(model.kinship.matrix)
        self._model, self._strength = model, strength
        self._factor = _vecchia_factor(model, strength, self.relatives)
        design = np.linalg.qr(self._factor @ model.basis)[0]
        # Subspace iteration finds the directions in which L is furthest from whitening the trait.
        image = rng.standard_normal((len(design), min(_AXES + 8, model.freedom)))
        for _ in range(5):
            axes = np.linalg.qr(np.hstack([design, image]))[0][:, design.shape[1] :]
            spread = self._factor.T @ axes
            image = self._factor @ (spread + strength * model.times(spread)) - axes
        values, turns = np.linalg.eigh(axes.T @ image)
        self._axes = self._factor.T @ np.hstack([design, axes @ turns[:, np.flatnonzero(values > 0.05)[-_AXES:]]])

    def core(self, model: Whitened) -> np.ndarray:
        """C for a model that leaves out a chromosome. An axis that is a long haplotype of that one gets no weight."""
        core, fixed = np.eye(self._axes.shape[1]), model.basis.shape[1]
        axes = model.project(self._axes[:, fixed:])
        values, turns = np.linalg.eigh(axes.T @ (axes + self._strength * model.times(axes)))
        core[fixed:, fixed:] = (turns * (1 - 1 / np.maximum(values, 0.5))) @ turns.T
        return core

    def product(self, core: np.ndarray) -> Product:
        return lambda x: self._factor.T @ (self._factor @ x) - self._axes @ (core @ (self._axes.T @ x))

    def calibration(self, cores: list[np.ndarray]) -> Calibration:
        """The calibration, as yet without factors."""
        turned = sparse.csr_array(self._factor.T)
        dense = (self._model.roots[:, 0], self._model.basis, self._axes, cores, turned.data)
        roots, basis, axes, weights, values = (np.ascontiguousarray(array, np.float32) for array in dense)
        places = turned.indices.astype(np.int32), turned.indptr.astype(np.int32)
        return Calibration(roots, basis, axes, weights, values, *places, np.zeros((0, 2, 4)))


def _closest_relatives(matrix: np.ndarray | sparse.csr_array) -> sparse.csr_array:
    """For each person, the largest relationships with people before them."""
    people, parts = matrix.shape[0], []
    step = people if sparse.issparse(matrix) else 256
    for start in range(0, people, step):
        block = matrix[start : start + step]
        if isinstance(block, np.ndarray):
            block, rank = np.tril(block, start - 1), min(_RELATIVES, people)
            block = block * (block >= np.maximum(np.partition(block, -rank)[:, [-rank]], _LEAST_RELATIONSHIP))
        pairs = sparse.coo_array(block)
        kept = (pairs.col < pairs.row + start) & (pairs.data >= _LEAST_RELATIONSHIP)
        rows, columns, values = pairs.row[kept], pairs.col[kept], pairs.data[kept]
        order = np.lexsort((-columns, -values, rows))
        order = order[np.arange(len(order)) - rows[order].searchsorted(rows[order]) < _RELATIVES]
        parts.append(sparse.csr_array((values[order], (rows[order], columns[order])), block.shape))
    return sparse.csr_array(sparse.vstack(parts))


def _vecchia_factor(model: Whitened, strength: float, relatives: sparse.csr_array) -> sparse.csr_array:
    """Row i is the residual of person i on their relatives, scaled to the variance 1."""
    counts, roots, parts = np.diff(relatives.indptr), model.roots[:, 0], []
    for count in np.unique(counts).tolist():
        alike = np.flatnonzero(counts == count)
        for own in np.array_split(alike, 1 + len(alike) * (count + 1) ** 2 // (1 << 20)):
            groups = np.column_stack([relatives.indices[relatives.indptr[own, None] + np.arange(count)], own])
            one, two = np.broadcast_arrays(groups[:, :, None], groups[:, None, :])
            blocks = model.kinship.matrix[one.ravel(), two.ravel()].reshape(one.shape) * roots[one] * roots[two]
            rows = np.linalg.solve(np.eye(count + 1) + strength * blocks, np.eye(count + 1)[-1])
            # A thresholded kinship may not be positive definite. Such a person is then not regressed on anybody.
            rows[~((rows[:, -1] > 0) & (rows[:, -1] < 10))] = np.eye(count + 1)[-1]
            parts.append(((rows / np.sqrt(rows[:, -1:])).ravel(), np.repeat(own, count + 1), groups.ravel()))
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, (rows, columns)), relatives.shape)


def rare_variants(relatives: sparse.csr_array, count: int, rng: np.random.Generator) -> np.ndarray:
    """Made-up variants (people by variants): a few people's alleles, shared with none to most of their relatives."""
    people, both = relatives.shape[0], sparse.csr_array(relatives + relatives.T)
    found = np.zeros((people, count))
    for column, sharing in zip(found.T, np.linspace(0, 1.2, count), strict=True):
        founders = rng.choice(people, min(1 + people // 500, 4), replace=False)
        near = both[founders]
        column[founders] = column[near.indices[(near.data > CLOSE) & (rng.random(near.nnz) < sharing * near.data)]] = 1
    return found


def fit_factors(samples: list[np.ndarray]) -> np.ndarray:
    """One kind's `kin_factors`, from the logs of the approximate and the exact shares of each offset's variants.

    An error of either sign makes small p-values more frequent. So each level is raised by what offsets the scatter at
    a p-value of about 1e-4, and by its own standard error. An offset without variants gets the mean of the others.
    """
    sampled = [row for row, shares in enumerate(samples) if shares.size]
    own = [samples[row] for row in sampled]
    approximate, exact = np.hstack([shares - shares.mean(axis=1, keepdims=True) for shares in own])
    slope = approximate @ (exact - approximate) / (approximate @ approximate + 0.02**2 * len(exact))
    errors = [shares[1] - (1 + slope) * shares[0] for shares in own]
    variance = np.mean([error.var() for error in errors])
    levels = [error.mean() + np.sqrt(variance / len(error)) + min(4 * variance, variance**0.5) for error in errors]
    factors = np.tile([np.mean(levels), slope, np.hstack(own)[0].min(), np.hstack(own)[0].max()], (len(samples), 1))
    factors[sampled, 0] = levels
    return factors
