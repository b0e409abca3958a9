import math
import pickle

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import deeptail as dt
from deeptail_estimators.core.errors import ArgumentError

LN10 = math.log(10)
ALTERNATIVES = [None, "greater", "less", "two-sided"]


def sector_log10_p(means, sds, sectors):
    """Integrate over the angle of (y1, y2), with the radius in closed form: another route than the product's."""
    with mpmath.workdps(30):
        m1, m2 = (mpmath.mpf(mean) / sd for mean, sd in zip(means, sds, strict=True))

        def density(angle):
            along = m1 * mpmath.cos(angle) + m2 * mpmath.sin(angle)
            radial = 1 + along * mpmath.ncdf(along) / mpmath.npdf(along)
            return radial * mpmath.exp(-(m1**2 + m2**2) / 2) / (2 * mpmath.pi)

        total = 0
        for start, stop in sectors:
            steps = [0, *(4.0**-k for k in range(7, 0, -1))]
            points = [start + (stop - start) * step for step in [*steps, 0.5, *(1 - step for step in steps[::-1])]]
            top = max(map(density, points))
            total += top * mpmath.quad(lambda angle, top=top: density(angle) / top, points, method="gauss-legendre")
        return float(mpmath.log10(total))


@mpmath.workdps(30)
def answer(means, sds, observed, alternative):
    def angle(ratio):
        return mpmath.atan2(sds[0], mpmath.mpf(ratio) * sds[1])

    larger = max(observed, 1 / observed)
    sectors = {
        None: [(0, angle(observed)), (mpmath.pi, mpmath.pi + angle(observed))],
        "greater": [(0, angle(observed))],
        "less": [(angle(observed), mpmath.pi / 2)],
        "two-sided": [(0, angle(larger)), (angle(1 / larger), mpmath.pi / 2)],
    }
    return sector_log10_p(means, sds, sectors[alternative])


CASES = [
    ((5, 5), (0.3, 0.5), 1.4, "two-sided"),
    ((5, 5), (0.03, 0.05), 2.3, "two-sided"),
    ((100, 100), (1, 1), 3.5, "greater"),
    ((100, 100), (1, 2), 0.1, "less"),
    ((1, 2), (1, 3), -0.7, None),
    ((-30, 40), (1, 1), 2.0, None),
    ((-40, -55), (1, 1), 0.5, "greater"),
    ((3, 8), (2, 1), 1e6, None),
    ((2, -3), (1, 0.1), 1e-4, "less"),
]


@pytest.mark.parametrize("case", CASES, ids=str)
def test_exact_and_ce_agree_with_an_integral_over_the_angle(case):
    expected = answer(*case)
    assert dt.estimate(dt.NormalRatio(*case), estimator="exact").log10_p == pytest.approx(expected, abs=1e-7)
    found = dt.estimate(dt.NormalRatio(*case), estimator="ce", precision=0.01)
    assert found.draws < 20_000
    assert abs(found.log10_p - expected) < 4 * found.log10_p_se < 0.02


@pytest.mark.parametrize("observed", [-1e9, -1.0, 0.0, 1e-9, 3.0, 1e6, 1e100, 1e299])
@pytest.mark.parametrize("estimator", ["exact", "ce", "auto:exact=false"])
def test_the_cauchy_tail_has_both_its_wedges(observed, estimator):
    found = dt.estimate(dt.NormalRatio((0, 0), (1, 1), observed), estimator=estimator)
    assert abs(found.log10_p - math.log10(math.atan2(1, observed) / math.pi)) < 4 * found.log10_p_se + 1e-9 < 0.2


@pytest.mark.parametrize("alternative", ALTERNATIVES)
@pytest.mark.parametrize("sds", [(1, 2), (0, 2), (1, 0)])
@pytest.mark.parametrize("means", [(1, 2), (-1, 0.5), (0, 1)])
@pytest.mark.parametrize("observed", [-0.5, 0, 0.4, 1.7])
def test_every_estimator_follows_the_definition(means, sds, observed, alternative):
    if alternative == "two-sided" and observed <= 0:
        return
    y1, y2 = np.random.default_rng(0).normal(means, sds, (40_000, 2)).T
    with np.errstate(divide="ignore"):
        hit = y1 / y2 <= observed if alternative == "less" else y1 / y2 >= observed
        if alternative == "two-sided":
            hit = np.maximum(y1 / y2, y2 / y1) >= max(observed, 1 / observed)
    p = np.mean(hit & ((y1 > 0) & (y2 > 0) | (alternative is None)))
    for estimator in ("exact", "mc", "ce"):
        found = dt.estimate(dt.NormalRatio(means, sds, observed, alternative), estimator=estimator, draws=40_000)
        error = math.sqrt((p + 1e-4) / 40_000) + 10**found.log10_p * found.log10_p_se * LN10
        assert abs(10**found.log10_p - p) < 4 * error


@pytest.mark.parametrize(
    ("means", "sds", "observed", "z"),
    [
        ((1, 2), (0.01, 0), 0.85, 70),
        ((1, 2), (0, 0.02), 1.25, 60),
        ((1, 1), (1e-17, 1e-17), 1.0, 0),
        ((2**40, 2**40), (3, 4), 1 + 2.0**-32, 51.2),
        ((1, 1), (1e-30, 0), 2.0, 1e30),
    ],
)
def test_with_little_or_no_variance_the_tail_is_normal(means, sds, observed, z):
    found = dt.estimate(dt.NormalRatio(means, sds, observed))
    assert found.log10_p == pytest.approx(special.log_ndtr(-z) / LN10, rel=1e-8)


@pytest.mark.parametrize("estimator", ["auto", "ce", "mc"])
def test_two_constants_reach_the_observed_value_or_cannot(estimator):
    assert dt.estimate(dt.NormalRatio((0.3, 0.1), (0, 0), 3, "two-sided"), estimator=estimator).log10_p == 0
    assert dt.estimate(dt.NormalRatio((0.3, 0.1), (0, 0), 4), estimator=estimator).status == "bound"


@given(
    st.tuples(st.floats(-50, 50), st.floats(-50, 50)).map(lambda means: np.round(means, 6)),
    st.tuples(st.floats(0.01, 100), st.floats(0.01, 100)),
    st.floats(1e-6, 1e6),
)
def test_the_one_sided_tails_add_up_to_both_being_positive(means, sds, observed):
    logs = [dt.estimate(dt.NormalRatio(means, sds, observed, side)).log10_p * LN10 for side in ("greater", "less")]
    assert np.logaddexp(*logs) == pytest.approx(special.log_ndtr(means / sds).sum(), rel=1e-9, abs=1e-9)


def test_a_pickle_holds_the_definition_only():
    ratio = dt.NormalRatio((5, 5), (1, 1), 3, "less")
    assert dt.estimate(ratio) == dt.estimate(pickle.loads(pickle.dumps(ratio)))
    assert b"Wedge" not in pickle.dumps(ratio)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (((1, 2, 3), (1, 1), 1), "means has 3 values"),
        (((1, 2), (1, -1), 1), "none below zero"),
        (((1, 0), (1, 0), 1), "denominator is always 0"),
        (((1, 2), (1, 1), math.nan), "observed is nan"),
        (((1, 2), (1, 1), -1, "two-sided"), "positive values"),
        (((1, 2), (1, 1), 1, "both"), "choose from"),
        (((0, 0), (1e-200, 1), 1e200), "orders of magnitude"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ArgumentError, match=message):
        dt.NormalRatio(*arguments)
