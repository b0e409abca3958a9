"""Continuing a run past a round that overdue batches delay, without letting time decide a result.

The round is *held*, and the run goes *ahead* as if those batches had failed. If one of them returns after all, the run
goes back to the held round, and all later work is dropped. So the results of a run that finishes never depend on any of
this.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np

from deeptail.engine.driver.batches import ORDER, Round
from deeptail.engine.driver.state import State
from deeptail.engine.ledger import ACTIVE, FAILED, WAITING, Ledger, fill, flatten
from deeptail_storage.runs.run_folder import RunFolder
from deeptail_storage.runs.sealed import Contents

NOTE = "a batch has taken far longer than forecast, and has not returned"
# A checkpoint holds the run as it was held. The arrays of the run ahead have this before their names.
_AHEAD = "ahead-"


@dataclass
class Hold:
    """A snapshot of a run whose round lacks only overdue batches, and later batches of the same hypotheses."""

    ledger: Ledger
    weight: np.ndarray
    failures: np.ndarray
    round: Round
    overdue: list[int]  # positions in the round
    to_retry: np.ndarray

    @classmethod
    def of(cls, state: State, overdue: list[int], to_retry: np.ndarray) -> Self:
        assert state.round is not None
        return cls(state.ledger, state.weight, state.failures, state.round, overdue, to_retry)

    @property
    def has_returned(self) -> bool:
        return bool(self.round.has_finished(self.overdue).any())

    def go_ahead(self, state: State) -> None:
        """Give `state` a copy of the round in which the batches that are left have failed."""
        state.ledger, state.round = copy.deepcopy((self.ledger, self.round))
        left = ~self.round.finished
        state.round.state[left], state.round.note[left] = FAILED, NOTE

    def go_back(self, state: State) -> None:
        state.ledger, state.weight, state.failures, state.round = self.ledger, self.weight, self.failures, self.round


def show_as_unfinished(ledger: Ledger) -> None:
    """Mark overdue hypotheses as unfinished instead of failed, for display. The run cannot go on from this ledger."""
    rows = (ledger.state == FAILED) & (ledger.note == NOTE)
    ledger.state[rows] = np.where(ledger.kind[rows] < 0, WAITING, ACTIVE)


def save(folder: RunFolder, state: State, holds: Sequence[Hold], overdue: Mapping[str, float]) -> None:
    """Write a checkpoint that also has the seconds of each `overdue` hypothesis, and any work that was done ahead."""
    arrays, attributes = _contents(state)
    if holds:
        holds[0].go_back(held := replace(state))
        ahead = {"ahead": {"overdue": holds[0].overdue, "phase": holds[0].round.phase, "state": attributes}}
        arrays_ahead = {_AHEAD + name: values for name, values in arrays.items()}
        if not holds[0].round.finished.any():  # a checkpoint leaves such a round out
            arrays_ahead |= flatten("held", holds[0].round.orders)
        arrays, attributes = _contents(held)
        arrays, attributes = arrays | arrays_ahead, attributes | ahead
    folder.write_checkpoint(arrays, attributes | ({"overdue": dict(overdue)} if overdue else {}))


@dataclass
class Saved:
    """What `save` has added to the newest checkpoint."""

    seconds: dict[str, float]
    ahead: State | None = None
    overdue: Sequence[int] = ()  # positions in the round that was held
    blank_round: Round | None = None  # that round, if none of its batches had finished

    @classmethod
    def load(cls, folder: RunFolder, state: State) -> Self:
        """Read what `save` added to the newest checkpoint of `folder`, from which `state` was loaded."""
        stored = None if state.finished else folder.read_checkpoint(lambda fault: None)
        found = cls(stored.attributes.get("overdue", {}) if stored else {})
        if stored and (ahead := stored.attributes.get("ahead")):
            arrays = {name.removeprefix(_AHEAD): a for name, a in stored.arrays.items() if name.startswith(_AHEAD)}
            found.ahead = replace(state, ledger=Ledger(len(state.ledger)), round=None)
            found.ahead.restore(folder, arrays, ahead["state"])
            found.overdue = ahead["overdue"]
            if "held_index" in stored.arrays:
                found.blank_round = Round.of(ahead["phase"], np.zeros(len(stored.arrays["held_index"]), ORDER))
                fill(flatten("held", found.blank_round.orders), stored.arrays)
        return found


class _Draft:
    """Replaces a run folder, to capture a checkpoint in memory."""

    def write_checkpoint(self, arrays: dict[str, np.ndarray], attributes: dict[str, Any]) -> None:
        self.contents = Contents(arrays, attributes)


def _contents(state: State) -> Contents:
    state.save(cast(RunFolder, draft := _Draft()))
    return draft.contents
