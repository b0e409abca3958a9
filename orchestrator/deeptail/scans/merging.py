"""One study of several that are parts of the same scan."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from deeptail.engine.settings import shown
from deeptail.engine.study import WHO_IS_ANALYSED, Study, count_other_people, warnings_of
from deeptail.scans.assembled import Assembled, Picked, assemble
from deeptail.scans.genome.variant_sets import ABSENT, LACKING
from deeptail.scans.keywords import flag
from deeptail_estimators.regression.null_choice import level_for
from deeptail_storage.errors import InputError
from deeptail_storage.messages import Caution, Say, counted, examples

# Settings that say which part a run is.
_OF_THE_PART = ("chr", "only", "merged")
# By how much the merged threshold may lie beyond the one at which a part judged its nulls, without a warning.
_FURTHER = 10


def merged(
    runs: Mapping[str, Study], tested: Sequence[np.ndarray], say: Say
) -> tuple[Assembled, list[tuple[np.ndarray, np.ndarray]]]:
    """By the names of their folders, and with marks of the rows that each has tested.

    Also gives for each run the rows that are taken from it: their places in the whole, and in that run.
    """
    for one, other in combinations(runs, 2):
        if found := _differences(runs[one], runs[other]):
            raise InputError(
                f"{one} and {other} are not parts of one scan: {'; '.join(found[:4])}. "
                "Run each part with the same files and flags, but for --chr or --only"
            )
    studies, taken = list(runs.values()), _taken(runs, tested)
    study, order = assemble([Picked(*pair) for pair in zip(studies, taken, strict=True)], _attributes(runs))
    count = sum(int(marked.sum()) for marked in tested)
    lines = [f"Merged {counted(len(runs), 'run')}, with {counted(count, 'test')} under one correction"]
    for line in [*lines, *_cautions(study, count)]:
        say(line)
        study.attributes["log"].append(str(line))
        study.attributes["warnings"] += [line.text] if isinstance(line, Caution) else []
    places = np.split(np.argsort(order), np.cumsum(list(map(len, taken)))[:-1])
    return study, list(zip(places, taken, strict=True))


def _differences(one: Study, other: Study) -> list[str]:
    if one.kind != other.kind:
        return [f"one is of {one.kind} and the other of {other.kind}"]
    ours, theirs = (study.attributes["settings"] for study in (one, other))
    found = [
        f"{name} is {shown(ours.get(name))} and {shown(theirs.get(name))}"
        for name in sorted((ours.keys() | theirs.keys()) - {*_OF_THE_PART})
        if ours.get(name) != theirs.get(name)
    ]
    ours, theirs = (study.attributes["sources"] for study in (one, other))
    found += [f"only one has {flag(keyword)}" for keyword in sorted(ours.keys() ^ theirs.keys())]
    divisible = (one.parts[0] if isinstance(one, Assembled) else one).divisible
    if counts := count_other_people(one.arrays, other.arrays):
        # Whatever is read for each person then differs too, and is not to blame.
        return [*found, f"they analyse other people, {counts[0]:,} and {counts[1]:,} ({WHO_IS_ANALYSED})"]
    for keyword in sorted((ours.keys() & theirs.keys()) - divisible):
        found += [f"{flag(keyword)} has other content"] * (
            ours[keyword]["fingerprint"] != theirs[keyword]["fingerprint"]
        )
    ours, theirs = (study.attributes.get("marks", {}) for study in (one, other))
    return found + [f"they differ in {what}" for what in ours if theirs.get(what, ours[what]) != ours[what]]


def _taken(runs: Mapping[str, Study], tested: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Each name once. A run on one chromosome's genotypes may list all other genes as skipped, which is no overlap."""
    names = [study.arrays["name"] for study in runs.values()]
    owners, every = np.repeat(np.arange(len(runs)), list(map(len, names))), np.concatenate(names)
    is_tested = np.concatenate(tested)
    is_absent = np.concatenate([study.arrays.get("skip", study.arrays["name"]) == ABSENT for study in runs.values()])
    codes = np.unique(every.astype(str), return_inverse=True)[1]
    order = np.lexsort((is_absent, ~is_tested, codes))
    again = np.append(False, np.diff(codes[order]) == 0)
    if (twice := np.flatnonzero(again & is_tested[order])).size:
        one, other = (list(runs)[owners[order[place]]] for place in (twice[0] - 1, twice[0]))
        raise InputError(
            f"{one} and {other} overlap: {counted(len(twice), 'row')} would count twice, such as "
            f"{examples(every[order[twice]])}; merge only runs that share no row"
        )
    kept = np.zeros(len(every), bool)
    kept[order[~again]] = True
    return [np.flatnonzero(kept[owners == number]) for number in range(len(runs))]


def _attributes(runs: Mapping[str, Study]) -> dict[str, Any]:
    each = [study.attributes for study in runs.values()]
    settings = each[0]["settings"] | {"merged": sum(own["settings"].get("merged", 1) for own in each)}
    for name in ("chr", "only"):
        if name in settings:
            given = [own["settings"][name] for own in each]
            settings[name] = (
                sorted({item for own in given for item in own}, key=lambda text: text.zfill(3)) if all(given) else None
            )
    log = [line for name, own in zip(runs, each, strict=True) for line in (f"From {name}:", *own["log"])]
    return each[0] | {
        "settings": settings,
        "log": list(dict.fromkeys(log)),
        "warnings": list(dict.fromkeys(line for own in each for line in warnings_of(own))),
        "marks": {what: mark for own in each for what, mark in own.get("marks", {}).items()},
        "chromosomes": list(dict.fromkeys(label for own in each for label in own.get("chromosomes", ()))),
        "may_be_human": all(own.get("may_be_human", False) for own in each),
    }


def _cautions(study: Assembled, tests: int) -> list[Caution]:
    found = []
    # What a run on one chromosome's files said of the others no longer holds.
    study.attributes["warnings"] = [line for line in study.attributes["warnings"] if not line.startswith(LACKING)]
    if "column_chromosome" in study.arrays:
        empty, labels = study.arrays["column_size"] == 0, study.arrays["column_chromosome"]
        covered = {*labels[~empty], "", "0", "Y", "MT"}
        if (unplaced := int((empty & (labels == "")).sum())) > len(labels) / 100:
            found.append(
                Caution(
                    f"no run has genotypes for {unplaced:,} of the {len(labels):,} rows, so the correction leaves them "
                    "out; check that no chromosome is forgotten"
                )
            )
        if lacking := [
            label for label in dict.fromkeys([*study.attributes["chromosomes"], *labels]) if label not in covered
        ]:
            found.append(
                Caution(f"no run covers chromosomes {examples(lacking, 8)}, so the correction leaves them out")
            )
    judged = [part.arrays["level"].item() for part in study.parts if "level" in part.arrays]
    traits = len(set(study.arrays.get("column_trait", [""])))
    if judged and max(judged) > _FURTHER * level_for(max(tests // traits, 1)):
        found.append(
            Caution(
                f"a part judged the normal null at p = {max(judged):.2g}, far short of the merged threshold; for "
                "rare variants, give every part the whole file of genes or sets, and choose its own with --chr"
            )
        )
    return found
