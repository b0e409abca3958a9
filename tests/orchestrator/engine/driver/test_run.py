"""`deeptail.run` from hypotheses to results."""

import math
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import deeptail as dt
from deeptail.engine.results.variables import variables_in_order
from deeptail_storage.runs.attributes import with_plain_attributes
from tests import answers
from tests.orchestrator.engine.driver.support import Coin, coins, mixed, snapshot, table


def test_forty_signals_among_twenty_thousand_forms_are_all_found_by_ce(client):
    rng = np.random.default_rng(1)
    depths = np.linspace(7, 40, 40)
    hypotheses, exact = {}, {}
    for i in range(20_000):
        distinct = np.cumsum(rng.gamma(0.5, size=5) + 0.01) ** 2
        spectrum = np.repeat(distinct, 2)
        observed = spectrum @ rng.chisquare(1, 10)
        if i < 40:
            observed = 2 * distinct[-1] * depths[i] * math.log(10)
            for _ in range(3):  # far out, the tail falls by a factor of e in twice the largest eigenvalue
                miss = answers.paired_quadratic_tail(distinct, observed) + depths[i]
                observed += 2 * distinct[-1] * miss * math.log(10)
            exact[f"form{i}"] = answers.paired_quadratic_tail(distinct, observed)
        hypotheses[f"form{i}"] = dt.QuadraticForm(spectrum, observed)
    assert list(exact.values()) == pytest.approx(-depths, abs=0.01)

    results = dt.run(hypotheses, estimator="auto:exact=false", client=client)

    signals = results.sel(hypothesis=list(exact))
    assert set(signals.estimator.values) == {"ce"}
    assert signals.rejected.all()
    assert signals.settled.all()
    assert (abs(signals.log10_p - list(exact.values())) < np.minimum(4 * signals.log10_p_se, 0.15)).all()
    nulls = results.drop_sel(hypothesis=list(exact))
    assert nulls.rejected.sel(procedure="bonferroni").sum() <= 1
    assert stats.kstest(nulls.p, "uniform").pvalue > 1e-3


def test_a_null_that_never_hits_ends_with_a_bound(client):
    row = dt.run({"never": dt.Simulated(lambda rng, n: 0), **coins(9)}, client=client).sel(hypothesis="never")
    assert row.status == "bound"
    assert 1000 < row.draws <= 100 * 10 / 0.05
    assert row.p == pytest.approx(1 / (row.draws.item() + 1))
    assert row.log10_p_low == -np.inf
    assert row.rejected.all()
    assert "upper limit" in row.note.item()


def test_batches_of_one_hypothesis_use_separate_streams(client):
    """Were they the same, the error bars would be far too narrow."""
    hypotheses = {str(i): dt.Simulated(Coin(1e-3)) for i in range(100)}
    results = dt.run(hypotheses, allocator="naive", budget=3e8, max_draws=3e6, client=client)
    assert results.draws.sum() == 3e8
    z = (results.log10_p + 3) / results.log10_p_se
    assert abs(z.mean()) < 0.4
    assert 0.75 < z.std() < 1.3


def test_results_are_the_same_in_memory_on_disk_and_in_plain_xarray(client, tmp_path, recwarn):
    results = dt.run(mixed(), out=tmp_path, client=client)
    xr.testing.assert_identical(dt.open_results(tmp_path), results)
    xr.testing.assert_identical(with_plain_attributes(xr.open_zarr(tmp_path / "results.zarr")), results)
    assert not [warning for warning in recwarn if "zarr" in warning.filename]
    assert all(variables_in_order({})[name].dims == variable.dims for name, variable in results.items())
    assert results.attrs["number_of_tests"] == 43
    assert results.attrs["provisional"] == 0
    assert results.best_power.notnull().values.tolist() == [name == "spu" for name in results.hypothesis.values]

    text = pd.read_csv(tmp_path / "results.tsv", sep="\t", index_col="hypothesis")
    assert text.log10_p.is_monotonic_increasing
    ordered = results.sel(hypothesis=text.index.tolist())
    np.testing.assert_allclose(text.p, ordered.p, rtol=1e-5)
    np.testing.assert_array_equal(text.rejected_bh, ordered.rejected.sel(procedure="bh"))
    np.testing.assert_allclose(text.p_adjusted_bh, stats.false_discovery_control(text.p), rtol=2e-5)
    np.testing.assert_allclose(text.p_adjusted_bonferroni, np.minimum(43 * text.p, 1), rtol=2e-5)


def test_a_p_value_beyond_floats_is_never_zero(client, tmp_path):
    results = dt.run({"deep": dt.QuadraticForm([1], 5540)}, out=tmp_path, client=client)
    assert results.log10_p.item() == pytest.approx(answers.chi2_tail(5540, 1), abs=1e-5)
    assert results.p.item() == 2.3e-308
    assert b"\t1.08" in table(tmp_path)
    assert b"e-1205\t" in table(tmp_path)


def test_neither_the_order_of_the_mapping_nor_a_folder_changes_a_result(client, undisturbed):
    backwards = dict(reversed(mixed().items()))
    results = dt.run(backwards, client=client, estimator="auto:exact=false", version="1")
    xr.testing.assert_identical(results, dt.open_results(undisturbed))
    assert set(results.estimator.values) == {"mc", "ce", "imp", "splitting"}
    other_seed = dt.run(backwards, client=client, estimator="auto:exact=false", seed=1)
    assert (other_seed.log10_p != results.log10_p).mean() > 0.8


@pytest.mark.parametrize("estimator", ["auto:exact=false", "ce"])
@pytest.mark.parametrize("budget", [7, 3000, 200_000])
def test_a_budget_is_never_exceeded(client, estimator, budget):
    hypotheses = {str(i): dt.QuadraticForm([2, 1, 0.3], 4.0 * i) for i in range(1, 21)}
    results = dt.run(hypotheses, estimator=estimator, budget=budget, client=client)
    assert results.draws.sum() <= budget
    assert set(results.status.values) <= {"ok", "bound"}
    assert budget > 3000 or not results.settled.all()


def test_a_run_works_from_a_thread_that_cannot_handle_signals(client):
    found = []
    thread = threading.Thread(target=lambda: found.append(dt.run({7: dt.QuadraticForm([1], 1)}, client=client)))
    thread.start()
    thread.join()
    assert found[0].p.sel(hypothesis="7").item() == pytest.approx(stats.chi2.sf(1, 1))


@pytest.mark.slow
def test_functions_typed_into_an_interpreter_resume_in_another(tmp_path):
    """As in a notebook, no file holds their source. The second start has other line numbers and hash seeds."""
    source = """
import deeptail as dt, numba, sys
LABELS = {"a", "b", "c"}
@numba.njit
def scaled(p):
    return p / 2
class Null:
    def __call__(self, rng, n):
        return int(rng.binomial(n, scaled(0.2 * len(LABELS))))
hypotheses = {"object": dt.Simulated(Null()), "lambda": dt.Simulated(lambda rng, n: n // 2)}
results = dt.run(hypotheses, out=sys.argv[1], workers=1)
print(results.p.values.round(1).tolist())
"""
    for padding in ("", "\n\n\n"):
        done = subprocess.run([sys.executable, "-c", padding + source, tmp_path], capture_output=True, text=True)
        assert (done.stdout, done.stderr) == ("[0.5, 0.3]\n", "")


FORM = {"a": dt.QuadraticForm([1, 2], 3)}


@pytest.mark.parametrize(
    ("hypotheses", "options", "message"),
    [
        ({}, {}, "is empty"),
        ([FORM["a"]], {}, "is a list; give a mapping"),
        ({"a": 0.5}, {}, r"\['a'\] is a float"),
        ({("a", 1): FORM["a"]}, {}, "name as text"),
        ({1: FORM["a"], "1": FORM["a"]}, {}, "stands twice"),
        ({"\udcff": FORM["a"]}, {}, "not valid Unicode"),
        (FORM, {"alpha": 5}, "alpha is 5; give a number between 0 and 1"),
        (FORM, {"risk": math.nan}, "risk is nan"),
        (FORM, {"precision": 0}, "precision is 0"),
        (FORM, {"budget": 0.5}, "budget is 0.5"),
        (FORM, {"seed": -1}, "seed is -1"),
        (FORM, {"max_time": "soon"}, "such as 11h30m"),
        (FORM, {"procedures": ["fdr"]}, "unknown procedure 'fdr'; choose from bonferroni"),
        (FORM, {"estimator": "best"}, "unknown estimator"),
        (FORM, {"allocator": "best"}, "unknown allocator"),
        (FORM, {"allocator": "naive"}, "budget"),
        (FORM, {"workers": 2}, "give one"),
        (FORM, {"client": "127.0.0.1:1"}, "client is a str"),
        (FORM, {"estimator": "imp"}, "hypothesis 'a': estimator imp does not fit"),
        (FORM, {"estimator": "ce", "allocator": "besag-clifford"}, "works on plain counts"),
        ({"s": dt.AdaptiveSPU([1, 2], np.eye(2))}, {"allocator": "naive", "budget": 99}, "AdaptiveSPU does not give"),
        ({"a": dt.Simulated(lambda rng, n, lock=threading.Lock(): 0)}, {}, "'a' cannot be sent to a worker"),  # noqa: B008
    ],
)
def test_bad_input_gets_one_line_and_leaves_no_folder(client, tmp_path, hypotheses, options, message):
    with pytest.raises(ValueError, match=message) as caught:
        dt.run(hypotheses, **{"out": tmp_path / "run", "client": client, **options})
    assert "\n" not in str(caught.value)
    assert not list(tmp_path.iterdir())


def test_files_that_are_not_a_run_are_never_overwritten(client, tmp_path):
    (tmp_path / "results.tsv").write_text("mine")
    before = snapshot(tmp_path)
    with pytest.raises(ValueError, match="would be lost"):
        dt.run(FORM, out=tmp_path, client=client)
    with pytest.raises(ValueError, match="is a file"):
        dt.run(FORM, out=tmp_path / "results.tsv" / "run", client=client)
    with pytest.raises(ValueError, match="not a run folder"):
        dt.open_results(tmp_path)
    assert snapshot(tmp_path) == before
