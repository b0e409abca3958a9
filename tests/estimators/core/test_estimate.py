"""What `estimate` promises for every hypothesis: its route, its stopping, its repeatability and its errors."""

import math
import pickle

import numpy as np
import pytest

import deeptail as dt

RNG = np.random.default_rng(0)
DEEP = {
    "ce": dt.QuadraticForm([3, 2, 1], 150),
    "imp": dt.AdaptiveSPU([6, 4, 1], [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]]),
    "tilt": dt.TwoSample(RNG.normal(2, 1, 30), RNG.normal(0, 1, 40), "meandiff"),
    "splitting": dt.TwoSample(RNG.normal(2, 1, 30), RNG.normal(0, 1, 40), "ks"),
}


@pytest.mark.parametrize("estimator", DEEP)
class TestEachRareEventEstimator:
    def test_auto_escalates_to_it(self, estimator):
        estimate = dt.estimate(DEEP[estimator], estimator="auto:exact=false")
        assert (estimate.estimator, estimate.status) == (estimator, "ok")
        assert estimate.log10_p_se <= max(0.1 / math.log(10), -0.01 * estimate.log10_p)

    def test_the_seed_alone_decides_the_result(self, estimator):
        first, other = (dt.estimate(DEEP[estimator], estimator=estimator, seed=seed) for seed in (1, 2))
        assert dt.estimate(pickle.loads(pickle.dumps(DEEP[estimator])), estimator=estimator, seed=1) == first
        assert first.log10_p != other.log10_p

    def test_draws_override_precision(self, estimator):
        draws = 2_000_000 if estimator == "splitting" else 30_000
        estimate = dt.estimate(DEEP[estimator], estimator=estimator, precision=1e-6, draws=draws)
        assert estimate.draws == pytest.approx(draws, rel=0.1 if estimator == "splitting" else 0)


def test_auto_takes_an_exact_value_where_it_is_cheaper():
    estimate = dt.estimate(DEEP["ce"])
    assert (estimate.estimator, estimate.draws, estimate.log10_p_se) == ("exact", 0, 0)


def test_auto_stays_with_plain_simulation_for_a_large_p():
    assert dt.estimate(dt.QuadraticForm([3, 2, 1], 8), estimator="auto:exact=false").estimator == "mc"


def test_an_estimator_as_an_object_is_the_same_as_by_name():
    by_name = dt.estimate(DEEP["splitting"], estimator="splitting:particles=32,effort=2")
    assert dt.estimate(DEEP["splitting"], estimator=dt.estimators.Splitting(particles=32, effort=2)) == by_name


def test_plain_simulation_says_when_max_draws_cut_it_short():
    estimate = dt.estimate(dt.QuadraticForm([1], 6), estimator="mc", precision=0.001, max_draws=5000)
    assert estimate.draws == 5000
    assert "max_draws" in estimate.note


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dt.QuadraticForm([1, math.nan], 3), r"eigenvalues\[1\] is nan"),
        (lambda: dt.QuadraticForm([[1, 2]], 3), r"eigenvalues has shape \(1, 2\)"),
        (lambda: dt.QuadraticForm([], 3), "eigenvalues is empty"),
        (lambda: dt.QuadraticForm([1, -1], 3), "positive semi-definite"),
        (lambda: dt.QuadraticForm([1], math.inf), "observed is inf"),
        (lambda: dt.QuadraticForm(["a"], 1), "real numbers"),
        (lambda: dt.AdaptiveSPU([1, 2], np.eye(3)), "give a 2 by 2 matrix"),
        (lambda: dt.AdaptiveSPU([1, 2], [[1, 0.5], [0, 1]]), "not symmetric"),
        (lambda: dt.AdaptiveSPU([1, 2], 2 * np.eye(2)), "not a correlation matrix"),
        (lambda: dt.AdaptiveSPU([1, 2], np.eye(2), (1, 9)), "1 to 8 and infinity"),
        (lambda: dt.estimate(dt.AdaptiveSPU([1, 2, 3], 1.9 * np.eye(3) - 0.9)), "same samples"),
        (lambda: dt.TwoSample([1], [], "ks"), "y is empty"),
        (lambda: dt.TwoSample([1], [2], "t"), "choose from ks, mannwhitney"),
        (lambda: dt.TwoSample([1], [2], "ks", "both"), "choose from two-sided"),
        (lambda: dt.TwoSample([1], [-2], "ratio"), "positive values"),
        (lambda: dt.TwoSample(np.ma.masked_equal([1, 2], 2), [2]), "masked"),
        (lambda: dt.estimate(dt.TwoSample([1, 2], [3], lambda x, y: x)), "one finite number"),
        (lambda: dt.Enrichment([3, 2, 1], [3]), "indices from 0 to 2"),
        (lambda: dt.Enrichment([3, 2, 1], [True, False, False]), "flatnonzero"),
        (lambda: dt.Enrichment([3, 2, 1], [0, 1, 2]), "every gene"),
        (lambda: dt.GaussianStatistic(np.sum, [0, 0], np.eye(2), 1), "axis=1"),
        (lambda: dt.GaussianStatistic(np.sum, [0, 0], [[1, 2], [2, 1]], 1), "not a covariance matrix"),
        (lambda: dt.Simulated(3), "give a function"),
        (lambda: dt.estimate(dt.Simulated(lambda rng, n: n + 1)), "from 0 to n"),
        (lambda: dt.estimate(0.5), "hypothesis is a float"),
        (lambda: dt.estimate(DEEP["ce"], estimator="best"), "auto, mc, ce"),
        (lambda: dt.estimate(DEEP["ce"], estimator="imp"), "does not fit this QuadraticForm"),
        (lambda: dt.estimate(DEEP["imp"], estimator="exact"), "no exact method"),
        (lambda: dt.estimate(DEEP["ce"], estimator="auto:speed=3"), "exact"),
        (lambda: dt.estimate(DEEP["splitting"], estimator="splitting:particles=2"), "give 16 to"),
        (lambda: dt.estimators.Auto(exact="false"), "write it like exact=True"),
        (lambda: dt.estimators.Splitting(64), "by keyword"),
        (lambda: dt.estimate(DEEP["ce"], precision=0), "positive relative error"),
        (lambda: dt.estimate(DEEP["ce"], draws=1.5), "whole number"),
        (lambda: dt.estimate(DEEP["ce"], seed=-1), "at least 0"),
    ],
)
def test_bad_arguments_get_one_line_with_a_remedy(call, message):
    with pytest.raises(ValueError, match=message) as caught:
        call()
    assert "\n" not in str(caught.value)
