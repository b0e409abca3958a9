"""The study of each scan, by which a stored one is rebuilt. Workers import this module before they fork."""

from collections.abc import Mapping

from deeptail.engine.study import Study
from deeptail.scans.assembled import Assembled
from deeptail.scans.compare.study import CompareStudy
from deeptail.scans.gene_sets.global_test import SetsStudy
from deeptail.scans.gene_sets.gsea import GseaStudy
from deeptail.scans.genes.study import GenesStudy
from deeptail.scans.regions.study import RegionsStudy
from deeptail.scans.study import ScanStudy
from deeptail_storage.records import Arrays, Json

_CLASSES: list[type[ScanStudy]] = [GenesStudy, RegionsStudy, SetsStudy, CompareStudy, GseaStudy]
STUDIES = {study.kind: study for study in _CLASSES}


def restore_study(scan: str, arrays: Arrays, stored: Mapping[str, Json]) -> Study:
    """Rebuild a stored study. One whose hypotheses were built in Python comes back with only its rows."""
    if scan not in STUDIES:
        return Study.restore(arrays, stored)
    if "parts" in stored:
        return Assembled.restore_parts(STUDIES[scan], arrays, stored)
    return STUDIES[scan].restore(arrays, stored)
