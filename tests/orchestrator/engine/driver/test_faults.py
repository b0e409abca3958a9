"""Hypotheses that raise or crash, and workers that die, come late or cannot take part."""

import os
import signal
import sys
import threading
import time
import types
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pytest
import xarray as xr

import deeptail as dt
from deeptail.engine.clusters.cluster import LocalCluster
from deeptail.engine.clusters.tls import keys_in, make_keys
from deeptail.engine.driver import rounds
from deeptail_storage.runs.run_folder import RunFolder
from tests.orchestrator.engine.driver.support import DEEPTAIL, Coin, checkpoints, coins, started, table, wait_until


@dataclass(frozen=True)
class Faulty:
    """A coin that raises while a file exists, in calls of more than `least` draws."""

    file: Path
    least: int = 0

    def __call__(self, rng, n):
        if n > self.least and self.file.exists():
            raise RuntimeError("no\nluck")
        return Coin(0.0012)(rng, n)


@dataclass(frozen=True)
class PreEmpted:
    """A coin whose worker is taken away the first five times that it runs."""

    folder: Path

    def __call__(self, rng, n):
        if (count := len(list(self.folder.iterdir()))) < 5:
            (self.folder / str(count)).touch()
            if sys.argv[0].endswith("isolation.py"):
                os.kill(os.getppid(), signal.SIGKILL)
            os.kill(os.getpid(), signal.SIGKILL)
        return Coin(0.5)(rng, n)


def crash(rng, n):
    os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.parametrize("least", [0, 1000])
def test_a_hypothesis_that_raises_fails_alone_and_is_tried_again_on_resume(client, tmp_path, least, caplog):
    fault, out = tmp_path / "fault", tmp_path / "run"
    fault.touch()
    hypotheses = coins() | {"faulty": dt.Simulated(Faulty(fault, least)), "exits": dt.Simulated(sys.exit)}
    results = dt.run(hypotheses, out=out, client=client)
    row = results.sel(hypothesis="faulty")
    assert (row.status, row.note) == ("failed", "RuntimeError: no luck")
    assert row.p.isnull()
    assert (row.p_adjusted == 1).all()
    assert (results.status == "failed").sum() == 2
    assert results.number_of_tests == 42
    assert "2 of the hypotheses failed" in caplog.text

    xr.testing.assert_identical(dt.run(hypotheses, out=out, client=client), results)

    fault.unlink()
    row = dt.run(hypotheses, out=out, client=client).sel(hypothesis="faulty")
    assert row.status == "ok"
    assert row.p == pytest.approx(0.0012, rel=0.35)


@pytest.mark.slow
def test_a_hypothesis_that_kills_its_worker_fails_and_a_pre_empted_one_does_not(client, tmp_path):
    tolerant = {"coin003x": dt.Simulated(lambda rng, n: 1 // 0), "pre-empted": dt.Simulated(Coin(0.5))}
    expected = dt.run(coins(10) | tolerant, client=client)
    deadly = {"coin003x": dt.Simulated(crash), "pre-empted": dt.Simulated(PreEmpted(tmp_path))}
    results = dt.run(coins(10) | deadly, workers=2)
    assert len(list(tmp_path.iterdir())) == 5
    assert results.hypothesis[results.status == "failed"].values.tolist() == ["coin003x"]
    assert "ended by signal 9" in results.note.sel(hypothesis="coin003x").item()
    xr.testing.assert_equal(results.drop_vars("note"), expected.drop_vars("note"))


def test_a_module_that_workers_lack_stops_the_run_at_once(client, tmp_path, monkeypatch):
    module = types.ModuleType("only_on_the_driver")
    exec("def null(rng, n): return 0", vars(module))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    with pytest.raises(ValueError, match=r"worker \S+ \(tls://127.0.0.1:\d+\).*No module named 'only_on_the_driver'"):
        dt.run({"a": dt.Simulated(module.null)}, out=tmp_path / "run", client=client)
    assert not (tmp_path / "run").exists()


def gated(gate, null, rng, n):
    """Slow until the gate exists, so that the run goes on handing out tasks while a late worker starts."""
    time.sleep(0 if gate.exists() else 1)
    return null(rng, n)


@pytest.mark.slow
def test_a_run_waits_for_workers_and_names_one_of_another_version(client, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(rounds, "_QUIET_WAIT", 0.1)
    dt.run(coins(), out=tmp_path / "expected", client=client, version="1")
    out, log = tmp_path / "run", tmp_path / "log"
    gate = tmp_path / "gate"
    held = {name: dt.Simulated(partial(gated, gate, coin.exceedances)) for name, coin in coins().items()}
    with LocalCluster(1) as cluster:
        make_keys(tmp_path / "keys")
        empty = cluster._start_scheduler("127.0.0.1", keys_in(tmp_path / "keys"))
        options = {"out": out, "client": empty, "version": "1", "max_time": 120}
        run = threading.Thread(target=dt.run, args=[held], kwargs=options)
        run.start()
        wait_until(lambda: "waiting for workers: the client's cluster has none" in caplog.text)
        arguments = ["cluster", "worker", empty.scheduler.address, "--workers", "1", "--tls", tmp_path / "keys"]
        old = "import deeptail, deeptail.cli; deeptail.__version__ = '0.0.1'; input(); deeptail.cli.main()"
        with (
            started([sys.executable, "-c", old, *arguments], log, stdin=-1) as late,
            started([*DEEPTAIL, *arguments], log),
        ):
            wait_until(empty.nthreads)
            late.stdin.write(b"\n")
            late.stdin.close()
            wait_until(lambda: "it has version" in caplog.text)
            gate.touch()
            run.join()
    assert checkpoints(out)
    assert table(out) == table(tmp_path / "expected")
    (warning,) = dt.open_results(out).warnings.splitlines()
    assert "(it has version 0.0.1)" in warning
    assert warning.startswith(f"worker {os.uname().nodename}-")


def test_a_mapping_needs_no_shared_folder_and_works_on_a_users_own_threaded_cluster(client, tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    expected = dt.run(coins(), client=client)
    monkeypatch.setattr(RunFolder, "read_inputs", None)
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=3, processes=False, **loopback) as cluster,
        Client(cluster, set_as_default=False) as own,
    ):
        xr.testing.assert_identical(dt.run(coins(), out=tmp_path, client=own), expected)
        assert own.submit(abs, -1).result() == 1
