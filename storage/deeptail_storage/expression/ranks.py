"""Ranked lists of genes: .rnk files, and wider tables of results."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from deeptail_storage.errors import InputError
from deeptail_storage.escapes import cell
from deeptail_storage.messages import Say, count_of, examples, quoted, warn_of_dates
from deeptail_storage.tables.cells import is_missing, is_number, is_spreadsheet_error
from deeptail_storage.tables.codes import warn_of_least
from deeptail_storage.tables.layout import trim_fields
from deeptail_storage.tables.table import Table, is_path, open_table, plain_name
from deeptail_storage.tables.text import Limits

_GENE_HEADERS = ("gene", "gene_id", "ID", "symbol", "gene_symbol", "gene_name", "name", "entrez", "hypothesis")
_MISTYPED_NUMBER = re.compile(r"(about |ca\. |[(<>~≈≤≥] ?)?-?[0-9]++[.,][0-9]++[)*%-]*")
# As in a spreadsheet, an apostrophe in front keeps a name from being a formula, or here a comment.
_GUARD = "'"
_COMMENT = re.compile("^(?=#)")
_GUARDED = re.compile("^'(?= *[=+@#-])")


@dataclass
class Ranks:
    """Distinct genes sorted by name, with finite scores."""

    source: str
    names: np.ndarray
    scores: np.ndarray


def ranks_text(ranked: Iterable[tuple[str, float]]) -> str:
    """The text of a .rnk file, with names escaped so that none is taken for a formula or a comment."""
    return "".join(f"{cell(_COMMENT.sub(_GUARD, name))}\t{score:.12g}\n" for name, score in ranked)


def read_ranks(source: object, limits: Limits, say: Say, *, score: str | None, gene_column: str | None) -> Ranks:
    if isinstance(source, Mapping):
        source = pd.Series(source)
    elif not is_path(source) and not isinstance(source, pd.Series | pd.DataFrame):
        if np.asarray(source, object).ndim != 1:
            raise InputError("ranks: this is not a list of scores; give a path, or a Series of scores indexed by gene")
        source = pd.Series(source)
    if isinstance(source, pd.Series):
        source = source.rename_axis("gene").to_frame(score or "score")

    def is_header(fields: list[str]) -> bool:
        if score is not None and not score.isdigit():
            return plain_name(score) in map(plain_name, fields)
        return (
            plain_name(fields[0]) in map(plain_name, _GENE_HEADERS)
            and len(trim_fields(fields)) > 1
            and not is_row(fields)
        )

    def is_row(fields: list[str]) -> bool:
        if len(trim_fields(fields)) < 2 or not fields[0] or fields[0].startswith("#"):
            return False
        # A first row whose score is mistyped must be refused like any other, and not be taken for the header.
        mistyped = any(is_spreadsheet_error(field) or _MISTYPED_NUMBER.fullmatch(field) for field in fields[1:])
        return any(map(is_number, fields)) or mistyped or any(field and is_missing(field) for field in fields[1:])

    table = open_table(source, "ranks", limits, is_header=is_header, is_row=is_row, comments=True)
    gene, column = _columns(table, score, gene_column)
    rows = table.read([gene, column])
    rows.refuse_totals(gene)
    read = len(rows)
    rows = rows.where(~np.isnan(rows.numbers(column)) & ~np.isin(rows.strings(gene), ["", "NA"]))
    if not len(rows):
        raise table.error(f"no row has a gene and a score in column {table.columns[column]}; check the columns")
    names, scores = np.array([_GUARDED.sub("", name) for name in rows.ids(gene)], object), rows.numbers(column)
    rows.refuse(np.isinf(scores), column, "is infinite, as from a p-value of 0; rank by a test statistic, or cap it")
    order = np.argsort(names, kind="stable")
    again = np.append(False, names[order[1:]] == names[order[:-1]])
    for place in np.flatnonzero(again):
        row, earlier = order[place], order[place - 1]
        if scores[row] != scores[earlier]:
            raise rows.error(
                row,
                f"{quoted(names[row])} is also on {rows.unit} {rows.lines[earlier]}, with another score; "
                "keep one score for each gene",
            )
    order = order[~again]
    say(
        f"Ranks {table.source}: {table.form}, genes in column {table.columns[gene] or 1} and scores in column "
        f"{table.columns[column]}; {count_of(len(order), 'gene')}, {read - len(rows):,} rows without a gene or a score "
        f"and {int(again.sum()):,} repeated rows dropped"
    )
    table.sheet.warn(say)
    warn_of_dates(names, say)
    warn_of_least(scores, table.source, say)
    return Ranks(table.source, names[order], scores[order])


def _columns(table: Table, score: str | None, gene_column: str | None) -> tuple[int, int]:
    used = table.used_columns
    named = table.find(*_GENE_HEADERS)
    if len(used) > 2 and table.starts_with_row_numbers and (named or len(used) == 3 or not table.is_numeric(used[1])):
        used = used[1:]
    if gene_column:
        gene = table.require(gene_column, "--gene-column")
    else:
        gene = used[0] if named is None or not table.columns[used[0]] else named
    if score:
        return gene, table.require(score, "--score")
    others = [column for column in used if column != gene]
    numeric = [column for column in others if table.is_numeric(column)]
    if len(others) == 1 or len(numeric) == 1:
        return gene, (numeric or others)[0]
    if not others:
        raise table.error("there is one column; give two, the gene and its score")
    names = examples((table.columns[column] for column in numeric or others), 20)
    raise table.error(f"it is not clear which column holds the scores; give --score one of {names}")
