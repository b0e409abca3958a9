"""Genome-wide scans whose p-values can only be simulated.

Names are imported on first use, so that ``import deeptail`` loads neither numba nor Dask.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from deeptail import allocation, estimators, extend, optimal, plots, scans
    from deeptail.api import merge, open_results, run
    from deeptail_estimators.aspu.hypothesis import AdaptiveSPU
    from deeptail_estimators.association.hypothesis import Association
    from deeptail_estimators.core.simulated import Simulated
    from deeptail_estimators.enrichment.hypothesis import Enrichment
    from deeptail_estimators.estimate import Estimate, estimate
    from deeptail_estimators.gaussian.gaussian_statistic import GaussianStatistic
    from deeptail_estimators.gaussian.normal_ratio import NormalRatio
    from deeptail_estimators.gaussian.quadratic_form import QuadraticForm
    from deeptail_estimators.permutation.hypothesis import TwoSample

__version__ = "0.2.0"

__all__ = [
    "AdaptiveSPU",
    "Association",
    "Enrichment",
    "Estimate",
    "GaussianStatistic",
    "NormalRatio",
    "QuadraticForm",
    "Simulated",
    "TwoSample",
    "allocation",
    "estimate",
    "estimators",
    "extend",
    "merge",
    "open_results",
    "optimal",
    "plots",
    "run",
    "scans",
]

_SUBPACKAGES = {"allocation", "estimators", "extend", "optimal", "plots", "scans"}
_HOMES = {
    "AdaptiveSPU": "deeptail_estimators.aspu.hypothesis",
    "Association": "deeptail_estimators.association.hypothesis",
    "Enrichment": "deeptail_estimators.enrichment.hypothesis",
    "Estimate": "deeptail_estimators.estimate",
    "GaussianStatistic": "deeptail_estimators.gaussian.gaussian_statistic",
    "NormalRatio": "deeptail_estimators.gaussian.normal_ratio",
    "QuadraticForm": "deeptail_estimators.gaussian.quadratic_form",
    "Simulated": "deeptail_estimators.core.simulated",
    "TwoSample": "deeptail_estimators.permutation.hypothesis",
    "estimate": "deeptail_estimators.estimate",
    "merge": "deeptail.api",
    "open_results": "deeptail.api",
    "run": "deeptail.api",
}


if not TYPE_CHECKING:  # or type checkers would accept any name

    def __getattr__(name: str) -> object:
        if name in _SUBPACKAGES:
            return import_module(f"deeptail.{name}")
        if name in _HOMES:
            return getattr(import_module(_HOMES[name]), name)
        raise AttributeError(f"module 'deeptail' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
