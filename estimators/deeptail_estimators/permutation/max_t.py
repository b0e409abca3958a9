"""Permutations that all rows of a matrix share, for Westfall and Young's step-down max-T."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from deeptail_estimators.core.streams import stream
from deeptail_estimators.permutation.base import shuffled
from deeptail_estimators.permutation.welch import welch_parts

# Standardised statistics that differ by less are equal but for rounding.
_TIE = 1e-9
# The permutations from which a statistic's mean and variance are taken, where no formula gives them.
_PILOT = 2000
_BLOCK_ROWS, _BLOCK_VALUES, _DENSE_FROM = 512, 1 << 23, 0.1


class Listed(NamedTuple):
    """The values of a row that are not 0."""

    samples: np.ndarray
    values: np.ndarray
    has_gaps: bool = False  # then the other samples are missing, and these values have a mean of 0 in each stratum


class _Block(NamedTuple):
    """Rows, each scaled so that its sum against the trait has variance 1, or its squares a sum of 1."""

    rows: slice
    x: Any
    squares: Any  # for Welch's t: the squares about the strata's means, less what every shuffle gives the cases
    shared_squares: np.ndarray
    missing: np.ndarray | None  # rows by samples, if any value is
    sizes: np.ndarray  # by row, the samples that it has of each group


class JointNull:
    """The `statistic` of a row x is ``sum`` (x'r), ``welch``, or ``groups`` (Kruskal and Wallis's Q).

    A row with missing values shuffles the trait among the samples that it has, as near to the shared permutation as
    that allows. Each is standardised by its mean and variance under the null.
    `observed` is −inf for a row that no shuffle changes.
    """

    def __init__(
        self,
        rows: Iterable[Listed],
        y: np.ndarray,
        strata: np.ndarray,
        statistic: str,
        alternative: str,
    ) -> None:
        self._y, self._strata, self._statistic, self._people = y, strata, statistic, np.bincount(strata)
        self._members = sparse.csr_array((np.ones(len(y)), (np.arange(len(y)), strata)))
        self._groups = 1.0 * (np.unique(y)[:, None] == y) if statistic != "sum" else np.zeros((0, len(y)))
        self._residuals = self._centred(self._centred(self._groups if statistic == "groups" else y[None]))
        self._blocks: list[_Block] = []
        varies, rows, step = [], iter(rows), max(min(_BLOCK_ROWS, _BLOCK_VALUES // len(y)), 1)
        while listed := list(itertools.islice(rows, step)):
            varies.append(self._add(listed))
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

    def _centred(self, rows: np.ndarray) -> np.ndarray:
        return rows - (rows @ self._members / self._people)[:, self._strata]

    def _add(self, listed: list[Listed]) -> np.ndarray:
        """Make a block of these rows. Returns which of them a shuffle can change."""
        samples, values = (np.concatenate([row[part] for row in listed]) for part in (0, 1))
        edges, people = np.cumsum([0, *(len(row[0]) for row in listed)]), self._people
        x: Any = sparse.csr_array(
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
        variances = (squares * self._spreads(np.ones((1, len(self._y))) if missing is None else 1.0 - missing)).sum(1)
        varies = variances > 0
        scale = varies / np.sqrt(np.where(varies, variances if self._statistic == "sum" else squares.sum(axis=1), 1))
        x.data *= scale[owner]
        second: Any = None
        shared = np.zeros(len(listed))
        if missing is not None or x.nnz > _DENSE_FROM * len(listed) * len(self._y):
            x = np.ascontiguousarray(self._centred(x.toarray()))
            second = x**2 if self._statistic == "welch" else None
        elif self._statistic == "welch":
            second = sparse.csr_array((x.data * (x.data - 2 * own_means * scale[owner]), x.indices, x.indptr), x.shape)
            shared = (means * scale[:, None]) ** 2 @ (self._y @ self._members)
        start = self._blocks[-1].rows.stop if self._blocks else 0
        self._blocks.append(_Block(slice(start, start + len(listed)), x, second, shared[:, None], missing, sizes))
        return varies

    def _spreads(self, present: np.ndarray) -> np.ndarray:
        """By row and stratum, the variance of the trait among the samples that are present."""
        counts, spreads = present @ self._members, np.zeros((len(present), len(self._people)))
        for residuals in self._residuals:
            totals, squares = ((present * residuals**power) @ self._members for power in (1, 2))
            left = squares - totals**2 / np.maximum(counts, 1)
            spreads += np.where(left > 1e-12 * squares, left, 0)
        return spreads / np.maximum(counts - 1, 1)

    def _standardise(self) -> np.ndarray:
        """By a pilot that is the same in every run. Returns the rows whose statistic varied in it."""
        total, squares = np.zeros(self._count), np.zeros(self._count)
        for values in self._draws(_PILOT, stream(0, "maxt", "pilot")):
            total, squares = total + values.sum(axis=1), squares + (values**2).sum(axis=1)
        mean, size = total / _PILOT, squares / _PILOT
        varies = size - mean**2 > 1e-12 * size
        self._mean, self._scale = mean[:, None], np.where(varies, size - mean**2, 1)[:, None] ** -0.5
        return varies

    def _draws(self, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        for done in range(0, count, self._width):
            yield self._values(shuffled(self._strata, min(self._width, count - done), rng))

    def _values(self, orders: np.ndarray) -> np.ndarray:
        """Rows by permutations."""
        orders, values = (
            np.ascontiguousarray(orders.T),
            (np.zeros if self._statistic == "groups" else np.empty)((self._count, len(orders))),
        )
        for group, residuals in enumerate(self._sign * self._residuals):
            moved, is_case = residuals[orders], self._y[orders] if self._statistic == "welch" else None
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
        """For each row, the permutations in which it or a row that was observed below it reaches its observed value."""
        from deeptail_estimators.permutation.kernels import step_down

        hits, targets = np.where(np.isinf(self.observed), permutations, 0), self.observed - _TIE
        for values in self._draws(permutations, rng):
            step_down.count(values, self._order, targets, self._two_sided, hits)
        return hits


def _sums(x: Any, missing: np.ndarray | None, moved: Any, orders: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Of each row times `moved`, which is y[orders]."""
    if missing is None:
        return x @ moved
    from deeptail_estimators.permutation.kernels import step_down

    return x @ moved + step_down.pass_over_gaps(x, missing, orders, y)


def _welch_t(sums: np.ndarray, squares: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """No larger than 1,000, which it is where neither group varies."""
    difference, variance = welch_parts(sums, squares, 1.0, sizes[:, [1]], sizes[:, [0]])
    return difference / np.sqrt(np.maximum(variance, 1e-6 * difference**2 + 1e-300))
