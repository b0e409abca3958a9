"""All that the engine knows of a scan: its rows, where they came from, and how to build their hypotheses."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Annotated, ClassVar, NamedTuple, Self

import numpy as np

from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_storage.messages import Say
from deeptail_storage.records import Arrays, Json, from_arrays, from_json, take, to_json

if TYPE_CHECKING:
    from deeptail_estimators.permutation.max_t import JointNull

# What travels with a task: a hypothesis, or a call that builds it on the worker.
Carried = Hypothesis | partial
# Rebuilds a study from its stored arrays and the JSON of its provenance.
Restore = Callable[[Arrays, Mapping[str, Json]], "Study"]
# By the name of a hypothesis, its columns of ``variants.tsv``.
VariantTable = dict[str, Arrays]


@dataclass(frozen=True, eq=False)
class Rows:
    """What the engine reads of a study. Each array has an entry for each hypothesis, in the order of their names."""

    name: np.ndarray  # unique
    cost: np.ndarray  # modelled seconds to load the hypothesis and make its first 1,000 plain draws
    locality: np.ndarray  # the rank by which hypotheses are packed into tasks, so that neighbours load together
    skip: np.ndarray  # why the row is not tested, where that is known before it is loaded; otherwise empty
    twin: np.ndarray  # −1, or the row that is the same hypothesis and is computed in this one's place
    named: np.ndarray  # the user asked for this row, so it gets the full precision whatever its p-value
    family: np.ndarray | None  # a number shared by the rows that are cheaper to load together
    columns: Annotated[Arrays, "column_"]  # variables of the results, which may replace those that the engine gives

    @classmethod
    def of(
        cls,
        name: np.ndarray,
        cost: np.ndarray,
        *,
        locality: np.ndarray | None = None,
        skip: np.ndarray | None = None,
        twin: np.ndarray | None = None,
        family: np.ndarray | None = None,
        columns: Arrays | None = None,
    ) -> Self:
        """Make rows that by default are all tested, have no twins, and are packed in their own order."""

        def constant(value: str | int | bool, dtype: type) -> np.ndarray:
            return np.broadcast_to(np.array(value, dtype), len(name))  # which takes no memory

        locality = np.arange(len(name)) if locality is None else locality
        skip, twin = constant("", object) if skip is None else skip, constant(-1, int) if twin is None else twin
        return cls(name, cost, locality, skip, twin, constant(False, bool), family, columns or {})

    def __len__(self) -> int:
        return len(self.name)

    def sort_by_name(self) -> tuple[Self, np.ndarray]:
        """Returns the sorted rows, and the position that each had. `locality` may be any key, and becomes its rank."""
        order = np.argsort(self.name, kind="stable")
        rows = take(self, order)
        twin = np.where(rows.twin < 0, -1, np.argsort(order)[rows.twin])
        return replace(rows, locality=np.argsort(np.argsort(rows.locality, kind="stable")), twin=twin), order


@dataclass(frozen=True)
class Source:
    """An input of a scan."""

    path: str | None  # None for an object that was given in Python
    fingerprint: str  # of the content as it was understood, so that resaving a file does not change it


@dataclass(frozen=True)
class GenotypeFile:
    """A file that is too large to copy into the run folder, so that workers read it where it is."""

    path: str  # absolute
    fingerprint: str  # of its bytes


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """The settings and inputs that a study was made from, and what was said while reading them."""

    settings: dict[str, Json]  # the scan's options that shape the result, by the names of its keywords
    sources: dict[str, Source] = field(default_factory=dict)  # by keyword
    genotypes: list[GenotypeFile] = field(default_factory=list)
    log: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # the text of those lines of the log that were warnings
    marks: dict[str, str] = field(default_factory=dict)  # fingerprints in which runs must agree to be merged
    # Set by a migration: what has since been corrected in the null. Such a run opens, but makes no more draws.
    outdated: str | None = None


class Approximation(NamedTuple):
    """Says that a row's hypothesis only approximates its null."""

    error: float  # a forecast of how far that may move ln p, which becomes part of the stated error
    exact: Callable[[], "Loaded"] | None  # loads the row without it, for a run that asks for a smaller error


class Loaded(NamedTuple):
    """One row of a study, as a worker gets it."""

    hypothesis: Hypothesis | None  # None: nothing to test, so the row is skipped and `note` says why
    note: str = ""
    unreliable: bool = False  # the null model does not hold: p is shown, but counts as 1
    # Computes up to `ledger.FACT_COUNT` numbers about the row, which `Study.result_columns` gets back in the same
    # order. It is called once in a run, with the row's first batch.
    facts: Callable[[], tuple[float, ...]] | None = None
    approximation: Approximation | None = None

    def within(self, precision: float | None) -> "Loaded":
        """The row without its approximation if that is coarser than the `precision`, and else with only its error."""
        if self.approximation is None:
            return self
        error, exact = self.approximation
        if exact is not None and precision is not None and error > precision:
            return exact()
        return self._replace(approximation=Approximation(error, None))


@dataclass
class Differences:
    """How a study that was just read differs from the one in a run folder."""

    conflicts: list[str] = field(default_factory=list)  # these make it another run
    warnings: list[str] = field(default_factory=list)  # with these the run goes on as it began
    in_content: bool = False  # the conflicts are in what was read from the files


class Column(NamedTuple):
    """How the results show a variable that has one value for each hypothesis."""

    meaning: str
    leads: bool = False  # it says what is tested, and so stands before the p-value


def is_label(array: str) -> bool:
    """Whether a study's array only names things for the results. Workers do not read those."""
    return "label_" in array


class Study:
    """A scan's inputs once they are read and matched: all that ``inputs.zarr`` holds, and no more.

    The `arrays` are those of `Rows` and of the scan's own records, and do not depend on the order of the input rows.
    Each scan derives a class that builds hypotheses from them. This one builds none, but can give a run's results.
    """

    kind: str = ""  # the name of the scan's command
    provenance_type: ClassVar[type[Provenance]] = Provenance
    # On how many of its cheapest hypotheses a named estimator is tried before a run starts.
    probes: ClassVar[float] = 5
    # Settings that act only on what is read, so that a run goes on under other values if the same is read.
    reading_settings: frozenset[str] = frozenset()
    # The scan's own variables of the results, in the order of the table's columns.
    columns: Mapping[str, Column] = {}

    def __init__(self, arrays: Arrays, provenance: Provenance) -> None:
        self.arrays, self.provenance = arrays, provenance
        # A user's function that the study needs. No array can hold it, so it travels with each task.
        self.code: Callable[..., object] | None = None

    @classmethod
    def restore(cls, arrays: Arrays, stored: Mapping[str, Json]) -> Self:
        """Rebuild a study from its stored arrays and the JSON of its provenance."""
        return cls(arrays, from_json(cls.provenance_type, stored))

    @property
    def restorer(self) -> Restore:
        """The function by which a worker rebuilds this study. It is pickled with each task."""
        return self.restore

    @cached_property
    def rows(self) -> Rows:
        return from_arrays(Rows, self.arrays)

    def with_genotypes(self, genotypes: list[GenotypeFile]) -> "Study":
        """The same study, whose genotype files are now in these places."""
        study = self.restorer(self.arrays, to_json(replace(self.provenance, genotypes=genotypes)))
        study.code = self.code
        return study

    def load(self, indices: np.ndarray) -> Iterator[Loaded]:
        """Build the hypotheses at `indices`, in that order. None depends on which others are asked for."""
        raise NotImplementedError

    def hypotheses_to_send(self, indices: np.ndarray) -> dict[int, tuple[str, Carried]]:
        """By index and with their names, the hypotheses that travel with a task since no array can hold them."""
        return {}

    def why_no_joint_null(self) -> str | None:
        """The reason that max-T cannot be used, with a remedy, or None if the study has a `joint` null."""
        return "it needs the rows of compare, which share their permutations; use holm"

    @cached_property
    def joint(self) -> "JointNull":
        """The permutations that all rows share, for max-T."""
        raise NotImplementedError

    def differences(self, stored: "Study") -> Differences:
        """How it differs from the `stored` study, where it can say more than that an input has other content."""
        return Differences()

    def defining_arrays(self) -> Arrays:
        """The arrays that a repeated command must reproduce. Costs, packing and wording change no hypothesis."""
        packing = ("cost", "locality", "family")
        arrays = {name: values for name, values in self.arrays.items() if name not in packing and not is_label(name)}
        return arrays | {"skip": self.rows.skip != ""}

    def to_resume(self, stored: "Study") -> "Study":
        """The study that a repeated command goes on with: the `stored` one, since machines round differently."""
        stored.code = self.code
        return stored

    def result_columns(self, common: Mapping[str, np.ndarray], facts: np.ndarray, log_threshold: float) -> Arrays:
        """The scan's further variables of the results, and its replacements for any of the `common` ones.

        `facts` has a row for each hypothesis, with what `Loaded.facts` gave and otherwise NaN. `log_threshold` is ln
        of the Bonferroni threshold.
        """
        return {}

    def null_names(self, facts: np.ndarray) -> np.ndarray:
        """For a dry run: the kind of null, such as ``normal``, of each of the rows that gave these `facts`."""
        return np.full(len(facts), "normal")

    def variant_table(self, rejected: np.ndarray, log10_p: np.ndarray, facts: np.ndarray) -> VariantTable | None:
        """The content of ``variants.tsv``, or None if the scan has no such file."""
        return None

    def side_files(self) -> dict[str, str]:
        """Further text files for the folder of a finished run, by name."""
        return {}


class Scan(ABC):
    """The user's description of a scan: its inputs and options."""

    @abstractmethod
    def read(self, say: Say) -> Study:
        """Read and match the inputs. Raises `InputError`, and writes nothing."""
