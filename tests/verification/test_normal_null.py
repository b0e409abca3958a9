"""The normal law of SKAT-O has honest errors, and where a row takes that law, its stated error holds the true p."""

import itertools

import numpy as np
from scipy import stats

from tests.forecast_cases import studies
from tests.normal_answers import least_form_cases
from tests.verification.test_coverage import check_coverage


def test_intervals_of_the_least_p_value_cover(show):
    check_coverage(show, "normal SKAT-O and omnibus", list(least_form_cases(500, 0, (2, 100))), "tilt")


def test_the_stated_error_of_the_normal_law_holds_the_permutation_p_value(show):
    """Only rows near the line are tried, on both sides of it. The true tails have an error of 5%."""
    rng = np.random.default_rng(0)
    near = (study for study in studies(7) if study.x.sum() < 3000 and 0.05 < study.forecast().size < 0.4)
    found = list(filter(None, (study.errors(rng) for study in itertools.islice(near, 120))))
    taken, sizes, errors, ses = np.array([(own.is_within_precision, own.size, abs(e), se) for own, e, se in found]).T
    # The results state three quarters of the forecast as a standard error.
    taken, covered = taken == 1, errors <= 1.96 * np.hypot(0.75 * sizes, ses)
    factors = np.exp(errors[taken])
    show(
        f"{taken.sum()} rows just inside the line: {covered[taken].mean():.0%} covered, and the true factor has median "
        f"{np.median(factors):.2f} and the largest {factors.max():.2f}; {(~taken).sum()} just outside: "
        f"{covered[~taken].mean():.0%} covered, and the median is {np.exp(np.median(errors[~taken])):.2f}"
    )
    assert taken.sum() >= 20
    for rows in (covered[taken], covered):
        assert rows.sum() >= stats.binom(len(rows), 0.95).ppf(0.01)
    assert (factors <= 1.5).mean() >= 0.95
    assert factors.max() < 2
    assert np.median(errors[~taken]) > np.median(errors[taken])
