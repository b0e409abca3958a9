"""Genotypes in PLINK's .bed files, kept packed for as long as possible.

A variant is one row of bytes with four people to a byte, the first in the lowest bits. The two bits are 00 for two
copies of the first allele, 10 for one copy, 11 for none and 01 for a missing call. Counting and picking out carriers
work on the bytes, and any range of people can be read alone, so memory does not grow with the cohort.
"""

import os
from bisect import bisect_right
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import BinaryIO, Self

import numpy as np

from deeptail.storage.errors import InputError
from deeptail.storage.readers.text import open_binary

# Gives the bytes from start to stop of some variants' rows.
ReadBytes = Callable[[int, int], np.ndarray]

_MAGIC = b"\x6c\x1b\x01"
_LOW_BITS = np.uint64(0x5555555555555555)
_COUNTING_BYTES = 1 << 19
_CHECKED_VARIANTS, _CHECKED_BYTES = 1000, 64

# For each byte, its four people's copies of the first allele; MISSING for no call.
MISSING = 3
_ZEROS = 2  # the call that the bits 00 stand for
_CALLS = np.array([2, MISSING, 1, 0], np.uint8)[(np.arange(256)[:, None] >> np.arange(0, 8, 2)) & 3]
_CALL_WORDS = np.ascontiguousarray(_CALLS).view(np.uint32).ravel()


def row_bytes(people: int) -> int:
    return (people + 3) // 4


def check_bed(path: str, people: int, variants: int) -> None:
    with open_binary(path) as file:
        start, size = file.read(3), os.fstat(file.fileno()).st_size
    if start != _MAGIC:
        raise InputError(f"{path}: this is not a PLINK 1 .bed file in variant order; write it again with --make-bed")
    if size != (expected := 3 + variants * row_bytes(people)):
        fitting, rest = divmod(size - 3, row_bytes(people))
        fits = "" if rest else f" (it would fit a .bim file of {fitting:,} lines)"
        raise InputError(
            f"{path}: it has {size:,} bytes where {variants:,} variants of {people:,} people take {expected:,}{fits}; "
            "one of the .bed, .bim and .fam files is cut short or from another set, so copy all three again"
        )


def check_people(prefix: str, people: int, variants: int) -> None:
    """Refuse a .fam file that is up to three lines off, which the size of the .bed file may not show.

    The places after the last person in a row's last byte are padding, all zeros. So calls there belong to somebody whom
    the .fam file lacks, and a last person who is all zeros, unlike anybody else, is padding.
    """
    rows = spread(np.arange(variants), _CHECKED_VARIANTS)
    with Genotypes([prefix + ".bed"], [variants], np.zeros(people, bool)) as genotypes:
        start = max(genotypes.width - _CHECKED_BYTES, 0)
        calls = unpack(genotypes.read(rows, np.zeros(len(rows), bool), start))
    listed, padding = np.hsplit(calls, [people - 4 * start])
    remedy = "so people would get the genotypes of others; use the .fam file that was written with the .bed file"
    if (padding != _ZEROS).any():
        # Some programs pad with another code, which then fills the padding as it fills no person.
        filler = padding[0, 0]
        if (padding != filler).any() or (filler != MISSING and (listed == filler).mean(axis=0).max() > 0.9):
            lacking = np.flatnonzero((padding != _ZEROS).any(axis=0))[-1] + 1
            raise InputError(
                f"{prefix}.fam: it lists {people:,} people, but {prefix}.bed holds calls for {people + lacking:,}, "
                f"{remedy}"
            )
        return
    others = np.count_nonzero(listed != _ZEROS, axis=0)
    real = np.trim_zeros(others, "b")
    blank = len(others) - len(real)
    if 0 < blank <= (people - 1) % 4 and np.quantile(real, 0.02) >= max(5, np.mean(real) / 3):
        raise InputError(
            f"{prefix}.fam: it lists {people:,} people, but {prefix}.bed holds calls for {people - blank:,}, {remedy} "
            "(or, if the last sample does have two copies of every first allele, put another last)"
        )


def spread(rows: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of the rows, at even steps."""
    return rows[:: max(-(-len(rows) // count), 1)]


def packed_mask(chosen: np.ndarray) -> np.ndarray:
    """A row of bytes with the low bit set for each chosen person."""
    bits = np.zeros(8 * row_bytes(len(chosen)), bool)
    bits[: 2 * len(chosen) : 2] = chosen
    return np.packbits(bits, bitorder="little")


def unpack(packed: np.ndarray) -> np.ndarray:
    """Copies of the first allele, or `MISSING`, with four entries for each byte."""
    return _CALL_WORDS.take(packed).view(np.uint8)


class Genotypes:
    """The rows of one or more .bed files, numbered through the files in their order."""

    def __init__(self, paths: Sequence[str], sizes: Sequence[int], is_male: np.ndarray) -> None:
        self._paths = paths
        self._starts = [0, *accumulate(map(int, sizes))]
        self._males = packed_mask(is_male)
        self._files: dict[int, BinaryIO] = {}
        self.people = len(is_male)
        self.width = row_bytes(self.people)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for file in self._files.values():
            file.close()
        self._files.clear()

    def read(self, rows: np.ndarray, haploid: np.ndarray, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Bytes `start` to `stop` of each row. In `haploid` rows, males' heterozygous calls become missing."""
        stop = self.width if stop is None else min(stop, self.width)
        first, last = int(rows.min()), int(rows.max())
        span = (last - first + 1) * self.width
        file = bisect_right(self._starts, first) - 1
        if last < self._starts[file + 1] and span <= min(len(rows) * (stop - start + 4096), 1 << 26):
            packed = self._bytes(file, first, 0, span).reshape(-1, self.width)[rows - first, start:stop]
        else:
            packed = np.empty((len(rows), stop - start), np.uint8)
            for i, row in enumerate(rows.tolist()):
                packed[i] = self._bytes(bisect_right(self._starts, row) - 1, row, start, stop - start)
        if haploid.any():
            part = packed[haploid]
            packed[haploid] = part ^ (((part >> 1) & ~part & self._males[start:stop]) * np.uint8(3))
        return packed

    def count(self, rows: np.ndarray, haploid: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """For each row, how many chosen people have 0, 1 and 2 copies of the first allele."""
        words = (self.width + 7) // 8
        mask = np.zeros(8 * words, np.uint8)
        mask[: self.width] = packed_mask(chosen)
        wanted = mask.view(np.uint64) & _LOW_BITS
        counts = np.empty((len(rows), 3), np.int32)
        step = max(_COUNTING_BYTES // self.width, 1)
        padded = np.zeros((step, 8 * words), np.uint8)
        for start in range(0, len(rows), step):
            part = slice(start, start + step)
            packed = self.read(rows[part], haploid[part])
            padded[: len(packed), : self.width] = packed
            block = padded[: len(packed)].view(np.uint64)
            low, high = block & wanted, (block >> np.uint64(1)) & wanted
            both, lows, highs = (np.bitwise_count(bits).sum(axis=1, dtype=np.int32) for bits in (low & high, low, high))
            counts[part] = np.column_stack([both, highs - both, np.count_nonzero(chosen) - lows - highs + both])
        return counts

    def _bytes(self, file: int, row: int, start: int, count: int) -> np.ndarray:
        if file not in self._files:
            check_bed(self._paths[file], self.people, self._starts[file + 1] - self._starts[file])
            self._files[file] = open(self._paths[file], "rb", buffering=0)  # noqa: SIM115
        self._files[file].seek(3 + (row - self._starts[file]) * self.width + start)
        data = self._files[file].read(count)
        if len(data) != count:
            raise InputError(f"{self._paths[file]}: the file was cut short during the run; restore it, and resume")
        return np.frombuffer(data, np.uint8)
