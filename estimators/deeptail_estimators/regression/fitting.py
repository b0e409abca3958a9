"""The null model of a score test: a trait fitted on an orthonormal design, perhaps with an offset."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated

import numpy as np
from scipy import special

from deeptail_estimators.association.trait import Trait
from deeptail_estimators.regression.newton import Expansion, logistic_loss, minimise
from deeptail_estimators.regression.shuffling import WithinFit, fit_within_strata, needs_fit_within
from deeptail_estimators.regression.variance import stratum_variances


@dataclass(frozen=True, eq=False)
class NullFit:
    """A trait fitted on an intercept and covariates. Every array has an entry for each analysed person.

    For centred dosages g, the score g'residual is N(0, g'Vg − |basis'g|²) under the null, with V = diag(variances).
    """

    residual: np.ndarray  # of a quantitative trait: scaled to the variance 1, and then multiplied by any `weights`
    variances: np.ndarray  # of `residual`
    basis: np.ndarray
    response: np.ndarray  # the trait: 1 for a case, or divided by `scale` as the residual is
    scale: float
    strata: np.ndarray  # numbered from 0
    only_shuffled: bool  # the strata are too many for the model, which then gives no normal null and no effect
    within: Annotated[WithinFit | None, "within_"]  # the fit within strata, where the permutation null needs one
    weights: np.ndarray | None  # the inverse variances of a quantitative trait, where they go with the covariates

    @cached_property
    def covariates(self) -> np.ndarray:
        """The design in the scale in which dosages g have the fitted values ``covariates @ (g @ basis)``."""
        variances = self.variances[:, None]
        return np.divide(self.basis, variances, out=np.zeros_like(self.basis), where=variances > 1e-12)

    @cached_property
    def fold(self) -> np.ndarray | None:
        """What each person's dosage is multiplied by, so that the values that are shuffled have equal variances."""
        return None if self.weights is None else np.sqrt(self.weights)

    @property
    def has_covariates(self) -> bool:
        """Whether some covariate varies within a stratum."""
        return self.within is not None if self.only_shuffled else self.basis.shape[1] > self.strata.max() + 1

    def trait_to_shuffle(self, *, binary: bool, has_offset: bool = False) -> Trait:
        """The trait as the permutation null shuffles it. Covariates that are constant within strata count as none."""
        y, strata = self.response, self.strata
        if self.within is not None:
            residual = self.within.residual
            return Trait(y, strata, y - residual, self.within.logits) if binary else Trait(residual, strata)
        if self.only_shuffled or not (self.has_covariates or (binary and has_offset)):
            return Trait(y, strata)
        if binary:
            return Trait(y, strata, np.clip(y - self.residual, 0, 1))
        return Trait(self.residual if self.fold is None else self.residual / self.fold, strata)

    def shrinkage(self, largest_square: float) -> float:
        """The factor on observed scores whose covariates were projected out, given their largest squared z.

        The residuals have n − q degrees of freedom, and a shuffle within k strata gives them n − k. A correlation t
        has a tail of about (1 − t²) to the power of half the freedom, and the factor keeps that tail.
        """
        freedom, shuffled = len(self.strata) - self.basis.shape[1], len(self.strata) - int(self.strata.max()) - 1
        share = min(max(largest_square / freedom, 1e-9), 0.999)
        return math.sqrt(-math.expm1(math.log1p(-share) * min(freedom / shuffled, 1)) / share)


def fit_null(
    y: np.ndarray,
    design: np.ndarray,
    strata: np.ndarray,
    *,
    binary: bool,
    only_shuffled: bool = False,
    equal_variances: bool = True,
    weights: np.ndarray | None = None,
    offset: np.ndarray | None = None,
) -> NullFit | None:
    """Fit the trait `y` on the `design`, which holds the strata unless they are `only_shuffled`.

    A quantitative trait may have `weights`, and has a variance for each stratum unless it has `equal_variances`. An
    `offset` is for a binary trait, in log odds. Returns None if the covariates predict the trait exactly.
    """
    groups = None if equal_variances or only_shuffled or not strata.any() else strata
    if (fit := _logistic(y, design, offset) if binary else _linear(y, design, weights, groups)) is None:
        return None
    residual, variances, basis = fit
    scale, within = 1.0 if binary else (y - y.mean()) @ residual / (len(y) - design.shape[1]), None
    if needs_fit_within(strata, binary=binary, unmodelled=only_shuffled) and (
        within := fit_within_strata(y, strata, design, binary=binary, offset=offset)
    ):
        if within.is_exact(y, strata):
            return None
        within = replace(within, residual=within.residual / scale)
    return NullFit(residual, variances, basis, y / scale, scale, strata, only_shuffled, within, weights)


def refit_with_offset(fit: NullFit, design: np.ndarray, offset: np.ndarray, *, binary: bool) -> NullFit | None:
    """Fit the same trait again with one chromosome's predictions as an offset. None if it is then predicted exactly.

    They predict the log odds, or a quantitative trait whose residuals have the variance 1, as ``response`` has.
    """
    y, log_odds = (fit.response, offset.astype(float)) if binary else (fit.response - offset, None)
    found = fit_null(
        y,
        design,
        fit.strata,
        binary=binary,
        only_shuffled=fit.only_shuffled,
        equal_variances=bool((fit.variances == 1).all()),
        weights=fit.weights,
        offset=log_odds,
    )
    return found and replace(found, scale=found.scale * fit.scale)


def weighted_basis(design: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The B for which g'Wg − |B'g|² is the weighted sum of squares of g about its fit on the design."""
    roots = np.sqrt(weights)[:, None]
    return roots * np.linalg.qr(roots * design)[0]


def _linear(
    y: np.ndarray, design: np.ndarray, weights: np.ndarray | None, strata: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Fit by weighted least squares. Each of any `strata` gets the variance of its own residuals."""
    roots = np.ones(len(y)) if weights is None else np.sqrt(weights)
    axes = design if weights is None else np.linalg.qr(roots[:, None] * design)[0]
    y = y - y.mean()
    y *= roots / np.abs(y).max()
    residual = y - axes @ (y @ axes)
    if residual @ residual < 1e-20 * (y @ y):
        return None
    residual /= np.sqrt(residual @ residual / (len(y) - design.shape[1]))
    if strata is None:
        return residual * roots, roots**2, roots[:, None] * axes
    variances = roots**2 * stratum_variances(residual, strata, design.shape[1])
    return residual * roots, variances, weighted_basis(design, variances)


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
    return y - means, variances, weighted_basis(design, variances)
