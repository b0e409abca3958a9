"""Score tests of groups of variants on individual genotypes."""

from collections import Counter
from typing import Any, ClassVar, NamedTuple

import numpy as np

from deeptail.engine.study import Study
from deeptail.scans.assembled import Picked, assemble
from deeptail.scans.catalogue import TESTS
from deeptail.scans.common import Reading, by_name
from deeptail.scans.genome.options import power_names
from deeptail.scans.genome.parts import GenomeScan
from deeptail.scans.genome.selection import Candidates, Filters, panel_arrays
from deeptail.scans.genome.variant_sets import ByGene, BySet, ByWindow, Grouping
from deeptail.scans.options import document_options, listed
from deeptail.scans.regions.conditional_dosages import as_covariates, set_aside
from deeptail.scans.regions.masks import MaskScan, weigh
from deeptail.scans.regions.relatives import offset_arrays
from deeptail.scans.regions.rows import level_of, rows_of
from deeptail.scans.regions.sex import skip_unless_adjusted_for_sex
from deeptail.scans.regions.study import RegionsStudy
from deeptail.scans.traits.null_model import NullModel, TraitScan
from deeptail_storage.errors import InputError
from deeptail_storage.fingerprint import array_fingerprint
from deeptail_storage.genotypes.formats import FORMATS
from deeptail_storage.genotypes.panel import Panel
from deeptail_storage.messages import Caution, counted
from deeptail_storage.samples.people import Samples
from deeptail_storage.samples.predictions import PredictionList, Predictions
from deeptail_storage.samples.table import Column, read_listed

_GENOTYPES = [kind.keyword for kind in FORMATS.values()]


class _Trait(NamedTuple):
    model: NullModel
    predictions: Predictions | None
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
    sex_check = "strict"  # no keyword: only a stored run has another

    def _check(self) -> None:
        super()._check()
        self._genotypes = self._require_one("the genotypes need one source", *_GENOTYPES)
        self._tests = [TESTS["regions"][name] for name in listed(self.test)]
        self._powers = power_names(self.powers) if self._takes("powers") else []

    def _takes(self, option: str) -> bool:
        return any(option in test.options for test in self._tests)

    def _read(self, log: Reading) -> Study:
        if self.null == "permutation" and "aspu" in listed(self.test):
            raise InputError("--null permutation: aSPU has only the normal null; use --null auto, or leave aspu out")
        weights = self.weights if self._takes("weights") else "standardised"
        if weights != self.weights:
            log(Caution(f"--weights has no effect, because {self._tests[0].title} standardises every score"))
        panel = self._read_panel(self._genotypes, "Genotypes", log)
        keywords = "test", "window_snps", "maf", "max_maf", "mac", "max_variants", "sex_check"
        log.settings(self, *keywords, weights=weights, powers=self._powers, pred=None if self.pred is None else True)
        conditioning = self._conditioning(panel, log)
        samples = Samples(panel.people.source, panel.people.ids, panel.people.families)
        allowed = self._allowed(samples, log)
        leads = as_covariates(panel, conditioning, allowed, log)
        traits = self._traits(panel, samples, allowed, leads.columns, log)
        grouping = self._grouping(panel, log)
        self._narrow(grouping, panel, log)
        people = [trait.model.chosen for trait in traits]
        candidates = Candidates(panel, np.arange(len(panel)), grouping, self._barred(panel, log), people, log)
        given, filters = (
            self._given_weights(panel, grouping, log),
            Filters(self.maf, np.max(np.array(self.max_maf)), self.mac),
        )
        if given is not None:
            self._mark("the weights", given.rows, given.values, panel, log)
        parts = []
        for number, (model, predictions, own) in enumerate(traits):
            if len(traits) > 1:
                log(f"For {model.trait}:")
            selection = candidates.select(number, filters, self.max_variants, log)
            if leads.columns:
                set_aside(selection, panel, leads, model.chosen, log)
            if given is not None:
                weigh(given, selection, panel, log)
            skip_unless_adjusted_for_sex(selection, panel, model, log, loosely=self.sex_check == "loose")
            offsets = {} if predictions is None else offset_arrays(predictions, model, selection, panel, own)
            selection.report("region", grouping, log)
            own.source(self._genotypes, panel.source, panel.places[selection.rows], selection.shared["variant_counts"])
            rows = by_name(rows_of(selection, log.attributes["settings"], int(model.chosen.sum())))
            _report(rows, len(selection.sizes), log)
            rows["column_trait"] = np.full(len(rows["name"]), model.trait, object)
            parts.append(rows | selection.shared | model.arrays | offsets)
        shared = panel_arrays(panel, [part["variant_row"] for part in parts])
        masks = len(parts[0].get("mask_names", [""]))
        shared["level"] = np.array([level_of(grouping.count, masks, log.attributes["settings"])])
        if len(parts) > 1:
            shared["anybody"] = np.flatnonzero(np.logical_or.reduce(people))
        studies = [
            RegionsStudy(part | shared, log.joined(trait.log)) for part, trait in zip(parts, traits, strict=True)
        ]
        return studies[0] if len(studies) == 1 else _side_by_side(studies, [trait.model.trait for trait in traits])

    def _allowed(self, samples: Samples, log: Reading) -> np.ndarray:
        allowed = np.ones(len(samples.ids), bool)
        if self.keep is not None:
            allowed &= read_listed(self.keep, "keep", samples, log.limits, log)
        if self.remove is not None:
            allowed &= ~read_listed(self.remove, "remove", samples, log.limits, log)
        return allowed

    def _traits(
        self, panel: Panel, samples: Samples, allowed: np.ndarray, dosages: list[Column], log: Reading
    ) -> list[_Trait]:
        columns = self._read_columns(samples, log)
        files = None if self.pred is None else PredictionList(self.pred, log.limits)
        traits = []
        for column in columns.traits:
            own, fit = log.apart(), {"by --keep or --remove": allowed}
            predictions = None if files is None else files.read(column.name, samples, panel.numbering, log)
            if predictions is not None:
                fit["without a prediction"] = predictions.present
                _check_predicted(predictions, allowed & column.present, log)
            model = self._fit(
                column, columns, own, allowed=fit, dosages=dosages, needs_normal="aspu" in listed(self.test)
            )
            traits.append(_Trait(model, predictions, own))
        return traits

    def _grouping(self, panel: Panel, log: Reading) -> Grouping:
        if self._has_masks:
            return self._by_mask(panel, log)
        if self.window_snps is not None:
            return ByWindow(self.window_snps, panel)
        if self.sets is not None:
            return BySet(self.sets, self.sets_format, panel, log)
        return ByGene(self.genes, self.genes_format, self.window, panel, log)


def _report(rows: dict[str, np.ndarray], regions: int, log: Reading) -> None:
    skipped = Counter(rows["skip"][rows["skip"] != ""])
    causes = "; ".join(f"{count:,}: {note}" for note, count in sorted(skipped.items()))
    if not (tested := len(rows["skip"]) - skipped.total()):
        raise InputError(f"no row can be tested ({causes}); check the masks, the weights and --max-maf")
    if len(rows["skip"]) > regions:
        twins = int((rows["twin"] >= 0).sum())
        log(f"{counted(tested, 'row')} to test, of which {twins:,} repeat another of their region")
        if skipped:
            log(f"  {counted(skipped.total(), 'row')} skipped ({causes})")


def _check_predicted(predictions: Predictions, measured: np.ndarray, log: Reading) -> None:
    if (lacking := int((measured & ~predictions.present).sum())) > 0.05 * measured.sum():
        log(
            Caution(
                f"{predictions.source} has no prediction for {lacking:,} of the {measured.sum():,} people with the "
                "trait, so they are left out; run step 1 on all of them"
            )
        )


def _side_by_side(studies: list[RegionsStudy], traits: list[str]) -> Study:
    """One study of all traits, whose settings and sources stand for those of each."""
    first, each = studies[0].attributes, [study.attributes["settings"] for study in studies]
    kinds = {settings["trait_type"] for settings in each}
    settings = first["settings"] | {
        "trait": ",".join(settings["trait"] for settings in each),
        "trait_type": kinds.pop() if len(kinds) == 1 else "mixed",
        "rint": any(settings["rint"] for settings in each),
    }
    found: dict[str, list[dict[str, Any]]] = {}
    for study in studies:
        for keyword, source in study.attributes["sources"].items():
            found.setdefault(keyword, []).append(source)
    sources = {
        keyword: own[0] | {"fingerprint": array_fingerprint(np.array([one["fingerprint"] for one in own], object))}
        for keyword, own in found.items()
    }
    picks = [
        Picked(study, np.arange(len(study.arrays["name"])), f"/{trait}")
        for study, trait in zip(studies, traits, strict=True)
    ]
    return assemble(picks, first | {"settings": settings, "sources": sources}, alongside=True)[0]
