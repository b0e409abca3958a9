"""A model of how the variance of a quantitative trait goes with the covariates."""

import numpy as np
from scipy import special

from deeptail_estimators.regression.newton import Expansion, minimise

# A pattern in the squared residuals is modelled only if chance would show one as strong this seldom.
_SIGNIFICANCE = 1e-3
# The fewest people for each coefficient, and the most by which one variance may exceed or fall short of the usual.
_PEOPLE_EACH, _LARGEST_FACTOR = 20, 30.0


def precision_weights(residual: np.ndarray, design: np.ndarray, strata: np.ndarray) -> np.ndarray | None:
    """Each person's inverse variance, with the mean 1, or None if the variances do not differ beyond chance.

    The strata get a variance each, and a gamma model of the squared residuals adds any trend with the orthonormal
    `design`. Either part is used only if Koenker's test asks for it, which holds for any shape of the trait.
    """
    people, squares = np.bincount(strata), residual**2 / np.mean(residual**2)
    variances = np.ones(len(squares))
    by_stratum = np.where(people >= _PEOPLE_EACH, np.bincount(strata, squares) / people, 1.0)[strata]
    if _is_significant(by_stratum, squares, int(np.sum(people >= _PEOPLE_EACH)) - 1):
        variances = np.clip(by_stratum, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
    left = squares / variances
    if len(left) >= _PEOPLE_EACH * design.shape[1] and _is_significant(
        design @ (left @ design), left, design.shape[1] - 1
    ):
        variances = np.clip(variances * _fit_gamma(left, design), 1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
    return None if (variances == 1).all() else 1 / variances / np.mean(1 / variances)


def stratum_variances(residual: np.ndarray, strata: np.ndarray, coefficients: int) -> np.ndarray:
    """Each person's variance under a shuffle within their stratum, allowing for the fitted `coefficients`."""
    people = np.bincount(strata)
    own = np.bincount(strata, residual**2) / np.maximum(people - 1, 1)
    return np.maximum(own * (len(strata) - len(people)) / max(len(strata) - coefficients, 1), 1e-9)[strata]


def _is_significant(fitted: np.ndarray, squares: np.ndarray, freedom: int) -> bool:
    explained = np.sum((fitted - squares.mean()) ** 2) / max(squares.var(), 1e-300)
    return freedom > 0 and bool(special.chdtrc(freedom, explained) < _SIGNIFICANCE)


def _fit_gamma(squares: np.ndarray, design: np.ndarray) -> np.ndarray:
    """The fitted means of a gamma model with a logarithmic link."""

    def expand(coefficients: np.ndarray) -> Expansion:
        logs = np.clip(design @ coefficients, -50, 50)
        ratios = squares * np.exp(-logs)
        return Expansion(float(np.sum(logs + ratios)), (ratios - 1) @ design, (design.T * ratios) @ design)

    return np.exp(design @ minimise(expand, design.shape[1], 1e-6))
