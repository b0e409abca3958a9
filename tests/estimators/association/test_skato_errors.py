"""The error of SKAT-O is true where its p-value jumps, and where few draws find a part of its tail."""

import math

import numpy as np

import deeptail as dt
from deeptail_estimators.association.statistics import Sample, Statistics
from tests.association_answers import DESIGNS, Law, least_p
from tests.cases import Case


def test_the_wrong_side_of_a_jump_has_a_large_error():
    """The first outcome is observed. The second has the largest B and is a little likelier, or p would be double."""
    sums, chances = np.array([[18.0, 0], [8, 4], [0, 0]]), np.array([0.1, 0.1005, 0.7995])
    forms = Statistics("skato", "two-sided", np.array([3.0, -3]), np.array([0, 2]), np.ones(1))
    rng, errors = np.random.default_rng(0), []
    for _ in range(400):
        outcomes = rng.choice(3, 2048, p=chances)
        found = forms.find(Sample(sums[outcomes], np.full(2048, -math.log(16)), np.arange(2048) % 128, 128), rng)
        errors.append((found.log_p - math.log(0.1)) / math.sqrt(found.variance))
    assert np.mean(np.abs(errors) > 4) < 0.005


def test_a_tail_whose_edge_lies_between_sums_of_outlying_values():
    """Five values of -6 are observed. Three of 9 and four of 1 are as extreme, and are an eighth of p."""
    law = Law(*DESIGNS["both signs"])
    picks = np.zeros((4, 3), int)
    picks[0, 0] = 5
    outcome = np.flatnonzero((law.picks == picks.ravel()).all(axis=1))[0]
    log10_p = least_p(law.squares, law.totals, law.log_chances, "skato")[outcome] / math.log(10)
    x, y, _ = law._study(picks)
    case = Case("", dt.Association(x, y, test="skato"), log10_p)
    found = [dt.estimate(case.hypothesis, estimator="tilt", seed=seed) for seed in range(12)]
    assert sum(map(case.is_covered_by, found)) >= 10
    assert max(abs(case.errors_off(each)) for each in found) < 4
