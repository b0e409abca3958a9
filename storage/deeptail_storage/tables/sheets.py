"""Excel workbooks as tab-separated lines, so that titles, headers and sets are found in them as in a text file.

`pandas.read_excel` is not used, since it reads ``#DIV/0!`` and a formula without a stored result as missing values,
and the ID 001 as 1. Parquet files become lines only for the formats that are not tables.
"""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import TYPE_CHECKING, BinaryIO, NamedTuple

from deeptail_storage.errors import InputError
from deeptail_storage.messages import Caution, Say, examples, quoted
from deeptail_storage.tables.parquet import PARQUET_START, parquet_rows

if TYPE_CHECKING:
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet

_ZIP_START = b"PK\x03\x04"
_NOTES = re.compile(r"notes?|read.?me|about|info|legend|contents|cover|description|instructions", re.IGNORECASE)
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


class Choice(NamedTuple):
    """Which sheet of a workbook is read, in words for the user. All three are empty for any other file."""

    form: str = ""  # for the log
    reminder: str = ""  # ends an error that may come from reading the wrong sheet
    warning: str = ""  # names sheets that may hold more of the table, or the one that was meant

    def warn(self, say: Say) -> None:
        if self.warning:
            say(Caution(self.warning))


def starts_with(file: BinaryIO, start: bytes) -> bool:
    found = file.read(len(start))
    file.seek(0)
    return found == start


def as_text(file: BinaryIO, path: object, check_size: Callable[[float], None]) -> Iterator[bytes] | None:
    """The lines of a workbook or a Parquet file, in pieces; None for any other file."""

    def join_cells(rows: Iterator[Sequence[str]], kind: str) -> Iterator[bytes]:
        total = 0
        while True:
            writer = csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="\n")
            with explain_errors(path, kind):
                writer.writerows(map(on_one_line, row) for row in islice(rows, 200))
            if not text.tell():
                return
            check_size(total := total + text.tell())
            yield text.getvalue().encode()

    if starts_with(file, _ZIP_START):
        return join_cells(_sheet_rows(file, path, check_size), "an Excel workbook")
    return join_cells(parquet_rows(file), "Parquet") if starts_with(file, PARQUET_START) else None


def describe_choice(file: BinaryIO, path: object) -> Choice:
    """Say which sheet is read, and which others the user may have meant."""
    if not starts_with(file, _ZIP_START):
        return Choice()
    with explain_errors(path, "an Excel workbook"):
        first, *others = _data_sheets(file)
        alike = [one.title for one in others if not _is_notes(one) and _width(one) == _width(first)]
    form, only = f"Excel sheet {quoted(first.title)}", f"only the sheet {quoted(first.title)} is read"
    if not others:
        return Choice(form)
    warning = f"{path}: {only}, and not {examples(alike)} of the same width; put the right one first, or join them"
    return Choice(f"{form}, one of {len(others) + 1}", f" ({only}; put the right one first)", warning if alike else "")


@contextmanager
def explain_errors(path: object, kind: str, remedy: str = "save as CSV") -> Iterator[None]:
    """Turn whatever a library raises for a damaged file into an `InputError`."""
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it drops, none of which holds a value.
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"{path}: it cannot be read as {kind} ({cause}); copy it again, or {remedy}") from None


def on_one_line(text: str) -> str:
    return (text if text.isprintable() else re.sub(r"[\t\r\n]+", " ", text)).strip(" ")


def _width(sheet: "Worksheet") -> int:
    return max((sum(cell is not None for cell in row) for row in islice(sheet.values, 20)), default=0)


def _is_notes(sheet: "Worksheet") -> bool:
    return bool(_NOTES.fullmatch(sheet.title.strip()))


def _all_sheets(file: BinaryIO, *, results: bool) -> dict[str, "Worksheet"]:
    """The sheets by title, with either their formulas or the stored `results` of these."""
    import openpyxl

    book = openpyxl.load_workbook(file, read_only=True, data_only=results, keep_links=False)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs declare a size of one cell
    return {sheet.title: sheet for sheet in book.worksheets}


def _data_sheets(file: BinaryIO) -> list["Worksheet"]:
    """The visible sheets that are not empty, in their order but with sheets of notes last."""
    visible = (sheet for sheet in _all_sheets(file, results=False).values() if sheet.sheet_state == "visible")
    filled = (sheet for sheet in visible if any(cell is not None for row in sheet.values for cell in row))
    return sorted(filled, key=_is_notes)


def _sheet_rows(file: BinaryIO, path: object, check_size: Callable[[float], None]) -> Iterator[list[str]]:
    """Yield the rows of the first sheet of data. A sheet with formulas is read a second time, for their results."""
    parts = zipfile.ZipFile(file).infolist()
    if not any(part.filename == "xl/workbook.xml" for part in parts):
        raise InputError(f"{path}: this is a zip archive, and no .xlsx workbook; unpack it, or save it as .xlsx or CSV")
    check_size(sum(part.file_size for part in parts))
    if not (sheets := _data_sheets(file)):
        return
    results, width = None, 0
    for number, cells in enumerate(sheets[0].iter_rows(), 1):
        formulas = [i for i, cell in enumerate(cells) if cell.data_type == "f"]
        if formulas and results is None:
            results = _all_sheets(file, results=True)[sheets[0].title].iter_rows(min_row=number)
        if results is not None:
            cells = next(results)
        if blank := [cells[i] for i in formulas if cells[i].value is None and cells[i].data_type == "n"]:
            raise InputError(
                f"{path}, line {number}: the formula in {blank[0].coordinate} has no stored result; "
                "open the workbook in a spreadsheet program and save it"
            )
        row = list(map(_cell_text, cells))
        while row and not row[-1].strip():
            row.pop()
        # A sheet does not store the empty cells that end a row.
        width = max(width, len(row))
        yield row + [""] * (width - len(row) if row else 0)


def _cell_text(cell: "Cell") -> str:
    """A cell as text: a number with all its digits, and anything else about as the sheet shows it."""
    value = cell.value
    if value is None or isinstance(value, str):
        return value or ""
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
