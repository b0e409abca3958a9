"""What another user of the machine can reach of the clusters that these tests start."""

import json
import os
import socket
import ssl
import subprocess
import sys

import psutil
import pytest

from deeptail.engine.clusters.cluster import LocalCluster
from tests.deploy.support import free_port
from tests.orchestrator.engine.driver.support import DEEPTAIL, descendants, started, wait_until


def ports_of(processes):
    links = [link for process in processes for link in process.net_connections()]
    return {link.laddr.port for link in links if link.status == psutil.CONN_LISTEN}


def asks_for_a_key(port):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    try:
        with context.wrap_socket(socket.create_connection(("127.0.0.1", port), timeout=5)) as link:
            link.recv(1)
    except OSError as error:
        return "CERTIFICATE_REQUIRED" in str(error)
    return False


def test_every_port_of_a_local_cluster_asks_for_a_key_and_nothing_is_imported_from_a_shared_folder(tmp_path):
    before = ports_of([psutil.Process()])
    with LocalCluster(1) as cluster:
        client = cluster.connect(tmp_path, pytest.fail)
        client.wait_for_workers(1, timeout=120)
        pool = [psutil.Process(cluster._pool.pid), *descendants(cluster._pool)]
        ports = ports_of([psutil.Process(), *pool]) - before
        assert [asks_for_a_key(port) for port in ports] == [True, True]
        assert not any("PRIVATE KEY" in str((each.cmdline(), each.environ())) for each in pool)
        scratch = [*client.run(lambda dask_worker: dask_worker.local_directory).values()]
        scratch = [
            os.path.dirname(os.path.dirname(path)) for path in (*scratch, client.cluster.scheduler.local_directory)
        ]
        assert [os.stat(path).st_mode & 0o077 for path in scratch] == [0, 0]
    assert not any(map(os.path.exists, scratch))


def test_the_parts_of_a_cluster_share_their_users_own_key_when_given_none(tmp_path):
    file, log, own = tmp_path / "scheduler.json", tmp_path / "log", {"XDG_CONFIG_HOME": str(tmp_path / "own")}
    scan = [*DEEPTAIL, "demo", "--genes", 20, "--scheduler", file, "--out", tmp_path / "run"]
    with (
        started([*DEEPTAIL, "cluster", "scheduler", "--port", 0, "--scheduler-file", file], log, own) as scheduler,
        started([*DEEPTAIL, "cluster", "worker", file, "--workers", 1], log, own) as pool,
    ):
        wait_until(lambda: len(ports_of(descendants(pool))), 120)
        ports = ports_of([psutil.Process(scheduler.pid), *descendants(pool)])
        assert [asks_for_a_key(port) for port in ports] == [True, True]
        with started(scan, log, {"XDG_CONFIG_HOME": str(tmp_path / "other")}) as stranger:
            assert stranger.wait(200) == 2
        with started(scan, log, own) as owner:
            assert owner.wait(200) == 0, log.read_text()
        plain = json.loads(file.read_text())["address"].replace("tls", "tcp")
        refused = subprocess.run([*DEEPTAIL, "cluster", "worker", plain], capture_output=True, text=True, timeout=60)
        assert (refused.returncode, "does not use TLS" in refused.stderr) == (2, True)
        for process in (pool, scheduler):
            process.terminate()
            process.wait(30)
    assert (tmp_path / "own/deeptail/keys/tls.key").stat().st_mode & 0o077 == 0


@pytest.mark.skipif(os.getuid() != 0, reason="only root can become another user")
def test_the_dashboard_answers_its_owner_alone(tmp_path):
    script = """
import os, socket, sys, encodings.idna
os.setuid(int(sys.argv[2]))
link = socket.create_connection(("127.0.0.1", int(sys.argv[1])), timeout=60)
try:
    link.sendall(b"GET /status HTTP/1.0\\r\\nHost: localhost\\r\\n\\r\\n")
    print(link.recv(12).decode())
except ConnectionError:
    print()
"""
    port = free_port()
    with LocalCluster(1, dashboard=port) as cluster:
        cluster.connect(tmp_path, pytest.fail)
        answers = [subprocess.check_output([sys.executable, "-c", script, str(port), user]) for user in ("0", "10001")]
    assert answers == [b"HTTP/1.1 200\n", b"\n"]
