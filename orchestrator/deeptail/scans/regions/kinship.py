"""``--kinship``: a mixed model of each trait, on a file of kinship or on the common variants of other chromosomes."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from deeptail_estimators.regression.kinship import GenomicKinship, Kinship
from deeptail_estimators.regression.mixed_model import Trait, fit_mixed_model, score_test
from deeptail_estimators.regression.score_variance import Calibration
from deeptail_storage.errors import InputError
from deeptail_storage.genotypes import genome
from deeptail_storage.genotypes.panel import Panel
from deeptail_storage.genotypes.source import Variants, pieces, spread
from deeptail_storage.messages import Caution, Say
from deeptail_storage.samples.kinship import Relationships, places_of
from deeptail_storage.samples.people import Samples

MAX_PEOPLE, MAX_VARIANTS, MIN_VARIANTS = 20_000, 20_000, 500
_COMMON, _CALLED = 0.05, 0.9
_PILOT_VARIANTS, _COUNTED_PEOPLE, _SAMPLED_VARIANTS = 4000, 2000, 200
_MAX_FOLDS = 40  # more chromosomes or scaffolds than this are left out in groups
_KEPT_PEOPLE = 50_000  # up to so many, everybody's dosages are kept for the next trait, in a byte each
_UNITS, _MISSING = 100, 255
_NOT_AUTOSOMES = genome.UNPLACED, genome.X, genome.Y, genome.PSEUDOAUTOSOMAL, genome.MT


class KinshipFit(NamedTuple):
    """One trait's mixed model. Its arrays have a place for each chosen person, in the order of the scan's genotypes."""

    chromosomes: np.ndarray  # the ascending codes of those that gave variants; none for a file
    offset_rows: np.ndarray  # the row of each
    offsets: np.ndarray  # the last row is for every other chromosome
    calibration: Calibration
    heritability: float
    variants: int  # 0 for a file

    def rows_of(self, codes: np.ndarray) -> np.ndarray:
        """The row of `offsets`, and of the calibration, for variants on these chromosomes."""
        places = np.where(np.isin(codes, self.chromosomes), self.chromosomes.searchsorted(codes), -1)
        return np.append(self.offset_rows, len(self.offsets) - 1)[places]


class Relatives:
    """Fits the traits of a scan of `panel`, which share the reading of genotypes.

    Kinship comes from the panel itself, or from what is `given`: other genotypes, or a file.
    """

    def __init__(self, panel: Panel, given: Panel | Relationships | None = None) -> None:
        self._panel = given if isinstance(given, Panel) else panel
        self._file = given if isinstance(given, Relationships) else None
        self._source, people = (panel if given is None else given).source, panel.people
        self._own = self._places = np.arange(len(people.ids))  # each person's place in `_panel`, and in the source
        if isinstance(given, Panel):
            samples = Samples(people.source, people.ids, people.families)
            self._own = self._places = places_of(given.people.source, given.people.ids, given.people.families, samples)
        elif given is not None:
            self._places = given.places
        self._last: tuple[np.ndarray, Kinship, np.ndarray] | None = None

    def known(self, measured: np.ndarray, say: Say) -> np.ndarray:
        """Mark the people whose kinship is known, as only they may be chosen. `measured` marks those with a trait."""
        known, total = self._places >= 0, int(measured.sum())
        lacking = f"{self._source} lacks {(measured & ~known).sum():,} of the {total:,} people with the trait"
        if (share := (measured & known).sum() / max(total, 1)) < 0.5 and total:
            raise InputError(f"{lacking}; give the kinship of these people, or choose those that it has with --keep")
        if share < 0.95 and total:
            say(Caution(f"{lacking}, so they are left out; make it again with all of them"))
        return known

    def fit(self, chosen: np.ndarray, trait: Trait, say: Say) -> KinshipFit | None:
        """The model of a trait of the `chosen` people, or None if kinship does not explain it or cannot be had."""
        if (self._places[chosen] < 0).any():
            raise ValueError("people were chosen whose kinship is not known")
        if (found := self._kinship(chosen, say)) is None:
            return None
        kinship, codes = found
        source = f"Kinship from {len(codes):,} common variants" if len(codes) else "Kinship"
        if not (evidence := score_test(trait, kinship)).is_enough:
            say(f"{source} does not explain the trait beyond chance (p = {evidence.p:.2f}), so it is not used")
            return None
        model, chromosomes = fit_mixed_model(trait, kinship), np.unique(codes)
        scale = " on the scale of liability" * trait.binary
        left_out = ", which leaves out the tested chromosome" * bool(len(codes))
        say(f"{source} gives a heritability of {model.heritability:.2f}{scale} in a mixed model{left_out}")
        folds = _folds(codes)[codes.searchsorted(chromosomes)]
        return KinshipFit(chromosomes, folds, model.offsets, model.calibration, model.heritability, len(codes))

    def _kinship(self, chosen: np.ndarray, say: Say) -> tuple[Kinship, np.ndarray] | None:
        """The kinship, and the chromosome of each of its variants."""
        if self._last is not None and np.array_equal(self._last[0], chosen):
            return self._last[1:]
        self._last, people = None, self._own[chosen]
        if self._file is not None:
            sample = _read_dosages(self._panel, common_variants(self._panel, _SAMPLED_VARIANTS, 1), people)
            self._last = chosen, Kinship(self._file.among(chosen), _as_floats(sample)), np.zeros(0, np.int32)
            return self._last[1:]
        if len(people) > MAX_PEOPLE:
            cause, remedy = f"there are over {MAX_PEOPLE:,} people", "--kinship FILE or --pred"
        else:
            rows = self._rows
            if _fewest_elsewhere(self._panel.chromosomes[rows]) >= MIN_VARIANTS:
                is_kept = len(self._panel.people.ids) <= _KEPT_PEOPLE
                dosages = self._dosages.take(people, axis=1) if is_kept else _read_dosages(self._panel, rows, people)
                varies = _still_common(dosages)
                if _fewest_elsewhere(codes := self._panel.chromosomes[rows[varies]]) >= MIN_VARIANTS:
                    self._last = chosen, GenomicKinship(_as_floats(dosages[varies]), _folds(codes)), codes
                    return self._last[1:]
            cause = (
                f"{self._source} has fewer than {MIN_VARIANTS} common variants beside those of the tested chromosome"
            )
            remedy = "--kinship-genotypes with variants of the whole genome, --kinship FILE or --pred"
        say(f"Relatives were not looked for, since {cause}; if there are any, give {remedy}")
        return None

    @cached_property
    def _rows(self) -> np.ndarray:
        return common_variants(self._panel, MAX_VARIANTS, MIN_VARIANTS)

    @cached_property
    def _dosages(self) -> np.ndarray:
        return _read_dosages(self._panel, self._rows, np.arange(len(self._panel.people.ids)))


def common_variants(panel: Panel, most: int, fewest: int) -> np.ndarray:
    """The rows of up to `most` common, well-called autosomal variants, spread over the genome and in its order.

    A sample of the variants shows how many must be read. If it shows that there are not the `fewest`, none is returned.
    """
    rows = np.flatnonzero(~np.isin(panel.chromosomes, _NOT_AUTOSOMES) & ~panel.failed)
    rows = rows[np.lexsort((panel.id_keys[rows], panel.places[rows], panel.chromosomes[rows]))]
    if not len(rows) or (fewest > 1 and _fewest_elsewhere(panel.chromosomes[rows]) < fewest):
        return rows[:0]
    people = spread(np.arange(len(panel.people.ids)), _COUNTED_PEOPLE)
    with panel.genotypes() as genotypes:

        def are_common(some: np.ndarray) -> np.ndarray:
            moments = genotypes.moments(Variants.as_stored(some), people)
            return (np.abs(moments.mean - 1) <= 1 - 2 * _COMMON) & (moments.called >= _CALLED * len(people))

        pilot = _evenly(rows, min(_PILOT_VARIANTS, 10 * most))
        found = pilot[are_common(pilot)]
        if (len(found) + 3 * np.sqrt(len(found)) + 3) * len(rows) / len(pilot) < fewest:
            return rows[:0]
        if len(found) < most and len(pilot) < len(rows) and (fewest > 1 or len(found)):
            wanted = _evenly(rows, most * len(pilot) // max(len(found), 1))
            found = wanted[are_common(wanted)]
    return _evenly(found, most)


def _evenly(rows: np.ndarray, count: int) -> np.ndarray:
    return rows if len(rows) <= count else rows[np.arange(count) * len(rows) // count]


def _folds(codes: np.ndarray) -> np.ndarray:
    """Number the ascending chromosomes of variants from 0. If they are many, neighbours share a number."""
    _, starts, numbers = np.unique(codes, return_index=True, return_inverse=True)
    if len(starts) <= _MAX_FOLDS:
        return numbers
    return np.unique(starts * _MAX_FOLDS // len(codes), return_inverse=True)[1][numbers]


def _fewest_elsewhere(codes: np.ndarray) -> int:
    return len(codes) - int(np.bincount(_folds(codes), minlength=1).max())


def _read_dosages(panel: Panel, rows: np.ndarray, people: np.ndarray) -> np.ndarray:
    """Dosages in hundredths, variants by people, who may be in any order."""
    found, order = np.empty((len(rows), len(people)), np.uint8), np.argsort(people)
    back = np.argsort(order)
    with panel.genotypes() as genotypes:
        for part in pieces(len(rows), len(people)):
            block = genotypes.dense(Variants.as_stored(rows[part]), people[order]) * _UNITS + 0.5
            found[part] = np.fmin(block, _MISSING).astype(np.uint8).take(back, axis=1)
    return found


def _as_floats(hundredths: np.ndarray) -> np.ndarray:
    return np.append(np.arange(_MISSING) / _UNITS, np.nan).astype(np.float32)[hundredths]


def _still_common(hundredths: np.ndarray) -> np.ndarray:
    """Mark the variants whose frequency is at least 1% among these people, who may be of one ancestry."""
    marks = []
    for part in pieces(*hundredths.shape):
        called = hundredths[part] != _MISSING
        means = (hundredths[part] * called).sum(axis=1) / np.maximum(called.sum(axis=1), 1) / _UNITS
        marks.append(np.abs(means - 1) <= 0.98)
    return np.concatenate(marks)
