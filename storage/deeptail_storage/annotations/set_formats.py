"""A reader for each layout of set files."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, zip_longest
from typing import NamedTuple

import pyarrow as pa

from deeptail_storage.annotations.set_lines import Known, Line, SetLines, split_fields, words
from deeptail_storage.errors import InputError
from deeptail_storage.messages import Caution, count_of, examples, quoted
from deeptail_storage.tables.cells import is_missing, is_number, plain_id
from deeptail_storage.tables.layout import trim_fields
from deeptail_storage.tables.table import Table, open_table, plain_name
from deeptail_storage.tables.text import Limits, read_lines

LOCATION = re.compile(r"([\w.]+):([0-9]{1,11}):([0-9]{1,11})")
SAIGE_KINDS = ("var", "anno", "weight")
_NAMELESS = "the set has no name; give it one, or remove the line"
_PLACE_AND_ALLELES = re.compile(r"\w+:[0-9]+[_:][A-Za-z]+[/:_][A-Za-z]+")
# In order of preference, since a gene may be the set or the member.
_SET_HEADERS = ("set", "setid", "setname", "geneset", "gsname", "pathway", "term", "group", "gene", "geneid")
_MEMBER_HEADERS = ("snp", "snpid", "rsid", "variant", "variantid", "member", "genesymbol", "gene", "geneid", "id")


class NamedSet(NamedTuple):
    name: str
    members: tuple[str, ...]  # distinct and sorted
    location: tuple[str, int, int] | None = None  # chromosome as it is spelled, start and stop


def make_set(name: object, members: Iterable[object], location: tuple[str, int, int] | None = None) -> NamedSet:
    return NamedSet(str(name), tuple(sorted({plain_id(str(member)) for member in members} - {""})), location)


@dataclass
class SetFile:
    """A file of sets that is being read, with the notes that its reader has for the log."""

    path: str
    limits: Limits
    known: Known
    layout_given: bool  # whether the user named the layout
    notes: list[str] = field(default_factory=list)  # for the log

    @cached_property
    def content(self) -> SetLines:
        return SetLines(self.path, self.limits, self.known)

    def __iter__(self) -> Iterator[Line]:
        yield from self.content
        if self.content.passed_over:
            self.notes.append(f"  {count_of(self.content.passed_over, 'line')} passed over as titles or comments")

    @property
    def suffixes(self) -> list[str]:
        return os.path.basename(self.path).lower().split(".")[1:]

    def warn(self, message: str) -> None:
        self.notes.append(Caution(message))

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {message}")

    def is_title(self, line: Line) -> bool:
        """Whether a line above the first set can be passed over."""
        return not self.known(words(line.text)[1:]).any()


def read_gmt(file: SetFile) -> Iterator[NamedSet]:
    lines = list(file)
    if nameless := [line.number for line in lines if not line.fields[0]]:
        raise file.error(nameless[0], _NAMELESS)
    repeats = Counter(line.fields[0] for line in lines)
    if not file.layout_given and len(repeats) < 0.8 * len(lines) and _is_table(file, lines):
        raise file.error(
            lines[0].number,
            f"{quoted(repeats.most_common(1)[0][0])} starts several lines, so this seems a table with one member to a "
            "line; head two of its columns set and member, or add --sets-format gmt if each line is a set",
        )
    return _sets_with_descriptions(file, [line.fields for line in lines])


def _is_table(file: SetFile, lines: list[Line]) -> bool:
    """Whether the file looks like a table with one member to a line: its lines differ, and none has several members."""
    is_wide = any(file.known(line.fields[1:]).sum() > 1 for line in lines[:200])
    return not is_wide and len({line.text for line in lines}) > len({line.fields[0] for line in lines})


def read_gmx(file: SetFile) -> Iterator[NamedSet]:
    lines = list(file)
    if not lines:  # one column
        cells = [split_fields(text, "\t") for _, text in read_lines(file.path, file.limits) if words(text)]
        return _sets_with_descriptions(file, [[fields[0].rstrip(",;") for fields in cells]])
    width = len(lines[0].fields)
    for line in lines:
        if len(line.fields) > width or "" in lines[0].fields:
            raise file.error(line.number, "a column has no name on the first line; give it one, or remove it")
        if file.content.separator == " " and len(line.fields) < width and '""' not in line.text:
            raise file.error(line.number, "blanks do not show which columns are empty; save the GMX file with tabs")
    columns = zip_longest(*(line.fields for line in lines), fillvalue="")
    return _sets_with_descriptions(
        file, [[name, *(cell for cell in cells if cell != "NA")] for name, *cells in columns]
    )


def _sets_with_descriptions(file: SetFile, rows: list[list[str]]) -> Iterator[NamedSet]:
    """Make sets from rows of a name, a description and members, where the description may have been left out."""
    seconds = [plain_id(row[1]) if len(row) > 1 else "" for row in rows]
    # A description may repeat the set's name or give its size, and either can be a gene's ID by chance.
    could_be_member = [
        second not in ("", row[0], str(len(row) - 2)) and second not in row[2:]
        for second, row in zip(seconds, rows, strict=True)
    ]
    is_member = file.known(seconds) & could_be_member
    listed = [i for i, second in enumerate(seconds) if "," in second and len(rows[i]) == 2]
    is_member[listed] = [file.known(seconds[i].split(",")).any() for i in listed]
    found = [second for second, member in zip(seconds, is_member, strict=True) if member]
    if file.layout_given:
        if found:
            file.warn(
                f"the second field is taken as a description, though in {count_of(len(found), 'set')} it "
                f"names a member ({examples(found)}); leave out --sets-format to keep them"
            )
        return (make_set(row[0], row[2:]) for row in rows)
    others = file.known([member for row in rows[:200] for member in row[2:50]])
    usual = others.mean() if others.size else 1.0
    are_variants = all(_PLACE_AND_ALLELES.fullmatch(second) for second in seconds if second) and any(seconds)
    if are_variants or (found and len(found) > 0.5 * usual * sum(map(bool, seconds))):
        note = "the sets have no descriptions: what follows each name is a member"
        # A description may be a regulator's symbol, or a number that is an Entrez ID too.
        suffix_disagrees = {"gmt", "gmx"}.intersection(file.suffixes) and not are_variants
        remedy = f"if {examples(found)} are descriptions, name the layout with --sets-format"
        file.notes.append(Caution(f"{file.path}: {note}; {remedy}") if suffix_disagrees else f"  {note}")
        return (make_set(row[0], row[1:]) for row in rows)
    if found and all(map(str.isdigit, seconds)):
        file.warn(
            f"the descriptions are numbers, and the few that are also members' IDs ({examples(found)}) are "
            "taken for chance; if they are members, put a description before them"
        )
        return (make_set(row[0], row[2:]) for row in rows)
    if found:
        file.warn(
            f"in {count_of(len(found), 'set')} a member stands in place of the description, and is kept "
            f"({examples(found)}); name the layout with --sets-format if these are descriptions"
        )
    return (make_set(row[0], row[2 - member :]) for row, member in zip(rows, is_member.tolist(), strict=True))


def read_annot(file: SetFile) -> Iterator[NamedSet]:
    started = False
    for line in file:
        fields = " ".join(line.fields).split()
        place = next((i for i, one in enumerate(fields) if i and LOCATION.fullmatch(one)), 0)
        if place and (match := LOCATION.fullmatch(fields[place])):
            started = True
            members = (name for name in fields[place + 1 :] if name != "NA")
            yield make_set(" ".join(fields[:place]), members, (match[1], int(match[2]), int(match[3])))
        elif started or not file.is_title(line):
            raise file.error(line.number, "the second field is not chromosome:start:stop; mend the line")


def regenie_fields(line: Line, known: Known | None = None) -> list[str] | None:
    """The gene, its chromosome, its position and its variants, if the line is one of REGENIE's set list."""
    for fields in chain([line.fields], (split_fields(line.text, mark) for mark in "\t ")):
        if len(fields) > 3 and len(words(fields[1])) == 1 and (is_number(fields[2]) or is_missing(fields[2])):
            listing = " ".join(fields[3:])
            members = listing.replace(",", " ").replace('"', " ").split()
            if ";" in listing:  # which also joins the IDs that a VCF gives to one variant
                whole = known(members) if known else [False] * len(members)
                members = [
                    part for one, is_id in zip(members, whole, strict=True) for part in _split_unless_id(one, is_id)
                ]
            return [*fields[:3], *members]
    return None


def _split_unless_id(text: str, is_id: bool) -> list[str]:
    return [text] if is_id else words(text)


def regenie_sets(file: SetFile) -> Iterator[tuple[int, str, list[str]]]:
    """Yield the line number, the gene and the variants of each line of REGENIE's set list."""
    started = False
    for line in file:
        if fields := regenie_fields(line, file.known):
            started = True
            if not fields[0]:
                raise file.error(line.number, _NAMELESS)
            yield line.number, fields[0], fields[3:]
        elif started or not file.is_title(line):
            raise file.error(line.number, "this is not a gene, a chromosome, a position and variants; mend the line")


def read_regenie(file: SetFile) -> Iterator[NamedSet]:
    return (make_set(name, members) for _, name, members in regenie_sets(file))


class SaigeGroup(NamedTuple):
    """One gene of SAIGE's group file, with its variants in the file's order and an annotation and a weight for each."""

    name: str
    variants: pa.Array
    annotations: pa.Array | None
    weights: pa.Array | None
    lines: dict[str, int]  # by kind


def saige_fields(line: Line) -> tuple[str, str, list[str]] | None:
    """The gene, the kind of line and its values, if the line is one of SAIGE's group file."""
    # An annotation may hold commas and semicolons, so these split the line only where blanks do not.
    for fields in (split_fields(line.text, " "), line.fields):
        if len(fields) > 1 and fields[1].lower() in SAIGE_KINDS:
            return fields[0], fields[1].lower(), fields[2:]
    return None


def saige_groups(file: SetFile) -> Iterator[SaigeGroup]:
    genes: dict[str, dict[str, tuple[int, pa.Array]]] = defaultdict(dict)
    for line in file:
        if fields := saige_fields(line):
            name, kind, values = *fields[:2], pa.array(fields[2], pa.string())
            if genes[name].setdefault(kind, (line.number, values))[1] != values:
                raise file.error(line.number, f"{quoted(name)} has a second {kind} line; join the two, or rename one")
        elif genes or not file.is_title(line):
            raise file.error(line.number, "the second field is not var, anno or weight; mend the line")
    for name, kinds in genes.items():
        for kind, (number, values) in kinds.items():
            if "var" not in kinds:
                raise file.error(number, f"{quoted(name)} has no var line; add it, or remove this line")
            if len(values) != len(variants := kinds["var"][1]):
                raise file.error(
                    number,
                    f"{quoted(name)} has {count_of(len(variants), 'variant')} but {len(values):,} on its {kind} line; "
                    "give one for each variant",
                )
        labels, weights = (kinds[kind][1] if kind in kinds else None for kind in ("anno", "weight"))
        yield SaigeGroup(name, kinds["var"][1], labels, weights, {kind: kinds[kind][0] for kind in kinds})


def read_saige(file: SetFile) -> Iterator[NamedSet]:
    if not any(map(saige_fields, file.content)):  # the older layout
        return (make_set(line.fields[0], line.fields[1:]) for line in file)
    groups = list(saige_groups(file))
    if any(group.weights for group in groups):
        file.warn(
            f"the weights in {file.path} are used only with --masks, or if it is the --weight-file too; "
            "without --masks each gene has all its variants"
        )
    elif any(group.annotations for group in groups):
        file.notes.append("  the annotations are not used without --masks: each gene has all its variants")
    return (make_set(group.name, group.variants.to_pylist()) for group in groups)


def read_plink_set(file: SetFile) -> Iterator[NamedSet]:
    lines = [
        (number, text.replace('"', "").rstrip(",; \t").split()) for number, text in read_lines(file.path, file.limits)
    ]
    lines = [(number, parts) for number, parts in lines if parts]
    # PLINK writes one word to a line. Then several are a title, or a name with spaces if a member follows.
    one_to_a_line = 2 * sum(len(parts) == 1 for _, parts in lines[:200]) > len(lines[:200])
    is_known = file.known([parts[0] for _, parts in lines]).tolist()
    held: list[str] = []
    start = 0
    for (number, parts), before_member in zip(lines, [*is_known[1:], False], strict=True):
        is_odd = parts[0].startswith("#") or (one_to_a_line and len(parts) > 1 and parts[-1].upper() != "END")
        if is_odd and not held and before_member and not file.known(parts[1:]).any():
            parts = [" ".join(parts)]
        elif parts[0].startswith("#"):
            if held or parts[0] == "#" or not file.known(parts[1:]).any():
                continue
        elif is_odd and not start and not file.known(parts[1:]).any():
            continue
        for word in parts:
            if word.upper() != "END":
                start = start if held else number
                held.append(word)
            elif held:
                yield make_set(held[0], held[1:])
                held = []
            else:
                raise file.error(number, "END comes before a set's name; remove it")
    if held:
        raise file.error(
            start, f"the set {quoted(held[0])} has no END; a PLINK .set file has a name, members and END for each set"
        )


def pair_columns(header: Sequence[str]) -> list[int]:
    """The columns of the set and of the member, if the header names both."""
    names = list(map(plain_name, header))
    owner = next((name for name in _SET_HEADERS if name in names), None)
    member = next((name for name in _MEMBER_HEADERS if name in names and name != owner), None)
    return [names.index(owner), names.index(member)] if owner and member else []


def read_setid(file: SetFile) -> Iterator[NamedSet]:
    def is_header(fields: list[str]) -> bool:
        return bool(pair_columns(fields)) or [field for field in fields if field] == ["V1", "V2"]

    def is_row(fields: list[str]) -> bool:
        """Not if it was split within an ID, as "A rs1;rs900" is at its semicolon."""
        if len(trim_fields(fields)) != 2:
            return False
        return " " not in fields[0] or not file.known([f"{fields[0].split(' ')[-1]};{fields[1]}"])[0]

    table = open_table(file.path, "sets", file.limits, is_header=is_header, is_row=is_row)
    return sets_from_pairs(table, file)


def _check_passed_over(file: SetFile, rows: set[int]) -> None:
    """Refuse a line that names a member but was not read as a row."""
    for number, text in read_lines(file.path, file.limits):
        if number not in rows and (parts := words(text)) and parts[0].strip("#") and file.known(parts[1:]).any():
            raise file.error(number, "this names a member but is not one set and one member; mend or remove the line")


def sets_from_pairs(table: Table, file: SetFile | None = None) -> Iterator[NamedSet]:
    """Make sets from a table with one set and one member in each row."""
    columns = table.used_columns
    columns = columns[1:] if len(columns) == 3 and table.starts_with_row_numbers else columns
    columns = pair_columns(table.columns) or columns
    if len(columns) != 2:
        raise table.error(
            f"there are {len(columns)} columns where a set and a member are expected; give two columns, "
            "head two of them set and member, or name the layout with --sets-format"
        )
    rows = table.read(columns)
    if file:
        _check_passed_over(file, set(rows.lines.tolist()))
    members = defaultdict(list)
    for name, member in zip(rows.names_in(columns[0]), rows.strings(columns[1]), strict=True):
        members[name].append(member)
    return (make_set(name, names) for name, names in members.items())
