"""Estimators by name."""

from deeptail_estimators.core.options import parse_choice
from deeptail_estimators.methods.base import Strategy
from deeptail_estimators.methods.exact import Exact
from deeptail_estimators.methods.importance import Importance
from deeptail_estimators.methods.plain import MonteCarlo
from deeptail_estimators.methods.routes import Auto
from deeptail_estimators.methods.splitting import Splitting
from deeptail_estimators.methods.tilting import CrossEntropy, Tilting
from deeptail_estimators.published.ce_mcmc import CrossEntropyMCMC
from deeptail_estimators.published.ce_multilevel import CrossEntropyMultilevel
from deeptail_estimators.published.imp import ImpAdaptive, ImpFixed
from deeptail_estimators.published.splitting_median import SplittingMedian

_OWN = (MonteCarlo, CrossEntropy, Importance, Tilting, Splitting, Exact)
_PUBLISHED = (CrossEntropyMCMC, CrossEntropyMultilevel, ImpFixed, ImpAdaptive, SplittingMedian)

ESTIMATORS: dict[str, type[Strategy]] = {strategy.name: strategy for strategy in (Auto, *_OWN, *_PUBLISHED)}


def get_strategy(estimator: str | Strategy) -> Strategy:
    return estimator if isinstance(estimator, Strategy) else parse_choice(estimator, ESTIMATORS, "estimator")
