"""Score tests of groups of variants on individual genotypes."""

import contextlib
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from deeptail.scans.base import Loaded, Study
from deeptail.scans.catalogue import TESTS, chosen_names
from deeptail.scans.common import DEFAULT_POWERS, Reading, by_name, listed, spelled_powers
from deeptail.scans.masks import MaskOptions
from deeptail.scans.null_model import ADDED, TraitScan
from deeptail.scans.region_data import Cohort, Gene, Region
from deeptail.scans.region_rows import Cells, rows_of
from deeptail.scans.sex import skip_unless_adjusted_for_sex
from deeptail.scans.variant_sets import (
    ByGene,
    BySet,
    ByWindow,
    Filters,
    GenotypeStudy,
    Grouping,
    select_variants,
)
from deeptail.settings import Added
from deeptail.storage.errors import InputError
from deeptail.storage.readers.genome import MAX_NUMBER
from deeptail.storage.readers.plink import Panel, read_panel
from deeptail.storage.readers.samples import Samples, read_listed
from deeptail.storage.readers.wording import Caution, counted


@dataclass(kw_only=True, eq=False, repr=False)
class Regions(TraitScan, MaskOptions):
    """The scan of ``deeptail regions``, with its flags as keywords.

    `bfile` is the prefix of a PLINK fileset. `pheno` and `covar` are paths, DataFrames with an ID column or index, or
    arrays in the order of the .fam file. `genes` is a path or a DataFrame, `sets` may also be a mapping from name to
    variant IDs, and `keep` and `remove` may be lists of IDs. `test` and `max_maf` take several values as a list or as
    text with commas.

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
    test: Any = "skat"
    weights: str = "standardised"
    powers: Any = DEFAULT_POWERS
    maf: float = 0
    max_maf: Any = 0.5
    mac: float = 0
    keep: Any = None
    remove: Any = None
    genes_format: str | None = None
    sets_format: str | None = None
    max_variants: int = 10_000
    chr_set: int | None = None

    sex_check = "strict"  # no keyword: only a stored run has another

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_masks()
        self._check_one_of("genes", "sets", "window_snps", "set_list")
        self.test = ",".join(self._checked_tests())
        self._tests = [TESTS["regions"][name] for name in listed(self.test)]
        self._check_choice("weights", ("standardised", "unit", "beta"))
        self._check_range("window_snps", 1, whole=True, optional=True)
        self._check_range("window", 0, 1e6)
        self._check_range("maf", 0, 0.5)
        self.max_maf = self._checked_cut_offs()
        self._check_range("mac", 0)
        self._check_range("max_variants", 1, whole=True)
        self._check_range("chr_set", 1, MAX_NUMBER, whole=True, optional=True)
        if self.window and self.genes is None:
            raise InputError("--window: it widens the genes of --genes, and applies to nothing else; leave it out")
        self._powers = spelled_powers(self.powers) if self._takes("powers") else []

    def _checked_tests(self) -> list[str]:
        given = listed(self.test) if isinstance(self.test, Iterable) else [self.test]
        for self.test in given or [""]:
            self._check_choice("test", list(TESTS["regions"]))
        return [name for name in TESTS["regions"] if name in given]

    def _checked_cut_offs(self) -> float | list[float]:
        given, found = self.max_maf, set()
        values = listed(given) if isinstance(given, str) else list(given) if np.ndim(given) else [given]
        for self.max_maf in values or [given]:
            with contextlib.suppress(ValueError):
                self.max_maf = float(self.max_maf) if isinstance(self.max_maf, str) else self.max_maf
            self._check_range("max_maf", self.maf, 0.5)
            found.add(self.max_maf)
        return sorted(found) if len(found) > 1 else found.pop()

    def _takes(self, option: str) -> bool:
        return any(option in test.options for test in self._tests)

    def _read(self, log: Reading) -> Study:
        if self.null == "permutation" and "aspu" in listed(self.test):
            raise InputError("--null permutation: aSPU has only the normal null; use --null auto, or leave aspu out")
        weights = self.weights if self._takes("weights") else "standardised"
        if weights != self.weights:
            log(Caution(f"--weights has no effect, because {self._tests[0].title} standardises every score"))
        panel = read_panel(self.bfile, "bfile", log.limits, self.chr_set)
        log(f"Genotypes {panel.source}: {panel.describe()}")
        samples = Samples(f"{panel.source}.fam", panel.people.ids, panel.people.families)
        allowed = np.ones(len(samples.ids), bool)
        if self.keep is not None:
            allowed &= read_listed(self.keep, "keep", samples, log.limits, log)
        if self.remove is not None:
            allowed &= ~read_listed(self.remove, "remove", samples, log.limits, log)
        model = self._fit(samples, allowed, np.arange(len(allowed)), log, needs_normal="aspu" in listed(self.test))

        grouping, filters = self._grouping(panel, log), Filters(self.maf, float(np.max(self.max_maf)), self.mac)
        selection = select_variants(
            panel, np.arange(len(panel)), grouping, model.chosen, filters, self.max_variants, log
        )
        self._weigh(selection, panel, grouping, log)
        skip_unless_adjusted_for_sex(selection, panel, model, log, loosely=self.sex_check == "loose")
        selection.report("region", grouping, log)
        log.source("bfile", panel.source, panel.places[selection.rows], selection.shared["variant_counts"])
        keywords = "test", "window", "window_snps", "maf", "max_maf", "mac", "max_variants", "sex_check"
        log.settings(self, *keywords, weights=weights, powers=self._powers)
        rows = by_name(rows_of(selection, log.attributes["settings"], len(model.residual)))
        _report(rows, len(selection.sizes), log)
        return RegionsStudy(rows | selection.shared | model.arrays() | model.trait_arrays(), log.attributes)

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


class RegionsStudy(GenotypeStudy):
    kind = "regions"
    added: ClassVar = {
        **ADDED,
        "sex_check": Added(before="loose", default="strict"),
    }

    @cached_property
    def _cohort(self) -> Cohort:
        return Cohort(self.arrays, self.attributes["settings"])

    def load(self, indices: np.ndarray) -> Iterator[Loaded]:
        arrays, settings = self.arrays, self.attributes["settings"]
        tests = chosen_names(self.kind, settings)
        builders = {test: TESTS[self.kind][test].implementation() for test in tests}
        held = None
        with self._genotypes() as genotypes:
            for index in indices:
                if note := arrays["skip"][index]:
                    yield Loaded(None, note)
                    continue
                span = slice(arrays["member_start"][index], arrays["member_stop"][index])
                if span != held:
                    cells, held = Cells(arrays, settings, index), span
                    given = arrays["member_weight"][span] if "member_weight" in arrays else None
                    gene = Gene(self._cohort, genotypes, self._variants(self._members(index)), cells.held, given)
                test = arrays["column_test"][index] if "column_test" in arrays else tests[0]
                yield builders[test](Region(gene, cells.of(index)))
