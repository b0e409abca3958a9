"""The batches of a round: how a plan is cut into them, and their results so far."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from deeptail.engine.allocation.base import Phase, Plan
from deeptail.engine.kinds import Kinds
from deeptail.engine.ledger import (
    ALL_ROWS,
    BATCH,
    FAILED,
    WAITING,
    Ledger,
    Outcome,
    add_joint_counts,
    blank_profiles,
    columns_of,
    fill,
    stored_joint,
)
from deeptail_storage.errors import InputError

# One batch to run. Its random stream is keyed by the seed, the hypothesis's name and `number`.
ORDER = np.dtype([("index", "i8"), ("number", "i4"), ("escalated", "?"), ("samples", "i8"), ("limit", "f8")])

# A batch takes between _SHORTEST and _LONGEST modelled seconds, and is as short as it can be without the round having
# more than about _MANY.
# The numbers shape every result, so they may not depend on the cluster.
_SHORTEST, _LONGEST, _MANY = 0.05, 5.0, 20_000
# The most of a batch's time that may go on setting it up.
_SETUP_SHARE = 0.1

_FEWEST_JOINT = 64

_NOT_RUN = -1


def cut(plan: Plan, ledger: Ledger) -> np.ndarray:
    """Cut each entry of a plan into equal batches, in order of index and number."""
    if plan.phase == Phase.JOINT:
        return _cut_joint(int(plan.samples[0]), ledger)
    plan = _without_twins(plan, ledger)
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


def _cut_joint(permutations: int, ledger: Ledger) -> np.ndarray:
    """Cut the permutations that all rows share into batches, each numbered by its first permutation."""
    size = _FEWEST_JOINT * max(int(4 * _SHORTEST / _joint_seconds(ledger) / _FEWEST_JOINT), 1)
    starts = np.arange(0, permutations, size)
    orders = np.zeros(len(starts), ORDER)
    orders["index"], orders["limit"], orders["samples"] = ALL_ROWS, np.inf, np.diff(starts, append=permutations)
    orders["number"] = ledger.permutations + starts
    return orders


def _joint_seconds(ledger: Ledger) -> float:
    """The modelled seconds of one permutation of all rows."""
    return 2e-9 * len(ledger) + 5e-11 * float(ledger.profile["size"].sum())


def _without_twins(plan: Plan, ledger: Ledger) -> Plan:
    """Move the entries of twins to the rows that they duplicate.

    Of several entries for one hypothesis, an escalation is kept before any other, and then the largest.
    """
    twin = ledger.twin[plan.index]
    if (twin < 0).all():
        return plan
    index = np.where(twin < 0, plan.index, twin)
    order = np.lexsort((plan.samples, plan.escalated, index))
    kept = order[np.diff(index[order], append=-1) != 0]
    return Plan(index[kept], plan.escalated[kept], plan.samples[kept], plan.limit[kept], plan.weight[kept], plan.phase)


def modelled_seconds(orders: np.ndarray, ledger: Ledger, first_cost: np.ndarray) -> np.ndarray:
    """The forecast seconds of each batch. `first_cost` is the study's estimate of loading each hypothesis."""
    index = orders["index"]
    if (index[:1] == ALL_ROWS).any():
        return orders["samples"] * _joint_seconds(ledger)
    cost = _cost(ledger, index, orders["escalated"])
    loads = np.diff(index, prepend=-1) != 0
    return cost["setup"] + orders["samples"] * cost["per_sample"].astype(float) + loads * first_cost[index] + 2e-5


def _cost(ledger: Ledger, index: np.ndarray, escalated: np.ndarray) -> np.ndarray:
    return np.where(escalated, ledger.profile["escalated"][index], ledger.profile["first"][index])


@dataclass
class Round:
    """The batches of a round in a fixed order, with the unmerged outcome of each that has finished.

    As in the ledger, checkpoints keep every array, and `of` gives the value of one that a stored round lacks.
    """

    phase: str
    orders: np.ndarray  # ORDER
    state: np.ndarray
    kind: np.ndarray
    profile: np.ndarray  # PROFILE
    estimator: np.ndarray
    note: np.ndarray
    # By label, pieces of the tallies: the positions of some batches, and a row for each.
    tallies: dict[str, list[tuple[np.ndarray, np.ndarray]]]
    kinds: Kinds = field(default_factory=Kinds)
    draws: int = 0
    joint: np.ndarray | None = None  # JOINT

    @classmethod
    def of(cls, phase: str, orders: np.ndarray) -> Self:
        count = len(orders)
        state, kind = np.full(count, _NOT_RUN, np.int8), np.full(count, -1, np.int8)
        blank = np.full(count, "", dtype=object)
        return cls(phase, orders, state, kind, blank_profiles(count), blank, blank.copy(), {})

    @property
    def finished(self) -> np.ndarray:
        return self.state != _NOT_RUN

    def has_finished(self, positions: np.ndarray | list[int]) -> np.ndarray:
        return self.state[positions] != _NOT_RUN

    def add(self, positions: np.ndarray, outcome: Outcome) -> None:
        """Record the outcome of the batches at `positions`."""
        if self.phase == Phase.JOINT and (failed := outcome.batches["state"] == FAILED).any():
            raise InputError(
                f"the permutations for max-T failed ({outcome.notes[failed][0]}); resume once that is mended"
            )
        if outcome.joint is not None:
            self.joint = add_joint_counts(self.joint, outcome.joint)
            self.draws += int(outcome.joint["permutations"].sum())
        self.state[positions] = outcome.batches["state"]
        self.kind[positions] = self.kinds.codes(outcome.kinds.values())[outcome.batches["kind"]]
        self.profile[positions] = outcome.profiles
        self.estimator[positions] = outcome.estimators
        self.note[positions] = outcome.notes
        for label, values in outcome.tallies.items():
            self._keep(label, positions[self._of_kind(label, positions)], values)

    def withdraw(self, rows: np.ndarray) -> None:
        """Discard the batches of these hypotheses, whether they have run or not."""
        gone = np.isin(self.orders["index"], rows)
        self.state[gone], self.kind[gone], self.estimator[gone], self.note[gone] = WAITING, -1, "", ""
        for pieces in self.tallies.values():
            pieces[:] = [(positions[~gone[positions]], values[~gone[positions]]) for positions, values in pieces]

    def after_failure(self) -> np.ndarray:
        """Mark the batches that follow a failed one of their hypothesis. Whether they ran is chance, so none counts."""
        failed = np.flatnonzero(self.state == FAILED)
        after_failure = np.zeros(len(self.orders), dtype=bool)
        if len(failed):
            index = self.orders["index"]
            first = np.full(index[-1] + 1, len(index))
            np.minimum.at(first, index[failed], failed)
            after_failure = np.arange(len(index)) > first[index]
        return after_failure

    def failures(self) -> np.ndarray:
        """The `ORDER` record of the first failed batch of each hypothesis."""
        return self.orders[(self.state == FAILED) & ~self.after_failure()]

    def outcome(self, *, with_failures: bool = True) -> Outcome:
        """The finished batches in their fixed order, whatever the order in which they came back."""
        counted = self.finished & ~self.after_failure() & (with_failures | (self.state != FAILED))
        batches = np.zeros(counted.sum(), BATCH)
        for name in ("index", "number", "escalated"):
            batches[name] = self.orders[name][counted]
        batches["state"], batches["kind"] = self.state[counted], self.kind[counted]
        tallies = {label: values[counted[self._of_kind(label)]] for label, values in self._tables().items()}
        columns = self.profile[counted], self.estimator[counted], self.note[counted]
        return Outcome(batches, *columns, tallies, self.kinds, self.joint)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return columns_of(self) | {f"tally_{label}": values for label, values in self._tables().items()}

    def restore(self, arrays: Mapping[str, np.ndarray], kinds: Kinds) -> None:
        """Fill a new round of the right length from a checkpoint."""
        self.kinds, self.joint = kinds, stored_joint(arrays)
        fill(columns_of(self), arrays)
        for label in kinds:
            if f"tally_{label}" in arrays:
                self._keep(label, np.flatnonzero(self._of_kind(label)), arrays[f"tally_{label}"])

    def _of_kind(self, label: str, positions: np.ndarray | slice = slice(None)) -> np.ndarray:
        return self.kind[positions] == list(self.kinds).index(label)

    def _keep(self, label: str, positions: np.ndarray, values: np.ndarray) -> None:
        self.tallies.setdefault(label, []).append((positions, values))
        self.draws += int(self.kinds[label](values)["draws"].sum())

    def _tables(self) -> dict[str, np.ndarray]:
        """By label, a row for each finished batch of that kind, in the order of the batches."""
        for pieces in self.tallies.values():
            positions, values = map(np.concatenate, zip(*pieces, strict=True))
            order = np.argsort(positions, kind="stable")
            pieces[:] = [(positions[order], values[order])]
        return {label: pieces[0][1] for label, pieces in self.tallies.items()}
