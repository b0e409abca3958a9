"""Matching the people that a file names to the samples of the genotypes or of the expression table.

Programs write one person in several ways: with a family ID, with 0 or a copy of the ID in its place, or as FID_IID.
One file may mix these, so each row is matched by itself.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from deeptail_storage.errors import InputError
from deeptail_storage.messages import count_of, examples, quoted
from deeptail_storage.tables.cells import plain_id

_NO_FAMILY = "0"
_SPELLINGS_OF_NO_FAMILY = {"", "0", "-9", ".", "na"}
_LEADING_ZEROS = re.compile(r"(?<![^ ])0+(?=[0-9])")

Person = tuple[str, str]  # the family ID and the ID


@dataclass
class Samples:
    """The samples of the genotypes or of the expression table, to which other tables are joined."""

    source: str
    ids: np.ndarray
    families: np.ndarray | None = None
    # Columns of an expression table that were not taken as samples, each with the error for listing it as one.
    unusable: dict[str, str] = field(default_factory=dict)
    annotation: pd.DataFrame | None = None  # what the source itself says of them


class Matches(NamedTuple):
    samples: np.ndarray  # for each row of the file, its sample or −1
    by: str  # "FID and IID", "FID_IID", or empty if the ID alone was used
    respelled: list[tuple[str, str]]  # IDs as the file has them, and as the samples do


class Matcher:
    """Finds the `samples` that the IDs in another file refer to."""

    def __init__(self, samples: Samples) -> None:
        self.samples = samples
        self._ids = {*samples.ids, *samples.unusable}
        self._folded = _by_folded_case(self._ids)

    def spelling(self, cell: str) -> str:
        """An ID as the samples spell it. In the header of an expression table, R makes X01.a of 01-a."""
        if (cell := plain_id(cell)) in self._ids or not cell:
            return cell
        if cell.endswith(".0") and cell[:-2] in self._ids:  # as pandas writes whole numbers beside a missing one
            return cell[:-2]
        if self.samples.families is not None:
            return self._folded.get(cell.casefold(), cell)
        as_r = re.sub(r"[^\w.]", ".", cell if re.match(r"[^\W\d_]|\.(?![0-9])", cell) else f"X{cell}")
        if as_r in self._ids:
            return as_r
        return self._folded.get(cell.casefold()) or self._folded.get(as_r.casefold(), cell)

    def count_known(self, cells: Iterable[str]) -> int:
        """Count the samples that these cells may name. This is how a file's column of IDs is found."""
        names = set(map(self.spelling, cells))
        return len(names & self._ids) or len(names & self._other_names)

    def may_name(self, fields: list[str]) -> bool:
        """Whether a line of a file may be a sample's, and so is no header or title."""
        endings = [own for _, own in _splits(fields[0])] if len(fields) == 1 else []
        return self.count_known([*fields, "_".join(fields[:2]), *endings]) > 0

    def is_pair(self, family: str, own: str) -> bool:
        """Whether two cells are a sample's family and ID, in any way that programs write these."""
        own = self.spelling(own)
        is_filler = family in (_NO_FAMILY, own) and self.count_known([own])
        return bool(is_filler) or (family, own) in self._people or f"{family}_{own}" in self._ids

    def is_family_of_others(self, name: str) -> bool:
        """Whether a name is the family ID of a sample who has another ID."""
        return name in self._families

    @cached_property
    def _people(self) -> set[Person]:
        return set(_people(self.samples.families, self.samples.ids))

    @cached_property
    def _families(self) -> set[str]:
        return {family for family, own in self._people if family != own}

    @cached_property
    def _other_names(self) -> set[str]:
        if self.samples.families is None:
            return set()
        pasted = self.samples.families + "_" + self.samples.ids
        return {*pasted, *(own for name in self.samples.ids for _, own in _splits(name))}

    def match(self, source: str, ids: np.ndarray, families: np.ndarray | None, *, pasted: bool = False) -> Matches:
        """Match the rows of the file `source`. With `pasted`, its IDs are known to be FID_IID."""
        samples, spelled = self.samples, _respell(ids, self.spelling)
        respelled = [(old, new) for old, new in zip(ids, spelled, strict=True) if old != new]
        if unusable := sorted(samples.unusable.keys() & set(spelled)):
            raise InputError(samples.unusable[unusable[0]])
        has_families = samples.families is not None
        ours, theirs = _people(samples.families, samples.ids), _people(families if has_families else None, spelled)
        if len(set(ours)) < len(ours):
            raise InputError(
                f"{samples.source}: the sample {quoted(_name(Counter(ours).most_common(1)[0][0]))} is listed twice; "
                "give each its own ID"
            )
        by = ""
        if has_families:
            folded = _by_folded_case({family for family, _ in ours})
            theirs = [(folded.get(family.casefold(), family), own) for family, own in theirs]
            as_written = ours, theirs
            ours, theirs = _split_joined_ids(ours, theirs, pasted=False), _split_joined_ids(theirs, ours, pasted=pasted)
            by = "FID_IID" if (ours, theirs) != as_written else ""
        place = {person: number for number, person in enumerate(ours)}
        found = np.array([place.get(person, -1) for person in theirs], np.int64)
        if not by and has_families and families is not None and (found >= 0).all():
            by = "FID and IID"
        if (found < 0).any():
            were_by_pair = np.count_nonzero(found >= 0)
            self._match_by_id(source, ours, theirs, found)
            self._refuse_lost_zeros(source, ours, theirs, found)
            if not by and has_families and families is not None and 0 < were_by_pair == np.count_nonzero(found >= 0):
                by = "FID and IID"
        return Matches(found, by, respelled)

    def _match_by_id(self, source: str, ours: list[Person], theirs: list[Person], found: np.ndarray) -> None:
        """Fill in `found` for the rows whose ID is a sample's, though the family is written otherwise."""
        holders = defaultdict(list)
        for number, (_, own) in enumerate(ours):
            holders[own].append(number)
        listed = Counter(own for family, own in set(theirs) if family != _NO_FAMILY)
        ids = holders.keys() | listed.keys()
        # Where IDs often repeat, as 1, 2 and 3 in every family, the same ID in another family is another person.
        are_unique = 10 * sum(len(holders.get(own, ())) > 1 or listed[own] > 1 for own in ids) < len(ids)

        def has_family(person: Person) -> bool:
            return person[0] != _NO_FAMILY and not (are_unique and person[0] == person[1])

        taken = set(found.tolist())
        agreeing = [theirs[row] for row in np.flatnonzero(found >= 0).tolist()]
        families_agree = any(map(has_family, agreeing))
        zero_is_a_family = not are_unique and any(family == _NO_FAMILY for family, _ in agreeing)
        conflicts = []
        for row in np.flatnonzero(found < 0).tolist():
            person = theirs[row]
            free = [number for number in holders.get(person[1], ()) if number not in taken]
            if not free or (zero_is_a_family and families_agree and len(holders[person[1]]) > 1):
                continue
            if len(holders[person[1]]) > 1:
                if not has_family(person):
                    raise InputError(
                        f"{source}: IDs repeat in {self.samples.source}, so {quoted(person[1])} alone does not name a "
                        "sample; add an FID column with the families of that file"
                    )
            elif not (has_family(person) and has_family(ours[free[0]])) or (are_unique and not families_agree):
                found[row] = free[0]
            elif are_unique:
                conflicts.append((person, ours[free[0]]))
        if conflicts:
            (family, own), (our_family, _) = conflicts[0]
            raise InputError(
                f"{source}: most family IDs agree with {self.samples.source}, but not those of "
                f"{count_of(len(conflicts), 'person', 'people')}: {quoted(own)} is in the family {quoted(family)} here "
                f"and in {quoted(our_family)} there; if they are the same people mend the FID or write 0 for it, "
                "and otherwise delete their rows"
            )

    def _refuse_lost_zeros(self, source: str, ours: list[Person], theirs: list[Person], found: np.ndarray) -> None:
        """Refuse IDs that differ only by leading zeros.

        A spreadsheet turns 0042 into 42 and leaves 1042 alone, so that only some people would match.
        """

        def without_zeros(person: Person) -> str:
            return _LEADING_ZEROS.sub("", _name(person) if ids_repeat else person[1])

        ids_repeat, taken = len({own for _, own in ours}) < len(ours), set(found.tolist())
        left = {without_zeros(person): person for number, person in enumerate(ours) if number not in taken}
        unmatched = (theirs[row] for row in np.flatnonzero(found < 0).tolist())
        pairs = [(person, left[key]) for person in unmatched if (key := without_zeros(person)) in left]
        if pairs := [(one, other) for one, other in pairs if ids_repeat or one[1] != other[1]]:
            here, there = (examples(map(_name, side)) for side in zip(*pairs, strict=True))
            raise InputError(
                f"{source}: it has {here} where {self.samples.source} has {there}, so leading zeros seem to be lost; "
                "use the same IDs in both (they are text, so 001 is not 1)"
            )


def no_sample_shared(source: str, ids: Iterable[str], samples: Samples) -> str:
    return (
        f"{source}: no sample is shared with {samples.source}, whose IDs are like {examples(samples.ids)} where these "
        f"are like {examples(ids)}; use the same IDs in both (they are text, so 001 is not 1)"
    )


def _people(families: np.ndarray | None, ids: np.ndarray) -> list[Person]:
    if families is None:
        return [(_NO_FAMILY, own) for own in ids]
    return [
        (_NO_FAMILY if family.casefold() in _SPELLINGS_OF_NO_FAMILY else family, own)
        for family, own in zip(families, ids, strict=True)
    ]


def _name(person: Person) -> str:
    return person[1] if person[0] == _NO_FAMILY else " ".join(person)


def _splits(name: str) -> Iterator[Person]:
    """Every way to cut a name at an underscore into a family ID and an ID."""
    return ((name[: mark.start()], name[mark.end() :]) for mark in re.finditer("_", name))


def _split_joined_ids(people: list[Person], others: list[Person], *, pasted: bool) -> list[Person]:
    """Split the IDs that are FID_IID, where the IID is one of the `others`.

    The family must be the other's, 0 or the ID again. Once any ID is known to be pasted, it may be anything, as long
    as only one way of splitting fits.
    """
    ids = {own for _, own in others}
    choices = {
        row: splits
        for row, (family, name) in enumerate(people)
        if "_" in name and name not in ids and family in (_NO_FAMILY, name)
        if (splits := [person for person in _splits(name) if person[1] in ids])
    }
    if not choices:
        return people
    known, split = set(others), list(people)
    sure = {
        row: fitting[0]
        for row, splits in choices.items()
        if (fitting := [one for one in splits if one in known] or [one for one in splits if one[0] in ("0", one[1])])
    }
    likely = {row: splits[0] for row, splits in choices.items() if len(splits) == 1} if pasted or sure else {}
    # A person who is also there under the plain ID, as P1 beside P1_P1 or rerun_P1, is somebody else.
    plain = {own for _, own in people}
    for row, person in (likely | sure).items():
        if person[1] not in plain or (person in known and person[0] != _NO_FAMILY):
            split[row] = person
    return split


def _by_folded_case(names: Collection[str]) -> dict[str, str]:
    """Map from lower case back to each name that no other equals when case is ignored."""
    counts = Counter(name.casefold() for name in names)
    return {folded: name for name in names if counts[folded := name.casefold()] == 1}


def _respell(names: np.ndarray, spell: Callable[[str], str]) -> np.ndarray:
    """Apply `spell` to the names, except where it would make two different names equal."""
    spellings = {name: spell(name) for name in set(names)}
    counts = Counter(spellings.values())
    return np.array([name if counts[spellings[name]] > 1 else spellings[name] for name in names], object)
