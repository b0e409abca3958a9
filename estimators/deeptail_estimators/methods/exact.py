"""``exact``: no simulation, where the null allows it."""

import math
from dataclasses import dataclass

import numpy as np

from deeptail_estimators.core.capabilities import Cost, Countable, Drawable, find_capability
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_estimators.methods.base import Estimator
from deeptail_estimators.tallies import Tally
from deeptail_estimators.tallies.simple import Known

LONGEST_SECONDS = 120


@dataclass(frozen=True)
class Exact(Estimator):
    """The p-value without simulation: by numerical inversion for quadratic forms, and by counting for permutations.

    >>> import deeptail as dt
    >>> round(dt.estimate(dt.QuadraticForm([1, 1], 92.1), estimator=dt.estimators.Exact()).log10_p)
    -20
    """

    name, needs = "exact", Countable

    def misfit(self, hypothesis: Hypothesis) -> str | None:
        seconds = self.cost(hypothesis).per_sample
        if seconds == math.inf:
            return "no exact method is known for a null of this kind and size"
        return f"counting would take about {seconds:.2g} seconds" if seconds > LONGEST_SECONDS else None

    def cost(self, hypothesis: Hypothesis) -> Cost:
        countable = find_capability(hypothesis, Countable)
        seconds = (
            0.0 if _certain_log_p(hypothesis) is not None else math.inf if countable is None else countable.exact_cost
        )
        return Cost(setup=5e-5, per_sample=seconds, smallest=1, draws_per_sample=0, relative_variance=0)

    def run(self, hypothesis: Hypothesis, samples: int, rng: np.random.Generator, limit: float = math.inf) -> Tally:
        certain = _certain_log_p(hypothesis)
        return Countable.of(hypothesis).exact_tally() if certain is None else Known.of(samples=1, log_p=certain)


def _certain_log_p(hypothesis: Hypothesis) -> float | None:
    return None if (null := find_capability(hypothesis, Drawable)) is None else null.certain_log_p
