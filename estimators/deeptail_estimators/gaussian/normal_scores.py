"""The tests of `Association` where the scores are normal. Scans use them; they are no part of the public API."""

from functools import cached_property

import numpy as np

from deeptail_estimators.core.factors import eigenvalues_of, weighted_block
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_estimators.gaussian.least_form import LeastFormTail
from deeptail_estimators.gaussian.quadratic_form import QuadraticForm


class LeastForm(Hypothesis):
    """SKAT-O of scores that are N(0, covariance), with the least p-value taken over the rows of `weights` too."""

    _DEFINITION = ("scores", "covariance", "weights")

    def __init__(self, scores: np.ndarray, covariance: np.ndarray, weights: np.ndarray) -> None:
        self.scores, self.covariance, self.weights = scores, covariance, weights

    @property
    def statistic(self) -> float:
        return self._null.statistic

    @property
    def size(self) -> int:
        return len(self.scores)

    @cached_property
    def _null(self) -> LeastFormTail:
        return LeastFormTail(self.scores, self.covariance, self.weights)


def normal_scores(scores: np.ndarray, covariance: np.ndarray, weights: np.ndarray, test: str) -> Hypothesis:
    """The hypothesis of a ``linear``, ``quadratic`` or ``skato`` test of scores whose null is N(0, covariance).

    `weights` has a row for each block of scores, with 0 for the scores that it leaves out. Only ``skato`` takes several
    rows.
    """
    weights = np.atleast_2d(weights) * (covariance.diagonal() > 0)
    if not len(used := np.flatnonzero(weights.any(axis=0))):
        return QuadraticForm([0.0], 0.0)
    if len(used) < len(scores):
        scores, covariance = scores[used], covariance[np.ix_(used, used)]
    weights = weights[weights.any(axis=1)][:, used]
    if test == "skato":
        return LeastForm(scores, covariance, weights)
    (row,) = weights
    if test == "linear":
        variance = row @ covariance @ row
        # Variants can add up to a constant, which leaves only rounding error.
        varies = variance > 1e-11 * row**2 @ covariance.diagonal()
        return QuadraticForm([variance * varies], (row @ scores) ** 2 * varies)
    eigenvalues = eigenvalues_of(weighted_block(covariance, np.arange(len(row)), row))
    return QuadraticForm(np.where(eigenvalues > 1e-11 * eigenvalues[-1], eigenvalues, 0.0), row**2 @ scores**2)
