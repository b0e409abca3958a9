"""Scans on a real SLURM of three nodes, over TLS, while nodes, links and processes fail: `make check-hosts`."""

import contextlib
import os
import subprocess
from types import SimpleNamespace

import pytest

from deeptail.engine.clusters.tls import make_keys
from tests.deploy import hosts
from tests.deploy.slurm import SCRIPT, running, why_unavailable
from tests.deploy.support import SCAN, progress
from tests.orchestrator.engine.driver.support import DEEPTAIL, ROOT, all_ended, started, table, wait_until

NODES = ("node1", "node2", "node3")


@pytest.fixture
def site(tmp_path, expected):
    if reason := why_unavailable() or hosts.why_unavailable():
        (pytest.fail if "DEEPTAIL_TESTS_NEED_HOSTS" in os.environ else pytest.skip)(reason)
    (brake := tmp_path / "brake").touch()
    variables = {
        "BRAKE": str(brake),
        "PYTHONPATH": str(ROOT),
        "DASK_DISTRIBUTED__WORKER__PRELOAD": "['tests.deploy.brake']",
        "DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "10s",  # in place of five minutes
    }
    with hosts.network(tmp_path, ("head", *NODES)) as (by_name, switch):
        with running(by_name["head"], [by_name[name] for name in NODES]) as slurm:
            slurm.env |= variables
            yield SimpleNamespace(slurm=slurm, switch=switch, brake=brake, out=tmp_path / "run", **by_name)
            left = [process for host in by_name.values() if not host.is_cut_off for process in host.processes()]
        wait_until(lambda: all_ended(left), 30)


def working(site, workers):
    """Wait until a live driver has so many workers, and then for more draws."""

    def draws():
        note = progress(site.out)
        return note["draws"] + 1 if note.get("workers") == workers else 0

    before = wait_until(draws, 180)
    wait_until(lambda: draws() > before, 180)


def worker_on(host):
    return host.processes("cluster", "worker", "--tls")[-1]


def kill_node(site, host):
    host.kill()
    working(site, 2)
    # As the controller would after its SlurmdTimeout.
    site.slurm("scontrol", "update", f"NodeName={host.name}", "State=DOWN", "Reason=lost")


def disturb_nodes(site):
    """Each fault is over, and all three workers are back, before the next."""
    site.node2.is_cut_off = True
    working(site, 2)
    site.node2.is_cut_off = False
    working(site, 3)

    (frozen := worker_on(site.node3)).suspend()
    working(site, 2)
    frozen.resume()
    working(site, 3)

    for process in site.node3.processes("cluster", "worker", "--tls"):
        process.kill()
    working(site, 2)
    working(site, 3)


def refuse_stranger(site, tmp_path, address):
    make_keys(tmp_path / "other")
    command = [*DEEPTAIL, "cluster", "worker", address, "--tls", tmp_path / "other", "--workers", 1, "--patience", "3s"]
    done = subprocess.run(site.head.command(*command), capture_output=True, text=True, timeout=120)
    assert (done.returncode, "accepted the workers" in done.stderr) == (1, True), done.stderr


def submitted(site, tmp_path):
    site.switch.delay = 0.05
    return site.slurm.submit("--nodes=3", "--mem=2G", SCRIPT, *SCAN, "--out", site.out, cwd=tmp_path)


def finish(site, job, log, expected):
    site.brake.unlink()
    wait_until(lambda: site.slurm.job(job)["JobState"] != "RUNNING", 600)
    assert site.slurm.job(job)["ExitCode"] == "0:0", log.read_text()
    assert table(site.out) == expected


def test_a_scan_on_slow_links_outlives_a_node_and_refuses_a_stranger(site, tmp_path, expected):
    job, log = submitted(site, tmp_path)
    working(site, 3)
    (file,) = tmp_path.glob(".deeptail-*/scheduler.json")
    assert f"tls://{site.node1.address}:" in file.read_text()
    refuse_stranger(site, tmp_path, file)
    kill_node(site, site.node3)
    finish(site, job, log, expected)


@pytest.mark.slow
def test_the_sbatch_script_outlives_every_other_fault(site, tmp_path, expected):
    job, log = submitted(site, tmp_path)
    working(site, 3)
    disturb_nodes(site)
    for end in (
        lambda: site.node1.processes("cluster", "scheduler")[0].kill(),
        lambda: site.slurm("scontrol", "requeue", job),
        lambda: site.slurm("scancel", "--batch", "--signal=USR1", job),
    ):
        end()
        wait_until(lambda: site.slurm.job(job)["JobState"] == "PENDING", 180)
        site.slurm.skip_hold(job)
        wait_until(lambda: site.slurm.job(job)["JobState"] == "RUNNING", 180)
        working(site, 3)
    finish(site, job, log, expected)
    assert site.slurm.job(job)["Restarts"] == "3"
    assert "lost the scheduler" in log.read_text()


@pytest.mark.slow
def test_worker_jobs_outlive_every_fault(site, tmp_path, expected):
    site.switch.delay, log = 0.05, tmp_path / "log"
    flags = "--cluster", "slurm", "--jobs", 3, "--cores", 1, "--memory", "2GB"
    command = site.head.command(*DEEPTAIL, *SCAN, "--out", site.out, *flags, cwd=tmp_path)
    with contextlib.ExitStack() as drivers:
        drivers.enter_context(started(command, log, site.slurm.env))
        working(site, 3)
        refuse_stranger(site, tmp_path, next(a for a in worker_on(site.node1).cmdline() if a.startswith("tls://")))
        disturb_nodes(site)
        site.slurm("scancel", site.slurm.jobs()[0])
        working(site, 2)
        working(site, 3)

        # The scheduler is lost with its driver. Its jobs then end by themselves, and make room for the next one's.
        site.head.processes("--cluster")[0].kill()
        driver = drivers.enter_context(started(command, log, site.slurm.env))
        wait_until(lambda: progress(site.out).get("waiting"))
        working(site, 3)
        kill_node(site, site.node3)
        site.brake.unlink()
        assert driver.wait(600) == 0, log.read_text()
    assert table(site.out) == expected
    wait_until(lambda: not site.slurm.jobs(), 120)
