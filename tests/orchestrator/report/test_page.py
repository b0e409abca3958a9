"""What ``report.html`` says."""

import csv
import math
import re
import shutil
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import deeptail as dt
from deeptail.cli import main
from deeptail.engine.allocation.registry import ALLOCATORS
from deeptail.engine.procedures import PROCEDURES
from deeptail.report import methods, write_report
from deeptail.report.findings import STATUSES, Findings
from deeptail.report.text import p_value
from deeptail_estimators.registry import ESTIMATORS
from deeptail_storage.runs.durable import WriteError
from tests.orchestrator.report.support import HOSTILE, SHOWN, Page, made_up, nulls, of_every_status

_PLOTS = {
    "genes": {"manhattan"},
    "regions": {"manhattan"},
    "sets": {"enrichment"},
    "compare": {"volcano"},
    "gsea": {"enrichment", "volcano"},
}


@pytest.fixture(scope="module")
def page_of(tmp_path_factory):
    path = tmp_path_factory.mktemp("pages") / "report.html"

    def written(results):
        write_report(results, path)
        return Page(path)

    return written


def assert_inert(page):
    assert [tag for tag, _ in page.tags].count("script") == 1
    for tag, attributes in page.tags:
        assert not [name for name in attributes if name.startswith("on") or name == "src"], tag
        assert attributes.get("href", "#").startswith(("#", "data:"))
        assert not re.search(r"nan|inf", "".join(attributes.get(name, "") for name in ("d", "x", "y", "cx", "cy")))


def test_each_scan_writes_a_report_that_agrees_with_its_table(scanned):
    folder, _ = scanned
    page = Page(folder / "report.html")
    with (folder / "results.tsv").open(newline="") as file:
        table = list(csv.DictReader(file, delimiter="\t"))
    for procedure in ("bonferroni", "bh"):
        found = sum(row[f"rejected_{procedure}"] == "TRUE" for row in table)
        assert found
        assert f" {found} discover" in page.text[f"answer-{procedure}"]
        assert sum(procedure in row["decision"].partition("unsettled")[0] for row in page.rows) == found
    for shown, row in zip(page.rows, table, strict=True):
        assert shown["hypothesis"] == row["hypothesis"].removeprefix("'")
        assert Decimal(shown["p"]) / Decimal(row["p"]) == pytest.approx(1, abs=0.0051)
        assert Decimal(shown["p bh"]) / Decimal(row["p_adjusted_bh"]) == pytest.approx(1, abs=0.0051)
    assert (
        page.text.keys() & {"manhattan", "volcano", "enrichment", "qq", "draws"}
        == {"qq", "draws"} | _PLOTS[folder.name]
    )
    assert "simulation error only" in page.text["answer"]
    assert ("ignores correlation between genes" in page.text["answer"]) == (folder.name == "gsea")
    assert " ".join(dt.open_results(folder).attrs["log"].splitlines()[0].split()) in page.text["inputs"]
    test = {"genes": "aSPU", "regions": "SKAT", "sets": "global test", "compare": "Mann–Whitney", "gsea": "running-sum"}
    assert test[folder.name] in page.text["methods"]
    assert not re.search(r"None|\[[a-z]", page.text["methods"].partition("Settings")[0])


def test_hostile_names_stay_text_from_the_input_files_to_every_output(scanned):
    folder, printed = scanned
    assert set(HOSTILE) <= set(dt.open_results(folder)["hypothesis"].values.tolist())
    page = Page(folder / "report.html")
    assert_inert(page)
    assert all(name in page.text["qq"] for name in SHOWN)
    assert set(SHOWN) <= {row["hypothesis"] for row in page.rows}
    assert SHOWN[0] in printed
    assert "\t" not in printed
    with (folder / "results.tsv").open(newline="") as file:
        header, *rows = csv.reader(file, delimiter="\t")
    assert {len(row) for row in rows} == {len(header)}
    assert {SHOWN[0], "'=1+1", "$x^$", "a\\tb"} <= {row[0] for row in rows}
    assert not [cell for row in rows for cell in row if cell.startswith("=")]


@pytest.mark.parametrize("scan", ["genes", "compare", "gsea"])
def test_hostile_text_is_harmless_in_every_other_place(page_of, scan):
    text = "</pre></title></svg>" + HOSTILE[4] + HOSTILE[0] + "\x1b\u202e\ud800"
    results = made_up(
        [-9, -9, -9],
        scan,
        status=["ok", "failed", "unreliable"],
        unsettled=[True] * 3,
        note=text[:-1],
        estimator=text[:-1],
        **{name: [text] * 3 for name in ("symbol", "leading_edge")},
        **({"chromosome": text[:-1]} if scan == "genes" else {}),
    )
    results.attrs |= {"log": [text], "warnings": [text], "provisional": True, "stopped": text, "allocator": text}
    results.attrs["sources"] = {"ranks": {"path": text, "fingerprint": text}}
    results.attrs["scan_settings"] = {**Findings(results).attributes["scan_settings"], "case": text, "control": text}
    page = page_of(results)
    assert_inert(page)
    assert page.text["inputs"].endswith(HOSTILE[0] + r"\x1b\u202e\ud800")


def test_every_status_is_counted_explained_and_listed(page_of):
    page = page_of(of_every_status())
    assert "ran out of time" in page.text["provisional"]
    assert "the panel is small" in page.text["warnings"]
    for status in STATUSES[1:]:
        assert f"40 {status}:" in page.text["warnings"]
        assert sum(row["status"] == status for row in page.rows) == 40
    assert "G180 and 39 more: why it is failed" in page.text["warnings"]
    assert "110 unsettled decisions" in page.text["answer-bh"]  # 30, and the failed and the pending
    assert "G40" in page.text["answer-bh"]
    # An unreliable row has the smallest p of all.
    assert (page.rows[0]["p"], page.rows[0]["status"]) == ("1e-2000", "ok")
    assert all(row["95% interval"].startswith("below ") for row in page.rows if row["status"] == "bound")


def test_no_discoveries_is_said_plainly(page_of):
    page = page_of(made_up(np.log10(np.linspace(0.01, 1, 100))))
    assert "No discoveries at p ≤ 5e-4 Every decision is settled." in page.text["answer-bh"]
    assert page.text["warnings"] == "Warnings None."
    assert "provisional" not in page.text


def test_a_real_run_with_deep_bound_and_failed_rows(client, tmp_path):
    hypotheses = {
        "deep": dt.QuadraticForm([1.0, 1.0], 4000 * math.log(10)),  # p = exp(−q/2)
        "never": dt.Simulated(lambda rng, n: 0),
        "broken": dt.Simulated(lambda rng, n: 1 // 0),
    }
    dt.run(hypotheses, out=tmp_path / "whole", client=client)
    page = Page(tmp_path / "whole" / "report.html")
    assert [(row["hypothesis"], row["status"]) for row in page.rows] == [
        ("deep", "ok"),
        ("never", "bound"),
        ("broken", "failed"),
    ]
    assert page.rows[0]["p"] == "1e-2000"
    assert "ZeroDivisionError" in page.text["warnings"]


def test_the_threshold_is_not_offered_as_the_rule_where_an_allocator_has_its_own(page_of):
    results = made_up([-9, -0.1])
    assert "at p ≤ 0.025" in page_of(results).text["answer-bonferroni"]
    results["rejected"][1] = True
    assert "at p ≤" not in page_of(results).text["answer-bonferroni"]


@pytest.mark.parametrize("factor", [0.7, 1, 3, 5000])
def test_the_inflation_factor_is_that_by_which_chi_squared_was_scaled(page_of, factor):
    z = np.sqrt(factor * stats.chi2.ppf((np.arange(1001) + 0.5) / 1001, 1))
    log10_p = np.append((stats.norm.logsf(z) + math.log(2)) / math.log(10), [-50] * 300)
    page = page_of(made_up(log10_p, status=["ok"] * 1001 + ["unreliable"] * 300))
    assert f"λ = {factor:,.2f}" in page.text["qq"]
    assert ("inflation factor" in page.text["warnings"]) == (factor > 1)


def test_the_range_of_the_inflation_factor_holds_most_null_scans():
    low, high = Findings(made_up(nulls(101))).inflation_by_chance
    factors = np.median(np.random.default_rng(0).chisquare(1, (10_000, 101)), axis=1) / stats.chi2.median(1)
    for outside in (factors < low, factors > high):
        assert outside.mean() == pytest.approx(0.025, abs=4 * math.sqrt(0.025 / 10_000))


@pytest.mark.slow
def test_a_million_hypotheses_stay_under_5_mb(tmp_path):
    """The worst case: points of all kinds lie everywhere, and every note is long."""
    count, rng = 10**6, np.random.default_rng(0)
    log10_p = -np.where(rng.random(count) < 0.5, rng.uniform(0, 10, count), 10 * 200 ** rng.random(count))
    status = np.array(STATUSES, object)[rng.choice(6, count, p=[0.7, 0.1, 0.1, 0.03, 0.03, 0.04])]
    draws = (10 ** rng.uniform(0, 9, count)).astype(int)
    results = made_up(log10_p, status=status, unsettled=rng.random(count) < 0.1, draws=draws)
    results["note"].values[:] = "é<" * 999
    write_report(results, tmp_path / "report.html")
    assert (tmp_path / "report.html").stat().st_size < 5e6
    page = Page(tmp_path / "report.html")
    assert len(page.rows) >= 1000
    assert {row["status"] for row in page.rows} == set(STATUSES)


def test_a_lone_point_survives_the_thinning_of_a_crowd(page_of):
    log10_p = np.append(np.random.default_rng(0).uniform(-2, 0, 100_000), -4.5)
    tags = page_of(made_up(log10_p, chromosome="1")).tags
    manhattan = tags[: tags.index(("figure", {"id": "qq", "class": ""}))]
    dots = re.findall(r"M([\d.]+) ([\d.]+)h\.01", "".join(attributes.get("d", "") for _, attributes in manhattan))
    best = [attributes for tag, attributes in manhattan if tag == "circle"][-1]
    assert len(dots) < 15_000
    assert (best["cx"], best["cy"]) in dots


@settings(max_examples=40)
@given(
    rows=st.lists(
        st.tuples(
            st.sampled_from([0, -1e-9, -0.3, -5, -51, -2000, -3e7]),
            st.sampled_from(STATUSES),
            st.sampled_from([0, 1, 1000, 10**15]),
            st.sampled_from(["1", "X", "", "0", "scaffold_7"]),
            st.sampled_from([0.0, -1e-300, 2.0, 1e300, math.inf, math.nan]),
        ),
        min_size=1,
        max_size=4,
    ),
    scan=st.sampled_from(["genes", "compare", "gsea", "mapping"]),
    procedures=st.lists(st.sampled_from(list(PROCEDURES)), min_size=1, unique=True),
)
def test_any_few_rows_give_a_whole_page(page_of, rows, scan, procedures):
    log10_p, status, draws, chromosome, effect = map(list, zip(*rows, strict=True))
    more = {"genes": {"chromosome": chromosome}, "compare": {"effect": effect}, "gsea": {"nes": effect}, "mapping": {}}
    with np.errstate(divide="raise", invalid="raise", over="raise"):
        page = page_of(made_up(log10_p, scan, procedures, status=status, draws=draws, **more[scan]))
    assert_inert(page)
    assert len(page.rows) == len(rows)


@given(st.floats(-1e5, 0))
def test_p_is_written_to_three_digits_from_its_logarithm(log10_p):
    assert float(Decimal(p_value(log10_p)).log10()) == pytest.approx(log10_p, abs=math.log10(1.005) + 1e-9)
    assert not p_value(log10_p).startswith("10")


def test_the_methods_cover_every_estimator_allocator_and_procedure():
    assert methods.ESTIMATORS.keys() == ESTIMATORS.keys() - {"auto"}
    assert methods.PROCEDURES.keys() == {*PROCEDURES, "maxt"}
    results = made_up(nulls(len(methods.ESTIMATORS)), procedures=list(PROCEDURES), estimator=list(methods.ESTIMATORS))
    for allocator in ALLOCATORS:
        paragraph, works = methods.describe(Findings(results.assign_attrs(allocator=allocator)))
        cited = list(dict.fromkeys(re.findall(r"\[(.*?)\]", paragraph)))
        assert cited == [str(number + 1) for number in range(len(works))]
        assert ("[" in paragraph.partition("allocated")[2].partition("Multiplicity")[0]) == (allocator != "naive")


def test_the_methods_cite_only_what_ran():
    works = " ".join(methods.describe(Findings(made_up([-9, -0.1], "compare", ["holm"], estimator="splitting")))[1])
    assert "Sukhov" in works
    assert "Holm" in works
    assert not re.search("Deng|Shi|Benjamini|Phipson", works)


def test_a_failed_write_leaves_what_was_there(tmp_path):
    (tmp_path / "report.html" / "mine").mkdir(parents=True)
    with pytest.raises(WriteError, match="cannot be written"):
        write_report(made_up([-1]), tmp_path / "report.html")
    assert [path.name for path in tmp_path.rglob("*")] == ["report.html", "mine"]


def test_the_report_needs_neither_matplotlib_nor_numba_nor_dask():
    code = "import sys, deeptail.report; sys.exit(bool({'matplotlib', 'numba', 'distributed'} & sys.modules.keys()))"
    subprocess.run([sys.executable, "-c", code], check=True)


def report(*arguments):
    return CliRunner().invoke(main, ["report", *map(str, arguments)], catch_exceptions=False)


def test_the_command_writes_the_same_report_from_the_results_alone(scanned, tmp_path):
    shutil.copytree(scanned[0] / "results.zarr", tmp_path / "results.zarr")
    for variants in scanned[0].glob("variants.tsv"):
        shutil.copy(variants, tmp_path)
    assert report(tmp_path).output == f"report: {tmp_path / 'report.html'}\n"
    assert report(tmp_path / "results.zarr", "--out", tmp_path / "other.html", "--quiet").output == ""
    expected = (scanned[0] / "report.html").read_bytes()
    assert (tmp_path / "report.html").read_bytes() == (tmp_path / "other.html").read_bytes() == expected


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent", "absent: is not a folder"),
        (".", "not a run folder"),
        (". --out results.tsv", "ends in .html"),
        (". --out folder.html", "ends in .html"),
        (". --out absent/report.html", "absent: is not a folder"),
    ],
)
def test_the_command_refuses_in_one_line_and_writes_nothing(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "folder.html").mkdir()
    result = report(*arguments.split())
    assert (result.exit_code, result.output.count("\n")) == (2, 1)
    assert message in result.output
    assert [path.name for path in tmp_path.rglob("*")] == ["folder.html"]
