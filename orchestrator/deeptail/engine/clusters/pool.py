"""A pool of workers on one machine: a process that loads the libraries once, forks the workers and replaces the dead.

Dask's own way, multiprocessing, imports the user's script again in each worker, which a script without a
``__main__`` guard does not survive, and loads every library once a worker.
"""

import asyncio
import contextlib
import errno
import gc
import importlib
import json
import logging
import os
import select
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable, Coroutine
from functools import partial
from typing import NoReturn

from deeptail.engine.clusters.memory import shortage
from deeptail.engine.clusters.resources import usable_memory
from deeptail.engine.clusters.tls import Keys, security

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)
# Seconds that a worker tries to reach its scheduler.
CONNECT_SECONDS = 60.0

_PRELOADED = ("deeptail.engine.clusters.servers", "deeptail.engine.worker.watch", "deeptail_estimators.registry")
_UNREACHABLE = 69  # EX_UNAVAILABLE of sysexits.h
_LEAST_WORKER_BYTES = 50 << 20
_DASK_CONFIG = {
    "distributed.worker.profile.enabled": False,
    "distributed.worker.http.routes": [],
    "distributed.admin.tick.limit": "1d",
    # An idle worker would otherwise wake fifty times a second, to time its own loop and to look at its process.
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.memory.monitor-interval": "5s",
    # Results are tiny, so spilling or pausing would free nothing.
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
}


def python_process(module: str, *arguments: str) -> subprocess.Popen[bytes]:
    """Run a module with this process's import path and one BLAS thread, out of reach of the terminal's Ctrl-C."""
    path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],
        stdin=subprocess.PIPE,
        env={**os.environ, **ONE_THREAD, "PYTHONPATH": path},
        start_new_session=True,
    )


def exit_when_closed(descriptor: int) -> None:
    """End this process once the other end of a pipe is closed, which even ``kill -9`` of its owner does."""

    def watch() -> None:
        while os.read(descriptor, 1):
            pass
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()


def serve(
    scheduler: str, count: int, *, keys: Keys, patience: float = CONNECT_SECONDS, owner: int | None = None
) -> bool:
    """Keep `count` workers running. Returns when none can reach the scheduler, and says whether any ever did.

    `scheduler` is an address or a scheduler file. The workers end with this process. If there is a pipe from an
    `owner`, each of its lines says how many of the `count` are wanted by now, and all ends when it closes.

    A worker that is stuck in a slow batch asks for a replacement, and gets one as soon as there is memory for it.
    """
    parent_pipe, held = os.pipe()
    requests, to_pool = os.pipe()
    # Dask imports from its scratch folder, which by default all users share.
    scratch = tempfile.mkdtemp(prefix="deeptail-")
    work = partial(_run_worker, scheduler, count, keys, patience, scratch, to_pool)
    running: set[int] = set()
    stuck: set[int] = set()
    replaced: set[int] = set()  # stuck workers for which another has been started
    wanted, reached, given_up = count if owner is None else 0, False, 0

    def end(*arguments: object) -> NoReturn:
        # Waiting for the workers leaves no zombies, and lets SLURM and ``time`` count their CPU time.
        for pid in running:
            with contextlib.suppress(ProcessLookupError, ChildProcessError):
                os.kill(pid, signal.SIGKILL)
                os.waitpid(pid, 0)
        shutil.rmtree(scratch, ignore_errors=True)
        os._exit(0)

    signal.signal(signal.SIGTERM, end)
    signal.signal(signal.SIGINT, end)
    while not given_up or given_up < wanted:
        while len(running - replaced) < wanted - given_up:
            if (pid := os.fork()) == 0:
                running.clear()
                os.close(held)
                _work(work, parent_pipe)
            running.add(pid)
        readable = select.select([requests] if owner is None else [requests, owner], [], [], 0.1)[0]
        if owner is not None and owner in readable:
            wanted = int(_read_line(owner) or end())
        if requests in readable:
            stuck |= {int(_read_line(requests))} & (running - replaced)
        if stuck and _has_memory_for_another(running):
            replaced.add(stuck.pop())
        with contextlib.suppress(ChildProcessError):
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                if ended[0] in running:  # the first process of a container inherits orphans too
                    for pids in (running, stuck, replaced):
                        pids.discard(ended[0])
                    given_up += (unreachable := os.waitstatus_to_exitcode(ended[1]) == _UNREACHABLE)
                    reached |= not unreachable
    shutil.rmtree(scratch, ignore_errors=True)
    return reached


def _has_memory_for_another(running: set[int]) -> bool:
    """Whether there is memory for one more worker like the largest."""
    import psutil

    from deeptail.engine.clusters.pool_member import private_memory

    try:
        sizes = [private_memory(pid) for pid in running]
    except psutil.Error:
        return False
    # Each worker's size includes the libraries, which they share with this process.
    shared = private_memory()
    used, more = shared + sum(max(size - shared, 0) for size in sizes), max(max(sizes) - shared, _LEAST_WORKER_BYTES)
    return more < min(0.8 * usable_memory() - used, 0.5 * psutil.virtual_memory().available)


def preload(*modules: str) -> None:
    """Import the libraries and start numba before `serve` forks, so that no worker has to at its first task."""
    # A process that forks should have one thread, and Arrow's allocator would start another.
    os.environ.setdefault("JE_ARROW_MALLOC_CONF", "background_thread:false")
    gc.disable()
    for module in (*_PRELOADED, *modules):
        importlib.import_module(module)
    # The first kernel to be called, even a cached one, loads the rest of numba.
    importlib.import_module("numba").njit(lambda: None)()
    gc.freeze()  # keeps the collector from copying the pages that the workers share
    gc.enable()


def _read_line(descriptor: int) -> bytes:
    """Read one line and nothing beyond it, so that `select` still reports the next."""
    line = b""
    while (byte := os.read(descriptor, 1)) not in b"\n":
        line += byte
    return line


def _work(work: Callable[[], Coroutine], parent_pipe: int) -> NoReturn:
    status = _UNREACHABLE
    try:
        exit_when_closed(parent_pipe)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        asyncio.run(work())
        status = 0
    except OSError:
        pass
    except BaseException as error:
        print(f"a worker {why}" if (why := shortage(error)) else traceback.format_exc(), file=sys.stderr, flush=True)
    finally:
        os._exit(status)


async def _run_worker(scheduler: str, count: int, keys: Keys, patience: float, scratch: str, to_pool: int) -> None:
    import dask
    from distributed.utils import get_ip

    from deeptail.engine.clusters.addresses import is_loopback, probe, scheduler_address
    from deeptail.engine.clusters.pool_member import PoolMember
    from deeptail.engine.clusters.servers import Worker

    dask.config.set(_DASK_CONFIG)
    logging.disable(logging.CRITICAL)  # the driver reports what happens to workers
    deadline = time.monotonic() + patience
    while True:
        with contextlib.suppress(OSError):  # the scheduler, its file or its name in the DNS may come later
            if address := scheduler_address(scheduler, has_key=True):
                target = probe(address)
                # Listen only on the interface that faces the scheduler.
                host = "127.0.0.1" if is_loopback(target) else get_ip(target)
                break
        if time.monotonic() > deadline:
            raise TimeoutError
        await asyncio.sleep(0.2)
    PoolMember.current = member = PoolMember(usable_memory() // count, to_pool)
    worker = await Worker(
        address,
        host=host,
        protocol="tls",
        security=security(keys),
        nthreads=1,
        name=f"{os.uname().nodename}-{os.getpid()}",
        memory_limit=usable_memory() // count,
        local_directory=scratch,
        death_timeout=max(1.0, deadline - time.monotonic()),
    )
    try:
        await member.wait_until_done(worker)
    finally:
        # It has reached the scheduler, so it is replaced whatever ends it. An orderly close would wait for the running
        # task, and for a scheduler that is gone.
        os._exit(0)


if __name__ == "__main__":
    # A local cluster starts this before it has a scheduler, and sends the arguments once it has one.
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    try:
        preload(*sys.argv[1:])
    except Exception as error:
        if shortage(error):
            os._exit(errno.ENOMEM)  # the driver says so
        raise
    if line := _read_line(sys.stdin.fileno()):
        serve(**json.loads(line), owner=sys.stdin.fileno())
    os._exit(0)
