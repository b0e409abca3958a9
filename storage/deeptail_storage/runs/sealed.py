"""Sealed stores: zarr groups in which every value is under a checksum."""

import hashlib
import json
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from deeptail_storage.runs.durable import make_private, staged
from deeptail_storage.runs.paths import Place
from deeptail_storage.runs.zarr_arrays import (
    METADATA,
    Array,
    UnsafeError,
    as_json,
    decode,
    encode,
    group,
    plain,
    write_files,
)


class Contents(NamedTuple):
    arrays: dict[str, np.ndarray]
    attributes: dict[str, Any]


class DamagedError(Exception):
    """A file of a sealed store is missing or is not what was written."""


def write_sealed(path: Place, arrays: Iterable[Array], attributes: Mapping[str, Any]) -> None:
    """Write a new store in one step, which only its owner can read. The attributes are JSON."""
    with staged(path, replace=False) as draft:
        draft.mkdir(mode=0o700, exist_ok=True)
        checksums: dict[str, str] = {}
        for files in map(encode, arrays):
            write_files(draft, files)
            checksums |= {file: _checksum(content) for file, content in files.items()}
        sealed = plain({**attributes, "files": checksums})
        write_files(draft, group({**sealed, "checksum": _checksum(as_json(sealed))}))
        make_private(draft)


def read_sealed(path: Place, wanted: Callable[[str], bool] = lambda name: True) -> Contents:
    """Read the attributes and the arrays whose names are `wanted`, and verify their checksums."""
    try:
        attributes = dict(json.loads(_read(path, METADATA))["attributes"])
        if attributes.pop("checksum") != _checksum(as_json(attributes)):
            raise DamagedError(f"{METADATA} does not match its checksum")
        checksums = attributes.pop("files")
    except (ValueError, KeyError, TypeError):
        raise DamagedError(f"{METADATA} is garbled") from None
    arrays = {}
    for name in filter(wanted, dict.fromkeys(file.partition("/")[0] for file in checksums)):
        files = {file: _read(path, file) for file in checksums if file.startswith(f"{name}/")}
        for file, content in files.items():
            if _checksum(content) != checksums[file]:
                raise DamagedError(f"{file} does not match its checksum")
        try:
            arrays[name] = decode(name, files)
        except UnsafeError as error:
            raise DamagedError(f"{name} {error}") from None
    return Contents(arrays, attributes)


def _read(store: Place, file: str) -> bytes:
    try:
        return (store / file).read_bytes()
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        raise DamagedError(f"{file} is missing") from None


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
