"""``results.zarr`` and ``results.tsv``."""

import contextlib
import json
import math
import shutil
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from deeptail.storage.durable import staged
from deeptail.storage.errors import InputError
from deeptail.storage.escapes import cell
from deeptail.storage.netcdf import Results
from deeptail.storage.run_folder import RunFolder
from deeptail.storage.zarr_arrays import (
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

# The attribute of the store that lists our variables in order, each with its chunks. A blank chunk has no file.
_CHUNKS = "chunks"
_MISSING = "NA"
_DIGITS = 6
_BLOCK_ROWS = 20_000
# Text of printable ASCII that has no quote and does not begin like a formula needs no escaping.
_HARMLESS = r"^([0-9A-Za-z_][ !#-~]*)?$"


def write_results(folder: RunFolder, dataset: xr.Dataset) -> list[str]:
    """Replace the results. Returns warnings for the user."""
    with staged(folder.results) as draft:
        kept = _write_store(draft, dataset, folder.results)
    with staged(folder.table) as draft:
        write_table(draft, dataset)
    return [f"{folder.results}: keeps what you added to it ({', '.join(kept)}), but cannot update it"] if kept else []


def read_results(folder: RunFolder) -> Results:
    for pause in (0.1, 0.1, None):
        # A live run may replace the store while it is being read.
        before = _identity(folder.results)
        try:
            dataset = _read_store(folder.results)
            if _identity(folder.results) == before:
                return dataset
            cause = "it keeps changing"
        except MemoryError:
            raise
        except Exception as error:
            cause = str(error).partition("\n")[0]
        if pause:
            time.sleep(pause)
    if not folder.results.is_dir():
        folder.require_run()
        raise InputError(f"{folder.path}: has no results yet; let the run finish, or resume it")
    raise InputError(f"{folder.results}: cannot be read ({cause}); resume the run to write it again")


def _identity(store: Path) -> tuple[int, int] | None:
    try:
        status = (store / METADATA).stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns


def _write_store(path: Path, dataset: xr.Dataset, earlier: Path) -> list[str]:
    """Write the dataset, and carry over whatever a user has added to the `earlier` store. Returns the names of that."""
    path.mkdir()
    chunks = {}
    for name, variable in dataset.variables.items():
        files = encode(Array(str(name), tuple(map(str, variable.dims)), variable.values), variable.attrs)
        write_files(path, files)
        chunks[name] = [file for file in files if not file.endswith(METADATA)]
    kept = []
    for node in sorted(file.parent for file in earlier.glob(f"*/{METADATA}")):
        if (name := node.name) in dataset.variables:
            if name in dataset.coords or _is_ours(node):
                continue
            while name in dataset.variables or (earlier / name).exists():  # a later release has taken the name
                name += "_own"
        shutil.copytree(node, path / name)
        kept.append(name)
    attributes = {}
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        attributes |= json.loads((earlier / METADATA).read_bytes())["attributes"]
    attributes |= {**dataset.attrs, _CHUNKS: chunks}
    write_files(path, group(attributes, _described(path, lambda name, error: None)))
    return kept


def _is_ours(node: Path) -> bool:
    """Every variable of the results has a ``long_name``. One that is too damaged to tell is written anew too."""
    try:
        return "long_name" in json.loads((node / METADATA).read_bytes()).get("attributes", {})
    except (OSError, ValueError, AttributeError):
        return True


def _described(path: Path, left_out: Callable[[str, UnsafeError], None]) -> Files:
    """The metadata of the arrays that xarray may be given."""
    files = {}
    for file in sorted(path.glob(f"*/{METADATA}")):
        try:
            files[f"{file.parent.name}/{METADATA}"] = checked_metadata(file.read_bytes(), with_dimensions=True)
        except UnsafeError as error:
            left_out(file.parent.name, error)
    return files


def _read_store(path: Path) -> Results:
    root = (path / METADATA).read_bytes()
    stored = json.loads(root)
    listed = (stored.get("consolidated_metadata") or {}).get("metadata", {})
    # Format 1 has every chunk, unless xarray, which indents its metadata and drops blank chunks, has been at it.
    ours = stored["attributes"].get(_CHUNKS) or {
        name: [] if b"\n" in root else _format_1_chunks(name, described)
        for name, described in listed.items()
        if described.get("chunk_key_encoding", {}).get("configuration") == {"separator": "."}
    }

    def left_out(name: str, error: UnsafeError) -> None:
        if name in ours:
            raise UnsafeError(f"{name} {error}")
        warnings.warn(f"{path}: {name} is left out, as it {error}; open it with zarr if you trust it", stacklevel=6)

    files = _described(path, left_out)
    names = [file.partition("/")[0] for file in files]
    for file in (file for name in names for file in (path / name).rglob("*") if file.is_file()):
        if file.name != METADATA:  # only what was checked is handed on
            files[file.relative_to(path).as_posix()] = file.read_bytes()
    if missing := {file for name in ours for file in (f"{name}/{METADATA}", *ours[name])} - files.keys():
        raise ValueError(f"{min(missing)} is missing")
    store = xr.backends.ZarrStore.open_group(
        in_memory(files | {METADATA: checked_metadata(root)}), mode="r", consolidated=False, zarr_format=3
    )
    found = xr.backends.StoreBackendEntrypoint().open_dataset(store)
    variables = {name: _plain(found.variables[name]) for name in (*ours, *names)}
    attributes = {name: value for name, value in found.attrs.items() if name != _CHUNKS}
    return Results(variables, attrs=attributes).set_coords(list(found.coords))


def _format_1_chunks(name: str, described: dict[str, Any]) -> list[str]:
    shape, rows = described["shape"], described["chunk_grid"]["configuration"]["chunk_shape"][0]
    return [f"{name}/c.{number}" + ".0" * (len(shape) - 1) for number in range(math.ceil(shape[0] / rows))]


def _plain(variable: xr.Variable) -> tuple:
    values = variable.values
    return variable.dims, values.astype(object) if values.dtype.kind == "T" else values, variable.attrs


def write_table(path: Path, dataset: xr.Dataset) -> None:
    """Write one line a hypothesis, sorted by p and then by name. The dataset is in order of name."""
    columns = dict(_columns(dataset))
    order = np.argsort(dataset["log10_p"].values, kind="stable")
    with path.open("wb") as file:
        file.write("\t".join(columns).encode() + b"\n")
        for start in range(0, len(order), _BLOCK_ROWS):
            rows = order[start : start + _BLOCK_ROWS]
            fields = [pc.fill_null(show(values[rows]), _MISSING) for values, show in columns.values()]
            lines = pc.binary_join_element_wise(*fields, "\t")
            block = pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")
            file.write(block[0].as_buffer())
            file.write(b"\n")


def p_text(log10_p: np.ndarray, digits: int = _DIGITS) -> pa.Array:
    """p-values written from their logarithms, such as ``0.0312`` and ``3.2e-1204``."""
    known = np.isfinite(log10_p)
    log10_p = np.where(known, log10_p, 0.0)
    exponent = np.floor(log10_p)
    mantissa = np.round(10 ** (log10_p - exponent), digits - 1)
    exponent[mantissa >= 10] += 1
    mantissa[mantissa >= 10] = 1
    small = exponent < -4
    shown = _numbers(np.where(known, np.where(small, mantissa, 10**log10_p), np.nan), digits)
    suffix = pa.array(exponent.astype(np.int64)).cast(pa.string())
    return pc.if_else(small, pc.binary_join_element_wise(shown, suffix, "e"), shown)


def _columns(dataset: xr.Dataset) -> Iterator[tuple[str, tuple]]:
    """Each column's heading, its values, and the function that turns them into text."""

    def column(name: str, values: xr.Dataset) -> tuple:
        if name in ("p", "p_adjusted"):
            return values[f"log10_{name}"].values, p_text
        return values[name].values, _logarithms if name.startswith("log10_") else _text

    yield "hypothesis", column("hypothesis", dataset)
    single = [str(name) for name, variable in dataset.items() if variable.dims == ("hypothesis",)]
    paired = [str(name) for name, variable in dataset.items() if variable.dims == ("hypothesis", "procedure")]
    # Variables that are declared after the decisions came later, and stand last so that no column moves.
    early = list(dataset)[: list(dataset).index(paired[0])] if paired else single
    yield from ((name, column(name, dataset)) for name in single if name in early)
    for position, procedure in enumerate(dataset["procedure"].values):
        for name in paired:
            yield f"{name}_{procedure}", column(name, dataset.isel(procedure=position))
    if dataset.attrs["provisional"]:
        yield "provisional", (np.ones(dataset.sizes["hypothesis"], dtype=bool), _text)
    yield from ((name, column(name, dataset)) for name in single if name not in early)


def _text(values: np.ndarray) -> pa.Array:
    if values.dtype == bool:
        return pc.if_else(values, "True", "False")
    if values.dtype.kind in "iu":
        return pa.array(values).cast(pa.string())
    if values.dtype.kind == "f":
        return _numbers(values.astype(float), _DIGITS, whole=True)
    text = pa.array(values.astype(object), pa.string())
    risky = ~pc.match_substring_regex(text, _HARMLESS).to_numpy(zero_copy_only=False)
    if not risky.any():
        return text
    return pc.replace_with_mask(text, risky, pa.array([cell(value) for value in values[risky]], pa.string()))


def _logarithms(values: np.ndarray) -> pa.Array:
    """A fixed number of decimals, which is a fixed relative precision of p however small it is."""
    return pa.array(np.round(values, _DIGITS) + 0.0, from_pandas=True).cast(pa.string())


def _numbers(values: np.ndarray, digits: int, *, whole: bool = False) -> pa.Array:
    """`digits` significant digits. With `whole`, whole numbers such as positions keep all theirs."""
    with np.errstate(all="ignore"):
        decimals = digits - 1 - np.floor(np.log10(np.abs(values)))
        scale = 10.0 ** np.abs(decimals)
        rounded = np.where(decimals >= 0, np.round(values * scale) / scale, np.round(values / scale) * scale)
    keep = ~np.isfinite(rounded) | (whole & (values == np.round(values)))
    return pa.array(np.where(keep, values, rounded) + 0.0, from_pandas=True).cast(pa.string())
