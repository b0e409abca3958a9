"""The runs of release 0.2.0 go on where today's reading of their inputs is the same, and the others open."""

import shutil
import tarfile

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import deeptail as dt
from deeptail.api import engine_hooks
from deeptail.cli import main
from deeptail.engine.driver.continuity import compare_studies
from deeptail.engine.driver.header import read_study
from deeptail.engine.study import Differences
from deeptail_storage.runs.folders import folder_at
from deeptail_storage.runs.old_studies import study_from_format_1, study_from_format_2
from tests.kept.release_runs import ARCHIVE, scans
from tests.kept.runs import OUTDATED
from tests.kept.test_formats import deeptail
from tests.orchestrator.engine.driver.support import snapshot

SAME = ["genes", "compare", "cells"]
CORRECTED = ["masks", "traits", "pairs", "chr1", "vcf", "failed", "merged", "sets"]


@pytest.fixture(scope="session")
def extracted(tmp_path_factory):
    with tarfile.open(ARCHIVE) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder := tmp_path_factory.mktemp("release"))
    return folder


@pytest.fixture
def project(extracted, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(extracted, tmp_path / "project"))


def table(path):
    return pd.read_csv(path, sep="\t", index_col=0).sort_index(kind="stable")


def assert_same_table(before, after):
    pd.testing.assert_frame_equal(after, before, check_like=True, rtol=1e-5)


@pytest.mark.parametrize("run", SAME)
def test_a_stored_study_gets_the_settings_and_arrays_that_its_command_gives_today(extracted, run, monkeypatch):
    monkeypatch.chdir(extracted)
    header, stored = read_study(folder_at(run), engine_hooks())
    today = scans()[run].read(lambda line: None)
    assert stored.provenance.settings.keys() == today.provenance.settings.keys()
    assert stored.defining_arrays().keys() == today.defining_arrays().keys()
    assert compare_studies(header.scan, stored, today) == Differences()


def test_resuming_writes_the_same_results_and_variants(project, client):
    before = {name: table(f"genes/{name}") for name in ("results.tsv", "variants.tsv")}
    deeptail(f"resume genes --scheduler {client.scheduler.address}")
    for name, expected in before.items():
        assert_same_table(expected, table(f"genes/{name}"))


def test_a_repeated_command_draws_more_for_the_stored_hypotheses(project, client):
    before = table("compare/results.tsv")
    after = dt.run(scans()["compare"], out="compare", client=client, precision=0.02)
    after = after.sel(hypothesis=before.index.values)
    assert (after.draws.values >= before.draws).all()
    assert (after.log10_p_se <= 0.02 / np.log(10)).all()
    assert (abs(after.log10_p.values - before.log10_p) <= 4.5 * before.log10_p_se + 1e-5).all()


@pytest.mark.parametrize("run", CORRECTED)
def test_a_run_whose_null_was_corrected_gives_its_results_but_does_not_go_on(project, run, client):
    before, stored = table(f"{run}/results.tsv"), snapshot(run)
    refused = CliRunner().invoke(main, f"resume {run} --scheduler {client.scheduler.address}", catch_exceptions=False)
    assert refused.exit_code == 2
    assert f"cannot go on, because {OUTDATED.get(run, OUTDATED['regions'])}" in refused.stderr
    assert stored.items() <= snapshot(run).items()
    deeptail(f"decide {run} --out decided")
    assert_same_table(before, table("decided/results.tsv"))


def test_an_old_part_does_not_merge_with_a_new_one(project, client):
    dt.run(scans()["chr2"], out="new", client=client)
    with pytest.raises(ValueError, match=OUTDATED["regions"]):
        dt.merge(["chr1", "new"], out="whole", client=client)


def old_study(*log):
    return {"settings": {}, "sources": {}, "genotypes": [], "log": list(log)}


@pytest.mark.parametrize("ties", ["1,204", "0"])
def test_a_ranking_whose_ties_were_sorted_by_name_is_outdated(ties):
    study = old_study(f"  11 positive and 9 negative scores; {ties} tie with another, and sort by name")
    study_from_format_2(study, "gsea", {})
    assert ("outdated" in study) == (ties != "0")


def test_a_study_of_the_first_release_gets_its_warnings_and_its_genes():
    study, arrays = old_study("Read 3 genes", "warning: few"), {"name": np.array(["w@1", "w@2", "y@1", "z"], object)}
    study_from_format_1(study, "compare", arrays)
    study_from_format_2(study, "compare", arrays)
    assert (study["warnings"], arrays["gene"].tolist()) == (["few"], ["w", "w", "y@1", "z"])
