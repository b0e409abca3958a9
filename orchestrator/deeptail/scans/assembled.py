"""A study whose rows are picked from others: those that ``--only`` names, those of several traits, or of merged runs.

Each part stays whole, so a row is the same hypothesis as it is there.
"""

import difflib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import groupby
from typing import NamedTuple, Self

import numpy as np

from deeptail.engine.study import Loaded, Restore, Rows
from deeptail.scans.study import BaseStudy, ScanProvenance, ScanStudy
from deeptail_storage.errors import InputError
from deeptail_storage.fingerprint import array_fingerprint
from deeptail_storage.messages import Caution, Say, count_of, examples, quoted
from deeptail_storage.records import Arrays, Json, from_arrays, from_json, take, to_arrays

# What a row shows in a column that its part lacks, by the kind of dtype.
_BLANKS = {"O": "", "f": np.nan, "i": 0, "b": False}


@dataclass(frozen=True)
class Part:
    """How one of the studies is rebuilt from the assembled one."""

    arrays: dict[str, str]  # by its own name for each array, the name under which that is held
    settings: dict[str, Json]
    genotypes: list[str]  # the fingerprints of its files
    run: int  # the traits of one run share this number


@dataclass(frozen=True, kw_only=True)
class AssembledProvenance(ScanProvenance):
    parts: list[Part] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Origins:
    """Where each row of an assembled study is from."""

    part: np.ndarray
    part_row: np.ndarray


class Picked(NamedTuple):
    """Some rows of a study."""

    study: BaseStudy
    rows: np.ndarray
    suffix: str = ""  # for their names


class Assembled(BaseStudy):
    """Rows from several studies of one scan. An array that several of them have is held once."""

    provenance: AssembledProvenance

    def __init__(self, part_type: type[ScanStudy], arrays: Arrays, provenance: AssembledProvenance) -> None:
        super().__init__(arrays, provenance)
        self.part_type, self.kind, self.columns = part_type, part_type.kind, part_type.columns
        self.divisible, self.reading_settings = part_type.divisible, part_type.reading_settings
        self.origins = from_arrays(Origins, arrays)

    @classmethod
    def restore_parts(cls, part_type: type[ScanStudy], arrays: Arrays, stored: Mapping[str, Json]) -> Self:
        """As `Study.restore`, given the class of the parts."""
        return cls(part_type, arrays, from_json(AssembledProvenance, stored))

    @property
    def restorer(self) -> Restore:
        return partial(Assembled.restore_parts, self.part_type)

    @cached_property
    def parts(self) -> list[ScanStudy]:
        files, parts = {file.fingerprint: file for file in self.provenance.genotypes}, []
        for part in self.provenance.parts:
            arrays = {name: self.arrays[held] for name, held in part.arrays.items() if held in self.arrays}
            genotypes = [files[fingerprint] for fingerprint in part.genotypes]
            parts.append(self.part_type(arrays, ScanProvenance(settings=part.settings, genotypes=genotypes)))
            parts[-1].code = self.code
        return parts

    def load(self, indices: np.ndarray) -> Iterator[Loaded]:
        part, row, runs = self.origins.part, self.origins.part_row, [one.run for one in self.provenance.parts]
        family = part if self.rows.family is None else self.rows.family
        for (_, run), some in groupby(indices.tolist(), lambda index: (family[index], runs[part[index]])):
            rows = [(self.parts[number], row[list(own)]) for number, own in groupby(some, part.__getitem__)]
            traits = [one for one, its_run in zip(self.parts, runs, strict=True) if its_run == run]
            yield from self.part_type.load_family(rows, traits)

    def why_no_joint_null(self) -> str | None:
        return "it needs all rows of one run of compare, which share their permutations; use holm"

    @property
    def analysed_people(self) -> list[np.ndarray]:
        return [mask for part in self.parts for mask in part.analysed_people]

    def defining_arrays(self) -> Arrays:
        arrays = {"name": self.rows.name, **to_arrays(self.origins)}
        for number, part in enumerate(self.parts):
            arrays |= {f"part{number}_{name}": values for name, values in part.defining_arrays().items()}
        return arrays

    def result_columns(self, common: Mapping[str, np.ndarray], facts: np.ndarray, log_threshold: float) -> Arrays:
        columns: Arrays = {}
        for number, part in enumerate(self.parts):
            own = np.flatnonzero(self.origins.part == number)
            of_part = {name: values[own] for name, values in common.items()}
            for name, values in part.result_columns(of_part, facts[own], log_threshold).items():
                if name not in columns:
                    columns[name] = common[name].copy() if name in common else _blank(len(self.rows), values.dtype)
                columns[name][own] = values
        return columns

    def null_names(self, facts: np.ndarray) -> np.ndarray:
        return self.parts[0].null_names(facts)

    @property
    def names_variants(self) -> bool:
        return all(part.names_variants for part in self.parts)

    def variants_of(self, index: int) -> Arrays:
        return self.parts[self.origins.part[index]].variants_of(self.origins.part_row[index])


def assemble(
    picks: Sequence[Picked], provenance: ScanProvenance, *, of_one_run: bool = False, named: bool = False
) -> tuple[Assembled, np.ndarray]:
    """Join the picked rows. Returns the study, and for each of its rows its position among all that were picked.

    Picks `of_one_run` are its traits, and the rows of one unit are then packed together. `named` marks every row as
    one that the user asked for.
    """
    parts: list[tuple[ScanStudy, int]] = []  # each with the number of its run
    tables, count = [], 0
    for pick in picks:
        rows, origins = _take_rows(pick)
        rows = replace(rows, twin=np.where(rows.twin < 0, -1, rows.twin + count), named=rows.named | named)
        tables.append(to_arrays(rows) | to_arrays(replace(origins, part=origins.part + len(parts))))
        first_run = 0 if of_one_run or not parts else parts[-1][1] + 1
        parts += [(part, first_run + run) for part, run in _parts_of(pick.study)]
        count += len(rows)
    joined = {name: _concatenate(name, tables) for name in dict.fromkeys(name for own in tables for name in own)}
    rows = from_arrays(Rows, joined)
    keys = [rows.locality, np.repeat(np.arange(len(picks)), [len(pick.rows) for pick in picks])]
    if rows.family is not None:
        # The traits of a unit may differ in its first variant, and so in their order.
        units, family = np.unique(rows.columns["unit"].astype(str), return_inverse=True)
        earliest = np.full(len(units), np.iinfo(np.int64).max)
        np.minimum.at(earliest, family, rows.locality)
        rows, keys = replace(rows, family=family), keys + [family, earliest[family]] * of_one_run
    rows, order = replace(rows, locality=np.argsort(np.lexsort(keys))).sort_by_name()
    held, described = _hold_arrays(parts)
    files = {file.fingerprint: file for part, _ in parts for file in part.provenance.genotypes}
    whole = replace(AssembledProvenance(**vars(provenance)), parts=described, genotypes=list(files.values()))
    arrays = to_arrays(rows) | to_arrays(take(from_arrays(Origins, joined), order)) | held
    study = Assembled(type(parts[0][0]), arrays, whole)
    study.code = picks[0].study.code
    return study, order


def _parts_of(study: BaseStudy) -> list[tuple[ScanStudy, int]]:
    """The studies that it is made of, each with the number of its run."""
    if isinstance(study, Assembled):
        return [(part, described.run) for part, described in zip(study.parts, study.provenance.parts, strict=True)]
    assert isinstance(study, ScanStudy)
    return [(study, 0)]


def _take_rows(pick: Picked) -> tuple[Rows, Origins]:
    study, picked, suffix = pick
    rows = take(study.rows, picked)
    # A twin whose original is left behind is computed itself.
    place = np.full(len(study.rows) + 1, -1)
    place[picked] = np.arange(len(picked))
    rows = replace(rows, name=rows.name + suffix, locality=rows.locality.astype(np.int64), twin=place[rows.twin])
    if isinstance(study, Assembled):
        return rows, take(study.origins, picked)
    return rows, Origins(np.zeros(len(picked), np.int32), picked)


def _blank(count: int, dtype: np.dtype) -> np.ndarray:
    return np.full(count, _BLANKS[dtype.kind], dtype)


def _concatenate(name: str, tables: list[Arrays]) -> np.ndarray:
    """One column of several tables, blank in those that lack it."""
    dtype = next(own[name].dtype for own in tables if name in own)
    return np.concatenate([own.get(name, _blank(len(own["name"]), dtype)) for own in tables])


def _hold_arrays(parts: list[tuple[ScanStudy, int]]) -> tuple[Arrays, list[Part]]:
    """Name the arrays of all parts for storing, with one name for equal arrays."""
    held: Arrays = {}
    digests: dict[int, str] = {}
    seen: dict[tuple[str, str], str] = {}
    described = []
    for number, (study, run) in enumerate(parts):
        names = {}
        for name, values in study.arrays.items():
            if len(parts) > 1 and id(values) not in digests:
                digests[id(values)] = array_fingerprint(values)
            names[name] = seen.setdefault((name, digests.get(id(values), "")), f"part{number}_{name}")
            held.setdefault(names[name], values)
        genotypes = [file.fingerprint for file in study.provenance.genotypes]
        described.append(Part(names, study.provenance.settings, genotypes, run))
    return held, described


def match_names(names: Sequence[str], *columns: np.ndarray | None) -> tuple[np.ndarray, list[str]]:
    """Mark the rows that have one of the `names` in any of the `columns`. Also returns the names that none has."""
    given = [column for column in columns if column is not None]
    wanted, marked, found = set(names), np.zeros(len(given[0]), bool), set()
    for column in given:
        for row, text in enumerate(column.tolist()):
            # Names that repeat in an input have gained a mark after @.
            if matched := wanted.intersection((text, text.partition("@")[0])):
                marked[row] = True
                found |= matched
    return marked, [name for name in names if name not in found]


def unknown_rows(unknown: Sequence[str], names: np.ndarray, symbols: np.ndarray | None) -> InputError:
    """The error for names in ``--only`` that no row has, with the nearest name that one does have."""
    known = [*names, *(() if symbols is None else symbols)]
    alike = [text for text in known if text.casefold() == unknown[0].casefold()]
    alike = alike or difflib.get_close_matches(unknown[0], known)
    hint = f"did you mean {quoted(alike[0])}?" if alike else f"rows have names like {examples(known)}"
    return InputError(f"--only: no row is named {examples(unknown, 8)}; {hint}")


def pick_named_rows(study: BaseStudy, names: list[str], say: Say) -> Assembled:
    """Keep the rows that ``--only`` names, by their own names, their units' or their symbols."""
    rows = study.rows
    marked, unknown = match_names(names, rows.name, rows.columns.get("unit"), rows.columns.get("symbol"))
    if unknown:
        raise unknown_rows(unknown, rows.name, rows.columns.get("symbol"))
    if (skipped := np.flatnonzero(marked & (rows.skip != ""))).size:
        cause = f"{rows.name[skipped[0]]} cannot be tested: {rows.skip[skipped[0]]}"
        if len(skipped) == marked.sum():
            raise InputError(f"--only: {cause}; name another row, or change the filters")
        say(Caution(f"{count_of(len(skipped), 'row')} of --only skipped; {cause}"))
    count = int(marked.sum()) - len(skipped)
    say(f"--only: {count_of(count, 'row')} to test. The corrections count no others, so they are not the whole scan's")
    provenance = replace(study.provenance, settings=study.provenance.settings | {"only": list(names)})
    return assemble([Picked(study, np.flatnonzero(marked))], provenance, named=True)[0]
