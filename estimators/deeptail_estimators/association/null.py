"""The null of an association test. It can be drawn from, counted, tilted and split."""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from deeptail_estimators.association import ties
from deeptail_estimators.association.corrections import Correction, correct_statistics, correct_sum
from deeptail_estimators.association.counting import Enumeration
from deeptail_estimators.association.dense import DenseTail
from deeptail_estimators.association.layout import Entries, Layout
from deeptail_estimators.association.statistics import Sample, Statistics
from deeptail_estimators.association.trait import Trait
from deeptail_estimators.core.capabilities import Cost, Countable, Null, Pilot, SupportsSplitting, Tiltable
from deeptail_estimators.core.errors import ArgumentError
from deeptail_estimators.core.tails import cost_of_splitting, split_tails
from deeptail_estimators.permutation.pools import Division
from deeptail_estimators.permutation.subset_sum import SubsetSum
from deeptail_estimators.permutation.sum_statistics import centred_sum
from deeptail_estimators.tallies import Tally
from deeptail_estimators.tallies.least import FEWEST_REPLICATES, LeastCounts, LeastKnown, WeightedReplicates
from deeptail_estimators.tallies.simple import Counts

if TYPE_CHECKING:
    from deeptail_estimators.association.directions import DirectionSampler
    from deeptail_estimators.association.kernels.carriers import Carriers
    from deeptail_estimators.association.splitting import CarrierSplitting
    from deeptail_estimators.association.tilting import MixtureSampler

# The number of values of statistics that are held in memory at once.
_CELLS = 1 << 19
# Plain draws of several statistics are compared among themselves in groups that end at this many hits.
_GROUP_HITS = 8192
_PARTS = 32
# Directions are sampled for groups within these limits. With fewer people, the tail is a few lone points.
_MOST_GROUPS, _FEWEST_IN_GROUPS = 100, 9


def null_of(
    entries: Entries, trait: Trait, test: str, alternative: str, correction: Correction | None = None
) -> "ShuffledScores | SubsetSum":
    """Return the null of a test. If the trait has two values in each stratum, a linear statistic is a subset's sum."""
    if test == "quadratic":
        given, entries = entries, entries.reduce_columns()
        if correction and entries is not given:
            scores = np.linalg.norm(correction.scores) * np.eye(1, entries.blocks[-1])[0]
            correction = correction._replace(scores=scores)
    if test != "linear" or trait.has_odds or trait.totals.any() or not trait.two_valued:
        return ShuffledScores(entries.centre_columns(trait), trait, test, alternative, correction)
    people, _, values = entries.sum_columns()[:3]
    strata, steps = trait.strata[people], trait.steps
    # A binary trait has steps of one size, whatever rounding its centring has left.
    unit = np.abs(steps).max()
    steps = np.sign(steps) if np.allclose(np.abs(steps[steps != 0]), unit, 1e-13, 0) else steps / unit
    division = Division(values * steps[strata], trait.places[people] >= 0, strata, trait.people, trait.pool_size)
    null = centred_sum(division, alternative)
    null.statistic *= unit
    return correct_sum(null, division, unit, correction) if correction else null


class ShuffledScores(Null, Countable, Tiltable, SupportsSplitting):
    """The null of the statistics of S = x'r when the trait is shuffled."""

    def __init__(
        self,
        entries: Entries,
        trait: Trait,
        test: str,
        alternative: str = "two-sided",
        correction: Correction | None = None,
    ) -> None:
        if test == "linear":
            entries = entries.sum_columns()
            correction = correction and correction._replace(scores=correction.scores.sum(keepdims=True))
        self.scores, self.layout = entries.scores(trait.residuals), Layout(entries, trait)
        squares = entries.values**2 * trait.variances[trait.strata[entries.people]]
        usual = np.add.reduceat(np.bincount(entries.columns, squares, len(self.scores)), entries.blocks[:-1])
        self.forms = Statistics(test, alternative, self.scores, entries.blocks, usual)
        if correction:
            correct_statistics(self.forms, self.layout, correction)
            self.scores = np.copysign(self.forms.observed**0.5, correction.scores) if test == "linear" else self.scores
        self.statistic = float(self.scores[0] if test == "linear" else self.forms.observed[0])
        layout = self.layout
        size, width = len(layout.people), len(self.scores)
        if not size or (alternative == "two-sided" and self.forms.targets.max() <= 0):
            self.certain_log_p = 0.0
        share = len(trait.pool) / len(trait.strata)
        events = share * (size + len(self.layout.values))
        self.draw_cost = 2e-8 * len(self.layout.strata) + 5e-10 * width + (2e-8 if trait.has_odds else 4e-9) * events
        self.draw_cost += 2e-8 * len(self.forms)
        # Variants have few kinds of carrier, whereas in dense data each row is its own.
        kinds = 2 * width if len(self.layout.values) < 1.5 * size else size
        groups = min(size, kinds * len(self.layout.strata) * (4 if trait.has_odds else 1))
        tilted = 1e-6 + 5e-8 * width + groups * (4e-8 if trait.two_valued else 3e-7) + 2e-9 * size + 2e-8 * events
        tilted += 8e-8 * size * share * (width == 1 and not trait.two_valued)
        setup = len(usual) * (0.01 + 2e-4 * width * (len(self.forms) > 1)) + 2500 * tilted
        self.tilt_cost = Cost(setup, 200 * tilted, FEWEST_REPLICATES, 200, 0.1)
        self._dense, self._x_indicates_groups = None, False
        if (
            test == "quadratic"
            and width > 1
            and self.certain_log_p is None
            and 2 * size > trait.people[layout.strata].sum()
        ):
            self._dense, is_plain = DenseTail(layout, self.forms), not (trait.has_odds or trait.totals.any())
            is_large = size >= _FEWEST_IN_GROUPS
            self._x_indicates_groups = is_plain and is_large and len(layout.values) == size and width <= _MOST_GROUPS
            # The tilted proposal treats the variables as nearly independent and normal, which in a deep tail of dense
            # data they are not.
            self.prefers_splitting = len(layout.values) > 0.9 * size * width or size < 3000
        if self._x_indicates_groups:
            each = 8e-4 * width * len(layout.strata) * (2 + width / 4) + 128 * (3e-9 * size + 1e-7 * events)
            self.tilt_cost, setup = Cost(0.02 + 8 * each, each, FEWEST_REPLICATES, 128, 0.2), 0.02 + 8 * each
            self.prefers_splitting = self.split_cost(128, 1).opening < self.tilt_cost.opening
        self.patience = 1000 * 2 ** min(max(int(math.log2(setup / self.draw_cost / 4000)), 0), 6)

    @cached_property
    def _carriers(self) -> "Carriers":
        return self.layout.carriers(plain=True)

    def _plain_sums(self, draws: int, places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        from deeptail_estimators.association.kernels import carriers
        from deeptail_estimators.jit import random

        sums = np.empty((draws, len(self.forms.sums)))
        carriers.draw_null(self._carriers, places, sums, random.seed_from(rng))
        return sums

    def _places(self) -> np.ndarray:
        """Return the places in the trait's pool that the kernel shuffles. A trait with two values needs none."""
        return np.arange(0 if self.layout.trait.two_valued else len(self.layout.trait.pool), dtype=np.int32)

    def count_hits(self, draws: int, rng: np.random.Generator) -> int:
        if len(self.forms) > 1:
            raise ArgumentError("a draw of skato is extreme only among other draws, so it has no hits to count; use mc")
        if self.certain_log_p is not None:
            return draws
        places, counts = self._places(), (min(_CELLS, draws - done) for done in range(0, draws, _CELLS))
        values = (self.forms.values(self._plain_sums(count, places, rng)) for count in counts)
        return sum(int(np.count_nonzero(part >= self.forms.targets[0])) for part in values)

    @property
    def binomial(self) -> bool:  # type: ignore[override]
        return len(self.forms) == 1

    def plain_tally(self, draws: int, rng: np.random.Generator) -> Tally:
        if self.binomial:
            return Counts.of(draws=draws, samples=draws, hits=self.count_hits(draws, rng))
        if self.certain_log_p is not None:
            return LeastCounts.of(draws=draws, samples=draws, hits=draws)
        tally = self._plain_group(draws, rng)
        while left := draws - int(tally["draws"][0]):
            tally.merge(self._plain_group(left, rng))
        return tally

    def _plain_group(self, most: int, rng: np.random.Generator) -> LeastCounts:
        """Make up to `most` plain draws of several statistics, and rank them among themselves.

        Only draws near the top of some statistic are kept. Each statistic has a cut, under which no draw counts.
        """
        forms, places, block = self.forms, self._places(), max(_CELLS // len(self.forms), 1000)
        kept, cuts, hits, draws = np.empty((len(forms), 0)), np.full((len(forms), 1), -np.inf), np.zeros(len(forms)), 0
        while draws < most and hits.min() < _GROUP_HITS:
            values = forms.values(self._plain_sums(min(block, most - draws), places, rng))
            hits, draws = hits + (values >= forms.targets[:, None]).sum(axis=1), draws + values.shape[1]
            kept = np.hstack([kept, values[:, (values > cuts).any(axis=0)]])
            # Enough for the hits that the rest of the group will bring, since a cut is never lowered.
            if (count := int(2 * hits.min()) + 64) < kept.shape[1] / 2:
                cuts = np.maximum(
                    cuts, np.partition(kept, -count, axis=1)[:, -count, None] + 2 * forms.margins[:, None]
                )
                kept = kept[:, (kept > cuts).any(axis=0)]
        with np.errstate(divide="ignore"):
            columns = forms.columns(np.log(hits / draws), draws)
        if hits.min():
            size = kept.shape[1]
            sample = Sample(kept, np.zeros(size), rng.integers(_PARTS, size=size), _PARTS)
            found = forms.find(sample, rng, np.where(kept > cuts, kept, -np.inf), forms.targets > cuts[:, 0])
            union = int(found.inside.sum())
            # The groups are of random sizes, which adds the variance that a fixed number of draws lacks.
            excess = max(union * (found.variance - found.jumps), 1)
            variance = excess * union * (1 - union / draws)
            columns |= {"hits": union, "variance": variance, "jumps": draws * found.jumps}
        return LeastCounts.of(draws=draws, samples=draws, **columns)

    def tied_share(self) -> float:
        """Return roughly P(T = t | T ≥ t), the share of p that is ties, or 0 where that would be slow to find."""
        if not len(self.layout.people):
            return 1.0
        if self.draw_cost - 2e-8 * len(self.forms) > ties.MAX_DRAW_SECONDS:
            return 0.0
        rng = np.random.default_rng([len(self.layout.values), self.layout.people[0], self.layout.people[-1]])
        sample = Sample.concatenate([(self._plain_sums(ties.DRAWS, self._places(), rng), np.zeros(ties.DRAWS))])
        tied, hit = ties.tied_and_hit(self.forms, sample)
        if hit.sum() < ties.FEWEST_HITS and self.exact_cost < ties.MAX_LISTING_SECONDS:
            sample = self._enumeration.sample(self.forms)
            tied, hit = ties.tied_and_hit(self.forms, sample)
        return ties.share(sample, tied, hit)

    @cached_property
    def _enumeration(self) -> Enumeration:
        return Enumeration(self.layout)

    @cached_property
    def exact_cost(self) -> float:  # type: ignore[override]
        # Rows that begin unlike are unlike, and each kind of row at least doubles the outcomes.
        begin, has_many_events = self.layout.starts[:-1], len(self.layout.trait.pool) > 12
        if has_many_events and len(np.unique(self.layout.values[begin] + 1e9 * self.layout.columns[begin])) > 48:
            return math.inf
        return self._enumeration.cost(len(self.forms))

    def exact_log_p(self) -> float:
        return 0.0 if self.certain_log_p is not None else float(self.exact_tally()["log_p"][0])

    def exact_tally(self) -> Tally:
        found = self.forms.find(self._enumeration.sample(self.forms))
        return LeastKnown.of(samples=1, log_p=min(found.log_p, 0.0), **self.forms.columns(found.log_own, 1))

    @cached_property
    def _mixture_sampler(self) -> "MixtureSampler":
        from deeptail_estimators.association.tilting import MixtureSampler

        return MixtureSampler(self.layout, self.forms)

    @cached_property
    def _direction_sampler(self) -> "DirectionSampler":
        from deeptail_estimators.association.directions import DirectionSampler

        return DirectionSampler(self.layout, self.forms)

    @cached_property
    def _carrier_splitting(self) -> "CarrierSplitting":
        from deeptail_estimators.association.splitting import CarrierSplitting

        return CarrierSplitting(self.layout, self.forms)

    def log_weights(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        if self.certain_log_p is not None:
            return np.zeros(draws)
        if len(self.forms) > 1 or self._x_indicates_groups or self._mixture_sampler.replicate_draws is None:
            raise ArgumentError("this Association has no proposal that can be used draw by draw; use estimator tilt")
        sample = self._mixture_sampler.sample(math.ceil(draws / self._mixture_sampler.replicate_draws), rng)
        inside = self.forms.values(sample.sums)[0] >= self.forms.targets[0]
        return np.where(inside, sample.log_weights + math.log(len(inside) / sample.group_count), -np.inf)[:draws]

    @cached_property
    def tilt_pilot(self) -> Pilot:  # type: ignore[override]
        if self._x_indicates_groups:
            return Pilot(self._direction_sampler.is_sound)
        return Pilot(self._mixture_sampler.replicate_draws is not None, self._mixture_sampler.log_floor)

    def tilted_tally(self, samples: int, rng: np.random.Generator, limit: float) -> Tally:
        if self._x_indicates_groups:
            sampler = self._direction_sampler
            if (count := int(min(samples, limit / sampler.draws))) < 2:
                return WeightedReplicates.empty()
            return self._tally(sampler.sample(count, rng), count, count * sampler.draws, rng)
        draws, tally = self._mixture_sampler.replicate_draws, WeightedReplicates.empty()
        assert draws is not None
        count, most = int(min(samples, limit / draws)), max(_CELLS * 8 // (len(self.forms) * draws), FEWEST_REPLICATES)
        for part in map(len, np.array_split(np.arange(count), count // most or 1) if count else ()):
            tally.merge(self._tally(self._mixture_sampler.sample(part, rng), part, part * draws, rng))
        return tally

    def split_cost(self, particles: int, effort: float) -> Cost:
        if self._dense:
            return Cost(*cost_of_splitting([self._dense], particles, effort, self.draw_cost))
        events = 12 + self.draw_cost / 1e-8
        moves = 48 * particles * effort * events * len(self.forms)
        return Cost(1e-3 + moves * 5e-8, moves * 5e-8, FEWEST_REPLICATES, moves, 30 / particles)

    def split_tally(self, samples: int, particles: int, effort: float, rng: np.random.Generator, limit: float) -> Tally:
        if self._dense:
            return split_tails([self._dense], samples, particles, effort, rng, limit)
        parts, draws = self._carrier_splitting.replicates(samples, particles, effort, limit, rng)
        if len(parts) < 2:
            return WeightedReplicates.of(draws=draws)
        return self._tally(Sample.concatenate(parts), len(parts), draws, rng, is_split=True)

    def _tally(
        self, sample: Sample, count: int, draws: int, rng: np.random.Generator, is_split: bool = False
    ) -> WeightedReplicates:
        found = self.forms.find(sample, rng)
        if is_split and found.effective:
            # A replicate's particles are correlated, and replicates are about log-normal, so the largest are rare.
            sums = np.bincount(
                sample.groups[found.inside], np.exp(sample.log_weights[found.inside] - found.log_p), count
            )
            spread = min(float(np.log(sums[sums > 0]).var()) * count / (count - 1), 3.0)
            found = found._replace(variance=max(found.variance, math.expm1(spread) / count), effective=1e9)
        columns = self.forms.columns(found.log_own, count)
        if found.effective:
            log_sum = found.log_p + math.log(count)
            log_variance = 2 * log_sum + math.log(max(found.variance - found.jumps, 1e-300))
            columns |= {"log_sum": log_sum, "log_variance": log_variance}
        return WeightedReplicates.of(
            draws=draws,
            samples=count,
            groups=sample.group_count,
            effective=found.effective,
            jumps=count * found.jumps,
            **columns,
        )
