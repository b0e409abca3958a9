"""The estimators as objects, whose keywords are their options: ``Splitting(particles=256)``."""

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
