"""A mapping from names to hypotheses, seen as a study."""

import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from deeptail.engine.study import Carried, Loaded, Say, Scan, Study
from deeptail.engine.user_code.fingerprints import CodeFingerprinter, Fingerprinter
from deeptail.engine.user_code.labels import MAPPING, VERSION_HINT
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_estimators.methods.base import FIRST_DRAWS
from deeptail_storage.errors import InputError
from deeptail_storage.fingerprint import array_fingerprint

# Modelled seconds that any hypothesis costs: unpickling, routing and seeding.
_OVERHEAD = 1e-4
# And for each of its values in a draw. The driver derives nothing from a hypothesis, so the size is all that it knows.
_PER_VALUE = 2e-9


@dataclass(frozen=True)
class MappingScan(Scan):
    hypotheses: Mapping[Any, Hypothesis]
    version: str | None

    def read(self, say: Say) -> Study:
        if not isinstance(self.hypotheses, Mapping):
            kind = type(self.hypotheses).__name__
            raise InputError(
                f"hypotheses is a {kind}; give a mapping from names to hypotheses, or a scan, or a function and names"
            )
        return MappingStudy(self.hypotheses, self.version)


class MappingStudy(Study):
    """The run folder gets only names and fingerprints: storing a user's functions would take a pickle."""

    kind = MAPPING
    probes = math.inf

    def __init__(self, mapping: Mapping[Any, Hypothesis], version: str | None) -> None:
        keys, names = sorted_names(mapping, "hypotheses")
        fingerprinter, code = Fingerprinter(version), CodeFingerprinter(version)
        digests, code_digests, costs = bytearray(), bytearray(), np.empty(len(keys))
        for position, key in enumerate(keys):
            hypothesis = mapping[key]
            if not isinstance(hypothesis, Hypothesis):
                raise InputError(
                    f"hypotheses[{key!r}] is a {type(hypothesis).__name__}; "
                    "give a hypothesis, such as QuadraticForm(eigenvalues, observed) or Simulated(function)"
                )
            try:
                digests += fingerprinter.of(hypothesis)
                code_digests += code.of(hypothesis)
            except RecursionError:
                raise InputError(f"hypotheses[{key!r}] is too deeply nested to fingerprint; give version=") from None
            costs[position] = hypothesis.size
        fingerprints = np.frombuffer(digests, "<i8")
        arrays = {
            "name": names,
            "cost": _OVERHEAD + FIRST_DRAWS * _PER_VALUE * costs,
            "locality": np.arange(len(keys)),
            "fingerprint": fingerprints,
            "code_fingerprint": np.frombuffer(code_digests, "<i8"),
        }
        source = {"path": None, "fingerprint": array_fingerprint(names, fingerprints)}
        attributes = {"settings": {"version": version}, "sources": {"hypotheses": source}, "genotypes": [], "log": []}
        self._mapping, self._keys = mapping, keys
        # Some hypothesis has imported code or attributes that only ``code_fingerprint`` covers.
        self._reaches_further = code.reached_further
        super().__init__(arrays, attributes)

    def load(self, indices: np.ndarray) -> Iterator[Loaded]:
        return (Loaded(self._mapping[self._keys[index]]) for index in indices.tolist())

    def carried(self, indices: np.ndarray) -> dict[int, tuple[str, Carried]]:
        names = self.arrays["name"]
        return {index: (names[index], self._mapping[self._keys[index]]) for index in indices.tolist()}

    def rebuilt(self, arrays: dict[str, np.ndarray], attributes: dict[str, Any]) -> Self:
        return self

    def conflicts(self, stored: Mapping[str, np.ndarray], warn: Callable[[str], None]) -> list[str]:
        if moves := other_names(stored["name"], self.arrays["name"]):
            return moves
        differs = [stored[name] != self.arrays[name] for name in ("fingerprint", "code_fingerprint") if name in stored]
        if len(changed := stored["name"][np.any(differs, axis=0)]):
            return [f"{_some(changed)} changed in data or code ({VERSION_HINT})"]
        if "code_fingerprint" not in stored and self._reaches_further:
            warn(
                "the run began under a release that neither checked installed code nor sent a subclass's own "
                "attributes to the workers. If that code has changed since, or those attributes matter, start again "
                "in a new folder"
            )
        return []


def sorted_names(given: Iterable[Any], argument: str) -> tuple[list[Any], np.ndarray]:
    """The keys in order, and as text."""
    name_of = partial(_name, argument=argument)
    if not (keys := sorted(given, key=name_of)):
        raise InputError(f"{argument} is empty; give at least one")
    names = np.array(list(map(name_of, keys)), dtype=object)
    if len(repeated := names[1:][names[1:] == names[:-1]]):
        raise InputError(f"the name {repeated[0]!r} stands twice in {argument}, perhaps as a number; rename one")
    return keys, names


def other_names(old: np.ndarray, new: np.ndarray) -> list[str]:
    if np.array_equal(old, new):
        return []
    moves = (set(new) - set(old), "came"), (set(old) - set(new), "went")
    return [f"{_some(sorted(names))} {verb}" for names, verb in moves if names]


def _some(names: Sequence[str] | np.ndarray) -> str:
    return f"hypothesis {names[0]!r}" + (f" and {len(names) - 1:,} more" if len(names) > 1 else "")


def _name(key: Any, argument: str) -> str:
    if not isinstance(key, str | numbers.Integral):
        raise InputError(f"{argument} has the key {key!r}, a {type(key).__name__}; give each a name as text")
    name = str(key)
    if not name.isascii():
        try:
            name.encode()
        except UnicodeEncodeError:
            raise InputError(f"the name {name!a} in {argument} is not valid Unicode; rename it") from None
    return name
