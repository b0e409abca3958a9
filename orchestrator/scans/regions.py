"""Score tests of groups of variants on individual genotypes."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from deeptail.scans.base import Loaded, Study
from deeptail.scans.catalogue import TESTS, chosen_test
from deeptail.scans.common import DEFAULT_POWERS, Reading, by_name, spectrum_cost, spelled_powers
from deeptail.scans.null_model import TraitScan
from deeptail.scans.region_tests import Region, Trait
from deeptail.scans.scores import SPARSE_BELOW
from deeptail.scans.sex import skip_unless_adjusted_for_sex
from deeptail.scans.variant_sets import (
    ByGene,
    BySet,
    ByWindow,
    Filters,
    GenotypeStudy,
    Grouping,
    Selection,
    select_variants,
)
from deeptail.storage.errors import InputError
from deeptail.storage.readers.genome import MAX_NUMBER
from deeptail.storage.readers.plink import Panel, read_panel
from deeptail.storage.readers.samples import Samples, read_listed
from deeptail.storage.readers.wording import Caution


@dataclass(kw_only=True, eq=False, repr=False)
class Regions(TraitScan):
    """The scan of ``deeptail regions``, with its flags as keywords.

    `bfile` is the prefix of a PLINK fileset. `pheno` and `covar` are paths, DataFrames with an ID column or index, or
    arrays in the order of the .fam file. `genes` is a path or a DataFrame, `sets` may also be a mapping from name to
    variant IDs, and `keep` and `remove` may be lists of IDs.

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

    bfile: Any
    genes: Any = None
    sets: Any = None
    window_snps: int | None = None
    window: float = 0
    test: str = "skat"
    weights: str = "standardised"
    powers: Any = DEFAULT_POWERS
    maf: float = 0
    max_maf: float = 0.5
    mac: float = 0
    keep: Any = None
    remove: Any = None
    genes_format: str | None = None
    sets_format: str | None = None
    max_variants: int = 10_000
    chr_set: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_one_of("genes", "sets", "window_snps")
        self._check_choice("test", list(TESTS["regions"]))
        self._test = TESTS["regions"][self.test]
        self._check_choice("weights", ("standardised", "unit", "beta"))
        self._check_range("window_snps", 1, whole=True, optional=True)
        self._check_range("window", 0, 1e6)
        self._check_range("maf", 0, 0.5)
        self._check_range("max_maf", self.maf, 0.5)
        self._check_range("mac", 0)
        self._check_range("max_variants", 1, whole=True)
        self._check_range("chr_set", 1, MAX_NUMBER, whole=True, optional=True)
        if self.window and self.genes is None:
            raise InputError("--window: it widens the genes of --genes, and applies to nothing else; leave it out")
        self._powers = spelled_powers(self.powers) if "powers" in self._test.options else []

    def _read(self, log: Reading) -> Study:
        weights = self.weights if "weights" in self._test.options else "standardised"
        if weights != self.weights:
            log(Caution(f"--weights has no effect, because {self._test.title} standardises every score"))
        panel = read_panel(self.bfile, "bfile", log.limits, self.chr_set)
        log(f"Genotypes {panel.source}: {panel.describe()}")
        samples = Samples(f"{panel.source}.fam", panel.people.ids, panel.people.families)
        allowed = np.ones(len(samples.ids), bool)
        if self.keep is not None:
            allowed &= read_listed(self.keep, "keep", samples, log.limits, log)
        if self.remove is not None:
            allowed &= ~read_listed(self.remove, "remove", samples, log.limits, log)
        model = self._fit(samples, allowed, np.arange(len(allowed)), log)

        grouping, filters = self._grouping(panel, log), Filters(self.maf, self.max_maf, self.mac)
        selection = select_variants(
            panel, np.arange(len(panel)), grouping, model.chosen, filters, self.max_variants, log
        )
        skip_unless_adjusted_for_sex(selection, panel, model, log)
        selection.report("region", grouping, log)
        log.source("bfile", panel.source, panel.places[selection.rows], selection.shared["variant_counts"])
        keywords = "test", "window", "window_snps", "maf", "max_maf", "mac", "max_variants"
        log.settings(self, *keywords, weights=weights, powers=self._powers)
        selection.hypotheses["cost"] = _costs(selection, len(model.residual))
        return RegionsStudy(by_name(selection.hypotheses) | selection.shared | model.arrays(), log.attributes)

    def _grouping(self, panel: Panel, log: Reading) -> Grouping:
        if self.window_snps is not None:
            return ByWindow(self.window_snps, panel)
        if self.sets is not None:
            return BySet(self.sets, self.sets_format, panel, log)
        return ByGene(self.genes, self.genes_format, self.window, panel, log)


def _costs(selection: Selection, people: int) -> np.ndarray:
    sizes = selection.sizes * (selection.hypotheses["skip"] == "")
    others = people - selection.shared["variant_counts"][selection.shared["members"], 0]
    total = np.append(0, np.cumsum(others, dtype=np.int64))
    listed = total[selection.hypotheses["member_stop"]] - total[selection.hypotheses["member_start"]]
    listing = spectrum_cost(sizes, 1) + 1e-10 * sizes**3.0 + 1e-10 * sizes * people + 2e-7 * listed
    return np.where(listed < SPARSE_BELOW * sizes * people, listing, spectrum_cost(sizes, people))


class RegionsStudy(GenotypeStudy):
    kind = "regions"

    @cached_property
    def _trait(self) -> Trait:
        return Trait(self.arrays, self.attributes["settings"])

    def load(self, indices: np.ndarray) -> Iterator[Loaded]:
        build = chosen_test(self.kind, self.attributes["settings"]).implementation()
        with self._genotypes() as genotypes:
            for index in indices:
                if note := self.arrays["skip"][index]:
                    yield Loaded(None, note)
                else:
                    yield build(Region(genotypes, *self._variants(self._members(index))), self._trait)
