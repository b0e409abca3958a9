"""The scores, carriers and burdens that the tests of ``regions`` use. Each is computed once for a gene's rows."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from deeptail.scans.catalogue import TESTS
from deeptail.scans.regions.records import RegionsData, RegionsSettings
from deeptail.scans.study import Facts
from deeptail_estimators.association.layout import Entries
from deeptail_estimators.association.trait import Trait
from deeptail_estimators.regression.effects import Burden, FirthEffects, LinearEffects
from deeptail_estimators.regression.forecast import TraitShape
from deeptail_estimators.regression.normal_error import NormalError
from deeptail_estimators.regression.scores import (
    Scorer,
    Singles,
    Sums,
    dense_step,
    fill_missing,
    fill_within_strata,
    fills_of,
    is_sparse,
    missing_of,
    ratios_within_strata,
    scores_within_strata,
)
from deeptail_estimators.regression.single_variants import Residuals
from deeptail_storage.genotypes.source import GenotypeSource, Moments, Variants, centred, pieces
from deeptail_storage.tables.keys import distinct

# The least dosage of a carrier.
CARRIES = 0.5
_FEW_CARRIERS = 40


class Cohort:
    """What the genes of a study share: the analysed people, the trait's null model and the settings."""

    def __init__(
        self,
        data: RegionsData,
        settings: RegionsSettings,
        one_row_a_gene: bool,
        variance_ratios: Callable[[np.ndarray | sparse.csr_array], np.ndarray] | None = None,
    ) -> None:
        """`variance_ratios` gives, from dosages, the share of each score's variance that relatives leave."""
        self.settings, self.one_row_a_gene, self.variance_ratios = settings, one_row_a_gene, variance_ratios
        self.fit, self.level = data.fit, data.level
        self.chosen, self.people = data.chosen, np.flatnonzero(data.chosen)
        self.binary, self._has_offset = settings.model.binary, data.offsets is not None
        self.null = "permutation" if self.fit.only_shuffled else settings.model.null
        has_effect = any(TESTS["regions"][name].effect for name in settings.tests)
        self.shows_effects = has_effect and not self.fit.only_shuffled

    @cached_property
    def scorer(self) -> Scorer:
        return Scorer(self.chosen, self.fit)

    @cached_property
    def normal_error(self) -> NormalError:
        return NormalError(self.fit, binary=self.binary)

    @cached_property
    def trait_to_shuffle(self) -> Trait:
        return self.fit.trait_to_shuffle(binary=self.binary, has_offset=self._has_offset)

    @cached_property
    def effects(self) -> FirthEffects | LinearEffects:
        return (FirthEffects if self.binary else LinearEffects)(self.fit)

    @cached_property
    def residuals(self) -> Residuals:
        fit = self.fit
        found = fit.residual if self.binary else fit.residual / np.sqrt(fit.variances)
        found = self.trait_to_shuffle.residuals if fit.only_shuffled else found
        return Residuals(found, fit.response if self.binary else None, TraitShape.of(found))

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


def weighted_entries(dosages: sparse.csr_array, weights: np.ndarray) -> Entries:
    """One block of columns, from dosages that are variants by people."""
    columns = np.arange(len(weights)).repeat(np.diff(dosages.indptr))
    values = dosages.data * weights[columns]
    return Entries(dosages.indices.astype(np.int64), columns, values, np.array([0, len(weights)]))


class Gene:
    """The variants of all rows of a gene, counted by their minor alleles."""

    def __init__(
        self,
        cohort: Cohort,
        genotypes: GenotypeSource,
        variants: tuple[Variants, Moments],
        subsets: np.ndarray,
        weights: np.ndarray | None,
    ) -> None:
        """Each of the `subsets` marks the variants of one mask and cut-off. `weights` are those of a file, if any."""
        self.cohort, self._genotypes, (self.variants, self.moments), self.subsets = cohort, genotypes, variants, subsets
        self.means = self.moments.mean
        self.fills = fills_of(self.means)
        self.weights = np.where(subsets, self._usual_weights() if weights is None else weights, 0)
        # Common variants are never all in memory, unless a row shuffles them.
        self.is_sparse = cohort.null == "permutation" or is_sparse(self.moments.counts, len(cohort.people))
        self._entries: dict[int, Entries] = {}
        self._sums: Sums | None = None
        self._covariance: np.ndarray | None = None
        self._carried = self._burdens = np.zeros((0, 0))  # of common variants: subsets by people

    def _usual_weights(self) -> np.ndarray:
        kind = self.cohort.settings.weights
        if kind == "standardised":
            return np.sqrt(len(self.cohort.people) / self.moments.scatter)
        return 25 * (1 - self.means / 2) ** 24 if kind == "beta" else np.ones_like(self.means)

    @cached_property
    def calls(self) -> sparse.csr_array:
        """The dosages that are not 0, with NaN for a missing call, variants by people."""
        return self._genotypes.carriers(self.variants, self.cohort.people)

    @cached_property
    def filled(self) -> sparse.csr_array:
        """The dosages that are not 0 once the missing calls are filled in, variants by people."""
        if self.cohort.fit.only_shuffled:
            return fill_within_strata(self.calls, self.cohort.fit.strata)
        return fill_missing(self.calls, self.fills)

    @cached_property
    def missing(self) -> sparse.csr_array:
        """Marks the missing calls, variants by people."""
        return missing_of(self.calls)

    def uncalled(self, variant: int) -> np.ndarray:
        people, dosages = self._calls_of(variant)
        return people[np.isnan(dosages)]

    @cached_property
    def called_ratios(self) -> np.ndarray:
        """For each variant, the trait's variance among the called over that in everybody."""
        if not self.cohort.fit.only_shuffled:
            scorer = self.cohort.scorer
            return scorer.ratios_among(scorer.of_everybody - self.sums.lost[:, :4])
        return ratios_within_strata(self.filled, self.missing, self.cohort.trait_to_shuffle)

    def entries(self, subset: int) -> Entries:
        """The weighted dosages of one subset of the variants, listed where they are not 0."""
        if subset not in self._entries:
            held = self.subsets[subset]
            calls = self.filled if held.all() else self.filled[np.flatnonzero(held)]
            self._entries[subset] = weighted_entries(calls, self.weights[subset, held])
        return self._entries[subset]

    @property
    def sums(self) -> Sums:
        if self._sums is None:
            if self.is_sparse:
                self._sums = self.cohort.scorer.of_carriers(self.calls, self.fills)
            else:
                self._sums, self._covariance = self.cohort.scorer.of_blocks(self._blocks(), self.fills)
        return self._sums

    @cached_property
    def singles(self) -> Singles:
        """Each variant's score, corrected for its missing calls and for relatives."""
        cohort, found = self.cohort, self.cohort.scorer.singles(self.sums, self.fills, self.uncalled)
        if cohort.variance_ratios is None:
            return found
        if self.is_sparse:
            ratios = cohort.variance_ratios(self.filled)
        else:
            parts = (self.variants[part] for part in pieces(len(self.means), len(cohort.people)))
            ratios = np.hstack([cohort.variance_ratios(self._genotypes.dense(part, cohort.people)) for part in parts])
        return found._replace(ratios=found.ratios * ratios)

    def missing_distortion(self, subsets: list[int]) -> float:
        """Roughly the share of ln p by which missing calls may move the normal law's answer for these subsets.

        Their fills add variance, and where the called differ in the trait's variance they differ in its shape too.
        """
        if not self.sums.lost.any():
            return 0.0
        singles = self.singles
        shares = singles.from_fills + (self.called_ratios - 1) ** 2 / 2
        variances = self.weights[subsets] ** 2 * singles.variances
        return float(np.max(variances @ shares / np.maximum(variances.sum(axis=1), 1e-300)))

    def covariance(self) -> np.ndarray:
        """That of the scores. It is kept only if another row may want it, and otherwise the caller may overwrite it."""
        sums, found = self.sums, self._covariance
        if found is None:
            scorer = self.cohort.scorer
            dense = None if self.is_sparse else scorer.of_blocks(self._blocks(), self.fills)[1]
            found = scorer.covariance(self.calls, self.fills, sums) if dense is None else dense
        self._covariance = None if self.cohort.one_row_a_gene else found
        return found

    def accept_sums(self, sums: Sums, covariance: np.ndarray, carried: np.ndarray, burdens: np.ndarray) -> None:
        """Accept what a pass over the genotypes gave that several traits shared."""
        self._sums, self._covariance, self._carried, self._burdens = sums, covariance, carried, burdens

    @cached_property
    def single_variant_tests(self) -> tuple[np.ndarray, np.ndarray]:
        """Each variant's own z and ln p."""
        cohort = self.cohort
        if cohort.fit.only_shuffled:
            scores, variances = scores_within_strata(self.filled, cohort.trait_to_shuffle)
            alone = scores / np.sqrt(self.called_ratios), variances
        else:
            alone = self.singles.corrected, self.singles.variances
        return cohort.residuals.log_p(*alone, self.moments.counts, self._calls_of)

    def _calls_of(self, variant: int) -> tuple[np.ndarray, np.ndarray]:
        if not self.is_sparse and "calls" not in vars(self):
            found = self._genotypes.carriers(self.variants[[variant]], self.cohort.people)
            return found.indices, found.data
        own = slice(*self.calls.indptr[variant : variant + 2])
        return self.calls.indices[own], self.calls.data[own]

    def _blocks(self) -> Iterator[np.ndarray]:
        """Yield the dosages in dense blocks, and record the carriers and the burdens on the way."""
        carried, burdens = [], []
        for dosages in self._genotypes.blocks(self.variants, self.cohort.people, dense_step(len(self.means))):
            carries = dosages >= CARRIES
            carried.append([carries[subset].any(axis=0) for subset in self.subsets])
            if self.cohort.shows_effects:
                burdens.append(self.weights @ centred(dosages, self.fills[:, None]))
            yield dosages
        self._carried, self._burdens = np.hstack(carried), np.hstack(burdens or [[]])

    def carriers(self, subsets: list[int]) -> np.ndarray:
        """The people who are called with a minor allele."""
        if self._carried.size:
            return np.flatnonzero(self._carried[subsets].any(axis=0))
        calls, held = self.calls, np.logical_or.reduce(self.subsets[subsets])
        return distinct(calls.indices[(calls.data >= CARRIES) & held.repeat(np.diff(calls.indptr))].astype(np.int64))

    def burden(self, subset: int, carriers: np.ndarray) -> Burden:
        if self.is_sparse:
            people, _, values = self.entries(subset).sum_columns()[:3]
        else:
            # Whatever has been asked before, since sums in another order would round otherwise.
            if not self._burdens.size:
                deque(self._blocks(), 0)
            people, values = (
                np.arange(len(self.cohort.people)),
                self._burdens[subset] + self.weights[subset] @ self.fills,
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

    def score(self) -> Scores:
        """The row's scores and their covariance, which the caller may overwrite."""
        gene, covariance = self.gene, self.gene.covariance()
        kept = self.held & (covariance.diagonal() > 0)
        if not (kept.all() and gene.cohort.one_row_a_gene):
            covariance = covariance[np.ix_(kept, kept)]
        weights = gene.weights[self.subsets][:, kept]
        moments = Moments(gene.moments.counts[kept])
        return Scores(gene.singles.corrected[kept], covariance, moments, weights[weights.any(axis=1)])

    def _lead(self) -> int | None:
        """The variant with the smallest p-value. Among those in perfect LD it is the first, whatever the rounding."""
        log_p = np.where(self.held, self.gene.single_variant_tests[1], np.nan)
        return None if np.isnan(log_p).all() else int(np.argmax(log_p <= np.nanmin(log_p) * (1 - 1e-9)))

    def single_variants(self) -> tuple[Variants, dict[str, np.ndarray]]:
        """The row's variants, with their columns of ``variants.tsv``."""
        gene, held, covariance = self.gene, self.held, self.gene.covariance()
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
