"""A real SLURM that needs neither systemd nor cgroups: of one node on loopback, or on the hosts of `hosts.network`."""

import contextlib
import getpass
import os
import shutil
import socket
import subprocess
import sysconfig
import tempfile
from pathlib import Path

import psutil

from deeptail.engine.clusters.addresses import is_loopback
from tests.deploy.support import free_port
from tests.orchestrator.engine.driver.support import ROOT, started, wait_until

PATH = f"{os.environ['PATH']}:/usr/sbin"
PROGRAMS = ("slurmctld", "slurmd", "munged", "mungekey", "sbatch")
HOST = socket.gethostname().partition(".")[0]
SCRIPT = ROOT / "deploy/slurm/scan.sbatch"

CONFIG = """
ClusterName=test
SlurmctldHost={head}
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.sock
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd-%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
ReturnToService=2
KillWait=2
{nodes}
PartitionName=debug Nodes=ALL Default=YES State=UP
"""


def why_unavailable():
    if missing := [name for name in PROGRAMS if not shutil.which(name, path=PATH)]:
        return f"SLURM is not installed (no {missing[0]}); Debian's slurmctld, slurmd and slurm-client have it"
    with contextlib.suppress(OSError):
        if is_loopback(socket.gethostname()):
            return None
    return "SLURM listens on the address of the host name, which here is not loopback"


class Slurm:
    def __init__(self, folder, head):
        # Inside a real job, its variables would leak into ours.
        self.env = {name: value for name, value in os.environ.items() if not name.startswith(("SLURM", "SBATCH"))}
        self.env |= {"SLURM_CONF": str(folder / "slurm.conf"), "PATH": PATH}
        self.daemons, self.head = [], head

    def __call__(self, *command, cwd=".", env=()):
        command = self.head.command(*command, cwd=os.path.abspath(cwd)) if self.head else list(map(str, command))
        done = subprocess.run(command, env=self.env | dict(env), capture_output=True, text=True, cwd=cwd, timeout=120)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def jobs(self):
        return self("squeue", "--noheader", "--format=%i").split()

    def job(self, number):
        return dict(item.partition("=")[::2] for item in self("scontrol", "show", "job", number).split())

    def submit(self, *arguments, cwd, **variables):
        """The `arguments` have `SCRIPT` among them. Returns the job's number and its log."""
        program = {"DEEPTAIL": str(Path(sysconfig.get_path("scripts")) / "deeptail")}
        job = self("sbatch", "--parsable", "--cpus-per-task=1", *arguments, cwd=cwd, env=program | variables)
        return job, cwd / f"deeptail-{job}.log"

    def skip_hold(self, number):
        """Start a requeued job before its two minutes are up. A node refuses it in the second in which it ended."""
        self("scontrol", "update", f"JobId={number}", "StartTime=now+2")


@contextlib.contextmanager
def running(head=None, nodes=()):
    """Given hosts, the controller runs on `head`, and each of the `nodes` has one core."""
    with tempfile.TemporaryDirectory(prefix="slurm-") as name, contextlib.ExitStack() as exits:
        folder = Path(name)
        folder.chmod(0o755)
        ports = free_port(), free_port()
        lines = [f"NodeName={node.name} NodeAddr={node.address} CPUs=1 RealMemory=4000" for node in nodes]
        places = {
            "head": f"{head.name}({head.address})" if head else f"{HOST}(127.0.0.1)",
            "nodes": "\n".join(lines) or f"NodeName={HOST} NodeAddr=127.0.0.1 CPUs=8 RealMemory=16000",
        }
        (folder / "slurm.conf").write_text(CONFIG.format(ports=ports, user=getpass.getuser(), folder=folder, **places))
        (folder / "state").mkdir()
        slurm = Slurm(folder, head)

        def daemon(host, *command):
            log = folder / f"{command[0]}.log"
            process = exits.enter_context(started(host.command(*command) if host else command, log, slurm.env))
            slurm.daemons.append(psutil.Process(process.pid))

        key = f"{folder}/munge.key"
        subprocess.run(["mungekey", "--create", f"--keyfile={key}"], env=slurm.env, check=True)
        files = [f"--{part}-file={folder}/munge.{part}" for part in ("key", "pid", "log", "seed")]
        daemon(None, "munged", "--foreground", "--origin=127.0.0.1", f"--socket={folder}/munge.sock", *files)
        wait_until((folder / "munge.sock").exists, 20)
        daemon(head, "slurmctld", "-D")
        for node in nodes or [None]:
            (folder / f"spool-{node.name if node else HOST}").mkdir()
            daemon(node, "slurmd", "-D", "-N", node.name if node else HOST)
        wait_until(lambda: slurm("sinfo", "--noheader", "--format=%T") == "idle", 60)
        try:
            yield slurm
        finally:
            for host in filter(None, (head, *nodes)):
                host.kill()
            if not head:
                slurm("scancel", "--me")
                wait_until(lambda: not slurm.jobs(), 60)
