"""The forecast of the normal law's error, and which rows may take that law."""

import math

import numpy as np
import pytest
from scipy import special, stats

import deeptail as dt
from deeptail_estimators.regression.normal_error import TOLERATED
from tests.forecast_cases import Study, genotypes
from tests.study_files import write_panel

LEVEL = 2.5e-6
TESTS = ["linear", "quadratic", "skato"]


def study(y, frequency, test, size=10, means=None, strata=None, linkage=0.8):
    x = genotypes(np.random.default_rng(1), np.broadcast_to(frequency, (len(y), size)), linkage)
    strata = np.zeros(len(y), int) if strata is None else strata
    if means is None and len(set(y)) == 2:
        means = (np.bincount(strata, y) / np.bincount(strata))[strata]
    x = x[:, x.std(axis=0) > 0]
    return Study("", test, LEVEL, x, 1 / x.std(axis=0), y, means, strata)


def trait(kind, people):
    rng = np.random.default_rng(0)
    if kind in ("normal", "log-normal"):
        return rng.lognormal(size=people) if kind == "log-normal" else rng.standard_normal(people)
    return 1.0 * (np.arange(people) < kind * people)


def verdicts(found):
    """Whether the counts alone rule out the normal law, and whether a row without a signal takes it."""
    counts, _, weights, test = arguments = found.arguments()
    error = found.normal_error()
    return error.rules_out(counts, weights, test), error.of_variants(*arguments, None).is_within_precision


@pytest.mark.parametrize("test", TESTS)
@pytest.mark.parametrize(("kind", "frequency"), [("normal", 0.2), ("normal", 0.01), (0.5, 0.2), (0.2, 0.3)])
def test_ordinary_studies_keep_the_normal_null(test, kind, frequency):
    assert verdicts(study(trait(kind, 5000), frequency, test)) == (False, True)


@pytest.mark.parametrize("test", TESTS)
@pytest.mark.parametrize(("kind", "frequency"), [(0.01, 0.005), (0.1, 0.001), (0.5, 0.0003), ("log-normal", 0.003)])
def test_rare_variants_are_ruled_out_by_their_counts(test, kind, frequency):
    assert verdicts(study(trait(kind, 5000), frequency, test)) == (True, False)


@pytest.mark.parametrize("test", TESTS)
@pytest.mark.parametrize(("kind", "people"), [("normal", 80), (0.5, 80), (0.01, 2000)])
def test_few_people_or_few_cases_fail_even_with_common_variants(test, kind, people):
    assert not verdicts(study(trait(kind, people), 0.1, test))[1]


@pytest.mark.parametrize(("kind", "people", "levels"), [("normal", 40, 20), (0.5, 40, 20), (0.5, 3000, 500)])
def test_a_model_with_too_many_coefficients_does_not_fit(kind, people, levels):
    assert not verdicts(study(trait(kind, people), 0.3, "linear", strata=np.arange(people) % levels))[1]


@pytest.mark.parametrize(("carried_in", "allowed"), [(0, True), (1, False)])
def test_carriers_count_by_their_own_risk(carried_in, allowed):
    strata = np.arange(20_000) % 2
    y = 1.0 * (np.arange(20_000) < np.where(strata, 40, 8000))
    found = study(y, np.where(strata == carried_in, 0.2, 1e-9)[:, None], "linear", strata=strata)
    assert verdicts(found)[1] == allowed


def test_the_omnibus_takes_the_normal_null_only_if_every_block_does():
    found = study(trait(0.2, 5000), np.repeat([0.3, 0.0005], 5), "skato")
    counts, covariance, _, test = found.arguments()
    error = found.normal_error().of_variants
    common, every = found.x.mean(axis=0) > 0.1, np.ones(len(counts))
    assert error(counts, covariance, np.array([every, common]), test, None).is_within_precision
    assert not error(counts, covariance, np.array([every, ~common]), test, None).is_within_precision


@pytest.mark.parametrize("people", [150, 400, 2000])
def test_the_forecast_for_a_small_normal_sample_is_that_of_the_beta_law(people):
    y = special.ndtri((np.arange(people) + 0.5) / people)
    found = study(y, 0.21, "linear", size=1)
    exact = stats.beta.sf(stats.chi2.isf(LEVEL, 1) / (people - 1), 0.5, people / 2 - 1) / LEVEL
    assert found.forecast().size == pytest.approx(-math.log(exact), rel=0.12)


@pytest.mark.parametrize(("cases", "carriers"), [(0.02, 12_000), (0.1, 3000), (0.1, 12_000)])
def test_the_forecast_for_one_variant_is_that_of_the_hypergeometric_law(cases, carriers):
    people, y = 200_000, trait(cases, 200_000)
    law, z = stats.hypergeom(people, int(y.sum()), carriers), -special.ndtri(LEVEL / 2)
    taken = np.arange(carriers + 1)
    # Between its steps, the tail is read off a smooth curve.
    sides = (-z, law.cdf(taken)), (z, law.sf(taken))
    exact = sum(np.exp(np.interp(law.mean() + s * law.std(), taken + 0.5, np.log(p + 1e-300))) for s, p in sides)
    x = 1.0 * (np.arange(people) < carriers)[:, None]
    found = Study("", "linear", LEVEL, x, np.ones(1), y, np.full(people, cases), np.zeros(people, int)).forecast()
    assert found.heavier == pytest.approx(math.log(exact / LEVEL), abs=0.1)


@pytest.mark.parametrize("z", [4, 7, 10])
def test_the_forecast_follows_the_observed_statistic(z):
    people = 10_000
    found = study(special.ndtri((np.arange(people) + 0.5) / people), 0.21, "linear", size=1)
    arguments = found.arguments()
    error = found.normal_error().of_variants(*arguments, z * np.sqrt(arguments[1][0]))
    assert error.log_p == pytest.approx(stats.chi2.logsf(z**2, 1))
    exact = stats.beta.logsf(z**2 / (people - 1), 0.5, people / 2 - 1)
    assert error.size == pytest.approx(error.log_p - exact, rel=0.12)


@pytest.mark.parametrize("test", ["linear", "quadratic", "skato"])
@pytest.mark.parametrize(("frequency", "unreliable"), [(0.001, True), (0.2, False)])
def test_under_the_normal_null_every_test_of_rare_variants_is_judged(test, frequency, unreliable):
    assert (study(trait(0.02, 5000), frequency, test).forecast().heavier > TOLERATED - 1) == unreliable


@pytest.mark.parametrize("allocator", ["thompson", "besag-clifford"])
def test_a_scan_of_common_variants_takes_the_normal_null_and_gives_the_best_rho(tmp_path, client, allocator):
    rng = np.random.default_rng(0)
    x = rng.binomial(2, 0.3, (3000, 12))
    y = 0.06 * x[:, :6].sum(axis=1) + 0.1 * (x[:, 6] - x[:, 7]) + rng.standard_normal(3000)
    write_panel(tmp_path / "g", x)
    scan = dt.scans.Regions(bfile=tmp_path / "g", pheno=y, trait="y", window_snps=6, test="burden,skat,skato")
    found = dt.run(scan, client=client, allocator=allocator, max_draws=20_000)
    assert set(found["null"].values) == {"normal"}
    together, opposed = found["best_rho"].values[found["test"].values == "skato"]
    assert opposed < 0.1 < together
