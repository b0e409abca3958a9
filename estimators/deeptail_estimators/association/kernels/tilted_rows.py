"""Many tilts of `tilted_tables` at once. Each is a row of tilts by group, with scales of its own to start from."""

import numpy as np

from deeptail_estimators.association.kernels.carriers import Carriers
from deeptail_estimators.association.kernels.tilt_mixtures import score_state
from deeptail_estimators.association.kernels.tilted_tables import (
    Classes,
    Groups,
    balance,
    draw_state,
    expected_count,
    make_table,
)
from deeptail_estimators.jit.compile import kernel
from deeptail_estimators.jit.levels import copy
from deeptail_estimators.jit.random import STEP, mix


@kernel
def cumulants(classes: Classes, groups: Groups, tilts: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each tilt's cumulant, and each group's mean Σ r under it. The scales are updated in place."""
    t, found, means = make_table(classes, tilts.shape[1]), np.empty(len(tilts)), np.zeros(tilts.shape)
    for row in range(len(tilts)):
        copy(scales[row], t.scales.reshape(-1))
        found[row] = balance(classes, groups, tilts[row], t, 0.01)
        copy(t.scales.reshape(-1), scales[row])
        for g in range(tilts.shape[1]):
            for k in range(len(classes.values)):
                means[row, g] += expected_count(classes, groups, t, g, k) * classes.values[k]
    return found, means


@kernel
def draw(
    c: Carriers, classes: Classes, groups: Groups, tilts: np.ndarray, scales: np.ndarray, each: int, state: np.uint64
) -> tuple[np.ndarray, np.ndarray]:
    """Return the scores of `each` draws under every tilt, and their ln(null / proposal)."""
    t, scratch = make_table(classes, tilts.shape[1]), np.empty((2, len(classes.values)))
    scores, ratios = np.empty((len(tilts) * each, len(c.resting))), np.empty(len(tilts) * each)
    places, taken = np.empty(len(c.logits), np.int32), np.empty(len(c.pool), np.bool_)
    for row in range(len(tilts)):
        copy(scales[row], t.scales.reshape(-1))
        balance(classes, groups, tilts[row], t, 0.1)
        for number in range(row * each, (row + 1) * each):
            places[:], taken[:], state = -1, False, state + STEP
            ratios[number] = draw_state(
                c, classes, groups, t.chances, t.demand.copy(), scratch, taken, places, False, mix(state)
            )
            score_state(c, places, scores[number])
    return scores, ratios
