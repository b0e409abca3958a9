import dataclasses
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.known_p import EXACT, SPLITTING, WEIGHTED, KnownP, mixture
from deeptail.engine.allocation.thompson import AT_THRESHOLD_NOTE, SHORT_NOTE, STUCK_NOTE, Thompson
from deeptail.engine.ledger import ACTIVE, FAILED, SKIPPED, UNRELIABLE, WAITING, Ledger
from deeptail.engine.procedures import PROCEDURES
from deeptail.engine.settings import Settings

pytestmark = pytest.mark.filterwarnings("error")

ROUTES = {
    "plain": {},
    "weighted": {"escalated": WEIGHTED},
    "exact": {"escalated": EXACT},
    "splitting": {"escalated": SPLITTING, "patience": 16_000},
    "named": {"first": WEIGHTED},
    "named splitting": {"first": SPLITTING},
    "named exact": {"first": EXACT},
}
each_route = pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)


def signals(count=20_000):
    log_p = np.log(np.random.default_rng(1).random(count))
    log_p[:40] = np.linspace(-7, -40, 40) * math.log(10)
    return log_p


def mixed(count=2000, seed=0):
    return np.log(mixture(count, 0.9, np.random.default_rng(seed)))


@each_route
@pytest.mark.parametrize("budget", [None, 10**9])
def test_every_signal_is_found_and_settled(route, budget):
    log_p = signals(200 if route.get("first") is SPLITTING else 20_000)
    run = KnownP(log_p, **route)
    decisions = run.run(budget=budget, most_rounds=30 if budget else 14)
    assert decisions.rejected[:40].all()
    assert decisions.settled[:40].all()
    assert not (decisions.settled & (decisions.rejected != run.truth())).any()


def test_escalation_spends_little_beyond_the_first_round():
    run = KnownP(signals(), escalated=WEIGHTED)
    run.run()
    assert run.ledger.escalated[:40].all()
    assert run.ledger.draws.sum() < 1.05 * 20_000 * 1000


def test_a_tight_budget_still_escalates_the_signals():
    run = KnownP(signals(), escalated=WEIGHTED)
    assert run.run(budget=20_000 * 200).rejected[:40].all()


def test_permutation_nulls_try_their_patience_before_they_escalate():
    run = KnownP(np.log([1e-30, 3e-3, *[0.5] * 500]), escalated=SPLITTING, patience=16_000)
    run.run()
    assert run.ledger.escalated[:2].tolist() == [True, False]
    assert run.ledger.draws[0] - run.ledger.column("draws")[0] == 16_000


@pytest.mark.parametrize("route", ["plain", "weighted", "splitting"])
def test_stopping_leaves_the_errors_honest(route):
    log_p = np.concatenate([np.linspace(-11, -2, 6000), np.full(4000, -0.5)])
    run = KnownP(log_p, **ROUTES[route])
    run.run()
    summary = run.ledger.summary()
    deviation = (summary.log_p - log_p) / summary.se
    for chosen in (log_p < -2, log_p < math.log(1e-4)):
        assert np.mean(np.abs(deviation[chosen]) <= 3) > 0.99
        assert abs(deviation[chosen].mean()) < 0.2
        assert np.mean((summary.low <= log_p)[chosen] & (log_p <= summary.high)[chosen]) > 0.93


@pytest.mark.parametrize("route", ["plain", "weighted", "splitting", "exact"])
@pytest.mark.parametrize("share", [0.99, 0.9, 1.01])
@pytest.mark.parametrize("budget", [None, 3 * 10**6])
def test_a_block_at_the_line_of_bh_never_settles_wrongly(route, share, budget):
    p = np.concatenate([np.full(300, share * 0.05 * 300 / 3000), np.linspace(0.06, 1, 2700)])
    run = KnownP(np.log(p), **ROUTES[route])
    decisions = run.run(procedures=("bh",), budget=budget)
    assert run.truth()[:300].all() == (share < 1)
    assert not (decisions.settled & (decisions.rejected != run.truth())).any()
    assert decisions.settled[300:].all()
    assert decisions.settled.all() or route != "exact"


@pytest.mark.parametrize("name", PROCEDURES)
@pytest.mark.parametrize("risk", [0.01, 0.2])
def test_settled_decisions_near_the_threshold_keep_the_risk(name, risk):
    wrong = near = 0
    for seed in range(6):
        run = KnownP(mixed(seed=seed), seed=seed)
        decisions = run.run(procedures=(name,), risk=risk)
        threshold = PROCEDURES[name].threshold(np.sort(run.log_p), 2000, 0.05)
        close = decisions.settled[:, 0] & (np.abs(run.log_p - threshold) < math.log(2))
        near += close.sum()
        wrong += (decisions.rejected != run.truth())[close].sum()
    assert near > 15
    assert wrong <= risk * near


def test_a_hypothesis_on_the_threshold_stops_at_three_percent_and_says_so():
    run = KnownP(np.log([0.05 / 100, *[0.5] * 99]), escalated=WEIGHTED)
    decisions = run.run()
    assert 0.02 < run.ledger.summary().se[0] <= 0.03
    assert not decisions.settled[0].any()
    assert decisions.note.tolist() == [AT_THRESHOLD_NOTE] + [""] * 99


def test_a_null_that_never_hits_ends_as_a_settled_rejection():
    run = KnownP(np.array([-np.inf, *[-0.5] * 99]))
    decisions = run.run()
    assert run.ledger.draws[0] == 10 * 100 / 0.05
    assert run.ledger.summary().bound[0]
    assert (decisions.rejected & decisions.settled)[0].all()


def test_no_hits_never_settle_a_non_rejection():
    run = KnownP(signals())
    decisions = run.run(max_draws=2000, procedures=("bonferroni",))
    assert run.ledger.draws.max() == 2000
    assert not decisions.rejected.any()
    assert not decisions.settled[:40].any()


@pytest.mark.parametrize("share", [0, 0.3])
@pytest.mark.parametrize("budget", [None, 10**6])
def test_max_draws_counts_the_draws_that_a_conditional_null_discards(share, budget):
    run = KnownP(np.full(20, -30.0), tallied_share=share)
    run.run(max_draws=2500, budget=budget, risk=1e-9, most_rounds=10)
    assert run.ledger.draws.tolist() == [2500] * 20


def test_max_draws_makes_a_hypothesis_escalate_early():
    run = KnownP(signals(1000), escalated=SPLITTING, patience=16_000)
    assert run.run(max_draws=300).rejected[:40].all()
    assert (run.ledger.draws - run.ledger.column("draws"))[:40].tolist() == [300] * 40


@pytest.mark.parametrize("route", ["weighted", "splitting", "named"])
@pytest.mark.parametrize("precision", [None, 0.02])
def test_rejections_are_refined_and_the_rest_is_left_rough(route, precision):
    run = KnownP(mixed(), **ROUTES[route])
    rejected = run.run(precision=precision).rejected.any(axis=1)
    summary = run.ledger.summary()
    assert (summary.se <= (precision or np.maximum(0.1, -0.01 * summary.log_p)))[rejected].all()
    assert (run.ledger.draws[run.log_p > math.log(0.05)] == 1000).all()


def test_plain_refinement_goes_beyond_its_limit_only_when_asked():
    run = KnownP(np.log([1e-3, 0.5, 0.5]))
    assert run.run(precision=0.05, max_draws=5000).note[0] == SHORT_NOTE
    assert run.run(precision=0.05, max_draws=10**7).note[0] == ""
    assert run.ledger.summary().se[0] <= 0.05


def test_an_estimator_that_gives_nothing_is_given_up():
    run = KnownP(np.array([-np.inf, -0.5]), escalated=WEIGHTED)
    with np.errstate(invalid="ignore"):
        decisions = run.run(most_rounds=10)
    assert not decisions.settled[0].any()
    assert not decisions.rejected[0].any()


def test_an_estimator_whose_error_does_not_fall_is_given_up():
    run = KnownP(np.array([-200.0, -0.5]), escalated=WEIGHTED, variance_factor=1e7)
    assert run.run(most_rounds=15).note[0] == STUCK_NOTE


def test_batches_that_draw_nothing_are_not_planned_for_ever():
    run = KnownP(np.array([-50.0, -50.0]), first=SPLITTING)
    settings = Settings(budget=10**8)
    for _ in range(3):
        plan = Thompson().plan(run.ledger, settings)
        run.carry_out(dataclasses.replace(plan, limit=np.zeros(2)))
    assert Thompson().plan(run.ledger, settings) is None


@settings(max_examples=150)
@given(
    route=st.sampled_from(list(ROUTES.values())),
    count=st.sampled_from([1, 2, 30, 400]),
    budget=st.integers(0, 80).map(lambda tenths: round(10 ** (tenths / 10))),
    draws_factor=st.sampled_from([0.3, 1, 1.5, 30]),
    max_draws=st.sampled_from([None, 1, 500]),
)
def test_a_budget_is_never_exceeded(route, count, budget, draws_factor, max_draws):
    draws_factor = draws_factor if SPLITTING in route.values() else 1
    run = KnownP(np.linspace(-15, -0.1, count), **route, draws_factor=draws_factor)
    decisions = run.run(budget=budget, max_draws=max_draws, most_rounds=60)
    assert run.ledger.draws.sum() <= budget
    assert (run.ledger.state == ACTIVE).all()
    assert ((decisions.rejection_probability >= 0) & (decisions.rejection_probability <= 1)).all()
    assert (decisions.settled & (decisions.rejected != run.truth())).sum() <= 0.01 * decisions.settled.size
    assert (decisions.rejection_probability == decisions.rejected)[decisions.settled].all()


def test_a_batch_that_was_cut_short_is_tried_again_with_more_room():
    run = KnownP(np.full(3, -50.0), first=SPLITTING, draws_factor=100)
    assert run.run(budget=10**8, precision=1).settled.all()


def test_a_budget_below_one_draw_each_leaves_everything_unsettled():
    run = KnownP(np.full(100, -30.0))
    assert not run.run(budget=7).settled.any()
    assert run.ledger.draws.sum() == 7


def test_a_budget_goes_a_tenth_uniformly_and_then_to_the_doubtful():
    run = KnownP(mixed())
    run.run(budget=2 * 10**6, procedures=("bh",))
    assert run.plans[0].samples.tolist() == [100] * 2000
    assert run.ledger.round <= 20
    assert run.ledger.draws.sum() > 0.999 * 2 * 10**6
    assert run.ledger.draws[run.log_p < math.log(0.02)].sum() > 0.85 * 2 * 10**6


@each_route
def test_a_finished_run_stays_finished_until_it_is_extended(route):
    run = KnownP(mixed(300), **route)
    unsettled = (~run.run(budget=20_000).settled).sum()
    rounds = run.ledger.round
    run.run(budget=20_000)
    assert run.ledger.round == rounds
    assert (~run.run(budget=10**9).settled).sum() <= unsettled / 3


@pytest.mark.parametrize("route", ["weighted", "splitting", "exact"])
@pytest.mark.parametrize(
    "extreme",
    [{"alpha": 1e-300}, {"alpha": 0.999}, {"risk": 1e-300}, {"risk": 0.499}, {"max_draws": 10**30}, {"budget": 10**18}],
)
def test_extreme_settings_give_right_decisions(route, extreme):
    run = KnownP(np.array([-2000, -1000, -30, -0.5]), **ROUTES[route])
    decisions = run.run(most_rounds=30, **extreme)
    np.testing.assert_array_equal(decisions.rejected, run.truth())


def test_a_smaller_risk_asks_for_more_draws():
    run = KnownP(mixed(), escalated=WEIGHTED)
    run.run()
    draws = run.ledger.draws.sum()
    run.run(risk=1e-9)
    assert run.ledger.draws.sum() > draws


def restored(ledger):
    again = Ledger(len(ledger))
    again.restore(ledger.to_arrays(), ledger.kinds, {})
    again.round = ledger.round
    return again


def test_a_restored_ledger_plans_and_decides_alike():
    run = KnownP(mixed(), escalated=WEIGHTED)
    settings = Settings(budget=10**6)
    while plan := Thompson().plan(run.ledger, settings):
        again = Thompson().plan(restored(run.ledger), settings)
        np.testing.assert_equal(dataclasses.asdict(again), dataclasses.asdict(plan))
        assert (np.diff(plan.index) > 0).all()
        run.carry_out(plan)
    first, second = (Thompson().decide(each, settings) for each in (run.ledger, restored(run.ledger)))
    np.testing.assert_equal(dataclasses.asdict(first), dataclasses.asdict(second))


def test_rows_that_are_not_active_count_as_the_contract_says():
    states = np.array([ACTIVE, UNRELIABLE, FAILED, SKIPPED])
    run = KnownP(np.full(4, -30.0), escalated=WEIGHTED, states=states)
    decisions = run.run(procedures=("bonferroni",), precision=0.01)
    summary = run.ledger.summary()
    np.testing.assert_allclose(decisions.log_p_adjusted[:, 0], [summary.log_p[0] + math.log(3), 0, 0, np.nan])
    np.testing.assert_array_equal(decisions.rejection_probability[:, 0], [1, 0, 0, np.nan])
    assert decisions.rejected[:, 0].tolist() == [True, False, False, False]
    assert decisions.settled[:, 0].tolist() == [True, True, False, True]
    assert run.ledger.draws[1:].tolist() == [2000, 1000, 1000]


@pytest.mark.parametrize("state", [SKIPPED, FAILED, UNRELIABLE])
def test_a_run_with_nothing_to_decide_ends_after_one_round(state):
    run = KnownP(np.full(3, -30.0), states=state)
    assert not run.run(most_rounds=1).rejected.any()


def test_decisions_before_the_first_round_are_all_unsettled():
    ledger = Ledger(5)
    assert (ledger.state == WAITING).all()
    assert not Thompson().decide(ledger, Settings()).settled.any()
