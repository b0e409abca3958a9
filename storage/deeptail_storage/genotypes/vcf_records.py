"""The records of a VCF or BCF file that has no index, as bytes and by their numbers.

A process goes through the file once, and only as far as it is asked to. It notes where each record starts and, for
gzip, the decompressor's state at some places, so that it can go back to any record. Nothing is written.
"""

import bisect
import codecs
import io
import os
import threading
import zlib
from array import array
from collections.abc import Iterator
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

from deeptail_storage.errors import InputError
from deeptail_storage.tables.text import open_binary

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

_READ_BYTES = 1 << 15
# Going back to a record inflates the file from the point before it. A point within a member of gzip takes 40 kB, and
# one between members, as bgzip has them all along, next to nothing.
_POINTS_WITHIN, _POINTS_BETWEEN = 256, 100_000
_BUFFER_BYTES = 1 << 18


class _Point(NamedTuple):
    """A point from which reading can resume: its offsets in the decompressed content and in the stored file."""

    content: int
    stored: int
    state: "zlib._Decompress | None"  # of the decompressor; None between two members of gzip


class _Content(io.RawIOBase):
    """A seekable stream of a file's decompressed content, whether it is plain, gzip or bgzip.

    Readers of one file share the `points`, which ascend.
    """

    def __init__(self, path: str, points: list[_Point]) -> None:
        self._path, self._points = path, points
        with open_binary(path) as file:
            self._is_packed = file.read(2) == b"\x1f\x8b"
        self._size = os.path.getsize(path)
        self._next, self._held, self._position = _Point(0, 0, None), memoryview(b""), 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + self._position * (whence == os.SEEK_CUR)
        return self._position

    def readinto(self, buffer: "WriteableBuffer") -> int:
        buffer = memoryview(buffer)
        position = self._position
        point = self._points[bisect.bisect(self._points, position, key=lambda point: point.content) - 1]
        point = point if self._is_packed else _Point(position, position, None)
        if position < self._next.content - len(self._held) or point.content > self._next.content:
            self._next, self._held = point._replace(state=point.state and point.state.copy()), memoryview(b"")
        while position >= self._next.content:
            if not self._advance():
                return 0
        piece = self._held[position - self._next.content :][: len(buffer)]
        buffer[: len(piece)] = piece
        self._position += len(piece)
        return len(piece)

    def _advance(self) -> bool:
        content, stored, state = self._next
        # Genotypes may come in hundreds of files, so none is kept open.
        with open(self._path, "rb", buffering=0) as file:
            data = os.pread(file.fileno(), _READ_BYTES if self._is_packed else _BUFFER_BYTES, stored)
        if not data:
            if state:
                raise EOFError("the compressed data stop before their end")
            return False
        stored += len(data)
        if self._is_packed:
            state = state or zlib.decompressobj(16 + zlib.MAX_WBITS)
            data = state.decompress(data)
            stored, state = stored - len(state.unused_data), None if state.eof else state
        self._next, self._held = _Point(content + len(data), stored, state), memoryview(data)
        step = max(self._size // (_POINTS_WITHIN if state else _POINTS_BETWEEN), _READ_BYTES)
        if self._is_packed and stored >= self._points[-1].stored + step:
            bisect.insort(self._points, self._next._replace(state=state and state.copy()), key=lambda point: point[:2])
        return True


class Records:
    """Random access to a file's records by number. Threads may share it, if each has its own `reader`."""

    def __init__(self, path: str) -> None:
        self._path, self._points = path, [_Point(0, 0, None)]
        self._starts, self._lock = array("q"), threading.Lock()
        self._walker, self._lines = self.reader(), 0
        self._is_bcf = self._walker.peek(3)[:3] == b"BCF"
        self.header = self._bcf_header() if self._is_bcf else self._text_header()
        self._end = self._walker.tell()

    def reader(self) -> io.BufferedReader:
        return io.BufferedReader(_Content(self._path, self._points), _BUFFER_BYTES)

    def __iter__(self) -> Iterator[bytes]:
        reader, number = self.reader(), 0
        while record := self.read(reader, number):
            yield record
            number += 1

    def read(self, reader: io.BufferedReader, number: int) -> bytes:
        """The bytes of a record, which are empty if the file ends before it."""
        with self._lock:
            while number >= len(self._starts):
                if not (record := self._read_next()) or number < len(self._starts):
                    return record
        reader.seek(self._starts[number])
        return self._record(reader)

    def _read_next(self) -> bytes:
        """Read the first record not yet seen, and note where it starts.

        An error leaves the position unchanged, so that no record takes the number of another.
        """
        self._walker.seek(start := self._end)
        lines = self._lines + 1
        while (record := self._record(self._walker)).isspace():
            start, lines = self._walker.tell(), lines + 1
        if record and not self._is_bcf and (tabs := record.count(b"\t")) != self._tabs:
            raise InputError(
                f"{self._path}, line {lines}: it has {tabs + 1:,} fields between tabs, and the header "
                f"{self._tabs + 1:,}; the file is cut short or was edited, so copy or write it again"
            )
        if record:
            self._starts.append(start)
            self._end, self._lines = self._walker.tell(), lines
        return record

    def _record(self, reader: io.BufferedReader) -> bytes:
        if not self._is_bcf:
            return (line := reader.readline()) and line.rstrip() + b"\n"
        if not reader.peek(1):
            return b""
        sizes = _read_exactly(reader, 8)
        return sizes + _read_exactly(reader, int.from_bytes(sizes[:4], "little") + int.from_bytes(sizes[4:], "little"))

    def _bcf_header(self) -> bytes:
        start = _read_exactly(self._walker, 9)
        return start + _read_exactly(self._walker, int.from_bytes(start[5:], "little"))

    def _text_header(self) -> bytes:
        lines = [self._walker.readline(1000).removeprefix(codecs.BOM_UTF8)]
        if not lines[0].startswith(b"##fileformat=VCF"):
            raise InputError(
                f"{self._path}: it is neither BCF nor VCF, whose first line is ##fileformat=VCF and a version; give "
                "the file as its program wrote it, plain or packed by gzip or bgzip"
            )
        while lines[-1].startswith(b"##") or lines[-1].isspace():
            lines.append(self._walker.readline())
        self._lines, self._tabs = len(lines), lines[-1].rstrip().count(b"\t")
        if not lines[-1].startswith(b"#CHROM\t"):
            raise InputError(
                f"{self._path}, line {len(lines)}: #CHROM and the other columns' names should stand here, with tabs "
                "between them; give the file as its program wrote it"
            )
        return b"".join(line.rstrip() + b"\n" for line in lines if not line.isspace())


def _read_exactly(reader: io.BufferedReader, size: int) -> bytes:
    if len(data := reader.read(size)) < size:
        raise EOFError("its last record is not whole")
    return data


_OPENING = threading.Lock()


def records_of(path: str) -> Records:
    """The file's `Records`, cached while the file is unchanged, so that no thread or task starts again from the top."""
    status = os.stat(path)
    with _OPENING:
        return _records_of(os.path.abspath(path), status.st_ino, status.st_size, status.st_ctime_ns)


@lru_cache(maxsize=32)
def _records_of(path: str, *stamp: int) -> Records:
    return Records(path)
