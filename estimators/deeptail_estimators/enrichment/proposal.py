"""A proposal of gene sets with a high enrichment score: a mixture with a component for each place of the peak."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from deeptail_estimators.permutation.base import log_choose

# A position with this probability of being a member is drawn by itself, since a multinomial count would overfill its
# bin.
DENSE = 0.1
# The share of plain draws, which keeps every weight under about its inverse.
DEFENSIVE = 0.02


class Bins(NamedTuple):
    """Runs of positions that are alike in their weight and in their distance from the top."""

    edges: np.ndarray
    weights: np.ndarray  # the mean of each, in units of the mean of all
    factorials: np.ndarray  # ln 0!, ln 1! and so on

    @classmethod
    def of(cls, weights: np.ndarray, fineness: float) -> "Bins":
        count, relative = len(weights), weights / weights.mean()
        positions = np.arange(count)
        grades = [
            np.log(positions + 1) * 4 * fineness,
            positions * (48 * fineness / count),
            np.log(relative + 0.02) * 6 * fineness,
        ]
        edges = np.append(np.flatnonzero(np.diff(np.floor(grades), prepend=-np.inf).any(axis=0)), count)
        means = np.add.reduceat(relative, edges[:-1]) / np.diff(edges)
        return cls(edges, means, special.gammaln(np.arange(count + 1) + 1))


class TiltedSets:
    """The mixture of tilts. Its weights are exact for any tilts, but poor tilts can hide part of the tail.

    `log_ceiling` bounds the weight of any set that is hidden.
    """

    def __init__(self, weights: np.ndarray, bins: Bins, size: int, target: float, signed: bool, peak: int) -> None:
        """`peak` is the position of the observed set's peak, where the search for tilts begins."""
        from deeptail_estimators.enrichment.kernels import tilted_sets

        count, edges, lengths = len(weights), bins.edges, np.diff(bins.edges).astype(float)
        self._event, self._log_sets = (weights, size, target, signed), log_choose(count, size)
        # Beyond this cut the sum has fallen too far, whatever the members.
        cuts = min(int(edges.searchsorted(size + (1 - target) * (count - size))), len(lengths))
        first = min(int(edges.searchsorted(peak, "right")) - 1, cuts - 1)
        chances, thetas, bounds = tilted_sets.find_tilts(lengths, bins.weights, cuts, first, size, target)

        # Cuts with few members between them are the same event, which should count once.
        novelty = lengths[:cuts] * (chances.diagonal() * np.minimum(thetas * bins.weights[:cuts], 1) ** 2)
        kept = bounds > bounds.max() - tilted_sets.REACH
        # The shares are flattened, since the bounds are only rough.
        shares = np.exp(0.8 * (bounds[kept] - bounds.max())) * np.clip(novelty[kept], 0.02, 1)
        shares /= shares.sum()
        # About the largest weight that a set in the tail can have, whether or not any such set is ever drawn.
        self.log_ceiling = min(bounds.max() + math.log(np.exp(bounds - bounds.max()).sum()), -math.log(DEFENSIVE))
        shares = np.append(shares * (1 - DEFENSIVE), DEFENSIVE)
        chances = np.vstack([chances[kept], np.full(len(lengths), size / count)])

        usual = shares @ chances
        is_dense = (usual > max(DENSE, 2 * size / count)) & (usual > usual.min())
        picks = np.where(is_dense, 0, chances * lengths)
        picks /= picks.sum(axis=1, keepdims=True)
        cumulative = np.cumsum(picks, axis=1)
        cumulative /= cumulative[:, -1:]
        slopes = np.log(np.where(is_dense, chances / (1 - chances), picks))
        offsets = np.log(shares) + np.log1p(-chances[:, is_dense]) @ lengths[is_dense]
        self._bins = edges, np.flatnonzero(is_dense), is_dense
        self._tables = np.cumsum(shares)[:-1], chances, cumulative, tilted_sets.guides(cumulative)
        self._density = offsets, np.ascontiguousarray(slopes.T), bins.factorials

    def log_weights(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Draw sets and return their log weights, whose mean weight is the probability of reaching the target."""
        from deeptail_estimators.enrichment.kernels import tilted_sets
        from deeptail_estimators.jit import random

        out = np.empty(draws)
        tilted_sets.log_weights(*self._event, self._bins, self._tables, self._density, out, random.seed_from(rng))
        return out - self._log_sets
