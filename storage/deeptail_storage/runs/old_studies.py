"""Giving a study of format 1 or 2 the settings and arrays that format 3 has.

These steps also run when only some of the arrays were read, or none.
"""

import re
from collections import Counter
from typing import Any

import numpy as np

from deeptail_storage.records import Arrays
from deeptail_storage.runs.old_logs import without_people

_OF_GENOME_SCANS = ("only", "chr", "exclude_region", "condition")
# By scan, the settings that release 0.1.0 lacked. Its runs left them all unset.
_LATER_SETTINGS = {
    "genes": _OF_GENOME_SCANS,
    "regions": (*_OF_GENOME_SCANS, "strata", "pred"),
    "sets": ("only", "strata"),
    "compare": ("only", "strata", "pairs", "event", "layer"),
    "gsea": ("only",),
}
_LAYOUT = ("bed_sizes", "is_male", "split_rows", "site_row", "site_address", "contigs")
_NEW_NAMES = {
    "members": "member_index",
    **{f"variant_{name}": f"condition_tested_{name}" for name in ("sizes", "info", "place", "chromosome")},
    **{name: f"layout_{name}" for name in _LAYOUT},
}
_TIES_SORTED_BY_NAME = re.compile(r"; [1-9][\d,]* tie with another, and sort by name$")


def mark_outdated(study: dict[str, Any], correction: str) -> None:
    """Mark a stored study whose null has since been corrected. It still opens, but makes no more draws.

    `correction` completes the sentence "The run cannot go on, because ...".
    """
    study.setdefault("outdated", correction)


def study_from_format_1(study: dict[str, Any], scan: str, arrays: Arrays) -> None:
    """Format 1 kept warnings only as lines of the log, and one fingerprint for each hypothesis of a mapping."""
    label = "warning: "
    study["warnings"] = [line.removeprefix(label) for line in study["log"] if line.startswith(label)]
    if scan == "mapping" and "fingerprint" in arrays:
        # That of a hypothesis which holds only data. The code of any other cannot be shown to be the same.
        arrays["code_fingerprint"] = np.zeros(len(arrays["fingerprint"]), "<i8")


def study_from_format_2(study: dict[str, Any], scan: str, arrays: Arrays) -> None:
    """Format 2 also holds the runs of release 0.1.0 that a later `decide` or `merge` has copied."""
    if correction := _corrected_since(study, scan):
        mark_outdated(study, correction)
    study |= without_people(study)
    study.pop("kind", None)
    has_filter = any(not file["path"].lower().endswith((".bed", ".bgen")) for file in study["genotypes"])
    for settings in (study["settings"], *(part["settings"] for part in study.get("parts", ()))):
        _complete_settings(settings, scan, has_filter)
    if "parts" not in study:
        for old in _NEW_NAMES.keys() & arrays.keys():
            arrays[_NEW_NAMES[old]] = arrays.pop(old)
        arrays |= _later_arrays(scan, arrays)
        return
    arrays |= _later_arrays("", arrays)
    for number, part in enumerate(study["parts"]):
        # A part lists the names under which its arrays are held, and those may stay.
        names = part["arrays"] = {_NEW_NAMES.get(name, name): held for name, held in part["arrays"].items()}
        own = {name: arrays[held] for name, held in names.items() if held in arrays}
        for name, values in _later_arrays(scan, own).items():
            names[name] = f"part{number}_{name}"
            arrays[names[name]] = values


def _corrected_since(study: dict[str, Any], scan: str) -> str | None:
    if scan == "regions":
        return "its null did not allow for relatives, missing calls or a variance that goes with the covariates"
    # Release 0.1.0, which kept no marks, did not store the trait.
    is_from_0_1 = "marks" not in study or any("response" not in part["arrays"] for part in study.get("parts", ()))
    if scan == "sets" and (is_from_0_1 or study["settings"]["null"] != "normal"):
        return "it took the normal null for p-values at which that can be far off"
    if scan == "gsea" and any(map(_TIES_SORTED_BY_NAME.search, study["log"])):
        return "release 0.1.0 sorted genes with equal scores by name, which can make p-values far too small"
    return None


def _complete_settings(settings: dict[str, Any], scan: str, has_filter: bool) -> None:
    settings.pop("sex_check", None)
    for name in _LATER_SETTINGS.get(scan, ()):
        settings.setdefault(name, None)
    if scan in ("regions", "sets"):
        settings.setdefault("null", "normal")
        settings.setdefault("variance", "equal")
    if scan == "regions":
        settings.setdefault("kinship", "none")
    if scan in ("genes", "regions"):
        # The FILTER field of genotypes was ignored. Where they have none, that is what the default does.
        settings.setdefault("filters", "all" if has_filter else "PASS,.")


def _later_arrays(scan: str, arrays: Arrays) -> Arrays:
    """The arrays that a study lacks, with the values that it meant."""
    if (names := arrays.get("name")) is None:
        return {}
    count = len(names)
    later = {"skip": np.full(count, "", object), "twin": np.full(count, -1), "named": np.zeros(count, bool)}
    if scan in ("genes", "regions"):
        later["genotype_format"] = np.array(["bed"], object)
    if scan == "compare" and "gene" not in arrays:
        # Rows of one gene had gained @1, @2 and so on.
        genes = [re.sub("@[0-9]+$", "", name) for name in names]
        rows = Counter(genes)
        later["gene"] = np.where([rows[gene] > 1 for gene in genes], np.array(genes, object), names)
    return {name: values for name, values in later.items() if name not in arrays}
