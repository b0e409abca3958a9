"""Importance sampling of a tail that lies within a union of half-planes, in the space of a group's sums of scores.

Each half-plane has one exponential tilt, under which no weight in it exceeds Chernoff's bound. So, unlike other
proposals, these cannot miss much unnoticed, and the tally's error allows for one unseen weight of that size.
"""

import math
from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from deeptail_estimators.core.capabilities import CHUNK, Cost, Tiltable
from deeptail_estimators.core.tails import NEGLIGIBLE
from deeptail_estimators.permutation.pools import Pools
from deeptail_estimators.tallies import Tally
from deeptail_estimators.tallies.simple import CappedWeights

# The share of the draws that is spread evenly over the half-planes, whose bounds are rough.
_DEFENSIVE = 0.1
# The number of effective draws that the smallest batch is forecast to have.
_EFFECTIVE = 80


class HalfPlane(NamedTuple):
    """The sums with ``direction @ sums <= bound``, and the exponential tilt towards them."""

    direction: np.ndarray
    bound: float
    theta: float
    log_chernoff: float
    logits: np.ndarray  # of each class under the tilt
    means: np.ndarray  # of the sums


def half_plane(
    pools: Pools, scores: np.ndarray, direction: np.ndarray, bound: float, margin: float
) -> HalfPlane | None:
    """Find the tilt for a half-plane, or return None if no subset's sums lie in it.

    `scores` has a row for each sum. Sums that differ by less than `margin` count as equal.
    """
    from deeptail_estimators.permutation.kernels import tilted_subsets

    combined = direction @ scores
    taken, gaps = pools.lowest(combined)
    if (slack := float(bound - taken @ combined) + margin) <= 0:
        return None
    mean, variance = pools.moments(combined)
    if not variance > 0:
        return HalfPlane(direction, bound, 0.0, 0.0, np.zeros(len(gaps)), scores @ taken)
    guess = max(mean - bound, math.sqrt(variance)) / variance
    theta, log_chernoff, logits, taken = tilted_subsets.find_tilt(
        gaps.astype(float), pools.counts, pools.edges, pools.sizes, slack, guess
    )
    return HalfPlane(direction, bound, theta, log_chernoff, logits, scores @ taken)


def draw_subsets(
    pools: Pools, scores: np.ndarray, logits: np.ndarray, draws: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw subsets with these logits for the classes of ties. Return their sums and ln(null / proposal).

    The classes with the most extreme logits are sampled first, and a stratum's large class last.
    """
    from deeptail_estimators.jit import random
    from deeptail_estimators.permutation.kernels import tilted_subsets

    is_large = (pools.counts == pools.largest[pools.strata]) & (8 * pools.counts > pools.people[pools.strata])
    order = np.lexsort((-np.abs(logits), is_large & (pools.counts > 1), pools.strata))
    classes = np.ascontiguousarray(scores[:, order]), pools.counts[order], pools.edges, pools.sizes
    return tilted_subsets.draw_subsets(*classes, logits[order], draws, random.seed_from(rng))


def subset_draw_cost(pools: Pools) -> float:
    """Return the modelled seconds for one draw of `draw_subsets`."""
    return 3e-8 + 2.5e-9 * float(pools.people.sum() - pools.largest.sum()) + 1e-9 * len(pools.counts)


def tilt_cost(pools: Pools, depth: float, planes: int) -> Cost:
    """Model the cost of tilting for a tail of about ln p = −`depth`, if tilts are sought for `planes` half-planes."""
    variance = 3 + 1.4 * math.sqrt(2 * min(depth, pools.log_subsets))
    setup = 3e-4 + planes * (2e-4 + 4e-7 * len(pools.counts))
    return Cost(setup, subset_draw_cost(pools), max(round(_EFFECTIVE * variance), 512), 1.0, variance)


class HalfPlaneTilting(Tiltable):
    """A permutation null whose proposal is a mixture of tilts, one for each half-plane that covers part of its tail."""

    pools: Pools
    scores: np.ndarray  # a row for each sum, and a column for each class
    certain_log_p: float | None

    @abstractmethod
    def cover(self) -> list[HalfPlane]:
        """Return half-planes whose union contains the tail, except for a negligible part."""

    @abstractmethod
    def in_tail(self, sums: np.ndarray) -> np.ndarray: ...

    @cached_property
    def _mixture(self) -> tuple[list[HalfPlane], np.ndarray]:
        planes = self.cover()
        largest = max(plane.log_chernoff for plane in planes)
        planes = [plane for plane in planes if plane.log_chernoff > largest - NEGLIGIBLE]
        shares = special.softmax([plane.log_chernoff for plane in planes])
        even = np.sqrt(shares) / np.sqrt(shares).sum()
        return planes, (1 - _DEFENSIVE) * shares + _DEFENSIVE * even

    def _draw_with_weights(self, draws: int, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """Draw from the mixture. Return the log weights, and an estimate of ln of the sum of the Chernoff bounds.

        A draw's exact likelihood ratio under its own tilt is divided among the tilts, by how well each explains it.
        """
        planes, shares = self._mixture
        weights, caps = [], []
        for own, count in enumerate(rng.multinomial(draws, shares)):
            if count:
                sums, ratios = draw_subsets(self.pools, self.scores, planes[own].logits, int(count), rng)
                heights = np.array([plane.theta * (plane.bound - plane.direction @ sums) for plane in planes])
                caps.append(ratios + heights[own] - math.log(shares[own]))
                weights.append(np.where(self.in_tail(sums), caps[-1] - np.logaddexp.reduce(heights), -np.inf))
        return np.concatenate(weights), float(np.logaddexp.reduce(np.concatenate(caps))) - math.log(draws)

    def log_weights(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        if self.certain_log_p is not None:
            return np.full(draws, self.certain_log_p)
        return rng.permutation(self._draw_with_weights(draws, rng)[0])

    def tilted_tally(self, draws: int, rng: np.random.Generator, limit: float) -> Tally:
        tally = CappedWeights.empty()
        for count in (min(CHUNK, draws - done) for done in range(0, draws, CHUNK)):
            weights, log_cap = self._draw_with_weights(count, rng)
            tally.merge(CappedWeights.of_log_weights(weights, count))
            tally.merge(CappedWeights.of(log_caps=log_cap + math.log(count)))
        return tally
