import math

import numba
import numpy as np
import pytest
from scipy import stats

import deeptail as dt
from tests import answers
from tests.cases import Case, gaussian_cases, median_case
from tests.design_answers import every_shuffle


@pytest.mark.parametrize("case", gaussian_cases(15), ids=lambda case: case.name)
def test_gaussian_statistics_reach_1e_15(case):
    estimate = dt.estimate(case.hypothesis)
    assert (estimate.estimator, estimate.status) == ("splitting", "ok")
    assert abs(case.errors_off(estimate)) < 4
    assert estimate.log10_p_se < 0.16


def test_a_bounded_statistic_that_cannot_reach_the_observed_value_gives_a_bound():
    estimate = dt.estimate(dt.GaussianStatistic(lambda y: np.cos(y[:, 0]), [0], [[1]], 1.5), estimator="splitting")
    assert (estimate.status, estimate.log10_p_low) == ("bound", -math.inf)
    assert "out of reach" in estimate.note


@pytest.mark.parametrize(("observed", "status"), [(2.0, "ok"), (2.5, "bound")])
def test_a_null_without_variance_is_decided_by_its_mean(observed, status):
    estimate = dt.estimate(dt.GaussianStatistic(lambda y: y.sum(axis=1), [1, 1], np.zeros((2, 2)), observed))
    assert (estimate.status, estimate.log10_p == 0) == (status, status == "ok")


def test_a_statistic_that_gives_nan_fails_with_the_reason():
    estimate = dt.estimate(dt.GaussianStatistic(lambda y: np.where(y[:, 0] > 2, np.nan, y[:, 0]), [0], [[1]], 5))
    assert estimate.status == "failed"
    assert "NaN" in estimate.note


def spread(x, y):
    return np.ptp(x) - np.ptp(y)


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize("estimator", ["mc", "exact", "splitting"])
def test_a_python_statistic_agrees_with_enumeration(alternative, estimator):
    x, y = [0, 3, 3, 9], [2, 3, 4, 4, 5, 6]
    case = Case("range", dt.TwoSample(x, y, spread, alternative), answers.enumerated(x, y, spread, alternative))
    assert abs(case.errors_off(dt.estimate(case.hypothesis, estimator=estimator))) < 4


def test_a_compiled_difference_of_medians_reaches_a_far_tail():
    case = median_case(numba.njit(lambda x, y: np.median(x) - np.median(y)), 15, 31, 6)
    estimate = dt.estimate(case.hypothesis, precision=0.15)
    assert estimate.estimator == "splitting"
    assert abs(case.errors_off(estimate)) < 4


def test_a_statistic_that_changes_its_arguments_is_refused():
    def sorting(x, y):
        x.sort()
        return x[0] - y[0]

    with pytest.raises(ValueError, match="changes its arguments"):
        dt.estimate(dt.TwoSample([3, 1, 2], [6, 5, 4], sorting))


def test_a_simulated_null_gives_the_clopper_pearson_interval():
    estimate = dt.estimate(dt.Simulated(lambda rng, n: rng.binomial(n, 0.003)), draws=250_000)
    hits = int(estimate.details["hits"])
    assert stats.binomtest(hits, 250_000, 0.003).pvalue > 1e-4
    assert 10**estimate.log10_p == pytest.approx((hits + 1) / 250_001)
    interval = stats.binomtest(hits, 250_000).proportion_ci()
    assert (10**estimate.log10_p_low, 10**estimate.log10_p_high) == pytest.approx(interval)


def test_a_simulated_null_that_never_hits_ends_with_a_bound():
    estimate = dt.estimate(dt.Simulated(lambda rng, n: 0), max_draws=10**5)
    assert (estimate.status, estimate.draws) == ("bound", 10**5)
    assert 10**estimate.log10_p_high == pytest.approx(1 - 0.025**1e-5)


def test_a_variance_ratio_reaches_the_cluster_that_is_rare_at_the_early_levels():
    def log_ratio(x, y, axis):
        return np.log(np.maximum(x.var(axis), 1e-12) / y.var(axis))

    x, y = np.repeat([0, 1, 2], [5, 4, 3]), np.repeat([0, 1, 2, *range(10, 22)], [4, 4, 2, *[5] * 12])
    found = dt.estimate(dt.TwoSample(x, y, log_ratio, "less"))
    assert found.log10_p == pytest.approx(-8.13, abs=3.5 * found.log10_p_se)


def test_a_steep_part_of_a_normal_tail_is_found():
    def either(z):
        return np.maximum(z[:, :4].sum(axis=1) / 2, 5 * z[:, 4:].sum(axis=1) - 62)

    found = dt.estimate(dt.GaussianStatistic(either, np.zeros(8), np.eye(8), 8))
    assert found.log10_p == pytest.approx(np.log10(stats.norm.sf([7, 8]).sum()), abs=3.5 * found.log10_p_se)


@pytest.mark.parametrize("vectorized", [False, True])
def test_rows_of_several_columns_in_strata_agree_with_an_enumeration(vectorized):
    def distance(x, y, axis=-2):
        return ((x.mean(axis) - y.mean(axis)) ** 2).sum(-1)

    rows, strata = np.random.default_rng(0).normal(size=(12, 3)) + (np.arange(12) < 5)[:, None], np.arange(12) % 3
    shuffled = rows[every_shuffle(strata)]
    null = distance(shuffled[:, :5], shuffled[:, 5:])
    hypothesis = dt.TwoSample(rows[:5], rows[5:], distance, "greater", strata=strata, vectorized=vectorized)
    for estimator in ("exact", "mc", "splitting"):
        found = dt.estimate(hypothesis, estimator=estimator)
        assert found.log10_p == pytest.approx(
            np.log10(np.mean(null >= null[0] - 1e-9)), abs=4 * found.log10_p_se + 1e-9
        )


def test_a_function_that_is_wrongly_called_vectorized_is_refused():
    with pytest.raises(ValueError, match="gives other values for many divisions at once"):
        dt.estimate(dt.TwoSample([1, 2, 3], [4, 5, 7], lambda x, y, axis: x.mean() - y.mean(), vectorized=True))
