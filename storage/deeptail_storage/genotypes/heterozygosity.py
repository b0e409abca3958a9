"""Telling from heterozygous calls who has one copy of a chromosome, since those people have no such calls."""

from typing import NamedTuple

import numpy as np

from deeptail_storage.genotypes.source import GenotypeSource, Variants, spread

_BLOCK_CALLS = 1 << 22
# Over a shorter stretch, LD leaves many people with two copies homozygous throughout.
_LONG_STRETCH = 10_000_000


class Heterozygosity(NamedTuple):
    """Each person's observed and expected number of heterozygous calls, in a sample of one chromosome's variants."""

    observed: np.ndarray
    expected: np.ndarray  # if the person has two copies, allowing for their missing calls
    is_long: bool

    @classmethod
    def of(
        cls,
        genotypes: GenotypeSource,
        rows: np.ndarray,
        positions: np.ndarray,
        variants: int,
        people: int | None = None,
    ) -> "Heterozygosity":
        """Count the calls in at most `variants` of the `rows`, for the first `people` people."""
        people = min(people or genotypes.people, genotypes.people)
        rows, step = spread(rows, variants), max(_BLOCK_CALLS // people, 1)
        observed, expected = np.zeros(people), np.zeros(people)
        for start in range(0, len(rows), step):
            part = rows[start : start + step]
            calls = genotypes.dense(Variants.as_stored(part), np.arange(people))
            called = ~np.isnan(calls)
            frequency = np.fmax(calls, 0).sum(axis=1, dtype=float) / np.maximum(2 * called.sum(axis=1), 1)
            observed += (np.rint(calls) == 1).sum(axis=0)
            expected += 2 * frequency * (1 - frequency) @ called
        placed = positions[positions > 0]
        return cls(observed, expected, bool(placed.size and np.ptp(placed) >= _LONG_STRETCH))

    def among(self, people: np.ndarray) -> "Heterozygosity":
        return Heterozygosity(self.observed[people], self.expected[people], self.is_long)

    def rate(self, group: np.ndarray) -> float:
        """A group's observed over expected heterozygous calls: about 1 with two copies, and 0 with one."""
        return float(self.observed[group].sum() / max(self.expected[group].sum(), 1e-9))

    def sets_apart(self, haploid: np.ndarray, diploid: np.ndarray) -> bool:
        """Whether the first group has next to no heterozygous calls and the second has them, beyond chance."""
        if not haploid.any() or not diploid.any() or self.rate(haploid) >= 0.1 * self.rate(diploid):
            return False
        # People are independent, which variants are not. This is the test for a 2 by 2 table, at p = 1e-6.
        either = haploid | diploid
        mixed = (self.observed > 0.25 * self.rate(diploid) * self.expected)[either]
        return bool(np.ptp(mixed.astype(int)) and len(mixed) * np.corrcoef(mixed, diploid[either])[0, 1] ** 2 > 24)

    def copies(self) -> np.ndarray | None:
        """Each person's copies of the chromosome: 1, 2, or 0 if in doubt. None unless both kinds clearly occur."""
        rates, judged = self.observed / np.maximum(self.expected, 1e-9), self.expected >= 8
        one, two = judged & (rates < 0.1), judged & (rates > 0.4)
        is_clear = np.mean(one | two) >= 0.9 and min(one.mean(), two.mean()) >= 0.02 and self.sets_apart(one, two)
        # A single block of LD also splits people in two, but there the heterozygous are so at nearly every variant.
        return one + 2 * two if is_clear and (self.is_long or self.rate(two) < 1.3) else None
