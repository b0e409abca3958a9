"""Covariates that vary within small strata."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special
from statsmodels.discrete.conditional_models import ConditionalLogit

import deeptail as dt
from deeptail_estimators.regression.shuffling import fit_within_strata
from tests.study_files import loaded, write_panel


def matched(sizes, rng):
    strata = np.arange(len(sizes)).repeat(sizes)
    covariates = rng.normal(size=(len(strata), 2))
    keys = pd.Series(covariates @ [1.0, -0.5] + rng.gumbel(size=len(strata))).groupby(strata).rank(ascending=False)
    return 1.0 * (keys.to_numpy() <= np.maximum(sizes // 3, 1)[strata]), strata, covariates


def test_the_fit_is_conditional_logistic_regression_with_exact_chances():
    rng = np.random.default_rng(0)
    y, strata, covariates = matched(rng.choice([2, 2, 3, 7], 80), rng)
    found = fit_within_strata(y, strata, np.linalg.qr(covariates)[0], binary=True)
    logits = covariates @ ConditionalLogit(y, covariates, groups=strata).fit(method="newton", disp=False).params
    for own in map(np.flatnonzero, strata == np.arange(80)[:, None]):
        assert np.diff(found.logits[own]) == pytest.approx(np.diff(logits[own]), abs=1e-4)
        outcomes = np.array([np.isin(own, cases) for cases in itertools.combinations(own, int(y[own].sum()))])
        chances = special.softmax(outcomes @ logits[own]) @ outcomes
        assert (y - found.residual)[own] == pytest.approx(chances, abs=1e-4)


@pytest.mark.parametrize("trait", ["ill", "level"])
def test_matched_pairs_with_a_strong_covariate_have_valid_p_values(trait, tmp_path):
    rng = np.random.default_rng(1)
    y, strata, covariates = matched(np.full(300, 2), rng)
    write_panel(tmp_path / "g", rng.binomial(2, special.expit(covariates[:, :1] / 2 - 2.5), (600, 600)).astype(float))
    columns = {"ill": y, "level": covariates[:, 0] + strata % 7 + rng.lognormal(size=600), "pair": strata}
    pheno = pd.DataFrame({"IID": [f"p{i}" for i in range(600)], "age": covariates[:, 0], **columns})
    options = {"bfile": tmp_path / "g", "pheno": pheno, "trait": trait, "covariates": "age", "strata": "pair"}
    rows = loaded(dt.scans.Regions(**options, window_snps=2, test="burden"))
    p = 10 ** np.array([dt.estimate(row.hypothesis, estimator="mc", draws=500).log10_p for row in rows.values()])
    # Of 300 valid p-values, 15 are expected under 0.05, with a standard deviation of 3.8.
    assert 3 <= (p < 0.05).sum() <= 26
    normal = loaded(dt.scans.Regions(**options, window_snps=300, test="burden", null="normal"))
    assert {row.unreliable for row in normal.values()} == {True} or trait == "level"
