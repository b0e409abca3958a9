"""Typed records in their stored forms: dataclasses to and from flat arrays or JSON.

A record is a dataclass. A field annotated as ``Annotated[Part, "prefix_"]`` is stored flat, with that prefix before
the names of its own fields. The part may be another record, an optional one (``Part | None``) or a dict of arrays.
"""

import dataclasses
import types
from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple, TypeAlias, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

Arrays: TypeAlias = dict[str, np.ndarray]
Json: TypeAlias = bool | int | float | str | list["Json"] | dict[str, "Json"] | None

R = TypeVar("R")


class _Field(NamedTuple):
    name: str
    type: type  # without the None of an optional field
    is_optional: bool
    prefix: str | None  # None unless the field is stored flat
    default: object


_FIELDS: dict[type, list[_Field]] = {}


def _fields(record: type) -> list[_Field]:
    if not dataclasses.is_dataclass(record):  # a dict of arrays
        return []
    if record in _FIELDS:
        return _FIELDS[record]
    hints, found = get_type_hints(record, localns={"Json": object}, include_extras=True), []
    for field in dataclasses.fields(record):
        hint = hints[field.name]
        hint, prefix = get_args(hint) if get_origin(hint) is Annotated else (hint, None)
        options = get_args(hint) if get_origin(hint) in (Union, types.UnionType) else (hint,)
        found.append(_Field(field.name, options[0], type(None) in options, prefix, field.default))
    return _FIELDS.setdefault(record, found)


def to_arrays(record: object, prefix: str = "") -> Arrays:
    """Flatten a record. A number or a text becomes an array of one entry, and a field that is None is left out."""
    arrays: Arrays = {}
    for field in _fields(type(record)):
        if (value := getattr(record, field.name)) is None:
            continue
        if field.prefix is None:
            is_array = field.type is np.ndarray
            arrays[prefix + field.name] = value if is_array else np.array([value], _dtype(field.type))
        elif isinstance(value, Mapping):
            arrays |= {prefix + field.prefix + name: values for name, values in value.items()}
        else:
            arrays |= to_arrays(value, prefix + field.prefix)
    return arrays


def from_arrays(record: type[R], arrays: Mapping[str, np.ndarray], prefix: str = "") -> R:
    """Rebuild a record without copying its arrays. Arrays that are not its own are ignored."""
    values: dict[str, object] = {}
    for field in _fields(record):
        if field.is_optional and not _is_stored(field, arrays, prefix):
            values[field.name] = None
        elif field.prefix is None:
            stored = arrays[prefix + field.name]
            values[field.name] = stored if field.type is np.ndarray else stored.item()
        elif dataclasses.is_dataclass(field.type):
            values[field.name] = from_arrays(field.type, arrays, prefix + field.prefix)
        else:
            start = prefix + field.prefix
            values[field.name] = {name.removeprefix(start): arrays[name] for name in arrays if name.startswith(start)}
    return record(**values)


def take(record: R, which: np.ndarray | list[int]) -> R:
    """Index every array of a record along its first axis."""
    return from_arrays(type(record), {name: values[which] for name, values in to_arrays(record).items()})


def _dtype(scalar: type) -> type:
    return object if scalar is str else scalar


def _is_stored(field: _Field, arrays: Mapping[str, np.ndarray], prefix: str) -> bool:
    if field.prefix is None:
        return prefix + field.name in arrays
    return any(_is_stored(inner, arrays, prefix + field.prefix) for inner in _fields(field.type))


def to_json(record: object) -> dict[str, Json]:
    """Turn a record into JSON values. A field whose default is None is left out while it has that default."""
    stored: dict[str, Json] = {}
    for field in _fields(type(record)):
        value = getattr(record, field.name)
        if field.prefix is not None:
            stored |= {field.prefix + name: item for name, item in to_json(value).items()}
        elif value is not None or field.default is not None:
            stored[field.name] = _as_json(value)
    return stored


def from_json(record: type[R], stored: Mapping[str, Json], prefix: str = "") -> R:
    """Rebuild a record from JSON values. Keys that are not its own are ignored, and absent ones take their defaults."""
    values: dict[str, object] = {}
    for field in _fields(record):
        if field.prefix is not None:
            values[field.name] = from_json(field.type, stored, prefix + field.prefix)
        elif prefix + field.name in stored:
            values[field.name] = _as_type(field.type, stored[prefix + field.name])
    return record(**values)


def _as_json(value: Any) -> Json:
    if dataclasses.is_dataclass(value):
        return to_json(value)
    if isinstance(value, Mapping):
        return {name: _as_json(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _as_type(hint: Any, value: Json) -> object:
    if isinstance(value, dict) and isinstance(hint, type) and dataclasses.is_dataclass(hint):
        return from_json(hint, value)
    if isinstance(value, dict) and get_origin(hint) is dict:
        return {name: _as_type(get_args(hint)[1], item) for name, item in value.items()}
    if isinstance(value, list) and get_origin(hint) is list:
        return [_as_type(get_args(hint)[0], item) for item in value]
    return value
