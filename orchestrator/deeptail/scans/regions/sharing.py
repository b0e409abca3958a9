"""Reading a gene's genotypes once for several traits.

No trait's numbers depend on which of the others are worked out beside it, so results do not depend on the tasks.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from deeptail.scans.regions.data import CARRIES, Gene
from deeptail_estimators.regression.scores import Sums, adjust_for_covariates
from deeptail_storage.genotypes.source import GenotypeSource, Variants, centred

_BLOCK_CELLS = 1 << 19


class SharedCarriers(GenotypeSource):
    """A source that reads each variant's carriers once, among the `people` of any trait, and keeps them."""

    def __init__(self, source: GenotypeSource, people: np.ndarray) -> None:
        self._source, self._everybody, self.people = source, people, source.people
        self._rows: dict[int, int] = {}
        self._listed = sparse.csr_array((0, len(people)))

    def blocks(self, variants: Variants, people: np.ndarray, step: int) -> Iterator[np.ndarray]:
        return self._source.blocks(variants, people, step)

    def carriers(self, variants: Variants, people: np.ndarray) -> sparse.csr_array:
        keys = (2 * variants.rows.astype(np.int64) + variants.flipped).tolist()
        if lacking := [place for place, key in enumerate(keys) if key not in self._rows]:
            self._rows |= {keys[place]: row for row, place in enumerate(lacking, self._listed.shape[0])}
            more = self._source.carriers(variants[lacking], self._everybody)
            self._listed = sparse.vstack([self._listed, more], "csr") if self._listed.shape[0] else more
        found = self._listed[[self._rows[key] for key in keys]]
        ranks = people.searchsorted(persons := self._everybody[found.indices])
        kept = people.take(ranks, mode="clip") == persons
        edges = np.append(0, np.cumsum(kept))[found.indptr]
        return sparse.csr_array((found.data[kept], ranks[kept], edges), (len(keys), len(people)))


class _Block:
    """Some people's dosages, less a centre that all traits share."""

    def __init__(self, dosages: np.ndarray, centres: np.ndarray, people: np.ndarray) -> None:
        self.dosages, self.people = dosages, people
        self.values = centred(dosages, centres[:, None])
        self.gaps = np.flatnonzero(np.isnan(dosages))
        self.gap_rows, self._gap_columns = np.divmod(self.gaps, len(people))

    @cached_property
    def missing(self) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(self.gaps)), (self.gap_rows, self._gap_columns)), self.values.shape)

    @cached_property
    def carrier_bits(self) -> np.ndarray:
        """A bit for each person who has the first allele, and for each who has the second."""
        return np.packbits([self.dosages >= CARRIES, self.dosages <= 2 - CARRIES], axis=2)

    @cached_property
    def products(self) -> np.ndarray:
        return self.products_among(slice(None))

    def products_among(self, columns: np.ndarray | slice) -> np.ndarray:
        """XX' of the values with 0 for a missing call; and if there are such, MX' and MM' for their marks M."""
        self.values.put(self.gaps, 0)
        values = self.values[:, columns]
        if not self.gaps.size:
            return (values @ values.T)[None]
        if isinstance(columns, slice) and len(self.gaps) < values.size / 20:
            return np.array([values @ values.T, self.missing @ values.T, (self.missing @ self.missing.T).toarray()])
        marks = np.isnan(self.dosages[:, columns]).astype(float)
        return np.array([values @ values.T, marks @ values.T, marks @ marks.T])


class _Sums:
    """One trait's running sums of products, over the variants of any trait, counted by their first alleles."""

    def __init__(self, gene: Gene, rows: np.ndarray, centres: np.ndarray) -> None:
        self._gene, self._own, flipped = gene, rows.searchsorted(gene.variants.rows), gene.variants.flipped
        self._signs = np.where(flipped, -1.0, 1.0)
        self._shifts, self._weights = np.zeros(len(rows)), np.zeros((len(gene.subsets), len(rows)))
        self._shifts[self._own] = np.where(flipped, 2 - gene.fills, gene.fills) - centres[self._own]
        self._weights[:, self._own] = gene.weights * self._signs
        self._products = np.zeros((len(rows), gene.cohort.scorer.targets.shape[1]))
        self._gram, self._done = np.zeros((len(rows), len(rows))), 0
        self._carried: list[np.ndarray] = []
        self._burdens: list[np.ndarray] = []
        self._lost = np.zeros((len(self._own), self._products.shape[1] + 3))

    def add(self, block: _Block) -> None:
        gene, scorer, shifts = self._gene, self._gene.cohort.scorer, self._shifts
        chosen = gene.cohort.chosen[block.people]
        ranks = slice(self._done, self._done + int(np.count_nonzero(chosen)))
        self._done = ranks.stop
        # Where all people weigh the same, the trait's products are everybody's less those of the few who lack it.
        if is_rest := scorer.roots is None and chosen.mean() > 0.5:
            found = block.products - block.products_among(np.flatnonzero(~chosen))
            self._gram += found[0]
            if len(found) > 1:
                crossed = shifts[:, None] * found[1]
                self._gram += crossed + crossed.T + found[2] * np.outer(shifts, shifts)
        block.values.put(block.gaps, shifts[block.gap_rows])
        targets = np.zeros((len(chosen), self._products.shape[1]))
        targets[chosen] = scorer.targets[ranks]
        self._products += block.values @ targets
        if not is_rest:
            roots = np.zeros(len(chosen))
            roots[chosen] = 1 if scorer.roots is None else scorer.roots[ranks]
            weighted = block.values * roots
            self._gram += weighted @ weighted.T
        if block.gaps.size:
            self._lost += block.missing[self._own][:, np.flatnonzero(chosen)] @ scorer.of_people[ranks]
        bits = block.carrier_bits[gene.variants.flipped.astype(int), self._own]
        carried = [np.bitwise_or.reduce(bits[subset], axis=0) for subset in gene.subsets]
        self._carried.append(np.unpackbits(carried, axis=1, count=len(chosen)).view(bool).compress(chosen, axis=1))
        if gene.cohort.shows_effects:
            self._burdens.append(
                (self._weights @ block.values).compress(chosen, axis=1) - (self._weights @ shifts)[:, None]
            )

    def finish(self) -> None:
        """Give the gene its scores, counted by its minor alleles."""
        gram = self._gram[np.ix_(self._own, self._own)] * np.outer(self._signs, self._signs)
        products, totals = self._products[self._own] * self._signs[:, None], self._gene.cohort.scorer.totals
        covariance = adjust_for_covariates(products, gram)
        products -= np.outer(self._shifts[self._own] * self._signs, totals)
        sums = Sums(products, covariance.diagonal().copy(), self._lost)
        self._gene.accept_sums(sums, covariance, np.hstack(self._carried), np.hstack(self._burdens or [np.zeros(0)]))


def score_together(
    genes: Sequence[Gene], source: GenotypeSource, variants: Variants, centres: np.ndarray, people: np.ndarray
) -> None:
    """Score one gene for several traits in one pass over its genotypes.

    `variants`, in ascending rows, and `people` are those of any trait. The intercepts absorb the `centres`.
    """
    sums, step = [_Sums(gene, variants.rows, centres) for gene in genes], max(_BLOCK_CELLS // len(variants), 512)
    for number, dosages in enumerate(source.blocks(variants, people, step)):
        block = _Block(dosages, centres, people[number * step : (number + 1) * step])
        for each in sums:
            each.add(block)
    for each in sums:
        each.finish()
