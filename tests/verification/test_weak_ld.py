"""``imp`` where the LD has high rank, so that the tail of a power is made of many combinations of variants."""

import numpy as np
import pytest

import deeptail as dt
from tests.power_answers import block_cases
from tests.verification.test_coverage import check_coverage


@pytest.mark.parametrize("power", [3, 4, 8])
def test_imp_covers_independent_variants_and_blocks(show, power):
    check_coverage(show, f"imp, power {power}", list(block_cases(250, 50 + power, power)), "imp")


@pytest.mark.parametrize("powers", [[3], [4], [8], [1, 2, 4, 8, np.inf]], ids=str)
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
