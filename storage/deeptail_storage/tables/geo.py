"""GEO's series matrix: a table of expression between two markers, under lines that describe the samples."""

import re
from collections.abc import Iterator
from itertools import islice

import pandas as pd

from deeptail_storage.errors import InputError
from deeptail_storage.tables.layout import trim_fields
from deeptail_storage.tables.records import split
from deeptail_storage.tables.text import Block, FilePath, Limits, read_lines

_ANNOTATION = re.compile(rb'^"?!(?:Series_|Sample_|series_matrix_table_).*', re.MULTILINE)
_BEGIN, _END = b"!series_matrix_table_begin", b"!series_matrix_table_end"


def without_annotation(blocks: Iterator[Block], path: FilePath) -> Iterator[Block]:
    """Blank the lines that GEO puts around its table. Any other file is left as it is."""
    is_open, line = False, 0
    for block in blocks:
        line = block.first_line + block.line_count - 1
        if b"!" in block.data:
            is_open = (is_open or _BEGIN in block.data) and _END not in block.data
            block = block._replace(data=_ANNOTATION.sub(b"", block.data))
        yield block
    if is_open:
        raise InputError(
            f"{path}, line {line}: GEO's series matrix ends without {_END.decode()}, so it is cut short; "
            "download it again"
        )


def is_series_matrix(path: FilePath, limits: Limits) -> bool:
    return any(_ANNOTATION.match(line[:40].encode()) for _, line in islice(read_lines(path, limits), 3))


def sample_annotation(path: FilePath, limits: Limits) -> pd.DataFrame:
    """The samples of a series matrix, with their accession, title, source and a column for each characteristic."""
    columns: dict[str, dict[int, str]] = {}
    for _, line in read_lines(path, limits):
        if _BEGIN.decode() in line:
            break
        if not (match := re.match(r'"?!Sample_(geo_accession|title|source_name|characteristics)\w*"?([\t,;])', line)):
            continue
        for sample, cell in enumerate(trim_fields(split(line, match[2]))[1:]):
            # Samples need not list their characteristics in the same order.
            name, colon, value = cell.partition(":") if match[1] == "characteristics" else ("", "", "")
            if cell:
                cells = columns.setdefault(name.strip() if colon else match[1], {})
                cells.setdefault(sample, value.strip() if colon else cell)
    if "geo_accession" not in columns:
        raise InputError(f"{path}: this GEO series matrix has no line !Sample_geo_accession; give a table of samples")
    return pd.DataFrame({"sample": columns.pop("geo_accession"), **columns}).sort_index()
