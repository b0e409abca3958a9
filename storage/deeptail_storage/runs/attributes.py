"""The two forms of the results' attributes.

The engine, the report and ``results.zarr`` use booleans, None, lists and mappings. netCDF 3, which is all that xarray
can write with SciPy alone, holds only text, floats and 32-bit integers. Users get that plain form, so that
`xarray.Dataset.to_netcdf` works with every engine.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from deeptail_storage.escapes import printable
from deeptail_storage.runs.zarr_arrays import as_json

# Lists of text, each with what joins its items. An empty list becomes empty text, which is false too.
_SEPARATORS = {"procedures": ",", "log": "\n", "warnings": "\n"}
_JSON = ("scan_settings", "sources", "genotypes", "versions")
_LARGEST_INTEGER = 2**31 - 1


def with_plain_attributes(results: xr.Dataset) -> xr.Dataset:
    """A shallow copy of the results that every netCDF engine can write.

    An attribute that is None is left out, except that ``stopped`` is then empty text.
    """
    plain = results.copy()
    plain.attrs = {
        name: _plain_value(name, value)
        for name, value in results.attrs.items()
        if value is not None or name == "stopped"
    }
    for variable in plain.variables.values():
        # Such as a count of draws. It stays an integer in memory, and is written as a float.
        if variable.dtype == np.int64 and _LARGEST_INTEGER < np.abs(variable.values).max(initial=0) <= 2**53:
            variable.encoding["dtype"] = "float64"
    return plain


def typed_attributes(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Turn plain attributes back into lists, mappings and booleans. Those that are typed already stay as they are."""
    return {name: _typed_value(name, value) for name, value in attributes.items()}


def _plain_value(name: str, value: object) -> object:
    match value:
        case None:
            return ""
        case bool():
            return int(value)
        case int() if abs(value) > _LARGEST_INTEGER:
            return float(value) if abs(value) <= 2**53 else str(value)
        case list() if name in _SEPARATORS:
            return _SEPARATORS[name].join(map(printable, value))
        case list() | dict():
            return as_json(value).decode()
    return value


def _typed_value(name: str, value: object) -> object:
    if name == "provisional":
        return bool(value)
    if name == "stopped":
        return value or None
    if name == "seed" and isinstance(value, float | str):
        return int(value)
    if name in _SEPARATORS and isinstance(value, str):
        return value.split(_SEPARATORS[name]) if value else []
    if name in _JSON and isinstance(value, str):
        return json.loads(value)
    return value
