"""Watching a task on its worker, so that a batch which hangs is named and holds up no other.

A hang cannot be told from slow work, so an overdue batch runs on, and its reply counts if it ever comes. Dask's thread
only waits for it, and so is free to tell the driver and to make room for other tasks.
"""

import contextlib
import math
import queue
import sys
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import partial

from distributed import Reschedule, Worker, secede
from distributed.utils import thread_state

from deeptail.engine.clusters.memory import is_exhaustion
from deeptail.engine.clusters.pool_member import PoolMember
from deeptail.engine.worker.isolation import run_isolated
from deeptail.engine.worker.task import OPENING, Withdrawn, answer

_TICK = 0.25
# Importing, compiling and opening the study are done once and are in no forecast, so they get so many times as long.
_PREPARING = 12
_PREPARING_FILES = ("importlib._bootstrap", "numba/core/dispatcher.py", "kernels/cache.py")

_own = threading.local()


class _Runner:
    """The thread that runs the tasks of one of Dask's threads, and keeps their study. It ends when it is dropped."""

    def __init__(self) -> None:
        self._calls: queue.SimpleQueue = queue.SimpleQueue()
        self.thread = threading.Thread(target=self._serve, args=[self._calls], name="deeptail-task", daemon=True)
        self.thread.start()

    def __del__(self) -> None:
        self._calls.put(None)

    def submit(self, call: Callable[[], bytes]) -> Future:
        self._calls.put((call, future := Future[bytes](), dict(vars(thread_state))))
        return future

    @staticmethod
    def _serve(calls: queue.SimpleQueue) -> None:
        for call, future, state in iter(calls.get, None):
            vars(thread_state).update(state)  # a user's code may ask Dask for its worker
            try:
                future.set_result(call())
            except BaseException as error:
                future.set_exception(error)
            del call, future


class _Trail:
    """Where a task has got to, and since when. The position is None until the task has been unpickled."""

    def __init__(self, position: int | None) -> None:
        self.last: tuple[int | None, float] = position, time.monotonic()
        self.is_withdrawn = False

    def announce(self, position: int | None) -> None:
        if self.is_withdrawn:
            raise Withdrawn
        if position != self.last[0]:
            self.last = position, time.monotonic()

    def is_overdue(self, patience: float, thread: threading.Thread) -> bool:
        position, since = self.last
        if (waited := time.monotonic() - since) < patience:
            return False
        frames = traceback.walk_stack(sys._current_frames()[thread.ident or 0])  # noqa: SLF001  (public by its docs)
        is_preparing = any(part in frame.f_code.co_filename for frame, _ in frames for part in _PREPARING_FILES)
        if is_preparing or position == OPENING:
            return waited > _PREPARING * patience
        return True


def run_watched(worker: Worker, task: bytes, isolated: bool, patience: float, topic: str) -> bytes:
    """The task's pickled reply. If one batch takes over `patience` seconds, an event under `topic` says which.

    A worker that has run out of memory, threads or open files raises `MemoryError` with its address.
    """
    seat = PoolMember.current
    if seat and isolated and seat.has_grown(0.1):
        # What has leaked here would be held against the child.
        seat.leave(worker)
        raise Reschedule
    try:
        reply = _wait_for(worker, task, isolated, patience, topic)
        if seat:
            seat.after_task(worker)
        return reply
    except Exception as error:
        if not is_exhaustion(error):
            raise
        if seat:
            seat.leave(worker)
            if isolated and seat.is_used:
                raise Reschedule from None
        # An error travels on a connection that is open already, whereas a reply may need a new one.
        raise MemoryError(worker.address) from None
    finally:
        if seat:
            seat.end_unless_heard_from(0)


def _wait_for(worker: Worker, task: bytes, isolated: bool, patience: float, topic: str) -> bytes:
    key, trail = worker.get_current_task(), _Trail(OPENING if isolated else None)
    # A child process holds up only this thread, and its worker can go on.
    seat = None if isolated else PoolMember.current
    runner = _own.runner = getattr(_own, "runner", None) or _Runner()

    def report_in() -> None:
        if seat and math.isfinite(patience):
            seat.end_unless_heard_from(patience + 2 * _TICK)

    report_in()
    future = runner.submit(partial(run_isolated if isolated else answer, task, trail.announce))
    while not trail.is_overdue(patience, runner.thread):
        if wait([future], _TICK).done:
            return future.result()
        report_in()

    worker.log_event(topic, {"key": key, "position": trail.last[0], "seconds": time.monotonic() - trail.last[1]})
    del _own.runner
    if seat:
        seat.end_unless_heard_from(0)
        seat.step_aside(worker)
    else:
        with contextlib.suppress(AttributeError):  # a worker with a thread pool other than Dask's has no way to
            secede()
    while not wait([future], _TICK).done:
        if (known := worker.state.tasks.get(key)) is None or known.state == "cancelled":
            trail.is_withdrawn = True
            raise Reschedule
    return future.result()
