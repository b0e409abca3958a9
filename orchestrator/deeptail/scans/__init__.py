"""Scans: from input files to hypotheses. Each takes its command's flags as keywords, and is given to `deeptail.run`."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from deeptail.scans.compare.scan import Compare
    from deeptail.scans.gene_sets.global_test import Sets
    from deeptail.scans.gene_sets.gsea import GSEA
    from deeptail.scans.genes.scan import Genes
    from deeptail.scans.regions.scan import Regions

__all__ = ["GSEA", "Compare", "Genes", "Regions", "Sets"]

# What a pool of workers imports once for a scan, before it forks.
# Importing zarr starts no thread. Using it does, so only the forked workers may.
WORKER_MODULES = ("deeptail.scans.studies", "zarr")

_HOMES = {
    "Compare": "compare.scan",
    "GSEA": "gene_sets.gsea",
    "Genes": "genes.scan",
    "Regions": "regions.scan",
    "Sets": "gene_sets.global_test",
}

if not TYPE_CHECKING:  # or type checkers would accept any name

    def __getattr__(name: str) -> object:
        if name in _HOMES:
            return getattr(import_module(f"deeptail.scans.{_HOMES[name]}"), name)
        raise AttributeError(f"module 'deeptail.scans' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
