"""``--dry-run``: what a scan would take, from running a sample of it in this process.

The genes are put in classes by their modelled cost. One of each class is run, and the others are made its twins, so the
allocator sees as many rows as the scan has, and sets the thresholds and asks for the draws that it would there.
"""

import math
import sys
import threading
import time
import uuid
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import psutil
import xarray as xr
from threadpoolctl import threadpool_limits

from deeptail.engine.allocation.base import Planner
from deeptail.engine.driver.batches import ORDER, Round, cut
from deeptail.engine.driver.runs import choose_methods, prepare_study
from deeptail.engine.ledger import FAILED, SKIPPED, Ledger
from deeptail.engine.progress import Listener, clock
from deeptail.engine.settings import MAX_T, Settings
from deeptail.engine.study import Scan, Study, is_label
from deeptail.engine.user_code.labels import MAPPING
from deeptail.engine.worker.loading import KEPT_BYTES, Supply, retry_if_files_change
from deeptail.engine.worker.task import Method, Reply, Task, run_task
from deeptail_estimators.core.streams import stream
from deeptail_storage.errors import InputError
from deeptail_storage.messages import count_of

# A hundredth of the genes are run, within these limits.
_FEWEST, _MOST = 100, 300
# Bytes of a worker that has loaded its libraries, and of the driver for each row and for its scheduler and report.
_WORKER, _ROW, _DRIVER = 200 << 20, 1500, 200 << 20
# The suggested SLURM request: the hours to aim for, the safety factor on the time, and limits on its size.
_HOURS, _SAFETY, _CORES, _MOST_WORKERS = 0.5, 2.5, 16, 256


@dataclass(frozen=True)
class _LocalSupply(Supply):
    """Supplies hypotheses from a study in this process, and not from a run folder."""

    study: Study = field(kw_only=True)

    def open(self) -> Study:
        return self.study


def dry_run(scan: Scan, given: Mapping[str, object], version: str | None, listener: Listener) -> xr.Dataset:
    """Time a sample of a scan and write nothing. Returns its rows, with the forecast as the attributes."""
    settings, method, allocator = choose_methods(given, version)
    began = time.process_time()
    study = scan.read(listener.say)
    prepare_study(study, settings, method, allocator, version)
    reading = time.process_time() - began
    if study.kind == MAPPING:
        raise InputError("dry_run: it is for the scans of deeptail.scans; to time your own hypotheses, run a few")
    unforecast = ["--budget, which can only lower it"] * (settings.budget is not None)
    unforecast += ["the permutations of max-T"] * (MAX_T in settings.procedures)
    procedures = [name for name in settings.procedures if name != MAX_T] or ["holm"]
    settings, method, allocator = choose_methods({**given, "procedures": procedures, "budget": None}, version)
    rows, driver = len(study.rows), _peak_memory()
    sample = _Sample(study, settings.seed)
    listener.say(f"Timing {count_of(sum(map(len, sample.groups)), 'row')} of {rows:,}")
    with _watch_memory() as grown, threadpool_limits(1):
        seconds = sample.run(settings, method, allocator)
    held = sum(
        values.nbytes * (8 if values.dtype == object else 1)
        for name, values in study.arrays.items()
        if not is_label(name)
    )
    tested = sample.ledger.state != SKIPPED
    nulls, skip = Counter(study.null_names(sample.ledger.facts[tested]).tolist()), np.array(study.rows.skip)
    forecast: dict[str, Any] = {
        "rows_to_test": int((skip == "").sum()),
        "nulls": {name: count / nulls.total() for name, count in nulls.most_common()},
        "core_hours": (reading + seconds) / 3600,
        "worker_gb": (_WORKER + KEPT_BYTES + held + grown[0]) / 1e9,
        "driver_gb": (driver + _DRIVER + _ROW * rows) / 1e9,
    }
    forecast["request"] = _slurm_request(forecast["core_hours"], forecast["worker_gb"], sample.count)
    for line in _describe_forecast(forecast, rows, unforecast):
        listener.say(line)
    if (failed := np.flatnonzero(sample.ledger.state == FAILED)).size:
        row = sample.ledger.twin[failed[0]] if sample.ledger.twin[failed[0]] >= 0 else failed[0]
        listener.warn(f"some rows would fail; for instance {study.rows.name[row]}: {sample.ledger.note[row]}")
    return xr.Dataset({"skip": ("hypothesis", skip)}, {"hypothesis": study.rows.name}, forecast)


class _Sample:
    """One gene from each class of cost, in a ledger in which all the other genes are their twins."""

    def __init__(self, study: Study, seed: int) -> None:
        every, self._study = study.rows, study
        self.ledger = ledger = Ledger(len(every))
        ledger.named[:] = every.named
        ledger.state[every.skip != ""] = SKIPPED
        rows = np.flatnonzero(ledger.state != SKIPPED)
        rows = rows[np.argsort(every.locality[rows])]
        genes = np.split(
            rows, np.flatnonzero(np.diff((every.locality if every.family is None else every.family)[rows])) + 1
        )
        self.count, rng = len(genes), stream(seed, "dry run", "sample", 0)
        costs = np.array([every.cost[gene].sum() for gene in genes])
        order, size = np.lexsort((rng.random(len(genes)), costs)), np.clip(len(genes) // 100, _FEWEST, _MOST)
        # Classes are narrower for costly genes, and the costliest, which sets the memory, is a class by itself.
        reach = np.cumsum(np.sqrt(costs[order]))
        edges = np.arange(len(genes)) if len(genes) <= size else reach.searchsorted(reach[-1] * np.arange(size) / size)
        self.groups, self._before, self._weights = [], [], []
        for members in filter(len, np.split(order, np.unique([*edges, len(genes) - 1]))):
            chosen = genes[pick := rng.choice(members)]
            ledger.twin[chosen] = every.twin[chosen]
            originals = np.where(ledger.twin[chosen] < 0, chosen, ledger.twin[chosen])
            for other in members[members != pick]:
                ledger.twin[genes[other]] = np.resize(originals, len(genes[other]))
            self.groups.append(chosen)
            self._weights.append(len(members))
            self._before.append(genes[pick - 1] if pick and len(members) > 1 else None)

    def run(self, settings: Settings, method: Method, allocator: Planner) -> float:
        """Run the sample to its end, and return the seconds that all rows would take."""
        ledger, seconds, locality = self.ledger, 0.0, self._study.rows.locality
        self._warm_up(self.groups[0], method)
        while (plan := allocator.plan(ledger, settings)) is not None:
            round_ = Round.of(plan.phase, cut(plan, ledger))
            for number in np.argsort([locality[group[0]] for group in self.groups]):
                if not (positions := np.flatnonzero(np.isin(round_.orders["index"], self.groups[number]))).size:
                    continue
                if not ledger.round and (before := self._before[number]) is not None:
                    self._warm_up(before, method)
                positions = positions[np.argsort(locality[round_.orders["index"][positions]], kind="stable")]
                reply = self._run_batches(round_.orders[positions], method)
                round_.add(positions, reply.outcome)
                seconds += reply.seconds * self._weights[number]
            ledger.record(round_.outcome())
        return seconds

    def _warm_up(self, rows: np.ndarray, method: Method) -> None:
        """Load some rows untimed, so that work done once for many genes, such as a chromosome's fit, is not counted."""
        orders = np.zeros(len(rows), ORDER)
        orders["index"], orders["samples"], orders["limit"] = rows, 1, np.inf
        self._run_batches(orders, method)

    def _run_batches(self, orders: np.ndarray, method: Method) -> Reply:
        """Run some batches with no hypothesis kept from earlier tasks, as on one of many workers."""
        supply = _LocalSupply(uuid.uuid4().hex, "", "", self._study.restorer, [], {}, study=self._study)
        return retry_if_files_change(
            supply, lambda: run_task(Task(method, supply, orders, math.inf), lambda position: None)
        )


def _peak_memory() -> int:
    import resource  # late, as Windows has none

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


@contextmanager
def _watch_memory() -> Iterator[list[int]]:
    """Yields a list whose one entry is the most bytes by which this process has grown inside the block."""
    process, done, grown = psutil.Process(), threading.Event(), [0]
    before = process.memory_info().rss

    def watch() -> None:
        while not done.wait(0.02):
            grown[0] = max(grown[0], process.memory_info().rss - before)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield grown
    finally:
        done.set()


def _slurm_request(core_hours: float, worker_gb: float, genes: int) -> str:
    workers = min(max(math.ceil(core_hours / _HOURS), 1), _MOST_WORKERS, genes)
    jobs = math.ceil(workers / _CORES)
    cores = math.ceil(workers / jobs)
    minutes = 5 * math.ceil((10 + 60 * _SAFETY * core_hours / workers) / 5)
    walltime = f"{minutes // 60}h" * (minutes >= 60) + f"{minutes % 60}m" * bool(minutes % 60)
    memory = math.ceil(1.5 * worker_gb * cores)
    return f"--cluster slurm --jobs {jobs} --cores {cores} --memory {memory}GB --walltime {walltime}"


def _describe_forecast(forecast: Mapping[str, Any], rows: int, unforecast: list[str]) -> Iterator[str]:
    tested, hours, nulls = forecast["rows_to_test"], forecast["core_hours"], forecast["nulls"]
    shares = ", ".join(f"about {share:.0%} {name}" if len(nulls) > 1 else name for name, share in nulls.items())
    yield ""
    yield f"rows        {tested:,} to test, {rows - tested:,} skipped"
    yield f"nulls       {shares or 'none'}"
    yield f"time        about {float(f'{hours:.2g}'):,g} core-hours ({clock(3600 * hours)} on a core like this)"
    yield from (f"            not counting {what}" for what in unforecast)
    yield f"memory      about {forecast['worker_gb']:.1f} GB per worker, {forecast['driver_gb']:.1f} GB for the driver"
    yield f"cluster     {forecast['request']}"
    yield "This was a dry run, so nothing is saved."
