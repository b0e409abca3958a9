"""Workers as SLURM jobs, submitted through dask-jobqueue. The scheduler runs in the driver, behind TLS."""

import concurrent.futures
import contextlib
import hashlib
import math
import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from deeptail.engine.clusters.addresses import is_loopback
from deeptail.engine.clusters.cluster import Cluster, ClusterError
from deeptail.engine.clusters.tls import keys_in, make_keys
from deeptail.engine.settings import duration, whole_number
from deeptail_storage.errors import InputError
from deeptail_storage.runs.durable import remove
from deeptail_storage.runs.paths import Place

if TYPE_CHECKING:
    from distributed import Client

# Seconds between calls of squeue, which load a busy controller: just after a change, and at most.
_MIN_POLL_SECONDS, _MAX_POLL_SECONDS = 1.0, 30.0
# How often every job may end without a worker having joined, before the run gives up.
_MAX_FAILED_STARTS = 3
_MEMORY_UNITS = {"k": 1 << 10, "m": 1 << 20, "g": 1 << 30, "t": 1 << 40}

# sbatch puts these variables above a script's own lines. They are a site's defaults, so each yields to its flag.
_DEFAULTS = {
    "queue": ("SBATCH_PARTITION",),
    "account": ("SBATCH_ACCOUNT",),
    "walltime": ("SBATCH_TIMELIMIT",),
    "memory": ("SBATCH_MEM_PER_NODE", "SBATCH_MEM_PER_CPU", "SBATCH_MEM_PER_GPU"),
    "cores": ("SBATCH_CPUS_PER_GPU",),
}
# These would hide the jobs from squeue and scancel, describe the job that the driver itself is, or make a worker job
# something else than one job that logs where the driver says and is ended by it.
_WITHHELD = re.compile(
    r"(SQUEUE|SCANCEL|SRUN)_.*|SLURM_(?!(CONF|CONF_SERVER|JWT|CLUSTERS|HINT)$).*"
    r"|SBATCH_(ARRAY_INX|WAIT|INPUT|OUTPUT|ERROR|REQUEUE|SIGNAL|EXPORT|JOB_NAME)"
)


class SlurmCluster(Cluster):
    """Keeps a number of jobs in the queue, replacing those that end, time out or are cancelled."""

    def __init__(
        self,
        *,
        jobs: int | str = 1,
        cores: int | str | None = None,
        memory: str | None = None,
        walltime: str | None = None,
        queue: str | None = None,
        account: str | None = None,
        host: str | None = None,
        dashboard: int | None = None,
    ) -> None:
        super().__init__(dashboard)
        given = {"queue": queue, "account": account, "walltime": walltime, "memory": memory, "cores": cores}
        self._environment = _environment([flag for flag, value in given.items() if value])
        self._wanted = whole_number("--jobs", jobs, 1)
        self._cores = whole_number("--cores", 4 if cores is None else cores, 1)
        walltime = "1h" if walltime is None else walltime
        # As in SLURM, a bare number is minutes.
        minutes = math.ceil(duration("--walltime", f"{walltime}m" if walltime.isdecimal() else walltime) / 60)
        size = self._cores * (2 << 30) if memory is None else _parse_memory(memory)
        self._request = {"queue": queue or None, "account": account or None, "walltime": str(minutes), "memory": size}
        self._request["job_mem"] = f"{size >> 20}M"  # dask-jobqueue would round it up to gigabytes
        for flag in ("queue", "account"):
            if not re.fullmatch(r"[\w.,@+:-]*", str(self._request[flag])):
                raise InputError(f"--{flag} is {self._request[flag]!r}; give a name that SLURM knows")
        if find_spec("dask_jobqueue") is None:
            raise InputError("--cluster slurm needs dask-jobqueue; install deeptail with its slurm extra")
        if shutil.which("sbatch") is None:
            raise InputError("--cluster slurm needs sbatch, which is not on the PATH; run it on a SLURM node")
        self._host = host or socket.gethostname()
        self._jobs: dict[str, str] = {}  # by id, the state and the reason for it
        self._refusal = ""
        self._workers = self._failed_starts = self._submitted = 0
        self._changed = self._polled = time.monotonic()
        self._executor = concurrent.futures.ThreadPoolExecutor(1)
        self._top_up: concurrent.futures.Future | None = None
        self._closing = threading.Event()

    def connect(self, folder: Place, warn: Callable[[str], None]) -> "Client":
        # The jobs' key and logs need a file system, so for a bucket they lie in the working folder.
        own = f"deeptail-slurm-{hashlib.sha256(str(folder).encode()).hexdigest()[:8]}"
        self._folder = Path(os.path.abspath(folder / "slurm" if isinstance(folder, Path) else own))
        keys = self._folder / "keys"
        remove(keys)  # those of a driver that was killed
        self._folder.mkdir(exist_ok=True)
        make_keys(keys)
        self._exits.callback(remove, keys)
        try:
            self._on_loopback = is_loopback(self._host)
            client = self._start_scheduler(self._host, keys_in(keys))
        except (OSError, RuntimeError):
            raise InputError(f"cannot listen on {self._host}; give --host an address of this machine") from None
        self._address = client.scheduler.address
        self._job = _job_class()
        self._exits.callback(self._cancel)
        self._top_up = self._executor.submit(self._top_up_jobs)
        return client

    def maintain(self, workers: int) -> None:
        now = time.monotonic()
        if workers != self._workers:
            self._workers, self._changed = workers, now
        if workers:
            self._failed_starts = 0
        if self._top_up is not None and self._top_up.done():
            top_up, self._top_up = self._top_up, None
            top_up.result()
        if self._top_up is None and now - self._polled > min(
            _MAX_POLL_SECONDS, _MIN_POLL_SECONDS + (now - self._changed) / 5
        ):
            self._top_up, self._polled = self._executor.submit(self._top_up_jobs), now

    def why_waiting(self) -> str:
        jobs = dict(self._jobs)
        if not jobs:
            return f"SLURM refuses new jobs ({self._refusal})" if self._refusal else "the jobs are being submitted"
        number, state = min(jobs.items(), key=lambda job: not job[1].startswith("running"))
        text = f"SLURM job {number} is {state}" + (f", and {len(jobs) - 1} more are queued" if len(jobs) > 1 else "")
        return f"{text}, but none of its workers has joined; {self._advice()}" if state.startswith("running") else text

    def _advice(self) -> str:
        reach = "is on loopback, where other nodes cannot reach it" if self._on_loopback else "must be in their reach"
        return f"see the logs in {self._folder}. The scheduler at {self._address} {reach} (--host)"

    def _top_up_jobs(self) -> None:
        """Submit jobs until the wanted number is queued. It runs on its own thread, as SLURM's commands can hang."""
        if self._jobs and (queued := _query_jobs(list(self._jobs), self._environment)) is not None:
            self._failed_starts += len(self._jobs.keys() - queued.keys()) * (not self._workers)
            self._jobs = queued
        if self._failed_starts > _MAX_FAILED_STARTS * self._wanted:
            raise ClusterError(f"the SLURM jobs keep ending before a worker joins; {self._advice()}")
        while len(self._jobs) < self._wanted and not self._closing.is_set():
            answer = self._submit()
            # A site's own sbatch may print more than the number.
            if answer.returncode or not (
                numbers := re.findall(r"(?m)^(?:Submitted batch job )?(\d+)(?:;.*)?$", answer.stdout)
            ):
                self._refusal = " ".join((answer.stderr or answer.stdout).split())
                if not self._submitted:
                    raise InputError(f"SLURM refuses the worker job ({self._refusal}); change the request")
                return  # a limit on jobs, or a controller that is down for a while
            self._jobs[numbers[-1]] = "pending"
            self._submitted += 1

    def _submit(self) -> subprocess.CompletedProcess[str]:
        command = [sys.executable, "-P", "-m", "deeptail", "cluster", "worker", self._address]
        command += ["--tls", str(self._folder / "keys"), "--workers", str(self._cores)]
        job = self._job(self._address, cores=self._cores, processes=1, job_name="deeptail-worker", **self._request)
        job.command = shlex.join(command)
        if self._environment.keys() & _DEFAULTS["memory"]:  # asking in two ways is an error or a matter of chance
            job.job_header = re.sub(r"(?m)^#SBATCH --mem=.*\n?", "", job.job_header)
        # No quoting is safe in an #SBATCH line. The driver replaces a job that ends, so SLURM must not.
        options = ["--parsable", "--no-requeue", "--open-mode=append", f"--output={_log_pattern(self._folder)}"]
        return _call(["sbatch", *options], self._environment, input=job.job_script())

    def _cancel(self) -> None:
        self._closing.set()
        if self._top_up is not None:
            concurrent.futures.wait([self._top_up], timeout=2)
        # Jobs that this misses end by themselves, once they have failed to reach the scheduler for a minute.
        with contextlib.suppress(subprocess.TimeoutExpired):
            if self._jobs:
                _call(["scancel", *self._jobs], self._environment, timeout=2)


def _environment(given: list[str]) -> dict[str, str]:
    """The environment for SLURM's commands and jobs, without the variables that would override the `given` flags."""
    overruled = {name for flag in given for name in _DEFAULTS[flag]}
    kept = {
        name: value for name, value in os.environ.items() if name not in overruled and not _WITHHELD.fullmatch(name)
    }
    if clusters := kept.get("SBATCH_CLUSTERS"):
        kept["SLURM_CLUSTERS"] = clusters  # squeue and scancel must look where sbatch puts the jobs
    return kept


def _call(command: list[str], environment: dict[str, str], **options: Any) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        command, env=environment, capture_output=True, text=True, errors="surrogateescape", check=False, **options
    )


def _log_pattern(folder: Path) -> str:
    """The ``--output`` of the jobs. SLURM puts no job number in a path with a backslash, so those share one log."""
    if "\\" in str(folder):
        return str(folder).replace("\\", "\\\\") + "/workers.log"
    return str(folder).replace("%", "%%") + "/worker-%j.log"


def _job_class() -> type:
    """dask-jobqueue's job, which applies the site's ``jobqueue.yaml``, with deeptail's workers as its command."""
    import dask

    handler = signal.getsignal(signal.SIGINT)
    from dask_jobqueue.slurm import SLURMJob

    signal.signal(signal.SIGINT, handler)  # the import replaces it

    class WorkerJob(SLURMJob):
        command = ""

        def job_script(self) -> str:
            prologue = dask.config.get("jobqueue.slurm.job-script-prologue") or []
            return "\n".join([self.shebang, self.job_header, *prologue, f"exec {self.command}", ""])

    return WorkerJob


def _query_jobs(numbers: list[str], environment: dict[str, str]) -> dict[str, str] | None:
    """The state of each of these jobs that has not ended, or None if SLURM does not answer."""
    command = ["squeue", "--noheader", "--format=%i %T %r", f"--jobs={','.join(numbers)}"]
    try:
        answer = _call(command, environment, timeout=60)
    except subprocess.TimeoutExpired:
        return None
    if answer.returncode:
        return {} if "Invalid job id" in answer.stderr else None
    rows = [line.split(maxsplit=2) for line in answer.stdout.splitlines() if line[:1].isdecimal()]
    return {
        number: state.lower() + (f" ({reason})" if reason != "None" else "")
        for number, state, reason in rows
        if state != "COMPLETING"
    }


def _parse_memory(memory: str) -> int:
    """The bytes of a ``--memory``. As in SLURM, units are powers of 1,024 and a bare number is megabytes."""
    match = re.fullmatch(r"(\d+\.?\d*) *(?:([kmgt])(?:i?b)?)?", memory.strip().lower())
    size = int(float(match[1]) * _MEMORY_UNITS[match[2] or "m"]) if match else 0
    if size < 256 << 20:
        raise InputError(f"--memory is {memory}; give at least 256MB, written like 16GB")
    return size
