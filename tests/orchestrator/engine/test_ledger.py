"""What a ledger merges, and how it comes through a checkpoint with a kind of tally that the package does not know."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from deeptail.engine.driver.batches import ORDER, Round
from deeptail.engine.driver.header import Header
from deeptail.engine.driver.state import State
from deeptail.engine.ledger import ACTIVE, PROFILE, WAITING, Collector, columns_of
from deeptail.engine.settings import Settings
from deeptail.engine.study import Provenance
from deeptail_estimators.methods.plain import MonteCarlo
from deeptail_estimators.tallies import Summary
from deeptail_estimators.tallies.simple import Counts, Weights
from deeptail_storage.runs.folders import folder_at

HEADER = Header(
    identity="x",
    scan="mapping",
    hypotheses=3,
    settings=Settings().to_json(),
    folder="",
    versions={},
    study=Provenance(settings={}),
)


class Halved(Counts):
    """It inherits the name of a kind of the package's, and means something else."""

    MAXIMA = ("best",)

    def summary(self):
        return Summary.of_counts(self["hits"] / 2, self["samples"])


def begin(state, rows):
    orders = np.zeros(len(rows), ORDER)
    orders["index"] = rows
    orders["number"] = state.ledger.batches[rows] + np.arange(len(rows)) - np.searchsorted(rows, rows)
    state.round = Round.of("", orders)


def finish(state, position, tally, estimator="mc"):
    collector = Collector()
    collector.add(state.round.orders[position].item(), ACTIVE, "", np.zeros((), PROFILE).item(), estimator, tally)
    state.round.add(np.array([position]), collector.outcome())


def after_round(state, *batches):
    begin(state, [row for row, *_ in batches])
    for position, (_, *batch) in enumerate(batches):
        finish(state, position, *batch)
    state.close_round()
    return state


def counts(hits, kind=Counts):
    return kind.of(draws=100, samples=100, hits=hits)


def reloaded(state, path):
    with folder_at(path).locked() as folder:
        if not folder.holds_run:
            folder.write_inputs({}, {})
        state.save(folder)
        return State.load(folder, HEADER, pytest.fail)


@settings(max_examples=6, phases=[Phase.generate])
@given(st.permutations(range(5)), st.integers(1, 5))
def test_a_users_tally_gives_the_same_with_and_without_its_code(tmp_path_factory, arrival, saved_after):
    path, state = tmp_path_factory.mktemp("run"), State.initial(HEADER)
    after_round(state, (0, counts(2, Halved)), (1, counts(4, Halved)), (2, counts(6)))
    rows, hits = [0, 0, 1, 2, 2], [2, 4, 6]
    begin(state, rows)
    for step, position in enumerate([*arrival, None]):
        if step == saved_after:
            state = reloaded(state, path)
            reader = reloaded(state, path)
            reader.close_round()
            assert reader.ledger.summary().hits.tolist() == [hits[0] / 2, hits[1] / 2, hits[2]]
        if position is not None:
            finish(state, position, counts(2**position, Counts if rows[position] == 2 else Halved))
            hits[rows[position]] += 2**position
    state.close_round()
    assert state.ledger.summary().hits.tolist() == [2.5, 4, 30]
    assert state.ledger.summary().trials.tolist() == [300, 200, 300]
    assert state.warnings == []


@pytest.mark.parametrize(("tally", "estimator"), [(counts(7), "other"), (counts(14, Halved), "mc")])
def test_draws_of_another_estimator_or_kind_are_never_merged(tally, estimator):
    state = after_round(State.initial(HEADER), (0, counts(1)), (1, counts(2)), (2, counts(3)))
    # The first batch of row 0 had finished before the release changed.
    after_round(state, (0, counts(50)), (0, tally, estimator), (1, tally, estimator), (2, counts(3)))
    summary = state.ledger.summary()
    assert (summary.hits.tolist(), summary.trials.tolist()) == ([7, 7, 6], [100, 100, 200])
    assert state.ledger.estimator.tolist() == [estimator, estimator, "mc"]
    assert state.ledger.draws.tolist() == [300, 200, 200]
    [warning] = state.warnings
    assert "afresh" in warning


def test_a_batch_that_drew_nothing_displaces_no_tally():
    state = after_round(State.initial(HEADER), (0, counts(5)), (1, Weights.empty()))
    after_round(state, (0, Weights.empty()), (1, counts(6)))
    assert (state.ledger.summary().hits[:2].tolist(), state.ledger.idle.tolist(), state.warnings) == (
        [5, 6],
        [1, 0, 0],
        [],
    )


def test_a_revision_also_sets_aside_the_batches_of_the_round_under_way(tmp_path, monkeypatch):
    state = after_round(State.initial(HEADER), (0, counts(1)), (2, counts(3), "other"))
    begin(state, [0, 1, 1, 2])
    finish(state, 1, counts(9))
    finish(state, 3, counts(4), "other")
    monkeypatch.setattr(MonteCarlo, "revision", 7)
    [line] = state.revise()
    assert "afresh on 2 hypotheses" in line
    state = reloaded(state, tmp_path)
    assert state.revise() == []
    state.close_round()
    assert state.ledger.state.tolist() == [WAITING, WAITING, ACTIVE]
    assert state.ledger.summary().hits[2] == 7
    for name, blank in columns_of(State.initial(HEADER).ledger).items():
        np.testing.assert_array_equal(columns_of(state.ledger)[name][:2], blank[:2])
