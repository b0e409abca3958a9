"""What the ratios leave out: the time to start the command, and to compile the kernels once."""

import subprocess
import sys
import tempfile
import time

FIRST_USES = {
    "`ce`": "dt.QuadraticForm([3, 1], 99), estimator='ce'",
    "`imp`": "dt.AdaptiveSPU([6, 2], [[1, 0.5], [0.5, 1]]), estimator='imp'",
    "KS splitting": "dt.TwoSample(range(9, 40), range(20), 'ks'), estimator='splitting'",
    "Mann-Whitney splitting": "dt.TwoSample(range(9, 40), range(20), 'mannwhitney'), estimator='splitting'",
    "enrichment": "dt.Enrichment(range(-50, 50), range(80, 99, 2)), estimator='splitting'",
}


def seconds(*arguments):
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - start


def compile_seconds(arguments):
    """The time to compile: that of a process with an empty cache, less that of the next one."""
    with tempfile.TemporaryDirectory() as folder:
        code = (
            "import pathlib, deeptail as dt; from deeptail_estimators.jit import cache; "
            f"cache._folders = lambda: [pathlib.Path({folder!r})]; dt.estimate({arguments})"
        )
        return seconds("-c", code) - seconds("-c", code)


def lines():
    helping = sorted(seconds("-m", "deeptail", "--help") for _ in range(9))[4]
    compiled = ", ".join(f"{name} {compile_seconds(arguments):.0f} s" for name, arguments in FIRST_USES.items())
    return ["", f"`deeptail --help` takes {helping:.2f} s. Compiling, once for each installation: {compiled}."]
