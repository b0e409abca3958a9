"""Gene tests on summary statistics, with LD from a reference panel."""

import math
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from deeptail.engine.study import Loaded, Study
from deeptail.scans.catalogue import TESTS, chosen_test
from deeptail.scans.common import Reading, by_name, spectrum_cost
from deeptail.scans.genes.conditional_z import (
    NOT_LINEAR,
    Conditional,
    Linked,
    condition_arrays,
    conditional,
    quality_of,
    within_reach,
)
from deeptail.scans.genes.options import GenesOptions, column_names
from deeptail.scans.genome.linkage import ALL_EXPLAINED, contradiction, correlations, correlations_with, unit_dosages
from deeptail.scans.genome.options import power_names
from deeptail.scans.genome.parts import ADDED, GenomeScan
from deeptail.scans.genome.selection import Candidates, Filters, GenotypeStudy, panel_arrays
from deeptail.scans.genome.variant_sets import ByGene, BySet
from deeptail.scans.options import document_options
from deeptail_estimators.regression.single_variants import normal_log_p
from deeptail_storage.errors import InputError
from deeptail_storage.genotypes.filters import PASSED
from deeptail_storage.genotypes.source import Moments
from deeptail_storage.messages import Caution
from deeptail_storage.sumstats.matching import Rules, match_to_panel
from deeptail_storage.sumstats.reader import read_sumstats, z_from_log10_p
from deeptail_storage.sumstats.signs import check_signs

_MEDIAN_CHI2 = 0.4549364


@document_options
class Genes(GenesOptions, GenomeScan):
    """Tests genes on GWAS summary statistics, as ``deeptail genes`` does.

    Group the variants by either `genes` or `sets`. Where a keyword takes several values, give a list or text with
    commas.

    >>> import numpy as np, pandas as pd, deeptail as dt
    >>> from bed_reader import to_bed
    >>> ids = ["rs1", "rs2", "rs3", "rs4"]
    >>> dosages = np.random.default_rng(0).binomial(2, 0.3, (500, 4)).astype(float)
    >>> to_bed("panel.bed", dosages, {"sid": ids, "chromosome": ["1"] * 4})
    >>> sumstats = pd.DataFrame({"SNP": ids, "P": [1e-9, 0.2, 0.5, 0.7]})
    >>> scan = dt.scans.Genes(sumstats=sumstats, ld_ref="panel", sets={"A": ids[:2], "B": ids[2:]}, test="sumsq")
    >>> dt.run(scan, workers=1)["rejected"].sel(procedure="bh").to_series().to_dict()
    {'A': True, 'B': False}
    """

    def _check(self) -> None:
        super()._check()
        self._test = TESTS["genes"][self.test]
        self._powers = power_names(self.powers) if "powers" in self._test.options else []

    def _read(self, log: Reading) -> Study:
        panel = self._read_panel("ld_ref", "Reference panel", log)
        people = len(panel.people.ids)
        if people < 100:
            log(Caution(f"LD from {people} people is rough, and small p-values depend on it; 500 or more are usual"))
        grouping = (
            BySet(self.sets, self.sets_format, panel, log)
            if self.genes is None
            else ByGene(self.genes, self.genes_format, self.window, panel, log)
        )
        self._narrow(grouping, panel, log)
        barred, conditioning = self._barred(panel, log), self._conditioning(panel, log)
        is_odd = any(power in ("1", "3", "5", "7") for power in self._powers)
        signed = self._test.signed or is_odd or bool(conditioning.size)
        rules = Rules(signed, self.same_alleles, self.match, self.min_info, self.min_n_fraction, self.allow_truncated)
        try:
            stats = read_sumstats(
                self.sumstats,
                log.limits,
                log,
                dialect=self.dialect,
                columns=column_names(self.column),
                signed=signed,
                same_alleles=self.same_alleles,
                numbering=panel.numbering,
                log_odds=bool(conditioning.size),
                filters=str(self.filters or PASSED),
            )
            matched = match_to_panel(stats, panel, rules, log)
            if signed:
                check_signs(stats, matched, panel, log)
        except InputError as error:
            if conditioning.size and "--test sumsq" in str(error):
                raise InputError(f"{error} without --condition, which needs the signs under any test") from None
            raise
        given = condition_arrays(conditioning, matched, stats, panel, log) if conditioning.size else {}
        quality = quality_of(stats, matched.rows) if given else {}
        places, log10_p = (
            (panel.places[matched.variants], matched.log10_p) if stats.places is None else (stats.places, stats.log10_p)
        )
        log.mark("the summary statistics", places, log10_p.astype(np.float32).astype(float), panel.labels)
        del stats, places, log10_p
        log(f"  genomic inflation factor {z_from_log10_p(np.median(matched.log10_p)) ** 2 / _MEDIAN_CHI2:.2f}")

        candidates = Candidates(panel, matched.variants, grouping, barred, [np.ones(people, bool)], log)
        selection = candidates.select(0, Filters(self.maf), self.max_variants, log)
        selection.report("set" if self.genes is None else "gene", grouping, log)
        used = np.searchsorted(matched.variants, selection.rows)
        signs = matched.signs[used] * np.where(selection.shared["variant_flipped"], -1, 1)
        z = z_from_log10_p(matched.log10_p[used]) * np.where(signs < 0, -1, 1)
        quality = {f"variant_{name}": values[used] for name, values in quality.items()}
        log.source("sumstats", self.sumstats, selection.rows, z, *quality.values())
        log.source("ld_ref", panel.source, panel.places[selection.rows], selection.shared["variant_counts"])
        log.settings(self, "test", "maf", "min_info", "min_n_fraction", "max_variants", powers=self._powers)
        hypotheses = selection.hypotheses
        hypotheses["cost"] = spectrum_cost(selection.sizes * (hypotheses["skip"] == ""), people)
        arrays = by_name(hypotheses) | selection.shared | {"variant_z": z, "variant_signed": signs != 0}
        if given:
            log.source(
                "condition", None, *(given[f"condition_{name}"] for name in ("place", "z", "sizes", "info", "skew"))
            )
            given |= quality | {
                "variant_place": panel.places[selection.rows],
                "variant_chromosome": panel.chromosomes[selection.rows],
            }
        return GenesStudy(arrays | given | panel_arrays(panel, [selection.rows, conditioning]), log.attributes)


class GenesStudy(GenotypeStudy):
    kind = "genes"
    added: ClassVar = ADDED

    def load(self, indices: np.ndarray) -> Iterator[Loaded]:
        with self.source:
            yield from map(self._loaded, indices)

    def _loaded(self, index: int) -> Loaded:
        settings, arrays = self.attributes["settings"], self.arrays
        if note := arrays["skip"][index]:
            return Loaded(None, note)
        kept, z, matrix, note = self._scores(members := self.members(index))
        if not kept.any():
            return Loaded(None, ALL_EXPLAINED)
        lead = np.abs(z).argmax()
        facts = {"lead": arrays["variant_row"][members[kept][lead]], "lead_log_p": normal_log_p(z[lead])}
        hypothesis = chosen_test(self.kind, settings).implementation()(z, matrix, settings)
        return Loaded(hypothesis, note, NOT_LINEAR in note, facts=(facts | {"used": len(z)}).copy)

    def variants_of(self, index: int) -> dict[str, np.ndarray] | None:
        if self.labels is None:
            return None
        members = self.members(index)
        with self.source as genotypes:
            if within_reach(self.arrays, members).size:
                kept, z, matrix, _ = self._scores(members)
                members, lead = members[kept], np.abs(z).argmax()
                r = matrix[lead] if matrix.shape[0] == matrix.shape[1] else matrix @ matrix[lead]
            else:
                z = self.arrays["variant_z"][members]
                r = correlations_with(genotypes, *self.variants(members), np.abs(z).argmax())
        variants, moments = self.variants(members)
        columns = {"maf": moments.mean / 2, "z": np.where(self.arrays["variant_signed"][members], z, np.nan)}
        columns |= {"log10_p": normal_log_p(z) / math.log(10), "r2": r**2}
        return self.labels.of(variants.rows, variants.flipped) | columns

    def _scores(self, members: np.ndarray) -> Conditional:
        """With a note if they contradict the LD."""
        arrays, genotypes, (variants, moments) = self.arrays, self.source, self.variants(members)
        z, signed = arrays["variant_z"][members], arrays["variant_signed"][members]
        if (given := within_reach(arrays, members)).size:
            more, theirs = self.variants(given, "condition")
            variants, moments = variants + more, Moments.joined([moments.widened(), theirs.widened()])
            z, signed = np.append(z, arrays["condition_z"][given]), np.append(signed, np.ones(len(given), bool))
        # With more variants than people, the dosages are smaller than their correlations.
        matrix = (unit_dosages if len(z) > genotypes.people else correlations)(genotypes, variants, moments)
        note = contradiction(z, signed, genotypes.people, matrix)
        if not given.size:
            return Conditional(np.ones(len(z), bool), z, matrix, note)
        left = conditional(arrays, members, given, Linked(genotypes, variants, moments, matrix))
        return left._replace(note="; ".join(filter(None, (note, left.note))))
