"""Grouping a panel's variants into hypotheses: by gene, by named set, or in windows."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from deeptail.scans.common import Reading, unique_names
from deeptail_storage.annotations.genes import read_genes
from deeptail_storage.annotations.sets import read_sets, report_overlap
from deeptail_storage.genotypes import genome
from deeptail_storage.genotypes.panel import Panel
from deeptail_storage.messages import Caution, counted
from deeptail_storage.tables.keys import distinct, distinct_pairs, text_keys

NOT_TESTED = (genome.Y, genome.MT)
_ON_Y_OR_MT = "Y and MT are not tested"
ABSENT = "the genotypes lack this chromosome"
LACKING = "the genotypes have no variant on chromosomes"


class Grouping(ABC):
    """Which variants go together. Names are given before any group is left out, so they are those of the whole scan."""

    source: str
    outline: dict[str, np.ndarray]  # the arrays with an entry for each group, as far as they need no genotypes
    codes: np.ndarray  # the chromosome of each group: that of its first variant, if it spans several
    wanted: np.ndarray  # marks the groups that are in the scan
    lacking: Sequence[str] = ()  # chromosomes that have groups, and of which the panel has no variant

    @property
    def count(self) -> int:
        """Of the groups in the whole scan."""
        return len(self.codes)

    @abstractmethod
    def covers(self, rows: np.ndarray) -> np.ndarray:
        """Marks the rows of the panel that some wanted group holds."""

    @abstractmethod
    def arrange(self, rows: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Group the usable rows of the panel, which come in the order of the genome.

        Gives the arrays with one entry for each wanted group, and `members`: group i holds
        ``rows[members[member_start[i]:member_stop[i]]]``. Its ``skip`` says why it would be empty.
        """

    def arrays(self) -> dict[str, np.ndarray]:
        """What else the study keeps, once arranged. Names that start with ``member_`` run parallel to `members`."""
        return {}

    def _wanted_groups(self, first: np.ndarray, last: np.ndarray) -> dict[str, np.ndarray]:
        groups = self.outline | {"member_start": first.astype(np.int64), "member_stop": last.astype(np.int64)}
        return {name: values[self.wanted] for name, values in groups.items()}


def _outline(names: Any, chromosomes: Any, starts: Any, stops: Any) -> dict[str, np.ndarray]:
    marks = [f"{label}:{start}" if label else "" for label, start in zip(chromosomes, starts, strict=True)]
    return {
        "name": unique_names(names, marks),
        "column_chromosome": np.array(chromosomes, object),
        "column_start": np.array(starts, np.int64),
        "column_stop": np.array(stops, np.int64),
        "skip": np.full(len(marks), "no usable variant", object),
    }


class ByGene(Grouping):
    def __init__(self, source: Any, file_format: str | None, window_kb: Any, panel: Panel, log: Reading) -> None:
        """`window_kb` is one number, or one for upstream and one for downstream."""
        genes = read_genes(source, log.limits, log, file_format=file_format, panel=panel)
        self._panel, self.source = panel, genes.source
        symbols = [] if genes.symbols is None else [genes.symbols]
        log.source("genes", source, genes.names, genes.chromosomes, genes.starts, genes.stops, *symbols)
        upstream, downstream = (round(1000 * float(side)) for side in np.broadcast_to(window_kb, 2))
        if upstream != downstream and (unknown := int((genes.strands == 0).sum())):
            log(
                Caution(
                    f"{genes.source} gives no strand for {counted(unknown, 'gene')}, so --window takes the lower "
                    "positions as upstream of those; add the strands, as in a GTF file, or give one number"
                )
            )
        before, after = np.where(genes.strands < 0, [[downstream], [upstream]], [[upstream], [downstream]])
        self._low = genome.places(genes.codes, np.maximum(genes.starts - before, 1))
        # A gene on no chromosome has the place 0, as have unplaced variants, and must not take them.
        self._high = genome.places(genes.codes, genes.stops + after)
        log.mark("the genes", self._high, self._high * 3 + self._low, panel.labels)
        self._low[self._low == 0] = 1
        self._high = np.maximum(self._high, self._low - 1)
        self.codes = genome.on_x(genes.codes)
        self.wanted = np.ones(len(self.codes), bool)
        self._absent = ~np.isin(self.codes, [*np.unique(genome.chromosome_of(panel.places)), *NOT_TESTED])
        self.outline = _outline(genes.names, genes.chromosomes, genes.starts, genes.stops)
        self.outline["skip"][self._absent] = ABSENT
        self.outline["skip"][np.isin(genes.codes, NOT_TESTED)] = _ON_Y_OR_MT
        if genes.symbols is not None:
            self.outline["column_symbol"] = genes.symbols

    def covers(self, rows: np.ndarray) -> np.ndarray:
        low, high = self._low[self.wanted], self._high[self.wanted]
        order = np.argsort(low)
        reach = np.append(-1, np.maximum.accumulate(high[order]))
        places = self._panel.places[rows]
        return places <= reach[np.searchsorted(low[order], places, "right")]

    def arrange(self, rows: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        places = self._panel.places[rows]
        self.lacking = sorted(set(self.outline["column_chromosome"][self._absent & self.wanted]))
        first, last = np.searchsorted(places, self._low), np.searchsorted(places, self._high, "right")
        return self._wanted_groups(first, last), np.arange(len(rows))


class ByList(Grouping):
    """Groups that list their variants: group ``owners[i]`` has ``rows[i]`` of the panel, and the owners ascend."""

    def __init__(
        self, names: Sequence[str], locations: Sequence[Any], owners: np.ndarray, rows: np.ndarray, panel: Panel
    ) -> None:
        self._owners, self._rows, self._panel = owners, rows, panel
        self._usable = np.ones(len(rows), bool)
        self._taken = np.zeros(0, int)  # the pairs that became members
        named = np.split(rows, np.searchsorted(owners, np.arange(1, len(names))))
        spans = [given or _span(panel, part) for given, part in zip(locations, named, strict=True)]
        self.outline = _outline(names, *zip(*spans, strict=True))
        self.outline["skip"][np.isin(self.outline["column_chromosome"], ["Y", "MT"])] = _ON_Y_OR_MT
        first = np.full(len(names), np.iinfo(np.int32).max, np.int32)
        np.minimum.at(first, owners, panel.chromosomes[rows])
        self.codes = genome.on_x(first)
        self.wanted = np.ones(len(names), bool)

    def content(self) -> tuple[np.ndarray, np.ndarray]:
        """Each member's row of the panel, and a hash of what the files say of it."""
        return self._rows, text_keys(pa.array(self.outline["name"], pa.string()))[self._owners]

    def covers(self, rows: np.ndarray) -> np.ndarray:
        named = np.zeros(len(self._panel), bool)
        named[self._rows[self._usable & self.wanted[self._owners]]] = True
        return named[rows]

    def arrange(self, rows: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        rank = np.full(len(self._panel), -1)
        rank[rows] = np.arange(len(rows))
        members = rank[self._rows]
        usable = np.flatnonzero((members >= 0) & self._usable & self.wanted[self._owners])
        self._taken = usable[np.lexsort((members[usable], self._owners[usable]))]
        edges = np.searchsorted(self._owners[self._taken], np.arange(self.count + 1))
        return self._wanted_groups(edges[:-1], edges[1:]), members[self._taken]


class BySet(ByList):
    def __init__(self, source: Any, file_format: str | None, panel: Panel, log: Reading) -> None:
        sets = read_sets(
            source, log.limits, log, file_format=file_format, known=panel.names.known, numbering=panel.numbering
        )
        self.source, titles = sets.source, [one.name for one in sets.sets]
        names = [member for one in sets.sets for member in one.members]
        sizes = np.array([len(one.members) for one in sets.sets])
        log.source("sets", source, np.array(titles, object), sizes, np.array(names, object))
        asked, rows = panel.names.pairs(names)
        found = len(distinct(text_keys(pa.array(names, pa.string()))[asked]))
        # A set may name one variant in several ways.
        owners, rows = distinct_pairs(np.repeat(np.arange(len(sizes)), sizes)[asked], rows)
        super().__init__(titles, [one.location for one in sets.sets], owners, rows, panel)
        theirs = (name for chunk in panel.ids.chunks for name in chunk.to_pylist())
        report_overlap(sets, set(names), found, theirs, panel.variant_file, log)


class ByWindow(Grouping):
    """Runs of a fixed number of usable variants, which do not overlap or cross chromosomes."""

    source = "--window-snps"

    def __init__(self, size: int, panel: Panel) -> None:
        self._size, self._panel = size, panel
        # The windows depend on the genotypes, so it is whole chromosomes that are wanted or not.
        self.codes = np.unique(genome.chromosome_of(panel.places[panel.places != 0]))
        self.wanted = np.ones(len(self.codes), bool)

    @property
    def count(self) -> int:
        return -(-len(self._panel) // self._size)

    def covers(self, rows: np.ndarray) -> np.ndarray:
        return np.isin(genome.chromosome_of(self._panel.places[rows]), self.codes[self.wanted])

    def arrange(self, rows: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        edges = np.flatnonzero(np.diff(genome.chromosome_of(self._panel.places[rows]), prepend=-1, append=-1))
        first = np.concatenate([np.arange(start, stop, self._size) for start, stop in pairwise(edges)])
        last = np.append(first[1:], len(rows))
        spans = [_span(self._panel, rows[[start, stop - 1]]) for start, stop in zip(first, last, strict=True)]
        names = [f"{chromosome}:{start}-{stop}" for chromosome, start, stop in spans]
        groups = _outline(names, *zip(*spans, strict=True))
        return groups | {"member_start": first, "member_stop": last}, np.arange(len(rows))


def _span(panel: Panel, rows: np.ndarray) -> tuple[str, int, int]:
    """Where the variants lie, if that is on one chromosome."""
    places = panel.places[rows]
    places = places[places != 0]
    if not places.size:
        return "", 0, 0
    ends = np.array([places.min(), places.max()])
    one, other = genome.chromosome_of(ends).tolist()
    start, stop = genome.position_of(ends).tolist()
    return (panel.labels[one], start, stop) if one == other else ("", 0, 0)
