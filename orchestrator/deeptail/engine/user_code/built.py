"""Hypotheses that a function builds on the workers, so that the driver holds only their names."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from deeptail.engine.study import Carried, Loaded, Say, Scan, Study
from deeptail.engine.user_code.choices import spec_of_function
from deeptail.engine.user_code.labels import MAPPING
from deeptail.engine.user_code.mapping import other_names, sorted_names
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_storage.errors import InputError
from deeptail_storage.fingerprint import array_fingerprint

# Modelled seconds of a first batch. Only packing uses them, and it soon goes by measured times.
_COST = 1e-3


@dataclass(frozen=True)
class BuiltScan(Scan):
    build: Any
    names: Any
    version: str | None

    def read(self, say: Say) -> Study:
        if not callable(self.build):
            raise InputError("names go with a function from a name to a hypothesis; give one, or leave them out")
        if isinstance(self.names, str | bytes) or not isinstance(self.names, Iterable):
            raise InputError(f"names is a {type(self.names).__name__}; give a list of texts or whole numbers")
        return BuiltStudy(self.build, self.names, self.version)


class BuiltStudy(Study):
    kind = MAPPING

    def __init__(self, build: Callable[[Any], Hypothesis], given: Iterable[Any], version: str | None) -> None:
        self._build, (self._keys, names) = build, sorted_names(given, "names")
        arrays = {"name": names, "cost": np.full(len(names), _COST), "locality": np.arange(len(names))}
        settings = {"version": version, "function": spec_of_function(build, version)}
        sources = {"names": {"path": None, "fingerprint": array_fingerprint(names)}}
        super().__init__(arrays, {"settings": settings, "sources": sources, "genotypes": [], "log": []})

    def load(self, indices: np.ndarray) -> Iterator[Loaded]:
        return (Loaded(_built(self._build, self._keys[index])) for index in indices.tolist())

    def carried(self, indices: np.ndarray) -> dict[int, tuple[str, Carried]]:
        names = self.arrays["name"]
        return {index: (names[index], partial(_built, self._build, self._keys[index])) for index in indices.tolist()}

    def rebuilt(self, arrays: dict[str, np.ndarray], attributes: dict[str, Any]) -> Self:
        return self

    def conflicts(self, stored: Mapping[str, np.ndarray], warn: Callable[[str], None]) -> list[str]:
        return other_names(stored["name"], self.arrays["name"])


def _built(build: Callable[[Any], Hypothesis], key: Any) -> Hypothesis:
    if not isinstance(found := build(key), Hypothesis):
        raise InputError(f"the function gave a {type(found).__name__}; return a hypothesis, such as QuadraticForm")
    return found
