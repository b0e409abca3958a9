"""Sparse matrices in the Matrix Market format. SciPy's reader takes 1e+05 for 1 under a header that says integer."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from deeptail.storage.errors import InputError
from deeptail.storage.readers.text import Block, Limits, read_blocks, read_lines
from deeptail.storage.readers.wording import quoted

_BANNER = re.compile(r"%%matrixmarket\s+matrix\s+coordinate\s+(integer|real|pattern)\s+general", re.IGNORECASE)


def read_matrix_market(path: Path, limits: Limits) -> sparse.csr_array:
    lines = ((number, line.strip()) for number, line in read_lines(path, limits))
    if not (banner := _BANNER.match(next(lines, (0, ""))[1])):
        raise InputError(f"{path}, line 1: it should be '%%MatrixMarket matrix coordinate real general'; mend the file")
    start, sizes = next(((number, line) for number, line in lines if not line.startswith("%")), (2, ""))
    if not re.fullmatch(r"[0-9]{1,8}\s+[0-9]{1,8}\s+[0-9]{1,12}", sizes):
        raise InputError(f"{path}, line {start}: the numbers of rows, columns and values belong here; mend the line")
    (height, length, entries), width = map(int, sizes.split()), 2 if banner[1].lower() == "pattern" else 3
    parts: list[list[np.ndarray]] = [[np.zeros(0, np.int32)], [np.zeros(0, np.int32)], [np.zeros(0, np.float32)]]
    for block in read_blocks(path, limits):
        found = _entries(block.from_line(start + 1), path, width, (height, length))
        for part, column in zip(parts, found, strict=True):
            part.append(column)
    rows, columns, values = (np.concatenate(parts.pop(0)) for _ in range(3))
    if len(values) != entries:
        raise InputError(f"{path}: it promises {entries:,} values and has {len(values):,}; copy the file again")
    matrix = sparse.csr_array((values, (rows, columns)), (height, length))
    if matrix.nnz < entries:
        raise InputError(f"{path}: it gives some row and column more than one value; write the matrix again")
    return matrix


def _entries(block: Block, path: Path, width: int, shape: tuple[int, int]) -> tuple[np.ndarray, ...]:
    if (table := _table(block.data, width, shape)) is None:
        number, lines = block.first_line, block.data.split(b"\n")
        while len(lines) > 1:  # by halves, to the first line that is at fault
            half = len(lines) // 2
            is_sound = _table(b"\n".join(lines[:half]), width, shape) is not None
            number, lines = (number + half, lines[half:]) if is_sound else (number, lines[:half])
        raise InputError(
            f"{path}, line {number}: {quoted(lines[0].decode(errors='replace'))} is no row up to {shape[0]:,}, column "
            f"up to {shape[1]:,} and value; mend it, or copy the file again"
        )
    values = table[:, 2] if width == 3 else np.ones(len(table))
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return *(table[:, axis].astype(np.int32) - 1 for axis in (0, 1)), single if (
        single == values
    ).all() else values.copy()


def _table(data: bytes, width: int, shape: tuple[int, int]) -> np.ndarray | None:
    """None unless every line is an entry."""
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
    is_sound = table.shape[1] == width and ((places >= 1) & (places <= shape) & (places == places.round())).all()
    # A line that ends early gives NaN too.
    return table if is_sound and np.isnan(table).sum() == data.lower().count(b"na") else None
