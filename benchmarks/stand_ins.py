"""Workers that record a scan's batches, and stand-ins that sleep for the recorded times and give the same answers.

    python -m benchmarks.stand_ins record|replay[:COPIES] FOLDER COMMAND ...

runs a deeptail command with them. With COPIES, each round's batches go out so many times, as those of a study with that
many times the genes would, once all workers have joined; planning and checkpoints stay those of one copy. The driver,
Dask and the packing are the real ones, so that two cores can show how a scan would go on hundreds. They cannot show
what many real workers do to a machine's memory bus or to a file server.
"""

import os
import pickle
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

_SETTING = "DEEPTAIL_STAND_INS"


def _record(folder: Path) -> None:
    from deeptail.engine.worker import task

    run_task = task.run_task

    def run_and_record(opened, announce):
        clock, calls = [time.perf_counter()], []
        opened.supply.open()
        once, compiled = time.perf_counter() - clock[0], task.kernel_clock.seconds

        class Recorder(task.Collector):
            def add(self, *arguments):
                self.note("add", arguments)

            def add_without_tally(self, *arguments):
                self.note("add_without_tally", arguments)

            def note(self, method, arguments):
                clock.append(task._clock())
                calls.append((method, arguments, clock[-1] - clock[-2]))
                getattr(super(), method)(*arguments)

        clock[0], task.Collector = task._clock(), Recorder
        try:
            return run_task(opened, announce)
        finally:
            task.Collector = Recorder.__base__
            with open(folder / f"{os.getpid()}.pickle", "ab") as file:
                pickle.dump((calls, once + task.kernel_clock.seconds - compiled), file)

    task.run_task = run_and_record


def read_record(folder: Path) -> tuple[dict, float]:
    """By hypothesis and number, each batch's answer and seconds; and the seconds that a worker spends only once."""
    batches, once = {}, []
    for path in folder.glob("*.pickle"):
        once.append(0.0)
        with path.open("rb") as file:
            while file.peek(1):
                calls, seconds = pickle.load(file)
                batches |= {call[1][0][:2]: call for call in calls}
                once[-1] += seconds
    return batches, max(once)


class _Answers:
    """The record in arrays, since stand-ins share the driver's cores and must take little of them."""

    def __init__(self, folder: Path) -> None:
        from deeptail.engine.ledger import Collector

        (batches, self.once), collector = read_record(folder), Collector()
        calls = [batches[key] for key in sorted(batches)]
        for method, arguments, _ in calls:
            getattr(collector, method)(*arguments)
        self._all, self.seconds = collector.outcome(), np.array([call[2] for call in calls])
        self._keys, kinds = self._keys_of(self._all.batches), self._all.batches["kind"]
        self._owners = {
            label: np.flatnonzero(kinds == list(self._all.kinds).index(label)) for label in self._all.tallies
        }

    @staticmethod
    def _keys_of(batches: np.ndarray) -> np.ndarray:
        return batches["index"] << 32 | batches["number"]

    def rows(self, orders: np.ndarray) -> np.ndarray:
        return self._keys.searchsorted(self._keys_of(orders))

    def outcome(self, rows: np.ndarray):
        tallies = {}
        for label, owners in self._owners.items():
            places = owners.searchsorted(rows)
            if (own := owners.take(places, mode="clip") == rows).any():
                tallies[label] = self._all.tallies[label][places[own]]
        columns = {name: getattr(self._all, name)[rows] for name in ("batches", "profiles", "estimators", "notes")}
        return replace(self._all, **columns, tallies=tallies)


def _replay(folder: Path) -> None:
    from deeptail.engine.worker import task

    answers = _Answers(folder)
    starting = [answers.once]

    def run_stand_in(opened, announce):
        time.sleep(starting.pop() if starting else 0)
        began, rows = time.time(), answers.rows(opened.orders)
        reach = np.cumsum(answers.seconds[rows])
        count = min(reach.searchsorted(opened.seconds, "right") + 1, len(rows))
        reply = task.Reply(answers.outcome(rows[:count]), float(reach[count - 1]))
        time.sleep(max(began + reply.seconds - time.time(), 0))
        with open(folder / "spans", "a") as file:
            file.write(f"{began} {reply.seconds}\n")
        return reply

    task.run_task = run_stand_in


def _multiply(folder: Path, copies: int, workers: int) -> None:
    from deeptail.engine.driver.batches import Round
    from deeptail.engine.driver.dispatch import Dispatcher

    run, answers = Dispatcher.run, _Answers(folder)

    def run_copies(self, round_, seconds, locality, families):
        while self.workers < workers:
            self._refresh_workers(workers)
            time.sleep(0.1)
        places = (locality + (locality.max() + 1) * np.arange(copies)[:, None]).ravel()
        yield from run(self, Round.of(round_.phase, np.tile(round_.orders, copies)), np.tile(seconds, copies), places)
        round_.add(np.arange(len(seconds)), answers.outcome(answers.rows(round_.orders)))

    Dispatcher.run = run_copies


if __name__ == "__main__":
    from deeptail.cli import main
    from deeptail.engine.clusters import cluster

    if copies := sys.argv[1].partition(":")[2]:
        _multiply(Path(sys.argv[2]), int(copies), int(sys.argv[sys.argv.index("--workers") + 1]))
    os.environ[_SETTING] = "\n".join(sys.argv[1:3])
    cluster.SCANS += ("benchmarks.stand_ins",)  # the pool imports it before it forks
    main(sys.argv[3:])
elif _SETTING in os.environ:
    mode, place = os.environ[_SETTING].split("\n")
    _record(Path(place)) if mode == "record" else _replay(Path(place))
