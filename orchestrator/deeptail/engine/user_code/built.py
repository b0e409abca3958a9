"""Hypotheses that a function builds on the workers, so that the driver holds only their names."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from deeptail.engine.study import Carried, Differences, Loaded, Provenance, Restore, Rows, Scan, Source, Study
from deeptail.engine.user_code.choices import spec_of_function
from deeptail.engine.user_code.labels import FUNCTION, MAPPING
from deeptail.engine.user_code.mapping import name_changes, sorted_names
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_storage.errors import InputError
from deeptail_storage.fingerprint import array_fingerprint
from deeptail_storage.messages import Say
from deeptail_storage.records import to_arrays

# Modelled seconds of a first batch. Only packing uses them, and it soon goes by measured times.
_COST = 1e-3


@dataclass(frozen=True)
class BuiltScan(Scan):
    """A user's function and the names to call it with, given to `deeptail.run` in place of a scan."""

    build: object  # both are checked when the scan is read
    names: object
    version: str | None

    def read(self, say: Say) -> Study:
        if not callable(self.build):
            raise InputError("names go with a function from a name to a hypothesis; give one, or leave them out")
        if isinstance(self.names, str | bytes) or not isinstance(self.names, Iterable):
            raise InputError(f"names is a {type(self.names).__name__}; give a list of texts or whole numbers")
        return BuiltStudy(self.build, self.names, self.version)


class BuiltStudy(Study):
    """Names whose hypotheses a user's function builds. The function travels with each task."""

    kind = MAPPING

    def __init__(self, build: Callable[[Any], Hypothesis], given: Iterable[object], version: str | None) -> None:
        self._build, (self._keys, names) = build, sorted_names(given, "names")
        provenance = Provenance(
            settings={"version": version, FUNCTION: spec_of_function(build, version)},
            sources={"names": Source(None, array_fingerprint(names))},
        )
        super().__init__(to_arrays(Rows.of(names, np.full(len(names), _COST))), provenance)

    @property
    def restorer(self) -> Restore:
        return Study.restore

    def load(self, indices: np.ndarray) -> Iterator[Loaded]:
        return (Loaded(_build_hypothesis(self._build, self._keys[index])) for index in indices.tolist())

    def hypotheses_to_send(self, indices: np.ndarray) -> dict[int, tuple[str, Carried]]:
        names = self.rows.name
        return {
            index: (names[index], partial(_build_hypothesis, self._build, self._keys[index]))
            for index in indices.tolist()
        }

    def to_resume(self, stored: Study) -> Self:
        return self

    def differences(self, stored: Study) -> Differences:
        return Differences(name_changes(stored.rows.name, self.rows.name))


def _build_hypothesis(build: Callable[[Any], Hypothesis], key: object) -> Hypothesis:
    if not isinstance(found := build(key), Hypothesis):
        raise InputError(f"the function gave a {type(found).__name__}; return a hypothesis, such as QuadraticForm")
    return found
