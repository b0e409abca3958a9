"""A round's batches: how a plan is cut into them, and what has come back."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from deeptail.allocation.base import Plan
from deeptail.ledger import BATCH, FAILED, KINDS, PROFILE, Ledger, Outcome, flatten

# One batch to run. Its random stream is keyed by the seed, the hypothesis's name and `number`.
ORDER = np.dtype([("index", "i8"), ("number", "i4"), ("escalated", "?"), ("samples", "i8"), ("limit", "f8")])

# Batches take between these modelled seconds, and are as short as gives a round no more than about _MANY of them.
# The numbers shape every result, so they may not depend on the cluster.
_SHORTEST, _LONGEST, _MANY = 0.05, 5.0, 20_000
# The most of a batch's time that may go on setting it up.
_SETUP_SHARE = 0.1

_NOT_RUN = -1


def cut(plan: Plan, ledger: Ledger) -> np.ndarray:
    """Cut each entry of a plan into equal batches, in order of index and number."""
    cost = _cost(ledger, plan.index, plan.escalated)
    seconds = plan.samples * cost["per_sample"].astype(float)
    length = np.maximum(np.clip(seconds.sum() / _MANY, _SHORTEST, _LONGEST), cost["setup"] / _SETUP_SHARE)
    pieces = np.minimum(np.ceil(seconds / length), plan.samples // np.maximum(cost["smallest"], 1))
    # Under a budget, each piece must have room for the smallest batch.
    pieces = np.minimum(pieces, np.floor(plan.limit / np.maximum(cost["smallest"] * cost["draws_per_sample"], 1)))
    # A row that has had no batch has no costs yet, so it is not cut; nor is an exact value.
    pieces = np.where(cost["draws_per_sample"] > 0, np.maximum(pieces, 1), 1).astype(np.int64)

    entry = np.repeat(np.arange(len(pieces)), pieces)
    piece = np.arange(len(entry)) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    share, rest = np.divmod(plan.samples, pieces)
    orders = np.zeros(len(entry), ORDER)
    orders["index"] = plan.index[entry]
    orders["number"] = ledger.batches[orders["index"]] + piece
    orders["escalated"] = plan.escalated[entry]
    orders["samples"] = share[entry] + (piece < rest[entry])
    limit_per_sample = plan.limit / np.maximum(plan.samples, 1)
    shared = np.floor(limit_per_sample[entry] * np.maximum(orders["samples"], 1))
    orders["limit"] = np.where(pieces[entry] == 1, plan.limit[entry], shared)
    return orders


def modelled_seconds(orders: np.ndarray, ledger: Ledger, first_cost: np.ndarray) -> np.ndarray:
    """What each batch should take. `first_cost` is a study's cost, which stands in for loading a hypothesis."""
    index = orders["index"]
    cost = _cost(ledger, index, orders["escalated"])
    loads = np.diff(index, prepend=-1) != 0
    return cost["setup"] + orders["samples"] * cost["per_sample"].astype(float) + loads * first_cost[index] + 2e-5


def _cost(ledger: Ledger, index: np.ndarray, escalated: np.ndarray) -> np.ndarray:
    return np.where(escalated, ledger.profile["escalated"][index], ledger.profile["first"][index])


@dataclass
class Round:
    """The batches of a round in a fixed order, with the unmerged outcome of each that has finished."""

    phase: str
    orders: np.ndarray  # ORDER
    state: np.ndarray
    kind: np.ndarray
    profile: np.ndarray  # PROFILE
    estimator: np.ndarray
    note: np.ndarray
    # By kind, pieces of the tallies: the positions of some batches, and a row for each.
    tallies: dict[str, list[tuple[np.ndarray, np.ndarray]]]
    draws: int = 0

    _COLUMNS = ("state", "kind", "profile", "estimator", "note")

    @classmethod
    def of(cls, phase: str, orders: np.ndarray) -> Self:
        count = len(orders)
        state, kind = np.full(count, _NOT_RUN, np.int8), np.full(count, -1, np.int8)
        blank = np.full(count, "", dtype=object)
        return cls(phase, orders, state, kind, np.zeros(count, PROFILE), blank, blank.copy(), {})

    @property
    def finished(self) -> np.ndarray:
        return self.state != _NOT_RUN

    def add(self, positions: np.ndarray, outcome: Outcome) -> None:
        """Take in the outcome of the batches at `positions`."""
        self.state[positions] = outcome.batches["state"]
        self.kind[positions] = outcome.batches["kind"]
        self.profile[positions] = outcome.profiles
        self.estimator[positions] = outcome.estimators
        self.note[positions] = outcome.notes
        for kind, values in outcome.tallies.items():
            self._keep(kind, positions[outcome.batches["kind"] == KINDS.index(kind)], values)

    def moot(self) -> np.ndarray:
        """The batches that follow a failed one of their hypothesis. Whether they ran is chance, so none counts."""
        failed = np.flatnonzero(self.state == FAILED)
        moot = np.zeros(len(self.orders), dtype=bool)
        if len(failed):
            index = self.orders["index"]
            first = np.full(index[-1] + 1, len(index))
            np.minimum.at(first, index[failed], failed)
            moot = np.arange(len(index)) > first[index]
        return moot

    def failures(self) -> np.ndarray:
        """The order of the first failed batch of each hypothesis."""
        return self.orders[(self.state == FAILED) & ~self.moot()]

    def outcome(self, *, with_failures: bool = True) -> Outcome:
        """The finished batches in their fixed order, whatever the order in which they came back."""
        counted = self.finished & ~self.moot() & (with_failures | (self.state != FAILED))
        batches = np.zeros(counted.sum(), BATCH)
        for field in ("index", "number", "escalated"):
            batches[field] = self.orders[field][counted]
        batches["state"], batches["kind"] = self.state[counted], self.kind[counted]
        tallies = {kind: values[counted[self.kind == KINDS.index(kind)]] for kind, values in self._tables().items()}
        return Outcome(batches, self.profile[counted], self.estimator[counted], self.note[counted], tallies)

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = flatten("order", self.orders)
        for name in self._COLUMNS:
            arrays |= flatten(name, getattr(self, name))
        return arrays | {f"tally_{kind}": values for kind, values in self._tables().items()}

    @classmethod
    def from_arrays(cls, phase: str, arrays: Mapping[str, np.ndarray]) -> Self:
        round_ = cls.of(phase, structured("order", ORDER, arrays))
        for name in cls._COLUMNS:
            for key, view in flatten(name, getattr(round_, name)).items():
                view[:] = arrays[key]
        for code, kind in enumerate(KINDS):
            if f"tally_{kind}" in arrays:
                round_._keep(kind, np.flatnonzero(round_.kind == code), arrays[f"tally_{kind}"])  # noqa: SLF001
        return round_

    def _keep(self, kind: str, positions: np.ndarray, values: np.ndarray) -> None:
        self.tallies.setdefault(kind, []).append((positions, values))
        self.draws += int(values[:, 0].sum())  # every kind of tally begins with its draws

    def _tables(self) -> dict[str, np.ndarray]:
        """By kind, a row for each finished batch of that kind, in the order of the batches."""
        for pieces in self.tallies.values():
            positions, values = map(np.concatenate, zip(*pieces, strict=True))
            order = np.argsort(positions, kind="stable")
            pieces[:] = [(positions[order], values[order])]
        return {kind: pieces[0][1] for kind, pieces in self.tallies.items()}


def structured(name: str, dtype: np.dtype, arrays: Mapping[str, np.ndarray]) -> np.ndarray:
    """The inverse of `flatten`."""
    keys = list(flatten(name, np.zeros(0, dtype)))
    table = np.zeros(len(arrays[keys[0]]), dtype)
    for key, view in flatten(name, table).items():
        view[:] = arrays[key]
    return table
