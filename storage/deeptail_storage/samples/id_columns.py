"""Finding the columns that say which person a row of a table belongs to."""

from collections.abc import Collection
from typing import NamedTuple

from deeptail_storage.errors import InputError
from deeptail_storage.messages import quoted
from deeptail_storage.samples.people import Matcher
from deeptail_storage.tables.table import Table, plain_name

_ID_NAMES = ("IID", "sample_id", "sample", "sample_name", "ID", "eid", "individual", "subject_id", "subject", "ID_2")
_FAMILY_NAMES = ("FID", "family_id", "family", "fam_id", "fam", "pedigree", "ID_1")
HEADINGS = {"fid", *map(plain_name, _ID_NAMES)}


class IdColumns(NamedTuple):
    person: int
    family: int | None = None


def find_id_columns(table: Table, matcher: Matcher, wanted: Collection[str]) -> IdColumns:
    """Go by the headings, and else by which columns hold the samples' IDs. `wanted` are the plain names of data."""
    if (named := table.find("IID")) is not None:
        return IdColumns(named, table.find("FID"))
    columns = table.used_columns
    cells = {column: [row[column] if column < len(row) else "" for row in table.sample] for column in columns}
    if not any(map(matcher.count_known, cells.values())) and table.sample:
        # A cohort's table may hold many others before the first sample that is known here.
        rows = table.read(columns[:3])
        cells |= {column: rows.strings(column).tolist() for column in columns[:3]}
    hits = {column: matcher.count_known(values) for column, values in cells.items()}
    # A column that was asked for by name, such as numbered pairs, is the IDs only if no other can be.
    data = {column for column in columns if plain_name(table.columns[column]) in wanted}
    if any(hits[column] for column in columns if column not in data):
        hits |= dict.fromkeys(data, 0)

    headed = [column for name in _ID_NAMES if (column := table.find(name)) is not None]
    family = table.find(*_FAMILY_NAMES) if matcher.samples.families is not None else None
    if any(hits[column] for column in headed):
        person = max(headed, key=hits.__getitem__)
        return IdColumns(person, family if family is not None and family not in data and family < person else None)
    unnumbered = columns[int(table.starts_with_row_numbers) :] or columns
    if matcher.samples.families is not None and len(unnumbered) > 1:
        first, second = unnumbered[:2]
        if first == family or _are_family_and_id(table, cells[first], cells[second], matcher):
            return IdColumns(second, first)

    # A later column of repeated numbers is data, even if some of them happen to be IDs. Row numbers lose a tie.
    others = [column for column in unnumbered if column == columns[0] or not _repeats(cells[column])]
    best = max([*others, columns[0]], key=hits.__getitem__)
    if not hits[best]:
        return IdColumns(headed[0] if headed else best)
    for rival in others:
        if 2 * hits[rival] > hits[best] and cells[rival] != cells[best] and not _repeats(cells[rival]):
            raise _ambiguous(table, *sorted((best, rival)))
    return IdColumns(best)


def _repeats(cells: list[str]) -> bool:
    filled = list(filter(None, cells))
    return len(set(filled)) < len(filled)


def _are_family_and_id(table: Table, first: list[str], second: list[str], matcher: Matcher) -> bool:
    """Whether two columns without telling headings are FID and IID, as at the start of PLINK's files."""
    pairs = [pair for pair in zip(first, second, strict=True) if pair[1]]
    named = sum(matcher.count_known([own]) for _, own in pairs)
    if 2 * sum(matcher.is_pair(*pair) for pair in pairs) > named:
        return True
    if table.has_header:
        return False
    if named:
        return not matcher.count_known(first) or (_repeats(first) and not _repeats(second))
    # A family may bear the ID of one member, while the person who is meant has no genotypes.
    return any(matcher.is_family_of_others(family) and family in own for family, own in pairs)


def _ambiguous(table: Table, one: int, other: int) -> InputError:
    names = " and ".join(quoted(table.columns[column] or column + 1) for column in (one, other))
    return table.error(
        f"the columns {names} both hold samples' IDs, so either may say whose row it is; "
        "in a header line, name the column of IDs IID, and that of any families FID"
    )
