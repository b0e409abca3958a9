"""Writing and reading ``results.zarr``, with deeptail's variables and any that a user has appended."""

import json
import shutil
import warnings
from pathlib import Path
from typing import Any

import xarray as xr

from deeptail_storage.runs.attributes import typed_attributes
from deeptail_storage.runs.old_results import format_1_chunks
from deeptail_storage.runs.zarr_arrays import (
    METADATA,
    Array,
    Files,
    UnsafeError,
    checked_metadata,
    encode,
    group,
    in_memory,
    write_files,
)

# A group inside the store, which xarray leaves alone, whereas appending replaces the attributes of the store itself.
# It has a copy of those, and lists our variables in order, each with its chunks. A blank chunk has no file.
_INDEX_GROUP = "deeptail"


def write_store(path: Path, dataset: xr.Dataset, earlier: Path) -> list[str]:
    """Write the dataset, and copy what a user has added to the `earlier` store. Returns the names of the copies."""
    chunks = {}
    for name, variable in dataset.variables.items():
        files = encode(Array(str(name), tuple(map(str, variable.dims)), variable.values), variable.attrs)
        write_files(path, files)
        chunks[name] = [file for file in files if not file.endswith(METADATA)]
    try:
        attributes, ours = _read_root(earlier)
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        attributes, ours = {}, {}
    kept = []
    for node in sorted(file.parent for file in earlier.glob(f"*/{METADATA}")):
        if (name := node.name) not in (_INDEX_GROUP, *(ours or chunks)):
            # A later release may have taken the name for a variable of its own.
            while name in chunks or (name != node.name and (earlier / name).exists()):
                name += "_added"
            shutil.copytree(node, path / name)
            kept.append(name)
    attributes |= dataset.attrs
    record = {f"{_INDEX_GROUP}/{METADATA}": group({"attributes": attributes, "chunks": chunks})[METADATA]}
    write_files(path, record | group(attributes, record | _read_metadata(path)[0]))
    return kept


def read_store(path: Path) -> xr.Dataset:
    """Load a store into memory. Raises an error if one of deeptail's variables is incomplete or unsafe to decode."""
    attributes, ours = _read_root(path)
    files, left_out = _read_metadata(path)
    for name, cause in left_out.items():
        if name in ours:
            raise UnsafeError(f"{name} {cause}")
        warnings.warn(f"{path}: {name} is left out, as it {cause}; open it with zarr if you trust it", stacklevel=4)
    if "provisional" not in attributes:
        warnings.warn(
            f"{path}: appending to it has dropped its attributes; resume the run to restore them", stacklevel=4
        )
    names = [file.partition("/")[0] for file in files]
    for file in (file for name in names for file in (path / name).rglob("*")):
        if file.is_file() and file.name != METADATA:
            files[file.relative_to(path).as_posix()] = file.read_bytes()
    if missing := {file for name in ours for file in (f"{name}/{METADATA}", *ours[name])} - files.keys():
        raise ValueError(f"{min(missing)} is missing")
    store = xr.backends.ZarrStore.open_group(in_memory(files | group(attributes)), consolidated=False, zarr_format=3)
    found = xr.backends.StoreBackendEntrypoint().open_dataset(store)
    variables = {name: _load_variable(found.variables[name]) for name in dict.fromkeys([*ours, *names])}
    # A user who appends the whole Dataset from `open_results` stores its plain attributes.
    return xr.Dataset(variables, attrs=typed_attributes(found.attrs)).set_coords(list(found.coords))


def _read_root(path: Path) -> tuple[dict[str, Any], dict[str, list[str]]]:
    """The store's attributes, and deeptail's variables with the chunk files that each must have."""
    content = (path / METADATA).read_bytes()
    root = json.loads(content)
    if (path / _INDEX_GROUP).exists():
        record = json.loads((path / _INDEX_GROUP / METADATA).read_bytes())["attributes"]
        return record["attributes"] | root["attributes"], record["chunks"]
    return root["attributes"], format_1_chunks(content)


def _read_metadata(path: Path) -> tuple[Files, dict[str, str]]:
    """The metadata of the arrays that are safe to open, and for each other array the reason why it is not."""
    files, left_out = {}, {}
    for file in sorted(set(path.glob(f"*/{METADATA}")) - {path / _INDEX_GROUP / METADATA}):
        try:
            files[f"{file.parent.name}/{METADATA}"] = checked_metadata(file.read_bytes(), with_dimensions=True)
        except UnsafeError as error:
            left_out[file.parent.name] = str(error)
    return files, left_out


def _load_variable(variable: xr.Variable) -> xr.Variable:
    values = variable.values
    return xr.Variable(variable.dims, values.astype(object) if values.dtype.kind == "T" else values, variable.attrs)
