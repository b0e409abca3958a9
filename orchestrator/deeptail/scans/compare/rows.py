"""The rows of ``compare`` and their design. A row lists only the values that are not 0, however it was given."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, NamedTuple, Self

import numpy as np
from scipy import sparse

from deeptail_estimators.association.trait import Trait
from deeptail_estimators.permutation.hypothesis import BuiltInNull
from deeptail_estimators.permutation.pools import Division
from deeptail_storage.records import take

# A matrix is copied in about so many blocks, of at least so many values.
_BLOCKS, _LEAST_BLOCK = 16, 1 << 20


@dataclass(frozen=True, eq=False)
class DesignColumns:
    """What a study stores of each sample. It has either `is_case` or `trait`."""

    is_case: np.ndarray | None = None
    trait: np.ndarray | None = None  # the number of a group, a measurement or a time
    event: np.ndarray | None = None  # 1 for an event, and 0 for a censored time
    strata: np.ndarray | None = None  # numbered from 0; these may be pairs


class Design:
    """The labels that are shuffled within strata: `y` is 1 for a case, or the number of a group, or a measurement."""

    def __init__(self, y: np.ndarray, strata: np.ndarray, event: np.ndarray | None, paired: bool) -> None:
        self.y, self.strata, self.event, self.paired = y, strata, event, paired
        self.people = np.bincount(strata)
        self.nulls: dict[tuple, BuiltInNull] = {}  # the null distributions that many rows share
        self._traits: dict[Callable[[Design], np.ndarray], Trait] = {}

    @classmethod
    def of(cls, columns: DesignColumns, paired: bool) -> Self:
        y = np.array(columns.trait if columns.is_case is None else columns.is_case, float)
        strata = np.zeros(len(y)) if columns.strata is None else columns.strata
        return cls(y, strata.astype(np.int64), columns.event, paired)

    def among(self, kept: np.ndarray) -> "Design":
        """The design of only the `kept` samples."""
        event = None if self.event is None else self.event[kept]
        return Design(self.y[kept], np.unique(self.strata[kept], return_inverse=True)[1], event, self.paired)

    @cached_property
    def cases(self) -> np.ndarray:
        """The number of cases in each stratum."""
        return np.bincount(self.strata, self.y).astype(np.int64)

    @cached_property
    def varies(self) -> np.ndarray:
        """For each stratum, whether a shuffle can change it."""
        y = self.y if self.event is None else self.y + 1j * self.event
        return np.bincount(self.strata, y != y[np.unique(self.strata, return_index=True)[1]][self.strata]) > 0

    def trait(self, scores: Callable[["Design"], np.ndarray]) -> Trait:
        """The scores that a function gives the labels, ready to be shuffled."""
        if scores not in self._traits:
            self._traits[scores] = Trait(scores(self), self.strata)
        return self._traits[scores]


class Row(NamedTuple):
    """One gene's values that are not 0, with the design of the samples in which it is not missing."""

    samples: np.ndarray  # those of `design` whose values are listed
    values: np.ndarray
    design: Design  # of the samples that have a value
    kept: np.ndarray | None = None  # which of all samples those are, if some are left out

    def division(self) -> Division:
        design = self.design
        return Division(
            self.values, design.y[self.samples] == 1, design.strata[self.samples], design.people, design.cases
        )

    def dense(self) -> np.ndarray:
        return np.bincount(self.samples, self.values, len(self.design.y))

    def with_values(self, values: np.ndarray) -> "Row":
        """The row with other values in place of those that are listed."""
        return self._replace(samples=self.samples[values != 0], values=values[values != 0])

    def stratum_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each stratum's mean, and its sum of squares about that."""
        people, strata = self.design.people, self.design.strata[self.samples]
        means = np.bincount(strata, self.values, len(people)) / people
        squares = np.bincount(strata, (self.values - means[strata]) ** 2, len(people))
        squares = squares + (people - np.bincount(strata, minlength=len(people))) * means**2
        return means, np.where(squares > 1e-28 * people * means**2, squares, 0)

    def sum_against(self, trait: Trait) -> float:
        return float(self.values @ trait.residuals[self.samples])

    def correlation(self, trait: Trait) -> float:
        """The correlation of the row with the trait, within strata."""
        spread = math.sqrt(self.stratum_moments()[1].sum()) * math.sqrt(trait.variances @ trait.people)
        return min(max(self.sum_against(trait) / spread, -1), 1) if spread else 0.0

    def z(self, trait: Trait) -> float:
        """The sum against the trait, over its standard deviation under the null."""
        variance = self.stratum_moments()[1] @ (trait.variances * trait.people / np.maximum(trait.people - 1, 1))
        return self.sum_against(trait) / math.sqrt(variance) if variance else 0.0


@dataclass(frozen=True, eq=False)
class SparseValues:
    """The values that are not 0. Row i has the entries from ``start[i]`` up to ``stop[i]``."""

    start: np.ndarray
    stop: np.ndarray
    sample: np.ndarray
    value: np.ndarray


@dataclass(frozen=True, eq=False)
class Matrix:
    """The expression of genes by samples, in one of two forms."""

    values: np.ndarray | None
    entries: Annotated[SparseValues | None, "entry_"]

    def reorder(self, order: np.ndarray) -> "Matrix":
        """The same matrix with its rows in this order."""
        if self.entries is None:
            return take(self, order)
        return Matrix(None, replace(self.entries, start=self.entries.start[order], stop=self.entries.stop[order]))

    def row(self, index: int, design: Design) -> Row:
        if self.entries is None:
            assert self.values is not None
            samples = np.flatnonzero(self.values[index])
            return _make_row(samples, self.values[index, samples], design)
        span = slice(self.entries.start[index], self.entries.stop[index])
        return _make_row(self.entries.sample[span].astype(np.int64), self.entries.value[span].astype(float), design)


def _make_row(samples: np.ndarray, values: np.ndarray, design: Design) -> Row:
    """A row of these values. A missing one takes its sample out of the design, and in a pair the other sample too."""
    kept = None
    if (missing := np.isnan(values)).any():
        present = np.ones(len(design.y), bool)
        present[samples[missing]] = False
        if design.paired:
            present = (np.bincount(design.strata, present) == 2)[design.strata]
        kept, listed = np.flatnonzero(present), present[samples]
        samples, values, design = kept.searchsorted(samples[listed]), values[listed], design.among(kept)
    # In single precision 0.1 + 0.2 would not tie with 0.3.
    if np.abs(values).max(initial=0) < 1e9 and ((decimals := values.round(4)).astype(np.float32) == values).all():
        values = decimals
    return Row(samples, values, design, kept)


def extract_matrix(matrix: np.ndarray | sparse.csr_array, rows: np.ndarray, samples: np.ndarray) -> Matrix:
    """Copy these rows and samples of an expression table, which stay sparse if it is."""
    if isinstance(matrix, np.ndarray):
        return Matrix(np.ascontiguousarray(matrix[np.ix_(rows, samples)]), None)
    is_whole = matrix.dtype.kind != "f" and int(matrix.data.min(initial=0)) > -(2**24)
    is_single = matrix.dtype == np.float32 or (is_whole and int(matrix.data.max(initial=0)) < 2**24)
    # Pages that are never written take no memory.
    values = np.empty(matrix.nnz, np.float32 if is_single else float)
    places, edges = np.empty(matrix.nnz, np.min_scalar_type(len(samples))), [0]
    for part in np.array_split(rows, min(_BLOCKS, 1 + matrix.nnz // _LEAST_BLOCK)):
        # By way of columns, which sorts the samples of each row.
        block = matrix[part].astype(values.dtype, copy=False).tocsc()[:, samples].tocsr()
        block.sum_duplicates()
        block.eliminate_zeros()
        span = slice(edges[-1], edges[-1] + block.nnz)
        values[span], places[span] = block.data, block.indices
        edges += (span.start + block.indptr[1:].astype(np.int64)).tolist()
    starts, stops = np.array(edges[:-1]), np.array(edges[1:])
    return Matrix(None, SparseValues(starts, stops, places[: edges[-1]], values[: edges[-1]]))
