"""The base classes of your own hypothesis, estimator, tally or allocator."""

from deeptail.engine.allocation.custom import Allocator, Evidence
from deeptail_estimators.core.capabilities import Cost, Countable, Drawable, Splittable, Tiltable
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_estimators.methods.base import Estimator
from deeptail_estimators.tallies import Summary, Tally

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
