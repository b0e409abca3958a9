"""How the present format lays out a run's arrays, and the steps that lead to it from earlier formats.

A store is migrated in memory whenever it is read, and never rewritten. A run that goes on adds checkpoints of the
present format in the usual way, so a kill loses nothing, and a command that only reads writes nothing.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from deeptail_storage.runs.old_logs import without_people
from deeptail_storage.runs.old_studies import study_from_format_1, study_from_format_2
from deeptail_storage.runs.sealed import Contents
from deeptail_storage.runs.zarr_arrays import Array


def _from_format_1(stored: Contents, is_checkpoint: bool) -> None:
    if is_checkpoint:
        arrays, attributes = stored
        attributes |= {"rounds": int(arrays.pop("ledger_round", [0])[0]), "own_tallies": {}}
        attributes["retrying"] = attributes.get("phase") == "trying failed hypotheses again"
        for name in [name for name in arrays if name.startswith("round_order_")]:
            arrays[name.replace("order", "orders")] = arrays.pop(name)
    else:
        study_from_format_1(stored.attributes["study"], stored.attributes["scan"], stored.arrays)


def _from_format_2(stored: Contents, is_checkpoint: bool) -> None:
    if is_checkpoint:
        # A scan's facts about its rows had names, and now have places.
        facts = "statistic effect effect_se lead lead_log_p permuted carriers case_carriers log_least_p tied used"
        for table in ("ledger", "round"):
            for place, fact in enumerate(facts.split()):
                if (values := stored.arrays.pop(f"{table}_profile_facts_{fact}", None)) is not None:
                    stored.arrays[f"{table}_profile_facts_{place}"] = values
    else:
        study_from_format_2(stored.attributes["study"], stored.attributes["scan"], stored.arrays)


# By format, the step that turns a store's contents into those of the next.
MIGRATIONS: dict[int, Callable[[Contents, bool], None]] = {1: _from_format_1, 2: _from_format_2}
FORMAT = len(MIGRATIONS) + 1

_OF_HYPOTHESES = ("name", "cost", "locality", "skip", "twin", "named", "family", "fingerprint", "code_fingerprint")
# What a checkpoint's columns run along, by the first word of their names.
_ROWS = dict.fromkeys(("weight", "ledger", "summary", "joint"), "hypothesis") | {"round": "batch"}
_STACKS = {"b": "integers", "i": "integers", "f": "floats", "O": "integers"}


def shareable_attributes(of_results: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes of stored results, without what the log of an earlier format quoted of people."""
    return {**of_results, **(without_people(of_results) if of_results.get("format", 1) < 3 else {})}


def input_arrays(arrays: Mapping[str, np.ndarray]) -> Iterator[Array]:
    """Name the dimensions of a study's arrays: ``hypothesis`` for those of its rows, and otherwise after the array."""
    for name, values in arrays.items():
        shared = name in _OF_HYPOTHESES or name.startswith("column_")
        own = tuple(f"{name}_{axis}" for axis in range(np.ndim(values)))
        yield Array(name, ("hypothesis", *own[1:]) if shared else own, np.asarray(values))


def stack_columns(arrays: Mapping[str, np.ndarray]) -> tuple[Iterator[Array], dict[str, dict[str, str]]]:
    """Stack the columns of each table of a checkpoint in two arrays, since zarr's cost is by the array.

    zarr is slow with text too, so a column of it holds positions in the array ``texts``.
    Also returns the name and the type of each column, by stack. One stack at a time is in memory.
    """
    stacks: dict[str, dict[str, str]] = {}
    for name, values in arrays.items():
        if values.ndim == 1 and "_" in name:
            stacks.setdefault(f"{name.partition('_')[0]}_{_STACKS[values.dtype.kind]}", {})[name] = values.dtype.name

    def rows(name: str) -> str:
        return _ROWS.get(table := name.partition("_")[0], table)

    texts: dict[str, int] = {}

    def numbers(values: np.ndarray) -> np.ndarray:
        if values.dtype != object:
            return values
        for text in dict.fromkeys(items := values.tolist()):
            texts.setdefault(text, len(texts))
        return np.fromiter(map(texts.__getitem__, items), np.int32, len(items))

    def arrays_to_write() -> Iterator[Array]:
        for name, columns in stacks.items():
            yield Array(name, (f"{name}_column", rows(name)), np.stack([numbers(arrays[each]) for each in columns]))
        if texts:
            yield Array("texts", ("text",), np.array(list(texts), dtype=object))
        for name in (name for name in arrays if not any(name in columns for columns in stacks.values())):
            dimensions = (f"{name}_row", f"{name}_column") if arrays[name].ndim == 2 else (rows(name),)
            yield Array(name, dimensions, arrays[name])

    return arrays_to_write(), stacks


def unstack_columns(stored: Contents) -> Contents:
    """Take a checkpoint's stacks apart into their columns."""
    stacks = stored.attributes.pop("stacks", {})
    texts = stored.arrays.pop("texts") if stacks and "texts" in stored.arrays else np.empty(0, object)
    for stack, columns in stacks.items():
        for (name, dtype), values in zip(columns.items(), stored.arrays.pop(stack), strict=True):
            stored.arrays[name] = texts[values] if dtype == "object" else values.astype(dtype)
    return stored
