"""Parquet files, read by pyarrow in batches and only in the columns that are asked for."""

import re
from collections.abc import Iterator, Sequence
from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc

# PAR1 is also a gene, but no text goes on with the byte that opens a Parquet page.
PARQUET_START = b"PAR1\x15"


class ParquetColumns:
    """The columns of a Parquet file, with the index that pandas stored in front."""

    def __init__(self, file: BinaryIO) -> None:
        import pyarrow.parquet

        self._file = pyarrow.parquet.ParquetFile(file)
        schema = self._file.schema_arrow
        # pandas puts its index last, or only describes it if it is a range.
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        ranges = [one for one in index if isinstance(one, dict) and one["name"] is not None]
        stored = sorted(schema.names, key=lambda name: name not in index)
        self._sources = [range(one["start"], one["stop"], one["step"]) for one in ranges] + stored
        self.names = [str(one["name"]) for one in ranges] + [re.sub(r"^__index_level_\d+__$", "", n) for n in stored]

    def batches(self, columns: Sequence[int], size: int) -> Iterator[list[pa.Array]]:
        """Yield these columns, `size` rows at a time, as integers, doubles or text."""
        sources, end = [self._sources[column] for column in columns], 0
        for batch in self._file.iter_batches(size, columns=[one for one in sources if isinstance(one, str)]):
            rows = slice(end, end := end + len(batch))
            yield [_simplify(batch[one]) if isinstance(one, str) else pa.array(one[rows]) for one in sources]


def parquet_rows(file: BinaryIO) -> Iterator[Sequence[str]]:
    """Yield the names and then each row as text, for a first look and for formats that are read by lines."""
    columns = ParquetColumns(file)
    yield columns.names
    for batch in columns.batches(range(len(columns.names)), 200):
        yield from zip(*(pc.fill_null(one.cast(pa.string()), "").to_pylist() for one in batch), strict=True)


def _simplify(values: pa.Array) -> pa.Array:
    """Leave numbers as numbers, and turn every other type into text."""
    if pa.types.is_integer(values.type) or pa.types.is_float64(values.type):
        return values
    if pa.types.is_floating(values.type):
        return values.cast(pa.string()).cast(pa.float64())  # so that 0.1 does not become 0.10000000149
    if pa.types.is_list(values.type) or pa.types.is_large_list(values.type):
        values = pc.binary_join(values.cast(pa.list_(pa.string())), ",")
    if pa.types.is_boolean(values.type):
        values = pc.if_else(values, "True", "False")
    if pa.types.is_nested(values.type):
        values = pa.array([None if value is None else str(value) for value in values.to_pylist()], pa.string())
    return pc.fill_null(values.cast(pa.string()), "")
