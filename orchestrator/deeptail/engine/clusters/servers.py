"""Dask's scheduler and worker, without the HTTP port that Dask opens for anybody even when there is no dashboard."""

import os
import socket
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import distributed

if TYPE_CHECKING:
    from tornado.iostream import IOStream

_ESTABLISHED = "01"


class Worker(distributed.Worker):
    def start_http_server(self, *arguments: Any, **options: Any) -> None:
        """Start no server, as a worker has no pages to serve."""


class Scheduler(distributed.Scheduler):
    """A scheduler that serves HTTP only if it is given a `dashboard` port, and then only to its owner and root."""

    def __init__(self, *, dashboard: int | None, **options: Any) -> None:
        self._has_dashboard = dashboard is not None
        super().__init__(dashboard=self._has_dashboard, dashboard_address=f"127.0.0.1:{dashboard or 0}", **options)

    def start_http_server(self, *arguments: Any, **options: Any) -> None:
        if not self._has_dashboard:
            return
        super().start_http_server(*arguments, **options)
        serve = self.http_server.handle_stream

        def admit(stream: "IOStream", address: tuple[str, int]) -> None:
            if _user_at(address, stream.socket.getsockname()) in (os.geteuid(), 0):
                serve(stream, address)
            else:
                stream.close()

        self.http_server.handle_stream = admit


def _user_at(peer: tuple[str, int], own: tuple[str, int]) -> int | None:
    """The user who holds the other end of a connection within this machine, according to the kernel."""
    # A socket of IPv6 that has connected to an address of IPv4 is listed with the former.
    for table, prefix in (("tcp", b""), ("tcp6", bytes(10) + b"\xff\xff")):
        # A socket that has been closed is listed as root's, so the state matters.
        wanted = [_proc_net_address(prefix, *peer), _proc_net_address(prefix, *own), _ESTABLISHED]
        if (path := Path("/proc/net", table)).exists():
            for fields in map(str.split, path.read_text().splitlines()):
                if fields[1:4] == wanted:
                    return int(fields[7])
    return None


def _proc_net_address(prefix: bytes, host: str, port: int) -> str:
    packed = prefix + socket.inet_aton(host)
    words = (int.from_bytes(packed[start : start + 4], sys.byteorder) for start in range(0, len(packed), 4))
    return "".join(f"{word:08X}" for word in words) + f":{port:04X}"
