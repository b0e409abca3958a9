"""A real S3 server on loopback, behind a relay that can be made to misbehave."""

import contextlib
import datetime
import ipaddress
import os
import shutil
import socket
import socketserver
import struct
import sys
import threading
import time
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.deploy.support import free_port
from tests.orchestrator.engine.driver.support import started, wait_until

BUCKET, KEY, SECRET = "runs", "key-of-the-tests", "secret-of-the-tests"
PROGRAM = shutil.which("minio", path=f"{os.environ['PATH']}:{sys.prefix}-s3/bin")


def answer(status, code="", body=""):
    """A whole HTTP answer, with one of S3's error codes or any other body."""
    body = f"<Error><Code>{code}</Code><Message>For {KEY}</Message></Error>" if code else body
    return f"HTTP/1.1 {status} Whatever\r\nContent-Length: {len(body)}\r\nConnection: close\r\n\r\n{body}".encode()


class Relay(socketserver.ThreadingTCPServer):
    """`fault` is called with each piece of a request, and may give seconds to wait, an `answer` of its own, or a word.

    After "gone", "reset" and "stalled" the server never sees the piece. After "answer reset" and "answer stalled" it
    acts on the request, and the client never hears so.
    """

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
    answer_fault = None

    def handle(self):
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", self.server.target)) as server:
            for end in (server, self.request):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=self._answer, args=[server], daemon=True).start()
            while (piece := self.request.recv(1 << 16)) and (fault := self.server.fault(piece)) != "gone":
                if isinstance(fault, bytes):
                    self.request.sendall(fault)
                if isinstance(fault, bytes) or fault == "stalled":
                    while self.request.recv(1 << 16):
                        pass
                    break
                if fault == "reset":
                    self._reset()
                    break
                if isinstance(fault, str):
                    self.answer_fault = fault
                else:
                    time.sleep(fault or 0)
                server.sendall(piece)
            server.shutdown(socket.SHUT_RDWR)

    def _answer(self, server):
        with contextlib.suppress(OSError):
            while piece := server.recv(1 << 16):
                if self.answer_fault == "answer reset":
                    self._reset()
                elif self.answer_fault is None:
                    self.request.sendall(piece)
        with contextlib.suppress(OSError):
            self.request.shutdown(socket.SHUT_RDWR)

    def _reset(self):
        self.request.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.request.shutdown(socket.SHUT_RD)  # which wakes the thread that reads it, and sends nothing
        self.request.close()


def make_certificates(folder):
    """Give the server in `folder` a certificate for 127.0.0.1 from a private CA. Returns the CA's file."""
    (folder / "certs").mkdir(parents=True)
    keys = {name: ec.generate_private_key(ec.SECP256R1()) for name in ("ca", "store")}
    names = {name: x509.Name.from_rfc4514_string(f"CN={name}") for name in keys}
    now, day, pem = datetime.datetime.now(datetime.UTC), datetime.timedelta(1), serialization.Encoding.PEM
    for name, file in (("ca", "ca.pem"), ("store", "certs/public.crt")):
        certificate = (
            x509.CertificateBuilder(names["ca"], names[name], keys[name].public_key(), x509.random_serial_number())
            .not_valid_before(now - day)
            .not_valid_after(now + day)
            .add_extension(x509.BasicConstraints(name == "ca", None), critical=True)
            .add_extension(x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]), False)
        )
        (folder / file).write_bytes(certificate.sign(keys["ca"], hashes.SHA256()).public_bytes(pem))
    private = keys["store"].private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (folder / "certs/private.key").write_bytes(private)
    return folder / "ca.pem"


def server_command(folder: Path, address: str):
    """With the variables that it needs, which also keep it from calling home."""
    (folder / "data" / BUCKET).mkdir(parents=True)
    quiet = dict.fromkeys(("MINIO_UPDATE", "MINIO_BROWSER", "MINIO_CALLHOME_ENABLE"), "off")
    command = [PROGRAM, "server", folder / "data", "--address", address, "--certs-dir", folder / "certs"]
    return command, quiet | {"MINIO_ROOT_USER": KEY, "MINIO_ROOT_PASSWORD": SECRET, "HOME": str(folder)}


@contextlib.contextmanager
def running(folder, **settings):
    port, log = free_port(), folder / "log"
    command, variables = server_command(folder, f"127.0.0.1:{port}")
    with started(command, log, variables | settings) as server, Relay(port) as relay:
        wait_until(lambda: "API:" in log.read_text() or server.poll() is not None, 60)
        assert server.poll() is None, log.read_text()
        threading.Thread(target=relay.serve_forever, daemon=True).start()
        relay.pid = server.pid
        try:
            yield relay
        finally:
            relay.shutdown()
