"""The share of a p-value that is ties with the observed value. With few carriers it is most of it."""

import numpy as np

from deeptail_estimators.association.statistics import Sample, Statistics

# An error of a tenth in the share moves no point of a QQ plot visibly.
DRAWS, FEWEST_HITS = 200, 8
# Limits in modelled seconds. A draw that costs more has so many events that ties are rare.
MAX_DRAW_SECONDS, MAX_LISTING_SECONDS = 2e-6, 5e-3


def tied_and_hit(forms: Statistics, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """Return masks of the draws that tie with the observed least p-value, and of those at least as extreme."""
    values, weights = forms.values(sample.sums), np.exp(sample.log_weights - sample.log_weights.max())
    # A correction that lowers the observed value, but past no other, leaves the ties those of the unshuffled data.
    passed = ((values >= forms.targets[:, None]) & (values < (forms.unshuffled - forms.margins)[:, None])).any(axis=1)
    edges = np.where(passed, forms.observed, np.maximum(forms.observed, forms.unshuffled))
    equal = np.abs(values - edges[:, None]) <= forms.margins[:, None]
    if len(forms) == 1:
        return equal[0], values[0] >= forms.targets[0]
    least, own = np.full(len(weights), np.inf), np.empty(len(forms))
    for form, row in enumerate(values):
        order = np.argsort(-row)
        tails = np.append(0, np.cumsum(weights[order]))
        reached = tails[
            np.searchsorted(-row[order], -np.append(row - forms.margins[form], forms.targets[form]), "right")
        ]
        least, own[form] = np.minimum(least, reached[:-1]), reached[-1]
    low, high = own.min() * (1 - 1e-9), own.min() * (1 + 1e-9)
    return equal[own <= high].any(axis=0) & (least >= low), least <= high


def share(sample: Sample, tied: np.ndarray, hit: np.ndarray) -> float:
    """Return the share of the hits' weight that belongs to tied draws."""
    if not hit.any():
        return 0.0
    weights = np.exp(sample.log_weights[hit] - sample.log_weights[hit].max())
    return float(weights[tied[hit]].sum() / weights.sum())
