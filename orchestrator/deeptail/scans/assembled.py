"""A study whose rows are picked from others: those that ``--only`` names, those of several traits, or of merged runs.

Each part stays whole, so a row is the same hypothesis as it is there.
"""

import difflib
import pkgutil
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from deeptail.engine.study import Loaded, Study
from deeptail_storage.errors import InputError
from deeptail_storage.fingerprint import array_fingerprint
from deeptail_storage.messages import Caution, Say, counted, examples, quoted

_OF_ROWS = ("cost", "skip", "named")
_BLANKS = {"O": "", "f": np.nan, "i": 0, "b": False}


class Picked(NamedTuple):
    study: Study
    rows: np.ndarray
    suffix: str = ""  # of their names


class Assembled(Study):
    """``part`` and ``part_row`` say where each row is from.

    The attribute ``parts`` has each part's settings, the fingerprints of its genotypes, and the names under which its
    arrays are held here. An array that several parts have is held once.
    """

    def __init__(self, arrays: dict[str, np.ndarray], attributes: dict[str, Any]) -> None:
        self._kind: type[Study] = pkgutil.resolve_name("deeptail.scans.studies:STUDIES")[attributes["kind"]]
        vars(self).update(kind=self._kind.kind, added=self._kind.added, probes=self._kind.probes)
        super().__init__(arrays, attributes)

    @cached_property
    def parts(self) -> list[Study]:
        files, parts = {file["fingerprint"]: file for file in self.attributes["genotypes"]}, []
        for part in self.attributes["parts"]:
            arrays = {name: self.arrays[held] for name, held in part["arrays"].items() if held in self.arrays}
            genotypes = [files[fingerprint] for fingerprint in part["genotypes"]]
            parts.append(self._kind(arrays, {"settings": part["settings"], "genotypes": genotypes}))
            parts[-1].code = self.code
        return parts

    def load(self, indices: np.ndarray) -> Iterator[Loaded]:
        part, row, runs = self.arrays["part"], self.arrays["part_row"], [one["run"] for one in self.attributes["parts"]]
        family = self.arrays.get("family", part)
        for (_, run), some in groupby(indices.tolist(), lambda index: (family[index], runs[part[index]])):
            rows = [(self.parts[number], row[list(own)]) for number, own in groupby(some, part.__getitem__)]
            yield from self._kind.load_family(
                rows, [one for one, of in zip(self.parts, runs, strict=True) if of == run]
            )

    def lead_names(self, leads: np.ndarray) -> np.ndarray | None:
        names, has_any = np.full(len(leads), "", object), False
        for number, part in enumerate(self.parts):
            if (found := part.lead_names(leads[own := self.arrays["part"] == number])) is not None:
                names[own], has_any = found, True
        return names if has_any else None

    def variants_of(self, index: int) -> dict[str, np.ndarray] | None:
        return self.parts[self.arrays["part"][index]].variants_of(self.arrays["part_row"][index])

    @classmethod
    def joint_misfit(cls, settings: Mapping[str, Any]) -> str | None:
        return "it needs all rows of one run of compare, which share their permutations; use holm"


def assemble(
    picks: Sequence[Picked], attributes: Mapping[str, Any], *, alongside: bool = False
) -> tuple[Assembled, np.ndarray]:
    """The study, and for each of its rows the place that it had among all that were picked.

    Parts that lie `alongside` each other are the traits of one run, and rows of one unit are then packed together.
    """
    columns = [_rows_of(pick) for pick in picks]
    parts: list[tuple[Study, int]] = []
    count = 0
    for (study, _, _), own in zip(picks, columns, strict=True):
        first_run = 0 if alongside or not parts else parts[-1][1] + 1
        own["part"] += len(parts)
        own["twin"] = np.where(own["twin"] < 0, -1, own["twin"] + count)
        if isinstance(study, Assembled):
            runs = [first_run + part["run"] for part in study.attributes["parts"]]
            parts += zip(study.parts, runs, strict=True)
        else:
            parts.append((study, first_run))
        count += len(own["name"])
    rows = {name: _joined(name, columns) for name in dict.fromkeys(name for own in columns for name in own)}
    picked_from = np.repeat(np.arange(len(picks)), [len(own["name"]) for own in columns])
    keys = [rows["locality"], picked_from]
    if "family" in rows:
        # The traits of a unit may differ in its first variant, and so in their order.
        units, rows["family"] = np.unique(rows["column_unit"].astype(str), return_inverse=True)
        earliest = np.full(len(units), np.iinfo(np.int64).max)
        np.minimum.at(earliest, rows["family"], rows["locality"])
        keys += [rows["family"], earliest[rows["family"]]] * alongside
    rows["locality"] = np.argsort(np.lexsort(keys))
    order = np.argsort(rows["name"], kind="stable")
    rows = {name: values[order] for name, values in rows.items()}
    rows["twin"] = np.where(rows["twin"] < 0, -1, np.argsort(order)[rows["twin"]])
    held, described = _held(parts)
    files = {file["fingerprint"]: file for study, _ in parts for file in study.attributes["genotypes"]}
    whole = {**attributes, "kind": picks[0].study.kind, "parts": described, "genotypes": list(files.values())}
    study = Assembled(rows | held, whole)
    study.code = picks[0].study.code
    return study, order


def _rows_of(pick: Picked) -> dict[str, np.ndarray]:
    arrays, rows = pick.study.arrays, pick.rows
    own = {name: arrays[name][rows] for name in arrays if name in (*_OF_ROWS, "family") or name.startswith("column_")}
    own |= {"name": arrays["name"][rows] + pick.suffix, "locality": arrays["locality"][rows].astype(np.int64)}
    is_assembled = isinstance(pick.study, Assembled)
    own["part"] = arrays["part"][rows] if is_assembled else np.zeros(len(rows), np.int32)
    own["part_row"] = arrays["part_row"][rows] if is_assembled else rows
    # A twin whose original is left behind is computed itself.
    place = np.full(len(arrays["name"]) + 1, -1)
    place[rows] = np.arange(len(rows))
    return own | {"twin": place[arrays["twin"][rows]] if "twin" in arrays else np.full(len(rows), -1)}


def _joined(name: str, columns: list[dict[str, np.ndarray]]) -> np.ndarray:
    dtype = next(own[name].dtype for own in columns if name in own)
    return np.concatenate([own.get(name, np.full(len(own["name"]), _BLANKS[dtype.kind], dtype)) for own in columns])


def _held(parts: list[tuple[Study, int]]) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
    held: dict[str, np.ndarray] = {}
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
        genotypes = [file["fingerprint"] for file in study.attributes["genotypes"]]
        described.append(
            {"arrays": names, "settings": study.attributes["settings"], "genotypes": genotypes, "run": run}
        )
    return held, described


def answering_to(arrays: Mapping[str, np.ndarray], names: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Marks the rows with one of the names as their own, their unit's or their symbol; and the names left over."""
    wanted, marked, found = set(names), np.zeros(len(arrays["name"]), bool), set()
    for column in filter(arrays.__contains__, ("name", "column_unit", "column_symbol")):
        for row, text in enumerate(arrays[column].tolist()):
            # Names that repeat in an input have gained a mark after @.
            if matched := wanted.intersection((text, text.partition("@")[0])):
                marked[row] = True
                found |= matched
    return marked, [name for name in names if name not in found]


def unknown_rows(names: Sequence[str], arrays: Mapping[str, np.ndarray]) -> InputError:
    known = [text for column in ("name", "column_symbol") for text in arrays.get(column, ())]
    alike = [text for text in known if text.casefold() == names[0].casefold()] or difflib.get_close_matches(
        names[0], known
    )
    hint = f"did you mean {quoted(alike[0])}?" if alike else f"rows have names like {examples(known)}"
    return InputError(f"--only: no row is named {examples(names, 8)}; {hint}")


def named_rows(study: Study, names: list[str], say: Say) -> Assembled:
    """The rows of ``--only``."""
    marked, unknown = answering_to(study.arrays, names)
    if unknown:
        raise unknown_rows(unknown, study.arrays)
    notes = study.arrays.get("skip", np.full(len(marked), ""))
    if (skipped := np.flatnonzero(marked & (notes != ""))).size:
        cause = f"{study.arrays['name'][skipped[0]]} cannot be tested: {notes[skipped[0]]}"
        if len(skipped) == marked.sum():
            raise InputError(f"--only: {cause}; name another row, or change the filters")
        say(Caution(f"{counted(len(skipped), 'row')} of --only skipped; {cause}"))
    count = int(marked.sum()) - len(skipped)
    say(f"--only: {counted(count, 'row')} to test. The corrections count no others, so they are not the whole scan's")
    attributes = study.attributes | {"settings": study.attributes["settings"] | {"only": names}}
    picked = assemble([Picked(study, np.flatnonzero(marked))], attributes)[0]
    picked.arrays["named"] = np.ones(int(marked.sum()), bool)
    return picked
