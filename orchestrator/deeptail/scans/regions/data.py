"""What the tests of ``regions`` are made of. Each part is worked out on first use, and shared between rows."""

import math
from collections import deque
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from deeptail.scans.catalogue import chosen_tests
from deeptail_estimators.association.layout import Entries
from deeptail_estimators.association.trait import Trait
from deeptail_estimators.regression import reliability
from deeptail_estimators.regression.effects import Burden, FirthEffects, LinearEffects
from deeptail_estimators.regression.null_choice import NullChoice, scan_level
from deeptail_estimators.regression.scores import Scorer, dense_step, filled, is_sparse, within_strata
from deeptail_estimators.regression.shuffling import shuffled_trait
from deeptail_estimators.regression.single_variants import Residuals
from deeptail_storage.genotypes.source import GenotypeSource, Moments, Variants, centred
from deeptail_storage.tables.keys import distinct

# The least dosage of a carrier.
CARRIES = 0.5
_FEW_CARRIERS = 40
_EXOME_WIDE = 2.5e-6


class Cohort:
    """What the genes of a study share: its settings, and the null model among its `arrays`."""

    def __init__(self, arrays: Mapping[str, np.ndarray], settings: Mapping[str, Any]) -> None:
        self.arrays, self.settings = arrays, settings
        self.people = np.flatnonzero(arrays["chosen"])
        self.binary = settings["trait_type"] == "binary"
        self.only_shuffled = bool(arrays.get("only_shuffled", False))
        self.null = "permutation" if self.only_shuffled else settings["null"]
        self.shows_effects = not self.only_shuffled and any(test.effect for test in chosen_tests("regions", settings))
        self.shape = reliability.TraitShape.of(arrays["residual"])
        self.level = scan_level(arrays)
        # A run of release 0.1.0 goes on as it began.
        self.overfits = self.binary and "response" in arrays and reliability.overfits(arrays, self.level)
        self.one_row_a_gene = "column_unit" not in arrays or len(set(arrays["column_unit"])) == len(arrays["skip"])

    @cached_property
    def scorer(self) -> Scorer:
        return Scorer(*(self.arrays[name] for name in ("chosen", "residual", "variances", "basis")))

    @cached_property
    def choice(self) -> NullChoice:
        return self._choice_at(self.level)

    @cached_property
    def rare_choice(self) -> NullChoice:
        """A discovery's p is read far beyond a small scan's threshold, and rare variants shuffle cheaply."""
        return self._choice_at(min(self.level, _EXOME_WIDE))

    def _choice_at(self, level: float) -> NullChoice:
        residual, variances, basis = (self.arrays[name] for name in ("residual", "variances", "basis"))
        return NullChoice(residual, variances, basis, level, self.arrays["strata"])

    @cached_property
    def shuffled(self) -> Trait:
        return shuffled_trait(self.arrays, self.binary)

    @cached_property
    def effects(self) -> FirthEffects | LinearEffects:
        return (FirthEffects if self.binary else LinearEffects)(self.arrays)

    @cached_property
    def residuals(self) -> Residuals:
        found = self.shuffled.residuals if self.only_shuffled else self.arrays["residual"]
        shape = reliability.TraitShape.of(found) if self.only_shuffled else self.shape
        return Residuals(found, self.arrays["response"] if self.binary else None, shape)

    def log_least_p(self, carriers: np.ndarray) -> float:
        """About the chance of the least likely way to deal the trait to these people. NaN if they are many."""
        if len(carriers) > _FEW_CARRIERS:
            return math.nan
        trait, total = self.shuffled, 0.0
        left: dict[int, list[int]] = {}
        for person in carriers[trait.varies[trait.strata[carriers]]].tolist():
            stratum = trait.strata[person]
            people, pool = int(trait.people[stratum]), int(trait.pool_size[stratum])
            counts = left.setdefault(stratum, [pool, people - pool] if self.binary else [people])
            if trait.has_odds:
                total -= math.log1p(math.exp(abs(trait.logits[person])))
            else:
                rarer = counts.index(min(filter(None, counts)))
                total += math.log((counts[rarer] if self.binary else 1) / sum(counts))
                counts[rarer] -= 1
        return total


class Scored(NamedTuple):
    """Under the normal null, without the variants that the covariates explain. The scores are not weighted."""

    scores: np.ndarray
    covariance: np.ndarray
    moments: Moments
    weights: np.ndarray  # blocks by variants
    left: np.ndarray  # the share of each variant that --condition does not explain


class Gene:
    """The variants of all rows of a gene, counted by their minor alleles."""

    def __init__(
        self,
        cohort: Cohort,
        genotypes: GenotypeSource,
        variants: tuple[Variants, Moments],
        cells: np.ndarray,
        weights: np.ndarray | None,
        explained: np.ndarray | None = None,
    ) -> None:
        """Each of the `cells` marks the variants of a mask and cut-off. `weights` are those of a file."""
        self.cohort, self._genotypes, (self.variants, self.moments), self.cells = cohort, genotypes, variants, cells
        self.means = self.moments.mean
        self.left = np.ones(len(self.means)) if explained is None else 1 - explained
        self.weights = np.where(cells, self._usual_weights() if weights is None else weights, 0)
        # Common variants are never all in memory, unless a row shuffles them.
        self.is_listed = cohort.null == "permutation" or is_sparse(self.moments, len(cohort.people))
        self._entries: dict[int, Entries] = {}
        self._scored: tuple[np.ndarray, np.ndarray] | None = None
        self._alone: tuple[np.ndarray, np.ndarray] | None = None  # of common variants: the scores and their variances
        self._carried = self._burdens = np.zeros((0, 0))  # of common variants: cells by people

    def _usual_weights(self) -> np.ndarray:
        kind = self.cohort.settings["weights"]
        if kind == "standardised":
            return np.sqrt(len(self.cohort.people) / self.moments.scatter)
        return 25 * (1 - self.means / 2) ** 24 if kind == "beta" else np.ones_like(self.means)

    @cached_property
    def _carriers(self) -> sparse.csr_array:
        return self._genotypes.carriers(self.variants, self.cohort.people)

    @cached_property
    def _calls(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Of each call that is not 0: the person, the variant, the dosage or its mean, and whether it is carried."""
        calls = self._carriers
        variants, called = np.arange(len(self.means)).repeat(np.diff(calls.indptr)), ~np.isnan(calls.data)
        return (
            calls.indices.astype(np.int64),
            variants,
            np.where(called, calls.data, self.means[variants]),
            calls.data >= CARRIES,
        )

    def entries(self, cell: int) -> Entries:
        if cell not in self._entries:
            (people, variants, dosages, _), held = self._calls, self.cells[cell]
            kept = slice(None) if held.all() else held[variants]
            variants, edges = variants[kept], np.array([0, np.count_nonzero(held)])
            values = dosages[kept] * self.weights[cell, variants]
            self._entries[cell] = Entries(people[kept], np.cumsum(held)[variants] - 1, values, edges)
        return self._entries[cell]

    def scored(self) -> tuple[np.ndarray, np.ndarray]:
        """The scores and their covariance. They are kept only if another row may want them."""
        if self._scored is not None:
            return self._scored
        if self.is_listed:
            scored = self.cohort.scorer.of_carriers(self._carriers, self.means)
        else:
            scored = self.cohort.scorer.of_blocks(self._blocks(), self.means)
            self._alone = scored[0].copy(), scored[1].diagonal().copy()
        self._scored = None if self.cohort.one_row_a_gene else scored
        return scored

    def take(self, scored: tuple[np.ndarray, np.ndarray], carried: np.ndarray, burdens: np.ndarray) -> None:
        """What a pass over common variants gives, from one that other traits shared."""
        self._scored, self._carried, self._burdens = scored, carried, burdens
        self._alone = scored[0].copy(), scored[1].diagonal().copy()

    @cached_property
    def singly(self) -> tuple[np.ndarray, np.ndarray]:
        """Each variant's own z and ln p."""
        cohort = self.cohort
        if cohort.only_shuffled:
            alone = within_strata(filled(self._carriers, self.means), cohort.shuffled)
        elif self.is_listed:
            alone = cohort.scorer.alone(self._carriers, self.means)
        else:
            if self._alone is None:
                self.scored()
            assert self._alone is not None
            alone = self._alone
        return cohort.residuals.log_p(*alone, self.moments, self._calls_of)

    def _calls_of(self, variant: int) -> tuple[np.ndarray, np.ndarray]:
        if not self.is_listed:
            found = self._genotypes.carriers(self.variants[[variant]], self.cohort.people)
            return found.indices, found.data
        own = slice(*self._carriers.indptr[variant : variant + 2])
        return self._carriers.indices[own], self._carriers.data[own]

    def _blocks(self) -> Iterator[np.ndarray]:
        """Notes the carriers and the burdens in passing."""
        carried, burdens = [], []
        for dosages in self._genotypes.blocks(self.variants, self.cohort.people, dense_step(len(self.means))):
            carries = dosages >= CARRIES
            carried.append([carries[cell].any(axis=0) for cell in self.cells])
            if self.cohort.shows_effects:
                burdens.append(self.weights @ centred(dosages, self.means[:, None]))
            yield dosages
        self._carried, self._burdens = np.hstack(carried), np.hstack(burdens or [[]])

    def carriers(self, cells: list[int]) -> np.ndarray:
        """The people who are called with a minor allele."""
        if self._carried.size:
            return np.flatnonzero(self._carried[cells].any(axis=0))
        people, variants, _, carried = self._calls
        return distinct(people[carried & np.logical_or.reduce(self.cells[cells])[variants]])

    def burden(self, cell: int, carriers: np.ndarray) -> Burden:
        if self.is_listed:
            people, _, values = self.entries(cell).sum_columns()[:3]
        else:
            # Whatever has been asked before, since sums in another order would round otherwise.
            if not self._burdens.size:
                deque(self._blocks(), 0)
            people, values = np.arange(len(self.cohort.people)), self._burdens[cell] + self.weights[cell] @ self.means
        return Burden(people, values, people.searchsorted(carriers))


class Region(NamedTuple):
    """A row's variants: one of its gene's cells, or for the omnibus several."""

    gene: Gene
    cells: list[int]

    @property
    def held(self) -> np.ndarray:
        return np.logical_or.reduce(self.gene.cells[self.cells])

    def entries(self) -> Entries:
        """With a block of columns for each cell."""
        parts = [self.gene.entries(cell) for cell in self.cells]
        if len(parts) == 1:
            return parts[0]
        edges = np.cumsum([0, *(part.blocks[-1] for part in parts)])
        shifted = ((part.people, part.columns + edge, part.values) for part, edge in zip(parts, edges, strict=False))
        people, columns, values = map(np.concatenate, zip(*shifted, strict=True))
        return Entries(people, columns, values, edges)

    def scored(self) -> Scored:
        """The caller may overwrite it."""
        gene, (scores, covariance) = self.gene, self.gene.scored()
        kept = self.held & (covariance.diagonal() > 0)
        if not (kept.all() and gene.cohort.one_row_a_gene):
            covariance = covariance[np.ix_(kept, kept)]
        weights = gene.weights[self.cells][:, kept]
        moments = Moments(gene.moments.counts[kept])
        return Scored(scores[kept], covariance, moments, weights[weights.any(axis=1)], gene.left[kept])

    def explained(self, *, summed: bool) -> float:
        """The share of the variants' variance that ``--condition`` explains, or of their sum's if that is more.

        Rare variants on the lead's haplotype have little in common with it, but their sum has much.
        """
        gene, basis = self.gene, self.gene.cohort.arrays.get("condition_basis")
        if basis is None:
            return 0.0
        variances = (gene.weights[self.cells] ** 2).max(axis=0) * gene.moments.scatter
        shares = [variances @ (1 - gene.left) / variances.sum()]
        for cell in self.cells if summed else ():
            people, _, values = gene.entries(cell).sum_columns()[:3]
            if (scatter := values @ values - values.sum() ** 2 / len(basis)) > 0:
                shares.append(np.sum((values @ basis[people]) ** 2) / scatter)
        return float(max(shares))

    def _lead(self) -> int | None:
        """Of variants in perfect LD, whatever the rounding, the first."""
        log_p = np.where(self.held, self.gene.singly[1], np.nan)
        return None if np.isnan(log_p).all() else int(np.argmax(log_p <= np.nanmin(log_p) * (1 - 1e-9)))

    def single_variants(self) -> tuple[Variants, dict[str, np.ndarray]]:
        """The row's variants, with their columns of ``variants.tsv``."""
        gene, held, covariance = self.gene, self.held, self.gene.scored()[1]
        lead, variances = self._lead() or 0, np.where(covariance.diagonal() > 0, covariance.diagonal(), np.nan)
        columns = {
            "maf": gene.means / 2,
            "mac": gene.moments.total,
            "weight": gene.weights[self.cells].max(axis=0),
            "z": gene.singly[0],
            "log10_p": gene.singly[1] / math.log(10),
            "r2": covariance[lead] ** 2 / variances / variances[lead],
        }
        return gene.variants[held], {name: values[held] for name, values in columns.items()}

    def facts(self, *, permuted: bool, effect: bool = False, **more: float) -> dict[str, float]:
        cohort = self.gene.cohort
        if "response" not in cohort.arrays:  # a run of release 0.1.0 keeps its columns
            return {}
        carriers = self.gene.carriers(self.cells)
        facts = {"permuted": float(permuted), "carriers": len(carriers), **more}
        if cohort.binary:
            facts["case_carriers"] = cohort.arrays["response"][carriers].sum()
        if (lead := self._lead()) is not None:
            facts["lead"], facts["lead_log_p"] = self.gene.variants.rows[lead], self.gene.singly[1][lead]
        if permuted and self.gene.moments.is_whole[self.held].all():
            facts["log_least_p"] = cohort.log_least_p(carriers)
        if effect and cohort.shows_effects:
            facts["effect"], facts["effect_se"] = cohort.effects.of(self.gene.burden(self.cells[0], carriers))
        return facts
