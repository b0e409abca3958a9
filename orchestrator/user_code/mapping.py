"""A mapping from names to hypotheses, seen as a study."""

import numbers
from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np

from deeptail.estimators.hypotheses.base import Hypothesis
from deeptail.estimators.methods.base import FIRST_DRAWS
from deeptail.scans.base import Loaded, Study
from deeptail.storage.errors import InputError
from deeptail.storage.fingerprint import array_fingerprint
from deeptail.user_code.fingerprints import CodeFingerprinter, Fingerprinter

# Modelled seconds that any hypothesis costs: unpickling, routing and seeding.
_OVERHEAD = 1e-4
# And for each of its values in a draw. The driver derives nothing from a hypothesis, so the size is all that it knows.
_PER_VALUE = 2e-9


class MappingStudy(Study):
    """The run folder gets only names and fingerprints: storing a user's functions would take a pickle."""

    kind = "mapping"

    reaches_further: bool  # some hypothesis has imported code or attributes that only ``code_fingerprint`` covers
    _mapping: Mapping[Any, Hypothesis]
    _keys: list[Any]

    @classmethod
    def of(cls, mapping: Mapping[Any, Hypothesis], version: str | None) -> Self:
        if not len(mapping):
            raise InputError("hypotheses is empty; give at least one")
        keys = sorted(mapping, key=_name)
        names = np.array([_name(key) for key in keys], dtype=object)
        if len(repeated := names[1:][names[1:] == names[:-1]]):
            raise InputError(f"the name {repeated[0]!r} stands twice in hypotheses, once as a number; rename one")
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
        study = cls(arrays, attributes)
        study._mapping, study._keys, study.reaches_further = mapping, keys, code.reached_further
        return study

    def load(self, indices: np.ndarray) -> Iterator[Loaded]:
        return (Loaded(self._mapping[self._keys[index]]) for index in indices.tolist())

    def named(self, indices: np.ndarray) -> dict[int, tuple[str, Hypothesis]]:
        names = self.arrays["name"]
        return {index: (names[index], self._mapping[self._keys[index]]) for index in indices.tolist()}


def _name(key: Any) -> str:
    if not isinstance(key, str | numbers.Integral):
        raise InputError(f"hypotheses has the key {key!r}, a {type(key).__name__}; give each a name as text")
    name = str(key)
    if not name.isascii():
        try:
            name.encode()
        except UnicodeEncodeError:
            raise InputError(f"the name {name!a} in hypotheses is not valid Unicode; rename it") from None
    return name
