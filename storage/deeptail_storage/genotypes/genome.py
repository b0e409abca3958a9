"""Chromosomes, positions and alleles as numbers that compare across files."""

import re
import unicodedata
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from deeptail_storage.tables.cells import is_missing
from deeptail_storage.tables.keys import text_buffers, text_keys

UNPLACED, X, Y, PSEUDOAUTOSOMAL, MT = 0, 23, 24, 25, 26
HUMAN_AUTOSOMES, MAX_NUMBER = 22, 999
_CODES = {"X": X, "Y": Y, "XY": PSEUDOAUTOSOMAL, "PAR1": PSEUDOAUTOSOMAL, "PAR2": PSEUDOAUTOSOMAL, "M": MT, "MT": MT}
_LABELS = {X: "X", Y: "Y", PSEUDOAUTOSOMAL: "X", MT: "MT"}
# NCBI's accessions for the chromosomes of humans and mice, which are the same in every build.
_REFSEQ = {
    f"NC_{first + i:06}": name
    for first, autosomes in ((1, HUMAN_AUTOSOMES), (67, 19))
    for i, name in enumerate([*map(str, range(1, autosomes + 1)), "X", "Y"])
} | dict.fromkeys(["NC_012920", "NC_001807", "NC_005089"], "MT")
_FIRST_CONTIG, _CONTIGS = MAX_NUMBER + 1, 1 << 26
# Added to the autosomes 23 to 26 of other species, whose own numbers are the codes of X, Y, XY and MT.
_DISPLACED = _FIRST_CONTIG + _CONTIGS
_POSITION_BITS = 36

# An allele of one letter is that letter's code, and a longer one is a hash above these.
NO_ALLELE, INDEL_CODE = 0, 1
_LETTERS = np.frombuffer(bytes(range(256)).upper(), np.uint8).astype(np.uint32)
_LETTERS[list(b"0.?")] = NO_ALLELE
_LETTERS[list(b"IDRidr-+")] = INDEL_CODE
_COMPLEMENTS = np.full(257, 2, np.uint32)  # 2 is no allele's code
_COMPLEMENTS[[NO_ALLELE, *b"ACGT"]] = [NO_ALLELE, *b"TGCA"]


def chromosome_name(text: str) -> int | str:
    """Normalise a chromosome's name: ``chr1``, ``01`` and ``NC_000001.11`` give 1, and ``chrx`` gives ``X``."""
    name = unicodedata.normalize("NFKC", text).strip().upper().removeprefix("CHR")
    name = _REFSEQ.get(name.partition(".")[0], name)
    if re.fullmatch(r"[0-9]{1,3}(\.[0-9]+)?(E\+?0*[0-2])?", name) and float(name).is_integer():
        return int(float(name)) if float(name) <= MAX_NUMBER else str(int(float(name)))
    return UNPLACED if is_missing(name) or name == "-9" else name


@dataclass(frozen=True)
class Numbering:
    """Maps a species' chromosome names to codes. The codes `X`, `Y`, `PSEUDOAUTOSOMAL` and `MT` hold in any species."""

    autosomes: int = HUMAN_AUTOSOMES
    after: tuple[int, ...] = (X, Y, PSEUDOAUTOSOMAL, MT)  # what the numbers after the last autosome stand for
    contigs: Mapping[int, str] = field(default_factory=dict)  # the codes that a panel's scaffolds have taken

    @property
    def is_human(self) -> bool:
        return self.autosomes == HUMAN_AUTOSOMES

    def code(self, text: str) -> int:
        name = chromosome_name(text)
        if isinstance(name, int):
            if 0 < name - self.autosomes <= len(self.after):
                return self.after[name - self.autosomes - 1]
            return name + _DISPLACED * (name in _LABELS)
        if name in _CODES:
            return _CODES[name]
        # Among the ten thousand scaffolds of a draft genome, two are likely to share a hash.
        code = zlib.crc32(name.encode())
        while self.contigs.get(_FIRST_CONTIG + code % _CONTIGS, name) != name:
            code += 1
        return _FIRST_CONTIG + code % _CONTIGS

    def label(self, text: str) -> str:
        """The chromosome's name as the results show it."""
        code = self.code(text)
        return text if _FIRST_CONTIG <= code < _DISPLACED else _LABELS.get(code, str(code % _DISPLACED))

    def codes(self, cells: pa.Array) -> np.ndarray:
        encoded = cells.dictionary_encode()
        return np.array(list(map(self.code, encoded.dictionary.to_pylist())), np.int32)[encoded.indices.to_numpy()]

    def with_contigs(self, texts: Iterable[str]) -> "Numbering":
        """A copy of the numbering in which each of these contigs has a code that no other name gets."""
        contigs = dict(self.contigs)
        numbering = replace(self, contigs=contigs)
        for name in sorted({name for name in map(chromosome_name, texts) if isinstance(name, str)} - _CODES.keys()):
            contigs[numbering.code(name)] = name
        return numbering


HUMAN = Numbering()
ALL_AUTOSOMES = Numbering(MAX_NUMBER)
chromosome_code, chromosome_label, chromosome_codes = HUMAN.code, HUMAN.label, HUMAN.codes


def places(chromosomes: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Pack each chromosome and position into one integer that sorts in genome order; 0 if either is unknown."""
    known = (chromosomes != UNPLACED) & (positions > 0)
    joined = on_x(chromosomes).astype(np.int64) << _POSITION_BITS
    joined |= np.where(known, positions, 0).astype(np.int64)
    joined *= known
    return joined


def on_x(codes: np.ndarray | int) -> np.ndarray:
    """The chromosome codes, with that of the pseudoautosomal regions replaced by X's."""
    return np.where(codes == PSEUDOAUTOSOMAL, X, codes)


def position_of(place: np.ndarray) -> np.ndarray:
    return place & ((1 << _POSITION_BITS) - 1)


def chromosome_of(place: np.ndarray) -> np.ndarray:
    return place >> _POSITION_BITS


def allele_codes(cells: pa.Array) -> np.ndarray:
    """A number for each allele: the letter's code for one base, and a hash for a longer allele."""
    text, starts, lengths = text_buffers(cells)
    if (lengths == 1).all():
        return _LETTERS[text[:-8]]
    codes = np.where(lengths == 1, _LETTERS[text[starts]], np.uint32(NO_ALLELE))
    longer = np.flatnonzero(lengths > 1)
    keys = text_keys(pc.ascii_upper(cells.take(longer)))
    codes[longer] = np.where(keys == 0, NO_ALLELE, (keys >> np.uint64(32)).astype(np.uint32) | 256)
    return codes


def complement(alleles: np.ndarray) -> np.ndarray:
    """The code of each base on the other strand. A longer allele gets a code that matches nothing."""
    return _COMPLEMENTS[np.minimum(alleles, 256)]
