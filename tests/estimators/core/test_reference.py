"""The tuned estimators on the reference cases, whose answers come from other programs."""

import pytest

import deeptail as dt
from tests.cases import reference_cases


@pytest.mark.parametrize(
    ("kind", "estimator", "precision"),
    [
        ("quadratic_forms", "ce", 0.05),
        ("quadratic_forms", "exact", None),
        ("aspu", "imp", 0.05),
        ("two_sample", "splitting", 0.2),
        ("two_sample", "auto", None),
    ],
)
def test_every_case_is_within_four_standard_errors(shared, kind, estimator, precision):
    for case in reference_cases(shared, kind):
        estimate = dt.estimate(case.hypothesis, estimator=estimator, precision=precision)
        assert estimate.status == "ok", case.name
        assert abs(case.errors_off(estimate)) < 4, (case.name, estimate)
        assert precision is None or estimate.log10_p_se * 2.3025 <= precision, (case.name, estimate)
