import itertools
import math
import pickle

import numpy as np
import pytest

import deeptail as dt
from deeptail_estimators.core.capabilities import Null
from deeptail_estimators.methods.exact import Exact
from deeptail_estimators.methods.plain import MonteCarlo
from deeptail_estimators.methods.splitting import Splitting
from tests.estimators.aspu.shuffled_answers import POWERS, grouped_study, hypothesis_of, least_log_p, statistics


def summary_of(estimator, hypothesis):
    samples = {Exact: 1, MonteCarlo: 100_000, Splitting: 32}[estimator]
    return estimator().run(hypothesis, samples, np.random.default_rng(0)).summary()


def assert_agrees(summary, log_p):
    assert abs(summary.log_p[0] - log_p) < min(4 * summary.se[0] + 1e-6, math.log(2))


def small_study():
    """Dense x and a skewed trait in two strata of four, with the scores of every permutation."""
    rng = np.random.default_rng(3)
    y, strata = rng.exponential(size=8), np.arange(8) // 4
    r = y - (np.bincount(strata, y) / 4)[strata]
    x = rng.normal(size=(8, 3)) + np.outer(r, [2, 0, -1])
    orders = itertools.product(itertools.permutations(range(4)), itertools.permutations(range(4, 8)))
    return x, y, strata, r @ x, r[[a + b for a, b in orders]] @ x


@pytest.mark.parametrize("estimator", [Exact, MonteCarlo, Splitting])
@pytest.mark.parametrize("powers", [POWERS, (3,), (3, 6)])
def test_p_is_that_of_all_permutations_within_strata(estimator, powers):
    x, y, strata, scores, shuffled = small_study()
    observed = statistics(scores, powers)
    log_p, best = least_log_p(shuffled, np.zeros(len(shuffled)), observed, powers)
    summary = summary_of(estimator, hypothesis_of(x, y, powers, strata))
    assert_agrees(summary, log_p)
    shown = summary.details["best_power"][0]
    assert shown == best or estimator is not Exact
    assert summary.details["statistic"][0] == pytest.approx(observed[powers.index(shown)])


@pytest.mark.parametrize("estimator", [Exact, Splitting])
@pytest.mark.parametrize(("factor", "step"), [(0.7, 0.5), (1.1, 0.1), (1.01, 9.0)])
def test_corrected_scores_count_in_full_only_where_they_lower_a_statistic(estimator, factor, step):
    x, y, strata, scores, shuffled = small_study()
    moved = np.sign(scores) * np.maximum(np.abs(factor * scores) - step, 0)
    raw, adjusted = statistics(scores, POWERS), statistics(factor * scores, POWERS)
    observed = adjusted if factor < 1 else np.maximum(raw, statistics(moved, POWERS))
    observed = np.minimum(observed, statistics(shuffled, POWERS).max(axis=1))
    summary = summary_of(estimator, hypothesis_of(x, y, strata=strata, scores=factor * scores, step=step))
    assert_agrees(summary, least_log_p(shuffled, np.zeros(len(shuffled)), observed)[0])


@pytest.mark.parametrize(("estimator", "powers"), [(Exact, POWERS), (Splitting, (4,))])
def test_a_corrected_statistic_that_no_shuffle_reaches_counts_as_the_largest(estimator, powers):
    x, y, strata, scores, shuffled = small_study()
    log_p = least_log_p(shuffled, np.zeros(len(shuffled)), statistics(shuffled, powers).max(axis=1), powers)[0]
    assert_agrees(summary_of(estimator, hypothesis_of(x, y, powers, strata, scores=5 * scores)), log_p)


DEEP = {
    "the largest variant overtakes": ([1, 2, 4, 8, 12, 5000], np.eye(5), [1], [80], [[0], [0], [0], [0], [11]], None),
    "odds and LD": ([3, 6, 9, 5000], [[1, 1, 0], [0, 1, 0], [0, 0, -1]], [1], [90], [[3], [3], [4]], [4, 0.5, 2, 1]),
    "a skewed trait": ([4, 9, 16, 5000], np.eye(3), [4.3, -1], [60, 600], [[0, 1], [0, 2], [8, 0]], None),
}


@pytest.mark.parametrize("name", DEEP)
def test_deep_tails_agree_with_counting(name):
    x, y, means, scores, logs = grouped_study(*DEEP[name])
    log_p = least_log_p(scores, logs, statistics(x.T @ (y - (y.mean() if means is None else means)), POWERS))[0]
    assert log_p < -15
    hypothesis = pickle.loads(pickle.dumps(hypothesis_of(x, y, means=means)))
    assert_agrees(summary_of(Splitting, hypothesis), log_p)
    found = dt.estimate(hypothesis, precision=0.2)
    assert found.log10_p == pytest.approx(log_p / math.log(10), abs=0.3)


def test_a_large_normal_sample_has_the_p_value_of_normal_aspu():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(600, 4)) @ np.triu(np.ones((4, 4))), rng.normal(size=600)
    x -= x.mean(axis=0)
    x /= np.sqrt((x**2).sum(axis=0) * y.var(ddof=1))
    z = np.array([3.4, 1.0, -0.5, 0.5])
    expected = dt.estimate(dt.AdaptiveSPU(z, np.corrcoef(x.T)), precision=0.02).log10_p * math.log(10)
    assert MonteCarlo().run(hypothesis_of(x, y, scores=z), 50_000, rng).summary().log_p[0] == pytest.approx(
        expected, abs=0.4
    )


def test_a_singleton_in_a_case_is_all_ties():
    hypothesis = hypothesis_of(np.eye(100, 1), np.repeat([1.0, 0.0], [10, 90]))
    assert dt.estimate(hypothesis).log10_p == pytest.approx(-1)
    assert Null.of(hypothesis).tied_share() == pytest.approx(1)


def test_a_trait_that_does_not_vary_gives_a_p_of_one():
    assert dt.estimate(hypothesis_of(np.eye(9, 2), np.ones(9))).log10_p == 0
