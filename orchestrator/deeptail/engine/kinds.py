"""How ledgers, rounds and checkpoints refer to the classes of tally, both built-in and a user's."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from deeptail_estimators.tallies import TALLIES, Tally

_RULES = ("SUMS", "LOG_SUMS", "MAXIMA")


class Absent(Tally):
    """A placeholder for a user's tally class whose code is not loaded.

    It can be merged, but its summaries must come from a checkpoint.
    """


class Kinds(dict[str, type[Tally]]):
    """Tally classes by label, the built-in ones first. Tables refer to one by its position, and to none by -1."""

    def __init__(self) -> None:
        super().__init__(TALLIES)

    def code(self, kind: type[Tally]) -> int:
        """The position of a tally class. A new one is added, and one that was `Absent` replaces its placeholder."""
        label = label_of(kind)
        if label not in self or not issubclass(kind, Absent):
            self[label] = kind
        return list(self).index(label)

    def codes(self, kinds: Iterable[type[Tally] | None]) -> np.ndarray:
        """An array that turns positions among `kinds` into positions here."""
        return np.array([-1 if kind is None else self.code(kind) for kind in (*kinds, None)], dtype=np.int8)

    def own(self) -> dict[str, dict[str, Any]]:
        """The descriptions of the user's tally classes, which a checkpoint stores."""
        return {label: _description(kind) for label, kind in self.items() if label not in TALLIES}


def label_of(kind: type[Tally]) -> str:
    """The label of a tally class. A user's has a hash of its name and columns, so that it is taken for no other."""
    if TALLIES.get(getattr(kind, "kind", "")) is kind:
        return kind.kind
    return "own_" + hashlib.sha256(json.dumps(_description(kind)).encode()).hexdigest()[:12]


def absent(description: Mapping[str, Any]) -> type[Tally]:
    """Make the placeholder for a user's tally class from its stored description."""
    return type(
        "Absent", (Absent,), {"kind": description["kind"], **{rule: tuple(description[rule]) for rule in _RULES}}
    )


def _description(kind: type[Tally]) -> dict[str, Any]:
    return {"kind": vars(kind).get("kind", kind.__name__), **{rule: getattr(kind, rule) for rule in _RULES}}
