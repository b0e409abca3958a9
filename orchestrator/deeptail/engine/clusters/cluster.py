"""The clusters that a run can use. Dask is imported only on connecting, so local workers get a head start."""

import contextlib
import errno
import json
import logging
import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from deeptail.engine.clusters.addresses import is_loopback, probe, scheduler_address
from deeptail.engine.clusters.options import dashboard_port, scheduler_config, scheduler_options
from deeptail.engine.clusters.pool import CONNECT_SECONDS, python_process
from deeptail.engine.clusters.resources import default_workers
from deeptail.engine.clusters.tls import Keys, keys_in, new_keys, personal_folder, security
from deeptail_storage.errors import InputError
from deeptail_storage.runs.paths import Place

if TYPE_CHECKING:
    from distributed import Client, SpecCluster


class ClusterError(RuntimeError):
    """The cluster cannot do the work. The message is one line: the cause and the remedy."""


class Cluster:
    """A source of workers, for use in a ``with`` block. It connects when the first task is due."""

    # Whether it may scale itself by the tasks that its scheduler holds.
    may_adapt = False

    def __init__(self, dashboard: int | None = None) -> None:
        self._exits, self._dashboard = contextlib.ExitStack(), dashboard_port(dashboard)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.release()

    def release(self) -> None:
        """Stop whatever was started for the run."""
        self._exits.close()

    def connect(self, folder: Place, warn: Callable[[str], None]) -> "Client | None":
        """Return a Dask client, or None if the scheduler cannot be reached yet. It takes a few seconds at most."""
        raise NotImplementedError

    def maintain(self, workers: int) -> None:
        """Replace the workers that were lost. The driver calls this about once a second with the number that it has."""

    def expect(self, tasks: int) -> None:
        """Start more workers if the `tasks` that no worker has been given yet call for them. The driver calls this
        often.
        """

    def why_waiting(self) -> str:
        """A phrase that tells the user why there are no workers."""
        raise NotImplementedError

    def _start_scheduler(self, host: str, keys: Keys) -> "Client":
        """Run a scheduler in this process."""
        import dask
        from distributed import Client, SpecCluster

        from deeptail.engine.clusters.servers import Scheduler

        self._exits.enter_context(_silence_dask())
        scratch = self._exits.enter_context(tempfile.TemporaryDirectory(prefix="deeptail-", ignore_cleanup_errors=True))
        options = scheduler_options(host, 0, keys, self._dashboard)
        with dask.config.set(scheduler_config(self._dashboard, scratch)):
            cluster = SpecCluster(scheduler={"cls": Scheduler, "options": options}, security=options["security"])
        self._exits.callback(_close, cluster)
        client = Client(cluster, set_as_default=False)
        self._exits.callback(_close, client)
        return client


class LocalCluster(Cluster):
    """A scheduler in this process, and a pool of workers that grows while there are tasks for more.

    All listen on loopback with TLS. The `keys` are new unless some are given, and reach the pool through a pipe.
    """

    def __init__(
        self,
        workers: int | None,
        *,
        preload: Sequence[str] = (),
        dashboard: int | None = None,
        keys: Keys | None = None,
    ) -> None:
        super().__init__(dashboard)
        self._workers, self._keys = workers, keys
        self._command = ["deeptail.engine.clusters.pool", *preload]
        self._pool_arguments: dict[str, Any] = {}
        self._started = 0
        self._failed_starts = 0

    def __enter__(self) -> Self:
        self._pool = python_process(*self._command)
        return self

    def release(self) -> None:
        self._end_pool()
        super().release()

    def connect(self, folder: Place, warn: Callable[[str], None]) -> "Client":
        client = self._start_scheduler("127.0.0.1", keys := self._keys or new_keys())
        self._pool_arguments = {
            "scheduler": client.scheduler.address,
            "count": self._workers or default_workers(),
            "keys": keys,
        }
        self._send_to_pool(self._pool_arguments)
        self.expect(2)
        return client

    def expect(self, tasks: int) -> None:
        # A worker takes about as long to start as a task does.
        if (wanted := min(tasks, self._pool_arguments["count"])) > self._started:
            self._started = wanted
            self._send_to_pool(wanted)

    def maintain(self, workers: int) -> None:
        if workers:
            self._failed_starts = 0
        if self._pool.poll() is None:
            return
        if self._pool.returncode == errno.ENOMEM:
            raise MemoryError("the local workers cannot load their libraries")
        self._failed_starts += 1
        if self._failed_starts > 5:
            raise ClusterError(
                f"the local workers keep ending as they start (status {self._pool.returncode}); "
                "see their messages above, and check that there is memory for them"
            )
        self._end_pool()
        self._pool = python_process(*self._command)
        self._send_to_pool(self._pool_arguments)
        self._send_to_pool(self._started)

    def why_waiting(self) -> str:
        return "the local workers are starting"

    def _send_to_pool(self, message: object) -> None:
        assert self._pool.stdin is not None
        with contextlib.suppress(BrokenPipeError):  # `maintain` starts another pool
            os.write(self._pool.stdin.fileno(), json.dumps(message).encode() + b"\n")

    def _end_pool(self) -> None:
        assert self._pool.stdin is not None
        self._pool.terminate()
        try:
            self._pool.wait(2)
        except subprocess.TimeoutExpired:
            os.killpg(self._pool.pid, signal.SIGKILL)
        self._pool.stdin.close()


class ClientCluster(Cluster):
    """The user's own client, which stays open."""

    may_adapt = True

    def __init__(self, client: object) -> None:
        from distributed import Client

        super().__init__()
        if not isinstance(client, Client):
            raise InputError(f"client is a {type(client).__name__}; give a distributed.Client, such as Client(cluster)")
        if client.asynchronous or client.status != "running":
            state = "asynchronous" if client.asynchronous else "closed"
            raise InputError(f"client is {state}; give a connected, blocking distributed.Client")
        self._client = client

    def connect(self, folder: Place, warn: Callable[[str], None]) -> "Client":
        return self._client

    def why_waiting(self) -> str:
        return "the client's cluster has none; start or scale it"


class RemoteCluster(Cluster):
    """A scheduler that runs elsewhere, given by its address or its scheduler file."""

    may_adapt = True

    def __init__(self, scheduler: str, tls: Path | None) -> None:
        super().__init__()
        if tls is not None:
            keys_in(tls)
        self._scheduler, self._tls = scheduler, tls
        self._waiting = ""
        self._deadline: float | None = None
        if address := scheduler_address(scheduler, tls is not None):
            self._keys_for(address)

    def _keys_for(self, address: str) -> Path | None:
        if not address.startswith("tls"):
            return None
        if self._tls is None and not os.path.exists(personal_folder()):
            raise InputError(f"the scheduler at {address} uses TLS; give the folder that holds its key with --tls")
        return self._tls or personal_folder()

    def connect(self, folder: Place, warn: Callable[[str], None]) -> "Client | None":
        from distributed import Client

        self._deadline = self._deadline or time.monotonic() + CONNECT_SECONDS
        address = scheduler_address(self._scheduler, self._tls is not None)
        try:
            if address is None:
                raise FileNotFoundError(0, "the file does not exist")
            host = probe(address)
        except OSError as error:
            self._waiting = f"no scheduler answers at {self._scheduler} ({error.strerror or 'timed out'})"
            if time.monotonic() > self._deadline:
                raise ClusterError(f"{self._waiting}; check the address, and that the scheduler runs") from None
            return None
        self._exits.enter_context(_silence_dask())
        keys = self._keys_for(address)
        try:
            client = Client(address, security=security(keys), set_as_default=False, timeout=5)
        except OSError:
            remedy = (
                "give --tls the folder that the scheduler has" if keys else "if it uses TLS, give its tls:// address"
            )
            raise InputError(f"the scheduler at {address} refused the connection; {remedy}") from None
        self._exits.callback(_close, client)
        if keys is None and not is_loopback(host):
            warn(f"the scheduler at {address} does not use TLS, so whoever can reach it can run code on the cluster")
        command = "deeptail cluster worker" if keys else "dask worker"
        self._waiting = f"none has joined the scheduler at {address}; start some with `{command}`"
        return client

    def why_waiting(self) -> str:
        return self._waiting


@contextlib.contextmanager
def _silence_dask() -> Iterator[None]:
    """Turn Dask's logging off. It logs a traceback for each lost worker, and the driver reports what matters itself."""
    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client", "tornado", "asyncio")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _close(dask_object: "Client | SpecCluster") -> None:
    with contextlib.suppress(OSError):  # a timeout is one too
        dask_object.close(timeout=2)
