"""``--pred``: each chromosome's model takes as an offset the trait that the other chromosomes predict."""

import numpy as np

from deeptail.scans.common import Reading
from deeptail.scans.genome.selection import Selection
from deeptail.scans.traits.null_model import NullModel
from deeptail_storage.errors import InputError
from deeptail_storage.genotypes import genome
from deeptail_storage.genotypes.panel import Panel
from deeptail_storage.messages import Caution, examples
from deeptail_storage.samples.predictions import Predictions

_SURE = 4.0  # standard errors


def offset_arrays(
    predictions: Predictions, model: NullModel, selection: Selection, panel: Panel, log: Reading
) -> dict[str, np.ndarray]:
    """What the study keeps. Each group gets its ``offset_row``, or is skipped if none leaves out all its variants."""
    groups, codes = selection.hypotheses, genome.on_x(panel.chromosomes[selection.rows][selection.shared["members"]])
    changes = np.append(0, np.cumsum(np.diff(codes) != 0))
    ends = groups["member_start"], groups["member_stop"] - 1
    spans = changes.take(ends[0], mode="clip") != changes.take(ends[1], mode="clip")
    selection.skip(spans, "it spans chromosomes, and each prediction of --pred leaves out only one")
    own, tested = codes.take(ends[0], mode="clip"), groups["skip"] == ""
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
    groups["offset_row"] = needed.searchsorted(own) * tested
    offsets = {"offsets": values[predictions.chromosomes.searchsorted(needed)]}
    return offsets | {"design": model.design} if model.binary else offsets


def _check_fit(predicted: np.ndarray, model: NullModel, source: str, log: Reading) -> None:
    """An offset has the slope 1. One that is far smaller shows predictions of something else, or on another scale."""
    residual, variances, basis = (model.arrays[name] for name in ("residual", "variances", "basis"))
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
