"""The weights of variants, for all genes alike or for each gene."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from deeptail_storage.annotations import labels as annotations
from deeptail_storage.annotations.labels import GENE_HEADERS, VARIANT_HEADERS, Coded, GroupFile
from deeptail_storage.errors import InputError
from deeptail_storage.genotypes.variant_ids import VariantIds
from deeptail_storage.messages import Say, count_of, examples, mismatch_remedy, quoted
from deeptail_storage.tables.cells import Rows
from deeptail_storage.tables.keys import pair_keys
from deeptail_storage.tables.table import Table
from deeptail_storage.tables.text import Limits

# Squares of sums of weights must stay well within a float.
_SMALLEST, _LARGEST = 1e-40, 1e40


@dataclass
class Weights:
    source: str
    genes: list[str] | None  # None: a variant has one weight in every gene
    keys: np.ndarray  # ascending, of the gene and the row of the panel
    values: np.ndarray  # NaN where it is missing

    @property
    def rows(self) -> np.ndarray:
        return self.keys & 0xFFFFFFFF

    def of(self, genes: Coded, rows: np.ndarray) -> np.ndarray:
        """The weight of each of these variants in its gene, or NaN."""
        owners = np.zeros(len(rows), np.int32) if self.genes is None else genes.among(self.genes)
        if self.genes is not None and not set(genes.texts).intersection(self.genes):
            raise InputError(
                f"{self.source}: it has the genes {examples(self.genes)} and the scan {examples(genes.texts)}; "
                f"{mismatch_remedy(self.genes, genes.texts, 0)}, or give only the columns variant and weight"
            )
        keys = pair_keys(owners, rows)
        places = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[places] == keys, self.values[places], np.nan)


def read_weights(source: object, ids: VariantIds, limits: Limits, say: Say) -> Weights:
    """Read weights from a table, a mapping from variant to weight, or SAIGE's group file."""
    if annotations.is_group_file(source, ids, limits):
        return group_weights(GroupFile(source, ids, limits, say), ids)
    if isinstance(source, Mapping):
        source = pd.DataFrame({"variant": list(map(str, source)), "weight": list(source.values())})
    table = annotations.open_variant_table(source, "weight_file", 2, ids, limits)
    variant, gene, weight = _columns(table)
    texts = [variant] if gene is None else [variant, gene]
    rows = table.read([*texts, weight])
    by_gene = "" if gene is None else f", for each gene of column {quoted(table.columns[gene])}"
    say(f"Weights {table.source}: column {quoted(table.columns[weight] or weight + 1)}{by_gene}; {table.form}")
    table.sheet.warn(say)
    asked, found = ids.find(pa.chunked_array([rows.text(variant)]), table.source, say)
    genes = None if gene is None else Coded.of([rows.text(gene)]).take(asked)
    return _deduplicate(table.source, genes, found, _parse_weights(rows, weight)[asked], rows.lines[asked], ids)


def group_weights(file: GroupFile, ids: VariantIds) -> Weights:
    rows = file.weights()
    return _deduplicate(file.source, file.genes, file.rows, _parse_weights(rows, 0), rows.lines, ids)


def _columns(table: Table) -> tuple[int, int | None, int]:
    """The columns of the variant, the gene (if there is one) and the weight."""
    columns = annotations.data_columns(table)
    if len(columns) < 2:
        raise table.error("there is one column where a variant and its weight are expected; give both")
    variant, gene, weight = (table.find(*names) for names in (VARIANT_HEADERS, GENE_HEADERS, ["weight", "weights"]))
    if variant is None:
        variant = next(column for column in columns if column not in (gene, weight) or column == columns[-1])
    rest = [column for column in columns if column not in (variant, gene, weight)]
    if gene is None and len(rest) > (weight is None) and table.find(*VARIANT_HEADERS) is None:
        gene, *rest = rest  # as in REGENIE's annotation file
    if weight is None:
        numbers = rest if len(rest) == 1 else [column for column in rest if table.is_numeric(column)]
        if len(numbers) != 1:
            raise table.error(
                f"{count_of(len(numbers), 'column')} could hold the weights; head the columns variant, weight and "
                "perhaps gene"
            )
        weight = numbers[0]
    return variant, gene, weight


def _parse_weights(rows: Rows, column: int) -> np.ndarray:
    values = rows.numbers(column)
    rows.refuse(values < 0, column, "is a negative weight; give 0 or more, where 0 leaves the variant out")
    extreme = (values > _LARGEST) | ((values > 0) & (values < _SMALLEST))
    rows.refuse(extreme, column, f"cannot be a weight; give 0, or a number from {_SMALLEST:g} to {_LARGEST:g}")
    return values


def _deduplicate(
    source: str, genes: Coded | None, rows: np.ndarray, values: np.ndarray, lines: np.ndarray, ids: VariantIds
) -> Weights:
    keys = pair_keys(genes.codes if genes else np.zeros(len(rows)), rows)
    first, clash = annotations.first_of_each(keys, values)
    if clash:
        one, other = clash
        otherwise = "" if genes else ", or add a column headed gene"
        raise InputError(
            f"{source}, line {lines[other]}: {quoted(ids.name(rows[one]))} has the weight {values[other]:g}, and "
            f"{values[one]:g} on line {lines[one]}; keep one{otherwise}"
        )
    return Weights(source, genes.texts if genes else None, keys[first], values[first])
