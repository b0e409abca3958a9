"""The interface between the driver and an allocator: plans of rounds, and decisions."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import StrEnum
from typing import ClassVar

import numpy as np

from deeptail.engine.ledger import Ledger
from deeptail.engine.settings import Settings
from deeptail_estimators.core.options import Choice


class Phase(StrEnum):
    """What a round is for. Checkpoints and ``status --json`` hold the values, so they must stay as they are."""

    FIRST = "first draws"
    DECIDING = "deciding"
    REFINING = "refining"
    JOINT = "permuting all rows for max-T"
    RETRYING = "trying failed hypotheses again"


@dataclass
class Plan:
    """The work of one round: an entry for each hypothesis that gets draws, in order of index.

    The driver cuts an entry into batches. Before a row has had a batch nobody knows its estimator, so there
    `samples` means plain draws, and an estimator that is not plain runs its smallest batch instead.
    """

    index: np.ndarray  # int64
    escalated: np.ndarray  # bool: use the escalated estimator; once true for a row, it stays true
    samples: np.ndarray  # int64
    limit: np.ndarray  # float64: the most draws that the entry may use; inf without a budget
    weight: np.ndarray  # float64: the allocation weight behind the entry, kept in checkpoints
    phase: Phase


@dataclass
class Decisions:
    """The decisions of a run, as arrays of shape (hypotheses, procedures).

    Skipped rows hold NaN, and are neither rejected nor unsettled.
    """

    log_p_adjusted: np.ndarray  # natural logarithm
    rejected: np.ndarray
    rejection_probability: np.ndarray
    settled: np.ndarray
    note: np.ndarray  # objects, one for each hypothesis: "" or, say, that it is at the threshold


@dataclass(frozen=True)
class Planner(Choice, ABC):
    """An allocator as the driver sees it. The built-in ones are planners, and a user's is wrapped in one.

    Its methods are pure functions of their arguments, so a resumed run plans as an undisturbed one does.
    """

    # Works on plain counts alone: ``auto`` then means ``mc``, and other estimators and aSPU are refused.
    counts_only: ClassVar[bool] = False

    def check(self, settings: Settings, count: int) -> None:
        """Raise `InputError`, before any simulation, if this allocator cannot work with the settings."""
        return

    @abstractmethod
    def plan(self, ledger: Ledger, settings: Settings) -> Plan | None:
        """Plan the next round, or return None if the run is finished. WAITING rows are always planned first."""

    @abstractmethod
    def decide(self, ledger: Ledger, settings: Settings) -> Decisions:
        """Make the decisions from the draws so far."""
