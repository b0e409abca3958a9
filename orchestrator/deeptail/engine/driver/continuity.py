"""Whether a command may continue the run in a folder: inputs are compared by content, and moved files are found."""

import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from deeptail.engine.settings import shown
from deeptail.engine.study import WHO_IS_ANALYSED, Study, count_other_people
from deeptail_storage.errors import InputError
from deeptail_storage.fingerprint import file_fingerprint
from deeptail_storage.runs.paths import Place

File = dict[str, Any]  # "path" and "fingerprint"

# Costs and packing are a model's, and no input; and what things are called changes no hypothesis.
_IDLE = re.compile(r"(part\d+_)?(cost|locality|family|label_.*|column_trait)")
# Relative rounding: of what is read from a file, and of what is fitted to inputs that are known to be the same.
_READ, _FITTED = 1e-12, 1e-7


@dataclass
class Differences:
    conflicts: list[str] = field(default_factory=list)  # these make it another run
    warnings: list[str] = field(default_factory=list)  # with these it goes on as it began
    in_content: bool = False  # the conflicts are in what was read from the files


def compare_inputs(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray], study: Study) -> Differences:
    """How `study` differs from the one in a run folder, whose ``inputs.zarr`` has `header` and `arrays`.

    Settings and arrays that the stored run lacks came with a later release, and are no conflict.
    """
    if header["scan"] != study.kind:
        return Differences([f"the scan was {header['scan']} and is now {study.kind}"])
    old, new = header["study"], json.loads(json.dumps(study.attributes, default=lambda item: item.tolist()))
    # Other options change what is read from the same files, which then are not to blame.
    if conflicts := [
        f"{name} was {shown(value)} and is now {shown(new['settings'].get(name))}"
        for name, value in old["settings"].items()
        if value != new["settings"].get(name)
    ]:
        return Differences(conflicts)
    warnings: list[str] = []
    if conflicts := study.conflicts(arrays, warnings.append) or _genotype_conflicts(old["genotypes"], new["genotypes"]):
        return Differences(conflicts)
    if counts := count_other_people(arrays, study.arrays):
        change = f"other people are analysed, {counts[0]:,} before and {counts[1]:,} now ({WHO_IS_ANALYSED})"
        return Differences([change], in_content=True)
    found = _compare_content(old["sources"], new["sources"], arrays, study)
    found.warnings += warnings + [
        f"the run began without the setting {name}, which is now {shown(value)}, and goes on without it"
        for name, value in new["settings"].items()
        if value and name not in old["settings"]
    ]
    return found


def _genotype_conflicts(old: list[File], new: list[File]) -> list[str]:
    if len(old) != len(new):
        return [f"there were {len(old)} genotype files and now are {len(new)}"]
    # In order, since variants are numbered through the files.
    pairs = zip(old, new, strict=True)
    return [f"{now['path']} has other content" for before, now in pairs if before["fingerprint"] != now["fingerprint"]]


def _compare_content(
    old: Mapping[str, File], new: Mapping[str, File], arrays: Mapping[str, np.ndarray], study: Study
) -> Differences:
    """The arrays say whether the same is tested. The sources' fingerprints say which file is to blame."""
    if keywords := sorted(old.keys() ^ new.keys()):
        return Differences(
            [f"{key} was {'given and now is not' if key in old else 'not given and now is'}" for key in keywords]
        )
    changed = [
        f"{keyword}{f' ({path})' if (path := now['path']) else ''} has other content"
        for keyword, now in new.items()
        if now["fingerprint"] != old[keyword]["fingerprint"]
    ]
    # A requeued job may land on another kind of processor, which rounds what is read from the same file otherwise.
    others = _other_arrays(arrays, study.arrays, _READ if changed else _FITTED)
    if changed:
        return Differences(changed, in_content=True) if others or arrays.keys() - study.arrays.keys() else Differences()
    if others and study.attributes["genotypes"]:
        # No fingerprint covers the IDs, alleles and sexes beside the genotypes.
        path = Path(study.attributes["genotypes"][0]["path"])
        files = f"the variants or people listed beside {path}, as in its .bim and .fam,"
        return Differences([f"{files} give other hypotheses (they differ in {', '.join(others)})"], in_content=True)
    if any(not name.startswith("column_") for name in others):
        warning = (
            "the inputs are the same, but this release makes other hypotheses of them than the one that began the "
            "run. The run goes on with the old ones; give a new output folder to get the corrected ones"
        )
        return Differences(warnings=[warning])
    return Differences()


def _other_arrays(old: Mapping[str, np.ndarray], new: Mapping[str, np.ndarray], rounding: float) -> list[str]:
    def same(name: str, before: np.ndarray, now: np.ndarray) -> bool:
        if name.endswith("skip"):  # a reason may be reworded
            before, now = before == "", now == ""
        if before.shape != now.shape or not before.dtype.kind == now.dtype.kind == "f":
            return np.array_equal(before, now)
        if np.array_equal(before, now):  # which spares a large matrix the copies below
            return True
        # Values near zero carry the rounding of the larger ones that they were computed from.
        scale = np.abs(before).mean(where=np.isfinite(before)) if np.isfinite(before).any() else 0.0
        return np.allclose(before, now, rtol=rounding, atol=rounding / 100 * scale, equal_nan=True)

    return [
        name
        for name in sorted(old.keys() & new.keys())
        if not (_IDLE.fullmatch(name) or same(name, old[name], new[name]))
    ]


def locate(files: list[File], old_folder: str, folder: Place, places: Sequence[Path]) -> list[File]:
    """Where the genotype files are now. `places` are folders or files that the user pointed to."""
    found = []
    for file in files:
        changed = None
        for candidate in _candidates(Path(file["path"]), old_folder, folder, places):
            try:
                if file_fingerprint(candidate) == file["fingerprint"]:
                    found.append({**file, "path": os.path.abspath(candidate)})
                    break
            except OSError:
                continue
            if candidate.name == Path(file["path"]).name:
                changed = changed or candidate
        else:
            if changed:
                raise InputError(
                    f"{changed}: has other content than the run began with; restore it, "
                    "or point to the original with --genotypes"
                )
            raise InputError(f"{file['path']}: is missing or unreadable; give its new folder with --genotypes")
    return found


def _candidates(path: Path, old_folder: str, folder: Place, places: Sequence[Path]) -> Iterator[Path]:
    near = [place if place.is_dir() else place.parent for place in places]
    # A project that moved as a whole has its genotypes where they were, seen from the run folder.
    on_disk = isinstance(folder, Path) and os.path.isabs(old_folder)
    alongside = Path(os.path.abspath(f"{folder}/{os.path.relpath(path, old_folder)}")) if on_disk else path
    renamed = [other for place in near for other in sorted(place.glob(f"*{path.suffix}"))]
    stores = [place for place in places if place.suffix == path.suffix]  # of VCF Zarr, which are folders themselves
    yield from dict.fromkeys(
        [*(place / path.name for place in near), path, alongside, Path(path.name), *renamed, *stores]
    )
