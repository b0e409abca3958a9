"""The ranked list that `compare` leaves for `gsea`: each test's statistic on a common scale, positive for the cases."""

import math
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from deeptail.scans.compare.rows import Row
from deeptail.scans.compare.tests import GROUPS, Comparison

_MAX_NUDGE = 0.01


def rank_genes(tested: Iterable[tuple[str, Row]], test: Comparison) -> list[tuple[str, float]]:
    """Score each gene by the mean of its rows, and list the genes from the highest score down."""
    rows = defaultdict(list)
    for gene, row in tested:
        if len(row.values):
            row = row.with_values(np.ldexp(row.values, -math.frexp(np.abs(row.values).max())[1]))  # squares stay finite
        correlation = 0.0 if test.trait == GROUPS else row.correlation(row.design.trait(test.trait_scores))
        rows[gene].append((test.z(row), correlation))
    # The mean, since the most extreme row would favour genes with many probes.
    scores, correlations = np.array([np.mean(pairs, axis=0) for pairs in rows.values()]).T
    return sorted(zip(rows, _break_ties(scores, correlations).tolist(), strict=True), key=lambda row: (-row[1], row[0]))


def _break_ties(scores: np.ndarray, correlations: np.ndarray) -> np.ndarray:
    """Move equal scores, which rank tests often give, apart by their correlations, without passing any other score."""
    levels, level, counts = np.unique(scores.round(9), return_inverse=True, return_counts=True)
    gaps = np.diff(levels, prepend=-np.inf, append=np.inf)
    room = np.minimum(np.minimum(gaps[:-1], gaps[1:]) / 3, _MAX_NUDGE) * (counts > 1)
    return levels[level] + room[level] * correlations + 0.0
