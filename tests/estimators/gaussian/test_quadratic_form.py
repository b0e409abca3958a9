import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import deeptail as dt
from tests import answers
from tests.cases import Case, quadratic_cases


@pytest.mark.parametrize("degrees", [1, 2, 5, 100, 3000])
@pytest.mark.parametrize("excess", [0.01, 0.9, 1.0, 3.0, 40.0, 5000.0])
def test_equal_eigenvalues_give_the_chi_squared_tail(degrees, excess):
    hypothesis = dt.QuadraticForm([2.5] * degrees, 2.5 * degrees * excess)
    answer = answers.chi2_tail(degrees * excess, degrees)
    for estimator in ("exact", "ce"):
        assert dt.estimate(hypothesis, estimator=estimator).log10_p == pytest.approx(answer, rel=1e-8, abs=1e-8)


@given(st.lists(st.integers(1, 10**6), min_size=1, max_size=12, unique=True), st.floats(-3, 3.5), st.integers(-30, 30))
def test_inversion_matches_a_sum_of_exponentials_at_any_scale(distinct, excess, exponent):
    observed, unit = 2 * sum(distinct) * 10**excess, 10.0**exponent
    estimate = dt.estimate(dt.QuadraticForm(np.repeat(distinct, 2) * unit, observed * unit), estimator="exact")
    assert estimate.log10_p == pytest.approx(answers.paired_quadratic_tail(distinct, observed), rel=1e-7, abs=1e-8)


@given(st.integers(1, 4), st.integers(0, 3000), st.floats(0.004, 1), st.floats(-8, 8))
def test_inversion_matches_a_series_around_the_mean_of_a_wide_spectrum(spikes, bulk, level, deviations):
    values = np.concatenate([np.linspace(1, 0.5, spikes), np.linspace(level, level / 2, bulk)])
    observed = max(values.sum() + deviations * math.sqrt(2 * values @ values), 0.01)
    estimate = dt.estimate(dt.QuadraticForm(values, observed), estimator="exact")
    assert estimate.log10_p == pytest.approx(answers.quadratic_tail(values, observed), abs=1e-8)


def test_cross_entropy_is_right_on_uneven_spectra():
    for case in quadratic_cases(30, seed=11):
        estimate = dt.estimate(case.hypothesis, estimator="ce", precision=0.02)
        assert abs(case.errors_off(estimate)) < 4, case.name
        assert estimate.details["effective_draws"] > 100


def test_cross_entropy_reaches_far_below_the_smallest_float():
    case = Case("deep", dt.QuadraticForm([3, 3, 1, 1], 30_000), answers.paired_quadratic_tail([3, 1], 30_000))
    assert case.log10_p < -2000
    assert abs(case.errors_off(dt.estimate(case.hypothesis, estimator="ce", precision=0.02))) < 4


def test_plain_simulation_is_right_on_uneven_spectra():
    for case in quadratic_cases(10, depths=(1.2, 3), seed=12):
        assert abs(case.errors_off(dt.estimate(case.hypothesis, estimator="mc", precision=0.05))) < 4, case.name


@pytest.mark.parametrize("estimator", ["auto", "auto:exact=false", "mc", "ce", "exact"])
class TestEdges:
    @pytest.mark.parametrize(("eigenvalues", "observed"), [([1, 2], 0), ([1, 2], -3), ([0, 0], 0), ([5, 1], 1e-12)])
    def test_p_of_one(self, estimator, eigenvalues, observed):
        estimate = dt.estimate(dt.QuadraticForm(eigenvalues, observed), estimator=estimator)
        assert estimate.status == "ok"
        assert estimate.log10_p == pytest.approx(0, abs=1e-6)

    def test_a_value_that_a_null_without_variance_cannot_reach_is_a_bound(self, estimator):
        estimate = dt.estimate(dt.QuadraticForm([0, 0], 1), estimator=estimator, max_draws=10**4)
        assert (estimate.status, estimate.log10_p_low) == ("bound", -math.inf)
        assert estimate.note

    def test_eigenvalues_that_are_zero_or_rounded_below_it_change_nothing(self, estimator):
        case = Case("singular", dt.QuadraticForm([4, 0, -1e-12], 4 * 6.0), answers.chi2_tail(6.0, 1))
        assert abs(case.errors_off(dt.estimate(case.hypothesis, estimator=estimator))) < 4
