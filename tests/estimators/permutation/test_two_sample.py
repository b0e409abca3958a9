import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import deeptail as dt
from tests import answers
from tests.cases import Case, two_sample_cases

STATISTICS = ("ks", "mannwhitney", "meandiff", "ratio")
ALTERNATIVES = ("two-sided", "greater", "less")
# Tenths make sums that are equal on paper and unequal in floating point.
GROUPS = st.lists(st.integers(1, 9).map(lambda tenths: tenths / 10), min_size=1, max_size=5)


@pytest.mark.parametrize("statistic", STATISTICS)
@given(x=GROUPS, y=GROUPS, alternative=st.sampled_from(ALTERNATIVES))
def test_small_tied_samples_agree_with_enumeration(statistic, x, y, alternative):
    case = Case("small", dt.TwoSample(x, y, statistic, alternative), answers.enumerated(x, y, statistic, alternative))
    assert dt.estimate(case.hypothesis, estimator="exact").log10_p == pytest.approx(case.log10_p, abs=1e-9)
    plain = dt.estimate(case.hypothesis, estimator="mc", draws=20_000)
    assert stats.binomtest(int(plain.details["hits"]), 20_000, min(10**case.log10_p, 1)).pvalue > 1e-5
    assert abs(case.errors_off(dt.estimate(case.hypothesis, estimator="splitting", precision=0.03))) < 4.5


@pytest.mark.parametrize("statistic", ["meandiff", "ratio"])
@pytest.mark.parametrize("alternative", ALTERNATIVES)
def test_values_off_any_grid_agree_with_enumeration(statistic, alternative):
    values = np.random.default_rng(1).lognormal(size=13)
    x, y = (values[:5] + 1).tolist(), values[5:].tolist()
    estimate = dt.estimate(dt.TwoSample(x, y, statistic, alternative), estimator="exact")
    assert estimate.log10_p == pytest.approx(answers.enumerated(x, y, statistic, alternative), abs=1e-9)


@pytest.mark.parametrize("alternative", ALTERNATIVES)
def test_untied_samples_agree_with_scipy(alternative):
    rng = np.random.default_rng(2)
    x, y = rng.normal(0.9, 1, 30), rng.normal(0, 1, 47)
    # SciPy's KS alternatives speak of the distribution functions, so its `less` means that x is the larger.
    flipped = {"greater": "less", "less": "greater"}.get(alternative, alternative)
    for statistic, theirs in (
        ("ks", stats.ks_2samp(x, y, flipped, method="exact")),
        ("mannwhitney", stats.mannwhitneyu(x, y, alternative=alternative, method="exact")),
    ):
        hypothesis = dt.TwoSample(x, y, statistic, alternative)
        assert hypothesis.statistic == pytest.approx(theirs.statistic)
        assert 10 ** dt.estimate(hypothesis, estimator="exact").log10_p == pytest.approx(theirs.pvalue, rel=1e-7)


def test_splitting_is_right_with_ties_skew_and_unequal_groups():
    for case in two_sample_cases(24, depths=(2, 25), seed=15):
        assert abs(case.errors_off(dt.estimate(case.hypothesis, estimator="splitting"))) < 4, case.name


@pytest.mark.parametrize("statistic", STATISTICS)
@pytest.mark.parametrize("estimator", ["auto", "splitting"])
def test_full_separation_gives_the_floor_of_the_null(statistic, estimator):
    hypothesis = dt.TwoSample(np.arange(41, 56), np.arange(1, 31), statistic, "greater")
    case = Case("floor", hypothesis, -math.log10(math.comb(45, 15)))
    assert abs(case.errors_off(dt.estimate(hypothesis, estimator=estimator))) < 4


@pytest.mark.parametrize("statistic", STATISTICS)
@pytest.mark.parametrize("estimator", ["auto", "mc", "splitting", "exact"])
def test_constant_values_give_a_p_of_one(statistic, estimator):
    assert dt.estimate(dt.TwoSample([0.3] * 20, [0.3] * 31, statistic), estimator=estimator).log10_p == 0


def test_a_large_offset_does_not_blur_a_difference_of_means():
    x, y = [5, 7, 8, 9], [1, 2, 3, 5, 6]
    estimate = dt.estimate(dt.TwoSample(np.add(x, 1e13), np.add(y, 1e13), "meandiff"), estimator="exact")
    assert estimate.log10_p == pytest.approx(answers.enumerated(x, y, "meandiff"), abs=1e-9)


def test_too_few_moves_are_noticed_and_widen_the_interval():
    values = np.arange(300.0)
    hypothesis = dt.TwoSample(values[170::2] + 0.5, values, "mannwhitney", "greater")
    estimate = dt.estimate(hypothesis, estimator="splitting:effort=0.02", draws=1)
    assert "replicates disagree" in estimate.note
    assert estimate.log10_p_low < dt.estimate(hypothesis, estimator="exact").log10_p < estimate.log10_p_high
