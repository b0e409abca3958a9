import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks.known_p import WEIGHTED, KnownP, mixture
from deeptail.engine.allocation.assessment import Assessment, adjust
from deeptail.engine.allocation.budget import residual_sample, select_affordable, split_by_weight, systematic_sample
from deeptail.engine.allocation.posterior import ConfidenceLimits, Posterior
from deeptail.engine.allocation.published.confidence import LaiLimits
from deeptail.engine.procedures import PROCEDURES
from deeptail_estimators.tallies import Summary

pytestmark = pytest.mark.filterwarnings("error")


def counts(hits, trials):
    return Posterior.of(Summary.of_counts(np.array([float(hits)]), np.array([float(trials)])), np.arange(1))


@given(trials=st.integers(1, 10**5), share=st.floats(0, 1))
def test_limits_of_counts_are_clopper_and_pearsons(trials, share):
    hits = round(trials * share**4)
    expected = stats.binomtest(hits, trials).proportion_ci(1 - 2e-4)
    np.testing.assert_allclose(
        np.exp(ConfidenceLimits(1e-4).interval(counts(hits, trials)))[:, 0], expected, rtol=1e-5, atol=1e-11
    )


@pytest.mark.parametrize(
    "limits", [ConfidenceLimits(0.2), ConfidenceLimits(1e-4), ConfidenceLimits(1e-15), LaiLimits(1e-6)]
)
@given(trials=st.integers(0, 10**9), share=st.floats(0, 1))
def test_the_rough_lower_limit_sets_nothing_aside_wrongly(limits, trials, share):
    posterior = counts(math.floor((trials + 1) ** share - 1), trials)
    assert limits.rough_lower(posterior) <= limits.interval(posterior)[0]


@pytest.mark.parametrize("df", [1, 3, 15, 63, 1000, math.inf])
def test_limits_of_logarithms_cover_the_t_interval(df):
    posterior = Posterior.of(Summary.of_logs(np.array([-100.0]), np.array([0.5]), df), np.arange(1))
    reach = (-100 - ConfidenceLimits.for_risk(0.01).interval(posterior)[0][0]) / 0.5
    assert 1 <= reach / stats.t.isf(stats.norm.sf(3.5), df) < (1.01 if df >= 15 else math.inf)


@pytest.mark.parametrize("name", PROCEDURES)
@pytest.mark.parametrize("route", [{}, {"escalated": WEIGHTED}], ids=["plain", "weighted"])
def test_rejection_probabilities_match_a_plain_loop_over_all_hypotheses(name, route):
    run = KnownP(np.log(mixture(150, 0.5, np.random.default_rng(0))), **route)
    decisions = run.run(procedures=(name,), budget=150_000, risk=0.002)
    summary, rng, repeats = run.ledger.summary(), np.random.default_rng(1), 3000
    counted = ~np.isnan(summary.hits)
    draws = summary.log_p + summary.se * rng.standard_normal((repeats, 150))
    hits, trials = summary.hits[counted], summary.trials[counted]
    draws[:, counted] = np.log(rng.beta(hits + 1, trials - hits + 1, (repeats, len(hits))))
    expected = np.mean([adjust(row, (name,), 0.05)[1][:, 0] for row in draws], axis=0)
    np.testing.assert_allclose(decisions.rejection_probability[:, 0], expected, atol=4 * 0.5 * math.sqrt(2 / repeats))
    assert np.minimum(expected, 1 - expected)[decisions.settled[:, 0]].max() <= 0.002


def test_integration_gives_nearly_the_frequencies():
    run = KnownP(np.log(mixture(5000, 0.9, np.random.default_rng(0))))
    run.run(allocator="naive", procedures=("bh",), max_draws=1000)
    [bracket] = Assessment(run.ledger, run.settings).brackets
    rng = np.random.default_rng(0)
    assert np.abs(bracket.chances(rng) - bracket.frequencies(5000, rng)).max() < 0.04


amounts = st.lists(st.tuples(st.floats(0.001, 1), st.integers(0, 1000)), min_size=1, max_size=30).map(np.transpose)


@given(amounts=amounts, total=st.integers(0, 10_000))
def test_filling_is_proportional_until_one_is_full(amounts, total):
    weight, room = amounts
    share = split_by_weight(weight, room, total)
    assert share.sum() == pytest.approx(min(total, room.sum()))
    assert (share <= room).all()
    np.testing.assert_allclose((share / weight)[share < room - 1e-6], (share / weight).max())


@given(amounts=amounts, total=st.integers(0, 10_000))
def test_residual_sampling_rounds_each_share_and_keeps_the_total(amounts, total):
    weight, room = amounts
    draws = residual_sample(weight, room, total, np.random.default_rng(total))
    assert draws.sum() == min(total, room.sum())
    assert (np.abs(draws - split_by_weight(weight, room, total)) < 1).all()


def test_the_lottery_keeps_each_chance():
    rng, chance = np.random.default_rng(0), np.array([0, 0.1, 0.5, 0.25, 1])
    won = np.mean([systematic_sample(chance, np.array([1, 1, 50, 50, 1]), rng) for _ in range(3000)], axis=0)
    np.testing.assert_allclose(won, chance, atol=4 * 0.5 / math.sqrt(3000))


def test_what_no_longer_fits_is_passed_over():
    assert select_affordable(np.array([4, 9, 3, 3, 1]), np.arange(5), 8).tolist() == [True, False, True, False, True]
