"""What the studies of all scans share: typed data and settings, and the facts that rows report for the results."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np

from deeptail.engine.results.dataset import join_notes
from deeptail.engine.study import Column, Differences, Loaded, Provenance, Rows, Study, VariantTable
from deeptail.scans.catalogue import chosen_names
from deeptail_storage.records import Arrays, from_arrays, from_json, to_arrays

WHO_IS_ANALYSED = "--keep and --remove decide that, and who has the trait and the covariates"
TOO_FEW_CARRIERS = "too few carriers ever to reach the Bonferroni threshold"
NULL_COLUMN = Column("normal or permutation: the law from which the p-value was worked out")

Data = TypeVar("Data")
Settings = TypeVar("Settings")


class Facts(NamedTuple):
    """What a worker learns of a row by loading it. Checkpoints store these by position, so keep their order."""

    statistic: float = math.nan  # in place of the hypothesis's own
    effect: float = math.nan
    effect_se: float = math.nan
    lead: float = math.nan  # the panel's row of the variant with the smallest p-value of its own
    lead_log_p: float = math.nan
    permuted: float = math.nan  # 1 under the permutation null, and 0 under the normal one
    carriers: float = math.nan
    case_carriers: float = math.nan
    log_least_p: float = math.nan  # ln of the smallest p-value that the row's carriers could give
    tied: float = math.nan  # the share of p that is ties with the observed value
    used: float = math.nan  # the number of variants, where that is not known beforehand


def facts_by_name(facts: np.ndarray) -> np.recarray:
    """Turn the engine's matrix of facts into columns that are named as the fields of `Facts`."""
    return np.rec.fromarrays(facts.T[: len(Facts._fields)], [(name, float) for name in Facts._fields])


@dataclass(frozen=True, kw_only=True)
class ScanProvenance(Provenance):
    """Adds what a scan has learnt of the genome, for the warnings of a merge and of the report."""

    chromosomes: list[str] = field(default_factory=list)  # that have groups and genotypes, also outside ``--chr``
    may_be_human: bool = False


class BaseStudy(Study):
    """The study of a scan, or one that is assembled from several."""

    provenance: ScanProvenance
    provenance_type: ClassVar[type[Provenance]] = ScanProvenance
    # Inputs that may come a chromosome at a time, so that runs which are merged need not agree in their fingerprints.
    divisible: frozenset[str] = frozenset({"sets"})

    @property
    def analysed_people(self) -> list[np.ndarray]:
        """For each trait, a mask of the people who are analysed. Empty for a scan that fits no trait."""
        return []

    def count_other_people(self, other: "BaseStudy") -> tuple[int, int] | None:
        """How many people this study and the `other` analyse, or None if they are the same people."""
        ours, theirs = self.analysed_people, other.analysed_people
        if not (ours and theirs) or {mask.tobytes() for mask in ours} == {mask.tobytes() for mask in theirs}:
            return None
        return max(int(mask.sum()) for mask in ours), max(int(mask.sum()) for mask in theirs)

    def differences(self, stored: Study) -> Differences:
        if isinstance(stored, BaseStudy) and (counts := stored.count_other_people(self)):
            change = f"other people are analysed, {counts[0]:,} before and {counts[1]:,} now ({WHO_IS_ANALYSED})"
            return Differences([change], in_content=True)
        return Differences()

    @property
    def names_variants(self) -> bool:
        """Whether the study knows its variants' names, and so can give lead variants and ``variants.tsv``."""
        return False

    def variants_of(self, index: int) -> Arrays:
        """The columns of ``variants.tsv`` for a row that has a lead variant."""
        raise NotImplementedError

    def variant_table(self, rejected: np.ndarray, log10_p: np.ndarray, facts: np.ndarray) -> VariantTable | None:
        """The variants of the discoveries and of the rows that the user named, from the smallest p-value up."""
        if not self.names_variants:
            return None
        rows = np.flatnonzero((rejected | self.rows.named) & ~np.isnan(facts_by_name(facts).lead))
        # Read along the genome, which is the order of the files and of any models of the chromosomes.
        found = {row: self.variants_of(row) for row in rows[np.argsort(self.rows.locality[rows])].tolist()}
        return {self.rows.name[row]: found[row] for row in rows[np.argsort(log10_p[rows], kind="stable")]}


class ScanStudy(BaseStudy, Generic[Data, Settings]):
    """The study of one scan. A subclass names its two records, and builds hypotheses from them in `load`."""

    data_type: type[Data]  # all its arrays but those of `Rows`
    settings_type: type[Settings]
    usual_null = "normal"  # of a row whose facts do not say

    @classmethod
    def of(cls, rows: Rows, data: Data, provenance: ScanProvenance) -> Self:
        """Make the study of a scan that has just been read."""
        return cls(to_arrays(rows) | to_arrays(data), provenance)

    # The two records are rebuilt on first use, so that an outdated run, which may lack parts of them, still opens.
    @cached_property
    def data(self) -> Data:
        return from_arrays(self.data_type, self.arrays)

    @cached_property
    def settings(self) -> Settings:
        return from_json(self.settings_type, self.provenance.settings)

    @property
    def null_level(self) -> float | None:
        """The tail probability at which it chose its rows' nulls, if that was set for the whole of a larger scan."""
        return None

    @classmethod
    def load_family(cls, rows: Sequence[tuple[Self, np.ndarray]], traits: Sequence[Self]) -> Iterator[Loaded]:
        """Load some rows of one family from several studies in turn. `traits` are all the studies of their run."""
        for study, indices in rows:
            yield from study.load(indices)

    def null_names(self, facts: np.ndarray) -> np.ndarray:
        return _null_names(facts_by_name(facts).permuted, self.usual_null)

    def result_columns(self, common: Mapping[str, np.ndarray], facts: np.ndarray, log_threshold: float) -> Arrays:
        known = facts_by_name(facts)
        columns = {"size": np.where(np.isnan(known.used), common["size"], known.used).astype(common["size"].dtype)}
        if "test" not in self.rows.columns:
            columns["test"] = np.full(len(known), chosen_names(self.kind, self.provenance.settings)[0], object)
        if np.isnan(known.permuted).all():
            return columns
        # The share of ties is rough, and single precision gives it the same digits in runs of every format.
        counts = {"carriers": known.carriers, "case_carriers": known.case_carriers, "tied": np.float32(known.tied)}
        columns |= {name: np.array(values, float) for name, values in counts.items() if not np.isnan(values).all()}
        # Another procedure may have a laxer threshold, and missing calls let a p-value fall a little further.
        few = (known.log_least_p > log_threshold) & ~common["rejected"].any(axis=1)
        return columns | {
            "null": _null_names(known.permuted, ""),
            "statistic": np.where(np.isnan(known.statistic), common["statistic"], known.statistic),
            "note": join_notes(common["note"], np.where(few, TOO_FEW_CARRIERS, "")),
        }


def _null_names(permuted: np.ndarray, unknown: str) -> np.ndarray:
    return np.array(["normal", "permutation", unknown], object)[np.nan_to_num(permuted, nan=2).astype(int)]
