"""The proposal of ``ce`` for a ratio of normals.

Only the denominator is drawn: given that, the chance that the numerator puts the point inside a wedge is a normal
tail. The normal proposal of least cross-entropy has the mean and variance of the denominator inside the wedge. Deep in
the tail that distribution falls off exponentially, more slowly than any normal, so a share of the draws comes from a
Laplace distribution. No log-concave density has heavier tails than that, which bounds the weights.
"""

import math
from collections.abc import Sequence

import numpy as np

from deeptail_estimators.gaussian.wedges import Wedge

LAPLACE_SHARE = 0.2


def ratio_log_weights(wedges: Sequence[Wedge], samples: int, rng: np.random.Generator) -> np.ndarray:
    """The log importance weights of `samples` draws. Each draw is used in every wedge, and its weights are added."""
    u = rng.standard_normal(samples)
    wide = rng.random(samples) < LAPLACE_SHARE
    u[wide] = rng.laplace(size=np.count_nonzero(wide))
    density = (1 - LAPLACE_SHARE) * np.exp(-u * u / 2) / math.sqrt(2 * math.pi) + LAPLACE_SHARE * np.exp(-abs(u)) / 2
    terms = []
    for wedge in wedges:
        mean, sd = _moments(wedge)
        terms.append(wedge.log_marginal(mean + sd * u) + math.log(sd))
    return np.logaddexp.reduce(terms) - np.log(density)


def _moments(wedge: Wedge) -> tuple[float, float]:
    """The mean and standard deviation of the denominator's coordinate inside the wedge."""
    nodes, log_shares = wedge.quadrature
    shares = np.exp(log_shares - log_shares.max())
    nodes, shares = nodes[shares > 0], shares[shares > 0] / shares.sum()
    mean = float(shares @ nodes)
    # In units of the mean deviation, since the squares of a thin wedge's coordinates underflow.
    unit = float(shares @ abs(nodes - mean)) or 1e-300
    return mean, unit * max(math.sqrt(shares @ ((nodes - mean) / unit) ** 2), 1)
