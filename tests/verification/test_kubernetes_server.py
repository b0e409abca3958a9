"""A real kube-apiserver judges the manifests. ``make check-kubernetes`` fetches the programs and runs this."""

import contextlib
import secrets
import shutil
import subprocess

import pytest

from deeptail.engine.clusters.tls import make_keys
from tests.deploy.support import free_port
from tests.orchestrator.engine.driver.support import ROOT, started, wait_until

MANIFESTS = ROOT / "deploy/kubernetes"


@pytest.fixture(scope="module")
def kubectl(tmp_path_factory):
    if missing := [name for name in ("kube-apiserver", "etcd", "kubectl") if not shutil.which(name)]:
        pytest.skip(f"{missing[0]} is not on the PATH; `make check-kubernetes` fetches it")
    folder = tmp_path_factory.mktemp("kubernetes")
    store, peer, port = f"http://127.0.0.1:{free_port()}", f"http://127.0.0.1:{free_port()}", free_port()
    token = secrets.token_hex()
    (folder / "tokens.csv").write_text(f"{token},admin,admin,system:masters\n")
    make_keys(folder / "keys")
    etcd = ["etcd", f"--data-dir={folder}/etcd", f"--listen-client-urls={store}", f"--advertise-client-urls={store}"]
    etcd += [f"--listen-peer-urls={peer}", f"--initial-advertise-peer-urls={peer}", f"--initial-cluster=default={peer}"]
    server = [
        "kube-apiserver",
        f"--etcd-servers={store}",
        "--bind-address=127.0.0.1",
        "--advertise-address=127.0.0.1",
        f"--secure-port={port}",
        "--endpoint-reconciler-type=none",
        "--service-cluster-ip-range=10.0.0.0/24",
        f"--cert-dir={folder}/certificates",
        f"--token-auth-file={folder}/tokens.csv",
        f"--service-account-key-file={folder}/keys/tls.key",
        f"--service-account-signing-key-file={folder}/keys/tls.key",
        f"--service-account-issuer=https://127.0.0.1:{port}",
    ]
    (folder / "config").touch()  # so that the user's own clusters are out of reach
    client = ["kubectl", f"--kubeconfig={folder}/config", f"--cache-dir={folder}/cache", f"--token={token}"]
    client += [f"--server=https://127.0.0.1:{port}", f"--certificate-authority={folder}/certificates/apiserver.crt"]

    def kubectl(*arguments):
        return subprocess.run([*client, *map(str, arguments)], capture_output=True, text=True)

    with contextlib.ExitStack() as servers:
        servers.enter_context(started(etcd, folder / "etcd.log"))
        servers.enter_context(started(server, folder / "server.log"))
        wait_until(lambda: kubectl("get", "--raw=/readyz").returncode == 0, 120)
        key = [f"--cert={folder}/keys/tls.crt", f"--key={folder}/keys/tls.key"]
        for arguments in (
            ["apply", "-f", MANIFESTS / "namespace.yaml"],
            ["-n", "deeptail", "create", "serviceaccount", "default"],
            ["-n", "deeptail", "create", "secret", "tls", "deeptail-keys", *key],
        ):
            done = kubectl(*arguments)
            assert done.returncode == 0, done.stderr
        yield kubectl


def dry_run(kubectl, folder):
    return kubectl("apply", "--dry-run=server", "--warnings-as-errors", "-k", folder)


@pytest.mark.parametrize("folder", ["kubernetes", "kubernetes-bucket"])
def test_the_server_accepts_the_manifests_without_a_warning(kubectl, show, folder):
    done = dry_run(kubectl, MANIFESTS.with_name(folder))
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("(server dry run)") == 7
    for line in (kubectl("version").stdout + done.stdout).splitlines():
        show(line)


@pytest.mark.parametrize(
    ("file", "right", "wrong", "complaint"),
    [
        ("every-pod.yaml", "runAsNonRoot: true", "runAsNonRoot: false", "restricted"),
        ("driver.yaml", "values: [75]", "values: [0]", "podFailurePolicy"),
        ("workers.yaml", "terminationGracePeriodSeconds", "gracePeriod", "unknown field"),
    ],
)
def test_the_server_would_notice_a_fault(kubectl, tmp_path, file, right, wrong, complaint):
    broken = shutil.copytree(MANIFESTS, tmp_path / "manifests")
    (broken / file).write_text((broken / file).read_text().replace(right, wrong))
    done = dry_run(kubectl, broken)
    assert done.returncode != 0
    assert complaint in done.stderr
