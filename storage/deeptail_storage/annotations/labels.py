"""The variants of each gene with their labels, from REGENIE's two files or from SAIGE's group file."""

import os
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from deeptail_storage.annotations.set_formats import SaigeGroup, SetFile, regenie_sets, saige_fields, saige_groups
from deeptail_storage.annotations.set_lines import SetLines
from deeptail_storage.annotations.sets import near_twins
from deeptail_storage.errors import InputError
from deeptail_storage.genotypes.variant_ids import VariantIds
from deeptail_storage.messages import Caution, Say, count_of, examples, mismatch_remedy, quoted
from deeptail_storage.tables.cells import Rows, is_missing, plain_id
from deeptail_storage.tables.keys import distinct, pair_keys
from deeptail_storage.tables.layout import trim_fields
from deeptail_storage.tables.table import Table, is_path, open_table, plain_name
from deeptail_storage.tables.text import Limits

# REGENIE's label for a variant of the set list that has none.
UNLABELLED = "NULL"
VARIANT_HEADERS = ("variant", "variantid", "varid", "snp", "snpid", "markerid", "marker", "rsid", "id")
GENE_HEADERS = ("gene", "set", "setid", "genename", "geneid", "symbol", "region")
_LABEL_HEADERS = ("label", "annotation", "anno", "category", "consequence")
_SAMPLE_LINES = 20


class Coded(NamedTuple):
    """A categorical column: its distinct texts, and for each entry the position of its text."""

    texts: list[str]  # sorted
    codes: np.ndarray

    @classmethod
    def of(cls, pieces: Iterable[pa.Array]) -> "Coded":
        encoded = [piece.dictionary_encode() for piece in pieces]
        spellings = [list(map(plain_id, piece.dictionary.to_pylist())) for piece in encoded]
        texts = sorted({text for piece in spellings for text in piece})
        place = {text: i for i, text in enumerate(texts)}
        codes = [
            np.array([place[text] for text in own], np.int32)[piece.indices.to_numpy()]
            for own, piece in zip(spellings, encoded, strict=True)
        ]
        return cls(texts, np.concatenate(codes))

    def take(self, which: np.ndarray) -> "Coded":
        return Coded(self.texts, self.codes[which])

    def among(self, texts: Sequence[str]) -> np.ndarray:
        """Each entry's position in other `texts`, or -1."""
        place = {text: i for i, text in enumerate(texts)}
        return np.array([place.get(text, -1) for text in self.texts], np.int32)[self.codes]

    def text(self, entry: int) -> str:
        return self.texts[self.codes[entry]]


@dataclass
class Annotations:
    """The label of each genotyped variant in each gene, sorted by gene and then by variant."""

    source: str
    genes: Coded
    rows: np.ndarray  # of the panel
    labels: Coded  # its texts are all that the file has
    domains: Coded | None = None  # the text is empty outside any domain


def first_of_each(keys: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, tuple[int, int] | None]:
    """Find the first entry with each key, in the order of the keys.

    Also return two entries that have the same key but different values, or None if there are none.
    """
    order = np.argsort(keys, kind="stable")
    again = np.flatnonzero(np.diff(keys[order]) == 0)
    before, after = values[order[again]], values[order[again + 1]]
    differ = again[(before != after) & ((before == before) | (after == after))]
    return np.delete(order, again + 1), (order[differ[0]], order[differ[0] + 1]) if differ.size else None


def open_variant_table(source: object, argument: str, least: int, ids: VariantIds, limits: Limits) -> Table:
    """Open a table of at least `least` columns, whose rows start with a variant unless a header says otherwise."""

    def is_header(fields: list[str]) -> bool:
        names = list(map(plain_name, trim_fields(fields)))
        names_variants = any(name in VARIANT_HEADERS for name in names) or "v1" in names[:2]
        return len(names) >= least and names_variants and not is_row(fields)

    def is_row(fields: list[str]) -> bool:
        if len(trim_fields(fields)) < least or not (rows := ids.pairs(fields[:1])[1]).size:
            return False
        # The semicolon of rs1;rs900 parts two IDs of one variant, and not two columns.
        return " " not in fields[1] or not np.isin(ids.pairs(fields[1].split()[:1])[1], rows).any()

    return open_table(source, argument, limits, is_header=is_header, is_row=is_row, comments=True)


def data_columns(table: Table) -> list[int]:
    return table.used_columns[int(table.starts_with_row_numbers) :]


def read_regenie(
    anno_file: object, set_list: object, wanted: Collection[str], ids: VariantIds, limits: Limits, say: Say
) -> Annotations:
    """Join REGENIE's annotation file to its set list, which says which variants each gene has.

    `wanted` are the labels in the masks. They tell the column of labels from one of scores.
    """
    list_name, genes, listed = _read_set_list(set_list, ids, limits, say)
    own = _read_anno_file(anno_file, wanted, ids, limits, say)
    owners = own.genes.among(genes)
    keys = pair_keys(owners, own.rows)
    places = np.minimum(np.searchsorted(listed, keys), len(listed) - 1)
    joined = listed[places] == keys
    if not joined.any():
        if (owners < 0).all():
            cause = f"it has the genes {examples(own.genes.texts)} and {list_name} {examples(genes)}"
            raise InputError(f"{own.source}: {cause}; {mismatch_remedy(own.genes.texts, genes, 0)}")
        raise InputError(
            f"{own.source}: it gives no gene a variant that {list_name} gives it; use files that belong together"
        )
    entries = np.full(len(listed), -1)
    entries[places[joined]] = np.flatnonzero(joined)
    rows, unlabelled = listed.astype(np.int32), entries < 0
    say(
        f"  {joined.sum():,} are in the set list, and {(~joined).sum():,} are not; "
        f"{unlabelled.sum():,} of the set list's have no annotation, and so the label {UNLABELLED}"
    )
    elsewhere = np.full(len(ids.places), -1)
    elsewhere[own.rows[owners < 0]] = np.flatnonzero(owners < 0)
    if (lost := np.flatnonzero(unlabelled & (elsewhere[rows] >= 0))).size:
        gene, other = genes[listed[lost[0]] >> 32], own.genes.text(elsewhere[rows[lost[0]]])
        say(
            Caution(
                f"{count_of(len(lost), 'variant')} of {list_name} have an annotation only under a gene that it lacks, "
                f"such as {quoted(other)} for {quoted(gene)}; if these are one gene, spell them alike"
            )
        )

    def spread(column: Coded, default: str) -> Coded:
        texts = sorted({*column.texts, default})
        return Coded(texts, np.append(column.among(texts), np.int32(texts.index(default)))[entries])

    domains = spread(own.domains, "") if own.domains else None
    return Annotations(own.source, Coded(genes, listed >> 32), rows, spread(own.labels, UNLABELLED), domains)


def _read_set_list(source: object, ids: VariantIds, limits: Limits, say: Say) -> tuple[str, list[str], np.ndarray]:
    """Return the set list's name, its genes, and a key for each pair of a gene and a genotyped variant."""
    file = _set_file(source, "set_list", ids, limits)
    sets: dict[str, pa.Array] = {}
    for number, name, members in regenie_sets(file):
        gene, variants = plain_id(name), pa.array(members, pa.string())
        if sets.setdefault(gene, variants) is not variants and set(sets[gene].to_pylist()) != set(members):
            raise file.error(number, f"{quoted(gene)} has a second line with other variants; join them, or rename one")
    if not sets:
        raise file.error(1, "no line has a gene, a chromosome, a position and variants; give REGENIE's set list")
    genes = sorted(sets)
    _log_reading(f"Set list {file.path}: {count_of(len(genes), 'gene')}", genes, file, say)
    asked, rows = ids.find(pa.chunked_array([sets[gene] for gene in genes]), file.path, say)
    owners = np.searchsorted(np.cumsum([len(sets[gene]) for gene in genes]), asked, "right")
    return file.path, genes, distinct(pair_keys(owners, rows))


def _read_anno_file(source: object, wanted: Collection[str], ids: VariantIds, limits: Limits, say: Say) -> Annotations:
    table = open_variant_table(source, "anno_file", 3, ids, limits)
    columns = _anno_columns(table, wanted)

    def convert(rows: Rows) -> tuple[np.ndarray | pa.Array, ...]:
        return rows.lines, rows.text(columns[0]), *(rows.text(column).dictionary_encode() for column in columns[1:])

    lines, variants, *others = zip(*table.map(convert, columns), strict=True)
    genes, labels, *domains = map(Coded.of, others)
    layout = "variant, gene, domain and label" if domains else "variant, gene and label"
    say(f"Annotations {table.source}: {layout}; {table.form}")
    table.sheet.warn(say)
    if len(columns) < len(data_columns(table)):
        say("  its other columns are not used; if one has weights, give the file as --weight-file too")
    if domains:
        texts = pa.array(["" if is_missing(text) else text for text in domains[0].texts], pa.string())
        cleaned = Coded.of([texts])
        domains = [cleaned.take(domains[0].codes)]
        for warning in near_twins(cleaned.texts, "domains"):
            say(warning)
    names, numbers = pa.chunked_array(variants), np.concatenate(lines)
    if "" in genes.texts:
        line = numbers[genes.codes.argmin()]
        raise InputError(f"{table.source}, line {line}: the gene is empty; fill it in, or remove the row")
    asked, rows = ids.find(names, table.source, say)
    found = Annotations(table.source, genes.take(asked), rows, labels.take(asked), *(d.take(asked) for d in domains))
    return _deduplicate(found, numbers[asked], ids)


def _anno_columns(table: Table, wanted: Collection[str]) -> list[int]:
    """The columns of the variant, the gene, the label and any domain."""
    named = [table.find(*names) for names in (VARIANT_HEADERS, GENE_HEADERS, _LABEL_HEADERS, ["domain"])]
    if None not in named[:3]:
        return [column for column in named if column is not None]
    columns = data_columns(table)
    while len(columns) > 3 and _holds_scores(table, columns[-1], columns[-2], wanted):
        columns.pop()
    if len(columns) not in (3, 4):
        raise table.error(
            f"it has {count_of(len(columns), 'column')} where REGENIE's annotation file "
            "has variant, gene, perhaps domain, and label; give those, or head the columns with these words"
        )
    return [*columns[:2], columns[-1], *columns[2:-1]]


def _holds_scores(table: Table, column: int, before: int, wanted: Collection[str]) -> bool:
    if any(value in wanted for value in table.values(before)) and not set(table.values(column)) <= set(wanted):
        return True
    numeric = table.is_numeric(column) or all(map(is_missing, table.values(column)))
    return numeric and not any(value in wanted for value in table.values(column))


def _deduplicate(found: Annotations, lines: np.ndarray, ids: VariantIds) -> Annotations:
    """Keep each variant once in each gene, and refuse one with two labels or two domains there."""
    keys = pair_keys(found.genes.codes, found.rows)
    for noun, column in (("label", found.labels), ("domain", found.domains)):
        if column is not None:
            first, clash = first_of_each(keys, column.codes)
            if clash:
                one, other = clash
                raise InputError(
                    f"{found.source}, line {lines[other]}: {quoted(ids.name(found.rows[one]))} has the {noun} "
                    f"{quoted(column.text(other))} in {quoted(found.genes.text(one))}, and {quoted(column.text(one))} "
                    f"on line {lines[one]}; keep one for each variant of a gene, such as the most severe"
                )
    domains = found.domains.take(first) if found.domains else None
    return Annotations(found.source, found.genes.take(first), found.rows[first], found.labels.take(first), domains)


def is_group_file(source: object, ids: VariantIds, limits: Limits) -> bool:
    lines = SetLines(os.fspath(source), limits, ids.known, _SAMPLE_LINES) if is_path(source) else ()
    # A line without values may be the header of a table of weights.
    return any(fields and any(fields[2]) for fields in map(saige_fields, lines))


class GroupFile:
    """SAIGE's group file, with an entry for each of its genotyped variants."""

    def __init__(self, source: object, ids: VariantIds, limits: Limits, say: Say) -> None:
        self._file, self._ids = _set_file(source, "sets", ids, limits), ids
        self.source = self._file.path
        self._groups = groups = sorted(saige_groups(self._file), key=lambda group: group.name)
        genes = Coded.of([pa.array([group.name for group in groups], pa.string())])
        _log_reading(
            f"Groups {self.source}: SAIGE group file; {count_of(len(groups), 'gene')}", genes.texts, self._file, say
        )
        self._sizes = [len(group.variants) for group in groups]
        self._asked, self.rows = ids.find(pa.chunked_array([group.variants for group in groups]), self.source, say)
        self.genes = genes.take(np.searchsorted(np.cumsum(self._sizes), self._asked, "right"))
        self.has_weights = any(group.weights for group in groups)

    def annotations(self) -> Annotations:
        labels = Coded.of(self._require_line("anno", group).annotations for group in self._groups).take(self._asked)
        found = Annotations(self.source, self.genes, self.rows, labels)
        return _deduplicate(found, self._lines("anno")[self._asked], self._ids)

    def weights(self) -> Rows:
        """The weights as text, in column 0."""
        cells = pa.chunked_array([self._require_line("weight", group).weights for group in self._groups])
        taken = pa.concat_arrays(cells.take(self._asked).chunks)
        return Rows(self.source, ["weight"], {0: taken}, self._lines("weight")[self._asked])

    def _lines(self, kind: str) -> np.ndarray:
        return np.repeat([group.lines[kind] for group in self._groups], self._sizes)

    def _require_line(self, kind: str, group: SaigeGroup) -> SaigeGroup:
        if kind not in group.lines:
            otherwise = "leave out --masks" if kind == "anno" else "choose --weights beta or unit and no --weight-file"
            raise self._file.error(
                group.lines["var"], f"{quoted(group.name)} has no {kind} line; add it, or {otherwise}"
            )
        return group


def _set_file(source: object, argument: str, ids: VariantIds, limits: Limits) -> SetFile:
    if not is_path(source):
        raise InputError(f"{argument}: a {type(source).__name__} cannot be read; give the path of the file")
    return SetFile(os.fspath(source), limits, ids.known, True)


def _log_reading(line: str, genes: Sequence[str], file: SetFile, say: Say) -> None:
    for text in (line, *file.notes, *near_twins(genes)):
        say(text)
