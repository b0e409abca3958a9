"""Gene set enrichment in a ranked list (Subramanian et al. 2005)."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from deeptail_estimators.core import checks
from deeptail_estimators.core.errors import ArgumentError
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_estimators.enrichment.ranking import Ranking, ranking_of
from deeptail_estimators.enrichment.tails import RandomSets, TailEvent

# Scores that differ by less than this are equal but for rounding. It covers the rounding of the weights.
TOLERANCE = 1e-10


class Enrichment(Hypothesis):
    """A test of whether a gene set lies towards one end of a ranked list.

    The p-value is the probability that a random set of the same size has as extreme a running-sum score, weighted by
    |scores|. This null ignores correlation between genes.

    Args:
        scores: A number for each gene, by which the genes are ranked. Equal scores keep the order in which they are
            given.
        members: The genes of the set, as indices into `scores`.
        alternative: The ``two-sided`` p-value is conditional on the sign of the score. ``greater`` tests the top of the
            list and ``less`` the bottom, each by its own extreme and unconditionally.

    >>> import deeptail as dt
    >>> top = dt.Enrichment(scores=[3, 2, 1, -1, -2, -3], members=[0, 1], alternative="greater")
    >>> top.statistic, top.leading_edge.tolist()
    (1.0, [0, 1])
    """

    _DEFINITION = ("scores", "members", "alternative")

    def __init__(self, scores: ArrayLike, members: ArrayLike, alternative: checks.Alternative = "two-sided") -> None:
        self.scores = ranking_of(checks.vector("scores", scores).tobytes()).scores
        self.alternative = checks.one_of("alternative", alternative, checks.ALTERNATIVES)
        given = np.asarray(list(members) if isinstance(members, set | frozenset) else members)
        if given.ndim != 1 or given.dtype.kind not in "iu" or not len(given):
            raise ArgumentError("members must be a list of indices into scores; for a mask, give np.flatnonzero(mask)")
        self.members = np.unique(given).astype(np.int64)
        if self.members[0] < 0 or self.members[-1] >= len(self.scores):
            wrong = self.members[0] if self.members[0] < 0 else self.members[-1]
            raise ArgumentError(f"members include {wrong}; give indices from 0 to {len(self.scores) - 1}")
        if len(self.members) == len(self.scores):
            raise ArgumentError("members include every gene, so there are none to compare with; give the whole ranking")

    @property
    def statistic(self) -> float:
        """The enrichment score, which is negative for the bottom of the list."""
        return self._peak[0]

    @property
    def size(self) -> int:
        return len(self.members)

    @property
    def leading_edge(self) -> np.ndarray:
        """The members up to the peak, as indices into the scores, the most extreme first."""
        return self._peak[1]

    @property
    def normalised_score(self) -> float:
        """NES: the score over the absolute mean of null scores of the same sign; NaN if those are too rare."""
        means = self._ranking.null_means(self.size, self._is_two_sided)
        return self.statistic / means[self._at_bottom]

    @cached_property
    def _ranking(self) -> Ranking:
        return ranking_of(self.scores.tobytes())

    @property
    def _is_two_sided(self) -> bool:
        return self.alternative == "two-sided"

    @cached_property
    def _peak(self) -> tuple[float, np.ndarray]:
        ranked, peaks = self._ranking, []
        top = np.sort(ranked.positions[self.members])
        for bottom, positions in enumerate((top, len(self.scores) - 1 - top[::-1])):
            running = np.cumsum(ranked.weights[bottom][positions])
            sums = running / running[-1] - (positions - np.arange(self.size)) / (len(self.scores) - self.size)
            edge = (ranked.order[::-1] if bottom else ranked.order)[positions[: sums.argmax() + 1]]
            peaks.append((float(sums.max()), edge))
        (lead, top_edge), (trail, bottom_edge) = peaks
        if self._is_two_sided and abs(lead - trail) <= TOLERANCE:
            return 0.0, top_edge[:0]
        at_top = lead > trail if self._is_two_sided else self.alternative == "greater"
        return (lead, top_edge) if at_top else (-trail, bottom_edge)

    @property
    def _at_bottom(self) -> bool:
        return self.statistic < 0 or self.alternative == "less"

    @cached_property
    def _null(self) -> RandomSets:
        edge, last = self.leading_edge, len(self.scores) - 1
        peak = int(self._ranking.positions[edge[-1]]) if len(edge) else 0
        peak, target = last - peak if self._at_bottom else peak, abs(self.statistic) - TOLERANCE
        return RandomSets(TailEvent(self._ranking, self._at_bottom, self.size, target, self._is_two_sided, peak))
