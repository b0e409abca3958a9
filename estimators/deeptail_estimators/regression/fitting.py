"""The null model of a score test: a trait fitted on an orthonormal design, perhaps with an offset."""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from scipy import special

from deeptail_estimators.association.trait import Trait
from deeptail_estimators.regression.newton import Expansion, logistic_loss, minimise
from deeptail_estimators.regression.shuffling import WithinFit, fit_within_strata, needs_fit_within


@dataclass(frozen=True, eq=False)
class NullFit:
    """A trait fitted on an intercept and covariates. Every array has an entry for each analysed person.

    For centred dosages g, the score g'residual is N(0, g'Vg − |basis'g|²) under the null, with V = diag(variances).
    """

    residual: np.ndarray  # scaled to the variance 1 for a quantitative trait
    variances: np.ndarray  # all 1 for a quantitative trait
    basis: np.ndarray
    response: np.ndarray  # the trait: 1 for a case, or divided by `scale` as the residual is
    scale: float
    strata: np.ndarray  # numbered from 0
    only_shuffled: bool  # the strata are too many for the model, which then gives no normal null and no effect
    within: Annotated[WithinFit | None, "within_"]  # the fit within strata, where the permutation null needs one

    def trait_to_shuffle(self, *, binary: bool, has_offset: bool = False) -> Trait:
        """The trait as the permutation null shuffles it. Covariates that are constant within strata count as none."""
        y, strata = self.response, self.strata
        if self.within is not None:
            residual = self.within.residual
            return Trait(y, strata, y - residual, self.within.logits) if binary else Trait(residual, strata)
        if self.only_shuffled or (self.basis.shape[1] <= strata.max() + 1 and not (binary and has_offset)):
            return Trait(y, strata)
        return Trait(y, strata, np.clip(y - self.residual, 0, 1)) if binary else Trait(self.residual, strata)


def fit_null(
    y: np.ndarray,
    design: np.ndarray,
    strata: np.ndarray,
    *,
    binary: bool,
    only_shuffled: bool,
    unmodelled: bool,
    offset: np.ndarray | None = None,
) -> NullFit | None:
    """Fit the trait `y` on the `design`. Returns None if the covariates predict it exactly.

    `unmodelled` says that the strata are not in the design. An `offset` is for a binary trait, in log odds.
    """
    if (fit := _logistic(y, design, offset) if binary else _linear(y, design)) is None:
        return None
    residual, variances, basis = fit
    scale, within = 1.0 if binary else (y - y.mean()) @ residual / (residual @ residual), None
    if needs_fit_within(strata, binary=binary, unmodelled=unmodelled) and (
        within := fit_within_strata(y, strata, design, binary=binary, offset=offset)
    ):
        if within.is_exact(y, strata):
            return None
        within = replace(within, residual=within.residual / scale)
    return NullFit(residual, variances, basis, y / scale, scale, strata, only_shuffled, within)


def refit_with_offset(fit: NullFit, design: np.ndarray, offset: np.ndarray, *, binary: bool) -> NullFit | None:
    """Fit the same trait again with one chromosome's predictions as an offset. None if it is then predicted exactly.

    REGENIE predicts the log odds, or a quantitative trait whose residuals have the variance 1, as ``response`` has.
    """
    offset, apart = offset.astype(float), fit.only_shuffled
    y, log_odds = (fit.response, offset) if binary else (fit.response - offset, None)
    found = fit_null(y, design, fit.strata, binary=binary, only_shuffled=apart, unmodelled=apart, offset=log_odds)
    return found and replace(found, scale=found.scale * fit.scale)


def _linear(y: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    y = y - y.mean()
    y /= np.abs(y).max()
    residual = y - design @ (y @ design)
    if residual @ residual < 1e-20 * (y @ y):
        return None
    return residual / np.sqrt(residual @ residual / (len(y) - design.shape[1])), np.ones(len(y)), design


def _logistic(
    y: np.ndarray, design: np.ndarray, offset: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Fit a logistic model.

    A level of a covariate without cases has no finite coefficient. Its fitted means go to 0, and so its samples drop
    out of every score, which is the right limit.
    """
    start = np.full(len(y), special.logit(y.mean())) + (0 if offset is None else offset - offset.mean())

    def expand(coefficients: np.ndarray) -> Expansion:
        means = special.expit(logits := start + design @ coefficients)
        return Expansion(logistic_loss(y, logits), (y - means) @ design, (design.T * (means * (1 - means))) @ design)

    logits = start + design @ minimise(expand, design.shape[1])
    if logistic_loss(y, logits) < 1e-6:
        return None
    means = special.expit(logits)
    variances = means * special.expit(-logits)
    roots = np.sqrt(variances)[:, None]
    return y - means, variances, roots * np.linalg.qr(roots * design)[0]
