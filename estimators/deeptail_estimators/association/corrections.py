"""The observed value of a test whose scores a scan has corrected, for missing calls, relatives or degrees of freedom.

The null stays that of the entries and the trait, so the unshuffled data need not be on the edge of the tail, or in it.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from deeptail_estimators.association.layout import Layout
from deeptail_estimators.association.statistics import TOLERANCE, Statistics
from deeptail_estimators.permutation.pools import Division
from deeptail_estimators.permutation.subset_sum import SubsetSum

_MOST_STARTS, _MOST_STEPS = 16, 20


class Correction(NamedTuple):
    """A score for each column, and how far the root of a statistic may rise without losing its ties."""

    scores: np.ndarray
    step: float

    def count_of(self, raw: np.ndarray, adjusted: np.ndarray) -> np.ndarray:
        """Return the values that count, from those at the unshuffled data and those at the corrected scores."""
        return np.where(adjusted <= raw, adjusted, np.maximum(raw, np.maximum(np.sqrt(adjusted) - self.step, 0) ** 2))


def correct_statistics(forms: Statistics, layout: Layout, correction: Correction) -> None:
    """Give the statistics their corrected values.

    A value that no shuffle reaches would have p = 0. So it is lowered to the highest that a search finds, which is
    never under that of the unshuffled data.
    """
    sums = forms.sums_of(correction.scores)
    wanted, reached = correction.count_of(forms.unshuffled, forms.values(sums[None])[:, 0]), forms.unshuffled
    for form in range(len(forms)):
        if reached[form] < wanted[form] and len(layout.people):
            for values in _climb(forms, layout, form, correction.scores):
                if (reached := np.maximum(reached, values))[form] >= wanted[form]:
                    break
    forms.observe(sums, np.minimum(wanted, reached))


def _climb(forms: Statistics, layout: Layout, form: int, scores: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the statistics of shuffles that make one of them large, by ascent from several directions."""
    own = np.searchsorted(layout.blocks, np.arange(len(scores)), "right") - 1 == forms.blocks[form]
    a, b, _ = forms.terms[form]
    for direction in _starts(layout, scores * own, own):
        height = -1.0
        for _ in range(_MOST_STEPS):
            found = _furthest_scores(layout, a * direction + b * direction.sum() * own)
            yield (values := forms.values(forms.sums_of(found)[None])[:, 0])
            if values[form] <= height:
                break
            height, direction = values[form], found * own


def _starts(layout: Layout, scores: np.ndarray, own: np.ndarray) -> Iterator[np.ndarray]:
    yield from (scores, -scores, 1.0 * own, -1.0 * own)
    heights = np.bincount(layout.columns, layout.values**2, len(own)) * own
    for column in np.argsort(-heights)[: min(own.sum(), _MOST_STARTS)]:
        yield from (sign * np.eye(1, len(own), column)[0] for sign in (1, -1))


def _furthest_scores(layout: Layout, direction: np.ndarray) -> np.ndarray:
    """Return the scores of the shuffle that goes furthest in a direction: it gives values in the order of slopes."""
    trait, rows, own = layout.trait, layout.rows, layout.stratum
    slopes = np.bincount(rows, layout.values * direction[layout.columns])
    order, stratum = np.lexsort((slopes, own)), layout.strata[own]
    people, size, first = trait.people[stratum], trait.pool_size[stratum], trait.pool_first[stratum]
    ranks = np.arange(len(own)) - np.where(slopes[order] < 0, layout.first[own], layout.first[own + 1] - people)
    # In ascending order, a stratum has its pool's negative values, then its base, and then the positive ones.
    low = np.minimum(trait.pool[first + np.minimum(ranks, size - 1)], 0) * (ranks < size)
    high = np.maximum(trait.pool[first + np.maximum(ranks - people + size, 0)], 0) * (ranks >= people - size)
    values = np.empty(len(own))
    values[order] = low + high
    return layout.resting + np.bincount(layout.columns, layout.values * values[rows], len(direction))


def correct_sum(null: SubsetSum, division: Division, unit: float, correction: Correction) -> SubsetSum:
    """Return the two-sided null of a subset's sum at its corrected value. The score is `unit` times the centred sum."""
    raw, score = np.square(null.statistic), correction.scores.sum()
    distance = math.sqrt(counted := correction.count_of(raw, score**2))
    people, sizes = division.people, division.sizes
    totals, squares = (np.bincount(division.strata, division.values**power, len(people)) for power in (1, 2))
    variance = (squares - totals**2 / people) @ (sizes * (people - sizes) / people / np.maximum(people - 1, 1))
    if abs(counted - raw) <= TOLERANCE * raw or variance <= TOLERANCE**1.5 * squares.sum():
        return null
    # The pools hold integers in proportion to the values.
    pools = null.pools
    mean, spread = pools.moments(pools.values)
    reach = min(distance / unit * math.sqrt(spread / variance), max(null.most - mean, mean - null.least))
    reach -= TOLERANCE * (reach + math.sqrt(spread)) + null.tolerance
    low, high = math.floor(mean - reach), math.ceil(mean + reach)
    corrected = SubsetSum(pools, low, high, math.copysign(distance, score), null.tolerance)
    corrected.observed_is_high = bool(pools.taken @ pools.values > mean)
    return corrected
