"""Finding a table in a file: its separator, its header and its first row."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from deeptail_storage.tables.cells import is_number
from deeptail_storage.tables.records import SEPARATORS, split

# Says whether the fields of one line are the header, or a row, of the table that the caller expects.
Recogniser = Callable[[list[str]], bool]

_MAX_TITLES = 5
_MAX_CELL = 1000


class Layout(NamedTuple):
    separator: str
    header: list[str] | None  # with an empty name in front where R left the row names without one
    header_line: int
    first_line: int  # no row comes before it
    rows: list[list[str]]  # the first rows
    width: int


def has_more_fields(line: str, separator: str, most: int) -> bool:
    """Whether a line has over `most` fields. This quick check ignores quotes."""
    if len(line) < most:
        return False
    return len(line.split(None, most)) > most if separator == " " else line.count(separator) >= most


def trim_fields(fields: list[str]) -> list[str]:
    """The fields without the empty ones that a spreadsheet adds at the end."""
    end = len(fields)
    while end and not fields[end - 1]:
        end -= 1
    return fields[:end]


def find_layout(
    sample: Sequence[tuple[int, str]], is_header: Recogniser | None, is_row: Recogniser | None, most: int
) -> Layout:
    """The layout of the numbered lines at the top of a file.

    The first separator wins under which a header, or else a row, is recognised. The line above the first row is a
    header if it has the table's shape. If nothing is recognised, the first line of that shape is the header, so that
    the caller can say which columns there are. A line of more than `most` fields counts as one, to keep this quick.
    """

    def first_fields(line: str, separator: str) -> list[str]:
        if len(line) <= _MAX_CELL:
            return split(line, separator)
        fields = [line] if has_more_fields(line, separator, most) else split(line, separator)
        return [field[:_MAX_CELL] for field in fields]

    readings = []
    for separator in _likely_separators([line for _, line in sample]):
        lines = [(number, fields) for number, line in sample if any(fields := first_fields(line, separator))]
        if not lines:
            continue
        readings.append((separator, lines))
        rows = (i for i, (_, fields) in enumerate(lines) if is_row and is_row(fields))
        first_row = next(rows, len(lines))
        headers = [i for i, (_, fields) in enumerate(lines[: first_row + 1]) if is_header and is_header(fields)]
        if headers:
            # A title may hold the words of a header by chance, but seldom its shape as well.
            header = next((i for i in headers if _is_header_of(lines[i][1], lines[i + 1 :])), headers[0])
            if len(lines[header][1]) > 1 or separator == " ":
                return _make_layout(separator, lines, header, header + 1)
        elif first_row < len(lines):
            above = [i for i in range(first_row) if _is_header_of(lines[i][1], lines[first_row:])]
            if len(above) > _MAX_TITLES:
                # So many lines of the table's shape are rows that were not recognised, and must not be lost.
                return _make_layout(separator, lines, above[0], above[0] + 1)
            if above and separator == " " and len(lines[above[-1]][1]) < _usual_width(lines[first_row:]):
                # Any title has some number of words. A header that is one short is R's only if it looks it.
                text = dict(sample)[lines[above[-1]][0]]
                above = above if '"' in text or "V1" in text else []
            return _make_layout(separator, lines, above[-1] if above else None, first_row)
    separator, lines = readings[0]
    header = next((i for i, (_, fields) in enumerate(lines) if _is_header_of(fields, lines[i + 1 :])), 0)
    return _make_layout(separator, lines, header, header + 1)


def _likely_separators(lines: list[str]) -> list[str]:
    """The separators in the order in which to try them on these lines."""

    def splits(separator: str) -> bool:
        return 2 * sum(separator in line for line in lines) >= len(lines)

    order = sorted(SEPARATORS, key=lambda separator: separator != " " and not splits(separator))
    # "Actb 1,5" has a decimal comma, not two fields with a comma between them.
    later = lines[len(lines) // 2 :]
    if all(len(words := line.rsplit(None, 1)) > 1 and is_number(words[-1]) and ", " not in line for line in later):
        order.append(order.pop(order.index(",")))
    return order


def _usual_width(lines: Sequence[tuple[int, list[str]]]) -> int:
    """The commonest number of fields, among the lines that have several."""
    widths = Counter(len(fields) for _, fields in lines if len(fields) > 1)
    return widths.most_common(1)[0][0] if widths else 1


def _is_header_of(fields: list[str], below: Sequence[tuple[int, list[str]]]) -> bool:
    """Whether a line has a name for nearly every column of the lines below it."""
    used = _usual_width([(number, trim_fields(row)) for number, row in below])
    named = sum(map(bool, fields))
    if named == 1 and used == 2:
        return bool(fields[-1]) and len(fields) == 2  # a spreadsheet's title is "Title,"; R's header is ",x"
    return used - 1 <= named and len(trim_fields(fields)) <= _usual_width(below)


def _make_layout(separator: str, lines: list[tuple[int, list[str]]], header: int | None, start: int) -> Layout:
    below = lines[start:]
    rows, width = [fields for _, fields in below], _usual_width(below)
    if header is None:
        return Layout(separator, None, 0, below[0][0], rows, width)
    header_line, names = lines[header]
    if names[0] == "#" and len(names) > 1 and separator == " ":
        names = names[1:]
    if len(names) == width - 1 and rows:
        # Either R left out the name of the row names, or each row ends in a separator.
        named = len(trim_fields(names))
        names = ["", *names] if any(any(row[named:]) for row in rows if len(row) == width) else [*names, ""]
    if len(trim_fields(names)) <= width < len(names):
        names = names[:width]
    return Layout(separator, names, header_line, header_line + 1, rows, len(names))
