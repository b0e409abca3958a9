"""The files that people export hold nobody's ID or value, and the others are private."""

import logging
import stat

import numpy as np
import pandas as pd
import pytest

import deeptail as dt
from deeptail_storage.runs.old_logs import without_people
from tests.study_files import write_panel

PEOPLE = 60
SECRETS = ("zq", "8765", "1357", "2468")
IDS = [f"zq{number:02d}" for number in range(PEOPLE)]


def untidy_table():
    """With something to warn of in every column."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"IID": [IDS[0].upper(), *IDS[1:-1], "zq_stranger"], "group": ["a", "b"] * (PEOPLE // 2)})
    table["y"] = [876543210.0, *rng.standard_normal(PEOPLE - 1)]
    table["time"] = [1357.0, *rng.uniform(1400, 2400, PEOPLE - 3), 2468.0, 1500.0]
    table["died"] = rng.integers(0, 2, PEOPLE)
    table["site"] = ["zq_alone", "ZQ_north", *["zq_north"] * 28, *["zq_south"] * 30]
    table["again"] = table["site"].str.lower()
    table["pair"] = [f"zq_pair{number // 2}" for number in range(PEOPLE)]
    return table


def scans(folder):
    rng, table = np.random.default_rng(1), untidy_table()
    write_panel(folder / "cohort", rng.binomial(2, 0.3, (PEOPLE, 4)).astype(float), iid=IDS, fid=IDS)
    expression = pd.DataFrame(rng.standard_normal((4, PEOPLE)), index=list("ABCD"), columns=IDS)
    regions = {"bfile": folder / "cohort", "pheno": table, "trait": "y", "window_snps": 2}
    compare = {"expression": expression, "groups": table}
    sets = {"expression": expression, "pheno": table, "sets": {"S": list("ABC")}, "min_size": 2}
    return {
        "covariates": dt.scans.Regions(**regions, covariates="site,again"),
        "strata": dt.scans.Regions(**regions, strata="site", remove=IDS[5:7]),
        "sets": dt.scans.Sets(**sets, trait="y", covariates="site"),
        "pairs": dt.scans.Compare(**compare, group_column="group", case="a", pairs="pair"),
        "batches": dt.scans.Compare(**compare, group_column="group", case="a", strata="site"),
        "groups": dt.scans.Compare(**compare, group_column="site", test="kruskal"),
        "trait": dt.scans.Compare(**compare, group_column="y", test="spearman"),
        "survival": dt.scans.Compare(**compare, group_column="time", event="died", test="logrank"),
    }


@pytest.mark.parametrize("name", ["covariates", "strata", "sets", "pairs", "batches", "groups", "trait", "survival"])
def test_only_the_terminal_names_people_and_their_values(name, client, tmp_path, caplog):
    with caplog.at_level(logging.INFO, "deeptail"):
        results = dt.run(scans(tmp_path)[name], out=tmp_path / "run", client=client)
    assert "zq" in caplog.text
    words = [results.attrs["log"], results.attrs["warnings"], results["note"].values.tolist()]
    assert not [secret for secret in SECRETS if secret in str(words).replace(str(tmp_path), "").lower()]
    for file in (tmp_path / "run").glob("*.*"):
        if file.name != "inputs.zarr":
            for own in [file] if file.is_file() else file.rglob("zarr.json"):
                assert "zq" not in own.read_text().lower(), own


def test_inputs_and_checkpoints_are_private_and_become_so_again_after_a_copy(client, tmp_path):
    scan, out = scans(tmp_path)["trait"], tmp_path / "run"
    for _ in range(2):
        dt.run(scan, out=out, client=client)
        private = [path for name in ("inputs.zarr", "checkpoints") for path in (out / name, *(out / name).rglob("*"))]
        assert {stat.S_IMODE(path.stat().st_mode) for path in private} == {0o600, 0o700}
        for path in private:
            path.chmod(0o755)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (
            "  2 of them in another letter case, such as 'P1', \"O'B\"",
            "  2 of them in another letter case, such as ..., ...",
        ),
        (
            "warning: column y of p.tsv has 2 values of -999 or 8.5e+07, which looks like a code for missing",
            "warning: column y of p.tsv has 2 values of ..., which looks like a code for missing",
        ),
        ("Samples: 80 with OS from 0 to 43.5 and 29 events", "Samples: 80 with OS from ... and 29 events"),
        ("Samples: 80 with y from -1e-05 to 4, 0 left out", "Samples: 80 with y from ..., 0 left out"),
        ("Covariates: age, site (2 levels: 'a', 'b')", "Covariates: age, site (2 levels: ..., ...)"),
        ("  dropped as redundant: PC2, family=F7", "  dropped as redundant: PC2, family=..."),
        ("3 rows, 2 matched by 1999999", "3 rows, 2 matched by ..."),
        ("no run covers chromosomes '2', '6'", "no run covers chromosomes '2', '6'"),
    ],
)
def test_the_log_of_an_earlier_format_is_redacted(line, expected):
    assert without_people({"log": [line]}) == {"log": [expected]}
