"""What the driver needs for runs of 20,000, 100,000 and 1,000,000 small hypotheses.

    python -m benchmarks.million [COUNT]

They are quadratic forms of four eigenvalues, one in a thousand of them a signal, with ``auto:exact=false`` on two
workers and a run folder. The driver's process also holds the mapping of hypotheses and Dask's scheduler, and both
count towards its memory and CPU time.
"""

import contextlib
import json
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
from unittest import mock

import numpy as np

import deeptail as dt
from deeptail.engine.driver.dispatch import Dispatcher
from deeptail.engine.driver.rounds import Rounds
from deeptail.engine.driver.state import State


@dataclass
class Spent:
    calls: int = 0
    seconds: float = 0.0
    cpu: float = 0.0  # of all threads


@contextlib.contextmanager
def time_method(owner: type, name: str) -> Iterator[Spent]:
    """Add up the time spent in a method."""
    method, spent = getattr(owner, name), Spent()

    def timed(*arguments: Any, **keywords: Any) -> Any:
        start, cpu = time.perf_counter(), time.process_time()
        try:
            return method(*arguments, **keywords)
        finally:
            spent.calls += 1
            spent.seconds += time.perf_counter() - start
            spent.cpu += time.process_time() - cpu

    with mock.patch.object(owner, name, timed):
        yield spent


def peak_mb() -> int:
    # Linux counts in KiB and macOS in bytes.
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) // 10**6


def measure(count: int) -> dict[str, float]:
    rng = np.random.default_rng(0)
    eigenvalues = rng.uniform(0.1, 1, (count, 4))
    observed = (eigenvalues * rng.chisquare(1, (count, 4))).sum(axis=1)
    observed[::1000] += rng.uniform(20, 200, len(observed[::1000]))
    hypotheses = {f"h{i:07}": dt.QuadraticForm(eigenvalues[i], observed[i]) for i in range(count)}
    before = peak_mb()
    with (
        tempfile.TemporaryDirectory() as folder,
        time_method(State, "save") as saving,
        time_method(Rounds, "run") as rounds,
        time_method(Rounds, "_plan") as planning,
        time_method(State, "close_round") as merging,
        time_method(Dispatcher, "_send") as sending,
    ):
        start, cpu = time.perf_counter(), time.process_time()
        results = dt.run(hypotheses, out=f"{folder}/run", estimator="auto:exact=false", workers=2)
        seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
    workers = resource.getrusage(resource.RUSAGE_CHILDREN)
    between_rounds = planning.cpu + merging.cpu
    return {
        "hypotheses": count,
        "seconds": round(seconds, 1),
        "driver_cpu_seconds": round(cpu, 1),
        "worker_cpu_seconds": round(workers.ru_utime + workers.ru_stime, 1),
        "driver_mb_before_run": before,
        "driver_peak_mb": peak_mb(),
        "checkpoints": saving.calls,
        "checkpointing_percent": round(100 * saving.seconds / seconds, 1),
        "rounds": results.attrs["rounds"],
        "driver_cpu_ms_per_round": round(1e3 * between_rounds / results.attrs["rounds"], 1),
        "tasks": sending.calls,
        "driver_cpu_ms_per_task": round(1e3 * (rounds.cpu - between_rounds - saving.cpu) / sending.calls, 1),
        "discoveries": int(results["rejected"].sel(procedure="bh").sum()),
        "unsettled": int((~results["settled"]).sum()),
    }


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(measure(int(sys.argv[1]))))
    else:
        # Peak memory needs a process for each size.
        command = [sys.executable, "-m", "benchmarks.million"]
        runs = [json.loads(subprocess.check_output([*command, str(count)])) for count in (20_000, 10**5, 10**6)]
        for figure in runs[0]:
            print(f"{figure:<24}" + "".join(f"{run[figure]:>12,}" for run in runs))
        print(f"1,000,000 take {runs[2]['seconds'] / runs[1]['seconds']:.1f} times as long as 100,000")
