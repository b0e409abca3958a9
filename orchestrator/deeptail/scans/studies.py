"""The study of each scan, by which a stored one is rebuilt. Workers import this module before they fork."""

from deeptail.scans.compare.study import CompareStudy
from deeptail.scans.gene_sets.global_test import SetsStudy
from deeptail.scans.gene_sets.gsea import GseaStudy
from deeptail.scans.genes.study import GenesStudy
from deeptail.scans.regions.study import RegionsStudy
from deeptail.scans.study import ScanStudy

_CLASSES: list[type[ScanStudy]] = [GenesStudy, RegionsStudy, SetsStudy, CompareStudy, GseaStudy]
STUDIES = {study.kind: study for study in _CLASSES}
