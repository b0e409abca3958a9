"""Hypotheses that hang, are only slow, or leak."""

import ctypes
import json
import os
import resource
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

import psutil
import pytest
import xarray as xr
from click.testing import CliRunner
from distributed import Client, LocalCluster

import deeptail as dt
from deeptail.cli import main
from deeptail.engine.driver.signals import Stop
from deeptail.engine.driver.status import read_status
from deeptail.engine.progress import Listener
from tests.orchestrator.engine.driver.support import DEEPTAIL, Coin, coins, table

ALL_ELSE = "all else is done"


def wait_for(gate):
    """A hang that ends with the test, since on a user's cluster nothing else could end it."""
    deadline = time.monotonic() + 200
    while not gate.exists() and time.monotonic() < deadline:
        time.sleep(0.05)


@dataclass(frozen=True)
class Stuck:
    """A coin near a threshold, which gets stuck in one way or another until the gate exists."""

    gate: Path
    how: str = "drawing"

    def __call__(self, rng, n):
        if self.how == "drawing" or (self.how == "later" and n > 1000):
            wait_for(self.gate)
        if self.how == "in C" and not self.gate.exists():
            ctypes.PyDLL(None).sleep(200)  # with the interpreter's lock held
        return Coin(0.0012)(rng, n)

    def __setstate__(self, state):
        vars(self).update(state)
        if self.how == "unpickling":
            wait_for(self.gate)


@pytest.fixture
def gate(tmp_path, monkeypatch):
    monkeypatch.setattr("deeptail.engine.driver.dispatch._OVERDUE_SECONDS", 1.0, raising=False)
    yield (path := tmp_path / "gate")
    path.touch()


@pytest.fixture
def stop_once_all_else_is_done(monkeypatch, caplog):
    reason = Stop.reason.fget
    monkeypatch.setattr(
        Stop, "reason", property(lambda self: "interrupted" if ALL_ELSE in caplog.text else reason(self))
    )


def with_stuck(gate, how):
    return coins() | {"coin020x": dt.Simulated(Stuck(gate, how))}


def assert_only_stuck_is_left(results, caplog):
    assert "hypothesis 'coin020x' takes far longer than forecast" in caplog.text
    assert caplog.text.count("may hang") == 1
    others = results.drop_sel(hypothesis="coin020x")
    assert (others.status == "ok").all()
    assert others.draws.max() > others.draws.min()  # rounds have followed the first
    assert results.provisional
    assert results.status.sel(hypothesis="coin020x") != "failed"
    assert "has not returned" in results.note.sel(hypothesis="coin020x").item()


@pytest.mark.usefixtures("stop_once_all_else_is_done")
@pytest.mark.parametrize("how", ["drawing", "later", "in C", pytest.param("unpickling", marks=pytest.mark.slow)])
def test_a_hang_is_named_and_one_worker_finishes_all_else(gate, tmp_path, caplog, how):
    assert_only_stuck_is_left(dt.run(with_stuck(gate, how), out=tmp_path / "run", workers=1, max_time=90), caplog)
    status = json.loads(subprocess.check_output([*DEEPTAIL, "status", tmp_path / "run", "--json"]))
    assert list(status["overdue"]) == ["coin020x"]
    assert (status["failed"], status["pending"]) == (0, how != "later")
    assert status["settled"] >= 37


@pytest.mark.usefixtures("stop_once_all_else_is_done")
def test_a_hang_in_building_leaves_a_users_own_single_thread_free(gate, caplog):
    hypotheses = coins()

    def build(name):
        if name == "coin020x":
            wait_for(gate)
        return hypotheses[name]

    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **loopback) as cluster,
        Client(cluster, set_as_default=False) as own,
    ):
        assert_only_stuck_is_left(dt.run(build, names=[*hypotheses, "coin020x"], client=own, max_time=40), caplog)


@pytest.mark.parametrize("how", ["drawing", "later"])
def test_a_slow_hypothesis_changes_no_result_and_a_live_status_names_it(gate, tmp_path, caplog, monkeypatch, how):
    def open_gate_late(self, progress):
        if ALL_ELSE in caplog.text and "coin020x" in read_status(tmp_path / "run", pytest.fail)["overdue"]:
            gate.touch()

    with monkeypatch.context() as patch:
        patch.setattr(Listener, "progress", open_gate_late)
        slow = dt.run(with_stuck(gate, how), out=tmp_path / "run", workers=1, max_time=60)
    assert gate.exists()
    xr.testing.assert_identical(slow, dt.run(with_stuck(gate, how), workers=1))


@pytest.mark.parametrize("alone", [False, True])
def test_work_done_ahead_of_a_slow_hypothesis_is_saved_and_still_changes_no_result(
    gate, tmp_path, caplog, stop_once_all_else_is_done, alone
):
    hypotheses = {"coin020x": dt.Simulated(Stuck(gate))} if alone else with_stuck(gate, "drawing")
    first = dt.run(hypotheses, out=tmp_path / "run", workers=1, max_time=60)
    assert ALL_ELSE in caplog.text
    caplog.clear()
    assert CliRunner().invoke(main, f"decide {tmp_path}/run --out {tmp_path}/new --alpha 0.1").exit_code == 0
    xr.testing.assert_equal(dt.open_results(tmp_path / "new").draws, first.draws)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("deeptail.engine.driver.rounds.cut", None)  # no round is planned again
        xr.testing.assert_equal(dt.run(hypotheses, out=tmp_path / "run", workers=1, max_time=60), first)
    gate.touch()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Stop, "reason", None)
        for out in ("run", "undisturbed"):
            dt.run(hypotheses, out=tmp_path / out, workers=1)
    assert table(tmp_path / "run") == table(tmp_path / "undisturbed")


_leaked = []


@dataclass(frozen=True)
class Leaky:
    """A coin that keeps what it takes, in a process that has room for about 25 calls."""

    what: str
    log: Path

    def __call__(self, rng, n):
        if not _leaked and self.what == "memory":
            resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + (500 << 20), -1))
        if not _leaked and self.what == "files":
            hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
            resource.setrlimit(resource.RLIMIT_NOFILE, (psutil.Process().num_fds() + 250, hard))
        with open(self.log, "a") as file:
            print(os.getpid(), file=file)
        if self.what == "files":
            _leaked.extend(os.open(os.devnull, os.O_RDONLY) for _ in range(10))
        else:
            _leaked.append(b"x" * (20 << 20))
        time.sleep(0.1 * (self.what == "share"))
        return Coin(0.5)(rng, n)


@pytest.mark.parametrize("what", ["memory", "files", "share"])
def test_a_worker_that_a_leak_has_filled_is_replaced(client, tmp_path, monkeypatch, what):
    if what == "share":  # nothing enforces it, so the worker must see for itself
        monkeypatch.setenv("SLURM_MEM_PER_NODE", "900")
    names = [f"row{number:02d}" for number in range(70)]
    results = dt.run({name: dt.Simulated(Leaky(what, tmp_path / "log")) for name in names}, workers=1, max_time=60)
    xr.testing.assert_equal(results, dt.run({name: dt.Simulated(Coin(0.5)) for name in names}, client=client))
    assert len(set((tmp_path / "log").read_text().split())) > 1


def test_a_hypothesis_that_needs_too_much_memory_by_itself_fails_alone():
    results = dt.run(coins(10) | {"coin003x": dt.Simulated(lambda rng, n: len(bytes(1 << 60)))}, workers=1)
    assert results.hypothesis[results.status == "failed"].values.tolist() == ["coin003x"]
    assert "ran out of memory" in results.note.sel(hypothesis="coin003x").item()
