"""All that a checkpoint holds."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from deeptail.engine.allocation.base import Phase
from deeptail.engine.driver.batches import ORDER, Round
from deeptail.engine.driver.header import Header
from deeptail.engine.kinds import Kinds, absent
from deeptail.engine.ledger import Ledger, columns_of, fill, flatten
from deeptail.engine.settings import Settings
from deeptail.engine.study import GenotypeFile
from deeptail.engine.worker.versions import versions
from deeptail_estimators.methods.base import Estimator
from deeptail_estimators.tallies import TALLIES
from deeptail_storage.errors import InputError
from deeptail_storage.messages import count_of
from deeptail_storage.records import from_json, to_json
from deeptail_storage.runs.run_folder import RunFolder

_MOST_WARNINGS = 100
# The fields of the state that are attributes of a checkpoint as they stand.
_AS_THEY_ARE = {"folder", "versions", "finished", "seconds", "warnings", "revisions"}


@dataclass
class State:
    """All that changes in a run: its settings, its tallies and the round under way."""

    identity: str  # of the run, as in its inputs
    settings: Settings
    ledger: Ledger
    weight: np.ndarray  # each hypothesis's allocation weight in the latest plan
    failures: np.ndarray  # ORDER: the batch that failed, for each failed hypothesis
    genotypes: list[GenotypeFile]  # where the files were last seen
    folder: str  # where the run folder was then
    versions: dict[str, str]
    round: Round | None = None  # the one under way
    finished: bool = False
    seconds: float = 0.0  # spent on rounds, over all starts
    warnings: list[str] = field(default_factory=list)
    # By name, the revision of the estimator that made every tally of that name here. One that is not listed had 1.
    revisions: dict[str, int] = field(default_factory=dict)

    @classmethod
    def initial(cls, header: Header) -> Self:
        """The state before any draw."""
        return cls(
            header.identity,
            Settings.from_json(header.settings),
            Ledger(header.hypotheses),
            np.zeros(header.hypotheses, np.float32),
            np.zeros(0, ORDER),
            header.study.genotypes,
            header.folder,
            header.versions,
        )

    @classmethod
    def load(cls, folder: RunFolder, header: Header, warn: Callable[[str], None]) -> Self:
        """Read the newest whole checkpoint, or give the initial state if there is none."""
        faults: list[str] = []
        state = cls.initial(header)
        if stored := folder.read_checkpoint(faults.append):
            if stored.attributes["identity"] != header.identity:
                raise InputError(
                    f"{folder.checkpoints}: belongs to another run than inputs.zarr; put the right one back"
                )
            state.restore(folder, *stored)
        elif command := header.derived_by:
            raise InputError(
                f"{folder.path}: lacks the draws that it was to start with, as {command} was cut short or its "
                f"checkpoints are lost; run the same `deeptail {command}` again, into a new folder if this has results "
                "or checkpoints"
            )
        for fault in faults:
            warn(fault)
            state.remember(fault)
        return state

    def restore(self, folder: RunFolder, arrays: dict[str, np.ndarray], stored: dict[str, Any]) -> None:
        """Bring the initial state up to a checkpoint. What that lacks keeps its initial value."""
        for name in stored.keys() & _AS_THEY_ARE:
            setattr(self, name, stored[name])
        self.settings, self.weight = Settings.from_json(stored["settings"]), arrays["weight"]
        self.genotypes = [from_json(GenotypeFile, file) for file in stored["genotypes"]]
        kinds = _match_kinds(folder, arrays, stored)
        self.ledger.restore(_with_prefix("ledger_", arrays), kinds, _with_prefix("summary_", arrays))
        self.ledger.round = stored["rounds"]
        self.failures = np.zeros(len(arrays.get("failure_index", ())), ORDER)
        fill(flatten("failure", self.failures), arrays)
        if batches := _with_prefix("round_", arrays):
            self.round = Round.of(
                Phase.RETRYING if stored["retrying"] else stored["phase"], np.zeros(len(batches["state"]), ORDER)
            )
            self.round.restore(batches | {name: arrays[name] for name in arrays if name.startswith("joint_")}, kinds)

    def save(self, folder: RunFolder) -> None:
        """Add a checkpoint to the folder."""
        arrays, kinds = {"weight": self.weight}, Kinds()

        def add(prefix: str, table: Ledger | Round) -> None:
            columns = table.to_arrays() | {"kind": kinds.codes(table.kinds.values())[table.kind]}
            # A round's counts for max-T run along the hypotheses, so they are a table of their own.
            apart = isinstance(table, Round)
            arrays.update(
                {prefix * (not (apart and name.startswith("joint_"))) + name: columns[name] for name in columns}
            )

        # During the first round, which is the longest, the ledger is blank but for its twins.
        if self.ledger.round or (self.ledger.twin >= 0).any():
            add("ledger_", self.ledger)
        if len(self.failures):
            arrays |= flatten("failure", self.failures)
        # A round with nothing to show is left out, since planning it again gives the same.
        if self.round is not None and self.round.finished.any():
            add("round_", self.round)
        if kinds.own():
            # Without the user's code nobody can summarise these, and a reader merges the round before it looks.
            merged = replace(self, ledger=copy.deepcopy(self.ledger), warnings=[])
            merged.close_round()
            arrays |= {f"summary_{name}": array for name, array in columns_of(merged.ledger.summary()).items()}
        attributes = {name: getattr(self, name) for name in sorted(_AS_THEY_ARE)} | {
            "identity": self.identity,
            "genotypes": [to_json(file) for file in self.genotypes],
            "settings": self.settings.to_json(),
            "rounds": self.ledger.round,
            "phase": None if self.round is None else self.round.phase,
            "retrying": self.round is not None and self.round.phase == Phase.RETRYING,
            "tallies": {label: list(kind.columns) for label, kind in kinds.items()},
            "own_tallies": kinds.own(),
            "versions": versions(),
        }
        folder.write_checkpoint(arrays, attributes)

    def revise(self) -> list[str]:
        """Restart the rows that another revision of their estimator drew, and return a warning for each estimator."""
        from deeptail_estimators.registry import ESTIMATORS  # late, as status needs no estimator

        now = {name: each.revision for name, each in ESTIMATORS.items() if issubclass(each, Estimator)}
        lines = []
        for name, revision in now.items():
            if (before := self.revisions.get(name, 1)) == revision:
                continue
            rows = np.flatnonzero(self.ledger.estimator == name)
            if self.round is not None:
                rows = np.union1d(rows, self.round.orders["index"][self.round.estimator == name])
                self.round.withdraw(rows)
            if len(rows):
                self.ledger.restart(rows)
                self.failures, self.finished = self.failures[~np.isin(self.failures["index"], rows)], False
                lines.append(
                    f"estimator {name} was at revision {before} and is now at {revision}, so its draws are set aside "
                    f"and the run starts afresh on {count_of(len(rows), 'hypothesis', 'hypotheses')}"
                )
        self.revisions |= now
        return lines

    def restart_approximations(self, precision: float) -> None:
        """Restart the rows whose hypotheses are approximations with a larger error than `precision`."""
        rows = np.flatnonzero(self.ledger.profile["approximation"] > precision)
        if self.round is not None:
            rows = np.union1d(rows, self.round.orders["index"][self.round.profile["approximation"] > precision])
            self.round.withdraw(rows)
        self.ledger.restart(rows)

    def remember(self, warning: str) -> None:
        """Keep a warning for the results, once."""
        if warning not in self.warnings and len(self.warnings) < _MOST_WARNINGS:
            self.warnings.append(warning)

    def close_round(self) -> None:
        """Merge what the round under way has finished. After an unfinished one, this state must not be saved."""
        if self.round is None:
            return
        # A batch that fails again changes nothing, so a resumed run stays the same as an undisturbed one.
        retrying = self.round.phase == Phase.RETRYING
        outcome = self.round.outcome(with_failures=not retrying)
        for old, new in self.ledger.record(outcome) if len(outcome.batches) else ():
            change = f"go to {new}" if new != old else "get another kind of tally from it"
            self.remember(f"some hypotheses that began with estimator {old} now {change}, so they were started afresh")
        earlier = self.failures[~np.isin(self.failures["index"], outcome.batches["index"])]
        self.failures = (
            earlier if retrying else np.sort(np.concatenate([earlier, self.round.failures()]), order="index")
        )
        self.round = None


def _with_prefix(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


def _match_kinds(folder: RunFolder, arrays: dict[str, np.ndarray], stored: Mapping[str, Any]) -> Kinds:
    """Recode a checkpoint's tallies for today's kinds. Kinds and columns match by name, so releases may add some."""
    kinds, known = Kinds(), TALLIES | {label: absent(own) for label, own in stored["own_tallies"].items()}
    codes = kinds.codes(known.get(label) for label in stored["tallies"])
    for part in ("ledger", "round"):
        if f"{part}_kind" in arrays:
            arrays[f"{part}_kind"] = codes[arrays[f"{part}_kind"]]
        for label, columns in stored["tallies"].items():
            if (values := arrays.get(name := f"{part}_tally_{label}")) is None:
                continue
            if label not in known or not set(columns) <= known[label].columns.keys():
                raise InputError(
                    f"{folder.path}: has {label} tallies that this deeptail does not know; upgrade deeptail"
                )
            arrays[name] = known[label].empty(len(values)).values
            arrays[name][:, [known[label].columns[column] for column in columns]] = values
    return kinds
