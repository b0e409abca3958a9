"""The table of speed ratios, as `make bench` prints it.

    python -m benchmarks [PART ...]

Both sides of each ratio are measured here, one after the other, on one thread.
"""

import os
import sys

# Libraries read these as they load.
os.environ |= dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "RAYON_NUM_THREADS"), "1")

from benchmarks import (
    against_peers,
    against_published,
    biobank,
    designs,
    exome_scan,
    gene_scan,
    large_sets,
    one_null,
    scaling,
    start_up,
)
from benchmarks.ratios import HEADER, SHARED

PARTS = {
    "splitting": against_peers.splitting,
    "gsea": against_peers.enrichment,
    "ce": against_published.cross_entropy,
    "imp": against_published.importance,
    "permutations": against_peers.plain_permutations,
    "vectorised": designs.vectorised,
    "maxt": designs.max_t,
    "cells": designs.cells,
    "genes": gene_scan.rows,
    "polygenic": scaling.polygenic,
    "large": large_sets.rows,
    "cores": scaling.cores,
    "exome": exome_scan.rows,
    "one-null": one_null.rows,
    "formats": biobank.formats,
    "traits": biobank.traits,
    "start-up": start_up.lines,
}
ON_PUBLIC_DATA = {"gsea", "permutations", "maxt"}

if unknown := set(sys.argv[1:]) - set(PARTS):
    sys.exit(f"unknown part {min(unknown)}; choose from {', '.join(PARTS)}")
print(HEADER)
for name in sys.argv[1:] or PARTS:
    if name in ON_PUBLIC_DATA and not (SHARED / "data").is_dir():
        print(f"| {name} | | not measured | | needs the public data in {SHARED / 'data'} |")
    else:
        for row in PARTS[name]():
            print(row, flush=True)
