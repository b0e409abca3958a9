"""The rows of ``compare`` and their design. A row lists only the values that are not 0, however it was given."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from deeptail_estimators.association.trait import Trait
from deeptail_estimators.permutation.pools import Division

# A matrix is copied in about so many blocks, of at least so many values.
_BLOCKS, _LEAST_BLOCK = 16, 1 << 20


class Design:
    """What is shuffled: `y` is 1 for a case, or the number of a group, or a measurement."""

    def __init__(self, y: np.ndarray, strata: np.ndarray, event: np.ndarray | None, paired: bool) -> None:
        self.y, self.strata, self.event, self.paired = y, strata, event, paired
        self.people = np.bincount(strata)
        self.nulls: dict[tuple, Any] = {}  # those that many rows share
        self._traits: dict[Callable[[Design], np.ndarray], Trait] = {}

    @classmethod
    def of(cls, arrays: Mapping[str, np.ndarray], paired: bool) -> Self:
        y = (arrays["is_case"] if "is_case" in arrays else arrays["trait"]).astype(float)
        return cls(y, arrays.get("strata", np.zeros(len(y))).astype(np.int64), arrays.get("event"), paired)

    def among(self, kept: np.ndarray) -> "Design":
        event = None if self.event is None else self.event[kept]
        return Design(self.y[kept], np.unique(self.strata[kept], return_inverse=True)[1], event, self.paired)

    @cached_property
    def cases(self) -> np.ndarray:
        """Of each stratum."""
        return np.bincount(self.strata, self.y).astype(np.int64)

    @cached_property
    def varies(self) -> np.ndarray:
        """For each stratum, whether a shuffle can change it."""
        y = self.y if self.event is None else self.y + 1j * self.event
        return np.bincount(self.strata, y != y[np.unique(self.strata, return_index=True)[1]][self.strata]) > 0

    def trait(self, scores: Callable[["Design"], np.ndarray]) -> Trait:
        if scores not in self._traits:
            self._traits[scores] = Trait(scores(self), self.strata)
        return self._traits[scores]


class Row(NamedTuple):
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
        """In place of those that are listed."""
        return self._replace(samples=self.samples[values != 0], values=values[values != 0])

    def centred(self) -> tuple[np.ndarray, np.ndarray]:
        """Each stratum's mean, and its sum of squares about that."""
        people, strata = self.design.people, self.design.strata[self.samples]
        means = np.bincount(strata, self.values, len(people)) / people
        squares = np.bincount(strata, (self.values - means[strata]) ** 2, len(people))
        squares = squares + (people - np.bincount(strata, minlength=len(people))) * means**2
        return means, np.where(squares > 1e-28 * people * means**2, squares, 0)

    def sum_against(self, trait: Trait) -> float:
        return float(self.values @ trait.residuals[self.samples])

    def correlation(self, trait: Trait) -> float:
        """Within strata."""
        spread = math.sqrt(self.centred()[1].sum()) * math.sqrt(trait.variances @ trait.people)
        return min(max(self.sum_against(trait) / spread, -1), 1) if spread else 0.0

    def z(self, trait: Trait) -> float:
        """The sum against the trait, over its standard deviation under the null."""
        variance = self.centred()[1] @ (trait.variances * trait.people / np.maximum(trait.people - 1, 1))
        return self.sum_against(trait) / math.sqrt(variance) if variance else 0.0


def row_of(arrays: Mapping[str, np.ndarray], index: int, design: Design) -> Row:
    """A missing value takes its sample out of the design, and in a pair the other sample too."""
    if "values" in arrays:
        samples = np.flatnonzero(arrays["values"][index])
        values = arrays["values"][index, samples]
    else:
        span = slice(arrays["entry_start"][index], arrays["entry_stop"][index])
        samples, values = arrays["entry_sample"][span].astype(np.int64), arrays["entry_value"][span].astype(float)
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


def stored(matrix: Any, rows: np.ndarray, samples: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """These rows and samples as a study's arrays: those with an entry for each row, and the others."""
    if not sparse.issparse(matrix):
        return {"values": np.ascontiguousarray(matrix[np.ix_(rows, samples)])}, {}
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
    ends = {"entry_start": np.array(edges[:-1]), "entry_stop": np.array(edges[1:])}
    return ends, {"entry_sample": places[: edges[-1]], "entry_value": values[: edges[-1]]}


def rows_of(arrays: Mapping[str, np.ndarray], design: Design) -> Iterator[Row]:
    count = len(arrays["values" if "values" in arrays else "entry_start"])
    return (row_of(arrays, index, design) for index in range(count))
