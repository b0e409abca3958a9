"""The study of ``genes``: from z-scores and a panel's genotypes to the hypotheses."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from deeptail.engine.study import Loaded
from deeptail.scans.catalogue import TESTS
from deeptail.scans.genes.conditional_z import NOT_LINEAR, Condition, GeneScores, PanelVariants, condition_scores
from deeptail.scans.genome.linkage import ALL_EXPLAINED, contradiction, correlations, correlations_with, unit_dosages
from deeptail.scans.genome.study import GenomeSettings, GenotypeData, GenotypeStudy
from deeptail.scans.study import Facts
from deeptail_estimators.regression.single_variants import normal_log_p
from deeptail_storage.genotypes.source import Moments
from deeptail_storage.records import Arrays


@dataclass(frozen=True, kw_only=True)
class GenesSettings:
    test: str
    powers: list[str]  # of aSPU, as text since JSON has no infinity
    maf: float
    min_info: float
    min_n_fraction: float
    max_variants: int
    genome: Annotated[GenomeSettings, ""]


@dataclass(frozen=True, kw_only=True, eq=False)
class GenesData(GenotypeData):
    variant_z: np.ndarray  # for the minor allele
    variant_signed: np.ndarray  # whether the sign of z is known
    condition: Annotated[Condition | None, "condition_"]


class GenesStudy(GenotypeStudy[GenesData, GenesSettings]):
    kind = "genes"
    data_type, settings_type = GenesData, GenesSettings

    def load(self, indices: np.ndarray) -> Iterator[Loaded]:
        with self.source:
            yield from map(self._load_row, indices)

    def _load_row(self, index: int) -> Loaded:
        if note := self.rows.skip[index]:
            return Loaded(None, note)
        kept, z, matrix, note = self._scores(members := self.data.members.of(index))
        if not kept.any():
            return Loaded(None, ALL_EXPLAINED)
        lead = np.abs(z).argmax()
        panel_row = self.data.variants.row[members[kept][lead]]
        facts = Facts(lead=panel_row, lead_log_p=float(normal_log_p(z[lead])), used=len(z))
        hypothesis = TESTS[self.kind][self.settings.test].implementation()(z, matrix, self.settings)
        return Loaded(hypothesis, note, NOT_LINEAR in note, lambda: facts)

    def variants_of(self, index: int) -> Arrays:
        data, members = self.data, self.data.members.of(index)
        with self.source as genotypes:
            if data.condition is not None and data.condition.within_reach(members).size:
                kept, z, matrix, _ = self._scores(members)
                members, lead = members[kept], np.abs(z).argmax()
                r = matrix[lead] if matrix.shape[0] == matrix.shape[1] else matrix @ matrix[lead]
            else:
                z = data.variant_z[members]
                r = correlations_with(genotypes, *data.variants.select(members), np.abs(z).argmax())
        variants, moments = data.variants.select(members)
        columns = {"maf": moments.mean / 2, "z": np.where(data.variant_signed[members], z, np.nan)}
        return self.label_columns(variants) | columns | {"log10_p": normal_log_p(z) / math.log(10), "r2": r**2}

    def _scores(self, members: np.ndarray) -> GeneScores:
        """A gene's z-scores and their LD, given any variants of ``--condition``, with a note if the two disagree."""
        genotypes, condition, (variants, moments) = self.source, self.data.condition, self.data.variants.select(members)
        z, signed = self.data.variant_z[members], self.data.variant_signed[members]
        given = members[:0] if condition is None else condition.within_reach(members)
        if condition is not None and given.size:
            more, theirs = condition.variants.select(given)
            variants, moments = (
                variants + more,
                Moments.concatenate([moments.with_seven_counts(), theirs.with_seven_counts()]),
            )
            z, signed = np.append(z, condition.z[given]), np.append(signed, np.ones(len(given), bool))
        # With more variants than people, the dosages are smaller than their correlations.
        matrix = (unit_dosages if len(z) > genotypes.people else correlations)(genotypes, variants, moments)
        note = contradiction(z, signed, genotypes.people, matrix)
        if condition is None or not given.size:
            return GeneScores(np.ones(len(z), bool), z, matrix, note)
        left = condition_scores(z, condition, members, given, PanelVariants(genotypes, variants, moments, matrix))
        return left._replace(note="; ".join(filter(None, (note, left.note))))
