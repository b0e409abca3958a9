"""Clusters that grow, pause, differ from the driver, or may not read its files."""

import os
import pickle
import pickletools
import subprocess
import sys
import tempfile
import threading
import urllib.request
from unittest import mock

import cloudpickle
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from distributed.core import Status

import deeptail as dt
from deeptail.engine.clusters import cluster as clusters
from deeptail.engine.clusters.tls import new_keys
from deeptail.engine.driver import rounds
from deeptail.engine.driver.batches import ORDER, Round
from deeptail.engine.driver.dispatch import Returned
from deeptail.engine.ledger import Ledger
from deeptail.engine.progress import Listener
from deeptail.engine.study import Study
from deeptail.engine.worker.loading import Supply, WorkerError, retry_if_files_change
from deeptail_storage.runs.folders import folder_at
from deeptail_storage.runs.paths import denial
from tests.deploy.support import free_port
from tests.orchestrator.engine.driver.support import Coin, coins, wait_until

LOOPBACK = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0", "processes": False}


def null_coins(count, pause):
    return {f"coin{number:03d}": dt.Simulated(Coin(0.5, pause)) for number in range(count)}


def test_a_worker_on_another_python_gets_no_bytecode_and_is_named(client, monkeypatch):
    sent, submit = [], client.submit
    monkeypatch.setattr(client, "submit", lambda call, **options: sent.append(call) or submit(call, **options))
    monkeypatch.setattr("deeptail.engine.driver.dispatch.versions", lambda: {"python": "3.99"})
    with pytest.raises(ValueError, match=r"worker .* runs Python 3\.\d+, and the driver 3\.99; give all machines"):
        dt.run({"own": dt.Simulated(lambda rng, n: n)}, client=client)
    # What Dask unpickles is only names and data.
    assert pickle.dumps(sent[0], 4) == cloudpickle.dumps(sent[0], 4)
    assert "_make_function" not in [argument for _, argument, _ in pickletools.genops(cloudpickle.dumps(sent[0]))]


def test_an_adaptive_cluster_grows_with_the_backlog():
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as own,
    ):
        adaptive = cluster.adapt(minimum=1, maximum=6, interval="200ms")
        dt.run(null_coins(150, 0.2), client=own)
        assert max(entry[1].get("n", 0) for entry in adaptive.log) >= 4


def pause(cluster, worker, status=Status.paused):
    cluster.loop.add_callback(setattr, worker, "status", status)
    wait_until(lambda: cluster.scheduler.workers[worker.address].status == status, 20)


def test_a_paused_worker_is_not_counted_and_its_tasks_go_elsewhere(client, monkeypatch, caplog):
    monkeypatch.setattr(rounds, "_QUIET_WAIT", 0.1)
    counts, found, hypotheses = [], [], null_coins(12, 0.2)
    monkeypatch.setattr(Listener, "progress", lambda self, progress: counts.append(progress.workers))
    monkeypatch.setattr("deeptail.engine.driver.packing._MOST_BATCHES", 1)
    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": None, **LOOPBACK}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as own:
        first, second = cluster.workers.values()
        run = threading.Thread(target=lambda: found.append(dt.run(hypotheses, client=own, max_time=60)))
        run.start()
        wait_until(lambda: 2 in counts and first.state.ready, 60)
        for worker in (first, second):
            pause(cluster, worker)
        wait_until(lambda: "those that have joined are paused" in caplog.text, 60)
        pause(cluster, second, Status.running)
        run.join()
    assert (counts[-1], found[0].provisional) == (1, False)
    xr.testing.assert_equal(found[0], dt.run(hypotheses, client=client))


@pytest.mark.slow
def test_local_workers_start_only_as_far_as_work_feeds_them(monkeypatch):
    counts = []
    monkeypatch.setattr(Listener, "progress", lambda self, progress: counts.append(progress.workers))
    dt.run(null_coins(10, 0), workers=6)
    assert max(counts) <= 2
    dt.run(null_coins(100, 0.15), workers=6)
    assert max(counts) == 6


def test_the_time_left_goes_by_the_work_and_not_by_the_wait_for_it(monkeypatch):
    clock = mock.Mock(return_value=0.0)
    monkeypatch.setattr(rounds.time, "monotonic", clock)
    meter = rounds._Meter(Round.of("", np.zeros(100, ORDER)), Ledger(1), np.ones(100))
    clock.return_value = 30.0  # compiling
    meter.add(Returned(modelled=1, measured=2), workers=4)
    assert meter.progress(4, None).seconds_left is None
    meter.add(Returned(modelled=9, measured=18), workers=4)
    assert meter.progress(4, None).seconds_left == pytest.approx(90 * 2 / 4)


def test_the_dashboard_is_on_loopback_if_asked_for_and_its_port_must_be_free():
    port = free_port()
    with clusters.LocalCluster(1, dashboard=port) as cluster:
        scheduler = cluster._start_scheduler("127.0.0.1", new_keys()).cluster.scheduler
        assert [socket.getsockname() for socket in scheduler.http_server._sockets.values()] == [("127.0.0.1", port)]
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            f"http://127.0.0.1:{port}/status"
        ) as page:
            assert b"Bokeh" in page.read()
        with pytest.raises(ValueError, match=f"cannot listen on 127.0.0.1:{port}"):
            dt.run(coins(), dashboard=port)


@pytest.mark.skipif(os.getuid() != 0, reason="only root can become another user")
def test_a_volume_that_a_pods_user_may_not_use_is_named_with_its_owner_and_the_remedy(client):
    with tempfile.TemporaryDirectory() as volume, mock.patch.dict(os.environ, KUBERNETES_SERVICE_HOST="kube"):
        dt.run(coins(), out=f"{volume}/run", client=client)
        supply = Supply("token", f"{volume}/run", "", Study.restore, [], {})
        os.chmod(volume, 0o755)
        os.chmod(f"{volume}/run", 0o700)
        os.setresgid(10001, 10001, 0)
        os.setresuid(10001, 10001, 0)
        try:
            with pytest.raises(ValueError, match=f"{volume} is drwxr-xr-x and belongs to 0:0.*fsGroup often has no"):
                folder_at(f"{volume}/new").require_usable()
            with pytest.raises(WorkerError, match=f"runs as 10001:10001, and {volume}/run is drwx------.*runAsUser"):
                retry_if_files_change(supply, supply.open)
        finally:
            os.setresuid(0, 0, 0)
            os.setresgid(0, 0, 0)
        assert denial(f"{volume}/run", os.W_OK) is None


def test_results_open_without_what_windows_lacks(client, tmp_path):
    dt.run(coins(), out=tmp_path, client=client)
    # The standard library and others' packages go by the platform's name, so only deeptail is denied these.
    script = """
import asyncio, builtins, os, signal, sys, xarray, zarr
load = builtins.__import__
def guarded(name, names=None, *rest, **more):
    assert name not in ("fcntl", "resource", "pwd", "termios") or not names["__name__"].startswith("deeptail"), name
    return load(name, names, *rest, **more)
builtins.__import__ = guarded
del os.fork, os.preadv, os.getuid, os.uname, os.sched_getaffinity, signal.SIGUSR1, signal.SIGHUP, signal.SIGKILL
os.process_cpu_count = os.cpu_count  # as it is there
import deeptail
print(deeptail.open_results(sys.argv[1]).sizes["hypothesis"])
"""
    done = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, text=True)
    assert done.stdout == "40\n", done.stderr
