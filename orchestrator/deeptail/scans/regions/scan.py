"""Score tests of groups of variants on individual genotypes."""

from collections import Counter
from dataclasses import replace
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from deeptail.engine.study import Rows, Source
from deeptail.scans.assembled import Assembled, Picked, assemble
from deeptail.scans.catalogue import TESTS
from deeptail.scans.common import Reading
from deeptail.scans.genome.options import power_names
from deeptail.scans.genome.parts import GenomeScan
from deeptail.scans.genome.selection import Candidates, Filters
from deeptail.scans.genome.study import StoredPanel
from deeptail.scans.genome.variant_sets import ByGene, BySet, ByWindow, Grouping
from deeptail.scans.options import document_options, split_names
from deeptail.scans.regions.conditional_dosages import drop_explained, read_as_covariates
from deeptail.scans.regions.kinship import KinshipFit, Relatives
from deeptail.scans.regions.masks import ByMask, MaskScan, weigh_members
from deeptail.scans.regions.records import RegionsData, RegionsSettings
from deeptail.scans.regions.relatives import choose_offsets, kinship_offsets
from deeptail.scans.regions.rows import make_rows, null_level
from deeptail.scans.regions.sex import skip_unless_adjusted_for_sex
from deeptail.scans.regions.study import RegionsStudy
from deeptail.scans.study import BaseStudy
from deeptail.scans.traits.null_model import NullModel, TraitScan
from deeptail.scans.traits.strata import fit_in_a_model, with_strata
from deeptail_estimators.regression.mixed_model import Trait
from deeptail_storage.errors import InputError
from deeptail_storage.fingerprint import array_fingerprint
from deeptail_storage.genotypes.formats import FORMATS, read_panel
from deeptail_storage.genotypes.panel import Panel
from deeptail_storage.messages import Caution, count_of
from deeptail_storage.records import to_json
from deeptail_storage.samples.kinship import read_kinship
from deeptail_storage.samples.people import Samples
from deeptail_storage.samples.predictions import PredictionList, Predictions
from deeptail_storage.samples.table import Column, read_listed

_GENOTYPES = [kind.keyword for kind in FORMATS.values()]


class _Trait(NamedTuple):
    model: NullModel
    predictions: Predictions | None
    kinship: KinshipFit | None
    log: Reading


@document_options
class Regions(MaskScan, TraitScan, GenomeScan):
    """Tests groups of variants on individual genotypes, as ``deeptail regions`` does.

    Give the genotypes as one of `bfile`, `pfile`, `bgen`, `vcf` and `vcz`, and group the variants by one of `genes`,
    `sets`, `window_snps` and `set_list`. Where a keyword takes several values, give a list or text with commas.

    >>> import numpy as np, deeptail as dt
    >>> from bed_reader import to_bed
    >>> rng = np.random.default_rng(0)
    >>> dosages = rng.binomial(2, 0.3, (500, 4)).astype(float)
    >>> to_bed("cohort.bed", dosages, {"sid": ["rs1", "rs2", "rs3", "rs4"], "chromosome": ["1"] * 4})
    >>> height = dosages[:, 0] + rng.standard_normal(500)
    >>> sets = {"A": ["rs1", "rs2"], "B": ["rs3", "rs4"]}
    >>> results = dt.run(dt.scans.Regions(bfile="cohort", pheno=height, trait="height", sets=sets), workers=1)
    >>> results["log10_p"].to_series().idxmin()
    'A'
    """

    takes_several_traits: ClassVar[bool] = True

    def _check(self) -> None:
        super()._check()
        self._genotypes = self._require_one("the genotypes need one source", *_GENOTYPES)
        self._tests = [TESTS["regions"][name] for name in split_names(self.test)]
        self._powers = power_names(self.powers) if self._takes("powers") else []

    def _takes(self, option: str) -> bool:
        return any(option in test.options for test in self._tests)

    def _read(self, log: Reading) -> BaseStudy:
        weights = self.weights if self._takes("weights") else "standardised"
        if weights != self.weights:
            log(Caution(f"--weights has no effect, because {self._tests[0].title} standardises every score"))
        panel = self._read_panel(self._genotypes, "Genotypes", log)
        conditioning = self._condition_rows(panel, log)
        samples = Samples(panel.people.source, panel.people.ids, panel.people.families)
        allowed = self._allowed_people(samples, log)
        leads = read_as_covariates(panel, conditioning, allowed, log)
        traits = self._fit_traits(panel, samples, allowed, leads.columns, log)
        grouping = self._read_grouping(panel, log)
        self._narrow(grouping, panel, log)
        people, excluded = [trait.model.chosen for trait in traits], self._excluded_variants(panel, log)
        candidates = Candidates(panel, np.arange(len(panel)), grouping, excluded, people, log)
        if (from_file := self._read_weights(panel, grouping, log)) is not None:
            self._mark("the weights", from_file.rows, from_file.values, panel, log)
        anybody = np.flatnonzero(np.logical_or.reduce(people)) if len(traits) > 1 else None
        parts, used = [], []
        for number, (model, predictions, kinship, own) in enumerate(traits):
            if len(traits) > 1:
                log(f"For {model.trait}:")
            settings = self._settings(model, weights, panel)
            filters = Filters(self.maf, max(settings.cut_offs), self.mac)
            selection = candidates.select(number, filters, self.max_variants, log)
            if leads.columns:
                drop_explained(selection, panel, leads, model.chosen, log)
            member_weight = None if from_file is None else weigh_members(from_file, selection, panel, log)
            skip_unless_adjusted_for_sex(selection, panel, model, log)
            offsets = None if predictions is None else choose_offsets(predictions, model, selection, panel, own)
            offsets = offsets if kinship is None else kinship_offsets(kinship, model, selection, panel)
            selection.report("region", grouping, log)
            own.source(self._genotypes, panel.source, panel.places[selection.variants.row], selection.variants.counts)
            masks = grouping.masks(selection) if isinstance(grouping, ByMask) else None
            rows, groups = make_rows(selection, masks, member_weight, settings, model.trait, int(model.chosen.sum()))
            _report_rows(rows, len(selection.groups.name), log)
            # All traits share one record of the panel, which waits until their variants are known.
            data = partial(
                RegionsData,
                members=selection.members.of_groups(groups),
                variants=selection.variants,
                chosen=model.chosen,
                fit=model.fit,
                level=null_level(grouping.count, masks, settings),
                masks=masks,
                member_weight=member_weight,
                offsets=offsets and replace(offsets, row=offsets.row[groups]),
                anybody=anybody,
            )
            parts.append((rows, data, log.provenance(settings, own)))
            used.append(selection.variants.row)
        stored = StoredPanel.of(panel, used)
        studies = [RegionsStudy.of(rows, data(panel=stored), provenance) for rows, data, provenance in parts]
        return studies[0] if len(studies) == 1 else _join_traits(studies, [trait.model.trait for trait in traits])

    def _settings(self, model: NullModel, weights: str, panel: Panel) -> RegionsSettings:
        return RegionsSettings(
            model=model.settings,
            test=str(self.test),
            weights=weights,
            powers=self._powers,
            window_snps=self.window_snps,
            maf=self.maf,
            max_maf=np.array(self.max_maf, float).tolist(),
            mac=self.mac,
            max_variants=self.max_variants,
            pred=None if self.pred is None else True,
            kinship=self._kinship_kind,
            genome=self._genome_settings(panel),
        )

    def _allowed_people(self, samples: Samples, log: Reading) -> np.ndarray:
        """Mark the people that ``--keep`` and ``--remove`` leave in."""
        allowed = np.ones(len(samples.ids), bool)
        if self.keep is not None:
            allowed &= read_listed(self.keep, "keep", samples, log.limits, log)
        if self.remove is not None:
            allowed &= ~read_listed(self.remove, "remove", samples, log.limits, log)
        return allowed

    def _fit_traits(
        self, panel: Panel, samples: Samples, allowed: np.ndarray, dosages: list[Column], log: Reading
    ) -> list[_Trait]:
        columns = self._read_columns(samples, log)
        files = None if self.pred is None else PredictionList(self.pred, log.limits)
        relatives, traits = self._read_relatives(panel, samples, log), []
        for column in columns.traits:
            own, fit = log.for_trait(), {"by --keep or --remove": allowed}
            predictions = None if files is None else files.read(column.name, samples, panel.numbering, log)
            if predictions is not None:
                fit["without a prediction"] = predictions.present
                _check_predicted(predictions, allowed & column.present, log)
            if relatives is not None:
                fit["without kinship"] = relatives.known(allowed & column.present, log)
            model, kinship = self._fit(column, columns, own, allowed=fit, dosages=dosages), None
            if relatives is not None:
                kinship = self._fit_kinship(relatives, model, log)
            found = "none" if kinship is None else f"{kinship.variants} {kinship.heritability:.3f}"
            log.marks[f"the mixed model of {model.settings.trait}"] = found
            traits.append(_Trait(model, predictions, kinship, own))
        return traits

    def _fit_kinship(self, relatives: Relatives, model: NullModel, log: Reading) -> KinshipFit | None:
        fit, design = model.fit, model.design
        if fit.only_shuffled and fit_in_a_model(fit.strata):
            design = with_strata(design, fit.strata)
        elif fit.only_shuffled and self._kinship_kind == "auto":
            log(
                "Relatives were not looked for, since the strata are too many; unless they are families, give "
                "--kinship-genotypes, --kinship FILE or --pred"
            )
            return None
        variances = None if fit.weights is None else 1 / fit.weights
        return relatives.fit(model.chosen, Trait(fit.response, design, model.settings.binary, variances), log)

    @property
    def _kinship_kind(self) -> str:
        if self.kinship_genotypes is not None:
            return "genotypes"
        return "none" if self.pred is not None else str(self.kinship) if self.kinship in ("auto", "none") else "file"

    def _read_relatives(self, panel: Panel, samples: Samples, log: Reading) -> Relatives | None:
        if self.kinship_genotypes is not None:
            other = read_panel(self.kinship_genotypes, "kinship_genotypes", log.limits, self.chr_set)
            log(f"Genotypes for kinship {other.source}: {other.describe()}")
            log.source("kinship_genotypes", other.source, other.places)
            return Relatives(panel, other)
        if self._kinship_kind == "file":
            given = read_kinship(self.kinship, samples, log.limits, log)
            log.source("kinship", self.kinship, given.places >= 0, given.among(given.places >= 0).sum(axis=1))
            return Relatives(panel, given)
        return Relatives(panel) if self._kinship_kind == "auto" else None

    def _read_grouping(self, panel: Panel, log: Reading) -> Grouping:
        if self._has_masks:
            return self._read_masks(panel, log)
        if self.window_snps is not None:
            return ByWindow(self.window_snps, panel)
        if self.sets is not None:
            return BySet(self.sets, self.sets_format, panel, log)
        return ByGene(self.genes, self.genes_format, self.window, panel, log)


def _report_rows(rows: Rows, regions: int, log: Reading) -> None:
    skipped = Counter(rows.skip[rows.skip != ""])
    causes = "; ".join(f"{count:,}: {note}" for note, count in sorted(skipped.items()))
    if not (tested := len(rows) - skipped.total()):
        raise InputError(f"no row can be tested ({causes}); check the masks, the weights and --max-maf")
    if len(rows) > regions:
        twins = int((rows.twin >= 0).sum())
        log(f"{count_of(tested, 'row')} to test, of which {twins:,} repeat another of their region")
        if skipped:
            log(f"  {count_of(skipped.total(), 'row')} skipped ({causes})")


def _check_predicted(predictions: Predictions, measured: np.ndarray, log: Reading) -> None:
    if (lacking := int((measured & ~predictions.present).sum())) > 0.05 * measured.sum():
        log(
            Caution(
                f"{predictions.source} has no prediction for {lacking:,} of the {measured.sum():,} people with the "
                "trait, so they are left out; run step 1 on all of them"
            )
        )


def _join_traits(studies: list[RegionsStudy], traits: list[str]) -> Assembled:
    """One study of all traits, whose settings and sources stand for those of each."""
    first, models = studies[0].provenance, [study.settings.model for study in studies]
    kinds = {model.trait_type for model in models}
    of_all = replace(
        models[0],
        trait=",".join(model.trait for model in models),
        trait_type=kinds.pop() if len(kinds) == 1 else "mixed",
        rint=any(model.rint for model in models),
    )
    found: dict[str, list[Source]] = {}
    for study in studies:
        for keyword, source in study.provenance.sources.items():
            found.setdefault(keyword, []).append(source)
    sources = {
        keyword: Source(own[0].path, array_fingerprint(np.array([one.fingerprint for one in own], object)))
        for keyword, own in found.items()
    }
    picks = [Picked(one, np.arange(len(one.rows)), f"/{trait}") for one, trait in zip(studies, traits, strict=True)]
    provenance = replace(first, settings=first.settings | to_json(of_all), sources=sources)
    return assemble(picks, provenance, of_one_run=True)[0]
