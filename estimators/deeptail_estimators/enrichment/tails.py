"""The null of an enrichment score. A replicate reaches its tail by splitting, or in one step of importance sampling."""

import math
from typing import NamedTuple

import numpy as np

from deeptail_estimators.core.capabilities import Null, SplitByTail
from deeptail_estimators.core.errors import EstimatorError
from deeptail_estimators.core.streams import stream
from deeptail_estimators.core.tails import Forecast, Replicate, Tail
from deeptail_estimators.enrichment.proposal import TiltedSets
from deeptail_estimators.enrichment.ranking import Ranking
from deeptail_estimators.permutation.base import log_choose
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


class RandomSets(Null, SplitByTail):
    def __init__(self, tail: TailEvent) -> None:
        self.tail, self.certain_log_p = tail, 0.0 if tail.target <= 0 else None
        self.draw_cost = 2e-8 + 7e-9 * tail.size + 2e-11 * len(tail.ranking.scores)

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
        """Near a score of 1, or for much of the list, tilts ignore what shapes a set: which positions are taken."""
        tail = self.tail
        return [
            TiltedTail(tail) if tail.target <= 0.97 and 4 * tail.size <= len(tail.ranking.scores) else SplitTail(tail)
        ]


class SplitTail(Tail):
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


class TiltedTail(SplitTail):
    """Importance sampling: the population is drawn from a proposal that is tilted to the last level, and weighted.

    A pilot decides whether this is sound, and the replicates use splitting if it is not. Its draws enter no estimate,
    and its stream is fixed, so that all batches of a hypothesis decide alike.
    """

    def __init__(self, tail: TailEvent) -> None:
        super().__init__(tail)
        self._piloted = False
        self._proposal: TiltedSets | None = None
        self._draws_factor = self._sign_chance = 1.0

    def forecast(self, particles: int, effort: float, draw_cost: float) -> Forecast:
        draws, multiplicity = max(particles * effort, FEWEST_DRAWS) * max(1, self.depth / 15), 1 + self.tail.signed
        pilot, seconds = PILOTS[0][0], 4e-7 + (1.5 + multiplicity) * draw_cost
        return Forecast(5e-5 + draws * seconds, multiplicity * (draws + pilot / 8), 0.06, 1e-3 + pilot * seconds)

    def replicate(
        self, particles: int, effort: float, floor: float, limit: float, rng: np.random.Generator
    ) -> Replicate:
        spent = 0 if self._piloted else self._pilot(limit)
        if not self._piloted:
            return Replicate(math.nan, spent, 0)
        if self._proposal is None:
            found = super().replicate(particles, effort, floor, limit - spent, rng)
        else:
            found = self._sample_tilted(self._proposal, max(particles * effort, FEWEST_DRAWS), limit - spent, rng)
        return found._replace(draws=spent + found.draws)

    def _pilot(self, limit: float) -> int:
        """Choose between importance sampling and splitting, unless that takes over `limit` draws. Return its draws."""
        tail, rng, spent = self.tail, stream(0, "leap"), 0
        weights, usual = tail.ranking.weights[tail.from_bottom], 2.0 ** round(math.log2(max(self.depth / 25, 0.5)))
        for draws, needed, finer in PILOTS:
            if spent + (1 + tail.signed) * draws + FEWEST_DRAWS > limit:
                return spent
            spent += (1 + tail.signed) * draws
            bins = tail.ranking.bins(tail.from_bottom, min(finer * usual, FINEST))
            proposal = TiltedSets(weights, bins, tail.size, tail.target, tail.signed, tail.peak)
            log_sum, log_squares = log_moments(proposal.log_weights(draws, rng))
            effective = math.exp(2 * log_sum - log_squares) if log_sum > -math.inf else 0
            signs = self._count_same_sign(draws, rng) if tail.signed else draws
            log_p = log_sum - math.log(draws)
            largest = math.exp(min(proposal.log_ceiling - log_p, 100))
            if min(effective, signs) >= needed and largest <= draws / 2:
                # Towards the rarest sets, bins can hide a way into the tail, and the weights would not show it.
                if -log_p < tail.log_sets / 2:
                    self._proposal, self._sign_chance = proposal, signs / draws
                    self._draws_factor = max(1, draws / effective / USUAL_VARIANCE, largest / USUAL_LARGEST)
                break
        self._piloted = True
        return spent

    def _count_same_sign(self, draws: int, rng: np.random.Generator) -> int:
        return len(self.tail.ranking.null_scores(self.tail.size, draws, True, rng)[self.tail.from_bottom])

    def _sample_tilted(
        self, proposal: TiltedSets, particles: float, limit: float, rng: np.random.Generator
    ) -> Replicate:
        draws = math.ceil(particles * self._draws_factor)
        plain = math.ceil(particles * max(1, 0.4 / self._sign_chance)) * self.tail.signed
        if draws + plain > limit:
            return Replicate(math.nan, 0, 0)
        log_weights = proposal.log_weights(draws, rng)
        log_sum, log_squares = log_moments(log_weights)
        if log_sum == -math.inf:  # where some twenty effective draws were due
            raise EstimatorError("no draw of a replicate reached the observed score; try another seed")
        # (plain + 1) / (signs + 1) has no bias for the inverse of the sign's chance, but for that of seeing none.
        signs = self._count_same_sign(plain, rng) if plain else 0
        log_p = log_sum - math.log(draws) + math.log((plain + 1) / (signs + 1))
        variance = math.exp(log_squares - 2 * log_sum) - 1 / draws + 1 / (signs + 1) - 1 / (plain + 1)
        effective_particles = max(-log_p / math.log(2), 1) / max(variance, 1e-12)
        return Replicate(
            log_p, draws + plain, int(np.isfinite(log_weights).sum()), effective_particles=effective_particles
        )
