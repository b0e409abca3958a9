"""Weighted samples of aSPU's tail under a shuffled trait, by multilevel splitting over the carriers.

The tail of a high power has a part for each column that can lead it, and particles cannot cross between parts. Nor is
the easiest part on the way the largest at the end: a variant with few carriers soon has none left to add. So each
power is split apart for each sign and each class of leading columns, which are alike in the highest score that they can
reach. A state counts only in the run of its leading column and of the power in which it is rarest.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from deeptail_estimators.aspu.kernels import shuffled
from deeptail_estimators.aspu.powered import PoweredStatistics
from deeptail_estimators.association.layout import Layout
from deeptail_estimators.core.errors import EstimatorError
from deeptail_estimators.core.streams import stream
from deeptail_estimators.jit.random import seed_from

Part = tuple[np.ndarray, np.ndarray]  # the sums and the log weights of some states

_DEEPEST = -3000.0
# A part of the tail is abandoned once its ln p is this far below that of the whole.
_NEGLIGIBLE = 6


class Survey(NamedTuple):
    """What pilot runs have shown of one power's tail."""

    targets: list[shuffled.Target]
    values: np.ndarray  # of the statistic, ascending
    log_weights: np.ndarray
    runs: np.ndarray  # the target of each value
    log_tails: np.ndarray  # at each value, and -inf beyond the last

    def log_tail(self, values: np.ndarray | float) -> np.ndarray:
        return self.log_tails[np.searchsorted(self.values, values)]

    def edge(self, log_p: float) -> float:
        """The highest value whose tail is heavier than `log_p`."""
        count = np.count_nonzero(self.log_tails > log_p)
        return float(self.values[count - 1]) if count else 0.0

    def shares(self, value: float, log_unit: float) -> np.ndarray:
        """Each target's part of the tail from `value` on, in units of exp(`log_unit`)."""
        inside = self.values >= value
        return np.bincount(self.runs[inside], np.exp(self.log_weights[inside] - log_unit), len(self.targets))


class PowerSplitting:
    """Splits each power up to the level at which its tail probability is the least observed p-value."""

    def __init__(self, layout: Layout, forms: PoweredStatistics) -> None:
        self.carriers, self.forms, self._pilots = layout.carriers(), forms, stream(0, "powers")
        self._reach = {sign: _highest_scores(layout, sign) for sign in (1, -1)}
        starts = np.append(0, np.cumsum(np.bincount(layout.columns, minlength=len(layout.resting))))
        self._by_column = starts, layout.rows[np.argsort(layout.columns, kind="stable")]

    def _targets(self, k: int, level: float, radius: float) -> list[shuffled.Target]:
        """The parts of a power's tail that could reach `level`, where leading scores are about `radius`."""
        power, targets = int(self.forms.codes[k]), []
        for sign, reach in self._reach.items():
            others = reach if power % 2 else np.maximum(reach, self._reach[-sign])
            classes = np.floor(16 * np.log1p(radius / np.maximum(reach, radius / 4))) * (power != 1)
            for is_member in (classes == each for each in np.unique(classes)):
                top = reach[is_member].max()
                if (np.sum(np.minimum(others, top) ** power) if power else top) >= level:
                    is_member &= power != 1
                    members = np.flatnonzero(is_member)
                    targets.append(shuffled.Target(power, float(sign), members, is_member, level, *self._by_column))
        return targets

    def _run(
        self,
        target: shuffled.Target,
        goal: float,
        particles: int,
        effort: float,
        floor: float,
        limit: float,
        rng: np.random.Generator,
    ) -> tuple[Part | None, int]:
        """Return a run's states that belong to its target, or None if `limit` draws were too few, and the draws."""
        records, log_weights, is_complete, draws = shuffled.split(
            self.carriers, target, self.forms.codes, goal, particles, float(effort), floor, float(limit), seed_from(rng)
        )
        own = records[:, -1] > 0
        return (records[own, :-1], log_weights[own]) if is_complete else None, draws

    def _survey(self, k: int, level: float, radius: float, particles: int, floor: float | None = None) -> Survey:
        """Run each part of a power's tail down to `floor`, or without one up to `level` unless it is negligible."""
        targets = self._targets(k, level, radius)
        parts, lowest = [(np.zeros(0), np.zeros(0))], _DEEPEST if floor is None else floor
        for target in targets:
            part = self._run(target, 0.0 if floor is None else math.inf, particles, 1, lowest, math.inf, self._pilots)[
                0
            ]
            assert part is not None
            parts.append((np.abs(part[0][:, k]), part[1]))
            if floor is None and (hits := parts[-1][0] >= level).any():
                lowest = max(lowest, float(special.logsumexp(part[1][hits])) - _NEGLIGIBLE)
        values, log_weights = map(np.concatenate, zip(*parts, strict=True))
        runs, order = np.repeat(np.arange(len(targets)), [len(part[0]) for part in parts[1:]]), np.argsort(values)
        log_tails = np.append(np.logaddexp.accumulate(log_weights[order][::-1])[::-1], -math.inf)
        return Survey(targets, values[order], log_weights[order], runs[order], log_tails)

    def _own_log_p(self, k: int, radius: float) -> float:
        """Roughly one power's own ln p. A corrected statistic that is out of reach is lowered to the highest found."""
        if (target := self.forms.targets[k]) <= 0:
            return 0.0
        for particles in (24, 96):
            survey = self._survey(k, target, radius, particles)
            if (log_p := float(survey.log_tail(target))) > -math.inf:
                return log_p
        if target > (raw := self.forms.unshuffled[k] - self.forms.margins[k]):
            survey = self._survey(k, max(raw, self.forms.margins[k]), radius, 96, _DEEPEST)
            largest = np.where(np.arange(len(self.forms)) == k, survey.values.max(initial=0), math.inf)
            self.forms = self.forms.capped(largest)
        else:
            survey = self._survey(k, target, radius, 384)
        if (log_p := float(survey.log_tail(self.forms.targets[k]))) == -math.inf:
            raise EstimatorError("splitting did not reach the observed value; use mc for a bound")
        return log_p

    @cached_property
    def _surveys_and_log_p(self) -> tuple[list[Survey], float]:
        """Each power's tail down to the least p-value, and roughly the logarithm of that."""
        roots = 1 / np.maximum(self.forms.codes, 1)
        radius = max(self.forms.observed[-1] ** roots[-1], 1.0)
        rough = min(0.0, *(self._own_log_p(k, radius) for k in range(len(self.forms))))
        forms, surveys = self.forms, list[Survey]()
        for k in reversed(range(len(forms))):
            level = max(forms.targets[k] / 2, forms.margins[k])
            while True:
                survey = self._survey(k, level, radius, max(24, round(-rough / 3)), rough - 3)
                # The highest power tells how high the leading scores are, which decides their classes.
                if surveys or (found := survey.edge(rough) ** roots[k]) < 1.4 * radius:
                    break
                radius = found
            surveys.insert(0, survey)
        own = min(float(survey.log_tail(target)) for survey, target in zip(surveys, forms.targets, strict=True))
        return surveys, min(own, 0.0) if own > -math.inf else rough

    @cached_property
    def _plan(self) -> list[tuple[int, shuffled.Target, float]]:
        """Each run's power, its target, and the chance that a replicate makes it, which is low if it matters little."""
        (surveys, log_p), forms, plan = self._surveys_and_log_p, self.forms, []
        for k, survey in enumerate(surveys):
            level = max(survey.edge(log_p) + forms.margins[k], forms.targets[k])
            # The values just under the level show where the tail ends.
            below = survey.edge(min(log_p + 3, -0.1)) - forms.margins[k]
            shares = np.maximum(survey.shares(level, log_p), survey.shares(below, float(survey.log_tail(below))))
            chances = np.minimum(3 * np.sqrt(shares), 1)
            plan += [
                (k, t._replace(scale=level), c) for t, c in zip(survey.targets, chances.tolist(), strict=True) if c
            ]
        return plan

    def _population(self, particles: int) -> int:
        """Enough particles to keep the variance of a run's logarithm near 1, so that the error can be judged."""
        return round(particles * max(0.5, -self._surveys_and_log_p[1] / 128))

    def least_variance(self, particles: int) -> float:
        """The variance of a run's logarithm under perfect mixing, to which each halving adds 1 / particles."""
        return (1 - self._surveys_and_log_p[1] / math.log(2)) / self._population(particles)

    def replicates(
        self, count: int, particles: int, effort: float, limit: float, rng: np.random.Generator
    ) -> tuple[list[Part], int]:
        """Run `count` replicates, or as many as `limit` draws allow. Return them and the number of draws."""
        (surveys, log_p), forms = self._surveys_and_log_p, self.forms
        particles, floor = self._population(particles), 1.03 * log_p - _NEGLIGIBLE
        cuts = np.array([survey.edge(0.97 * log_p + _NEGLIGIBLE) for survey in surveys]) - forms.margins
        parts: list[Part] = []
        spent, turns = 0, rng.random(len(self._plan))
        for _ in range(count):
            pieces = [(np.zeros((0, len(forms))), np.zeros(0))]
            turns = turns % 1 + [chance for _, _, chance in self._plan]
            for k, target, chance in (self._plan[i] for i in np.flatnonzero(turns >= 1)):
                if spent + particles > limit:
                    return parts, spent
                piece, draws = self._run(target, 0.0, particles, effort, floor, limit - spent, rng)
                spent += draws
                if piece is None:
                    return parts, spent
                near = np.flatnonzero((np.abs(piece[0]) >= cuts).any(axis=1))
                values = forms.values(piece[0][near]) - forms.margins[:, None]
                own = near[np.argmin([s.log_tail(row) for s, row in zip(surveys, values, strict=True)], axis=0) == k]
                pieces.append((piece[0][own], piece[1][own] - math.log(chance)))
            parts.append((np.vstack([piece[0] for piece in pieces]), np.hstack([piece[1] for piece in pieces])))
        return parts, spent


def _highest_scores(layout: Layout, sign: int) -> np.ndarray:
    """An upper limit for `sign` times each score: its largest entries get the trait's most extreme values."""
    reach, pool = sign * layout.resting, np.sort(layout.trait.pool)
    for side, extremes in ((1, pool[::-1]), (-1, -pool)):
        chosen = side * sign * layout.values > 0
        columns, sizes = layout.columns[chosen], np.abs(layout.values[chosen])
        order = np.lexsort((-sizes, columns))
        columns, sizes = columns[order], sizes[order]
        ranks = np.minimum(np.arange(len(columns)) - np.searchsorted(columns, columns), len(pool))
        reach = reach + np.bincount(columns, sizes * np.append(np.maximum(extremes, 0), 0)[ranks], len(reach))
    return reach
