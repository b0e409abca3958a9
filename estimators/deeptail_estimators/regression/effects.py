"""The effect of a burden on the trait, adjusted for the covariates, at a cost that grows only with the carriers."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from deeptail_estimators.regression.fitting import NullFit, weighted_basis
from deeptail_estimators.regression.newton import Expansion, logistic_loss, minimise

# People whose fitted chance is closer to 0 or 1 are predicted by the covariates, and say nothing of the burden.
_LEAST_VARIANCE = 1e-8
_PEOPLE_AT_ONCE = 1 << 14
# The fit treats at most so many people exactly, unless the others' log odds move by more than this root mean square.
_MOST_EXACT, _SMALL_MOVE = 2000, 0.08
# The gain in the penalised log-likelihood under which a fit ends.
_CONVERGED = 1e-4
_NONE = math.nan, math.nan


class Burden(NamedTuple):
    """A weighted sum of dosages, listed only for the people in whom it is not zero."""

    people: np.ndarray
    values: np.ndarray
    carriers: np.ndarray  # positions in `people` of those with a called minor allele, and not only missing calls


class LinearEffects:
    """Effects of burdens on a quantitative trait, by weighted least squares and in the trait's units."""

    def __init__(self, fit: NullFit) -> None:
        self._residual, self._scale = fit.residual, fit.scale
        self._weights = np.ones(len(fit.residual)) if fit.weights is None else fit.weights
        is_plain = np.array_equal(self._weights, fit.variances)
        self._basis = fit.basis if is_plain else weighted_basis(fit.covariates, self._weights)

    def of(self, burden: Burden) -> tuple[float, float]:
        """The effect and its standard error."""
        people, values = burden[:2]
        explained, whole = values @ self._basis.take(people, axis=0), values**2 @ self._weights[people]
        if (variance := whole - explained @ explained) <= 1e-9 * whole:
            return _NONE
        score, freedom = values @ self._residual[people], len(self._basis) - self._basis.shape[1]
        left = max(freedom - score**2 / variance, 0) / (freedom - 1)
        return self._scale * score / variance, self._scale * math.sqrt(left / variance)


class _Block(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    offset: np.ndarray


class FirthEffects:
    """Effects of burdens on a binary trait, in log odds, by Firth's penalised likelihood.

    That has a finite maximum even if every carrier is a case.

    A fit starts from that without the burden. For all but the carriers the likelihood is taken as quadratic about that
    fit, so they enter through totals. If the burden moves their log odds too far for that, everybody is fitted.
    """

    def __init__(self, fit: NullFit) -> None:
        self._y, self._basis, variances = fit.response, fit.basis, fit.variances
        self._informative = variances > _LEAST_VARIANCE
        self._inverse = np.where(self._informative, 1 / np.maximum(variances, _LEAST_VARIANCE), 0)
        self._logits = np.where(self._informative, special.logit(np.clip(self._y - fit.residual, 1e-9, 1 - 1e-9)), 0)
        self._residuals = np.zeros(len(self._y))
        size = self._basis.shape[1]
        change, self._information = _firth(_Everybody(self, None), np.zeros(size), np.zeros((size, size)))
        self._covariance = np.linalg.inv(self._information)
        for people, (x, y, offset) in zip(self.pieces(), _Everybody(self, None), strict=True):
            self._logits[people] = logits = offset + x @ change
            self._residuals[people] = _firth_residuals(x, y, special.expit(logits), self._covariance)[0]
        self._variances = self._informative * special.expit(self._logits) * special.expit(-self._logits)
        self._total = self._variances.sum()

    def pieces(self) -> Iterator[np.ndarray]:
        people = np.flatnonzero(self._informative)
        return (people[start : start + _PEOPLE_AT_ONCE] for start in range(0, len(people), _PEOPLE_AT_ONCE))

    def block(self, people: np.ndarray, values: np.ndarray | None) -> _Block:
        x = self._basis.take(people, axis=0) * self._inverse[people, None]
        return _Block(x if values is None else np.column_stack([x, values]), self._y[people], self._logits[people])

    def of(self, burden: Burden) -> tuple[float, float]:
        """The effect and its standard error."""
        people, values, exact = burden
        weighted = values * self._variances[people]
        whole, cross = weighted @ values, (weighted * self._inverse[people]) @ self._basis.take(people, axis=0)
        if whole - cross @ self._covariance @ cross <= 1e-7 * whole:
            return _NONE
        unit = math.sqrt(whole)
        values = values / unit
        information, gradient = np.ones((len(cross) + 1,) * 2), np.zeros(len(cross) + 1)
        information[:-1, :-1], information[-1, :-1], information[:-1, -1] = self._information, *[cross / unit] * 2
        gradient[-1] = values @ self._residuals[people]
        exact = exact[self._informative[people[exact]]]
        if len(exact) > _MOST_EXACT:
            exact = exact[np.argsort(values[exact], kind="stable")[-_MOST_EXACT:]]
        block = self.block(people[exact], values[exact])
        information -= (block.x.T * self._variances[people[exact]]) @ block.x
        gradient -= self._residuals[people[exact]] @ block.x
        change, found = _firth([block], gradient, information)
        if not change @ information @ change <= _SMALL_MOVE**2 * (self._total - self._variances[people[exact]].sum()):
            everybody = _Everybody(self, np.bincount(people, values, len(self._y)))
            change, found = _firth(everybody, 0 * gradient, 0 * information)
        return change[-1] / unit, math.sqrt(np.linalg.inv(found)[-1, -1]) / unit


class _Everybody:
    """The blocks of all people, made anew for each pass so that no second design is held."""

    def __init__(self, model: FirthEffects, burden: np.ndarray | None) -> None:
        self._model, self._burden = model, burden

    def __iter__(self) -> Iterator[_Block]:
        for people in self._model.pieces():
            yield self._model.block(people, None if self._burden is None else self._burden[people])


def _firth(blocks: Iterable[_Block], gradient: np.ndarray, rest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit by Firth's method, and return the coefficients and their information.

    People outside the blocks add `gradient` and the information `rest`.

    The penalty is that of h/2 more cases and h/2 more controls for a person of leverage h, so the curvature counts each
    person 1 + h times. Plain scoring would swing for ever about the fit to a single carrier.
    """
    # The ridge is for a covariate that only sets apart people who are left out.
    ridge, informations = 1e-9 * np.eye(len(gradient)), []

    def expand(change: np.ndarray) -> Expansion:
        loss, information, means = float(change @ (rest @ change / 2 - gradient)), rest + ridge, []
        for x, y, offset in blocks:
            means.append(special.expit(logits := offset + x @ change))
            loss += logistic_loss(y, logits)
            information += (x.T * (means[-1] * (1 - means[-1]))) @ x
        inverse, score, curvature = np.linalg.inv(information), gradient - rest @ change, information.copy()
        for (x, y, _), chances in zip(blocks, means, strict=True):
            residuals, leverages = _firth_residuals(x, y, chances, inverse)
            score += residuals @ x
            curvature += (x.T * (leverages * chances * (1 - chances))) @ x
        informations.append(information)
        return Expansion(loss - np.linalg.slogdet(information)[1] / 2, score, curvature)

    return minimise(expand, len(gradient), _CONVERGED), informations[-1]


def _firth_residuals(
    x: np.ndarray, y: np.ndarray, means: np.ndarray, inverse: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each person's residual in the gradient of the penalised likelihood, and their leverage."""
    leverages = means * (1 - means) * np.einsum("ij,ij->i", x @ inverse, x)
    return y - means + leverages * (0.5 - means), leverages
