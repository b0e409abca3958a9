"""The normal null of SKAT-O has honest errors, and a row takes a normal null only where that is close to the truth."""

import itertools
import math

import numpy as np

from deeptail_estimators.regression.null_choice import LIMIT
from tests.forecast_cases import studies
from tests.normal_answers import least_form_cases
from tests.verification.test_coverage import check_coverage


def test_intervals_of_the_least_p_value_cover(show):
    check_coverage(show, "normal SKAT-O and omnibus", list(least_form_cases(500, 0, (2, 100))), "tilt")


def test_rows_that_take_the_normal_null_are_within_a_factor_of_one_and_a_half(show):
    """Only rows near the line are tried, on both sides of it. The true tails have an error of 5%."""
    rng = np.random.default_rng(0)
    pairs = ((study, max(study.choice().errors(*study.arguments()))) for study in studies(7) if study.x.sum() < 3000)
    near = itertools.islice((pair for pair in pairs if LIMIT / 2 < pair[1] < 2 * LIMIT), 120)
    found = np.array([(forecast, abs(study.true_error(rng))) for study, forecast in near])
    forecasts, errors = found[np.isfinite(found[:, 1])].T
    taken, refused = np.exp(errors[forecasts <= LIMIT]), np.exp(errors[forecasts > LIMIT])
    show(
        f"{len(taken)} rows just inside the line: the true factor has median {np.median(taken):.2f} and the largest "
        f"{taken.max():.2f}, and {(taken > 1.5).sum()} are over 1.5; {len(refused)} just outside: the median is "
        f"{np.median(refused):.2f}, and {(refused > 1.5).sum()} are over 1.5"
    )
    assert (taken <= 1.5).mean() >= 0.95
    assert taken.max() < 2
    assert np.median(refused) > math.sqrt(1.5)
