"""What to derive your own hypothesis, estimator, tally or allocator from."""

from deeptail.allocation.own import Allocator, Evidence
from deeptail.estimators.capabilities import Cost, Countable, Drawable, Splittable, Tiltable
from deeptail.estimators.hypotheses.base import Hypothesis
from deeptail.estimators.methods.base import Estimator
from deeptail.estimators.tallies import Summary, Tally

__all__ = [
    "Allocator",
    "Cost",
    "Countable",
    "Drawable",
    "Estimator",
    "Evidence",
    "Hypothesis",
    "Splittable",
    "Summary",
    "Tally",
    "Tiltable",
]
