"""What scans may ask of genotypes, whatever their format: moments, dense blocks, or carriers.

A dosage is the number of copies of the counted allele, from 0 to 2 and not always whole. A missing call is NaN. Every
request names its `people` by their ascending places in the file, and the answer has a column for each.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

_BLOCK_CELLS = 1 << 22


@dataclass(frozen=True)
class Variants:
    """Some variants of a source, in any order, and how to count them."""

    rows: np.ndarray  # numbered through the files in their order
    haploid: np.ndarray  # males have one copy, so they count 0 or 2, and a heterozygous call of theirs is missing
    flipped: np.ndarray  # the second allele is counted, and not the first

    @classmethod
    def as_stored(cls, rows: np.ndarray) -> Self:
        return cls(rows, np.zeros(len(rows), bool), np.zeros(len(rows), bool))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: Any) -> Self:
        return type(self)(self.rows[which], self.haploid[which], self.flipped[which])


@dataclass(frozen=True)
class Moments:
    """Each variant's number of calls, and their sum and sum of squares.

    They are held as `counts`, the weights on 0, 1 and 2 that have these moments. For whole calls those are the numbers
    of people, and for other dosages they may be fractions or negative. Reversed, they count the other allele.
    """

    counts: np.ndarray

    @classmethod
    def of_sums(cls, called: np.ndarray, total: np.ndarray, squares: np.ndarray) -> Self:
        two = (squares - total) / 2
        return cls(np.column_stack([called - total + two, total - 2 * two, two]))

    @property
    def called(self) -> np.ndarray:
        return self.counts.sum(axis=1)

    @property
    def total(self) -> np.ndarray:
        return self.counts[:, 1] + 2.0 * self.counts[:, 2]

    @property
    def mean(self) -> np.ndarray:
        return self.total / np.maximum(self.called, 1)

    @property
    def scatter(self) -> np.ndarray:
        """The sum of squares about the mean."""
        none, one, two = self.counts.T.astype(float)
        return (one * (none + two) + 4 * none * two) / np.maximum(none + one + two, 1)


class GenotypeSource(ABC):
    """A format needs only `blocks`. It replaces the other methods where it has a faster way."""

    people: int  # in the files

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """Close the files."""
        return

    @abstractmethod
    def blocks(self, variants: Variants, people: np.ndarray, step: int) -> Iterator[np.ndarray]:
        """Dosages in single precision, variants by people, for each `step` of the people in turn."""

    def dense(self, variants: Variants, people: np.ndarray) -> np.ndarray:
        """The dosages as one block."""
        return next(self.blocks(variants, people, len(people)))

    def moments(self, variants: Variants, people: np.ndarray) -> Moments:
        """Memory does not grow with the variants, but for the answer."""
        sums = [np.zeros((3, 0))]
        for block in self._by_variants(variants, people):
            dosages = np.nan_to_num(block.astype(float))
            sums.append(np.array([part.sum(axis=1) for part in (~np.isnan(block), dosages, dosages**2)]))
        return Moments.of_sums(*np.hstack(sums))

    def carriers(self, variants: Variants, people: np.ndarray) -> sparse.csr_array:
        """The dosages that are not 0, missing calls among them, variants by people. Memory grows only with those."""
        parts = [sparse.csr_array(block, dtype=float) for block in self._by_variants(variants, people)]
        return sparse.csr_array(sparse.vstack(parts))

    def _by_variants(self, variants: Variants, people: np.ndarray) -> Iterator[np.ndarray]:
        step = max(_BLOCK_CELLS // len(people), 1)
        return (self.dense(variants[start : start + step], people) for start in range(0, len(variants), step))


def spread(rows: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of the rows, at even steps."""
    return rows[:: max(-(-len(rows) // count), 1)]


def centred(dosages: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Dosages less their `means` in double precision, and 0 for a missing call."""
    values = dosages.astype(float)
    values -= means
    np.copyto(values, 0, where=np.isnan(dosages))
    return values
