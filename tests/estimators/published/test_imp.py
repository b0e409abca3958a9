import math

import numpy as np
import pytest
from scipy import special, stats

import deeptail as dt
from deeptail_estimators.core.errors import ArgumentError
from deeptail_estimators.core.streams import stream
from deeptail_estimators.published.spu_mixture import SpuMixture
from deeptail_estimators.registry import get_strategy
from tests import answers, cases

ESTIMATORS = ["imp-fixed", "imp-adaptive"]
ALL_POWERS = (1, 2, 3, 4, 5, 6, 7, 8, math.inf)


def autoregressive(size, r):
    return r ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))


def test_weights_and_p_value_follow_the_formulas_of_the_paper(monkeypatch):
    ld, observed, powers = autoregressive(4, 0.5), np.array([1.0, 3.1, 2.0, -0.4]), (1, 2, 3, math.inf)
    mixture, seen = SpuMixture(dt.AdaptiveSPU(observed, ld, powers)._null), []
    monkeypatch.setattr(
        "deeptail_estimators.published.spu_mixture.statistics_of",
        lambda z, powers: seen.append(z.astype(float)) or np.array([answers.spu(seen[-1], power) for power in powers]),
    )
    draws = mixture.draw(np.array([0.4, 0.2, 0.3, 0.1]), 1500, stream(0))
    z, t = seen[0].T, [answers.spu(observed, power) for power in powers]

    def shifted(means):
        densities = [stats.multivariate_normal(sign * mean, ld).pdf(z) for mean in means for sign in (1, -1)]
        return np.mean(densities, axis=0)

    weights = shifted([np.zeros(4)]) / (
        0.4 * shifted([np.full(4, t[0] / 4)])
        + 0.2 * shifted([np.full(4, math.sqrt(t[1] / 4))])
        + 0.3 * shifted(t[2] ** (1 / 3) * ld)
        + 0.1 * shifted(t[3] * ld)
    )
    np.testing.assert_allclose(np.exp(draws.log_weights), weights, rtol=1e-3)
    smallest = min(np.mean(weights * (row > value)) for row, value in zip(draws.statistics, t, strict=True))
    own = np.min([(row[None] > row[:, None]) @ weights / 1499 for row in draws.statistics], axis=0)
    published = mixture.tally(draws).summary().details["log10_p_published"][0]
    assert published == pytest.approx(math.log10(np.mean(weights * (own < smallest))), abs=1e-3)


def test_the_adaptive_mixture_doubles_the_share_of_the_best_power_four_times(monkeypatch):
    shares, draw = [], SpuMixture.draw
    monkeypatch.setattr(SpuMixture, "draw", lambda self, *given: shares.append(given[0]) or draw(self, *given))
    dt.estimate(dt.AdaptiveSPU([6, -1, 0, -1], np.eye(4), (1, math.inf)), estimator="imp-adaptive", draws=10_000)
    np.testing.assert_allclose([share[1] / share[0] for share in shares], [1, 2, 4, 8, 16])


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_singular_ld_and_odd_powers_agree_with_an_integral(estimator):
    for case in cases.aspu_cases(8, (2, 7)):
        found = dt.estimate(case.hypothesis, estimator=estimator)
        assert abs(case.errors_off(found)) < 4, case.name
        assert found.log10_p_se < 0.07


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_nine_powers_agree_with_plain_simulation(estimator):
    hypothesis = dt.AdaptiveSPU([2.0, 3.6, 2.2, 0.3, -1, 0.5], autoregressive(6, 0.6), ALL_POWERS)
    plain = dt.estimate(hypothesis, estimator="mc", precision=0.05)
    found = dt.estimate(hypothesis, estimator=estimator, precision=0.05)
    assert abs(found.log10_p - plain.log10_p) < 4 * math.hypot(found.log10_p_se, plain.log10_p_se) < 0.15


EDGES = {
    "one_variant": (dt.AdaptiveSPU([9.0], [[1.0]]), answers.normal_tail(9)),
    "copies": (dt.AdaptiveSPU([-7.0] * 3, np.ones((3, 3))), answers.normal_tail(7)),
    "cancelling": (dt.AdaptiveSPU([5.0, -5.0], [[1, -1], [-1, 1]], ALL_POWERS), answers.normal_tail(5)),
    "near_one": (dt.AdaptiveSPU([1e-3, -1e-3, 0], np.eye(3)), 0),
    "one": (dt.AdaptiveSPU([0, 0], np.eye(2)), 0),
    "very_deep": (dt.AdaptiveSPU([80.0, 0], np.eye(2), [math.inf]), answers.normal_tail(80) + math.log10(2)),
}


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("edge", EDGES)
def test_edge_cases_end_with_the_right_answer(estimator, edge):
    case = cases.Case(edge, *EDGES[edge])
    found = dt.estimate(case.hypothesis, estimator=estimator, draws=30_000)
    assert found.status == "ok"
    assert abs(case.errors_off(found)) < 4
    assert found.log10_p_se < 0.07


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_tail_that_the_mixture_misses_gives_a_true_upper_limit(estimator):
    # The mass of power 2 is spread over a sphere, of which the mixture covers two points.
    found = dt.estimate(dt.AdaptiveSPU(np.tile([3.0, -3.0], 20), np.eye(40), [2]), estimator=estimator, draws=10_000)
    assert found.status == "bound"
    assert "use imp" in found.note
    assert found.log10_p_high == pytest.approx(answers.chi2_tail(360, 40))


def test_powers_that_the_draws_do_not_reach_widen_the_interval():
    # In the deep tail the sum and the largest of independent scores are as good as disjoint events.
    z = np.concatenate([[12.0, -12.0], np.zeros(18)])
    expected = math.log10(2 * 20 * 2 * special.ndtr(-12))
    found = dt.estimate(dt.AdaptiveSPU(z, np.eye(20), (1, math.inf)), estimator="imp-fixed", draws=10_000)
    assert "do not reach" in found.note
    assert found.log10_p_low < expected < found.log10_p_high < found.log10_p_low + 1


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_shift_along_the_ld_reaches_a_sum_that_the_equal_shift_cannot(estimator):
    # The third variant is nearly the sum of the others, so that three equal z-scores are all but impossible.
    factor = np.array([[1, 0, 0], [0, 1, 0], [0.7, 0.7, 0.02**0.5]])
    ld, z = factor @ factor.T, np.array([6, 6, 8.4])
    case = cases.Case("", dt.AdaptiveSPU(z, ld, [1]), answers.normal_tail(z.sum() / ld.sum() ** 0.5))
    assert dt.estimate(case.hypothesis, estimator=estimator, draws=10_000).status == "bound"
    found = dt.estimate(case.hypothesis, estimator=f"{estimator}:shift=ld", draws=10_000)
    assert abs(case.errors_off(found)) < 4
    assert found.log10_p_se < 0.07


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_bad_shift_is_named(estimator):
    with pytest.raises(ArgumentError, match=f"{estimator} cannot take shift=up"):
        get_strategy(f"{estimator}:shift=up")


def test_batches_merge():
    (case,) = cases.aspu_cases(1, (3, 4))
    estimator = get_strategy("imp-fixed")
    tally = estimator.run(case.hypothesis, 10_000, stream(0))
    for batch in range(1, 9):
        tally.merge(estimator.run(case.hypothesis, 10_000, stream(batch)))
    summary = tally.summary()
    assert abs(summary.log_p[0] - case.log10_p * answers.LN10) < 4 * summary.se[0] < 0.15


@pytest.mark.parametrize("estimator", ["imp-fixed", "imp-adaptive"])
def test_a_peak_along_a_block_that_shifts_of_one_variant_miss_never_gives_a_sure_answer(estimator):
    ld = 0.8 ** np.abs(np.subtract.outer(range(20), range(20)))
    hypothesis = dt.AdaptiveSPU(14 * ld[:, 8:12].mean(axis=1), ld, [4])
    truth = dt.estimate(hypothesis, estimator="imp", precision=0.02).log10_p
    for seed in range(20):
        found = dt.estimate(hypothesis, estimator=estimator, draws=10_000, seed=seed)
        assert truth < found.log10_p_high + 2 * np.nan_to_num(found.log10_p_se, posinf=0)
        assert found.details["largest_weight_share"] > 1
