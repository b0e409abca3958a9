"""A scheduler as a process of its own."""

import asyncio
import json
import logging
import signal
import tempfile
from collections.abc import Callable
from pathlib import Path

import dask

from deeptail.engine.clusters.addresses import is_loopback
from deeptail.engine.clusters.cluster import ClusterError
from deeptail.engine.clusters.options import dashboard_port, scheduler_config, scheduler_options
from deeptail.engine.clusters.servers import Scheduler
from deeptail.engine.clusters.tls import keys_in, personal_keys
from deeptail_storage.errors import InputError
from deeptail_storage.runs.durable import remove, staged


def serve_scheduler(
    host: str, port: int, file: Path | None, tls: Path | None, dashboard: int | None, say: Callable[[str], None]
) -> None:
    """Serve until SIGTERM or Ctrl-C."""
    dashboard = dashboard_port(dashboard)
    try:
        local = is_loopback(host)
    except OSError:
        raise InputError(f"--host {host} does not resolve; give a name or an address of this machine") from None
    if tls is None and not local:
        raise InputError(
            f"whoever can reach a scheduler on {host} could run code as you, so the other machines need its key; "
            "make one with `deeptail cluster keys DIR` and give --tls DIR"
        )
    keys = keys_in(tls or personal_keys())

    async def serve() -> None:
        stopped = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stopped.set)
        try:
            scheduler = await Scheduler(**scheduler_options(host, port, keys, dashboard))
        except (OSError, RuntimeError) as error:
            cause = error.__cause__ or error
            raise ClusterError(f"cannot listen on {host}:{port} ({cause}); give another --host or --port") from None
        try:
            if file is not None:
                with staged(file) as draft:
                    draft.write_text(json.dumps({"type": "Scheduler", "address": scheduler.address}))
            say(f"scheduler at {scheduler.address}")
            await stopped.wait()
        finally:
            if file is not None:
                remove(file)
            logging.disable(logging.CRITICAL)  # closing logs a traceback for each worker that is out of reach
            await scheduler.close()

    if file is not None and file.is_dir():
        raise InputError(f"{file}: is a folder; give --scheduler-file the name of a file")
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    logging.getLogger("distributed").setLevel(logging.WARNING)
    # Probes of the port hang up without a word.
    logging.getLogger("distributed.comm.tcp").addFilter(lambda record: "EOF" not in record.getMessage())
    with (
        tempfile.TemporaryDirectory(prefix="deeptail-") as scratch,
        dask.config.set(scheduler_config(dashboard, scratch)),
    ):
        asyncio.run(serve())
