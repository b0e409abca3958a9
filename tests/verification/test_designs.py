"""The tests of ``compare`` and ``sets`` under each design: coverage, null p-values, and R's coin and multtest."""

import itertools
import math
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import deeptail as dt
from tests.cases import Case
from tests.design_answers import Tables, extremeness, log_rank_scores, stratified_cases, welch_cases
from tests.study_files import loaded
from tests.verification.test_coverage import check_coverage

# The samples at each level of the trait, the values of a row, and the samples with each.
MARGINS = [
    ([60, 70, 80], [0, 1, 7.3], [120, 70, 20]),
    ([8, 30, 300], [0, 1, 2.1, 40], [250, 60, 25, 3]),
    ([100, 100, 100], [-1, 0, math.pi], [90, 110, 100]),
    ([5, 9, 14, 200], [0, 0.7, 9], [180, 40, 8]),
]
TIMES, EVENTS = np.array([9.0, 4, 2.5, 0.1]), np.array([0, 1, 1, 1])
COLUMNS = {"kruskal": "level", "pearson": "time", "spearman": "time", "logrank": "time"}


def hypothesis_of(values, samples, test, **options):
    event = "event" if test == "logrank" else None
    options = {"group_column": COLUMNS.get(test, "group"), "event": event} | options
    scan = dt.scans.Compare(expression=np.atleast_2d(values), groups=samples.rename(str), test=test, **options)
    return [row.hypothesis for row in loaded(scan).values()]


def table_cases(test, count, seed):
    rng = np.random.default_rng(seed)
    for sizes, values, counts in MARGINS:
        law, values, sizes = Tables(sizes, counts), np.array(values), np.array(sizes)
        times, events = TIMES[: len(sizes)], EVENTS[: len(sizes)]
        x, y, first = values, times, np.cumsum(sizes) - 1
        if test in ("kruskal", "spearman"):
            x, y = stats.rankdata(values.repeat(counts))[np.cumsum(counts) - 1], stats.rankdata(y.repeat(sizes))[first]
        y = log_rank_scores(times.repeat(sizes), events.repeat(sizes))[first] if test == "logrank" else y
        sums = law.tables @ (x - np.average(x, weights=counts))
        for alternative in ("two-sided", "two-sided" if test == "kruskal" else "less"):
            null = sums**2 @ (1 / sizes) if test == "kruskal" else extremeness(sums @ y, alternative)
            for level, value, log10_p in law.samples(null, rng, count=count):
                samples = pd.DataFrame({"level": level, "time": times[level], "event": events[level]})
                (hypothesis,) = hypothesis_of(values[value], samples, test, alternative=alternative)
                yield Case(f"{test} of {sizes}", hypothesis, log10_p)


def signed_rank_cases(count, seed):
    rng = np.random.default_rng(seed)
    for _ in range(count):
        pairs = int(rng.integers(20, 420))
        differences = np.round(rng.normal(rng.uniform(0.4, 2.2), 1, pairs), 1)
        ranks, law = (2 * stats.rankdata(np.abs(differences[differences != 0]))).astype(int), np.ones(1)
        for rank in ranks:
            law = (np.pad(law, (0, rank)) + np.pad(law, (rank, 0))) / 2
        below = ranks[differences[differences != 0] < 0].sum()
        before = rng.normal(8, 2, pairs).round(1)
        samples = pd.DataFrame({"group": ["a"] * pairs + ["b"] * pairs, "pair": np.tile(np.arange(pairs), 2)})
        values = np.append((before + differences).round(1), before)
        (hypothesis,) = hypothesis_of(values, samples, "signedrank", case="a", pairs="pair")
        yield Case(
            f"{pairs} pairs", hypothesis, math.log10(min(2 * law[: min(below, ranks.sum() - below) + 1].sum(), 1))
        )


@pytest.mark.parametrize("test", COLUMNS)
def test_tests_against_a_trait_cover(show, test):
    check_coverage(show, test, list(table_cases(test, 40, 41)), "auto:exact=false")


@pytest.mark.parametrize(
    ("label", "generate"),
    [
        ("sums in strata", lambda: stratified_cases(400, 42)),
        ("welch", lambda: welch_cases(25, 43)),
        ("signedrank", lambda: signed_rank_cases(400, 44)),
    ],
)
def test_tests_of_two_groups_cover(show, label, generate):
    check_coverage(show, label, list(generate()), "auto:exact=false")


@pytest.mark.parametrize(
    ("test", "design"),
    [*itertools.product(["mannwhitney", "meandiff", "welch", *COLUMNS], ["strata", "pairs"]), ("signedrank", "pairs")],
)
def test_null_p_values_are_valid_where_the_strata_shift_both_rows_and_trait(show, test, design):
    rng, strata = np.random.default_rng(45), np.arange(60) // (2 if design == "pairs" else 15)
    lean = strata / strata.max()
    is_case = np.arange(60) % 2 == 0 if design == "pairs" else np.arange(60) % 15 < 2 + 11 * lean
    samples = pd.DataFrame({"group": np.where(is_case, "a", "b"), "within": strata, "event": rng.random(60) < 0.7})
    samples = samples.assign(time=rng.exponential(1 + 5 * lean), level=(np.arange(60) + (lean > 0.5)) % 3)
    values = rng.poisson(rng.lognormal(2 * lean + rng.normal(-1, 1, (2000, 1)), 1)).astype(float)
    values[rng.random(values.shape) < 0.02] = np.nan
    options = {design: "within", "case": None if test in COLUMNS else "a"}
    found = hypothesis_of(values, samples, test, **options)
    p = 10 ** np.array([dt.estimate(each, estimator="mc", draws=999, seed=i).log10_p for i, each in enumerate(found)])
    show(f"{test} in {design}: {np.mean(p <= 0.05):.1%} under 0.05, {np.mean(p <= 0.01):.1%} under 0.01")
    for level in (0.01, 0.05, 0.3):
        assert (p <= level).sum() <= stats.binom.isf(1e-4, len(p), level)
    assert np.mean(p <= 0.05) > 0.02


@pytest.fixture(scope="module")
def golub(shared):
    return [
        pd.read_csv(shared / "data/golub" / f"{name}.tsv", sep="\t", index_col=0) for name in ("expression", "groups")
    ]


def in_r(folder, part, values, samples):
    check = ["Rscript", "-e", "library(coin); library(multtest)"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        pytest.skip("needs R with coin and multtest")
    values.to_csv(folder / "values.tsv", sep="\t")
    samples.loc[values.columns].to_csv(folder / "samples.tsv", sep="\t")
    subprocess.run(["Rscript", Path(__file__).with_name("peers.R"), part], cwd=folder, check=True, capture_output=True)
    return pd.read_csv(folder / "found.tsv", sep="\t", index_col=0)


def test_each_test_agrees_with_coin_or_multtest_on_golub(show, golub, tmp_path):
    """The leukaemias have no design, so one is laid over them. The last gene's expression stands for a trait."""
    values, samples = golub[0].iloc[:3000:75], golub[1].loc[golub[0].columns].rename(columns={"class": "group"})
    number, is_case = np.arange(38), (samples["group"] == "AML").to_numpy()
    pair = np.where(is_case, np.cumsum(is_case), np.cumsum(~is_case))
    samples = samples.assign(
        batch=number % 3, pair=pair, level=np.where(is_case, 2, number % 2), event=1 * (number % 4 > 0)
    )
    samples = samples.assign(time=(golub[0].iloc[-1] + 3).round(1))
    theirs = in_r(tmp_path, "tests", values, samples)
    for label in theirs:
        test, _, design = label.partition(".")
        options = {"strata": {"strata": "batch"}, "pairs": {"pairs": "pair"}, "": {}}[design]
        options |= {"case": None if test in COLUMNS else "AML", "event": "event" if test == "logrank" else None}
        rows = loaded(
            dt.scans.Compare(
                expression=values, groups=samples, test=test, group_column=COLUMNS.get(test, "group"), **options
            )
        )
        found = [dt.estimate(rows[name].hypothesis, precision=0.01) for name in theirs.index]
        p = 10 ** np.array([each.log10_p for each in found])
        errors = np.hypot(p * math.log(10) * [each.log10_p_se for each in found], np.sqrt(p * (1 - p) / 200_000) + 1e-5)
        show(f"{label}: the largest gap among {len(p)} genes is {(abs(p - theirs[label]) / errors).max():.1f} errors")
        assert (abs(p - theirs[label]) <= 4.5 * errors).all(), label


def test_max_t_agrees_with_multtest_on_golub(show, golub, client, tmp_path):
    values, samples = golub
    theirs = in_r(tmp_path, "maxt", values, samples.rename(columns={"class": "group"}))["adjusted"]
    scan = dt.scans.Compare(expression=values, groups=samples, case="AML")
    results = dt.run(scan, procedures="maxt,bonferroni", client=client).sel(hypothesis=theirs.index.values)
    p, counts = results["p_adjusted"].sel(procedure="maxt").values, results["rejected"].sum("hypothesis").values
    show(f"max-T rejects {counts[0]}, mt.maxT {(theirs <= 0.05).sum()} and Bonferroni {counts[1]}")
    errors = (
        np.sqrt(p * (1 - p) * (1 / results.attrs["maxt_permutations"] + 1 / 50_000))
        + 1 / results.attrs["maxt_permutations"]
    )
    assert (abs(p - theirs) <= 4.5 * errors).all()
    assert counts[0] > counts[1] == 87


def test_six_against_six_samples_of_golub_give_the_discoveries_of_all_labellings(show, golub, client):
    groups, rng = golub[1].groupby("class").head(6), np.random.default_rng(46)
    values = golub[0][groups.index]
    sets = {f"set{k:02}": list(rng.choice(values.index, 40, replace=False)) for k in range(100)}
    results = dt.run(dt.scans.Sets(expression=values, pheno=groups, trait="class", sets=sets), client=client)
    labellings = np.array([np.isin(range(12), cases) for cases in itertools.combinations(range(12), 6)]) - 0.5
    null = np.array([((labellings @ values.loc[genes].T.to_numpy()) ** 2).sum(axis=1) for genes in sets.values()])
    exact = stats.false_discovery_control((null >= null[:, :1] - 1e-9).mean(axis=1)) <= 0.05
    found = results.sel(procedure="bh")
    show(f"BH rejects {found['rejected'].sum().item()} sets, and {exact.sum()} by listing")
    assert exact.sum() > 20
    assert (found["rejected"] == exact)[found["settled"]].all()


def test_raw_counts_with_three_cases_make_no_more_discoveries_than_bonferroni_allows(show, client):
    rng, sets, found = np.random.default_rng(47), {f"set{k}": range(20 * k, 20 * k + 20) for k in range(100)}, 0
    for _ in range(60):
        counts = rng.poisson(rng.gamma(1, rng.lognormal(3, 1.5, (2000, 1)), (2000, 30)))
        results = dt.run(dt.scans.Sets(expression=counts, pheno=np.arange(30) < 3, trait="y", sets=sets), client=client)
        assert (results["status"] == "ok").all()
        found += results["rejected"].sel(procedure="bonferroni").any().item()
    show(f"{found} of 60 null scans make a Bonferroni discovery")
    assert found <= stats.binom.isf(0.005, 60, 0.05)


def test_3000_cells_spend_few_draws_on_any_gene(show, client):
    rng, is_case = np.random.default_rng(48), np.arange(3000) < 1000
    changes = np.exp(rng.normal(0, 0.7, (2000, 1)) * (np.arange(2000) < 400)[:, None] * is_case)
    counts = rng.poisson(rng.lognormal(-2.7, 1, (2000, 1)) * changes) / rng.lognormal(0, 0.3, 3000)
    groups = np.where(is_case, "a", "b")
    results = dt.run(dt.scans.Compare(expression=sparse.csr_array(counts), groups=groups, case="a"), client=client)
    show(f"{results['draws'].sum().item():,} draws, {results['draws'].max().item():,} on one gene at most")
    assert (results["status"] == "ok").all()
    assert results["log10_p"].min() < -100
    assert results["draws"].max() < 1e7
