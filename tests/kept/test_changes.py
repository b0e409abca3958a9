"""Stored runs go on under a release with more settings and columns, or with other estimators."""

import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import deeptail as dt
from deeptail.engine.driver import runs, state
from deeptail.engine.driver.header import Header
from deeptail.engine.ledger import Ledger
from deeptail.engine.settings import Settings
from deeptail_estimators.methods.tilting import CrossEntropy
from deeptail_storage.runs.folders import folder_at
from tests.kept.runs import MAPPINGS, PRECISIONS, RESUMABLE, SCANS, cases, folder_of, run_mapping
from tests.kept.test_formats import RUNS, assert_went_on, deeptail, state_of
from tests.orchestrator.engine.driver.support import snapshot

SIMULATED = "auto:exact=false"


@dataclasses.dataclass(frozen=True)
class LaterSettings(Settings):
    patience: int = 3


@pytest.fixture
def later(monkeypatch):
    """A release with one more run setting and one more column in the ledger."""
    init = Ledger.__init__

    def with_column(self, count):
        init(self, count)
        self.doubt = np.full(count, 0.5)

    monkeypatch.setattr(Ledger, "__init__", with_column)
    for module in (runs, state):
        monkeypatch.setattr(module, "Settings", LaterSettings)


@pytest.mark.parametrize("scan", RESUMABLE)
def test_a_kept_scan_goes_on_after_a_setting_and_a_column_are_added(kept, scan, later, client, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(kept, tmp_path / "moved", ignore=shutil.ignore_patterns(*set(RUNS) - {scan})))
    before, inputs = dt.open_results(scan), snapshot(f"{scan}/inputs.zarr")
    command = f"{SCANS[scan]} --estimator {SIMULATED} --precision {PRECISIONS[scan]} --out {scan}"
    command += f" --scheduler {client.scheduler.address}"
    assert "resuming" in deeptail(command)
    after = dt.open_results(scan)
    assert_went_on(before, after)
    of_age = "estimator imp was at revision 1", "the run was saved with deeptail 0.1.0"
    warnings = [line for line in after.warnings.splitlines() if not line.startswith(of_age)]
    assert (json.loads(after.scan_settings)["only"], after.patience) == (None, 3)
    assert warnings == before.warnings.splitlines()
    assert (folder_at(scan).read_checkpoint(pytest.fail).arrays["ledger_doubt"] == 0.5).all()
    assert snapshot(f"{scan}/inputs.zarr") == inputs


def test_a_kill_at_any_step_of_the_first_new_checkpoint_loses_nothing(kept, tmp_path, monkeypatch):
    run, rename, moments = shutil.copytree(kept / "genes", tmp_path / "run"), Path.rename, []

    def copy_around(path, target):
        moments.append(shutil.copytree(run, tmp_path / f"before {len(moments)}"))
        rename(path, target)
        moments.append(shutil.copytree(run, tmp_path / f"after {len(moments)}"))

    before = state_of(run)
    with monkeypatch.context() as patch, folder_at(run).locked() as folder:
        patch.setattr(Path, "rename", copy_around)
        state.State.load(folder, Header.read(folder), pytest.fail).save(folder)
    assert len(moments) == 4
    for after in map(state_of, moments):
        np.testing.assert_equal(after.ledger.to_arrays(), before.ledger.to_arrays())
        np.testing.assert_equal(after.round.to_arrays(), before.round.to_arrays())


def test_the_rows_of_a_revised_estimator_start_afresh_and_no_others(kept, client, tmp_path, monkeypatch):
    out = shutil.copytree(kept / folder_of(SIMULATED), tmp_path / "run")
    with folder_at(out).locked() as folder:
        stored = state.State.load(folder, Header.read(folder), pytest.fail)
        # What the earlier revision drew is far off, so that any of it in the result would show.
        stored.ledger.tallies["weights"]["log_sum"][:] += 5
        stored.save(folder)
    before = dt.open_results(out)
    monkeypatch.setattr(CrossEntropy, "revision", CrossEntropy.revision + 1)
    after = run_mapping(SIMULATED, out, client, precision=MAPPINGS[SIMULATED][1])
    revised = before.estimator == "ce"
    [warning] = [line for line in after.warnings.splitlines() if line.startswith("estimator ce")]
    assert f"afresh on {int(revised.sum())} hypotheses" in warning
    assert (after.draws >= before.draws)[~revised & (before.estimator != "imp")].all()
    known = cases()
    error = abs(after.log10_p - [known[name][1] for name in after.hypothesis.values])
    assert (error < np.minimum(4.5 * after.log10_p_se + 1e-6, 0.25)).all(), error
    assert run_mapping(SIMULATED, out, client, precision=MAPPINGS[SIMULATED][1]).identical(after)


def test_a_setting_of_a_later_release_is_refused():
    with pytest.raises(ValueError, match=r"setting patience.*upgrade deeptail"):
        Settings.from_json(LaterSettings().to_json())
