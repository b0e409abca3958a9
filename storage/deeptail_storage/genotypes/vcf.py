"""Genotypes in VCF and BCF files, parsed by cyvcf2.

Through an index, a record is found by its contig, its position, and its rank among the records at that position.
Without one it is found by its number. A run keeps both, so an index may come or go before it is resumed.
"""

import os
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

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
from deeptail_storage.genotypes.vcf_calls import NO_SECOND, as_floats, dosage_remark, expected_dosages, fill_from_calls
from deeptail_storage.genotypes.vcf_records import records_of
from deeptail_storage.tables.text import Limits, open_binary, require_bgzf_end

if TYPE_CHECKING:
    import cyvcf2

_POSITION_BITS = 36
# Reading on through so many calls costs about as much as a seek, which may start 16 kb early.
_SKIPPED_CALLS, _SKIPPED_BASES = 200_000, 1 << 14
_PARSED_BYTES = 1 << 25
_STALE = "its index is of another file; remove it, or make it again with bcftools index --force"


def _open_vcf(path: str, **options: list[str]) -> "cyvcf2.VCF":
    package = library("cyvcf2", path)
    package.cyvcf2.set_htslib_log_level(1)  # errors only, or each worker would warn of every undeclared field
    return package.VCF(os.path.abspath(path), **options)


def _is_indexed(path: str) -> bool:
    with open_binary(path) as file:
        is_bgzip = file.read(14)[12:] == b"BC"
    return is_bgzip and any(os.path.exists(path + suffix) for suffix in (".csi", ".tbi"))


def _open_bytes(parts: Iterable[bytes], **options: list[str]) -> "cyvcf2.VCF":
    """Open a VCF or BCF that is given as bytes. cyvcf2 reads only files, so they go through a private temporary one."""
    with tempfile.NamedTemporaryFile(prefix="deeptail-") as file:
        try:
            file.writelines(parts)
            file.flush()
        except OSError as error:
            raise UnreadableError(
                f"without an index, reading it takes a little room in {tempfile.gettempdir()} ({error.strerror}); "
                "set TMPDIR to another folder"
            ) from None
        return _open_vcf(file.name, **options)


def _parse_records(header: bytes, records: Iterable[bytes], **options: list[str]) -> Iterator["cyvcf2.Variant"]:
    records = iter(records)
    for first in records:
        batch, size = [first], len(first)
        while size < _PARSED_BYTES and (record := next(records, None)):
            batch.append(record)
            size += len(record)
        for _, parsed in zip(batch, _open_bytes([header, *batch], **options), strict=True):
            yield parsed


def _list_vcf(path: str, sample: str | None, limits: Limits) -> Listing:
    library("cyvcf2", path)
    with open_binary(path) as file:
        require_bgzf_end(file, path)
    contigs: dict[str, int] = {}
    with damage_in(path):
        if is_indexed := _is_indexed(path):
            header, sites = _open_vcf(path), _open_vcf(path, samples=[])
        else:
            records = records_of(path)
            header = _open_bytes([records.header, *islice(records, 1)])
            sites = _parse_records(records.header, records, samples=[])
        if not header.samples:
            raise InputError(f"{path}: it has no samples, only sites; give the file with the genotypes")
        fields = {line["ID"] for line in header.header_iter() if line.type == "FORMAT"}
        # A header may leave out fields that every record has, and declare some that none has.
        used = {field for record in islice(header, 1) for field in record.FORMAT}
        fields = used if used & {"HDS", "GP"} else used | fields
        pieces, addresses = listed_records(_records(sites, contigs))
        if is_indexed and ((np.diff(addresses[:, 0]) < 0).any() or _count_in_index(header) not in (0, len(addresses))):
            raise InputError(f"{path}: {_STALE}")
    remarks = [dosage_remark(fields, path)] if pieces else []
    remarks += ["  there is no index, so each worker reads the file through once"] * (not is_indexed)
    return Listing(People.from_ids(path, header.samples), path, pieces, addresses, list(contigs), remarks)


def _count_in_index(header: "cyvcf2.VCF") -> int:
    try:
        return header.num_records
    except ValueError:  # cyvcf2 cannot count through every kind of index
        return 0


def _records(sites: Iterable["cyvcf2.Variant"], contigs: dict[str, int]) -> Iterator[Record]:
    previous, rank = -1, 0
    for record in sites:
        place = contigs.setdefault(contig := record.CHROM, len(contigs)) << _POSITION_BITS | (position := record.POS)
        previous, rank = place, rank + 1 if place == previous else 0
        alleles, verdict = (record.REF, ",".join(record.ALT) or "."), ";".join(record.FILTERS) or "."
        yield contig, position, record.ID or ".", *alleles, verdict, place, rank


class _Unindexed:
    """Reads records of a file without an index, by their numbers."""

    def __init__(self, path: str) -> None:
        self._records = records_of(path)
        self._reader = self._records.reader()

    def records(self, sites: Sites) -> Iterator["cyvcf2.Variant"]:
        found = (self._records.read(self._reader, number) for number in sites.records.tolist())
        return _parse_records(self._records.header, found)


class _Cursor:
    """Reads records of an indexed file. It reads on along a contig, and seeks only where that is faster."""

    def __init__(self, path: str, contigs: list[str], people: int) -> None:
        self._path, self._contigs, self._file = path, contigs, _open_vcf(path)
        self._reach = max(_SKIPPED_CALLS // people, 1)
        self._records: Iterator[cyvcf2.Variant] = iter(())
        self._record: cyvcf2.Variant | None = None
        self._number = -1
        self._address: tuple[int, ...] = -1, 0

    def records(self, sites: Sites) -> Iterator["cyvcf2.Variant"]:
        return map(self._find, sites.records.tolist(), map(tuple, sites.addresses.tolist()))

    def _find(self, number: int, address: tuple[int, ...]) -> "cyvcf2.Variant":
        contig, position = divmod(address[0], 1 << _POSITION_BITS)
        is_near = number - self._number <= self._reach or address[0] - self._address[0] < _SKIPPED_BASES
        if number < self._number or contig != self._address[0] >> _POSITION_BITS or not is_near:
            name = self._contigs[contig]
            self._records = self._file(f"{f'{{{name}}}' if ':' in name else name}:{max(position, 1)}-")
            self._address = -1, 0
        self._number = number
        while self._address < address:
            if self._address[0] < 0:
                with warnings.catch_warnings(action="ignore"):
                    self._record = next(self._records, None)
            else:
                self._record = next(self._records, None)
            if self._record is None:
                break
            place = contig << _POSITION_BITS | self._record.POS
            self._address = place, self._address[1] + 1 if place == self._address[0] else 0
        if self._address != address:
            self._address = -1, 0
            raise InputError(f"{self._path}: {_STALE}")
        return self._record


class _Vcf(DecodedSource[_Cursor | _Unindexed]):
    def _open(self, file: int) -> _Cursor | _Unindexed:
        if not _is_indexed(path := self._paths[file]):
            return _Unindexed(path)
        return _Cursor(path, self._layout["contigs"][file].split("\t"), self.people)

    def _decode(self, reader: _Cursor | _Unindexed, sites: Sites, out: Decoded) -> None:
        calls = np.full((*out.dosages.shape, 2), -1, np.int16)
        given: np.ndarray | None = None
        expected = {}
        for row, (record, allele) in enumerate(zip(reader.records(sites), sites.alleles.tolist(), strict=True)):
            fields = record.FORMAT
            if "GT" in fields:
                # The last column is the phase.
                if (found := record.genotype.array()).shape[1] > 3 and (found[:, 2] != NO_SECOND).any():
                    raise UnreadableError(POLYPLOID)
                calls[row, :, 0], calls[row, :, 1] = found[:, 0], found[:, 1] if found.shape[1] > 2 else NO_SECOND
            if "DS" in fields:
                if (dosages := _numbers(record, "DS")).shape[1] == len(record.ALT):
                    given = np.full(out.dosages.shape, np.nan, np.float32) if given is None else given
                    given[row] = dosages[:, allele - 1]
            elif "GT" not in fields and (field := next((name for name in ("HDS", "GP") if name in fields), None)):
                expected[row] = expected_dosages(field, _numbers(record, field), allele, max(len(record.ALT), 1) + 1)
        fill_from_calls(out, calls, sites.alleles, given)
        for row, values in expected.items():
            out.dosages[row], out.single[row] = values


def _numbers(record: "cyvcf2.Variant", field: str) -> np.ndarray:
    """A FORMAT field's numbers, with a row for each person, padded with NaN.

    An undeclared field is parsed from text.
    """
    if (values := record.format(field)) is None:
        return np.zeros((0, 0))
    if values.dtype.kind in "fi":
        return as_floats(values)
    lists = pc.split_pattern(pa.array(values).cast(pa.string()), ",")
    sizes, texts = pc.list_value_length(lists).to_numpy(), lists.flatten()
    try:
        numbers = pc.if_else(pc.is_in(texts, pa.array([".", ""])), "nan", texts).cast(pa.float32())
    except pa.ArrowInvalid:
        raise UnreadableError(
            f"{field} is no number at {record.CHROM}:{record.POS}; mend or remove the record"
        ) from None
    table = np.full((len(sizes), sizes.max()), np.nan, np.float32)
    table[np.arange(sizes.max()) < sizes[:, None]] = numbers.to_numpy()
    return table


VCF = Format("vcf", "vcf", (".vcf.gz", ".vcf.bgz", ".bcf", ".vcf"), False, _list_vcf, _Vcf, has_vcf_columns=True)
