"""From the columns of ``--groups`` to the samples that are compared, and how they are shuffled."""

import re
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from deeptail.scans.common import Reading
from deeptail.scans.compare.rows import Design, DesignColumns
from deeptail.scans.compare.tests import GROUPS, TIMES, TWO_GROUPS
from deeptail_storage.errors import InputError
from deeptail_storage.expression.groups import Groups
from deeptail_storage.messages import Caution, Line, count_of, examples, quoted
from deeptail_storage.samples.events import event_labels
from deeptail_storage.samples.table import Column

# Other columns that lie wholly within the groups are mostly the groups again, under another name.
_NUISANCES = re.compile("batch|plate|lane|run|chip|site|cent(re|er)|donor|patient|subject|individual|mouse|litter")


class ChosenSamples(NamedTuple):
    """The samples that a scan compares, and their labels."""

    samples: np.ndarray  # their places in the expression table, in the order of their IDs
    columns: DesignColumns
    case: str | None
    control: str | None


def choose_samples(
    groups: Groups, ids: np.ndarray, kind: str, labels: tuple[object, object], log: Reading
) -> ChosenSamples:
    """Choose the samples for a test of this `kind`. `labels` are those of ``--case`` and ``--control``."""
    case = control = None
    trait, samples = groups.trait, np.argsort(ids, kind="stable")
    samples = samples[trait.present[samples]]
    if kind == TWO_GROUPS:
        case, control = _two_labels(Counter(trait.values[samples]), *labels)
        samples = samples[np.isin(trait.values[samples], np.array([case, control], object))]
    for column in groups.design.values():
        if lacking := int((~column.present[samples]).sum()):
            log(Caution(f"{column.name} is missing for {count_of(lacking, 'sample')}, which no test can use"))
            samples = samples[column.present[samples]]
    if pairs := groups.design.get("--pairs"):
        samples = _keep_whole_pairs(pairs, trait, samples, log)
    values, detail = trait.values[samples], ""
    if len(set(values)) < 2:
        raise InputError(
            f"{trait.source}: {trait.name} does not vary among the {count_of(len(samples), 'sample')} that can be "
            "used; check the columns that are named"
        )
    if kind == TWO_GROUPS:
        columns, cases = DesignColumns(is_case=values == case), int((values == case).sum())
        found = f"{cases:,} cases ({case}), {len(samples) - cases:,} controls ({control})"
    elif kind == GROUPS:
        levels, codes, sizes = np.unique(values, return_inverse=True, return_counts=True)
        if len(levels) > max(len(samples) / 2, 3):
            raise InputError(
                f"{trait.source}: {trait.name} has {len(levels):,} labels among {len(samples):,} samples; name a "
                "column of groups, or for a measurement use --test spearman"
            )
        columns = DesignColumns(trait=codes.astype(float))
        found = f"{len(samples):,} in {len(levels):,} groups of {sizes.min():,} to {sizes.max():,}"
        detail = f"the groups are {examples(levels, 6)}"
    else:
        columns, found = DesignColumns(trait=values), f"{len(samples):,} with {trait.name}"
        detail = f"{trait.name} is from {values.min():g} to {values.max():g}"
    if kind == TIMES:
        if values.min() < 0:
            raise InputError(f"{trait.source}: {trait.name} holds the time {values.min():g}; write NA for one unknown")
        columns = replace(columns, event=(events := _events(groups.design["--event"], samples, log)))
        found += f" and {count_of(int(events.sum()), 'event')}"
    log(Line(f"Samples: {found}, {len(ids) - len(samples):,} left out", private=detail))
    if strata := pairs or groups.design.get("--strata"):
        names, numbers = np.unique(strata.values[samples], return_inverse=True)
        columns = replace(columns, strata=numbers)
        _report_strata(strata, names, Design.of(columns, bool(pairs)), trait.name, log)
    _warn_of_unused(groups.unused, samples, Design.of(columns, bool(pairs)), kind, trait.name, strata, log)
    return ChosenSamples(samples, columns, case, control)


def _two_labels(counts: Counter[str], given_case: object, given_control: object) -> tuple[str, str]:
    """The labels of the cases and the controls, as the table spells them."""
    known = examples(sorted(counts), 10)

    def find(given: object, flag: str) -> str:
        for label in (
            str(given),
            str(given).removesuffix(".0"),
            f"{given}.0",
            *[str(given).lower()] * isinstance(given, bool),
        ):
            if label in counts:
                return label
        raise InputError(f"{flag}: no sample has the label {quoted(given)}; give one of {known}")

    if given_case is None:
        raise InputError(f"--case: the groups are {known}; say which holds the cases, or use --test kruskal")
    case = find(given_case, "--case")
    others = sorted(set(counts) - {case})
    if given_control is None and len(others) > 1:
        raise InputError(f"--control: the groups are {known}; say which one to compare with {quoted(case)}")
    if not others:
        raise InputError(f"--case: every matched sample has the label {quoted(case)}; give groups with two labels")
    control = others[0] if given_control is None else find(given_control, "--control")
    if control == case:
        raise InputError(f"--control: {quoted(control)} is also the case; give one of {examples(others, 10)}")
    return case, control


def _keep_whole_pairs(pairs: Column, trait: Column, samples: np.ndarray, log: Reading) -> np.ndarray:
    """Keep the samples whose pairs are complete, and warn of the others."""
    labels, first, pair, sizes = np.unique(pairs.values[samples], True, True, True)
    if sizes.max(initial=0) > 2:
        raise InputError(
            f"{pairs.source}: {quoted(labels[sizes.argmax()])} of {pairs.name} has {sizes.max():,} samples, so it is "
            "no pair; mend it, or use --strata"
        )
    values = trait.values[samples]
    whole = np.bincount(pair, values != values[first][pair], len(labels)) > 0 if trait.is_text else sizes == 2
    if not whole.any():
        raise InputError(
            f"{pairs.source}: no label of {pairs.name} joins two samples that differ in {trait.name}; give --pairs a "
            "column that is the same for both samples of a subject"
        )
    for cause, which in {"a sample is lacking": sizes == 1, "both are of one group": ~whole & (sizes == 2)}.items():
        if which.any():
            lost = count_of(int(which.sum()), "incomplete pair")
            log(Caution(f"left out {lost} of {pairs.name}, in which {cause}", private=examples(labels[which])))
    return samples[whole[pair]]


def _events(column: Column, samples: np.ndarray, log: Reading) -> np.ndarray:
    values = column.values[samples]
    events = event_labels(column.name, set(values), column.source)
    censored = sorted(set(values).difference(events))
    log(f"Events: where {column.name} is {examples(events)}; no event where it is {examples(censored)}")
    return np.isin(values, events).astype(float)


def _report_strata(strata: Column, labels: np.ndarray, design: Design, trait: str, log: Reading) -> None:
    if not design.varies.any():
        raise InputError(
            f"{strata.source}: {trait} does not vary within any of the {len(labels):,} strata of {strata.name}, so "
            "nothing can be shuffled; give --strata a column whose labels cut across the groups"
        )
    log(f"{'Pairs' if design.paired else 'Strata'}: {len(labels):,} of {strata.name}")
    if idle := int((~design.varies).sum()):
        log(
            Caution(
                f"{strata.name} has {count_of(idle, 'stratum', 'strata')} with one value of {trait}, so no shuffle "
                f"moves {count_of(int(design.people[~design.varies].sum()), 'sample')}; merge each with a stratum "
                "like it",
                private=examples(labels[~design.varies]),
            )
        )


def _warn_of_unused(
    unused: list[Column],
    samples: np.ndarray,
    design: Design,
    kind: str,
    trait: str,
    strata: Column | None,
    log: Reading,
) -> None:
    """Warn of columns that the scan ignores, but that look like pairs or are confounded with the trait."""
    columns = design.y[None] if kind != GROUPS else np.unique(design.y)[:20, None] == design.y
    residuals = np.array([y - (np.bincount(design.strata, y) / design.people)[design.strata] for y in 1.0 * columns])
    residuals = residuals[residuals.any(axis=1)]
    paired, confounded, nested = [], [], []
    for column in unused:
        labels, level, sizes = np.unique(column.values[samples], return_inverse=True, return_counts=True)
        if len(np.unique(np.c_[level, design.strata], axis=0)) == len(design.people):
            continue  # no shuffle crosses its labels
        if kind == TWO_GROUPS and not design.paired:
            pairs = int(((sizes == 2) & (np.bincount(level, design.y) == 1) & (labels != "")).sum())
            if pairs >= 3 and 2 * pairs >= 0.75 * len(samples):
                paired.append(column.name)
                continue
        if not 2 <= len(labels) <= len(samples) / 2 or not len(residuals):
            continue
        share = max(float(np.bincount(level, r) ** 2 @ (1 / sizes) / (r @ r)) for r in residuals)
        freedom = len(samples) - len(design.people)
        if len(np.unique(np.c_[level, design.y], axis=0)) == len(labels):
            nested += [column.name] * bool(_NUISANCES.search(column.name.casefold()))
        elif share - (len(labels) - 1) / freedom > 0.05 and special.chdtrc(len(labels) - 1, freedom * share) < 0.01:
            confounded.append(column.name)
    if paired:
        remedy = f"give --pairs {paired[0]}" + (f" in place of the strata of {strata.name}" if strata else "")
        log(Caution(f"the column {paired[0]} looks like pairs, which this scan ignores; if so, {remedy}"))
    if confounded:
        if design.paired:
            remedy = "its effect passes for that of the groups even within pairs"
        else:
            remedy = f"join it and {strata.name} in one column of strata" if strata else "give it as --strata"
        log(
            Caution(
                f"{trait} is confounded with {examples(confounded)}, which this scan ignores; if that is a batch or "
                f"the like, {remedy}"
            )
        )
    if nested:
        log(
            Caution(
                f"{trait} is wholly confounded with {examples(nested)}, so no test can tell their effects apart; if "
                "its labels are subjects, give one sample for each"
            )
        )
