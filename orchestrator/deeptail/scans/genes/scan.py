"""Gene tests on summary statistics, with LD from a reference panel."""

from dataclasses import replace

import numpy as np

from deeptail.engine.study import Rows
from deeptail.scans.catalogue import TESTS
from deeptail.scans.common import Reading, spectrum_cost
from deeptail.scans.genes.conditional_z import read_condition
from deeptail.scans.genes.options import GenesOptions, column_names
from deeptail.scans.genes.study import GenesData, GenesSettings, GenesStudy
from deeptail.scans.genome.options import power_names
from deeptail.scans.genome.parts import GenomeScan
from deeptail.scans.genome.selection import Candidates, Filters
from deeptail.scans.genome.study import StoredPanel
from deeptail.scans.genome.variant_sets import ByGene, BySet
from deeptail.scans.options import document_options
from deeptail_storage.errors import InputError
from deeptail_storage.messages import Caution
from deeptail_storage.records import take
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

    def _read(self, log: Reading) -> GenesStudy:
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
        barred, conditioning = self._excluded_variants(panel, log), self._condition_rows(panel, log)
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
                filters=str(self.filters),
            )
            matched = match_to_panel(stats, panel, rules, log)
            if signed:
                check_signs(stats, matched, panel, log)
        except InputError as error:
            if conditioning.size and "--test sumsq" in str(error):
                raise InputError(f"{error} without --condition, which needs the signs under any test") from None
            raise
        condition = read_condition(conditioning, matched, stats, panel, log) if conditioning.size else None
        places, log10_p = (
            (panel.places[matched.variants], matched.log10_p) if stats.places is None else (stats.places, stats.log10_p)
        )
        log.mark("the summary statistics", places, log10_p.astype(np.float32).astype(float), panel.labels)
        del stats, places, log10_p
        log(f"  genomic inflation factor {z_from_log10_p(np.median(matched.log10_p)) ** 2 / _MEDIAN_CHI2:.2f}")

        candidates = Candidates(panel, matched.variants, grouping, barred, [np.ones(people, bool)], log)
        selection = candidates.select(0, Filters(self.maf), self.max_variants, log)
        selection.report("set" if self.genes is None else "gene", grouping, log)
        variants, groups, members = selection.variants, selection.groups, selection.members
        used = np.searchsorted(matched.variants, variants.row)
        signs = matched.signs[used] * np.where(variants.flipped, -1, 1)
        z = z_from_log10_p(matched.log10_p[used]) * np.where(signs < 0, -1, 1)
        condition = condition and replace(condition, tested=take(condition.tested, used))
        quality = (condition.tested.sizes, condition.tested.info) if condition else ()
        log.source("sumstats", self.sumstats, variants.row, z, *quality)
        log.source("ld_ref", panel.source, panel.places[variants.row], variants.counts)
        if condition is not None:
            given = condition.given
            log.source("condition", None, given.place, condition.z, given.sizes, given.info, condition.skew)
        rows, order = Rows.of(
            groups.name,
            spectrum_cost(members.sizes * (groups.skip == ""), people),
            locality=selection.locality,
            skip=groups.skip,
            columns=groups.columns() | {"size": members.sizes},
        ).sort_by_name()
        data = GenesData(
            members=members.of_groups(order),
            variants=variants,
            panel=StoredPanel.of(panel, [variants.row, conditioning]),
            variant_z=z,
            variant_signed=signs != 0,
            condition=condition,
        )
        settings = GenesSettings(
            test=self.test,
            powers=self._powers,
            maf=self.maf,
            min_info=self.min_info,
            min_n_fraction=self.min_n_fraction,
            max_variants=self.max_variants,
            genome=self._genome_settings(panel),
        )
        return GenesStudy.of(rows, data, log.provenance(settings))
