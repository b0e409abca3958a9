"""Genotypes in PLINK's .bed files, kept packed for as long as possible.

A variant is one row of bytes with four people to a byte, the first in the lowest bits. The two bits are 00 for two
copies of the first allele, 10 for one copy, 11 for none and 01 for a missing call. Counting and picking out carriers
work on words of 32 people, and any range of people can be read alone, so memory does not grow with the cohort.
"""

import os
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import accumulate
from typing import BinaryIO

import numpy as np
from scipy import sparse

from deeptail_storage.errors import InputError
from deeptail_storage.genotypes.source import GenotypeSource, Moments, Variants, spread
from deeptail_storage.tables.text import open_binary

_MAGIC = b"\x6c\x1b\x01"
_LOW_BITS, _ALL_BITS = np.uint64(0x5555555555555555), ~np.uint64(0)
# Bytes read at a time: for work on words, which should stay in the cache, and for dense blocks.
_WORD_BYTES, _BLOCK_BYTES = 1 << 19, 1 << 23
# The bytes that cost about as much to read as a system call does, and the most rows that one call fills.
_REQUEST_BYTES, _REQUEST_ROWS = 4096, 512
_CHECKED_VARIANTS, _CHECKED_BYTES = 1000, 64

# For each byte, its four people's copies of the first allele and, 256 further on, of the second; MISSING for no call.
MISSING = 3
_ZEROS = 2  # the call that the bits 00 stand for
_COPIES = np.array([[2, MISSING, 1, 0], [0, MISSING, 1, 2]], np.uint8)
_CALLS = _COPIES[:, (np.arange(256)[:, None] >> np.arange(0, 8, 2)) & 3].reshape(512, 4)
_CALL_WORDS = np.ascontiguousarray(_CALLS).view(np.uint32).ravel()
_DOSAGES = np.ascontiguousarray(np.where(_CALLS == MISSING, np.nan, _CALLS), np.float32)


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


def _mask(people: np.ndarray, size: int) -> np.ndarray:
    """A packed row of `size` bytes in which the low bit of each of these people is set."""
    bits = np.zeros(8 * size, bool)
    bits[2 * people] = True
    return np.packbits(bits, bitorder="little")


def unpack(packed: np.ndarray) -> np.ndarray:
    """Unpack each byte into four calls: the copies of the first allele, or `MISSING`."""
    return _CALL_WORDS.take(packed).view(np.uint8)


class Genotypes(GenotypeSource):
    """The rows of one or more .bed files, numbered through the files in their order."""

    def __init__(self, paths: Sequence[str], sizes: Sequence[int], is_male: np.ndarray) -> None:
        self._paths, self._is_male = paths, is_male
        self._starts = [0, *accumulate(map(int, sizes))]
        self._files: dict[int, BinaryIO] = {}
        self.people = len(is_male)
        self.width = row_bytes(self.people)

    def __exit__(self, *_: object) -> None:
        for file in self._files.values():
            file.close()
        self._files.clear()

    def blocks(self, variants: Variants, people: np.ndarray, step: int) -> Iterator[np.ndarray]:
        batch = step * max(4 * _BLOCK_BYTES // (len(variants) * step) * len(people) // self.people, 1)
        shifts = 256 * variants.flipped[:, None]
        for first in range(0, len(people), batch):
            some = people[first : first + batch]
            offset = int(some[0]) // 4
            packed = self.read(variants.rows, variants.haploid, offset, int(some[-1]) // 4 + 1)
            for start in range(0, len(some), step):
                part = some[start : start + step]
                low, high = int(part[0]), int(part[-1])
                codes = packed[:, low // 4 - offset : high // 4 + 1 - offset] + shifts
                if high - low + 1 == len(part):
                    yield _DOSAGES.take(codes, axis=0).reshape(len(codes), -1)[:, low % 4 : low % 4 + len(part)]
                else:
                    calls = unpack(codes).take(part - low // 4 * 4, axis=1)
                    block = calls.astype(np.float32)
                    np.copyto(block, np.nan, where=calls == MISSING)
                    yield block

    def moments(self, variants: Variants, people: np.ndarray) -> Moments:
        offset = int(people[0]) // 32
        wanted = _mask(people - 32 * offset, 8 * (int(people[-1]) // 32 + 1 - offset)).view(np.uint64)
        counts = np.empty((len(variants), 3), np.int32)
        for part, words in self._words(variants, people):
            # Most words of a rare variant hold only the major homozygote. A wrong guess at that costs time, no more.
            is_ones = np.bitwise_count(words[:, :4]).sum(axis=1) > 32 * min(len(wanted), 4)
            usual = np.where(is_ones, _ALL_BITS, np.uint64(0))
            differs = words != usual[:, None]
            if np.count_nonzero(differs) < differs.size / 8:
                cells = np.flatnonzero(differs)
                rows, places = np.divmod(cells, len(wanted))
                bits = _bit_counts(words.ravel()[cells] ^ usual[rows], wanted[places])
                both, lows, highs = (np.bincount(rows, each, len(words)) for each in bits)
                inverted = len(people) - lows - highs + both, len(people) - lows, len(people) - highs
                both, lows, highs = np.where(is_ones, inverted, (both, lows, highs))
            else:
                both, lows, highs = (each.sum(axis=1, dtype=np.int32) for each in _bit_counts(words, wanted))
            counts[part] = np.column_stack([both, highs - both, len(people) - lows - highs + both])
        counts[variants.flipped] = counts[variants.flipped, ::-1]
        return Moments(counts)

    def carriers(self, variants: Variants, people: np.ndarray) -> sparse.csr_array:
        first, last = int(people[0]), int(people[-1])
        usual, width = np.where(variants.flipped, np.uint64(0), _ALL_BITS), last // 32 + 1 - first // 32
        listed = []
        for part, words in self._words(variants, people):
            cells = np.flatnonzero(words != usual[part, None])
            listed.append((cells + part.start * width, words.ravel()[cells]))
        cells, words = map(np.concatenate, zip(*listed, strict=True))
        # Narrow down from words to bytes to calls, keeping those that differ from the major homozygote.
        rows, places = np.divmod(cells, width)
        octets = np.flatnonzero((words ^ usual[rows]).view(np.uint8) != 0)
        rows, starts = rows[octets >> 3], 32 * (first // 32 + places[octets >> 3]) + 4 * (octets & 7)
        dosages = _DOSAGES.take(words.view(np.uint8)[octets] + 256 * variants.flipped[rows], axis=0).ravel()
        calls = np.flatnonzero(dosages != 0)
        persons = starts[calls >> 2] + (calls & 3)
        ranks = persons - first if last - first + 1 == len(people) else people.searchsorted(persons)
        kept = people.take(ranks, mode="clip") == persons
        edges = rows[calls[kept] >> 2].searchsorted(np.arange(len(variants) + 1))
        return sparse.csr_array((dosages[calls[kept]].astype(float), ranks[kept], edges), (len(variants), len(people)))

    def _words(self, variants: Variants, people: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield a few variants at a time, as the 64-bit words that span the given people."""
        start, stop = int(people[0]) // 32 * 8, (int(people[-1]) // 32 + 1) * 8
        step = max(_WORD_BYTES // (stop - start), 1)
        buffer = np.zeros((min(step, len(variants)), stop - start), np.uint8)
        for first in range(0, len(variants), step):
            part = slice(first, first + step)
            rows = variants.rows[part]
            self._fill(buffer[: len(rows), : self.width - start], rows, variants.haploid[part], start)
            yield part, buffer[: len(rows)].view(np.uint64)

    def read(self, rows: np.ndarray, haploid: np.ndarray, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Bytes `start` to `stop` of each row. In `haploid` rows, males' heterozygous calls become missing."""
        packed = np.empty((len(rows), min(stop or self.width, self.width) - start), np.uint8)
        self._fill(packed, rows, haploid, start)
        return packed

    @cached_property
    def _males(self) -> np.ndarray:
        return _mask(np.flatnonzero(self._is_male), self.width)

    def _fill(self, packed: np.ndarray, rows: np.ndarray, haploid: np.ndarray, start: int) -> None:
        first, last, count = int(rows.min()), int(rows.max()), packed.shape[1]
        span = (last - first + 1) * self.width
        in_one_file = last < self._starts[bisect_right(self._starts, first)]
        if in_one_file and count < _REQUEST_BYTES and span <= min(len(rows) * (count + _REQUEST_BYTES), 1 << 26):
            whole = np.empty((last - first + 1, self.width), np.uint8)
            self._request([whole.ravel()], first, 0)
            packed[:] = whole[rows - first, start : start + count]
        else:
            # Whole rows that follow each other in a file take one request.
            listed, low = [*rows.tolist(), -1], 0
            most = _REQUEST_ROWS if count == self.width and in_one_file else 1
            for high in range(1, len(listed)):
                if listed[high] != listed[high - 1] + 1 or high - low == most:
                    self._request(list(packed[low:high]), listed[low], start)
                    low = high
        if haploid.any():
            part = packed[haploid]
            packed[haploid] = part ^ (((part >> 1) & ~part & self._males[start : start + count]) * np.uint8(3))

    def _request(self, buffers: list, row: int, start: int) -> None:
        """Read from byte `start` of a row onwards into buffers of equal size, with one system call."""
        file = bisect_right(self._starts, row) - 1
        if file not in self._files:
            check_bed(self._paths[file], self.people, self._starts[file + 1] - self._starts[file])
            self._files[file] = open(self._paths[file], "rb", buffering=0)  # noqa: SIM115
        place = 3 + (row - self._starts[file]) * self.width + start
        if os.preadv(self._files[file].fileno(), buffers, place) != len(buffers) * len(buffers[0]):
            raise InputError(f"{self._paths[file]}: the file was cut short during the run; restore it, and resume")


def _bit_counts(words: np.ndarray, wanted: np.ndarray) -> Iterator[np.ndarray]:
    """For each word, how many of the `wanted` people have both bits set, the low one, and the high one."""
    low, high = words & wanted, (words >> np.uint64(1)) & wanted
    return map(np.bitwise_count, (low & high, low, high))
