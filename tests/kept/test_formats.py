"""Run folders that earlier releases wrote must open whole, and resume to right answers.

Digits are not compared after resuming, since they may change with the machine and with every tuning of an estimator.
"""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner

import deeptail as dt
from deeptail.cli import main
from deeptail.engine.driver.header import Header
from deeptail.engine.driver.state import State
from deeptail_storage.runs.attributes import with_plain_attributes
from deeptail_storage.runs.folders import folder_at
from tests.kept.runs import MAPPINGS, OUTDATED, PRECISIONS, RESUMABLE, SCANS, cases, folder_of, run_mapping
from tests.orchestrator.engine.driver.support import checkpoints, snapshot

RUNS = [*SCANS, *map(folder_of, MAPPINGS)]


def deeptail(command):
    done = CliRunner().invoke(main, command, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def state_of(path):
    folder = folder_at(path)
    return State.load(folder, Header.read(folder), pytest.fail)


def assert_went_on(before, after):
    assert not after.provisional
    # The draws of release 0.1.0's imp are set aside, and the run says so.
    afresh = (before.estimator == "imp") & ("estimator imp was at" in after.warnings)
    assert (after.draws >= before.draws)[~afresh].all()
    assert after.rounds >= before.rounds
    assert set(after.status.values) <= {"ok", "skipped"}


def test_the_kept_runs_hold_every_kind_of_tally_and_unfinished_rounds(kept):
    states = [state_of(kept / run) for run in RUNS]
    kinds = {kind for state in states for kind, tally in state.ledger.tallies.items() if len(tally)}
    assert kinds >= {"counts", "weights", "known", "replicates", "spu_counts", "spu_weights"}
    assert kinds >= {"fitted_weights", "imp_weights", "median_runs"}
    assert sum(state.round is not None and 0 < state.round.finished.mean() < 1 for state in states) >= 3


@pytest.mark.parametrize("run", RUNS)
def test_every_column_of_every_tally_is_read_as_the_zarr_library_reads_it(kept, run):
    stored = zarr.open_group(checkpoints(kept / run)[-1], mode="r")
    ledger = state_of(kept / run).ledger
    kinds = [kind for kind in stored.attrs["tallies"] if f"ledger_tally_{kind}" in stored]
    assert kinds
    for kind in kinds:
        for column, values in zip(stored.attrs["tallies"][kind], stored[f"ledger_tally_{kind}"][...].T, strict=True):
            np.testing.assert_array_equal(ledger.tallies[kind][column], values)


@pytest.mark.parametrize("run", RUNS)
def test_results_status_and_tallies_agree_with_the_kept_table(kept, run, tmp_path):
    before = snapshot(kept / run)
    results = dt.open_results(kept / run)
    xr.testing.assert_identical(with_plain_attributes(xr.open_zarr(kept / run / "results.zarr")), results)
    table = pd.read_csv(kept / run / "results.tsv", sep="\t", index_col=0).loc[results.hypothesis.values]
    np.testing.assert_allclose(results.log10_p, table.log10_p, atol=1e-6)
    assert json.loads(deeptail(["status", str(kept / run), "--json"]))["draws"] == table.draws.sum()

    deeptail(["decide", str(kept / run), "--out", str(tmp_path)])
    assert snapshot(kept / run) == before
    again = dt.open_results(tmp_path)
    np.testing.assert_array_equal(again.draws, table.draws)
    np.testing.assert_array_equal(again.status, table.status)
    # A later release may make better use of the same sums, but cannot move p by more than its error.
    assert not (abs(again.log10_p - results.log10_p) > results.log10_p_se + 1e-9).any()


@pytest.mark.parametrize("estimator", MAPPINGS)
def test_a_kept_mapping_resumes_to_the_known_p_values(kept, estimator, client, tmp_path):
    out = shutil.copytree(kept / folder_of(estimator), tmp_path / "run")
    before = dt.open_results(out)
    after = run_mapping(estimator, out, client, precision=MAPPINGS[estimator][1])
    assert_went_on(before, after)
    known = cases()
    error = abs(after.log10_p - [known[name][1] for name in after.hypothesis.values])
    assert (error < np.minimum(4.5 * after.log10_p_se + 1e-6, 0.25)).all(), error


def before_the_one_null(kept):
    return zarr.open_group(kept / "regions/inputs.zarr", mode="r").attrs["format"] < 3


@pytest.mark.parametrize("scan", [*RESUMABLE, *OUTDATED])
def test_a_kept_scan_resumes_to_the_p_values_of_a_fresh_one(kept, scan, client, tmp_path, monkeypatch):
    if scan in OUTDATED and before_the_one_null(kept):
        pytest.skip("its null has been corrected")
    monkeypatch.chdir(shutil.copytree(kept, tmp_path / "moved", ignore=shutil.ignore_patterns(*set(RUNS) - {scan})))
    cluster, before = f"--scheduler {client.scheduler.address}", dt.open_results(scan)
    deeptail(f"resume {scan} {cluster}")
    after = dt.open_results(scan)
    assert_went_on(before, after)
    settings = f"--estimator auto:exact=false --precision {PRECISIONS[scan]}"
    assert "reopening" in deeptail(f"{SCANS[scan]} {settings} --out {scan} {cluster}")

    deeptail(f"{SCANS[scan]} --seed 1 --precision 0.05 --out fresh {cluster}")
    fresh = dt.open_results("fresh")
    np.testing.assert_array_equal(after.status, fresh.status)
    assert after.log10_p.min() < -3
    assert not (abs(after.log10_p - fresh.log10_p) > 4.5 * np.hypot(after.log10_p_se, fresh.log10_p_se) + 1e-6).any()


@pytest.mark.parametrize("scan", OUTDATED)
def test_a_run_whose_null_was_corrected_opens_but_does_not_go_on(kept, scan, client, tmp_path, monkeypatch):
    if not before_the_one_null(kept):
        pytest.skip("it has today's null")
    monkeypatch.chdir(shutil.copytree(kept, tmp_path / "moved", ignore=shutil.ignore_patterns(*set(RUNS) - {scan})))
    stores = ("inputs.zarr", "checkpoints", "results.zarr")
    before = [snapshot(f"{scan}/{store}") for store in stores]
    assert "run the scan again in a new folder" in deeptail(f"status {scan}")
    deeptail(f"report {scan}")
    assert "deeptail resume" not in deeptail(f"decide {scan} --out decided --alpha 0.01")
    assert "run the scan again in a new folder" in dt.open_results("decided").warnings
    for command in (f"resume {scan}", f"{SCANS[scan]} --out {scan}", "resume decided", f"merge {scan} decided --out m"):
        refused = CliRunner().invoke(main, f"{command} --scheduler {client.scheduler.address}", catch_exceptions=False)
        assert refused.exit_code == 2
        assert f"cannot go on, because {OUTDATED[scan]}" in refused.stderr
        assert "with another output folder" in refused.stderr
    assert [snapshot(f"{scan}/{store}") for store in stores] == before
