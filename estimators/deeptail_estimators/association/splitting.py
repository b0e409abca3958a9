"""Weighted samples of an association test's tail, by multilevel splitting over the carriers."""

import math
from functools import cached_property

import numpy as np

from deeptail_estimators.association.kernels import carriers
from deeptail_estimators.association.layout import Layout
from deeptail_estimators.association.statistics import Sample, Statistics
from deeptail_estimators.core.errors import EstimatorError
from deeptail_estimators.core.streams import stream
from deeptail_estimators.jit.random import seed_from

Part = tuple[np.ndarray, np.ndarray]  # the sums and the log weights of one replicate

# The opposite sign of a single score is abandoned once its ln p is this far below that of the observed sign.
_NEGLIGIBLE = 5


class CarrierSplitting:
    """Splits each statistic separately, up to the level at which its tail probability is the least observed p-value.

    One population would end up in the tail that is easiest on the way, and lose the others. Of each statistic's run,
    only those states count in which that statistic is the furthest beyond its level, so together the runs count every
    state once.
    """

    def __init__(self, layout: Layout, forms: Statistics) -> None:
        self.carriers, self.forms = layout.carriers(), forms
        self._pilots = stream(0, "climbs")
        c = self.carriers
        rarest = np.minimum.reduceat(np.where(np.isfinite(c.log_states), c.log_states, 0), c.table_first[:-1])
        # No state is rarer than this.
        self._floor = max(1.2 * (rarest.sum() + np.minimum(c.logits, 0).sum()) - 30, -3000)

    def _split_statistic(
        self,
        form: int,
        level: float,
        particles: int,
        effort: float,
        floor: float,
        limit: float,
        rng: np.random.Generator,
    ) -> tuple[Part | None, int]:
        """Run splitting for one statistic. Return its sample, or None if `limit` draws were too few, and the draws.

        Particles cannot cross between the two signs of a single score, so each sign then has its own run.
        """
        forms = self.forms
        goals = {0: forms.goal(np.full(len(forms), level), slice(form, form + 1))}
        if len(self.carriers.resting) == 1 and not forms.terms[0, 2]:
            root, near = math.sqrt(max(level, 0.0)), 1 if forms.sums[1] > 0 else -1
            scale = root + math.sqrt(forms.sizes[0])
            goals = {sign: goals[0]._replace(terms=np.array([[0, 0, sign, root, scale]])) for sign in (near, -near)}
        parts, spent = [], 0
        for sign, goal in goals.items():
            found = carriers.split(self.carriers, goal, particles, effort, floor, float(limit - spent), seed_from(rng))
            sums, log_weights, is_complete, draws = found
            spent += draws
            if not is_complete:
                return None, spent
            own = (sums[:, 1] > 0) == (sign > 0) if sign else slice(None)
            parts.append((sums[own], log_weights[own]))
            floor = max(floor, log_weights[-1] - _NEGLIGIBLE)
        return Sample.concatenate(parts)[:2], spent

    def _pilot(self, form: int, level: float, floor: float, particles: int) -> Sample:
        part = self._split_statistic(form, level, particles, 1.0, floor, math.inf, self._pilots)[0]
        assert part is not None
        return Sample.concatenate([part])

    def _own_log_p(self, form: int) -> float:
        """Estimate one statistic's own ln p, with larger populations until one reaches the observed value.

        A small population may all end up in a part of the tail that stops short of it.
        """
        for particles in (48, 192, 768):
            sample = self._pilot(form, self.forms.targets[form], self._floor, particles)
            if (log_p := self.forms.log_own(sample)[form]) > -math.inf:
                return log_p
        raise EstimatorError("splitting did not reach the observed value; use mc for a bound")

    @cached_property
    def _levels_and_depth(self) -> tuple[np.ndarray, float]:
        """The level that each statistic is split up to, and roughly -ln p."""
        forms = self.forms
        best = int(np.argmin(own := [self._own_log_p(k) for k in range(len(forms))]))
        levels, particles = forms.targets.copy(), max(48, round(-3 * own[best]))
        for k in (k for k in range(len(forms)) if own[k] > own[best] + 1):
            sample = self._pilot(k, 1e3 * forms.sizes.max(), own[best], particles)
            levels[k] = max(forms.levels(sample, own[best])[k], levels[k])
        return levels, -own[best]

    def replicates(
        self, count: int, particles: int, effort: float, limit: float, rng: np.random.Generator
    ) -> tuple[list[Part], int]:
        """Run `count` replicates, or as many as `limit` draws allow. Return them and the number of draws."""
        forms, (levels, depth) = self.forms, self._levels_and_depth
        # The variance of a replicate's logarithm stays near 1, so that their mean has an error that can be judged.
        particles = max(particles, round(particles * depth / 40))
        # Splitting towards a level that is out of reach goes only as far as could matter.
        floor = max(self._floor, -1.2 * depth - 10) if len(forms) > 1 else self._floor
        parts: list[Part] = []
        spent = 0
        for _ in range(count):
            pieces = []
            for k, level in enumerate(levels):
                if spent + particles > limit:
                    return parts, spent
                piece, draws = self._split_statistic(k, level, particles, effort, floor, limit - spent, rng)
                spent += draws
                if piece is None:
                    return parts, spent
                own = forms.furthest(piece[0], levels) == k
                pieces.append((piece[0][own], piece[1][own]))
            parts.append(Sample.concatenate(pieces)[:2])
        return parts, spent

    def exceeds(self, log_p: float, variance: float) -> bool:
        """Return whether a short run of splitting finds a clearly larger p than an estimate with this variance."""
        try:
            parts = self.replicates(12, 96 if len(self.forms) == 1 else 48, 1.0, math.inf, self._pilots)[0]
        except EstimatorError:  # it finds nothing
            return False
        found = self.forms.find(Sample.concatenate(parts), self._pilots)
        return found.log_p - log_p > 0.1 + 1.5 * math.sqrt(variance + found.variance)
