"""One hypothesis: null models, estimators, tallies and compiled kernels.

The public names are the estimators as objects, whose keywords are their options: ``Splitting(particles=256)``.
"""

from importlib import import_module
from typing import Any

__all__ = [
    "Auto",
    "CrossEntropy",
    "CrossEntropyMCMC",
    "CrossEntropyMultilevel",
    "Exact",
    "ImpAdaptive",
    "ImpFixed",
    "Importance",
    "MonteCarlo",
    "Splitting",
    "SplittingMedian",
    "Tilting",
]


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(import_module("deeptail.estimators.registry"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
