"""The kinds of study, by which one is rebuilt from a run folder."""

from collections.abc import Mapping
from typing import Any

from deeptail.engine.study import Study
from deeptail.scans.assembled import Assembled
from deeptail.scans.compare.scan import CompareStudy
from deeptail.scans.gene_sets.global_test import SetsStudy
from deeptail.scans.gene_sets.gsea import GseaStudy
from deeptail.scans.genes.scan import GenesStudy
from deeptail.scans.regions.study import RegionsStudy

STUDIES: dict[str, type[Study]] = {
    study.kind: study for study in (GenesStudy, RegionsStudy, SetsStudy, CompareStudy, GseaStudy)
}


def class_of(kind: str, attributes: Mapping[str, Any]) -> type[Study]:
    """That of a stored study. Hypotheses that were built in Python have only the abstract one."""
    return Assembled if "parts" in attributes else STUDIES.get(kind, Study)
