"""The scores, carriers and burdens that the tests of ``regions`` use. Each is computed once for a gene's rows."""

import math
from collections import deque
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from deeptail.scans.catalogue import TESTS
from deeptail.scans.regions.records import RegionsData, RegionsSettings
from deeptail.scans.study import Facts
from deeptail_estimators.association.layout import Entries
from deeptail_estimators.association.trait import Trait
from deeptail_estimators.regression import reliability
from deeptail_estimators.regression.effects import Burden, FirthEffects, LinearEffects
from deeptail_estimators.regression.null_choice import NullChoice
from deeptail_estimators.regression.scores import Scorer, dense_step, fill_missing, is_sparse, scores_within_strata
from deeptail_estimators.regression.single_variants import Residuals
from deeptail_storage.genotypes.source import GenotypeSource, Moments, Variants, centred
from deeptail_storage.tables.keys import distinct

# The least dosage of a carrier.
CARRIES = 0.5
_FEW_CARRIERS = 40
_EXOME_WIDE = 2.5e-6


class Cohort:
    """What the genes of a study share: the analysed people, the trait's null model and the settings."""

    def __init__(self, data: RegionsData, settings: RegionsSettings, one_row_a_gene: bool) -> None:
        self.settings, self.one_row_a_gene = settings, one_row_a_gene
        self.fit, self.level, self.conditioning = data.fit, data.level, data.conditioning
        self.chosen, self.people = data.chosen, np.flatnonzero(data.chosen)
        self.binary, self._has_offset = settings.model.binary, data.offsets is not None
        self.null = "permutation" if self.fit.only_shuffled else settings.model.null
        has_effect = any(TESTS["regions"][name].effect for name in settings.tests)
        self.shows_effects = has_effect and not self.fit.only_shuffled
        self.shape = reliability.TraitShape.of(self.fit.residual)
        self.overfits = self.binary and reliability.overfits(self.fit.variances, self.fit.basis, self.level)

    @cached_property
    def scorer(self) -> Scorer:
        return Scorer(self.chosen, self.fit.residual, self.fit.variances, self.fit.basis)

    @cached_property
    def choice(self) -> NullChoice:
        return self._choice_at(self.level)

    @cached_property
    def rare_choice(self) -> NullChoice:
        """The choice for rare variants, which shuffle cheaply, at a level no laxer than the exome-wide threshold."""
        return self._choice_at(min(self.level, _EXOME_WIDE))

    def _choice_at(self, level: float) -> NullChoice:
        return NullChoice(self.fit.residual, self.fit.variances, self.fit.basis, level, self.fit.strata)

    @cached_property
    def trait_to_shuffle(self) -> Trait:
        return self.fit.trait_to_shuffle(binary=self.binary, has_offset=self._has_offset)

    @cached_property
    def effects(self) -> FirthEffects | LinearEffects:
        return (FirthEffects if self.binary else LinearEffects)(self.fit)

    @cached_property
    def residuals(self) -> Residuals:
        found = self.trait_to_shuffle.residuals if self.fit.only_shuffled else self.fit.residual
        shape = reliability.TraitShape.of(found) if self.fit.only_shuffled else self.shape
        return Residuals(found, self.fit.response if self.binary else None, shape)

    def log_least_p(self, carriers: np.ndarray) -> float:
        """Roughly ln of the chance of the rarest assignment of the trait to these people. NaN if they are many."""
        if len(carriers) > _FEW_CARRIERS:
            return math.nan
        trait, total = self.trait_to_shuffle, 0.0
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


class Scores(NamedTuple):
    """A row's unweighted scores and their normal null, without the variants that the covariates explain."""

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
        subsets: np.ndarray,
        weights: np.ndarray | None,
        explained: np.ndarray | None = None,
    ) -> None:
        """Each of the `subsets` marks the variants of one mask and cut-off. `weights` are those of a file, if any."""
        self.cohort, self._genotypes, (self.variants, self.moments), self.subsets = cohort, genotypes, variants, subsets
        self.means = self.moments.mean
        self.left = np.ones(len(self.means)) if explained is None else 1 - explained
        self.weights = np.where(subsets, self._usual_weights() if weights is None else weights, 0)
        # Common variants are never all in memory, unless a row shuffles them.
        self.is_sparse = cohort.null == "permutation" or is_sparse(self.moments.counts, len(cohort.people))
        self._entries: dict[int, Entries] = {}
        self._scored: tuple[np.ndarray, np.ndarray] | None = None
        self._alone: tuple[np.ndarray, np.ndarray] | None = None  # of common variants: the scores and their variances
        self._carried = self._burdens = np.zeros((0, 0))  # of common variants: subsets by people

    def _usual_weights(self) -> np.ndarray:
        kind = self.cohort.settings.weights
        if kind == "standardised":
            return np.sqrt(len(self.cohort.people) / self.moments.scatter)
        return 25 * (1 - self.means / 2) ** 24 if kind == "beta" else np.ones_like(self.means)

    @cached_property
    def _carriers(self) -> sparse.csr_array:
        return self._genotypes.carriers(self.variants, self.cohort.people)

    @cached_property
    def _calls(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For each call that is not 0: the person, the variant, the dosage or its mean, and whether it is carried."""
        calls = self._carriers
        variants, called = np.arange(len(self.means)).repeat(np.diff(calls.indptr)), ~np.isnan(calls.data)
        return (
            calls.indices.astype(np.int64),
            variants,
            np.where(called, calls.data, self.means[variants]),
            calls.data >= CARRIES,
        )

    def entries(self, subset: int) -> Entries:
        """The weighted dosages of one subset of the variants, listed where they are not 0."""
        if subset not in self._entries:
            (people, variants, dosages, _), held = self._calls, self.subsets[subset]
            kept = slice(None) if held.all() else held[variants]
            variants, edges = variants[kept], np.array([0, np.count_nonzero(held)])
            values = dosages[kept] * self.weights[subset, variants]
            self._entries[subset] = Entries(people[kept], np.cumsum(held)[variants] - 1, values, edges)
        return self._entries[subset]

    def score(self) -> tuple[np.ndarray, np.ndarray]:
        """The scores and their covariance. They are kept only if another row may want them."""
        if self._scored is not None:
            return self._scored
        if self.is_sparse:
            scored = self.cohort.scorer.of_carriers(self._carriers, self.means)
        else:
            scored = self.cohort.scorer.of_blocks(self._blocks(), self.means)
            self._alone = scored[0].copy(), scored[1].diagonal().copy()
        self._scored = None if self.cohort.one_row_a_gene else scored
        return scored

    def accept_scores(self, scored: tuple[np.ndarray, np.ndarray], carried: np.ndarray, burdens: np.ndarray) -> None:
        """Accept the scores, carriers and burdens from a pass over the genotypes that several traits shared."""
        self._scored, self._carried, self._burdens = scored, carried, burdens
        self._alone = scored[0].copy(), scored[1].diagonal().copy()

    @cached_property
    def single_variant_tests(self) -> tuple[np.ndarray, np.ndarray]:
        """Each variant's own z and ln p."""
        cohort = self.cohort
        if cohort.fit.only_shuffled:
            alone = scores_within_strata(fill_missing(self._carriers, self.means), cohort.trait_to_shuffle)
        elif self.is_sparse:
            alone = cohort.scorer.scores_and_variances(self._carriers, self.means)
        else:
            if self._alone is None:
                self.score()
            assert self._alone is not None
            alone = self._alone
        return cohort.residuals.log_p(*alone, self.moments.counts, self._calls_of)

    def _calls_of(self, variant: int) -> tuple[np.ndarray, np.ndarray]:
        if not self.is_sparse:
            found = self._genotypes.carriers(self.variants[[variant]], self.cohort.people)
            return found.indices, found.data
        own = slice(*self._carriers.indptr[variant : variant + 2])
        return self._carriers.indices[own], self._carriers.data[own]

    def _blocks(self) -> Iterator[np.ndarray]:
        """Yield the dosages in dense blocks, and record the carriers and the burdens on the way."""
        carried, burdens = [], []
        for dosages in self._genotypes.blocks(self.variants, self.cohort.people, dense_step(len(self.means))):
            carries = dosages >= CARRIES
            carried.append([carries[subset].any(axis=0) for subset in self.subsets])
            if self.cohort.shows_effects:
                burdens.append(self.weights @ centred(dosages, self.means[:, None]))
            yield dosages
        self._carried, self._burdens = np.hstack(carried), np.hstack(burdens or [[]])

    def carriers(self, subsets: list[int]) -> np.ndarray:
        """The people who are called with a minor allele."""
        if self._carried.size:
            return np.flatnonzero(self._carried[subsets].any(axis=0))
        people, variants, _, carried = self._calls
        return distinct(people[carried & np.logical_or.reduce(self.subsets[subsets])[variants]])

    def burden(self, subset: int, carriers: np.ndarray) -> Burden:
        if self.is_sparse:
            people, _, values = self.entries(subset).sum_columns()[:3]
        else:
            # Whatever has been asked before, since sums in another order would round otherwise.
            if not self._burdens.size:
                deque(self._blocks(), 0)
            people, values = (
                np.arange(len(self.cohort.people)),
                self._burdens[subset] + self.weights[subset] @ self.means,
            )
        return Burden(people, values, people.searchsorted(carriers))


class Region(NamedTuple):
    """A row's variants: one of its gene's subsets, or for the omnibus several."""

    gene: Gene
    subsets: list[int]

    @property
    def held(self) -> np.ndarray:
        """Marks the row's variants among the gene's."""
        return np.logical_or.reduce(self.gene.subsets[self.subsets])

    def entries(self) -> Entries:
        """The weighted dosages, with a block of columns for each subset."""
        parts = [self.gene.entries(subset) for subset in self.subsets]
        if len(parts) == 1:
            return parts[0]
        edges = np.cumsum([0, *(part.blocks[-1] for part in parts)])
        shifted = ((part.people, part.columns + edge, part.values) for part, edge in zip(parts, edges, strict=False))
        people, columns, values = map(np.concatenate, zip(*shifted, strict=True))
        return Entries(people, columns, values, edges)

    def score(self) -> Scores:
        """The row's scores and their covariance, which the caller may overwrite."""
        gene, (scores, covariance) = self.gene, self.gene.score()
        kept = self.held & (covariance.diagonal() > 0)
        if not (kept.all() and gene.cohort.one_row_a_gene):
            covariance = covariance[np.ix_(kept, kept)]
        weights = gene.weights[self.subsets][:, kept]
        moments = Moments(gene.moments.counts[kept])
        return Scores(scores[kept], covariance, moments, weights[weights.any(axis=1)], gene.left[kept])

    def explained_share(self, *, summed: bool) -> float:
        """The share of the variants' variance that ``--condition`` explains, or of their sum's if that is more.

        Rare variants on the lead's haplotype have little in common with it, but their sum has much.
        """
        if (conditioning := self.gene.cohort.conditioning) is None:
            return 0.0
        gene, basis = self.gene, conditioning.basis
        variances = (gene.weights[self.subsets] ** 2).max(axis=0) * gene.moments.scatter
        shares = [variances @ (1 - gene.left) / variances.sum()]
        for subset in self.subsets if summed else ():
            people, _, values = gene.entries(subset).sum_columns()[:3]
            if (scatter := values @ values - values.sum() ** 2 / len(basis)) > 0:
                shares.append(np.sum((values @ basis[people]) ** 2) / scatter)
        return float(max(shares))

    def _lead(self) -> int | None:
        """The variant with the smallest p-value. Among those in perfect LD it is the first, whatever the rounding."""
        log_p = np.where(self.held, self.gene.single_variant_tests[1], np.nan)
        return None if np.isnan(log_p).all() else int(np.argmax(log_p <= np.nanmin(log_p) * (1 - 1e-9)))

    def single_variants(self) -> tuple[Variants, dict[str, np.ndarray]]:
        """The row's variants, with their columns of ``variants.tsv``."""
        gene, held, covariance = self.gene, self.held, self.gene.score()[1]
        lead, variances = self._lead() or 0, np.where(covariance.diagonal() > 0, covariance.diagonal(), np.nan)
        columns = {
            "maf": gene.means / 2,
            "mac": gene.moments.total,
            "weight": gene.weights[self.subsets].max(axis=0),
            "z": gene.single_variant_tests[0],
            "log10_p": gene.single_variant_tests[1] / math.log(10),
            "r2": covariance[lead] ** 2 / variances / variances[lead],
        }
        return gene.variants[held], {name: values[held] for name, values in columns.items()}

    def facts(self, *, permuted: bool, effect: bool = False) -> Facts:
        """The row's carriers and lead variant for the results, and with `effect` the effect of its burden."""
        gene, cohort, carriers = self.gene, self.gene.cohort, self.gene.carriers(self.subsets)
        facts = Facts(permuted=float(permuted), carriers=len(carriers))
        if cohort.binary:
            facts = facts._replace(case_carriers=cohort.fit.response[carriers].sum())
        if (lead := self._lead()) is not None:
            facts = facts._replace(lead=gene.variants.rows[lead], lead_log_p=gene.single_variant_tests[1][lead])
        if permuted and gene.moments.is_whole[self.held].all():
            facts = facts._replace(log_least_p=cohort.log_least_p(carriers))
        if effect and cohort.shows_effects:
            size, error = cohort.effects.of(gene.burden(self.subsets[0], carriers))
            facts = facts._replace(effect=size, effect_se=error)
        return facts
