import numpy as np
import pandas as pd
import pytest
from bed_reader import open_bed
from click.testing import CliRunner
from scipy import stats

import deeptail as dt
from deeptail.cli import main
from deeptail.report import charts, methods
from deeptail.report.cautions import cautions
from deeptail.report.findings import Findings
from deeptail.report.genes import build_gene_table
from tests.orchestrator.report.support import made_up, nulls


def rare(genes, rate, most=12, seed=0):
    """One-sided tests of the cases among a few carriers, where the null says that 2% are cases."""
    rng = np.random.default_rng(seed)
    carriers = rng.integers(1, most, genes)
    cases = rng.binomial(carriers, rate)
    p = stats.binom.sf(cases - 1, carriers, 0.02)
    return made_up(np.log10(p), tied=stats.binom.pmf(cases, carriers, 0.02) / p)


def excess(results):
    """How far the points with 100 or more behind them lie above the line."""
    x, y = (np.hstack([getattr(points, axis) for points in charts.qq(Findings(results)).points]) for axis in "xy")
    return (y - x)[10**-x * len(x) >= 100]


@pytest.mark.parametrize("most", [2, 12, 300])
def test_discrete_null_p_values_follow_the_line(most):
    results = rare(20_000, 0.02, most)
    low, high = Findings(results).inflation_by_chance
    assert low < Findings(results).inflation < high
    assert np.abs(excess(results)).max() < 3 / np.sqrt(100) / np.log(10)
    assert Findings(results.drop_vars("tied")).inflation < 0.6


def test_discreteness_does_not_hide_inflation():
    results = rare(20_000, 0.06)
    assert Findings(results.drop_vars("tied")).inflation == 0
    assert "the inflation factor is" in cautions(Findings(results))[0]
    assert excess(results).max() > np.log10(3)


def test_the_spread_is_the_mean_of_randomised_p_values():
    results, rng = rare(500, 0.03, 80), np.random.default_rng(1)
    results["tied"][::3] = np.nan
    p, found = np.sort(10 ** results["log10_p"].values), Findings(results)
    tied = np.nan_to_num(results["tied"].values)[found.order]
    drawn = np.sort((p * (1 - tied * rng.random((2000, 500)))).ravel())
    low, high = (np.searchsorted(drawn, p, side) / len(drawn) for side in ("left", "right"))
    assert (low - 0.003 < found.ranks_with_ties.empirical_cdf()).all()
    assert (found.ranks_with_ties.empirical_cdf() < high + 0.003).all()
    assert 10 ** found.ranks_with_ties.log10_median() == pytest.approx(np.median(drawn), abs=0.005)


def test_repeating_each_genes_row_narrows_no_range_and_adds_no_point():
    once, places = nulls(30) * 2, np.arange(30)
    results = made_up(
        once.repeat(8), unit=places.astype(str).repeat(8), max_maf=[0.01] * 240, start=places.repeat(8), chromosome="1"
    )
    assert Findings(results).inflation_by_chance == Findings(made_up(once)).inflation_by_chance
    points = charts.manhattan(Findings(results)).points
    assert sorted(np.hstack([one.y for one in points if one.legend != "unsettled"])) == sorted(-once)


@pytest.fixture(scope="module")
def demo(tmp_path_factory, client):
    out = tmp_path_factory.mktemp("exome")
    arguments = ["demo", "--exome", "--genes", "20", "--out", str(out), "--scheduler", client.scheduler.address]
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return out, result.output


def test_the_exome_demo_finds_its_genes_and_shows_each_once(demo):
    out, output = demo
    assert "Found 5 of the 5 planted genes, and 0 of the 15 others" in output
    assert "discoveries in 5 genes" in output
    assert "warning" not in output
    assert 'id="genes"' in (out / "report.html").read_text()
    planted = sorted((out / "study/planted.txt").read_text().split())
    top = [line.split("/")[0].strip() for line in output.splitlines() if "bonferroni, bh" in line]
    assert sorted(top) == planted
    assert set(planted) <= {label.text for label in charts.manhattan(Findings(dt.open_results(out))).labels}


def test_the_top_genes_have_the_carriers_that_the_files_have(demo):
    study = demo[0] / "study"
    table = build_gene_table(Findings(dt.open_results(demo[0])))
    shown = pd.DataFrame({column.heading: column.cells for column in table.columns})
    labels = pd.read_csv(study / "exome.annotations", sep=" ", names=["variant", "gene", "label"])
    ill, dosages = pd.read_csv(study / "phenotypes.tsv", sep="\t")["disease"], open_bed(study / "exome.bed").read()
    assert shown["gene"].is_unique
    assert (shown["effect"] != "").all()
    for _, row in shown.iterrows():
        in_mask = labels["label"].isin({"lof": ["lof"], "coding": ["lof", "missense"]}[row["mask"]])
        own = dosages[
            :, in_mask & (labels["gene"] == row["gene"]) & (dosages.mean(axis=0) / 2 <= float(row["max MAF"]))
        ]
        expected = own.any(axis=1).sum(), ill[own.any(axis=1)].sum(), own.sum()
        assert (int(row["carriers"]), int(row["cases"]), int(row["MAC"])) == expected


def test_the_methods_name_the_tests_masks_cut_offs_and_null(demo):
    paragraph, _ = methods.describe(Findings(dt.open_results(demo[0])))
    for part in (
        "by the burden test and the sequence kernel association test (SKAT) [1], each with unit weights",
        "2 masks (coding and lof)",
        "each of 0.001 and 0.01",
        "cases were drawn with the chances of the logistic model",
    ):
        assert part in paragraph
