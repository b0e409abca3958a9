"""The study of ``regions``: from its arrays and the genotypes to the hypotheses."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import groupby
from typing import Self

import numpy as np

from deeptail.engine.study import Column, Loaded
from deeptail.scans.catalogue import TESTS
from deeptail.scans.genome.study import LEAD_COLUMNS, LOCATION_COLUMNS, GenotypeStudy
from deeptail.scans.regions.data import Cohort, Gene, Region
from deeptail.scans.regions.records import RegionsData, RegionsSettings
from deeptail.scans.regions.rows import Subsets
from deeptail.scans.regions.sharing import SharedCarriers, score_together
from deeptail.scans.study import NULL_COLUMN, facts_by_name
from deeptail_estimators.regression.fitting import refit_with_offset
from deeptail_estimators.regression.score_variance import Calibration, variance_ratios
from deeptail_storage.errors import InputError
from deeptail_storage.genotypes.source import GenotypeSource, Variants
from deeptail_storage.records import Arrays

# The memory that the traits which are scored in one pass may take between them.
_SHARED_BYTES = 1 << 29

_COLUMNS = {
    **LOCATION_COLUMNS,
    "trait": Column("the trait", leads=True),
    "mask": Column("the mask that picks the variants", leads=True),
    "max_maf": Column("the greatest minor allele frequency of the variants", leads=True),
    "effect": Column("change in the trait, or in the log odds of a case, for a unit of weighted burden"),
    "effect_se": Column("standard error of the effect"),
    "carriers": Column("people with a minor allele of any of the variants"),
    "case_carriers": Column("cases among the carriers"),
    "mac": Column("minor alleles, summed over the variants"),
    **LEAD_COLUMNS,
    "null": NULL_COLUMN,
    "tied": Column("roughly the share of p that is ties with the observed value"),
}


class RegionsStudy(GenotypeStudy[RegionsData, RegionsSettings]):
    """The rows of one trait."""

    kind = "regions"
    data_type, settings_type = RegionsData, RegionsSettings
    columns = _COLUMNS
    _cohort: tuple[int, Cohort] | None = None

    def load(self, indices: np.ndarray) -> Iterator[Loaded]:
        with self.source as genotypes:
            for rows in self.split_by_gene(indices):
                yield from self.load_rows(rows, self.load_gene(rows, genotypes))

    @classmethod
    def load_family(cls, rows: Sequence[tuple[Self, np.ndarray]], traits: Sequence[Self]) -> Iterator[Loaded]:
        """Reads the gene's genotypes once for all traits."""
        if (people := traits[0].data.anybody) is None:
            yield from super().load_family(rows, traits)
            return
        asked = [(study, own) for study, indices in rows for own in study.split_by_gene(indices)]
        variants, centres = _variants_of_any_trait(traits, asked[0][0].rows.columns["unit"][asked[0][1][0]])
        at_once = max(_SHARED_BYTES // (24 * len(variants) ** 2 + 32 * len(people)), 1)
        with traits[0].source as source:
            shared = SharedCarriers(source, people)
            for some in (asked[start : start + at_once] for start in range(0, len(asked), at_once)):
                genes = [study.load_gene(own, shared) for study, own in some]
                if dense := [found[0] for found in genes if found and not found[0].is_sparse]:
                    score_together(dense, source, variants, centres, people)
                for (study, own), gene in zip(some, genes, strict=True):
                    yield from study.load_rows(own, gene)

    @property
    def analysed_people(self) -> list[np.ndarray]:
        return [self.data.chosen]

    @property
    def null_level(self) -> float | None:
        return self.data.level if self.settings.model.null == "normal" else None

    def defining_arrays(self) -> Arrays:
        # The trait's name may be spelt in another letter case.
        return {name: values for name, values in super().defining_arrays().items() if name != "column_trait"}

    def result_columns(self, common: Mapping[str, np.ndarray], facts: np.ndarray, log_threshold: float) -> Arrays:
        columns, known = super().result_columns(common, facts, log_threshold), facts_by_name(facts)
        # A row of another test has an effect among its facts if it is the twin of a burden test.
        shown = np.isin(common["test"], [name for name, test in TESTS[self.kind].items() if test.effect])
        if shown.any():
            columns |= {name: np.where(shown, known[name], np.nan) for name in ("effect", "effect_se")}
        return columns

    def variants_of(self, index: int) -> Arrays:
        with self.source as genotypes:
            found = self.load_gene([index], genotypes)
            assert found is not None
            variants, columns = Region(found[0], found[1].of_row(index)).single_variants()
        if "weights" not in TESTS[self.kind][self.rows.columns["test"][index]].options:
            columns["weight"] = np.full(len(variants), np.nan)
        return self.label_columns(variants) | columns

    @cached_property
    def row_of_unit(self) -> dict[str, int]:
        """A row that is tested, for each unit that has one."""
        tested = np.flatnonzero(self.rows.skip == "")
        return dict(zip(self.rows.columns["unit"][tested], tested.tolist(), strict=True))

    def split_by_gene(self, indices: np.ndarray) -> Iterator[list[int]]:
        """Split rows into runs of neighbours that have the same members."""
        return (list(rows) for _, rows in groupby(indices.tolist(), self.data.members.span))

    def load_gene(self, rows: list[int], genotypes: GenotypeSource) -> tuple[Gene, Subsets] | None:
        """The gene that these rows share, or None if they are all skipped."""
        if (index := next((index for index in rows if not self.rows.skip[index]), None)) is None:
            return None
        data, members = self.data, self.data.members.of(index)
        subsets = Subsets(self.rows, data, self.settings, index)
        weights = None if data.member_weight is None else data.member_weight[data.members.span(index)]
        variants = data.variants.select(members)
        return Gene(self._cohort_of(index), genotypes, variants, subsets.held, weights), subsets

    def load_rows(self, rows: list[int], gene: tuple[Gene, Subsets] | None) -> Iterator[Loaded]:
        """Build the hypotheses of some rows from what `load_gene` gave for them."""
        for index in rows:
            if gene is None or self.rows.skip[index]:
                yield Loaded(None, self.rows.skip[index])
            else:
                test = TESTS[self.kind][self.rows.columns["test"][index]]
                yield test.implementation()(Region(gene[0], gene[1].of_row(index)))

    @cached_property
    def _has_one_row_a_gene(self) -> bool:
        return len(set(self.rows.columns["unit"])) == len(self.rows)

    def _cohort_of(self, index: int) -> Cohort:
        """The null model of a row's chromosome. Tasks go along the genome, so only the latest is kept."""
        data, offsets = self.data, self.data.offsets
        row = -1 if offsets is None else int(offsets.row[index])
        if self._cohort is None or self._cohort[0] != row:
            ratios = None
            if offsets is not None:
                if offsets.calibration:
                    ratios = partial(variance_ratios, Calibration.among(offsets.calibration), row)
                fit = refit_with_offset(
                    data.fit, offsets.design, offsets.values[row], binary=self.settings.model.binary
                )
                if fit is None:
                    raise InputError(
                        "the covariates and --pred predict the trait exactly; give the predictions of REGENIE's step 1"
                    )
                data = replace(data, fit=fit)
            self._cohort = row, Cohort(data, self.settings, self._has_one_row_a_gene, ratios)
        return self._cohort[1]


def _variants_of_any_trait(traits: Sequence[RegionsStudy], unit: str) -> tuple[Variants, np.ndarray]:
    """The variants of a unit as they are stored, and their means in the first trait that has each."""
    having = [study for study in traits if unit in study.row_of_unit]
    found = [study.data.variants.select(study.data.members.of(study.row_of_unit[unit])) for study in having]
    columns = [(own.rows, own.haploid, np.where(own.flipped, 2 - moments.mean, moments.mean)) for own, moments in found]
    rows, haploid, means = map(np.concatenate, zip(*columns or [(np.zeros(0),) * 3], strict=True))
    rows, first = np.unique(rows, return_index=True)
    return Variants(rows, haploid[first], np.zeros(len(rows), bool)), means[first]
