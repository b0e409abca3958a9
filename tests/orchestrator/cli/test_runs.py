"""The shared flags and the commands on run folders, through real scans."""

import json
import os
import pty
import shutil
import signal
import subprocess
import sys
import time

import click
import numpy as np
import pandas as pd
import psutil
import pytest
from click.testing import CliRunner
from statsmodels.stats.multitest import multipletests

import deeptail as dt
from deeptail.cli import main
from deeptail.cli.runs import run_options, run_scan
from deeptail.engine.study import Scan
from deeptail.engine.user_code.mapping import MappingScan
from deeptail.scans.demo.study import write_study
from tests.orchestrator.engine.driver.support import DEEPTAIL, coins, snapshot, started, table, wait_until


def deeptail(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def refusal(*arguments):
    done = deeptail(*arguments)
    assert done.exit_code == 2, done.output
    assert done.stderr.count("\n") == 1
    return done.stderr


@pytest.fixture(scope="module")
def on_cluster(client):
    return f"--scheduler={client.scheduler.address}"


def genes(project):
    study = project / "study"
    inputs = {"sumstats": "trait.glm.linear.gz", "ld-ref": "panel", "genes": "genes.gene.loc"}
    return ["genes", *(f"--{flag}={study / name}" for flag, name in inputs.items()), f"--out={project / 'run'}"]


@pytest.fixture(scope="module")
def finished(tmp_path_factory, on_cluster):
    """A folder with the inputs of a scan in ``study``, and its finished run in ``run``."""
    project = tmp_path_factory.mktemp("finished")
    write_study(project, 30)
    done = deeptail(*genes(project), on_cluster)
    assert done.exit_code == 0
    (project / "printed").write_text(done.stdout)
    return project


@pytest.fixture
def stopped(finished, tmp_path, on_cluster):
    project = tmp_path / "project"
    shutil.copytree(finished / "study", project / "study")
    done = deeptail(*genes(project), on_cluster, "--max-time=0.001s", "--quiet")
    assert (done.exit_code, done.stdout) == (75, "")
    assert "reached the time limit, so the results are provisional" in done.stderr
    return project


@pytest.fixture
def scan_of(monkeypatch):
    """Adds a command that runs a mapping as a scan."""

    def add(hypotheses):
        scan = hypotheses if isinstance(hypotheses, Scan) else MappingScan(hypotheses, None)
        command = click.command("mapping")(run_options()(lambda **flags: run_scan(scan, **flags)))
        monkeypatch.setitem(main.commands, "mapping", command)
        return "mapping"

    return add


def test_a_scan_prints_what_it_read_and_ends_with_its_decisions(finished):
    printed, results = (finished / "printed").read_text(), dt.open_results(finished / "run")
    assert printed.startswith(results.log)
    assert f"bh at alpha 0.05: {results.rejected.sel(procedure='bh').sum().item()} discoveries, " in printed
    assert f"{(~results.settled.sel(procedure='bh')).sum().item()} unsettled decision" in printed
    assert printed.endswith(f"report: {finished / 'run/report.html'}\n")
    assert (results.scan, json.loads(results.scan_settings)["test"]) == ("genes", "aspu")


def test_status_agrees_with_the_results(finished):
    status = json.loads(deeptail("status", finished / "run", "--json").stdout)
    results = dt.open_results(finished / "run")
    assert status["state"] == "finished"
    assert status["draws"] == results.draws.sum()
    assert list(status["discoveries"].values()) == results.rejected.sum("hypothesis").values.tolist()
    assert (status["settled"], status["settled"] + status["unsettled"]) == (results.settled.all("procedure").sum(), 30)
    assert "(genes): finished" in deeptail("status", finished / "run").stdout


def test_resume_needs_only_the_folder_and_the_genotypes_even_after_both_moved(finished, stopped, on_cluster):
    assert "stopped; `deeptail resume" in deeptail("status", stopped / "run").stdout
    for path in (stopped / "study").iterdir():
        if path.suffix != ".bed":
            path.unlink()
    moved = stopped.rename(stopped.with_name("moved"))
    assert deeptail("resume", moved / "run", on_cluster).exit_code == 0
    assert table(moved / "run") == table(finished / "run")


def test_genotypes_that_moved_alone_are_found_when_pointed_to_and_then_remembered(finished, stopped, on_cluster):
    (elsewhere := stopped / "elsewhere").mkdir()
    (stopped / "study/panel.bed").rename(elsewhere / "renamed.bed")
    assert "panel.bed: is missing or unreadable; give its new folder" in refusal("resume", stopped / "run", on_cluster)
    assert deeptail("resume", stopped / "run", "--genotypes", elsewhere, on_cluster).exit_code == 0
    assert table(stopped / "run") == table(finished / "run")
    assert deeptail("resume", stopped / "run", "--precision", 0.02, on_cluster).exit_code == 0
    assert dt.open_results(stopped / "run").precision == 0.02


def test_the_same_command_resumes_with_inputs_that_moved(finished, stopped, on_cluster):
    moved = stopped.rename(stopped.with_name("moved"))
    assert "resuming" in deeptail(*genes(moved), on_cluster).stdout
    assert table(moved / "run") == table(finished / "run")


def test_inputs_that_another_processor_rounds_otherwise_are_the_same(finished, stopped, on_cluster, monkeypatch):
    from deeptail.scans.genes import scan

    exact = scan.z_from_log10_p
    monkeypatch.setattr(scan, "z_from_log10_p", lambda log10_p: exact(log10_p) * (1 + 1e-9))
    assert "has other content" in refusal(*genes(stopped), on_cluster)
    monkeypatch.setattr(scan, "z_from_log10_p", lambda log10_p: np.nextafter(exact(log10_p), np.inf))
    assert deeptail(*genes(stopped), on_cluster).exit_code == 0
    assert table(stopped / "run") == table(finished / "run")


def test_changed_inputs_are_refused_by_name(stopped, on_cluster):
    before = snapshot(stopped / "run")
    assert "test was aspu and is now sumsq" in refusal(*genes(stopped), on_cluster, "--test=sumsq")
    assert "risk was 0.01 and is now 0.2" in refusal("resume", stopped / "run", on_cluster, "--risk=0.2")

    locations = stopped / "study/genes.gene.loc"
    text = locations.read_text()
    locations.write_text(text.replace("GENE01", "OTHER"))
    assert f"genes ({locations}) has other content" in refusal(*genes(stopped), on_cluster)
    locations.write_text(text)

    bed = stopped / "study/panel.bed"
    data, times = bed.read_bytes(), bed.stat()
    bed.write_bytes(data[:-1] + bytes([data[-1] ^ 3]))
    os.utime(bed, ns=(times.st_atime_ns, times.st_mtime_ns))
    assert f"{bed}: has other content" in refusal("resume", stopped / "run", on_cluster)
    assert f"{bed} has other content" in refusal(*genes(stopped), on_cluster)
    assert snapshot(stopped / "run") == before


@pytest.mark.parametrize(
    ("lost", "complaint"), [("study/panel.bed", "panel.bed; put"), ("run/inputs.zarr", "inputs.zarr; put")]
)
def test_a_worker_that_cannot_read_the_inputs_is_named(finished, stopped, on_cluster, monkeypatch, lost, complaint):
    from deeptail.engine.driver.rounds import Rounds

    run, path = Rounds.run, stopped / lost
    with monkeypatch.context() as patch:
        patch.setattr(Rounds, "run", lambda self: path.rename(stopped / "hidden") and run(self))
        done = deeptail("resume", stopped / "run", on_cluster)
    assert done.exit_code == 2
    assert done.stderr.splitlines()[-1].startswith(f"Error: worker {os.uname().nodename}-")
    assert complaint in done.stderr
    (stopped / "hidden").rename(path)
    assert deeptail("resume", stopped / "run", on_cluster).exit_code == 0
    assert table(stopped / "run") == table(finished / "run")


@pytest.mark.parametrize("flags", [["--estimator=ce"], ["--allocator=quickmmctest", "--budget=1e5"]])
def test_an_estimator_that_does_not_fit_leaves_nothing_in_the_way(finished, tmp_path, on_cluster, flags):
    assert "AdaptiveSPU" in refusal(*genes(finished)[:-1], on_cluster, *flags, "--out", tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_decide_needs_no_inputs_and_draws_nothing(finished, tmp_path):
    source = shutil.copytree(finished / "run", tmp_path / "run")
    before, old = snapshot(source), dt.open_results(source)
    # An alpha that puts the threshold of Bonferroni on a p-value that was never refined.
    alpha = 30 * old.p.where(~old.rejected.sel(procedure="bonferroni")).min().item()
    hidden = (finished / "study").rename(finished / "hidden")
    try:
        flags = ["--procedure", "bonferroni,holm", "--procedure", "by", "--alpha", min(alpha * 1.001, 0.9)]
        done = deeptail("decide", source, "--out", tmp_path / "new", *flags)
    finally:
        hidden.rename(finished / "study")
    new = dt.open_results(tmp_path / "new")
    assert done.exit_code == 0
    assert snapshot(source) == before
    assert "holm" in (tmp_path / "new/report.html").read_text().lower()
    assert new.draws.equals(old.draws)
    assert new.log10_p.equals(old.log10_p)
    for ours, theirs in (("holm", "holm"), ("by", "fdr_by")):
        rejected, adjusted = multipletests(old.p.values, new.alpha, theirs)[:2]
        np.testing.assert_array_equal(new.rejected.sel(procedure=ours), rejected)
        np.testing.assert_allclose(new.p_adjusted.sel(procedure=ours), adjusted, atol=1e-300)
    unsettled = (~new.settled.sel(procedure="bonferroni")).sum().item()
    assert unsettled > 0
    assert f" discoveries, {unsettled} unsettled decision" in done.stdout
    assert "already holds a run" in refusal("decide", source, "--out", source)
    assert snapshot(source) == before


def test_a_new_decision_can_be_resumed_to_settle_it(finished, tmp_path, on_cluster):
    deeptail("decide", finished / "run", "--out", tmp_path, "--quiet")
    assert table(tmp_path) == table(finished / "run")
    deeptail("decide", finished / "run", "--out", tmp_path / "lax", "--alpha", 0.5)
    before = dt.open_results(tmp_path / "lax")
    assert deeptail("resume", tmp_path / "lax", on_cluster).exit_code == 0
    assert dt.open_results(tmp_path / "lax").settled.sum() > before.settled.sum()


def test_failed_rows_give_status_three(scan_of, tmp_path, on_cluster):
    done = deeptail(scan_of(coins() | {"bad": dt.Simulated(lambda rng, n: -1)}), "--out", tmp_path, on_cluster, "-q")
    assert (done.exit_code, done.stdout) == (3, "")
    assert done.stderr.startswith("warning: 1 hypothesis failed")
    assert "call deeptail.run again" in refusal("resume", tmp_path, on_cluster)


def test_hostile_names_stay_text(scan_of, tmp_path, on_cluster):
    names = ["=1+1", "[bold]x[/oops]", "<script>alert(1)</script>", "$x^$", "a\tb", "\x1b]0;title\x07\r\n"]
    done = deeptail(scan_of({name: dt.QuadraticForm([1], 99) for name in names}), "--out", tmp_path, on_cluster)
    shown = [*names[:4], "a\\tb", "\\x1b]0;title\\x07\\r\\n"]
    assert all(f"\n  {name} " in done.stdout for name in shown)
    assert done.output.replace("\n", "").isprintable()
    assert set(pd.read_csv(tmp_path / "results.tsv", sep="\t").hypothesis) == {"'=1+1", *shown[1:]}
    assert dt.open_results(tmp_path).hypothesis.values.tolist() == sorted(names)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("demo --workers 0", "--workers is 0"),
        ("demo --workers 2 --cluster slurm", "give only one"),
        ("demo --queue short", "add --cluster slurm"),
        ("demo --cluster slurm --memory lots", "written like 16GB"),
        ("demo --max-time 1h30", "such as 11h30m"),
        ("demo --scheduler 127.0.0.1:1 --alpha 5%", "alpha is 5%"),
        ("demo --scheduler tls://127.0.0.1:1", "give the folder that holds its key"),
        ("demo --scheduler http://127.0.0.1:1", "give an address such as"),
        ("demo --scheduler 127.0.0.1:1 --tls absent", "tls.key: cannot be read"),
        ("demo --fast", "No such option"),
        ("status .", "not a run folder"),
        ("decide absent --out new", "is not a folder"),
        ("resume absent --scheduler 127.0.0.1:1", "is not a folder"),
    ],
)
def test_bad_usage_gets_one_line_and_writes_nothing(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    assert message in refusal(*arguments.split())
    assert not list(tmp_path.iterdir())


def test_a_scheduler_beyond_loopback_needs_a_key_that_others_cannot_read(tmp_path, monkeypatch):
    monkeypatch.setattr("deeptail.engine.clusters.scheduler.is_loopback", lambda host: False)
    monkeypatch.setattr("deeptail.engine.clusters.scheduler.Scheduler", None)
    assert "could run code as you" in refusal("cluster", "scheduler")
    deeptail("cluster", "keys", tmp_path)
    assert "already holds a key" in refusal("cluster", "keys", tmp_path)
    (tmp_path / "tls.key").chmod(0o644)
    assert "chmod 600" in refusal("cluster", "scheduler", "--tls", tmp_path)


def test_every_command_has_an_example_and_help_loads_nothing_heavy():
    for words in [
        [],
        *([name] for name in main.commands),
        *(["cluster", name] for name in main.commands["cluster"].commands),
    ]:
        assert f"Example:\n    deeptail {' '.join(words)}" in deeptail(*words, "--help").stdout
    assert deeptail("--version").stdout == f"deeptail {dt.__version__}\n"
    code = "import sys, deeptail.cli; print({'numpy', 'dask', 'numba', 'pandas', 'zarr', 'scipy'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"


def long_scan(project):
    return [*DEEPTAIL, *genes(project), "--precision=1e-4", "--workers=1"]


@pytest.mark.slow
def test_sigusr1_saves_within_ten_seconds_and_a_log_file_gets_plain_lines(finished, tmp_path):
    shutil.copytree(finished / "study", tmp_path / "study")
    log = tmp_path / "log"
    with started(long_scan(tmp_path), log) as driver:
        wait_until(lambda: "left in this round" in log.read_text())
        assert f"process {driver.pid} on " in refusal("resume", tmp_path / "run", "--scheduler=127.0.0.1:1")
        assert "(genes): running" in deeptail("status", tmp_path / "run").stdout
        assert not any("llvmlite" in part.path for part in psutil.Process(driver.pid).memory_maps())  # no numba
        driver.send_signal(signal.SIGUSR1)
        assert driver.wait(10) == 75
    assert log.read_text().replace("\n", "").isprintable()
    assert "received SIGUSR1" in log.read_text()
    assert dt.open_results(tmp_path / "run").draws.sum() > 30_000


def test_ctrl_c_on_a_terminal_clears_the_bar_and_saves(finished, tmp_path):
    shutil.copytree(finished / "study", tmp_path / "study")
    screen, terminal = pty.openpty()
    with started(long_scan(tmp_path), os.ttyname(terminal), {"TERM": "xterm"}, start_new_session=True) as driver:
        os.close(terminal)
        shown = b""
        while b"% done" not in shown:
            shown += os.read(screen, 4096)
        os.killpg(driver.pid, signal.SIGINT)
        sent = time.monotonic()
        while b"goes on" not in shown:
            shown += os.read(screen, 4096)
        assert driver.wait() == 75
    os.close(screen)
    assert time.monotonic() - sent < 10
    assert shown.rindex(b"\x1b[?25h") > shown.rindex(b"\x1b[?25l")  # the cursor is back
    assert b"Traceback" not in shown


def test_a_signal_while_inputs_are_read_ends_the_command_at_once(scan_of, tmp_path, on_cluster):
    class Slow(Scan):
        def read(self, say):
            os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(60)

    done = deeptail(scan_of(Slow()), "--out", tmp_path / "run", on_cluster)
    assert done.exit_code == 75
    assert done.stderr == "warning: received SIGTERM before any new draw; run the same command again\n"
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
