"""REGENIE's leave-one-chromosome-out predictions: its ``_pred.list``, and the ``.loco`` file of each trait."""

import os
import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from deeptail_storage.errors import InputError
from deeptail_storage.genotypes.genome import Numbering
from deeptail_storage.messages import Say, count_of, examples, quoted
from deeptail_storage.samples.people import Matcher, Samples, no_sample_shared
from deeptail_storage.tables.cells import Rows
from deeptail_storage.tables.table import is_path
from deeptail_storage.tables.text import FilePath, Limits, read_lines

_REMEDY = "give the _pred.list file of REGENIE's step 1"


@dataclass
class Predictions:
    source: str
    chromosomes: np.ndarray  # codes, ascending
    values: np.ndarray  # chromosomes by samples, with NaN for a sample that has none

    @property
    def present(self) -> np.ndarray:
        return ~np.isnan(self.values).any(axis=0)


class PredictionList:
    """REGENIE's ``_pred.list`` file, in which each line has a trait and the path of its predictions."""

    def __init__(self, path: FilePath, limits: Limits) -> None:
        if not is_path(path):
            raise InputError(f"pred: a {type(path).__name__} cannot be read; {_REMEDY}")
        self.source, self._limits = os.fspath(path), limits
        self._files: dict[str, str] = {}
        for number, line in read_lines(path, limits):
            trait, *rest = (field.strip(' \t",;') for field in re.split(r"[\s,;]+", line.strip(), maxsplit=1))
            if trait == "FID_IID":
                raise InputError(f"{path}: these are the predictions of one trait; {_REMEDY}, which names such files")
            if trait and not (rest and rest[0]):
                raise InputError(f"{path}, line {number}: there is no path after {quoted(trait)}; {_REMEDY}")
            if trait and self._files.setdefault(trait, rest[0]) != rest[0]:
                raise InputError(
                    f"{path}, line {number}: {quoted(trait)} is listed twice; keep one line for each trait"
                )

    def read(self, trait: str, samples: Samples, numbering: Numbering, say: Say) -> Predictions:
        path = self._path_of(trait)
        lines = read_lines(path, self._limits)
        number, header = next(lines, (1, ""))
        label, *names = header.split() or [""]
        if label != "FID_IID":
            raise InputError(
                f"{path}, line {number}: it does not start with FID_IID; give the .loco file as REGENIE wrote it"
            )
        places, found = _places(path, names, samples), {}
        for number, line in lines:
            chromosome, *cells = line.split()
            if len(cells) != len(names):
                raise InputError(
                    f"{path}, line {number}: there are {len(cells):,} predictions for "
                    f"{count_of(len(names), 'sample')}, so the file is cut short or damaged; copy it again"
                )
            if (code := numbering.code(chromosome)) in found:
                raise InputError(f"{path}, line {number}: chromosome {chromosome} is there twice; copy the file again")
            row = Rows(
                path, [f"chromosome {chromosome}"], {0: pa.array(cells, pa.string())}, np.full(len(cells), number)
            )
            row.refuse(np.isinf(values := row.numbers(0)), 0, "is not a finite number; run step 1 again")
            found[code] = np.append(values, np.nan)[places].astype(np.float32)
        if not found:
            raise InputError(f"{path}: it has no line of predictions; check that it was written completely")
        codes = sorted(found)
        say(
            f"Predictions {path}: {count_of(len(codes), 'chromosome')}, {np.count_nonzero(places >= 0):,} samples found"
        )
        return Predictions(path, np.array(codes), np.array([found[code] for code in codes]))

    def _path_of(self, trait: str) -> str:
        """Find a trait's file, also beside the list: REGENIE writes absolute paths, which go stale when files move."""
        named = [name for name in self._files if name.casefold() == trait.casefold()]
        if trait not in named and len(named) != 1:
            raise InputError(
                f"{self.source}: it has no line for {quoted(trait)}, only for {examples(self._files, 8)}; "
                "run step 1 for that trait, under that name"
            )
        given, folder = self._files[trait if trait in named else named[0]], os.path.dirname(self.source)
        candidates = os.path.join(folder, given), given, os.path.join(folder, os.path.basename(given))
        if (path := next(filter(os.path.exists, candidates), None)) is None:
            raise InputError(f"{self.source}: it names {given}, which is not there; put that file beside this one")
        return path


def _places(path: str, names: list[str], samples: Samples) -> np.ndarray:
    """Each sample's index among the names in a .loco file's header, or -1."""
    owners = Matcher(samples).match(path, np.array(names, object), None, pasted=True).samples
    if not len(matched := np.flatnonzero(owners >= 0)):
        raise InputError(no_sample_shared(path, names, samples))
    if len(set(names)) < len(names) or len(set(owners[matched])) < len(matched):
        raise InputError(f"{path}: a sample is named twice in its first line; run step 1 with distinct IDs")
    places = np.full(len(samples.ids), -1)
    places[owners[matched]] = matched
    return places
