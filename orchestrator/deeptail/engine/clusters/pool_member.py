"""A worker's place in one of deeptail's pools, which it gives up to a fresh process when it is worn or held up."""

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
    """Bytes, without the files that the process has mapped."""
    found = psutil.Process(pid).memory_info()
    return int(found.rss - getattr(found, "shared", 0))


class PoolMember:
    current: "PoolMember | None" = None  # of this process; a worker of a user's own cluster has none

    def __init__(self, memory: int, to_pool: int) -> None:
        """`memory` is the worker's share, and `to_pool` the pipe on which it asks for a stand-in."""
        self._memory, self._to_pool = memory, to_pool
        self._settled_at: int | None = None
        self._is_leaving = False

    @property
    def is_used(self) -> bool:
        return self._settled_at is not None

    def has_grown(self, share: float) -> bool:
        """Whether the process has taken up this share of the room that it had after its first task."""
        if self._settled_at is None:
            return False
        # Where the study alone nearly fills a worker, replacing it for every little growth would gain nothing.
        room = max(self._memory - self._settled_at, self._settled_at)
        return private_memory() - self._settled_at > share * room

    def after_task(self, worker: "Worker") -> None:
        """Raises if the process cannot even open a file, as it then could not send its reply."""
        if self.has_grown(0.5):
            self.leave(worker)
        self._settled_at = self._settled_at or private_memory()

    def leave(self, worker: "Worker") -> None:
        """Take no further task, and end after the one that is running. The pool then starts another worker."""
        from distributed.core import Status

        worker.loop.add_callback(setattr, worker, "status", Status.paused)
        self._is_leaving = True

    def step_aside(self, worker: "Worker") -> None:
        """Leave, and have the other worker started at once, as the running task may never end."""
        self.leave(worker)
        os.write(self._to_pool, b"%d\n" % os.getpid())

    def end_unless_heard_from(self, seconds: float) -> None:
        """Compiled code can hold the interpreter, and then only the kernel can act. Zero calls it off."""
        signal.setitimer(signal.ITIMER_REAL, seconds)

    async def occupy(self, worker: "Worker") -> None:
        """Returns when the process should end."""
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
