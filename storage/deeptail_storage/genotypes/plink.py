"""PLINK 1 filesets: the variants of a .bim file and the people of a .fam file."""

import os
from collections.abc import Sequence

import numpy as np

from deeptail_storage.genotypes.bed import Genotypes, check_bed, check_people
from deeptail_storage.genotypes.panel import Format, Layout, Listing, People, Piece
from deeptail_storage.tables.cells import Rows, is_missing, is_number
from deeptail_storage.tables.table import open_table
from deeptail_storage.tables.text import Limits

_SEXES = {"1": 1, "1.0": 1, "m": 1, "male": 1, "2": 2, "2.0": 2, "f": 2, "female": 2}


def _list_bed(path: str, sample: str | None, limits: Limits) -> Listing:
    prefix = path.removesuffix(".bed")
    people, variants = read_fam(beside(prefix, ".fam"), limits), beside(prefix, ".bim")
    listing = Listing(people, variants, read_bim(variants, limits))
    check_bed(path, len(people.ids), listing.size)
    check_people(prefix, len(people.ids), listing.size)
    return listing


def _source(paths: Sequence[str], layout: Layout) -> Genotypes:
    return Genotypes(paths, layout["bed_sizes"].tolist(), layout["is_male"])


BED = Format("bed", "bfile", (".bed", ".bim", ".fam"), True, _list_bed, _source)


def beside(prefix: str, *suffixes: str) -> str:
    """The first existing file with this prefix and one of the suffixes, perhaps compressed; else the first tried."""
    paths = [prefix + suffix + packed for suffix in suffixes for packed in ("", ".gz", ".zst")]
    return next(filter(os.path.exists, paths), paths[0])


def sexes(rows: Rows, column: int | None) -> np.ndarray:
    """A column of sexes as 1 for male, 2 for female and 0 for unknown."""
    cells = [""] * len(rows) if column is None else rows.strings(column)
    return np.array([_SEXES.get(cell.lower().replace(",", "."), 0) for cell in cells], np.int8)


def read_fam(path: str, limits: Limits) -> People:
    def is_row(fields: list[str]) -> bool:
        return len(fields) >= 5 and (is_number(fields[4]) or is_missing(fields[4]) or fields[4].lower() in _SEXES)

    table = open_table(path, "", limits, is_row=is_row)
    start = int(table.starts_with_row_numbers)
    if len(table.columns) < start + 5:
        raise table.error("a .fam file has family, ID, father, mother, sex and trait; write it again with --make-bed")
    rows = table.read([start, start + 1, start + 4])
    return People(path, rows.ids(start), rows.names_in(start + 1), sexes(rows, start + 4))


def read_bim(path: str, limits: Limits) -> list[Piece]:
    table = open_table(path, "", limits, is_row=lambda fields: len(fields) >= 5 and any(map(is_number, fields[2:5])))
    columns = table.used_columns[int(table.starts_with_row_numbers) :]
    if len(columns) < 5:
        raise table.error(
            "a .bim file has chromosome, ID, cM, position and two alleles; write it again with --make-bed"
        )
    # The genetic distance is optional.
    chromosome, name, position, first, second = columns[0], columns[0] + 1, *columns[:6][-3:]

    def convert(rows: Rows) -> Piece:
        return Piece.of(rows.text(chromosome), rows.counts(position), *map(rows.text, (name, first, second)))

    return table.map(convert, [chromosome, name, first, second], [position])
