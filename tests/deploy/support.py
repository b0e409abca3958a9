import socket

from deeptail_storage.runs.folders import folder_at

# Its refining takes some seconds, which leaves time to disturb it.
SCAN = ["demo", "--genes", "40", "--precision", "0.003"]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def progress(out):
    return folder_at(out).read_progress() or {}


def scan_of_demo(folder):
    """`SCAN` as the command that reads the study in its run folder."""
    files = {"sumstats": "trait.glm.linear.gz", "ld-ref": "panel", "genes": "genes.gene.loc"}
    return ["genes", *(f"--{flag}={folder}/study/{name}" for flag, name in files.items()), *SCAN[-2:]]
