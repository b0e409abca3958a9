"""The least p-value of normal scores of rank two, by integrating over their angle. No code is shared with deeptail."""

import math

import numpy as np
from scipy import optimize, special

from deeptail_estimators.gaussian.normal_scores import normal_scores
from tests.cases import Case

RHOS = np.array([0, 0.01, 0.04, 0.09, 0.25, 0.5, 1])
ANGLES = (np.arange(8000) + 0.5) * math.pi / 8000


def forms(scores, weights):
    """A row for each block and ρ, from a column of scores for each draw."""
    return np.vstack([np.outer(1 - RHOS, w**2 @ scores**2) + np.outer(RHOS, (w @ scores) ** 2) for w in weights])


def least_form_log10_p(factor, x, weights):
    """The scores are factor·x. Along each direction of the plane, the squared radius has the tail exp(−r²/2)."""
    along = forms(factor @ [np.cos(ANGLES), np.sin(ANGLES)], weights)

    def log_tail(radii):
        return special.logsumexp(-radii / 2) - math.log(len(ANGLES))

    observed = forms(factor @ x[:, None], weights)[:, 0]
    least = min(log_tail(value / row) for value, row in zip(observed, along, strict=True))
    critical = [
        optimize.brentq(lambda value, row=row: log_tail(value / row) - least, 0, row.max() * (1 - 2 * least))
        for row in along
    ]
    return log_tail((np.array(critical)[:, None] / along).min(axis=0)) / math.log(10)


def least_form_cases(count, seed, depths=(0.3, 100)):
    """Genes of two haplotypes, with one to three blocks that overlap."""
    rng = np.random.default_rng(seed)
    for number in range(count):
        size = rng.integers(2, 12)
        factor = rng.normal(rng.uniform(0, 1), 1, (size, 2)) * rng.lognormal(0, 0.5, (size, 1))
        weights = rng.lognormal(0, 0.7, (1 + number % 3, size))
        weights[1:, 2:] *= rng.random((len(weights) - 1, size - 2)) < 0.5
        depth, angle = math.exp(rng.uniform(*np.log(depths))), rng.uniform(0, math.pi)
        x = math.sqrt(2 * math.log(10) * depth) * np.array([math.cos(angle), math.sin(angle)])
        hypothesis = normal_scores(factor @ x, factor @ factor.T, weights, "skato")
        yield Case(f"{len(weights)} blocks of {size}", hypothesis, least_form_log10_p(factor, x, weights))
