"""Whether a point or a comma marks the decimals. ``1.234`` alone cannot tell, but the cells around it can."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

_LEAD = "^[+−-]?[1-9][0-9]{0,2}"
# A number whose only mark could be a decimal mark or a thousands separator.
AMBIGUOUS = {mark: f"{_LEAD}[{mark}][0-9]{{3}}$" for mark in ".,"}


class Marks(NamedTuple):
    """What the first rows of a table say about its numbers."""

    decimal: str | None = None  # None: they show neither mark, or both
    semicolons: bool = False  # as spreadsheets separate fields where the comma is decimal

    @classmethod
    def of(cls, sample: Sequence[Sequence[str]], separator: str) -> "Marks":
        columns = list(zip_longest(*(row[:100] for row in sample), fillvalue=""))
        cells = pa.array([cell for column in columns for cell in column], pa.string())
        point = votes(cells, ".") > 0
        # A single "1,2" may be a list, so over a quarter of a column must have decimal commas.
        comma = votes(cells, ",") > 0 and any(
            4 * votes(pa.array(column), ",") > sum(map(bool, column)) for column in columns
        )
        return cls(None if point == comma else "." if point else ",", separator == ";")


def count_matches(cells: pa.Array, pattern: str) -> int:
    return pc.match_substring_regex(cells, pattern).true_count


def votes(cells: pa.Array, mark: str) -> int:
    """How many cells are numbers only if `mark` is the decimal one."""
    other = "," if mark == "." else "."
    whole = f"(^[+−-]?[0-9]*|{_LEAD}([{other} '’][0-9]{{3}})+)"
    return (
        count_matches(cells, f"{whole}[{mark}][0-9]+([eE][+−-]?[0-9]+)?$")
        - count_matches(cells, AMBIGUOUS[mark])
        + count_matches(cells, f"{_LEAD}([{other}][0-9]{{3}}){{2,}}$")
    )


def decimal_mark(cells: pa.Array, marks: Marks) -> str | None:
    """The decimal mark of these cells, from their own spelling or else from the table's first rows.

    It is None where a guess could change a result.
    """
    points, commas = votes(cells, "."), votes(cells, ",")
    if points or commas:
        return "," if commas > points else "."
    ambiguous = {mark: count_matches(cells, pattern) for mark, pattern in AMBIGUOUS.items()}
    if not any(ambiguous.values()):
        return marks.decimal or "."
    if all(ambiguous.values()):
        return marks.decimal
    mark = "," if ambiguous[","] else "."
    if marks.decimal and marks.decimal != mark:
        return marks.decimal
    if not marks.decimal and mark == "," and not marks.semicolons:
        return None
    # If every number has the mark, the two readings differ only in scale.
    if not count_matches(cells, "^[1-9][0-9]{0,2}$"):
        return mark
    # A program that writes 5 for 5.000 writes no 1.230, and one in ten of its numbers has fewer than three decimals.
    looks_grouped = (
        ambiguous[mark] >= 100
        or count_matches(cells, "[.,][0-9]{2}0$")
        or (ambiguous[mark] >= 3 and count_matches(cells, "^[1-9][0-9]{2}$"))
        or (marks == Marks(None, True) and mark == ".")
    )
    return None if looks_grouped else mark
