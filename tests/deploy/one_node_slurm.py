"""A real SLURM of one node, on loopback, that needs neither systemd nor cgroups."""

import contextlib
import getpass
import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import psutil

from deeptail.clusters.addresses import is_loopback
from tests.deploy.support import free_port
from tests.orchestrator.driver.support import started, wait_until

PATH = f"{os.environ['PATH']}:/usr/sbin"
PROGRAMS = ("slurmctld", "slurmd", "munged", "mungekey", "sbatch")
HOST = socket.gethostname().partition(".")[0]

CONFIG = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.sock
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
ReturnToService=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=8 RealMemory=16000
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
    def __init__(self, folder):
        # Inside a real job, its variables would leak into ours.
        self.env = {name: value for name, value in os.environ.items() if not name.startswith(("SLURM", "SBATCH"))}
        self.env |= {"SLURM_CONF": str(folder / "slurm.conf"), "PATH": PATH}
        self.daemons = []

    def __call__(self, *command, **options):
        done = subprocess.run(list(map(str, command)), env=self.env, capture_output=True, text=True, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def jobs(self):
        return self("squeue", "--noheader", "--format=%i").split()

    def job(self, number):
        return dict(item.partition("=")[::2] for item in self("scontrol", "show", "job", number).split())

    def skip_hold(self, number):
        """Start a requeued job before its two minutes are up. A node refuses it in the second in which it ended."""
        self("scontrol", "update", f"JobId={number}", "StartTime=now+2")


@contextlib.contextmanager
def running():
    with tempfile.TemporaryDirectory(prefix="slurm-") as name, contextlib.ExitStack() as exits:
        folder = Path(name)
        folder.chmod(0o755)
        ports = free_port(), free_port()
        (folder / "slurm.conf").write_text(CONFIG.format(host=HOST, ports=ports, user=getpass.getuser(), folder=folder))
        for part in ("state", "spool"):
            (folder / part).mkdir()
        slurm = Slurm(folder)

        def daemon(*command):
            process = exits.enter_context(started(command, folder / f"{command[0]}.log", slurm.env))
            slurm.daemons.append(psutil.Process(process.pid))

        slurm("mungekey", "--create", f"--keyfile={folder}/munge.key")
        files = [f"--{part}-file={folder}/munge.{part}" for part in ("key", "pid", "log", "seed")]
        daemon("munged", "--foreground", "--origin=127.0.0.1", f"--socket={folder}/munge.sock", *files)
        wait_until((folder / "munge.sock").exists, 20)
        daemon("slurmctld", "-D")
        daemon("slurmd", "-D", "-N", HOST)
        wait_until(lambda: slurm("sinfo", "--noheader", "--format=%T") == "idle", 60)
        try:
            yield slurm
        finally:
            slurm("scancel", "--me")
            wait_until(lambda: not slurm.jobs(), 60)
