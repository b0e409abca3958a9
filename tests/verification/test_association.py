"""The intervals of association tests cover exact answers, on genes that are built to be hard."""

import pytest

from tests.association_answers import DESIGNS, RHOS, association_cases
from tests.verification.test_coverage import check_coverage, estimates

SKEWED = [name for name, design in DESIGNS.items() if len(design[2]) > 1]
TRAITS = {"binary": ([name for name in DESIGNS if name not in SKEWED], 30), "skewed": (SKEWED, 70)}


@pytest.mark.parametrize("test", RHOS)
@pytest.mark.parametrize("trait", TRAITS)
def test_tilting_covers(show, trait, test):
    designs, count = TRAITS[trait]
    cases = list(association_cases(count, 31, designs, [test]))
    # Each of these falls to splitting, and takes minutes.
    slow = [case for case in cases if test == "skato" and "saturated" in case[0] and case.log10_p < -40]
    cases = [case for case in cases if not any(case is other for other in slow[1:])]
    check_coverage(show, f"tilt, {test}, {trait}", cases, "tilt")


@pytest.mark.parametrize("test", RHOS)
def test_plain_draws_cover(show, test):
    check_coverage(show, f"mc, {test}", list(association_cases(25, 32, tests=[test], depths=(0.5, 3))), "mc")


def test_splitting_covers(show):
    check_coverage(show, "splitting", list(association_cases(5, 33, depths=(3, 12))), "splitting")


def test_plain_draws_cover_a_skato_p_that_is_about_to_jump(show):
    """One likely outcome is all but tied with the observed least p-value. With it, p would be 0.21.

    The error allows for that jump while it is in doubt, so on this one input the intervals are wider than the scatter.
    """
    cases = association_cases(25, 32, ["covariate"], ["skato"], (0.93, 0.94))
    case = next(case for case in cases if case.log10_p == pytest.approx(-0.93183, abs=1e-5))
    found = estimates(400 * [case], "mc", max_draws=10**5)
    covered, largest = sum(map(case.is_covered_by, found)) / 400, max(abs(case.errors_off(each)) for each in found)
    show(f"mc, skato at a jump: {covered:.1%} of 400 covered; largest error {largest:.1f} se")
    assert covered >= 0.92
    assert largest < 4
