"""``results.zarr``: our variables, and those that a user has appended."""

import json
import math
import shutil
import warnings
from pathlib import Path
from typing import Any

import xarray as xr

from deeptail_storage.runs.attributes import typed_attributes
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
_OURS = "deeptail"


def write_store(path: Path, dataset: xr.Dataset, earlier: Path) -> list[str]:
    """Write the dataset, and carry over what a user has added to the `earlier` store. Returns the names of that."""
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
        if (name := node.name) not in (_OURS, *(ours or chunks)):
            # A later release may have taken the name for a variable of its own.
            while name in chunks or (name != node.name and (earlier / name).exists()):
                name += "_added"
            shutil.copytree(node, path / name)
            kept.append(name)
    attributes |= dataset.attrs
    record = {f"{_OURS}/{METADATA}": group({"attributes": attributes, "chunks": chunks})[METADATA]}
    write_files(path, record | group(attributes, record | _read_metadata(path)[0]))
    return kept


def read_store(path: Path) -> xr.Dataset:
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
    variables = {name: _in_memory(found.variables[name]) for name in dict.fromkeys([*ours, *names])}
    # A user who appends the whole Dataset from `open_results` stores its plain attributes.
    return xr.Dataset(variables, attrs=typed_attributes(found.attrs)).set_coords(list(found.coords))


def _read_root(path: Path) -> tuple[dict[str, Any], dict[str, list[str]]]:
    """The attributes, and our variables with the chunks that they must have."""
    content = (path / METADATA).read_bytes()
    root = json.loads(content)
    if (path / _OURS).exists():
        record = json.loads((path / _OURS / METADATA).read_bytes())["attributes"]
        return record["attributes"] | root["attributes"], record["chunks"]
    # Format 1 alone names its chunks with dots. It has them all, until xarray, which indents, drops the blank ones.
    return root["attributes"], {
        name: [] if b"\n" in content else _format_1_chunks(name, array)
        for name, array in (root.get("consolidated_metadata") or {}).get("metadata", {}).items()
        if array.get("chunk_key_encoding", {}).get("configuration") == {"separator": "."}
    }


def _format_1_chunks(name: str, array: dict[str, Any]) -> list[str]:
    shape, rows = array["shape"], array["chunk_grid"]["configuration"]["chunk_shape"][0]
    return [f"{name}/c.{number}" + ".0" * (len(shape) - 1) for number in range(math.ceil(shape[0] / rows))]


def _read_metadata(path: Path) -> tuple[Files, dict[str, str]]:
    """The metadata of the arrays that xarray may be given, and by name why the others are left out."""
    files, left_out = {}, {}
    for file in sorted(set(path.glob(f"*/{METADATA}")) - {path / _OURS / METADATA}):
        try:
            files[f"{file.parent.name}/{METADATA}"] = checked_metadata(file.read_bytes(), with_dimensions=True)
        except UnsafeError as error:
            left_out[file.parent.name] = str(error)
    return files, left_out


def _in_memory(variable: xr.Variable) -> tuple:
    values = variable.values
    return variable.dims, values.astype(object) if values.dtype.kind == "T" else values, variable.attrs
