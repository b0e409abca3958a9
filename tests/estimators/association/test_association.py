import itertools
import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, special, stats

import deeptail as dt
from deeptail_estimators.association.kernels.poisson_binomial import fill_log_chances
from tests import answers
from tests.association_answers import DESIGNS, RHOS, association_cases, least_p
from tests.cases import Case


def by_listing(x, y, test, strata, means):
    """log10 p over every rearrangement of y within its strata, the first of which is the observed one."""
    parts = [np.flatnonzero(strata == s) for s in np.unique(strata)]
    orders = np.array([np.concatenate(each) for each in itertools.product(*map(itertools.permutations, parts))])
    orders = orders[:, np.argsort(np.concatenate(parts))]
    logs = np.zeros(len(orders))
    if means is None:
        residuals = (y - np.array([y[strata == s].mean() for s in strata]))[orders]
    elif set(y) <= {0, 1}:
        residuals, logs = y[orders] - means, y[orders] @ special.logit(means)
    else:
        residuals = (y - means)[orders]
    scores = residuals @ x
    return least_p((scores**2).sum(axis=1), scores.sum(axis=1), special.log_softmax(logs), test)[0] / math.log(10)


def small_study(seed):
    rng = np.random.default_rng(seed)
    size, width = rng.integers(2, 8), rng.integers(1, 4)
    x = rng.choice([0, 0, 0, 1, 1, 2, 0.3], (size, width))
    y = [rng.integers(2, size=size), rng.integers(4, size=size) ** 2, rng.lognormal(size=size)][rng.integers(3)]
    means = rng.uniform(0.05, 0.95, size) if rng.random() < 0.4 else None
    return x, y.astype(float), rng.integers(rng.integers(1, 4), size=size), means


@settings(max_examples=200)
@given(st.integers(0, 10**6), st.sampled_from(list(RHOS)))
def test_counting_agrees_with_listing_every_rearrangement(seed, test):
    x, y, strata, means = small_study(seed)
    found = dt.estimate(dt.Association(x, y, test=test, strata=strata, means=means), estimator="exact")
    assert found.log10_p == pytest.approx(by_listing(x, y, test, strata, means), abs=1e-6)


@pytest.mark.parametrize("estimator", ["mc", "tilt", "splitting"])
@given(seed=st.integers(0, 10**6), test=st.sampled_from(["linear", "quadratic"]))
def test_simulation_agrees_with_listing_every_rearrangement(estimator, seed, test):
    x, y, strata, means = small_study(seed)
    hypothesis = dt.Association(x, y, test=test, strata=strata, means=means)
    found = dt.estimate(hypothesis, estimator=estimator, precision=0.05)
    assert abs(Case("", hypothesis, by_listing(x, y, test, strata, means)).errors_off(found, 0.002)) < 4.5


@pytest.mark.parametrize("design", DESIGNS)
def test_tilting_is_right_on_genes_that_are_built_to_be_hard(design):
    for case in association_cases(1, seed=1, designs=[design]):
        found = dt.estimate(case.hypothesis, estimator="tilt")
        assert (found.status, abs(case.errors_off(found)) < 4.5) == ("ok", True), (case.name, case.log10_p, found)


@pytest.mark.parametrize("design", ["nested", "covariate", "both signs"])
def test_splitting_and_plain_draws_are_right_on_them_too(design):
    for estimator, depths in (("splitting", (4, 10)), ("mc", (1, 3))):
        for case in association_cases(1, seed=2, designs=[design], depths=depths):
            found = dt.estimate(case.hypothesis, estimator=estimator)
            assert abs(case.errors_off(found)) < 4.5, (case.name, case.log10_p, found)


@pytest.mark.parametrize("estimator", ["exact", "tilt", "splitting"])
@pytest.mark.parametrize(("alternative", "ill"), [("greater", 9), ("less", 0)])
def test_one_side_of_one_variant_is_fishers_test(estimator, alternative, ill):
    y = np.zeros(2000)
    y[60 - ill : 60 - ill + 150] = 1
    hypothesis = dt.Association(np.arange(2000) < 60, y, alternative=alternative)
    p = stats.fisher_exact([[ill, 60 - ill], [150 - ill, 1790 + ill]], alternative).pvalue
    assert abs(Case("", hypothesis, math.log10(p)).errors_off(dt.estimate(hypothesis, estimator=estimator))) < 4


def test_a_tail_beyond_1e_100_is_reached_by_auto():
    x, y = sparse.eye_array(100_000, 300), np.arange(100_000) % 1000 == 0
    y = np.roll(np.sort(y), 60)
    case = Case("", dt.Association(x, y, test="quadratic"), stats.hypergeom.logsf(59, 100_000, 100, 300) / math.log(10))
    found = dt.estimate(case.hypothesis)
    assert (found.estimator, case.log10_p < -100, abs(case.errors_off(found)) < 4) == ("tilt", True, True)


@pytest.mark.parametrize("rank", [3, 10, 25])
def test_the_burden_of_a_log_normal_trait_agrees_with_counting_its_sums(rank):
    y = np.sort(np.round(20 * np.random.default_rng(3).lognormal(size=1500)))[::-1]
    carries = (np.arange(1500) % rank == 0) & (np.arange(1500) < 12 * rank)
    log10_p = answers.SubsetSums(y.astype(int).tolist(), 12).tail(int(y[carries].sum()), "greater")
    case = Case("", dt.Association(carries, y, alternative="greater"), log10_p)
    assert abs(case.errors_off(dt.estimate(case.hypothesis, estimator="tilt"))) < 4


def test_a_single_carrier_has_the_rank_of_their_residual():
    y = np.random.default_rng(4).lognormal(size=5000)
    third = np.argsort(-np.abs(y - y.mean()))[2]
    for test in RHOS:
        found = dt.estimate(dt.Association(np.arange(5000) == third, y, test=test))
        assert (found.estimator, 10**found.log10_p) == ("exact", pytest.approx(3 / 5000))


@pytest.mark.parametrize("estimator", ["mc", "tilt"])
# In the second, 4 million hypergeometric draws give p = 0.117 at 0.09, and 0.131 or more at any other ρ.
@pytest.mark.parametrize(("ill", "rhos"), [([1] * 12, (0.25, 0.5, 1)), ([3] + [0] * 11, (0.09,))])
def test_skato_names_the_best_rho_and_its_statistic(estimator, ill, rhos):
    x = np.kron(np.eye(12), np.ones((20, 1)))
    y = np.concatenate([*(np.arange(20) < count for count in ill), np.arange(3760) < 90])
    x = np.vstack([x, np.zeros((3760, 12))])
    details = dt.estimate(dt.Association(x, y, test="skato"), estimator=estimator).details
    scores, best = x.T @ (y - y.mean()), details["best_rho"]
    assert best in rhos
    assert details["statistic"] == pytest.approx((1 - best) * scores @ scores + best * scores.sum() ** 2)


@pytest.mark.parametrize("test", RHOS)
@pytest.mark.parametrize(
    ("x", "y"), [(np.zeros(6), [0, 1, 0, 1, 0, 0]), (np.eye(6), np.ones(6)), (np.ones(6), range(6))]
)
def test_p_is_one_where_nothing_can_vary(test, x, y):
    assert dt.estimate(dt.Association(x, list(y), test=test)).log10_p == 0


def test_dense_sparse_and_pickled_input_give_the_same_estimate():
    rng = np.random.default_rng(5)
    x, y, strata = rng.binomial(2, 0.02, (400, 9)), rng.lognormal(size=400), rng.choice(["a", "b"], 400)
    each = [dt.Association(form(x), y, test="skato", strata=strata) for form in (np.array, sparse.csc_matrix)]
    assert len({dt.estimate(one).log10_p for one in (*each, pickle.loads(pickle.dumps(each[0])))}) == 1


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"x": np.ones((3, 2))}, "x has 3 rows and y has 4"),
        ({"x": [1, np.nan, 0, 0]}, "give finite numbers"),
        ({"x": sparse.csr_array([[1], [np.nan], [0], [0]])}, "set missing calls"),
        ({"y": [0, 1, np.nan, 0]}, "give finite numbers"),
        ({"test": "skat"}, "choose from linear, quadratic, skato"),
        ({"test": "skato", "alternative": "less"}, "has no sides"),
        ({"strata": [1, 1, np.nan, 2]}, "missing labels"),
        ({"strata": ["a", None, "b", "b"]}, "missing labels"),
        ({"means": [0.5, 0.5, 1.5, 0.5]}, "beyond 0 and 1"),
        ({"means": [0.5, 0, 0.5, 0.5]}, "gives no chance"),
    ],
)
def test_bad_arguments_are_refused_with_the_cause(change, words):
    with pytest.raises(ValueError, match=words):
        dt.Association(**{"x": [1, 1, 0, 0], "y": [0, 1, 1, 0], **change})


@given(st.lists(st.tuples(st.integers(0, 400), st.floats(-12, 6)), min_size=1, max_size=4))
def test_sums_of_binomials_are_right_in_every_tail(parts):
    logs = np.zeros(1)
    for size, logit in parts:
        own = stats.binom.logpmf(np.arange(size + 1), size, special.expit(logit))
        table = np.full((len(own), len(logs) + size), -np.inf)
        for count, log in enumerate(own):
            table[count, count : count + len(logs)] = log + logs
        logs = special.logsumexp(table, axis=0)
    found = np.empty(len(logs))
    fill_log_chances(*np.array(parts, float).T.copy(), 0, found)
    np.testing.assert_allclose(found, logs, atol=1e-6)


def test_a_stratum_of_huge_values_without_carriers_blurs_no_tie():
    y, x = np.array([0.1, 0.4, 0.2, 0.9, 0.7, 1e7, -3e7, 2e7]), np.eye(8)[:, [3, 4]]
    found = dt.estimate(dt.Association(x, y, test="quadratic", strata=np.arange(8) > 4), estimator="exact")
    assert found.log10_p == pytest.approx(by_listing(x[:5], y[:5], "quadratic", np.zeros(5), None))


@pytest.mark.parametrize("seed", range(4))
def test_far_more_columns_than_people_give_the_p_of_listing(seed):
    rng = np.random.default_rng(seed)
    x, y, strata = rng.integers(3, size=(7, 1200)), rng.integers(2 + seed, size=7) ** 2, np.arange(7) % (1 + seed % 2)
    x[1] = x[0]
    hypothesis = dt.Association(x, y, test="quadratic", strata=strata)
    found = dt.estimate(hypothesis, estimator="exact").log10_p
    assert (hypothesis.size, found) == (1200, pytest.approx(by_listing(x, y, "quadratic", strata, None), abs=1e-6))
