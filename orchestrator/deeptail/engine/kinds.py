"""Kinds of tally as ledgers, rounds and checkpoints refer to them: the package's, and those that users bring."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from deeptail_estimators.tallies import TALLIES, Tally

_RULES = ("SUMS", "LOG_SUMS", "MAXIMA")


class Absent(Tally):
    """Stands for a user's kind whose code is not at hand. It merges, but only a checkpoint knows its summaries."""


class Kinds(dict[str, type[Tally]]):
    """Kinds by label, the package's first. Tables refer to a kind by its position, and to none by -1."""

    def __init__(self) -> None:
        super().__init__(TALLIES)

    def code(self, kind: type[Tally]) -> int:
        """The position of a kind, which is added if it is new, and replaces what stood for it."""
        label = label_of(kind)
        if label not in self or not issubclass(kind, Absent):
            self[label] = kind
        return list(self).index(label)

    def codes(self, kinds: Iterable[type[Tally] | None]) -> np.ndarray:
        """An array that turns positions among `kinds` into positions here."""
        return np.array([-1 if kind is None else self.code(kind) for kind in (*kinds, None)], dtype=np.int8)

    def own(self) -> dict[str, dict[str, Any]]:
        """What a checkpoint keeps of the users' kinds."""
        return {label: _described(kind) for label, kind in self.items() if label not in TALLIES}


def label_of(kind: type[Tally]) -> str:
    """A user's kind is never taken for the one that it derives from, nor for itself with other columns."""
    if TALLIES.get(getattr(kind, "kind", "")) is kind:
        return kind.kind
    return "own_" + hashlib.sha256(json.dumps(_described(kind)).encode()).hexdigest()[:12]


def absent(described: Mapping[str, Any]) -> type[Tally]:
    return type("Absent", (Absent,), {"kind": described["kind"], **{rule: tuple(described[rule]) for rule in _RULES}})


def _described(kind: type[Tally]) -> dict[str, Any]:
    return {"kind": vars(kind).get("kind", kind.__name__), **{rule: getattr(kind, rule) for rule in _RULES}}
