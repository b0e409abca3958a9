"""``deeptail merge``: a new run that starts with the draws of several finished ones."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from deeptail.engine.driver.continuity import locate
from deeptail.engine.driver.runs import (
    Session,
    clear_unfinished_start,
    create_derived_run,
    new_header,
    own_parts_of,
    read_inputs,
    refuse_max_t,
    resume,
)
from deeptail.engine.driver.state import State
from deeptail.engine.ledger import SKIPPED
from deeptail.engine.settings import Settings, shown
from deeptail.engine.study import Study
from deeptail.scans.merging import merged
from deeptail.scans.studies import class_of
from deeptail_storage.errors import InputError
from deeptail_storage.runs.folders import folder_at
from deeptail_storage.runs.paths import Place
from deeptail_storage.runs.run_folder import RunFolder

# These only say how far to go and what to decide, so a flag of the command may settle them.
_OPEN = ("procedures", "alpha", "precision", "risk")


def merge(
    paths: Sequence[Place], out: Place, changes: Mapping[str, Any], places: Sequence[Path], session: Session
) -> xr.Dataset:
    """The runs stay as they are. If `out` holds their merger already, that goes on."""
    target = folder_at(out)
    with session.stop.at_once():
        if len(paths) < 2:
            raise InputError("there is nothing to merge one run with; give two or more run folders")
        headers = [read_inputs(folder_at(path), lambda name: False).attributes for path in paths]
        identities = [header["identity"] for header in headers]
        if twice := [path for path, identity in zip(paths, identities, strict=True) if identities.count(identity) > 1]:
            raise InputError(f"{twice[0]} and {twice[1]} overlap: they are the same run; give it once")
        target.require_usable()
        if target.holds_run and not target.has_checkpoint:
            with target.locked():
                clear_unfinished_start(target)
        if not target.holds_run:
            _write(sorted(paths, key=str), target, sorted(identities), changes, places, session)
        elif read_inputs(target, lambda name: False).attributes.get("merged") != sorted(identities):
            raise InputError(f"{out}: already holds another run; give a new folder")
    return resume(out, changes, places, session)


def _write(
    paths: list[Place],
    target: RunFolder,
    identities: list[str],
    changes: Mapping[str, Any],
    places: Sequence[Path],
    session: Session,
) -> None:
    listener, names = session.listener, list(map(str, paths))
    studies, states = zip(*(_finished(path, places, session) for path in paths), strict=True)
    study, taken = merged(
        dict(zip(names, studies, strict=True)), [s.ledger.state != SKIPPED for s in states], listener.say
    )
    settings = _common_settings(dict(zip(names, (state.settings for state in states), strict=True)), changes)
    refuse_max_t(type(study), study.attributes["settings"], settings)
    header = new_header(target, study, settings) | {"merged": identities}
    whole = State.initial(header)
    for state, (rows, theirs) in zip(states, taken, strict=True):
        for line in [*state.warnings, *state.revise()]:
            whole.remember(line)
        whole.ledger.take(rows, state.ledger, theirs)
        failures = state.failures.copy()
        failures["index"] = rows[theirs.searchsorted(failures["index"])]
        whole.failures = np.sort(np.concatenate([whole.failures, failures]), order="index")
        whole.revisions, whole.seconds = state.revisions, whole.seconds + state.seconds
    whole.ledger.twin[:] = study.arrays["twin"]
    with target.locked():
        if target.holds_run:
            raise InputError(f"{target.path}: already holds another run; give a new folder")
        create_derived_run(target, study.arrays, header, whole)


def _finished(path: Place, places: Sequence[Path], session: Session) -> tuple[Study, State]:
    folder = folder_at(path)
    arrays, header = read_inputs(folder)
    if own := own_parts_of(header):
        raise InputError(
            f"{path}: needs {' and '.join(own)} that you built in Python, so it cannot be merged; run all parts as one"
        )
    if not (state := State.load(folder, header, session.listener.warn)).finished:
        raise InputError(
            f"{path}: is not finished; wait for it, or let `deeptail resume {shlex.quote(str(path))}` finish it"
        )
    attributes = header["study"] | {"genotypes": locate(state.genotypes, state.folder, folder.path, places)}
    return class_of(header["scan"], attributes)(arrays, attributes), state


def _common_settings(runs: Mapping[str, Settings], changes: Mapping[str, Any]) -> Settings:
    """The budget is that of all together."""
    budgets = [settings.budget for settings in runs.values()]
    budget = None if None in budgets else sum(filter(None, budgets))
    (one, ours), *others = ((name, replace(own, budget=budget).changed(**changes)) for name, own in runs.items())
    for other, theirs in others:
        for name, value in ours.to_json().items():
            if value != theirs.to_json()[name]:
                remedy = "give merge the one that it should have" if name in _OPEN else "run every part with the same"
                raise InputError(
                    f"{one} and {other} differ: {name} is {shown(value)} and {shown(theirs.to_json()[name])}; {remedy}"
                )
    return ours
