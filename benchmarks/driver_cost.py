"""What the driver costs: for a task, for a batch and for a round, and the share of a run that goes on checkpoints.

    python -m benchmarks.driver_cost

The driver's process holds the scheduler too, so its CPU time is all that more workers cannot spread. Tasks and batches
are timed in real runs on two local workers. A round of a million hypotheses is timed without workers, on the batches of
the first round of 20,000, repeated fifty times. Checkpoints are timed by the clock, since they wait for the disk.
"""

import contextlib
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any
from unittest import mock

import numpy as np

import deeptail as dt
from deeptail.api import engine_hooks
from deeptail.engine.allocation.registry import get_allocator
from deeptail.engine.driver import outputs, packing, runs
from deeptail.engine.driver.batches import Round, cut
from deeptail.engine.driver.dispatch import Dispatcher
from deeptail.engine.driver.header import Header
from deeptail.engine.driver.rounds import Rounds
from deeptail.engine.driver.state import State
from deeptail.engine.study import Rows, Study
from deeptail_storage.records import to_arrays
from deeptail_storage.runs.folders import folder_at
from deeptail_storage.runs.result_files import write_results

COUNT = 20_000
TASKS = 2_000


def forms(count: int) -> dict[str, dt.QuadraticForm]:
    """The cheapest hypotheses, which are the hardest case for the driver. One in a thousand is a signal."""
    rng = np.random.default_rng(0)
    eigenvalues = rng.uniform(0.1, 1, (count, 4))
    observed = (eigenvalues * rng.chisquare(1, (count, 4))).sum(axis=1)
    observed[::1000] += rng.uniform(20, 200, len(observed[::1000]))
    return {f"h{i:07}": dt.QuadraticForm(eigenvalues[i], observed[i]) for i in range(count)}


@contextlib.contextmanager
def timing(owner: type, method: str, clock: Callable[[], float] = time.process_time) -> Iterator[list[tuple]]:
    """Collects the seconds and the arguments of each call of a method."""
    original, calls = getattr(owner, method), []

    def timed(*arguments: Any) -> Any:
        start = clock()
        try:
            return original(*arguments)
        finally:
            calls.append((clock() - start, *arguments))

    with mock.patch.object(owner, method, timed):
        yield calls


def total(calls: list[tuple]) -> float:
    return sum(call[0] for call in calls)


def task_cost() -> float:
    """CPU seconds for a task of one batch. Starting the scheduler is left out, and waiting for workers is not."""
    with (
        mock.patch.object(packing, "_MOST_BATCHES", 1),
        timing(Rounds, "_work") as work,
        timing(Dispatcher, "_send") as sent,
        timing(runs.Cluster, "_start_scheduler") as start,
    ):
        dt.run(forms(TASKS), estimator="auto:exact=false", workers=2)
    return (total(work) - total(start)) / len(sent)


def whole_run(folder: str, per_task: float) -> tuple[float, Round]:
    """Prints the share of checkpoints. Returns the CPU seconds for one more batch in a task, and the first round."""
    hypotheses = forms(COUNT)
    with (
        timing(State, "save", time.perf_counter) as waits,
        timing(State, "save") as saves,
        timing(Rounds, "_work") as work,
        timing(Dispatcher, "_send") as sent,
        timing(runs.Cluster, "_start_scheduler") as scheduler,
    ):
        start = time.perf_counter()
        dt.run(hypotheses, out=folder, estimator="auto:exact=false", workers=2)
        seconds = time.perf_counter() - start
    print(
        f"a run of {COUNT:,}: {seconds:.1f} s, of which {len(waits)} checkpoints took {total(waits):.2f} s "
        f"({total(waits) / seconds:.1%})"
    )
    rest = total(work) - total(scheduler) - total(saves[:-1]) - per_task * len(sent)
    return rest / sum(len(call[2].orders) for call in work), work[0][2]


def round_cost(folder: str, first: Round, times: int) -> dict[str, float]:
    """Seconds for the steps around a round that holds each batch of `first` so many `times`."""
    header = replace(Header.read(folder_at(folder)), hypotheses=COUNT * times)
    state, once = State.initial(header), first.outcome()
    allocator = get_allocator(state.settings.allocator)
    names = np.array([f"h{i:07}" for i in range(COUNT * times)], dtype=object)
    study, hooks = Study(to_arrays(Rows.of(names, np.zeros(len(names)))), header.study), engine_hooks()
    state.round = Round.of(first.phase, cut(allocator.plan(state.ledger, state.settings), state.ledger))
    for start in range(0, COUNT * times, COUNT):
        state.round.add(start + np.arange(COUNT), once)
    with tempfile.TemporaryDirectory() as name, folder_at(name).locked() as target:
        steps = {
            "checkpoint (clock)": lambda: state.save(target),
            "merge": state.close_round,
            "plan": lambda: cut(allocator.plan(state.ledger, state.settings), state.ledger),
            "results": lambda: write_results(
                target, outputs.current_results(header, study, state, allocator, "interrupted", hooks)
            ),
        }
        seconds = {}
        for step, do in steps.items():
            clock = time.perf_counter if "clock" in step else time.process_time
            start = clock()
            do()
            seconds[step] = clock() - start
    return seconds


def main() -> None:
    per_task = task_cost()
    with tempfile.TemporaryDirectory() as folder:
        per_batch, first = whole_run(folder, per_task)
        print(f"a task: {per_task * 1e3:.2f} ms; each further batch in it: {per_batch * 1e6:.0f} µs")
        for times in (1, 50):
            steps = ", ".join(f"{step} {seconds:.3f} s" for step, seconds in round_cost(folder, first, times).items())
            print(f"a round of {COUNT * times:,}: {steps}")
    print("estimate of the workers that keep the driver half busy, by the time that a batch takes:")
    # Large clusters get longer tasks, so tasks take a fixed share of the driver and batches the rest.
    spare = 0.5 - packing._TASKS_PER_SECOND * per_task
    for batch in (1e-3, 1e-2, 1e-1):
        short_tasks = 0.5 / (per_task / packing._TASK_SECONDS + per_batch / batch)
        print(f"  {batch * 1e3:g} ms: {max(short_tasks, spare * batch / per_batch):,.0f}")


if __name__ == "__main__":
    main()
