"""Workers that record a scan's batches, and stand-ins that sleep for the recorded times and give the same answers.

    python -m benchmarks.stand_ins record|replay[:COPIES] FOLDER COMMAND ...

runs a deeptail command with them. With COPIES, each round's batches go out so many times, as those of a study with that
many times the genes would; planning and checkpoints stay those of one copy. The driver, Dask and the packing are the
real ones, so that two cores can show how a scan would go on hundreds. They cannot show what many real workers do to a
machine's memory bus or to a file server.
"""

import os
import pickle
import sys
import time
from pathlib import Path

_SETTING = "DEEPTAIL_STAND_INS"


def _record(folder: Path) -> None:
    from deeptail.worker import task

    run_task = task.run_task

    def recording(opened, announce):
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

    task.run_task = recording


def recorded(folder: Path) -> tuple[dict, float]:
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


def _replay(folder: Path) -> None:
    from deeptail.worker import task

    batches, once = recorded(folder)
    starting = [once]

    def standing_in(opened, announce):
        time.sleep(starting.pop() if starting else 0)
        began, seconds, collector = time.time(), 0.0, task.Collector()
        for order in opened.orders.tolist():
            method, arguments, taken = batches[order[:2]]
            getattr(collector, method)(*arguments)
            if (seconds := seconds + taken) > opened.seconds:
                break
        time.sleep(max(began + seconds - time.time(), 0))
        with open(folder / "spans", "a") as file:
            file.write(f"{began} {seconds}\n")
        return task.Reply(collector.outcome(), seconds)

    task.run_task = standing_in


def _multiply(folder: Path, copies: int) -> None:
    import numpy as np

    from deeptail.driver.batches import Round
    from deeptail.driver.dispatch import Dispatcher
    from deeptail.ledger import Collector

    run, batches = Dispatcher.run, recorded(folder)[0]

    def multiplied(self, round_, seconds, locality):
        places = (locality + (locality.max() + 1) * np.arange(copies)[:, None]).ravel()
        yield from run(self, Round.of(round_.phase, np.tile(round_.orders, copies)), np.tile(seconds, copies), places)
        collector = Collector()
        for order in round_.orders.tolist():
            getattr(collector, batches[order[:2]][0])(*batches[order[:2]][1])
        round_.add(np.arange(len(seconds)), collector.outcome())

    Dispatcher.run = multiplied


if __name__ == "__main__":
    from deeptail.cli import main
    from deeptail.clusters import cluster

    if copies := sys.argv[1].partition(":")[2]:
        _multiply(Path(sys.argv[2]), int(copies))
    os.environ[_SETTING] = "\n".join(sys.argv[1:3])
    cluster.SCANS += ("benchmarks.stand_ins",)  # the pool imports it before it forks
    main(sys.argv[3:])
elif _SETTING in os.environ:
    mode, place = os.environ[_SETTING].split("\n")
    _record(Path(place)) if mode == "record" else _replay(Path(place))
