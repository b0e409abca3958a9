"""Hypotheses with known p-values, and the handling of processes, for the driver's tests."""

import contextlib
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
import psutil

import deeptail as dt
from deeptail.engine.clusters.cluster import LocalCluster
from deeptail.engine.clusters.tls import keys_in, personal_keys
from deeptail.engine.driver.batches import Round
from deeptail.scans import WORKER_MODULES

ROOT = Path(__file__).resolve().parents[4]
DEEPTAIL = [sys.executable, "-m", "deeptail"]

# Ways to damage a file, given its content.
DAMAGES = {
    "flip": lambda path, data: path.write_bytes(data[: (i := len(data) // 2)] + bytes([data[i] ^ 1]) + data[i + 1 :]),
    "truncate": lambda path, data: path.write_bytes(data[:-1]),
    "delete": lambda path, data: path.unlink(),
}


@dataclass(frozen=True)
class Coin:
    """A null whose p-value is `p`. Each call takes `pause` seconds, which changes no draw."""

    p: float
    pause: float = 0.0

    def __call__(self, rng, n):
        time.sleep(self.pause)
        return int(rng.binomial(n, self.p))


def coins(count=40, pause=0.0):
    """Null p-values, a few clear discoveries, and some near the thresholds so that a run takes several rounds."""
    rng = np.random.default_rng(5)
    p = np.concatenate([0.05 / count * np.array([0.1, 0.3, 0.8, 1.3, 3.5, 6.5]), rng.uniform(0.05, 1, count - 6)])
    return {f"coin{i:03d}": dt.Simulated(Coin(float(value), pause)) for i, value in enumerate(p)}


def mixed(count=40, pause=0.0):
    """Coins, and hypotheses that escalate to each of the rare-event estimators."""
    return coins(count, pause) | {
        "form": dt.QuadraticForm([3, 1, 0.5, 0.1], 150),
        "spu": dt.AdaptiveSPU([6, 3, 1], [[1, 0.4, 0.1], [0.4, 1, 0.3], [0.1, 0.3, 1]]),
        "ks": dt.TwoSample(np.arange(20) + 16.5, np.arange(25)),
    }


def table(folder):
    return (Path(folder) / "results.tsv").read_bytes()


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def checkpoints(folder):
    return sorted((Path(folder) / "checkpoints").glob("*.zarr"))


def wait_until(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return value


@contextlib.contextmanager
def shared_cluster(workers, folder):
    """A local cluster that commands can join by its address, as its key in `folder` passes for the user's own."""
    with (
        mock.patch.dict(os.environ, XDG_CONFIG_HOME=str(folder)),
        LocalCluster(workers, preload=WORKER_MODULES, keys=keys_in(personal_keys())) as cluster,
    ):
        yield cluster


@contextlib.contextmanager
def started(command, log, env=(), **options):
    """A process that writes to the file `log`, and is ended with the block."""
    with open(log, "ab") as file:
        environment = {**os.environ, "PYTHONPATH": str(ROOT), **dict(env)}
        process = subprocess.Popen(list(map(str, command)), stdout=file, stderr=file, env=environment, **options)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


@contextlib.contextmanager
def stopping_after_one_batch():
    with (
        mock.patch.object(Round, "add", autospec=True, side_effect=Round.add) as add,
        mock.patch(
            "deeptail.engine.driver.signals.Stop.reason", property(lambda self: "interrupted" if add.called else None)
        ),
        mock.patch("deeptail.engine.driver.packing._MOST_BATCHES", 1),
        mock.patch("deeptail.engine.driver.dispatch._TASKS_PER_SLOT", 1),
    ):
        yield


def slow_run(out, workers, pause=0.1):
    """The command of a script that runs `mixed` hypotheses slowly enough to be disturbed."""
    return [sys.executable, Path(__file__).with_name("slow_run.py"), out, workers, pause]


def descendants(process):
    with contextlib.suppress(psutil.Error):
        return psutil.Process(process.pid).children(recursive=True)
    return []


def all_ended(processes):
    def ended(process):
        with contextlib.suppress(psutil.Error):
            return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
        return True

    return all(map(ended, processes))


def listening(processes):
    """The hosts on which these processes listen. One that has ended since it was listed listens on none."""
    hosts = set()
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            hosts |= {link.laddr.ip for link in process.net_connections() if link.status == psutil.CONN_LISTEN}
    return hosts
