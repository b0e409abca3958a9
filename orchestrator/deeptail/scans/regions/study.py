"""The study of ``regions``: from its arrays and the genotypes to the hypotheses."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import groupby
from typing import ClassVar, cast

import numpy as np

from deeptail.engine.settings import NEVER, Added
from deeptail.engine.study import Loaded, Study
from deeptail.scans.catalogue import TESTS, chosen_names
from deeptail.scans.genome import parts as genome_parts
from deeptail.scans.genome.selection import GenotypeStudy
from deeptail.scans.regions.data import Cohort, Gene, Region
from deeptail.scans.regions.rows import Cells
from deeptail.scans.regions.sharing import SharedCarriers, score_together
from deeptail.scans.traits import null_model
from deeptail_estimators.regression.fitting import refitted
from deeptail_storage.genotypes.source import GenotypeSource, Variants

# What the traits that are scored in one pass may hold between them.
_SHARED_BYTES = 1 << 29


class RegionsStudy(GenotypeStudy):
    """Of one trait. With ``--pred`` it has ``offsets``, a row for each chromosome, and each row's ``offset_row``."""

    kind = "regions"
    added: ClassVar = {
        **null_model.ADDED,
        **genome_parts.ADDED,
        "sex_check": Added(before="loose", default="strict"),
        "pred": Added(before=None, default=NEVER),
    }
    _cohort: tuple[int, Cohort] | None = None

    def load(self, indices: np.ndarray) -> Iterator[Loaded]:
        with self.source as genotypes:
            for run in self.by_gene(indices):
                yield from self.rows(run, self.gene(run, genotypes))

    @classmethod
    def load_family(cls, rows: Sequence[tuple[Study, np.ndarray]], parts: Sequence[Study]) -> Iterator[Loaded]:
        if len(parts) == 1:
            yield from super().load_family(rows, parts)
            return
        traits = cast(Sequence[RegionsStudy], parts)
        runs = [
            (study, run)
            for study, indices in cast(list[tuple[RegionsStudy, np.ndarray]], rows)
            for run in study.by_gene(indices)
        ]
        variants, centres = _of_any_trait(traits, runs[0][0].arrays["column_unit"][runs[0][1][0]])
        people = traits[0].arrays["anybody"]
        at_once = max(_SHARED_BYTES // (24 * len(variants) ** 2 + 32 * len(people)), 1)
        with traits[0].source as source:
            shared = SharedCarriers(source, people)
            for some in (runs[start : start + at_once] for start in range(0, len(runs), at_once)):
                genes = [study.gene(run, shared) for study, run in some]
                if dense := [found[0] for found in genes if found and not found[0].is_listed]:
                    score_together(dense, source, variants, centres, people)
                for (study, run), gene in zip(some, genes, strict=True):
                    yield from study.rows(run, gene)

    def variants_of(self, index: int) -> dict[str, np.ndarray] | None:
        with self.source as genotypes:
            if self.labels is None or (found := self.gene([index], genotypes)) is None:
                return None
            region = Region(found[0], found[1].of(index))
            variants, columns = region.single_variants()
        weighted = "weights" in TESTS[self.kind][self.arrays["column_test"][index]].options
        columns["weight"] = columns["weight"] if weighted else np.full(len(variants), np.nan)
        return self.labels.of(variants.rows, variants.flipped) | columns

    @cached_property
    def rows_of_units(self) -> dict[str, int]:
        """A row that is tested, for each unit that has one."""
        tested = np.flatnonzero(self.arrays["skip"] == "")
        return dict(zip(self.arrays["column_unit"][tested], tested.tolist(), strict=True))

    def by_gene(self, indices: np.ndarray) -> Iterator[list[int]]:
        starts, stops = self.arrays["member_start"], self.arrays["member_stop"]
        return (list(run) for _, run in groupby(indices.tolist(), lambda index: (starts[index], stops[index])))

    def gene(self, run: list[int], genotypes: GenotypeSource) -> tuple[Gene, Cells] | None:
        """None if none of these rows of it is tested."""
        arrays = self.arrays
        if (index := next((index for index in run if not arrays["skip"][index]), None)) is None:
            return None
        cells, span = (
            Cells(arrays, self.attributes["settings"], index),
            slice(arrays["member_start"][index], arrays["member_stop"][index]),
        )
        given = arrays["member_weight"][span] if "member_weight" in arrays else None
        members = self.members(index)
        explained = arrays["variant_explained"][members] if "variant_explained" in arrays else None
        return Gene(self._cohort_of(index), genotypes, self.variants(members), cells.held, given, explained), cells

    def rows(self, run: list[int], gene: tuple[Gene, Cells] | None) -> Iterator[Loaded]:
        arrays = self.arrays
        for index in run:
            if gene is None or arrays["skip"][index]:
                yield Loaded(None, arrays["skip"][index])
                continue
            test = (
                arrays["column_test"][index]
                if "column_test" in arrays
                else chosen_names(self.kind, self.attributes["settings"])[0]
            )
            yield TESTS[self.kind][test].implementation()(Region(gene[0], gene[1].of(index)))

    def _cohort_of(self, index: int) -> Cohort:
        """Tasks go along the genome, so only the latest chromosome's model is kept."""
        arrays, settings = self.arrays, self.attributes["settings"]
        row = int(arrays["offset_row"][index]) if "offsets" in arrays else -1
        if self._cohort is None or self._cohort[0] != row:
            if row >= 0:
                arrays = refitted(arrays, settings["trait_type"] == "binary", arrays["offsets"][row])
            self._cohort = row, Cohort(arrays, settings)
        return self._cohort[1]


def _of_any_trait(traits: Sequence[RegionsStudy], unit: str) -> tuple[Variants, np.ndarray]:
    """The variants of a unit as they are stored, and their means in the first trait that has each."""
    found = [
        study.variants(study.members(study.rows_of_units[unit])) for study in traits if unit in study.rows_of_units
    ]
    columns = [(own.rows, own.haploid, np.where(own.flipped, 2 - moments.mean, moments.mean)) for own, moments in found]
    rows, haploid, means = map(np.concatenate, zip(*columns or [(np.zeros(0),) * 3], strict=True))
    rows, first = np.unique(rows, return_index=True)
    return Variants(rows, haploid[first], np.zeros(len(rows), bool)), means[first]
