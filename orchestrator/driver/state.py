"""All that a checkpoint holds."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from deeptail.allocation.base import Phase
from deeptail.driver.batches import ORDER, Round, structured
from deeptail.estimators.tallies import TALLIES
from deeptail.ledger import KINDS, Ledger, flatten
from deeptail.settings import Settings
from deeptail.storage.errors import InputError
from deeptail.storage.run_folder import RunFolder
from deeptail.worker.versions import versions

_MOST_WARNINGS = 100


@dataclass
class State:
    identity: str  # of the run, as in its inputs
    settings: Settings
    ledger: Ledger
    weight: np.ndarray  # each hypothesis's allocation weight in the latest plan
    failures: np.ndarray  # ORDER: the batch that failed, for each failed hypothesis
    genotypes: list[dict[str, Any]]  # where the files were last seen
    folder: str  # where the run folder was then
    versions: dict[str, str]
    round: Round | None = None  # the one under way
    finished: bool = False
    seconds: float = 0.0  # spent on rounds, over all starts
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def initial(cls, header: Mapping[str, Any]) -> Self:
        """The state before any draw. `header` is the attributes of ``inputs.zarr``."""
        count = header["hypotheses"]
        settings, genotypes = Settings.from_json(header["settings"]), header["study"].get("genotypes", [])
        weight, failures = np.zeros(count, np.float32), np.zeros(0, ORDER)
        return cls(
            header["identity"],
            settings,
            Ledger(count),
            weight,
            failures,
            genotypes,
            header["folder"],
            header["versions"],
        )

    @classmethod
    def load(cls, folder: RunFolder, header: Mapping[str, Any], warn: Callable[[str], None]) -> Self:
        faults: list[str] = []
        stored = folder.read_checkpoint(faults.append)
        state = cls.initial(header) if stored is None else cls._restored(folder, *stored)
        if state.identity != header["identity"]:
            raise InputError(f"{folder.checkpoints}: belongs to another run than inputs.zarr; put the right one back")
        for fault in faults:
            warn(fault)
            state.remember(fault)
        return state

    @classmethod
    def _restored(cls, folder: RunFolder, arrays: dict[str, np.ndarray], stored: dict[str, Any]) -> Self:
        for kind, columns in stored["tallies"].items():
            used = any(f"{part}_tally_{kind}" in arrays for part in ("ledger", "round"))
            if used and not (kind in TALLIES and set(columns) <= TALLIES[kind].columns.keys()):
                raise InputError(
                    f"{folder.path}: has {kind} tallies that this deeptail does not know; upgrade deeptail"
                )
        ledger, round_ = (_part(prefix, arrays, stored["tallies"]) for prefix in ("ledger_", "round_"))
        return cls(
            stored["identity"],
            Settings.from_json(stored["settings"]),
            Ledger.from_arrays(ledger) if ledger else Ledger(len(arrays["weight"])),
            arrays["weight"],
            structured("failure", ORDER, arrays) if "failure_index" in arrays else np.zeros(0, ORDER),
            stored["genotypes"],
            stored["folder"],
            stored["versions"],
            Round.from_arrays(stored["phase"], round_) if round_ else None,
            stored["finished"],
            stored["seconds"],
            stored["warnings"],
        )

    def save(self, folder: RunFolder) -> None:
        arrays = {"weight": self.weight}
        if self.ledger.round:  # during the first, which is the longest, the ledger is blank
            arrays |= {f"ledger_{name}": array for name, array in self.ledger.to_arrays().items()}
        if len(self.failures):
            arrays |= flatten("failure", self.failures)
        # A round with nothing to show is left out, since planning it again gives the same.
        if self.round is not None and self.round.finished.any():
            arrays |= {f"round_{name}": array for name, array in self.round.to_arrays().items()}
        attributes = {
            "identity": self.identity,
            "settings": self.settings.to_json(),
            "finished": self.finished,
            "phase": None if self.round is None else self.round.phase,
            "seconds": self.seconds,
            "tallies": {kind: list(TALLIES[kind].columns) for kind in KINDS},
            "genotypes": self.genotypes,
            "folder": self.folder,
            "versions": versions(),
            "warnings": self.warnings,
        }
        folder.write_checkpoint(arrays, attributes)

    def remember(self, warning: str) -> None:
        if warning not in self.warnings and len(self.warnings) < _MOST_WARNINGS:
            self.warnings.append(warning)

    def close_round(self) -> None:
        """Merge what the round under way has finished. After an unfinished one, this state must not be saved."""
        if self.round is None:
            return
        # A batch that fails again changes nothing, so a resumed run stays the same as an undisturbed one.
        retrying = self.round.phase == Phase.RETRYING
        outcome = self.round.outcome(with_failures=not retrying)
        if len(outcome.batches):
            self.ledger.record(outcome)
        earlier = self.failures[~np.isin(self.failures["index"], outcome.batches["index"])]
        self.failures = (
            earlier if retrying else np.sort(np.concatenate([earlier, self.round.failures()]), order="index")
        )
        self.round = None


def _part(prefix: str, arrays: Mapping[str, np.ndarray], tallies: Mapping[str, list[str]]) -> dict[str, np.ndarray]:
    """The arrays with a prefix. Kinds and columns of tallies are matched by name, so later versions may add some."""
    part = {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
    if part:
        codes = np.array([*(KINDS.index(kind) if kind in KINDS else -1 for kind in tallies), -1], dtype=np.int8)
        part["kind"] = codes[part["kind"]]
    for kind, columns in tallies.items():
        if (values := part.get(f"tally_{kind}")) is not None and columns != list(TALLIES[kind].columns):
            part[f"tally_{kind}"] = TALLIES[kind].empty(len(values)).values
            part[f"tally_{kind}"][:, [TALLIES[kind].columns[name] for name in columns]] = values
    return part
