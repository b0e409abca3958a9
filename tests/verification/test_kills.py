"""Scans of real files that are killed, or whose checkpoint is damaged, end as undisturbed ones do."""

import random
import shutil
import subprocess

import pytest
from click.testing import CliRunner

from deeptail.cli import main
from tests.orchestrator.engine.driver.killing import finish_despite_kills
from tests.orchestrator.engine.driver.support import DAMAGES, DEEPTAIL, checkpoints, stopping_after_one_batch, table

SCAN = [*DEEPTAIL, "demo", "--genes", "300", "--precision", "0.002", "--procedure", "bonferroni,bh,holm"]


def test_fifty_kills_end_in_the_table_of_an_undisturbed_run(tmp_path, show):
    subprocess.run([*SCAN, "--out", tmp_path / "undisturbed", "--workers", "2", "--quiet"], check=True)
    out = tmp_path / "killed"
    tables, counts = finish_despite_kills(
        lambda workers: [*SCAN, "--out", out, "--workers", workers], out, 50, 2, random.Random(0)
    )
    assert set(tables) == {table(tmp_path / "undisturbed")}
    assert counts["checkpoints"] >= 5
    show(
        f"results.tsv is the same after {counts['driver']} kills of the driver ({counts['checkpoints']} of them after "
        f"a new checkpoint) and {counts['other']} of workers or their pool, in {len(tables)} runs"
    )


@pytest.mark.parametrize("damage", DAMAGES)
def test_damage_to_each_file_of_the_newest_checkpoint_ends_in_the_same_table(client, tmp_path, damage, show):
    """The checkpoint is one from inside a round, which has every kind of file."""

    def deeptail(*arguments):
        flags = [*map(str, arguments), "--quiet", f"--scheduler={client.scheduler.address}"]
        return CliRunner().invoke(main, flags, catch_exceptions=False)

    stopped, out = tmp_path / "stopped", tmp_path / "run"
    scan = ["demo", "--genes", 20, "--out", stopped]
    assert deeptail(*scan).exit_code == 0
    expected = shutil.copytree(stopped, tmp_path / "undisturbed")
    assert deeptail("resume", expected, "--precision", 0.02).exit_code == 0
    with stopping_after_one_batch():
        assert deeptail("resume", stopped, "--precision", 0.02).exit_code == 75
    newest = checkpoints(stopped)[-1]
    assert (newest / "round_integers").exists()
    files = [path.relative_to(stopped) for path in newest.rglob("*") if path.is_file()]
    for file in files:
        shutil.copytree(stopped, out, ignore=shutil.ignore_patterns("results.*"))
        DAMAGES[damage](out / file, (out / file).read_bytes())
        done = deeptail("resume", out)
        assert done.exit_code == 0
        assert "going back to the one before" in done.stderr
        assert table(out) == table(expected), file
        shutil.rmtree(out)
    show(f"{damage}: results.tsv is the same for each of {len(files)} files")
