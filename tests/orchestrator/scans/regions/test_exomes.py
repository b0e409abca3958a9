"""Scans of rare variants with several tests and cut-offs, under the permutation null."""

import itertools
import math
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from click.testing import CliRunner
from scipy import special, stats

import deeptail as dt
from deeptail.cli import main
from deeptail.scans.study import TOO_FEW_CARRIERS
from deeptail_storage.errors import InputError
from deeptail_storage.genotypes.bed import Genotypes
from tests import exome_study
from tests.orchestrator.engine.driver.support import stopping_after_one_batch, table
from tests.orchestrator.scans.plain import firth_fit
from tests.study_files import loaded, read, write_panel

PEOPLE = 3000
COLUMNS = {"ill": range(4), "mixed": range(4, 12), "one": [12], "single": [13], "common": range(14, 18)}
SETS = {name: [f"rs{j}" for j in columns] for name, columns in COLUMNS.items()}
TESTS = "burden,skat,skato,omnibus"


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """Every carrier in the gene `ill` is a case, and `one` has no missing call."""
    folder, rng = tmp_path_factory.mktemp("exome"), np.random.default_rng(0)
    frequencies = [0.0006] * 4 + [0.001] * 5 + [0.02] * 3 + [0.004, 0] + [0.3] * 4
    dosages = rng.binomial(2, frequencies, (PEOPLE, 18)).astype(float)
    dosages[7, 13] = 1
    dosages[:, 4:12][rng.random((PEOPLE, 8)) < 0.005] = np.nan
    dosages[:, 14:][rng.random((PEOPLE, 4)) < 0.005] = np.nan
    write_panel(folder / "g", dosages)
    age, site = rng.normal(50, 10, PEOPLE), rng.choice(3, PEOPLE)
    ill = (rng.random(PEOPLE) < special.expit((age - 50) / 10 + site - 4.5 + 2 * dosages[:, 12])) | dosages[:, :4].any(
        1
    )
    columns = {"ill": 1 * ill, "level": rng.lognormal(age / 30), "age": age, "site": site, "height": site**2}
    pheno = pd.DataFrame({"IID": [f"p{i}" for i in range(PEOPLE)], **columns})
    return SimpleNamespace(prefix=folder / "g", dosages=dosages, pheno=pheno)


@pytest.fixture(scope="module")
def fully_called(cohort):
    write_panel(prefix := cohort.prefix.with_name("called"), dosages := np.nan_to_num(cohort.dosages))
    return SimpleNamespace(prefix=prefix, dosages=dosages, pheno=cohort.pheno)


def scan(cohort, **options):
    usual = {"bfile": cohort.prefix, "pheno": cohort.pheno, "trait": "ill", "sets": SETS, "weights": "beta"}
    return dt.scans.Regions(**usual | options)


def weighted(cohort, name, max_maf=0.5):
    values = cohort.dosages[:, COLUMNS[name]]
    means = np.nanmean(values, axis=0)
    kept = (means > 0) & (means / 2 <= max_maf)
    fills = np.where(means < 0.1, 0, means)  # a missing call of a rare variant is no carrier
    return (np.where(np.isnan(values), fills, values) * stats.beta(1, 25).pdf(means / 2))[:, kept]


@pytest.fixture(scope="module")
def run(cohort, client, tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    dt.run(scan(cohort, test=TESTS, max_maf=[0.5, 0.01], null="permutation"), out=out, client=client)
    return SimpleNamespace(out=out, rows=pd.read_csv(out / "results.tsv", sep="\t", index_col=0))


def test_there_is_a_row_for_each_combination_and_one_omnibus_a_gene(run):
    rows = run.rows
    names = map("/".join, itertools.product(SETS, ["0.01", "0.5"], ["burden", "skat", "skato"]))
    assert sorted(rows.index) == sorted([*names, *(f"{gene}/omnibus" for gene in SETS)])
    assert list(rows.loc["mixed/0.01/skat", ["unit", "test", "max_maf", "size"]]) == ["mixed", "skat", 0.01, 5]
    assert set(rows.index[rows["status"] != "ok"]) == {f"common/0.01/{test}" for test in ("burden", "skat", "skato")}
    assert list(rows)[:9] == ["unit", "chromosome", "start", "stop", "trait", "max_maf", "test", "size", "statistic"]
    details = [
        "effect",
        "effect_se",
        "carriers",
        "case_carriers",
        "mac",
        "lead_variant",
        "lead_log10_p",
        "null",
        "tied",
    ]
    assert (list(rows)[14:23], list(rows)[-1]) == (details, "settled_bh")
    assert list(rows["effect"].notna()) == list((rows["test"] == "burden") & (rows["status"] == "ok"))


def test_rows_that_are_one_hypothesis_are_computed_once_and_all_count_in_the_correction(run):
    for twins in (run.rows.query("unit == 'one'"), run.rows.query("unit == 'ill' and test in ('skato', 'omnibus')")):
        assert twins["log10_p"].nunique() == twins["statistic"].nunique() == 1
        assert (twins["draws"] > 0).sum() <= 1
    best = run.rows.iloc[0]
    assert best["log10_p_adjusted_bonferroni"] - best["log10_p"] == pytest.approx(math.log10(32), abs=1e-5)


def test_twins_do_not_use_up_a_budget(cohort, client):
    twice = scan(cohort, test="burden,skat", max_maf="0.4,0.5", null="permutation")
    results = dt.run(twice, client=client, allocator="quickmmctest", estimator="mc", budget=200_000)
    assert 199_000 < results["draws"].sum() <= 200_000
    assert len(set(results["log10_p"].sel(hypothesis=["mixed/0.4/skat", "mixed/0.5/skat"]).values)) == 1


def test_one_variant_has_the_hypergeometric_p_value(cohort, run):
    x, y = cohort.dosages[:, 12], cohort.pheno["ill"]
    assert x.max() == 1
    row, law = run.rows.loc["one/0.5/skat"], stats.hypergeom(PEOPLE, y.sum(), x.sum())
    assert x @ y > 2 * law.mean()
    assert row["log10_p"] == pytest.approx(np.log10(law.sf(x @ y - 1)), abs=4 * row["log10_p_se"] + 1e-5)


@pytest.mark.parametrize("null", ["normal", "permutation"])
def test_carriers_are_counted_without_missing_calls(cohort, client, null):
    results = dt.run(scan(cohort, null=null, test="burden"), client=client)
    for name, columns in COLUMNS.items():
        row, carries = results.sel(hypothesis=name), (cohort.dosages[:, columns] > 0).any(axis=1)
        assert (row["carriers"], row["case_carriers"]) == (carries.sum(), cohort.pheno["ill"][carries].sum())
        assert (row["mac"], row["null"]) == (np.nansum(cohort.dosages[:, columns]), null)


def test_only_a_gene_with_too_few_carriers_says_so(run):
    assert set(run.rows["unit"][run.rows["note"].fillna("").str.contains(TOO_FEW_CARRIERS)]) == {"single"}


@pytest.mark.parametrize("null", ["auto", "permutation"])
def test_rare_variants_are_read_once_for_all_rows(cohort, null):
    study = read(scan(cohort, test=TESTS, max_maf="0.001,0.01", null=null, sets={"a": SETS["mixed"]}))
    with mock.patch.object(Genotypes, "_fill", autospec=True, side_effect=Genotypes._fill) as fill:
        assert all(row.facts() for row in loaded(study).values())
    assert fill.call_count == 1


@pytest.mark.parametrize("trait", ["ill", "level"])
@pytest.mark.parametrize(
    ("covariates", "strata"), [(None, None), (None, "site"), ("height", "site"), ("age", None), ("age", "site")]
)
def test_each_design_has_its_null(fully_called, trait, covariates, strata):
    """With equal streams, equal nulls give equal estimates."""
    cohort = fully_called
    y, labels = cohort.pheno[trait].to_numpy(float), cohort.pheno["site"].to_numpy() * bool(strata)
    design, means = np.column_stack([labels[:, None] == np.unique(labels), cohort.pheno["age"]]), None
    if covariates == "age":
        means = sm.GLM(y, design, sm.families.Binomial() if trait == "ill" else None).fit(tol=1e-13).fittedvalues
    options = {"trait": trait, "covariates": covariates, "strata": strata, "sets": {"a": SETS["mixed"]}}
    rows = loaded(scan(cohort, null="permutation", variance="equal", test="burden,skat", **options))
    for name, test in {"a/burden": "linear", "a/skat": "quadratic"}.items():
        plain = dt.Association(weighted(cohort, "mixed"), y, test=test, strata=labels, means=means)
        found, expected = (dt.estimate(each, estimator="mc").log10_p for each in (rows[name].hypothesis, plain))
        assert found == pytest.approx(expected, abs=1e-9)


def test_the_omnibus_is_the_least_p_value_under_the_joint_null(cohort):
    rng, y = np.random.default_rng(1), cohort.pheno["level"].to_numpy()
    residuals = np.vstack([y, rng.permuted(np.tile(y, (3000, 1)), axis=1)]) - y.mean()
    scores = [residuals @ weighted(cohort, "mixed", limit) for limit in (0.01, 0.5)]
    rhos = 0, 0.01, 0.04, 0.09, 0.25, 0.5, 1
    forms = [(1 - rho) * (s**2).sum(axis=1) + rho * s.sum(axis=1) ** 2 for s in scores for rho in rhos]
    least = stats.rankdata(-np.array(forms), "max", axis=1).min(axis=0)
    row = loaded(scan(cohort, trait="level", null="permutation", test="omnibus", max_maf="0.01,0.5"))["mixed"]
    found = 10 ** dt.estimate(row.hypothesis, precision=0.02).log10_p
    assert found == pytest.approx(np.mean(least <= least[0]), abs=0.05)


@pytest.mark.parametrize("null", ["normal", "permutation"])
@pytest.mark.parametrize("trait", ["ill", "level"])
def test_effects_agree_with_a_fit_of_all_people(cohort, trait, null):
    y, site = cohort.pheno[trait].to_numpy(float), cohort.pheno["site"]
    for name, row in loaded(
        scan(cohort, trait=trait, covariates="age", strata="site", test="burden", null=null, variance="equal")
    ).items():
        x = np.column_stack([site == 0, site == 1, site == 2, cohort.pheno["age"] - 50, weighted(cohort, name).sum(1)])
        x[:, -1] /= (unit := x[:, -1].max())
        if trait == "ill":
            effect, se = firth_fit(x, y)
        else:
            coefficients, (squares,), *_ = np.linalg.lstsq(x, y)
            effect, se = coefficients[-1], math.sqrt(squares / (PEOPLE - 5) * np.linalg.inv(x.T @ x)[-1, -1])
        facts, tolerance = row.facts(), 0.02 if trait == "ill" else 1e-9
        assert unit * facts.effect == pytest.approx(effect, abs=tolerance * se), name
        assert unit * facts.effect_se == pytest.approx(se, rel=tolerance), name


def test_auto_permutes_rare_variants_whatever_their_scores_and_leaves_common_ones_normal(cohort):
    def nulls(y):
        rows = loaded(scan(cohort, pheno=y, test="burden,skat,skato", weights="unit"))
        return {name: row.facts().permuted for name, row in rows.items()}

    y, rng = cohort.pheno["ill"].to_numpy(), np.random.default_rng(0)
    assert (found := nulls(y)) == nulls(rng.permutation(y))
    assert not [name for name, permuted in found.items() if not (permuted or name.startswith(("common", "mixed")))]
    assert not any(permuted for name, permuted in nulls(rng.integers(0, 2, PEOPLE)).items() if "common" in name)


def test_matched_pairs_give_the_sign_test(cohort):
    pheno = cohort.pheno.assign(pair=np.arange(PEOPLE) // 2, ill=np.arange(PEOPLE) % 2, sex=np.arange(PEOPLE) // 2 % 2)
    controls, cases = cohort.dosages[:, 12].reshape(-1, 2).T
    expected = stats.binomtest(int((cases > controls).sum()), int((cases != controls).sum())).pvalue
    row = loaded(scan(cohort, pheno=pheno, strata="pair", covariates="sex", test="burden"))["one"]
    assert row.facts().permuted
    assert 10 ** dt.estimate(row.hypothesis, precision=0.01).log10_p == pytest.approx(expected, rel=0.04)


def test_the_remedy_for_the_normal_null_works(cohort):
    row = loaded(scan(cohort, test="aspu", null="normal"))["ill"]
    assert row.unreliable
    assert "--null auto" in row.note
    assert not any(row.unreliable for row in loaded(scan(cohort, test="aspu,skato", null="auto")).values())


def test_a_stopped_scan_resumes_to_the_same_bytes(cohort, run, client, tmp_path):
    same = scan(cohort, test=TESTS, max_maf="0.01,0.5", null="permutation")
    for _ in range(3):
        with stopping_after_one_batch():
            assert dt.run(same, out=tmp_path, client=client).provisional
    dt.run(same, out=tmp_path, client=client)
    assert table(tmp_path) == table(run.out)


def test_lists_on_the_command_line_may_be_repeated_flags(cohort, run, client, tmp_path):
    cohort.pheno.to_csv(tmp_path / "pheno.tsv", sep="\t", index=False)
    (tmp_path / "sets.setid").write_text("".join(f"{name} {v}\n" for name, held in SETS.items() for v in held))
    command = (
        f"regions --bfile {cohort.prefix} --pheno {tmp_path}/pheno.tsv --trait ill --sets {tmp_path}/sets.setid "
        "--weights beta --test omnibus,skato --test skat,burden --max-maf 0.5 --max-maf 1e-2 --null permutation "
        f"--scheduler {client.scheduler.address} --out {tmp_path}/out"
    )
    assert CliRunner().invoke(main, command, catch_exceptions=False).exit_code == 0
    assert table(tmp_path / "out") == table(run.out)


@pytest.mark.parametrize(
    ("label", "warning"),
    [
        (lambda t: (t.index < 200) & (t["ill"] == 0), "1 stratum with no cases"),
        (lambda t: (t.index < 200) & (t["ill"] == 1), "1 stratum with no controls"),
        (lambda t: t.index == 0, "1 stratum with one sample"),
    ],
)
@pytest.mark.parametrize("covariates", [None, "age"])
def test_a_stratum_with_nothing_to_shuffle_is_warned_of_and_changes_no_statistic(cohort, label, warning, covariates):
    apart, options = label(cohort.pheno), {"null": "permutation", "weights": "unit", "covariates": covariates}
    study = read(scan(cohort, pheno=cohort.pheno.assign(site=np.where(apart, "x", "y")), strata="site", **options))
    assert warning in study.provenance.warnings[0]
    without = loaded(scan(cohort, pheno=cohort.pheno[~apart], **options))["one"].hypothesis
    found, expected = dt.estimate(loaded(study)["one"].hypothesis), dt.estimate(without)
    assert found.log10_p == pytest.approx(
        expected.log10_p, abs=4 * math.hypot(found.log10_p_se, expected.log10_p_se) + 1e-4
    )


@pytest.mark.parametrize(
    ("change", "options", "warning"),
    [
        ({"site": lambda t: t["site"].where(t.index > 4)}, {"strata": "site"}, "site is missing for 5 samples"),
        ({"drug": lambda t: t["ill"] * (t.index % 2)}, {"covariates": "drug"}, "cases apart from every control"),
    ],
)
def test_samples_that_count_in_no_test_are_warned_of(cohort, change, options, warning):
    study = read(scan(cohort, pheno=cohort.pheno.assign(**change), test="burden", **options))
    assert [warning in line for line in study.provenance.warnings] == [True]
    assert math.isfinite(loaded(study)["mixed"].facts().effect_se)
    assert not read(scan(cohort, strata="site", covariates="age")).provenance.warnings


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"strata": "centre"}, "no column 'centre'; give --strata"),
        ({}, {"strata": "ill"}, "--strata: 'ill' is the trait itself"),
        ({}, {"strata": "IID"}, "does not vary within any"),
        ({"site": lambda t: t["ill"]}, {"strata": "site"}, "does not vary within any of the 2 strata"),
        ({"age": lambda t: t["age"] + 100 * t["ill"]}, {"covariates": "age"}, "predict ill exactly"),
        ({"pair": lambda t: t.index // 2}, {"strata": "pair", "null": "normal"}, "1,500 strata .* use --null auto"),
        ({}, {"test": "skat,acat"}, "^test: 'acat' is unknown"),
        ({}, {"test": ""}, "^test: '' is unknown"),
        ({}, {"null": "exact"}, "^null: 'exact' is unknown"),
        ({}, {"max_maf": "0.01,1%"}, "^max_maf: '1%' cannot be used"),
        ({}, {"max_maf": [0.01, 0.7]}, "^max_maf: 0.7 cannot be used"),
    ],
)
def test_bad_input_is_refused_with_the_cause(cohort, change, options, message):
    with pytest.raises(InputError, match=message):
        read(scan(cohort, pheno=cohort.pheno.assign(**change), **options))


def test_the_exact_values_of_the_shared_exome_are_reached(shared, client, tmp_path):
    rows = exome_study.compared(
        exome_study.unpack(shared, tmp_path), "deep", client, tmp_path / "out", tests="burden,skat"
    )
    assert list(rows["status"]) == ["ok"] * 20
    assert rows["agrees"].all()


def test_a_small_scan_is_no_laxer_with_rare_variants_than_a_whole_exome(shared, tmp_path):
    """Two of these burdens pass at 1e-3, and their normal p-values are too small by factors of 6 and 50."""
    folder = exome_study.unpack(shared, tmp_path)
    files = {"bfile": folder / "exome", "pheno": folder / "phenotypes.tsv", "sets": folder / "genes.setid"}
    rows = loaded(dt.scans.Regions(**files, trait="by_site", strata="site", weights="beta", test="burden"))
    assert all(isinstance(row.hypothesis, dt.Association) for row in rows.values())
