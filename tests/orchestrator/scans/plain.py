"""The score test written plainly, with whole matrices and statsmodels, to check the scans against."""

import numpy as np
import statsmodels.api as sm
from scipy import optimize, special


def score_test(values, y, covariates):
    """The scores of the columns of `values`, and their null covariance."""
    x = np.column_stack([np.ones(len(y)), *covariates])
    if len(set(y)) == 2:
        means = sm.GLM(y, x, sm.families.Binomial()).fit(tol=1e-13).fittedvalues
        v = np.diag(means * (1 - means))
        return values.T @ (y - means), values.T @ (v - v @ x @ np.linalg.inv(x.T @ v @ x) @ x.T @ v) @ values
    fit = sm.OLS(y, x).fit()
    return values.T @ fit.resid / np.sqrt(fit.scale), values.T @ (np.eye(len(y)) - x @ np.linalg.pinv(x)) @ values


def assert_quadratic_form(hypothesis, scores, covariance):
    expected = np.linalg.eigvalsh(covariance)
    np.testing.assert_allclose(hypothesis.observed, scores @ scores, rtol=1e-7)
    np.testing.assert_allclose(hypothesis.eigenvalues, expected, atol=1e-7 * expected[-1])


def firth_fit(x, y):
    """The last coefficient and its standard error, from a general optimiser of the penalised likelihood."""

    def information(coefficients):
        means = special.expit(x @ coefficients)
        return (x.T * means * (1 - means)) @ x

    def loss(coefficients):
        logits = x @ coefficients
        return np.logaddexp(0, logits).sum() - y @ logits - np.linalg.slogdet(information(coefficients))[1] / 2

    best = optimize.minimize(loss, np.zeros(x.shape[1]), jac="3-point").x
    return best[-1], np.sqrt(np.linalg.inv(information(best))[-1, -1])
