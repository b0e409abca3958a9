"""The ledger: the tally and state of every hypothesis, which is all that the driver keeps between rounds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace

import numpy as np

from deeptail.engine.kinds import Absent, Kinds, label_of
from deeptail_estimators.tallies import TALLIES, Summary, Tally
from deeptail_estimators.tallies.simple import Counts

# The state of a row. WAITING has had no batch; UNRELIABLE has a tally, but counts as p = 1, as FAILED does.
WAITING, ACTIVE, UNRELIABLE, SKIPPED, FAILED = range(5)

# The fields of an estimator's `Cost`, and whether the estimator draws from the null itself.
COST = np.dtype(
    [
        ("setup", "f4"),
        ("per_sample", "f4"),
        ("smallest", "i4"),
        ("draws_per_sample", "f4"),
        ("relative_variance", "f4"),
        ("plain", "?"),
    ]
)

# Room for the numbers that a scan reports with a row's first batch, and otherwise NaN. Their meaning is the scan's.
FACT_COUNT = 11
FACTS = np.dtype([(str(place), "f8") for place in range(FACT_COUNT)])

# What a worker learns of a hypothesis by loading it. With no escalation, ``escalated["smallest"]`` is 0.
PROFILE = np.dtype(
    [
        ("statistic", "f8"),
        ("size", "i8"),
        ("patience", "i4"),
        ("first", COST),
        ("escalated", COST),
        ("facts", FACTS),
        ("approximation", "f8"),
    ]
)

# One finished batch. `kind` indexes `Outcome.kinds` and is -1 where there is no tally (SKIPPED or FAILED).
BATCH = np.dtype([("index", "i8"), ("number", "i4"), ("state", "i1"), ("escalated", "?"), ("kind", "i1")])

# The index of a batch of permutations that all rows share, and what such batches count for each row.
ALL_ROWS = -1
JOINT = np.dtype([("statistic", "f8"), ("hits", "i8"), ("permutations", "i8")])

# The package's kinds of tally, which come first in every `Kinds`.
KINDS = list(TALLIES)

# Rows that are copied or summarised at once. The work on an aSPU tally takes a kilobyte a row.
_CHUNK = 2**15
_SUMMARY_COLUMNS = [column.name for column in fields(Summary) if column.name != "details"]


def blank_profiles(count: int) -> np.ndarray:
    profiles = np.zeros(count, PROFILE)
    profiles["facts"] = math.nan
    return profiles


_NO_PROFILE = (math.nan, *blank_profiles(1).item()[1:])


@dataclass
class Outcome:
    """Finished batches, in columns. The batches of one hypothesis stand in the order of their numbers."""

    batches: np.ndarray  # BATCH
    profiles: np.ndarray  # PROFILE, one for each batch
    estimators: np.ndarray  # objects: the name of the estimator that ran each batch
    notes: np.ndarray  # objects: the scan's or hypothesis's note, or the reason for SKIPPED or FAILED
    tallies: dict[str, np.ndarray]  # by label: one row for each batch of that kind, in the order of `batches`
    kinds: Kinds = field(default_factory=Kinds)
    joint: np.ndarray | None = None  # JOINT, summed over the batches of `ALL_ROWS`

    def only(self, chosen: np.ndarray) -> "Outcome":
        """The outcome of the batches that a mask selects. Counts of shared permutations cannot be split in this way."""
        if chosen.all():
            return self
        assert self.joint is None
        kinds, labels = self.batches["kind"], list(self.kinds)
        tallies = {label: values[chosen[kinds == labels.index(label)]] for label, values in self.tallies.items()}
        columns = self.batches[chosen], self.profiles[chosen], self.estimators[chosen], self.notes[chosen]
        return Outcome(*columns, tallies, self.kinds)


def add_joint_counts(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    """Add the counts of two sets of shared permutations. They are whole numbers, so the order does not matter."""
    if first is None or second is None:
        return second if first is None else first
    both = first.copy()
    for name in ("hits", "permutations"):
        both[name] += second[name]
    return both


def stored_joint(arrays: Mapping[str, np.ndarray]) -> np.ndarray | None:
    """An empty array for the counts of shared permutations, or None if the checkpoint has none."""
    return np.zeros(len(arrays["joint_hits"]), JOINT) if "joint_hits" in arrays else None


class Collector:
    """Gathers the outcome of batches, one at a time."""

    def __init__(self) -> None:
        self.rows: list[tuple] = []
        self.exhausted_at: int | None = None  # as in a task's reply
        self.joint: np.ndarray | None = None
        self._kinds = Kinds()
        self._tallies: dict[str, list[np.ndarray]] = {}

    def add(self, order: tuple, state: int, note: str, profile: tuple, estimator: str, tally: Tally) -> None:
        kind = self._kinds.code(type(tally))
        self._tallies.setdefault(label_of(type(tally)), []).append(tally.values)
        self.rows.append(((order[0], order[1], state, order[2], kind), profile, estimator, note))

    def add_without_tally(self, order: tuple, state: int, note: str) -> None:
        self.rows.append(((order[0], order[1], state, order[2], -1), _NO_PROFILE, "", note))

    def outcome(self) -> Outcome:
        batches, profiles, estimators, notes = map(list, zip(*self.rows, strict=True))
        return Outcome(
            np.array(batches, BATCH),
            np.array(profiles, PROFILE),
            np.array(estimators, dtype=object),
            np.array(notes, dtype=object),
            {label: np.concatenate(rows) for label, rows in self._tallies.items()},
            self._kinds,
            self.joint,
        )


class Ledger:
    """The tallies and states of a run, with one row per hypothesis in the order of their sorted names.

    Every public array is a column that checkpoints keep. Where a stored run lacks one, it has the value given here.
    """

    def __init__(self, count: int) -> None:
        self.round = 0  # rounds recorded
        self.state = np.full(count, WAITING, dtype=np.int8)
        self.escalated = np.zeros(count, dtype=bool)
        self.batches = np.zeros(count, dtype=np.int32)  # the number of the next batch
        self.draws = np.zeros(count, dtype=np.int64)  # all of them, also those before escalation
        self.idle = np.zeros(count, dtype=np.int32)  # the latest rounds in a row whose batches drew nothing
        self.profile = blank_profiles(count)
        # For a twin, the index of the row that is the same hypothesis. It copies all of that row, even the draws.
        self.twin = np.full(count, -1, dtype=np.int32)
        self.named = np.zeros(count, dtype=bool)  # the user asked for it, so it gets the precision whatever its p
        self.estimator = np.full(count, "", dtype=object)
        self.note = np.full(count, "", dtype=object)
        # The current tally of hypothesis i is row slot[i] of the table at position kind[i] of `tallies`.
        self.kind = np.full(count, -1, dtype=np.int8)
        self.slot = np.zeros(count, dtype=np.int32)
        self.joint: np.ndarray | None = None  # JOINT, in a run with max-T
        self.kinds = Kinds()
        self.tallies: dict[str, Tally] = {label: kind.empty(0) for label, kind in self.kinds.items()}
        self._blank = blank = Summary.of_logs(np.array([-np.inf]), np.zeros(1))
        self._summary = replace(blank, **{name: getattr(blank, name).repeat(count) for name in _SUMMARY_COLUMNS})
        self._stale = np.zeros(count, dtype=bool)

    def __len__(self) -> int:
        return len(self.state)

    @property
    def tests(self) -> int:
        """The number of hypotheses in the correction."""
        return int(np.count_nonzero(self.state != SKIPPED))

    @property
    def facts(self) -> np.ndarray:
        """What the scan reported of each row, as a matrix with `FACT_COUNT` columns."""
        return np.ascontiguousarray(self.profile["facts"]).view(float).reshape(len(self), FACT_COUNT)

    @property
    def spent(self) -> int:
        """The draws that the run has made in all."""
        return int(self.draws.sum(where=self.twin < 0)) + self.tests * self.permutations

    @property
    def permutations(self) -> int:
        """The number of max-T permutations, which all rows share."""
        return 0 if self.joint is None else int(self.joint["permutations"][0])

    def step_down(self) -> np.ndarray:
        """Each row's hits for its step-down max-T p-value: no fewer than those of any row with a larger statistic."""
        hits = np.zeros(len(self), np.int64)
        if self.joint is not None:
            order = np.argsort(self.joint["statistic"], kind="stable")[::-1]
            hits[order] = np.maximum.accumulate(self.joint["hits"][order])
        return hits

    def record(self, outcome: Outcome) -> list[tuple[str, str]]:
        """Merge the batches of a whole round. A hypothesis that escalates starts a fresh tally.

        So does one whose estimator or kind of tally is no longer what it was, as under a later release. Returns the
        estimators whose draws were left behind for that reason, each with the one that took over.
        """
        if outcome.joint is not None:
            self.joint, self.round = add_joint_counts(self.joint, outcome.joint), self.round + 1
            return []
        batches, estimators = outcome.batches, outcome.estimators
        index, kinds = batches["index"], self._add_kinds(outcome.kinds)[batches["kind"]]
        tallied, drew = kinds >= 0, np.zeros(len(batches), dtype=bool)
        tallies = {label: self.kinds[label](values) for label, values in outcome.tallies.items()}
        of_kind = {label: kinds == list(self.kinds).index(label) for label in tallies}
        for label, tally in tallies.items():
            drew[of_kind[label]] = (tally["draws"] > 0) | (tally["samples"] > 0)
            np.add.at(self.draws, index[of_kind[label]], tally["draws"].astype(np.int64))
        self.idle[index[tallied]] += 1
        self.idle[index[drew]] = 0

        # The last batch that drew anything sets a row's kind of tally. A batch without draws replaces no tally.
        last = np.full(len(self), -1)
        for chosen in (tallied, drew):
            last[index[chosen]] = np.flatnonzero(chosen)
        rows, last = np.flatnonzero(last >= 0), last[last >= 0]
        moved = (self.kind[rows] < 0) | (self.escalated[rows] != batches["escalated"][last])
        changed = ~moved & drew[last] & ((self.kind[rows] != kinds[last]) | (self.estimator[rows] != estimators[last]))
        lost = np.flatnonzero(changed)[self.column("samples", rows[changed]) > 0]
        left_behind = set(zip(self.estimator[rows[lost]], estimators[last[lost]], strict=True))
        fresh = last[moved | changed]
        self._start_tallies(index[fresh], kinds[fresh], estimators[fresh], batches["escalated"][fresh])

        fits = (kinds == self.kind[index]) & (estimators == self.estimator[index])
        left_behind |= set(zip(estimators[drew & ~fits], self.estimator[index[drew & ~fits]], strict=True))
        for label, tally in tallies.items():
            if not (fitting := fits[of_kind[label]]).all():
                tally.values = tally.values[fitting]
            self.tallies[label].merge(tally, self.slot[index[of_kind[label] & fits]])
        # In pieces, since a copy of a whole first round would set the driver's peak memory.
        positions = np.flatnonzero(tallied)
        for piece in (positions[start : start + _CHUNK] for start in range(0, len(positions), _CHUNK)):
            first_batches = piece[batches["number"][piece] == 0]
            facts = self.profile["facts"][index[piece]]
            self.profile[index[piece]] = outcome.profiles[piece]
            self.profile["facts"][index[piece]] = facts
            self.profile["facts"][index[first_batches]] = outcome.profiles["facts"][first_batches]
        # A row with a batch that failed has failed, whatever its other batches gave.
        for chosen in (batches["state"] != FAILED, batches["state"] == FAILED):
            self.state[index[chosen]] = batches["state"][chosen]
            self.note[index[chosen]] = outcome.notes[chosen]
        np.maximum.at(self.batches, index[tallied], batches["number"][tallied] + 1)
        self._stale[index] = True
        self._copy_to_twins()
        self.round += 1
        return sorted(left_behind)

    def _copy_to_twins(self) -> None:
        twins = np.flatnonzero(self.twin >= 0)
        originals = self.twin[twins]
        for column in (*(values for name, values in columns_of(self).items() if name != "twin"), self._stale):
            column[twins] = column[originals]

    def _add_kinds(self, kinds: Kinds) -> np.ndarray:
        """Add a table for each of these tally classes that has none, and return their positions in this ledger."""
        codes = self.kinds.codes(kinds.values())
        for label, kind in self.kinds.items():
            self.tallies[label] = kind(self.tallies[label].values) if label in self.tallies else kind.empty(0)
        return codes

    def _start_tallies(
        self, rows: np.ndarray, kinds: np.ndarray, estimators: np.ndarray, escalated: np.ndarray
    ) -> None:
        self.kind[rows], self.estimator[rows], self.escalated[rows] = kinds, estimators, escalated
        for code, table in enumerate(self.tallies.values()):
            if len(mine := rows[kinds == code]):
                self.slot[mine] = len(table) + np.arange(len(mine))
                table.values = np.concatenate([table.values, table.empty(len(mine)).values])

    def restart(self, rows: np.ndarray) -> None:
        """Reset these rows to their state before the first batch."""
        for name, blank in columns_of(Ledger(1)).items():
            if name != "twin":
                columns_of(self)[name][rows] = blank
        for name in _SUMMARY_COLUMNS:
            getattr(self._summary, name)[rows] = getattr(self._blank, name)

    def take(self, rows: np.ndarray, other: "Ledger", theirs: np.ndarray) -> None:
        """Copy the rows `theirs` of another ledger into `rows`, which must have had no batch."""
        for name, column in columns_of(other).items():
            columns_of(self)[name][rows] = column[theirs]
        self.kind[rows] = self._add_kinds(other.kinds)[other.kind[theirs]]
        for code, (label, table) in enumerate(other.tallies.items()):
            own, whole = other.kind[theirs] == code, self.tallies[label]
            self.slot[rows[own]] = len(whole) + np.arange(np.count_nonzero(own))
            whole.values = np.concatenate([whole.values, table.values[other.slot[theirs[own]]]])
        self._stale[rows], self.round = True, max(self.round, other.round)

    def column(self, name: str, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """``samples`` or ``draws`` of each row's current tally."""
        kinds, slots = self.kind[rows], self.slot[rows]
        values = np.zeros(len(kinds))
        for code, table in enumerate(self.tallies.values()):
            mine = kinds == code
            values[mine] = table[name][slots[mine]]
        return values

    def summary(self) -> Summary:
        """The estimate and error of every row, without details. Only the rows that changed are computed again."""
        if not self._stale.any():
            return self._summary
        for code, table in enumerate(self.tallies.values()):
            if isinstance(table, Absent):
                continue
            stale = np.flatnonzero(self._stale & (self.kind == code))
            for rows in (stale[start : start + _CHUNK] for start in range(0, len(stale), _CHUNK)):
                tally = type(table)(table.values[self.slot[rows]])
                back = np.arange(len(rows))
                if type(tally) is Counts:
                    # The intervals are slow to work out, and after a uniform round most rows share their counts.
                    _, first, back = np.unique(
                        tally["hits"] + 1j * tally["samples"], return_index=True, return_inverse=True
                    )
                    tally.values = tally.values[first]
                fresh = tally.summary()
                for name in _SUMMARY_COLUMNS:
                    getattr(self._summary, name)[rows] = getattr(fresh, name)[back]
        self._stale[:] = False
        return self._summary

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Plain arrays for a checkpoint."""
        return columns_of(self) | {
            f"tally_{label}": table.values for label, table in self.tallies.items() if len(table)
        }

    def restore(self, arrays: Mapping[str, np.ndarray], kinds: Kinds, summary: Mapping[str, np.ndarray]) -> None:
        """Fill a new ledger from a checkpoint. `summary` is what is known of the kinds that are `Absent`."""
        self._add_kinds(kinds)
        self.joint = stored_joint(arrays)
        fill(columns_of(self), arrays)
        fill(columns_of(self._summary), summary)
        for label, table in self.tallies.items():
            table.values = np.array(arrays.get(f"tally_{label}", table.values))
        self._stale[:] = True


def columns_of(table: object) -> dict[str, np.ndarray]:
    """Views of an object's public arrays. The leaves of a structured one are named ``name_field``."""
    found: dict[str, np.ndarray] = {}
    for name, array in vars(table).items():
        if isinstance(array, np.ndarray) and not name.startswith("_"):
            found |= flatten(name, array)
    return found


def flatten(name: str, array: np.ndarray) -> dict[str, np.ndarray]:
    if not array.dtype.names:
        return {name: array}
    return {key: view for part in array.dtype.names for key, view in flatten(f"{name}_{part}", array[part]).items()}


def fill(columns: Mapping[str, np.ndarray], stored: Mapping[str, np.ndarray]) -> None:
    """Copy what was stored into `columns`. Those that came with a later release keep their defaults."""
    for name in columns.keys() & stored.keys():
        columns[name][:] = stored[name]
