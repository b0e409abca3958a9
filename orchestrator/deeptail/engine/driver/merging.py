"""``deeptail merge``: a new run that starts with the draws of several finished ones."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from deeptail.engine.driver.continuity import locate
from deeptail.engine.driver.header import Header, read_study
from deeptail.engine.driver.runs import Session, clear_unfinished_start, create_derived_run, refuse_max_t, resume
from deeptail.engine.driver.state import State
from deeptail.engine.ledger import SKIPPED
from deeptail.engine.settings import Settings, format_setting
from deeptail.engine.study import Study
from deeptail_storage.errors import InputError
from deeptail_storage.runs.folders import folder_at
from deeptail_storage.runs.paths import Place
from deeptail_storage.runs.run_folder import RunFolder

# These only say how far to go and what to decide, so a flag of the command may settle them.
_MAY_DIFFER = ("procedures", "alpha", "precision", "risk")


def merge(
    paths: Sequence[Place], out: Place, changes: Mapping[str, object], places: Sequence[Path], session: Session
) -> xr.Dataset:
    """Merge the runs in `paths`, which stay as they are. If `out` holds the merged run already, that goes on."""
    target = folder_at(out)
    with session.stop.at_once():
        if len(paths) < 2:
            raise InputError("there is nothing to merge one run with; give two or more run folders")
        identities = [Header.read(folder_at(path)).identity for path in paths]
        if twice := [path for path, identity in zip(paths, identities, strict=True) if identities.count(identity) > 1]:
            raise InputError(f"{twice[0]} and {twice[1]} overlap: they are the same run; give it once")
        target.require_usable()
        if target.holds_run and not target.has_checkpoint:
            with target.locked():
                clear_unfinished_start(target)
        if not target.holds_run:
            _create_merged_run(sorted(paths, key=str), target, sorted(identities), changes, places, session)
        elif Header.read(target).merged != sorted(identities):
            raise InputError(f"{out}: already holds another run; give a new folder")
    return resume(out, changes, places, session)


def _create_merged_run(
    paths: list[Place],
    target: RunFolder,
    identities: list[str],
    changes: Mapping[str, object],
    places: Sequence[Path],
    session: Session,
) -> None:
    listener, names = session.listener, list(map(str, paths))
    studies, states = zip(*(_read_finished_run(path, places, session) for path in paths), strict=True)
    study, taken = session.hooks.merge_studies(
        dict(zip(names, studies, strict=True)), [s.ledger.state != SKIPPED for s in states], listener.say
    )
    settings = _common_settings(dict(zip(names, (state.settings for state in states), strict=True)), changes)
    refuse_max_t(study, settings)
    header = replace(Header.new(target, study, settings), merged=identities)
    whole = State.initial(header)
    for state, (rows, theirs) in zip(states, taken, strict=True):
        for line in [*state.warnings, *state.revise()]:
            whole.remember(line)
        whole.ledger.take(rows, state.ledger, theirs)
        failures = state.failures.copy()
        failures["index"] = rows[theirs.searchsorted(failures["index"])]
        whole.failures = np.sort(np.concatenate([whole.failures, failures]), order="index")
        whole.revisions, whole.seconds = state.revisions, whole.seconds + state.seconds
    whole.ledger.twin[:] = study.rows.twin
    with target.locked():
        if target.holds_run:
            raise InputError(f"{target.path}: already holds another run; give a new folder")
        create_derived_run(target, header, study, whole)


def _read_finished_run(path: Place, places: Sequence[Path], session: Session) -> tuple[Study, State]:
    folder = folder_at(path)
    header, study = read_study(folder, session.hooks)
    header.refuse_if_outdated(path)
    if own := header.own_parts:
        raise InputError(
            f"{path}: needs {' and '.join(own)} that you built in Python, so it cannot be merged; run all parts as one"
        )
    if not (state := State.load(folder, header, session.listener.warn)).finished:
        raise InputError(
            f"{path}: is not finished; wait for it, or let `deeptail resume {shlex.quote(str(path))}` finish it"
        )
    return study.with_genotypes(locate(state.genotypes, state.folder, folder.path, places)), state


def _common_settings(runs: Mapping[str, Settings], changes: Mapping[str, object]) -> Settings:
    """The settings that all runs must share, with the sum of their budgets."""
    budgets = [settings.budget for settings in runs.values()]
    budget = None if None in budgets else sum(filter(None, budgets))
    (one, ours), *others = ((name, replace(own, budget=budget).with_changes(**changes)) for name, own in runs.items())
    for other, theirs in others:
        for name, value in ours.to_json().items():
            if value != theirs.to_json()[name]:
                remedy = (
                    "give merge the one that it should have" if name in _MAY_DIFFER else "run every part with the same"
                )
                raise InputError(
                    f"{one} and {other} differ: {name} is {format_setting(value)} and "
                    f"{format_setting(theirs.to_json()[name])}; {remedy}"
                )
    return ours
