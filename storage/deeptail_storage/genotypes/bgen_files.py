"""BGEN files, read by the bgen package, with their .sample files.

A record is found by its offset, which comes from the .bgi index or else from one walk along the records' headers.
"""

import os
import sqlite3
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from deeptail_storage.errors import InputError
from deeptail_storage.genotypes.decoded import (
    POLYPLOID,
    Decoded,
    DecodedSource,
    Sites,
    UnreadableError,
    damage_in,
    library,
)
from deeptail_storage.genotypes.panel import Format, Listing, People, Record, listed_records
from deeptail_storage.genotypes.plink import beside, sexes
from deeptail_storage.messages import quoted
from deeptail_storage.tables.layout import trim_fields
from deeptail_storage.tables.table import open_table, plain_name
from deeptail_storage.tables.text import Limits, open_binary

if TYPE_CHECKING:
    from bgen.reader import BgenReader, BgenVar

# The reader, which must stay open, and the function that reads its variant at an offset.
_OpenFile = tuple["BgenReader", Callable[[int], "BgenVar"]]

_INDEXED = (
    "SELECT chromosome, position, rsid, allele1, allele2, number_of_alleles, file_start_position FROM Variant "
    "ORDER BY file_start_position"
)
_STALE = "its index is of another file; remove the .bgi file, or make it again with bgenix -index"
_ID_HEADERS = ("ID_2", "IID", "ID", "sample", "sample_id", "ID_1")
# Under half the step of 16 bits, and above the rounding of single precision.
_ROUNDING = 4e-6


def _list_bgen(path: str, sample: str | None, limits: Limits) -> Listing:
    bgen = library("bgen", path)
    with open_binary(path) as file:
        if file.read(20)[16:] not in (b"bgen", bytes(4)):
            raise InputError(f"{path}: this is not a BGEN file; check the path and the flag")
    with damage_in(path), bgen.BgenReader(path, delay_parsing=True) as reader:
        people = _read_people(path, reader, sample, limits)
        if not reader.header.nvariants:
            return Listing(people, path, [])
        at, is_indexed = _variant_reader(reader), os.path.exists(path + ".bgi")
        pieces, addresses = listed_records(
            _records_from_index(path, at) if is_indexed else _records_by_scanning(reader, at)
        )
        if len(addresses) != reader.header.nvariants or (last := at(addresses[-1, 0])).pos != addresses[-1, 1]:
            raise InputError(f"{path}: {_STALE}")
        if last.next_variant_offset > os.path.getsize(path):
            raise ValueError("its last variant is not whole")
    return Listing(people, path, pieces, addresses)


def _variant_reader(reader: "BgenReader") -> Callable[[int], "BgenVar"]:
    """A function that reads the variant at a byte offset.

    The package seeks only through an index beside the file, but a variant's recipe for pickling takes an offset.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        make, (stream, _, *rest) = next(reader).__reduce__()
    return lambda offset: make(stream, int(offset), *rest)


def _record(variant: "BgenVar") -> Record:
    reference, *others = variant.alleles
    name = variant.varid if variant.rsid in ("", ".") else variant.rsid
    return variant.chrom, variant.pos, name, reference, ",".join(others), variant.fileoffset, variant.pos


def _records_by_scanning(reader: "BgenReader", at: Callable[[int], "BgenVar"]) -> Iterator[Record]:
    offset = reader.header.offset + 4
    for _ in range(reader.header.nvariants):
        yield _record(variant := at(offset))
        offset = variant.next_variant_offset


def _records_from_index(path: str, at: Callable[[int], "BgenVar"]) -> Iterator[Record]:
    address = Path(path + ".bgi").absolute().as_uri() + "?immutable=1"
    with damage_in(path + ".bgi"), closing(sqlite3.connect(address, uri=True)) as index:
        for chromosome, position, name, reference, other, alleles, offset in index.execute(_INDEXED):
            is_plain = alleles == 2 and name not in ("", ".")
            yield (chromosome, position, name, reference, other, offset, position) if is_plain else _record(at(offset))


def _read_people(path: str, reader: "BgenReader", sample: str | None, limits: Limits) -> People:
    own, near = reader.samples if reader.header.has_sample_ids else [], beside(path.removesuffix(".bgen"), ".sample")
    if sample is None and not os.path.exists(near):
        if not own:
            raise InputError(f"{path}: it does not name its samples; give its .sample file with --sample")
        return People.from_ids(path, own)
    people = _read_sample(sample or near, limits)
    remedy = "so people would get the genotypes of others; use the .sample file that goes with it"
    if len(people.ids) != reader.header.nsamples:
        raise InputError(
            f"{people.source}: it lists {len(people.ids):,} people, but {path} holds {reader.header.nsamples:,}, "
            f"{remedy}"
        )
    # A biobank gives each project IDs of its own, so only the same IDs in another order are a mistake.
    for ids in (people.ids, ("0" if people.families is None else people.families) + "_" + people.ids) if own else ():
        if (moved := np.flatnonzero(ids != np.array(own, object))).size and set(ids) == set(own):
            raise InputError(
                f"{people.source}: it has {quoted(ids[moved[0]])} where {path} has {quoted(own[moved[0]])}, {remedy}"
            )
    return people


def _read_sample(path: str, limits: Limits) -> People:
    """Read a .sample file, or a list as SAIGE takes it: an ID on each line, perhaps after a family ID."""
    headings = set(map(plain_name, _ID_HEADERS))
    table = open_table(
        path,
        "sample",
        limits,
        is_header=lambda fields: not headings.isdisjoint(map(plain_name, fields)),
        is_row=lambda fields: 0 < len(trim_fields(fields)) <= 2,
    )
    name, family, sex = table.find(*_ID_HEADERS), table.find("ID_1", "FID"), table.find("sex")
    if name is None:
        columns = table.used_columns[int(table.starts_with_row_numbers) :]
        if len(columns) not in (1, 2):
            raise table.error(
                "a .sample file starts with a line such as ID_1 ID_2 missing, and then one such as 0 0 0; "
                "give that, or a list with one ID on each line"
            )
        family, name = columns[0], columns[-1]
    rows = table.read({column for column in (name, family, sex) if column is not None})
    if table.has_header and table.values(name)[:1] == ["0"]:  # the line of the columns' types
        rows = rows.where(np.arange(len(rows)) > 0)
    families = np.full(len(rows), "0", object) if family in (None, name) else rows.ids(family or 0)
    return People(path, families, rows.names_in(name), sexes(rows, sex))


class _Bgen(DecodedSource[_OpenFile]):
    def _open(self, file: int) -> _OpenFile:
        reader = library("bgen", self._paths[file]).BgenReader(self._paths[file], delay_parsing=True)
        return reader, _variant_reader(reader)

    def _decode(self, reader: _OpenFile, sites: Sites, out: Decoded) -> None:
        for row, (allele, (offset, position)) in enumerate(
            zip(sites.alleles.tolist(), sites.addresses.tolist(), strict=True)
        ):
            if (variant := reader[1](offset)).pos != position:
                raise InputError(f"{self._paths[self._file]}: {_STALE}")
            if (ploidy := variant.ploidy).max() > 2:
                raise UnreadableError(POLYPLOID)
            out.dosages[row] = variant.alt_dosage if len(variant.alleles) == 2 else _dosages_of(variant, allele)
            if ploidy.min() < 2:
                out.single[row], out.dosages[row, ploidy == 0] = ploidy == 1, np.nan
        whole = np.rint(out.dosages)
        if (off := (np.abs(out.dosages - whole) < _ROUNDING) & (out.dosages != whole)).any():
            np.copyto(out.dosages, whole, where=off)


def _dosages_of(variant: "BgenVar", allele: int) -> np.ndarray:
    """The dosages of one allele at a multiallelic site. Unphased genotypes are in the order AA, AB, BB, AC, BC, CC."""
    probabilities, size, is_single = variant.probabilities, len(variant.alleles), variant.ploidy < 2
    if is_single.all():
        return probabilities[:, allele]
    if variant.is_phased:
        return probabilities[:, allele] + np.where(is_single, 0, probabilities[:, size + allele])
    copies = [(one == allele) + (two == allele) for two in range(size) for one in range(two + 1)]
    return np.where(is_single, probabilities[:, allele], probabilities @ np.array(copies, np.float32))


BGEN = Format("bgen", "bgen", (".bgen",), False, _list_bgen, _Bgen)
