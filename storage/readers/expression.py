"""Expression tables (plain, GCT, GEO's series matrix) and the groups of their samples (a table, or .cls)."""

import os
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from deeptail.storage.errors import InputError
from deeptail.storage.readers import geo
from deeptail.storage.readers.cells import Rows, is_missing, is_number, plain_id
from deeptail.storage.readers.codes import one_spelling, warn_of_least
from deeptail.storage.readers.layout import filled
from deeptail.storage.readers.samples import Samples, SampleTable, labels
from deeptail.storage.readers.tables import Table, is_path, open_table, plain_name, top_lines
from deeptail.storage.readers.text import Limits, read_lines
from deeptail.storage.readers.wording import Say, counted, examples, quoted, warn_of_dates

_GROUP_NAMES = ("group", "class", "condition", "label", "status", "phenotype")
_ID_HEADERS = {"id", "name", "gene", "geneid", "entrez", "entrezid", "probe", "probeid", "probesetid", "idref"}
_NAME_HEADERS = _ID_HEADERS | {"symbol", "genesymbol", "genename"}
# What featureCounts and annotation packages put between the names and the samples.
_NOT_SAMPLES = {"description", "chr", "start", "end", "strand", "length", "entrez", "entrezid", "geneid"}


@dataclass
class Expression:
    """Rows and samples in the order of the source. Missing values are NaN."""

    source: str
    names: np.ndarray
    samples: Samples
    values: np.ndarray


def read_expression(source: Any, limits: Limits, say: Say) -> Expression:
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
        f"{counted(len(names), 'row')} of {counted(len(ids), 'sample')}, {counted(missing, 'missing value')}"
    )
    unused = [] if shape else sorted(set(table.used_columns) - {name, *columns} - set(range(name)))
    if unused:
        say(f"  not taken as samples: {examples((table.columns[column] for column in unused), 6)}")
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


def _open_gct(source: Any, limits: Limits) -> _Opened | None:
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
        return len(filled(fields)) == 1 + row_fields + sizes[1] and not all(map(is_number, filled(fields)))

    table = open_table(source, "expression", limits, is_header=is_header, wide=True)
    return table, 0, table.used_columns[1 + row_fields :], (sizes[0], sizes[1], top[2 + sample_fields][0])


def _open_plain(source: Any, limits: Limits) -> _Opened:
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


def read_groups(
    source: Any, samples: Samples, limits: Limits, say: Say, *, column: str | None, named: Collection[str] = ()
) -> np.ndarray:
    """Each sample's label, or "" if it has none. Of several spellings of a label, one that is `named` stays."""
    if is_path(source) and _is_cls(source, limits):
        return _read_cls(os.fspath(source), samples, limits, say, named)
    groups = SampleTable(source, "groups", samples, limits, [column] if column else [])
    table, choices = groups.table, groups.data_columns
    if column:
        chosen: int | None = table.require(column, "--group-column")
    else:
        chosen = choices[0] if len(choices) == 1 else None
        likely = {found for name in _GROUP_NAMES if (found := table.find(name)) in choices}
        chosen = likely.pop() if len(likely) == 1 else chosen
    if chosen is None:
        names = examples((table.columns[choice] for choice in choices), 20)
        remedy = f"give --group-column one of {names}" if choices else "give two columns, the sample and its group"
        raise table.error(f"it is not clear which column holds the groups; {remedy}")
    rows, places = groups.join([chosen], "Groups", say)
    return np.append(labels(rows, chosen, say, named), "").astype(object)[places]


def _cls_words(line: str) -> list[str]:
    return [word for word in re.split(r'[\s,;"]+', line) if word]


def _are_cls_counts(words: list[str]) -> bool:
    return len(words) == 3 and all(map(str.isdigit, words))


def _is_cls(path: Any, limits: Limits) -> bool:
    top = [_cls_words(line[:1000]) or [""] for _, line in top_lines(path, limits)[:8]]
    return (
        any(_are_cls_counts(counts) and names[0].startswith("#") for counts, names in pairwise(top))
        or "cls" in os.path.basename(path).lower().split(".")[1:]
    )


def _read_cls(path: str, samples: Samples, limits: Limits, say: Say, named: Collection[str]) -> np.ndarray:
    # What is cut off a line that is far too long for these samples still leaves too many labels, or too few.
    longest = 1000 * (len(samples.ids) + 100)
    lines = [(number, words) for number, line in read_lines(path, limits) if (words := _cls_words(line[:longest]))]
    start = next(
        (i for i, (_, words) in enumerate(lines) if i and words[0][0] == "#" and _are_cls_counts(lines[i - 1][1])), 0
    )
    if not start or len(lines) < start + 2:
        raise InputError(
            f"{path}, line {lines[-1][0]}: a .cls file of groups has a line of counts, a line of class names after #, "
            "and a line of labels; mend it, or give a table of samples and groups"
        )
    classes = " ".join(lines[start][1]).removeprefix("#").split()
    given = [word for _, words in lines[start + 1 :] for word in words]
    where = f"{path}, line {lines[start + 1][0]}"
    if 0 < len(given) - len(samples.ids) <= len(samples.unusable):
        raise InputError(next(iter(samples.unusable.values())))
    if len(given) != len(samples.ids):
        raise InputError(
            f"{where}: there are {counted(len(given), 'label')} for the {len(samples.ids):,} samples of "
            f"{samples.source}; give one for each column, in order"
        )
    if len(set(given)) > len(classes):
        given = list(one_spelling(np.array(given, object), path, say, [*classes, *named]))
    seen = list(dict.fromkeys(given))
    if len(seen) != len(classes):
        raise InputError(
            f"{where}: the labels {examples(seen, 6)} do not fit the classes {examples(classes, 6)}; mend one"
        )
    names = dict(zip(seen, _classes_of(seen, classes, where), strict=True))
    meanings = ", ".join(f"{label} is {name}" for label, name in names.items())
    say(f"Groups {path}: .cls, in the order of the expression columns; {meanings}")
    return np.array([names[label] for label in given], object)


def _classes_of(seen: list[str], classes: list[str], where: str) -> list[str]:
    """The class of each label: that of its name if the labels are the names, and else by the order they come in."""
    if set(seen) == set(classes):
        return seen
    by_name = {name.casefold(): name for name in classes}
    if len(by_name) == len(classes) and by_name.keys() == set(map(str.casefold, seen)):
        return [by_name[label.casefold()] for label in seen]
    for label, name in zip(seen, classes, strict=True):
        # A label such as T or tumor for the class tumour says more than the order does.
        meant = [one for one in classes if one.casefold().startswith(label.casefold()[:4])]
        if meant and name not in meant and not label.isdigit():
            raise InputError(
                f"{where}: by its place the label {quoted(label)} is the class {quoted(name)}, but it looks like "
                f"{quoted(meant[0])}; write the class names as the labels"
            )
    return classes
