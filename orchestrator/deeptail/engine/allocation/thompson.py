"""``thompson``: draws go where a decision is unsettled, and a rare-event estimator takes over in the tail."""

import math
from dataclasses import dataclass

import numpy as np

from deeptail.engine.allocation.assessment import Assessment
from deeptail.engine.allocation.base import Decisions, Phase, Plan, Planner
from deeptail.engine.allocation.budget import (
    MIN_RESERVE_FACTOR,
    default_first_draws,
    draws_left,
    first_round,
    reserve,
    select_affordable,
    split_by_weight,
    systematic_sample,
)
from deeptail.engine.allocation.needs import Needs
from deeptail.engine.ledger import Ledger
from deeptail.engine.settings import Settings
from deeptail_estimators.core.streams import stream

AT_THRESHOLD_NOTE = "at the threshold, or decided together with others that are"
SHORT_NOTE = "plain simulation stopped short of the precision; a run with both precision and max_draws goes further"
STUCK_NOTE = "the standard error did not fall as forecast, so the precision was not reached"

# Under a budget, the equal rounds that follow the first.
_ROUNDS = 19
# Where the draws of a batch can only be forecast, its limit is at most this many times the forecast.
_MAX_RESERVE_FACTOR = 4.0


@dataclass(frozen=True)
class Thompson(Planner):
    """The default allocator. It gives draws to unsettled decisions by QuickMMCTest's weights (Gandy and Hahn 2017).

    It also moves hypotheses with too few hits to a rare-event estimator, stops once the decisions are settled, and
    refines the p-values of discoveries to the run's ``precision``. It has no options.

    >>> import deeptail as dt
    >>> two = {"small": dt.QuadraticForm([1, 1], 14), "large": dt.QuadraticForm([1, 1], 1)}
    >>> allocator = dt.allocation.Thompson()
    >>> results = dt.run(two, allocator=allocator, procedures="bh", budget=5000, workers=1)
    >>> results["rejected"].sel(hypothesis=["small", "large"]).values.ravel().tolist()
    [True, False]
    """

    name = "thompson"

    def plan(self, ledger: Ledger, settings: Settings) -> Plan | None:
        if first := first_round(ledger, settings, default_first_draws(ledger, settings)):
            return first
        if not ledger.tests:
            return None
        planning = _RoundPlanner(Needs(Assessment(ledger, settings)))
        return planning.plan_without_budget() if settings.budget is None else planning.plan_within(settings.budget)

    def decide(self, ledger: Ledger, settings: Settings) -> Decisions:
        assessment = Assessment(ledger, settings)
        decisions, needs = assessment.decisions(), Needs(assessment)
        # Those that could still be refined were only stopped by the budget or the clock.
        ended = (
            needs.imprecise
            & ~needs.can_escalate
            & (needs.samples_to_refine() == 0)
            & ~ledger.summary().bound[needs.rows]
        )
        decisions.note[needs.rows[ended & needs.plain]] = SHORT_NOTE
        decisions.note[needs.rows[ended & ~needs.plain]] = STUCK_NOTE
        decisions.note[needs.rows[needs.at_threshold]] = AT_THRESHOLD_NOTE
        return decisions


class _RoundPlanner:
    """Plans one round. Work is priced in modelled seconds, or in draws if the run has a budget."""

    def __init__(self, needs: Needs) -> None:
        self.needs = needs
        ledger, settings = needs.assessment.ledger, needs.assessment.settings
        self.rng = stream(settings.seed, "allocation", "dealing", ledger.round)
        self.left = draws_left(ledger, settings)
        self.in_draws = settings.budget is not None
        self.price = needs.draws_per_sample if self.in_draws else needs.cost["per_sample"].astype(float)
        self.price = np.maximum(self.price, 1e-12)

        self.error = needs.settling_error()
        self.deciding, self.refining = needs.samples_to_decide(self.error), needs.samples_to_refine()
        self.weight = np.where(needs.no_estimate, 0.5, needs.weights())
        self.escalating, self.first_batch = self._escalation()

    def _escalation(self) -> tuple[np.ndarray, np.ndarray]:
        """Which rows should move to their escalated estimator, and the samples of their first batch with it."""
        needs, cost = self.needs, self.needs.next_cost
        undecided = needs.unsettled & ~needs.at_threshold
        error = np.minimum(np.where(undecided, self.error, np.inf), np.where(needs.imprecise, needs.precision, np.inf))
        forecast = np.where(needs.few_hits | (cost["draws_per_sample"] == 0), 0, cost["relative_variance"])

        def samples(error: np.ndarray) -> np.ndarray:
            return np.maximum(cost["smallest"], np.ceil(forecast / error**2))

        staying = np.where(needs.few_hits, np.maximum(self.deciding, self.refining), needs.samples_to_reach(error))
        if self.in_draws:
            cheaper = samples(error) * cost["draws_per_sample"] <= staying
        else:
            cheaper = cost["setup"] + samples(error) * cost["per_sample"] <= staying * self.price
        over_limit = needs.samples_done + staying > needs.max_draws
        escalating = (undecided | needs.imprecise | needs.few_hits) & (cheaper | over_limit)
        # Escalation comes before weights, which the flat prior sets to nothing for the very hypotheses that need it.
        escalating |= needs.few_hits & ~needs.stays_plain
        # An exact value ends the doubt for good, and narrows the bracket for the others.
        escalating |= needs.at_threshold & (cost["draws_per_sample"] == 0)
        return escalating & needs.can_escalate, samples(np.maximum(error, needs.posterior.se / 2))

    def plan_without_budget(self) -> Plan | None:
        """Double the effort on unsettled hypotheses. Refinement and escalation get all the samples that they need."""
        needs = self.needs
        shared = (self.deciding > 0) & ~self.escalating & ~needs.no_estimate
        total = (np.maximum(needs.samples_done, needs.cost["smallest"]) * self.price)[shared].sum()
        samples = self._share_out(np.where(shared, self.deciding, 0), self.weight, total)
        samples = np.maximum(samples, np.where(needs.no_estimate, self.deciding, self.refining))
        phase = Phase.DECIDING if (needs.unsettled & ((self.deciding > 0) | self.escalating)).any() else Phase.REFINING
        return self._plan(
            np.where(self.escalating, self.first_batch, samples), self.escalating, np.full(len(samples), np.inf), phase
        )

    def plan_within(self, budget: int) -> Plan | None:
        """Plan one of a budget's equal rounds. Refinement comes last, when no unsettled decision can use the draws."""
        needs = self.needs
        # The last few draws do not justify a round.
        self.left = self.left if self.left >= budget / 2000 else 0
        size: float = math.ceil(budget / _ROUNDS)
        size = self.left if self.left < 1.5 * size else size
        urgent = needs.unsettled | needs.no_estimate
        return self._spend(size, urgent, self.deciding, self.weight, Phase.DECIDING) or self._spend(
            size, ~urgent | (self.refining > 0), self.refining, np.ones(len(urgent)), Phase.REFINING
        )

    def _spend(
        self, size: float, chosen: np.ndarray, wanted: np.ndarray, weight: np.ndarray, phase: Phase
    ) -> Plan | None:
        """Plan about `size` draws for the `chosen` rows: first batches if the budget allows, the rest by weight."""
        needs = self.needs
        wanted = np.where(chosen, wanted, 0)
        starting = needs.no_estimate & (needs.samples_done == 0) & (wanted > 0)
        per_sample = np.where(self.escalating, needs.next_cost["draws_per_sample"], needs.draws_per_sample)
        samples = np.where(self.escalating, self.first_batch, wanted)
        # A first batch may cost far more than a hypothesis's share of the budget. Plain draws then go on instead.
        escalating = self.escalating & chosen
        claim = np.where(escalating | (wanted > 0), weight, 0)
        if not claim.any():
            return None
        share = np.maximum(claim / claim.sum(), 1 / np.count_nonzero(claim))
        escalating &= reserve(samples, per_sample) <= share * self.left
        order = np.flatnonzero(escalating | starting)
        order = order[np.argsort(needs.posterior.log_p[order], kind="stable")]
        started = select_affordable(reserve(samples, per_sample), order, self.left)
        escalating &= started

        reserved = reserve(samples, per_sample)[started].sum()
        per_sample = np.where(escalating, per_sample, needs.draws_per_sample)
        left = self.left - reserved
        shared = self._share_out(
            np.where(started | starting, 0, wanted), weight, min(max(size - reserved, size / 2), left), left
        )
        samples = np.where(started, samples, shared)
        limit = reserve(samples, per_sample)
        # Spare budget raises the limits in case a forecast is too low, since a sample that is cut short is lost.
        uncertain = np.where((per_sample != 1) & (samples > 0), limit, 0)
        if uncertain.any():
            spare = min((self.left - limit.sum()) / uncertain.sum(), _MAX_RESERVE_FACTOR / MIN_RESERVE_FACTOR - 1)
            limit += np.floor(uncertain * spare)
        return self._plan(samples, escalating, limit, phase)

    def _share_out(self, wanted: np.ndarray, weight: np.ndarray, total: float, left: float = math.inf) -> np.ndarray:
        """Split the cost `total` by weight into samples: none above what is `wanted`, and all within `left` draws."""
        needs, samples = self.needs, np.zeros(len(wanted))
        # A batch has overheads, so a share that is too small becomes a chance of getting a large enough one.
        min_samples = needs.samples_done / 8
        if not self.in_draws:
            min_samples = np.maximum(min_samples, needs.cost["setup"] / self.price)
        most = np.minimum(wanted, np.floor(left / reserve(np.ones(len(wanted)), needs.draws_per_sample).clip(1)))
        rows = np.flatnonzero(most >= np.maximum(needs.cost["smallest"], 1))
        if not len(rows):
            return samples
        price, most, weight = self.price[rows], most[rows], weight[rows]
        least = np.minimum(np.maximum(np.ceil(min_samples[rows]), needs.cost["smallest"][rows]), most)
        share = split_by_weight(weight, most * price, total) / price * (1 + 1e-12)
        chosen = systematic_sample(np.minimum(share / least, 1), least * price, self.rng)
        chosen[(share / least).argmax()] |= not chosen.any()
        samples[rows] = np.where(chosen, np.maximum(np.floor(share), least), 0)
        if math.isfinite(left):
            order = rows[np.argsort(-weight, kind="stable")]
            samples[~select_affordable(reserve(samples, needs.draws_per_sample), order, left)] = 0
        return samples

    def _plan(self, samples: np.ndarray, escalating: np.ndarray, limit: np.ndarray, phase: Phase) -> Plan | None:
        planned = np.flatnonzero(samples)
        if not len(planned):
            return None
        escalated = (self.needs.escalated | escalating)[planned]
        samples = samples[planned].astype(np.int64)
        return Plan(self.needs.rows[planned], escalated, samples, limit[planned], self.weight[planned], phase)
