"""The shared exome, whose p-values are known from up to 2e11 permutations or exactly."""

import random
import subprocess

import pandas as pd
import pytest

from tests.exome_study import arguments, compared, unpack
from tests.orchestrator.conftest import client  # noqa: F401
from tests.orchestrator.driver.killing import finish_despite_kills
from tests.orchestrator.driver.support import DEEPTAIL, table


@pytest.fixture(scope="module")
def exome(shared, tmp_path_factory):
    return unpack(shared, tmp_path_factory.mktemp("exome"))


@pytest.mark.parametrize("null", ["auto", "permutation"])
def test_p_values_agree_with_the_expected_ones(exome, client, tmp_path, show, null):  # noqa: F811
    expected = pd.read_csv(exome / "expected.tsv", sep="\t")
    rows = pd.concat(
        compared(exome, trait, client, tmp_path / trait, f"--null={null}") for trait in expected["trait"].unique()
    )
    exact = rows[rows["trait"] == "deep"]
    show(
        f"--null {null}: {rows['agrees'].sum()} of {len(rows)} agree, and {exact['agrees'].sum()} of {len(exact)} "
        f"exact values; {(rows['null'] == 'normal').sum()} under the normal null"
    )
    assert len(rows) == len(expected)
    assert set(rows["status"]) == {"ok"}
    assert exact["agrees"].all()
    assert rows["agrees"].mean() >= 0.95


def test_kills_end_in_the_table_of_an_undisturbed_scan(exome, tmp_path):
    scan = [*DEEPTAIL, *arguments(exome, "by_site", "burden,skat,skato,omnibus"), "--max-maf=0.001,0.01,0.05"]
    subprocess.run([*scan, "--out", tmp_path / "undisturbed", "--workers", "1"], check=True)
    out = tmp_path / "killed"
    tables, counts = finish_despite_kills(
        lambda workers: [*scan, "--out", out, "--workers", workers], out, 6, 2, random.Random(0)
    )
    assert set(tables) == {table(tmp_path / "undisturbed")}
    assert counts["checkpoints"]
