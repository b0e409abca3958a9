"""One study of several that are parts of the same scan."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import cast

import numpy as np

from deeptail.engine.settings import format_setting
from deeptail.engine.study import Study
from deeptail.scans.assembled import Assembled, Picked, assemble
from deeptail.scans.genome.variant_sets import ABSENT, LACKING
from deeptail.scans.keywords import flag
from deeptail.scans.study import WHO_IS_ANALYSED, BaseStudy, ScanProvenance
from deeptail_estimators.regression.normal_error import level_for
from deeptail_storage.errors import InputError
from deeptail_storage.messages import Caution, Say, count_of, examples

# Settings that say which part a run is.
_OF_THE_PART = ("chr", "only", "merged")
# By how much the merged threshold may lie beyond the one at which a part judged its nulls, without a warning.
_FURTHER = 10


def merge_studies(
    by_folder: Mapping[str, Study], tested: Sequence[np.ndarray], say: Say
) -> tuple[Assembled, list[tuple[np.ndarray, np.ndarray]]]:
    """Join the studies of some runs, given a mask of the rows that each has `tested`.

    Also returns for each run the rows that are taken from it: their positions in the whole, and in that run.
    """
    runs = cast(Mapping[str, BaseStudy], by_folder)  # the driver refuses hypotheses that were built in Python
    for one, other in combinations(runs, 2):
        if found := _differences(runs[one], runs[other]):
            raise InputError(
                f"{one} and {other} are not parts of one scan: {'; '.join(found[:4])}. "
                "Run each part with the same files and flags, but for --chr or --only"
            )
    studies, taken = list(runs.values()), _rows_to_take(runs, tested)
    study, order = assemble([Picked(*pair) for pair in zip(studies, taken, strict=True)], _merge_provenance(runs))
    count = sum(int(marked.sum()) for marked in tested)
    lines = [f"Merged {count_of(len(runs), 'run')}, with {count_of(count, 'test')} under one correction"]
    for line in [*lines, *_cautions(study, count)]:
        say(line)
        study.provenance.log.append(str(line))
        study.provenance.warnings.extend([line.text] if isinstance(line, Caution) else [])
    places = np.split(np.argsort(order), np.cumsum(list(map(len, taken)))[:-1])
    return study, list(zip(places, taken, strict=True))


def _differences(one: BaseStudy, other: BaseStudy) -> list[str]:
    """The reasons that two studies are not parts of one scan."""
    if one.kind != other.kind:
        return [f"one is of {one.kind} and the other of {other.kind}"]
    ours, theirs = one.provenance.settings, other.provenance.settings
    found = [
        f"{name} is {format_setting(ours.get(name))} and {format_setting(theirs.get(name))}"
        for name in sorted((ours.keys() | theirs.keys()) - {*_OF_THE_PART})
        if ours.get(name) != theirs.get(name)
    ]
    sources, other_sources = one.provenance.sources, other.provenance.sources
    found += [f"only one has {flag(keyword)}" for keyword in sorted(sources.keys() ^ other_sources.keys())]
    if counts := one.count_other_people(other):
        # Whatever is read for each person then differs too, and is not to blame.
        return [*found, f"they analyse other people, {counts[0]:,} and {counts[1]:,} ({WHO_IS_ANALYSED})"]
    for keyword in sorted((sources.keys() & other_sources.keys()) - one.divisible):
        if sources[keyword].fingerprint != other_sources[keyword].fingerprint:
            found.append(f"{flag(keyword)} has other content")
    marks, other_marks = one.provenance.marks, other.provenance.marks
    return found + [f"they differ in {what}" for what, mark in marks.items() if other_marks.get(what, mark) != mark]


def _rows_to_take(runs: Mapping[str, BaseStudy], tested: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The rows to take from each run, so that each name comes once.

    A run on one chromosome's genotypes may list all other genes as skipped, which is no overlap.
    """
    names = [study.rows.name for study in runs.values()]
    owners, every = np.repeat(np.arange(len(runs)), list(map(len, names))), np.concatenate(names)
    is_tested = np.concatenate(tested)
    is_absent = np.concatenate([study.rows.skip == ABSENT for study in runs.values()])
    codes = np.unique(every.astype(str), return_inverse=True)[1]
    order = np.lexsort((is_absent, ~is_tested, codes))
    again = np.append(False, np.diff(codes[order]) == 0)
    if (twice := np.flatnonzero(again & is_tested[order])).size:
        one, other = (list(runs)[owners[order[place]]] for place in (twice[0] - 1, twice[0]))
        raise InputError(
            f"{one} and {other} overlap: {count_of(len(twice), 'row')} would count twice, such as "
            f"{examples(every[order[twice]])}; merge only runs that share no row"
        )
    kept = np.zeros(len(every), bool)
    kept[order[~again]] = True
    return [np.flatnonzero(kept[owners == number]) for number in range(len(runs))]


def _merge_provenance(runs: Mapping[str, BaseStudy]) -> ScanProvenance:
    each = [study.provenance for study in runs.values()]
    settings = each[0].settings | {"merged": sum(cast(int, own.settings.get("merged", 1)) for own in each)}
    for name in settings.keys() & {"chr", "only"}:
        given = [cast(list[str] | None, own.settings[name]) or [] for own in each]
        union = sorted({item for own in given for item in own}, key=lambda text: text.zfill(3))
        settings[name] = list(union) if all(given) else None
    log = [line for name, own in zip(runs, each, strict=True) for line in (f"From {name}:", *own.log)]
    # What a run on one chromosome's files said of the others no longer holds.
    warnings = [line for own in each for line in own.warnings if not line.startswith(LACKING)]
    return replace(
        each[0],
        settings=settings,
        log=list(dict.fromkeys(log)),
        warnings=list(dict.fromkeys(warnings)),
        marks={what: mark for own in each for what, mark in own.marks.items()},
        chromosomes=list(dict.fromkeys(label for own in each for label in own.chromosomes)),
        may_be_human=all(own.may_be_human for own in each),
    )


def _cautions(study: Assembled, tests: int) -> list[Caution]:
    """Warn of chromosomes that no run covers, and of nulls that were chosen for a far smaller scan."""
    found, columns = [], study.rows.columns
    if "chromosome" in columns:
        empty, labels = columns["size"] == 0, columns["chromosome"]
        covered = {*labels[~empty], "", "0", "Y", "MT"}
        if (unplaced := int((empty & (labels == "")).sum())) > len(labels) / 100:
            found.append(
                Caution(
                    f"no run has genotypes for {unplaced:,} of the {len(labels):,} rows, so the correction leaves them "
                    "out; check that no chromosome is forgotten"
                )
            )
        if lacking := [
            label for label in dict.fromkeys([*study.provenance.chromosomes, *labels]) if label not in covered
        ]:
            found.append(
                Caution(f"no run covers chromosomes {examples(lacking, 8)}, so the correction leaves them out")
            )
    judged = [part.null_level for part in study.parts if part.null_level is not None]
    traits = len(set(columns.get("trait", [""])))
    if judged and max(judged) > _FURTHER * level_for(max(tests // traits, 1)):
        found.append(
            Caution(
                f"a part judged the normal null at p = {max(judged):.2g}, far short of the merged threshold; for "
                "rare variants, give every part the whole file of genes or sets, and choose its own with --chr"
            )
        )
    return found
