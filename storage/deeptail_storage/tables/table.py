"""One interface to the tables in text files, workbooks, Parquet files and DataFrames."""

import os
import re
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import cache, lru_cache, partial
from itertools import islice
from typing import TypeGuard, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from deeptail_storage.errors import InputError
from deeptail_storage.messages import count_of, examples, quoted
from deeptail_storage.tables import geo, sheets
from deeptail_storage.tables.cells import MISSING_SPELLINGS, Rows, flags, is_missing, is_number
from deeptail_storage.tables.layout import Recogniser, find_layout, has_more_fields, trim_fields
from deeptail_storage.tables.marks import Marks, count_matches
from deeptail_storage.tables.parquet import PARQUET_START, ParquetColumns, parquet_rows
from deeptail_storage.tables.records import SEPARATORS, join_quoted_lines, split
from deeptail_storage.tables.text import READING_THREADS, Block, FilePath, Limits, normalize, open_binary, read_blocks

T = TypeVar("T")
Piece = TypeVar("Piece")

_SAMPLE_LINES = 200
_SAMPLE_BYTES = 1 << 20
_PARQUET_CELLS = 1 << 19  # read at once
# The most columns that a table may have, and that one with a column for each sample may have.
_MAX_COLUMNS = 100_000
_MAX_SAMPLES = 1_000_000


def is_path(source: object) -> TypeGuard[FilePath]:
    return isinstance(source, str | os.PathLike)


@lru_cache(maxsize=_MAX_COLUMNS)
def plain_name(name: str) -> str:
    """A column name without case, punctuation or R's prefix, so that ``#CHROM``, ``X.CHROM`` and ``Chrom`` agree."""
    return re.sub(r"[\W_]", "", re.sub(r"^X\.(?=[A-Za-z])", "", name).casefold())


def mostly_numbers(cells: Sequence[str]) -> bool:
    """Whether most cells are numbers, or most distinct cells are, as in a column with many ND or NA."""
    numbers = [cell for cell in cells if is_number(cell)]
    words = {cell for cell in cells if not is_missing(cell)}.difference(numbers)
    return 2 * len(numbers) > len(cells) or len(set(numbers)) > len(words) + 1


class Table(ABC):
    """A table with named or numbered columns. Opening it reads only its first rows."""

    source: str  # the path, or the argument's name
    columns: list[str]  # "1", "2" and so on where there is no header
    has_header: bool
    sample: list[list[str]]  # the first rows
    form: str  # how it was read, for the log
    header_place: str  # the file and line of the header, for errors
    sheet = sheets.Choice()
    bare_names = False  # whether a row may stop after its first field

    @abstractmethod
    def map(self, convert: Callable[[Rows], T], text: Iterable[int], numbers: Iterable[int] = ()) -> list[T]:
        """Apply `convert` to each piece of the table. Of the columns it gets, `numbers` may be parsed already."""

    def read(self, columns: Iterable[int]) -> Rows:
        """Read all rows of these columns."""
        pieces = self.map(lambda rows: rows, columns)
        first = pieces[0]
        cells = {column: pa.concat_arrays([piece.cells[column] for piece in pieces]) for column in first.cells}
        lines = np.concatenate([piece.lines for piece in pieces])
        return replace(first, cells=cells, lines=lines, as_text=None)

    def find(self, *names: str) -> int | None:
        """The column with the first of these names that the table has, or None."""
        for name in names if self.has_header else ():
            found = [i for i, column in enumerate(self.columns) if column == name]
            found = found or [i for i, column in enumerate(self.columns) if plain_name(column) == plain_name(name)]
            if len(found) > 1 and any(row[found[0] :][:1] != row[found[1] :][:1] for row in self.sample):
                raise self.error(f"two columns are named {quoted(name)}; rename or remove one")
            if found:
                return found[0]
        return None

    def require(self, name: str, flag: str) -> int:
        """The column that the user gave to `flag`, by its name or, if there is no header, by its number."""
        column = self.find(name) if self.has_header or name not in self.columns else self.columns.index(name)
        if column is None:
            raise self.error(f"there is no column {quoted(name)}; give {flag} one of {examples(self.columns, 20)}")
        return column

    def error(self, message: str) -> InputError:
        return InputError(f"{self.header_place}: {message}{self.sheet.reminder}")

    def values(self, column: int) -> list[str]:
        """The column's cells that are not empty, in the first rows."""
        return [row[column] for row in self.sample if column < len(row) and row[column]]

    def is_numeric(self, column: int) -> bool:
        return mostly_numbers(self.values(column))

    @property
    def starts_with_row_numbers(self) -> bool:
        """Whether the first column has no name and holds whole numbers, as R and pandas write their index."""
        values = self.values(0)
        return self.columns[0] in ("", "Unnamed: 0") and len(set(filter(str.isdigit, values))) == len(values)

    @property
    def used_columns(self) -> list[int]:
        """The columns that have a name or values."""
        return [i for i, name in enumerate(self.columns) if (name and self.has_header) or self.values(i)]

    def _map_in_threads(
        self, convert: Callable[[Rows], T], parse: Callable[[Piece], Rows], pieces: Iterable[Piece]
    ) -> list[T]:
        """Parse and convert the pieces of a file in threads, with only a few of them in memory at a time."""

        def work(piece: Piece) -> list[T]:
            rows = parse(piece)
            return [convert(rows)] if len(rows) else []

        results: list[T] = []
        pending: deque[Future[list[T]]] = deque()
        with ThreadPoolExecutor(READING_THREADS) as pool:
            for piece in pieces:
                pending.append(pool.submit(work, piece))
                if len(pending) > READING_THREADS:
                    results += pending.popleft().result()
            for future in pending:
                results += future.result()
        if not results:
            raise self._no_rows()
        return results

    def _no_rows(self) -> InputError:
        return self.error("there are no rows below this line; check that the file was written completely")

    def _drop_filler(self, rows: Rows) -> Rows:
        """Drop empty rows, and headers that were repeated when files were joined."""
        empty, header = np.ones(len(rows), bool), np.full(len(rows), self.has_header)
        for column, cells in sorted(rows.cells.items(), key=lambda item: pa.types.is_string(item[1].type)):
            is_text = pa.types.is_string(cells.type)
            if empty.any():
                empty &= flags(pc.equal(cells, "") if is_text else pc.is_null(cells))
            if header.any():
                header &= is_text and flags(pc.equal(cells, self.columns[column]))
        return rows.where(~(empty | header))


def open_table(
    source: object,
    argument: str,
    limits: Limits,
    *,
    is_header: Recogniser | None = None,
    is_row: Recogniser | None = None,
    comments: bool = False,
    wide: bool = False,
) -> Table:
    """Open a path or a DataFrame, which errors call `argument`.

    `is_header` and `is_row` help to find the table in a text file. With `comments`, lines among the rows that start
    with ``#`` are skipped. A `wide` table has a column for each sample.
    """
    if is_path(source):
        with open_binary(source) as file:
            is_parquet = sheets.starts_with(file, PARQUET_START)
        return (
            ParquetTable(source, limits) if is_parquet else TextTable(source, limits, is_header, is_row, comments, wide)
        )
    if isinstance(source, pd.Series):
        source = source.to_frame()
    if isinstance(source, pd.DataFrame):
        return FrameTable(source, argument)
    raise InputError(f"{argument}: a {type(source).__name__} cannot be read; give a path or a DataFrame")


class FrameTable(Table):
    """A DataFrame. An index that is not just row numbers becomes the first columns."""

    def __init__(self, frame: pd.DataFrame, argument: str) -> None:
        if frame.empty:
            raise InputError(f"{argument}: the table is empty; give one with rows and columns")
        self.source = self.header_place = argument
        self.form = "a DataFrame"
        self.has_header = True
        self.columns = [str(name) for name in frame.columns]
        self._series = [frame.iloc[:, i] for i in range(frame.shape[1])]
        if any(frame.index.names) or not frame.index.equals(pd.RangeIndex(len(frame))):
            self.columns[:0] = [str(name or "") for name in frame.index.names]
            self._series[:0] = [frame.index.get_level_values(i).to_series() for i in range(frame.index.nlevels)]
        top = Rows(
            argument, self.columns, {i: _series_cells(s.iloc[:50]) for i, s in enumerate(self._series)}, np.empty(0)
        )
        self.sample = [list(row) for row in zip(*(top.text(i).to_pylist() for i in top.cells), strict=True)]

    def map(self, convert: Callable[[Rows], T], text: Iterable[int], numbers: Iterable[int] = ()) -> list[T]:
        cells = {column: _series_cells(self._series[column]) for column in (*text, *numbers)}
        return [convert(Rows(self.source, self.columns, cells, np.arange(1, len(self._series[0]) + 1), "row"))]


def _series_cells(series: pd.Series) -> pa.Array:
    if pd.api.types.is_float_dtype(series) or pd.api.types.is_integer_dtype(series):
        values = pa.array(series, from_pandas=True)
    else:
        values = pa.array(series.astype("string").fillna("").str.strip()).cast(pa.string())
    return values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values


class ParquetTable(Table):
    """A Parquet file, whose numbers are never turned into text. Messages count the column names as line 1."""

    def __init__(self, path: FilePath, limits: Limits) -> None:
        self.source, self._limits = os.fspath(path), limits
        self.header_place, self.form, self.has_header = f"{self.source}, line 1", "Parquet", True
        with open_binary(path) as file, sheets.explain_errors(path, "Parquet"):
            rows = islice(parquet_rows(file), _SAMPLE_LINES)
            self.columns, *self.sample = ([_tidy(cell) for cell in row] for row in rows)
        self._marks = Marks.of(self.sample, "\t")

    def map(self, convert: Callable[[Rows], T], text: Iterable[int], numbers: Iterable[int] = ()) -> list[T]:
        columns = list(dict.fromkeys([*text, *numbers]))

        def parse(piece: tuple[np.ndarray, list[pa.Array]]) -> Rows:
            cells = dict(zip(columns, map(_tidy_column, piece[1]), strict=True))
            return self._drop_filler(Rows(self.source, self.columns, cells, piece[0], marks=self._marks))

        return self._map_in_threads(convert, parse, self._batches(columns))

    def _batches(self, columns: list[int]) -> Iterator[tuple[np.ndarray, list[pa.Array]]]:
        """Yield the line numbers and the columns of each batch of rows."""
        line, size = 2, 0
        with open_binary(self.source) as file, sheets.explain_errors(self.source, "Parquet"):
            for batch in ParquetColumns(file).batches(columns, max(_PARQUET_CELLS // len(columns), 1024)):
                self._limits.check_size(self.source, size := size + sum(one.nbytes for one in batch))
                yield np.arange(line, line := line + len(batch[0])), batch


def _tidy(cell: str) -> str:
    """A cell of a Parquet file as it would be read from a text file."""
    return sheets.on_one_line(cell if cell.isascii() else normalize(cell))


def _tidy_column(cells: pa.Array) -> pa.Array:
    if not pa.types.is_string(cells.type) or not count_matches(cells, "[^ -~]|^ | $"):
        return cells
    return pa.array(map(_tidy, cells.to_pylist()), pa.string())


class TextTable(Table):
    """A text file or a workbook. pyarrow parses each block, and a block with irregular lines is read line by line."""

    def __init__(
        self,
        path: FilePath,
        limits: Limits,
        is_header: Recogniser | None,
        is_row: Recogniser | None,
        comments: bool,
        wide: bool = False,
    ) -> None:
        self.source, self._limits, self._comments = os.fspath(path), limits, comments
        top = top_lines(path, limits, comments=comments)
        self._most = _MAX_SAMPLES if wide else _MAX_COLUMNS
        self._layout = layout = find_layout(top, is_header, is_row, self._most)
        for number, line in top:
            self._check_length(number, line)
        self._marks = Marks.of(layout.rows, layout.separator)
        self.has_header = layout.header is not None
        self.columns = layout.header or [str(i + 1) for i in range(layout.width)]
        self.sample = layout.rows
        start = layout.header_line or layout.first_line
        self.header_place = f"{self.source}, line {start}"
        if not layout.rows and layout.width > _MAX_COLUMNS / 10:
            raise self._no_rows()
        with open_binary(path) as file:
            self.sheet = sheets.describe_choice(file, path)
        self.form = self.sheet.form or f"separated by {SEPARATORS[layout.separator]}"
        if above := sum(number < start and not line.startswith("#") for number, line in top):
            self.form += f", {count_of(above, 'line')} above the table passed over"

    def map(self, convert: Callable[[Rows], T], text: Iterable[int], numbers: Iterable[int] = ()) -> list[T]:
        text = list(dict.fromkeys(text))
        numbers = [column for column in dict.fromkeys(numbers) if column not in text]
        blocks = (block.from_line(self._layout.first_line) for block in _row_blocks(self.source, self._limits))
        return self._map_in_threads(convert, lambda block: self._parse(block, text, numbers), blocks)

    def _check_length(self, number: int, line: str) -> None:
        if has_more_fields(line, self._layout.separator, self._most):
            raise InputError(
                f"{self.source}, line {number}: the line has more than {self._most:,} fields, too many for this "
                "table; check that it is the right file, and that each row ends in a line break"
            )

    def _parse(self, block: Block, text: list[int], numbers: list[int]) -> Rows:
        separator, data = self._layout.separator, block.data
        cells = None
        if block.line_count and not (self._comments and b"#" in data):
            if separator == " ":
                data = _squeeze_blanks(data)
            cells = self._parse_whole(data, block.line_count, text, numbers)
            if cells is None and numbers:
                text, numbers = text + numbers, []
                cells = self._parse_whole(data, block.line_count, text, numbers)
        if cells is None:
            text, numbers = text + numbers, []
            cells, lines = self._parse_lines(block, text)
        else:
            lines = np.arange(block.first_line, block.first_line + block.line_count)
            if separator != " " and b" " in data:
                cells |= {column: pc.utf8_trim(cells[column], " \t") for column in text}
        rows = Rows(self.source, self.columns, cells, lines, marks=self._marks)
        rows = self._drop_filler(rows)
        if numbers:
            rows.as_text = cache(partial(self._parse_again, block, text + numbers, rows.lines))
        return rows

    def _parse_again(self, block: Block, columns: list[int], lines: np.ndarray) -> Rows:
        """Parse a block's columns of numbers as text, for the few cases where their spelling matters."""
        rows = self._parse(block, columns, [])
        return rows.where(np.isin(rows.lines, lines))

    def _parse_whole(self, data: bytes, count: int, text: list[int], numbers: list[int]) -> dict[int, pa.Array] | None:
        """Parse a block with pyarrow. Return None unless each line is one row of the right width."""
        types = {str(column): pa.string() for column in text} | {str(column): pa.float64() for column in numbers}
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(
                    column_names=[str(i) for i in range(len(self.columns))], use_threads=False, block_size=len(data) + 1
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self._layout.separator,
                    quote_char='"' if b'"' in data else False,
                    ignore_empty_lines=False,
                ),
                pyarrow.csv.ConvertOptions(
                    check_utf8=False, column_types=types, include_columns=list(types), null_values=MISSING_SPELLINGS
                ),
            )
        except pa.ArrowInvalid:
            return None
        if len(table) != count:
            return None
        chunks = {int(name): table[name] for name in types}
        return {
            i: column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for i, column in chunks.items()
        }

    def _parse_lines(self, block: Block, columns: list[int]) -> tuple[dict[int, pa.Array], np.ndarray]:
        width, needed = len(self.columns), max(self.used_columns, default=0) + 1
        header = [name for name in self.columns if name]
        rows, lines = [], []
        for number, line in block.lines():
            if line.startswith(("#", '"#') if self._comments else "##"):
                if line.startswith("##FASTA"):
                    break
                continue
            self._check_length(number, line)
            fields = split(line, self._layout.separator)
            if len(fields) != width:
                used = trim_fields(fields)
                if not used or line.startswith("#") or [name for name in used if name] == header:
                    continue
                if len(used) > width or (len(fields) < needed and not (self.bare_names and len(used) == 1)):
                    raise self._wrong_width(number, line, len(fields), needed, block.ended)
                fields = used + [""] * (width - len(used))
            rows.append([fields[column] for column in columns])
            lines.append(number)
        cells = {column: pa.array([row[i] for row in rows], pa.string()) for i, column in enumerate(columns)}
        return cells, np.array(lines, np.int64)

    def _wrong_width(self, number: int, line: str, count: int, needed: int, ended: bool) -> InputError:
        separators = SEPARATORS[self._layout.separator]
        if count > needed:
            remedy = f"; put quotes round a cell that holds {separators}, or remove what is too much"
        elif not ended and count > 1:
            remedy = ", and the line has no end, so the file may be cut short; copy it again, or mend the line"
        elif line.count('"') % 2:
            remedy = ", and a quote is not closed; close or remove it"
        else:
            remedy = "; write NA in cells that are missing, or remove the line if it is no row"
        return InputError(
            f"{self.source}, line {number}: there {'is' if count == 1 else 'are'} {count_of(count, 'field')} "
            f"where the table has {needed}{remedy}"
        )


def _row_blocks(path: FilePath, limits: Limits) -> Iterator[Block]:
    return join_quoted_lines(geo.without_annotation(read_blocks(path, limits), path))


def top_lines(path: FilePath, limits: Limits, *, comments: bool = False) -> Sequence[tuple[int, str]]:
    """The first lines that are neither blank nor ``##`` lines, with their numbers."""
    lines: list[tuple[int, str]] = []
    size = 0
    for number, line in (line for block in _row_blocks(path, limits) for line in block.lines()):
        if comments and lines and lines[-1][1].startswith("#"):
            # Of the comments at the top, only the last can be a header.
            lines = lines[:-1] if line.startswith("#") else lines
        if not line.startswith("##") and line.strip(' \t,;"'):
            lines.append((number, line))
            size += len(line)
        if len(lines) >= _SAMPLE_LINES or (size > _SAMPLE_BYTES and len(lines) >= 12):
            break
    if not lines:
        raise InputError(f"{path}, line 1: the file is empty; check that it was written completely")
    return lines


def _squeeze_blanks(data: bytes) -> bytes:
    """Reduce each run of blanks to one space, and remove those at the ends of lines."""
    codes = np.frombuffer(data.replace(b"\t", b" "), np.uint8)
    surplus = codes == 32
    surplus[:-1] &= codes[1:] <= 32
    if surplus.any():
        codes = codes[~surplus]
    surplus = codes == 32
    surplus[1:] &= codes[:-1] == 10
    return (codes[~surplus] if surplus.any() else codes).tobytes()
