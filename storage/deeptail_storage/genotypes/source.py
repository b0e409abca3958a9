"""The interface to genotypes of any format, which gives moments, dense blocks of dosages, or sparse carriers.

A dosage is the number of copies of the counted allele, from 0 to 2 and not always whole. A missing call is NaN. Every
request names its `people` by their ascending places in the file, and the answer has a column for each.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

_BLOCK_CELLS = 1 << 20
_LEVELS, _WHOLE = np.array([0, 0, 0.5, 1, 1.5, 2, 2]), [0, 3, 6]
# By power, what its sum adds to the weights on the five inner levels.
_WEIGHTS = np.linalg.inv(np.vander(_LEVELS[1:-1], increasing=True))


@dataclass(frozen=True)
class Variants:
    """A selection of a source's variants, in any order, with the allele to count in each and its ploidy in males."""

    rows: np.ndarray  # numbered through the files in their order
    haploid: np.ndarray  # males have one copy, so they count 0 or 2, and a heterozygous call of theirs is missing
    flipped: np.ndarray  # the second allele is counted, and not the first

    @classmethod
    def as_stored(cls, rows: np.ndarray) -> Self:
        """These rows as the file has them: counting the first allele, with no special handling of males."""
        return cls(rows, np.zeros(len(rows), bool), np.zeros(len(rows), bool))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: slice | np.ndarray | list[int]) -> Self:
        return type(self)(self.rows[which], self.haploid[which], self.flipped[which])

    def __add__(self, other: "Variants") -> Self:
        return type(self)(*map(np.append, vars(self).values(), vars(other).values()))


@dataclass(frozen=True)
class Moments:
    """Each variant's number of calls, and the sums of their first four powers.

    They are held as `counts`. Where all calls are whole, those are the people with 0, 1 and 2 copies. Otherwise there
    are seven: the people with exactly 0; weights on 0, ½, 1, 1½ and 2 that have the moments of the people between, and
    may be negative; and the people with exactly 2. Reversed, either kind counts the other allele.
    """

    counts: np.ndarray

    @classmethod
    def of(cls, dosages: np.ndarray) -> Self:
        """The moments of dosages (variants by people), in the form with seven counts."""
        counts, between = np.zeros((len(dosages), len(_LEVELS))), ~np.isnan(dosages)
        for copies, column in enumerate(_WHOLE):
            counts[:, column] = _count_per_row(marked := dosages == copies)
            between ^= marked
        if (rows := np.flatnonzero(sizes := _count_per_row(between))).size:
            values, starts = dosages.take(np.flatnonzero(between)).astype(float), (np.cumsum(sizes) - sizes)[rows]
            power, sums = np.ones(len(values)), [sizes[rows]]
            for _ in range(4):
                sums.append(np.add.reduceat(np.multiply(power, values, out=power), starts))
            counts[rows, 1:-1] += sum(np.outer(*pair) for pair in zip(sums, _WEIGHTS, strict=True))
        return cls(counts)

    @classmethod
    def concatenate(cls, parts: Sequence["Moments"]) -> Self:
        """Concatenate the moments of several sets of variants, in the form with three counts if all calls are whole."""
        whole = cls(np.concatenate([part.counts for part in parts]))
        is_wide = whole.counts.shape[1] == len(_LEVELS)
        return cls(whole.counts[:, _WHOLE].round().astype(np.int32)) if is_wide and whole.is_whole.all() else whole

    def with_seven_counts(self) -> Self:
        """The same moments in the form with seven counts."""
        counts = np.zeros((len(self.counts), len(_LEVELS)))
        counts[:, slice(None) if self.counts.shape[1] == len(_LEVELS) else _WHOLE] = self.counts
        return type(self)(counts)

    @property
    def levels(self) -> np.ndarray:
        """The dosage that each column of `counts` stands for."""
        return _LEVELS if self.counts.shape[1] == len(_LEVELS) else _LEVELS[_WHOLE]

    @property
    def is_whole(self) -> np.ndarray:
        return np.count_nonzero(self.counts[:, self.levels % 1 > 0], axis=1) == 0

    @property
    def called(self) -> np.ndarray:
        return self.counts.sum(axis=1).round()

    @property
    def total(self) -> np.ndarray:
        return (self.counts * self.levels).sum(axis=1)

    @property
    def mean(self) -> np.ndarray:
        return self.total / np.maximum(self.called, 1)

    @property
    def scatter(self) -> np.ndarray:
        """The sum of squares about the mean."""
        called = self.called
        return (called * (self.counts * self.levels**2).sum(axis=1) - self.total**2) / np.maximum(called, 1)


def _count_per_row(marked: np.ndarray) -> np.ndarray:
    return np.bitwise_count(np.packbits(marked, axis=1)).sum(axis=1, dtype=np.int64)


class GenotypeSource(ABC):
    """Reads dosages from genotype files. A format must implement `blocks`, and may override the rest for speed."""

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
        """The moments of each variant among these people. Only a few variants' dosages are in memory at a time."""
        return Moments.concatenate([Moments.of(block) for block in self._by_variants(variants, people)])

    def moments_among(self, variants: Variants, groups: Sequence[np.ndarray]) -> list[Moments]:
        """The moments within each group of people. One source always gives the same number of counts."""
        return [self.moments(variants, people) for people in groups]

    def carriers(self, variants: Variants, people: np.ndarray) -> sparse.csr_array:
        """The nonzero dosages and the missing calls as a sparse matrix, variants by people.

        Memory grows only with those.
        """
        values, places, sizes = [], [], [np.zeros(1, np.int64)]
        for block in self._by_variants(variants, people):
            cells = np.flatnonzero(marked := block != 0)
            values.append(block.take(cells).astype(float))
            places.append(cells % len(people))
            sizes.append(_count_per_row(marked))
        listed = np.concatenate(values), np.concatenate(places), np.concatenate(sizes).cumsum()
        return sparse.csr_array(listed, (len(variants), len(people)))

    def _by_variants(self, variants: Variants, people: np.ndarray) -> Iterator[np.ndarray]:
        return (self.dense(variants[part], people) for part in pieces(len(variants), len(people)))


def pieces(variants: int, people: int) -> Iterator[slice]:
    """Slices of the variants that are small enough for their dosages to stay in the processor's cache."""
    step = max(_BLOCK_CELLS // people, 1)
    return (slice(start, start + step) for start in range(0, variants, step))


def spread(rows: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of the rows, at even steps."""
    return rows[:: max(-(-len(rows) // count), 1)]


def centred(dosages: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Dosages minus their `means`, in double precision, with 0 for a missing call."""
    values = dosages.astype(float)
    values -= means
    np.copyto(values, 0, where=np.isnan(dosages))
    return values
