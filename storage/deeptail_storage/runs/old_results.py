"""Reading the ``results.zarr`` of format 1, which has no list of its own variables and their chunks."""

import json
import math
from typing import Any


def format_1_chunks(root_metadata: bytes) -> dict[str, list[str]]:
    """The variables that deeptail wrote, each with the chunk files that it must have.

    Only format 1 names its chunks with dots, which tells its variables from those that a user has appended. It wrote
    every chunk, but xarray drops the blank ones when it rewrites the store. xarray also indents the metadata, so no
    chunk is required where that has line breaks.
    """
    arrays = (json.loads(root_metadata).get("consolidated_metadata") or {}).get("metadata", {})
    return {
        name: [] if b"\n" in root_metadata else _chunk_files(name, array)
        for name, array in arrays.items()
        if array.get("chunk_key_encoding", {}).get("configuration") == {"separator": "."}
    }


def _chunk_files(name: str, array: dict[str, Any]) -> list[str]:
    shape, rows = array["shape"], array["chunk_grid"]["configuration"]["chunk_shape"][0]
    return [f"{name}/c.{number}" + ".0" * (len(shape) - 1) for number in range(math.ceil(shape[0] / rows))]
