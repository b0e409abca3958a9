"""The shared exome, whose p-values are known from up to 2e11 permutations or exactly."""

import random
import subprocess

import pandas as pd
import pytest

from tests.exome_study import arguments, compared, unpack
from tests.orchestrator.engine.driver.killing import finish_despite_kills
from tests.orchestrator.engine.driver.support import DEEPTAIL, table


@pytest.fixture(scope="module")
def exome(shared, tmp_path_factory):
    return unpack(shared, tmp_path_factory.mktemp("exome"))


def test_p_values_agree_with_the_expected_ones(exome, client, tmp_path, show):
    expected = pd.read_csv(exome / "expected.tsv", sep="\t")
    rows = pd.concat(compared(exome, trait, client, tmp_path / trait) for trait in expected["trait"].unique())
    exact = rows[rows["trait"] == "deep"]
    show(f"{rows['agrees'].sum()} of {len(rows)} agree, and {exact['agrees'].sum()} of {len(exact)} exact values")
    assert len(rows) == len(expected)
    assert set(rows["status"]) == {"ok"}
    assert set(rows["null"]) == {"permutation"}
    assert exact["agrees"].all()
    assert rows["agrees"].mean() >= 0.95


def test_kills_end_in_the_table_of_an_undisturbed_scan(exome, tmp_path):
    scan = [*DEEPTAIL, *arguments(exome, "by_site", "burden,skat,omnibus"), "--max-maf=0.0001,0.0002"]
    subprocess.run([*scan, "--out", tmp_path / "undisturbed", "--workers", "1"], check=True)
    out = tmp_path / "killed"
    tables, counts = finish_despite_kills(
        lambda workers: [*scan, "--out", out, "--workers", workers], out, 4, 2, random.Random(0)
    )
    assert set(tables) == {table(tmp_path / "undisturbed")}
    assert counts["checkpoints"]
