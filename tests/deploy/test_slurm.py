"""Scans on a real SLURM."""

import json
import subprocess
import time

import psutil
import pytest

import deeptail as dt
from deeptail.engine.clusters import resources
from tests.deploy.slurm import SCRIPT, running, why_unavailable
from tests.deploy.support import SCAN, progress
from tests.orchestrator.engine.driver.support import DEEPTAIL, listening, started, table, wait_until

ON_SLURM = ["--cluster", "slurm", "--host", "127.0.0.1", "--cores", "1", "--memory", "1500MB", "--walltime", "10m"]


@pytest.fixture(scope="module")
def slurm():
    if reason := why_unavailable():
        pytest.skip(reason)
    with running() as slurm:
        assert listening(slurm.daemons) <= {"127.0.0.1", "127.0.1.1"}
        yield slurm


@pytest.mark.slow
def test_worker_jobs_are_awaited_and_replaced_when_cancelled(slurm, tmp_path, expected, request):
    out, log = tmp_path / "a run", tmp_path / "log"
    request.addfinalizer(lambda: slurm("scontrol", "update", "PartitionName=debug", "State=UP"))
    slurm("scontrol", "update", "PartitionName=debug", "State=DOWN")
    with started([*DEEPTAIL, *SCAN, "--out", out, *ON_SLURM, "--queue", "debug"], log, slurm.env) as driver:
        wait_until(lambda: "is pending (PartitionDown)" in (progress(out).get("waiting") or ""))
        (first,) = slurm.jobs()
        asked = slurm.job(first)
        assert (asked["NumCPUs"], asked["TimeLimit"], asked["Partition"]) == ("1", "00:10:00", "debug")
        assert asked["MinMemoryNode"] == "1500M"
        assert (out / "slurm/keys/tls.key").stat().st_mode & 0o777 == 0o600
        assert listening([psutil.Process(driver.pid)]) == {"127.0.0.1"}

        slurm("scontrol", "update", "PartitionName=debug", "State=UP")
        wait_until(lambda: progress(out).get("draws"))
        slurm("scancel", first)
        assert driver.wait(600) == 0, log.read_text()
    assert table(out) == expected
    logs = [path.read_text() for path in (out / "slurm").glob("worker-*.log")]
    assert len(logs) == 2
    assert all("for tls://127.0.0.1:" in text for text in logs)
    assert not (out / "slurm/keys").exists()
    wait_until(lambda: not slurm.jobs())


SHORT = ["demo", "--genes", "20"]


def settled_jobs(slurm, out):
    """The jobs, once the driver has had the time to look at the queue three times."""
    wait_until(lambda: "SLURM job" in (progress(out).get("waiting") or ""), 120)
    time.sleep(4.5)
    return slurm.jobs()


@pytest.fixture
def held_queue(slurm):
    slurm("scontrol", "update", "PartitionName=debug", "State=DOWN")
    yield
    slurm("scancel", "--me")
    slurm("scontrol", "update", "PartitionName=debug", "State=UP")
    wait_until(lambda: not slurm.jobs(), 60)


def test_flags_beat_the_environment_which_neither_hides_jobs_nor_keeps_them(slurm, held_queue, tmp_path):
    variables = {
        **{"SQUEUE_PARTITION": "other", "SQUEUE_STATES": "all", "SQUEUE_NAMES": "mine", "SCANCEL_NAME": "mine"},
        **{"SBATCH_PARTITION": "other", "SBATCH_TIMELIMIT": "3", "SBATCH_MEM_PER_CPU": "300", "SBATCH_ACCOUNT": "lab"},
        **{"SBATCH_ARRAY_INX": "1-3", "SBATCH_WAIT": "1", "SBATCH_REQUEUE": "1", "SBATCH_OUTPUT": "/dev/null"},
    }
    out, log = tmp_path / "run", tmp_path / "log"
    command = [*DEEPTAIL, *SHORT, "--out", out, *ON_SLURM, "--queue", "debug", "--jobs", 2]
    with started(command, log, slurm.env | variables) as driver:
        first, second = settled_jobs(slurm, out)
        asked = slurm.job(first)
        assert (asked["Partition"], asked["TimeLimit"], asked["MinMemoryNode"]) == ("debug", "00:10:00", "1500M")
        assert (asked["Account"], asked["Requeue"]) == ("lab", "0")
        assert asked["StdOut"] == f"{out}/slurm/worker-{first}.log"
        slurm("scancel", first)
        wait_until(lambda: len({*slurm.jobs()} - {first, second}) == 1, 60)
        driver.terminate()
        assert driver.wait(60) == 75, log.read_text()
    assert not slurm.jobs()


def test_a_sites_defaults_apply_where_no_flag_is_given(slurm, held_queue, tmp_path):
    slurm("scontrol", "create", "PartitionName=site", "Nodes=ALL", "State=DOWN")
    variables = {"SBATCH_PARTITION": "site", "SBATCH_TIMELIMIT": "7", "SBATCH_MEM_PER_CPU": "900"}
    command = [*DEEPTAIL, *SHORT, "--out", tmp_path / "run", "--cluster", "slurm", "--host", "127.0.0.1"]
    with started(command, tmp_path / "log", slurm.env | variables | {"SQUEUE_STATES": "running"}):
        (job,) = settled_jobs(slurm, tmp_path / "run")
        asked = slurm.job(job)
    assert (asked["Partition"], asked["TimeLimit"], asked["MinMemoryCPU"]) == ("site", "00:07:00", "900M")


@pytest.mark.parametrize("name", ["""a "b" 'c' $(d) #e %j\né""", 'back\\slash "%j'])
def test_any_folder_name_works_from_a_driver_that_is_itself_a_job(slurm, tmp_path, name):
    own_job = {"SLURM_JOB_ID": "999", "SLURM_MEM_PER_CPU": "1", "SLURM_CPU_BIND": "quiet,mask_cpu:0xF0000"}
    (tmp_path / "jobqueue.yaml").write_text(f"jobqueue: {{slurm: {{job-script-prologue: ['env > {tmp_path}/env']}}}}")
    variables = own_job | {"SBATCH_EXPORT": "NONE", "DASK_CONFIG": str(tmp_path / "jobqueue.yaml")}
    out, log = tmp_path / name, tmp_path / "log"
    with started([*DEEPTAIL, *SHORT, "--out", out, *ON_SLURM], log, slurm.env | variables, cwd=tmp_path) as driver:
        assert driver.wait(200) == 0, log.read_text()
    (written,) = (out / "slurm").glob("worker*.log")
    assert "starting 1 worker" in written.read_text()
    seen = dict(line.partition("=")[::2] for line in (tmp_path / "env").read_text().splitlines())
    assert not own_job.items() & seen.items()
    assert "DASK_CONFIG" in seen
    wait_until(lambda: not slurm.jobs())


def test_the_sbatch_script_goes_by_its_own_job_and_not_by_what_it_inherits(slurm, tmp_path):
    wait = "for _ in {1..100}; do [[ -s seen ]] && ls -d .deeptail-* > folder && exit; sleep 0.1; done; exit 1"
    program = fake_program(tmp_path, 'echo "$KEPT" > new; mv new seen; sleep 60', wait)
    foreign = {"SLURM_RESTART_COUNT": "100", "SLURM_DISTRIBUTION": "arbitrary", "SRUN_EXPORT_ENV": "NONE"}
    job, log = slurm.submit(SCRIPT, "demo", cwd=tmp_path, DEEPTAIL=program, KEPT="yes", **foreign)
    assert ended(slurm, job) == ("COMPLETED", "0"), log.read_text()
    assert [(tmp_path / name).read_text() for name in ("seen", "folder")] == ["yes\n", f".deeptail-{job}-0\n"]


def test_a_request_that_slurm_refuses_is_bad_input(slurm, tmp_path):
    command = [*DEEPTAIL, *SCAN, "--out", tmp_path, *ON_SLURM, "--queue", "absent", "--quiet"]
    done = subprocess.run(command, env=slurm.env, capture_output=True, text=True)
    assert done.returncode == 2
    assert "invalid partition specified: absent" in done.stderr
    assert done.stderr.count("\n") == 1
    assert not (tmp_path / "inputs.zarr").exists()


@pytest.mark.slow
def test_the_sbatch_script_requeues_itself_when_warned_and_finishes(slurm, tmp_path, expected):
    out = tmp_path / "run"
    job, log = slurm.submit(SCRIPT, *SCAN, "--out", out, cwd=tmp_path, DEEPTAIL_HOST="127.0.0.1")

    wait_until(lambda: progress(out).get("draws"))
    assert progress(out)["workers"] == 1  # the allocation's cores, not the node's
    (file,) = tmp_path.glob(".deeptail-*/scheduler.json")
    assert json.loads(file.read_text())["address"].startswith("tls://127.0.0.1:")
    slurm("scancel", "--batch", "--signal=USR1", job)
    wait_until(lambda: slurm.job(job)["JobState"] == "PENDING")
    assert dt.open_results(out).provisional
    assert "received SIGUSR1" in log.read_text()

    # Then as SLURM does it on pre-emption.
    slurm.skip_hold(job)
    wait_until(lambda: progress(out))
    slurm("scontrol", "requeue", job)
    wait_until(lambda: slurm.job(job)["JobState"] == "PENDING")
    # The scheduler gets SIGTERM too, and may be gone before the driver gets its own.
    assert log.read_text().count("all is saved") == 2

    slurm.skip_hold(job)
    wait_until(lambda: job not in slurm.jobs(), 600)
    ended = slurm.job(job)
    assert (ended["JobState"], ended["Restarts"]) == ("COMPLETED", "2"), log.read_text()
    assert table(out) == expected
    assert not list(tmp_path.glob(".deeptail-*"))


def fake_program(folder, worker, scan):
    """A deeptail whose workers and scans are these lines of shell."""
    path = folder / "fake"
    cases = f"'cluster worker') {worker};; cluster*) ;; status*) exit 2;; *) {scan};;"
    path.write_text(f'#!/bin/bash\n[[ $2 == keys ]] && mkdir "$3"\ncase "$1 $2" in {cases} esac\n')
    path.chmod(0o755)
    return str(path)


def ended(slurm, job):
    wait_until(lambda: slurm.job(job)["JobState"] in ("COMPLETED", "FAILED"), 120)
    return slurm.job(job)["JobState"], slurm.job(job)["Restarts"]


@pytest.mark.parametrize(
    ("request_", "inherited", "seen"),
    [
        ("--mem-per-cpu=2G", "SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU=2048"),
        ("--mem=1500M", "SLURM_MEM_PER_CPU", "SLURM_MEM_PER_NODE=1500"),
    ],
)
def test_workers_get_the_jobs_own_memory_whatever_was_inherited(slurm, tmp_path, request_, inherited, seen):
    wait = "for _ in {1..300}; do [[ -s seen ]] && exit; sleep 0.1; done; exit 1"
    program = fake_program(tmp_path, "env | grep ^SLURM_MEM_PER > new; mv new seen; sleep 60", wait)
    foreign = {inherited: "9000", "SLURM_CPU_BIND": "quiet,mask_cpu:0xF0000"}
    job, log = slurm.submit(request_, SCRIPT, "demo", cwd=tmp_path, DEEPTAIL=program, **foreign)
    assert ended(slurm, job) == ("COMPLETED", "0"), log.read_text()
    assert (tmp_path / "seen").read_text().split() == [seen]


@pytest.mark.parametrize(
    ("worker", "scan", "said"),
    [
        ("echo broken; exit 1", "trap 'exit 75' TERM; sleep 100 & wait", "workers have failed three times"),
        ("sleep 60", "exit 75", "made no progress"),
    ],
    ids=["workers fail", "no progress"],
)
def test_a_job_that_gets_nowhere_stops_and_says_why(slurm, tmp_path, worker, scan, said):
    job, log = slurm.submit(
        SCRIPT, "genes", "--out", "run", cwd=tmp_path, DEEPTAIL=fake_program(tmp_path, worker, scan)
    )
    assert ended(slurm, job) == ("FAILED", "0"), log.read_text()
    assert said in log.read_text()


@pytest.mark.parametrize(
    ("variables", "workers", "megabytes"),
    [
        ({"SLURM_CPUS_PER_TASK": 3, "SLURM_CPUS_ON_NODE": 6, "SLURM_MEM_PER_CPU": 1000}, 3, 3000),
        ({"SLURM_CPUS_ON_NODE": 6, "SLURM_MEM_PER_NODE": 8000}, 6, 8000),
        ({"SLURM_CPUS_PER_TASK": 16, "SLURM_MEM_PER_NODE": 1000}, 2, 1000),
        ({"SLURM_CPUS_PER_TASK": 4, "SLURM_MEM_PER_NODE": 0}, 4, 1 << 20),
        ({}, 64, 1 << 20),
    ],
)
def test_cores_and_memory_come_from_the_allocation(monkeypatch, variables, workers, megabytes):
    monkeypatch.setattr("dask.system.cpu_count", lambda: 64)
    monkeypatch.setattr("distributed.system.memory_limit", lambda: 1 << 40)
    monkeypatch.setattr("os.environ", {name: str(value) for name, value in variables.items()})
    assert (resources.default_workers(), resources.usable_memory() >> 20) == (workers, megabytes)
