"""Any text file as blocks of whole lines in UTF-8, whatever its compression, encoding and line ends."""

import bz2
import codecs
import lzma
import os
import re
import unicodedata
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import chain
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
from isal import igzip, isal_zlib

from deeptail_storage.errors import InputError
from deeptail_storage.tables import sheets

FilePath = str | os.PathLike[str]

BLOCK_BYTES = 1 << 22
# While inputs are read, the cores of local workers have nothing else to do.
READING_THREADS = min(max(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 0, 2), 8)
# Real tables shrink at most about twentyfold.
_MAX_INFLATION = 100
_DAMAGE: tuple[Any, ...] = (OSError, EOFError, isal_zlib.error, lzma.LZMAError, pa.ArrowException)
_NOT_TEXT = {
    (b"PK\x03\x04", b"PAR1\x15"): "a workbook, an archive or a Parquet file that was compressed again; unpack it",
    (b"\xd0\xcf\x11\xe0",): "an Excel workbook in the old format or with a password; save it as plain .xlsx or CSV",
    (b"\x6c\x1b",): "a binary PLINK file; give a text file here",
    (b"X\n\0\0\0", b"RDX2\n", b"RDX3\n"): "R's own format; save the table with write.csv",
    (b"\x89HDF\r\n",): "an HDF5 file, such as .h5ad; save the table as CSV or Parquet",
    (b"ARROW1\0",): "a Feather file; save the table as Parquet or CSV",
    (b"BCF\x02",): "a BCF file; turn it into text with bcftools view",
    (b"7z\xbc\xaf", b"Rar!\x1a"): "an archive; unpack it",
}
_BGZF_START = re.compile(rb"\x1f\x8b\x08\x04.{6}\x06\0BC\x02\0(..)", re.DOTALL)
_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
_WIDE_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Limits:
    """Sizes past which a file is more likely a mistake than an input."""

    max_line_mb: float = 64
    max_input_gb: float | None = None  # None: 100 times the size on disk, and at least 1 GB


class Block(NamedTuple):
    """Whole lines, each ending in a line feed."""

    data: bytes
    first_line: int
    line_count: int
    ended: bool = True  # False: the file stops in the last line, whose line feed was added

    def lines(self) -> Iterator[tuple[int, str]]:
        """Each line that is not blank, with its number."""
        for number, line in enumerate(self.data.decode().split("\n"), self.first_line):
            # A code fence is left over from copying a table out of a web page, and "sep=" is a hint for Excel.
            if line and not line.isspace() and not line.startswith(("```", "sep=")):
                yield number, line

    def from_line(self, number: int) -> "Block":
        skipped = min(max(number - self.first_line, 0), self.line_count)
        data = self.data.split(b"\n", skipped)[-1] if skipped else self.data
        return Block(data, self.first_line + skipped, self.line_count - skipped, self.ended)


def open_binary(path: FilePath) -> BinaryIO:
    """Open a regular file, or say why it cannot be opened."""
    if os.path.isdir(path):
        raise InputError(f"{path}: this is a folder; give a file")
    if not os.path.exists(path):
        raise InputError(f"{path}: no such file; check the path")
    if not os.path.isfile(path):
        raise InputError(f"{path}: this is a pipe or a device, which cannot be read twice; save it to a file first")
    try:
        return open(path, "rb")
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check its permissions") from None


def read_blocks(path: FilePath, limits: Limits) -> Iterator[Block]:
    line, rest = 1, b""
    max_line = limits.max_line_mb * 1e6
    try:
        with closing(_line_fed(_recoded(_inflated(path, limits)))) as pieces:
            for piece in pieces:
                end = piece.rfind(b"\n") + 1
                if len(rest) + (piece.find(b"\n") if end else len(piece)) > max_line:
                    raise _too_long(path, line, limits)
                if not end:
                    rest += piece
                    continue
                block = _checked(rest + memoryview(piece)[:end], line, path, limits)
                line, rest = line + block.line_count, piece[end:]
                yield block
    except UnicodeError:
        raise InputError(f"{path}, from line {line} on: the text is cut short or damaged; save it again") from None
    except _DAMAGE as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"{path}: cannot be read ({error.strerror}); check the disk, and try again") from None
        raise InputError(
            f"{path}, from line {line} on: the file is cut short or damaged ({error}); copy or download it again"
        ) from None
    if rest:
        yield _checked(rest + b"\n", line, path, limits)._replace(ended=False)


def read_lines(path: FilePath, limits: Limits) -> Iterator[tuple[int, str]]:
    """Each line that is not blank, with its number."""
    for block in read_blocks(path, limits):
        yield from block.lines()


def _inflated(path: FilePath, limits: Limits) -> Iterator[bytes]:
    with open_binary(path) as file:
        size = os.fstat(file.fileno()).st_size
        limit = limits.max_input_gb * 1e9 if limits.max_input_gb else max(1e9, _MAX_INFLATION * size)
        if (pieces := sheets.as_text(file, path, limit)) is not None:
            total = 0
            for piece in pieces:
                if (total := total + len(piece)) > limit:
                    raise _too_large(path, limit)
                yield piece
            return
        require_bgzf_end(file, path)
        stream, total = _decompressor(file), 0
        # The first piece is small, because a look at the header reads no further.
        while piece := stream.read(BLOCK_BYTES if total else min(BLOCK_BYTES, 1 << 18)):
            if not total:
                _refuse_other_formats(piece, path)
            total += len(piece)
            # The rate so far foretells the whole size, so a refusal need not wait for the limit.
            foretold = total * size / max(file.tell(), 1) if total > 1e8 else 0
            if total > limit or foretold > 2 * limit:
                raise _too_large(path, limit)
            yield piece


def _too_large(path: FilePath, limit: float) -> InputError:
    return InputError(
        f"{path}: it holds more than {limit / 1e9:.3g} GB of text; if that is right, raise --max-input-gb"
    )


def _refuse_other_formats(start: bytes, path: FilePath) -> None:
    for marks, cause in _NOT_TEXT.items():
        if start.startswith(marks):
            raise InputError(f"{path}: this is {cause}")
    if start[257:263] in (b"ustar\0", b"ustar ") and b"\0" in start[:257]:
        raise InputError(f"{path}: this is a tar archive; unpack it")


def require_bgzf_end(file: BinaryIO, path: FilePath) -> None:
    if _lacks_bgzf_end(file, os.fstat(file.fileno()).st_size):
        raise InputError(
            f"{path}: this bgzip file lacks its end-of-file block, so it is cut short; copy or download it again"
        )


def _lacks_bgzf_end(file: BinaryIO, size: int) -> bool:
    """Each block of bgzip is a whole gzip file, so only the empty one at the end shows that none was lost."""
    if os.pread(file.fileno(), len(_BGZF_END), max(size - len(_BGZF_END), 0)) == _BGZF_END:
        return False
    position = 0
    while block := _BGZF_START.match(os.pread(file.fileno(), 18, position)):
        position += int.from_bytes(block[1], "little") + 1
    # Plain gzip that was appended ends the walk early, and has its own check.
    return 0 < size <= position


def _decompressor(file: BinaryIO) -> Any:
    start = file.read(10)
    file.seek(0)
    if start.startswith(b"\x1f\x8b"):
        return igzip.IGzipFile(fileobj=file, mode="rb")
    if start.startswith(b"BZh") and start.endswith(b"1AY&SY"):
        return bz2.BZ2File(file)
    if start.startswith(b"\xfd7zXZ\0"):
        return lzma.LZMAFile(file)
    if start.startswith(b"\x28\xb5\x2f\xfd"):
        return pa.CompressedInputStream(file, "zstd")
    return file


def _recoded(pieces: Iterator[bytes]) -> Iterator[bytes]:
    """Turn UTF-16 and UTF-32 into UTF-8."""
    first = next(pieces, b"")
    encoding = next((name for mark, name in _WIDE_MARKS if first.startswith(mark)), None)
    if encoding is None and len(first) >= 8:
        # Without a mark, UTF-16 shows as a zero in every other byte.
        even, odd = any(first[0:8:2]), any(first[1:8:2])
        encoding = "utf-16-le" if even and not odd else "utf-16-be" if odd and not even else None
    if encoding is None:
        yield first
        yield from pieces
        return
    for text in codecs.iterdecode(chain([first], pieces), encoding):
        yield text.encode()


def _line_fed(pieces: Iterator[bytes]) -> Generator[bytes, None, None]:
    ended_in_return = False
    for piece in pieces:
        if ended_in_return:
            piece = piece.removeprefix(b"\n")
        ended_in_return = piece.endswith(b"\r")
        yield piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in piece else piece


def _checked(data: bytes, line: int, path: FilePath, limits: Limits) -> Block:
    if (position := data.find(b"\0")) >= 0:
        line += data.count(b"\n", 0, position)
        raise InputError(f"{path}, line {line}: this is binary data, not text; copy the file again, or save it as text")
    if not data.isascii():
        try:
            text = data.decode()
        except UnicodeDecodeError:
            text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
        # Joined files hold byte-order marks anywhere, and macOS stores accents apart from their letters.
        text = text.replace("\ufeff", "").replace("\xa0", " ").replace("\u202f", " ")
        # Normalising is quadratic in a run of accents, and no name holds a thousand such bytes on end.
        runs = np.frombuffer(data, np.uint8, len(data) // 1024 * 1024).reshape(-1, 1024)
        data = (text if (runs.min(axis=1) >= 128).any() else unicodedata.normalize("NFC", text)).encode()
    is_end = np.frombuffer(data, np.uint8) == 10
    if len(data) > limits.max_line_mb * 1e6:
        lengths = np.diff(np.flatnonzero(is_end), prepend=-1) - 1
        if lengths.max() > limits.max_line_mb * 1e6:
            raise _too_long(path, line + int(lengths.argmax()), limits)
    return Block(data, line, int(np.count_nonzero(is_end)))


def _too_long(path: FilePath, line: int, limits: Limits) -> InputError:
    return InputError(
        f"{path}, line {line}: the line is longer than {limits.max_line_mb:g} MB; if that is right, raise --max-line-mb"
    )
