"""``compare`` under pairs, strata and traits."""

import math

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import deeptail as dt
from deeptail.cli import main
from deeptail_storage.errors import InputError
from tests.design_answers import every_shuffle, extremeness, statistics_of
from tests.study_files import content, loaded, read

RNG = np.random.default_rng(0)
SAMPLES = pd.DataFrame(
    {
        "group": list("abababababab"),
        "three": list("xyzxyzxyxxzy"),
        "dose": [0.5, 1, 2, 2, 3.5, 0, 8, 1, 2.5, 4, 30, 7],
        "dead": [1, 0, 1, 1, 1, 0, 0, 1, 1, 1, 0, 1],
        "batch": list("ppppqqqqqrrr"),
        "pair": np.arange(12) // 2,
    },
    [f"s{i:02}" for i in range(12)],
)
VALUES = np.array([RNG.normal(5, 1, 12).round(1), RNG.poisson(1.0, 12), RNG.lognormal(0, 2, 12), RNG.normal(size=12)])
VALUES[0] += np.arange(12) % 2 == 0
VALUES[3, 4] = np.nan
EXPRESSION = pd.DataFrame(VALUES, ["decimals", "counts", "skewed", "missing"], SAMPLES.index)
COLUMNS = {"kruskal": "three", "pearson": "dose", "spearman": "dose", "logrank": "dose"}
TESTS = ["mannwhitney", "meandiff", "welch", "signedrank", *COLUMNS]


def scan(test="mannwhitney", **options):
    usual = {"expression": EXPRESSION, "groups": SAMPLES, "group_column": COLUMNS.get(test, "group"), "test": test}
    usual |= {"case": None if test in COLUMNS else "a", "event": "dead" if test == "logrank" else None}
    return dt.scans.Compare(**usual | options)


def trait_of(test, samples):
    column = samples[COLUMNS.get(test, "group")]
    return (column == "a" if column.name == "group" else pd.factorize(column)[0] if test == "kruskal" else column) * 1.0


def assert_enumerated(test, expression, samples, alternative="two-sided", **design):
    rows = loaded(scan(test, expression=expression, groups=samples, alternative=alternative, **design))
    for name, values in expression.iterrows():
        used = samples[values.notna()]
        used = used[used.duplicated("pair", keep=False)] if "pairs" in design else used
        strata = used[design.get("pairs") or design["strata"]].to_numpy() if design else np.zeros(len(used))
        y, orders = np.asarray(trait_of(test, used)), every_shuffle(strata)
        null = statistics_of(test, values[used.index].to_numpy(), y, strata, orders, used["dead"].to_numpy())
        null = extremeness(null, alternative)
        found = dt.estimate(rows[name].hypothesis, precision=0.01)
        expected = math.log10(np.mean(null >= null[0] - 1e-9))
        assert found.log10_p == pytest.approx(expected, abs=4 * found.log10_p_se + 1e-9), name


@pytest.mark.parametrize(
    ("test", "design", "alternative"),
    [
        (test, design, alternative)
        for test in TESTS
        for design in ("none", "strata", "pairs")
        for alternative in ("two-sided", "greater", "less")
        if (test != "signedrank" or design == "pairs") and (test != "kruskal" or alternative == "two-sided")
    ],
)
def test_each_test_agrees_with_an_enumeration_under_each_design(test, design, alternative):
    samples = SAMPLES[:7] if design == "none" else SAMPLES.drop("s09") if test == "kruskal" else SAMPLES
    samples = samples[samples["pair"] < 4] if (test, design) == ("kruskal", "pairs") else samples
    design = {"none": {}, "strata": {"strata": "batch"}, "pairs": {"pairs": "pair"}}[design]
    assert_enumerated(test, EXPRESSION[samples.index], samples, alternative, **design)


@settings(max_examples=25)
@given(
    st.lists(st.sampled_from([0, 0, 0.1, 0.2, 0.3, -0.4, 7]), min_size=12, max_size=12),
    st.sampled_from(["mannwhitney", "meandiff", "signedrank", "pearson", "spearman", "logrank"]),
)
def test_any_ties_and_zeros_in_pairs_agree_with_an_enumeration(values, test):
    assert_enumerated(test, pd.DataFrame([values], ["row"], SAMPLES.index, float), SAMPLES, pairs="pair")


def test_the_statistics_are_those_of_scipy():
    values, is_case = VALUES[2], SAMPLES["group"] == "a"
    x, y = values[is_case], values[~is_case]
    expected = {
        "welch": stats.ttest_ind(x, y, equal_var=False),
        "signedrank": stats.wilcoxon(x, y, alternative="greater"),
        "kruskal": stats.kruskal(*(values[SAMPLES["three"] == group] for group in "xyz")),
        "pearson": stats.pearsonr(values, SAMPLES["dose"]),
        "spearman": stats.spearmanr(values, SAMPLES["dose"]),
    }
    for test, result in expected.items():
        row = loaded(scan(test, pairs="pair" if test == "signedrank" else None))["skewed"]
        assert row.hypothesis.statistic == pytest.approx(result.statistic), test


def test_the_log_rank_statistic_of_two_groups_is_observed_less_expected():
    time, dead, carries = SAMPLES["dose"].to_numpy(), SAMPLES["dead"].to_numpy(), np.arange(12) % 3 == 0
    expected = sum(carries[time >= time[j]].mean() for j in np.flatnonzero(dead))
    row = loaded(scan("logrank", expression=pd.DataFrame([1.0 * carries], ["row"], SAMPLES.index)))["row"]
    assert row.hypothesis.statistic == pytest.approx(dead @ carries - expected)


def test_400_pairs_reach_the_sign_tests_tail():
    samples = pd.DataFrame({"group": list("ab") * 400, "pair": np.arange(800) // 2}).rename(str)
    values = np.column_stack([np.where(np.arange(400) < 393, 1.0, -1.0), np.zeros(400)]).reshape(1, -1)
    for test in ("signedrank", "meandiff", "welch"):
        row = loaded(scan(test, expression=values, groups=samples, pairs="pair"))["0"]
        found, exact = dt.estimate(row.hypothesis), math.log10(2 * stats.binom.cdf(7, 400, 0.5))
        assert exact < -100
        assert found.log10_p == pytest.approx(exact, abs=4 * found.log10_p_se + 1e-6)


def test_the_effect_is_the_difference_within_strata_or_the_slope():
    study = read(scan("meandiff", pairs="pair"))
    differences = EXPRESSION.to_numpy()[:, ::2] - EXPRESSION.to_numpy()[:, 1::2]
    effects = dict(zip(study.arrays["name"], study.arrays["column_effect"], strict=True))
    assert effects == pytest.approx(dict(zip(EXPRESSION.index, np.nanmean(differences, axis=1), strict=True)))
    assert loaded(study)["missing"].note == "1 incomplete pair left out"
    slope = read(scan("pearson", expression=EXPRESSION[:1])).arrays["column_effect"]
    assert slope == pytest.approx(stats.linregress(SAMPLES["dose"], VALUES[0]).slope)


@pytest.mark.parametrize("test", TESTS)
def test_the_order_of_samples_changes_no_bit(test):
    one = read(scan(test, pairs="pair"))
    other = read(scan(test, pairs="pair", expression=EXPRESSION.iloc[::-1, ::-1], groups=SAMPLES[::-1]))
    assert content(one) == content(other)
    assert one.side_files() == other.side_files()


@pytest.mark.parametrize(
    ("changes", "options", "warning"),
    [
        ({}, {}, "the column pair looks like pairs, which this scan ignores; if so, give --pairs pair"),
        ({}, {"pairs": "pair"}, "with 6 pairs, no p-value can be under 0.031"),
        ({"batch": list("ppqqrrssttuv")}, {"strata": "batch"}, "batch has 2 strata with one value of group"),
        ({"batch": list("ppqqrrssttuv")}, {"strata": "batch"}, "with 5 pairs, no p-value can be under 0.06"),
        ({"batch": [*"ppppqqqqqrr", None]}, {"strata": "batch"}, "batch is missing for 1 sample"),
        ({"pair": [0, 0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 6]}, {"pairs": "pair"}, "2 incomplete pairs of pair"),
        ({"pair": [0, 0, 1, 1, 2, 2, 3, 3, 4, 5, 4, 5]}, {"pairs": "pair"}, "in which both are of one group"),
        ({"batch": list("pq" * 6)}, {}, "group is wholly confounded with 'batch'"),
        ({"batch": list("pq" * 5 + "pp")}, {}, "group is confounded with 'batch'"),
        ({}, {"test": "spearman", "case": "a"}, "--case and --control have no effect"),
    ],
)
def test_a_doubtful_design_is_warned_of(changes, options, warning):
    study = read(scan(groups=SAMPLES.assign(**changes), **options))
    assert any(warning in line for line in study.provenance.warnings), study.log


def test_a_column_that_is_used_or_only_renames_the_groups_is_not_warned_of():
    samples = SAMPLES.assign(code=[1, 0] * 6, batch=list("pq" * 5 + "pp")).drop(columns="pair")
    assert "confounded" not in read(scan(groups=samples, strata="batch")).log


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"test": "ks", "strata": "batch"}, "strata: ks cannot take it"),
        ({}, {"test": "ratio", "pairs": "pair"}, "pairs: ratio cannot take it"),
        ({}, {"test": "signedrank"}, "signedrank compares pairs; give `pairs`"),
        ({}, {"strata": "batch", "pairs": "pair"}, "give it or `strata`"),
        ({}, {"test": "logrank", "event": None}, "logrank needs `event`"),
        ({}, {"event": "dead"}, "only logrank takes it"),
        ({}, {"test": "kruskal", "alternative": "less"}, "kruskal has no sides"),
        ({}, {"test": "kruskal", "group_column": "dose"}, "10 labels among 12 samples"),
        ({}, {"test": "pearson", "group_column": "three"}, "three.*is not a number"),
        ({}, {"case": None}, "--case: the groups are 'a', 'b'; say which"),
        ({}, {"pairs": "batch"}, "'q' of batch has 5 samples, so it is no pair"),
        ({}, {"strata": "site"}, "no column 'site'; give --strata"),
        ({}, {"strata": "group"}, "--strata: 'group' is also --group-column"),
        ({}, {"groups": None}, "--groups: it is needed"),
        ({"pair": range(12)}, {"pairs": "pair"}, "no label of pair joins two samples"),
        ({"batch": list("pq" * 6)}, {"strata": "batch"}, "does not vary within any of the 2 strata"),
        ({"dead": [1, 2] * 6}, {"test": "logrank"}, "dead holds '1', '2'; write 1 for an event"),
        ({"dead": 0}, {"test": "logrank"}, "at least one event"),
        ({"dose": np.arange(12) - 1}, {"test": "logrank"}, "holds the time -1"),
        ({"dose": 3}, {"test": "pearson"}, "dose does not vary"),
    ],
)
def test_a_design_that_cannot_be_tested_is_refused(changes, options, message):
    with pytest.raises(InputError, match=message):
        read(scan(**{"groups": SAMPLES.assign(**changes)} | options))


def median_gap(x, y, axis=-1):
    return np.median(x, axis=axis) - np.median(y, axis=axis)


def test_a_function_runs_over_the_matrix_and_only_python_resumes_it(client, tmp_path):
    own = scan(median_gap, strata="batch")
    results = dt.run(own, out=tmp_path, client=client, estimator="exact")
    is_case = (SAMPLES["group"] == "a").to_numpy()
    shuffled = VALUES[2][every_shuffle(SAMPLES["batch"].to_numpy())]
    null = np.abs(median_gap(shuffled[:, is_case], shuffled[:, ~is_case]))
    assert results["p"].sel(hypothesis="skewed").item() == pytest.approx(np.mean(null >= null[0] - 1e-9))
    assert dt.run(own, out=tmp_path, client=client, estimator="exact")["p"].equals(results["p"])
    with pytest.raises(InputError, match=r"function was median_gap:code=.* and is now lambda"):
        dt.run(scan(lambda x, y: x.max() - y.max(), strata="batch"), out=tmp_path, client=client, estimator="exact")
    assert "needs the function median_gap" in CliRunner().invoke(main, ["resume", str(tmp_path)]).output


def test_a_function_gets_its_pairs_in_line():
    samples = SAMPLES.assign(pair=[0, 5, 1, 4, 2, 3, 3, 2, 4, 1, 5, 0])
    row = loaded(scan(lambda x, y: np.median(x - y), groups=samples, pairs="pair"))["skewed"]
    assert row.hypothesis.statistic == pytest.approx(np.median(VALUES[2, ::2] - VALUES[2, ::-2]))


def discoveries(scan, client):
    return set(dt.run(scan, client=client)["rejected"].sel(procedure="bh").to_series().loc[lambda s: s].index)


def test_twenty_pairs_give_their_fifty_genes(shared, client):
    case, true = shared / "cases" / "paired-sets", {f"g{j}" for j in range(50)}
    files = {"expression": case / "paired.tsv", "groups": case / "paired_s.tsv"}
    found = discoveries(scan("meandiff", case="post", pairs="subject", **files), client)
    assert len(found & true) >= 48
    assert len(found - true) <= 4
    options = {"trait": "group", "covariates": "subject", "sets": case / "single.gmt", "min_size": 1}
    assert discoveries(dt.scans.Sets(expression=files["expression"], pheno=files["groups"], **options), client) == found


def test_a_confounded_batch_is_warned_of_and_as_strata_gives_no_discovery(shared, client):
    case = shared / "cases" / "confounded-batch"
    options = {"expression": case / "batch.tsv", "groups": case / "batch_s.tsv", "case": "case"}
    assert "confounded with 'batch'" in read(scan(**options)).log
    assert not discoveries(scan(strata="batch", **options), client)


@pytest.mark.parametrize(
    ("values", "table", "log10_p"),
    [
        ([0, 1, 7.3], [[51, 9, 0], [69, 1, 0], [0, 60, 20]], -50.008),
        ([0, 1, 2.1, 40], [[0, 4, 3, 1], [0, 15, 13, 2], [250, 41, 9, 0]], -28.535),
        ([0, 1, 2.1, 40], [[0, 6, 2, 0], [0, 4, 23, 3], [250, 50, 0, 0]], -42.431),
    ],
)
@pytest.mark.slow
def test_kruskal_is_right_for_groups_that_are_nearly_apart(values, table, log10_p):
    """The answers are sums over every table with these margins."""
    group, level = np.divmod(np.arange(np.size(table)).repeat(np.ravel(table)), len(values))
    row = loaded(dt.scans.Compare(expression=np.array(values)[None, level], groups=group, test="kruskal"))["0"]
    found = dt.estimate(row.hypothesis)
    assert found.log10_p == pytest.approx(log10_p, abs=3.5 * found.log10_p_se)
    assert found.log10_p_se < 0.5


def test_numbered_pairs_do_not_pass_for_numbered_samples():
    samples = pd.DataFrame({"group": ["a"] * 99 + ["b"] * 99, "pair": np.tile(np.arange(99), 2)}).rename(str)
    assert "Pairs: 99" in read(scan(expression=np.eye(2, 198), groups=samples, pairs="pair")).log
