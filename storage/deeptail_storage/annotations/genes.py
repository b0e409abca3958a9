"""Gene locations: MAGMA's gene.loc, PLINK's glist, BED, GTF and GFF3."""

import os
import re
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from deeptail_storage.errors import InputError
from deeptail_storage.genotypes import genome, species
from deeptail_storage.genotypes.panel import Panel
from deeptail_storage.messages import Say, count_of, quoted
from deeptail_storage.tables.cells import Rows, flags, is_missing, is_number, plain_id
from deeptail_storage.tables.table import Table, is_path, open_table, plain_name
from deeptail_storage.tables.text import Limits


class GeneFormat(NamedTuple):
    """A layout of gene locations, given by the numbers of its columns."""

    title: str
    name: int
    chromosome: int
    start: int
    stop: int
    symbol: int | None = None
    strand: int | None = None
    zero_based: bool = False


GENE_FORMATS = {
    "magma": GeneFormat("MAGMA gene.loc, 1-based", name=0, chromosome=1, start=2, stop=3, symbol=5, strand=4),
    "glist": GeneFormat("PLINK glist, 1-based", name=3, chromosome=0, start=1, stop=2),
    "bed": GeneFormat("BED, 0-based and half-open", name=3, chromosome=0, start=1, stop=2, strand=5, zero_based=True),
    "gtf": GeneFormat("GTF or GFF3, gene rows only", name=8, chromosome=0, start=3, stop=4, strand=6),
}
_HEADERS = {
    "name": "gene_id ensembl_gene_id gene_stable_id id name gene set region symbol gene_name gene_symbol hgnc_symbol",
    "chromosome": "chromosome chr chrom chromosome_name chromosome/scaffold_name seqname seqnames",
    "start": "start chromStart txStart start_position gene_start gene_start_(bp) begin",
    "stop": "stop end chromEnd txEnd end_position gene_end gene_end_(bp)",
    "symbol": "symbol gene_name gene_symbol hgnc_symbol external_gene_name",
    "strand": "strand",
}
_STRANDS = {"+": 1, "1": 1, "+1": 1, "1.0": 1, "-": -1, "−": -1, "-1": -1, "-1.0": -1}
_ATTRIBUTE = re.compile(r'([^\s;="]+)[ =]"?([^";]*)')
# Such as Ensembl's ncRNA_gene. Its older files give some genes the type of their transcripts, and only the ID tells.
_GENE_TYPE = r"^(.*_)?(pseudo)?gene$"
_GENE_ID = r"(^|;) *ID=gene[:-]"
# A gene's name, chromosome, start, stop, symbol and strand.
_Record = tuple[str, str, int, int, str, int]


@dataclass
class GeneList:
    """Distinct genes, sorted. Positions are 1-based and closed."""

    source: str
    names: np.ndarray
    chromosomes: np.ndarray  # labels
    starts: np.ndarray
    stops: np.ndarray
    symbols: np.ndarray | None
    codes: np.ndarray  # of the chromosomes
    strands: np.ndarray  # 1, -1, or 0 if unknown


def read_genes(
    source: object, limits: Limits, say: Say, *, file_format: str | None = None, panel: Panel | None = None
) -> GeneList:
    """Read gene locations. Chromosomes are numbered as in the `panel`, and without one as in humans."""
    if file_format is not None and file_format not in GENE_FORMATS:
        raise InputError(f"--genes-format: {quoted(file_format)} is unknown; use one of {', '.join(GENE_FORMATS)}")
    table = open_table(source, "genes", limits, is_header=_is_header, is_row=_is_row, comments=True)
    layout, assumed = _choose_format(table, os.path.basename(source).lower() if is_path(source) else "", file_format)
    aliases: dict[str, str] = {}
    kinds: Counter[str] = Counter()
    if layout is GENE_FORMATS["gtf"]:
        annotations = table.map(_annotation, [0, 2, 3, 4, 6, 8])
        pieces = [one.genes for one in annotations]
        aliases = {accession: name for one in annotations for accession, name in one.aliases.items()}
        kinds = sum((one.kinds for one in annotations), kinds)
    else:
        columns = [column for column in layout[1:7] if column is not None and column < len(table.columns)]
        pieces = table.map(lambda rows: _listed_genes(rows, layout), columns)
    records = [record for piece in pieces for record in piece]
    if not records:
        raise table.error("no row has the type 'gene'; give an annotation with gene rows, or a BED file")
    labels, codes = _number_chromosomes(table.source, records, aliases, panel)
    records = [
        (name or f"{labels[text]}:{start}-{stop}", labels[text], start, stop, symbol, strand)
        for name, text, start, stop, symbol, strand in records
    ]
    distinct = sorted({record[:4]: record for record in sorted(records, reverse=True)}.values())
    repeats = f", {len(records) - len(distinct):,} repeated rows dropped" if len(distinct) < len(records) else ""
    say(f"Genes {table.source}: {layout.title}{assumed}, {table.form}; {count_of(len(distinct), 'gene')}{repeats}")
    table.sheet.warn(say)
    if others := kinds.pop("", 0):
        taken = ", ".join(f"{count:,} {quoted(kind)}" for kind, count in sorted(kinds.items()))
        say(f"  rows taken: {taken}; passed over: {others:,} of other types, such as transcripts and exons")
    names, chromosomes, starts, stops, symbols, strands = zip(*distinct, strict=True)
    return GeneList(
        table.source,
        np.array(names, object),
        np.array(chromosomes, object),
        np.array(starts, np.int64),
        np.array(stops, np.int64),
        np.array(symbols, object) if any(symbols) else None,
        np.array([codes[label] for label in chromosomes]),
        np.array(strands, np.int8),
    )


def _number_chromosomes(
    source: str, records: list[_Record], aliases: dict[str, str], panel: Panel | None
) -> tuple[dict[str, str], dict[str, int]]:
    """The label for each spelling of a chromosome, and the code for each label."""
    theirs = set(panel.spellings.names) if panel else set()
    names = {
        text: text if genome.chromosome_name(text) in theirs else aliases.get(text, text)
        for text in {record[1] for record in records}
    }
    numbering = genome.HUMAN
    if panel:
        own = species.Spellings.of(pa.chunked_array([[names[record[1]] for record in records]]).dictionary_encode())
        starts = np.array([record[2] for record in records])
        numbering = species.numbering_beside(source, own, starts, panel.spellings, panel.numbering)
    labels = {text: numbering.label(name) for text, name in names.items()}
    return labels, {labels[text]: numbering.code(name) for text, name in names.items()}


def _is_header(fields: list[str]) -> bool:
    names = set(map(plain_name, fields))
    return all(names & set(map(plain_name, _HEADERS[role].split())) for role in ("chromosome", "start", "stop"))


def _is_row(fields: list[str]) -> bool:
    return len(fields) >= 3 and not fields[0].startswith("#") and sum(map(is_number, fields[1:5])) >= 2


def _choose_format(table: Table, file_name: str, asked: str | None) -> tuple[GeneFormat, str]:
    """Return the layout, and a remark for the log if it was guessed from the file's name."""
    is_bed = asked == "bed" or (asked is None and "bed" in file_name.split(".")[1:])
    if table.has_header and _is_header(table.columns):
        found = {role: table.find(*names.split()) for role, names in _HEADERS.items()}
        if found["name"] is None:
            found["name"] = 0 if table.columns[0] == "" and not table.starts_with_row_numbers else len(table.columns)
        if found["symbol"] == found["name"]:
            found["symbol"] = None
        is_bed = is_bed or (asked is None and table.find("chromStart", "txStart") is not None)
        title = f"named columns, {'0-based and half-open' if is_bed else '1-based'}"
        return GeneFormat(title, zero_based=is_bed, **found), ""  # type: ignore[arg-type]

    if table.has_header and any(
        len(name) > 2 and is_number(name) and table.is_numeric(column) for column, name in enumerate(table.columns)
    ):
        raise table.error("this seems a gene whose start or stop is not a number; mend or remove the row")
    skip = int(table.starts_with_row_numbers)
    width = len(table.used_columns) - skip
    numeric = [table.is_numeric(skip + column) for column in range(5)]
    key, assumed = asked, ""
    if key is None and width >= 9 and numeric[3] and numeric[4] and not numeric[2]:
        key = "gtf"
    elif key is None:
        # Rows that stop before they start are mistakes in a gene.loc, unless the first column can be a glist's.
        magma = numeric[2] and numeric[3] and _holds_chromosomes(table, skip + 1)
        magma = magma and (_are_starts_and_stops(table, skip + 2) or not any(map(_is_chromosome, table.values(skip))))
        listed = numeric[1] and numeric[2] and _are_starts_and_stops(table, skip + 1)
        if magma and not (listed and (is_bed or "glist" in file_name)):
            key = "magma"
        elif numeric[1] and numeric[2] and (listed or not numeric[3]):
            key = "bed" if is_bed or width == 3 else "glist"
            assumed = " (assumed from the file name; --genes-format bed or glist overrides this)"
        elif numeric[2] and numeric[3]:
            key = "magma"
    if key is None or GENE_FORMATS[key].stop >= width or (key == "gtf" and (width < 9 or skip)):
        raise table.error(
            "these are not gene locations in a known layout; give ID, chromosome, start and stop as in MAGMA's "
            "gene.loc, or a glist, BED, GTF or GFF3 file (lists of variants go to --sets)"
        )
    layout = GENE_FORMATS[key]
    if skip:
        shifted = [None if column is None else column + 1 for column in layout[1:7]]
        layout = GeneFormat(layout.title, *shifted, layout.zero_based)  # type: ignore[arg-type,call-arg]
    return layout, assumed


def _are_starts_and_stops(table: Table, column: int) -> bool:
    """Whether the column and the next can be starts and stops."""
    pairs = [[re.sub(r"\.0$|[,. ]", "", cell) for cell in row[column : column + 2]] for row in table.sample]
    whole = [pair for pair in pairs if len(pair) == 2 and all(re.fullmatch("[0-9]{1,15}", cell) for cell in pair)]
    return sum(int(start) <= int(stop) for start, stop in whole) >= 0.9 * len(whole)


def _is_chromosome(text: str) -> bool:
    return genome.chromosome_code(text) <= 99


def _holds_chromosomes(table: Table, column: int) -> bool:
    return all(_is_chromosome(value) for value in table.values(column) if is_number(value))


def _records(rows: Rows, layout: GeneFormat, names: list[str], symbols: list[str]) -> list[_Record]:
    """Give the genes of these names and symbols the places and strands in the rows."""
    starts, stops = rows.counts(layout.start), rows.counts(layout.stop)
    rows.refuse(~(starts >= 0), layout.start, "is not a start; mend or remove the row")
    rows.refuse(~(stops >= starts), layout.stop, "is not a stop at or after the start; mend or remove the row")
    spans = (starts.astype(np.int64) + layout.zero_based).tolist(), stops.astype(np.int64).tolist()
    strands = [_STRANDS.get(cell, 0) for cell in _optional_column(rows, layout.strand)]
    return list(zip(names, rows.names_in(layout.chromosome), *spans, symbols, strands, strict=True))


def _optional_column(rows: Rows, column: int | None) -> list[str]:
    return list(rows.strings(column)) if column is not None and column in rows.cells else [""] * len(rows)


def _listed_genes(rows: Rows, layout: GeneFormat) -> list[_Record]:
    rows.refuse_totals(min(rows.cells))
    names = ["" if name == "." else plain_id(name) for name in _optional_column(rows, layout.name)]
    symbols = ["" if is_missing(symbol) else symbol for symbol in _optional_column(rows, layout.symbol)]
    return _records(rows, layout, names, symbols)


class _Annotation(NamedTuple):
    genes: list[_Record]
    aliases: dict[str, str]  # the chromosome that each of NCBI's accessions stands for
    kinds: Counter[str]  # the rows of each type of gene, and under "" the others


def _attributes(text: str) -> dict[str, str]:
    return {key: unquote(value.strip()) for key, value in _ATTRIBUTE.findall(text)}


def _annotation(rows: Rows) -> _Annotation:
    types, texts = pc.ascii_lower(rows.text(2)), rows.text(8)
    aliases = {}
    regions = rows.where(flags(pc.equal(types, "region")))
    for accession, attributes in zip(regions.strings(0), map(_attributes, regions.strings(8)), strict=True):
        # A scaffold also names the chromosome that it belongs to, but has positions of its own.
        if attributes.get("genome") == "chromosome" and "chromosome" in attributes:
            aliases[accession] = attributes["chromosome"]
        elif attributes.get("genome") == "mitochondrion":
            aliases[accession] = "MT"
    is_gene = flags(pc.match_substring_regex(types, _GENE_TYPE)) | flags(pc.match_substring_regex(texts, _GENE_ID))
    is_part = flags(pc.match_substring_regex(texts, "(^|;) *Parent=")) & flags(pc.not_equal(types, "gene"))
    genes = rows.where(is_gene & ~is_part)
    names, symbols = [], []
    for row, attributes in enumerate(map(_attributes, genes.strings(8))):
        symbol = attributes.get("gene_name") or attributes.get("Name") or attributes.get("gene", "")
        name = attributes.get("gene_id") or re.sub("^gene[:-]", "", attributes.get("ID", "")) or symbol
        if not name:
            raise genes.error(row, "the gene has no gene_id, ID or Name; mend or remove the row")
        names.append(name)
        symbols.append(symbol)
    records = _records(genes, GENE_FORMATS["gtf"], names, symbols) if names else []
    return _Annotation(records, aliases, Counter(genes.strings(2)) + Counter({"": len(rows) - len(genes)}))
