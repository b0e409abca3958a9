import dataclasses
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import deeptail as dt
from deeptail.cli import scans as commands
from deeptail.scans.demo import study as demo
from deeptail.scans.options import split_names
from deeptail_storage.errors import InputError
from tests.study_files import loaded


def deeptail(*arguments):
    return subprocess.run([sys.executable, "-m", "deeptail", *map(str, arguments)], capture_output=True, text=True)


@pytest.mark.parametrize("name", dt.scans.__all__)
def test_each_keyword_of_a_scan_is_a_flag_with_the_same_default(name):
    command = getattr(commands, name.lower())
    flags = command.make_context(name, [], resilient_parsing=True).params
    for field in dataclasses.fields(getattr(dt.scans, name)):
        if field.name == "powers":
            assert split_names(flags["powers"]) == split_names(field.default)
        elif field.name in ("max_maf", "window"):
            assert float(flags[field.name]) == field.default
        elif field.default is dataclasses.MISSING:
            assert next(option for option in command.params if option.name == field.name).required
        else:
            assert (flags[field.name] or None) == (field.default or None), field.name


@pytest.mark.parametrize("command", commands.COMMANDS, ids=lambda command: command.name)
def test_the_example_in_each_help_is_a_whole_command(command):
    program, name, *arguments = shlex.split(command.help.partition("Example:")[2])
    assert (program, name) == ("deeptail", command.name)
    assert command.make_context(name, arguments).params["out"]


@pytest.mark.slow
def test_the_demo_finds_its_planted_genes_and_can_be_run_again(tmp_path):
    tables = []
    for _ in range(2):
        done = deeptail("demo", "--genes", 40, "--out", tmp_path, "--workers", 1)
        assert done.returncode == 0, done.stderr
        assert "Found 8 of the 8 planted genes" in done.stdout
        tables.append((tmp_path / "results.tsv").read_bytes())
    assert tables[0] == tables[1]
    results = pd.read_csv(tmp_path / "results.tsv", sep="\t")
    assert set(results["hypothesis"][:8]) == set((tmp_path / "study" / "planted.txt").read_text().split())
    assert (results["log10_p"] < -50).sum() >= 3


def test_the_demo_leaves_another_study_alone(tmp_path):
    demo.write_study(tmp_path, 20)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    with pytest.raises(InputError, match="give another --out"):
        demo.write_study(tmp_path, 21)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


def test_the_demos_other_genes_are_null_and_have_strong_ld(tmp_path):
    study = demo.write_study(tmp_path, 300)
    rows = [
        row for name, row in loaded(dataclasses.replace(study.scan, test="sumsq")).items() if name not in study.planted
    ]
    p = np.array([10 ** dt.estimate(row.hypothesis, estimator="exact").log10_p for row in rows])
    assert np.mean(p) == pytest.approx(0.5, abs=4 * (12 * len(p)) ** -0.5)
    assert np.median([row.hypothesis.eigenvalues.max() / row.hypothesis.size for row in rows]) > 0.2
    assert not any(row.note for row in rows)


def test_a_garbled_file_gives_status_2_with_one_line_and_no_run_folder(tmp_path):
    (tmp_path / "e.tsv").write_text("gene\ta\tb\ng1\t1\t2\ng2\t3\n")
    done = deeptail(
        "compare",
        "--expression",
        tmp_path / "e.tsv",
        "--groups",
        "g",
        "--case",
        "a",
        "--out",
        tmp_path / "run",
        "--workers",
        1,
    )
    assert done.returncode == 2
    assert done.stderr.count("\n") == 1
    assert "e.tsv, line 3: there are 2 fields where the table has 3" in done.stderr
    assert not (tmp_path / "run").exists()
