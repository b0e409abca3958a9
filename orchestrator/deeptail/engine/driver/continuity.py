"""Whether a command may continue the run in a folder: inputs are compared by content, and moved files are found."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from deeptail.engine.settings import format_setting
from deeptail.engine.study import Differences, GenotypeFile, Study
from deeptail_storage.errors import InputError
from deeptail_storage.fingerprint import file_fingerprint
from deeptail_storage.runs.paths import Place

# Relative rounding: of what is read from a file, and of what is fitted to inputs that are known to be the same.
_READ, _FITTED = 1e-12, 1e-7


def compare_studies(stored_scan: str, stored: Study, study: Study) -> Differences:
    """How a `study` that was just read differs from the one that is `stored` in a run folder."""
    if stored_scan != study.kind:
        return Differences([f"the scan was {stored_scan} and is now {study.kind}"])
    old, new = stored.provenance, study.provenance
    changes = {
        name: f"{name} was {format_setting(value)} and is now {format_setting(new.settings.get(name))}"
        for name, value in old.settings.items()
        if value != new.settings.get(name)
    }
    # Other options change what is read from the same files, which then are not to blame.
    if changes.keys() - study.reading_settings:
        return Differences(list(changes.values()))
    if conflicts := _genotype_conflicts(old.genotypes, new.genotypes):
        return Differences(conflicts)
    if not (found := study.differences(stored)).conflicts:
        found = _compare_content(stored, study)
    return Differences(list(changes.values()), in_content=True) if changes and found != Differences() else found


def _genotype_conflicts(old: list[GenotypeFile], new: list[GenotypeFile]) -> list[str]:
    if len(old) != len(new):
        return [f"there were {len(old)} genotype files and now are {len(new)}"]
    # In order, since variants are numbered through the files.
    pairs = zip(old, new, strict=True)
    return [f"{now.path} has other content" for before, now in pairs if before.fingerprint != now.fingerprint]


def _compare_content(stored: Study, study: Study) -> Differences:
    """The arrays say whether the same is tested. The sources' fingerprints say which file is to blame."""
    old, new = stored.provenance.sources, study.provenance.sources
    if keywords := sorted(old.keys() ^ new.keys()):
        return Differences(
            [f"{key} was {'given and now is not' if key in old else 'not given and now is'}" for key in keywords]
        )
    changed = [
        f"{keyword}{f' ({now.path})' if now.path else ''} has other content"
        for keyword, now in new.items()
        if now.fingerprint != old[keyword].fingerprint
    ]
    # A requeued job may land on another kind of processor, which rounds what is read from the same file otherwise.
    before, after, rounding = stored.defining_arrays(), study.defining_arrays(), _READ if changed else _FITTED
    others = [name for name in sorted(before.keys() & after.keys()) if not _agree(before[name], after[name], rounding)]
    if changed:
        return Differences(changed, in_content=True) if others or before.keys() - after.keys() else Differences()
    if others and study.provenance.genotypes:
        # No fingerprint covers the IDs, alleles and sexes beside the genotypes.
        files = f"the variants or people listed beside {study.provenance.genotypes[0].path}, as in its .bim and .fam,"
        return Differences([f"{files} give other hypotheses (they differ in {', '.join(others)})"], in_content=True)
    if any("column_" not in name for name in others):
        warning = (
            "the inputs are the same, but this release makes other hypotheses of them than the one that began the "
            "run. The run goes on with the old ones; give a new output folder to get the corrected ones"
        )
        return Differences(warnings=[warning])
    return Differences()


def _agree(before: np.ndarray, now: np.ndarray, rounding: float) -> bool:
    """Whether two arrays are equal, for floats to within a relative `rounding`."""
    if before.shape != now.shape or not before.dtype.kind == now.dtype.kind == "f":
        return np.array_equal(before, now)
    if np.array_equal(before, now):  # which spares a large matrix the copies below
        return True
    # Values near zero carry the rounding of the larger ones that they were computed from.
    scale = np.abs(before).mean(where=np.isfinite(before)) if np.isfinite(before).any() else 0.0
    return np.allclose(before, now, rtol=rounding, atol=rounding / 100 * scale, equal_nan=True)


def locate(files: list[GenotypeFile], old_folder: str, folder: Place, places: Sequence[Path]) -> list[GenotypeFile]:
    """Find the genotype files by their content. `places` are folders or files that the user pointed to."""
    found = []
    for file in files:
        changed = None
        for candidate in _candidates(Path(file.path), old_folder, folder, places):
            try:
                if file_fingerprint(candidate) == file.fingerprint:
                    found.append(replace(file, path=os.path.abspath(candidate)))
                    break
            except OSError:
                continue
            if candidate.name == Path(file.path).name:
                changed = changed or candidate
        else:
            if changed:
                raise InputError(
                    f"{changed}: has other content than the run began with; restore it, "
                    "or point to the original with --genotypes"
                )
            raise InputError(f"{file.path}: is missing or unreadable; give its new folder with --genotypes")
    return found


def _candidates(path: Path, old_folder: str, folder: Place, places: Sequence[Path]) -> Iterator[Path]:
    """Where a genotype file may be now, the likeliest place first."""
    near = [place if place.is_dir() else place.parent for place in places]
    # A project that moved as a whole has its genotypes where they were, seen from the run folder.
    on_disk = isinstance(folder, Path) and os.path.isabs(old_folder)
    alongside = Path(os.path.abspath(f"{folder}/{os.path.relpath(path, old_folder)}")) if on_disk else path
    renamed = [other for place in near for other in sorted(place.glob(f"*{path.suffix}"))]
    stores = [place for place in places if place.suffix == path.suffix]  # of VCF Zarr, which are folders themselves
    yield from dict.fromkeys(
        [*(place / path.name for place in near), path, alongside, Path(path.name), *renamed, *stores]
    )
