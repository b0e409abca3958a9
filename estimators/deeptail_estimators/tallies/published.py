"""The tallies of the published estimators, with the diagnostics that widen an interval or leave only a bound."""

import math
from typing import Self

import numpy as np
from scipy import special

from deeptail_estimators.tallies.base import Summary, Tally
from deeptail_estimators.tallies.simple import UNEVEN_WEIGHTS, Weights, has_uneven_weights, weighted_mean, widen_error
from deeptail_estimators.tallies.spu import POWERS, SpuWeights

# Below this many effective draws an estimate is often too small by orders of magnitude, which no interval shows.
FEWEST_EFFECTIVE, FEWEST_EFFECTIVE_IMP = 8, 25
# The share of a chain's variance between its segments at which the interval is widened, and at which it is a bound.
SLOW_DRIFT, STUCK_DRIFT = 0.3, 0.6
# The same for the second moment of the tail over that of the proposal.
WIDE_SPREAD, LOST_SPREAD = 1.5, 2.2
FEWEST_FITTED = 30


def _add_note(summary: Summary, rows: np.ndarray, note: str) -> None:
    rows = rows & ~summary.bound
    summary.note[rows] = [f"{old}; {note}" if old else note for old in summary.note[rows]]


def _set_upper_limit(summary: Summary, log_ceiling: np.ndarray, remedy: str) -> None:
    """Where there is no estimate, give the upper limit that needs no simulation."""
    rows = summary.bound & np.isfinite(log_ceiling)
    summary.log_p[rows] = summary.high[rows] = np.minimum(log_ceiling[rows], 0)
    summary.note[rows] = f"a few draws carry all the weight, so only an upper limit is known; {remedy}"


class FittedWeights(Weights):
    """Importance weights of `scored` draws from a proposal that each batch fitted anew.

    `unseen` (the share of the tail that a chain visited and the proposal did not), `drift`, `spread` and `sparsity`
    (1 / the effective points of a multilevel fit) are summed with `scored` as their weight.
    """

    kind = "fitted_weights"
    SUMS = (*Tally.SUMS, "scored", "unseen", "drift", "sparsity", "spread", "moves", "accepted")
    MAXIMA = (*Weights.MAXIMA, "log_ceiling")  # type: ignore[assignment]

    def summary(self) -> Summary:
        scored = self["scored"]
        log_p, se, effective = weighted_mean(self["log_sum"], self["log_sum_squares"], scored)
        with np.errstate(all="ignore"):
            largest = np.exp(self["log_largest"] - self["log_sum"])
            unseen, drift, sparsity, spread = (
                self[name] / scored for name in ("unseen", "drift", "sparsity", "spread")
            )
            missed = -np.log1p(-np.minimum(unseen, 1))
            details = {
                "effective_draws": effective,
                "largest_weight_share": largest,
                "unseen_share": np.where(self["moves"] > 0, unseen, np.nan),
                "spread": spread,
                "chain_drift": np.where(self["moves"] > 0, drift, np.nan),
                "acceptance_rate": self["accepted"] / self["moves"],
                "effective_fit_draws": np.where(sparsity > 0, 1 / sparsity, np.nan),
            }
        slow, sparse, stuck = drift > SLOW_DRIFT, sparsity > 1 / FEWEST_FITTED, drift > STUCK_DRIFT
        narrow, lost = spread > WIDE_SPREAD, spread > LOST_SPREAD
        error = np.hypot(widen_error(se, effective, largest) * np.where(slow | sparse | narrow, 2, 1), missed)
        error[stuck | lost | (effective < FEWEST_EFFECTIVE)] = np.inf
        summary = Summary.of_logs(log_p, error, np.maximum(effective - 1, 1))
        _add_note(summary, has_uneven_weights(effective, largest), UNEVEN_WEIGHTS)
        _add_note(summary, slow, "the chain mixes slowly, so the interval is widened")
        _add_note(summary, sparse, "the proposal was fitted to a few heavy draws, so the interval is widened")
        _add_note(
            summary, narrow | (missed > 2 * se), "the proposal misses part of the tail, so the interval is widened"
        )
        _set_upper_limit(summary, self["log_ceiling"], "use ce")
        summary.note[lost] = "the proposal is far narrower than the tail, so only an upper limit is known; use ce"
        summary.note[stuck] = "the chain has not mixed, so only an upper limit is known; use another sampler, or ce"
        summary.details = details
        return summary


class ImpWeights(SpuWeights):
    """The draws of IMP, which give the powers' own p-values and the multiplicity at once.

    `leeway` is how far the logarithm of the multiplicity may be off because the draws did not reach some powers'
    critical values, summed over the batches with the weights `weight`. `log_published` sums the importance weights of
    the paper's own estimate, to which no limits are applied.
    """

    kind = "imp_weights"
    SUMS = (*SpuWeights.SUMS, "leeway")
    LOG_SUMS = (*SpuWeights.LOG_SUMS, "log_published")
    MAXIMA = (*SpuWeights.MAXIMA, "log_check_1", "log_check_2", "log_ceiling")

    def summary(self) -> Summary:
        found = super().summary()
        each = np.array([found.details[f"log10_p_spu_{power}"] for power in POWERS]) * math.log(10)
        each[np.isnan(each)] = np.inf
        checks = np.array([self["log_check_1"], self["log_check_2"]])
        checked = np.vstack([np.where(np.isfinite(checks), checks, each[:2]), each[2:]])
        with np.errstate(all="ignore"):
            leeway, discrepancy = self["leeway"] / self["weight"], np.abs(checked.min(axis=0) - each.min(axis=0))
            published = (self["log_published"] - np.log(self["weight"])) / math.log(10)
            missed = discrepancy > 2 * found.se
            error = np.sqrt(found.se**2 + (leeway / 2) ** 2 + np.where(missed, discrepancy, 0) ** 2)
        # A share above 1 is that of a draw at the peak of the tail, which the draws have then not come near.
        few, unvisited = (
            found.details["effective_draws"] < FEWEST_EFFECTIVE_IMP,
            found.details["largest_weight_share"] > 1,
        )
        error[few | unvisited] = np.inf
        summary = Summary.of_logs(found.log_p, error)
        summary.note[~summary.bound] = found.note[~summary.bound]
        _add_note(summary, leeway > found.se, "the draws do not reach every power's tail, so the interval is widened")
        _add_note(summary, missed, "power 1 or 2 disagrees with its exact p-value, so the interval is widened")
        _set_upper_limit(summary, self["log_ceiling"], "use imp")
        summary.details = found.details | {"log10_p_published": published}
        return summary


class MedianRuns(Tally):
    """The runs of ``splitting-median``: moments of their ln p, and sums of the paper's variance and of tied levels."""

    kind = "median_runs"
    SUMS = (*Tally.SUMS, "accepted", "levels", "logs", "squared_logs", "variance", "ties", "alpha")

    @classmethod
    def of_sides(cls, sides: np.ndarray, per_level: float, alpha: float) -> Self:
        """One run, from a row for each side: ln p, the levels, and the tied ones."""
        logs, levels, ties = sides.T
        log_p = float(np.logaddexp.reduce(logs))
        shares = np.exp(logs - log_p)
        return cls.of(
            samples=1,
            levels=shares @ levels,
            logs=log_p,
            squared_logs=log_p**2,
            variance=per_level * (shares**2 @ levels),
            ties=shares @ ties,
            alpha=alpha,
        )

    def summary(self) -> Summary:
        """The paper's error, or that seen between the runs if it is larger, and an allowance for bias.

        More runs do not remove a bias. It grows with the levels, as the paper's variance does, and is reckoned in
        that unit: up to 1 for levels that fall on ties, about 0.6 / alpha for too few swaps, and half of any excess
        variance, since poorly mixed runs are right on average and so too low in their logarithm.
        """
        runs = self["samples"]
        with np.errstate(all="ignore"):
            log_p, formula, alpha = (self[name] / runs for name in ("logs", "variance", "alpha"))
            seen = np.where(runs > 1, np.maximum(self["squared_logs"] - runs * log_p**2, 0) / (runs - 1), np.nan)
            poor = seen / formula > np.maximum(special.chdtri(np.maximum(runs - 1, 1), 0.01) / (runs - 1), 1.3)
            tied = self["ties"] / self["levels"]
            bias = formula * (0.1 + 0.7 * tied + 0.6 * np.maximum(1 / alpha - 1, 0))
            bias += np.where(poor, (seen - formula) / 2, 0)
            sampling = np.sqrt(np.fmax(seen, formula) / runs)
            details = {
                "replicates": runs,
                "levels": self["levels"] / runs,
                "tied_share": tied,
                "disagreement": seen / formula,
                "acceptance_rate": self["accepted"] / self["draws"],
                "log10_p_se_published": np.sqrt(formula / runs) / math.log(10),
            }
        summary = Summary.of_logs(log_p, np.hypot(sampling, bias), np.where(poor, runs - 1, np.inf))
        # The interval has all of the allowance. The error has at most as much as doubles it, or no number of runs
        # would reach a tight precision.
        summary.se = np.where(summary.bound, np.inf, np.minimum(summary.se, 2 * sampling))
        _add_note(summary, poor, "runs disagree more than well-mixed particles do, so the interval is widened")
        _add_note(summary, alpha < 1 - 1e-9, "alpha is under 1, so the interval is widened for poor mixing")
        _add_note(summary, bias > sampling, "the method's bias may exceed its random error; use splitting")
        summary.note[summary.bound] = "splitting-median needs the draws for at least one whole run"
        summary.details = details
        return summary
