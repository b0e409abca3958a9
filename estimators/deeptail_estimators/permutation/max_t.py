"""Permutations that all rows of a matrix share, for Westfall and Young's step-down max-T."""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from deeptail_estimators.core.streams import stream
from deeptail_estimators.permutation.base import draw_permutations
from deeptail_estimators.permutation.welch import welch_parts

# Standardised statistics that differ by less are equal but for rounding.
_TIE = 1e-9
# The number of permutations from which a statistic's mean and variance are estimated, where no formula gives them.
_PILOT = 2000
_BLOCK_ROWS, _BLOCK_VALUES, _DENSE_FROM = 512, 1 << 23, 0.1


Matrix: TypeAlias = np.ndarray | sparse.csr_array


class SparseRow(NamedTuple):
    """A row of the matrix, given by its values that are not 0."""

    samples: np.ndarray
    values: np.ndarray
    has_gaps: bool = False  # then the other samples are missing, and these values have a mean of 0 in each stratum


class _Block(NamedTuple):
    """Some rows, each scaled so that its sum against the trait has variance 1, or so that its squares sum to 1."""

    rows: slice
    x: Matrix
    # For Welch's t: the squares about the strata's means, less the `shared_squares` that every shuffle gives the cases.
    squares: Matrix | None
    shared_squares: np.ndarray
    missing: np.ndarray | None  # rows by samples, if any value is
    sizes: np.ndarray  # by row, the samples that it has of each group


class JointNull:
    """The joint null of all rows of a matrix, when one permutation of the trait is applied to every row.

    The `statistic` of a row x is ``sum`` (x'r), ``welch``, or ``groups`` (Kruskal and Wallis's Q). Each is standardised
    by its mean and variance under the null. A row with missing values shuffles the trait among the samples that it has,
    as near to the shared permutation as that allows. `observed` is −inf for a row that no shuffle changes.
    """

    def __init__(
        self,
        rows: Iterable[SparseRow],
        y: np.ndarray,
        strata: np.ndarray,
        statistic: str,
        alternative: str,
    ) -> None:
        self._y, self._strata, self._statistic, self._people = y, strata, statistic, np.bincount(strata)
        self._members = sparse.csr_array((np.ones(len(y)), (np.arange(len(y)), strata)))
        self._groups = 1.0 * (np.unique(y)[:, None] == y) if statistic != "sum" else np.zeros((0, len(y)))
        self._residuals = self._centre(self._centre(self._groups if statistic == "groups" else y[None]))
        self._blocks: list[_Block] = []
        varies, rows, step = [], iter(rows), max(min(_BLOCK_ROWS, _BLOCK_VALUES // len(y)), 1)
        while listed := list(itertools.islice(rows, step)):
            varies.append(self._add_block(listed))
        live = np.concatenate(varies)
        self._count, self._two_sided = len(live), alternative == "two-sided" and statistic != "groups"
        self._sign = -1.0 if alternative == "less" else 1.0
        self._width = int(min(max((1 << 18) // self._count, 32), 512, max(_BLOCK_VALUES // len(y), 1)))
        self._mean, self._scale = np.zeros((self._count, 1)), np.ones((self._count, 1))
        if statistic != "sum":
            live &= self._standardise()
        observed = self._values(np.arange(len(y))[None])[:, 0]
        self.observed = np.where(live, np.abs(observed) if self._two_sided else observed, -np.inf)
        self._order = np.argsort(self.observed, kind="stable")[np.count_nonzero(~live) :]

    def _centre(self, rows: np.ndarray) -> np.ndarray:
        return rows - (rows @ self._members / self._people)[:, self._strata]

    def _add_block(self, listed: list[SparseRow]) -> np.ndarray:
        """Store these rows as a block. Return a mask of those whose statistic a shuffle can change."""
        samples, values = (np.concatenate([row[part] for row in listed]) for part in (0, 1))
        edges, people = np.cumsum([0, *(len(row[0]) for row in listed)]), self._people
        x: sparse.csr_array = sparse.csr_array(
            (values, samples.astype(np.int32), edges.astype(np.int32)), (len(listed), len(self._y))
        )
        x.data /= np.maximum(abs(x).max(axis=1).toarray().ravel(), 1e-300).repeat(np.diff(edges))
        owner, means = np.arange(len(listed)).repeat(np.diff(edges)), (x @ self._members).toarray() / people
        own_means, cells = means[owner, self._strata[samples]], owner * len(people) + self._strata[samples]
        unlisted = people - np.bincount(cells, minlength=means.size).reshape(means.shape)
        squares = np.bincount(cells, (x.data - own_means) ** 2, means.size).reshape(means.shape) + unlisted * means**2
        squares[squares <= 1e-28 * people * means**2] = 0
        missing, sizes = None, np.tile(self._groups.sum(axis=1), (len(listed), 1))
        if (has_gaps := np.array([row.has_gaps for row in listed])).any():
            missing = has_gaps[:, None].repeat(len(self._y), axis=1)
            missing[owner, samples] = False
            sizes = sizes - missing @ self._groups.T
        variances = (
            squares * self._trait_variances(np.ones((1, len(self._y))) if missing is None else 1.0 - missing)
        ).sum(1)
        varies = variances > 0
        scale = varies / np.sqrt(np.where(varies, variances if self._statistic == "sum" else squares.sum(axis=1), 1))
        x.data *= scale[owner]
        second: Matrix | None = None
        shared = np.zeros(len(listed))
        if missing is not None or x.nnz > _DENSE_FROM * len(listed) * len(self._y):
            x = np.ascontiguousarray(self._centre(x.toarray()))
            second = x**2 if self._statistic == "welch" else None
        elif self._statistic == "welch":
            second = sparse.csr_array((x.data * (x.data - 2 * own_means * scale[owner]), x.indices, x.indptr), x.shape)
            shared = (means * scale[:, None]) ** 2 @ (self._y @ self._members)
        start = self._blocks[-1].rows.stop if self._blocks else 0
        self._blocks.append(_Block(slice(start, start + len(listed)), x, second, shared[:, None], missing, sizes))
        return varies

    def _trait_variances(self, present: np.ndarray) -> np.ndarray:
        """By row and stratum, the variance of the trait among the samples that are present."""
        counts, spreads = present @ self._members, np.zeros((len(present), len(self._people)))
        for residuals in self._residuals:
            totals, squares = ((present * residuals**power) @ self._members for power in (1, 2))
            left = squares - totals**2 / np.maximum(counts, 1)
            spreads += np.where(left > 1e-12 * squares, left, 0)
        return spreads / np.maximum(counts - 1, 1)

    def _standardise(self) -> np.ndarray:
        """Estimate each row's mean and variance from a pilot with a fixed seed. Return which rows varied."""
        total, squares = np.zeros(self._count), np.zeros(self._count)
        for values in self._draws(_PILOT, stream(0, "maxt", "pilot")):
            total, squares = total + values.sum(axis=1), squares + (values**2).sum(axis=1)
        mean, size = total / _PILOT, squares / _PILOT
        varies = size - mean**2 > 1e-12 * size
        self._mean, self._scale = mean[:, None], np.where(varies, size - mean**2, 1)[:, None] ** -0.5
        return varies

    def _draws(self, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        for done in range(0, count, self._width):
            yield self._values(draw_permutations(self._strata, min(self._width, count - done), rng))

    def _values(self, orders: np.ndarray) -> np.ndarray:
        """Return each row's statistic, with a column for each permutation in `orders`."""
        orders, values = (
            np.ascontiguousarray(orders.T),
            (np.zeros if self._statistic == "groups" else np.empty)((self._count, len(orders))),
        )
        for group, residuals in enumerate(self._sign * self._residuals):
            moved = residuals[orders]
            is_case = self._y[orders] if self._statistic == "welch" else np.empty(0)
            for block in self._blocks:
                if self._statistic == "sum" and block.missing is None and not sparse.issparse(block.x):
                    np.matmul(block.x, moved, out=values[block.rows])  # the usual case is spared a copy
                    continue
                sums = _sums(block.x, block.missing, moved, orders, residuals)
                if self._statistic == "groups":
                    values[block.rows] += sums**2 / np.maximum(block.sizes[:, [group]], 1)
                elif self._statistic == "welch":
                    squares = _sums(block.squares, block.missing, is_case, orders, self._y)
                    values[block.rows] = _welch_t(sums, squares + block.shared_squares, block.sizes)
                else:
                    values[block.rows] = sums
        return values if self._statistic == "sum" else (values - self._mean) * self._scale

    def hits(self, permutations: int, rng: np.random.Generator) -> np.ndarray:
        """Count for each row the permutations in which it, or any less extreme row, reaches its observed value."""
        from deeptail_estimators.permutation.kernels import step_down

        hits, targets = np.where(np.isinf(self.observed), permutations, 0), self.observed - _TIE
        for values in self._draws(permutations, rng):
            step_down.count(values, self._order, targets, self._two_sided, hits)
        return hits


def _sums(x: Matrix, missing: np.ndarray | None, moved: np.ndarray, orders: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the product of each row of x with `moved`, which is y[orders], corrected for missing values."""
    if missing is None:
        return x @ moved
    from deeptail_estimators.permutation.kernels import step_down

    return x @ moved + step_down.correct_for_missing(x, missing, orders, y)


def _welch_t(sums: np.ndarray, squares: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return Welch's t, capped at 1,000, which is its value where neither group varies."""
    difference, variance = welch_parts(sums, squares, 1.0, sizes[:, [1]], sizes[:, [0]])
    return difference / np.sqrt(np.maximum(variance, 1e-6 * difference**2 + 1e-300))
