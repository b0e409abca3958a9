"""Named sets of variants or genes: recognising a file's layout, and reading it so that no known member is lost."""

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from deeptail_storage.annotations import set_formats
from deeptail_storage.annotations.set_formats import (
    LOCATION,
    NamedSet,
    SetFile,
    make_set,
    pair_columns,
    sets_from_pairs,
)
from deeptail_storage.annotations.set_lines import NO_DESCRIPTION, Known, Line, SetLines, abridge, words
from deeptail_storage.errors import InputError
from deeptail_storage.genotypes import genome
from deeptail_storage.messages import Caution, Say, count_of, examples, mismatch_remedy, quoted
from deeptail_storage.tables import sheets
from deeptail_storage.tables.table import is_path, open_table, top_lines
from deeptail_storage.tables.text import Limits, open_binary

_SAMPLE_LINES = 200
_JOINERS = re.compile(r'[\s,;|"]')


class SetList(NamedTuple):
    source: str
    sets: list[NamedSet]  # distinct and sorted, though a name may repeat


class SetFormat(NamedTuple):
    title: str
    read: Callable[[SetFile], Iterator[NamedSet]]


SET_FORMATS = {
    "gmt": SetFormat("GMT", set_formats.read_gmt),
    "gmx": SetFormat("GMX", set_formats.read_gmx),
    "setid": SetFormat("one set and one member a line", set_formats.read_setid),
    "plink": SetFormat("PLINK .set", set_formats.read_plink_set),
    "annot": SetFormat("MAGMA .genes.annot", set_formats.read_annot),
    "regenie": SetFormat("REGENIE set list", set_formats.read_regenie),
    "saige": SetFormat("SAIGE group file", set_formats.read_saige),
}


def _guess_format(file: SetFile) -> str:
    path, limits, known = file.path, file.limits, file.known
    content = SetLines(path, limits, known, _SAMPLE_LINES)
    top = [words(abridge(text)) for _, text in top_lines(path, limits) if not text.startswith("#")]
    lines, suffixes = list(content), file.suffixes
    if not top and not lines:
        raise InputError(f"{path}, line 1: the file holds only comments; check that it was written completely")

    def most(test: Callable[[Line], object]) -> bool:
        return bool(lines) and 2 * sum(bool(test(line)) for line in lines) >= len(lines)

    if most(lambda line: LOCATION.fullmatch("".join(words(" ".join(line.fields))[1:2]))):
        return "annot"
    if most(set_formats.saige_fields):
        return "saige"
    if "gmx" in suffixes:
        return "gmx"
    if any(row[-1:] == ["END"] for row in top) or (top and "set" in suffixes and len(top[-1]) == 1):
        return "plink"
    if not lines:
        return "gmx" if len(top) > 2 and NO_DESCRIPTION.fullmatch("".join(top[1])) else "plink"
    if most(lambda line: _is_regenie(line, known)) and not _has_positions_for_members(lines, known):
        return "regenie"
    rows = [line.fields for line in lines]
    if _has_sets_in_columns(rows, known):
        return "gmx"
    if "gmt" in suffixes and any(len(row) > 2 for row in rows):
        return "gmt"
    if any(pair_columns(row) and len(row) >= max(map(len, rows)) - 1 for row in rows[:5]):
        return "setid"
    several = [name for row in rows for name in words(" ".join(row[1:]))[1:]]
    if len({row[0] for row in rows}) == len(rows) and known(several).any():
        numbered = rows[0][:1] == [""] or all(row[0] == str(i) for i, row in enumerate(rows[1:], 1))
        return "setid" if numbered and {len(row) for row in rows[1:]} == {3} and len(rows) > 2 else "gmt"
    numbered = rows[0][:1] == [""] or (len(rows[0]) == 2 and all(row[0].isdigit() for row in rows[1:]))
    return "setid" if "setid" in suffixes or most(lambda line: len(line.fields) == 2 + numbered) else "gmt"


def _is_regenie(line: Line, known: Known) -> bool:
    if not (fields := set_formats.regenie_fields(line)):
        return False
    # A GMT's description and first gene can be numbers too, but then the genes have no separator of their own.
    is_joined = len(fields) > 4 and ",".join(fields[3:]) in line.text and ",".join(fields[2:4]) not in line.text
    is_placed = genome.chromosome_code(fields[1]) <= genome.MAX_NUMBER and not fields[3].isdigit()
    return is_joined or (is_placed and fields[2][:1].isdigit()) or (len(fields) == 4 and known(fields[3:])[0])


def _has_positions_for_members(lines: list[Line], known: Known) -> bool:
    """Whether what would be positions are members. Variants named by their position come again among the variants."""
    rows = [fields for fields in map(set_formats.regenie_fields, lines) if fields and fields[2] not in fields[3:]]
    return 2 * known([fields[2] for fields in rows]).sum() >= len(lines)


def _has_sets_in_columns(rows: list[list[str]], known: Known) -> bool:
    """Whether each column is a set, under a line of names and mostly one of descriptions."""
    names, below = rows[0], rows[2:]
    if not below or "" in names or max(map(len, rows)) > len(names):
        return False
    columns = [[row[i] for row in below if i < len(row) and row[i] not in ("", "NA")] for i in range(len(names))]
    if any(len(set(column)) < 0.9 * len(column) for column in columns[:2]):
        return False
    if all(map(NO_DESCRIPTION.fullmatch, rows[1])):
        return True
    # Sets may be named after genes, but then their descriptions are not.
    has_heading = not known(names).any() or not known(rows[1]).any()
    has_members = all(known([*column, *rows[1][i : i + 1]]).any() for i, column in enumerate(columns[:2]))
    return has_heading and has_members and not pair_columns(names)


def _split_joined_members(sets: list[NamedSet], known: Known, notes: list[str]) -> list[NamedSet]:
    """Split fields that are not members themselves but contain some, such as ``rs1,rs2`` in a file of tabs."""
    with_separators = sorted(filter(_JOINERS.search, {member for one in sets for member in one.members}))
    pieces = {text: words(text.replace("|", " ").replace("///", " ")) for text in with_separators}
    names = sorted({*with_separators, *(piece for found in pieces.values() for piece in found)})
    present = {name for name, found in zip(names, known(names), strict=True) if found}
    lists = {text: found for text, found in pieces.items() if text not in present and present.intersection(found)}
    if not lists:
        return sets
    notes.append(f"  split {count_of(len(lists), 'field')} to find members in them, such as {examples(lists, 1)}")
    return [make_set(one.name, (part for m in one.members for part in lists.get(m, [m])), one.location) for one in sets]


def near_twins(names: Iterable[str], noun: str = "sets") -> Iterator[str]:
    """Yield a warning if two names differ only in case or a full stop, as when one set was typed in two ways."""
    spellings = defaultdict(set)
    for name in names:
        spellings[unicodedata.normalize("NFKC", name).casefold().rstrip(".")].add(name)
    if twins := next((sorted(alike) for alike in spellings.values() if len(alike) > 1), None):
        yield Caution(
            f"names such as {examples(twins)} are taken as different {noun}; if they are one, spell them alike"
        )


def _none_known(names: Sequence[str]) -> np.ndarray:
    return np.zeros(len(names), bool)


def read_sets(
    source: object,
    limits: Limits,
    say: Say,
    *,
    file_format: str | None = None,
    known: Known = _none_known,
    numbering: genome.Numbering = genome.HUMAN,
) -> SetList:
    """Read sets from a file, a mapping from name to members, or a DataFrame of sets and members."""
    if file_format is not None and file_format not in SET_FORMATS:
        raise InputError(f"--sets-format: {quoted(file_format)} is unknown; use one of {', '.join(SET_FORMATS)}")
    name = os.fspath(source) if is_path(source) else "sets"
    notes: list[str] = []
    if is_path(source):
        file = SetFile(name, limits, known, file_format is not None, notes)
        layout = SET_FORMATS[file_format or _guess_format(file)]
        title, sets = layout.title, list(layout.read(file))
        with open_binary(name) as binary:
            sheets.describe_choice(binary, name).warn(notes.append)
    elif isinstance(source, Mapping):
        if bad := [key for key, value in source.items() if isinstance(value, str) or not isinstance(value, Iterable)]:
            raise InputError(f"sets: the members of {quoted(bad[0])} are not a list; give a list of names")
        title, sets = "a mapping", [make_set(key, members) for key, members in source.items()]
    else:
        title, sets = "a DataFrame", list(sets_from_pairs(open_table(source, "sets", limits)))
    if not any(one.members for one in sets):
        where = f"{name}, line 1" if is_path(source) else name
        raise InputError(f"{where}: read as {title}, no set has a member; name the layout with --sets-format")
    labelled = {
        one._replace(location=(numbering.label(one.location[0]), *one.location[1:])) if one.location else one
        for one in _split_joined_members(sets, known, notes)
    }
    distinct = sorted(labelled, key=lambda one: (one.name, one.location or (), one.members))
    say(f"Sets {name}: {title}; {count_of(len(distinct), 'set')}")
    for note in (*notes, *near_twins(one.name for one in distinct)):
        say(note)
    return SetList(name, distinct)


def report_overlap(
    sets: SetList, members: Collection[str], found: int, theirs: Iterable[str], where: str, say: Say
) -> None:
    """Log how many of the sets' distinct `members` were `found` among the names in the data, `theirs`.

    If they are few, warn with the likely cause. If there are none, raise an error.
    """
    line = f"{found:,} of {count_of(len(members), 'distinct member')} are in {where}"
    if found >= 0.25 * len(members):
        say(f"  {line}")
        return
    ours, sample = sorted(members), list(islice(theirs, 10**5))
    message = f"only {line}: the sets have {examples(ours)} and it has {examples(sample)}; "
    message += mismatch_remedy(ours, sample, found)
    if not found:
        raise InputError(f"{sets.source}: {message.replace('only 0', 'none', 1)}")
    say(Caution(message))
