"""Genome-wide scans whose p-values can only be simulated.

Names are imported on first use, so that ``import deeptail`` loads neither numba nor Dask.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from deeptail import allocation, estimators, extend, optimal, plots, scans
    from deeptail.api import merge, open_results, run
    from deeptail.estimators.estimate import Estimate, estimate
    from deeptail.estimators.hypotheses.adaptive_spu import AdaptiveSPU
    from deeptail.estimators.hypotheses.association import Association
    from deeptail.estimators.hypotheses.enrichment import Enrichment
    from deeptail.estimators.hypotheses.gaussian_statistic import GaussianStatistic
    from deeptail.estimators.hypotheses.normal_ratio import NormalRatio
    from deeptail.estimators.hypotheses.quadratic_form import QuadraticForm
    from deeptail.estimators.hypotheses.simulated import Simulated
    from deeptail.estimators.hypotheses.two_sample import TwoSample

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
    "AdaptiveSPU": "estimators.hypotheses.adaptive_spu",
    "Association": "estimators.hypotheses.association",
    "Enrichment": "estimators.hypotheses.enrichment",
    "Estimate": "estimators.estimate",
    "GaussianStatistic": "estimators.hypotheses.gaussian_statistic",
    "NormalRatio": "estimators.hypotheses.normal_ratio",
    "QuadraticForm": "estimators.hypotheses.quadratic_form",
    "Simulated": "estimators.hypotheses.simulated",
    "TwoSample": "estimators.hypotheses.two_sample",
    "estimate": "estimators.estimate",
    "merge": "api",
    "open_results": "api",
    "run": "api",
}


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"deeptail.{name}")
    if name in _HOMES:
        return getattr(import_module(f"deeptail.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'deeptail' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
