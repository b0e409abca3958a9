"""Grouping a panel's variants into hypotheses: by gene, by named set, or in windows."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow as pa

from deeptail.scans.common import Members, Reading, unique_names
from deeptail.scans.options import Numbers, SetTable, Table
from deeptail_storage.annotations.genes import read_genes
from deeptail_storage.annotations.sets import read_sets, report_overlap
from deeptail_storage.genotypes import genome
from deeptail_storage.genotypes.panel import Panel
from deeptail_storage.messages import Caution, count_of
from deeptail_storage.records import Arrays, take
from deeptail_storage.tables.keys import distinct, distinct_pairs, text_keys

NOT_TESTED = (genome.Y, genome.MT)
_ON_Y_OR_MT = "Y and MT are not tested"
ABSENT = "the genotypes lack this chromosome"
LACKING = "the genotypes have no variant on chromosomes"


@dataclass(frozen=True, eq=False)
class Groups:
    """What is known of each group of variants without any genotypes."""

    name: np.ndarray
    chromosome: np.ndarray  # empty for a group that spans several
    start: np.ndarray
    stop: np.ndarray
    skip: np.ndarray  # why it is not tested. Until variants are assigned, that is why it would have none
    symbol: np.ndarray | None

    def columns(self) -> Arrays:
        """The variables that the results show of them."""
        symbols = {} if self.symbol is None else {"symbol": self.symbol}
        return symbols | {"chromosome": self.chromosome, "start": self.start, "stop": self.stop}


class Grouping(ABC):
    """Which variants go together. Names are given before any group is left out, so they are those of the whole scan."""

    source: str
    outline: Groups  # all groups, wanted or not
    codes: np.ndarray  # the chromosome of each group: that of its first variant, if it spans several
    wanted: np.ndarray  # marks the groups that are in the scan
    lacking: Sequence[str] = ()  # chromosomes that have groups, and of which the panel has no variant

    @property
    def count(self) -> int:
        """The number of groups in the whole scan."""
        return len(self.codes)

    @abstractmethod
    def covers(self, rows: np.ndarray) -> np.ndarray:
        """Mark those of some rows of the panel that some wanted group holds."""

    @abstractmethod
    def arrange(self, rows: np.ndarray) -> tuple[Groups, Members]:
        """Group the usable `rows` of the panel, which come in the order of the genome.

        Returns the wanted groups, and their members as positions in `rows`.
        """

    def _wanted_groups(self, first: np.ndarray, last: np.ndarray, index: np.ndarray) -> tuple[Groups, Members]:
        members = Members(first.astype(np.int64), last.astype(np.int64), index.astype(np.int32))
        return take(self.outline, self.wanted), members.of_groups(self.wanted)


def _outline(
    names: Sequence[str] | np.ndarray,
    chromosomes: Sequence[str] | np.ndarray,
    starts: Sequence[int] | np.ndarray,
    stops: Sequence[int] | np.ndarray,
    symbols: np.ndarray | None = None,
) -> Groups:
    """Groups whose names, where they repeat, are told apart by their locations."""
    marks = [f"{label}:{start}" if label else "" for label, start in zip(chromosomes, starts, strict=True)]
    locations = np.array(chromosomes, object), np.array(starts, np.int64), np.array(stops, np.int64)
    return Groups(
        unique_names(list(names), marks), *locations, np.full(len(marks), "no usable variant", object), symbols
    )


class ByGene(Grouping):
    """Genes, each with the variants that lie in it or within a window around it."""

    def __init__(self, source: Table, file_format: str | None, window_kb: Numbers, panel: Panel, log: Reading) -> None:
        """`window_kb` is one number, or one for upstream and one for downstream."""
        genes = read_genes(source, log.limits, log, file_format=file_format, panel=panel)
        self._panel, self.source = panel, genes.source
        symbols = [] if genes.symbols is None else [genes.symbols]
        log.source("genes", source, genes.names, genes.chromosomes, genes.starts, genes.stops, *symbols)
        upstream, downstream = (round(1000 * float(side)) for side in np.broadcast_to(np.array(window_kb), 2))
        if upstream != downstream and (unknown := int((genes.strands == 0).sum())):
            log(
                Caution(
                    f"{genes.source} gives no strand for {count_of(unknown, 'gene')}, so --window takes the lower "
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
        self.outline = _outline(genes.names, genes.chromosomes, genes.starts, genes.stops, genes.symbols)
        self.outline.skip[self._absent] = ABSENT
        self.outline.skip[np.isin(genes.codes, NOT_TESTED)] = _ON_Y_OR_MT

    def covers(self, rows: np.ndarray) -> np.ndarray:
        low, high = self._low[self.wanted], self._high[self.wanted]
        order = np.argsort(low)
        reach = np.append(-1, np.maximum.accumulate(high[order]))
        places = self._panel.places[rows]
        return places <= reach[np.searchsorted(low[order], places, "right")]

    def arrange(self, rows: np.ndarray) -> tuple[Groups, Members]:
        places = self._panel.places[rows]
        self.lacking = sorted(set(self.outline.chromosome[self._absent & self.wanted]))
        first, last = np.searchsorted(places, self._low), np.searchsorted(places, self._high, "right")
        return self._wanted_groups(first, last, np.arange(len(rows)))


class ByList(Grouping):
    """Groups that list their variants: group ``owners[i]`` has ``rows[i]`` of the panel, and the owners ascend."""

    def __init__(
        self,
        names: Sequence[str],
        locations: Sequence[tuple[str, int, int] | None],
        owners: np.ndarray,
        rows: np.ndarray,
        panel: Panel,
    ) -> None:
        self._owners, self._rows, self._panel = owners, rows, panel
        self._usable = np.ones(len(rows), bool)
        self._taken = np.zeros(0, int)  # the pairs that became members
        named = np.split(rows, np.searchsorted(owners, np.arange(1, len(names))))
        spans = [given or _span(panel, part) for given, part in zip(locations, named, strict=True)]
        self.outline = _outline(names, *_transpose(spans))
        self.outline.skip[np.isin(self.outline.chromosome, ["Y", "MT"])] = _ON_Y_OR_MT
        first = np.full(len(names), np.iinfo(np.int32).max, np.int32)
        np.minimum.at(first, owners, panel.chromosomes[rows])
        self.codes = genome.on_x(first)
        self.wanted = np.ones(len(names), bool)

    def content(self) -> tuple[np.ndarray, np.ndarray]:
        """Each member's row of the panel, and a hash of what the files say of it."""
        return self._rows, text_keys(pa.array(self.outline.name, pa.string()))[self._owners]

    def covers(self, rows: np.ndarray) -> np.ndarray:
        named = np.zeros(len(self._panel), bool)
        named[self._rows[self._usable & self.wanted[self._owners]]] = True
        return named[rows]

    def arrange(self, rows: np.ndarray) -> tuple[Groups, Members]:
        rank = np.full(len(self._panel), -1)
        rank[rows] = np.arange(len(rows))
        members = rank[self._rows]
        usable = np.flatnonzero((members >= 0) & self._usable & self.wanted[self._owners])
        self._taken = usable[np.lexsort((members[usable], self._owners[usable]))]
        edges = np.searchsorted(self._owners[self._taken], np.arange(self.count + 1))
        return self._wanted_groups(edges[:-1], edges[1:], members[self._taken])


class BySet(ByList):
    """Sets that name their variants by ID or by position."""

    def __init__(self, source: SetTable | None, file_format: str | None, panel: Panel, log: Reading) -> None:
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

    def arrange(self, rows: np.ndarray) -> tuple[Groups, Members]:
        edges = np.flatnonzero(np.diff(genome.chromosome_of(self._panel.places[rows]), prepend=-1, append=-1))
        first = np.concatenate([np.arange(start, stop, self._size) for start, stop in pairwise(edges)])
        last = np.append(first[1:], len(rows))
        spans = [_span(self._panel, rows[[start, stop - 1]]) for start, stop in zip(first, last, strict=True)]
        names = [f"{chromosome}:{start}-{stop}" for chromosome, start, stop in spans]
        groups = _outline(names, *_transpose(spans))
        return groups, Members(first, last, np.arange(len(rows), dtype=np.int32))


def _transpose(spans: Sequence[tuple[str, int, int]]) -> tuple[list[str], list[int], list[int]]:
    return [span[0] for span in spans], [span[1] for span in spans], [span[2] for span in spans]


def _span(panel: Panel, rows: np.ndarray) -> tuple[str, int, int]:
    """The chromosome, start and stop of some variants, or blanks if they are not on one chromosome."""
    places = panel.places[rows]
    places = places[places != 0]
    if not places.size:
        return "", 0, 0
    ends = np.array([places.min(), places.max()])
    one, other = genome.chromosome_of(ends).tolist()
    start, stop = genome.position_of(ends).tolist()
    return (panel.labels[one], start, stop) if one == other else ("", 0, 0)
