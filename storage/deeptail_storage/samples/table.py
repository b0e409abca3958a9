"""Tables with one row for each sample, joined by ID: phenotypes, covariates, and lists to keep or remove."""

import os
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from deeptail_storage.errors import InputError
from deeptail_storage.messages import Caution, Line, Say, counted, examples, quoted
from deeptail_storage.samples.people import Matcher, Samples, no_sample_shared
from deeptail_storage.samples.values import labels, numbers_or_labels
from deeptail_storage.tables import geo
from deeptail_storage.tables.cells import Rows
from deeptail_storage.tables.table import FrameTable, Table, open_table, plain_name
from deeptail_storage.tables.text import FilePath, Limits

_ID_NAMES = ("IID", "sample_id", "sample", "sample_name", "ID", "eid", "individual", "subject_id", "subject", "ID_2")
_PLAIN_ID_NAMES = {"fid", *map(plain_name, _ID_NAMES)}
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
        self, source: SampleData, argument: str, samples: Samples, limits: Limits, wanted: Collection[str] = ()
    ) -> None:
        self._matcher, names = Matcher(samples), set(map(plain_name, wanted))

        def is_header(fields: list[str]) -> bool:
            plain = set(map(plain_name, fields))
            return bool(plain & _PLAIN_ID_NAMES or (names and names <= plain)) and not self._matcher.count_known(
                fields[:2]
            )

        self.samples = samples
        if isinstance(source, str | os.PathLike) and geo.is_series_matrix(source, limits):
            self.table: Table = FrameTable(geo.sample_annotation(source, limits), str(source))
            self.table.form = "the samples of a GEO series matrix"
        else:
            self.table = open_table(
                _as_frame(source, argument, samples, wanted),
                argument,
                limits,
                is_header=is_header,
                is_row=self._matcher.may_name,
            )
        self._id, self._family = self._id_columns(names)

    def _id_columns(self, wanted: Collection[str]) -> tuple[int, int | None]:
        """Find the column of sample IDs, and that of family IDs if there is one."""
        table = self.table
        columns = table.used_columns
        if (named := table.find("IID")) is not None:
            return named, table.find("FID")
        hits = {column: self._matcher.count_known(table.values(column)) for column in columns}
        if not any(hits.values()):
            # A cohort's table may hold many others before the first sample that is known here.
            rows = table.read(columns[:3])
            hits |= {column: self._matcher.count_known(rows.strings(column)) for column in columns[:3]}
        # A column that was asked for by name, such as numbered pairs, is the IDs only if no other can be.
        is_data = {column: plain_name(table.columns[column]) in wanted for column in columns}
        if any(hits[column] for column in columns if not is_data[column]):
            hits = {column: count * (not is_data[column]) for column, count in hits.items()}
        candidates = [column for name in _ID_NAMES if (column := table.find(name)) is not None]
        pair = columns[int(table.starts_with_row_numbers) :][:2]
        if not candidates and self.samples.families is not None and len(pair) == 2 and hits[pair[1]]:
            # PLINK's files without a header start with the family and the ID.
            is_family = not set(self.samples.families).isdisjoint(table.values(pair[0]))
            if is_family or not (table.has_header or hits[pair[0]]):
                return pair[1], pair[0]
        if (
            len(pair) == 2
            and not any(hits.values())
            and self._matcher.count_known(map("_".join, zip(*map(table.values, pair), strict=False)))
        ):
            return pair[1], pair[0]
        if any(hits[column] for column in candidates):
            return max(candidates, key=hits.__getitem__), None
        # A later column of repeated numbers is data, even if some of them happen to be IDs. Row numbers lose a tie.
        others = [c for c in columns if c == columns[0] or len(set(table.values(c))) == len(table.values(c))]
        others = others[1:] + others[:1] if table.starts_with_row_numbers else others
        best = max(others, key=hits.__getitem__)
        return (best if hits[best] or not candidates else candidates[0]), None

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
        owners, by, changed = self._matcher.match(
            table.source, keys, None if self._family is None else rows.ids(self._family)
        )
        by, unmatched = by or table.columns[self._id] or "the row names", keys[owners < 0]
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
        by = by if table.has_header or by.startswith("FID") else f"column {by}"
        say(f"{title} {table.source}: {table.form}; {counted(read, 'row')}, {len(rows):,} matched by {by}")
        table.sheet.warn(say)
        if recased := [new for old, new in changed if old.casefold() == new.casefold()]:
            say(Line(f"  {len(recased):,} of them in another letter case", f"such as {examples(recased)}"))
        if respelled := len(changed) - len(recased):
            say(f"  {respelled:,} of them as R respells column names, with X in front or dots for other signs")
        if samples.families is None and len(unmatched) and (places < 0).any():
            say(
                Caution(
                    f"{table.source} lists {counted(len(unmatched), 'sample')} that {samples.source} lacks, and does "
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
            f"{argument}: it has {counted(len(frame), 'value')} for {counted(len(samples.ids), 'sample')}; "
            "give one for each sample in order, or a Series indexed by ID"
        )
    ids = {"IID": samples.ids} if samples.families is None else {"FID": samples.families, "IID": samples.ids}
    return frame.assign(**ids)


def read_listed(
    source: FilePath | pd.DataFrame | Iterable[object], argument: str, samples: Samples, limits: Limits, say: Say
) -> np.ndarray:
    """Mark the samples that a list, such as that of PLINK's --keep, names."""
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        source = pd.DataFrame({"IID": [str(name) for name in source]})
    table = SampleTable(source, argument, samples, limits)
    return table.join([], f"Samples to {argument}", say, may_miss=argument == "remove")[1] >= 0
