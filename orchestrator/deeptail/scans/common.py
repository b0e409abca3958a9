"""What all scans do alike: keeping the log, and naming and sorting hypotheses."""

import os
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from deeptail.engine.study import Scan, Study
from deeptail.scans.assembled import named_rows
from deeptail.scans.options import CommonOptions, listed
from deeptail_storage.fingerprint import array_fingerprint, file_fingerprint
from deeptail_storage.genotypes.genome import MAX_NUMBER, chromosome_of
from deeptail_storage.genotypes.panel import Panel
from deeptail_storage.messages import Caution, Line, Say
from deeptail_storage.tables.keys import scramble
from deeptail_storage.tables.table import is_path
from deeptail_storage.tables.text import Limits


class Reading:
    """The record of one reading of a scan's inputs. Calling it says a line."""

    def __init__(self, say: Say, limits: Limits) -> None:
        self._say = say
        self.limits = limits
        self.attributes: dict[str, Any] = {"settings": {}, "sources": {}, "genotypes": [], "log": [], "warnings": []}
        self.attributes["marks"] = {}

    def __call__(self, line: str) -> None:
        self.attributes["log"].append(line.shared if isinstance(line, Line) else line)
        if isinstance(line, Caution):
            self.attributes["warnings"].append(line.text)
        self._say(line)

    def source(self, keyword: str, given: Any, *content: np.ndarray) -> None:
        """Note an input by what was understood of it, which must not depend on the order of its rows."""
        path = os.path.abspath(given) if is_path(given) else None
        self.attributes["sources"][keyword] = {"path": path, "fingerprint": array_fingerprint(*content)}

    def apart(self) -> "Reading":
        """For one of several studies: it shares the log, and has settings and sources of its own."""
        other = Reading(self._say, self.limits)
        other.attributes = self.attributes | {"settings": {}, "sources": {}}
        return other

    def joined(self, other: "Reading") -> dict[str, Any]:
        """The attributes of the study that was read `apart`."""
        return self.attributes | {
            name: other.attributes[name] | self.attributes[name] for name in ("settings", "sources")
        }

    def panel(self, title: str, panel: Panel) -> None:
        self(f"{title} {panel.source}: {panel.describe()}")
        for line in panel.remarks:
            self(line)
        # Mice, rats and pigs pass for humans by the names of their chromosomes, but have 18 to 20 autosomes.
        last = max(panel.spellings.numbers, default=0)
        is_animal = 18 <= last <= 20 and len(panel.spellings.numbers) == last and not panel.spellings.stated
        self.attributes["may_be_human"] = panel.numbering.is_human and not is_animal

    def mark(self, what: str, places: np.ndarray, values: np.ndarray, labels: Mapping[int, str]) -> None:
        """Note a sum of an input's `values` on each chromosome, which does not depend on their order."""
        codes = np.minimum(chromosome_of(places), MAX_NUMBER + 1)
        sums = np.bincount(codes, (scramble(values.view(np.uint64)) >> np.uint64(44)) + np.uint64(1))
        for code in (np.flatnonzero(sums[1 : MAX_NUMBER + 1]) + 1).tolist():
            self.attributes["marks"][f"{what} on chromosome {labels.get(code, code)}"] = f"{sums[code]:.0f}"

    def genotypes(self, paths: Iterable[str]) -> None:
        self.attributes["genotypes"] = [{"path": path, "fingerprint": file_fingerprint(path)} for path in paths]

    def settings(self, scan: Scan, *keywords: str, **values: Any) -> None:
        """Note options of the scan, and `values` in place of those that the user may spell in several ways."""
        given = {keyword: getattr(scan, keyword) for keyword in keywords} | values
        self.attributes["settings"] |= {k: v.item() if isinstance(v, np.generic) else v for k, v in given.items()}


class FileScan(Scan, CommonOptions):
    """A scan whose inputs pass through the text reader and its limits."""

    def read(self, say: Say) -> Study:
        # Sums come out the same to the last bit only for one number of threads.
        with threadpool_limits(1):
            study = self._read(log := Reading(say, Limits(self.max_line_mb, self.max_input_gb)))
        return study if self.only is None else named_rows(study, listed(self.only), log)

    @abstractmethod
    def _read(self, log: Reading) -> Study: ...


def unique_names(names: Sequence[str], marks: Sequence[str] | None = None) -> np.ndarray:
    """Names that repeat gain their mark, and where that is not enough a number, counted in the given order."""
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


def by_name(rows: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Sort arrays that have an entry for each hypothesis. ``locality`` may be any key, and becomes its rank."""
    order = np.argsort(rows["name"], kind="stable")
    rows = {key: values[order] for key, values in rows.items()}
    rows["locality"] = np.argsort(np.argsort(rows.get("locality", np.zeros(len(order))), kind="stable"))
    if "twin" in rows:
        rows["twin"] = np.where(rows["twin"] < 0, -1, np.argsort(order)[rows["twin"]])
    return rows


def spectrum(factor: np.ndarray) -> np.ndarray:
    """The eigenvalues of F F', from the smaller of F F' and F' F, with zeros so that there is one for each row."""
    rows, columns = factor.shape
    values = np.linalg.eigvalsh(factor @ factor.T if rows <= columns else factor.T @ factor)
    return np.concatenate([np.zeros(rows - len(values)), without_rounding(values)])


def without_rounding(eigenvalues: np.ndarray) -> np.ndarray:
    """Ascending eigenvalues, with 0 for those of a singular matrix that are rounding error."""
    return np.where(eigenvalues > 1e-11 * eigenvalues[-1], eigenvalues, 0.0)


def spectrum_cost(rows: np.ndarray, columns: int) -> np.ndarray:
    """Modelled seconds to form and factor the covariance of so many rows, and to make 1,000 draws from it."""
    rows = rows.astype(float)
    rank = np.minimum(rows, columns)
    return 3e-4 + rows * columns * (3e-9 + 3e-11 * rank) + 1e-10 * rank**3 + 1e-6 * rows + 3e-8 * rows * rank


def row_order(names: np.ndarray, values: Any, columns: Any = slice(None)) -> np.ndarray:
    """Sorts rows by name, and those of one name by their values, so that the order in the file does not matter."""
    counts = Counter(names)
    repeats = np.flatnonzero([counts[name] > 1 for name in names])
    block, contents = values[repeats][:, columns], {}
    block = block.tocsr() if sparse.issparse(block) else block
    for place, row in enumerate(repeats.tolist()):
        full = block[[place]].toarray()[0] if sparse.issparse(block) else block[place]
        contents[row] = np.nan_to_num(full.astype(float), nan=np.inf).tolist()
    return np.array(sorted(range(len(names)), key=lambda row: (names[row], contents.get(row, []))))
