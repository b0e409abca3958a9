"""Gene tests on summary statistics, with LD from a reference panel."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from deeptail.scans.base import Loaded, Study
from deeptail.scans.catalogue import TESTS, chosen_test
from deeptail.scans.common import DEFAULT_POWERS, FileScan, Reading, by_name, spectrum_cost, spelled_powers
from deeptail.scans.linkage import contradiction, correlations
from deeptail.scans.variant_sets import ByGene, BySet, Filters, GenotypeStudy, select_variants
from deeptail.storage.errors import InputError
from deeptail.storage.readers.genome import MAX_NUMBER
from deeptail.storage.readers.genotypes import GenotypeSource, Moments, Variants, centred
from deeptail.storage.readers.matching import Rules, match_to_panel
from deeptail.storage.readers.plink import read_panel
from deeptail.storage.readers.signs import check_signs
from deeptail.storage.readers.sumstats import read_sumstats, z_from_log10_p
from deeptail.storage.readers.wording import Caution

_MEDIAN_CHI2 = 0.4549364


@dataclass(kw_only=True, eq=False, repr=False)
class Genes(FileScan):
    """The scan of ``deeptail genes``, with its flags as keywords.

    `sumstats` and `genes` are paths or DataFrames, `sets` may also be a mapping from name to variant IDs, and `ld_ref`
    is the prefix of a PLINK fileset. `column` maps roles to column names, as in ``{"p": "P_LINREG"}``.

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

    sumstats: Any
    ld_ref: Any
    genes: Any = None
    sets: Any = None
    test: str = "aspu"
    powers: Any = DEFAULT_POWERS
    window: float = 0
    maf: float = 0.01
    min_info: float = 0
    min_n_fraction: float = 0.67
    dialect: str | None = None
    column: Mapping[str, str | None] | Iterable[str] = ()
    match: str = "auto"
    same_alleles: bool = False
    allow_truncated: bool = False
    genes_format: str | None = None
    sets_format: str | None = None
    max_variants: int = 30_000
    chr_set: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_one_of("genes", "sets")
        self._check_choice("test", list(TESTS["genes"]))
        self._test = TESTS["genes"][self.test]
        self._check_choice("match", ("auto", "id", "position"))
        self._check_range("window", 0, 1e6)
        self._check_range("maf", 0, 0.5)
        self._check_range("min_info", 0, 1)
        self._check_range("min_n_fraction", 0, 1)
        self._check_range("max_variants", 1, whole=True)
        self._check_range("chr_set", 1, MAX_NUMBER, whole=True, optional=True)
        if self.window and self.genes is None:
            raise InputError("--window: it widens the genes of --genes, and sets have no edges; leave it out")
        self._powers = spelled_powers(self.powers) if "powers" in self._test.options else []
        self._columns = _column_names(self.column)

    def _read(self, log: Reading) -> Study:
        panel = read_panel(self.ld_ref, "ld_ref", log.limits, self.chr_set)
        log(f"Reference panel {panel.source}: {panel.describe()}")
        people = len(panel.people.ids)
        if people < 100:
            log(Caution(f"LD from {people} people is rough, and small p-values depend on it; 500 or more are usual"))
        grouping = (
            BySet(self.sets, self.sets_format, panel, log)
            if self.genes is None
            else ByGene(self.genes, self.genes_format, self.window, panel, log)
        )
        signed = self._test.signed or any(power in ("1", "3", "5", "7") for power in self._powers)
        rules = Rules(signed, self.same_alleles, self.match, self.min_info, self.min_n_fraction, self.allow_truncated)
        stats = read_sumstats(
            self.sumstats,
            log.limits,
            log,
            dialect=self.dialect,
            columns=self._columns,
            signed=signed,
            same_alleles=self.same_alleles,
            numbering=panel.numbering,
        )
        matched = match_to_panel(stats, panel, rules, log)
        if signed:
            check_signs(stats, matched, panel, log)
        del stats
        log(f"  genomic inflation factor {z_from_log10_p(np.median(matched.log10_p)) ** 2 / _MEDIAN_CHI2:.2f}")

        everyone = np.ones(people, bool)
        selection = select_variants(
            panel, matched.variants, grouping, everyone, Filters(self.maf), self.max_variants, log
        )
        selection.report("set" if self.genes is None else "gene", grouping, log)
        used = np.searchsorted(matched.variants, selection.rows)
        signs = matched.signs[used] * np.where(selection.shared["variant_flipped"], -1, 1)
        z = z_from_log10_p(matched.log10_p[used]) * np.where(signs < 0, -1, 1)
        log.source("sumstats", self.sumstats, selection.rows, z)
        log.source("ld_ref", panel.source, panel.places[selection.rows], selection.shared["variant_counts"])
        log.settings(self, "test", "window", "maf", "min_info", "min_n_fraction", "max_variants", powers=self._powers)
        hypotheses = selection.hypotheses
        hypotheses["cost"] = spectrum_cost(selection.sizes * (hypotheses["skip"] == ""), people)
        arrays = by_name(hypotheses) | selection.shared | {"variant_z": z, "variant_signed": signs != 0}
        return GenesStudy(arrays, log.attributes)


def _column_names(given: Any) -> dict[str, str]:
    """From a mapping, or from texts such as ``p=P_LINREG``. An empty name means that no column has the role."""
    if isinstance(given, Mapping):
        return {str(role): str(name or "") for role, name in given.items()}
    pairs = [str(text).partition("=") for text in ([given] if isinstance(given, str) else given or ())]
    if wrong := [role for role, equals, _ in pairs if not equals]:
        raise InputError(f"--column: {wrong[0]!r} names no role; write ROLE=NAME, as in p=P_LINREG")
    names: dict[str, str] = {}
    for spelled, _, name in pairs:
        role = spelled.strip().lower().replace("-", "_")
        if names.setdefault(role, name.strip()) != name.strip():
            raise InputError(f"--column: {role} is given as both {names[role]!r} and {name.strip()!r}; give it once")
    return names


class GenesStudy(GenotypeStudy):
    kind = "genes"

    def load(self, indices: np.ndarray) -> Iterator[Loaded]:
        settings, arrays = self.attributes["settings"], self.arrays
        build = chosen_test(self.kind, settings).implementation()
        with self._genotypes() as genotypes:
            for index in indices:
                if note := arrays["skip"][index]:
                    yield Loaded(None, note)
                    continue
                members = self._members(index)
                z = arrays["variant_z"][members]
                # With more variants than people, the dosages are smaller than their correlations.
                matrix = (_factor if len(z) > genotypes.people else correlations)(genotypes, *self._variants(members))
                note = contradiction(z, arrays["variant_signed"][members], genotypes.people, matrix)
                yield Loaded(build(z, matrix, settings), note)


def _factor(genotypes: GenotypeSource, variants: Variants, moments: Moments) -> np.ndarray:
    """Centred dosages in rows of length 1, whose products are the correlations."""
    factor, means = np.empty((len(variants), genotypes.people)), moments.mean[:, None]
    for start in range(0, len(variants), 256):
        part = slice(start, start + 256)
        factor[part] = centred(genotypes.dense(variants[part], np.arange(genotypes.people)), means[part])
    factor /= np.sqrt(moments.scatter)[:, None]
    return factor
