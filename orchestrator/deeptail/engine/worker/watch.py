"""Watching a task on its worker, so that a batch which hangs is reported and delays no other.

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
from deeptail_estimators.jit import cache

_TICK = 0.25
# Importing, compiling and opening the study are done once and are in no forecast, so they get so many times as long.
_PREPARING_FACTOR = 12
_PREPARING_FILES = ("importlib._bootstrap", "numba/core/dispatcher.py", cache.__file__)

_thread_local = threading.local()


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


class _TaskProgress:
    """The position of the batch that a task is running, and when it began. It is None until the task is unpickled."""

    def __init__(self, position: int | None) -> None:
        self.last: tuple[int | None, float] = position, time.monotonic()
        self.is_withdrawn = False

    def announce(self, position: int | None) -> None:
        if self.is_withdrawn:
            raise Withdrawn
        if position != self.last[0]:
            self.last = position, time.monotonic()

    def is_overdue(self, overdue_after: float, thread: threading.Thread) -> bool:
        position, since = self.last
        if (waited := time.monotonic() - since) < overdue_after:
            return False
        frames = traceback.walk_stack(sys._current_frames()[thread.ident or 0])  # noqa: SLF001  (public by its docs)
        is_preparing = any(part in frame.f_code.co_filename for frame, _ in frames for part in _PREPARING_FILES)
        if is_preparing or position == OPENING:
            return waited > _PREPARING_FACTOR * overdue_after
        return True


def run_watched(worker: Worker, task: bytes, isolated: bool, overdue_after: float, topic: str) -> bytes:
    """Run a task, and return its pickled reply.

    If a batch takes over `overdue_after` seconds, a Dask event under `topic` tells the driver which.

    A worker that has run out of memory, threads or open files raises `MemoryError` with its address.
    """
    member = PoolMember.current
    if member and isolated and member.has_grown(0.1):
        # What has leaked here would be held against the child.
        member.leave(worker)
        raise Reschedule
    try:
        reply = _wait_for(worker, task, isolated, overdue_after, topic)
        if member:
            member.after_task(worker)
        return reply
    except Exception as error:
        if not is_exhaustion(error):
            raise
        if member:
            member.leave(worker)
            if isolated and member.has_run_task:
                raise Reschedule from None
        # An error travels on a connection that is open already, whereas a reply may need a new one.
        raise MemoryError(worker.address) from None
    finally:
        if member:
            member.set_kill_timer(0)


def _wait_for(worker: Worker, task: bytes, isolated: bool, overdue_after: float, topic: str) -> bytes:
    key, progress = worker.get_current_task(), _TaskProgress(OPENING if isolated else None)
    # A child process holds up only this thread, and its worker can go on.
    member = None if isolated else PoolMember.current
    runner = _thread_local.runner = getattr(_thread_local, "runner", None) or _Runner()

    def reset_kill_timer() -> None:
        if member and math.isfinite(overdue_after):
            member.set_kill_timer(overdue_after + 2 * _TICK)

    reset_kill_timer()
    future = runner.submit(partial(run_isolated if isolated else answer, task, progress.announce))
    while not progress.is_overdue(overdue_after, runner.thread):
        if wait([future], _TICK).done:
            return future.result()
        reset_kill_timer()

    worker.log_event(topic, {"key": key, "position": progress.last[0], "seconds": time.monotonic() - progress.last[1]})
    del _thread_local.runner
    if member:
        member.set_kill_timer(0)
        member.request_replacement(worker)
    else:
        with contextlib.suppress(AttributeError):  # only Dask's own thread pool supports this
            secede()
    while not wait([future], _TICK).done:
        if (known := worker.state.tasks.get(key)) is None or known.state == "cancelled":
            progress.is_withdrawn = True
            raise Reschedule
    return future.result()
