"""A mapping from names to hypotheses, seen as a study."""

import math
import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from deeptail.engine.study import Carried, Differences, Loaded, Provenance, Restore, Rows, Scan, Source, Study
from deeptail.engine.user_code.fingerprints import CodeFingerprinter, Fingerprinter
from deeptail.engine.user_code.labels import MAPPING, VERSION_HINT
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_estimators.methods.base import FIRST_DRAWS
from deeptail_storage.errors import InputError
from deeptail_storage.fingerprint import array_fingerprint
from deeptail_storage.messages import Say
from deeptail_storage.records import from_arrays, to_arrays

# Modelled seconds that any hypothesis costs: unpickling, routing and seeding.
_OVERHEAD = 1e-4
# Modelled seconds for each of its values in a draw. The size is all that the driver knows of a hypothesis.
_PER_VALUE = 2e-9


@dataclass(frozen=True)
class MappingScan(Scan):
    """A user's mapping, given to `deeptail.run` in place of a scan."""

    hypotheses: Mapping[Any, Hypothesis]
    version: str | None

    def read(self, say: Say) -> Study:
        if not isinstance(self.hypotheses, Mapping):
            kind = type(self.hypotheses).__name__
            raise InputError(
                f"hypotheses is a {kind}; give a mapping from names to hypotheses, or a scan, or a function and names"
            )
        return MappingStudy(self.hypotheses, self.version)


@dataclass(frozen=True, eq=False)
class _Fingerprints:
    """Eight bytes for each hypothesis."""

    fingerprint: np.ndarray  # of its definition
    code_fingerprint: np.ndarray  # of the code that it imports, and of a subclass's own code and attributes


class MappingStudy(Study):
    """Hypotheses that travel with their tasks. The run folder gets only their names and fingerprints, and no pickle."""

    kind = MAPPING
    probes = math.inf

    def __init__(self, mapping: Mapping[Any, Hypothesis], version: str | None) -> None:
        keys, names = sorted_names(mapping, "hypotheses")
        fingerprinter, code = Fingerprinter(version), CodeFingerprinter(version)
        digests, code_digests, sizes = bytearray(), bytearray(), np.empty(len(keys))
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
            sizes[position] = hypothesis.size
        self._mapping, self._keys = mapping, keys
        self._digests = _Fingerprints(np.frombuffer(digests, "<i8"), np.frombuffer(code_digests, "<i8"))
        rows = Rows.of(names, _OVERHEAD + FIRST_DRAWS * _PER_VALUE * sizes)
        sources = {"hypotheses": Source(None, array_fingerprint(names, self._digests.fingerprint))}
        provenance = Provenance(settings={"version": version}, sources=sources)
        super().__init__(to_arrays(rows) | to_arrays(self._digests), provenance)

    @property
    def restorer(self) -> Restore:
        return Study.restore

    def load(self, indices: np.ndarray) -> Iterator[Loaded]:
        return (Loaded(self._mapping[self._keys[index]]) for index in indices.tolist())

    def hypotheses_to_send(self, indices: np.ndarray) -> dict[int, tuple[str, Carried]]:
        return {index: (self.rows.name[index], self._mapping[self._keys[index]]) for index in indices.tolist()}

    def to_resume(self, stored: Study) -> Self:
        return self

    def differences(self, stored: Study) -> Differences:
        if changes := name_changes(stored.rows.name, self.rows.name):
            return Differences(changes)
        if "hypotheses" not in stored.provenance.sources:
            return Differences()  # a function built them, which comparing the sources will show
        old, new = from_arrays(_Fingerprints, stored.arrays), self._digests
        changed = self.rows.name[(old.fingerprint != new.fingerprint) | (old.code_fingerprint != new.code_fingerprint)]
        return Differences([f"{_name_some(changed)} changed in data or code ({VERSION_HINT})"] if len(changed) else [])


def sorted_names(given: Iterable[Any], argument: str) -> tuple[list[Any], np.ndarray]:
    """Sort a user's keys by their text. Returns the keys, and that text."""
    name_of = partial(_check_name, argument=argument)
    if not (keys := sorted(given, key=name_of)):
        raise InputError(f"{argument} is empty; give at least one")
    names = np.array(list(map(name_of, keys)), dtype=object)
    if len(repeated := names[1:][names[1:] == names[:-1]]):
        raise InputError(f"the name {repeated[0]!r} stands twice in {argument}, perhaps as a number; rename one")
    return keys, names


def name_changes(old: np.ndarray, new: np.ndarray) -> list[str]:
    """Say which hypotheses came and which went."""
    if np.array_equal(old, new):
        return []
    moves = (set(new) - set(old), "came"), (set(old) - set(new), "went")
    return [f"{_name_some(sorted(names))} {verb}" for names, verb in moves if names]


def _name_some(names: Sequence[str] | np.ndarray) -> str:
    return f"hypothesis {names[0]!r}" + (f" and {len(names) - 1:,} more" if len(names) > 1 else "")


def _check_name(key: object, argument: str) -> str:
    if not isinstance(key, str | numbers.Integral):
        raise InputError(f"{argument} has the key {key!r}, a {type(key).__name__}; give each a name as text")
    name = str(key)
    if not name.isascii():
        try:
            name.encode()
        except UnicodeEncodeError:
            raise InputError(f"the name {name!a} in {argument} is not valid Unicode; rename it") from None
    return name
