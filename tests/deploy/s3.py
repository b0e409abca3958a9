"""A real S3 server on loopback, behind a relay that can be made to misbehave."""

import contextlib
import os
import shutil
import socket
import socketserver
import sys
import threading
import time
from pathlib import Path

from tests.deploy.support import free_port
from tests.orchestrator.driver.support import started, wait_until

BUCKET, KEY, SECRET = "runs", "key-of-the-tests", "secret-of-the-tests"
PROGRAM = shutil.which("minio", path=f"{os.environ['PATH']}:{sys.prefix}-s3/bin")
_UNAVAILABLE = b"HTTP/1.1 503 Service Unavailable\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"


class Relay(socketserver.ThreadingTCPServer):
    """`fault` is called with each piece of a request, and may give "503", "gone" or seconds to wait."""

    daemon_threads = True
    request_queue_size = 128

    def __init__(self, target):
        super().__init__(("127.0.0.1", 0), _Connection)
        self.target, self.fault = target, lambda piece: None

    @property
    def variables(self):
        endpoint = f"http://127.0.0.1:{self.server_address[1]}"
        keys = {"AWS_ACCESS_KEY_ID": KEY, "AWS_SECRET_ACCESS_KEY": SECRET}
        return keys | {"AWS_ENDPOINT_URL": endpoint, "NO_PROXY": "127.0.0.1", "no_proxy": "127.0.0.1"}


class _Connection(socketserver.BaseRequestHandler):
    def handle(self):
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", self.server.target)) as server:
            for end in (server, self.request):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=self._answer, args=[server], daemon=True).start()
            while (piece := self.request.recv(1 << 16)) and (fault := self.server.fault(piece)) != "gone":
                if fault == "503":
                    self.request.sendall(_UNAVAILABLE)
                    break
                time.sleep(fault or 0)
                server.sendall(piece)
            server.shutdown(socket.SHUT_RDWR)

    def _answer(self, server):
        with contextlib.suppress(OSError):
            while piece := server.recv(1 << 16):
                self.request.sendall(piece)
        with contextlib.suppress(OSError):
            self.request.shutdown(socket.SHUT_RDWR)


def server_command(folder: Path, address: str):
    """With the variables that it needs, which also keep it from calling home."""
    (folder / "data" / BUCKET).mkdir(parents=True)
    quiet = dict.fromkeys(("MINIO_UPDATE", "MINIO_BROWSER", "MINIO_CALLHOME_ENABLE"), "off")
    command = [PROGRAM, "server", folder / "data", "--address", address, "--certs-dir", folder / "certs"]
    return command, quiet | {"MINIO_ROOT_USER": KEY, "MINIO_ROOT_PASSWORD": SECRET, "HOME": str(folder)}


@contextlib.contextmanager
def running(folder):
    port, log = free_port(), folder / "log"
    command, variables = server_command(folder, f"127.0.0.1:{port}")
    with started(command, log, variables) as server, Relay(port) as relay:
        wait_until(lambda: "API:" in log.read_text() or server.poll() is not None, 60)
        assert server.poll() is None, log.read_text()
        threading.Thread(target=relay.serve_forever, daemon=True).start()
        relay.pid = server.pid
        try:
            yield relay
        finally:
            relay.shutdown()
