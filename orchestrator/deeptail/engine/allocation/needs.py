"""What each hypothesis could still use under ``thompson``, whatever the others get.

Draws are wanted to *decide*, where a decision is unsettled or there is no estimate, and to *refine*, where a discovery
is short of its precision or a count has too few hits.
"""

import numpy as np

from deeptail.engine.allocation.assessment import Assessment
from deeptail.engine.allocation.effort import Effort
from deeptail.engine.ledger import ACTIVE, UNRELIABLE
from deeptail_estimators.methods.base import ENOUGH_HITS, default_precision

# The weight of an unsettled hypothesis that no posterior draw doubts: the bracket narrows only if it is sampled too.
LEAST_WEIGHT = 0.002
# In one round a tally grows at most by this factor: little while the aim is a guess, more when it is known.
_DECIDING_GROWTH = 4
_REFINING_GROWTH = 16
# Aiming beyond the target makes it rare that a run goes on or stops by the luck of its own standard error.
_MARGIN = 1.2


class Needs(Effort):
    """Its `rows` are those that a procedure may reject, that the user named, or of which little is known."""

    def __init__(self, assessment: Assessment) -> None:
        ledger, settings = assessment.ledger, assessment.settings
        summary = ledger.summary()
        chosen = (summary.hits < ENOUGH_HITS) | np.isinf(summary.se) | ledger.named
        chosen &= np.isin(ledger.state, (ACTIVE, UNRELIABLE))
        chosen[assessment.rows] = True
        super().__init__(ledger, settings, np.flatnonzero(chosen))
        self.assessment = assessment
        self._places = np.searchsorted(self.rows, assessment.rows)  # of the assessment's rows among these
        self._thresholds = assessment.thresholds()
        self._reliable = ledger.state[self.rows] != UNRELIABLE
        log_p, se = self.posterior.log_p, self.posterior.se

        # Deciding.
        self.doubtful = np.zeros(len(self.rows), dtype=bool)
        self.doubtful[self._places] = assessment.doubtful()
        self.at_threshold = self.doubtful & (se <= self.finest) & (self.had > 0)

        # Refining. A coarse row is a discovery, or one that the user named, that is short of its precision.
        self.precision = np.broadcast_to(settings.precision or default_precision(log_p), self.rows.shape)
        wanted = (log_p <= max(self._thresholds, default=-np.inf)) | ledger.named[self.rows]
        self.coarse = self._reliable & wanted & (se > self.precision)
        # Plain draws beyond 10·m/alpha buy digits that no decision needs, unless the user has asked for just that.
        asked = (settings.precision is not None and settings.max_draws is not None) or ledger.named.any()
        self._enough_draws = round(min(self.max_draws, np.inf if asked else 10 * assessment.count / settings.alpha))

    def weights(self) -> np.ndarray:
        """min(r, 1 - r) for the rejection probability r, under the procedure that is most in doubt."""
        weight = np.zeros(len(self.rows))
        for bracket in self.assessment.brackets:
            if len(bracket.doubtful):
                chance = bracket.chances(self.assessment.stream("weights", bracket))
                # The flat prior would starve a signal: it makes 0 hits in 1,000 strong evidence that p > 2.5e-6.
                chance[bracket.posterior.hits == 0] = np.maximum(chance[bracket.posterior.hits == 0], 0.5)
                mine = self._places[bracket.doubtful]
                weight[mine] = np.maximum(weight[mine], np.maximum(np.minimum(chance, 1 - chance), LEAST_WEIGHT))
        return weight

    def settling_error(self) -> np.ndarray:
        """The standard error that would take an unsettled hypothesis's limits off the nearest threshold."""
        gap = np.full(len(self.rows), np.inf)
        for bracket, threshold in zip(self.assessment.brackets, self._thresholds, strict=True):
            mine = self._places[bracket.doubtful]
            gap[mine] = np.minimum(gap[mine], np.abs(bracket.posterior.log_p - threshold))
        # Half the gap is left for the bracket, whose width comes from errors like this one.
        clearing = gap / (2 * self.assessment.limits.deviations)
        worth_a_round = self.posterior.se / 1.3
        return np.maximum(np.minimum(clearing, worth_a_round), self.finest)

    def to_reach(self, error: np.ndarray) -> np.ndarray:
        """The further samples that bring the standard error down to `error`."""
        ratio = np.divide(self.posterior.se, error, out=np.ones(len(error)), where=np.isfinite(self.posterior.se))
        return self.had * np.maximum(_MARGIN * ratio**2 - 1, 0)

    def to_decide(self, error: np.ndarray) -> np.ndarray:
        """The most that this round should give to a hypothesis in doubt, or to one with no estimate."""
        most = (_DECIDING_GROWTH - 1) * self.had
        # A few hits say too little about the gap to plan by it.
        step = np.where(self.few_hits | self.blank, most, np.minimum(self.to_reach(error), most))
        # A batch is not worth setting up for less work than that takes, as long as the work can be used.
        if self.assessment.settings.budget is None:
            worth = self.cost["setup"] / np.maximum(self.cost["per_sample"], 1e-12)
            usable = np.minimum(worth, self.to_reach(np.full(len(step), self.finest)))
            step = np.where(self.plain, step, np.maximum(step, usable))
        step = np.where(self.plain & (self.had < ENOUGH_HITS), np.maximum(step, ENOUGH_HITS), step)
        # With few hits there, one escalates and the other is all but surely rejected, so neither overshoots it.
        pause = np.where(self.can_escalate, self.patience, self._enough_draws) - self.had
        step = np.where(self.few_hits & (pause > 0), np.minimum(step, pause), step)
        return self.bounded(step, (self.doubtful & ~self.at_threshold) | self.blank, self.max_draws, self.finest)

    def to_refine(self) -> np.ndarray:
        """What a rejected hypothesis needs for its precision, and any other for enough hits."""
        for_precision = np.minimum(self.to_reach(self.precision), (_REFINING_GROWTH - 1) * self.had)
        step = np.where(self.few_hits, self._for_hits(), for_precision)
        wanted = np.where(self.few_hits, self._reliable | self.patient, self.coarse & ~self.blank)
        limit = np.where(self.can_escalate, self.max_draws, self._enough_draws)
        return self.bounded(step, wanted, limit, self.precision)

    def _for_hits(self) -> np.ndarray:
        """The patient double their draws until their patience ends. The others go by their rate of hits so far."""
        doubling = np.maximum(self.had, ENOUGH_HITS)
        by_rate = _MARGIN * ENOUGH_HITS * (self.had + 1) / (np.nan_to_num(self.posterior.hits) + 1) - self.had
        return np.where(
            self.patient,
            np.minimum(doubling, self.patience - self.had),
            np.minimum(by_rate, (_DECIDING_GROWTH - 1) * doubling),
        )
