"""Relatives: each chromosome's model takes as an offset the trait that the other chromosomes predict."""

import numpy as np

from deeptail.scans.common import Reading
from deeptail.scans.genome.selection import Selection
from deeptail.scans.regions.kinship import KinshipFit
from deeptail.scans.regions.records import Offsets
from deeptail.scans.traits.null_model import NullModel
from deeptail_storage.errors import InputError
from deeptail_storage.genotypes import genome
from deeptail_storage.genotypes.panel import Panel
from deeptail_storage.messages import Caution, examples
from deeptail_storage.samples.predictions import Predictions

_SURE = 4.0  # standard errors


def choose_offsets(
    predictions: Predictions, model: NullModel, selection: Selection, panel: Panel, log: Reading
) -> Offsets:
    """Give each group the predictions that leave out its chromosome. A group that spans several is skipped."""
    members = selection.members
    codes = genome.on_x(panel.chromosomes[selection.variants.row][members.index])
    changes = np.append(0, np.cumsum(np.diff(codes) != 0))
    ends = members.start, members.stop - 1
    spans = changes.take(ends[0], mode="clip") != changes.take(ends[1], mode="clip")
    selection.skip(spans, "it spans chromosomes, and each prediction of --pred leaves out only one")
    own, tested = codes.take(ends[0], mode="clip"), selection.groups.skip == ""
    needed = np.unique(own[tested])
    if (lacking := np.setdiff1d(needed, predictions.chromosomes)).size:
        raise InputError(
            f"{predictions.source}: it has no line for chromosome {examples(map(panel.labels.get, lacking), 8)}; "
            "give the whole file of step 1, or leave that chromosome out with --chr. "
            "If REGENIE had --nauto, give that number to --chr-set"
        )
    values = predictions.values[:, model.chosen]
    log.source("pred", predictions.source, predictions.chromosomes, values)
    _check_fit(values.mean(axis=0, dtype=float), model, predictions.source, log)
    rows = needed.searchsorted(own) * tested
    return Offsets(values[predictions.chromosomes.searchsorted(needed)], rows, model.design, {})


def kinship_offsets(fitted: KinshipFit, model: NullModel, selection: Selection, panel: Panel) -> Offsets:
    """Give each group the mixed model without its chromosome, or if it spans several that of its middle variant."""
    members = selection.members
    codes = panel.chromosomes[selection.variants.row][members.index]
    rows = fitted.rows_of(codes.take((members.start + members.stop) // 2, mode="clip"))
    return Offsets(fitted.offsets, rows, model.design, {} if model.fit.only_shuffled else fitted.calibration._asdict())


def _check_fit(predicted: np.ndarray, model: NullModel, source: str, log: Reading) -> None:
    """Check that the trait's slope on the predictions is near 1, and not that of another trait or another scale."""
    residual, variances, basis = model.fit.residual, model.fit.variances, model.fit.basis
    predicted = predicted - predicted.mean()
    if (information := variances @ predicted**2 - np.sum((predicted @ basis) ** 2)) <= 1e-9:
        log(Caution(f"{source}: its predictions add nothing to the covariates; check that step 1 ran to its end"))
        return
    slope, error = predicted @ residual / information, information**-0.5
    log(f"  the trait's slope on them is {slope:.2f} ± {error:.2f}, where 1 is right")
    if slope + _SURE * error < 0:
        raise InputError(
            f"{source}: its predictions fall as {model.trait} rises (the slope is {slope:.2f}); "
            "give the trait as step 1 had it, with the same label for the cases"
        )
    if slope + _SURE * error < 0.5:
        log(
            Caution(
                f"{source}: {model.trait} follows its predictions with the slope {slope:.2f}, where 1 is right, so "
                "they add noise; give the same trait, --rint and kind of trait as in step 1"
            )
        )
