"""Score tests of groups of variants on individual genotypes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg

from deeptail.estimators.hypotheses.adaptive_spu import unchecked_spu
from deeptail.estimators.hypotheses.quadratic_form import QuadraticForm
from deeptail.scans import reliability
from deeptail.scans.base import Loaded, Study
from deeptail.scans.common import DEFAULT_POWERS, Reading, by_name, spectrum_cost, spelled_powers, without_rounding
from deeptail.scans.null_model import TraitScan
from deeptail.scans.scores import SPARSE_BELOW, Scorer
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
from deeptail.storage.readers.bed import Genotypes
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
        self._check_choice("test", ("skat", "aspu"))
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
        self._powers = spelled_powers(self.powers) if self.test == "aspu" else []

    def _read(self, log: Reading) -> Study:
        weights = "standardised" if self.test == "aspu" else self.weights
        if weights != self.weights:
            log(Caution("--weights has no effect, because aSPU standardises every score"))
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
        selection.report("region", grouping.source, log)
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
    def _scorer(self) -> Scorer:
        return Scorer(*(self.arrays[name] for name in ("chosen", "residual", "variances", "basis")))

    @cached_property
    def _shape(self) -> reliability.TraitShape:
        return reliability.TraitShape.of(self.arrays["residual"])

    @cached_property
    def _level(self) -> float:
        """The tail probability at which the null must hold: the scan's Bonferroni threshold at 0.05."""
        return min(0.05 / np.count_nonzero(self.arrays["skip"] == ""), 1e-3)

    def load(self, indices: np.ndarray) -> Iterator[Loaded]:
        with self._genotypes() as genotypes:
            for index in indices:
                note = self.arrays["skip"][index]
                yield Loaded(None, note) if note else self._load_one(genotypes, self._members(index))

    def _load_one(self, genotypes: Genotypes, members: np.ndarray) -> Loaded:
        settings, counts = self.attributes["settings"], self.arrays["variant_counts"][members]
        read = partial(self._packed, genotypes, members)
        scores, covariance = self._scorer.score(read, self._centred_values(members), counts)
        varies = covariance.diagonal() > 0
        if not varies.any():
            return Loaded(None, "the covariates explain every variant")
        if not varies.all():
            members, counts, scores = members[varies], counts[varies], scores[varies]
            covariance = covariance[np.ix_(varies, varies)]
        is_aspu = settings["test"] == "aspu"
        weights = covariance.diagonal() ** -0.5 if is_aspu else self._weights(members, counts)
        scores = scores * weights
        covariance *= weights
        covariance *= weights[:, None]
        note, unreliable, in_doubt = "", False, not self._shape.is_normal
        if in_doubt or not is_aspu:
            eigenvalues = without_rounding(linalg.eigvalsh(covariance.T, overwrite_a=not in_doubt, check_finite=False))
        if in_doubt:
            note, unreliable = self._judge(
                reliability.inflation(
                    self._shape, counts, scores, covariance, eigenvalues, self._level, largest=is_aspu
                )
            )
        if is_aspu:
            return Loaded(unchecked_spu(scores, covariance, tuple(map(float, settings["powers"]))), note, unreliable)
        return Loaded(QuadraticForm(eigenvalues, scores @ scores), note, unreliable)

    def _weights(self, members: np.ndarray, counts: np.ndarray) -> np.ndarray:
        kind = self.attributes["settings"]["weights"]
        if kind == "standardised":
            return np.sqrt(len(self.arrays["residual"]) / self._sums_of_squares(members))
        frequency = counts @ [0, 0.5, 1] / counts.sum(axis=1)
        return 25 * (1 - frequency) ** 24 if kind == "beta" else np.ones(len(members))

    def _judge(self, found: reliability.Inflation) -> tuple[str, bool]:
        binary = self.attributes["settings"]["trait_type"] == "binary"
        cause = "so few cases" if binary else "so skewed or heavy-tailed a trait"
        if found.rare > math.log(reliability.TOLERATED):
            remedy = "raise --mac or --maf, or use a saddlepoint test" if binary else "use --rint, or raise --mac"
            return f"the normal null fails for rare variants with {cause}; {remedy}", True
        if found.total > math.log(reliability.TOLERATED) and found.reached:
            return f"with {cause}, a p-value this small may be too small by a factor of 2 or more", False
        return "", False
