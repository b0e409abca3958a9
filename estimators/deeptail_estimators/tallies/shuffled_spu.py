"""The tallies of aSPU under a shuffled trait. They are those of a least p-value, with columns for each power."""

import math

import numpy as np

from deeptail_estimators.tallies.base import Summary, Tally
from deeptail_estimators.tallies.least import LeastCounts, LeastKnown, WeightedReplicates
from deeptail_estimators.tallies.spu import POWERS

# For each power, the sum of its own p-value over the samples, and its observed value.
_LOG_OWN = tuple(f"log_own_spu_{power}" for power in POWERS)
_OBSERVED = tuple(f"observed_spu_{power}" for power in POWERS)


class _WithPowers(Tally):
    """Adds the power with the smallest p-value (the lowest, on a tie) and its statistic to a summary."""

    def summary(self) -> Summary:
        summary, observed = super().summary(), np.array([self[name] for name in _OBSERVED])
        tested = observed > -np.inf
        own = np.where(tested, [self[name] for name in _LOG_OWN], np.inf)
        best = (own <= own.min(axis=0) + 1e-9).argmax(axis=0), np.arange(len(self))
        del summary.details["best_rho"]
        summary.details["best_power"] = np.where(tested[best], np.array(POWERS)[best[0]], math.nan)
        summary.details["statistic"] = np.where(tested[best], observed[best], math.nan)
        return summary


class PowerKnown(_WithPowers, LeastKnown):
    kind = "power_known"
    MAXIMA = (*LeastKnown.MAXIMA, *_LOG_OWN, *_OBSERVED)  # type: ignore[assignment]


class PowerCounts(_WithPowers, LeastCounts):
    kind = "power_counts"
    LOG_SUMS = (*LeastCounts.LOG_SUMS, *_LOG_OWN)
    MAXIMA = (*LeastCounts.MAXIMA, *_OBSERVED)


class PowerReplicates(_WithPowers, WeightedReplicates):
    kind = "power_replicates"
    LOG_SUMS = (*WeightedReplicates.LOG_SUMS, *_LOG_OWN)
    MAXIMA = (*WeightedReplicates.MAXIMA, *_OBSERVED)
