import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import deeptail as dt
from deeptail_storage.errors import InputError
from deeptail_storage.expression.ranks import read_ranks
from deeptail_storage.tables.text import Limits
from tests.study_files import content, loaded, read

SAMPLES = [f"s{i}" for i in range(11)]
GROUPS = pd.Series(list("abababababb"), SAMPLES)
IS_CASE = (GROUPS == "a").to_numpy()
VALUES = np.random.default_rng(0).lognormal(size=(4, 11)).round(1) + 0.1 + IS_CASE * [[0], [1], [2], [0]]
VALUES[3, [0, 3]] = np.nan
EXPRESSION = pd.DataFrame(VALUES, list("wxyz"), SAMPLES)


def scan(**options):
    return dt.scans.Compare(**{"expression": EXPRESSION, "groups": GROUPS, "case": "a"} | options)


def leaning(test, x, y):
    """How far x lies above y."""
    both = np.concatenate([x, y])
    return {
        "ks": lambda: ((y[:, None] <= both).mean(axis=0) - (x[:, None] <= both).mean(axis=0)).max(),
        "mannwhitney": lambda: np.sign(x[:, None] - y).sum(),
        "meandiff": lambda: x.mean() - y.mean(),
        "ratio": lambda: x.mean() / y.mean(),
    }[test]()


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize("test", ["mannwhitney", "ks", "meandiff", "ratio"])
def test_each_test_agrees_with_an_enumeration_of_the_values_that_are_present(test, alternative):
    def statistic(values, chosen):
        up, down = leaning(test, values[chosen], values[~chosen]), leaning(test, values[~chosen], values[chosen])
        return {"two-sided": max(up, down), "greater": up, "less": down}[alternative]

    for name, row in loaded(scan(test=test, alternative=alternative)).items():
        present = EXPRESSION.loc[name].notna().to_numpy()
        values, is_case = EXPRESSION.loc[name].to_numpy()[present], IS_CASE[present]
        choices = itertools.combinations(range(len(values)), is_case.sum())
        null = np.array([statistic(values, np.isin(np.arange(len(values)), choice)) for choice in choices])
        expected = np.log10(np.mean(null >= statistic(values, is_case) - 1e-9))
        found = dt.estimate(row.hypothesis, estimator="mc", draws=100_000)
        assert found.log10_p == pytest.approx(expected, abs=4 * found.log10_p_se + 1e-4)


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_ratio_normal_agrees_with_plain_simulation(alternative):
    values = VALUES[1]
    sds = values.std(ddof=1) / np.sqrt([5, 6])
    one, other = np.random.default_rng(0).normal(values.mean(), sds, (400_000, 2)).T
    ratio = values[IS_CASE].mean() / values[~IS_CASE].mean()
    reached = {
        "two-sided": np.maximum(one / other, other / one) >= max(ratio, 1 / ratio),
        "greater": one / other >= ratio,
        "less": one / other <= ratio,
    }[alternative]
    found = dt.estimate(loaded(scan(test="ratio-normal", alternative=alternative))["x"].hypothesis, precision=0.01)
    assert 10**found.log10_p == pytest.approx(np.mean(reached & (one > 0) & (other > 0)), rel=0.06)


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize("test", ["mannwhitney", "ks", "meandiff", "ratio", "ratio-normal"])
def test_a_constant_row_has_p_of_one(test, alternative):
    row = loaded(scan(expression=np.full((1, 11), 0.1), groups=list(GROUPS), test=test, alternative=alternative))["0"]
    assert dt.estimate(row.hypothesis).log10_p == 0


def test_the_effect_and_the_ranks_point_to_the_cases():
    study = read(scan())
    x, y = VALUES[:, IS_CASE], VALUES[:, ~IS_CASE]
    assert study.arrays["column_effect"] == pytest.approx(np.nanmean(x, axis=1) - np.nanmean(y, axis=1))
    p = stats.mannwhitneyu(x, y, False, "greater", axis=1, method="asymptotic", nan_policy="omit").pvalue
    ranks = {name: float(z) for name, z in map(str.split, study.side_files()["ranks.rnk"].splitlines())}
    assert ranks == pytest.approx(dict(zip("wxyz", stats.norm.isf(p), strict=True)))
    assert list(ranks.values()) == sorted(ranks.values(), reverse=True)


def test_a_row_that_gains_a_tie_changes_no_other_row(client):
    values = np.random.default_rng(0).standard_normal((30, 24)) + np.outer(np.arange(30) / 10, np.arange(24) < 12)
    results = []
    for _ in range(2):
        results.append(dt.run(scan(expression=values, groups=["a"] * 12 + ["b"] * 12, test="ks"), client=client))
        values[0, 0] = values[0, -1]
    before, after = (result.drop_sel(hypothesis="0") for result in results)
    assert (
        abs(before["log10_p"] - after["log10_p"]) <= 4 * np.hypot(before["log10_p_se"], after["log10_p_se"]) + 1e-9
    ).all()


@pytest.mark.parametrize(("size", "warned"), [(10, True), (12, False)])
def test_too_few_samples_for_20000_genes_get_a_warning(size, warned):
    study = read(scan(expression=np.random.default_rng(0).random((20_000, 2 * size)), groups=["a", "b"] * size))
    assert ("no p-value can be under 1.1e-05, so none can reach the Bonferroni threshold" in study.log) == warned
    assert ("warning" in study.log) == warned


def test_the_order_of_rows_and_columns_changes_no_bit_even_where_names_repeat():
    table = EXPRESSION.set_axis(list("wwxz"))
    one, other = read(scan(expression=table)), read(scan(expression=table.iloc[::-1, ::-1], groups=GROUPS[::-1]))
    assert content(one) == content(other)
    assert list(one.arrays["name"]) == ["w@1", "w@2", "x", "z"]


def test_a_third_group_is_left_out_and_a_row_without_a_case_is_skipped():
    table = EXPRESSION.copy()
    table.loc["w", IS_CASE] = np.nan
    rows = loaded(scan(expression=table, groups=list("ababababacc"), control="b"))
    assert rows["w"].hypothesis is None
    assert rows["x"].hypothesis.statistic == stats.mannwhitneyu(VALUES[1, :9:2], VALUES[1, 1:9:2]).statistic


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"case": "A"}, "--case: no sample has the label 'A'; give one of 'a', 'b'"),
        ({"groups": list("ababababacc")}, "--control: the groups are 'a', 'b', 'c'"),
        ({"groups": ["a"] * 11}, "two labels"),
        ({"groups": ["a", "b"]}, "2 values for 11 samples"),
        ({"expression": np.ones(11)}, r"its shape is \(11,\)"),
        ({"expression": EXPRESSION - 1, "test": "ratio"}, "positive values on a linear scale"),
        ({"expression": EXPRESSION - 1, "test": "ratio-normal"}, "positive values on a linear scale"),
    ],
)
def test_bad_input_is_refused_with_the_cause(options, message):
    with pytest.raises(InputError, match=message):
        read(scan(**options))


def ranks_of(study, folder):
    (folder / "ranks.rnk").write_text(study.side_files()["ranks.rnk"])
    found = read_ranks(folder / "ranks.rnk", Limits(), lambda line: None, score=None, gene_column=None)
    return pd.Series(found.scores, found.names)


@pytest.mark.parametrize("test", ["mannwhitney", "ks", "meandiff", "ratio", "ratio-normal"])
def test_the_ranks_follow_the_test_and_do_not_tie(test, tmp_path):
    values = np.random.default_rng(0).lognormal(size=(300, 11))
    ranks = ranks_of(read(scan(expression=values, groups=list(GROUPS), test=test)), tmp_path).rename(int).sort_index()
    x, y = values[:, IS_CASE], values[:, ~IS_CASE]
    if test == "ks":
        expected = np.array([max(leaning(test, a, b), leaning(test, b, a)) for a, b in zip(x, y, strict=True)])
        expected *= np.sign(ranks.to_numpy())
        leads = np.array([leaning(test, a, b) - leaning(test, b, a) for a, b in zip(x, y, strict=True)])
        assert (leads * ranks > -1e-9).all()
    elif test == "mannwhitney":
        expected = stats.mannwhitneyu(x, y, axis=1, method="asymptotic").statistic
    elif test == "meandiff":
        expected = stats.ttest_ind(x, y, axis=1).statistic
    else:
        expected = np.log(x.mean(axis=1) / y.mean(axis=1)) / stats.variation(values, axis=1)
    assert ranks.round(7).nunique() == 300
    assert (np.diff(expected[np.argsort(ranks)]) > -1e-9).all()


def test_a_repeated_gene_is_ranked_once_by_the_mean_of_its_rows(tmp_path):
    apart = ranks_of(read(scan()), tmp_path)
    study = read(scan(expression=EXPRESSION.set_axis(["w", "w", "y@1", "z"])))
    expected = {"w": (apart["w"] + apart["x"]) / 2, "y@1": apart["y"], "z": apart["z"]}
    assert ranks_of(study, tmp_path).to_dict() == pytest.approx(expected)


def test_names_in_the_ranks_are_harmless_and_come_back_as_they_were(tmp_path):
    study = read(scan(expression=EXPRESSION.set_axis(["=1+1", "a\tb\x1b[31m", '#1 "x"', "-z"])))
    lines = [line.split("\t") for line in study.side_files()["ranks.rnk"].splitlines()]
    assert {name for name, _ in lines} == {"'=1+1", r"a\tb\x1b[31m", '"\'#1 ""x"""', "'-z"}
    assert set(ranks_of(study, tmp_path).index) == {"=1+1", r"a\tb\x1b[31m", '#1 "x"', "-z"}


@pytest.mark.parametrize(
    ("size", "rows", "advice"),
    [
        (3, 6, "under 0.1, so no procedure can reject at 0.05; add samples"),
        (4, 1000, "no procedure can reject unless 572 rows are under 0.05; add samples"),
        (8, 1000, "(bh), which can reject 4 rows or more"),
    ],
)
def test_bh_is_advised_only_where_it_is_in_reach(size, rows, advice):
    log = read(scan(expression=np.random.default_rng(0).random((rows, 2 * size)), groups=["a", "b"] * size)).log
    assert advice in log
    assert ("bh" in log) == ("bh" in advice)


@pytest.mark.parametrize("case", ["a", "A"])
def test_labels_in_two_letter_cases_are_one_group(case):
    study = read(scan(groups=list("aBAbababaBb"), case=case))
    assert content(study) == content(read(scan(groups=list(GROUPS))))
    assert "warning: column groups of groups has labels that differ only in letter case" in study.log


def test_genes_with_two_probes_keep_a_planted_set_enriched(shared, tmp_path):
    case = shared / "cases" / "compare-to-gsea-repeated-genes"
    ranks = ranks_of(read(scan(expression=case / "two_probes.tsv", groups=case / "grp.tsv", case="ko")), tmp_path)
    planted = loaded(dt.scans.GSEA(ranks=ranks, sets=case / "probe.gmt"))["PLANTED"].hypothesis
    assert planted.size == 35
    assert planted.normalised_score == pytest.approx(2.24, abs=0.15)
    assert dt.estimate(planted).log10_p < -8


def test_three_against_three_are_told_that_nothing_can_be_rejected(shared):
    case = shared / "cases" / "advice-bh-out-of-reach"
    assert "no procedure can reject" in read(scan(expression=case / "e6.tsv", groups=case / "six.cls", case="ko")).log


@pytest.mark.parametrize(("groups", "column"), [("grp.tsv", None), ("GSE1_series_matrix.txt", "genotype")])
def test_a_geo_series_matrix_gives_what_its_table_does(shared, groups, column):
    case = shared / "cases" / "geo-series-matrix"
    study = read(scan(expression=case / "GSE1_series_matrix.txt", groups=case / groups, group_column=column, case="ko"))
    assert content(study) == content(read(scan(expression=case / "clean.tsv", groups=case / "grp.tsv", case="ko")))
    assert 10 ** dt.estimate(loaded(study)["200_at"].hypothesis).log10_p == pytest.approx(2 / 12870, rel=0.1)
