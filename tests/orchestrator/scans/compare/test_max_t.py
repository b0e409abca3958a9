from unittest import mock

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import sparse

import deeptail as dt
from deeptail.cli import main
from deeptail.engine.driver.rounds import Rounds
from deeptail_storage.errors import InputError
from tests.design_answers import every_shuffle, extremeness, statistics_of, step_down
from tests.orchestrator.engine.driver.support import stopping_after_one_batch, table
from tests.orchestrator.scans.compare.test_designs import SAMPLES, TESTS, scan, trait_of
from tests.study_files import read

RNG = np.random.default_rng(1)
# Rows share a factor, as genes do, and some have an effect of every trait.
VALUES = RNG.normal(size=(30, 12)) + RNG.normal(size=12) + 3 * (SAMPLES["batch"] == "q").to_numpy()
VALUES[:8] += np.outer(np.arange(8), (SAMPLES["group"] == "a") + SAMPLES["dose"] / 10 + (SAMPLES["three"] == "x"))
EXPRESSION = pd.DataFrame(np.maximum(VALUES, 0).round(1), [f"g{j:02}" for j in range(30)], SAMPLES.index)


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize(("test", "alternative"), [*((test, "two-sided") for test in TESTS), ("welch", "less")])
def test_the_counts_agree_with_an_enumeration(test, alternative, is_sparse, monkeypatch):
    monkeypatch.setattr("deeptail_estimators.permutation.max_t._DENSE_FROM", 2 * is_sparse)
    monkeypatch.setattr("deeptail_estimators.permutation.max_t._BLOCK_ROWS", 16)
    monkeypatch.setattr("deeptail_estimators.permutation.max_t._PILOT", 100_000)
    design = {"pairs": "pair"} if test == "signedrank" else {"strata": "batch"}
    joint = read(scan(test, expression=EXPRESSION, alternative=alternative, **design)).joint
    y, strata = np.asarray(trait_of(test, SAMPLES)), SAMPLES[next(iter(design.values()))].to_numpy()
    orders, dead = every_shuffle(strata), SAMPLES["dead"].to_numpy()
    null = np.array([statistics_of(test, row, y, strata, orders, dead) for row in EXPRESSION.to_numpy()])
    null = (null - null.mean(axis=1, keepdims=True)) / null.std(axis=1, keepdims=True)
    null = extremeness(null, "greater" if test == "kruskal" else alternative)
    is_piloted = test in ("welch", "kruskal")
    assert joint.observed == pytest.approx(null[:, 0], abs=0.05 if is_piloted else 1e-9)
    found, order = joint.hits(40_000, np.random.default_rng(0)) / 40_000, np.argsort(-joint.observed)
    found[order] = np.maximum.accumulate(found[order])
    assert found == pytest.approx(step_down(null[:, 0], null), abs=0.04 if is_piloted else 0.01)


def study(**options):
    rng = np.random.default_rng(2)
    values = rng.normal(size=(60, 24)) + rng.normal(size=24) + np.outer(np.arange(60) / 20, np.arange(24) < 10)
    values[0], values[1, :10], values[50, 3] = 1, np.nan, np.nan
    return dt.scans.Compare(**{"expression": values, "groups": ["a"] * 10 + ["b"] * 14, "case": "a"} | options)


@pytest.fixture(scope="module")
def run(client, tmp_path_factory):
    out = tmp_path_factory.mktemp("maxt")
    return out, dt.run(study(), out=out, procedures="maxt,holm", client=client)


def test_a_run_rejects_more_than_holm_and_gives_its_error(run):
    out, results = run
    own, holm = (results.sel(procedure=name) for name in ("maxt", "holm"))
    assert own["rejected"].sum() > holm["rejected"].sum() > 0
    assert (own["rejected"] == (own["p_adjusted"] <= 0.05)).all()
    assert own["p_adjusted"].sel(hypothesis="0") == 1
    assert own["p_adjusted"].sel(hypothesis="1").isnull()
    assert (abs(own["p_adjusted"][~own["settled"]] / 0.05 - 1) < 0.06).all()
    p, count = own["p_adjusted"].values, results.attrs["maxt_permutations"]
    assert own["maxt_log10_se"].values == pytest.approx(np.sqrt((1 - p) / p / (count + 1)) / np.log(10), nan_ok=True)
    assert f"{count:,} permutations" in (out / "report.html").read_text()


def test_an_interrupted_run_gives_the_same_bytes(run, client, tmp_path):
    starts = 0
    dt.run(study(), out=tmp_path, procedures="maxt,holm", client=client, max_time=1e-6)
    while starts < 2:
        with stopping_after_one_batch() if dt.open_results(tmp_path).attrs["rounds"] else stopping_after_a_round():
            starts += (
                dt.run(study(), out=tmp_path, procedures="maxt,holm", client=client).attrs["maxt_permutations"] > 0
            )
    assert dt.open_results(tmp_path).attrs["provisional"]
    dt.run(study(), out=tmp_path, procedures="maxt,holm", workers=1)
    assert table(tmp_path) == table(run[0])


def stopping_after_a_round():
    work = Rounds._work
    return mock.patch.object(Rounds, "_work", lambda self, round_: work(self, round_) or "interrupted")


def test_it_stops_once_settled_and_keeps_within_a_budget(client):
    clear = study(expression=np.array([np.arange(24.0), np.arange(24) % 2]))
    assert dt.run(clear, procedures="maxt", client=client).attrs["maxt_permutations"] == 2000
    results = dt.run(study(), procedures="maxt", budget=200_000, client=client)
    assert results.attrs["maxt_permutations"] == 100_000 // 59
    assert results["draws"].sum() <= 200_000


def test_deciding_again_uses_the_same_permutations(run, tmp_path):
    flags = ["--out", str(tmp_path / "strict"), "--procedure", "maxt", "--alpha", "0.01"]
    assert CliRunner().invoke(main, ["decide", str(run[0]), *flags]).exit_code == 0
    strict, before = dt.open_results(tmp_path / "strict").isel(procedure=0), run[1].sel(procedure="maxt")
    assert (strict["rejected"] == (before["p_adjusted"] <= 0.01)).all()


def test_sparse_rows_have_the_counts_of_dense_ones():
    values = np.random.default_rng(0).poisson(0.08, (40, 300))
    dense, listed = (
        read(study(expression=x, groups=["a", "b"] * 150)).joint for x in (values, sparse.csr_array(values))
    )
    assert list(dense.hits(500, np.random.default_rng(0))) == list(listed.hits(500, np.random.default_rng(0)))


@pytest.mark.parametrize(
    ("hypotheses", "cause"),
    [(study(test="ks"), "cannot take the test ks"), ({"a": dt.QuadraticForm([1], 3)}, "needs the rows of compare")],
)
def test_what_has_no_shared_permutations_is_refused(hypotheses, cause, client, tmp_path):
    with pytest.raises(InputError, match=cause):
        dt.run(hypotheses, procedures="maxt", out=tmp_path / "run", client=client)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("test", ["meandiff", "welch", "kruskal"])
def test_a_row_with_missing_values_is_shuffled_among_the_samples_that_it_has(test):
    row = EXPRESSION[2:3].where(np.isin(np.arange(12), [1, 3, 5, 10], invert=True)[None])
    joint, used = read(scan(test, expression=row, strata="batch")).joint, SAMPLES[row.iloc[0].notna()]
    strata = used["batch"].to_numpy()
    null = statistics_of(
        test, row.dropna(axis=1).to_numpy()[0], np.asarray(trait_of(test, used)), strata, every_shuffle(strata)
    )
    null = extremeness(null - null.mean(), "greater" if test == "kruskal" else "two-sided") / null.std()
    assert joint.observed[0] == pytest.approx(null[0], abs=1e-9 if test == "meandiff" else 0.1)
    found = joint.hits(40_000, np.random.default_rng(0))[0] / 40_000
    assert found == pytest.approx(np.mean(null >= null[0] - 1e-9), abs=0.01)


def test_the_error_rate_holds_where_one_group_lacks_most_values():
    rng, is_case, false = np.random.default_rng(3), np.arange(48) < 8, 0
    for _ in range(40):
        values = np.where(~is_case & (rng.random((100, 48)) < 0.8), np.nan, rng.normal(size=(100, 48)))
        joint = read(study(expression=values, groups=np.where(is_case, "a", "b"))).joint
        false += joint.hits(400, rng)[joint.observed.argmax()] < 20
    assert false <= 7  # 2 are expected
