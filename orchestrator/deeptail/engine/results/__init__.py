"""The results of a run as an xarray Dataset."""
