"""The mixed model against dense algebra, on simulated sibships."""

import numpy as np
import pytest
from scipy import optimize, sparse, special

from deeptail_estimators.regression.kinship import GenomicKinship, Kinship
from deeptail_estimators.regression.mixed_model import Trait, fit_mixed_model, score_test
from deeptail_estimators.regression.score_variance import variance_ratios
from tests.sibships import exact_p, polygenic, sibships

FAMILIES, SIZE = 60, 8
PEOPLE = FAMILIES * SIZE


@pytest.fixture(scope="module")
def cohort():
    rng = np.random.default_rng(0)
    dosages, chromosomes, _ = sibships(rng, FAMILIES, SIZE, 4, 400)
    design = np.linalg.qr(np.column_stack([np.ones(PEOPLE), rng.standard_normal(PEOPLE)]))[0]
    z = (dosages - dosages.mean(axis=1, keepdims=True)) / dosages.std(axis=1, keepdims=True)
    return dosages, chromosomes, design, z.astype(float), 3 + 5 * polygenic(rng, dosages, 0.6)


def pedigree(families, size):
    return sparse.csr_array(sparse.kron(sparse.eye(families), (np.eye(size) + 1) / 2))


@pytest.mark.parametrize("unequal", [False, True])
def test_heritability_offsets_and_ratios_are_those_of_dense_algebra(cohort, unequal):
    dosages, chromosomes, design, z, y = cohort
    variances = np.resize([0.5, 1.5], PEOPLE) if unequal else np.ones(PEOPLE)
    model = fit_mixed_model(Trait(y, design, False, 7 * variances), GenomicKinship(dosages.copy(), chromosomes))

    def deviance(h):
        covariance = np.diag(variances) + h / (1 - h) * z.T @ z / len(z)
        logs = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(design.T @ np.linalg.solve(covariance, design))[1]
        return logs + (PEOPLE - 2) * np.log(y @ exact_p(covariance, design) @ y)

    best = optimize.minimize_scalar(deviance, bounds=(0, 0.95), options={"xatol": 1e-3}).x
    assert model.heritability == pytest.approx(best, abs=0.04)  # 24 random vectors add a fifth of REML's own error
    others = z[chromosomes != 1]
    genetic = model.heritability / (1 - model.heritability) * others.T @ others / len(others)
    p = exact_p(np.diag(variances) + genetic, design)
    assert model.offsets[1] == pytest.approx(genetic @ p @ y, abs=0.01)

    rare = sibships(np.random.default_rng(1), FAMILIES, SIZE, 1, 100, np.full(100, 0.005))[0]
    x = np.vstack([dosages[chromosomes == 1], rare[rare.any(axis=1)]])
    plain, rest = exact_p(np.diag(variances), design), y - model.offsets[1]
    exact = (y @ p @ y) * (x @ p * x).sum(axis=1) / (rest @ plain @ rest) / (x @ plain * x).sum(axis=1)
    errors = variance_ratios(model.calibration, 1, x) / exact
    assert np.median(exact) < 0.8
    assert errors.min() > 0.92
    assert 0.99 < np.median(errors) < 1.05


def test_a_binary_offset_solves_the_penalised_likelihood(cohort):
    dosages, chromosomes, design, z, y = cohort
    cases = (y > np.quantile(y, 0.7)).astype(float)
    model = fit_mixed_model(Trait(cases, design, True), GenomicKinship(dosages.copy(), chromosomes))
    offset, others = model.offsets[2], z[chromosomes != 2]
    slopes = optimize.root(lambda b: (cases - special.expit(offset + design @ b)) @ design, np.zeros(2)).x
    residual = cases - special.expit(offset + design @ slopes)
    variance = np.pi**2 / 3 * model.heritability / (1 - model.heritability)
    assert variance > 0.3
    assert offset == pytest.approx(variance * others.T @ (others @ residual) / len(others), abs=0.01)


def test_sparse_and_dense_forms_agree(cohort):
    dosages, _, design, _, y = cohort
    matrix, trait = pedigree(FAMILIES, SIZE), Trait(y, design, False)
    one, two = (fit_mixed_model(trait, Kinship(form)) for form in (matrix, 0.3 * matrix.toarray()))
    assert one.offsets == pytest.approx(two.offsets, abs=0.01)
    x = np.vstack([dosages[:20], np.zeros(PEOPLE)])
    x[:, ::17] = np.nan
    ratios = variance_ratios(one.calibration, 0, sparse.csr_array(x))
    assert ratios == pytest.approx(variance_ratios(two.calibration, 0, x), rel=2e-3)


@pytest.mark.parametrize("binary", [False, True])
def test_the_score_test_keeps_its_size_for_skewed_and_rare_traits(cohort, binary):
    design, rng, kinship = cohort[2], np.random.default_rng(2), Kinship(pedigree(FAMILIES, SIZE))
    traits = (rng.random((200, PEOPLE)) < 0.03).astype(float) if binary else rng.lognormal(0, 1.5, (200, PEOPLE))
    found = sum(score_test(Trait(y, design, binary), kinship).p <= 0.1 for y in traits)
    assert 7 <= found <= 33  # 20, within three standard errors
    assert score_test(Trait(cohort[4], design, False), kinship).is_enough
