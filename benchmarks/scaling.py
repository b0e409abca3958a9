"""How scans would go on many workers. It is a simulation: see `benchmarks.stand_ins`."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.gene_scan import inputs_in, scan, write_polygenic, write_study
from benchmarks.ratios import Row

_CROWD = 256


class Timed(NamedTuple):
    whole: float
    rounds: float  # from the beginning of the first task to the end of the last
    work: float


def standing_in(folder: Path, mode: str, workers: int) -> Timed:
    """The first call must record."""
    (record := folder / "record").mkdir(exist_ok=True)
    (record / "spans").write_text("")
    with tempfile.TemporaryDirectory() as out:
        flags = "--out", f"{out}/run", "--workers", str(workers), "--quiet"
        began = time.perf_counter()
        command = [sys.executable, "-m", "benchmarks.stand_ins", mode, record, "genes", *inputs_in(folder), *flags]
        subprocess.run(command, check=True)
        whole = time.perf_counter() - began
    if mode == "record":
        return Timed(whole, np.nan, np.nan)
    starts, seconds = np.loadtxt(record / "spans").T
    return Timed(whole, (starts + seconds).max() - starts.min(), seconds.sum())


def _recorded(folder: Path, write, genes: int) -> None:
    write(folder, 200)
    scan(folder, 1)  # compiles
    write(folder, genes)
    standing_in(folder, "record", 2)


def cores(genes: int = 20_000) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        _recorded(Path(name), write_study, genes)
        times = {workers: standing_in(Path(name), "replay", workers) for workers in (2, 4, 8, 16, 32)}
    detail = (
        f"{', '.join(f'{each.whole:.0f}' for each in times.values())} s on {', '.join(map(str, times))}; "
        f"{times[2].rounds / times[16].rounds:.1f}× without the {times[16].whole - times[16].rounds:.0f} s of reading "
        "and writing, which had two cores"
    )
    yield Row("Simulated: the scan with few signals on 16 workers", "two", times[2].whole / times[16].whole, 5, detail)


def crowd(genes: int = 20_000) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        _recorded(Path(name), write_polygenic, genes)
        timed = standing_in(Path(name), "replay:100", _CROWD)
    detail = f"{timed.work / 3600:.1f} core-hours in {timed.rounds:.0f} s"
    busy = timed.work / timed.rounds / _CROWD
    yield Row(f"Simulated: {_CROWD} workers on the polygenic scan", "always busy", busy, 0.8, detail)
