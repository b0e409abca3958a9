"""A scan's corrected scores move the observed value and leave the null."""

import itertools
import math

import numpy as np
import pytest
from scipy import special, stats

import deeptail as dt
from deeptail_estimators.association.hypothesis import association_in
from deeptail_estimators.association.layout import Entries
from deeptail_estimators.association.trait import Trait
from tests.association_answers import DESIGNS, RHOS, Law
from tests.cases import Case
from tests.estimators.association.test_association import small_study


def entries_of(x):
    people, columns = np.nonzero(x)
    return Entries(people, columns, x[people, columns].astype(float), np.array([0, x.shape[1]]))


def answer(squares, totals, logs, test, raw, given, step):
    """log10 p from every outcome's Q, B and ln chance."""
    own, least = [], np.zeros(len(logs))
    for rho in RHOS[test]:
        values = (1 - rho) * squares + rho * totals**2
        plain, adjusted = ((1 - rho) * s @ s + rho * s.sum() ** 2 for s in (raw, given))
        counted = adjusted if adjusted <= plain else max(plain, max(math.sqrt(adjusted) - step, 0) ** 2)
        order, wanted = np.argsort(-values), np.append(values, min(counted, values.max()))
        reach = np.searchsorted(-values[order], 1e-10 * (wanted + 1) - wanted, "right")
        tails = np.logaddexp.accumulate(logs[order])[reach - 1]
        own, least = [*own, tails[-1]], np.minimum(least, tails[:-1])
    return special.logsumexp(logs[least <= min(own) + 1e-10]) / math.log(10)


def listed_case(x, y, strata, means, test, rng):
    parts = [np.flatnonzero(strata == s) for s in np.unique(strata)]
    orders = np.array([np.concatenate(each) for each in itertools.product(*map(itertools.permutations, parts))])
    orders = orders[:, np.argsort(np.concatenate(parts))]
    trait, logs = Trait(y, np.unique(strata, return_inverse=True)[1], means), np.zeros(len(orders))
    scores = trait.residuals[orders] @ x
    if means is not None and set(y) <= {0, 1}:
        scores, logs = (y[orders] - means) @ x, y[orders] @ special.logit(means)
    given, step = scores[0] * rng.choice([0.3, 0.99, 1.01, 1.5, 9]) + rng.normal(0, 0.02, x.shape[1]), rng.random() / 5
    truth = answer((scores**2).sum(1), scores.sum(1), special.log_softmax(logs), test, scores[0], given, step)
    return Case("", association_in(trait, entries_of(x), test, scores=given, step=step), truth)


@pytest.mark.parametrize("test", RHOS)
def test_counting_agrees_with_listing(test):
    for seed in range(150):
        case = listed_case(*small_study(seed), test, np.random.default_rng(seed))
        assert dt.estimate(case.hypothesis, estimator="exact").log10_p == pytest.approx(case.log10_p, abs=1e-6), seed


@pytest.mark.parametrize("estimator", ["mc", "tilt", "splitting"])
@pytest.mark.parametrize("test", ["linear", "quadratic"])
def test_simulation_agrees_with_listing(estimator, test):
    for seed in range(20):
        case = listed_case(*small_study(seed), test, np.random.default_rng(seed))
        assert abs(case.errors_off(dt.estimate(case.hypothesis, estimator=estimator, precision=0.05), 0.002)) < 4.5


@pytest.mark.parametrize("factor", [0.6, 1.5])
@pytest.mark.parametrize("test", RHOS)
@pytest.mark.parametrize("estimator", ["tilt", "splitting"])
def test_deep_tails_where_the_data_are_far_from_the_edge(estimator, test, factor):
    law = Law(*DESIGNS["homozygotes"])
    plain = next(law.cases("", test, 1, np.random.default_rng(0), (5, 6))).hypothesis
    trait = Trait(plain.y, None, None)
    raw = plain.entries.scores(trait.residuals)
    truth = answer(law.squares, law.totals, law.log_chances, test, raw, factor * raw, 0.1)
    case = Case("", association_in(trait, plain.entries, test, scores=factor * raw, step=0.1), truth)
    assert abs(case.errors_off(dt.estimate(case.hypothesis, estimator=estimator, precision=0.15), 0.002)) < 4


@pytest.mark.parametrize("factor", [0.6, 1.4])
@pytest.mark.parametrize("estimator", ["tilt", "splitting"])
def test_groups_that_fill_the_study(estimator, factor):
    x, y = np.eye(3).repeat(40, axis=0), 1.0 * (np.arange(120) % 40 < np.repeat([26, 12, 7], 40))
    counts = np.array([(i, j, 45 - i - j) for i in range(41) for j in range(41) if 5 <= i + j <= 45])
    logs, raw = stats.multivariate_hypergeom.logpmf(counts, [40] * 3, 45), np.array([11.0, -3, -8])
    truth = answer(((counts - 15) ** 2).sum(1), np.zeros(len(logs)), logs, "quadratic", raw, factor * raw, 0)
    case = Case("", association_in(Trait(y, None, None), entries_of(x), "quadratic", scores=factor * raw), truth)
    assert abs(case.errors_off(dt.estimate(case.hypothesis, estimator=estimator, precision=0.1), 0.002)) < 4


@pytest.mark.parametrize("test", RHOS)
@pytest.mark.parametrize("factor", [0.99, 1.01])
def test_a_slight_correction_keeps_p_and_its_ties(test, factor):
    x, y = np.eye(400, 2).repeat(3, axis=0), 1.0 * (np.arange(1200) % 40 == 0)
    trait, entries = Trait(y, None, None), entries_of(x)
    plain = association_in(trait, entries, test)
    slight = association_in(trait, entries, test, scores=factor * entries.scores(trait.residuals), step=0.5)
    assert dt.estimate(slight, estimator="exact").log10_p == pytest.approx(
        dt.estimate(plain, estimator="exact").log10_p
    )
    assert slight._null.tied_share() == pytest.approx(plain._null.tied_share())
