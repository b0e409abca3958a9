"""Allocators that spend a whole budget."""

import math
from dataclasses import dataclass

import numpy as np

from deeptail.engine.allocation.assessment import Assessment
from deeptail.engine.allocation.base import Decisions, Plan
from deeptail.engine.allocation.budget import first_round, max_draws
from deeptail.engine.allocation.posterior import ConfidenceLimits
from deeptail.engine.allocation.published.base import Published, next_round_draws, plan_by_weight
from deeptail.engine.ledger import ACTIVE, Ledger
from deeptail.engine.settings import Settings
from deeptail_estimators.methods.base import FIRST_DRAWS


@dataclass(frozen=True)
class Naive(Published):
    """Gives every hypothesis the same number of draws: its share of ``budget``, up to ``max_draws``.

    >>> import deeptail as dt
    >>> two = {"small": dt.QuadraticForm([1, 1], 14), "large": dt.QuadraticForm([1, 1], 1)}
    >>> allocator = dt.allocation.Naive()
    >>> results = dt.run(two, allocator=allocator, procedures="bh", budget=5000, workers=1)
    >>> results["rejected"].sel(hypothesis=["small", "large"]).values.ravel().tolist()
    [True, False]
    """

    name = "naive"
    needs_one_of = ("budget", "max_draws")

    def plan(self, ledger: Ledger, settings: Settings) -> Plan | None:
        each = min((settings.budget or math.inf) / max(ledger.tests, 1), max_draws(ledger, settings))
        # The first round is short, because work can be cut into batches only once its cost is known.
        if first := first_round(ledger, settings, min(each, FIRST_DRAWS)):
            return first
        rows = np.flatnonzero((ledger.state == ACTIVE) & (ledger.draws < int(each)))
        lacking = int(each) - ledger.draws[rows]
        return plan_by_weight(ledger, settings, rows, lacking, lacking.sum())


@dataclass(frozen=True, kw_only=True)
class QuickMMCTest(Published):
    """Gandy and Hahn (2017): the budget is spent in equal rounds, each split by the weights min(r, 1 - r).

    r is how often the procedure rejects a hypothesis among `repeats` draws from the posterior, and the hypothesis is
    rejected where r > ½. The first round is uniform, as is any in which all weights are zero. Under several
    procedures, which the paper does not treat, the largest weight counts.

    Args:
        rounds: The number of rounds.
        repeats: The draws from the posterior from which r is estimated.

    >>> import deeptail as dt
    >>> two = {"small": dt.QuadraticForm([1, 1], 14), "large": dt.QuadraticForm([1, 1], 1)}
    >>> allocator = dt.allocation.QuickMMCTest(rounds=3)
    >>> results = dt.run(two, allocator=allocator, procedures="bh", budget=5000, workers=1)
    >>> results["rejected"].sel(hypothesis=["small", "large"]).values.ravel().tolist()
    [True, False]
    """

    name = "quickmmctest"
    needs_one_of = ("budget",)

    rounds: int = 10
    repeats: int = 1000

    def plan(self, ledger: Ledger, settings: Settings) -> Plan | None:
        size = (settings.budget or 0) / self.rounds
        if first := first_round(ledger, settings, size / max(ledger.tests, 1)):
            return first
        total = next_round_draws(ledger, np.full(self.rounds, size))
        if total < 1:
            return None
        # Outside limits this wide, a decision would hardly ever turn in any of the repeats.
        assessment = Assessment(ledger, settings, ConfidenceLimits(0.01 / self.repeats))
        weight = np.zeros(len(assessment.rows))
        for bracket in assessment.brackets:
            frequency = bracket.frequencies(self.repeats, assessment.stream("weights", bracket))
            weight[bracket.unsettled] = np.maximum(weight[bracket.unsettled], np.minimum(frequency, 1 - frequency))
        if plan := plan_by_weight(ledger, settings, assessment.rows[weight > 0], weight[weight > 0], total):
            return plan
        rows = np.flatnonzero(ledger.state == ACTIVE)
        return plan_by_weight(ledger, settings, rows, np.ones(len(rows)), total)

    def decide(self, ledger: Ledger, settings: Settings) -> Decisions:
        decisions = Assessment(ledger, settings).decisions(self.repeats)
        decisions.rejected = decisions.rejection_probability > 0.5
        return decisions
