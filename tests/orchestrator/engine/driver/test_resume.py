"""Going on with a run: what is kept, what extends it and what is refused."""

import errno
import functools
import pathlib
import shutil
import time

import numpy as np
import pytest
import xarray as xr

import deeptail as dt
from deeptail.engine.driver import rounds, signals
from deeptail.engine.driver.header import Header
from deeptail.engine.driver.state import State
from deeptail.engine.worker.task import Method
from deeptail_estimators.registry import get_strategy
from deeptail_storage.runs.folders import folder_at
from tests import answers
from tests.orchestrator.engine.driver.support import DAMAGES, Coin, checkpoints, coins, mixed, snapshot, table


@pytest.fixture
def again(client):
    return functools.partial(dt.run, mixed(), client=client, estimator="auto:exact=false", version="1")


@pytest.fixture
def finished(undisturbed, tmp_path):
    return shutil.copytree(undisturbed, tmp_path / "moved")


def test_a_finished_run_is_reopened_without_a_draw(client, finished, undisturbed):
    before = checkpoints(finished)
    (finished / "results.tsv").unlink()
    broken = mixed() | {"coin000": dt.Simulated(lambda rng, n: 1 // 0)}
    dt.run(broken, out=finished, client=client, estimator="auto:exact=false", version="1")
    assert table(finished) == table(undisturbed)
    assert checkpoints(finished) == before


def test_a_run_that_is_stopped_whenever_a_task_returns_ends_the_same(again, tmp_path, undisturbed, monkeypatch):
    from deeptail.engine.driver.batches import Round

    added = []
    add = Round.add
    monkeypatch.setattr(Round, "add", lambda *arguments: (added.append(1), add(*arguments)))
    monkeypatch.setattr(signals.Stop, "reason", property(lambda self: "was stopped" if added else None))
    draws = []
    while (results := again(out=tmp_path)).provisional:
        assert b"provisional" in table(tmp_path).split(b"\n")[0].split(b"\t")
        draws.append(results.draws.sum().item())
        added.clear()
    assert len(draws) > 3
    assert (np.diff(draws) > 0).all()
    assert table(tmp_path) == table(undisturbed)
    xr.testing.assert_identical(dt.open_results(tmp_path), dt.open_results(undisturbed))


def test_the_time_limit_returns_marked_results(again, tmp_path, undisturbed, caplog):
    results = again(out=tmp_path, max_time=1e-6)
    assert results.provisional
    assert set(results.status.values) == {"pending"}
    assert results.p.isnull().all()
    assert not results.rejected.any()
    assert "time limit" in caplog.text
    again(out=tmp_path)
    assert table(tmp_path) == table(undisturbed)


@pytest.mark.parametrize("change", [{"precision": 0.01}, {"risk": 1e-5}])
def test_tighter_settings_extend_a_run_and_keep_its_draws(again, finished, change):
    before = dt.open_results(finished)
    after = again(out=finished, **change)
    assert (after.draws >= before.draws).all()
    assert change.items() <= after.attrs.items()
    if "precision" in change:
        assert after.draws.sum() > before.draws.sum()
        assert after.log10_p_se.sel(hypothesis=["form", "spu", "ks"]).max() * np.log(10) <= 0.01
    with pytest.raises(ValueError, match=f"{next(iter(change))} was"):
        again(out=finished)


def test_a_larger_budget_extends_a_run(client, tmp_path):
    small = dt.run(coins(), out=tmp_path, budget=20_000, client=client)
    large = dt.run(coins(), out=tmp_path, budget=400_000, client=client)
    assert small.draws.sum() <= 20_000 < large.draws.sum() <= 400_000
    assert (large.draws >= small.draws).all()
    assert large.settled.sum() > small.settled.sum()


@pytest.mark.parametrize(
    ("hypotheses", "options", "difference"),
    [
        ({}, {"seed": 1}, "seed was 0 and is now 1"),
        ({}, {"procedures": "bh"}, "procedures was bonferroni,bh and is now bh"),
        ({}, {"risk": 0.1}, "risk was 0.01 and is now 0.1"),
        ({}, {"budget": 1e9}, "budget was unset"),
        ({}, {"version": "2"}, "version was 1 and is now 2"),
        ({"form": dt.QuadraticForm([3, 1, 0.5, 0.1], 151)}, {}, "hypothesis 'form' changed"),
        ({"new": dt.QuadraticForm([1], 1)}, {}, "hypothesis 'new' came"),
    ],
)
def test_another_run_is_refused_with_the_difference_named(client, finished, hypotheses, options, difference):
    before = snapshot(finished)
    options = {"estimator": "auto:exact=false", "version": "1", **options}
    with pytest.raises(ValueError, match=difference):
        dt.run(mixed() | hypotheses, out=finished, client=client, **options)
    assert snapshot(finished) == before


def test_a_changed_function_is_another_run(client, tmp_path):
    dt.run({"a": dt.Simulated(Coin(0.5))}, out=tmp_path, client=client)
    with pytest.raises(ValueError, match="'a' changed"):
        dt.run({"a": dt.Simulated(Coin(0.4))}, out=tmp_path, client=client)


@pytest.mark.parametrize("damage", DAMAGES)
def test_damage_to_any_file_of_the_newest_checkpoint_falls_back_and_ends_the_same(
    again, finished, undisturbed, damage, caplog
):
    """Every file must lead to the state of the checkpoint before, and that state to the same result."""
    folder = folder_at(finished)
    header = Header.read(folder)
    older, newest = checkpoints(finished)
    expected, _ = folder._read(older)
    files = [path for path in sorted(newest.rglob("*")) if path.is_file()]
    assert len(files) > 10
    for path in files:
        data, said = path.read_bytes(), []
        DAMAGES[damage](path, data)
        state = State.load(folder, header, said.append)
        assert len(said) == 1
        assert not state.finished
        np.testing.assert_array_equal(state.ledger.draws, expected.get("ledger_draws", 0))
        path.write_bytes(data)

    DAMAGES[damage](files[0], files[0].read_bytes())
    (finished / "results.tsv").unlink()
    results = again(out=finished)
    assert table(finished) == table(undisturbed)
    assert f"{newest} is damaged" in caplog.text
    assert "going back to the one before" in results.warnings.splitlines()[0]
    assert newest not in checkpoints(finished)


def test_a_full_disk_leaves_the_last_checkpoint_whole(again, tmp_path, undisturbed, monkeypatch):
    write = pathlib.Path.write_bytes

    def write_until_full(path, data):
        if "00000003" in str(path) and path.parent.name == "weight":
            raise OSError(errno.ENOSPC, "")
        return write(path, data)

    with monkeypatch.context() as patch:
        patch.setattr(rounds, "_WORK_PER_SAVE", 0)
        patch.setattr(pathlib.Path, "write_bytes", write_until_full)
        with pytest.raises(OSError, match=r"00000003.zarr: cannot be written \(No space left.*free some space"):
            again(out=tmp_path)
    assert sorted(path.name for path in (tmp_path / "checkpoints").iterdir()) == ["00000001.zarr", "00000002.zarr"]
    assert again(out=tmp_path).warnings == ""
    assert table(tmp_path) == table(undisturbed)


def test_a_second_writer_is_refused(again, finished):
    with folder_at(finished).locked(), pytest.raises(ValueError, match="is writing to this run"):
        again(out=finished)


def test_a_fault_in_the_report_loses_no_result_and_leaves_no_stale_picture(
    again, finished, undisturbed, monkeypatch, caplog
):
    assert (finished / "report.html").exists()
    (finished / "results.tsv").unlink()
    monkeypatch.setattr("deeptail.report.of_run.write_report", lambda *_: 1 // 0)
    assert not again(out=finished).provisional
    assert table(finished) == table(undisturbed)
    assert not (finished / "report.html").exists()
    assert "the report is not (ZeroDivisionError" in caplog.text


def test_a_slow_report_does_not_hold_up_a_run_that_must_stop(again, tmp_path, monkeypatch, caplog):
    def endless(*_):
        monkeypatch.setattr(signals, "_GRACE", 0)
        time.sleep(600)

    monkeypatch.setattr(signals, "_GRACE", 600)
    monkeypatch.setattr("deeptail.report.of_run.write_report", endless)
    assert again(out=tmp_path, max_time=1e-6).provisional
    assert dt.open_results(tmp_path).provisional
    assert "the report is not (there was no time)" in caplog.text


def test_a_run_goes_on_where_a_later_release_prefers_the_exact_value(client, tmp_path, monkeypatch):
    """The ledger says that the hypothesis has escalated, and its new route has no second step."""
    form = {"form": dt.QuadraticForm([3, 3, 1, 1], 120)}
    assert dt.run(form, out=tmp_path, client=client, estimator="auto:exact=false").estimator == "ce"
    monkeypatch.setattr(
        "deeptail.engine.driver.runs.Method", lambda strategy, seed, **_: Method(get_strategy("exact"), seed)
    )
    results = dt.run(form, out=tmp_path, client=client, estimator="auto:exact=false", precision=1e-4)
    assert (results.status, results.estimator) == ("ok", "exact")
    assert results.log10_p.item() == pytest.approx(answers.paired_quadratic_tail([1, 3], 120), abs=1e-6)
