"""Predictions are an offset in each chromosome's model, under every null."""

import itertools

import numpy as np
import pytest
import statsmodels.api as sm

import deeptail as dt
from deeptail_storage.errors import InputError
from tests import biobank
from tests.orchestrator.scans.plain import assert_quadratic_form
from tests.study_files import loaded, read, write_panel


@pytest.fixture(scope="module")
def related(cohort):
    rng, table = np.random.default_rng(4), cohort.table
    predicted = {
        trait: {
            name: (0.2 * table[trait] / table[trait].std() + rng.normal(0, 0.4, 600)).to_numpy()
            for name in (1, 2, 6, 23)
        }
        for trait in ("height", "disease")
    }
    predicted = {trait: {name: (x - x.mean()).round(4) for name, x in own.items()} for trait, own in predicted.items()}
    order = rng.permutation(600)
    shuffled = {trait: {name: x[order] for name, x in own.items()} for trait, own in predicted.items()}
    path = biobank.write_predictions(cohort.folder, (table["FID"] + "_" + table["IID"])[order], shuffled)
    return {"bfile": cohort.bfile, **cohort.files, "pred": path, "weights": "unit"}, predicted


def model_of(cohort, trait, offset):
    """The residuals and the variances, with the offset as REGENIE takes it."""
    x, y = sm.add_constant(cohort.table[["sex", "PC1", "PC2", "PC3"]].to_numpy()), cohort.table[trait].to_numpy()
    if trait == "disease":
        means = sm.GLM(y, x, sm.families.Binomial(), offset=offset).fit(tol=1e-13).fittedvalues
        return x, y - means, means * (1 - means)
    first = sm.OLS(y, x).fit()
    second = sm.OLS(first.resid / np.sqrt(first.scale) - offset, x).fit()
    return x, second.resid / np.sqrt(second.scale), np.ones(len(y))


@pytest.mark.parametrize("trait", ["height", "disease"])
@pytest.mark.parametrize("null", ["normal", "permutation"])
def test_each_chromosome_has_its_own_offset(cohort, fully_called, related, trait, null):
    options = related[0] | {"bfile": fully_called.bfile, "variance": "equal"}
    rows = loaded(dt.scans.Regions(**options, trait="height,disease", null=null))
    for gene, chromosome in ((0, 1), (4, 2), (8, 6), (10, 23)):
        values = fully_called.dosages[:, 12 * gene : 12 * gene + 12]
        x, residual, variances = model_of(cohort, trait, related[1][trait][chromosome].astype(np.float32))
        hypothesis, scores = rows[f"G{gene}/{trait}"].hypothesis, values.T @ residual
        assert hypothesis.statistic == pytest.approx(scores @ scores, rel=1e-6)
        if null == "normal":
            weighted = values.T * variances
            covariance = weighted @ values - weighted @ x @ np.linalg.solve((x.T * variances) @ x, (weighted @ x).T)
            assert_quadratic_form(hypothesis, scores, covariance)


@pytest.mark.parametrize("strata", [None, "pair"])
def test_cases_are_drawn_with_the_offsets_odds_as_an_enumeration_says(tmp_path, strata):
    rng, y = np.random.default_rng(0), np.tile([1, 0], 7)
    dosages = np.array([[1, 0, 1, 0, 2, 0, 1, 1, 0, 0, 1, 0, 0, 0]]).T
    offset = (0.9 * dosages[:, 0] + rng.normal(0, 0.5, 14)).round(3)
    write_panel(tmp_path / "g", dosages)
    path = biobank.write_predictions(tmp_path, [f"f{i}_p{i}" for i in range(14)], {"y": {1: offset}})
    pheno = {"IID": [f"p{i}" for i in range(14)], "y": y, "pair": np.arange(14) // 2}
    scan = dt.scans.Regions(
        bfile=tmp_path / "g", pheno=pheno, trait="y", sets={"A": ["rs0"]}, pred=path, null="permutation", strata=strata
    )
    cases = np.array([np.isin(range(14), own) for own in itertools.combinations(range(14), 7)])
    cases = cases[(cases[:, ::2] != cases[:, 1::2]).all(axis=1)] if strata else cases
    chances = np.exp(cases @ offset) / np.exp(cases @ offset).sum()
    means = chances @ cases if strata else sm.GLM(y, np.ones(14), sm.families.Binomial(), offset=offset).fit().mu
    expected = chances[np.abs((cases - means) @ dosages[:, 0]) >= abs((y - means) @ dosages[:, 0]) - 1e-9].sum()
    found = dt.estimate(loaded(scan)["A"].hypothesis, precision=0.02)
    assert 10**found.log10_p == pytest.approx(expected, rel=0.08)


def test_people_without_a_prediction_and_sets_across_chromosomes_are_left_out(cohort, related, tmp_path):
    own = {name: np.where(np.arange(600) < 60, np.nan, x) for name, x in related[1]["height"].items()}
    path = biobank.write_predictions(tmp_path, "0_" + cohort.table["IID"], {"Height": own})
    sets = {"both": ["rs0", "rs40"], "one": ["rs1"]}
    study = read(dt.scans.Regions(**related[0] | {"pred": path, "genes": None}, sets=sets, trait="height"))
    assert study.arrays["chosen"].sum() == 540
    assert "no prediction for 60 of the 600 people" in study.log
    assert [bool(note) for note in study.arrays["skip"]] == [True, False]


def test_bad_predictions_get_their_remedy(cohort, related, tmp_path):
    good, names = related[1]["height"], cohort.table["FID"] + "_" + cohort.table["IID"]

    def scan(samples=names, trait="height", values=good, **options):
        path = biobank.write_predictions(tmp_path, samples, {trait: values})
        return dt.scans.Regions(**related[0] | {"pred": path} | options, trait="height")

    for make, message in (
        (lambda: scan(values={1: good[1], 2: good[2]}), "no line for chromosome '6', 'X'"),
        (lambda: scan(trait="weight"), "no line for 'height', only for 'weight'"),
        (lambda: scan(samples=names + "x"), "no sample is shared"),
        (lambda: scan(values=good | {23: good[23][:-1]}), "line 5: there are 599 predictions for 600 samples"),
        (lambda: scan(values={name: -x for name, x in good.items()}), "predictions fall as height rises"),
        (lambda: scan(pred=tmp_path / "fit_1.loco"), "give the _pred.list file"),
    ):
        with pytest.raises(InputError, match=message):
            read(make())
    assert len(read(scan(values={1: good[1]}, chr=1)).arrays["name"]) == 3
    assert "they add noise" in read(scan(values={name: 20 * x for name, x in good.items()})).log
