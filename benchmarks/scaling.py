"""A polygenic scan, and how scans would go on many workers. That is a simulation: see `benchmarks.stand_ins`."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import deeptail as dt
from benchmarks.commands import Usage, forecast, run_command
from benchmarks.gene_scan import inputs_in, scan, write_polygenic, write_study
from benchmarks.ratios import Row

_MANY_WORKERS, _COPIES = 256, 100


class Timed(NamedTuple):
    whole: float
    rounds: float  # from the beginning of the first task to the end of the last
    work: float


def _command(folder: Path, mode: str, workers: int) -> list[str]:
    out = "--out", f"{tempfile.mkdtemp(dir=folder)}/run"
    return [mode, str(folder / "record"), "genes", *inputs_in(folder), "--workers", str(workers), *out]


def record_scan(folder: Path) -> tuple[Usage, Path]:
    """A real scan on two workers, and its run folder."""
    (folder / "record").mkdir()
    command = _command(folder, "record", 2)
    return run_command(*command, module="benchmarks.stand_ins"), Path(command[-1])


def replay_scan(folder: Path, workers: int, mode: str = "replay") -> Timed:
    (folder / "record/spans").write_text("")
    began, command = time.perf_counter(), _command(folder, mode, workers)
    subprocess.run([sys.executable, "-m", "benchmarks.stand_ins", *command, "--quiet"], check=True)
    whole, (starts, seconds) = time.perf_counter() - began, np.loadtxt(folder / "record/spans").T
    return Timed(whole, (starts + seconds).max() - starts.min(), seconds.sum())


def _write(folder: Path, write, genes: int) -> None:
    write(folder, 200)
    scan(folder, 1)  # compiles
    write(folder, genes)


def cores(genes: int = 20_000) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        _write(Path(name), write_study, genes)
        record_scan(Path(name))
        times = {workers: replay_scan(Path(name), workers) for workers in (2, 4, 8, 16, 32)}
    detail = (
        f"{', '.join(f'{each.whole:.0f}' for each in times.values())} s on {', '.join(map(str, times))}; "
        f"{times[2].rounds / times[16].rounds:.1f}× without the {times[16].whole - times[16].rounds:.0f} s of reading "
        "and writing, which had two cores"
    )
    yield Row("Simulated: the scan with few signals on 16 workers", "two", times[2].whole / times[16].whole, 5, detail)


def polygenic(genes: int = 20_000) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        _write(folder := Path(name), write_polygenic, genes)
        null, (used, out) = scan(folder, 2, "null.tsv")[0], record_scan(folder)
        detail = (
            f"{used.cpu:.0f} CPU s against {null.cpu:.0f}; {used.wall:.0f} s on two workers; "
            f"{dt.open_results(out)['rejected'].sel(procedure='bonferroni').sum().item():,} Bonferroni genes"
        )
        yield Row(f"A polygenic trait, {genes:,} genes", "a null trait", used.cpu / null.cpu, 4, detail, at_most=True)
        yield forecast("that trait", used, "genes", *inputs_in(folder))
        timed = replay_scan(folder, _MANY_WORKERS, f"replay:{_COPIES}")
    work = f"Simulated: {_MANY_WORKERS} workers on {_COPIES} copies of that scan"
    detail = f"{timed.work / 3600:.1f} core-hours in {timed.rounds:.0f} s"
    yield Row(work, "always busy", timed.work / timed.rounds / _MANY_WORKERS, 0.8, detail)
