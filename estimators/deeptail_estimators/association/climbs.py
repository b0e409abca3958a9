"""Weighted samples of the tail by splitting."""

import math
from functools import cached_property

import numpy as np

from deeptail_estimators.association.forms import Forms, Sample
from deeptail_estimators.association.kernels import carriers
from deeptail_estimators.association.layout import Layout
from deeptail_estimators.core.errors import EstimatorError
from deeptail_estimators.core.streams import stream
from deeptail_estimators.jit.random import seed_from

Part = tuple[np.ndarray, np.ndarray]  # the sums and the log weights of one replicate

# The far sign of a single score is given up once it is this far below the observed one in ln p.
_NEGLIGIBLE = 5


class Climbs:
    """Each statistic is climbed apart, to the level at which its tail is as likely as the least observed one.

    One population would end up in the tail that is easiest on the way, and lose the others. Of each climb only those
    states count in which its own statistic is the furthest beyond its level, so together they count every state once.
    """

    def __init__(self, layout: Layout, forms: Forms) -> None:
        self.carriers, self.forms = layout.carriers(), forms
        self._pilots = stream(0, "climbs")
        c = self.carriers
        rarest = np.minimum.reduceat(np.where(np.isfinite(c.log_states), c.log_states, 0), c.table_first[:-1])
        # No state is rarer than this.
        self._floor = max(1.2 * (rarest.sum() + np.minimum(c.logits, 0).sum()) - 30, -3000)

    def _climb(
        self,
        form: int,
        level: float,
        particles: int,
        effort: float,
        floor: float,
        limit: float,
        rng: np.random.Generator,
    ) -> tuple[Part | None, int]:
        """One statistic's climb, unless it takes more draws than `limit`, and its draws.

        Particles cannot cross between the two signs of a single score, so each sign then has its own.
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
            sums, log_weights, reached, draws = found
            spent += draws
            if math.isnan(reached):
                return None, spent
            own = (sums[:, 1] > 0) == (sign > 0) if sign else slice(None)
            parts.append((sums[own], log_weights[own]))
            floor = max(floor, log_weights[-1] - _NEGLIGIBLE)
        return Sample.joined(parts)[:2], spent

    def _pilot(self, form: int, level: float, floor: float, particles: int) -> Sample:
        part = self._climb(form, level, particles, 1.0, floor, math.inf, self._pilots)[0]
        assert part is not None
        return Sample.joined([part])

    def _own_log_p(self, form: int) -> float:
        """A small population may all end up in a part of the tail that stops short of the observed value."""
        for particles in (48, 192, 768):
            sample = self._pilot(form, self.forms.targets[form], self._floor, particles)
            if (log_p := self.forms.log_own(sample)[form]) > -math.inf:
                return log_p
        raise EstimatorError("splitting did not reach the observed value; use mc for a bound")

    @cached_property
    def _aim(self) -> tuple[np.ndarray, float]:
        """The levels, and roughly -ln p."""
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
        """As many as `limit` draws allow, and those draws."""
        forms, (levels, depth) = self.forms, self._aim
        # The variance of a replicate's logarithm stays near 1, so that their mean has an error that can be judged.
        particles = max(particles, round(particles * depth / 40))
        # A level that is out of reach is climbed only as far as could matter.
        floor = max(self._floor, -1.2 * depth - 10) if len(forms) > 1 else self._floor
        parts: list[Part] = []
        spent = 0
        for _ in range(count):
            pieces = []
            for k, level in enumerate(levels):
                if spent + particles > limit:
                    return parts, spent
                piece, draws = self._climb(k, level, particles, effort, floor, limit - spent, rng)
                spent += draws
                if piece is None:
                    return parts, spent
                own = forms.furthest(piece[0], levels) == k
                pieces.append((piece[0][own], piece[1][own]))
            parts.append(Sample.joined(pieces)[:2])
        return parts, spent

    def exceeds(self, log_p: float, variance: float) -> bool:
        """Whether a short run finds clearly more than an estimate with this variance."""
        try:
            parts = self.replicates(12, 96 if len(self.forms) == 1 else 48, 1.0, math.inf, self._pilots)[0]
        except EstimatorError:  # it finds nothing
            return False
        found = self.forms.find(Sample.joined(parts), self._pilots)
        return found.log_p - log_p > 0.1 + 1.5 * math.sqrt(variance + found.variance)
