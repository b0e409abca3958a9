"""How deeptail's schedulers are set up, and their dashboard."""

import socket
import sys
from importlib.util import find_spec
from typing import Any

from deeptail.engine.clusters.tls import Keys, security
from deeptail.engine.settings import whole_number
from deeptail_storage.errors import InputError


def scheduler_config(dashboard: int | None, scratch: str) -> dict[str, Any]:
    """Dask's configuration for a scheduler.

    `scratch` must be a private folder: Dask imports from its scratch folder, which by default all users share.
    """
    return {
        "temporary-directory": scratch,
        "distributed.scheduler.http.routes": ["distributed.http.statics"] if dashboard else [],
        "distributed.scheduler.active-memory-manager.start": False,
        "distributed.scheduler.work-stealing-interval": "100ms",
        "distributed.worker.profile.enabled": False,
    }


def scheduler_options(host: str, port: int, keys: Keys, dashboard: int | None) -> dict[str, Any]:
    return {
        "host": host,
        "port": port,
        "protocol": "tls",
        "security": security(keys),
        # A task that has been on two dying workers comes back to the driver, which finds out why.
        "allowed_failures": 1,
        "dashboard": dashboard,
    }


def dashboard_port(given: int | None) -> int | None:
    """Check that the dashboard can be served on this port. Dask would silently take another, or show no dashboard."""
    if given is None:
        return None
    port = whole_number("dashboard", given, least=1)
    if find_spec("bokeh") is None:
        raise InputError("the dashboard needs the bokeh package; install deeptail's dashboard extra")
    if sys.platform != "linux":
        raise InputError("the dashboard can be kept from other users only on Linux; leave it out")
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except (OSError, OverflowError):
        raise InputError(f"the dashboard cannot listen on 127.0.0.1:{port}; give another port, such as 8787") from None
    return port
