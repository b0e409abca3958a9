"""How hypotheses reach a worker, and which of them it keeps."""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

import numpy as np

from deeptail.engine.study import Carried, GenotypeFile, Loaded, Restore, Study, is_label
from deeptail.engine.worker.stamps import Stamp
from deeptail_storage.errors import InputError, StoreLostError
from deeptail_storage.fingerprint import file_fingerprint
from deeptail_storage.runs.folders import folder_at
from deeptail_storage.runs.paths import denial

# What a worker's thread may keep of costly hypotheses, with all that they have derived, for later tasks.
KEPT_BYTES = 200 << 20
_KEPT_COUNT = 64
# How often a task is begun while a genotype file keeps being touched.
_ATTEMPTS = 5

T = TypeVar("T")

# A hypothesis's name, and what loading it gave or raised.
Row = tuple[str, Loaded | BaseException]


class WorkerError(Exception):
    """This worker cannot take part in the run, through no fault of a hypothesis. The message follows its name."""


@dataclass(frozen=True)
class Supply:
    """Where a task's hypotheses come from: the study in the run folder, unless the task carries them."""

    token: str  # differs between runs, and between the starts of one run
    folder: str
    identity: str  # of the run that the folder must hold
    restore: Restore
    genotypes: list[GenotypeFile]  # where the files are now
    checked: dict[str, Stamp]  # the stamps under which the driver found their content right
    code: Callable[..., object] | None = None  # the user's function that the study needs
    carried: dict[int, tuple[str, Carried]] = field(default_factory=dict)
    precision: float | None = None  # the run's, if the user has set it

    def rows(self, indices: list[int]) -> Iterator[Row]:
        """Build the hypotheses at `indices`. An error takes the place of the row that raised it."""
        if self.carried:
            yield from ((name, _unpack(carried)) for name, carried in map(self.carried.__getitem__, indices))
            return
        study = self.open()
        names = study.rows.name
        done = 0
        while done < len(indices):
            try:
                for loaded in study.load(np.array(indices[done:])):
                    row = loaded.within(self.precision)
                    done += 1
                    yield names[indices[done - 1]], row
            except Exception:
                # A study may load many rows at once, so only a row that fails alone is at fault.
                done += 1
                yield names[indices[done - 1]], self._load_alone(study, indices[done - 1])

    def _load_alone(self, study: Study, index: int) -> Loaded | Exception:
        try:
            return next(iter(study.load(np.array([index])))).within(self.precision)
        except OSError as error:
            raise WorkerError(f"cannot read its inputs ({error}); give it the driver's files") from None
        except Exception as error:
            return error

    def open(self) -> Study:
        """Read the study from the run folder, once for each thread."""
        if _cache.study is None:
            cause = "it holds another run"
            try:
                arrays, attributes = folder_at(self.folder).read_inputs(lambda name: not is_label(name))
            except (InputError, StoreLostError) as error:
                attributes, cause = {}, str(error)
            if attributes.get("identity") != self.identity:
                if os.path.isabs(self.folder):
                    denied = denial(f"{self.folder}/inputs.zarr/zarr.json", os.R_OK)
                    cause = denied or "put the run folder on a file system that it shares"
                raise WorkerError(f"cannot read {self.folder}/inputs.zarr; {cause}")
            _cache.study = self.restore(arrays, attributes["study"]).with_genotypes(self.genotypes)
            _cache.study.code = self.code
        return _cache.study

    def stamps(self) -> dict[str, Stamp]:
        """Check each file by content on first use, and again whenever it has been touched since."""
        stamps = {}
        for file in self.genotypes:
            path = file.path
            try:
                stamps[path] = stamp = Stamp.of(path)
                # A file that is untouched since the driver checked it need not be read again.
                if stamp not in (_cache.stamps.get(path), self.checked[path]):
                    stamp.settle()
                    if file_fingerprint(path) != file.fingerprint:
                        raise WorkerError(f"finds other content in {path} than the run began with; restore the file")
                    _cache.stamps[path] = stamp
            except (OSError, InputError):
                remedy = denial(path, os.R_OK) or "put the file on a file system that it shares"
                raise WorkerError(f"cannot read {path}; {remedy}") from None
        return stamps


def _unpack(carried: Carried) -> Loaded | BaseException:
    try:
        return Loaded(carried() if isinstance(carried, partial) else carried)
    except (Exception, SystemExit) as error:
        return error


@dataclass
class _Cache(threading.local):
    """What a thread holds for the run of its latest task. Threads share nothing, so studies need no locks."""

    token: str = ""
    study: Study | None = None
    stamps: dict[str, Stamp] = field(default_factory=dict)
    kept: OrderedDict[int, tuple[str, Loaded]] = field(default_factory=OrderedDict)


_cache = _Cache()


def retry_if_files_change(supply: Supply, work: Callable[[], T]) -> T:
    """Do work that calls `load`, and repeat it if a genotype file was touched while it ran.

    Checking the content afterwards would prove nothing, as a file may have been changed and restored meanwhile.
    """
    if _cache.token != supply.token:
        _cache.token, _cache.study, _cache.stamps, _cache.kept = supply.token, None, {}, OrderedDict()
    for _ in range(_ATTEMPTS):
        before, touched = supply.stamps(), None
        try:
            result = work()
            touched = [path for path, stamp in supply.stamps().items() if stamp != before[path]]
        finally:
            if touched != []:
                _cache.kept.clear()
                _cache.study = None  # which may hold the files open, and some of their genotypes
        if not touched:
            return result
    raise WorkerError(f"finds that {touched and touched[0]} keeps changing; resume once nothing writes to it")


def load(supply: Supply, indices: list[int], keep: bool) -> Iterator[Row]:
    """Yield the rows at `indices` in turn. With `keep`, they stay for later tasks as far as memory allows."""
    kept = _cache.kept
    found = {index: kept.pop(index) for index in dict.fromkeys(indices) if index in kept}
    while len(kept) > _KEPT_COUNT or sum(_array_bytes(loaded.hypothesis) for _, loaded in kept.values()) > KEPT_BYTES:
        kept.popitem(last=False)
    kept.update(found)
    fresh = supply.rows([index for index in indices if index not in found])
    for index in indices:
        name, loaded = found.get(index) or next(fresh)
        if keep and isinstance(loaded, Loaded):
            kept[index] = name, loaded._replace(facts=None)  # reported already, and they hold on to genotypes
        yield name, loaded


def _array_bytes(value: object, depth: int = 5) -> int:
    """Roughly the memory of the arrays that a value holds."""
    if isinstance(value, np.ndarray):
        return value.nbytes
    if depth == 0 or callable(value):
        return 0
    parts = value if isinstance(value, tuple) else getattr(value, "__dict__", {}).values()
    return sum(_array_bytes(part, depth - 1) for part in parts)
