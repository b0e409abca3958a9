"""Grouping a panel's variants into hypotheses: by gene, by named set, or in windows."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from deeptail.scans.base import Study
from deeptail.scans.common import Reading, unique_names
from deeptail.storage.errors import InputError
from deeptail.storage.readers import genome, species
from deeptail.storage.readers.bed import Genotypes
from deeptail.storage.readers.genes import read_genes
from deeptail.storage.readers.genotypes import GenotypeSource, Moments, Variants
from deeptail.storage.readers.keys import text_keys
from deeptail.storage.readers.plink import Panel
from deeptail.storage.readers.sets import read_sets, report_overlap
from deeptail.storage.readers.text import READING_THREADS
from deeptail.storage.readers.wording import Caution, counted, examples, reasons

_CALLS_AT_ONCE = 1 << 26
_NOT_TESTED = (genome.Y, genome.MT)
_ON_Y_OR_MT = "Y and MT are not tested"


@dataclass(frozen=True)
class Filters:
    maf: float = 0.0
    max_maf: float = 0.5
    mac: float = 0.0


class Grouping(ABC):
    """Which variants go together."""

    source: str
    lacking: Sequence[str] = ()  # chromosomes that have groups, and of which the panel has no variant

    @abstractmethod
    def covers(self, rows: np.ndarray) -> np.ndarray:
        """Marks the rows of the panel that some group holds."""

    @abstractmethod
    def arrange(self, rows: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Group the usable rows of the panel, which come in the order of the genome.

        Gives the arrays with one entry for each group, and `members`: group i holds
        ``rows[members[member_start[i]:member_stop[i]]]``. Its ``skip`` says why it would be empty.
        """

    def arrays(self) -> dict[str, np.ndarray]:
        """What else the study keeps, once arranged. Names that start with ``member_`` run parallel to `members`."""
        return {}


def _groups(names: Any, chromosomes: Any, starts: Any, stops: Any, first: Any, last: Any) -> dict[str, np.ndarray]:
    marks = [f"{label}:{start}" if label else "" for label, start in zip(chromosomes, starts, strict=True)]
    return {
        "name": unique_names(names, marks),
        "column_chromosome": np.array(chromosomes, object),
        "column_start": np.array(starts, np.int64),
        "column_stop": np.array(stops, np.int64),
        "member_start": np.array(first, np.int64),
        "member_stop": np.array(last, np.int64),
        "skip": np.full(len(marks), "no usable variant", object),
    }


class ByGene(Grouping):
    def __init__(self, source: Any, file_format: str | None, window_kb: float, panel: Panel, log: Reading) -> None:
        self._genes = genes = read_genes(source, log.limits, log, file_format=file_format, panel=panel)
        self._panel, self.source = panel, genes.source
        symbols = [] if genes.symbols is None else [genes.symbols]
        log.source("genes", source, genes.names, genes.chromosomes, genes.starts, genes.stops, *symbols)
        window = round(1000 * window_kb)
        self._low = genome.places(genes.codes, np.maximum(genes.starts - window, 1))
        # A gene on no chromosome has the place 0, as have unplaced variants, and must not take them.
        self._high = genome.places(genes.codes, genes.stops + window)
        self._low[self._low == 0] = 1
        self._high = np.maximum(self._high, self._low - 1)
        codes = np.where(genes.codes == genome.PSEUDOAUTOSOMAL, genome.X, genes.codes)
        self._absent = ~np.isin(codes, [*np.unique(genome.chromosome_of(panel.places)), *_NOT_TESTED])
        self.lacking = sorted(set(genes.chromosomes[self._absent]))

    def covers(self, rows: np.ndarray) -> np.ndarray:
        order = np.argsort(self._low)
        reach = np.append(-1, np.maximum.accumulate(self._high[order]))
        places = self._panel.places[rows]
        return places <= reach[np.searchsorted(self._low[order], places, "right")]

    def arrange(self, rows: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        genes, places = self._genes, self._panel.places[rows]
        first, last = np.searchsorted(places, self._low), np.searchsorted(places, self._high, "right")
        groups = _groups(genes.names, genes.chromosomes, genes.starts, genes.stops, first, last)
        groups["skip"][self._absent] = "the genotypes lack this chromosome"
        groups["skip"][np.isin(genes.codes, _NOT_TESTED)] = _ON_Y_OR_MT
        if genes.symbols is not None:
            groups["column_symbol"] = genes.symbols
        return groups, np.arange(len(rows))


class ByList(Grouping):
    """Groups that list their variants: group ``owners[i]`` has ``rows[i]`` of the panel, and the owners ascend."""

    def __init__(
        self, names: Sequence[str], locations: Sequence[Any], owners: np.ndarray, rows: np.ndarray, panel: Panel
    ) -> None:
        self._names, self._locations, self._owners, self._rows, self._panel = names, locations, owners, rows, panel
        self._wanted = np.ones(len(rows), bool)
        self._taken = np.zeros(0, int)  # the pairs that became members

    def covers(self, rows: np.ndarray) -> np.ndarray:
        named = np.zeros(len(self._panel), bool)
        named[self._rows[self._wanted]] = True
        return named[rows]

    def arrange(self, rows: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        rank = np.full(len(self._panel), -1)
        rank[rows] = np.arange(len(rows))
        members = rank[self._rows]
        usable = np.flatnonzero((members >= 0) & self._wanted)
        self._taken = usable[np.lexsort((members[usable], self._owners[usable]))]
        edges = np.searchsorted(self._owners[self._taken], np.arange(len(self._names) + 1))
        named = np.split(self._rows, np.searchsorted(self._owners, np.arange(1, len(self._names))))
        spans = [given or _span(self._panel, part) for given, part in zip(self._locations, named, strict=True)]
        chromosomes, starts, stops = zip(*spans, strict=True)
        groups = _groups(self._names, chromosomes, starts, stops, edges[:-1], edges[1:])
        groups["skip"][np.isin(chromosomes, ["Y", "MT"])] = _ON_Y_OR_MT
        return groups, members[self._taken]


class BySet(ByList):
    def __init__(self, source: Any, file_format: str | None, panel: Panel, log: Reading) -> None:
        sets = read_sets(source, log.limits, log, file_format=file_format, known=panel.has, numbering=panel.numbering)
        self.source, titles = sets.source, [one.name for one in sets.sets]
        names = [member for one in sets.sets for member in one.members]
        sizes = np.array([len(one.members) for one in sets.sets])
        log.source("sets", source, np.array(titles, object), sizes, np.array(names, object))
        keys = text_keys(pa.array(names, pa.string()))
        asked, rows = panel.by_id.pairs(keys)
        owners = np.repeat(np.arange(len(sizes)), sizes)[asked]
        super().__init__(titles, [one.location for one in sets.sets], owners, rows, panel)
        theirs = (name for chunk in panel.ids.chunks for name in chunk.to_pylist())
        report_overlap(sets, set(names), len(np.unique(keys[asked])), theirs, f"{panel.source}.bim", log)


class ByWindow(Grouping):
    """Runs of a fixed number of usable variants, which do not overlap or cross chromosomes."""

    source = "--window-snps"

    def __init__(self, size: int, panel: Panel) -> None:
        self._size, self._panel = size, panel

    def covers(self, rows: np.ndarray) -> np.ndarray:
        return self._panel.places[rows] != 0

    def arrange(self, rows: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        edges = np.flatnonzero(np.diff(genome.chromosome_of(self._panel.places[rows]), prepend=-1, append=-1))
        first = np.concatenate([np.arange(start, stop, self._size) for start, stop in pairwise(edges)])
        last = np.append(first[1:], len(rows))
        spans = [_span(self._panel, rows[[start, stop - 1]]) for start, stop in zip(first, last, strict=True)]
        names = [f"{chromosome}:{start}-{stop}" for chromosome, start, stop in spans]
        chromosomes, starts, stops = zip(*spans, strict=True)
        return _groups(names, chromosomes, starts, stops, first, last), np.arange(len(rows))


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


@dataclass
class Selection:
    """A study's hypotheses and their variants."""

    hypotheses: dict[str, np.ndarray]  # one entry for each, not yet sorted
    shared: dict[str, np.ndarray]  # the members and the variants
    rows: np.ndarray  # of the panel, one for each variant

    @property
    def sizes(self) -> np.ndarray:
        return self.hypotheses["column_size"]

    def skip(self, which: np.ndarray, reason: str) -> None:
        self.hypotheses["skip"][which & (self.hypotheses["skip"] == "")] = reason

    def holds(self, marked: np.ndarray) -> np.ndarray:
        """Which hypotheses have one of the marked variants."""
        total = np.append(0, np.cumsum(marked[self.shared["members"]]))
        return total[self.hypotheses["member_stop"]] > total[self.hypotheses["member_start"]]

    def report(self, noun: str, grouping: Grouping, log: Reading) -> None:
        notes = self.hypotheses["skip"]
        skipped = Counter(notes[notes != ""])
        causes = "; ".join(f"{count:,}: {note}" for note, count in sorted(skipped.items()))
        if skipped.total() == len(notes):
            raise InputError(
                f"{grouping.source}: no {noun} can be tested ({causes}); check the genome build and the filters"
            )
        sizes = self.sizes[notes == ""]
        log(f"{counted(len(sizes), noun)} to test, of {sizes.min():,} to {counted(sizes.max(), 'variant')}")
        if skipped:
            log(f"  {counted(skipped.total(), noun)} skipped ({causes})")
        if lacking := grouping.lacking:
            hint = " (if they give X another number than 23, use --chr-set)" * ("X" in lacking)
            log(Caution(f"the genotypes have no variant on chromosomes {examples(lacking, 8)}{hint}"))


def select_variants(
    panel: Panel, rows: np.ndarray, grouping: Grouping, chosen: np.ndarray, filters: Filters, limit: int, log: Reading
) -> Selection:
    """Filter the panel's ascending `rows` by their frequency in the `chosen` people, and group them."""
    if panel.spellings.doubt:
        log(Caution(f"{panel.spellings.doubt}, and these calls count as missing; if it is not X, {species.REMEDY}"))
    offered = len(rows)
    rows = rows[grouping.covers(rows)]
    dropped = {"in no group": offered - len(rows)}
    tested = ~np.isin(panel.chromosomes[rows], _NOT_TESTED)
    dropped["on Y or MT"], rows = int((~tested).sum()), rows[tested]

    def counted_in(part: np.ndarray) -> np.ndarray:
        with panel.genotypes() as genotypes:
            variants = Variants(part, panel.chromosomes[part] == genome.X, np.zeros(len(part), bool))
            return genotypes.moments(variants, np.flatnonzero(chosen)).counts

    # In small parts, so that Ctrl-C need not wait long for those that have begun.
    parts = np.array_split(rows, max(min(len(rows), len(rows) * len(chosen) // _CALLS_AT_ONCE), 1))
    with ThreadPoolExecutor(READING_THREADS + 1) as threads:
        fingerprinting = threads.submit(log.genotypes, panel.beds)
        moments = Moments(np.concatenate(list(threads.map(counted_in, parts))))
        fingerprinting.result()
    first, second = moments.total, 2 * moments.called - moments.total
    minor = np.minimum(first, second)
    frequency = minor / np.maximum(first + second, 1)
    keep = np.ones(len(rows), bool)
    for reason, bad in (
        ("that do not vary", moments.scatter < 1e-6),
        ("under --maf", frequency < filters.maf),
        ("over --max-maf", frequency > filters.max_maf),
        ("under --mac", minor < filters.mac),
    ):
        dropped[reason] = int((bad & keep).sum())
        keep &= ~bad
    log(f"Variants: {int(keep.sum()):,} used, dropped {reasons(dropped)}")
    if not keep.any():
        raise InputError(
            f"{grouping.source}: no variant of {panel.source}.bim is left, having dropped {reasons(dropped)}; "
            "check the genome build, the chromosome names (for other species than humans, --chr-set) and the filters"
        )
    order = np.flatnonzero(keep)[np.argsort(panel.places[rows[keep]], kind="stable")]
    flipped = ((first > second) | ((first == second) & ~panel.first_sorts_first[rows]))[order]
    rows, counts = rows[order], moments.counts[order]
    counts[flipped] = counts[flipped, ::-1]

    groups, members = grouping.arrange(rows)
    groups["column_size"] = sizes = groups["member_stop"] - groups["member_start"]
    groups["skip"][sizes > 0] = ""
    groups["locality"] = rows[members.take(groups["member_start"], mode="clip")]
    shared = {
        "members": members.astype(np.int32),
        "variant_row": rows,
        "variant_counts": counts,  # of the minor allele's `Moments`
        "variant_flipped": flipped,  # the minor allele is the panel's second
        "variant_on_x": panel.chromosomes[rows] == genome.X,
        "bed_sizes": np.array(panel.sizes),
        "is_male": panel.people.sex == 1,
        **grouping.arrays(),
    }
    selection = Selection(groups, shared, rows)
    selection.skip(sizes > limit, f"more than {limit:,} variants; raise --max-variants")
    if shared["variant_on_x"].any():
        males, unknown = (int(((panel.people.sex == code) & chosen).sum()) for code in (1, 0))
        log(f"  on X, {males:,} males count 0 or 2, and their heterozygous calls as missing; {unknown:,} have no sex")
    return selection


class GenotypeStudy(Study):
    """A study that holds a `Selection`, and whose genotypes stay in their files."""

    def _genotypes(self) -> GenotypeSource:
        paths = [file["path"] for file in self.attributes["genotypes"]]
        return Genotypes(paths, self.arrays["bed_sizes"].tolist(), self.arrays["is_male"])

    def _members(self, index: int) -> np.ndarray:
        return self.arrays["members"][self.arrays["member_start"][index] : self.arrays["member_stop"][index]]

    def _variants(self, members: np.ndarray) -> tuple[Variants, Moments]:
        """The members as their minor alleles count."""
        rows, on_x, flipped, counts = (
            self.arrays[f"variant_{key}"][members] for key in ("row", "on_x", "flipped", "counts")
        )
        return Variants(rows, on_x, flipped), Moments(counts)
