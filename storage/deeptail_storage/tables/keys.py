"""Joining millions of names or positions, by sorting 64-bit keys."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# A key that is this common identifies nothing, and matching it would take quadratic time.
_MAX_REPEATS = 64
_ODD = np.uint64(0x9E3779B97F4A7C15)
_MASKS = np.array([(1 << 8 * length) - 1 for length in range(9)], np.uint64)
_MAX_WORDS = 32


def text_buffers(cells: pa.Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The bytes of an array of text, with 8 to spare at the end, and each cell's start and length."""
    _, offset_buffer, byte_buffer = cells.buffers()
    offsets = np.frombuffer(offset_buffer, np.int32, len(cells) + 1, 4 * cells.offset)
    codes = np.zeros(offsets[-1] - offsets[0] + 8, np.uint8)
    if len(codes) > 8:
        codes[:-8] = np.frombuffer(byte_buffer, np.uint8, len(codes) - 8, offsets[0])
    return codes, (offsets[:-1] - offsets[0]).astype(np.intp), np.diff(offsets)


def scramble(keys: np.ndarray) -> np.ndarray:
    """A one-to-one scrambling of unsigned 64-bit numbers that leaves 0 as it is."""
    keys = keys * _ODD
    keys ^= keys >> np.uint64(32)
    keys *= _ODD
    return keys


def text_keys(cells: pa.Array) -> np.ndarray:
    """A hash of each cell's length and first 256 bytes; 0 for an empty cell, ``.`` and ``NA``."""
    if len(cells) == 0:
        return np.zeros(0, np.uint64)
    codes, starts, lengths = text_buffers(cells)
    words = np.ndarray((len(codes) - 7,), "<u8", codes, strides=(1,))
    first = words[starts] & _MASKS[np.minimum(lengths, 8)]
    keys = scramble(first) + lengths.astype(np.uint64)
    longer = np.flatnonzero(lengths > 8)
    for done in range(8, 8 * _MAX_WORDS, 8):
        if not longer.size:
            break
        left = lengths[longer] - done
        keys[longer] = scramble(keys[longer] ^ (words[starts[longer] + done] & _MASKS[np.minimum(left, 8)]))
        longer = longer[left > 8]
    for missing in (b".", b"NA", b"#NA"):
        keys[first == int.from_bytes(missing, "little")] = 0
    return keys


def contains_any(cells: pa.Array, characters: bytes) -> bool:
    """Whether any cell has one of these characters. It is much quicker than a search cell by cell."""
    data = text_buffers(cells)[0].tobytes() if len(cells) else b""
    return any(character in data for character in characters)


def listed_ids(ids: pa.Array) -> tuple[np.ndarray, pa.Array]:
    """Split the cells that list several IDs, such as ``rs12;rs34``. Return the row of each ID, and the IDs."""
    if not contains_any(ids, b",;"):
        return np.zeros(0, np.int32), ids[:0]
    rows = np.flatnonzero(pc.match_substring_regex(ids, "[,;]").to_numpy(zero_copy_only=False))
    lists = pc.split_pattern_regex(ids.take(rows), "[,;] ?")
    return rows[pc.list_parent_indices(lists).to_numpy()].astype(np.int32), lists.flatten()


def distinct(values: np.ndarray) -> np.ndarray:
    """The sorted distinct values. `numpy.unique` is many times slower for millions of numbers."""
    values = np.sort(values)
    return values[np.append(True, values[1:] != values[:-1])] if values.size else values


def pair_keys(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Pack each pair of integers into one number, which sorts as the pair does."""
    return left.astype(np.int64) << 32 | right


def distinct_pairs(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct pairs of integers, sorted."""
    packed = distinct(pair_keys(left, right))
    return (packed >> 32).astype(np.int32), packed.astype(np.int32)


class KeyIndex:
    """Finds the rows that hold a key. Keys of 0 are never found.

    Each row's number replaces the low bits of its key, so that one plain sort orders both. Rows are then paired by
    the high bits alone, and the pairs are checked against the whole keys.
    """

    def __init__(self, keys: np.ndarray) -> None:
        self._keys = keys
        self._bits = max(len(keys).bit_length(), 24)
        self._high, self._rows = self._sort(keys)

    def _sort(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        low = np.uint64((1 << self._bits) - 1)
        packed = keys & ~low
        packed |= np.arange(len(keys), dtype=np.uint64)
        if not keys.all():
            packed = packed[keys != 0]
        packed.sort()
        rows = (packed & low).astype(np.int32)
        packed >>= np.uint64(self._bits)
        return packed, rows

    def pairs(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every (i, row) with ``keys[i]`` in that row, ordered by i and then by row."""
        step = 1 << self._bits
        found = [self._pairs(keys[start : start + step], start) for start in range(0, max(len(keys), 1), step)]
        if len(found) == 1:
            return found[0]
        left, right = map(np.concatenate, zip(*found, strict=True))
        return left, right

    def _pairs(self, keys: np.ndarray, offset: int) -> tuple[np.ndarray, np.ndarray]:
        high, asked = self._sort(keys)
        places = np.searchsorted(self._high, high) if len(self._high) else np.zeros(0, np.intp)
        levels: list[np.ndarray] = []
        # Each pass takes the next of the equal keys, for those that have one.
        while places.size and len(levels) < _MAX_REPEATS:
            hit = (self._high.take(places, mode="clip") == high) & (places < len(self._high))
            if not hit.all():
                high, asked, places = high[hit], asked[hit], places[hit]
            levels.append((asked.astype(np.int64) << 32) | self._rows[places])
            places += 1
        packed = np.concatenate(levels) if levels else np.zeros(0, np.int64)
        if places.size:
            packed = packed[~np.isin(packed >> 32, asked)]
        packed.sort()
        left, right = (packed >> 32).astype(np.int32), packed.astype(np.int32)
        equal = keys[left] == self._keys[right]
        return (left + offset, right) if equal.all() else (left[equal] + offset, right[equal])
