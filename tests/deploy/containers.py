"""Building the image without a registry, and running a manifest's pod as a container."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import yaml

from tests.orchestrator.engine.driver.support import ROOT

IMAGE = "localhost/deeptail:test"


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=1800, **options)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return done.stdout


class Engine:
    """All that it stores is under one folder."""

    def __init__(self, folder):
        self.folder = folder
        self._places = ["--root", folder / "root", "--runroot", folder / "run"]
        own = "--runtime", "runc", "--cgroup-manager", "cgroupfs", "--events-backend", "none"
        self.podman = ["podman", *self._places, "--tmpdir", folder / "tmp", *own]

    def build(self):
        """On a base made from this machine's Debian packages, with wheels in place of an index."""
        base, wheels, source = self.folder / "base.tar", self.folder / "wheels", self.folder / "source"
        apt = Path("/etc/apt")
        sources = [path for path in (apt / "sources.list", *apt.glob("sources.list.d/debian*")) if path.exists()]
        settings = [f"--aptopt={path}" for path in apt.glob("apt.conf.d/*") if "Acquire::http" in path.read_text()]
        packages = "--variant=apt", "--include=python3,python3-venv,passwd"
        run("mmdebstrap", *packages, *settings, "bookworm", base, *sources)
        run(*self.podman, "import", base, "localhost/base")
        shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "build", "*.egg-info"))
        run(sys.executable, "-m", "pip", "download", "--dest", wheels, f"{source}[all]", "hatchling")
        arguments = "BASE=localhost/base", "PIP_NO_INDEX=1", "PIP_FIND_LINKS=/wheels"
        file = source / "deploy/kubernetes/Dockerfile"
        run(
            *("unshare", "--net", "buildah", *self._places, "bud", "--isolation=chroot", "--pull-never"),
            *(f"--build-arg={argument}" for argument in arguments),
            *(f"--volume={wheels}:/wheels:ro", f"--file={file}", f"--ignorefile={file}.dockerignore"),
            *("--tag", IMAGE, source),
        )

    def container(self, name, pod, host, volumes, secrets, variables, *more):
        """The command that runs a `pod` by its manifest, in a `host`'s network. Volumes and secrets are by name."""
        (container,) = pod["containers"]
        user, limits = pod["securityContext"], container["securityContext"]
        known = {"POD_IP": host.address, "CORES": "1"}
        variables = variables | {entry["name"]: known[entry["name"]] for entry in container.get("env", ())}
        for entry in container.get("envFrom", ()):
            variables |= secrets[entry["secretRef"]["name"]]
        flags = [
            *("--rm", f"--name={name}", f"--network=ns:/proc/{host.pid}/ns/net", "--http-proxy=false", "--no-hosts"),
            f"--volume={host.hosts_file}:/etc/hosts:ro",
            f"--user={user['runAsUser']}:{user['runAsGroup']}",
            *["--read-only", "--read-only-tmpfs=false"] * limits["readOnlyRootFilesystem"],
            *["--security-opt=no-new-privileges"] * (not limits["allowPrivilegeEscalation"]),
            *(f"--cap-drop={capability}" for capability in limits["capabilities"]["drop"]),
            *("--ulimit=nofile=4096:4096", "--ulimit=nproc=4096:4096"),
            *(f"--env={key}={value}" for key, value in variables.items()),
            *(
                f"--volume={volumes[mount['name']]}:{mount['mountPath']}:{'ro' if mount.get('readOnly') else 'rw'}"
                for mount in container["volumeMounts"]
            ),
        ]
        (program,) = container["command"]
        arguments = [re.sub(r"\$\((\w+)\)", lambda found: variables[found[1]], word) for word in container["args"]]
        return [*self.podman, "run", *flags, f"--entrypoint={program}", IMAGE, *arguments, *more]


def pods_of(folder):
    """By the last word of their names, as kustomize makes them."""
    documents = yaml.safe_load_all(run("kustomize", "build", ROOT / "deploy" / folder))
    found = (each for each in documents if each["kind"] in ("Deployment", "Job"))
    return {each["metadata"]["name"].removeprefix("deeptail-"): each["spec"]["template"]["spec"] for each in found}
