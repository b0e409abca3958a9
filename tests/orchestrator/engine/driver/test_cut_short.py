"""Commands that are stopped or killed outside their rounds."""

import shutil

import numpy as np
import pytest
from click.testing import CliRunner

import deeptail as dt
from deeptail.cli import main
from deeptail.engine.driver import signals
from deeptail_storage.errors import InputError
from deeptail_storage.runs.run_folder import RunFolder
from tests.orchestrator.engine.driver.support import coins, table


def test_a_stop_that_is_overdue_when_the_report_begins_leaves_a_resumable_run(client, tmp_path, monkeypatch):
    monkeypatch.setattr(signals, "_GRACE", 0.0)
    results = dt.run(coins(), out=tmp_path, client=client, max_time=1e-6)
    assert results.provisional
    assert not (tmp_path / "report.html").exists()
    assert not dt.run(coins(), out=tmp_path, client=client).provisional
    assert (tmp_path / "report.html").exists()


@pytest.fixture(scope="module")
def parts(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("parts")
    ranks = {f"g{number}": 30.0 - number for number in range(61)}
    sets = {name: [f"g{number}" for number in range(start, 46, 3)] for start, name in enumerate("ABC")}
    settings = {"estimator": "mc", "precision": 0.03}
    for name in "AB":
        dt.run(dt.scans.GSEA(ranks=ranks, sets=sets, only=name), out=folder / name, client=client, **settings)
    return [folder / "A", folder / "B"]


def copies_at_each_write(command, out, monkeypatch):
    """What a kill would leave of `out`, before and after each checkpoint."""
    copies, write = [], RunFolder.write_checkpoint

    def copy_around(*arguments):
        copies.append(shutil.copytree(out, out.with_name(f"killed{len(copies)}")))
        write(*arguments)
        copies.append(shutil.copytree(out, out.with_name(f"killed{len(copies)}")))

    with monkeypatch.context() as patch:
        patch.setattr(RunFolder, "write_checkpoint", copy_around)
        command(out)
    return copies[:4]


@pytest.mark.parametrize("name", ["merge", "decide"])
def test_a_killed_merge_or_decide_keeps_the_draws_when_it_is_repeated(name, parts, client, tmp_path, monkeypatch):
    def command(out):
        if name == "merge":
            return dt.merge(parts, out=out, client=client, precision=0.5)
        done = CliRunner().invoke(main, ["decide", str(parts[0]), "--out", str(out)])
        assert done.exit_code == 0, done.output

    killed = copies_at_each_write(command, tmp_path / "whole", monkeypatch)
    refusal = CliRunner().invoke(main, ["resume", str(killed[0])])
    assert refusal.exit_code == 2
    assert f"run the same `deeptail {name}` again" in " ".join(refusal.output.split())
    for out in killed:
        command(out)
        assert table(out) == table(tmp_path / "whole")
    assert dt.open_results(killed[0]).draws.sel(hypothesis="A") == dt.open_results(parts[0]).draws.item() > 1000


def test_a_merger_without_its_checkpoints_keeps_its_results(parts, client, tmp_path):
    before = dt.merge(parts, out=tmp_path, client=client)
    shutil.rmtree(tmp_path / "checkpoints")
    with pytest.raises(InputError, match="into a new folder"):
        dt.merge(parts, out=tmp_path, client=client)
    np.testing.assert_array_equal(dt.open_results(tmp_path).draws, before.draws)
