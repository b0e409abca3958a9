"""``thompson``: draws go where a decision is in doubt, and a rare-event estimator takes over in the tail."""

import math
from dataclasses import dataclass

import numpy as np

from deeptail.engine.allocation.assessment import Assessment
from deeptail.engine.allocation.base import Decisions, Phase, Plan, Planner
from deeptail.engine.allocation.budget import (
    LEAST_SLACK,
    affordable,
    draws_left,
    fill,
    first_round,
    lottery,
    reserve,
    usual_first_draws,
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
# An estimator whose draws are only forecast gets a limit of at most so many times the forecast.
_MOST_SLACK = 4.0


@dataclass(frozen=True)
class Thompson(Planner):
    """QuickMMCTest's weights (Gandy and Hahn 2017), with escalation, a stopping rule and refinement.

    >>> import deeptail as dt
    >>> two = {"small": dt.QuadraticForm([1, 1], 14), "large": dt.QuadraticForm([1, 1], 1)}
    >>> allocator = dt.allocation.Thompson()
    >>> results = dt.run(two, allocator=allocator, procedures="bh", budget=5000, workers=1)
    >>> results["rejected"].sel(hypothesis=["small", "large"]).values.ravel().tolist()
    [True, False]
    """

    name = "thompson"

    def plan(self, ledger: Ledger, settings: Settings) -> Plan | None:
        if first := first_round(ledger, settings, usual_first_draws(ledger, settings)):
            return first
        if not ledger.tests:
            return None
        planning = _Planning(Needs(Assessment(ledger, settings)))
        return planning.unlimited() if settings.budget is None else planning.within(settings.budget)

    def decide(self, ledger: Ledger, settings: Settings) -> Decisions:
        assessment = Assessment(ledger, settings)
        decisions, needs = assessment.decisions(), Needs(assessment)
        # Those that could still be refined were only stopped by the budget or the clock.
        ended = needs.coarse & ~needs.can_escalate & (needs.to_refine() == 0) & ~ledger.summary().bound[needs.rows]
        decisions.note[needs.rows[ended & needs.plain]] = SHORT_NOTE
        decisions.note[needs.rows[ended & ~needs.plain]] = STUCK_NOTE
        decisions.note[needs.rows[needs.at_threshold]] = AT_THRESHOLD_NOTE
        return decisions


class _Planning:
    """The making of one plan. Work is priced in modelled seconds, or in draws where a budget makes those scarce."""

    def __init__(self, needs: Needs) -> None:
        self.needs = needs
        ledger, settings = needs.assessment.ledger, needs.assessment.settings
        self.rng = stream(settings.seed, "allocation", "dealing", ledger.round)
        self.left = draws_left(ledger, settings)
        self.in_draws = settings.budget is not None
        self.price = needs.draws_per_sample if self.in_draws else needs.cost["per_sample"].astype(float)
        self.price = np.maximum(self.price, 1e-12)

        self.error = needs.settling_error()
        self.deciding, self.refining = needs.to_decide(self.error), needs.to_refine()
        self.weight = np.where(needs.blank, 0.5, needs.weights())
        self.moving, self.opening = self._escalation()

    def _escalation(self) -> tuple[np.ndarray, np.ndarray]:
        """Who should move to the escalated estimator, and the samples of its first batch there."""
        needs, cost = self.needs, self.needs.next_cost
        open_ = needs.doubtful & ~needs.at_threshold
        error = np.minimum(np.where(open_, self.error, np.inf), np.where(needs.coarse, needs.precision, np.inf))
        forecast = np.where(needs.few_hits | (cost["draws_per_sample"] == 0), 0, cost["relative_variance"])

        def samples(error: np.ndarray) -> np.ndarray:
            return np.maximum(cost["smallest"], np.ceil(forecast / error**2))

        staying = np.where(needs.few_hits, np.maximum(self.deciding, self.refining), needs.to_reach(error))
        if self.in_draws:
            cheaper = samples(error) * cost["draws_per_sample"] <= staying
        else:
            cheaper = cost["setup"] + samples(error) * cost["per_sample"] <= staying * self.price
        spent = needs.had + staying > needs.max_draws
        moving = (open_ | needs.coarse | needs.few_hits) & (cheaper | spent)
        # Escalation comes before weights, which the flat prior sets to nothing for the very hypotheses that need it.
        moving |= needs.few_hits & ~needs.patient
        # An exact value ends the doubt for good, and narrows the bracket for the others.
        moving |= needs.at_threshold & (cost["draws_per_sample"] == 0)
        return moving & needs.can_escalate, samples(np.maximum(error, needs.posterior.se / 2))

    def unlimited(self) -> Plan | None:
        """Deal out as much again as the open hypotheses have had; refinement and escalation get what they ask."""
        needs = self.needs
        dealt = (self.deciding > 0) & ~self.moving & ~needs.blank
        total = (np.maximum(needs.had, needs.cost["smallest"]) * self.price)[dealt].sum()
        samples = self._deal(np.where(dealt, self.deciding, 0), self.weight, total)
        samples = np.maximum(samples, np.where(needs.blank, self.deciding, self.refining))
        phase = Phase.DECIDING if (needs.doubtful & ((self.deciding > 0) | self.moving)).any() else Phase.REFINING
        return self._plan(
            np.where(self.moving, self.opening, samples), self.moving, np.full(len(samples), np.inf), phase
        )

    def within(self, budget: int) -> Plan | None:
        """One of the equal rounds. Refinement comes last, when no unsettled decision can use the draws."""
        needs = self.needs
        # The last few draws are not worth a round.
        self.left = self.left if self.left >= budget / 2000 else 0
        size: float = math.ceil(budget / _ROUNDS)
        size = self.left if self.left < 1.5 * size else size
        urgent = needs.doubtful | needs.blank
        return self._spend(size, urgent, self.deciding, self.weight, Phase.DECIDING) or self._spend(
            size, ~urgent | (self.refining > 0), self.refining, np.ones(len(urgent)), Phase.REFINING
        )

    def _spend(
        self, size: float, chosen: np.ndarray, wish: np.ndarray, weight: np.ndarray, phase: Phase
    ) -> Plan | None:
        needs = self.needs
        wish = np.where(chosen, wish, 0)
        starting = needs.blank & (needs.had == 0) & (wish > 0)
        per_sample = np.where(self.moving, needs.next_cost["draws_per_sample"], needs.draws_per_sample)
        samples = np.where(self.moving, self.opening, wish)
        # A first batch may cost far more than a hypothesis's share of the budget. Plain draws then go on instead.
        moving = self.moving & chosen
        claim = np.where(moving | (wish > 0), weight, 0)
        if not claim.any():
            return None
        share = np.maximum(claim / claim.sum(), 1 / np.count_nonzero(claim))
        moving &= reserve(samples, per_sample) <= share * self.left
        order = np.flatnonzero(moving | starting)
        order = order[np.argsort(needs.posterior.log_p[order], kind="stable")]
        opened = affordable(reserve(samples, per_sample), order, self.left)
        moving &= opened

        reserved = reserve(samples, per_sample)[opened].sum()
        per_sample = np.where(moving, per_sample, needs.draws_per_sample)
        left = self.left - reserved
        dealt = self._deal(
            np.where(opened | starting, 0, wish), weight, min(max(size - reserved, size / 2), left), left
        )
        samples = np.where(opened, samples, dealt)
        limit = reserve(samples, per_sample)
        # What the budget has to spare guards forecasts that are too low, since a sample that is cut short is lost.
        loose = np.where((per_sample != 1) & (samples > 0), limit, 0)
        if loose.any():
            spare = min((self.left - limit.sum()) / loose.sum(), _MOST_SLACK / LEAST_SLACK - 1)
            limit += np.floor(loose * spare)
        return self._plan(samples, moving, limit, phase)

    def _deal(self, wish: np.ndarray, weight: np.ndarray, total: float, left: float = math.inf) -> np.ndarray:
        """Split `total` by weight, with nobody above its wish, and all together within `left` draws."""
        needs, samples = self.needs, np.zeros(len(wish))
        # A batch has its overheads, so a share that is too small is traded for a chance of a worthwhile one.
        worthwhile = needs.had / 8
        if not self.in_draws:
            worthwhile = np.maximum(worthwhile, needs.cost["setup"] / self.price)
        most = np.minimum(wish, np.floor(left / reserve(np.ones(len(wish)), needs.draws_per_sample).clip(1)))
        rows = np.flatnonzero(most >= np.maximum(needs.cost["smallest"], 1))
        if not len(rows):
            return samples
        price, most, weight = self.price[rows], most[rows], weight[rows]
        least = np.minimum(np.maximum(np.ceil(worthwhile[rows]), needs.cost["smallest"][rows]), most)
        share = fill(weight, most * price, total) / price * (1 + 1e-12)
        won = lottery(np.minimum(share / least, 1), least * price, self.rng)
        won[(share / least).argmax()] |= not won.any()
        samples[rows] = np.where(won, np.maximum(np.floor(share), least), 0)
        if math.isfinite(left):
            order = rows[np.argsort(-weight, kind="stable")]
            samples[~affordable(reserve(samples, needs.draws_per_sample), order, left)] = 0
        return samples

    def _plan(self, samples: np.ndarray, moving: np.ndarray, limit: np.ndarray, phase: Phase) -> Plan | None:
        planned = np.flatnonzero(samples)
        if not len(planned):
            return None
        escalated = (self.needs.escalated | moving)[planned]
        samples = samples[planned].astype(np.int64)
        return Plan(self.needs.rows[planned], escalated, samples, limit[planned], self.weight[planned], phase)
