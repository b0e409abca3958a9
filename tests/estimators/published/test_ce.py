import math

import numpy as np
import pytest
from scipy import stats

import deeptail as dt
from deeptail_estimators.core.errors import ArgumentError
from deeptail_estimators.core.streams import stream
from deeptail_estimators.published import truncated_kernels
from deeptail_estimators.published.chains import Chain
from deeptail_estimators.published.regions import regions_of
from deeptail_estimators.registry import get_strategy
from tests import answers, cases

SAMPLERS = ["gibbs", "hit-and-run", "hamiltonian", "lagrangian"]
ESTIMATORS = [*(f"ce-mcmc:sampler={sampler}" for sampler in SAMPLERS), "ce-multilevel"]


def shell_by_rejection(rng):
    x = rng.standard_normal((400_000, 3))
    return dt.QuadraticForm([1, 0.7, 0.2], 7), np.abs(x[x**2 @ [1, 0.7, 0.2] >= 7])


def wedge_by_rejection(rng):
    y = rng.normal([1, 1.5], [1, 0.8], (400_000, 2))
    x = (y[(y[:, 1] > 0) & (y[:, 0] >= 2.5 * y[:, 1])] - [1, 1.5]) / [1, 0.8]
    return dt.NormalRatio((1, 1.5), (1, 0.8), 2.5, "greater"), x[:, ::-1]


def stationary_p_values(sampler, by_rejection, states, thinning):
    """KS tests of each coordinate and of the radius, between a thinned chain and independent draws from the tail."""
    hypothesis, expected = by_rejection(np.random.default_rng(0))
    (region,) = regions_of(hypothesis._null)
    x = Chain(region, sampler, stream(0)).advance(states * thinning)[thinning::thinning] + region.centre
    # A chain may stay in one of a shell's mirror-image lobes, which the fit allows for.
    x = np.abs(x) if isinstance(hypothesis, dt.QuadraticForm) else x
    pairs = [*zip(x.T, expected.T, strict=True), ((x**2).sum(axis=1), (expected**2).sum(axis=1))]
    return [stats.ks_2samp(found, wanted).pvalue for found, wanted in pairs]


@pytest.mark.parametrize("by_rejection", [shell_by_rejection, wedge_by_rejection])
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_each_sampler_has_the_truncated_null_as_its_stationary_law(sampler, by_rejection):
    assert min(stationary_p_values(sampler, by_rejection, 4000, 30)) > 1e-3


@pytest.mark.parametrize(
    ("shift", "low", "high"), [(0, -1, 1), (0.5, -3, math.inf), (40, 0, math.inf), (-3, -1, 0.5), (2, 0, 0.01)]
)
def test_a_truncated_normal_has_its_law(shift, low, high):
    states = stream(0).integers(2**63, size=3000).astype(np.uint64)
    steps = [truncated_kernels.inside(float(shift), float(low), float(high), state)[0] for state in states]
    assert stats.kstest(steps, stats.truncnorm(shift + low, shift + high, -shift).cdf).pvalue > 1e-3


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_quadratic_forms_and_ratios_agree_with_independent_answers(estimator):
    ratio = cases.Case("ratio", dt.NormalRatio((40, 40), (1, 1), 1.3, "two-sided"), answers.normal_tail(12 / 2.69**0.5))
    for case in [*cases.quadratic_cases(4, (2, 20)), ratio]:
        found = dt.estimate(case.hypothesis, estimator=estimator, precision=0.08)
        assert found.status == "ok"
        assert abs(case.errors_off(found)) < 4, case.name


@pytest.mark.parametrize("estimator", ["ce-mcmc", "ce-multilevel"])
@pytest.mark.parametrize("observed", [1e6, 1e100, 1e280])
def test_the_cauchy_tail_has_both_its_wedges(estimator, observed):
    found = dt.estimate(dt.NormalRatio((0, 0), (1, 1), observed), estimator=estimator)
    assert found.log10_p == pytest.approx(-math.log10(math.pi * observed), abs=0.03)


def test_a_chain_that_stays_in_one_lobe_does_not_halve_p():
    found = dt.estimate(dt.QuadraticForm([1], 200), estimator="ce-mcmc:sampler=hamiltonian", precision=0.05)
    assert found.log10_p == pytest.approx(answers.chi2_tail(200, 1), abs=0.09)


@pytest.mark.parametrize("sampler", SAMPLERS[1:])
@pytest.mark.parametrize("observed", [1e8, 1e100])
def test_a_chain_that_is_stuck_in_a_thin_wedge_gives_a_true_upper_limit(sampler, observed):
    hypothesis = dt.NormalRatio((0, 3), (1, 1), observed)
    found = dt.estimate(hypothesis, estimator=f"ce-mcmc:sampler={sampler},chain=1000", draws=1)
    assert found.status == "bound"
    assert "has not mixed" in found.note
    assert dt.estimate(hypothesis).log10_p < found.log10_p_high < -2


def test_multilevel_owns_up_in_many_dimensions():
    found = dt.estimate(dt.QuadraticForm(np.ones(300), 2000), estimator="ce-multilevel:population=2000", draws=1)
    assert found.status in ("bound", "failed")
    assert "use ce" in found.note
    assert not found.log10_p_high < answers.chi2_tail(2000, 300)


EDGES = {
    "near_one": (dt.QuadraticForm([1, 0.5, 0.5], 1e-4), 0),
    "one": (dt.QuadraticForm([1, 2], 0), 0),
    "one_dimension": (dt.QuadraticForm([2, 0], 60), answers.chi2_tail(30, 1)),
    "ratio_near_one": (dt.NormalRatio((0, 0), (1, 1), -1e6), 0),
    "ratio_far_inside": (dt.NormalRatio((1e6, 1e6), (1, 1), 0.5), 0),
    "constant_denominator": (dt.NormalRatio((1, 2), (0.1, 0), 0.85), answers.normal_tail(7) - math.log10(2)),
    "constant_numerator": (dt.NormalRatio((1, 2), (0, 0.2), 1.25), answers.normal_tail(6) - math.log10(2)),
}


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("edge", EDGES)
def test_edge_cases_end_with_the_right_answer(estimator, edge):
    case = cases.Case(edge, *EDGES[edge])
    found = dt.estimate(case.hypothesis, estimator=estimator)
    assert found.status == "ok"
    assert abs(case.errors_off(found)) < 4
    assert found.log10_p_se < 0.08


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    "hypothesis",
    [
        dt.QuadraticForm([0, 0], 1),
        dt.NormalRatio((1, 1), (0, 0), 2),
        dt.QuadraticForm([1e-300, 1e-301], 1e10),
        dt.NormalRatio((1, 1), (1e-40, 1e-40), 2),
    ],
    ids=["no_variance", "constants", "remote", "remote_ratio"],
)
def test_a_value_out_of_reach_gives_no_estimate(estimator, hypothesis):
    found = dt.estimate(hypothesis, estimator=estimator + (",chain=200" if "mcmc" in estimator else ""), draws=1)
    assert found.note
    assert found.status == "failed" or (found.status == "bound" and found.log10_p_high < -300)


def test_batches_merge_and_count_the_chain_among_their_draws():
    estimator, hypothesis = get_strategy("ce-mcmc:chain=2000"), dt.QuadraticForm(np.ones(4), 40)
    tally = estimator.run(hypothesis, 12_000, stream(0))
    for batch in range(1, 9):
        tally.merge(estimator.run(hypothesis, 12_000, stream(batch)))
    summary = tally.summary()
    assert (tally["draws"][0], tally["scored"][0]) == (108_000, 90_000)
    assert abs(summary.log_p[0] - math.log(21 * math.exp(-20))) < 4 * summary.se[0] < 0.1


@pytest.mark.parametrize("limit", [0, 15_000, 45_000, 80_000])
def test_multilevel_keeps_within_a_limit_on_draws(limit):
    tally = get_strategy("ce-multilevel").run(dt.QuadraticForm(np.ones(4), 40), 100_000, stream(0), limit)
    assert tally["draws"][0] <= limit
    assert tally.summary().bound[0] == (limit < 40_000)


@pytest.mark.parametrize(
    "estimator", ["ce-mcmc:sampler=slice", "ce-mcmc:chain=5", "ce-multilevel:rho=0.9", "ce-multilevel:population=1"]
)
def test_bad_options_are_named(estimator):
    with pytest.raises(ArgumentError, match=f"cannot take {estimator.split(':')[1]}"):
        get_strategy(estimator)


@pytest.mark.parametrize("estimator", ["ce-mcmc", "ce-multilevel", "imp-fixed", "imp-adaptive", "splitting-median"])
def test_a_hypothesis_of_another_kind_is_refused(estimator):
    with pytest.raises(ArgumentError, match="does not fit"):
        dt.estimate(dt.Simulated(lambda rng, n: 0), estimator=estimator)
