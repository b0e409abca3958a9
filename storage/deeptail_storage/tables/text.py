"""Reading any file as blocks of whole lines in UTF-8, whatever its compression, encoding and line ends."""

import codecs
import io
import os
import re
import unicodedata
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import chain
from typing import BinaryIO, NamedTuple

import chardet
import numpy as np
from xopen import xopen

from deeptail_storage.errors import InputError
from deeptail_storage.tables import sheets

FilePath = str | os.PathLike[str]

BLOCK_BYTES = 1 << 22
# While inputs are read, the cores of local workers have nothing else to do.
READING_THREADS = min(max(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 0, 2), 8)
# Real tables shrink at most about twentyfold.
_MAX_INFLATION = 100
_ENCODINGS = ("utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be", "cp1252")
# UTF-8's accented letters, Greek letters, dashes, quotes, minus sign and byte-order mark.
_UTF8_CHARACTER = re.compile(rb"\xc3[\x80-\xbf]|\xce[\xb1-\xbf]|\xe2[\x80\x88][\x80-\xbf]|\xef\xbb\xbf")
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


@dataclass(frozen=True)
class Limits:
    """Sizes past which a file is more likely a mistake than an input."""

    max_line_mb: float = 64
    max_input_gb: float | None = None  # None: 100 times the size on disk, and at least 1 GB

    def check_size(self, path: FilePath, size: float) -> None:
        """Refuse a file that unpacks to `size` bytes, if that is too many."""
        limit = self.max_input_gb or max(1, _MAX_INFLATION * os.path.getsize(path) / 1e9)
        if size > limit * 1e9:
            raise InputError(f"{path}: it unpacks to more than {limit:.3g} GB; if that is right, raise --max-input-gb")


class Block(NamedTuple):
    """Whole lines, each ending in a line feed."""

    data: bytes
    first_line: int
    line_count: int
    ended: bool = True  # False: the file stops in the last line, whose line feed was added

    def lines(self) -> Iterator[tuple[int, str]]:
        """Yield each line that is not blank, with its number."""
        for number, line in enumerate(self.data.decode().split("\n"), self.first_line):
            # A code fence is left over from copying a table out of a web page, and "sep=" is a hint for Excel.
            if line and not line.isspace() and not line.startswith(("```", "sep=")):
                yield number, line

    def from_line(self, number: int) -> "Block":
        """The part of the block from this line number on."""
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
    """Yield the text of a file in blocks of a few megabytes."""
    line, rest = 1, b""
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    try:
        with closing(_unpack(path, limits)) as pieces:
            for text in chain(_decode(pieces), [None]):
                piece = newlines.decode(text or "", final=text is None).encode()
                end = piece.rfind(b"\n") + 1
                if len(rest) + (piece.find(b"\n") if end else len(piece)) > limits.max_line_mb * 1e6:
                    raise _too_long(path, line, limits)
                if not end:
                    rest += piece
                    continue
                block = _make_block(rest + memoryview(piece)[:end], line, path, limits)
                line, rest = line + block.line_count, piece[end:]
                yield block
    except UnicodeDecodeError as error:
        line += max(error.object.count(end, 0, error.start) for end in b"\n\r")
        raise InputError(
            f"{path}, line {line}: the text is cut short, mixes encodings, or is not in UTF-8, UTF-16, UTF-32 or "
            "Windows-1252; save it again as UTF-8"
        ) from None
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each decompressor has its own class of errors
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"{path}: cannot be read ({error.strerror}); check the disk, and try again") from None
        raise InputError(
            f"{path}, from line {line} on: the file is cut short or damaged ({error}); copy or download it again"
        ) from None
    if rest:
        yield _make_block(rest + b"\n", line, path, limits)._replace(ended=False)


def read_lines(path: FilePath, limits: Limits) -> Iterator[tuple[int, str]]:
    """Yield each line of a file that is not blank, with its number."""
    for block in read_blocks(path, limits):
        yield from block.lines()


def _unpack(path: FilePath, limits: Limits) -> Generator[bytes, None, None]:
    """Yield the uncompressed bytes of a file, in pieces that end at a line feed unless the line is very long."""
    # Opened by its descriptor, the file has no name, so xopen goes by its content and not by its suffix.
    with open_binary(path) as named, open(named.fileno(), "rb", closefd=False) as file:
        if lines := sheets.as_text(file, path, lambda size: limits.check_size(path, size)):
            yield from lines
            return
        require_bgzf_end(file, path)
        size, total = os.path.getsize(path), 0
        with xopen(file, "rb", threads=0) as stream:
            # The first piece is small, because a look at the header reads no further.
            while piece := stream.read(BLOCK_BYTES if total else min(BLOCK_BYTES, 1 << 18)) + stream.readline(1 << 16):
                if not total:
                    _refuse_other_formats(piece, path)
                total += len(piece)
                # The compression ratio so far predicts the whole size, so a refusal need not wait for the limit.
                predicted = total * size / max(file.tell(), 1) if total > 1e8 else 0
                limits.check_size(path, max(total, predicted / 2))
                yield piece


def _decode(pieces: Iterator[bytes]) -> Iterator[str]:
    """Decode a file in the encoding of its first piece that is not plain ASCII, however late that piece comes."""
    for piece in pieces:
        piece = piece.removeprefix(codecs.BOM_UTF8)
        if piece.isascii() and b"\0" not in piece:
            yield piece.decode()
            continue
        # chardet needs whole characters of UTF-32, and a byte after a last é, which could start a character of UTF-8.
        following = next(pieces, b"")
        sample = piece[: len(piece) // 4 * 4] if b"\0" in piece else piece + (following or b"\n")
        found = chardet.detect(sample, include_encodings=_ENCODINGS, max_bytes=len(sample), compat_names=False)
        encoding = found["encoding"] or "utf-8"  # binary data is refused further on, with its line
        for text in codecs.iterdecode(chain([piece, following], pieces), encoding):
            # Any bytes pass for Windows-1252, so UTF-8 among them would be garbled without an error.
            if encoding == "cp1252" and (other := _UTF8_CHARACTER.search(text.encode(encoding))):
                raise UnicodeDecodeError(encoding, other.string, other.start(), other.end(), "this is UTF-8")
            yield text


def _refuse_other_formats(start: bytes, path: FilePath) -> None:
    for marks, cause in _NOT_TEXT.items():
        if start.startswith(marks):
            raise InputError(f"{path}: this is {cause}")
    if start[257:263] in (b"ustar\0", b"ustar ") and b"\0" in start[:257]:
        raise InputError(f"{path}: this is a tar archive; unpack it")


def require_bgzf_end(file: BinaryIO, path: FilePath) -> None:
    """Refuse a bgzip file that is cut short. Each block is a whole gzip file, so only the empty last one shows it."""
    size, position = os.fstat(file.fileno()).st_size, 0
    if os.pread(file.fileno(), len(_BGZF_END), max(size - len(_BGZF_END), 0)) == _BGZF_END:
        return
    while block := _BGZF_START.match(os.pread(file.fileno(), 18, position)):
        position += int.from_bytes(block[1], "little") + 1
    if 0 < size <= position:  # plain gzip that was appended ends the walk early, and has its own check
        raise InputError(
            f"{path}: this bgzip file lacks its end-of-file block, so it is cut short; copy or download it again"
        )


def normalize(text: str) -> str:
    """Remove the differences between texts that look the same, so that names from different programs match."""
    # Joined files hold byte-order marks anywhere, and macOS stores accents apart from their letters.
    text = text.replace("\ufeff", "").replace("\xa0", " ").replace("\u202f", " ")
    # Normalising is quadratic in a run of accents, and no name holds 500 such characters in a row.
    windows = (text[start : start + 500] for start in range(0, len(text) - 499, 500))
    has_long_run = any(not window.encode("ascii", "ignore") for window in windows)
    return text if has_long_run else unicodedata.normalize("NFC", text)


def _make_block(data: bytes, line: int, path: FilePath, limits: Limits) -> Block:
    """Make a block of whole lines, and refuse binary data and lines that are too long."""
    if (position := data.find(b"\0")) >= 0:
        line += data.count(b"\n", 0, position)
        raise InputError(f"{path}, line {line}: this is binary data, not text; copy the file again, or save it as text")
    if not data.isascii():
        data = normalize(data.decode()).encode()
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
