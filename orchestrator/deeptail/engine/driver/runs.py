"""Starting, resuming and deciding again: from a request to a run folder and its results."""

import contextlib
import os
import shlex
import tempfile
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import xarray as xr

from deeptail.engine.allocation.base import Planner
from deeptail.engine.allocation.custom import CustomPlanner
from deeptail.engine.allocation.max_t import with_max_t
from deeptail.engine.allocation.registry import ALLOCATORS, decider_of, get_allocator
from deeptail.engine.clusters.cluster import Cluster
from deeptail.engine.driver import outputs
from deeptail.engine.driver.continuity import compare_inputs, locate
from deeptail.engine.driver.dispatch import Dispatcher
from deeptail.engine.driver.rounds import Rounds
from deeptail.engine.driver.signals import Stop
from deeptail.engine.driver.state import State, is_derived
from deeptail.engine.progress import Listener
from deeptail.engine.settings import MAX_T, Settings, completed, continuing
from deeptail.engine.study import Scan, Study
from deeptail.engine.user_code.choices import spec_of, spec_of_function
from deeptail.engine.user_code.labels import VERSION_HINT, is_own, own_parts
from deeptail.engine.worker.loading import Supply
from deeptail.engine.worker.stamps import Stamp, read_steadily
from deeptail.engine.worker.task import Method, Task, describe
from deeptail.engine.worker.versions import other_versions, versions
from deeptail.scans.catalogue import FUNCTION
from deeptail_estimators.core.errors import ArgumentError
from deeptail_estimators.methods.base import Estimator
from deeptail_estimators.registry import ESTIMATORS, get_strategy
from deeptail_storage.errors import InputError, StoreLostError
from deeptail_storage.messages import counted
from deeptail_storage.runs import variant_file
from deeptail_storage.runs.durable import remove
from deeptail_storage.runs.folders import folder_at
from deeptail_storage.runs.paths import Place, absolute
from deeptail_storage.runs.result_files import write_results
from deeptail_storage.runs.run_folder import RunFolder
from deeptail_storage.runs.sealed import Contents


@dataclass
class Session:
    """What may change freely from one start of a run to the next."""

    cluster: Cluster
    stop: Stop
    listener: Listener


@dataclass
class _Run:
    folder: RunFolder
    header: dict[str, Any]  # the attributes of inputs.zarr
    study: Study
    state: State
    method: Method
    allocator: Planner
    stamps: dict[str, Stamp]  # of the genotype files, while their content was checked
    durable: bool = True  # false without an output folder: then the folder only carries the inputs to the workers


def start(
    scan: Scan,
    out: str | os.PathLike[str] | Place | None,
    given: Mapping[str, Any],
    version: str | None,
    session: Session,
) -> xr.Dataset:
    """Run a scan with the `given` settings, or go on with it if `out` holds the same run."""
    with contextlib.ExitStack() as exits:
        folder = folder_at(exits.enter_context(tempfile.TemporaryDirectory(prefix="deeptail-")) if out is None else out)
        with session.stop.at_once():
            settings, method, allocator = choose(given, version)
            folder.require_usable()
            if folder.holds_run:  # then a second writer hears so before it has read anything
                exits.enter_context(folder.locked())
                header = read_inputs(folder, lambda name: False).attributes
                scan = continuing(scan, header["study"]["settings"], _kind_of_study(header["scan"]).added)
            study, stamps = read_steadily(
                lambda: scan.read(session.listener.say),
                lambda study: _paths(study.attributes["genotypes"]),
                session.listener.say,
            )
            study = studied(study, settings, method, allocator, version)
        if not folder.is_locked:
            exits.enter_context(folder.locked())
        if folder.holds_run:
            with session.stop.at_once():
                header, study, state = _rejoin(folder, study, settings, session.listener)
            return _carry_on(_Run(folder, header, study, state, method, allocator, stamps), settings, session)
        header = new_header(folder, study, settings)
        folder.write_inputs(study.arrays, header)
        run = _Run(folder, header, study, State.initial(header), method, allocator, stamps, durable=out is not None)
        try:
            return _simulate(run, session)
        except Exception as error:
            if not isinstance(error, StoreLostError) and not folder.has_checkpoint:
                folder.abandon()
            raise


def resume(path: Place, changes: Mapping[str, Any], places: Sequence[Path], session: Session) -> xr.Dataset:
    """Go on with the scan in a folder. `changes` may extend it, and `places` say where its genotypes went."""
    folder = folder_at(path)
    folder.require_run()
    with folder.locked():
        with session.stop.at_once():
            arrays, header = read_inputs(folder)
            if own := own_parts_of(header):
                raise InputError(
                    f"{path}: needs {' and '.join(own)} that you built in Python, and a run folder holds no "
                    "code; call deeptail.run again with the same out and arguments"
                )
            state = State.load(folder, header, session.listener.warn)
            settings, method, allocator = choose({**state.settings.to_json(), **changes}, None)
            _refuse_conflicts(folder, state.settings.conflicts(settings))
            allocator.check(settings, len(state.ledger))
            state.genotypes, stamps = read_steadily(
                lambda: locate(state.genotypes, state.folder, folder.path, places), _paths, session.listener.say
            )
            study = _class_of(header)(arrays, {**header["study"], "genotypes": state.genotypes})
        return _carry_on(_Run(folder, header, study, state, method, allocator, stamps), settings, session)


def decide(path: Place, out: Place, changes: Mapping[str, Any], listener: Listener) -> xr.Dataset:
    """Decide again from the tallies in `path`. `out` becomes a run folder with the changed settings."""
    source, target = folder_at(path), folder_at(out)
    arrays, header = read_inputs(source)
    state = State.load(source, header, listener.warn)
    state.settings = state.settings.changed(**changes)
    refuse_max_t(kind := _class_of(header), header["study"]["settings"], state.settings)
    decider = decider_of(state.settings)
    origin = {"decided": header["identity"], "settings": state.settings.to_json()}
    with target.locked():
        clear_unfinished_start(target)
        if not target.holds_run:
            state.identity = uuid.uuid4().hex
            header = {name: value for name, value in header.items() if name != "merged"}
            create_derived_run(target, arrays, header | origin | {"identity": state.identity}, state)
        elif not target.table.exists() and origin.items() <= (header := read_inputs(target).attributes).items():
            state = State.load(target, header, listener.warn)  # the same command was cut short before its results
        else:
            raise InputError(f"{out}: already holds a run; give a new folder")
        study = None if kind is Study else kind(arrays, {**header["study"], "genotypes": state.genotypes})
        stopped = None if state.finished else "was not finished"
        dataset = outputs.results(header, arrays, study, state, decider, stopped)
        write_results(target, dataset)
        outputs.draw(target, dataset, Stop(), listener)
    return dataset


def new_header(folder: RunFolder, study: Study, settings: Settings) -> dict[str, Any]:
    """The attributes of a new run's ``inputs.zarr``."""
    return {
        "identity": uuid.uuid4().hex,
        "scan": study.kind,
        "hypotheses": len(study.arrays["name"]),
        "settings": settings.to_json(),
        "folder": absolute(folder.path),
        "versions": versions(),
        "study": study.attributes,
    }


def own_parts_of(header: Mapping[str, Any]) -> list[str]:
    return own_parts({"scan": header["scan"], "scan_settings": header["study"]["settings"], **header["settings"]})


def create_derived_run(folder: RunFolder, arrays: dict[str, np.ndarray], header: dict[str, Any], state: State) -> None:
    """Write a run that starts with the draws of others into a locked folder."""
    folder.write_inputs(arrays, header)
    try:
        state.save(folder)
        state.save(folder)  # there is no earlier checkpoint to fall back on
    except BaseException:
        folder.abandon()
        raise


def clear_unfinished_start(folder: RunFolder) -> None:
    """Empty a locked folder in which `create_derived_run` was killed before it had saved the draws."""
    is_empty = folder.holds_run and not (folder.has_checkpoint or folder.results.exists())
    if is_empty and is_derived(folder.read_inputs(lambda name: False).attributes):
        folder.abandon()


def choose(given: Mapping[str, Any], version: str | None) -> tuple[Settings, Method, Planner]:
    allocator, strategy = get_allocator(given["allocator"]), get_strategy(given["estimator"])
    rule = given["allocator"] if isinstance(allocator, CustomPlanner) else allocator
    specs = {
        "estimator": spec_of(strategy, "estimator", ESTIMATORS, version),
        "allocator": spec_of(rule, "allocator", ALLOCATORS, version),
    }
    settings = Settings().changed(**{**given, **specs})
    name = settings.estimator.partition(":")[0]
    if not allocator.counts_only:
        return settings, Method(strategy, settings.seed, name=name), with_max_t(allocator, settings)
    if isinstance(strategy, Estimator) and name != "mc":
        raise InputError(
            f"allocator {allocator.name} works on plain counts, and estimator {name} gives none; "
            "use estimator mc, or allocator thompson"
        )
    return settings, Method(get_strategy("mc"), settings.seed, allocator.name), with_max_t(allocator, settings)


def studied(study: Study, settings: Settings, method: Method, allocator: Planner, version: str | None) -> Study:
    """A study that was just read, once it is known to fit the run."""
    if study.code is not None:
        study.attributes["settings"][FUNCTION] = spec_of_function(study.code, version)
    refuse_max_t(type(study), study.attributes["settings"], settings)
    allocator.check(settings, len(study.arrays["name"]))
    _refuse_misfit(study, method)
    return study


def refuse_max_t(kind: type[Study], of_scan: Mapping[str, Any], settings: Settings) -> None:
    if MAX_T in settings.procedures and (reason := kind.joint_misfit(of_scan)):
        raise InputError(f"procedure {MAX_T} does not fit this run: {reason}")


def _refuse_misfit(study: Study, method: Method) -> None:
    """Raise `ArgumentError` if a named estimator does not fit the hypotheses on which the study has it tried."""
    if not isinstance(method.strategy, Estimator):
        return
    tried = 0
    for index in np.argsort(study.arrays["cost"], kind="stable"):
        try:
            hypothesis = next(iter(study.load(np.array([index])))).hypothesis
        except Exception:
            hypothesis, tried = None, tried + 1  # the run will report it
        if hypothesis is not None:
            try:
                method.route(hypothesis)
            except ArgumentError as error:
                raise ArgumentError(f"hypothesis {study.arrays['name'][index]!r}: {error}") from None
            tried += 1
        if tried >= study.probes:
            return


def read_inputs(folder: RunFolder, wanted: Callable[[str], bool] = lambda name: True) -> Contents:
    """With what the run meant by the scan's settings that it lacks."""
    arrays, header = folder.read_inputs(wanted)
    header["study"]["settings"] = completed(header["study"]["settings"], _kind_of_study(header["scan"]).added)
    return Contents(arrays, header)


def _kind_of_study(kind: str) -> type[Study]:
    from deeptail.scans.studies import STUDIES

    return STUDIES.get(kind, Study)


def _class_of(header: Mapping[str, Any]) -> type[Study]:
    from deeptail.scans.studies import class_of

    return class_of(header["scan"], header["study"])


def _paths(files: list[dict[str, Any]]) -> list[str]:
    return [file["path"] for file in files]


def _rejoin(
    folder: RunFolder, study: Study, settings: Settings, listener: Listener
) -> tuple[dict[str, Any], Study, State]:
    arrays, header = read_inputs(folder)
    state = State.load(folder, header, listener.warn)
    found = compare_inputs(header, arrays, study)
    hint = (
        ". If no file has changed, other flags or a later release read it otherwise: a new folder gets the new "
        f"reading, and `deeptail resume {shlex.quote(str(folder.path))}` goes on with the old one"
    )
    conflicts = found.conflicts + state.settings.conflicts(settings)
    _refuse_conflicts(
        folder, [f"{line} ({VERSION_HINT})" if is_own(line) else line for line in conflicts], hint * found.in_content
    )
    for warning in found.warnings:
        listener.warn(warning)
        state.remember(warning)
    paths = {file["fingerprint"]: file["path"] for file in study.attributes["genotypes"]}
    state.genotypes = [{**file, "path": paths[file["fingerprint"]]} for file in state.genotypes]
    return header, study.rebuilt(arrays, {**header["study"], "genotypes": state.genotypes}), state


def _refuse_conflicts(folder: RunFolder, conflicts: list[str], hint: str = "") -> None:
    if conflicts:
        raise InputError(
            f"{folder.path}: holds another run: {'; '.join(conflicts)}. Use another output folder, "
            f"or the same inputs and settings (a larger budget or a tighter precision or risk extends the run){hint}"
        )


def _carry_on(run: _Run, settings: Settings, session: Session) -> xr.Dataset:
    state, listener = run.state, session.listener
    extended = settings != state.settings
    verb = "extending" if extended else "reopening the finished run in" if state.finished else "resuming"
    listener.say(f"{verb} {run.folder.path} after {counted(state.ledger.round, 'round')}")
    if others := other_versions(state.versions):
        warning = f"the run was saved with {others}, so its last digits may not be reproducible"
        listener.warn(warning)
        state.remember(warning)
    state.settings, state.folder = settings, absolute(run.folder.path)
    if extended:
        state.finished = False
        # Twice, so that falling back by one checkpoint cannot undo the extension.
        state.save(run.folder)
        state.save(run.folder)
    return _simulate(run, session)


def _simulate(run: _Run, session: Session) -> xr.Dataset:
    def warn(line: str) -> None:
        session.listener.warn(line)
        run.state.remember(line)

    for line in run.state.revise():
        warn(line)
    dispatcher = Dispatcher(session.cluster, run.folder.path, _TaskMaker(run), warn)
    rounds = Rounds(
        run.state, run.allocator, run.study.arrays, dispatcher, run.folder, run.durable, session.stop, session.listener
    )
    stopped = rounds.run()
    session.cluster.release()
    dataset = outputs.results(run.header, run.study.arrays, run.study, run.state, run.allocator, stopped)
    if run.durable:
        run.folder.require_lock()
        remove(run.folder.report)  # it would pass for a picture of the new results
        variant_file.discard(run.folder)
        for line in write_results(run.folder, dataset):
            session.listener.warn(line)
        if stopped is None:
            for name, text in run.study.side_files().items():
                run.folder.write_text(name, text)
            outputs.list_variants(run.folder, dataset, run.study, session.stop, session.listener)
        outputs.draw(run.folder, dataset, session.stop, session.listener)
    return dataset


class _TaskMaker:
    """Makes the pickled task for some orders."""

    def __init__(self, run: _Run) -> None:
        self._method, self._study = run.method, run.study
        folder, files = absolute(run.folder.path), run.state.genotypes
        self._supply = Supply(
            uuid.uuid4().hex, folder, run.state.identity, type(run.study), files, run.stamps, run.study.code
        )

    def __call__(self, orders: np.ndarray, seconds: float) -> bytes:
        supply = replace(self._supply, carried=self._study.carried(orders["index"]))
        try:
            # Under protocol 5, NumPy would keep a buffer record for every array of every hypothesis.
            return cloudpickle.dumps(Task(self._method, supply, orders, seconds), protocol=4)
        except Exception:
            parts: dict[str, Any] = {f"hypothesis {name!r}": hypothesis for name, hypothesis in supply.carried.values()}
            parts |= {f"estimator {self._method.name}": self._method, "the test": supply.code}
            for what, part in parts.items():
                try:
                    cloudpickle.dumps(part)
                except Exception as error:
                    raise InputError(
                        f"{what} cannot be sent to a worker ({describe(error)}); "
                        "let its function open files and connections itself"
                    ) from None
            raise
