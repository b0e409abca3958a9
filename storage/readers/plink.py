"""PLINK filesets: the variants of a .bim file and the people of a .fam file."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from deeptail.storage.errors import InputError
from deeptail.storage.readers import genome, species
from deeptail.storage.readers.bed import Genotypes, check_bed, check_people
from deeptail.storage.readers.cells import Rows, is_missing, is_number
from deeptail.storage.readers.genotypes import GenotypeSource
from deeptail.storage.readers.keys import KeyIndex, text_keys
from deeptail.storage.readers.tables import is_path, open_table
from deeptail.storage.readers.text import FilePath, Limits

_SEXES = {"1": 1, "1.0": 1, "m": 1, "male": 1, "2": 2, "2.0": 2, "f": 2, "female": 2}


@dataclass
class People:
    families: np.ndarray
    ids: np.ndarray
    sex: np.ndarray  # 1 male, 2 female, 0 unknown


@dataclass
class Panel:
    """One fileset, or one for each chromosome. Variants are numbered through the files in their order."""

    source: str
    beds: list[str]
    sizes: list[int]
    people: People
    numbering: genome.Numbering  # by which every file that goes with the panel is read
    spellings: species.Spellings
    labels: dict[int, str]  # of the chromosomes
    ids: pa.ChunkedArray
    id_keys: np.ndarray
    chromosomes: np.ndarray
    places: np.ndarray
    first: np.ndarray  # allele codes
    second: np.ndarray
    first_sorts_first: np.ndarray  # in the alphabet

    def __len__(self) -> int:
        return len(self.places)

    @cached_property
    def by_id(self) -> KeyIndex:
        return KeyIndex(self.id_keys)

    def has(self, ids: Sequence[str]) -> np.ndarray:
        found = np.zeros(len(ids), bool)
        found[self.by_id.pairs(text_keys(pa.array(ids, pa.string())))[0]] = True
        return found

    def describe(self) -> str:
        files = f" in {len(self.beds)} filesets" if len(self.beds) > 1 else ""
        unplaced = len(self) - np.count_nonzero(self.places)
        sizes = f"{len(self.people.ids):,} people, {len(self):,} variants{files}, {unplaced:,} without a position"
        return sizes + self.spellings.describe(self.numbering)

    def genotypes(self) -> GenotypeSource:
        return Genotypes(self.beds, self.sizes, self.people.sex == 1)


def by_chromosome(pattern: FilePath, suffix: str = "") -> list[str]:
    """The paths that `pattern` stands for, without `suffix`: itself, or one for each value of ``{chr}``."""
    pattern = os.fspath(pattern)
    if "{chr}" not in pattern:
        return [pattern]
    parts = os.path.normpath(pattern).split("{chr}")
    label = r"((?i:chr)?(?:[0-9]{1,3}|(?i:[XYZW]|XY|MT?|PAR[12])))"
    expression = re.escape(parts[0]) + label + r"\1".join(f"(?:{re.escape(part)})" for part in parts[1:])
    found = [
        (genome.chromosome_code(match[1]), path.removesuffix(suffix))
        for path in glob.glob("*".join(map(glob.escape, parts)) + suffix)
        if (match := re.fullmatch(expression + re.escape(suffix), path))
    ]
    if not found:
        raise InputError(f"{pattern}{suffix}: no file matches with a chromosome in place of {{chr}}; check the path")
    return [path for _, path in sorted(found)]


def read_panel(prefix: Any, argument: str, limits: Limits, chr_set: int | None = None) -> Panel:
    """`chr_set` is the species' number of autosomes, if the user gave it."""
    if not is_path(prefix):
        raise InputError(f"{argument}: genotypes stay in their files; give the path of a PLINK fileset without .bed")
    source = os.fspath(prefix)
    if source.endswith((".bed", ".bim", ".fam")) and not os.path.exists(source + ".bed"):
        source = source[:-4]
    prefixes = by_chromosome(source, ".bed")
    if not os.path.exists(prefixes[0] + ".bed"):
        remedy = "give the path of a PLINK fileset without .bed"
        if os.path.exists(prefixes[0].removesuffix(".pgen") + ".pgen"):
            remedy = "convert the .pgen file with plink2 --make-bed"
        raise InputError(f"{prefixes[0]}.bed: no such file; {remedy}")
    people = _read_fam(_beside(prefixes[0], ".fam"), limits)
    pieces, sizes = [], []
    for one in prefixes:
        if one != prefixes[0] and not np.array_equal(_read_fam(_beside(one, ".fam"), limits).ids, people.ids):
            raise InputError(
                f"{one}.fam: its people differ from those of {prefixes[0]}.fam; "
                "write every chromosome with the same people in the same order"
            )
        own = _read_bim(_beside(one, ".bim"), limits)
        sizes.append(sum(len(piece[0]) for piece in own))
        check_bed(one + ".bed", len(people.ids), sizes[-1])
        check_people(one, len(people.ids), sizes[-1])
        pieces += own
    ids, id_keys, spelled, *columns = zip(*pieces, strict=True)
    positions, *alleles = map(np.concatenate, columns)
    beds = [os.path.abspath(one + ".bed") for one in prefixes]
    spellings = species.Spellings.of(pa.chunked_array(spelled), stated=chr_set is not None)
    with Genotypes(beds, sizes, people.sex == 1) as genotypes:
        numbering = species.panel_numbering(f"{source}.bim", spellings, positions, genotypes, people.sex, chr_set)
    codes = np.array(list(map(numbering.code, spellings.texts)), np.int32)
    labels = {genome.X: "X"} | dict(zip(codes.tolist(), map(numbering.label, spellings.texts), strict=True))
    chromosomes = codes[spellings.indices]
    variants = pa.chunked_array(ids), np.concatenate(id_keys), chromosomes, genome.places(chromosomes, positions)
    return Panel(source, beds, sizes, people, numbering, spellings, labels, *variants, *alleles)


def _beside(prefix: str, suffix: str) -> str:
    path = prefix + suffix
    return path + ".gz" if not os.path.exists(path) and os.path.exists(path + ".gz") else path


def _read_fam(path: str, limits: Limits) -> People:
    def is_row(fields: list[str]) -> bool:
        return len(fields) >= 5 and (is_number(fields[4]) or is_missing(fields[4]) or fields[4].lower() in _SEXES)

    table = open_table(path, "", limits, is_row=is_row)
    start = int(table.starts_with_row_numbers)
    if len(table.columns) < start + 5:
        raise table.error("a .fam file has family, ID, father, mother, sex and trait; write it again with --make-bed")
    rows = table.read([start, start + 1, start + 4])
    sex = np.array([_SEXES.get(cell.lower().replace(",", "."), 0) for cell in rows.strings(start + 4)], np.int8)
    return People(rows.ids(start), rows.names_in(start + 1), sex)


def _read_bim(path: str, limits: Limits) -> list[tuple[Any, ...]]:
    table = open_table(path, "", limits, is_row=lambda fields: len(fields) >= 5 and any(map(is_number, fields[2:5])))
    columns = table.used_columns[int(table.starts_with_row_numbers) :]
    if len(columns) < 5:
        raise table.error(
            "a .bim file has chromosome, ID, cM, position and two alleles; write it again with --make-bed"
        )
    # The genetic distance is optional.
    chromosome, name, position, first, second = columns[0], columns[0] + 1, *columns[:6][-3:]

    def convert(rows: Rows) -> tuple[Any, ...]:
        one, two = rows.text(first), rows.text(second)
        codes = genome.allele_codes(one), genome.allele_codes(two)
        sorts_first = codes[0] < codes[1]
        if (long := np.flatnonzero((codes[0] | codes[1]) > 255)).size:
            upper = [pc.ascii_upper(cells.take(long)) for cells in (one, two)]
            sorts_first[long] = pc.less(*upper).to_numpy(zero_copy_only=False)
        spelled = rows.text(chromosome).dictionary_encode()
        return rows.text(name), text_keys(rows.text(name)), spelled, rows.counts(position), *codes, sorts_first

    return table.map(convert, [chromosome, name, first, second], [position])
