"""Ranges of columns: ``PC1-PC10`` as PLINK writes it, and ``PC{1:10}`` as REGENIE does."""

import re
from collections.abc import Iterable, Sequence

from deeptail_storage.errors import InputError
from deeptail_storage.messages import quoted
from deeptail_storage.tables.table import Table

_BRACES = re.compile(r"(.*)\{([0-9]{1,4}) *: *([0-9]{1,4})\}(.*)")
_DASH = re.compile(r"(.*[^0-9])([0-9]{1,4}) *- *(?:\1)?([0-9]{1,4})()", re.IGNORECASE)


def expand_numbers(name: str) -> list[str]:
    """The names in a numbered range such as ``PC1-PC3``. Any other name stands for itself."""
    if not (match := _BRACES.fullmatch(name) or _DASH.fullmatch(name)) or int(match[2]) > int(match[3]):
        return [name]
    width = len(match[2]) * match[2].startswith("0")
    return [f"{match[1]}{str(number).zfill(width)}{match[4]}" for number in range(int(match[2]), int(match[3]) + 1)]


def expand_ranges(names: Iterable[str], tables: Sequence[Table], flag: str) -> list[str]:
    """Replace each range among the names by its columns, unless a column really has that name."""
    return list(dict.fromkeys(column for name in names for column in _columns(name, tables, flag)))


def _columns(name: str, tables: Sequence[Table], flag: str) -> list[str]:
    if any(name.casefold() == column.casefold() for table in tables for column in table.columns):
        return [name]
    members = expand_numbers(name)
    found = [any(table.find(member) is not None for table in tables) for member in members]
    if all(found):
        return members
    if found[0] or _BRACES.fullmatch(name):
        raise tables[0].error(f"there is no column {quoted(members[found.index(False)])}; check {flag} {name}")
    for table in tables:
        # Ends that are not numbered alike take the columns between them, in the order of the file.
        for dash in re.finditer("-", name) if table.find(name) is None else ():
            first, last = (table.find(end.strip() or "-") for end in (name[: dash.start()], name[dash.end() :]))
            if first is not None and last is not None:
                if first > last:
                    raise InputError(f"{flag}: {quoted(name)} runs backwards in {table.source}; swap its ends")
                return table.columns[first : last + 1]
    return [name]
