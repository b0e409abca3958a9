"""From a ledger and its decisions to the results."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from deeptail.engine.allocation.base import Decisions
from deeptail.engine.ledger import FAILED, KINDS, SKIPPED, UNRELIABLE, WAITING, Ledger
from deeptail.engine.results.variables import BURDEN_EFFECT, HYPOTHESIS, VARIABLES, Variable
from deeptail.scans.catalogue import TESTS, chosen_names
from deeptail_estimators.tallies import TALLIES
from deeptail_estimators.tallies.base import SMALLEST_P

_LN10 = math.log(10)
_COLUMN = "column_"
SUM_OF_SQUARES = "the statistic is that of power 2, since the release that drew this row kept no other"
TOO_FEW_CARRIERS = "too few carriers ever to reach the Bonferroni threshold"
_STATUSES = {WAITING: "pending", UNRELIABLE: "unreliable", SKIPPED: "skipped", FAILED: "failed"}


def build_dataset(
    inputs: Mapping[str, np.ndarray],
    ledger: Ledger,
    decisions: Decisions,
    attributes: dict[str, Any],
    leads: np.ndarray | None = None,
) -> xr.Dataset:
    """`inputs` are a study's arrays, and `attributes` name the ``procedures``, the ``scan`` and its settings.

    `leads` are the names of the rows' lead variants.
    """
    summary = ledger.summary()
    tallied = ledger.kind >= 0
    estimated = tallied & ~np.isin(ledger.state, (WAITING, SKIPPED, FAILED))

    def log10(values: np.ndarray) -> np.ndarray:
        return np.where(estimated, values / _LN10, np.nan)

    status = np.array(["ok", "bound"], dtype=object)[summary.bound.astype(int)]
    for state, word in _STATUSES.items():
        status[ledger.state == state] = word
    values = {
        "size": ledger.profile["size"].copy(),
        "statistic": np.where(tallied, ledger.profile["statistic"], np.nan),
        "p": _p(np.where(estimated, summary.log_p, np.nan)),
        "log10_p": log10(summary.log_p),
        "log10_p_se": log10(summary.se),
        "log10_p_low": log10(summary.low),
        "log10_p_high": log10(summary.high),
        "estimator": ledger.estimator,
        "draws": np.where(ledger.twin < 0, ledger.draws, 0) + ledger.permutations * (ledger.state != SKIPPED),
        "status": status,
        "note": _joined(ledger.note, np.where(estimated, summary.note, ""), decisions.note),
        "p_adjusted": _p(decisions.log_p_adjusted),
        "log10_p_adjusted": decisions.log_p_adjusted / _LN10,
        "rejected": decisions.rejected,
        "rejection_probability": decisions.rejection_probability,
        "settled": decisions.settled,
        # A study with several rows for a unit has columns that replace these.
        "unit": inputs["name"],
        "test": np.full(len(ledger), chosen_names(attributes["scan"], attributes["scan_settings"])[0], object),
    }
    if count := ledger.permutations:
        hits = np.where(ledger.state == SKIPPED, np.nan, ledger.step_down())
        values["maxt_log10_se"] = np.sqrt((count - hits) / (count + 1) / (hits + 1)) / _LN10
    details = _details(ledger, estimated)
    if (winning := details.pop("statistic", None)) is not None:
        values["statistic"] = np.where(np.isnan(winning), values["statistic"], winning)
        unknown = np.isnan(winning) & (np.nan_to_num(details.get("best_power", 2), nan=2) != 2)
        values["note"] = _joined(values["note"], np.where(unknown & (values["statistic"] != 0), SUM_OF_SQUARES, ""))
    values |= details
    values |= {name.removeprefix(_COLUMN): array for name, array in inputs.items() if name.startswith(_COLUMN)}
    values |= _facts(ledger, values, attributes["alpha"])
    facts = ledger.profile["facts"]
    values["size"] = np.where(np.isnan(facts["used"]), values["size"], facts["used"]).astype(values["size"].dtype)
    if leads is not None:
        values |= {"lead_variant": leads, "lead_log10_p": facts["lead_log_p"] / _LN10}
    declared = {name: VARIABLES[name] for name in VARIABLES if name in values}
    if effects := _effects(ledger, values["test"], attributes["scan"]):
        values, declared = values | effects, declared | BURDEN_EFFECT
    declared |= {name: Variable(HYPOTHESIS, name) for name in values if name not in VARIABLES}
    return xr.Dataset(
        {name: (dims, values[name], {"long_name": meaning}) for name, (dims, meaning) in declared.items()},
        {"hypothesis": inputs["name"], "procedure": np.array(attributes["procedures"], dtype=object)},
        attributes,
    )


def _p(log_p: np.ndarray) -> np.ndarray:
    return np.maximum(np.exp(log_p), SMALLEST_P)


def _facts(ledger: Ledger, values: Mapping[str, np.ndarray], alpha: float) -> dict[str, np.ndarray]:
    """What workers told of the rows. A variable that none has is left out."""
    facts = ledger.profile["facts"]
    if np.isnan(facts["permuted"]).all():
        return {}
    found = {name: facts[name].astype(float) for name in ("carriers", "case_carriers", "tied")}
    found = {name: column for name, column in found.items() if not np.isnan(column).all()}
    found["null"] = np.array(["normal", "permutation", ""], object)[np.nan_to_num(facts["permuted"], nan=2).astype(int)]
    found["statistic"] = np.where(np.isnan(facts["statistic"]), values["statistic"], facts["statistic"])
    threshold = math.log(alpha / ledger.tests)
    # Another procedure may have a laxer threshold, and missing calls let a p-value fall a little further.
    few = (facts["log_least_p"] > threshold) & ~values["rejected"].any(axis=1)
    return found | {"note": _joined(values["note"], np.where(few, TOO_FEW_CARRIERS, ""))}


def _effects(ledger: Ledger, tests: np.ndarray, scan: str) -> dict[str, np.ndarray]:
    shown = np.isin(tests, [name for name, test in TESTS.get(scan, {}).items() if test.effect])
    return {name: np.where(shown, ledger.profile["facts"][name], np.nan) for name in BURDEN_EFFECT if shown.any()}


def _details(ledger: Ledger, estimated: np.ndarray) -> dict[str, np.ndarray]:
    """The declared variables that some kinds of tally give among their details."""
    found: dict[str, np.ndarray] = {}
    for code, kind in enumerate(KINDS):
        rows = np.flatnonzero(estimated & (ledger.kind == code))
        table = ledger.tallies[kind].values
        if len(rows) and VARIABLES.keys() & TALLIES[kind](table[ledger.slot[rows[:1]]]).summary().details:
            details = TALLIES[kind](table[ledger.slot[rows]]).summary().details
            for name in VARIABLES.keys() & details:
                found.setdefault(name, np.full(len(ledger), np.nan))[rows] = details[name]
    return found


def _joined(first: np.ndarray, *others: np.ndarray) -> np.ndarray:
    notes = first.copy()
    for more in others:
        rows = np.flatnonzero(more != "")
        notes[rows] = [f"{old}; {new}" if old else new for old, new in zip(notes[rows], more[rows], strict=True)]
    return notes
