"""The manifests' own commands, as separate processes on loopback. ``make check-kubernetes`` asks a real API server."""

import contextlib
import re
import subprocess

import psutil
import pytest
import yaml
from distributed import Client

import deeptail
from deeptail.engine.clusters.tls import make_keys, security
from tests.deploy.support import SCAN, free_port, progress
from tests.orchestrator.engine.driver.support import DEEPTAIL, ROOT, descendants, listening, started, table, wait_until


def manifest(name):
    return next(yaml.safe_load_all((ROOT / f"deploy/kubernetes/{name}.yaml").read_text()))


def command(name, folder, port):
    """A pod's command, with what the cluster would supply replaced by this machine's."""
    (container,) = manifest(name)["spec"]["template"]["spec"]["containers"]
    assert container["command"] == ["deeptail"]
    local = {
        "$(POD_IP)": "127.0.0.1",
        "deeptail-scheduler": "127.0.0.1",
        "8786": str(port),
        "$(CORES)": "2",
        "/keys": f"{folder}/keys",
        "/data": f"{folder}/data",
    }
    arguments = container["args"]
    for there, here in local.items():
        arguments = [argument.replace(there, here) for argument in arguments]
    return [*DEEPTAIL, *arguments]


def test_the_manual_and_the_recipes_name_the_image_that_the_manifests_run():
    (image,) = manifest("kustomization")["images"]
    assert image["newTag"] == deeptail.__version__
    for file in ("docs/kubernetes.md", "deploy/kubernetes/Dockerfile", "deploy/apptainer/deeptail.def"):
        named = re.findall(r"\S+/deeptail:[\w.+-]+", (ROOT / file).read_text())
        assert set(named) == {f"{image['newName']}:{image['newTag']}"}, file


@pytest.mark.slow
def test_the_pods_finish_a_scan_over_tls_despite_losing_the_scheduler_and_refuse_strangers(tmp_path, expected):
    port, out, log = free_port(), tmp_path / "data/demo", tmp_path / "log"
    address = f"127.0.0.1:{port}"
    subprocess.run([*DEEPTAIL, "cluster", "keys", tmp_path / "keys"], check=True)
    assert [path.stat().st_mode & 0o077 for path in (tmp_path / "keys", tmp_path / "keys/tls.key")] == [0, 0]
    scheduler_pod, driver_pod = command("scheduler", tmp_path, port), command("driver", tmp_path, port) + SCAN[1:]

    with contextlib.ExitStack() as pods:
        # Pods start in any order.
        workers = pods.enter_context(started(command("workers", tmp_path, port), log))
        driver = pods.enter_context(started(driver_pod, log))
        scheduler = pods.enter_context(started(scheduler_pod, log))
        wait_until(lambda: progress(out).get("draws"))
        processes = [psutil.Process(scheduler.pid), psutil.Process(driver.pid), *descendants(workers)]
        assert listening(processes) == {"127.0.0.1"}
        scheduler.kill()
        status = driver.wait(120)
        rule = next(r for r in manifest("driver")["spec"]["podFailurePolicy"]["rules"] if "onExitCodes" in r)
        assert ([status], "Ignore") == (rule["onExitCodes"]["values"], rule["action"]), log.read_text()

        pods.enter_context(started(scheduler_pod, log))
        assert pods.enter_context(started(driver_pod, log)).wait(600) == 0, log.read_text()
        assert table(out) == expected

        make_keys(tmp_path / "other")
        for protocol, keys in (("tcp", None), ("tls", tmp_path / "other")):
            with pytest.raises(OSError, match=r"(?i)timed out|certificate|closed"):
                Client(f"{protocol}://{address}", security=security(keys), timeout=1, set_as_default=False)
        with Client(f"tls://{address}", security=security(tmp_path / "keys"), set_as_default=False) as client:
            assert len(client.nthreads()) == 2

        children = descendants(workers)
        workers.terminate()
        assert workers.wait(60) == 0
        assert not any(child.is_running() for child in children)
