"""The null of an enrichment score. It can be drawn from, tilted and split."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from deeptail_estimators.core.capabilities import Cost, Null, Pilot, SplitByTail, Tiltable
from deeptail_estimators.core.errors import ArgumentError, EstimatorError
from deeptail_estimators.core.streams import stream
from deeptail_estimators.core.tails import Replicate, Tail
from deeptail_estimators.enrichment.proposal import TiltedSets
from deeptail_estimators.enrichment.ranking import Ranking
from deeptail_estimators.permutation.base import log_choose
from deeptail_estimators.tallies.replicates import FEWEST_REPLICATES, Replicates
from deeptail_estimators.tallies.simple import Counts, log_moments

# The pilots that are tried in turn: their draws, the effective ones that they need, and how much finer their bins are
# than is usual at the forecast depth. A pilot also fails if a weight that it has not seen could be half of its total.
PILOTS = ((512, 24, 1), (2048, 32, 2), (16_384, 64, 4))
FINEST = 8
BLOCK = 4096
# A replicate of importance sampling has at least this many draws, and more if their relative variance or their largest
# possible weight, in units of the mean, is above the usual one.
FEWEST_DRAWS = 128
USUAL_VARIANCE, USUAL_LARGEST = 6, 256


class TailEvent(NamedTuple):
    """The random sets of one size whose score reaches a target. Positions count from the end that is tested."""

    ranking: Ranking
    from_bottom: bool
    size: int
    target: float
    signed: bool  # given that the score has this end's sign
    peak: int  # of the observed set

    @property
    def log_sets(self) -> float:
        return log_choose(len(self.ranking.scores), self.size)

    @property
    def depth(self) -> float:
        """A rough forecast of -ln p."""
        return min(2 + 0.7 * self.size * self.target**2, 1 + self.log_sets)


class _TunedProposal(NamedTuple):
    """A proposal that has passed its pilot, with the draws that one replicate needs."""

    sets: TiltedSets
    draws: int
    plain_draws: int  # from which a two-sided test estimates the probability of its sign


class RandomSets(Null, SplitByTail, Tiltable):
    def __init__(self, tail: TailEvent) -> None:
        self.tail, self.certain_log_p = tail, 0.0 if tail.target <= 0 else None
        self.draw_cost = 2e-8 + 7e-9 * tail.size + 2e-11 * len(tail.ranking.scores)
        # Near a score of 1, or for much of the list, tilts ignore what shapes a set: which positions are taken.
        self.prefers_splitting = tail.target > 0.97 or 4 * tail.size > len(tail.ranking.scores)
        draws, seconds = FEWEST_DRAWS * max(1, tail.depth / 15), 4e-7 + (2.5 + tail.signed) * self.draw_cost
        setup = 1.2e-3 + PILOTS[0][0] * seconds
        self.tilt_cost = Cost(setup, 5e-5 + draws * seconds, FEWEST_REPLICATES, (1 + tail.signed) * draws, 0.06)

    def plain_tally(self, draws: int, rng: np.random.Generator) -> Counts:
        """Tally plain draws. In a two-sided test, a draw whose score has the other sign does not count as a sample."""
        if self.certain_log_p is not None:
            return Counts.of(draws=draws, samples=draws, hits=draws)
        tail, samples, hits = self.tail, 0, 0
        for done in range(0, draws, BLOCK):
            scores = tail.ranking.null_scores(tail.size, min(BLOCK, draws - done), tail.signed, rng)[tail.from_bottom]
            samples, hits = samples + len(scores), hits + int(np.count_nonzero(scores >= tail.target))
        return Counts.of(draws=draws, samples=samples, hits=hits)

    def count_hits(self, draws: int, rng: np.random.Generator) -> int:
        hits = without_sample = 0
        while draws:
            tally = self.plain_tally(draws, rng)
            without_sample = 0 if tally["samples"][0] else without_sample + draws
            hits, draws = hits + int(tally["hits"][0]), draws - int(tally["samples"][0])
            if without_sample > 25 * BLOCK:
                raise EstimatorError("random sets almost never have a score of this sign; test one side")
        return hits

    def tails(self) -> list[Tail]:
        return [_RisingScore(self.tail)]

    @cached_property
    def tilt_pilot(self) -> Pilot:  # type: ignore[override]
        return Pilot(self._proposal is not None)

    @cached_property
    def _proposal(self) -> _TunedProposal | None:
        """The proposal of the first pilot that passes, if any does."""
        tail, rng = self.tail, stream(0, "leap")
        weights, usual = tail.ranking.weights[tail.from_bottom], 2.0 ** round(math.log2(max(tail.depth / 25, 0.5)))
        for draws, needed, finer in () if self.prefers_splitting else PILOTS:
            bins = tail.ranking.bins(tail.from_bottom, min(finer * usual, FINEST))
            sets = TiltedSets(weights, bins, tail.size, tail.target, tail.signed, tail.peak)
            log_sum, log_squares = log_moments(sets.log_weights(draws, rng))
            effective = math.exp(2 * log_sum - log_squares) if log_sum > -math.inf else 0
            signs = self._count_same_sign(draws, rng) if tail.signed else draws
            log_p = log_sum - math.log(draws)
            largest = math.exp(min(sets.log_ceiling - log_p, 100))
            if min(effective, signs) >= needed and largest <= draws / 2:
                # Towards the rarest sets, bins can hide a way into the tail, and the weights would not show it.
                if -log_p >= tail.log_sets / 2:
                    break
                factors = (
                    max(1, draws / effective / USUAL_VARIANCE, largest / USUAL_LARGEST),
                    max(1, 0.4 * draws / signs),
                )
                tilted, plain = (math.ceil(FEWEST_DRAWS * factor) for factor in factors)
                return _TunedProposal(sets, tilted, plain * tail.signed)
        return None

    def _count_same_sign(self, draws: int, rng: np.random.Generator) -> int:
        return len(self.tail.ranking.null_scores(self.tail.size, draws, True, rng)[self.tail.from_bottom])

    def log_weights(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        if self.tail.signed or self.certain_log_p is not None or self._proposal is None:
            raise ArgumentError("this Enrichment has no proposal that can be used draw by draw; use estimator tilt")
        return self._proposal.sets.log_weights(draws, rng)

    def tilted_tally(self, samples: int, rng: np.random.Generator, limit: float) -> Replicates:
        assert self._proposal is not None
        sets, draws, plain = self._proposal
        count, hits = int(min(samples, limit / (draws + plain))), 0
        logs, variances = np.empty(count), np.empty(count)
        for i in range(count):
            log_weights = sets.log_weights(draws, rng)
            log_sum, log_squares = log_moments(log_weights)
            if log_sum == -math.inf:  # where some twenty effective draws were due
                raise EstimatorError("no draw of a replicate reached the observed score; try another seed")
            # (plain + 1) / (signs + 1) has no bias for the inverse of the sign's chance, but for that of seeing none.
            signs, hits = self._count_same_sign(plain, rng) if plain else 0, hits + int(np.isfinite(log_weights).sum())
            logs[i] = log_sum - math.log(draws) + math.log((plain + 1) / (signs + 1))
            variances[i] = math.exp(log_squares - 2 * log_sum) - 1 / draws + 1 / (signs + 1) - 1 / (plain + 1)
        # The tally expects each replicate's variance as the number of particles with which splitting would have it.
        particles = np.maximum(-logs / math.log(2), 1) / np.maximum(variances, 1e-12)
        return Replicates.of_logs([logs], count * (draws + plain), hits, particles)


class _RisingScore(Tail):
    move_cost = 1.2e-8

    def __init__(self, tail: TailEvent) -> None:
        self.tail, self.moves, self.depth = tail, 25 + 1.7 * tail.size, tail.depth

    def replicate(
        self, particles: int, effort: float, floor: float, limit: float, rng: np.random.Generator
    ) -> Replicate:
        from deeptail_estimators.enrichment.kernels import running_sums
        from deeptail_estimators.jit import random

        tail, seed = self.tail, random.seed_from(rng)
        # No set is rarer than one among all sets, so a replicate that goes far below that has lost its way.
        floor = max(floor, -1.2 * tail.log_sets - 30)
        ranking = tail.ranking.for_splitting[tail.from_bottom]
        event = tail.size, tail.target, tail.signed
        return Replicate(*running_sums.split(ranking, *event, particles, effort, floor, limit, seed))
