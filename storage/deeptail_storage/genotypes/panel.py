"""The variants and the people of genotype files, whatever their format."""

import glob
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from deeptail_storage.errors import InputError
from deeptail_storage.genotypes import genome, species
from deeptail_storage.genotypes.source import GenotypeSource
from deeptail_storage.genotypes.variant_ids import VariantIds
from deeptail_storage.tables.keys import text_keys
from deeptail_storage.tables.text import FilePath, Limits

# What a source needs besides its files, as arrays that a run folder keeps:
# - ``bed_sizes``: the number of variants in each file;
# - ``is_male``;
# - ``split_rows``: the variants that are a second or later alternative allele of the record before them;
# - ``site_row`` and ``site_address``: where a format cannot seek by number, `Listing.addresses` of these variants;
# - ``contigs``: the `Listing.contigs` of each file, joined by tabs.
Layout = Mapping[str, np.ndarray]


@dataclass
class People:
    source: str
    families: np.ndarray
    ids: np.ndarray
    sex: np.ndarray  # 1 male, 2 female, 0 unknown

    @classmethod
    def from_ids(cls, source: str, ids: Sequence[str]) -> Self:
        """People for whom a file gives only IDs, with no family or sex."""
        return cls(source, np.full(len(ids), "0", object), np.array(ids, object), np.zeros(len(ids), np.int8))


class Piece(NamedTuple):
    """A batch of biallelic variants from a variant file, as columns."""

    ids: pa.Array
    first_text: pa.Array
    second_text: pa.Array
    chromosome_text: pa.Array
    positions: np.ndarray
    id_keys: np.ndarray
    first: np.ndarray  # allele codes
    second: np.ndarray
    first_sorts_first: np.ndarray  # in the alphabet
    is_split: np.ndarray  # it comes from the same record as the variant before it
    verdicts: pa.Array | None = None  # of FILTER, as a dictionary, if the file has that field

    @classmethod
    def of(cls, chromosomes: pa.Array, positions: np.ndarray, ids: pa.Array, one: pa.Array, two: pa.Array) -> Self:
        first, second = genome.allele_codes(one), genome.allele_codes(two)
        sorts_first = first < second
        if (long := np.flatnonzero((first | second) > 255)).size:
            upper = [pc.ascii_upper(cells.take(long)) for cells in (one, two)]
            sorts_first[long] = pc.less(*upper).to_numpy(zero_copy_only=False)
        codes = text_keys(ids), first, second, sorts_first, np.zeros(len(ids), bool)
        return cls(ids, one, two, chromosomes.dictionary_encode(), positions, *codes)

    @classmethod
    def of_records(
        cls,
        chromosomes: pa.Array,
        positions: np.ndarray,
        ids: pa.Array,
        reference: pa.Array,
        others: pa.Array,
        verdicts: pa.Array | None = None,
    ) -> Self:
        """Split VCF-style records into variants. Each comma-separated allele in `others` is the first of one."""
        verdicts = None if verdicts is None else verdicts.dictionary_encode()
        if not pc.any(pc.match_substring(others, ",")).as_py():
            return cls.of(chromosomes, positions, ids, others, reference)._replace(verdicts=verdicts)
        lists = pc.split_pattern(others, ",")
        records, others = pc.list_parent_indices(lists).to_numpy(), lists.flatten()
        sizes = np.bincount(records)[records]
        ranks, several = np.arange(len(records)) - records.searchsorted(records), sizes > 1
        columns = [ids.take(records), others, reference.take(records)]
        own = zip(
            *(column.filter(several).to_pylist() for column in columns), ranks[several], sizes[several], strict=True
        )
        mended = zip(columns, zip(*(_split_allele(*allele) for allele in own), strict=True), strict=True)
        columns = [pc.replace_with_mask(column, several, pa.array(new, pa.string())) for column, new in mended]
        piece = cls.of(chromosomes.take(records), positions[records], *columns)
        return piece._replace(is_split=ranks > 0, verdicts=None if verdicts is None else verdicts.take(records))


def _split_allele(name: str, allele: str, reference: str, rank: int, size: int) -> tuple[str, str, str]:
    """The ID and alleles of one variant from a multiallelic record.

    It gets its own ID if the record lists one for each allele, and loses trailing bases that only other alleles need.
    """
    while min(len(allele), len(reference)) > 1 and allele[-1] == reference[-1]:
        allele, reference = allele[:-1], reference[:-1]
    return names[rank] if len(names := name.split(";")) == size else name, allele, reference


# A chromosome, a position, an ID, the reference allele, the others with commas, perhaps FILTER, and the two numbers of
# an address.
Record = tuple[str, int, str, str, str, int, int] | tuple[str, int, str, str, str, str, int, int]


def listed_records(records: Iterator[Record]) -> tuple[list[Piece], np.ndarray]:
    """Collect records into batches of variants, and return those with the records' addresses in the file."""
    pieces, addresses = [], [np.zeros((0, 2), np.int64)]
    while batch := list(islice(records, 100_000)):
        chromosomes, positions, *texts, one, two = zip(*batch, strict=True)
        columns = [pa.array(column, pa.string()) for column in (chromosomes, *texts)]
        pieces.append(Piece.of_records(columns[0], np.array(positions), *columns[1:]))
        addresses.append(np.column_stack([one, two]))
    return pieces, np.concatenate(addresses)


@dataclass
class Listing:
    """The people and the variants of one genotype file, without the genotypes."""

    people: People
    variant_file: str
    pieces: list[Piece]
    addresses: np.ndarray | None = None  # two numbers for each record, by which its format finds it
    contigs: Sequence[str] = ()  # names that the addresses refer to
    remarks: list[str] = field(default_factory=list)  # for the log

    @property
    def size(self) -> int:
        return sum(len(piece.ids) for piece in self.pieces)


class Format(NamedTuple):
    """A genotype format: how its files are named, listed and read."""

    name: str
    keyword: str  # by which the regions scan takes this format
    suffixes: tuple[str, ...]  # the first is that of the file with the genotypes
    is_fileset: bool  # it is named without the suffix
    list_file: Callable[[str, str | None, Limits], Listing]  # from that file's path and any file of samples
    source: Callable[[Sequence[str], Layout], GenotypeSource]
    has_vcf_columns: bool = False  # it tells REF from ALT, and may have FILTER


@dataclass
class Panel:
    """The people and variants of one genotype file, or of one for each chromosome.

    Variants are numbered through the files in their order.
    """

    source: str
    variant_file: str
    format: Format
    files: list[str]
    layout: Layout
    people: People
    numbering: genome.Numbering  # by which every file that goes with the panel is read
    spellings: species.Spellings
    labels: dict[int, str]  # of the chromosomes
    ids: pa.ChunkedArray
    alleles: tuple[pa.ChunkedArray, pa.ChunkedArray]
    id_keys: np.ndarray
    chromosomes: np.ndarray
    places: np.ndarray
    first: np.ndarray  # allele codes
    second: np.ndarray
    first_sorts_first: np.ndarray  # in the alphabet
    failed: np.ndarray  # marks the variants that FILTER rules out
    remarks: list[str]

    def __len__(self) -> int:
        return len(self.places)

    @cached_property
    def names(self) -> VariantIds:
        """The index in which every option and file that names variants looks them up."""
        columns = self.ids, self.id_keys, self.places, self.first, self.second
        return VariantIds(self.variant_file, self.numbering, self.format.has_vcf_columns, *columns)

    def describe(self) -> str:
        files = f" in {len(self.files)} file{'set' * self.format.is_fileset}s" if len(self.files) > 1 else ""
        unplaced = len(self) - np.count_nonzero(self.places)
        sizes = f"{len(self.people.ids):,} people, {len(self):,} variants{files}, {unplaced:,} without a position"
        return sizes + self.spellings.describe(self.numbering)

    def genotypes(self) -> GenotypeSource:
        return self.format.source(self.files, self.layout)

    def layout_of(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """The part of the layout that is needed to read these variants."""
        if "site_row" not in self.layout:
            return dict(self.layout)
        rows = np.sort(rows)
        return {**self.layout, "site_row": rows, "site_address": self.layout["site_address"][rows]}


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
