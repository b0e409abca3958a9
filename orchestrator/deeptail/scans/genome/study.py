"""What the studies of ``genes`` and ``regions`` share: groups of variants whose genotypes stay in their files."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Self, TypeVar

import numpy as np

from deeptail.engine.study import Column
from deeptail.scans.common import Members
from deeptail.scans.genome.variant_labels import Labels
from deeptail.scans.study import ScanStudy, Settings, facts_by_name
from deeptail_storage.genotypes.formats import FORMATS
from deeptail_storage.genotypes.panel import Panel
from deeptail_storage.genotypes.source import GenotypeSource, Moments, Variants
from deeptail_storage.records import Arrays, from_arrays

LOCATION_COLUMNS = {
    "symbol": Column("gene symbol", leads=True),
    "chromosome": Column("chromosome", leads=True),
    "start": Column("first position, in base pairs", leads=True),
    "stop": Column("last position, in base pairs", leads=True),
}
LEAD_COLUMNS = {
    "lead_variant": Column("the variant with the smallest p-value of its own"),
    "lead_log10_p": Column("log10 of that p-value, which is approximate and not corrected"),
}


@dataclass(frozen=True, kw_only=True)
class GenomeSettings:
    """Which variants are tested, in one spelling however the user gave them."""

    window: float | list[float]  # kb on both sides of a gene, or upstream and downstream
    chr: list[str] | None
    exclude_region: list[str] | None
    filters: str
    condition: list[str] | None


@dataclass(frozen=True, eq=False)
class CountedVariants:
    """Variants of a panel, with the counts of their dosages in the analysed people."""

    row: np.ndarray  # in the panel
    on_x: np.ndarray  # males count 0 or 2
    flipped: np.ndarray  # the counted allele is the panel's second
    counts: np.ndarray  # of the counted allele's `Moments`

    def select(self, which: np.ndarray) -> tuple[Variants, Moments]:
        """Some of them, as a genotype source takes them."""
        return Variants(self.row[which], self.on_x[which], self.flipped[which]), Moments(self.counts[which])


@dataclass(frozen=True, eq=False)
class StoredPanel:
    """What it takes to read some variants of a panel again, and to name them."""

    genotype_format: str
    layout: Annotated[Arrays, "layout_"]  # the format's own
    labels: Annotated[Labels | None, "label_"]  # which a worker does not read

    @classmethod
    def of(cls, panel: Panel, rows: Sequence[np.ndarray]) -> Self:
        """For all the variants in any of these arrays of `rows`."""
        used = np.zeros(len(panel), bool)
        for some in rows:
            used[some] = True
        return cls(panel.format.name, panel.layout_of(np.flatnonzero(used)), Labels.of(panel, np.flatnonzero(used)))


@dataclass(frozen=True, kw_only=True, eq=False)
class GenotypeData:
    members: Annotated[Members, "member_"]  # each row's variants, as positions in `variants`
    variants: Annotated[CountedVariants, "variant_"]  # counted by their minor alleles
    panel: Annotated[StoredPanel, ""]


Data = TypeVar("Data", bound=GenotypeData)


class GenotypeStudy(ScanStudy[Data, Settings]):
    columns: Mapping[str, Column] = LOCATION_COLUMNS | LEAD_COLUMNS
    reading_settings = frozenset({"filters"})
    divisible = frozenset(
        {"sumstats", "ld_ref", "genes", "sets", "set_list", "anno_file", "weight_file", "extract", "exclude"}
        | {kind.keyword for kind in FORMATS.values()}
    )

    @cached_property
    def _panel(self) -> StoredPanel:
        """Read apart from `data`, since the results of an outdated run need it too."""
        return from_arrays(StoredPanel, self.arrays)

    @cached_property
    def source(self) -> GenotypeSource:
        paths = [file.path for file in self.provenance.genotypes]
        return FORMATS[self._panel.genotype_format].source(paths, self._panel.layout)

    @property
    def names_variants(self) -> bool:
        return self._panel.labels is not None

    def label_columns(self, variants: Variants) -> Arrays:
        """The columns of ``variants.tsv`` that say which variants these are."""
        assert self._panel.labels is not None
        return self._panel.labels.columns(variants.rows, variants.flipped)

    def result_columns(self, common: Mapping[str, np.ndarray], facts: np.ndarray, log_threshold: float) -> Arrays:
        columns, known = super().result_columns(common, facts, log_threshold), facts_by_name(facts)
        if self._panel.labels is None:
            return columns
        names, has_lead = np.full(len(known), "", object), ~np.isnan(known.lead)
        names[has_lead] = self._panel.labels.columns(known.lead[has_lead].astype(np.int64))["variant"]
        return columns | {"lead_variant": names, "lead_log10_p": known.lead_log_p / math.log(10)}
