"""What a scan hands to the driver."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from deeptail.engine.settings import NEVER, Added, completed
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_storage.messages import Caution, Say

if TYPE_CHECKING:
    from deeptail_estimators.permutation.max_t import JointNull

# What travels with a task: a hypothesis, or a call that builds it on the worker.
Carried = Hypothesis | partial
WHO_IS_ANALYSED = "--keep and --remove decide that, and who has the trait and the covariates"


class Loaded(NamedTuple):
    """One row of a study, as a worker gets it."""

    hypothesis: Hypothesis | None  # None: nothing to test, so the row is skipped and `note` says why
    note: str = ""
    unreliable: bool = False  # the null model does not hold: p is shown, but counts as 1
    # Gives some of `ledger.FACTS`, for the results. It is called once in a run, with the row's first batch.
    facts: Callable[[], Mapping[str, float]] | None = None


class Study(ABC):
    """A scan's inputs once they are read and matched: all that ``inputs.zarr`` holds, and no more.

    It is rebuilt anywhere from `arrays` (numbers, or text as objects) and `attributes` (JSON). The arrays do not
    depend on the order of the input rows. These have one entry for each hypothesis, sorted by name:

    - ``name``, unique;
    - ``cost``, modelled seconds to load the hypothesis and make its first 1,000 plain draws;
    - ``locality``, the rank by which hypotheses are packed into tasks, so that neighbours load together;
    - optionally ``twin``: −1, or the row that is the same hypothesis and is computed in this one's place;
    - optionally ``family``: a number that rows share if they are made of the same genotypes;
    - optionally ``named``: the user asked for this row, so it gets the precision whatever its p;
    - ``column_<variable>``, which results show as that variable (``column_chromosome``, ``column_effect``).
      ``column_size`` and ``column_statistic`` replace what the hypothesis itself reports, and ``column_unit`` and
      ``column_test`` the row's name and the scan's one test.

    The attributes:

    - ``settings``: the scan's options that shape the result, by the names of its keywords;
    - ``sources``: for each input, by keyword, ``{"path": text or None, "fingerprint": text}``, where the
      fingerprint is that of the content as understood;
    - ``genotypes``: the files that stay outside the run folder, each ``{"path": absolute, "fingerprint": text}``;
    - optionally ``marks``: by what it describes, a fingerprint in which runs must agree if they are to be merged;
    - ``log``: the lines that were said while reading, as the user saw them;
    - ``warnings``: the text of those that were warnings.
    """

    kind: ClassVar[str]  # the command's name, and the key in `deeptail.scans.studies.STUDIES`
    # On how many of its cheapest hypotheses a named estimator is tried before a run. A later misfit fails its own row.
    probes: ClassVar[float] = 5
    # Settings that stored runs may lack, by the scan's keywords.
    added: ClassVar[Mapping[str, Added]] = {"only": Added(before=None, default=NEVER)}
    # Inputs that may come a chromosome at a time, so that runs which are merged need not agree in their fingerprints.
    divisible: ClassVar[frozenset[str]] = frozenset({"sets"})
    code: Any = None  # a user's function that it needs, which travels with each task since no array can hold it

    def __init__(self, arrays: dict[str, np.ndarray], attributes: dict[str, Any]) -> None:
        self.arrays = arrays
        self.attributes = {**attributes, "settings": completed(attributes["settings"], self.added)}

    @abstractmethod
    def load(self, indices: np.ndarray) -> Iterator[Loaded]:
        """Build the hypotheses at `indices`, in that order. None depends on which others are asked for."""

    @classmethod
    def load_family(cls, rows: Sequence[tuple["Study", np.ndarray]], parts: Sequence["Study"]) -> Iterator[Loaded]:
        """As `load` for each of some `parts` of a study in turn, where the rows are of one ``family``."""
        for part, indices in rows:
            yield from part.load(indices)

    def lead_names(self, leads: np.ndarray) -> np.ndarray | None:
        """For the fact ``lead`` of each row, the variant's name. None if the study has no such names."""
        return None

    def variants_of(self, index: int) -> dict[str, np.ndarray] | None:
        """The columns of ``variants.tsv`` for a row that was tested."""
        return None

    def rebuilt(self, arrays: dict[str, np.ndarray], attributes: dict[str, Any]) -> "Study":
        """This study as an earlier start stored it, perhaps on a machine that rounds otherwise."""
        study = type(self)(arrays, attributes)
        study.code = self.code
        return study

    @classmethod
    def joint_misfit(cls, settings: Mapping[str, Any]) -> str | None:
        """Why a study with these settings has no `joint` null for max-T, with a remedy."""
        return "it needs the rows of compare, which share their permutations; use holm"

    @cached_property
    def joint(self) -> "JointNull":
        raise NotImplementedError

    def carried(self, indices: np.ndarray) -> dict[int, tuple[str, Carried]]:
        """By index and with their names, the hypotheses that travel with a task since no array can hold them."""
        return {}

    def conflicts(self, stored: Mapping[str, np.ndarray], warn: Callable[[str], None]) -> list[str]:
        """How it differs from the `stored` arrays, where it can say more than that an input has other content."""
        return []

    def side_files(self) -> dict[str, str]:
        """Further text files for the run folder, by name."""
        return {}


def warnings_of(attributes: Mapping[str, Any]) -> list[str]:
    """The warnings among a study's attributes. Release 0.1.0 stored them only as labelled lines of the log."""
    label = Caution("")
    return attributes.get("warnings", [line[len(label) :] for line in attributes["log"] if line.startswith(label)])


def count_other_people(one: Mapping[str, np.ndarray], other: Mapping[str, np.ndarray]) -> tuple[int, int] | None:
    """From the arrays of two studies: how many people each analyses, unless these are the same people."""
    ours, theirs = ([own[name] for name in sorted(own) if name.endswith("chosen")] for own in (one, other))
    if not (ours and theirs) or {own.tobytes() for own in ours} == {own.tobytes() for own in theirs}:
        return None
    return max(int(own.sum()) for own in ours), max(int(own.sum()) for own in theirs)


class Scan(ABC):
    """The user's description of a scan: its inputs and options."""

    @abstractmethod
    def read(self, say: Say) -> Study:
        """Read and match the inputs. Raises `InputError`, and writes nothing."""
