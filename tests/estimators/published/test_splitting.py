import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import deeptail as dt
from deeptail_estimators.core.errors import ArgumentError
from deeptail_estimators.core.streams import stream
from deeptail_estimators.published import median_kernels
from deeptail_estimators.registry import get_strategy
from tests import answers, cases


def estimate(hypothesis, options="", **keywords):
    return dt.estimate(hypothesis, estimator=f"splitting-median:{options}", **keywords)


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize("statistic", ["ks", "mannwhitney", "meandiff", "ratio"])
def test_every_statistic_agrees_with_an_exact_count(statistic, alternative):
    rng = np.random.default_rng(0)
    x, y = np.round(np.exp(rng.normal(3.6, 0.5, 23))), np.round(np.exp(rng.normal(3, 0.5, 78)))
    hypothesis = dt.TwoSample(*((y, x) if alternative == "less" else (x, y)), statistic, alternative)
    case = cases.Case(statistic, hypothesis, dt.estimate(hypothesis, estimator="exact").log10_p)
    found = estimate(hypothesis)
    assert case.log10_p < -3
    assert abs(case.errors_off(found)) < 4
    assert found.log10_p_se < 0.07


def test_one_run_has_the_standard_error_of_the_paper():
    x, y = np.arange(20) * 4 + 0.5, np.arange(181.0)
    summary = get_strategy("splitting-median").run(dt.TwoSample(x, y), 1, stream(0)).summary()
    levels = summary.details["levels"][0]
    expected = math.sqrt(levels * (special.polygamma(1, 51) - special.polygamma(1, 102)))
    assert summary.details["log10_p_se_published"][0] * answers.LN10 == pytest.approx(expected)
    assert abs(summary.log_p[0] - answers.ks_tail(x, y) * answers.LN10) < 4 * expected


@pytest.mark.parametrize("alpha", [0.5, 1, 3])
def test_each_level_stops_after_alpha_swaps_for_each_member(alpha):
    hypothesis = dt.TwoSample(np.arange(20) * 4 + 0.5, np.arange(181.0), "mannwhitney")
    tally = get_strategy(f"splitting-median:alpha={alpha}").run(hypothesis, 1, stream(0))
    assert 0 <= tally["accepted"][0] / (tally["levels"][0] - 1) - alpha * 20 * 101 < 101


@given(st.lists(st.tuples(st.integers(0, 60), st.booleans()), min_size=2, max_size=200), st.floats(0, 1.2))
def test_the_search_that_skips_words_finds_the_largest_gap(samples, share):
    values, chosen = (np.array(column) for column in zip(*sorted(samples, key=lambda item: item[0]), strict=True))
    starts, ends, size = values.searchsorted(values), values.searchsorted(values, "right"), int(chosen.sum())
    words = np.packbits(np.pad(chosen, (0, 256 - len(chosen))), bitorder="little").view(np.uint64)[None]
    largest = int(np.abs(np.cumsum(chosen)[ends - 1] * len(values) - ends * size).max())
    level = max(int(share * largest), 1)
    found = median_kernels._peak(words, 0, starts, ends, size, level, level)[0]
    assert found == (largest if largest >= level else -1)


@pytest.mark.parametrize(
    "hypothesis",
    [
        dt.TwoSample(np.arange(100) + 60.5, np.arange(100)),
        dt.TwoSample(np.arange(40) < 30, np.arange(160) < 16, "meandiff"),
    ],
    ids=["equal_groups", "binary"],
)
def test_a_repeated_level_fails_where_splitting_is_right(hypothesis):
    found = estimate(hypothesis)
    assert found.status == "failed"
    assert "a level repeats" in found.note
    case = cases.Case("", hypothesis, dt.estimate(hypothesis, estimator="exact").log10_p)
    assert abs(case.errors_off(dt.estimate(hypothesis, estimator="splitting"))) < 4


@pytest.mark.parametrize("statistic", ["ks", "mannwhitney", "meandiff", "ratio"])
@pytest.mark.parametrize(
    ("x", "y"),
    [([1, 1, 1], [1, 1]), ([2], [1]), ([1, 4, 5, 8], [2, 3, 6, 7.1]), ([9, 10, 11, 12], [1, 2, 3, 4, 5, 6.5])],
    ids=["constant", "one_each", "near_one", "floor"],
)
def test_edge_cases_end_with_the_right_answer_or_fail(statistic, x, y):
    found = estimate(dt.TwoSample(x, y, statistic))
    if found.status == "failed":
        assert "use splitting" in found.note
    else:
        assert abs(cases.Case("", None, answers.enumerated(x, y, statistic)).errors_off(found)) < 4


def test_poor_mixing_is_noted_and_the_interval_still_covers():
    rng = np.random.default_rng(0)
    values = np.minimum(np.exp(rng.normal(1, 1.5, 500)), 300).astype(int)
    order = np.argsort(-values - rng.normal(0, 40, 500))
    case = cases.Case("", None, answers.SubsetSums(values, 10).tail(values[order[:10]].sum(), "greater"))
    found = estimate(dt.TwoSample(values[order[:10]], values[order[10:]], "meandiff", "greater"), "alpha=0.2")
    assert "runs disagree" in found.note
    assert "alpha is under 1" in found.note
    assert case.is_covered_by(found)


@pytest.mark.parametrize("limit", [0, 50, 5000, 300_000])
def test_a_limit_on_draws_is_kept(limit):
    hypothesis = dt.TwoSample(np.arange(20) * 4 + 0.5, np.arange(181.0), "mannwhitney")
    tally = get_strategy("splitting-median").run(hypothesis, 100, stream(0), limit)
    assert limit - 101 < tally["draws"][0] <= limit
    assert tally.summary().bound[0] == (limit < 300_000)


@pytest.mark.parametrize("option", ["alpha=0.0", "alpha=nan", "particles=100", "particles=3"])
def test_bad_options_are_named(option):
    with pytest.raises(ArgumentError, match=f"cannot take {option}"):
        get_strategy(f"splitting-median:{option}")
