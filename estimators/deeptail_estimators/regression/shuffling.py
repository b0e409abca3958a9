"""Fitting covariates within strata, for a permutation null that shuffles within them.

A logistic model with a coefficient for each small stratum overstates the effects of the covariates, twofold in pairs.
So those are fitted by the likelihood given each stratum's cases, which is also the law that the null draws from.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from deeptail_estimators.core.logits import shift_to_totals
from deeptail_estimators.regression.newton import Expansion, logistic_loss, minimise

# In a larger stratum a coefficient of its own does as well, to about 1 part in this many.
_SMALL = 64


@dataclass(frozen=True, eq=False)
class WithinFit:
    """What is left of a trait once the strata, and the covariates within them, are fitted."""

    residual: np.ndarray
    logits: np.ndarray | None  # for a binary trait, each person's fitted log odds

    def is_exact(self, y: np.ndarray, strata: np.ndarray) -> bool:
        """Whether the covariates predict the trait `y` exactly within strata, so that nothing is left to shuffle."""
        return not np.abs(self.residual).max() > 1e-6 * np.abs(centred_within(y[:, None], strata)).max()


def needs_fit_within(strata: np.ndarray, *, binary: bool, unmodelled: bool) -> bool:
    """Whether the strata are left out of the usual model, or are too small for a logistic one."""
    people = np.bincount(strata)
    return len(people) > 1 and bool(unmodelled or (binary and people.min() <= _SMALL))


def fit_within_strata(
    y: np.ndarray, strata: np.ndarray, design: np.ndarray, *, binary: bool, offset: np.ndarray | None = None
) -> WithinFit | None:
    """Fit the `design` within strata. Returns None if there is no offset and no covariate varies within a stratum."""
    directions, lengths, _ = np.linalg.svd(centred_within(design, strata), full_matrices=False)
    if not (within := directions[:, lengths > 1e-7]).size and offset is None:
        return None
    if binary:
        logits, means = _conditional_logistic(y, strata, within, np.zeros(len(y)) if offset is None else offset)
        return WithinFit(y - means, logits)
    centred = centred_within(y[:, None], strata)[:, 0]
    return WithinFit(centred - within @ (centred @ within), None)


def centred_within(columns: np.ndarray, strata: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Subtract from each column its weighted mean in each stratum."""
    weights = np.ones(len(strata)) if weights is None else weights
    totals = np.maximum(np.bincount(strata, weights), 1e-300)
    means = np.array([np.bincount(strata, weights * column) / totals for column in columns.T]).T
    return columns - means[strata]


def _conditional_logistic(
    y: np.ndarray, strata: np.ndarray, design: np.ndarray, logits: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit the design on top of the `logits`. Returns the logits, and the chances given each stratum's cases.

    The information is Hájek's approximation, which is exact for pairs.
    """
    people = np.bincount(strata)
    widening = np.where(people <= _SMALL, people / np.maximum(people - 1, 1), 1)[strata]

    def expand(coefficients: np.ndarray) -> Expansion:
        loss, means = _conditional_likelihood(y, strata, logits + design @ coefficients)
        weights = means * (1 - means) * widening
        centred = centred_within(design, strata, weights) if design.size else design
        return Expansion(loss, (y - means) @ design, (centred.T * weights) @ centred)

    fitted = logits + design @ minimise(expand, design.shape[1])
    return shift_to_totals(fitted, strata, np.bincount(strata, y)), _conditional_likelihood(y, strata, fitted)[1]


def _conditional_likelihood(y: np.ndarray, strata: np.ndarray, logits: np.ndarray) -> tuple[float, np.ndarray]:
    """Given each stratum's number of cases: minus the log-likelihood, and each person's chance of being a case."""
    people, cases = np.bincount(strata), np.bincount(strata, y).astype(int)
    logits = shift_to_totals(logits, strata, cases)
    means, loss = special.expit(logits), logistic_loss(y, logits)
    varies = (cases > 0) & (cases < people)
    order, first = np.argsort(strata, kind="stable"), np.cumsum(people) - people
    for size, count in np.unique(np.c_[people, cases][varies & (people <= _SMALL)], axis=0).tolist():
        members = order[first[(people == size) & (cases == count), None] + np.arange(size)].T
        chances = means[members]
        before, after = _chances_of_counts(chances, count), _chances_of_counts(chances[::-1], count)[::-1]
        total = before[-1, count]
        means[members] = chances * (before[:-1, :count] * after[1:, count - 1 :: -1]).sum(axis=1) / total
        loss += float(np.log(total).sum())
    return loss, np.where(varies[strata], np.clip(means, 0, 1), y)


def _chances_of_counts(chances: np.ndarray, most: int) -> np.ndarray:
    """By i, k and stratum: the chance of k cases among the first i people."""
    table = np.zeros((len(chances) + 1, most + 1, chances.shape[1]))
    table[0, 0] = 1
    for i, chance in enumerate(chances):
        table[i + 1] = table[i] * (1 - chance)
        table[i + 1, 1:] += table[i, :-1] * chance
    return table
