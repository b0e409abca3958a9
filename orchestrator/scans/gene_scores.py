"""The ranked list that `compare` leaves for `gsea`: each test's statistic on a common scale, positive for the cases."""

import math
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

_MAX_NUDGE = 0.01


def ranked_genes(
    genes: Iterable[str], groups: Iterable[tuple[np.ndarray, np.ndarray]], test: str
) -> list[tuple[str, float]]:
    """Each gene once, from the highest score down. `groups` holds the cases' and the controls' values of each row."""
    rows = defaultdict(list)
    for gene, (x, y) in zip(genes, groups, strict=True):
        if x.size and y.size:
            # The second is the correlation with being a case.
            rows[gene].append((_SCORES[test](x, y), _difference_z(x, y) / math.sqrt(x.size + y.size - 1)))
    # The mean, since the most extreme row would favour genes with many probes.
    scores, correlations = np.array([np.mean(pairs, axis=0) for pairs in rows.values()]).T
    return sorted(zip(rows, _untied(scores, correlations).tolist(), strict=True), key=lambda row: (-row[1], row[0]))


def _untied(scores: np.ndarray, correlations: np.ndarray) -> np.ndarray:
    """Statistics of ranks take few values. Equal ones move apart by their correlations, but pass no other."""
    levels, level, counts = np.unique(scores.round(9), return_inverse=True, return_counts=True)
    gaps = np.diff(levels, prepend=-np.inf, append=np.inf)
    room = np.minimum(np.minimum(gaps[:-1], gaps[1:]) / 3, _MAX_NUDGE) * (counts > 1)
    return levels[level] + room[level] * correlations + 0.0


def _difference_z(x: np.ndarray, y: np.ndarray) -> float:
    """The difference of the means over its standard deviation under permutation."""
    both = np.concatenate([x, y])
    if both.min() == both.max():
        return 0.0
    scale = np.abs(both).max()
    return float((x / scale).mean() - (y / scale).mean()) / (both / scale).std(ddof=1) / _root(x, y)


def _rank_sum_z(x: np.ndarray, y: np.ndarray) -> float:
    both = np.sort(np.concatenate([x, y]))
    return _difference_z(*(both.searchsorted(values) + both.searchsorted(values, "right") for values in (x, y)))


def _log_ratio_z(x: np.ndarray, y: np.ndarray) -> float:
    """The logarithm of the ratio of the means, over its standard deviation to first order."""
    both = np.concatenate([x, y])
    if both.min() == both.max():
        return 0.0
    return math.log(x.mean() / y.mean()) / (both / both.mean()).std(ddof=1) / _root(x, y)


def _kolmogorov_z(x: np.ndarray, y: np.ndarray) -> float:
    """The largest gap between the distribution functions, on the scale of Kolmogorov's law."""
    both = np.concatenate([x, y])
    gaps = np.sort(y).searchsorted(both, "right") * x.size - np.sort(x).searchsorted(both, "right") * y.size
    sign = np.sign(gaps.max() + gaps.min()) or np.sign(x.mean() - y.mean())
    return float(sign * np.abs(gaps).max()) / (x.size * y.size) / _root(x, y)


def _root(x: np.ndarray, y: np.ndarray) -> float:
    return math.sqrt(1 / x.size + 1 / y.size)


_SCORES = {
    "mannwhitney": _rank_sum_z,
    "ks": _kolmogorov_z,
    "meandiff": _difference_z,
    "ratio": _log_ratio_z,
    "ratio-normal": _log_ratio_z,
}
