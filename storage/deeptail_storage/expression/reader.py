"""Expression as genes by samples: a plain table, GCT, GEO's series matrix, or a sparse matrix of cells."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from deeptail_storage.errors import InputError
from deeptail_storage.expression.single_cells import read_cells
from deeptail_storage.messages import Line, Say, count_of, examples, quoted, warn_of_dates
from deeptail_storage.samples.people import Samples
from deeptail_storage.tables import geo
from deeptail_storage.tables.cells import Rows, is_missing, is_number, plain_id
from deeptail_storage.tables.codes import warn_of_least
from deeptail_storage.tables.layout import trim_fields
from deeptail_storage.tables.table import Table, is_path, open_table, plain_name, top_lines
from deeptail_storage.tables.text import Limits

_ID_HEADERS = {"id", "name", "gene", "geneid", "entrez", "entrezid", "probe", "probeid", "probesetid", "idref"}
_NAME_HEADERS = _ID_HEADERS | {"symbol", "genesymbol", "genename"}
# What featureCounts and annotation packages put between the names and the samples.
_NOT_SAMPLES = {"description", "chr", "start", "end", "strand", "length", "entrez", "entrezid", "geneid"}


@dataclass
class Expression:
    """A matrix of genes by samples, in the order of the source. Missing values are NaN."""

    source: str
    names: np.ndarray
    samples: Samples
    values: np.ndarray | sparse.csr_array | sparse.csc_array
    gene_ids: np.ndarray | None = None  # which tell apart rows of one name


def read_expression(source: object, limits: Limits, say: Say, layer: str | None = None) -> Expression:
    if cells := read_cells(source, layer, limits, say):
        names = cells.genes.names
        share = cells.values.nnz / len(names) / len(cells.ids)
        say(
            f"Expression {cells.source}: {cells.form}; {count_of(len(names), 'row')} of "
            f"{count_of(len(cells.ids), 'cell')}, with {share:.1%} of the values listed"
        )
        samples = Samples(cells.source, cells.ids, annotation=cells.annotation)
        return Expression(cells.source, names, samples, cells.values, cells.genes.ids)
    if type(source) is np.ndarray and source.ndim == 2 and source.dtype.kind in "iuf":
        source = pd.DataFrame(source.astype(float))
    if not is_path(source) and not isinstance(source, pd.DataFrame):
        if np.ndim(values := np.asarray(source, object)) != 2:
            raise InputError(f"expression: its shape is {values.shape}; give a table of genes by samples")
        source = pd.DataFrame(values).infer_objects()
    if isinstance(source, pd.DataFrame) and all(map(pd.api.types.is_numeric_dtype, source.dtypes)):
        has_ids = len(source.columns) and plain_name(str(source.columns[0])) in _ID_HEADERS
        source = source if has_ids else source.rename_axis(index="id")
    table, name, columns, shape = _open_gct(source, limits) or _open_plain(source, limits)
    is_geo = is_path(source) and geo.is_series_matrix(source, limits)
    if is_geo and not table.sample:
        raise table.error(
            "this GEO series matrix holds no values, as is usual for sequencing; give the series' supplementary table"
        )
    if not columns:
        raise table.error("no column holds numbers; give a table with a row for each gene and a column for each sample")
    ids = [plain_id(table.columns[column]) for column in columns]
    if repeated := [sample for sample, count in Counter(ids).items() if count > 1 or not sample]:
        raise table.error(f"the sample name {quoted(repeated[0])} is empty or repeats; give each column its own name")

    def convert(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        if shape:
            rows = rows.where(rows.lines > shape[2])
        rows.refuse_totals(name)
        values = rows.matrix(columns)
        for column in np.flatnonzero(np.isinf(values).any(axis=0)):
            cause = "is infinite; write NA, or add a constant before taking logarithms"
            rows.refuse(np.isinf(values[:, column]), columns[column], cause)
        return rows.names_in(name), values

    names, values = map(np.concatenate, zip(*table.map(convert, [name], columns), strict=True))
    if shape and values.shape != shape[:2]:
        raise InputError(
            f"{table.source}, line 2: it promises {shape[0]:,} rows of {shape[1]:,} samples, but {len(names):,} rows "
            f"of {len(ids):,} follow; mend this line"
            + (", or copy the file again if it was cut short" if len(names) < shape[0] else "")
        )
    missing = int(np.isnan(values).sum())
    say(
        f"Expression {table.source}: {'GCT, ' if shape else 'GEO series matrix, ' * is_geo}{table.form}; "
        f"{count_of(len(names), 'row')} of {count_of(len(ids), 'sample')}, {count_of(missing, 'missing value')}"
    )
    unused = [] if shape else sorted(set(table.used_columns) - {name, *columns} - set(range(name)))
    if unused:
        headings = examples((table.columns[column] for column in unused), 6)
        say(Line(f"  not taken as samples: {count_of(len(unused), 'column')}", private=headings))
    table.sheet.warn(say)
    warn_of_dates(names, say)
    warn_of_least(values, table.source, say)
    unusable = {
        plain_id(table.columns[column]): _not_a_sample(table, column)
        for column in unused
        if plain_name(table.columns[column]) not in {"", *_NOT_SAMPLES, *_NAME_HEADERS}
    }
    if table.is_numeric(name) and plain_name(table.columns[name]) not in {"", *_NOT_SAMPLES, *_NAME_HEADERS}:
        # Counts look like Entrez IDs, so only the list of samples can show that the genes' names are missing.
        unusable[plain_id(table.columns[name])] = (
            f"{table.header_place}: the first column, {quoted(table.columns[name])}, seems a sample, which leaves the "
            "genes without names; put a column that names them in front"
        )
    return Expression(table.source, names, Samples(table.source, np.array(ids, object), unusable=unusable), values)


def _not_a_sample(table: Table, column: int) -> str:
    word = next(cell for cell in table.values(column) if not (is_number(cell) or is_missing(cell)))
    return (
        f"{table.header_place}: the sample {quoted(table.columns[column])} holds text such as {quoted(word)} where "
        "numbers belong; write NA for what is missing, or take the sample off the list"
    )


# The table, its column of names, its columns of samples, and for GCT its rows, samples and last line of annotation.
_Opened = tuple[Table, int, list[int], tuple[int, int, int] | None]


def _open_gct(source: object, limits: Limits) -> _Opened | None:
    top = top_lines(source, limits) if is_path(source) else []
    start = next((i for i, (_, line) in enumerate(top[:5]) if re.match(r'"?#1[.,][23]\b', line)), None)
    if start is None:
        return None
    top = top[start:]
    sizes = [int(size) for size in re.findall("[0-9]{1,12}", top[1][1])] if len(top) > 2 else []
    if len(sizes) not in (2, 4) or (len(sizes) == 4 and len(top) < 3 + sizes[3]):
        raise InputError(f"{source}, line 2: a GCT file gives its numbers of rows and samples here; mend the line")
    row_fields, sample_fields = sizes[2:] or (1, 0)

    def is_header(fields: list[str]) -> bool:
        return len(trim_fields(fields)) == 1 + row_fields + sizes[1] and not all(map(is_number, trim_fields(fields)))

    table = open_table(source, "expression", limits, is_header=is_header, wide=True)
    return table, 0, table.used_columns[1 + row_fields :], (sizes[0], sizes[1], top[2 + sample_fields][0])


def _open_plain(source: object, limits: Limits) -> _Opened:
    # Samples may be named by numbers, so the header is known only by being the first line of the table's shape.
    table = open_table(source, "expression", limits, wide=True)
    used, names = table.used_columns, table.columns
    if names[0] and not names[used[-1]]:
        # A spreadsheet pads R's short header at the wrong end. The first name is then a sample's, like the others.
        patterns = [re.sub("[0-9]+", "0", name) for name in names]
        if patterns[0] not in patterns[1:]:
            raise table.error(
                "the last column has no name; name it or, if the header lacks a name for the genes, put one in front"
            )
        table.columns = names = ["", *names[:-1]]
    numbered = table.starts_with_row_numbers and len(used) > 2
    if numbered and (not table.is_numeric(used[1]) or plain_name(table.columns[used[1]]) in _ID_HEADERS):
        used = used[1:]
    if sum("." in table.columns[c] and is_number(table.columns[c]) for c in used[1:]) > len(used) / 2:
        raise table.error("the first row holds values, not names; add a header that names the samples")
    if names[used[0]] and plain_name(names[used[0]]) not in _ID_HEADERS and table.is_numeric(used[0]):
        # A script that adds the names to a table of numbers puts them last.
        if plain_name(names[used[-1]]) in _NAME_HEADERS:
            used = [used[-1], *used[:-1]]
        elif 2 * sum(bool(re.search("[.,][0-9]*[1-9]", v)) for v in table.values(used[0])) > len(table.sample):
            raise table.error("the first column holds values, not names; put a column that names the genes in front")

    def is_sample(column: int) -> bool:
        values = [value for value in table.values(column) if not is_missing(value)]
        numeric = 2 * sum(map(is_number, values)) >= len(values)
        return numeric and plain_name(table.columns[column]) not in _NOT_SAMPLES

    return table, used[0], [column for column in used[1:] if is_sample(column)], None
