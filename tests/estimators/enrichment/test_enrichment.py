import itertools
import math

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import stats

import deeptail as dt
from tests import answers
from tests.cases import Case, enrichment_cases

ALTERNATIVES = ("two-sided", "greater", "less")


def extremes(scores, sets):
    """The highest and lowest points of the running sum, for each row of members, from the definition."""
    order = np.argsort(-scores, kind="stable")
    inside = np.zeros((len(sets), len(scores)), dtype=bool)
    np.put_along_axis(inside, np.asarray(sets), True, axis=1)
    inside = inside[:, order]
    rises = inside * np.abs(scores[order])
    sums = np.cumsum(rises / rises.sum(axis=1, keepdims=True) - ~inside / (~inside[0]).sum(), axis=1)
    return sums.max(axis=1), sums.min(axis=1)


def enumerated(scores, members, alternative):
    """The score, log10 p and the normalised score."""
    high, low = extremes(scores, [members, *itertools.combinations(range(len(scores)), len(members))])
    values = {"greater": high, "less": low, "two-sided": np.where(high > -low, high, low) * (abs(high + low) > 1e-10)}
    score, null = values[alternative][0], values[alternative][1:]
    null = np.abs(null[np.sign(null) == np.sign(score)] if alternative == "two-sided" else null)
    return score, math.log10(np.mean(null >= abs(score) - 1e-10)), score / (null.mean() or 1)


@given(
    scores=st.lists(st.integers(-6, 9).filter(bool), min_size=4, max_size=13),
    seed=st.integers(0, 100),
    alternative=st.sampled_from(ALTERNATIVES),
)
def test_short_tied_lists_agree_with_enumeration(scores, seed, alternative):
    rng, scores = np.random.default_rng(seed), np.array(scores, dtype=float)
    members = rng.choice(len(scores), rng.integers(1, len(scores)), replace=False)
    score, log10_p, _ = enumerated(scores, members, alternative)
    case = Case("short", dt.Enrichment(scores, members, alternative), log10_p)
    assert case.hypothesis.statistic == pytest.approx(score, abs=1e-9)
    for estimator in ("mc", "tilt", "splitting"):
        assert abs(case.errors_off(dt.estimate(case.hypothesis, estimator=estimator, precision=0.03), 2e-3)) < 4.5


@pytest.mark.parametrize("alternative", ALTERNATIVES)
def test_a_far_tail_agrees_with_enumeration(alternative):
    scores = np.sort(np.random.default_rng(4).standard_t(3, 40))[::-1]
    members = [0, 1, 3, 6] if alternative != "less" else [34, 37, 38, 39]
    _, log10_p, normalised = enumerated(scores, members, alternative)
    case = Case("far", dt.Enrichment(scores, members, alternative), log10_p)
    assert abs(case.errors_off(dt.estimate(case.hypothesis, estimator="splitting", precision=0.03))) < 4
    assert case.hypothesis.normalised_score == pytest.approx(normalised, rel=0.05)


@pytest.mark.parametrize("estimator", ["auto", "splitting"])
def test_equal_weights_give_the_one_sided_ks_tail(estimator):
    members = np.sort(np.random.default_rng(5).choice(130, 40, replace=False))
    ranks = np.arange(600.0)
    answer = answers.ks_tail(ranks[members], np.delete(ranks, members), "less")
    case = Case("ks", dt.Enrichment(np.ones(600), members, "greater"), answer)
    assert answer < -20
    assert abs(case.errors_off(dt.estimate(case.hypothesis, estimator=estimator, precision=0.25))) < 4


def test_importance_sampling_is_right_near_1e_100():
    members, ranks = np.sort(np.random.default_rng(6).choice(700, 100, replace=False)), np.arange(6000.0)
    answer = answers.ks_tail(ranks[members], np.delete(ranks, members), "less")
    found = dt.estimate(dt.Enrichment(np.ones(6000), members, "greater"))
    assert answer < -90
    assert found.log10_p_se < 0.05
    assert abs(found.log10_p - answer) < 4 * found.log10_p_se


@pytest.mark.parametrize("estimator", ["tilt", "splitting"])
def test_whole_weights_agree_with_counting(estimator):
    for case in enrichment_cases(8):
        assert abs(case.errors_off(dt.estimate(case.hypothesis, estimator=estimator, precision=0.1))) < 4


def test_a_usual_set_takes_a_few_thousand_draws_however_small_its_p():
    rng = np.random.default_rng(0)
    scores = np.sort(rng.normal(size=10_000))[::-1]
    found = dt.estimate(dt.Enrichment(scores, rng.choice(2500, 100, replace=False)))
    assert (found.estimator, found.note) == ("tilt", "")
    assert found.log10_p < -25
    assert found.draws < 50_000


@given(
    kind=st.sampled_from(["normal", "outliers", "mostly zeros", "lopsided", "nearly equal"]),
    genes=st.sampled_from([300, 2000, 12_000]),
    size=st.sampled_from([2, 4, 20, 65]),
    alternative=st.sampled_from(ALTERNATIVES[:2]),
    seed=st.integers(0, 1000),
)
def test_untidy_lists_agree_with_plain_draws(kind, genes, size, alternative, seed):
    """An outlier gives the tail a part of its own, and small sets have cuts at which no tilt reaches the score."""
    rng = np.random.default_rng(seed)
    normal, uniform = rng.normal(size=genes), rng.random(genes)
    scores = {
        "normal": normal,
        "outliers": normal * np.where(uniform < 5 / genes, 300, 1),
        "mostly zeros": normal * (uniform < 0.3),
        "lopsided": normal + 1.5,
        "nearly equal": np.sign(normal) * (0.9 + uniform / 5),
    }[kind]
    members = np.argsort(stats.rankdata(-scores) / genes * rng.uniform(2, 14) / size**0.5 - rng.gumbel(size=genes))
    hypothesis = dt.Enrichment(scores, members[:size], alternative)
    plain = dt.estimate(hypothesis, estimator="mc", draws=100_000, seed=1)
    assume(plain.details["hits"] >= 30)
    case = Case(kind, hypothesis, plain.log10_p, plain.log10_p_se)
    assert abs(case.errors_off(dt.estimate(hypothesis, estimator="tilt"))) < 4.5


def test_replicates_that_find_an_outlier_only_now_and_then_are_averaged():
    """Their logarithms are far from normal, and a correction for normal ones would give p = 1."""
    scores = np.append(300, np.random.default_rng(1).normal(size=3999))
    hypothesis = dt.Enrichment(scores, range(40), "greater")
    plain = dt.estimate(hypothesis, estimator="mc", draws=300_000)
    found = dt.estimate(hypothesis, estimator="splitting", precision=0.2)
    assert "replicates disagree" in found.note
    assert abs(found.log10_p - plain.log10_p) < math.log10(1.6)


def test_the_very_top_of_the_list_is_one_set_among_all():
    scores = stats.norm.isf(np.arange(1, 201) / 201)
    case = Case("top", dt.Enrichment(scores, range(6), "greater"), -math.log10(math.comb(200, 6)))
    assert abs(case.errors_off(dt.estimate(case.hypothesis))) < 4


def test_the_leading_edge_ends_at_the_peak():
    scores = np.array([1.0, 9, -4, 8, 0.5, -7, -0.2, 0.3, -1, 2])
    assert dt.Enrichment(scores, [3, 1, 6]).leading_edge.tolist() == [1, 3]
    assert dt.Enrichment(scores, [2, 5, 4]).leading_edge.tolist() == [5, 2]
