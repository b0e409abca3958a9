"""Tallies, by the kind under which checkpoints store them."""

from deeptail_estimators.tallies.base import Summary, Tally
from deeptail_estimators.tallies.least import LeastCounts, LeastKnown, WeightedReplicates
from deeptail_estimators.tallies.published import FittedWeights, ImpWeights, MedianRuns
from deeptail_estimators.tallies.replicates import Replicates
from deeptail_estimators.tallies.shuffled_spu import PowerCounts, PowerKnown, PowerReplicates
from deeptail_estimators.tallies.simple import CappedWeights, Counts, Known, Weights
from deeptail_estimators.tallies.spu import SpuCounts, SpuWeights

__all__ = ["TALLIES", "Summary", "Tally"]

# Checkpoints refer to a kind by its position here, so a new one goes at the end.
TALLIES: dict[str, type[Tally]] = {
    tally.kind: tally
    for tally in (
        Counts,
        Weights,
        Known,
        Replicates,
        SpuCounts,
        SpuWeights,
        FittedWeights,
        ImpWeights,
        MedianRuns,
        LeastCounts,
        LeastKnown,
        WeightedReplicates,
        CappedWeights,
        PowerCounts,
        PowerKnown,
        PowerReplicates,
    )
}
