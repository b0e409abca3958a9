"""Sparse matrices in the Matrix Market format. SciPy's reader takes 1e+05 for 1 under a header that says integer."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from deeptail_storage.errors import InputError
from deeptail_storage.messages import quoted
from deeptail_storage.tables.text import Block, Limits, read_blocks, read_lines

_BANNER = re.compile(
    r"%%?matrixmarket\s+matrix\s+(coordinate|array)\s+((?:unsigned-)?integer|real|double|pattern)\s+general",
    re.IGNORECASE,
)


def read_matrix_market(path: Path, limits: Limits) -> sparse.csr_array:
    lines = ((number, line.strip()) for number, line in read_lines(path, limits))
    if not (banner := _BANNER.match(next(lines, (0, ""))[1])):
        raise InputError(f"{path}, line 1: it should be '%%MatrixMarket matrix coordinate real general'; mend the file")
    start, sizes = next(((number, line) for number, line in lines if not line.startswith("%")), (2, ""))
    is_dense = banner[1].lower() == "array"
    if not re.fullmatch(r"[0-9]{1,8}\s+[0-9]{1,8}" + r"\s+[0-9]{1,12}" * (not is_dense), sizes):
        raise InputError(f"{path}, line {start}: the numbers of rows, columns and values belong here; mend the line")
    height, length, *stated = map(int, sizes.split())
    entries, width = (height * length, 1) if is_dense else (stated[0], 2 if banner[2].lower() == "pattern" else 3)
    parts: list[list[np.ndarray]] = [[np.zeros(0, np.int32)], [np.zeros(0, np.int32)], [np.zeros(0, np.float32)]]
    count = 0
    for block in read_blocks(path, limits):
        table = _read_entries(block.from_line(start + 1), path, width, (height, length))
        for part, column in zip(parts, _coordinates(table, count, height), strict=True):
            part.append(column)
        count += len(table)
    if count != entries:
        raise InputError(f"{path}: it promises {entries:,} values and has {count:,}; copy the file again")
    rows, columns, values = (np.concatenate(parts.pop(0)) for _ in range(3))
    matrix = sparse.csr_array((values, (rows, columns)), (height, length))
    if matrix.nnz < len(values):
        raise InputError(f"{path}: it gives some row and column more than one value; write the matrix again")
    return matrix


def _read_entries(block: Block, path: Path, width: int, shape: tuple[int, int]) -> np.ndarray:
    if (table := _parse_entries(block.data, width, shape)) is None:
        number, lines = block.first_line, block.data.split(b"\n")
        while len(lines) > 1:  # bisect to find the first bad line
            half = len(lines) // 2
            is_valid = _parse_entries(b"\n".join(lines[:half]), width, shape) is not None
            number, lines = (number + half, lines[half:]) if is_valid else (number, lines[:half])
        entry = "value" if width == 1 else f"row up to {shape[0]:,}, column up to {shape[1]:,} and value"
        raise InputError(
            f"{path}, line {number}: {quoted(lines[0].decode(errors='replace'))} is no {entry}; mend it, or copy the "
            "file again"
        )
    return table


def _coordinates(table: np.ndarray, before: int, height: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return zero-based rows and columns, and values. A dense matrix lists only values, one column after another."""
    if table.shape[1] == 1:
        listed = np.flatnonzero(table)
        (columns, rows), values = np.divmod(before + listed, max(height, 1)), table[listed, 0]
    else:
        rows, columns = table[:, 0] - 1, table[:, 1] - 1
        values = table[:, 2] if table.shape[1] == 3 else np.ones(len(table))
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return rows.astype(np.int32), columns.astype(np.int32), single if (single == values).all() else values.copy()


def _parse_entries(data: bytes, width: int, shape: tuple[int, int]) -> np.ndarray | None:
    """Parse lines of entries into an array. Return None unless every line is a valid entry."""
    if not data.strip():
        return np.zeros((0, width))
    try:
        table = pd.read_csv(
            io.BytesIO(data),
            sep=r"\s+",
            header=None,
            dtype=float,
            keep_default_na=False,
            na_values=["NaN", "nan", "NA"],
        ).to_numpy()
    except ValueError:
        return None
    places = table[:, :2]
    is_valid = table.shape[1] == width and (
        width == 1 or ((places >= 1) & (places <= shape) & (places == places.round())).all()
    )
    # A line that ends early gives NaN too.
    return table if is_valid and np.isnan(table).sum() == data.lower().count(b"na") else None
