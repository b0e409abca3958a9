"""Permutations that all rows of a matrix share, for Westfall and Young's step-down max-T."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from deeptail.estimators.permutations.base import shuffled
from deeptail.estimators.permutations.welch import welch_parts
from deeptail.estimators.streams import stream

# Standardised statistics that differ by less are equal but for rounding.
_TIE = 1e-9
# The permutations from which a statistic's mean and variance are taken, where no formula gives them.
_PILOT = 2000
_BLOCK_ROWS, _BLOCK_VALUES, _DENSE_FROM = 512, 1 << 23, 0.1


class _Block(NamedTuple):
    """Rows, each scaled so that its sum against the trait has variance 1, or its squares a sum of 1."""

    rows: slice
    x: Any
    squares: Any  # for Welch's t: the squares about the strata's means, less what every shuffle gives the cases
    shared_squares: np.ndarray


class JointNull:
    """The `statistic` of a row x is ``sum`` (x'r), ``welch``, or ``groups`` (Kruskal and Wallis's Q).

    Each is standardised by its mean and variance under the null. `observed` is −inf for a row that no shuffle changes.
    """

    def __init__(
        self,
        rows: Iterable[tuple[np.ndarray, np.ndarray]],
        y: np.ndarray,
        strata: np.ndarray,
        statistic: str,
        alternative: str,
    ) -> None:
        """Each of the `rows` is the samples at which it is not 0, and its values there."""
        self._y, self._strata, self._statistic, self._people = y, strata, statistic, np.bincount(strata)
        self._members = sparse.csr_array((np.ones(len(y)), (np.arange(len(y)), strata)))
        columns = y[None] if statistic != "groups" else np.unique(y)[:, None] == y
        columns = columns / np.sqrt(columns.sum(axis=1, keepdims=True)) if statistic == "groups" else columns
        self._residuals = self._centred(self._centred(columns))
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

    def _add(self, listed: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """Make a block of these rows. Returns which of them a shuffle can change."""
        samples, values = map(np.concatenate, zip(*listed, strict=True))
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
        spreads = (self._residuals**2).sum(axis=0) @ self._members / np.maximum(people - 1, 1)
        varies = squares @ spreads > 0
        scale = varies / np.sqrt(np.where(varies, squares @ spreads if self._statistic == "sum" else squares.sum(1), 1))
        x.data *= scale[owner]
        second: Any = None
        shared = np.zeros(len(listed))
        if x.nnz > _DENSE_FROM * len(listed) * len(self._y):
            x = np.ascontiguousarray(self._centred(x.toarray()))
            second = x**2 if self._statistic == "welch" else None
        elif self._statistic == "welch":
            second = sparse.csr_array((x.data * (x.data - 2 * own_means * scale[owner]), x.indices, x.indptr), x.shape)
            shared = (means * scale[:, None]) ** 2 @ (self._y @ self._members)
        start = self._blocks[-1].rows.stop if self._blocks else 0
        self._blocks.append(_Block(slice(start, start + len(listed)), x, second, shared[:, None]))
        return varies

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
        orders, values = np.ascontiguousarray(orders.T), np.zeros((self._count, len(orders)))
        for residuals in self._residuals:
            moved = (self._sign * residuals)[orders]
            is_case = self._y[orders] if self._statistic == "welch" else None
            for block in self._blocks:
                sums = block.x @ moved
                if self._statistic == "groups":
                    values[block.rows] += sums**2
                else:
                    values[block.rows] = sums if is_case is None else self._welch(block, sums, is_case)
        return values if self._statistic == "sum" else (values - self._mean) * self._scale

    def _welch(self, block: _Block, sums: np.ndarray, is_case: np.ndarray) -> np.ndarray:
        """No larger than 1,000, which it is where neither group varies."""
        cases = int(self._y.sum())
        squares = block.squares @ is_case + block.shared_squares
        difference, variance = welch_parts(sums, squares, 1.0, cases, len(self._y) - cases)
        return difference / np.sqrt(np.maximum(variance, 1e-6 * difference**2 + 1e-300))

    def hits(self, permutations: int, rng: np.random.Generator) -> np.ndarray:
        """For each row, the permutations in which it or a row that was observed below it reaches its observed value."""
        from deeptail.estimators.kernels import step_down

        hits, targets = np.where(np.isinf(self.observed), permutations, 0), self.observed - _TIE
        for values in self._draws(permutations, rng):
            step_down.count(values, self._order, targets, self._two_sided, hits)
        return hits
