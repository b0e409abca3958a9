import math

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.multitest import multipletests

from deeptail.engine.allocation.assessment import adjust
from deeptail.engine.procedures import PROCEDURES

STATSMODELS = {
    "bonferroni": "bonferroni",
    "sidak": "sidak",
    "holm": "holm",
    "hochberg": "simes-hochberg",
    "simes": "fdr_bh",
    "bh": "fdr_bh",
    "by": "fdr_by",
}

# Sampling with replacement from a short pool makes ties common.
pools = st.lists(st.one_of(st.floats(-12, 0), st.floats(-3, -1)).map(lambda x: 10**x), min_size=1, max_size=12)
p_values = pools.flatmap(lambda pool: st.lists(st.sampled_from(pool), min_size=1, max_size=40)).map(np.array)
alphas = st.floats(0.001, 0.5)
each_procedure = pytest.mark.parametrize("name", STATSMODELS)


@pytest.fixture(autouse=True)
def no_collection(monkeypatch):
    """statsmodels collects garbage in every call of Holm's procedure, which takes most of a second."""
    monkeypatch.setattr("gc.collect", lambda: 0)


def test_every_procedure_is_checked():
    assert list(PROCEDURES) == list(STATSMODELS)


@each_procedure
@pytest.mark.filterwarnings("ignore:divide by zero")
@given(p=p_values)
def test_adjusted_values_agree_with_statsmodels(name, p):
    expected = multipletests(p, method=STATSMODELS[name])[1]
    np.testing.assert_allclose(np.exp(PROCEDURES[name].adjust(np.log(p))), expected, rtol=1e-9)


@pytest.mark.parametrize("name", ["bh", "by"])
@pytest.mark.parametrize("count", [999, 1000, 20_000])
def test_large_tables_agree_with_scipy(name, count):
    p = np.random.default_rng(count).random(count) ** 6
    expected = stats.false_discovery_control(p, method=name)
    np.testing.assert_allclose(np.exp(PROCEDURES[name].adjust(np.log(p))), expected, rtol=1e-11)


@each_procedure
@given(p=p_values, alpha=alphas, data=st.data())
def test_the_threshold_rejects_what_the_adjusted_values_do(name, p, alpha, data):
    ordered = np.sort(np.log(p))
    rejected = adjust(ordered, (name,), alpha)[1][:, 0]
    below = data.draw(st.integers(0, int(rejected.sum())))
    stop = data.draw(st.integers(int(rejected.sum()), len(p)))
    threshold = PROCEDURES[name].threshold(ordered[below:stop], len(p), alpha, below)
    np.testing.assert_array_equal(ordered <= threshold, rejected)


@each_procedure
def test_a_p_value_of_1e_minus_5000_is_adjusted_in_full(name):
    with mpmath.workdps(5100):
        p = [mpmath.mpf(10) ** -5000, 3 * mpmath.mpf(10) ** -5000, mpmath.mpf(10) ** -400, mpmath.mpf("0.2")]
        harmonic = mpmath.mpf(25) / 12
        expected = {
            "bonferroni": [4 * x for x in p],
            "sidak": [1 - (1 - x) ** 4 for x in p],
            "holm": [4 * p[0], 3 * p[1], 2 * p[2], p[3]],
            "bh": [4 * p[0], 2 * p[1], 4 * p[2] / 3, p[3]],
            "by": [harmonic * x for x in (4 * p[0], 2 * p[1], 4 * p[2] / 3, p[3])],
        }[{"hochberg": "holm", "simes": "bh"}.get(name, name)]
    log_p, expected = ([float(mpmath.log(+x)) for x in values] for values in (p, expected))
    np.testing.assert_allclose(PROCEDURES[name].adjust(np.array(log_p)), expected, rtol=1e-13)


@each_procedure
def test_nan_stands_outside_the_correction(name):
    log_p = np.log([0.01, np.nan, 0.02, np.nan])
    adjusted = PROCEDURES[name].adjust(log_p)
    np.testing.assert_array_equal(adjusted[::2], PROCEDURES[name].adjust(log_p[::2]))
    assert np.isnan(adjusted[1::2]).all()
    assert np.isnan(PROCEDURES[name].adjust(log_p[1::2])).all()


@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.1])
def test_a_p_value_exactly_on_the_line_is_rejected(alpha):
    for count in range(1, 200):
        log_p = np.zeros(count)
        log_p[0] = math.log(1 / round(count / alpha))
        adjusted, rejected = adjust(log_p, ("bonferroni", "bh"), alpha)
        assert rejected[0].all()
        assert (np.exp(adjusted[0]) <= alpha).all()
        assert (10 ** (adjusted[0] / math.log(10)) <= alpha).all()
