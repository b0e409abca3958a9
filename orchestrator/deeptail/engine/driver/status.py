"""How a run stands, read from its folder without disturbing it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from deeptail.engine.allocation.registry import decider_of
from deeptail.engine.driver.header import Header
from deeptail.engine.driver.overdue import Saved, show_as_unfinished
from deeptail.engine.driver.state import State
from deeptail.engine.ledger import FAILED, SKIPPED, WAITING
from deeptail_storage.runs.folders import folder_at
from deeptail_storage.runs.paths import Place


def read_status(path: Place, warn: Callable[[str], None]) -> dict[str, Any]:
    """What ``status --json`` prints. Counts are of the newest checkpoint; a live run's phase and draws are fresher."""
    folder = folder_at(path)
    header = Header.read(folder)
    # In this order, a run that ends meanwhile is seen as running or as finished, and never as stopped.
    alive, note = folder.has_writer, folder.read_progress()
    state = State.load(folder, header, warn)
    saved = Saved.load(folder, state)
    state = saved.ahead or state
    rounds, phase = state.ledger.round, state.round.phase if state.round else None
    state.close_round()
    show_as_unfinished(state.ledger)
    ledger, procedures = state.ledger, state.settings.procedures
    decisions = decider_of(state.settings).decide(ledger, state.settings)
    tested = ledger.state != SKIPPED
    unsettled = ~decisions.settled & tested[:, None]
    draws = ledger.spent
    status = {
        "state": "running" if alive else "finished" if state.finished else "stopped",
        "scan": header.scan,
        "scan_settings": header.study.settings,
        "outdated": header.study.outdated,
        "estimator": state.settings.estimator,
        "allocator": state.settings.allocator,
        "phase": "finished" if state.finished else phase or ("between rounds" if rounds else "starting"),
        "round": rounds + (not state.finished),
        "hypotheses": len(ledger),
        "pending": int(np.sum(ledger.state == WAITING)),
        "skipped": int(np.sum(~tested)),
        "failed": int(np.sum(ledger.state == FAILED)),
        "settled": int(np.sum(tested & ~unsettled.any(axis=1))),
        "unsettled": int(np.sum(unsettled.any(axis=1))),
        "discoveries": dict(zip(procedures, decisions.rejected.sum(axis=0).tolist(), strict=True)),
        "unsettled_by_procedure": dict(zip(procedures, unsettled.sum(axis=0).tolist(), strict=True)),
        "draws": draws,
        "draws_per_second": draws / state.seconds if state.seconds else 0.0,
        "seconds": state.seconds,
        "workers": 0,
        "waiting": None,
        "seconds_left_in_round": None,
        "overdue": saved.seconds,
    }
    if alive and note and "phase" in note and not state.finished:
        status |= {name: note[name] for name in ("phase", "round", "workers", "waiting")}
        status["overdue"] = note.get("overdue", {})
        status |= {"draws": max(draws, note["draws"]), "seconds_left_in_round": note["seconds_left"]}
        if note["draws_per_second"] or note["waiting"]:
            status["draws_per_second"] = 0.0 if note["waiting"] else note["draws_per_second"]
    return status
