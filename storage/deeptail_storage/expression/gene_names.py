"""The names of the genes of a single-cell matrix, from AnnData's ``var`` or from 10x Genomics' list of features."""

import re
from collections.abc import Iterable
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import pandas as pd

from deeptail_storage.tables.cells import is_missing
from deeptail_storage.tables.table import plain_name

# Columns of ``var``, the likeliest first. SeuratDisk leaves the names in _index or features.
_SYMBOLS = re.compile("index|features?|(gene|feature|hgnc|mgi)?(short)?(symbol|name)s?|genes?")
_IDS = re.compile("(ensembl|entrez)?(gene|feature)?ids?|ensembl|entrez|accession")
_ENSEMBL = re.compile("ENS[A-Z]*G[0-9]+")
_KINDS = re.compile(r"Gene Expression|.* Capture|Peaks|Custom|Protein Expression", re.IGNORECASE)
# A subset of highly variable genes keeps at least one row in this many.
_SPARSEST = 50


class GeneNames(NamedTuple):
    names: np.ndarray
    ids: np.ndarray | None = None  # which tell apart genes of one name; each is "" where the file gives none
    column: str | None = None  # of ``var``, if the names are not its index


def texts(names: Iterable[object]) -> np.ndarray:
    return np.array([str(name).strip() for name in names], object)


def are_row_numbers(names: np.ndarray) -> bool:
    """Whether the names are row numbers, perhaps of a larger table. Entrez IDs are numbers too, but far larger."""
    if not all(name.isdecimal() for name in names):
        return False
    numbers = [int(name) for name in names]
    room = len(numbers) * (_SPARSEST if numbers == sorted(numbers) else 1)
    return len(set(numbers)) == len(numbers) and (0 in numbers or max(numbers, default=0) <= room)


def names_in_var(var: pd.DataFrame) -> GeneNames:
    """Name the genes by the index of ``var``, or by one of its columns where the index is only row numbers."""
    names = texts(var.index)
    columns = {str(name): texts(values.astype(object).where(values.notna(), "")) for name, values in var.items()}
    columns = {name: values for name, values in columns.items() if _are_names(values)}
    symbols, id_columns = ([name for name in columns if kind.fullmatch(plain_name(name))] for kind in (_SYMBOLS, _IDS))
    ids = columns[id_columns[0]] if id_columns else np.full(len(names), "", object)
    if not are_row_numbers(names) or "entrez" in str(var.index.name).casefold():
        return GeneNames(names, ids)
    words = [name for name in columns if not pd.api.types.is_numeric_dtype(var.rename(columns=str)[name])]
    if (column := next(iter(symbols or id_columns or words), None)) is None:
        return GeneNames(names, ids)
    return GeneNames(_fill_missing(columns[column], _fill_missing(ids, names)), ids, column)


def names_in_features(lines: list[list[str]]) -> tuple[GeneNames, np.ndarray]:
    """Return the names and the kinds of the features. Each line usually holds an ID, a symbol and a kind."""
    # Peaks of open chromatin are listed by their place.
    lines = [[f"{f[0]}:{f[1]}-{f[2]}"] if len(f) > 2 and f[1].isdigit() and f[2].isdigit() else f for f in lines]
    columns = [texts(column) for column in zip_longest(*lines, fillvalue="")]
    end = next((i for i in range(1, len(columns)) if any(map(_KINDS.fullmatch, set(columns[i])))), len(columns))
    ids, *others = [column for column in columns[:end] if _are_names(column)] or columns[:1]
    symbols = others[0] if others else ids
    if _ENSEMBL.match(symbols[0]) and not any(map(_ENSEMBL.match, ids)):
        ids, symbols = symbols, ids
    blank = np.full(len(ids), "", object)
    return GeneNames(_fill_missing(symbols, ids), ids if others else blank), columns[end] if end < len(
        columns
    ) else blank


def _are_names(values: np.ndarray) -> bool:
    """Whether a column can name genes, unlike row numbers, or a biotype or genome that many genes share."""
    given = [value for value in values if not is_missing(value)]
    return 2 * len(set(given)) > len(given) and not are_row_numbers(values)


def _fill_missing(names: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Replace missing names by the `others`. Nan is not missing, since it is a gene of flies."""
    return np.where(np.isin(names, ["", "NA", "NaN", "-", "."]), others, names)
