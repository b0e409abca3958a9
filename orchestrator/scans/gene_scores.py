"""The ranked list that `compare` leaves for `gsea`: each test's statistic on a common scale, positive for the cases."""

import math
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from deeptail.scans.compare_tests import Comparison, difference_z

_MAX_NUDGE = 0.01


def ranked_genes(
    genes: Iterable[str], groups: Iterable[tuple[np.ndarray, np.ndarray]], test: Comparison
) -> list[tuple[str, float]]:
    """Each gene once, from the highest score down. `groups` holds the cases' and the controls' values of each row."""
    rows = defaultdict(list)
    for gene, (x, y) in zip(genes, groups, strict=True):
        if x.size and y.size:
            # The second is the correlation with being a case.
            rows[gene].append((test.score(x, y), difference_z(x, y) / math.sqrt(x.size + y.size - 1)))
    # The mean, since the most extreme row would favour genes with many probes.
    scores, correlations = np.array([np.mean(pairs, axis=0) for pairs in rows.values()]).T
    return sorted(zip(rows, _untied(scores, correlations).tolist(), strict=True), key=lambda row: (-row[1], row[0]))


def _untied(scores: np.ndarray, correlations: np.ndarray) -> np.ndarray:
    """Statistics of ranks take few values. Equal ones move apart by their correlations, but pass no other."""
    levels, level, counts = np.unique(scores.round(9), return_inverse=True, return_counts=True)
    gaps = np.diff(levels, prepend=-np.inf, append=np.inf)
    room = np.minimum(np.minimum(gaps[:-1], gaps[1:]) / 3, _MAX_NUDGE) * (counts > 1)
    return levels[level] + room[level] * correlations + 0.0
