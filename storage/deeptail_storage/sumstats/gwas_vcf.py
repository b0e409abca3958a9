"""GWAS-VCF as a plain table of one trait, with a row for each alternative allele.

Each sample column is a trait. Its cells pack values between colons, in the order of that row's FORMAT, and may stop
early. Where ALT lists several alleles between commas, so does each value.
"""

import shlex
from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from deeptail_storage.messages import examples, quoted
from deeptail_storage.tables.cells import Rows, flags
from deeptail_storage.tables.table import Table, plain_name

T = TypeVar("T")

_FIXED = ("CHROM", "POS", "ID", "REF", "ALT", "FILTER")
_RESULTS = ("ES", "SE", "LP", "EZ")
# The keys that a column may be under: the sample size is SS in version 1.0, and NS since.
_KEYS = {"SS": ("SS", "NS"), "RSID": ("ID",)}


class GwasVcf(Table):
    def __init__(self, table: Table, trait: str) -> None:
        self._table = table
        self.source, self.header_place, self.form = table.source, table.header_place, table.form
        self.has_header, self.sample, self.sheet = True, [], table.sheet
        keys = table.find("FORMAT")
        seen = [] if keys is None else [key for cell in table.values(keys) for key in cell.split(":")]
        samples = _sample_columns(table, is_packed=len(set(seen)) > 1)
        if keys is None or not samples or (table.sample and set(_RESULTS).isdisjoint(seen)):
            if "GT" in seen:
                raise table.error("this VCF holds genotypes, not the results of a GWAS; give summary statistics")
            raise table.error(
                "this is no GWAS-VCF, which has ES, SE and LP in FORMAT and a column for each trait; "
                "write its results as a table with a header, as bcftools query -H does"
            )
        self._keys, self._values = keys, self._column_of(trait, samples)
        self.trait = table.columns[self._values]
        self._fixed = {name: table.find(name) for name in (*_FIXED, "INFO")}
        self.columns = [name for name in _FIXED if self._fixed[name] is not None]
        self.columns += dict.fromkeys(key for key in ("RSID", *_RESULTS, "SS", "SI", *seen) if key not in _FIXED)
        if self._fixed["ALT"] is None:
            raise table.error("a GWAS-VCF has a column ALT; copy or download the file again")

    def _column_of(self, trait: str, samples: list[int]) -> int:
        names = [self._table.columns[column] for column in samples]
        if not trait and len(samples) == 1:
            return samples[0]
        for spelled in (str, plain_name):
            found = [column for column, name in zip(samples, names, strict=True) if spelled(name) == spelled(trait)]
            if trait and len(found) == 1:
                return found[0]
        cause = f"it has no single trait {quoted(trait)} among" if trait else "it holds several traits,"
        remedy = f"choose one, as in --column {shlex.quote(f'trait={names[0]}')}"
        raise self.error(f"{cause} {examples(names, 20)}; {remedy}")

    def map(self, convert: Callable[[Rows], T], text: Iterable[int], numbers: Iterable[int] = ()) -> list[T]:
        wanted = {*text, *numbers}
        packed = [self._keys, self._values, *(column for column in self._fixed.values() if column is not None)]
        return self._table.map(lambda rows: convert(self._unpack(rows, wanted)), packed)

    def _unpack(self, rows: Rows, wanted: set[int]) -> Rows:
        """Split the trait's packed cells into the `wanted` columns."""
        formats = rows.text(self._keys).dictionary_encode()
        orders, order_of = [text.split(":") for text in formats.dictionary.to_pylist()], formats.indices.to_numpy()
        values = pc.split_pattern(rows.text(self._values), ":")
        surplus = _lengths(values) > np.array([len(order) for order in orders])[order_of]
        rows.refuse(surplus, self._values, "has more values than FORMAT has keys; mend or remove the line")
        cells = {}
        for column in wanted:
            name = self.columns[column]
            if (fixed := self._fixed.get(name)) is not None:
                cells[column] = rows.text(fixed)
                continue
            keys = _KEYS.get(name, (name,))
            places = np.array([next((order.index(key) for key in keys if key in order), -1) for order in orders])
            cells[column] = _items(values, places[order_of])
            if name == "RSID" and (info := self._fixed["INFO"]) is not None:
                found = pc.extract_regex(rows.text(info), r"(?:^|;)RSID=(?P<id>[^;]+)").flatten()[0]
                cells[column] = pc.coalesce(found, cells[column])
        return self._split_alleles(Rows(rows.source, self.columns, cells, rows.lines, rows.unit), rows)

    def _split_alleles(self, rows: Rows, packed: Rows) -> Rows:
        """Repeat each multiallelic row, once for each alternative allele with that allele's values."""
        alt = self._fixed["ALT"]
        assert alt is not None
        counts = pc.count_substring(packed.text(alt), ",").to_numpy() + 1
        if (counts == 1).all():
            return rows
        origin = np.repeat(np.arange(len(rows)), counts)
        allele = np.arange(len(origin)) - (np.cumsum(counts) - counts)[origin]
        cells = {}
        for column, whole in rows.cells.items():
            name, lists = self.columns[column], pc.split_pattern(whole, ",")
            listed = (counts > 1) & (_lengths(lists) == counts) & (name != "ID")
            if name in _RESULTS:
                unclear = (counts > 1) & ~listed & ~flags(pc.is_in(whole, pa.array(["", "."])))
                rows.refuse(unclear, column, "is not one value for each allele of ALT; mend or remove the line")
            cells[column] = pc.if_else(listed[origin], _items(lists.take(origin), allele), whole.take(origin))
        return Rows(rows.source, self.columns, cells, rows.lines[origin], rows.unit)


def _sample_columns(table: Table, *, is_packed: bool) -> list[int]:
    """The columns that may hold traits: not VCF's fixed ones, nor row numbers or remarks from R or a spreadsheet."""
    fixed = set(map(plain_name, (*_FIXED, "QUAL", "INFO", "FORMAT", "", "Unnamed: 0")))
    others = [column for column in table.used_columns if plain_name(table.columns[column]) not in fixed]
    if not is_packed:
        return others
    return [column for column in others if any(":" in cell or cell == "." for cell in table.values(column))] or others


def _lengths(lists: pa.Array) -> np.ndarray:
    return np.diff(lists.offsets.to_numpy())


def _items(lists: pa.Array, places: np.ndarray) -> pa.Array:
    """The item at each list's place, or an empty text if it has none there."""
    absent = (places < 0) | (places >= _lengths(lists))
    return pc.fill_null(lists.values.take(pa.array(lists.offsets.to_numpy()[:-1] + places, mask=absent)), "")
