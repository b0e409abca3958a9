"""The results as a dataset that netCDF can hold."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from deeptail.storage.zarr_arrays import as_json

# netCDF 3, which is all that xarray can write with SciPy alone, has no larger integers.
_LARGEST = 2**31 - 1


class Results(xr.Dataset):
    """An `xarray.Dataset` in all but `to_netcdf`.

    netCDF has no attributes that are mappings, booleans or None. Programs read such attributes here, and no stand-in
    for None or False would pass an ``is``. So they keep their values, and are converted only on the way to the file.
    """

    __slots__ = ()

    def to_netcdf(self, *arguments: Any, **options: Any) -> Any:
        """As xarray's. Booleans become 1 and 0, and other attributes that netCDF cannot hold become JSON text."""
        dataset = self.copy()
        dataset.attrs = {name: _attribute(value) for name, value in self.attrs.items()}
        for name, variable in self.data_vars.items():
            if variable.dtype == np.int64 and _LARGEST < np.abs(variable.values).max(initial=0) <= 2**53:
                dataset[name] = variable.astype(float)
        return xr.Dataset.to_netcdf(dataset, *arguments, **options)


def _attribute(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return int(value)
    large = isinstance(value, int) and abs(value) > _LARGEST
    return as_json(value).decode() if large or value is None or isinstance(value, Mapping | list) else value
