"""The intervals of the tuned estimators cover, and their estimates have no bias."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats

import deeptail as dt
from tests.cases import aspu_cases, enrichment_cases, quadratic_cases, reference_cases, two_sample_cases


def within(generate, count, depths=(2, 100), **options):
    """The generators only aim at their depths."""
    cases = generate(10 * count, depths, **options)
    return list(itertools.islice((case for case in cases if depths[0] <= -case.log10_p <= depths[1]), count))


def mixed_cases(count, depths):
    kinds = quadratic_cases, aspu_cases, two_sample_cases
    return [case for kind in kinds for case in within(kind, count // 3, depths)]


def estimates(cases, estimator, **options):
    return [dt.estimate(case.hypothesis, estimator=estimator, seed=seed, **options) for seed, case in enumerate(cases)]


def check_coverage(show, label, cases, estimator, farthest=math.inf):
    """An estimate that is beyond the `farthest` standard errors must have a note."""
    found = estimates(cases, estimator)
    covered = np.mean([case.is_covered_by(estimate) for case, estimate in zip(cases, found, strict=True)])
    errors = np.array([case.errors_off(estimate, 1e-7) for case, estimate in zip(cases, found, strict=True)])
    depths = [case.log10_p for case in cases]
    show(
        f"{label}: {covered:.1%} of {len(cases)} covered; log10 p from {max(depths):.1f} to {min(depths):.1f}; "
        f"errors in units of se: mean {errors.mean():.2f}, sd {errors.std():.2f}, largest {np.abs(errors).max():.1f}"
    )
    assert all(estimate.status == "ok" for estimate in found)
    assert 0.92 <= covered <= 0.98
    assert all(estimate.note for estimate, error in zip(found, errors, strict=True) if abs(error) > farthest)


@pytest.mark.parametrize(
    ("estimator", "generate"),
    [
        ("mc", lambda: mixed_cases(900, (2, 4))),
        ("ce", lambda: within(quadratic_cases, 1000)),
        ("imp", lambda: within(aspu_cases, 600)),
        ("splitting", lambda: two_sample_cases(600)),
        ("tilt", lambda: within(enrichment_cases, 400)),
    ],
    ids=["mc", "ce", "imp", "splitting", "enrichment"],
)
def test_intervals_cover_generated_cases(show, request, estimator, generate):
    check_coverage(show, request.node.callspec.id, list(generate()), estimator)


def test_intervals_cover_the_aspu_reference_cases(show, shared):
    check_coverage(show, "imp, reference cases", 12 * reference_cases(shared, "aspu"), "imp")


@pytest.mark.parametrize(
    ("estimator", "generate"),
    [
        ("mc", lambda: mixed_cases(21, (2, 4))),
        ("ce", lambda: quadratic_cases(20, seed=21)),
        ("imp", lambda: aspu_cases(20, seed=22)),
        ("splitting", lambda: two_sample_cases(21, (2, 15), seed=23)),
        ("tilt", lambda: enrichment_cases(20, seed=24)),
    ],
    ids=["mc", "ce", "imp", "splitting", "enrichment"],
)
def test_no_bias_shows_at_a_precision_of_two_percent(show, request, estimator, generate):
    cases = list(generate())
    pairs = list(zip(cases, estimates(cases, estimator, precision=0.02, max_draws=10**9), strict=True))
    errors = np.array([case.errors_off(estimate) for case, estimate in pairs])
    gaps = math.log(10) * np.array([estimate.log10_p - case.log10_p for case, estimate in pairs])
    show(
        f"{request.node.callspec.id}: mean error of ln p {gaps.mean():+.4f} ± {stats.sem(gaps):.4f} "
        f"over {len(gaps)} cases; largest {np.abs(errors).max():.1f} se"
    )
    assert abs(errors.mean()) < 3.3 / math.sqrt(len(errors))
    assert np.abs(errors).max() < 4
