"""How deeptail's schedulers are set up, and their dashboard."""

import socket
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from deeptail.clusters.tls import security
from deeptail.settings import whole_number
from deeptail.storage.errors import InputError


def scheduler_config(dashboard: int | None) -> dict[str, Any]:
    return {
        "distributed.scheduler.http.routes": ["distributed.http.statics"] if dashboard else [],
        "distributed.scheduler.active-memory-manager.start": False,
        "distributed.scheduler.work-stealing-interval": "100ms",
        "distributed.worker.profile.enabled": False,
    }


def scheduler_options(host: str, port: int, tls: Path | None, dashboard: int | None) -> dict[str, Any]:
    return {
        "host": host,
        "port": port,
        "protocol": "tls" if tls else "tcp",
        "security": security(tls),
        # A task that has been on two dying workers comes back to the driver, which finds out why.
        "allowed_failures": 1,
        # Dask opens an HTTP port even without a dashboard, by default on every interface.
        "dashboard": bool(dashboard),
        "dashboard_address": f"127.0.0.1:{dashboard or 0}",
    }


def dashboard_port(given: Any) -> int | None:
    """Dask would fall back on any other port, or on a page that asks for bokeh."""
    if given is None:
        return None
    port = whole_number("dashboard", given, least=1)
    if find_spec("bokeh") is None:
        raise InputError("the dashboard needs the bokeh package; install deeptail's dashboard extra")
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except (OSError, OverflowError):
        raise InputError(f"the dashboard cannot listen on 127.0.0.1:{port}; give another port, such as 8787") from None
    return port
