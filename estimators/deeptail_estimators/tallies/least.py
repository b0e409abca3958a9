"""The tallies of association tests, whose statistic may be the least of several p-values.

Each batch compares its own draws, and batches count by their samples. The p-value of a least p-value jumps where two
statistics nearly tie. `jumps` is the variance of ln p from that, which further batches of the same size do not lessen.
"""

import math

import numpy as np

from deeptail_estimators.tallies.base import Summary, Tally
from deeptail_estimators.tallies.simple import FEW_EFFECTIVE_DRAWS, ROUNDING, UNEVEN_WEIGHTS, Known

RHOS = (0.0, 0.01, 0.04, 0.09, 0.25, 0.5, 1.0)
# For each ρ, the sum of its own p-value over the samples, and its observed value.
LOG_OWN = tuple(f"log_own_{rho:g}" for rho in RHOS)
OBSERVED = tuple(f"observed_{rho:g}" for rho in RHOS)
FEWEST_REPLICATES = 16


def _details(tally: Tally) -> dict[str, np.ndarray]:
    """The ρ with the smallest p-value (the lowest, on a tie) and its statistic. They are NaN for a test without ρ."""
    observed = np.array([tally[name] for name in OBSERVED])
    own = np.array([tally[name] for name in LOG_OWN])
    best = (own <= own.min(axis=0) + 1e-9).argmax(axis=0)
    statistic = observed[best, np.arange(len(tally))]
    known = statistic > -np.inf
    return {"best_rho": np.where(known, np.array(RHOS)[best], np.nan), "statistic": np.where(known, statistic, np.nan)}


class LeastKnown(Known):
    """An exact p-value of an association test, with each ρ's own p-value and observed value."""

    kind = "least_known"
    MAXIMA = (*Known.MAXIMA, *LOG_OWN, *OBSERVED)  # type: ignore[assignment]

    def summary(self) -> Summary:
        summary = super().summary()
        summary.details = _details(self)
        return summary


class LeastCounts(Tally):
    """The hits among plain draws of an association test. `variance` is the variance of the number of hits."""

    kind = "least_counts"
    SUMS = (*Tally.SUMS, "hits", "variance", "jumps")
    LOG_SUMS = LOG_OWN
    MAXIMA = OBSERVED

    def summary(self) -> Summary:
        hits, draws = self["hits"], self["samples"]
        with np.errstate(all="ignore"):
            p = np.nan_to_num(hits / draws)
            variance = self["variance"] + hits**2 * self["jumps"] / draws
            # As many binomial trials as would give the same variance.
            trials = np.fmin(draws, draws * hits * (1 - p) / variance)
            trials = np.where((hits > 0) & (hits < draws), trials, np.where(hits > 0, draws, draws / 3))
        summary = Summary.of_counts(p * trials, trials)
        summary.details = _details(self)
        return summary


class WeightedReplicates(Tally):
    """Independent weighted samples of the tail, by tilting or by splitting.

    `log_sum` sums the estimate over the replicates, and `log_variance` is the variance of that sum.
    """

    kind = "weighted_replicates"
    SUMS = (*Tally.SUMS, "groups", "effective", "jumps", "split")
    LOG_SUMS = ("log_sum", "log_variance", *LOG_OWN)
    MAXIMA = OBSERVED

    def summary(self) -> Summary:
        count = self["samples"]
        with np.errstate(all="ignore"):
            log_p = self["log_sum"] - np.log(count)
            se = np.sqrt(np.exp(self["log_variance"] - 2 * self["log_sum"]) + self["jumps"] / count + ROUNDING**2)
        uneven = self["effective"] < FEW_EFFECTIVE_DRAWS
        se = np.where(count < FEWEST_REPLICATES, math.inf, np.where(uneven, 2 * se, se))
        summary = Summary.of_logs(log_p, se, np.maximum(np.minimum(self["groups"], self["effective"] / 3) - 1, 4))
        # Only stored runs have this count, from rows that go by the name ``tilt``.
        summary.note[(self["split"] > 0) & ~summary.bound] = "no tilt covered the tail, so this is by splitting"
        summary.note[uneven & ~summary.bound] = UNEVEN_WEIGHTS
        summary.details = _details(self) | {"replicates": count, "effective_draws": self["effective"]}
        return summary
