"""Splitting text into records and fields, for tables and for files of sets alike. The csv module reads the quotes."""

import csv
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from deeptail_storage.tables.text import Block

# In order of preference. A blank stands for any run of spaces and tabs.
SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", " ": "blanks"}
# A quote that is not closed within this many lines is taken for a typing error.
_MAX_LINES = 100


def split(line: str, separator: str) -> list[str]:
    """Split a line into fields, without their quotes and padding. A quote that is never closed is ignored."""
    if separator == " ":
        line = " ".join(filter(None, line.replace("\t", " ").split(" ")))
    if '"' not in line:
        return [field.strip(" \t") for field in line.split(separator)]
    reader = csv.reader([line, ""], delimiter=separator, skipinitialspace=separator != " ")
    try:
        fields = next(reader)
    except csv.Error:  # a field is too long for the csv module, as a list of members can be
        return [field.strip(' \t"') for field in line.split(separator)]
    if reader.line_num > 1:  # the reader went on to look for the closing quote
        fields[-1:] = fields[-1].split(separator)
    return [field.strip(" \t") for field in fields]


def join_quoted_lines(blocks: Iterator[Block]) -> Iterator[Block]:
    """Put each record on one line, by turning line breaks inside quotes into spaces.

    Blank lines are added after such a record, so that later lines keep their numbers.
    """
    held = None
    for block in blocks:
        if held:
            block = Block(held.data + block.data, held.first_line, held.line_count + block.line_count, block.ended)
        block, held = _join_within(block)
        yield block
    if held:
        yield held


def _join_within(block: Block) -> tuple[Block, Block | None]:
    """Join the records of one block, and split off the lines from a quote that the next block may close."""
    if b'"' not in block.data:
        return block, None
    codes = np.frombuffer(block.data, np.uint8)
    starts = np.append(0, np.flatnonzero(codes == 10)[:-1] + 1)
    odd = np.flatnonzero(np.bitwise_xor.reduceat(codes == 34, starts)).tolist()  # lines with an odd number of quotes
    if not odd:
        return block, None
    lines, done = block.data.split(b"\n"), -1
    for first, last in pairwise(odd):
        if first > done and last - first < _MAX_LINES and _is_one_record(parts := lines[first : last + 1]):
            lines[first : last + 1], done = [b" ".join(parts), *[b""] * (last - first)], last
    block = block._replace(data=b"\n".join(lines))
    if odd[-1] == done or block.line_count - odd[-1] >= _MAX_LINES:
        return block, None
    held = block.from_line(block.first_line + odd[-1])
    return Block(block.data[: -len(held.data)], block.first_line, odd[-1]), held


def _is_one_record(lines: list[bytes]) -> bool:
    """Whether the lines are one record of valid CSV, and not whole rows between stray quotes such as ditto marks."""
    for separator in () if lines[0].startswith(b"##") else SEPARATORS:
        texts = (line.decode() + "\n" for line in lines)
        reader = csv.reader(texts, delimiter=separator, skipinitialspace=separator != " ", strict=True)
        try:
            fields = next(reader)
        except csv.Error:
            continue
        if reader.line_num == len(lines):
            has_short_line = any(line.count(separator.encode()) < len(fields) - 1 for line in lines if line)
            return (len(fields) == 1 or has_short_line) and not any("\n" in one and "\t" in one for one in fields)
    return False
