"""Tables with one row for each sample, joined by ID: phenotypes, covariates, and lists to keep or remove."""

import os
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from deeptail_storage.errors import InputError
from deeptail_storage.messages import Caution, Line, Say, count_of, examples, quoted
from deeptail_storage.samples.id_columns import HEADINGS, find_id_columns
from deeptail_storage.samples.people import Matcher, Samples, no_sample_shared
from deeptail_storage.samples.values import labels, numbers_or_labels
from deeptail_storage.tables import geo
from deeptail_storage.tables.cells import Rows, is_missing, is_number
from deeptail_storage.tables.table import FrameTable, Table, open_table, plain_name
from deeptail_storage.tables.text import FilePath, Limits, read_lines

_NOT_DATA = {"fid", "iid", "sid", "pat", "mat"}

# Values for samples, as a user may give them: in a file, keyed by ID, or in the samples' order.
SampleData: TypeAlias = FilePath | pd.DataFrame | pd.Series | dict | np.ndarray | Sequence[object]


@dataclass
class Column:
    """One value for each sample: floats with NaN for missing, or labels with "" for missing."""

    name: str
    source: str
    values: np.ndarray

    @property
    def is_text(self) -> bool:
        return self.values.dtype == object

    @property
    def present(self) -> np.ndarray:
        return self.values != "" if self.is_text else ~np.isnan(self.values)


class SampleTable:
    """A table whose rows belong to samples. Arrays and Series without an index of IDs go by the samples' order."""

    def __init__(
        self,
        source: SampleData,
        argument: str,
        samples: Samples,
        limits: Limits,
        wanted: Collection[str] = (),
        *,
        is_list: bool = False,
    ) -> None:
        self._matcher, names = Matcher(samples), set(map(plain_name, wanted))

        def is_header(fields: list[str]) -> bool:
            plain = set(map(plain_name, fields))
            is_known = bool(plain & HEADINGS or (names and names <= plain))
            return is_known and not self._matcher.count_known(fields[:2])

        self.samples = samples
        if isinstance(source, str | os.PathLike) and geo.is_series_matrix(source, limits):
            self.table: Table = FrameTable(geo.sample_annotation(source, limits), str(source))
            self.table.form = "the samples of a GEO series matrix"
        else:
            given, may_name = _as_frame(source, argument, samples, wanted), self._matcher.may_name
            self.table = table = open_table(given, argument, limits, is_header=is_header, is_row=may_name)
            # The first lines may be of people who are no samples, and then pass for a title and a header.
            if table.has_header and not is_header(table.columns) and (is_row := _like_rows(table))(table.columns):
                self.table = open_table(given, argument, limits, is_row=lambda line: is_row(line) or may_name(line))
        # In a list without a header, some lines may have the family and others only the ID.
        self.table.bare_names = is_list
        if is_list and len(self.table.sample) == 1 and self._matcher.count_known(self.table.sample[0]) > 2:
            raise self.table.error("this line names several samples; write one ID, or a family and an ID, on each line")
        self._id, self._family = find_id_columns(self.table, self._matcher, names)

    @property
    def data_columns(self) -> list[int]:
        """Every column but those that identify the sample."""
        table = self.table
        return [
            column
            for column in table.used_columns
            if column not in (self._id, self._family)
            and plain_name(table.columns[column]) not in _NOT_DATA
            and not (column == 0 and table.starts_with_row_numbers)
        ]

    def join(self, columns: Sequence[int], title: str, say: Say, *, may_miss: bool = False) -> tuple[Rows, np.ndarray]:
        """Read the rows that match samples. Also returns each sample's index among those rows, or -1."""
        table, samples = self.table, self.samples
        rows = table.read([self._id, *([] if self._family is None else [self._family]), *columns])
        keys, wanted = rows.ids(self._id), samples.ids
        families = None if self._family is None else rows.ids(self._family)
        is_bare = (keys == "") & table.bare_names
        if families is not None:
            keys, families = np.where(is_bare, families, keys), np.where(is_bare, "0", families)
        owners, by, changed = self._matcher.match(table.source, keys, families)
        if is_bare[-1] and not is_bare[:-1].any() and owners[-1] < 0:
            raise rows.error(len(rows) - 1, "it has a family and no ID, so the file may be cut short; copy it again")
        unmatched = keys[owners < 0]
        read, rows, owners = len(rows), rows.where(owners >= 0), owners[owners >= 0]
        if not len(rows) and not may_miss:
            raise InputError(f"{no_sample_shared(table.source, keys, samples)}{table.sheet.reminder}")
        places = np.full(len(wanted), -1)
        places[owners[::-1]] = np.arange(len(owners))[::-1]
        for column in columns if np.count_nonzero(places >= 0) < len(owners) else ():
            cells = rows.strings(column)
            if (differs := cells != cells[places[owners]]).any():
                row = int(differs.argmax())
                raise rows.error(
                    row,
                    f"the sample {quoted(wanted[owners[row]])} is also on {rows.unit} {rows.lines[places[owners[row]]]}"
                    f", with another {table.columns[column]}; keep one row for each sample",
                )
        # A heading that is not known as one may be the ID of a person who is no sample.
        heading = table.columns[self._id] if table.has_header else f"column {self._id + 1}"
        is_safe = by or not table.has_header or not heading or plain_name(heading) in HEADINGS
        by = by or (heading or "the row names" if is_safe else f"column {self._id + 1}")
        matched = f"{title} {table.source}: {table.form}; {count_of(read, 'row')}, {len(rows):,} matched by {by}"
        say(Line(matched, "" if is_safe else heading))
        table.sheet.warn(say)
        if recased := [new for old, new in changed if old.casefold() == new.casefold()]:
            say(Line(f"  {len(recased):,} of them in another letter case", f"such as {examples(recased)}"))
        if respelled := sum(new != old.removesuffix(".0") for old, new in changed) - len(recased):
            say(f"  {respelled:,} of them as R respells column names, with X in front or dots for other signs")
        if samples.families is None and len(unmatched) and (places < 0).any():
            say(
                Caution(
                    f"{table.source} lists {count_of(len(unmatched), 'sample')} that {samples.source} lacks, and does "
                    f"not list {np.count_nonzero(places < 0):,} of its; all are left out, so mend any misspelt name",
                    f"listed: {examples(unmatched)}; not listed: {examples(wanted[places < 0])}",
                )
            )
        return rows, places

    def read(self, columns: Sequence[int], title: str, say: Say, *, categorical: Collection[int] = ()) -> list[Column]:
        """The columns in the samples' order, as numbers where they hold numbers."""
        rows, places = self.join(columns, title, say)
        return [
            self.spread(column, (labels if column in categorical else numbers_or_labels)(rows, column, say), places)
            for column in columns
        ]

    def spread(self, column: int, values: np.ndarray, places: np.ndarray) -> Column:
        """Put the `values` of the rows that `join` returned into the samples' order."""
        values = np.append(values, np.array(["" if values.dtype == object else np.nan], values.dtype))
        return Column(self.table.columns[column], self.table.source, values[places])


def _like_rows(table: Table) -> Callable[[list[str]], bool]:
    """Return a test of whether a line has numbers in all the columns where the table's rows have them."""
    numeric = [column for column in table.used_columns if table.is_numeric(column)]
    if not table.sample:
        return lambda fields: fields == table.columns
    counting = [str(number) for number in range(len(table.columns))]  # the header of a DataFrame without names

    def is_row(fields: list[str]) -> bool:
        if not numeric or len(fields) != len(table.columns) or fields == counting or not fields[0]:
            return False
        cells = [fields[column] for column in numeric]
        return any(map(is_number, cells)) and all(is_number(cell) or is_missing(cell) for cell in cells)

    return is_row


def _as_frame(source: SampleData, argument: str, samples: Samples, wanted: Collection[str]) -> FilePath | pd.DataFrame:
    """Turn data in memory into a DataFrame. Arrays, and Series without IDs, get the samples' IDs in order."""
    if isinstance(source, str | os.PathLike):
        return source
    if isinstance(source, dict):
        source = pd.Series(source) if all(np.ndim(value) == 0 for value in source.values()) else pd.DataFrame(source)
    by_order = not isinstance(source, pd.DataFrame | pd.Series)
    if by_order and np.ndim(values := np.asarray(source, object)) not in (1, 2):
        raise InputError(f"{argument}: a {type(source).__name__} cannot be read; give a path, a DataFrame or an array")
    if by_order:
        source = pd.Series(list(values)) if values.ndim == 1 else pd.DataFrame(values).infer_objects()
    if isinstance(source, pd.Series):
        by_order = by_order or source.index.equals(pd.RangeIndex(len(source)))
        name = next(iter(wanted), argument) if source.name is None else source.name
        source = source.rename_axis(None if by_order else "IID").to_frame(name)
    if not by_order:
        return source
    frame: pd.DataFrame = source
    if len(frame) != len(samples.ids):
        raise InputError(
            f"{argument}: it has {count_of(len(frame), 'value')} for {count_of(len(samples.ids), 'sample')}; "
            "give one for each sample in order, or a Series indexed by ID"
        )
    ids = {"IID": samples.ids} if samples.families is None else {"FID": samples.families, "IID": samples.ids}
    return frame.assign(**ids)


def read_listed(
    source: FilePath | pd.DataFrame | Iterable[object], argument: str, samples: Samples, limits: Limits, say: Say
) -> np.ndarray:
    """Mark the samples that a list, such as that of PLINK's --keep, names."""
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        people = [[*map(str, one)] if isinstance(one, tuple | list | np.ndarray) else ["0", str(one)] for one in source]
        source = pd.DataFrame([person[:2] for person in people], columns=["FID", "IID"])
    if argument == "remove" and _names_nobody(source, limits):  # as a check writes it when everybody passes
        say("Samples to remove: none are listed")
        return np.zeros(len(samples.ids), bool)
    listed = SampleTable(source, argument, samples, limits, is_list=True)
    table = listed.table
    marked = listed.join([], f"Samples to {argument}", say, may_miss=argument == "remove")[1] >= 0
    if not marked.any():
        theirs = examples(table.sample[0], 2)
        say(
            Caution(
                f"{table.source} names no sample of {samples.source}, so --remove leaves nobody out",
                f"it starts with {theirs}, and the IDs are like {examples(samples.ids)}",
            )
        )
    return marked


def _names_nobody(source: FilePath | pd.DataFrame, limits: Limits) -> bool:
    """Whether a list is empty, or has only a header."""
    if isinstance(source, pd.DataFrame):
        return source.empty
    lines = (line for _, line in read_lines(source, limits))
    return all(plain_name(word) in ("", *HEADINGS) for line in lines for word in re.split(r"[\s,;]+", line))
