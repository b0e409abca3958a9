import math

import numpy as np
import pytest
from scipy import stats

from benchmarks.known_p import KnownP, mixture
from deeptail import allocation
from deeptail.allocation import BesagClifford
from deeptail.engine.allocation.published.confidence import LaiLimits
from deeptail.engine.allocation.registry import ALLOCATORS, get_allocator
from deeptail.engine.ledger import ACTIVE, FAILED, SKIPPED, UNRELIABLE
from deeptail.engine.settings import Settings

pytestmark = pytest.mark.filterwarnings("error")
each_allocator = pytest.mark.parametrize("name", ALLOCATORS)


def mixed(count=400, seed=0):
    return KnownP(np.log(mixture(count, 0.9, np.random.default_rng(seed))), seed=seed)


def path(run, **settings):
    """Run, and return the hits and draws of every hypothesis after each round."""
    settings, seen = Settings(**settings), []
    while plan := get_allocator(settings.allocator).plan(run.ledger, settings):
        run.carry_out(plan)
        seen.append((run.ledger.summary().hits.copy(), run.ledger.draws.copy()))
    return np.swapaxes(seen, 0, 1)


@each_allocator
@pytest.mark.parametrize("procedure", ["bonferroni", "holm", "bh"])
def test_a_fair_budget_gives_nearly_the_true_decisions(name, procedure):
    run = KnownP(np.linspace(-12, 0, 100))
    decisions = run.run(allocator=name, procedures=(procedure,), budget=10**7)
    wrong = (decisions.rejected != run.truth())[:, 0]
    assert run.ledger.draws.sum() <= 10**7
    assert (np.abs(run.log_p[wrong] - run.log_p[run.truth()[:, 0]].max()) < math.log(2)).all()
    assert not decisions.settled[wrong].any()


@each_allocator
@pytest.mark.parametrize("budget", [1, 399, 400, 1234])
def test_too_small_a_budget_ends_with_unsettled_decisions(name, budget):
    run = mixed()
    decisions = run.run(allocator=name, budget=budget)
    assert run.ledger.draws.sum() <= budget
    assert not decisions.settled[run.truth()].any()


@each_allocator
def test_max_draws_caps_every_hypothesis(name):
    run = mixed()
    run.run(allocator=name, budget=10**7, max_draws=777)
    assert run.ledger.draws.max() == 777


@each_allocator
@pytest.mark.parametrize("vast", [{"max_draws": 9 * 10**18}, {"alpha": 1e-12}])
def test_a_vast_cap_on_each_hypothesis_does_not_overflow(name, vast):
    run, modest = KnownP(np.full(1500, -50.0)), KnownP(np.full(1500, -50.0))
    run.run(allocator=name, budget=600_000, **vast)
    modest.run(allocator=name, budget=600_000, **vast | {"max_draws": 10**6})
    assert 590_000 < run.ledger.draws.sum() <= 600_000
    np.testing.assert_array_equal(run.ledger.draws, modest.ledger.draws)


@each_allocator
def test_a_larger_budget_extends_a_run(name):
    run = mixed()
    run.run(allocator=name, budget=10**5)
    rounds = run.ledger.round
    run.run(allocator=name, budget=10**5)
    assert run.ledger.round == rounds
    run.run(allocator=name, budget=3 * 10**5)
    assert 2.9 * 10**5 < run.ledger.draws.sum() <= 3 * 10**5


@each_allocator
@pytest.mark.parametrize("states", [[ACTIVE, UNRELIABLE, FAILED, SKIPPED], [SKIPPED] * 4, [FAILED] * 4])
def test_only_active_hypotheses_are_rejected(name, states):
    run = KnownP(np.full(4, -30.0), states=np.array(states))
    decisions = run.run(allocator=name, budget=10**5)
    assert decisions.rejected.all(axis=1).tolist() == [state == ACTIVE for state in states]


@each_allocator
def test_an_allocator_ends_by_itself_or_asks_for_a_budget(name):
    if name in ("thompson", "mmctest", "guo-peddada", "mcfdr"):
        run = mixed()
        assert (run.run(allocator=name).rejected != run.truth()).sum() <= 4
    else:
        with pytest.raises(ValueError, match=f"{name} does not end by itself; give a budget"):
            mixed().run(allocator=name)


def test_naive_gives_all_the_same_and_passes_on_the_share_of_the_skipped():
    run = mixed()
    run.run(allocator="naive", max_draws=300)
    assert run.ledger.draws.tolist() == [300] * 400
    run.states = np.where(np.arange(400) < 200, ACTIVE, SKIPPED)
    run.run(allocator="naive", budget=400 * 500)
    assert run.ledger.draws.tolist() == [500] * 400


def test_quickmmctest_has_ten_equal_rounds_and_rejects_by_frequency():
    run = mixed()
    decisions = run.run(allocator="quickmmctest", budget=400_000)
    assert [plan.samples.sum() for plan in run.plans] == [40_000] * 10
    assert run.plans[0].samples.tolist() == [100] * 400
    np.testing.assert_array_equal(decisions.rejected, decisions.rejection_probability > 0.5)


def test_quickmmctest_deals_by_the_doubt_of_the_posterior():
    run = mixed(100)
    hits, draws = path(run, allocator="quickmmctest:repeats=100000", budget=10**6, procedures=("bonferroni",))
    chance = stats.beta.cdf(0.05 / 100, 1 + hits[0], 1 + draws[0] - hits[0])
    weight = np.minimum(chance, 1 - chance)
    np.testing.assert_allclose((draws[1] - draws[0]) / 10**5, weight / weight.sum(), atol=0.003)


def test_quickmmctest_goes_on_uniformly_when_nothing_is_in_doubt():
    run = KnownP(np.full(50, -0.1))
    run.run(allocator="quickmmctest", budget=50_000)
    assert run.ledger.draws.tolist() == [1000] * 50


@pytest.mark.parametrize("name", ["mmctest", "guo-peddada"])
def test_bracketing_rounds_grow_geometrically_to_the_budget(name):
    run = mixed()
    run.run(allocator=name, budget=10**6)
    sizes = np.array([plan.samples.sum() for plan in run.plans])
    assert (len(sizes), sizes[0], sizes.sum()) == (10, 4000, 10**6)
    np.testing.assert_allclose(sizes[1:] / sizes[:-1], sizes[1] / sizes[0], rtol=1e-3)


def test_guo_peddada_samples_exactly_those_whose_interval_holds_the_threshold():
    hits, draws = path(mixed(), allocator="guo-peddada", budget=10**6, procedures=("bonferroni",))
    low = np.nan_to_num(stats.beta.ppf(0.005, hits, draws - hits + 1))
    high = np.nan_to_num(stats.beta.ppf(0.995, hits + 1, draws - hits), nan=1)
    np.testing.assert_array_equal(np.diff(draws, axis=0) > 0, ((low <= 0.05 / 400) & (high > 0.05 / 400))[:-1])


def test_lai_limits_solve_their_equation():
    hits, trials = np.array([0.0, 1, 7, 50, 400, 0]), np.array([100.0, 1e9, 30, 50, 1e5, 0])
    lower, upper = LaiLimits(1e-4)._binomial_limits(hits, trials)
    for limit, inner in ((lower, hits > 0), (upper, hits < trials)):
        np.testing.assert_allclose(((trials + 1) * stats.binom.pmf(hits, trials, limit))[inner], 1e-4, rtol=1e-4)
    assert (lower[hits == 0] == 0).all()
    assert (upper[hits == trials] == 1).all()


def test_mmctest_bounds_the_chance_of_any_wrong_decision():
    # Just beside the threshold a limit that fails gives a wrong decision, so this is the hardest case.
    log_p, failures = np.log(0.05 / 10 * np.tile([0.999, 1.001], 5)), 0
    for seed in range(60):
        run = KnownP(log_p, seed=seed)
        decisions = run.run(allocator="mmctest:growth=3", procedures=("bonferroni",), risk=0.2, max_draws=10**5)
        failures += (decisions.settled & (decisions.rejected != run.truth())).any()
    assert failures <= 0.2 * 60


def test_mmctest_settles_what_is_clear_of_the_threshold():
    run = KnownP(np.log([1e-4, 1e-3, 0.2, 0.6]))
    assert run.run(allocator="mmctest").settled.all()


C = 1.01 * 0.05 / 0.95
RULES = {
    "besag-clifford": lambda hits, n: hits >= 20,
    "van-wieringen": lambda hits, n: hits / n - 3.0902 * np.sqrt(hits * (n - hits) / n**3) > 0.05,
    "jiang-salzman": lambda hits, n: hits / n > (10 / n + C) / (1 + C),
}


@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize("p", [0.02, 0.12, 0.5, 1])
def test_early_stopping_follows_the_published_rule(name, p):
    hits, draws = path(KnownP(np.log([p])), allocator=f"{name}:growth=1", max_draws=400)[:, :, 0]
    stops = RULES[name](hits, draws)
    assert not stops[:-1].any()
    assert stops[-1] or draws[-1] == 400
    assert set(np.diff(draws)) <= {get_allocator(name).batch}


def test_mcfdr_stops_as_soon_as_all_that_remain_are_rejected():
    hits, draws = path(mixed(), allocator="mcfdr", procedures=("bh",))
    rejected = stats.false_discovery_control((hits + 1) / (draws + 1), axis=1) <= 0.05
    assert (rejected | (hits >= 20)).all(axis=1).tolist() == [False] * (len(hits) - 1) + [True]


def test_thompson_beats_naive_fivefold_and_keeps_up_with_quickmmctest():
    wrong = dict.fromkeys(["thompson", "quickmmctest", "naive"], 0)
    for name in wrong:
        for seed in range(20):
            run = mixed(5000, seed)
            decisions = run.run(allocator=name, procedures=("bonferroni",), budget=5000 * 10_000, seed=seed)
            wrong[name] += (decisions.rejected != run.truth()).sum()
    assert wrong["thompson"] <= min(1.25 * wrong["quickmmctest"], wrong["naive"] / 5)


def test_options_round_trip_and_an_object_passes():
    allocator = BesagClifford(hits=50, growth=2.0)
    assert get_allocator(allocator.spec) == allocator
    assert get_allocator(allocator) is allocator


def test_every_allocator_is_exported():
    assert {getattr(allocation, name) for name in allocation.__all__} == set(ALLOCATORS.values())


@pytest.mark.parametrize("options", [{"hits": 2.5}, {"hits": True}, {"growth": "2"}, {"growth": None}])
def test_an_object_refuses_options_of_the_wrong_type(options):
    with pytest.raises(ValueError, match="BesagClifford cannot take"):
        BesagClifford(**options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ucb", "choose from thompson, quickmmctest, mmctest, naive"),
        ("mcfdr:hits=0", "hits=0; give a whole number from 1"),
        ("quickmmctest:repeats=1e30", "from 1 to 1e9"),
        ("mmctest:growth=0.5", "growth=0.5"),
        (f"jiang-salzman:delta={math.nan}", "delta=nan"),
        ("guo-peddada:level=0.99", "between 0 and 0.5"),
        ("naive:hits=3", "takes none"),
    ],
)
def test_bad_choices_are_refused(text, message):
    with pytest.raises(ValueError, match=message):
        get_allocator(text)
