"""Writing and reading the results, and the layout of ``results.tsv``."""

import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from deeptail_storage.errors import InputError, WriteError
from deeptail_storage.escapes import cell
from deeptail_storage.runs.durable import staged
from deeptail_storage.runs.paths import Place, locally
from deeptail_storage.runs.result_store import read_store, write_store
from deeptail_storage.runs.run_folder import RunFolder
from deeptail_storage.runs.zarr_arrays import METADATA

_MISSING = "NA"
_DIGITS = 6
_BLOCK_ROWS = 20_000
# Text of printable ASCII that has no quote and does not begin like a formula needs no escaping.
_HARMLESS = r"^([0-9A-Za-z_][ !#-~]*)?$"

# A column's values, and the function that turns them into text.
TableColumn = tuple[np.ndarray, Callable[[np.ndarray], pa.Array]]


def write_results(folder: RunFolder, dataset: xr.Dataset) -> list[str]:
    """Replace the results. Returns warnings for the user."""
    with staged(folder.results) as draft, locally(folder.results) as earlier:
        kept = write_store(draft, dataset, earlier)
    with staged(folder.table) as draft:
        write_table(draft, dataset)
    return [f"{folder.results}: keeps what you added to it ({', '.join(kept)}), but cannot update it"] if kept else []


def read_results(folder: RunFolder) -> xr.Dataset:
    """Load the results of a run folder, trying again if a live run replaces them meanwhile."""
    for pause in (0.1, 0.1, None):
        # A live run may replace the store while it is being read.
        before = _identity(folder.results)
        try:
            with locally(folder.results) as store:
                dataset = read_store(store)
            if _identity(folder.results) == before:
                return dataset
            cause = "it keeps changing"
        except (MemoryError, InputError, WriteError):
            raise
        except Exception as error:
            cause = str(error).partition("\n")[0]
        if pause:
            time.sleep(pause)
    if not folder.results.exists():
        folder.require_run()
        raise InputError(f"{folder.path}: has no results yet; let the run finish, or resume it")
    raise InputError(f"{folder.results}: cannot be read ({cause}); resume the run to write it again")


def _identity(store: Place) -> object:
    """A value that changes whenever the store is replaced, or None if there is no store."""
    try:
        if not isinstance(store, Path):
            return (store / METADATA).read_bytes()
        status = (store / METADATA).stat()
    except OSError as error:
        if isinstance(error, WriteError):
            raise
        return None
    return status.st_ino, status.st_mtime_ns


def write_table(path: Path, dataset: xr.Dataset) -> None:
    """Write one line a hypothesis, sorted by p and then by name. The dataset is in order of name."""
    write_lines(path, dict(_columns(dataset)), np.argsort(dataset["log10_p"].values, kind="stable"))


def write_lines(path: Path, columns: Mapping[str, TableColumn], order: np.ndarray) -> None:
    """Write a tab-separated file with a header and the rows in the given `order`. `columns` are keyed by heading."""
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


def _columns(dataset: xr.Dataset) -> Iterator[tuple[str, TableColumn]]:
    """The table's headings and columns: the dataset's variables in order, and then those of each procedure."""

    def column(name: str, values: xr.Dataset) -> TableColumn:
        if name in ("p", "p_adjusted"):
            return values[f"log10_{name}"].values, p_text
        return values[name].values, logarithms if name.startswith("log10_") else as_text

    yield "hypothesis", column("hypothesis", dataset)
    single = [str(name) for name, variable in dataset.items() if variable.dims == ("hypothesis",)]
    paired = [str(name) for name, variable in dataset.items() if variable.dims == ("hypothesis", "procedure")]
    yield from ((name, column(name, dataset)) for name in single)
    for position, procedure in enumerate(dataset["procedure"].values):
        for name in paired:
            yield f"{name}_{procedure}", column(name, dataset.isel(procedure=position))
    if dataset.attrs["provisional"]:
        yield "provisional", (np.ones(dataset.sizes["hypothesis"], dtype=bool), as_text)


def as_text(values: np.ndarray) -> pa.Array:
    """Format a column for a table, escaping text that a terminal or a spreadsheet would act on."""
    if values.dtype == bool:
        return pc.if_else(values, "TRUE", "FALSE")
    if values.dtype.kind in "iu":
        return pa.array(values).cast(pa.string())
    if values.dtype.kind == "f":
        return _numbers(values.astype(float), _DIGITS, whole=True)
    text = pa.array(values.astype(object), pa.string())
    risky = ~pc.match_substring_regex(text, _HARMLESS).to_numpy(zero_copy_only=False)
    if not risky.any():
        return text
    return pc.replace_with_mask(text, risky, pa.array([cell(value) for value in values[risky]], pa.string()))


def logarithms(values: np.ndarray) -> pa.Array:
    """Format log10 p with a fixed number of decimals, which gives p the same relative precision at any size."""
    return pa.array(np.round(values, _DIGITS) + 0.0, from_pandas=True).cast(pa.string())


def _numbers(values: np.ndarray, digits: int, *, whole: bool = False) -> pa.Array:
    """Format with `digits` significant digits. With `whole`, whole numbers such as positions are not rounded."""
    with np.errstate(all="ignore"):
        decimals = digits - 1 - np.floor(np.log10(np.abs(values)))
        scale = 10.0 ** np.abs(decimals)
        rounded = np.where(decimals >= 0, np.round(values * scale) / scale, np.round(values / scale) * scale)
    keep = ~np.isfinite(rounded) | (whole & (values == np.round(values)))
    return pa.array(np.where(keep, values, rounded) + 0.0, from_pandas=True).cast(pa.string())
