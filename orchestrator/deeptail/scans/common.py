"""What all scans do alike: recording what they read, and grouping and naming hypotheses."""

import copy
import os
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from deeptail.engine.study import GenotypeFile, Scan, Source
from deeptail.scans.assembled import pick_named_rows
from deeptail.scans.options import CommonOptions, split_names
from deeptail.scans.study import BaseStudy, ScanProvenance
from deeptail_storage.fingerprint import array_fingerprint, file_fingerprint
from deeptail_storage.genotypes.genome import MAX_NUMBER, chromosome_of
from deeptail_storage.genotypes.panel import Panel
from deeptail_storage.messages import Caution, Line, Say
from deeptail_storage.records import to_json
from deeptail_storage.tables.keys import scramble
from deeptail_storage.tables.text import Limits


class Reading:
    """One reading of a scan's inputs, which gathers its provenance. Calling it says a line and logs it."""

    def __init__(self, say: Say, limits: Limits) -> None:
        self._say, self.limits = say, limits
        self.lines: list[str] = []
        self.warnings: list[str] = []
        self.sources: dict[str, Source] = {}
        self.genotypes: list[GenotypeFile] = []
        self.marks: dict[str, str] = {}
        self.chromosomes: list[str] = []
        self.may_be_human = False

    def __call__(self, line: str) -> None:
        self.lines.append(line.shared if isinstance(line, Line) else line)
        if isinstance(line, Caution):
            self.warnings.append(line.text)
        self._say(line)

    def provenance(self, settings: object, of_trait: "Reading | None" = None) -> ScanProvenance:
        """What has been gathered, with the scan's record of `settings`. Lines that are said later still join it."""
        return ScanProvenance(
            settings=to_json(settings) | {"only": None},
            sources=(of_trait.sources if of_trait else {}) | self.sources,
            genotypes=self.genotypes,
            log=self.lines,
            warnings=self.warnings,
            marks=self.marks,
            chromosomes=self.chromosomes,
            may_be_human=self.may_be_human,
        )

    def for_trait(self) -> "Reading":
        """A reading for one of several traits, which shares the log and has sources of its own."""
        other = copy.copy(self)
        other.sources = {}
        return other

    def source(self, keyword: str, given: object, *content: np.ndarray) -> None:
        """Record an input by what was understood of it, which must not depend on the order of its rows."""
        path = os.path.abspath(given) if isinstance(given, str | os.PathLike) else None
        self.sources[keyword] = Source(path, array_fingerprint(*content))

    def describe_panel(self, title: str, panel: Panel) -> None:
        """Log what a file of genotypes holds, and record whether it may be human."""
        self(f"{title} {panel.source}: {panel.describe()}")
        for line in panel.remarks:
            self(line)
        # Mice, rats and pigs pass for humans by the names of their chromosomes, but have 18 to 20 autosomes.
        last = max(panel.spellings.numbers, default=0)
        is_animal = 18 <= last <= 20 and len(panel.spellings.numbers) == last and not panel.spellings.stated
        self.may_be_human = panel.numbering.is_human and not is_animal

    def mark(self, what: str, places: np.ndarray, values: np.ndarray, labels: Mapping[int, str]) -> None:
        """Record a checksum of an input's `values` on each chromosome, in which merged runs must agree."""
        codes = np.minimum(chromosome_of(places), MAX_NUMBER + 1)
        sums = np.bincount(codes, (scramble(values.view(np.uint64)) >> np.uint64(44)) + np.uint64(1))
        for code in (np.flatnonzero(sums[1 : MAX_NUMBER + 1]) + 1).tolist():
            self.marks[f"{what} on chromosome {labels.get(code, code)}"] = f"{sums[code]:.0f}"

    def fingerprint_genotypes(self, paths: Iterable[str]) -> None:
        self.genotypes = [GenotypeFile(path, file_fingerprint(path)) for path in paths]


class FileScan(Scan, CommonOptions):
    """A scan whose inputs pass through the text reader and its limits."""

    def read(self, say: Say) -> BaseStudy:
        # Sums come out the same to the last bit only for one number of threads.
        with threadpool_limits(1):
            study = self._read(log := Reading(say, Limits(self.max_line_mb, self.max_input_gb)))
        return study if self.only is None else pick_named_rows(study, split_names(self.only), log)

    @abstractmethod
    def _read(self, log: Reading) -> BaseStudy: ...


@dataclass(frozen=True, eq=False)
class Members:
    """The variants or genes of some groups: group i has ``index[start[i]:stop[i]]``. Groups may share entries."""

    start: np.ndarray
    stop: np.ndarray
    index: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return self.stop - self.start

    def span(self, group: int) -> slice:
        """A group's entries of `index`."""
        return slice(self.start[group], self.stop[group])

    def of(self, group: int) -> np.ndarray:
        return self.index[self.span(group)]

    def of_groups(self, groups: np.ndarray) -> "Members":
        """The members of these groups, in this order."""
        return Members(self.start[groups], self.stop[groups], self.index)


def unique_names(names: Sequence[str], marks: Sequence[str] | None = None) -> np.ndarray:
    """Make names unique: one that repeats gains @ and its mark, and where that is not enough @1, @2 and so on."""
    names = list(names)
    counts = Counter(names)
    if marks is not None and len(counts) < len(names):
        names = [
            f"{name}@{mark}" if counts[name] > 1 and mark else name for name, mark in zip(names, marks, strict=True)
        ]
        counts = Counter(names)
    numbers: Counter[str] = Counter()
    for i, name in enumerate(names):
        while counts[name] > 1 and names[i] in counts:
            numbers[name] += 1
            names[i] = f"{name}@{numbers[name]}"
    return np.array(names, object)


def spectrum_cost(rows: np.ndarray, columns: int) -> np.ndarray:
    """Modelled seconds to form and factor the covariance of so many rows, and to make 1,000 draws from it."""
    rows = rows.astype(float)
    rank = np.minimum(rows, columns)
    return 3e-4 + rows * columns * (3e-9 + 3e-11 * rank) + 1e-10 * rank**3 + 1e-6 * rows + 3e-8 * rows * rank


def row_order(
    names: np.ndarray, values: np.ndarray | sparse.sparray, columns: np.ndarray | slice = slice(None)
) -> np.ndarray:
    """Order rows by name, and those of one name by their values, so that their order in the file does not matter."""
    counts = Counter(names)
    repeats = np.flatnonzero([counts[name] > 1 for name in names])
    block, contents = values[repeats][:, columns], {}
    block = block if isinstance(block, np.ndarray) else block.tocsr()
    for place, row in enumerate(repeats.tolist()):
        full = block[place] if isinstance(block, np.ndarray) else block[[place]].toarray()[0]
        contents[row] = np.nan_to_num(full.astype(float), nan=np.inf).tolist()
    return np.array(sorted(range(len(names)), key=lambda row: (names[row], contents.get(row, []))))
