"""Starting, resuming and deciding again: from a request to a run folder and its results."""

import contextlib
import os
import shlex
import tempfile
import uuid
from collections.abc import Mapping, Sequence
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
from deeptail.engine.driver import outputs, overdue
from deeptail.engine.driver.continuity import compare_studies, locate
from deeptail.engine.driver.dispatch import Dispatcher
from deeptail.engine.driver.header import Header, read_study
from deeptail.engine.driver.hooks import Hooks
from deeptail.engine.driver.rounds import Rounds
from deeptail.engine.driver.signals import Stop
from deeptail.engine.driver.state import State
from deeptail.engine.progress import Listener
from deeptail.engine.settings import MAX_T, Settings
from deeptail.engine.study import GenotypeFile, Scan, Study
from deeptail.engine.user_code.choices import spec_of, spec_of_function
from deeptail.engine.user_code.labels import FUNCTION, VERSION_HINT, is_own
from deeptail.engine.worker.loading import Supply
from deeptail.engine.worker.stamps import Stamp, read_steadily
from deeptail.engine.worker.task import Method, Task, describe
from deeptail.engine.worker.versions import other_versions
from deeptail_estimators.core.errors import ArgumentError
from deeptail_estimators.methods.base import Estimator
from deeptail_estimators.registry import ESTIMATORS, get_strategy
from deeptail_storage.errors import InputError, StoreLostError
from deeptail_storage.messages import count_of
from deeptail_storage.records import to_json
from deeptail_storage.runs import variant_file
from deeptail_storage.runs.durable import remove
from deeptail_storage.runs.folders import folder_at
from deeptail_storage.runs.paths import Place, absolute
from deeptail_storage.runs.result_files import write_results
from deeptail_storage.runs.run_folder import RunFolder


@dataclass
class Session:
    """The surroundings of a run, which may change freely from one start of it to the next."""

    cluster: Cluster
    stop: Stop
    listener: Listener
    hooks: Hooks


@dataclass
class _Run:
    folder: RunFolder
    header: Header
    study: Study
    state: State
    method: Method
    allocator: Planner
    stamps: dict[str, Stamp]  # of the genotype files, taken while their content was checked
    durable: bool = True  # false without an output folder: then the folder only carries the inputs to the workers


def start(
    scan: Scan,
    out: str | os.PathLike[str] | Place | None,
    given: Mapping[str, object],
    version: str | None,
    session: Session,
) -> xr.Dataset:
    """Run a scan with the `given` settings, or go on with it if `out` holds the same run."""
    with contextlib.ExitStack() as exits:
        folder = folder_at(exits.enter_context(tempfile.TemporaryDirectory(prefix="deeptail-")) if out is None else out)
        with session.stop.at_once():
            settings, method, allocator = choose_methods(given, version)
            folder.require_usable()
            if folder.holds_run:  # lock it now, so that a second writer is refused before it has read anything
                exits.enter_context(folder.locked())
                Header.read(folder).refuse_if_outdated(folder.path)
            study, stamps = read_steadily(
                lambda: scan.read(session.listener.say),
                lambda study: _paths(study.provenance.genotypes),
                session.listener.say,
            )
            prepare_study(study, settings, method, allocator, version)
        if not folder.is_locked:
            exits.enter_context(folder.locked())
        if folder.holds_run:
            with session.stop.at_once():
                header, study, state = _match_stored_run(folder, study, settings, session)
            return _continue_run(_Run(folder, header, study, state, method, allocator, stamps), settings, session)
        header = Header.new(folder, study, settings)
        folder.write_inputs(study.arrays, to_json(header))
        run = _Run(folder, header, study, State.initial(header), method, allocator, stamps, durable=out is not None)
        try:
            return _simulate(run, session)
        except Exception as error:
            if not isinstance(error, StoreLostError) and not folder.has_checkpoint:
                folder.abandon()
            raise


def resume(path: Place, changes: Mapping[str, object], places: Sequence[Path], session: Session) -> xr.Dataset:
    """Go on with the scan in a folder. `changes` may extend it, and `places` say where its genotypes went."""
    folder = folder_at(path)
    folder.require_run()
    with folder.locked():
        with session.stop.at_once():
            header, study = read_study(folder, session.hooks)
            header.refuse_if_outdated(path)
            if header.own_parts:
                raise InputError(
                    f"{path}: needs {' and '.join(header.own_parts)} that you built in Python, and a run folder holds "
                    "no code; call deeptail.run again with the same out and arguments"
                )
            state = State.load(folder, header, session.listener.warn)
            settings, method, allocator = choose_methods({**state.settings.to_json(), **changes}, None)
            _refuse_conflicts(folder, state.settings.conflicts(settings))
            allocator.check(settings, len(state.ledger))
            state.genotypes, stamps = read_steadily(
                lambda: locate(state.genotypes, state.folder, folder.path, places), _paths, session.listener.say
            )
            study = study.with_genotypes(state.genotypes)
        return _continue_run(_Run(folder, header, study, state, method, allocator, stamps), settings, session)


def decide(path: Place, out: Place, changes: Mapping[str, object], listener: Listener, hooks: Hooks) -> xr.Dataset:
    """Decide again from the tallies in `path`. `out` becomes a run folder with the changed settings."""
    source, target = folder_at(path), folder_at(out)
    original, study = read_study(source, hooks)
    state = State.load(source, original, listener.warn)
    state.settings = state.settings.with_changes(**changes)
    refuse_max_t(study, state.settings)
    decider = decider_of(state.settings)
    header = replace(
        original,
        identity=uuid.uuid4().hex,
        settings=state.settings.to_json(),
        study=study.provenance,
        merged=None,
        decided=original.identity,
    )
    with target.locked():
        clear_unfinished_start(target)
        if not target.holds_run:
            state.identity = header.identity
            create_derived_run(target, header, study, state)
        else:
            # The same command may have been cut short before it wrote its results.
            begun = Header.read(target)
            if target.table.exists() or (begun.decided, begun.settings) != (header.decided, header.settings):
                raise InputError(f"{out}: already holds a run; give a new folder")
            state = State.load(target, begun, listener.warn)
        stopped = None if state.finished else "was not finished"
        if ahead := overdue.Saved.load(source, state).ahead:
            # Work that went ahead of a hanging row shows in provisional results. Resuming the new run repeats it.
            ahead.close_round()
            overdue.show_as_unfinished(ahead.ledger)
            state = replace(ahead, settings=state.settings)
        dataset = outputs.current_results(header, study, state, decider, stopped, hooks)
        write_results(target, dataset)
        outputs.write_report(target, dataset, Stop(), listener, hooks)
    return dataset


def create_derived_run(folder: RunFolder, header: Header, study: Study, state: State) -> None:
    """Write a run that starts with the draws of others into a locked folder."""
    folder.write_inputs(study.arrays, to_json(header))
    try:
        state.save(folder)
        state.save(folder)  # there is no earlier checkpoint to fall back on
    except BaseException:
        folder.abandon()
        raise


def clear_unfinished_start(folder: RunFolder) -> None:
    """Empty a locked folder in which `create_derived_run` was killed before it had saved the draws."""
    is_empty = folder.holds_run and not (folder.has_checkpoint or folder.results.exists())
    if is_empty and Header.read(folder).derived_by:
        folder.abandon()


def choose_methods(given: Mapping[str, Any], version: str | None) -> tuple[Settings, Method, Planner]:
    """Check a user's settings, and make the estimator and the allocator that they name."""
    allocator, strategy = get_allocator(given["allocator"]), get_strategy(given["estimator"])
    rule = given["allocator"] if isinstance(allocator, CustomPlanner) else allocator
    specs = {
        "estimator": spec_of(strategy, "estimator", ESTIMATORS, version),
        "allocator": spec_of(rule, "allocator", ALLOCATORS, version),
    }
    settings = Settings().with_changes(**{**given, **specs})
    name = settings.estimator.partition(":")[0]
    if not allocator.counts_only:
        return settings, Method(strategy, settings.seed, name=name), with_max_t(allocator, settings)
    if isinstance(strategy, Estimator) and name != "mc":
        raise InputError(
            f"allocator {allocator.name} works on plain counts, and estimator {name} gives none; "
            "use estimator mc, or allocator thompson"
        )
    return settings, Method(get_strategy("mc"), settings.seed, allocator.name), with_max_t(allocator, settings)


def prepare_study(study: Study, settings: Settings, method: Method, allocator: Planner, version: str | None) -> None:
    """Check that a study that was just read fits the run, and record any function of the user's among its settings."""
    if study.code is not None:
        study.provenance.settings[FUNCTION] = spec_of_function(study.code, version)
    refuse_max_t(study, settings)
    allocator.check(settings, len(study.rows))
    _probe_estimator(study, method)


def refuse_max_t(study: Study, settings: Settings) -> None:
    """Raise `InputError` if max-T is asked for and the study's rows share no permutations."""
    if MAX_T in settings.procedures and (reason := study.why_no_joint_null()):
        raise InputError(f"procedure {MAX_T} does not fit this run: {reason}")


def _probe_estimator(study: Study, method: Method) -> None:
    """Raise `ArgumentError` if a named estimator does not fit the study's cheapest hypotheses."""
    if not isinstance(method.strategy, Estimator):
        return
    tried = 0
    for index in np.argsort(study.rows.cost, kind="stable"):
        try:
            hypothesis = next(iter(study.load(np.array([index])))).hypothesis
        except Exception:
            hypothesis, tried = None, tried + 1  # the run will report it
        if hypothesis is not None:
            try:
                method.route(hypothesis)
            except ArgumentError as error:
                raise ArgumentError(f"hypothesis {study.rows.name[index]!r}: {error}") from None
            tried += 1
        if tried >= study.probes:
            return


def _paths(files: list[GenotypeFile]) -> list[str]:
    return [file.path for file in files]


def _match_stored_run(
    folder: RunFolder, study: Study, settings: Settings, session: Session
) -> tuple[Header, Study, State]:
    """Check that a repeated command is the run in the folder, and load that run."""
    header, stored = read_study(folder, session.hooks)
    state = State.load(folder, header, session.listener.warn)
    found = compare_studies(header.scan, stored, study)
    hint = (
        ". If no file has changed, other flags or a later release read it otherwise: a new folder gets the new "
        f"reading, and `deeptail resume {shlex.quote(str(folder.path))}` goes on with the old one"
    )
    conflicts = found.conflicts + state.settings.conflicts(settings)
    _refuse_conflicts(
        folder, [f"{line} ({VERSION_HINT})" if is_own(line) else line for line in conflicts], hint * found.in_content
    )
    for warning in found.warnings:
        session.listener.warn(warning)
        state.remember(warning)
    state.genotypes = study.provenance.genotypes
    return header, study.to_resume(stored.with_genotypes(state.genotypes)), state


def _refuse_conflicts(folder: RunFolder, conflicts: list[str], hint: str = "") -> None:
    if conflicts:
        raise InputError(
            f"{folder.path}: holds another run: {'; '.join(conflicts)}. Use another output folder, "
            f"or the same inputs and settings (a larger budget or a tighter precision or risk extends the run){hint}"
        )


def _continue_run(run: _Run, settings: Settings, session: Session) -> xr.Dataset:
    state, listener = run.state, session.listener
    extended = settings != state.settings
    verb = "extending" if extended else "reopening the finished run in" if state.finished else "resuming"
    listener.say(f"{verb} {run.folder.path} after {count_of(state.ledger.round, 'round')}")
    if others := other_versions(state.versions):
        warning = f"the run was saved with {others}, so its last digits may not be reproducible"
        listener.warn(warning)
        state.remember(warning)
    state.settings, state.folder = settings, absolute(run.folder.path)
    if extended:
        state.finished = False
        if settings.precision is not None:
            state.restart_approximations(settings.precision)
        # Twice, so that falling back by one checkpoint cannot undo the extension.
        state.save(run.folder)
        state.save(run.folder)
    return _simulate(run, session)


def _simulate(run: _Run, session: Session) -> xr.Dataset:
    """Run rounds until the run is finished or stopped, and write its results."""

    def warn(line: str) -> None:
        session.listener.warn(line)
        run.state.remember(line)

    for line in run.state.revise():
        warn(line)
    dispatcher = Dispatcher(session.cluster, run.folder.path, _TaskMaker(run), warn)
    rounds = Rounds(
        run.state, run.allocator, run.study.rows, dispatcher, run.folder, run.durable, session.stop, session.listener
    )
    stopped = rounds.run()
    session.cluster.release()
    dataset = outputs.current_results(run.header, run.study, run.state, run.allocator, stopped, session.hooks)
    if run.durable:
        run.folder.require_lock()
        remove(run.folder.report)  # or it would be taken for a report of the new results
        variant_file.discard(run.folder)
        for line in write_results(run.folder, dataset):
            session.listener.warn(line)
        if stopped is None:
            for name, text in run.study.side_files().items():
                run.folder.write_text(name, text)
            outputs.write_variants(run.folder, dataset, run.study, run.state, session.stop, session.listener)
        outputs.write_report(run.folder, dataset, session.stop, session.listener, session.hooks)
    return dataset


class _TaskMaker:
    """Pickles the task for some batches, and names the part of a user's code that cannot be pickled."""

    def __init__(self, run: _Run) -> None:
        self._method, self._study = run.method, run.study
        folder, files = absolute(run.folder.path), run.state.genotypes
        self._supply = Supply(
            uuid.uuid4().hex,
            folder,
            run.state.identity,
            run.study.restorer,
            files,
            run.stamps,
            run.study.code,
            precision=run.state.settings.precision,
        )

    def __call__(self, orders: np.ndarray, seconds: float) -> bytes:
        supply = replace(self._supply, carried=self._study.hypotheses_to_send(orders["index"]))
        try:
            # Under protocol 5, NumPy would keep a buffer record for every array of every hypothesis.
            return cloudpickle.dumps(Task(self._method, supply, orders, seconds), protocol=4)
        except Exception:
            parts: dict[str, object] = {
                f"hypothesis {name!r}": hypothesis for name, hypothesis in supply.carried.values()
            }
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
