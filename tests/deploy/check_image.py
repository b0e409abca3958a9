"""The image, run as the manifests say. It takes minutes and root, so only `make check-image` names this file."""

import contextlib
import os
import re
import shutil
import subprocess
import tempfile
import tomllib
from pathlib import Path

import pytest

from deeptail.engine.clusters.tls import make_keys
from tests.deploy import hosts, s3
from tests.deploy.containers import IMAGE, Engine, pods_of, run
from tests.deploy.support import SCAN
from tests.orchestrator.engine.driver.support import ROOT, started, table, wait_until

ALONE = "run", "--rm", "--network=none", "--ulimit=nofile=4096:4096", "--ulimit=nproc=4096:4096"
USER = 10001
BRAKED = {"DASK_DISTRIBUTED__WORKER__PRELOAD": "['/tmp/brake.py']", "BRAKE": "/tmp/brake"}


@pytest.fixture(scope="module")
def engine():
    with tempfile.TemporaryDirectory(prefix="image-") as name:
        engine = Engine(Path(name))
        try:
            engine.build()
            yield engine
        finally:
            subprocess.run([*engine.podman, "rm", "--all", "--force", "--time=0"], capture_output=True)
            subprocess.run(["umount", f"{name}/root/overlay"], capture_output=True)


def volume(folder, owner=USER):
    folder.mkdir()
    os.chown(folder, owner, owner)
    return folder


@pytest.fixture(scope="module")
def undisturbed(engine, tmp_path_factory):
    """The image's own local run. Its kernels are for another processor than this one, and may round otherwise."""
    data = volume(tmp_path_factory.mktemp("alone") / "data")
    run(*engine.podman, *ALONE, f"--volume={data}:/data", IMAGE, *SCAN, "--out=/data/demo", "--workers=2")
    return data / "demo"


def test_the_image_has_every_extra_and_a_fresh_pod_compiles_nothing(engine, tmp_path):
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    wanted = {
        line.partition(">")[0] for name in extras.keys() - {"all", "test", "bench", "lint"} for line in extras[name]
    }
    listed = run(*engine.podman, *ALONE, "--entrypoint=pip", IMAGE, "list").lower().replace("_", "-").split()
    assert wanted - set(listed) == set()
    scratch = volume(tmp_path / "tmp")
    for flags in (["--out=genes"], ["--exome", "--out=exome"]):
        run(*engine.podman, *ALONE, "--read-only", f"--volume={scratch}:/tmp", IMAGE, "demo", "--genes=60", *flags)
    assert [path.name for path in scratch.rglob("*.kernel")] == []


@contextlib.contextmanager
def cluster(engine, folder, manifests, data):
    """Yields a function that starts a pod and gives its process and log, and the hosts."""
    pods, names = pods_of(manifests), ("deeptail-scheduler", "workers", "driver", "store")
    make_keys(keys := folder / "keys")
    # As Kubernetes hands a secret to the pod's group.
    for path, mode in ((keys, 0o750), *((file, 0o440) for file in keys.iterdir())):
        os.chown(path, 0, USER)
        path.chmod(mode)
    bucket = {"AWS_ACCESS_KEY_ID": s3.KEY, "AWS_SECRET_ACCESS_KEY": s3.SECRET, "AWS_ENDPOINT_URL": "http://store:443"}
    with hosts.network(folder, names) as (by_name, _), contextlib.ExitStack() as exits:

        def start(role, *more):
            scratch = Path(tempfile.mkdtemp(dir=folder))
            volumes = {"keys": keys, "data": data, "tmp": volume(scratch / "tmp")}
            shutil.copy(ROOT / "tests/deploy/brake.py", volumes["tmp"])
            (volumes["tmp"] / "brake").touch()
            host = by_name.get(role) or by_name[f"deeptail-{role}"]
            command = engine.container(role, pods[role], host, volumes, {"deeptail-bucket": bucket}, BRAKED, *more)
            return exits.enter_context(started(command, scratch / "log")), scratch / "log"

        exits.callback(run, *engine.podman, "rm", "--all", "--force", "--time=0")
        yield start, by_name


def killed_and_finished(engine, start, *more):
    """Kill the workers' container and then the driver's, each at work, and start them again as Kubernetes would."""
    start("scheduler")
    running = {"workers": start("workers"), "driver": start("driver", *more)}
    driver, log = running["driver"]

    def counts():
        return set(re.findall(r"; ([1-9].*) draws", log.read_text()))

    for role, arguments in (("workers", ()), ("driver", more)):
        before = counts()
        wait_until(lambda before=before: counts() - before or driver.poll() is not None)
        assert driver.poll() is None, log.read_text()
        run(*engine.podman, "kill", role)
        running[role][0].wait(60)
        running[role] = start(role, *arguments)
    (running["workers"][1].parent / "tmp/brake").unlink()
    driver, log = running["driver"]
    assert driver.wait(900) == 0, log.read_text()
    assert "resuming" in log.read_text()


def test_the_pods_outlive_their_containers(engine, undisturbed, tmp_path):
    with cluster(engine, tmp_path, "kubernetes", data := volume(tmp_path / "data", owner=0)) as (start, _):
        # A volume on which fsGroup had no effect.
        driver, log = start("driver")
        assert (driver.wait(120), "belongs to 0:0" in log.read_text()) == (2, True), log.read_text()
        os.chown(data, USER, USER)
        killed_and_finished(engine, start, *SCAN[1:])
    assert table(data / "demo") == table(undisturbed)


def test_they_do_so_with_a_bucket_and_a_volume_that_is_only_read(engine, undisturbed, tmp_path):
    shutil.copytree(undisturbed / "study", tmp_path / "data/study")
    with cluster(engine, tmp_path, "kubernetes-bucket", tmp_path / "data") as (start, by_name):
        command, variables = s3.server_command(tmp_path / "store", f"{by_name['store'].address}:443")
        with started(by_name["store"].command(*command), tmp_path / "store.log", variables):
            killed_and_finished(engine, start, *SCAN[-2:])
            read = "from deeptail_storage.runs.folders import folder_at as f; print(f('s3://runs/scan').table.read_bytes())"
            assert run(*engine.podman, "exec", "workers", "python", "-c", read) == f"{table(undisturbed)}\n"


@pytest.mark.skipif(not shutil.which("apptainer"), reason="needs apptainer")
def test_apptainer_runs_the_same_image(engine, undisturbed, tmp_path):
    run(*engine.podman, "save", "--output", tmp_path / "deeptail.tar", IMAGE)
    own = {
        "cwd": tmp_path,
        "env": os.environ | {"APPTAINER_CACHEDIR": str(tmp_path), "APPTAINER_TMPDIR": str(tmp_path)},
    }
    run("unshare", "--net", "apptainer", "build", "--sandbox", "image", ROOT / "deploy/apptainer/deeptail.def", **own)
    run(
        "apptainer",
        "run",
        "--userns",
        "--cleanenv",  # as podman does, or the host's settings of BLAS would change the rounding
        "--no-home",
        "--bind",
        tmp_path,
        "image",
        *SCAN,
        "--out=run",
        "--workers=2",
        **own,
    )
    assert table(tmp_path / "run") == table(undisturbed)
    shutil.rmtree(tmp_path / "image")
