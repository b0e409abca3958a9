"""A ranked list of genes, and the scores of its random sets."""

import math
from functools import cached_property, lru_cache

import numpy as np

from deeptail_estimators.core.streams import stream
from deeptail_estimators.enrichment.proposal import Bins

NORMALISING_DRAWS = 2000


class Ranking:
    """What all gene sets on one ranked list share. Each pair is for the list read from the top and from the bottom."""

    def __init__(self, scores: np.ndarray) -> None:
        self.scores = scores
        self.order = np.argsort(-scores, kind="stable")
        self.positions = np.argsort(self.order)
        sizes = np.abs(scores[self.order])
        sizes /= sizes.max() or 1.0
        # The least weight of 1 gives a set whose scores are all zero equal steps.
        weights = np.maximum(np.rint(sizes * (2.0**61 / max(sizes.sum(), 2.0**9))), 1).astype(np.int64)
        self.weights = weights, weights[::-1].copy()
        self._bins: dict[tuple[bool, float], Bins] = {}
        self._means: dict[tuple[int, bool], tuple[float, ...]] = {}

    @cached_property
    def for_splitting(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each end of the list: the weights, the positions from the lightest up, and each position's rank by
        weight.
        """
        lightest = [np.argsort(weights, kind="stable") for weights in self.weights]
        return [(weights, order, np.argsort(order)) for weights, order in zip(self.weights, lightest, strict=True)]

    def bins(self, from_bottom: bool, fineness: float) -> Bins:
        if (from_bottom, fineness) not in self._bins:
            self._bins[from_bottom, fineness] = Bins.of(self.weights[from_bottom], fineness)
        return self._bins[from_bottom, fineness]

    def null_scores(
        self, size: int, draws: int, signed: bool, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the top and the bottom scores of random sets. If `signed`, a set counts only at its own end."""
        from deeptail_estimators.enrichment.kernels import running_sums
        from deeptail_estimators.jit import random

        extremes = np.empty((draws, 2))
        running_sums.null_extremes(self.weights[0], size, extremes, random.seed_from(rng))
        lead, trail = extremes.T
        if not signed:
            return lead, trail
        return lead[lead > trail + running_sums.ROUNDING], trail[trail > lead + running_sums.ROUNDING]

    def null_means(self, size: int, signed: bool) -> tuple[float, ...]:
        if (size, signed) not in self._means:
            scores = self.null_scores(size, NORMALISING_DRAWS, signed, stream(0, "normalising", size))
            if min(map(len, scores)) < 50:
                scores = self.null_scores(size, 25 * NORMALISING_DRAWS, signed, stream(0, "normalising", size))
            self._means[size, signed] = tuple(float(side.mean()) if side.any() else math.nan for side in scores)
        return self._means[size, signed]


@lru_cache(maxsize=4)
def ranking_of(scores: bytes) -> Ranking:
    return Ranking(np.frombuffer(scores))
