"""``imp`` where the LD has high rank, so that the tail of a power is made of many combinations of variants."""

import numpy as np
import pytest

import deeptail as dt
from tests.power_answers import PlainLaw, block_cases, equicorrelated_cases, ld_factor
from tests.verification.test_coverage import check_coverage

POWER_SETS = [[3], [4], [8], [1, 2, 4, 8, np.inf]]


@pytest.mark.parametrize("power", [3, 4, 8])
def test_imp_covers_independent_variants_and_blocks(show, power):
    check_coverage(show, f"imp, power {power}", list(block_cases(250, 50 + power, power)), "imp", farthest=4)


def test_imp_covers_deep_tails_of_blocks_with_moderate_ld(show):
    check_coverage(show, "imp, moderate blocks", list(equicorrelated_cases(250, 17)), "imp", farthest=4)


@pytest.fixture(scope="module")
def laws():
    """Each with the number of cases to take from it."""
    rng, sizes = np.random.default_rng(15), {30: 30, 100: 30, 300: 20, 1000: 5}
    return [
        (PlainLaw(ld_factor(kind, variants, rng), 600_000 if variants == 1000 else 2_000_000, rng), count)
        for kind in ("independent", "ar1", "blocks", "coalescent")
        for variants, count in sizes.items()
    ]


@pytest.mark.parametrize("powers", POWER_SETS, ids=str)
def test_imp_covers_plain_draws_under_four_kinds_of_ld(show, laws, powers):
    rng = np.random.default_rng(16)
    cases = [case for law, count in laws for case in law.cases(count, powers, rng)]
    check_coverage(show, f"imp, powers {powers}", cases, "imp", farthest=4)


@pytest.mark.parametrize("powers", POWER_SETS, ids=str)
@pytest.mark.parametrize("neighbours", [0.3, 0.7])
def test_imp_agrees_with_plain_draws_under_decaying_ld(show, neighbours, powers):
    ld = neighbours ** np.abs(np.arange(150) - np.arange(150)[:, None])
    z = np.linalg.cholesky(ld) @ np.random.default_rng(0).standard_normal(150)
    z += ld[70] * (5.3 - z[70])
    hypothesis = dt.AdaptiveSPU(z, ld, powers)
    plain, found = (
        dt.estimate(hypothesis, estimator="mc", draws=1e7),
        dt.estimate(hypothesis, estimator="imp", precision=0.03),
    )
    show(f"{powers}: {found.log10_p:.3f} ± {found.log10_p_se:.3f}, plain {plain.log10_p:.3f} ± {plain.log10_p_se:.3f}")
    assert found.log10_p == pytest.approx(plain.log10_p, abs=3.5 * np.hypot(plain.log10_p_se, found.log10_p_se))
