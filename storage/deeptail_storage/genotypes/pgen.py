"""PLINK 2 filesets: a .pgen file, read by pgenlib, with its .pvar and .psam."""

from typing import TYPE_CHECKING

import numpy as np

from deeptail_storage.errors import InputError
from deeptail_storage.genotypes.decoded import Decoded, DecodedSource, Sites, damage_in, library
from deeptail_storage.genotypes.panel import Format, Listing, People, Piece
from deeptail_storage.genotypes.plink import beside, read_bim, read_fam, sexes
from deeptail_storage.tables.cells import Rows
from deeptail_storage.tables.table import Table, open_table, plain_name, top_lines
from deeptail_storage.tables.text import Limits, open_binary

if TYPE_CHECKING:
    from pgenlib import PgenReader

_MISSING = -9


def _list_pgen(path: str, sample: str | None, limits: Limits) -> Listing:
    library("pgenlib", path)
    prefix = path.removesuffix(".pgen")
    people, variants = _read_psam(beside(prefix, ".psam", ".fam"), limits), beside(prefix, ".pvar", ".bim")
    listing = Listing(people, variants, _read_pvar(variants, limits))
    with open_binary(path) as file:
        start = file.read(11)
    if start[:2] != b"\x6c\x1b" or len(start) < 11:
        raise InputError(f"{path}: this is not a .pgen file; write it again with plink2 --make-pgen")
    splits = np.concatenate([piece.is_split for piece in listing.pieces])
    listed = len(splits) - int(splits.sum()), len(people.ids)
    # The mode 1 is that of a .bed file, which states no sizes.
    held = listed if start[2] == 1 else np.frombuffer(start, "<u4", 2, 3).tolist()
    for name, what, ours, theirs in zip((variants, people.source), ("variants", "people"), listed, held, strict=True):
        if ours != theirs:
            raise InputError(
                f"{name}: it lists {ours:,} {what}, but {path} holds {theirs:,}; "
                "one of the three files is cut short or from another set, so copy them all again"
            )
    layout = {"bed_sizes": np.array([len(splits)]), "is_male": people.sex == 1, "split_rows": np.flatnonzero(splits)}
    _Pgen([path], layout).check()
    return listing


def _open_if_headed(path: str, limits: Limits, *names: str) -> Table | None:
    """Open a table whose PLINK 2 header has these `names`. None if it has no such header, as in PLINK 1's layout."""

    def is_header(fields: list[str]) -> bool:
        return set(names) <= set(map(plain_name, fields))

    has_one = any(
        is_header(line.replace(",", " ").replace(";", " ").split()) for _, line in top_lines(path, limits)[:20]
    )
    return open_table(path, "", limits, is_header=is_header) if has_one else None


def _read_psam(path: str, limits: Limits) -> People:
    if (table := _open_if_headed(path, limits, "iid")) is None:
        return read_fam(path, limits)
    name, family, sex = table.require("IID", "it"), table.find("FID"), table.find("SEX")
    rows = table.read(column for column in (name, family, sex) if column is not None)
    families = np.full(len(rows), "0", object) if family is None else rows.ids(family)
    return People(path, families, rows.names_in(name), sexes(rows, sex))


def _read_pvar(path: str, limits: Limits) -> list[Piece]:
    if (table := _open_if_headed(path, limits, "chrom", "pos", "id", "ref", "alt")) is None:
        return read_bim(path, limits)
    chromosome, position, *names = (table.require(name, "it") for name in ("CHROM", "POS", "ID", "REF", "ALT"))
    names += [] if (verdicts := table.find("FILTER")) is None else [verdicts]

    def convert(rows: Rows) -> Piece:
        return Piece.of_records(rows.text(chromosome), rows.counts(position), *map(rows.text, names))

    return table.map(convert, [chromosome, *names], [position])


class _Pgen(DecodedSource["PgenReader"]):
    states_ploidy = False

    def check(self) -> None:
        """Read the last variant, which fails if the file is truncated."""
        with damage_in(self._paths[0]):
            self._open(0).read_dosages(int(self._first_records[1]) - 1, np.empty(self.people, np.float32))

    def _open(self, file: int) -> "PgenReader":
        path, (first, stop) = self._paths[file], self._first_records[file : file + 2].tolist()
        own = self._split_records[(self._split_records >= first) & (self._split_records < stop)] - first
        offsets = np.append(0, np.cumsum(2 + np.bincount(own, minlength=stop - first))) if len(own) else None
        return library("pgenlib", path).PgenReader(
            path.encode(errors="surrogateescape"),
            raw_sample_ct=self.people,
            variant_ct=stop - first,
            allele_idx_offsets=None if offsets is None else offsets.astype(np.uintp),
        )

    def _decode(self, reader: "PgenReader", sites: Sites, out: Decoded) -> None:
        dosages = out.dosages
        reader.read_dosages_list(sites.records.astype(np.uint32), dosages)
        for row in np.flatnonzero(sites.alleles > 1):
            reader.read_dosages(sites.records[row], dosages[row], sites.alleles[row])
        dosages.put(np.flatnonzero(dosages == _MISSING), np.nan)


PGEN = Format("pgen", "pfile", (".pgen", ".pvar", ".psam"), True, _list_pgen, _Pgen, has_vcf_columns=True)
