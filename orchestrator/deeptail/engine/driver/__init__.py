"""The driver: runs the rounds of a run on a Dask cluster, and keeps its folder."""
