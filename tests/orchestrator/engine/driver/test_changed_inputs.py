"""Inputs that change during a run or between its starts never mix with what it began with."""

import os
import pickle
import shutil
import uuid
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import deeptail as dt
from deeptail.engine.driver.batches import ORDER
from deeptail.engine.driver.header import Header
from deeptail.engine.worker import task
from deeptail.engine.worker.loading import Supply
from deeptail.engine.worker.stamps import Stamp, read_steadily
from deeptail.scans.common import Reading
from deeptail.scans.regions.scan import RegionsStudy
from deeptail_estimators.registry import get_strategy
from deeptail_storage.runs.folders import folder_at
from deeptail_storage.runs.run_folder import RunFolder
from tests.example_study import write_example_study
from tests.orchestrator.engine.driver.support import snapshot, table


def regions():
    return dt.scans.Regions(bfile="cohort", pheno="pheno.tsv", trait="hdl", sets="variant-sets.setid")


@pytest.fixture(scope="module")
def project(tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("project")
    write_example_study(folder)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        dt.run(regions(), out="run", client=client)
    return folder


@pytest.fixture(autouse=True)
def in_a_copy(project, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(project, tmp_path / "project"))


class Bed:
    """Is overwritten in place, with its size and its modification time kept."""

    def __init__(self):
        self.path = Path("cohort.bed").absolute()
        self.right = self.path.read_bytes()

    def write(self, data):
        times = self.path.stat()
        with self.path.open("r+b") as file:
            file.write(data)
        os.utime(self.path, ns=(times.st_atime_ns, times.st_mtime_ns))

    def spoil(self):
        self.write(self.right[:3] + self.right[:2:-1])

    def restore(self):
        self.write(self.right)


def task_for(bed):
    """Three batches that are not the first of their hypotheses, so that the worker keeps these."""
    header = Header.read(folder_at("run"))
    files = [replace(header.study.genotypes[0], path=str(bed.path))]
    (stamp := Stamp.of(bed.path)).settle()
    source = Supply(uuid.uuid4().hex, "run", header.identity, RegionsStudy.restore, files, {str(bed.path): stamp})
    orders = np.array([(index, 1, False, 1000, np.inf) for index in range(3)], ORDER)
    return pickle.dumps(task.Task(task.Method(get_strategy("mc"), 0), source, orders, np.inf))


def statistics(pickled, *events):
    """Run a task here, with each event before one of its batches."""
    events = dict(enumerate(events))
    reply = pickle.loads(task.answer(pickled, lambda position: events.pop(position, lambda: None)()))
    return reply if isinstance(reply, str) else reply.outcome.profiles["statistic"]


def test_a_change_that_is_undone_within_a_task_leaves_no_trace():
    bed, right = Bed(), dt.open_results("run").statistic[:3]
    pickled = task_for(bed)
    np.testing.assert_allclose(statistics(pickled, bed.spoil, lambda: None, bed.restore), right)
    np.testing.assert_allclose(statistics(pickled), right)


def test_a_change_within_a_task_spoils_neither_it_nor_the_hypotheses_that_the_worker_keeps():
    bed = Bed()
    pickled = task_for(bed)
    assert "finds other content in" in statistics(pickled, bed.spoil)
    bed.restore()
    np.testing.assert_allclose(statistics(pickled), dt.open_results("run").statistic[:3])


def test_a_file_that_keeps_changing_is_given_up():
    bed = Bed()
    assert "keeps changing" in pickle.loads(task.answer(task_for(bed), lambda position: bed.restore()))


def test_a_run_whose_genotypes_were_overwritten_resumes_to_the_right_table(client, monkeypatch):
    bed, write = Bed(), RunFolder.write_inputs
    with monkeypatch.context() as patch:
        patch.setattr(RunFolder, "write_inputs", lambda *arguments: (write(*arguments), bed.spoil()))
        with pytest.raises(ValueError, match=r"other content in .*cohort\.bed"):
            dt.run(regions(), out="again", client=client)
    bed.restore()
    dt.run(regions(), out="again", client=client)
    assert table("again") == table("run")


def test_genotypes_that_change_between_being_counted_and_fingerprinted_are_read_again(client, monkeypatch):
    bed, note = Bed(), Reading.fingerprint_genotypes
    bed.spoil()
    once = [bed.restore]
    monkeypatch.setattr(Reading, "fingerprint_genotypes", lambda *arguments: (once and once.pop()(), note(*arguments)))
    dt.run(regions(), out="again", client=client)
    assert table("again") == table("run")


@given(st.lists(st.booleans(), min_size=2, max_size=2))
def test_only_a_reading_without_a_write_is_accepted(writes):
    bed, left = Bed(), list(writes)

    def read():
        if written := left.pop(0):
            bed.restore()
        return written

    if all(writes):
        with pytest.raises(ValueError, match="changed while it was being read"):
            read_steadily(read, lambda _: [bed.path], print)
    else:
        assert read_steadily(read, lambda _: [bed.path], print) == (False, {bed.path: Stamp.of(bed.path)})


def rewrite(path, column, change):
    rows = pd.read_csv(path, sep=r"\s+", header=None, dtype=str, keep_default_na=False)
    rows[column] = change(rows[column].to_numpy())
    rows.to_csv(path, sep="\t", header=False, index=False)


@pytest.mark.parametrize(
    ("path", "column", "change"),
    [
        ("cohort.bim", 1, lambda ids: np.roll(ids, 3)),
        ("cohort.bim", 3, lambda positions: positions.astype(int) + 1),
        ("cohort.fam", 1, lambda ids: np.roll(ids, 1)),
        ("cohort.fam", 4, lambda sexes: 3 - sexes.astype(int)),
    ],
    ids=["variant IDs", "positions", "order of people", "sexes"],
)
def test_an_edit_beside_the_genotypes_makes_another_run(client, path, column, change):
    before = snapshot("run")
    rewrite(path, column, change)
    with pytest.raises(ValueError, match=r"holds another run.*`deeptail resume run` goes on with the old"):
        dt.run(regions(), out="run", client=client)
    assert snapshot("run") == before


def test_an_edit_that_changes_nothing_that_is_tested_does_not(client, project):
    rewrite("cohort.bim", 2, lambda distances: "0.5")
    dt.run(regions(), out="run", client=client)
    assert table("run") == table(project / "run")


def as_a_later_release(monkeypatch, scan, change):
    read = type(scan).read
    monkeypatch.setattr(type(scan), "read", lambda *arguments: (change(study := read(*arguments)), study)[1])


def test_further_columns_and_other_costs_of_a_later_release_are_no_conflict(client, project, monkeypatch):
    def add(study):
        study.arrays |= {"column_carriers": np.arange(60), "cost": 2 * study.arrays["cost"]}

    before = dt.open_results("run").warnings
    as_a_later_release(monkeypatch, regions(), add)
    assert dt.run(regions(), out="run", client=client).warnings == before
    assert table("run") == table(project / "run")


def test_a_run_whose_inputs_a_later_release_arranges_otherwise_goes_on_unmixed_and_says_so(client, monkeypatch, caplog):
    scan = dt.scans.GSEA(ranks="ranks.rnk", sets="pathways.gmt")
    dt.run(scan, out="whole", client=client)
    dt.run(scan, out="stopped", client=client, max_time=1e-6)
    as_a_later_release(
        monkeypatch, scan, lambda study: study.arrays.update(member_index=study.arrays["member_index"][::-1])
    )
    dt.run(scan, out="stopped", client=client)
    assert "this release makes other hypotheses of them" in caplog.text
    assert table("stopped") == table("whole")
