"""Blocks in which each row of a table is one line, though a quoted cell of the file may hold line breaks."""

import re
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from deeptail_storage.tables.text import Block

# A quote that is not closed within this many lines and bytes is a stray one.
_MAX_LINES = 100
_MAX_BYTES = 1 << 20
_QUOTED = rb'"(?:[^"]|"")*+"'
_ROWS = {
    separator: re.compile(rb'(?:(?: *+%s|[^"\n%s]*+)(?:%s|\Z))++' % (_QUOTED, separator, separator))
    for separator in (b"\t", b";", b",", b" ")
}


def unbroken(blocks: Iterator[Block]) -> Iterator[Block]:
    """A line break in quotes becomes a space. Blank lines follow the row, so that lines keep their numbers."""
    held = None
    for block in blocks:
        if held:
            block = Block(held.data + block.data, held.first_line, held.line_count + block.line_count, block.ended)
        block, held = _joined(block)
        yield block
    if held:
        yield held


def _joined(block: Block) -> tuple[Block, Block | None]:
    """The block, and apart from it the lines from a quote that the next block may close."""
    if b'"' not in block.data:
        return block, None
    codes = np.frombuffer(block.data, np.uint8)
    starts = np.append(0, np.flatnonzero(codes == 10)[:-1] + 1)
    odd = np.flatnonzero(np.bitwise_xor.reduceat(codes == 34, starts)).tolist()
    if not odd:
        return block, None
    lines, done = block.data.split(b"\n"), -1
    for first, last in pairwise(odd):
        if first > done and last - first < _MAX_LINES and _is_one_row(parts := lines[first : last + 1]):
            lines[first : last + 1], done = [b" ".join(parts), *[b""] * (last - first)], last
    block = block._replace(data=b"\n".join(lines))
    if odd[-1] == done or block.line_count - odd[-1] >= _MAX_LINES:
        return block, None
    held = block.from_line(block.first_line + odd[-1])
    return Block(block.data[: -len(held.data)], block.first_line, odd[-1]), held


def _is_one_row(lines: list[bytes]) -> bool:
    if sum(map(len, lines)) > _MAX_BYTES or lines[0].startswith(b"##"):
        return False
    text = b"\n".join(lines)
    separator = next((separator for separator, row in _ROWS.items() if row.fullmatch(text)), None)
    if separator is None:
        return False
    # Two stray quotes, such as ditto marks, must not swallow the whole rows between them.
    count = re.sub(_QUOTED, b"", text).count(separator)
    return not count or any(line.count(separator) < count for line in lines if line)
