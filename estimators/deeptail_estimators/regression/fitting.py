"""Fitting a trait on an orthonormal design, perhaps with an offset."""

from collections.abc import Mapping

import numpy as np
from scipy import special

from deeptail_estimators.regression.shuffling import fitted_within
from deeptail_storage.errors import InputError


def fitted(
    y: np.ndarray,
    design: np.ndarray,
    strata: np.ndarray,
    *,
    binary: bool,
    only_shuffled: bool,
    unmodelled: bool,
    offset: np.ndarray | None = None,
) -> dict[str, np.ndarray] | None:
    """The arrays of a `NullModel`, or None if the covariates predict the trait.

    `unmodelled` strata are not in the design. An `offset` is for a binary trait, in log odds.
    """
    if (fit := _logistic(y, design, offset) if binary else _linear(y, design)) is None:
        return None
    if (within := fitted_within(y, strata, design, binary, unmodelled, offset)) is None:
        return None
    arrays = dict(zip(("residual", "variances", "basis"), fit, strict=True))
    scale = 1.0 if binary else (y - y.mean()) @ fit[0] / (fit[0] @ fit[0])
    arrays |= {"response": y / scale, "scale": np.array([scale]), "strata": strata}
    if within:
        arrays |= within | {"within_residual": within["within_residual"] / scale}
    return arrays | {"only_shuffled": np.array([only_shuffled])}


def refitted(arrays: Mapping[str, np.ndarray], binary: bool, offset: np.ndarray) -> dict[str, np.ndarray]:
    """A model's arrays with one chromosome's predictions as an offset.

    REGENIE predicts the log odds, or a quantitative trait whose residuals have the variance 1, as ``response`` has.
    """
    y, design, strata = arrays["response"], arrays["design" if binary else "basis"], arrays["strata"]
    offset, apart = offset.astype(float), bool(arrays["only_shuffled"])
    y, log_odds = (y, offset) if binary else (y - offset, None)
    found = fitted(y, design, strata, binary=binary, only_shuffled=apart, unmodelled=apart, offset=log_odds)
    if found is None:
        raise InputError(
            "the covariates and --pred predict the trait exactly; give the predictions of REGENIE's step 1"
        )
    kept = {name: values for name, values in arrays.items() if not name.startswith("within_")}
    return kept | found | {"scale": found["scale"] * arrays["scale"]}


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
    """Newton's method, with the step halved until the fit improves.

    A level of a covariate without cases has no finite coefficient. Its fitted means go to 0, and so its samples drop
    out of every score, which is the right limit.
    """

    def loss(logits: np.ndarray) -> float:
        return float(np.logaddexp(0, np.where(y == 1, -logits, logits)).sum())

    logits = np.full(len(y), special.logit(y.mean())) + (0 if offset is None else offset - offset.mean())
    current = loss(logits)
    for _ in range(200):
        means = special.expit(logits)
        information = (design.T * (means * (1 - means))) @ design
        step = design @ np.linalg.lstsq(information, (y - means) @ design, rcond=1e-14)[0]
        while (trial := loss(logits + step)) > current * (1 + 1e-12):
            step /= 2
        logits, gain, current = logits + step, current - trial, trial
        if gain < 1e-10:
            break
    if current < 1e-6:
        return None
    means = special.expit(logits)
    variances = means * special.expit(-logits)
    roots = np.sqrt(variances)[:, None]
    return y - means, variances, roots * np.linalg.qr(roots * design)[0]
