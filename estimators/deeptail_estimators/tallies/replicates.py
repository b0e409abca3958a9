"""The tally of independent replicates: those of multilevel splitting, and of tilting a gene set."""

import numpy as np

from deeptail_estimators.tallies.base import Summary, Tally
from deeptail_estimators.tallies.simple import ROUNDING, log_moments

FEWEST_REPLICATES = 16
SIDES = ("near", "far")
# Replicates agree as they should when the variance of their logarithms is that of independent particles.
POOR_MIXING = 8


class Replicates(Tally):
    """Moments of independent, unbiased estimates of p, apart for the observed (near) and the opposite (far) tail."""

    kind = "replicates"
    SUMS = (
        *Tally.SUMS,
        "accepted",
        "stalled",
        "inverse_particles",
        *(f"{side}_{moment}" for side in SIDES for moment in ("logs", "squared_logs")),
    )
    LOG_SUMS = tuple(f"{side}_{moment}" for side in SIDES for moment in ("log_sum", "log_sum_squares"))

    @classmethod
    def of_logs(
        cls, logs: list[np.ndarray], draws: int, accepted: int, particles: np.ndarray, stalled: int = 0
    ) -> "Replicates":
        """Tally a batch. `logs` has the replicates' ln p for each tail, and `particles` their population sizes."""
        columns = {"inverse_particles": (1 / particles).sum()}
        for side, values in zip(SIDES, logs, strict=False):
            columns[f"{side}_logs"], columns[f"{side}_squared_logs"] = values.sum(), values @ values
            columns[f"{side}_log_sum"], columns[f"{side}_log_sum_squares"] = log_moments(values)
        return cls.of(draws=draws, samples=len(logs[0]), accepted=accepted, stalled=stalled, **columns)

    def summary(self) -> Summary:
        count = self["samples"]
        with np.errstate(all="ignore"):
            (near, near_variance, near_excess), (far, far_variance, far_excess) = (self._side(side) for side in SIDES)
            log_p = np.logaddexp(near, far)
            near_share, far_share = np.exp(near - log_p), np.exp(far - log_p)
            se = np.sqrt(near_share**2 * near_variance + far_share**2 * far_variance + ROUNDING**2)
            disagreement = near_share * near_excess + far_share * far_excess
            details = {
                "replicates": count,
                "disagreement": disagreement,
                "acceptance_rate": self["accepted"] / self["draws"],
            }
        poor = disagreement > POOR_MIXING
        se = np.where(count < FEWEST_REPLICATES, np.inf, np.where(poor, 2 * se, se))
        # The floor on the variance does part of the work of Student's correction.
        summary = Summary.of_logs(log_p, se, 2 * count - 2)
        summary.note[poor] = "replicates disagree more than well-mixed particles do, so the interval is widened"
        summary.note[summary.bound] = f"an estimate needs draws for at least {FEWEST_REPLICATES} replicates"
        stalled = (self["stalled"] > 0) & ~summary.bound
        summary.bound[stalled], summary.low[stalled] = True, -np.inf
        summary.note[stalled] = "the statistic stopped rising short of the observed value, which may be out of reach"
        summary.details = details
        return summary

    def _side(self, side: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """ln P(side), its variance, and how many times more the replicates vary than under perfect mixing.

        The mean of the replicates is unbiased however poorly particles mix, but is ruled by the largest when the
        variance s² of their logarithms is large. A replicate is a product over many levels, hence log-normal, and
        then mean(ln) + s²/2 takes over. That fails if particles mix poorly, as when some replicates find a part of
        the tail and others do not. The mean then stands, with its own error once enough replicates carry it.
        """
        count, log_sum = self["samples"], self[f"{side}_log_sum"]
        centre = self[f"{side}_logs"] / count
        spread = np.maximum(self[f"{side}_squared_logs"] - count * centre**2, 0) / (count - 1)
        # Each halving of independent particles adds 1 / particles to s². A smaller spread is chance, so it is moved
        # half way to that.
        per_level = self["inverse_particles"] / count
        ideal = np.abs(centre) / np.log(2) * per_level
        assumed = np.maximum(spread, (spread + ideal) / 2)
        log_normal_variance = assumed / count + assumed**2 / (2 * (count - 1))
        seen_variance = (count * np.exp(self[f"{side}_log_sum_squares"] - 2 * log_sum) - 1) / (count - 1)
        excess = spread / (ideal + per_level)
        poor = excess > POOR_MIXING
        averaged = (np.expm1(spread) < count / 8) | poor
        log_p = np.where(averaged, log_sum - np.log(count), centre + spread / 2)
        variance = np.where(averaged, np.maximum(seen_variance, log_normal_variance), log_normal_variance)
        variance = np.where(poor & (seen_variance < 1 / FEWEST_REPLICATES - 1 / count), seen_variance, variance)
        present = np.isfinite(log_sum)
        return np.where(present, log_p, -np.inf), np.where(present, variance, 0), excess
