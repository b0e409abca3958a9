"""Which labels each mask holds, from REGENIE's mask file or from ``--masks``."""

import difflib
import os
import re
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from deeptail_storage.annotations.set_lines import words
from deeptail_storage.errors import InputError
from deeptail_storage.messages import Caution, Say, count_of, examples, quoted
from deeptail_storage.tables.table import is_path, plain_name
from deeptail_storage.tables.text import Limits, read_lines

# The signs that join the labels of a mask: ours, and SAIGE's two.
_JOINERS = "+;:"
_NAME_HEADERS = ("mask", "masks", "name", "maskname", "v1")
_MOST_LINES = 10_000


class Definition(NamedTuple):
    place: str  # for errors
    name: str | None  # None: it is named after its labels, which are still one text
    labels: list[str]
    may_be_title: bool = False


class MaskDefinitions:
    """The masks as the user wrote them.

    They are read before the annotations, so that a mistake shows early, and then resolved against the labels there.
    """

    def __init__(self, definitions: list[Definition], source: str) -> None:
        if not definitions:
            raise InputError(f"{source}: there is no mask; give at least one, with the labels that it holds")
        self._definitions = definitions
        texts = {label for one in definitions for label in one.labels}
        self.mentioned = texts | {part for text in texts for part in _pieces(text)}

    @classmethod
    def from_option(cls, value: object) -> "MaskDefinitions":
        """Take masks given as ``"lof,lof+missense"``, as a list of such masks, or as a mapping from name to labels."""
        if isinstance(value, Mapping):
            pairs = ((name, labels.split(",") if isinstance(labels, str) else labels) for name, labels in value.items())
            return cls([Definition("masks", str(name), list(map(str, labels))) for name, labels in pairs], "masks")
        if not isinstance(value, str | list | tuple):
            raise InputError(f"--masks: {quoted(value)} cannot be used; give labels, as in lof,lof+missense")
        texts = [str(text).strip() for text in (value.split(",") if isinstance(value, str) else value)]
        return cls([Definition("--masks", None, [text]) for text in texts if text], "--masks")

    @classmethod
    def read(cls, source: object, limits: Limits) -> "MaskDefinitions":
        if not is_path(source):
            raise InputError(f"mask_def: a {type(source).__name__} cannot be read; give a path, or a mapping as masks")
        return cls(list(_lines(os.fspath(source), limits)), os.fspath(source))

    def resolve(self, labels: Collection[str], where: str, say: Say) -> dict[str, list[str]]:
        """The masks by name, in order, each with its labels.

        One file of masks serves every chromosome, so the file `where` may lack a label that is not misspelt.
        """
        masks: dict[str, list[str]] = {}
        for one in self._definitions:
            parts = [part for text in one.labels for part in _split(text, labels)]
            if (
                one.may_be_title
                and not masks
                and one is not self._definitions[-1]
                and not _similar_labels(parts, labels)
            ):
                line = f"{one.place} names no label of {where}, and is passed over as a title"
                say(f"  {line}" if plain_name(one.name or "") in _NAME_HEADERS else Caution(line))
                continue
            name = "+".join(dict.fromkeys(parts)) if one.name is None else one.name
            if not parts or not name:
                raise InputError(
                    f"{one.place}: the mask {quoted(name)} names no annotation; give a name, and then labels"
                )
            for absent in (part for part in parts if part not in labels):
                if meant := next((label for label in sorted({*labels} - {*parts}) if _is_typo(absent, label)), None):
                    raise InputError(
                        f"{one.place}: the mask {quoted(name)} names {quoted(absent)}, which no variant has in "
                        f"{where}; write {quoted(meant)} if that is meant, or leave it out"
                    )
            held = sorted(set(parts))
            if (one.name is not None or held not in masks.values()) and masks.setdefault(name, held) != held:
                raise InputError(f"{one.place}: the mask {quoted(name)} is there twice, with other labels; rename one")
        if lacking := sorted({label for held in masks.values() for label in held} - {*labels}):
            empty = [name for name, held in masks.items() if set(held) <= set(lacking)]
            say(
                Caution(
                    f"the masks name {examples(lacking, 12)}, which no variant has in {where}"
                    + f", so the rows of {examples(empty, 12)} are skipped" * bool(empty)
                    + f"; its labels are {examples(sorted(labels), 20)}"
                )
            )
        _report_unused(masks, labels, where, say)
        return dict(sorted(masks.items()))


def _lines(path: str, limits: Limits) -> Iterator[Definition]:
    numbered = False
    for number, text in read_lines(path, limits):
        if number > _MOST_LINES:
            raise InputError(f"{path}: it has over {_MOST_LINES:,} lines; give REGENIE's file of masks, one to a line")
        if not (fields := words(text)) or fields[0].startswith("#"):
            continue
        place = f"{path}, line {number}"
        is_header = len(fields) > 1 and plain_name(fields[0]) in _NAME_HEADERS
        if re.match(r'("")?[,;\t]', text):
            if not is_header:
                raise InputError(f"{place}: the mask has no name; give it one, or remove the line")
            numbered = True
        elif (numbered or re.match(r'"[0-9]+"\s"', text)) and len(fields) > 2 and fields[0].isdigit():
            fields = fields[1:]
        # A mask is a name and one list, so prose has more blanks. Anything else that names no label is a mistake.
        is_prose = len(re.sub(r"\s*[,;]\s*", ",", text).split()) > 2
        yield Definition(place, fields[0], fields[1:], is_header or is_prose)


def _pieces(text: str) -> list[str]:
    return [piece.strip() for piece in re.split(f"[{_JOINERS}]", text) if piece.strip()]


def _split(text: str, labels: Collection[str]) -> list[str]:
    """Split a mask's text into labels. A label may itself hold a sign that joins labels, as ``CADD:20`` does."""
    readings = [[text], *([part.strip() for part in text.split(mark) if part.strip()] for mark in _JOINERS)]
    for parts in readings:
        if parts and all(part in labels for part in parts):
            return parts
    return max([*readings[1:], _pieces(text)], key=lambda parts: sum(part in labels for part in parts))


def _similar_labels(texts: list[str], labels: Collection[str]) -> list[str]:
    by_plain = {label.casefold(): label for label in sorted(labels)}
    return [by_plain[found] for text in texts for found in difflib.get_close_matches(text.casefold(), by_plain, 1, 0.8)]


def _is_typo(written: str, label: str) -> bool:
    """Whether two labels differ by only a letter or two. Other digits make another label, as in CADD20 and CADD25."""
    matcher = difflib.SequenceMatcher(None, plain_name(written), plain_name(label))
    edits = sum(max(i2 - i1, j2 - j1) for kind, i1, i2, j1, j2 in matcher.get_opcodes() if kind != "equal")
    return edits <= 2 and matcher.ratio() >= 0.8 and re.sub(r"\D", "", written) == re.sub(r"\D", "", label)


def _report_unused(masks: dict[str, list[str]], labels: Collection[str], where: str, say: Say) -> None:
    used = {label for held in masks.values() for label in held}
    unused = sorted(set(labels) - used)
    say(f"Masks: {'; '.join(f'{name} holds {examples(held, 12)}' for name, held in masks.items())}")
    say(f"  {count_of(len(unused), 'label')} in no mask" + f": {examples(unused, 12)}" * bool(unused))
    plain = {label.casefold().strip("'. "): label for label in used}
    for label in unused:
        for part in re.split(r"[+;,&|]", label):
            if twin := plain.get(part.casefold().strip("'. ")):
                say(
                    Caution(
                        f"{where}: variants labelled {quoted(label)} are in no mask, though {quoted(twin)} is; "
                        "if they belong there, give them that one label, spelt alike"
                    )
                )
                return
