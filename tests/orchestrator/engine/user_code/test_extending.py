"""A user's hypothesis, estimator and allocator in whole runs. The first three are those of the manual."""

import dataclasses
import json
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import deeptail as dt
from deeptail.cli import main
from deeptail.engine.user_code.choices import spec_of
from tests.orchestrator.engine.driver.support import (
    ROOT,
    coins,
    snapshot,
    started,
    stopping_after_one_batch,
    table,
    wait_until,
)
from tests.test_docs import blocks

*DEFINITIONS, RUN = (b.code for b in blocks((ROOT / "docs/extending.md").read_text()) if b.language == "python")
SOURCE = "\n".join(DEFINITIONS)

# With an argument, the script stands still after a checkpoint in the midst of the run, until it is killed.
SCRIPT = """
import pathlib, sys, time
from deeptail.engine.driver import rounds, state
from mine import *

def save(self, folder, save=state.State.save):
    save(self, folder)
    if sys.argv[1:] and self.ledger.round >= 2:
        pathlib.Path("saved").touch()
        time.sleep(600)

state.State.save, rounds._WORK_PER_SAVE = save, 0
"""


def notebook(source=SOURCE):
    exec(source, names := {"__name__": "__main__"})
    return SimpleNamespace(**names)


def de_novo_log10_p(score):
    first = np.arange(100)
    return np.log10(stats.poisson.pmf(first, 0.1) @ stats.poisson.sf(score - 3 * first - 1, 0.8))


def command(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


def allocator(rule):
    members = {"name": "mine", "allocate": lambda self, rows, rng: rule(rows)}
    return type("Mine", (dt.extend.Allocator,), members)()


@pytest.mark.slow
def test_the_manuals_examples_go_on_after_a_kill_and_show_without_their_code(tmp_path, client):
    (tmp_path / "mine.py").write_text(SOURCE)
    (tmp_path / "script.py").write_text(SCRIPT + RUN)
    out, log = tmp_path / "de-novo", tmp_path / "log"
    with started([sys.executable, "script.py", "pause"], log, cwd=tmp_path) as driver:
        wait_until(lambda: (tmp_path / "saved").exists() or driver.poll() is not None)
        assert driver.poll() is None, log.read_text()
    wait_until(lambda: "stopped; call deeptail.run again" in command("status", out).output, 30)
    assert command("decide", out, "--out", tmp_path / "early").exit_code == 0
    early = dt.open_results(tmp_path / "early")
    assert early.provisional
    refused = command("resume", out, "--workers", 1)
    assert refused.exit_code == 2
    assert "the estimator conditional and the allocator growing" in refused.output

    with started([sys.executable, "script.py"], log, cwd=tmp_path) as driver:
        assert driver.wait() == 0, log.read_text()
    results = dt.open_results(out)
    exact = [de_novo_log10_p(score) for score in results.statistic.values]
    for found in (early, results):
        assert (abs(found.log10_p - exact) < 4 * found.log10_p_se).all()
    assert (results.log10_p_se * np.log(10) <= 0.02).all()
    assert results.draws.sum() > early.draws.sum()
    status = json.loads(command("status", out, "--json").output)
    assert (status["state"], status["draws"]) == ("finished", results.draws.sum())
    assert list(status["discoveries"].values()) == results.rejected.sum("hypothesis").values.tolist()
    assert "growing:factor=3,code=" in command("status", out).output
    (out / "report.html").unlink()
    assert command("report", out).exit_code == 0
    assert all(text in (out / "report.html").read_text() for text in ("12 by conditional", "rule growing:factor=3"))

    # Undisturbed, and with the classes in a notebook, from which they travel by value. Its cell may be run twice.
    mine = notebook()
    genes = {f"gene{score}": mine.DeNovo([0.1, 0.8], [3, 1], score) for score in range(1, 13)}
    for _ in range(2):
        dt.run(genes, out=tmp_path / "calm", estimator=mine.Conditional(), allocator=mine.Growing(3), client=client)
        assert table(tmp_path / "calm") == table(out)


def test_own_tallies_survive_stops_within_rounds_and_an_extension_under_thompson(tmp_path, client):
    def run(out, precision):
        mine = notebook()
        genes = {f"gene{score}": mine.DeNovo([0.1, 0.8], [3, 1], score) for score in (2, 7, 9)}
        return dt.run(genes, out=tmp_path / out, estimator=mine.Conditional(), precision=precision, client=client)

    for precision in (0.05, 0.02):
        with stopping_after_one_batch():
            stopped = run("stopped", precision)
        assert json.loads(command("status", tmp_path / "stopped", "--json").output)["draws"] == stopped.draws.sum()
        run("stopped", precision), run("calm", precision)
        assert table(tmp_path / "stopped") == table(tmp_path / "calm")


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("return Chances.of(", "return dict(", "gave a dict; return the tally"),
        ("draws=samples, samples=samples, ", "", "a tally of no samples"),
        ("chance=chance", "chance=np.nan", "NaN or inf"),
        ("def summary", "def summarise", "give it a summary"),
        ('kind = "chances"', 'SUMS = ("samples", "draws")', "begin its SUMS"),
    ],
)
def test_a_wrong_tally_fails_its_row(client, old, new, complaint):
    mine = notebook(SOURCE.replace(old, new))
    results = dt.run({"a": mine.DeNovo([0.1, 0.8], [3, 1], 4)}, estimator=mine.Conditional(), client=client)
    assert results.status.item() == "failed"
    assert complaint in results.note.item()


def test_a_scan_takes_an_allocator_and_resume_says_how_it_goes_on(tmp_path, client):
    values = np.random.default_rng(0).normal(size=(5, 12))
    scan = dt.scans.Compare(expression=values, groups=["a", "b"] * 6, case="a", control="b")
    rule = allocator(lambda rows: np.maximum(1500 - rows.draws, 0))
    results = dt.run(scan, out=tmp_path, estimator="mc", allocator=rule, client=client)
    assert results.draws.values.tolist() == [1500] * 5
    assert "needs the allocator mine that you built in Python" in command("resume", tmp_path, "--workers", 1).output


@pytest.mark.parametrize(
    ("old", "new", "despite_version"),
    [
        ("rows.se > 0.02", "rows.se > 0.03", False),
        ("factor: float = 2", "factor: float = 4", True),
        ("gene.weights[0]) - 1", "gene.weights[0]) - 2", False),
        ("1 / self[", "2 / self[", False),
        ('"conditional", DeNovo', '"conditional", DeNovo\n    revision = 2', True),
    ],
)
@pytest.mark.parametrize("version", [None, "1"])
def test_changed_code_or_options_are_never_mixed(tmp_path, client, old, new, despite_version, version):
    def run(source):
        mine = notebook(source)
        chosen = {"estimator": mine.Conditional(), "allocator": mine.Growing(), "version": version}
        dt.run({"a": mine.DeNovo([0.1, 0.8], [3, 1], 4)}, out=tmp_path, client=client, max_time=1e-6, **chosen)

    run(SOURCE)
    before = snapshot(tmp_path)
    if version and not despite_version:
        run(SOURCE.replace(old, new))
        return
    with pytest.raises(ValueError, match=r"another run: (estimator|allocator) was \w+:.*code=\w+ and is now"):
        run(SOURCE.replace(old, new))
    assert snapshot(tmp_path) == before


class Plain(dt.extend.Estimator):
    name, needs = "plain", dt.extend.Drawable

    def __init__(self, weights):
        self._weights = np.array(weights)

    def run(self, hypothesis, samples, rng, limit):
        return dt.estimators.MonteCarlo().run(hypothesis, samples, rng, limit)


@pytest.mark.parametrize("version", [None, "1"])
def test_a_plain_class_is_known_by_its_attributes(version):
    first, same, other = (spec_of(Plain(weights=[1, x]), "estimator", {}, version) for x in (2, 2, 3))
    assert first == same != other


def test_a_built_in_name_is_refused_unless_it_is_inherited(client):
    @dataclasses.dataclass(frozen=True)
    class Wide(dt.estimators.Splitting):
        particles: int = 32

    def named(thing, name):
        thing.name = name
        return thing

    one = {"a": dt.TwoSample(range(8), range(3, 11))}
    for role, thing in {"estimator": named(Plain(weights=1), "ce"), "allocator": named(allocator(0), "naive")}.items():
        with pytest.raises(ValueError, match=f"{role} .* has the name of one of deeptail's"):
            dt.run(one, client=client, **{role: thing})
    results = dt.run(one, client=client, estimator=Wide())
    assert results.estimator.item() == "Wide"
    assert results.attrs["estimator"].startswith("Wide:effort=1.0,particles=32,code=")


def test_frozen_dataclasses_and_a_subclass_of_thompson_run_and_reopen(client, tmp_path):
    @dataclasses.dataclass(frozen=True)
    class Heads(dt.extend.Hypothesis, dt.extend.Drawable):
        size: int
        statistic: float

        def count_hits(self, draws, rng):
            return np.count_nonzero(rng.binomial(self.size, 0.5, draws) >= self.statistic)

    class Eager(dt.allocation.Thompson):
        pass

    for _ in range(2):
        results = dt.run({"a": Heads(20, 16)}, out=tmp_path, allocator=Eager(), client=client)
    assert abs(results.log10_p - np.log10(stats.binom.sf(15, 20, 0.5))) < 4 * results.log10_p_se
    assert "Eager:code=" in command("status", tmp_path).output
    with pytest.raises(ValueError, match=r"allocator was Eager:code=\w+ and is now thompson"):
        dt.run({"a": Heads(20, 16)}, out=tmp_path, client=client)


def test_an_estimator_is_not_swapped_for_mc_nor_sent_with_a_lock(client):
    estimator = Plain(weights=1)
    estimator.plain = True
    with pytest.raises(ValueError, match="use estimator mc"):
        dt.run(coins(), client=client, estimator=estimator, allocator="naive", budget=1e4)
    estimator.lock = threading.Lock()
    with pytest.raises(ValueError, match="estimator plain cannot be sent to a worker"):
        dt.run(coins(), client=client, estimator=estimator)


@pytest.mark.parametrize("budget", [None, 30_000, 123_457])
def test_a_greedy_allocator_escalates_and_ends_within_the_limits(client, budget):
    hypotheses = coins(8) | {"far": dt.QuadraticForm([1, 1], 200), "gene": notebook().DeNovo([0.1, 0.8], [3, 1], 60)}
    greedy = allocator(lambda rows: np.where(np.isnan(rows.hits) & (rows.se < 0.05), 0, 1e12 * (rows.draws > 0)))
    rule = greedy if budget else allocator(lambda rows: np.where(rows.se > 0.01, rows.draws, 0))
    results = dt.run(hypotheses, client=client, allocator=rule, budget=budget, max_draws=20_000)
    assert results.draws[:8].max() <= 20_000
    assert budget is None or 0.9 * budget < results.draws.sum() <= budget
    gene = results.sel(hypothesis="gene")
    assert budget == 30_000 or gene.estimator == "tilt"
    assert budget == 30_000 or abs(gene.log10_p - de_novo_log10_p(60)) < 4 * gene.log10_p_se
    assert results.log10_p.sel(hypothesis="far") == pytest.approx(-100 / np.log(10))


@pytest.mark.parametrize(
    ("rule", "fault"),
    [
        (lambda rows: None, "None"),
        (lambda rows: rows.unsettled, "bool values"),
        (lambda rows: rows.draws[1:], r"int64 values of shape \(7,\)"),
        (lambda rows: -rows.draws, "-1000 draws"),
        (lambda rows: rows.se * np.nan, "nan draws"),
    ],
)
def test_a_wrong_answer_of_an_allocator_is_named_and_loses_nothing(client, tmp_path, rule, fault):
    with pytest.raises(ValueError, match=f"allocator mine gave {fault}"):
        dt.run(coins(8), out=tmp_path, client=client, allocator=allocator(rule))
    assert json.loads(command("status", tmp_path, "--json").output)["draws"] == 8000


def test_an_allocator_cannot_spoil_the_ledger(client):
    def scribble(rows):
        for column in vars(rows).values():
            column[:] = 0
        return rows.draws

    spoilt, calm = (
        dt.run(coins(8), client=client, allocator=allocator(rule)) for rule in (scribble, lambda rows: 0 * rows.draws)
    )
    assert spoilt.equals(calm)
