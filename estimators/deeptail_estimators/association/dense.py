"""The tail of Q where x is dense, as in a set of genes or the groups of Kruskal and Wallis."""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from deeptail_estimators.association.layout import Layout
from deeptail_estimators.association.statistics import Statistics
from deeptail_estimators.core.swaps import swaps_per_level
from deeptail_estimators.core.tails import Replicate, Tail

if TYPE_CHECKING:
    from deeptail_estimators.association.kernels.dense_scores import Slots

# A person's row of x counts as heavy if its sum of squares is this many times the mean.
_HEAVY = 8


class DenseTail(Tail):
    def __init__(self, layout: Layout, forms: Statistics) -> None:
        self.layout, self.forms, trait = layout, forms, layout.trait
        self.total, self.size = int(trait.people[trait.varies].sum()), int(trait.pool_size[trait.varies].sum())
        self.move_cost = (1e-8 if self.total < 4000 else 3e-8) + 4e-10 * len(layout.resting) + 1e-8 * trait.has_odds
        # No state is rarer than this.
        self.max_depth = self.size * math.log(self.total) + float(np.abs(trait.logits).sum())

    @cached_property
    def depth(self) -> float:  # type: ignore[override]
        layout, trait = self.layout, self.layout.trait
        squares = layout.values**2 * trait.variances[layout.strata[layout.stratum[layout.rows]]]
        variances = np.bincount(layout.columns, squares)
        return min(3 + max(self.forms.observed[0] - variances.sum(), 0) / (2 * variances.max()), self.max_depth)

    @property
    def population_factor(self) -> int:  # type: ignore[override]
        """The factor on the particles that keeps the variance of a replicate's ln p near 1.

        With a larger variance, the error of the replicates' mean could not be judged.
        """
        return math.ceil(self.depth / 64)

    @property
    def moves(self) -> float:  # type: ignore[override]
        return swaps_per_level(min(2 * self.size, self.total), self.total, 0.25 * self.size / self.total + 0.05)

    @cached_property
    def _slots(self) -> "Slots":
        from deeptail_estimators.association.kernels.dense_scores import Slots

        layout, trait = self.layout, self.layout.trait
        people = np.flatnonzero(trait.varies[trait.strata])
        people = people[np.argsort(trait.strata[people], kind="stable")]
        places = np.empty(len(trait.strata), np.int64)
        places[people] = np.arange(self.total)
        x = np.zeros((self.total, len(layout.resting)))
        x[places[layout.people[layout.rows]], layout.columns] = layout.values
        counts, movers = trait.people[trait.varies], trait.pool_size[trait.varies]
        edges, stratum = np.append(0, np.cumsum(counts)), np.arange(len(counts)).repeat(movers)
        slots = np.arange(self.size) + (edges[:-1] - np.cumsum(movers) + movers)[stratum]
        values = np.zeros(self.total)
        values[slots] = trait.pool[trait.varies.repeat(trait.pool_size)]
        passed = movers * trait.two_valued  # with two values, swapping two movers changes nothing
        partners = np.column_stack([slots, (edges[:-1] + passed)[stratum], (counts - passed)[stratum]])
        logits = trait.logits[people] if trait.has_odds else np.zeros(0)
        own = np.arange(len(counts)).repeat(counts)
        lengths = ((x - (np.add.reduceat(x, edges[:-1]) / counts[:, None])[own]) ** 2).sum(axis=1)
        is_heavy = lengths > _HEAVY * lengths.mean()
        heavy = np.column_stack([edges[:-1], counts])[own[is_heavy]], np.where(is_heavy, np.cumsum(is_heavy) - 1, -1)
        return Slots(
            x, layout.resting, values, logits, edges, movers, partners, float(self.forms.margins[0]) / 4, *heavy
        )

    def replicate(
        self, particles: int, effort: float, floor: float, limit: float, rng: np.random.Generator
    ) -> Replicate:
        from deeptail_estimators.association.kernels import dense_scores
        from deeptail_estimators.jit import random

        target, floor = float(self.forms.targets[0] // self._slots.unit), max(floor, -self.max_depth - 30)
        return Replicate(
            *dense_scores.split(self._slots, target, particles, effort, floor, limit, random.seed_from(rng))
        )
