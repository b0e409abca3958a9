"""Converting between arrays and the files of a zarr store, in memory.

The zarr library never touches the disk. It would fill in a missing chunk silently, run whatever codec a store names
(one unpickles), and flush nothing. So files are checked before it gets them, and committed once it has made them.

It is imported on first use, and starts its threads only then: a process that forks workers must not have used it.
"""

import json
import math
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from zarr.abc.buffer import Buffer
    from zarr.storage import MemoryStore

METADATA = "zarr.json"

Files = dict[str, bytes]  # by their paths in the store

_CHUNK_BYTES = 1 << 25
# Those of the specification and of xarray's defaults. All only rearrange bytes.
_CODECS = {"bytes", "vlen-utf8", "vlen-bytes", "transpose", "zstd", "gzip", "blosc", "crc32c", "sharding_indexed"}


class Array(NamedTuple):
    name: str
    dimensions: tuple[str, ...]
    values: np.ndarray  # numbers, booleans or text


class UnsafeError(ValueError):
    """An array's metadata is not safe to give to zarr. The message is worded to follow the array's name."""


def encode(array: Array, attributes: Mapping[Any, object] | None = None) -> Files:
    """The files of an array, cut into equal chunks along its first dimension. A chunk of only zeros or "" has none."""
    import zarr
    from zarr.codecs import ZstdCodec

    values, files = array.values, _buffers({})
    text = values.dtype.kind in "OUT"
    pieces = max(1, math.ceil(values.nbytes / _CHUNK_BYTES))
    zarr.create_array(
        zarr.storage.MemoryStore(files),
        shape=values.shape,
        dtype=str if text else values.dtype.name,
        chunks=tuple(max(1, math.ceil(n / (1 if axis else pieces))) for axis, n in enumerate(values.shape)),
        # With a checksum of its own, so that other readers notice damage too.
        compressors=ZstdCodec(level=1, checksum=True),
        dimension_names=array.dimensions,
        attributes=plain(attributes or {}),
        zarr_format=3,
        config={"write_empty_chunks": False},
    )[...] = values.astype(object if text else values.dtype.name, copy=False)
    return {f"{array.name}/{file}": content.to_bytes() for file, content in sorted(files.items())}


def decode(name: str, files: Files) -> np.ndarray:
    import zarr

    files = files | {f"{name}/{METADATA}": checked_metadata(files[f"{name}/{METADATA}"])}
    values = np.asarray(zarr.open_array(in_memory(files), path=name, mode="r", zarr_format=3)[...])
    return values.astype(object) if values.dtype.kind in "TU" else values


def group(attributes: Mapping[str, Any], arrays: Files | None = None) -> Files:
    """The metadata file of a group. Any metadata of its `arrays` is consolidated into it, or xarray would warn."""
    import zarr

    store = zarr.storage.MemoryStore(written := _buffers(arrays or {}))
    zarr.create_group(store, attributes=plain(attributes), zarr_format=3)
    if arrays is not None:
        with warnings.catch_warnings(action="ignore"):  # that the specification has yet to take this in
            zarr.consolidate_metadata(store, zarr_format=3)
    return {METADATA: written[METADATA].to_bytes()}


def in_memory(files: Files) -> "MemoryStore":
    import zarr

    return zarr.storage.MemoryStore(_buffers(files), read_only=True)


def _buffers(files: Files) -> dict[str, "Buffer"]:
    from zarr.buffer import cpu

    return {file: cpu.Buffer.from_bytes(content) for file, content in files.items()}


def checked_metadata(content: bytes, *, with_dimensions: bool = False) -> bytes:
    """Return the metadata if it is of a version 3 array with known codecs, and so can run no code."""
    try:
        metadata = dict(json.loads(content))
    except (ValueError, TypeError):
        raise UnsafeError("has garbled metadata") from None
    if (metadata.get("zarr_format"), metadata.get("node_type")) != (3, "array"):
        raise UnsafeError("is no array of zarr version 3")
    if unknown := set(_codecs(metadata)) - _CODECS:
        raise UnsafeError(f"has the codec {min(unknown)}, which deeptail does not run")
    if with_dimensions and metadata.get("shape") and not metadata.get("dimension_names"):
        raise UnsafeError("has no dimension names")
    return content


def write_files(path: Path, files: Files) -> None:
    for file, content in files.items():
        (path / file).parent.mkdir(parents=True, exist_ok=True)
        (path / file).write_bytes(content)


def as_json(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":"), default=lambda item: item.tolist()).encode()


def plain(value: object) -> Any:
    """A value as it will be after a round trip through JSON."""
    return json.loads(as_json(value))


def _codecs(holder: Mapping[str, Any]) -> Iterator[str]:
    for codec in (*holder.get("codecs", ()), *holder.get("index_codecs", ())):
        yield codec["name"]
        yield from _codecs(codec.get("configuration", {}))
