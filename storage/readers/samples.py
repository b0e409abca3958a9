"""Tables with one row for each sample, joined by ID: phenotypes, covariates, and lists to keep or remove."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from deeptail.storage.errors import InputError
from deeptail.storage.readers import geo
from deeptail.storage.readers.cells import Rows, plain_id
from deeptail.storage.readers.sample_values import labels, numbers_or_labels
from deeptail.storage.readers.tables import FrameTable, Table, is_path, open_table, plain_name
from deeptail.storage.readers.text import Limits
from deeptail.storage.readers.wording import Caution, Say, counted, examples, quoted

_ID_NAMES = ("IID", "sample_id", "sample", "sample_name", "ID", "eid", "individual", "subject_id", "subject", "ID_2")
_PLAIN_ID_NAMES = {"fid", *map(plain_name, _ID_NAMES)}
_NOT_DATA = {"fid", "iid", "sid", "pat", "mat"}


@dataclass
class Samples:
    """The samples of the genotypes or of the expression table, to which other tables are joined."""

    source: str
    ids: np.ndarray
    families: np.ndarray | None = None
    # Columns of an expression table that were not taken as samples, each with the error for listing it as one.
    unusable: dict[str, str] = field(default_factory=dict)
    annotation: pd.DataFrame | None = None  # what the source itself says of them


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
        self, source: Any, argument: str, samples: Samples, limits: Limits, wanted: Collection[str] = ()
    ) -> None:
        self._known, names = {*samples.ids, *samples.unusable}, set(map(plain_name, wanted))
        self._folded = _by_folded_case(self._known)

        def is_header(fields: list[str]) -> bool:
            plain = set(map(plain_name, fields))
            return bool(plain & _PLAIN_ID_NAMES or (names and names <= plain)) and not self._shared(fields[:2])

        self.samples = samples
        if is_path(source) and geo.is_series_matrix(source, limits):
            self.table: Table = FrameTable(geo.sample_annotation(source, limits), str(source))
            self.table.form = "the samples of a GEO series matrix"
        else:
            self.table = open_table(
                _framed(source, argument, samples, wanted),
                argument,
                limits,
                is_header=is_header,
                is_row=lambda fields: self._shared([*fields, "_".join(fields[:2])]) > 0,
            )
        self._id, self._family = self._id_columns(names)

    def _spelled(self, cell: str) -> str:
        """An ID as the samples spell it. In the header of an expression table, R makes X01.a of 01-a."""
        if (cell := plain_id(cell)) in self._known or not cell:
            return cell
        if self.samples.families is not None:
            return self._folded.get(cell.casefold(), cell)
        as_r = re.sub(r"[^\w.]", ".", cell if re.match(r"[^\W\d_]|\.(?![0-9])", cell) else f"X{cell}")
        if as_r in self._known:
            return as_r
        return self._folded.get(cell.casefold()) or self._folded.get(as_r.casefold(), cell)

    def _shared(self, cells: Iterable[str]) -> int:
        return len(self._known.intersection(map(self._spelled, cells)))

    def _id_columns(self, wanted: Collection[str]) -> tuple[int, int | None]:
        table = self.table
        columns = table.used_columns
        if (named := table.find("IID")) is not None:
            return named, table.find("FID")
        hits = {column: self._shared(table.values(column)) for column in columns}
        if not any(hits.values()):
            # A cohort's table may hold many others before the first sample that is known here.
            rows = table.read(columns[:3])
            hits |= {column: self._shared(rows.strings(column)) for column in columns[:3]}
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
            and self._shared(map("_".join, zip(*map(table.values, pair), strict=False)))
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
        """The rows that belong to samples, and each sample's row among them, or -1."""
        table, samples = self.table, self.samples
        rows = table.read([self._id, *([] if self._family is None else [self._family]), *columns])
        keys, wanted, by = rows.ids(self._id), samples.ids, table.columns[self._id] or "the row names"
        given, keys = keys, _respelled(keys, self._spelled)
        changed = [(old, new) for old, new in zip(given, keys, strict=True) if old != new]
        if unusable := sorted(samples.unusable.keys() & set(keys)):
            raise InputError(samples.unusable[unusable[0]])
        unique = len(set(wanted)) == len(wanted)
        if (pasted := self._pasted(rows, keys)) is not None:
            keys, by = pasted, "FID_IID"
        elif self._family is not None and samples.families is not None:
            folded = _by_folded_case(set(samples.families))
            families = _respelled(rows.ids(self._family), lambda name: folded.get(name.casefold(), name), apart=False)
            pairs, wanted_pairs = families + " " + keys, samples.families + " " + wanted
            # Families that never agree were filled in by different programs, as 0 or as a copy of the ID.
            if not unique or not set(pairs).isdisjoint(wanted_pairs):
                keys, wanted, by = pairs, wanted_pairs, "FID and IID"
        elif not unique:
            raise table.error(f"IDs repeat in {samples.source}, so one ID does not name a sample; add an FID column")
        if repeated := [key for key, count in Counter(wanted).items() if count > 1]:
            raise InputError(
                f"{samples.source}: the sample {quoted(repeated[0])} is listed twice; give each its own ID"
            )

        owners = pd.Index(wanted, dtype=object).get_indexer(pd.Index(keys, dtype=object))
        strangers = keys[owners < 0]
        read, rows, owners = len(rows), rows.where(owners >= 0), owners[owners >= 0]
        if not len(rows) and not may_miss:
            raise InputError(
                f"{table.source}: no sample is shared with {samples.source}, whose IDs are like {examples(wanted)} "
                f"where these are like {examples(keys)}; use the same IDs in both (they are text, so 001 is not 1)"
                + table.sheet.reminder
            )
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
            say(f"  {len(recased):,} of them in another letter case, such as {examples(recased)}")
        if respelled := len(changed) - len(recased):
            say(f"  {respelled:,} of them as R respells column names, with X in front or dots for other signs")
        if samples.families is None and len(strangers) and (places < 0).any():
            say(
                Caution(
                    f"{table.source} lists {examples(strangers)}, which {samples.source} lacks, and does not "
                    f"list its {examples(wanted[places < 0])}; all are left out, so mend any name that is misspelt"
                )
            )
        return rows, places

    def _pasted(self, rows: Rows, ids: np.ndarray) -> np.ndarray | None:
        """PLINK names the samples of a VCF file FID_IID, where the family may also be the ID again, or 0."""
        if self.samples.families is None or not self._known.isdisjoint(ids):
            return None
        families = [*([] if self._family is None else [rows.ids(self._family)]), ids, np.array("0", object)]
        return next((keys for family in families if not self._known.isdisjoint(keys := family + "_" + ids)), None)

    def read(self, columns: Sequence[int], title: str, say: Say, *, categorical: Collection[int] = ()) -> list[Column]:
        """The columns in the samples' order, as numbers where they hold numbers."""
        rows, places = self.join(columns, title, say)
        return [
            self.spread(column, (labels if column in categorical else numbers_or_labels)(rows, column, say), places)
            for column in columns
        ]

    def spread(self, column: int, values: np.ndarray, places: np.ndarray) -> Column:
        """The values of the rows that `join` gave, in the samples' order."""
        values = np.append(values, np.array(["" if values.dtype == object else np.nan], values.dtype))
        return Column(self.table.columns[column], self.table.source, values[places])


def _by_folded_case(names: Collection[str]) -> dict[str, str]:
    """The names that stay distinct without their letter case."""
    counts = Counter(name.casefold() for name in names)
    return {folded: name for name in names if counts[folded := name.casefold()] == 1}


def _respelled(names: np.ndarray, spell: Callable[[str], str], *, apart: bool = True) -> np.ndarray:
    """Names in their new spelling. With `apart`, those that would then be one keep their own."""
    spellings = {name: spell(name) for name in set(names)}
    counts = Counter(spellings.values())
    return np.array([name if apart and counts[spellings[name]] > 1 else spellings[name] for name in names], object)


def _framed(source: Any, argument: str, samples: Samples, wanted: Collection[str]) -> Any:
    """Give arrays, and frames with nothing to join by, the IDs of the samples."""
    if is_path(source):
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
    if len(source) != len(samples.ids):
        raise InputError(
            f"{argument}: it has {counted(len(source), 'value')} for {counted(len(samples.ids), 'sample')}; "
            "give one for each sample in order, or a Series indexed by ID"
        )
    ids = {"IID": samples.ids} if samples.families is None else {"FID": samples.families, "IID": samples.ids}
    return source.assign(**ids)


def read_listed(source: Any, argument: str, samples: Samples, limits: Limits, say: Say) -> np.ndarray:
    """Marks the samples that a list such as PLINK's --keep names."""
    if not is_path(source) and not isinstance(source, pd.DataFrame):
        source = pd.DataFrame({"IID": [str(name) for name in source]})
    table = SampleTable(source, argument, samples, limits)
    return table.join([], f"Samples to {argument}", say, may_miss=argument == "remove")[1] >= 0
