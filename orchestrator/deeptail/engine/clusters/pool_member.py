"""How a worker in one of deeptail's pools makes way for a fresh process when it leaks memory or is stuck."""

import asyncio
import contextlib
import os
import signal
import time
from typing import TYPE_CHECKING

import psutil

if TYPE_CHECKING:
    from distributed import Worker

# Seconds that a worker which leaves waits for its last reply to be fetched.
_LINGER = 5.0


def private_memory(pid: int | None = None) -> int:
    """The resident bytes of a process, without the files that it has mapped."""
    found = psutil.Process(pid).memory_info()
    return int(found.rss - getattr(found, "shared", 0))


class PoolMember:
    """A worker process of a pool. It watches its own memory, and can leave the pool to be replaced."""

    current: "PoolMember | None" = None  # of this process; a worker of a user's own cluster has none

    def __init__(self, memory: int, to_pool: int) -> None:
        """`memory` is the worker's share in bytes, and `to_pool` the pipe on which it asks for a replacement."""
        self._memory, self._to_pool = memory, to_pool
        self._baseline: int | None = None
        self._is_leaving = False

    @property
    def has_run_task(self) -> bool:
        return self._baseline is not None

    def has_grown(self, share: float) -> bool:
        """Whether the process has used up this `share` of the memory that was free for it after its first task."""
        if self._baseline is None:
            return False
        # Where the study alone nearly fills a worker, replacing it for every little growth would gain nothing.
        room = max(self._memory - self._baseline, self._baseline)
        return private_memory() - self._baseline > share * room

    def after_task(self, worker: "Worker") -> None:
        """Leave the pool if memory has leaked. Raises if no file can be opened, as the reply could then not be sent."""
        if self.has_grown(0.5):
            self.leave(worker)
        self._baseline = self._baseline or private_memory()

    def leave(self, worker: "Worker") -> None:
        """Take no further task, and end after the one that is running. The pool then starts another worker."""
        from distributed.core import Status

        worker.loop.add_callback(setattr, worker, "status", Status.paused)
        self._is_leaving = True

    def request_replacement(self, worker: "Worker") -> None:
        """Leave the pool, and have another worker started at once, as the running task may never end."""
        self.leave(worker)
        os.write(self._to_pool, b"%d\n" % os.getpid())

    def set_kill_timer(self, seconds: float) -> None:
        """Have the operating system end this process in `seconds`, unless this is called again. Zero cancels the timer.

        No Python thread could do that while compiled code holds the interpreter's lock.
        """
        signal.setitimer(signal.ITIMER_REAL, seconds)

    async def wait_until_done(self, worker: "Worker") -> None:
        """Wait until the worker has closed, or has left the pool and handed over its last reply."""
        from distributed.core import Status

        while worker.status not in (Status.closing, Status.closed, Status.failed):
            if self._is_leaving and not worker.state.executing_count:
                deadline = time.monotonic() + _LINGER
                while len(worker.data) and time.monotonic() < deadline:
                    await asyncio.sleep(0.01)
                # Otherwise the scheduler would blame the tasks that wait here for a death.
                with contextlib.suppress(OSError):
                    await asyncio.wait_for(worker.scheduler.retire_workers(workers=[worker.address]), 1)
                return
            await asyncio.sleep(0.2)
