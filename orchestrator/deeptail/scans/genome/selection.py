"""Choosing the variants of each group by their frequencies."""

import threading
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from deeptail.scans.common import Members, Reading
from deeptail.scans.genome.linkage import ALL_EXPLAINED
from deeptail.scans.genome.study import CountedVariants
from deeptail.scans.genome.variant_sets import LACKING, NOT_TESTED, Grouping, Groups
from deeptail_storage.errors import InputError
from deeptail_storage.fingerprint import array_fingerprint
from deeptail_storage.genotypes import genome, species
from deeptail_storage.genotypes.panel import Panel
from deeptail_storage.genotypes.source import Moments, Variants
from deeptail_storage.messages import Caution, count_of, examples, reasons
from deeptail_storage.tables.text import READING_THREADS

_CALLS_AT_ONCE = 1 << 26


@dataclass(frozen=True)
class Filters:
    """The limits on a variant's minor allele frequency and count."""

    maf: float = 0.0
    max_maf: float = 0.5
    mac: float = 0.0


@dataclass
class Selection:
    """The groups of a scan and their variants, while filters narrow them down. The groups are not yet sorted."""

    groups: Groups
    members: Members  # as positions in `variants`
    variants: CountedVariants
    locality: np.ndarray  # the panel's row of each group's first variant
    origin: np.ndarray | None = None  # after `keep`: where each entry of the members was when they were arranged

    def skip(self, which: np.ndarray, reason: str) -> None:
        """Skip the marked groups, unless they have another reason already."""
        self.groups.skip[which & (self.groups.skip == "")] = reason

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """For each member of each group in turn: the group, and the member's position in `Members.index`."""
        sizes = self.members.sizes
        owners = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
        return owners, np.arange(len(owners)) + (self.members.start - np.cumsum(sizes) + sizes)[owners]

    def keep(self, kept: np.ndarray) -> None:
        """Keep only the marked `entries`. Genes that overlap shared their members, and now have their own."""
        owners, entries = self.entries()
        sizes, entries = np.bincount(owners[kept], minlength=len(self.groups.name)), entries[kept]
        self.members = Members(np.cumsum(sizes) - sizes, np.cumsum(sizes), self.members.index[entries])
        self.origin = entries if self.origin is None else self.origin[entries]

    def holds(self, marked: np.ndarray) -> np.ndarray:
        """Mark the groups that have one of the `marked` variants."""
        total = np.append(0, np.cumsum(marked[self.members.index]))
        return total[self.members.stop] > total[self.members.start]

    def report(self, noun: str, grouping: Grouping, log: Reading) -> None:
        """Log how many groups are tested and skipped. Raises `InputError` if none is tested."""
        notes = self.groups.skip
        skipped = Counter(notes[notes != ""])
        causes = "; ".join(f"{count:,}: {note}" for note, count in sorted(skipped.items()))
        if skipped[ALL_EXPLAINED] == len(notes):
            raise InputError(f"{ALL_EXPLAINED} of {examples(self.groups.name)}, so nothing is left to test")
        if skipped.total() == len(notes):
            raise InputError(
                f"{grouping.source}: no {noun} can be tested ({causes}); check the genome build and the filters"
            )
        sizes = self.members.sizes[notes == ""]
        log(f"{count_of(len(sizes), noun)} to test, of {sizes.min():,} to {count_of(sizes.max(), 'variant')}")
        if skipped:
            log(f"  {count_of(skipped.total(), noun)} skipped ({causes})")
        if lacking := grouping.lacking:
            hint = " (if they give X another number than 23, use --chr-set)" * ("X" in lacking)
            log(Caution(f"{LACKING} {examples(lacking, 8)}{hint}"))


class Candidates:
    """The variants that some group holds, with their dosages counted in one pass for each set of `chosen` people."""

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
            fingerprinting = thread.submit(log.fingerprint_genotypes, panel.files)
            self._moments = moments_of(panel, rows, chosen) if rows.size else [Moments(np.zeros((0, 3)))] * len(chosen)
            fingerprinting.result()
        _mark_genotypes(panel, log)

    def select(self, number: int, filters: Filters, limit: int, log: Reading) -> Selection:
        """Filter the variants by their frequency in set `number` of the people, and group them."""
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
        groups.skip[members.sizes > 0] = ""
        variants = CountedVariants(rows, panel.chromosomes[rows] == genome.X, flipped, counts)
        selection = Selection(groups, members, variants, rows[members.index.take(members.start, mode="clip")])
        selection.skip(members.sizes > limit, f"more than {limit:,} variants; raise --max-variants")
        if variants.on_x.any():
            males, unknown = (int(((panel.people.sex == code) & self._chosen[number]).sum()) for code in (1, 0))
            log(
                f"  on X, {males:,} males count 0 or 2, and their heterozygous calls as missing; "
                f"{unknown:,} have no sex"
            )
        return selection


def as_stored(panel: Panel, rows: np.ndarray) -> Variants:
    """Some rows of the panel, counted by their first alleles."""
    return Variants(rows, panel.chromosomes[rows] == genome.X, np.zeros(len(rows), bool))


def moments_of(panel: Panel, rows: np.ndarray, chosen: Sequence[np.ndarray]) -> list[Moments]:
    """Count the first alleles of some variants, in each set of `chosen` people."""
    groups, own, sources = list(map(np.flatnonzero, chosen)), threading.local(), []

    def count_part(part: np.ndarray) -> list[Moments]:
        if not hasattr(own, "source"):
            own.source = panel.genotypes()
            sources.append(own.source)
        return own.source.moments_among(as_stored(panel, part), groups)

    # In small parts, so that Ctrl-C need not wait long for those that have begun.
    parts = np.array_split(rows, max(min(len(rows), len(rows) * len(chosen[0]) // _CALLS_AT_ONCE), 1))
    try:
        with ThreadPoolExecutor(READING_THREADS) as threads:
            return [Moments.concatenate(pieces) for pieces in zip(*threads.map(count_part, parts), strict=True)]
    finally:
        for source in sources:
            source.__exit__()


def _mark_genotypes(panel: Panel, log: Reading) -> None:
    """Record the people and the genotype files, in which merged runs must agree."""
    marks, start = log.marks, 0
    marks["the people of the genotypes"] = array_fingerprint(panel.people.ids)
    for file, size in zip(log.genotypes, panel.layout["bed_sizes"].tolist(), strict=True):
        if size:
            first, last = (panel.labels[code] for code in panel.chromosomes[[start, start + size - 1]].tolist())
            # Other files may hold other stretches of one chromosome.
            span = f"{size:,} variants of chromosome {first}" if first == last else f"chromosomes {first} to {last}"
            marks[f"the genotypes of {span}"] = file.fingerprint
        start += size
