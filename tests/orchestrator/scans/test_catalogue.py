import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import deeptail as dt
from deeptail.cli import scans as commands
from deeptail.report import methods
from deeptail.report.findings import Findings
from deeptail.scans import catalogue
from tests.orchestrator.report.support import made_up
from tests.study_files import exact_log10_p, gene_study, loaded


@pytest.mark.parametrize("scan", dt.scans.__all__)
def test_a_command_offers_the_tests_of_the_table_and_each_has_its_code(scan):
    rows = catalogue.TESTS[scan.lower()]
    flags = {flag.name: flag for flag in getattr(commands, scan.lower()).params}
    if len(rows) > 1:
        assert list(flags["test"].type.choices) == list(rows)
        assert all(row.implementation() for row in rows.values())
    else:
        assert "test" not in flags


def test_one_module_and_one_row_add_a_test(monkeypatch, tmp_path):
    def burden(z, ld, settings):
        return dt.QuadraticForm([ld.sum()], z.sum() ** 2)

    monkeypatch.setitem(sys.modules, "deeptail.scans.added", SimpleNamespace(burden=burden))
    row = catalogue.Test("added:burden", "burden", "the summed z-scores [[A paper (2000).]]", signed=True)
    monkeypatch.setitem(catalogue.TESTS["genes"], "burden", row)
    gene_study(tmp_path)
    bim = pd.read_csv(tmp_path / "panel.bim", sep="\t", header=None)[:1]
    sumstats = pd.DataFrame({"SNP": bim[1], "A1": bim[4], "A2": bim[5], "Z": 2.0})
    scan = dt.scans.Genes(sumstats=sumstats, ld_ref=tmp_path / "panel", sets={"A": ["rs0"]}, test="burden")
    assert 10 ** exact_log10_p(loaded(scan)["A"]) == pytest.approx(0.0455, rel=1e-3)
    paragraph, works = methods.describe(Findings(made_up([-1.0], attributes={"scan_settings": {"test": "burden"}})))
    assert "by the summed z-scores [1]." in paragraph
    assert works[0] == "A paper (2000)."


def test_what_is_tested_comes_first_and_the_decisions_last(client, tmp_path):
    expression = np.random.default_rng(0).standard_normal((3, 8))
    scan = dt.scans.Compare(expression=expression, groups=["a", "b"] * 4, case="a", test="ks")
    dt.run(scan, out=tmp_path, client=client)
    table = pd.read_csv(tmp_path / "results.tsv", sep="\t")
    assert (list(table)[:3], list(table)[-1]) == (["hypothesis", "unit", "test"], "settled_bh")
    assert list(table["unit"]) == list(table["hypothesis"])
    assert list(dt.open_results(tmp_path)["test"].values) == ["ks"] * 3
