"""Choosing the variants of each group by their frequencies, and the study that holds them."""

import threading
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from deeptail.engine.study import Study
from deeptail.scans.common import Reading
from deeptail.scans.genome.linkage import ALL_EXPLAINED
from deeptail.scans.genome.variant_labels import Labels, label_arrays
from deeptail.scans.genome.variant_sets import LACKING, NOT_TESTED, Grouping
from deeptail_storage.errors import InputError
from deeptail_storage.fingerprint import array_fingerprint
from deeptail_storage.genotypes import genome, species
from deeptail_storage.genotypes.formats import FORMATS
from deeptail_storage.genotypes.panel import Panel
from deeptail_storage.genotypes.source import GenotypeSource, Moments, Variants
from deeptail_storage.messages import Caution, counted, examples, reasons
from deeptail_storage.tables.text import READING_THREADS

_CALLS_AT_ONCE = 1 << 26


@dataclass(frozen=True)
class Filters:
    maf: float = 0.0
    max_maf: float = 0.5
    mac: float = 0.0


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

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """For each member of each hypothesis in turn: the hypothesis, and its place in ``members``."""
        sizes = self.sizes
        owners = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
        return owners, np.arange(len(owners)) + (self.hypotheses["member_start"] - np.cumsum(sizes) + sizes)[owners]

    def keep(self, kept: np.ndarray) -> None:
        """Only the marked `entries`. Genes that overlap shared their members, and now have their own."""
        groups, (owners, entries) = self.hypotheses, self.entries()
        for name in [name for name in self.shared if name.startswith("member")]:
            self.shared[name] = self.shared[name][entries[kept]]
        groups["column_size"] = np.bincount(owners[kept], minlength=len(self.sizes))
        groups["member_stop"] = np.cumsum(self.sizes)
        groups["member_start"] = groups["member_stop"] - self.sizes

    def holds(self, marked: np.ndarray) -> np.ndarray:
        """Which hypotheses have one of the marked variants."""
        total = np.append(0, np.cumsum(marked[self.shared["members"]]))
        return total[self.hypotheses["member_stop"]] > total[self.hypotheses["member_start"]]

    def report(self, noun: str, grouping: Grouping, log: Reading) -> None:
        notes = self.hypotheses["skip"]
        skipped = Counter(notes[notes != ""])
        causes = "; ".join(f"{count:,}: {note}" for note, count in sorted(skipped.items()))
        if skipped[ALL_EXPLAINED] == len(notes):
            raise InputError(f"{ALL_EXPLAINED} of {examples(self.hypotheses['name'])}, so nothing is left to test")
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
            log(Caution(f"{LACKING} {examples(lacking, 8)}{hint}"))


class Candidates:
    """The variants that some group holds, counted in one pass for each of some groups of people."""

    def __init__(
        self,
        panel: Panel,
        rows: np.ndarray,
        grouping: Grouping,
        barred: Mapping[str, np.ndarray],
        chosen: Sequence[np.ndarray],
        log: Reading,
    ) -> None:
        """`rows` of the panel ascend. `barred` marks, by the reason, those of the panel that may not be used."""
        if panel.spellings.doubt:
            log(Caution(f"{panel.spellings.doubt}, and these calls count as missing; if it is not X, {species.REMEDY}"))
        self._panel, self._grouping, self._chosen, self._dropped = panel, grouping, chosen, {}
        rules: dict[str, Callable[[np.ndarray], np.ndarray]] = {
            "in no group": lambda rows: ~grouping.covers(rows),
            "on Y or MT": lambda rows: np.isin(panel.chromosomes[rows], NOT_TESTED),
            **{reason: marked.take for reason, marked in barred.items()},
        }
        for reason, bad in rules.items():
            kept = rows[~bad(rows)]
            self._dropped[reason], rows = len(rows) - len(kept), kept
        self._rows = rows
        with ThreadPoolExecutor(1) as thread:
            fingerprinting = thread.submit(log.genotypes, panel.files)
            self._moments = moments_of(panel, rows, chosen) if rows.size else [Moments(np.zeros((0, 3)))] * len(chosen)
            fingerprinting.result()
        _mark(panel, log)

    def select(self, number: int, filters: Filters, limit: int, log: Reading) -> Selection:
        """Filter them by their frequency in one of the groups of people, and group them."""
        panel, grouping, rows, moments = self._panel, self._grouping, self._rows, self._moments[number]
        first = moments.total
        second, dropped = 2 * moments.called - first, dict(self._dropped)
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
                f"{grouping.source}: no variant of {panel.variant_file} is left, having dropped {reasons(dropped)}; "
                "check the genome build, the chromosome names (for other species than humans, --chr-set) and the "
                "filters"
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
            **grouping.arrays(),
        }
        selection = Selection(groups, shared, rows)
        selection.skip(sizes > limit, f"more than {limit:,} variants; raise --max-variants")
        if shared["variant_on_x"].any():
            males, unknown = (int(((panel.people.sex == code) & self._chosen[number]).sum()) for code in (1, 0))
            log(
                f"  on X, {males:,} males count 0 or 2, and their heterozygous calls as missing; "
                f"{unknown:,} have no sex"
            )
        return selection


def as_stored(panel: Panel, rows: np.ndarray) -> Variants:
    return Variants(rows, panel.chromosomes[rows] == genome.X, np.zeros(len(rows), bool))


def moments_of(panel: Panel, rows: np.ndarray, chosen: Sequence[np.ndarray]) -> list[Moments]:
    """Of the first alleles, among each of the groups that are marked."""
    groups, own, sources = list(map(np.flatnonzero, chosen)), threading.local(), []

    def counted_in(part: np.ndarray) -> list[Moments]:
        if not hasattr(own, "source"):
            own.source = panel.genotypes()
            sources.append(own.source)
        return own.source.moments_among(as_stored(panel, part), groups)

    # In small parts, so that Ctrl-C need not wait long for those that have begun.
    parts = np.array_split(rows, max(min(len(rows), len(rows) * len(chosen[0]) // _CALLS_AT_ONCE), 1))
    try:
        with ThreadPoolExecutor(READING_THREADS) as threads:
            return [Moments.joined(pieces) for pieces in zip(*threads.map(counted_in, parts), strict=True)]
    finally:
        for source in sources:
            source.__exit__()


def _mark(panel: Panel, log: Reading) -> None:
    marks, start = log.attributes["marks"], 0
    marks["the people of the genotypes"] = array_fingerprint(panel.people.ids)
    for file, size in zip(log.attributes["genotypes"], panel.layout["bed_sizes"].tolist(), strict=True):
        if size:
            first, last = (panel.labels[code] for code in panel.chromosomes[[start, start + size - 1]].tolist())
            # Other files may hold other stretches of one chromosome.
            span = f"{size:,} variants of chromosome {first}" if first == last else f"chromosomes {first} to {last}"
            marks[f"the genotypes of {span}"] = file["fingerprint"]
        start += size


def panel_arrays(panel: Panel, rows: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    """What a study needs to read these rows of a panel again, and to name them."""
    used = np.zeros(len(panel), bool)
    for some in rows:
        used[some] = True
    arrays = panel.layout_of(np.flatnonzero(used)) | label_arrays(panel, np.flatnonzero(used))
    return arrays | {"genotype_format": np.array([panel.format.name], object)}


class GenotypeStudy(Study):
    """A study that holds a `Selection` and `panel_arrays`, and whose genotypes stay in their files."""

    divisible: ClassVar = frozenset(
        {"sumstats", "ld_ref", "genes", "sets", "set_list", "anno_file", "weight_file", "extract", "exclude"}
        | {kind.keyword for kind in FORMATS.values()}
    )

    @cached_property
    def source(self) -> GenotypeSource:
        kind = FORMATS[self.arrays["genotype_format"][0] if "genotype_format" in self.arrays else "bed"]
        return kind.source([file["path"] for file in self.attributes["genotypes"]], self.arrays)

    @cached_property
    def labels(self) -> Labels | None:
        """A run of release 0.1.0 has none."""
        return Labels(self.arrays) if "label_text" in self.arrays else None

    def lead_names(self, leads: np.ndarray) -> np.ndarray | None:
        if self.labels is None:
            return None
        names, known = np.full(len(leads), "", object), ~np.isnan(leads)
        names[known] = self.labels.of(leads[known].astype(np.int64))["variant"]
        return names

    def members(self, index: int) -> np.ndarray:
        return self.arrays["members"][self.arrays["member_start"][index] : self.arrays["member_stop"][index]]

    def variants(self, members: np.ndarray, of: str = "variant") -> tuple[Variants, Moments]:
        """The members as their minor alleles count."""
        rows, on_x, flipped, counts = (
            self.arrays[f"{of}_{key}"][members] for key in ("row", "on_x", "flipped", "counts")
        )
        return Variants(rows, on_x, flipped), Moments(counts)
