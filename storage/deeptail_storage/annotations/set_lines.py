"""The lines of a set file as fields. Where the layout is ambiguous, the names that have data decide it."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, compress, islice, pairwise
from typing import NamedTuple

import numpy as np

from deeptail_storage.errors import InputError
from deeptail_storage.tables.cells import plain_id
from deeptail_storage.tables.layout import trim_fields
from deeptail_storage.tables.records import join_quoted_lines, split
from deeptail_storage.tables.text import Limits, read_blocks

# Marks the names that the genotypes, the expression table or the ranks have.
Known = Callable[[Sequence[str]], np.ndarray]

NO_DESCRIPTION = re.compile(r"na|n/a|null|none|https?:.*", re.IGNORECASE)
_JOINED_MEMBERS = re.compile(r"[^\s,]+ +([^\s,]+ +[0-9.e+]+ +)?([^\s,]+),\S+")
_WORD = re.compile(r'[^\s,;"]+')
_UNSPACED = re.compile(r"[^\s,]+")
_SAMPLE_LINES = 200
_MOST_FIELDS = 2_000_000
_END_LENGTH = 50_000


class Line(NamedTuple):
    number: int
    text: str
    fields: list[str]


def words(text: str) -> list[str]:
    """Split a text at any separator or quote."""
    return _WORD.findall(text)


def abridge(text: str) -> str:
    """Keep only the two ends of a very long line, which show its layout as well as the whole does."""
    return text if len(text) <= 2 * _END_LENGTH else text[:_END_LENGTH] + text[-_END_LENGTH:]


def split_fields(text: str, separator: str) -> list[str]:
    """Split a line of a set file. Stray quotes must not hide members, so only a set's name may hold a quoted tab."""
    fields = split(text, separator)
    if '"' in text:
        start = int(fields[0].count("\t") < 2)
        fields[start:] = [part.strip(' "') for field in fields[start:] for part in field.split("\t")]
    return trim_fields(fields)


def _guess_separator(texts: Sequence[str], known: Known) -> str:
    texts = [re.sub(r'"[^"\t]*"', "_", text) for text in texts]
    # The semicolon in a variant's ID, as in rs1;rs900, does not separate fields.
    joined = sorted({word for text in texts if ";" in text for word in _UNSPACED.findall(text) if ";" in word})
    if joined and (whole := set(compress(joined, known(joined)))):
        texts = [_UNSPACED.sub(lambda word: "_" if word[0] in whole else word[0], text) for text in texts]
    texts = [text for text in texts if re.search(r"[\s,;]", text)]
    texts = [text for text in texts if not text.startswith("#")] or texts
    if 2 * sum("\t" in text for text in texts) > len(texts):
        return "\t"
    # Blanks separate the fields, and commas only the members, if a member comes before the first comma.
    around = [match.groups() for text in texts if (match := _JOINED_MEMBERS.fullmatch(text.strip()))]
    if 2 * sum(bool(place or known([first]).any()) for place, first in around) > sum("," in text for text in texts):
        return " "
    # Names and descriptions hold spaces and commas, so the separator is the first that most lines have twice.
    for least in (2, 1):
        for mark in "\t;,":
            if 2 * sum(text.count(mark) >= least for text in texts) >= len(texts) + 2 - least:
                return mark
    return " "


class SetLines:
    """The lines of a file that hold sets, starting at the first with several fields. Iterating over them streams."""

    def __init__(self, path: str, limits: Limits, known: Known, most: int | None = None) -> None:
        self._path, self._limits, self._known, self._most = path, limits, known, most
        self.passed_over = 0  # titles and comments, once the lines have been gone through
        sample = (abridge(text) for _, text in islice(self._records(), most) if not text.startswith("##"))
        self.separator = _guess_separator(list(islice(sample, _SAMPLE_LINES)), known)

    def __iter__(self) -> Iterator[Line]:
        lines = self._split()
        top = list(islice(lines, _SAMPLE_LINES))
        if not top or not re.fullmatch(r" ?V1( V[0-9]+)+", " ".join(top[0].fields)):
            yield from chain(top, lines)
            return
        # R adds the header V1, V2 and so on, perhaps row numbers, and fills short rows with NA.
        numbered = all(line.fields[0] == str(row) for row, line in enumerate(top[1:], 1))
        for line in chain(top[1:], lines):
            fields = ["" if field == "NA" else field for field in line.fields[numbered:]]
            yield line._replace(fields=trim_fields(fields) or [""])

    def _records(self) -> Iterator[tuple[int, str]]:
        blocks = join_quoted_lines(read_blocks(self._path, self._limits))
        for number, text in (line for block in blocks for line in block.lines()):
            if len(text) > _MOST_FIELDS and any(text.count(mark) > _MOST_FIELDS for mark in "\t;, "):
                raise InputError(
                    f"{self._path}, line {number}: it has over {_MOST_FIELDS:,} fields, which no set has; check that "
                    "this is the file of sets, and that its lines end"
                )
            if _WORD.search(text):
                yield number, abridge(text) if self._most else text

    def _split(self) -> Iterator[Line]:
        known, started, self.passed_over = self._known, False, 0
        for (number, text), (_, below) in pairwise(chain(islice(self._records(), self._most), [(0, "")])):
            fields = split_fields(text, self.separator)
            if len(fields) == 1 and not fields[0].startswith("#") and _is_listing(words(text)[1:], known):
                fields = words(text)  # a line that was added with another separator
            if self._holds_a_set(fields, known, started) or (not started and self._is_gmx_header(fields, below)):
                started = True
                yield Line(number, text, fields)
            else:
                self.passed_over += 1

    def _holds_a_set(self, fields: list[str], known: Known, started: bool) -> bool:
        if not fields or not fields[0].startswith("#"):
            return len(fields) > (not started)
        # A name may start with #, as in "#1 set". Without tabs, the line may be prose that mentions a gene.
        if len(fields) < 2 or not fields[0].strip("#"):
            return False
        if self.separator == "\t":
            return bool(known(list(map(plain_id, fields[1:]))).any() or (started and len(fields) > 2))
        return _is_listing(fields[2:] or fields[1:], known, 0.25) or _is_listing(words(fields[-1]), known)

    def _is_gmx_header(self, fields: list[str], below: str) -> bool:
        descriptions = split_fields(below, self.separator)
        return len(fields) == len(descriptions) > 1 and all(map(NO_DESCRIPTION.fullmatch, descriptions))


def _is_listing(names: list[str], known: Known, share: float = 0.5) -> bool:
    """Whether over this share of the names have data, so that they are a list of members."""
    return bool(names) and known(names).mean() > share
