"""Genotypes in a format whose library decodes a whole variant at a time, for all people."""

import contextlib
import importlib
from abc import abstractmethod
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from types import ModuleType
from typing import ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from deeptail_storage.errors import InputError
from deeptail_storage.genotypes.panel import Layout
from deeptail_storage.genotypes.source import GenotypeSource, Moments, Variants, pieces

Reader = TypeVar("Reader")  # a format's open file

# The most dosages that are cached, and the most that one request may hold. A larger one takes several passes.
_KEPT_CELLS, _HELD_CELLS = 1 << 25, 1 << 26
_ROUNDING = 0.011  # of dosages that were printed with two decimals
POLYPLOID = (
    "it has polyploid calls, of more than two alleles, and only haploid and diploid ones can be tested; "
    "leave those records out, or give the dosages alone, on a scale from 0 to 2"
)


class UnreadableError(Exception):
    """An undamaged file holds something that is not supported. `damage_in` adds the file's name to the message."""


def library(name: str, path: str) -> ModuleType:
    """Import the optional package that the file at `path` needs, or tell the user how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"{path}: this format needs the package {name}, of the extra genotypes; pip install 'deeptail[genotypes]'"
        ) from None


@contextlib.contextmanager
def damage_in(path: str) -> Iterator[None]:
    """Turn any error in reading `path` into an `InputError` that names the file.

    The genotype libraries raise errors of any class for a file that is truncated or of another format.
    """
    try:
        yield
    except (InputError, MemoryError):
        raise
    except UnreadableError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"{path}: cannot be read ({error.strerror}); check the disk and its permissions") from None
        cause = " ".join(str(error).split())[:150] or type(error).__name__
        raise InputError(
            f"{path}: it is cut short, damaged or of another format ({cause}); copy or write it again"
        ) from None


class Sites(NamedTuple):
    """The variants to decode from one file, in the file's order."""

    records: np.ndarray  # numbered within the file
    alleles: np.ndarray  # the record's allele that is counted, from 1
    addresses: np.ndarray


class Decoded(NamedTuple):
    """The arrays that a decoder fills in, with a row for each variant and a column for each person."""

    dosages: np.ndarray
    single: np.ndarray  # the person has one copy of the chromosome, and a dosage of at most 1


class DecodedSource(GenotypeSource, Generic[Reader]):
    """The base of sources that decode whole variants. A format implements `_open` and `_decode`.

    One file is open at a time, and it stays open while the source lives, since opening may take seconds.
    """

    # If the format states ploidy, a record in which all are diploid is trusted, as in the pseudoautosomal regions of X.
    states_ploidy: ClassVar[bool] = True

    def __init__(self, paths: Sequence[str], layout: Layout) -> None:
        self._paths, self._layout = paths, layout
        self.people = len(layout["is_male"])
        self._starts = np.append(0, np.cumsum(layout["bed_sizes"]))
        self._splits = layout["split_rows"]
        self._split_records = self._splits - np.arange(len(self._splits)) - 1
        self._first_records = self._starts - self._splits.searchsorted(self._starts)
        self._file = -1
        self._reader: Reader  # of that file, once one is open
        self._cache: OrderedDict[int, np.ndarray] = OrderedDict()

    @abstractmethod
    def _open(self, file: int) -> Reader: ...

    @abstractmethod
    def _decode(self, reader: Reader, sites: Sites, out: Decoded) -> None: ...

    def blocks(self, variants: Variants, people: np.ndarray, step: int) -> Iterator[np.ndarray]:
        batch = step * max(_HELD_CELLS // (len(variants) * step), 1)
        for first in range(0, len(people), batch):
            some = people[first : first + batch]
            columns = slice(some[0], some[-1] + 1) if some[-1] - some[0] + 1 == len(some) else some
            held = np.empty((len(variants), len(some)), np.float32)
            for part in pieces(len(variants), self.people):
                for row, dosages in zip(held[part], self._cached_dosages(variants[part]), strict=True):
                    row[:] = dosages[columns]
            for row in np.flatnonzero(variants.flipped):
                np.subtract(2, held[row], out=held[row])
            yield from (held[:, start : start + step] for start in range(0, len(some), step))

    def moments_among(self, variants: Variants, groups: Sequence[np.ndarray]) -> list[Moments]:
        """The moments in each group of people. Those of a large group are the total less the rest, which is cheaper."""
        others = [np.setdiff1d(np.arange(self.people), people, assume_unique=True) for people in groups]
        counts = np.empty((len(groups), len(variants), 7))
        for part in pieces(len(variants), self.people):
            dosages, whole = self._read(variants[part]).dosages, None
            for found, people, rest in zip(counts, groups, others, strict=True):
                if len(rest) < len(people):
                    whole = Moments.of(dosages).counts if whole is None else whole
                    found[part] = whole - Moments.of(dosages.take(rest, axis=1)).counts if len(rest) else whole
                else:
                    found[part] = Moments.of(dosages.take(people, axis=1)).counts
        counts[:, variants.flipped] = counts[:, variants.flipped, ::-1]
        return list(map(Moments, counts))

    def sexes(self, rows: np.ndarray) -> np.ndarray:
        """Infer sexes (1 male, 2 female, 0 unknown) from the ploidy of these variants of X.

        A variant at which nobody has one copy is uninformative.
        """
        single, called = np.zeros((2, self.people), int)
        for part in pieces(len(rows), self.people):
            found = self._read(Variants.as_stored(rows[part]))
            informative = ~np.isnan(found.dosages) & found.single.any(axis=1, keepdims=True)
            single, called = single + (found.single & informative).sum(axis=0), called + informative.sum(axis=0)
        is_male = 2 * single > called
        return np.where(is_male, 1, 2 * (called > 0) * is_male.any()).astype(np.int8)

    def _cached_dosages(self, variants: Variants) -> list[np.ndarray]:
        """Each variant's dosages for all people, from the cache where possible."""
        keys, kept = (2 * variants.rows.astype(np.int64) + variants.haploid).tolist(), self._cache
        if lacking := [place for place, key in enumerate(keys) if key not in kept]:
            kept.update(zip([keys[place] for place in lacking], self._read(variants[lacking]).dosages, strict=True))
        found = [kept[key] for key in keys]
        while len(kept) * self.people > _KEPT_CELLS:
            kept.popitem(last=False)
        return found

    def _read(self, variants: Variants) -> Decoded:
        """Decode the dosages of the first alleles, with haploid calls scaled to run from 0 to 2."""
        order = np.argsort(variants.rows, kind="stable")
        rows, shape = variants.rows[order], (len(variants), self.people)
        out = Decoded(np.empty(shape, np.float32), np.zeros(shape, bool))
        for file, (start, stop) in enumerate(pairwise(rows.searchsorted(self._starts).tolist())):
            if start < stop:
                self._fill(file, rows[start:stop], Decoded(out.dosages[start:stop], out.single[start:stop]))
        if (np.diff(order) < 0).any():
            out = Decoded(*(values[np.argsort(order)] for values in out))
        for row in np.flatnonzero(variants.haploid):
            if not self.states_ploidy or out.single[row].any():
                # Eight bits cannot hold a half, which is how BGEN has the heterozygous call of a haploid person.
                out.dosages[row, self._layout["is_male"] & (np.abs(out.dosages[row] - 1) < 0.004)] = np.nan
        return out

    def _fill(self, file: int, rows: np.ndarray, out: Decoded) -> None:
        path, layout = self._paths[file], self._layout
        before = self._splits.searchsorted(rows, "right")
        records = rows - before
        alleles = 1 + before - self._split_records.searchsorted(records)
        addresses = layout["site_address"][layout["site_row"].searchsorted(rows)] if "site_row" in layout else rows
        with damage_in(path):
            if file != self._file:
                self._reader, self._file = self._open(file), file
            self._decode(self._reader, Sites(records - self._first_records[file], alleles, addresses), out)
        dosages = out.dosages
        if out.single.any():
            dosages += dosages * out.single
        least, most = np.fmin.reduce(dosages, axis=None), np.fmax.reduce(dosages, axis=None)
        if least < -_ROUNDING or most > 2 + 2 * _ROUNDING:
            row, person = np.argwhere(dosages == (least if least < -_ROUNDING else most))[0]
            copies = 2 - int(out.single[row, person])
            raise InputError(
                f"{path}: record {records[row] - self._first_records[file] + 1:,} gives sample {person + 1:,} the "
                f"dosage {dosages[row, person] * copies / 2:g}, where the ploidy allows 0 to {copies}; mend the dosages"
            )
        if least < 0 or most > 2:
            np.clip(dosages, 0, 2, out=dosages)
