"""Running a deeptail command as a user would, and watching its time and memory from outside."""

import contextlib
import re
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.ratios import Row


class Usage(NamedTuple):
    wall: float
    cpu: float  # of the driver and the workers
    driver_mb: float  # peaks of resident memory
    worker_mb: float  # of the largest worker
    total_mb: float  # the sum of each process's own peak


def _peak_mb(process: psutil.Process) -> float:
    """Linux records the peak. Elsewhere it is the most that a look happens to find."""
    with contextlib.suppress(OSError):
        if found := re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text()):
            return int(found[1]) * 1024 / 1e6
    return process.memory_info().rss / 1e6


def run_command(*arguments: object, module: str = "deeptail") -> Usage:
    start = time.perf_counter()
    driver = psutil.Popen([sys.executable, "-m", module, *map(str, arguments), "--quiet"])
    peaks: dict[int, float] = {}
    seconds: dict[int, float] = {}
    while driver.poll() is None:
        with contextlib.suppress(psutil.Error):
            for process in (driver, *driver.children(recursive=True)):
                # Between its fork and its exec a child shows its parent's memory, which is not its own.
                peak = _peak_mb(process)
                if peak and (process is driver or process.cmdline() != driver.cmdline()):
                    peaks[process.pid] = max(peak, peaks.get(process.pid, 0))
                    seconds[process.pid] = sum(process.cpu_times()[:2])
        time.sleep(0.05 if time.perf_counter() < start + 10 else 0.25)
    if driver.returncode:
        raise subprocess.CalledProcessError(driver.returncode, driver.args)
    wall, total, own = time.perf_counter() - start, sum(peaks.values()), peaks.pop(driver.pid)
    return Usage(wall, sum(seconds.values()), own, max(peaks.values(), default=0), total)


def forecast(work: str, used: Usage, *arguments: object) -> Row:
    """The dry run of a command, against what the command `used`."""
    start, command = time.perf_counter(), [sys.executable, "-m", "deeptail", *map(str, arguments), "--dry-run"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    hours, memory = (float(re.search(rf"about (\S+) {unit}", printed)[1]) for unit in ("core-hours", "GB per worker"))
    detail = (
        f"{3600 * hours:.0f} CPU s forecast, {used.cpu:.0f} used; {memory:.1f} GB a worker, {used.worker_mb / 1e3:.1f} "
        f"used; it took {time.perf_counter() - start:.0f} s"
    )
    off = max(3600 * hours / used.cpu, used.cpu / 3600 / hours)
    return Row(f"The error of `--dry-run` on {work}", "the scan", off, 2, detail, at_most=True)
