"""From a ledger and its decisions to the results."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from deeptail.engine.allocation.base import Decisions
from deeptail.engine.ledger import FAILED, KINDS, SKIPPED, UNRELIABLE, WAITING, Ledger
from deeptail.engine.results.variables import TALLY_DETAILS, variables_in_order
from deeptail.engine.settings import Settings
from deeptail.engine.study import Study
from deeptail_estimators.tallies import TALLIES, Summary
from deeptail_estimators.tallies.base import SMALLEST_P

_LN10 = math.log(10)
_STATUSES = {WAITING: "pending", UNRELIABLE: "unreliable", SKIPPED: "skipped", FAILED: "failed"}


def build_dataset(
    study: Study, ledger: Ledger, decisions: Decisions, settings: Settings, attributes: Mapping[str, object]
) -> xr.Dataset:
    """Assemble the results: the variables that every run has, and those that the study adds."""
    summary = _with_approximation(ledger.summary(), ledger.profile["approximation"])
    tallied = ledger.kind >= 0
    estimated = tallied & ~np.isin(ledger.state, (WAITING, SKIPPED, FAILED))

    def log10(values: np.ndarray) -> np.ndarray:
        return np.where(estimated, values / _LN10, np.nan)

    status = np.array(["ok", "bound"], dtype=object)[summary.bound.astype(int)]
    for state, word in _STATUSES.items():
        status[ledger.state == state] = word
    values = {
        "unit": study.rows.name,
        "test": np.full(len(ledger), "", object),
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
        "note": join_notes(ledger.note, np.where(estimated, summary.note, ""), decisions.note),
        "p_adjusted": _p(decisions.log_p_adjusted),
        "log10_p_adjusted": decisions.log_p_adjusted / _LN10,
        "rejected": decisions.rejected,
        "rejection_probability": decisions.rejection_probability,
        "settled": decisions.settled,
    }
    if count := ledger.permutations:
        hits = np.where(ledger.state == SKIPPED, np.nan, ledger.step_down())
        values["maxt_log10_se"] = np.sqrt((count - hits) / (count + 1) / (hits + 1)) / _LN10
    details = _tally_details(ledger, estimated)
    if (of_best_power := details.pop("statistic", None)) is not None:
        # A hypothesis reports the statistic of power 2, which does not stand for that of another power.
        is_reported = (np.nan_to_num(details.get("best_power", 2), nan=2) == 2) | (values["statistic"] == 0)
        values["statistic"] = np.where(np.isnan(of_best_power) & is_reported, values["statistic"], of_best_power)
    values |= details | study.rows.columns
    values |= study.result_columns(values, ledger.facts, math.log(settings.alpha / max(ledger.tests, 1)))
    variables = variables_in_order(study.columns)
    names = sorted(values, key=list(variables).index)
    return xr.Dataset(
        {name: (variables[name].dims, values[name], {"long_name": variables[name].meaning}) for name in names},
        {"hypothesis": study.rows.name, "procedure": np.array(settings.procedures, dtype=object)},
        attributes,
    )


def join_notes(first: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """Join each row's notes with semicolons, leaving out the empty ones."""
    notes = first.copy()
    for more in others:
        rows = np.flatnonzero(more != "")
        notes[rows] = [f"{old}; {new}" if old else new for old, new in zip(notes[rows], more[rows], strict=True)]
    return notes


def _with_approximation(summary: Summary, forecasts: np.ndarray) -> Summary:
    """Add the error of approximating a null. Its forecast is a rough bound, and so more than one standard error."""
    se, log_p = 0.75 * forecasts, summary.log_p
    with np.errstate(invalid="ignore"):
        low = np.where(se > 0, log_p - np.hypot(log_p - summary.low, 1.96 * se), summary.low)
        high = np.where(se > 0, np.minimum(log_p + np.hypot(summary.high - log_p, 1.96 * se), 0), summary.high)
    return replace(summary, se=np.where(se > 0, np.hypot(summary.se, se), summary.se), low=low, high=high)


def _p(log_p: np.ndarray) -> np.ndarray:
    return np.maximum(np.exp(log_p), SMALLEST_P)


def _tally_details(ledger: Ledger, estimated: np.ndarray) -> dict[str, np.ndarray]:
    """The variables that some kinds of tally give among their details, with NaN for the rows of other kinds."""
    found: dict[str, np.ndarray] = {}
    wanted = {"statistic", *TALLY_DETAILS}
    for code, kind in enumerate(KINDS):
        rows = np.flatnonzero(estimated & (ledger.kind == code))
        table = ledger.tallies[kind].values
        if len(rows) and wanted.intersection(TALLIES[kind](table[ledger.slot[rows[:1]]]).summary().details):
            details = TALLIES[kind](table[ledger.slot[rows]]).summary().details
            for name in wanted.intersection(details):
                found.setdefault(name, np.full(len(ledger), np.nan))[rows] = details[name]
    return found
