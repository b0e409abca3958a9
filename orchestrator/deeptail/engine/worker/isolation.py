"""Running a task in a child process, after workers have died while they held it.

Dask cannot tell a hypothesis that kills its worker from a worker that was pre-empted. Here the two differ:
pre-emption takes the worker too, and the task is simply run again, whereas a hypothesis kills only the child.
A fresh child also shows whether a hypothesis that ran out of memory needs too much, or only came after a leak.
"""

import dataclasses
import os
import pickle
import signal
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import cloudpickle
import psutil

from deeptail.engine.clusters.memory import MORE_MEMORY
from deeptail.engine.clusters.pool import exit_when_closed, python_process
from deeptail.engine.clusters.resources import usable_memory
from deeptail.engine.ledger import FAILED, Collector
from deeptail.engine.worker.loading import WorkerError
from deeptail.engine.worker.task import OPENING, Reply, answer, unpickle_task

# A batch has failed when it has killed this many children that had nothing else to do.
_DEATHS = 3
_OUT_OF_MEMORY = "ran out of memory"


def run_isolated(pickled: bytes, announce: Callable[[int | None], None]) -> bytes:
    """Run a task in a child process, and return what `answer` would.

    If a batch kills the child, the reply ends before that batch. If it is the first, the reply holds it alone, as
    failed.
    """
    deaths: Counter[int | None] = Counter()
    while True:
        reply, position, cause = _attempt(pickled, announce)
        if reply is not None:
            return reply
        deaths[position] += 1
        if position is None and deaths[None] > 2 * _DEATHS:
            return pickle.dumps(f"cannot start a child process (it {cause}); check its memory and its installation")
        if position is None:
            continue
        try:
            task = unpickle_task(pickled)  # only now that a child has shown that this neither hangs nor crashes
        except WorkerError as error:
            return pickle.dumps(str(error))
        if position == 0 and len(task.orders) == 1 and deaths[0] >= _DEATHS:
            collector = Collector()
            # SIGKILL is how the system ends a process when memory is short.
            short = cause == _OUT_OF_MEMORY or f"signal {signal.SIGKILL:d} " in cause
            note = f"the process that ran it {cause} every time" + f"; {MORE_MEMORY}" * short
            collector.add_without_tally(task.orders[0].item(), FAILED, note)
            return pickle.dumps(Reply(collector.outcome(), 0.0))
        pickled = cloudpickle.dumps(dataclasses.replace(task, orders=task.orders[: max(position, 1)]))


def _attempt(task: bytes, announce: Callable[[int | None], None]) -> tuple[bytes | None, int | None, str]:
    """Run the task in one child. Returns its answer or, if it died, the position of its batch and how it died."""
    with tempfile.TemporaryDirectory(prefix="deeptail-") as name:
        folder = Path(name)
        (folder / "task").write_bytes(task)
        with python_process(__name__) as child:
            assert child.stdin is not None
            cause = ""
            try:
                os.write(child.stdin.fileno(), os.fsencode(name) + b"\n")
                cause = _watch(child, lambda: announce(_position(folder)))
            except (BrokenPipeError, psutil.Error):
                child.wait()
            finally:
                child.kill()
        if child.returncode == 0 and (folder / "reply").exists() and (reply := (folder / "reply").read_bytes()):
            return reply, None, ""
        position = _position(folder)
        if child.returncode < 0:
            cause = cause or f"was ended by signal {-child.returncode} ({signal.strsignal(-child.returncode)})"
        return None, None if position == OPENING else position, cause or f"exited with status {child.returncode}"


def _position(folder: Path) -> int | None:
    """The position of the batch that a child is running, or None while it unpickles its task."""
    try:
        written = (folder / "position").read_bytes()
    except FileNotFoundError:
        return OPENING
    return int.from_bytes(written, signed=True) if written else None


def _watch(child: subprocess.Popen[bytes], look: Callable[[], None]) -> str:
    """Wait for the child, and kill it near the memory limit, at which a container would kill the worker too."""
    limit = 0.85 * usable_memory() - psutil.Process().memory_info().rss
    process = psutil.Process(child.pid)
    while True:
        try:
            child.wait(0.02)
            return ""
        except subprocess.TimeoutExpired:
            look()
            if process.memory_info().rss > limit:
                child.kill()
                child.wait()
                return _OUT_OF_MEMORY


def _child(folder: Path) -> None:
    exit_when_closed(sys.stdin.fileno())
    marker = os.open(folder / "position", os.O_WRONLY | os.O_CREAT, 0o600)

    def announce(position: int) -> None:
        os.pwrite(marker, position.to_bytes(8, signed=True), 0)

    with open(folder / "reply", "wb") as reply:  # first, as the task may leave no file to be opened
        reply.write(answer((folder / "task").read_bytes(), announce, is_fresh=True))


if __name__ == "__main__":
    if line := sys.stdin.buffer.readline():
        _child(Path(os.fsdecode(line[:-1])))
    sys.stdout.flush()
    os._exit(0)
