"""The carriers of a matrix, which are its rows that are not zero, arranged for the kernels."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import special

from deeptail_estimators.association.trait import Trait, number_combinations

if TYPE_CHECKING:
    from deeptail_estimators.association.kernels.carriers import Carriers

_WIDE = 1000


class Entries(NamedTuple):
    """The entries of x that are not zero, in any order. Each block of columns has its own Q and B."""

    people: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    blocks: np.ndarray  # the edges of the blocks
    constants: np.ndarray | float = 0.0  # added to the scores

    @classmethod
    def of_column(cls, people: np.ndarray, values: np.ndarray) -> "Entries":
        return cls(people, np.zeros(len(people), np.int64), values, np.array([0, 1]))

    def scores(self, residuals: np.ndarray) -> np.ndarray:
        return np.bincount(self.columns, self.values * residuals[self.people], self.blocks[-1]) + self.constants

    def centre_columns(self, trait: Trait) -> "Entries":
        """Subtract its median from each column that fills a stratum. The stratum's total is fixed, so scores are kept.

        An offset would otherwise pass for the scale of the scores, and hide both their ties and the tilts that matter.
        """
        if len(self.people) < trait.smallest:
            return self
        stratum = trait.strata[self.people]
        if not (np.bincount(stratum, minlength=len(trait.people)) >= trait.people).any():
            return self
        cell, first = number_combinations(stratum, self.columns)
        sizes = np.bincount(cell)
        medians = self.values[np.lexsort((self.values, cell))][np.cumsum(sizes) - sizes // 2 - 1]
        offsets = np.where(sizes == trait.people[stratum[first]], medians, 0.0)
        constants = np.bincount(self.columns[first], offsets * trait.totals[stratum[first]], self.blocks[-1])
        kept = (values := self.values - offsets[cell]) != 0
        return Entries(self.people[kept], self.columns[kept], values[kept], self.blocks, self.constants + constants)

    def reduce_columns(self) -> "Entries":
        """Replace the columns by principal axes, which keeps Q, if x is dense with far more columns than people."""
        if (width := self.blocks[-1]) < _WIDE:
            return self
        people, rows = np.unique(self.people, return_inverse=True)
        if len(self.values) < 2 * len(people) ** 2:
            return self
        x = np.zeros((len(people), width))
        x[rows, self.columns] = self.values
        values, vectors = np.linalg.eigh(x @ x.T)
        axes = (vectors * np.sqrt(np.abs(values)))[:, values > 1e-14 * values[-1]]
        rows, columns = np.nonzero(axes)
        return Entries(people[rows], columns, axes[rows, columns], np.array([0, axes.shape[1]]))

    def sum_columns(self) -> "Entries":
        """Add all columns into one, whose score is the burden statistic B."""
        people, rows = np.unique(self.people, return_inverse=True)
        values = np.bincount(rows, self.values, len(people))
        kept = values != 0
        return Entries.of_column(people[kept], values[kept])._replace(constants=np.sum(self.constants))


class Layout:
    """The carriers in order of stratum, without those in strata where the trait does not vary."""

    def __init__(self, entries: Entries, trait: Trait) -> None:
        self.trait, self.blocks = trait, entries.blocks
        moves = trait.varies[trait.strata[entries.people]]
        people, columns = entries.people[moves], entries.columns[moves]
        order = np.argsort((trait.strata[people] * len(trait.strata) + people) * entries.blocks[-1] + columns)
        people, self.columns, self.values = people[order], columns[order], entries.values[moves][order]
        self.starts = np.append(np.flatnonzero(np.diff(people, prepend=-1)), len(people))
        self.people = people[self.starts[:-1]]
        self.resting = entries.constants + np.bincount(
            entries.columns,
            entries.values * np.where(moves, trait.resting[entries.people], trait.residuals[entries.people]),
            entries.blocks[-1],
        )
        self.first = np.append(np.flatnonzero(np.diff(trait.strata[self.people], prepend=-1)), len(self.people))
        self.strata = trait.strata[self.people[self.first[:-1]]]  # those that have carriers

    @property
    def rows(self) -> np.ndarray:
        """The carrier of each entry."""
        return np.repeat(np.arange(len(self.people)), np.diff(self.starts))

    @property
    def stratum(self) -> np.ndarray:
        """Each carrier's position in `strata`."""
        return np.repeat(np.arange(len(self.strata)), np.diff(self.first))

    def pattern_keys(self, among: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return a hash of each carrier's row, taken over the entries that `among` selects."""
        mixed = self.values.view(np.uint64) ^ (self.columns.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15))
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 0xBF58476D1CE4E5B9)):
            mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
        kept = np.zeros_like(mixed)
        kept[among] = mixed[among]
        return np.add.reduceat(kept, self.starts[:-1])

    def carriers(self, order: np.ndarray | None = None, *, plain: bool = False) -> "Carriers":
        """Return the arrays that the kernels take. An `order` of the carriers must keep that of the strata.

        For `plain` draws, the tables with odds end where the chance of more events is under 1e-20.
        """
        from deeptail_estimators.association.kernels import carriers as kernels

        trait, people, starts, columns, values = self.trait, self.people, self.starts, self.columns, self.values
        if order is not None:
            lengths = np.diff(starts)[order]
            people, old, starts = people[order], starts[order], np.append(0, np.cumsum(lengths))
            moved = np.repeat(old - starts[:-1], lengths) + np.arange(len(columns))
            columns, values = columns[moved], values[moved]
        logits, counts, pool_size = trait.logits[people], np.diff(self.first), trait.pool_size[self.strata]
        hazards = np.append(0, np.cumsum(np.logaddexp(0, logits)))
        most = np.minimum(counts, pool_size)
        if plain and trait.has_odds:
            expected = np.diff(hazards[self.first])
            most = np.minimum(most, expected + 10 * np.sqrt(expected) + 20).astype(np.int64)
        table_first = np.append(0, np.cumsum(most + 1))
        if trait.has_odds:
            bin_of, sizes, cases, edges = trait.bins
            others = sizes - np.bincount(bin_of[people], minlength=len(sizes))
            cases = cases - np.bincount(bin_of[people], special.expit(logits), len(sizes))
            other_logits = special.logit(np.clip(cases / np.maximum(others, 1), 1e-9, 1 - 1e-9))
            log_units = -np.diff(hazards[self.first]) - trait.log_totals[self.strata]
            bins = np.column_stack([edges[self.strata], edges[self.strata + 1]])
            tables = kernels.bernoulli_tables(others, other_logits, bins, pool_size, log_units, table_first)
        else:
            tables = kernels.permutation_tables(counts, pool_size, trait.people[self.strata], table_first)
        rows = starts, columns.astype(np.int64), values, self.resting, self.blocks.astype(np.int64), logits, hazards
        pools = trait.pool, trait.pool_first[self.strata], pool_size
        return kernels.Carriers._make((*rows, self.first, *pools, table_first, *tables, trait.has_odds))
