"""Burden, SKAT, SKAT-O and the omnibus test where the scores are normal."""

import math

import numpy as np
import pytest
from scipy import stats

import deeptail as dt
from deeptail_estimators.gaussian.normal_scores import normal_scores
from tests.normal_answers import RHOS, forms, least_form_cases


def gene(size, rng):
    factor = rng.standard_normal((size, size)) * rng.lognormal(size=size) + 0.7
    return factor, factor @ factor.T


@pytest.mark.parametrize(("estimator", "depths"), [("mc", (0.3, 2)), ("tilt", (0.3, 300)), ("auto", (1, 100))])
def test_the_least_p_value_agrees_with_an_integral(estimator, depths):
    for case in least_form_cases(9, 1, depths):
        found = dt.estimate(case.hypothesis, estimator=estimator, precision=0.03)
        assert found.status == "ok"
        assert abs(found.log10_p - case.log10_p) < 4 * found.log10_p_se + 1e-5


@pytest.mark.parametrize("blocks", [1, 3])
def test_the_least_p_value_of_many_variants_agrees_with_ranks_among_plain_draws(blocks):
    rng, draws = np.random.default_rng(blocks), 100_000
    factor, covariance = gene(15, rng)
    weights = rng.lognormal(size=(blocks, 15)) * (rng.random((blocks, 15)) < 0.7)
    scores = factor @ rng.standard_normal((15, draws))
    own = stats.rankdata(-forms(scores, weights), axis=1)
    for hits in (1000, 40_000):
        chosen = np.argsort(own.min(axis=0))[hits]
        found = dt.estimate(normal_scores(scores[:, chosen], covariance, weights, "skato"), precision=0.01)
        assert abs(found.log10_p * math.log(10) - math.log(hits / draws)) < 4 * math.sqrt(1 / hits + 1e-4)
        best = own[:, chosen].reshape(blocks, -1).min(axis=0)
        assert best[found.details["best_rho"] == RHOS] < best.min() + 4 * math.sqrt(best.min())


def test_blocks_of_independent_variants_give_sidaks_correction():
    rng = np.random.default_rng(0)
    _, covariance = gene(40, rng)
    scores, weights = np.append(covariance[0] * 21 / covariance[0, 0] ** 0.5, np.zeros(80)), np.ones((1, 40))
    alone = dt.estimate(normal_scores(scores[:40], covariance, weights, "skato"), precision=0.01)
    three = normal_scores(scores, np.kron(np.eye(3), covariance), np.kron(np.eye(3), weights), "skato")
    assert alone.log10_p < -30
    assert dt.estimate(three, precision=0.01).log10_p == pytest.approx(alone.log10_p + math.log10(3), abs=0.025)


@pytest.mark.parametrize("test", ["linear", "quadratic", "skato"])
def test_variants_in_perfect_ld_give_the_exact_tail_of_one(test):
    found = dt.estimate(normal_scores(np.full(3, 40.0), np.full((3, 3), 4.0), np.array([[1.0, 2, 0]]), test))
    assert found.estimator == "exact"
    assert found.log10_p == pytest.approx(math.log10(2 * stats.norm.sf(20)))


def test_burden_is_the_tail_of_the_weighted_sum():
    covariance, weights = np.array([[2.0, 1], [1, 3]]), np.array([[1.0, 2]])
    found = dt.estimate(normal_scores(np.array([-9.0, -12]), covariance, weights, "linear"))
    assert found.log10_p == pytest.approx(math.log10(2 * stats.norm.sf(33 / math.sqrt(18))))


def test_a_constant_burden_and_scores_of_zero_are_not_extreme():
    scores, covariance, weights = np.array([6, -6 + 1e-13]), np.array([[1.0, -1], [-1, 1]]), np.ones((1, 2))
    assert dt.estimate(normal_scores(scores, covariance, weights, "linear")).log10_p == 0
    found = dt.estimate(normal_scores(scores, covariance, weights, "skato"))
    assert found.log10_p == pytest.approx(math.log10(2 * stats.norm.sf(6)))
    assert dt.estimate(normal_scores(np.zeros(2), np.eye(2), weights, "skato")).log10_p == 0
    assert dt.estimate(normal_scores(scores, np.eye(2), 0 * weights, "skato")).log10_p == 0
