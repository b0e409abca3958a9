"""The settings and arrays that a study of ``regions`` stores, for one trait."""

from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np

from deeptail.scans.genome.study import GenomeSettings, GenotypeData
from deeptail.scans.traits.null_model import TraitSettings
from deeptail_estimators.regression.fitting import NullFit
from deeptail_storage.records import Arrays


@dataclass(frozen=True, kw_only=True)
class RegionsSettings:
    model: Annotated[TraitSettings, ""]
    test: str  # one or more, with commas
    weights: str
    powers: list[str]  # of aSPU, as text since JSON has no infinity
    window_snps: int | None
    maf: float
    max_maf: float | list[float]
    mac: float
    max_variants: int
    pred: bool | None  # True with ``--pred``
    kinship: str  # auto, none, file or genotypes
    genome: Annotated[GenomeSettings, ""]

    @property
    def tests(self) -> list[str]:
        return self.test.split(",")

    @property
    def cut_offs(self) -> list[float]:
        """The greatest minor allele frequencies, each of which gets its own rows."""
        return self.max_maf if isinstance(self.max_maf, list) else [self.max_maf]


@dataclass(frozen=True, eq=False)
class Domains:
    """The protein domains in REGENIE's annotations."""

    names: np.ndarray
    of_member: np.ndarray  # for each entry of `Members.index`, a position in `names`


@dataclass(frozen=True, eq=False)
class Masks:
    """Which of a gene's variants each mask holds, by their labels."""

    names: np.ndarray
    labels: np.ndarray  # masks by labels: whether the mask holds the label
    member_label: np.ndarray  # for each entry of `Members.index`
    domains: Annotated[Domains | None, "domain_"]

    def keep(self, entries: np.ndarray) -> Self:
        """The masks once the members are only these `entries` of those that they were."""
        domains = self.domains and replace(self.domains, of_member=self.domains.of_member[entries])
        return replace(self, member_label=self.member_label[entries], domains=domains)

    def among(self, span: slice) -> dict[str, np.ndarray]:
        """By mask, and by ``mask.domain``, marks of the members that it holds among those of one gene."""
        masks = dict(zip(self.names, self.labels[:, self.member_label[span]], strict=True))
        if self.domains is not None:
            codes = self.domains.of_member[span]
            parts = {self.domains.names[code]: codes == code for code in np.unique(codes)}
            for name, held in list(masks.items()):
                for domain, inside in parts.items():
                    # A domain that has all of a mask would only repeat it, and make the correction harsher.
                    if domain and 0 < np.count_nonzero(held & inside) < np.count_nonzero(held):
                        masks.setdefault(f"{name}.{domain}", held & inside)
        return masks


@dataclass(frozen=True, eq=False)
class Offsets:
    """The trait as other chromosomes predict it, by ``--pred`` or by a mixed model."""

    values: np.ndarray  # chromosomes by analysed people
    row: np.ndarray  # for each of the study's rows, the row of `values` that leaves out its chromosome
    design: np.ndarray  # of the null model
    calibration: Annotated[Arrays, "calibration_"]  # the arrays of a mixed model's `Calibration`; none for ``--pred``


@dataclass(frozen=True, kw_only=True, eq=False)
class RegionsData(GenotypeData):
    chosen: np.ndarray  # marks the analysed people among those of the genotypes
    fit: Annotated[NullFit, ""]
    level: float  # the tail probability at which ``--null normal`` is judged, which is that of the whole scan
    masks: Annotated[Masks | None, "mask_"]
    member_weight: np.ndarray | None  # from a file, for each entry of `Members.index`; NaN if it gives none
    offsets: Annotated[Offsets | None, "offset_"]
    anybody: np.ndarray | None  # in a scan of several traits, the people who are analysed for any
