"""Kinship as a matrix that multiplies vectors, and the iterative linear algebra of a mixed model on it."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

Product = Callable[[np.ndarray], np.ndarray]  # of a symmetric matrix with columns that have a row for each person

_LANCZOS_STEPS, _MAX_STEPS = 32, 500


class Kinship:
    """A given matrix of relationships, dense or sparse, scaled so that its diagonal has the mean 1.

    `sample` has the dosages of some common variants (variants by people) on which to calibrate the scores' variance.
    """

    folds = 0  # the parts of the genome that can be left out

    def __init__(self, matrix: np.ndarray | sparse.csr_array, sample: np.ndarray | None = None) -> None:
        self.matrix = (matrix / matrix.diagonal().mean()).astype(np.float32, copy=False)
        self.diagonal = self.matrix.diagonal().astype(float)
        self.variants = np.zeros((0, len(self.diagonal)), np.float32) if sample is None else standardise(sample)

    def times(self, columns: np.ndarray, without: int | None = None) -> np.ndarray:
        """The product with the kinship, or with that of the variants outside the fold `without`."""
        return (self.matrix @ columns.astype(np.float32)).astype(float)

    def times_once(self, columns: np.ndarray) -> np.ndarray:
        """The product with the whole kinship, by the way that is cheapest if no other product follows."""
        return self.times(columns)

    def variants_of(self, fold: int | None) -> np.ndarray:
        """Standardised variants like those that are tested when this fold is left out."""
        return self.variants


class GenomicKinship(Kinship):
    """The mean of z z' over standardised variants z. The matrix itself is formed only when it is first asked for.

    `dosages` (variants by people, single precision, NaN if missing) are overwritten. `folds` numbers each variant's
    chromosome from 0, in ascending order and without gaps.
    """

    def __init__(self, dosages: np.ndarray, folds: np.ndarray) -> None:
        self.variants, self.folds = standardise(dosages), int(folds[-1]) + 1
        self._starts = folds.searchsorted(np.arange(self.folds + 1))
        self.diagonal = np.einsum("vp,vp->p", dosages, dosages).astype(float) / len(dosages)

    @cached_property
    def matrix(self) -> np.ndarray:  # type: ignore[override]
        matrix = self.variants.T @ self.variants
        matrix /= len(self.variants)
        return matrix

    def times(self, columns: np.ndarray, without: int | None = None) -> np.ndarray:
        columns, count = columns.astype(np.float32), len(self.variants)
        total = self.matrix @ columns
        if without is not None:
            own = self.variants_of(without)
            total = (count * total - own.T @ (own @ columns)) / (count - len(own))
        return total.astype(float)

    def times_once(self, columns: np.ndarray) -> np.ndarray:
        return (self.variants.T @ (self.variants @ columns.astype(np.float32))).astype(float) / len(self.variants)

    def variants_of(self, fold: int | None) -> np.ndarray:
        return self.variants[:0] if fold is None else self.variants[self._starts[fold] : self._starts[fold + 1]]


def standardise(dosages: np.ndarray) -> np.ndarray:
    """Give each row the mean 0 and the variance 1, in place. A missing call becomes 0."""
    for start in range(0, len(dosages), 64):
        block = dosages[start : start + 64]
        missing = np.isnan(block)
        block[missing] = 0
        block -= block.sum(axis=1, keepdims=True) / np.maximum((~missing).sum(axis=1, keepdims=True), 1).astype("f")
        block[missing] = 0
        block /= np.maximum(np.sqrt(np.einsum("vp,vp->v", block, block) / block.shape[1]), 1e-3)[:, None]
    return dosages


class Whitened:
    """The kinship with each person divided by their error's standard deviation, and the design projected out.

    `roots` are the inverses of those standard deviations. With this matrix K, the mixed model's P is the inverse of
    I + `strength` K on the complement of the design.
    """

    def __init__(self, kinship: Kinship, design: np.ndarray, roots: np.ndarray, without: int | None = None) -> None:
        self.kinship, self.roots, self.without = kinship, roots[:, None], without
        self.basis = np.linalg.qr(self.roots * design)[0]
        self.freedom = len(design) - design.shape[1]

    def project(self, columns: np.ndarray) -> np.ndarray:
        return columns - self.basis @ (self.basis.T @ columns)

    def times(self, columns: np.ndarray) -> np.ndarray:
        """The product with columns that are orthogonal to the design."""
        return self.project(self.roots * self.kinship.times(self.roots * columns, self.without))

    def solve(self, strength: float, columns: np.ndarray, guess: Product | None, tolerance: float = 1e-4) -> np.ndarray:
        """P times the columns, by conjugate gradients. `guess` multiplies by an approximation of P."""
        rest = self.project(columns)
        found, direction, before = np.zeros_like(rest), np.zeros_like(rest), np.ones(rest.shape[1])
        goals = tolerance**2 * _dots(rest, rest)
        for _ in range(_MAX_STEPS):
            if not (live := np.flatnonzero(_dots(rest, rest) > goals)).size:
                break
            step = rest[:, live] if guess is None else self.project(guess(rest[:, live]))
            size = _dots(step, rest[:, live])
            step += direction[:, live] * (size / before[live])
            image = step + strength * self.times(step)
            length = size / _dots(step, image)
            found[:, live] += length * step
            rest[:, live] -= length * image
            direction[:, live], before[live] = step, size
        return found

    def spectra(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Gauss quadrature by Lanczos' method: for column j, v' f(K) v is the sum of weights[j] f(nodes[j])."""
        current = self.project(columns)
        squares, steps = _dots(current, current), min(_LANCZOS_STEPS, self.freedom)
        current, last, link = current / np.sqrt(squares), np.zeros_like(current), np.zeros(len(squares))
        diagonals, links = np.zeros((2, len(squares), steps))
        for step in range(steps):
            image = self.times(current) - link * last
            diagonals[:, step] = _dots(image, current)
            image = self.project(image - diagonals[:, step] * current)
            link = np.sqrt(_dots(image, image))
            link[link < 1e-5 * np.abs(diagonals[:, 0])] = 0  # a pedigree may have only a few distinct eigenvalues
            links[:, step], last, current = link, current, image / np.where(link > 0, link, np.inf)
        found = [linalg.eigh_tridiagonal(one, two[:-1]) for one, two in zip(diagonals, links, strict=True)]
        return np.array([own[0] for own in found]), np.array([own[1][0] ** 2 for own in found]) * squares[:, None]


def _dots(one: np.ndarray, two: np.ndarray) -> np.ndarray:
    return np.einsum("pc,pc->c", one, two)
