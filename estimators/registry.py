"""Estimators by name."""

from deeptail.estimators.methods.base import Strategy
from deeptail.estimators.methods.exact import Exact
from deeptail.estimators.methods.importance import Importance
from deeptail.estimators.methods.plain import MonteCarlo
from deeptail.estimators.methods.routes import Auto
from deeptail.estimators.methods.splitting import Splitting
from deeptail.estimators.methods.tilting import CrossEntropy, Tilting
from deeptail.estimators.options import parse_choice
from deeptail.estimators.published.ce_mcmc import CrossEntropyMCMC
from deeptail.estimators.published.ce_multilevel import CrossEntropyMultilevel
from deeptail.estimators.published.imp import ImpAdaptive, ImpFixed
from deeptail.estimators.published.splitting_median import SplittingMedian

_OWN = (MonteCarlo, CrossEntropy, Importance, Tilting, Splitting, Exact)
_PUBLISHED = (CrossEntropyMCMC, CrossEntropyMultilevel, ImpFixed, ImpAdaptive, SplittingMedian)

ESTIMATORS: dict[str, type[Strategy]] = {strategy.name: strategy for strategy in (Auto, *_OWN, *_PUBLISHED)}


def get_strategy(estimator: str | Strategy) -> Strategy:
    return estimator if isinstance(estimator, Strategy) else parse_choice(estimator, ESTIMATORS, "estimator")
