"""aSPU with the null of burden, SKAT and SKAT-O: the trait is shuffled as the study's design allows."""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from deeptail_estimators.aspu.hypothesis import check_powers
from deeptail_estimators.aspu.powered import PoweredStatistics
from deeptail_estimators.association.layout import Entries, Layout
from deeptail_estimators.association.null import ShuffledScores
from deeptail_estimators.association.statistics import Sample
from deeptail_estimators.association.trait import Trait
from deeptail_estimators.core.capabilities import Cost, Pilot
from deeptail_estimators.core.errors import ArgumentError
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_estimators.tallies import Tally
from deeptail_estimators.tallies.least import FEWEST_REPLICATES
from deeptail_estimators.tallies.shuffled_spu import PowerCounts, PowerKnown, PowerReplicates

if TYPE_CHECKING:
    from deeptail_estimators.aspu.splitting import PowerSplitting


class ShuffledSPU(Hypothesis):
    """The hypothesis that `shuffled_spu` makes."""

    _DEFINITION = ("entries", "powers", "observed")

    def __init__(self, entries: Entries, null: "ShuffledPowers") -> None:
        vars(self).update(_null=null)
        self.entries, self.powers, self.observed = entries, null.forms.powers, null.forms.observed
        self.statistic, self.size = null.statistic, int(entries.blocks[-1])


def shuffled_spu(
    trait: Trait, entries: Entries, powers: tuple[float, ...], scores: np.ndarray | None = None, step: float = 0.0
) -> Hypothesis:
    """Make the aSPU test of one block of columns, each scaled so that its score is about standardised.

    `scores` are the observed scores after a scan's corrections. A statistic that they lower counts as they give it. One
    that they raise counts with each score moved towards 0 by `step`, but never as less than the unshuffled data give.
    """
    return ShuffledSPU(
        entries, ShuffledPowers(entries.centre_columns(trait), trait, check_powers(powers), scores, step)
    )


class ShuffledPowers(ShuffledScores):
    """The null of aSPU's statistics when the trait is shuffled. It can be drawn from, counted and split."""

    forms: PoweredStatistics
    binomial = False
    # No tilt is fitted to the powers, so ``tilt`` ends in splitting too.
    prefers_splitting, tilt_pilot = True, Pilot(passed=False)

    def __init__(
        self, entries: Entries, trait: Trait, powers: tuple[float, ...], scores: np.ndarray | None, step: float
    ) -> None:
        self.scores, self.layout = entries.scores(trait.residuals), Layout(entries, trait)
        squares = entries.values**2 * trait.variances[trait.strata[entries.people]]
        variances = np.bincount(entries.columns, squares, len(self.scores))
        self.forms = PoweredStatistics(powers, self.scores, variances, scores, step)
        self.statistic = float(self.forms.observed[powers.index(2) if 2 in powers else 0])
        if not len(self.layout.people) or self.forms.targets.max() <= 0:
            self.certain_log_p = 0.0
        events = len(trait.pool) / len(trait.strata) * (len(self.layout.people) + len(self.layout.values))
        self.draw_cost = 2e-8 * (len(self.layout.strata) + len(powers)) + 1e-9 * len(self.scores)
        self.draw_cost += (2e-8 if trait.has_odds else 4e-9) * events
        self.tilt_cost = self.split_cost(128, 1)
        self.patience = 1000 * 2 ** min(max(int(math.log2(self.tilt_cost.opening / self.draw_cost / 8000)), 0), 7)

    def _plain_sums(self, draws: int, places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        from deeptail_estimators.aspu.kernels import shuffled
        from deeptail_estimators.jit.random import seed_from

        sums = np.empty((draws, len(self.forms)))
        shuffled.draw_null(self._carriers, places, self.forms.codes, sums, seed_from(rng))
        return sums

    def count_hits(self, draws: int, rng: np.random.Generator) -> int:
        raise ArgumentError("a draw of aSPU is extreme only among other draws, so it has no hits to count; use mc")

    def log_weights(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        raise ArgumentError("aSPU under a shuffled trait has no proposal; use estimator splitting")

    def _with_powers(
        self, kind: type[Tally], forms: PoweredStatistics, method: Callable[..., Tally], *given: Any
    ) -> Any:
        """Run one of SKAT-O's methods on `forms`, and return its tally as a `kind` that has columns for the powers."""
        null = copy.copy(self)
        null.forms = copy.copy(forms)
        tally = method(null, *given)
        return kind.of(**{name: tally[name][0] for name in tally.columns}, **null.forms.last_columns)

    def _plain_group(self, most: int, rng: np.random.Generator) -> PowerCounts:
        return self._with_powers(PowerCounts, self.forms, ShuffledScores._plain_group, most, rng)  # noqa: SLF001

    def exact_tally(self) -> Tally:
        sample = self._enumeration.sample(self.forms)
        forms = self.forms.capped(self.forms.values(sample.sums).max(axis=1))
        found = forms.find(sample)
        return PowerKnown.of(samples=1, log_p=min(found.log_p, 0.0), **forms.power_columns(found.log_own, 1))

    @cached_property
    def _splitting(self) -> "PowerSplitting":
        from deeptail_estimators.aspu.splitting import PowerSplitting

        return PowerSplitting(self.layout, self.forms)

    def split_cost(self, particles: int, effort: float) -> Cost:
        layout = self.layout
        events = len(layout.people) * len(layout.trait.pool) / len(layout.trait.strata)
        moves = 40 * particles * effort * (40 + events / 3) * len(self.forms)
        each = moves * (4e-8 + 3e-10 * len(self.scores) + 8e-9 * len(layout.values) / max(len(layout.people), 1))
        return Cost(8 * each, each, FEWEST_REPLICATES, moves, 40 / particles)

    def split_tally(self, samples: int, particles: int, effort: float, rng: np.random.Generator, limit: float) -> Tally:
        parts, draws = self._splitting.replicates(samples, particles, effort, limit, rng)
        if len(parts) < 2:
            return PowerReplicates.of(draws=draws)
        given = Sample.concatenate(parts), len(parts), draws, rng, True
        tally = self._with_powers(PowerReplicates, self._splitting.forms, ShuffledScores._tally, *given)  # noqa: SLF001
        # Few replicates may agree by chance, so their variance is at least that of one run whose particles mix well.
        least = math.log(self._splitting.least_variance(particles) / len(parts))
        tally["log_variance"][:] = np.maximum(tally["log_variance"], 2 * tally["log_sum"] + least)
        return tally
