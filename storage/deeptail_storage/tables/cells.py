"""Rows of a table, and their cells as text or as numbers in any common spelling."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal, InvalidOperation

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from deeptail_storage.errors import InputError
from deeptail_storage.messages import quoted
from deeptail_storage.tables.marks import AMBIGUOUS, Marks, count_matches, decimal_mark

_MISSING = ("", ".", "-", "na", "n/a", "#na", "#n/a", "<na>", "nan", "-nan", "null")
MISSING_SPELLINGS = sorted({*_MISSING, *map(str.upper, _MISSING), "NaN"})
_MISSING_ARRAY = pa.array(MISSING_SPELLINGS)

_PLAIN = re.compile(r"[+-]?(([0-9]++\.?[0-9]*+|\.[0-9]+)(e[+-]?[0-9]+)?|inf|infinity)", re.IGNORECASE)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}({re.escape(mark)}[0-9]{{3}})+") for mark in ",. '’"}
_MAX_DIGITS = 100_000
_AS_R_WRITES = re.compile(r"[1-9](\.[0-9]{1,9})?e\+[01][0-9]")


def plain_id(cell: str) -> str:
    """Undo R's spelling of the ID 100000 as 1e+05. Any other spelling is kept, since IDs are text."""
    return str(round(float(cell))) if "e+" in cell and _AS_R_WRITES.fullmatch(cell) else cell


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_spreadsheet_error(cell: str) -> bool:
    """Whether a cell is an error such as ``#DIV/0!``, or the ``#NAME?`` that Excel makes of ``-Inf``."""
    return cell.startswith("#") and cell.endswith(("!", "?"))


def is_number(cell: str) -> bool:
    return _python_spelling(cell, ".") is not None or _python_spelling(cell, ",") is not None


def _python_spelling(cell: str, decimal: str) -> str | None:
    """The number as Python spells it, given its decimal mark; None if it is no number."""
    if len(cell) > _MAX_DIGITS:
        return None
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    whole, mark, fraction = cell.partition(decimal)
    for group in _GROUPED:
        if group != decimal and group in whole and _GROUPED[group].fullmatch(whole):
            whole = whole.replace(group, "")
    if decimal == "," and "." in whole:
        return None
    cell = f"{whole}.{fraction}" if mark else whole
    return cell if _PLAIN.fullmatch(cell) else None


@dataclass
class Rows:
    """Consecutive rows of a table. `cells` holds the columns that were asked for, as text or already as floats."""

    source: str
    names: Sequence[str]
    cells: dict[int, pa.Array]
    lines: np.ndarray
    unit: str = "line"  # what `lines` counts
    marks: Marks = field(default_factory=Marks)
    as_text: "Callable[[], Rows] | None" = None  # gives the same rows with every column as text

    def __len__(self) -> int:
        return len(self.lines)

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"{self.source}, {self.unit} {self.lines[row]}: {message}")

    def refuse(self, bad: np.ndarray, column: int, cause: str) -> None:
        """Raise an error at the first row that is marked `bad`, showing its cell in this column."""
        if bad.any():
            row = int(bad.argmax())
            raise self.error(
                row, f"{quoted(self.text(column)[row].as_py())} in column {self.names[column] or column + 1} {cause}"
            )

    def where(self, keep: np.ndarray) -> "Rows":
        if keep.all():
            return self
        mask, as_text = pa.array(keep), self.as_text
        cells = {column: values.filter(mask) for column, values in self.cells.items()}
        again = (lambda: as_text().where(keep)) if as_text else None
        return replace(self, cells=cells, lines=self.lines[keep], as_text=again)

    def text(self, column: int) -> pa.Array:
        values = self.cells[column]
        if pa.types.is_string(values.type):
            return values
        if self.as_text:
            return self.as_text().cells[column]
        return pc.fill_null(values.cast(pa.string()), "")

    def strings(self, column: int) -> np.ndarray:
        return self.text(column).to_numpy(zero_copy_only=False)

    def ids(self, column: int) -> np.ndarray:
        values = self.strings(column)
        in_r_notation = flags(pc.match_substring(self.text(column), "e+"))
        if in_r_notation.any():
            values[in_r_notation] = [plain_id(cell) for cell in values[in_r_notation]]
        return values

    def names_in(self, column: int) -> np.ndarray:
        """A column of IDs that no row may leave empty."""
        values = self.ids(column)
        self.refuse(values == "", column, "is empty; fill it in, or remove the row")
        return values

    def refuse_totals(self, column: int) -> None:
        """Refuse a spreadsheet's row of totals, which would be taken for a gene."""
        totals = pc.is_in(pc.ascii_lower(self.text(column)), pa.array(["total", "totals", "grand total"]))
        self.refuse(flags(totals), column, "looks like a row of sums; remove it, or rename it if it is not")

    def numbers(self, column: int) -> np.ndarray:
        """A column as floats, with NaN for missing cells."""
        return self.matrix([column])[:, 0]

    def matrix(self, columns: Sequence[int]) -> np.ndarray:
        """Several columns as a matrix of floats. They must share one decimal mark."""
        parsed = [_parse_plain(self.cells[column]) for column in columns]
        plain = all(values is not None for values in parsed)
        if not plain or any(map(self._may_be_grouped, columns, parsed)):
            decimal = self._decimal_mark(columns)
            if not plain or decimal != ".":
                parsed = [self._parse_slowly(column, decimal) for column in columns]
        arrays = [np.asarray(values) for values in parsed]
        return arrays[0][:, None] if len(arrays) == 1 else np.column_stack(arrays)

    def counts(self, column: int, *, whole: bool = True) -> np.ndarray:
        """A column of positions or sample sizes, as floats.

        A point, comma or space before each three digits is a thousands separator, unless other cells show that the
        column has decimals.
        """
        values = _parse_plain(self.cells[column])
        # 100.000 parses as a whole number, so any value under 1,000 calls for a look at the text.
        if values is None or (self._was_text(column) and ((values >= 1) & (values < 1000)).any()):
            cells = self.text(column)
            for mark in ",. ":
                grouped = pc.match_substring_regex(cells, f"^[1-9][0-9]{{0,2}}([{mark}][0-9]{{3}})+$")
                decimals = f"[0-9]{{4}}[{mark}][0-9]|[{mark}][0-9]*[1-9]"
                if grouped.true_count and not count_matches(cells.filter(pc.invert(grouped)), decimals):
                    cells = pc.if_else(grouped, pc.replace_substring(cells, mark, ""), cells)
            values = replace(self, cells={column: cells}, as_text=None).numbers(column)
        if whole:
            bad = (np.abs(values) > 2**35) | (values > np.floor(values))
            self.refuse(bad, column, "is not a position; give whole base pairs")
        return values

    def logarithms(self, column: int, values: np.ndarray) -> np.ndarray:
        """log10 of a column's `values`, from their text where they are too small for a float to hold."""
        with np.errstate(divide="ignore"):
            logs = np.log10(values)
        tiny = np.flatnonzero(values < 1e-300)
        if tiny.size:
            for row, cell in zip(tiny.tolist(), self.text(column).take(tiny).to_pylist(), strict=True):
                try:
                    exact = Decimal(_python_spelling(cell, ".") or _python_spelling(cell, ",") or "0")
                    logs[row] = float(exact.log10()) if exact else -math.inf
                except InvalidOperation:
                    raise self.error(row, f"{quoted(cell)} is not a p-value; mend or remove the row") from None
        return logs

    def _was_text(self, column: int) -> bool:
        return self.as_text is not None or pa.types.is_string(self.cells[column].type)

    def _may_be_grouped(self, column: int, values: np.ndarray | None) -> bool:
        """Whether the points in a column that parsed as plain numbers may be thousands separators."""
        if values is None or not self._was_text(column):
            return False
        is_text = pa.types.is_string(self.cells[column].type)
        if self.marks.decimal == ".":
            return is_text and not (np.abs(values) >= 1000).any() and bool((values == np.floor(values)).any())
        # Parsing a large table of counts again would double the time.
        return is_text or self.marks != Marks() or bool((values > np.floor(values)).any())

    def _decimal_mark(self, columns: Sequence[int]) -> str:
        mark = decimal_mark(pa.concat_arrays([self.text(column) for column in columns]), self.marks)
        for sign, word in ((",", "comma"), (".", "point")) if mark is None else ():
            for column in columns:
                self.refuse(
                    flags(pc.match_substring_regex(self.text(column), AMBIGUOUS[sign])),
                    column,
                    f"may have a decimal {word} or a thousands {word}; save the file with no grouping of digits, "
                    "and any decimals with a point and four places",
                )
        return mark or "."

    def _parse_slowly(self, column: int, decimal: str) -> np.ndarray:
        """Parse a column with decimal commas, thousands separators or other unusual spellings."""
        cells = self.text(column)
        if decimal == "." or not pc.any(pc.match_substring_regex(cells, r"\..")).as_py():
            values = _parse_plain(pc.replace_substring(cells, decimal, "."))
            if values is not None:
                return values
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells.to_pylist()):
            if not is_missing(cell):
                number = _python_spelling(cell, decimal)
                if number is None:
                    cause = f"{quoted(cell)} in column {self.names[column] or column + 1} is not a number"
                    if is_number(cell):
                        mark = "point" if decimal == "." else "comma"
                        raise self.error(row, f"{cause}, as the others have a decimal {mark}; use one mark for all")
                    raise self.error(row, f"{cause}; mend it, or write NA if it is missing")
                values[row] = float(number)
        return values


def flags(mask: pa.Array) -> np.ndarray:
    """A boolean Arrow array as a NumPy array."""
    return mask.to_numpy(zero_copy_only=False)


def _parse_plain(cells: pa.Array) -> np.ndarray | None:
    """The cells as floats, or None unless each is missing or a plainly spelled number."""
    if pa.types.is_string(cells.type):
        try:
            cells = pc.if_else(pc.is_in(cells, _MISSING_ARRAY), pa.scalar(None, pa.string()), cells).cast(pa.float64())
        except pa.ArrowInvalid:
            return None
    return cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
