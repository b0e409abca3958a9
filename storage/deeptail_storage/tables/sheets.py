"""Excel workbooks and Parquet files as tab-separated text, so that every reader of text reads them too."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from itertools import islice
from typing import Any, BinaryIO, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from deeptail_storage.errors import InputError
from deeptail_storage.messages import Caution, Say, examples, quoted

_WORKBOOK = "Excel workbook"
_CELLS_AT_ONCE = 1 << 18
_BREAKS = r"[\t\r\n]+"
_NOTES = re.compile(r"notes?|read.?me|about|info|legend|contents|cover|description|instructions", re.IGNORECASE)
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


class Choice(NamedTuple):
    """What `as_text` reads of a file."""

    form: str = ""  # for the log; empty for a file of text
    reminder: str = ""  # ends an error that may come of reading the wrong sheet
    doubt: str = ""  # about sheets that may hold more of the table, or the one that was meant

    def warn(self, say: Say) -> None:
        if self.doubt:
            say(Caution(self.doubt))


def as_text(file: BinaryIO, path: object, limit: float) -> Iterator[bytes] | None:
    """The lines of a workbook or a Parquet file, in pieces; None for any other file."""
    kind = _kind(file)
    if kind is None:
        return None
    return _guarded(_workbook_text(file, path, limit) if kind == _WORKBOOK else _parquet_text(file), path, kind)


def chosen(file: BinaryIO, path: object) -> Choice:
    kind = _kind(file)
    if kind != _WORKBOOK:
        return Choice("Parquet" if kind else "")
    first, *others = _quietly(lambda: _filled_sheets(_workbook(file, values=False)))
    form, only = f"Excel sheet {quoted(first.title)}", f"only the sheet {quoted(first.title)} is read"
    if not others:
        return Choice(form)
    alike = _quietly(lambda: [one.title for one in others if not _is_notes(one) and _width(one) == _width(first)])
    doubt = f"{path}: {only}, and not {examples(alike)} of the same width; put the right one first, or join them"
    return Choice(f"{form}, one of {len(others) + 1}", f" ({only}; put the right one first)", doubt if alike else "")


def _width(sheet: Any) -> int:
    return max((sum(cell is not None for cell in row) for row in islice(sheet.values, 20)), default=0)


def _is_notes(sheet: Any) -> bool:
    return bool(_NOTES.fullmatch(sheet.title.strip()))


def _kind(file: BinaryIO) -> str | None:
    start = file.read(5)
    file.seek(0)
    # PAR1 is also a gene, but no text goes on with the byte that opens a page.
    return _WORKBOOK if start.startswith(b"PK\x03\x04") else "Parquet file" if start == b"PAR1\x15" else None


def _guarded(pieces: Generator[bytes, None, None], path: object, kind: str) -> Iterator[bytes]:
    with closing(pieces):
        try:
            while piece := _quietly(lambda: next(pieces, b"")):
                yield piece
        except (InputError, MemoryError):
            raise
        except Exception as error:  # the libraries have no one class for a bad file
            cause = " ".join(str(error).split())[:200]
            raise InputError(f"{path}: this {kind} cannot be read ({cause}); copy it again, or save as CSV") from None


def _quietly(step: Callable[[], Any]) -> Any:
    """openpyxl warns of styles and extensions that it drops, none of which holds a value."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        return step()


def _field(text: str) -> str:
    text = re.sub(_BREAKS, " ", text).strip(" ")
    return '"' + text.replace('"', '""') + '"' if '"' in text else text


def _workbook(file: BinaryIO, *, values: bool) -> Any:
    import openpyxl

    return openpyxl.load_workbook(file, read_only=True, data_only=values, keep_links=False)


def _filled_sheets(book: Any) -> list[Any]:
    """The visible sheets that are not empty, in their order but with those of notes last."""
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs declare a size of one cell
    visible = (sheet for sheet in book.worksheets if sheet.sheet_state == "visible")
    filled = (sheet for sheet in visible if any(cell is not None for row in sheet.values for cell in row))
    return sorted(filled, key=_is_notes)


def _workbook_text(file: BinaryIO, path: object, limit: float) -> Generator[bytes, None, None]:
    parts = zipfile.ZipFile(file).infolist()
    if not any(part.filename == "xl/workbook.xml" for part in parts):
        raise InputError(f"{path}: this is a zip archive, and no .xlsx workbook; unpack it, or save it as .xlsx or CSV")
    if sum(part.file_size for part in parts) > limit:
        raise InputError(
            f"{path}: it unpacks to more than {limit / 1e9:.3g} GB; if that is right, raise --max-input-gb"
        )
    for sheet in _filled_sheets(_workbook(file, values=False))[:1]:
        lines = _sheet_lines(sheet, file, path)
        while piece := "".join(islice(lines, 256)):
            yield piece.encode()


def _sheet_lines(sheet: Any, file: BinaryIO, path: object) -> Iterator[str]:
    """One line for each row. The results of formulas take a second pass, which only sheets with formulas pay for."""
    results, width = None, 0
    for number, cells in enumerate(sheet.iter_rows(), 1):
        formulas = [i for i, cell in enumerate(cells) if cell.data_type == "f"]
        if formulas and results is None:
            computed = _workbook(file, values=True)[sheet.title]
            computed.reset_dimensions()
            results = computed.iter_rows(min_row=number)
        if results is not None:
            cells = next(results)
        if blank := [cells[i] for i in formulas if cells[i].value is None and cells[i].data_type == "n"]:
            raise InputError(
                f"{path}, line {number}: the formula in {blank[0].coordinate} has no stored result; "
                "open the workbook in a spreadsheet program and save it"
            )
        line = "\t".join(map(_shown, cells)).rstrip("\t")
        # A sheet does not store the empty cells that end a row.
        width = max(width, tabs := line.count("\t"))
        yield line + "\t" * (width - tabs if line else 0) + "\n"


def _shown(cell: Any) -> str:
    """A number with all its digits, and anything else about as the sheet shows it."""
    value = cell.value
    if value is None or isinstance(value, str):
        return _field(value or "")
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, int):
        # The ID 001 is often the number 1 in the format 000.
        return str(value).zfill(0 if cell.number_format.strip("0") else len(cell.number_format))
    if isinstance(value, datetime.date) and "y" not in cell.number_format.lower():
        return f"{value.day}-{_MONTHS[value.month - 1]}"  # what became of the gene SEPT2
    return str(value).removesuffix(" 00:00:00")


def _parquet_text(file: BinaryIO) -> Generator[bytes, None, None]:
    import pyarrow.parquet

    parquet = pyarrow.parquet.ParquetFile(file)
    schema = parquet.schema_arrow
    # pandas puts its index last, or only describes it if it is a range.
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    ranges = [one for one in index if isinstance(one, dict) and one["name"] is not None]
    order = sorted(range(len(schema)), key=lambda i: schema.names[i] not in index)
    names = [str(one["name"]) for one in ranges] + [re.sub(r"^__index_level_\d+__$", "", schema[i].name) for i in order]
    yield ("\t".join(map(_field, names)) + "\n").encode()
    done = 0
    for batch in parquet.iter_batches(max(_CELLS_AT_ONCE // max(len(schema), 1), 256), use_threads=False):
        rows = range(done, done := done + len(batch))
        columns = [pa.array([one["start"] + one["step"] * row for row in rows]) for one in ranges]
        lines = pc.binary_join_element_wise(*map(_fields, columns + [batch.column(i) for i in order]), "\t")
        yield ("\n".join(lines.to_pylist()) + "\n").encode()


def _fields(values: pa.Array) -> pa.Array:
    if pa.types.is_list(values.type) or pa.types.is_large_list(values.type):
        values = pc.binary_join(values.cast(pa.list_(pa.string())), ",")
    if pa.types.is_boolean(values.type):
        values = pc.if_else(values, "True", "False")
    if pa.types.is_nested(values.type):
        values = pa.array([None if value is None else str(value) for value in values.to_pylist()], pa.string())
    text = pc.fill_null(values.cast(pa.string()), "")
    is_number = pa.types.is_integer(values.type) or pa.types.is_floating(values.type)
    if not is_number and pc.any(pc.match_substring_regex(text, _BREAKS + '|"')).as_py():
        return pa.array(map(_field, text.to_pylist()), pa.string())
    return text
