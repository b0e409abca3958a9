import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import deeptail as dt
from deeptail_estimators.aspu.statistics import statistics_of
from deeptail_estimators.tallies.spu import POWERS
from tests import answers
from tests.cases import Case, aspu_cases, realistic_ld
from tests.power_answers import block_tail, equicorrelated, equicorrelated_tail


@given(st.integers(1, 40), st.integers(1, 600), st.sets(st.sampled_from(POWERS), min_size=1))
def test_the_kernel_gives_the_statistics_of_the_definition(size, draws, powers):
    z, powers = np.random.default_rng(size * draws).normal(size=(size, draws)), sorted(powers)
    expected = [answers.spu(z, power) for power in powers]
    np.testing.assert_allclose(statistics_of(z, powers), expected, rtol=1e-9, atol=1e-9)


def test_importance_sampling_is_right_on_singular_ld_with_odd_powers():
    for case in aspu_cases(24, seed=13):
        estimate = dt.estimate(case.hypothesis, estimator="imp", precision=0.03)
        assert abs(case.errors_off(estimate)) < 4, (case.name, estimate)


def test_plain_simulation_is_right_on_singular_ld():
    for case in aspu_cases(12, depths=(0.2, 2.5), seed=14):
        estimate = dt.estimate(case.hypothesis, estimator="mc", precision=0.03)
        assert abs(case.errors_off(estimate)) < 4, (case.name, estimate)


@pytest.mark.parametrize("estimator", ["mc", "imp"])
def test_agreement_with_the_definition_on_realistic_ld(estimator):
    rng = np.random.default_rng(5)
    ld, draws = realistic_ld(rng, 25), 200_000
    values, vectors = np.linalg.eigh(ld)
    factor = vectors * np.sqrt(np.maximum(values, 0))
    z = factor @ rng.normal(size=25) + 3 * ld[7]
    null = np.column_stack([z, factor @ rng.normal(size=(25, draws))])
    smallest = np.min([stats.rankdata(-answers.spu(null, power)) for power in (1, 2, 3, 8, math.inf)], axis=0)
    hits = np.count_nonzero(smallest[1:] <= smallest[0])
    assert 100 < hits < draws / 10
    case = Case(
        "plain", dt.AdaptiveSPU(z, ld, (1, 2, 3, 8, math.inf)), math.log10(hits / draws), smallest[0] ** -0.5 / 2.3
    )
    assert abs(case.errors_off(dt.estimate(case.hypothesis, estimator=estimator, precision=0.03))) < 4


def test_each_power_reports_its_own_p_value():
    z = np.array([7.0, -5.5, 3.0, 2.0, 1.0, 0.5])
    details = dt.estimate(dt.AdaptiveSPU(z, np.eye(6), (1, 2, 4, math.inf)), estimator="imp", precision=0.03).details
    expected = {
        1: answers.normal_tail(z.sum() / math.sqrt(6)),
        2: answers.chi2_tail(z @ z, 6),
        4: answers.sum_of_powers_tail(6, 4, (z**4).sum()),
        math.inf: math.log10(6) + answers.normal_tail(7),
    }
    for power, answer in expected.items():
        assert abs(details[f"log10_p_spu_{power}"] - answer) < 4 * details[f"log10_p_se_spu_{power}"] + 1e-4, power
    assert details["best_power"] == min(expected, key=expected.get)


@pytest.mark.parametrize("estimator", ["auto", "auto:exact=false", "imp"])
@pytest.mark.parametrize("z", [0.3, 6.0, 100.0])
@pytest.mark.parametrize("copies", [1, 4])
def test_one_variant_or_perfect_copies_give_the_normal_tail(estimator, z, copies):
    case = Case("one", dt.AdaptiveSPU([z] * copies, np.ones((copies, copies))), answers.normal_tail(z))
    assert abs(case.errors_off(dt.estimate(case.hypothesis, estimator=estimator))) < 4


def test_variants_that_cancel_leave_out_the_odd_powers():
    estimate = dt.estimate(dt.AdaptiveSPU([4.0, -4.0001], [[1, -1], [-1, 1]], (1, 2, 3)))
    assert estimate.log10_p == pytest.approx(answers.normal_tail(4.00005), abs=1e-3)
    assert "power 1, 3 is left out" in estimate.note


def test_scores_of_zero_give_a_p_of_one():
    assert dt.estimate(dt.AdaptiveSPU(np.zeros(3), np.eye(3))).log10_p == 0


def test_a_correlation_matrix_rounded_to_three_digits_is_accepted():
    ld = realistic_ld(np.random.default_rng(3), 40)
    rounded, whole = (dt.estimate(dt.AdaptiveSPU(6 * ld[5], matrix), precision=0.03) for matrix in (ld.round(3), ld))
    assert abs(rounded.log10_p - whole.log10_p) < 4 * math.hypot(rounded.log10_p_se, whole.log10_p_se)


@pytest.mark.parametrize("estimator", ["mc", "imp", "imp-fixed"])
@pytest.mark.parametrize(("z", "winner", "statistic"), [([1.0] * 9, 1, 9.0), ([-3.5] + [0.0] * 8, math.inf, 3.5)])
def test_the_statistic_is_that_of_the_winning_power(estimator, z, winner, statistic):
    hypothesis = dt.AdaptiveSPU(z, np.eye(9), powers=(1, math.inf))
    details = dt.estimate(hypothesis, estimator=estimator).details
    assert (details["best_power"], details["statistic"]) == (winner, statistic)


def test_before_any_draw_the_statistic_is_that_of_a_power_that_is_tested():
    statistics = [dt.AdaptiveSPU([1, -3], np.eye(2), powers).statistic for powers in ((1, 2), (3, 4), (math.inf,))]
    assert statistics == [10, 26, 3]


@pytest.mark.parametrize(
    ("variants", "power", "statistic", "log10_p"), [(50, 3, 250, -7.129), (200, 3, 453, -9.532), (200, 4, 1900, -6.045)]
)
def test_imp_finds_the_pairs_and_triples_in_the_tail_of_independent_variants(variants, power, statistic, log10_p):
    assert block_tail(np.ones(variants), power, statistic) == pytest.approx(log10_p, abs=0.003)
    hypothesis = dt.AdaptiveSPU(np.eye(variants)[0] * statistic ** (1 / power), np.eye(variants), [power])
    found = dt.estimate(hypothesis, estimator="imp", precision=0.05)
    assert found.log10_p == pytest.approx(log10_p, abs=3.5 * found.log10_p_se)


@pytest.mark.parametrize(
    ("blocks", "power", "root", "log10_p"),
    [(10 * [(30, 0.43)], 8, 14, -38.53), ([*4 * [(60, 0.17)], (30, 0.33)], 6, 20, -78.33)],
)
def test_imp_finds_the_peak_of_every_block_of_moderate_ld(blocks, power, root, log10_p):
    assert equicorrelated_tail(blocks, power, root**power) == pytest.approx(log10_p, abs=0.015)
    ld = equicorrelated(blocks)
    hypothesis = dt.AdaptiveSPU(ld[-1] * root / (ld[-1] ** power).sum() ** (1 / power), ld, [power])
    found = dt.estimate(hypothesis, estimator="imp", precision=0.1)
    assert found.log10_p == pytest.approx(log10_p, abs=3.5 * found.log10_p_se)


@pytest.mark.parametrize("seed", [176, 476, 1057])
def test_imp_keeps_every_peak_after_a_pilot_that_saw_only_one(seed):
    """Under these seeds it does. A proposal that follows it gives a p that is 2 to 3.5 times too small."""
    ld = equicorrelated(7 * [(15, 0.24359260374207972)] + 6 * [(8, 0.3019155726759599)])
    hypothesis = dt.AdaptiveSPU(ld[-1] * (212368.1786008899 / (ld[-1] ** 4).sum()) ** 0.25, ld, [4])
    found = dt.estimate(hypothesis, estimator="imp", seed=seed)
    assert found.log10_p == pytest.approx(-86.16, abs=3.5 * found.log10_p_se)


def test_imp_finds_the_peak_of_every_block_of_weak_ld():
    """The answer is by quadrature over each block's factor and convolution, and is good to 0.03."""
    hypothesis = dt.AdaptiveSPU(np.full(960, (10_000 / 960) ** (1 / 3)), equicorrelated(12 * [(80, 0.08)]), [3])
    found = dt.estimate(hypothesis, estimator="imp", precision=0.2)
    assert found.log10_p == pytest.approx(-53.46, abs=3 * math.hypot(found.log10_p_se, 0.03))
