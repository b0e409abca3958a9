"""Genotypes in VCF and BCF files, read by cyvcf2 through their index.

A record is found by its contig, its position, and its rank among the records at that position.
"""

import os
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from deeptail.storage.errors import InputError
from deeptail.storage.readers.decoded import Decoded, DecodedSource, Sites, damage_in, fill_from_calls, library
from deeptail.storage.readers.panel import Format, Listing, People, Record, listed_records
from deeptail.storage.readers.text import Limits, open_binary, require_bgzf_end

_POSITION_BITS = 36
# Reading on through so many calls costs about as much as a seek, which may start 16 kb early.
_SKIPPED_CALLS, _SKIPPED_BASES = 200_000, 1 << 14
_STALE = "its index is of another file; make it again with bcftools index --force"


def _opened(path: str, **options: Any) -> Any:
    cyvcf2 = library("cyvcf2", path)
    cyvcf2.cyvcf2.set_htslib_log_level(1)  # errors alone, or each worker would warn of every undeclared field
    return cyvcf2.VCF(os.path.abspath(path), **options)


def _list_vcf(path: str, sample: str | None, limits: Limits) -> Listing:
    library("cyvcf2", path)
    with open_binary(path) as file:
        if file.read(14)[12:] != b"BC":
            raise InputError(
                f"{path}: it is not a VCF or BCF file packed by bgzip, so it can have no index; pack and index it, as "
                f"with bcftools view -Oz -o new.vcf.gz {path} && bcftools index new.vcf.gz"
            )
        require_bgzf_end(file, path)
    if not any(os.path.exists(path + suffix) for suffix in (".csi", ".tbi")):
        raise InputError(f"{path}: it has no .csi or .tbi index beside it; make one with bcftools index {path}")
    contigs: dict[str, int] = {}
    with damage_in(path):
        header = _opened(path)
        fields = {line["ID"] for line in header.header_iter() if line.type == "FORMAT"}
        if not header.samples:
            raise InputError(f"{path}: it has no samples, only sites; give the file with the genotypes")
        pieces, addresses = listed_records(_records(path, contigs))
        try:
            indexed = header.num_records
        except ValueError:  # cyvcf2 cannot count through every kind of index
            indexed = 0
        if indexed not in (0, len(addresses)):
            raise InputError(f"{path}: {_STALE}")
    return Listing(People.named(path, header.samples), path, pieces, addresses, list(contigs), [dosage_remark(fields)])


def dosage_remark(fields: set[str]) -> str:
    if "DS" in fields:
        return "  dosages are those of DS, and of GT where a call has none"
    unused = sorted(fields & {"GP", "HDS"})
    return "  dosages are the calls of GT" + f", since it has {unused[0] if unused else ''} but no DS" * bool(unused)


def _records(path: str, contigs: dict[str, int]) -> Iterator[Record]:
    previous, rank = -1, 0
    for record in _opened(path, samples=[]):
        place = contigs.setdefault(contig := record.CHROM, len(contigs)) << _POSITION_BITS | (position := record.POS)
        if place < previous:
            raise InputError(f"{path}: {contig}:{position} is out of order; sort it with bcftools sort, and index it")
        previous, rank = place, rank + 1 if place == previous else 0
        yield contig, position, record.ID or ".", record.REF, ",".join(record.ALT) or ".", place, rank


class _Cursor:
    """Walks along one contig, and seeks only where that is shorter."""

    def __init__(self, path: str, contigs: list[str], people: int) -> None:
        self._path, self._contigs, self._file = path, contigs, _opened(path)
        self._reach = max(_SKIPPED_CALLS // people, 1)
        self._records: Iterator[Any] = iter(())
        self._record: Any = None
        self._number, self._address = -1, (-1, 0)

    def find(self, number: int, address: tuple[int, int]) -> Any:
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


class _Vcf(DecodedSource):
    def _open(self, file: int) -> _Cursor:
        return _Cursor(self._paths[file], self._layout["contigs"][file].split("\t"), self.people)

    def _decode(self, reader: _Cursor, sites: Sites, out: Decoded) -> None:
        calls = np.full((*out.dosages.shape, 2), -1, np.int16)
        given: np.ndarray | None = None
        for row, (number, allele, address) in enumerate(zip(*(column.tolist() for column in sites), strict=True)):
            record = reader.find(number, (address[0], address[1]))
            fields = record.FORMAT
            if "GT" in fields:
                # The last column is the phase.
                if (found := record.genotype.array()).shape[1] > 3:
                    fill_from_calls(out, found[None, :, :-1], sites.alleles, None)
                calls[row, :, 0], calls[row, :, 1] = found[:, 0], found[:, 1] if found.shape[1] > 2 else -2
            if "DS" in fields and (dosages := record.format("DS")) is not None:
                if dosages.dtype.kind != "f":
                    raise ValueError("its header does not declare DS as of Type=Float")
                if dosages.shape[1] == len(record.ALT):
                    given = np.full(out.dosages.shape, np.nan, np.float32) if given is None else given
                    given[row] = dosages[:, allele - 1]
        fill_from_calls(out, calls, sites.alleles, given)


VCF = Format("vcf", "vcf", (".vcf.gz", ".vcf.bgz", ".bcf", ".vcf"), False, _list_vcf, _Vcf)
