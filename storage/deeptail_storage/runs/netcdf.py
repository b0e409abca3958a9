"""Lets xarray write the results as netCDF.

netCDF has no attributes that are mappings, booleans or None. Programs read such attributes of the results, and no
stand-in for None or False would pass an ``is``, so they can be converted only on the way to the file. xarray has no
hook for that, and its comparisons tell a subclass from a Dataset. So its method is wrapped, for these results alone.
"""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from deeptail_storage.runs.zarr_arrays import as_json

# netCDF 3, which is all that xarray can write with SciPy alone, has no larger integers.
_LARGEST = 2**31 - 1


@functools.cache
def _wrap_to_netcdf() -> None:
    original = xr.Dataset.to_netcdf

    @functools.wraps(original)
    def to_netcdf(self: xr.Dataset, *arguments: Any, **options: Any) -> Any:
        versions = self.attrs.get("versions")
        is_ours = isinstance(versions, Mapping) and "deeptail" in versions
        return original(_for_netcdf(self) if is_ours else self, *arguments, **options)

    xr.Dataset.to_netcdf = to_netcdf  # type: ignore[method-assign]


def writable(results: xr.Dataset) -> xr.Dataset:
    """The same results, whose `to_netcdf` now works."""
    _wrap_to_netcdf()
    return results


def _for_netcdf(results: xr.Dataset) -> xr.Dataset:
    """Booleans become 1 and 0, and other attributes that netCDF cannot hold become JSON text."""
    dataset = results.copy()
    dataset.attrs = {name: _attribute(value) for name, value in results.attrs.items()}
    for name, variable in results.data_vars.items():
        if variable.dtype == np.int64 and _LARGEST < np.abs(variable.values).max(initial=0) <= 2**53:
            dataset[name] = variable.astype(float)
    return dataset


def _attribute(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return int(value)
    large = isinstance(value, int) and abs(value) > _LARGEST
    return as_json(value).decode() if large or value is None or isinstance(value, Mapping | list) else value
