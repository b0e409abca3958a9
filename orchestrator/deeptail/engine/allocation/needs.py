"""How many more samples each hypothesis could use under ``thompson``, before they are shared out.

Samples are needed to *decide*, where a decision is unsettled or there is no estimate, and to *refine*, where a
discovery has not reached its precision or a count has too few hits.
"""

import numpy as np

from deeptail.engine.allocation.assessment import Assessment
from deeptail.engine.allocation.effort import Effort
from deeptail.engine.ledger import ACTIVE, UNRELIABLE
from deeptail_estimators.methods.base import ENOUGH_HITS, default_precision

# The least weight of an unsettled hypothesis. The bracket narrows only if all of them get samples, even those whose
# decision is the same in every posterior draw.
MIN_WEIGHT = 0.002
# In one round a tally grows at most by this factor: less while the target error is a guess, more once it is known.
_DECIDING_GROWTH = 4
_REFINING_GROWTH = 16
# Aiming beyond the target makes it rare that a run goes on or stops by the luck of its own standard error.
_MARGIN = 1.2


class Needs(Effort):
    """The samples that hypotheses need, for those that may be rejected, that the user named, or that have few hits."""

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
        self.unsettled = np.zeros(len(self.rows), dtype=bool)
        self.unsettled[self._places] = assessment.unsettled()
        self.at_threshold = self.unsettled & (se <= self.min_error) & (self.samples_done > 0)

        # Refining. This concerns the discoveries, and the rows that the user named, that have not reached their
        # precision.
        self.precision = np.broadcast_to(settings.precision or default_precision(log_p), self.rows.shape)
        wanted = (log_p <= max(self._thresholds, default=-np.inf)) | ledger.named[self.rows]
        self.imprecise = self._reliable & wanted & (se > self.precision)
        # Plain draws beyond 10·m/alpha buy digits that no decision needs, unless the user has asked for just that.
        asked = (settings.precision is not None and settings.max_draws is not None) or ledger.named.any()
        self._enough_draws = round(min(self.max_draws, np.inf if asked else 10 * assessment.count / settings.alpha))

    def weights(self) -> np.ndarray:
        """Each row's weight min(r, 1 - r), with r its rejection probability under the most uncertain procedure."""
        weight = np.zeros(len(self.rows))
        for bracket in self.assessment.brackets:
            if len(bracket.unsettled):
                chance = bracket.chances(self.assessment.stream("weights", bracket))
                # The flat prior would deny draws to a signal: it makes 0 hits in 1,000 strong evidence that p > 2.5e-6.
                chance[bracket.posterior.hits == 0] = np.maximum(chance[bracket.posterior.hits == 0], 0.5)
                mine = self._places[bracket.unsettled]
                weight[mine] = np.maximum(weight[mine], np.maximum(np.minimum(chance, 1 - chance), MIN_WEIGHT))
        return weight

    def settling_error(self) -> np.ndarray:
        """The standard error at which each unsettled row's confidence limits would exclude the nearest threshold."""
        gap = np.full(len(self.rows), np.inf)
        for bracket, threshold in zip(self.assessment.brackets, self._thresholds, strict=True):
            mine = self._places[bracket.unsettled]
            gap[mine] = np.minimum(gap[mine], np.abs(bracket.posterior.log_p - threshold))
        # Half the gap is left for the bracket, whose width comes from errors like this one.
        clearing_error = gap / (2 * self.assessment.limits.deviations)
        least_progress = self.posterior.se / 1.3
        return np.maximum(np.minimum(clearing_error, least_progress), self.min_error)

    def samples_to_reach(self, error: np.ndarray) -> np.ndarray:
        """The further samples that bring the standard error down to `error`."""
        ratio = np.divide(self.posterior.se, error, out=np.ones(len(error)), where=np.isfinite(self.posterior.se))
        return self.samples_done * np.maximum(_MARGIN * ratio**2 - 1, 0)

    def samples_to_decide(self, error: np.ndarray) -> np.ndarray:
        """The most samples that this round should give to each hypothesis that is unsettled or has no estimate."""
        most = (_DECIDING_GROWTH - 1) * self.samples_done
        # A few hits say too little about the gap to plan by it.
        step = np.where(self.few_hits | self.no_estimate, most, np.minimum(self.samples_to_reach(error), most))
        # A batch should take at least as long as its setup does, provided that the samples are of use.
        if self.assessment.settings.budget is None:
            setup_samples = self.cost["setup"] / np.maximum(self.cost["per_sample"], 1e-12)
            usable = np.minimum(setup_samples, self.samples_to_reach(np.full(len(step), self.min_error)))
            step = np.where(self.plain, step, np.maximum(step, usable))
        step = np.where(self.plain & (self.samples_done < ENOUGH_HITS), np.maximum(step, ENOUGH_HITS), step)
        # Stop at the count where a row with few hits escalates or, if it cannot, is almost surely rejected.
        pause = np.where(self.can_escalate, self.patience, self._enough_draws) - self.samples_done
        step = np.where(self.few_hits & (pause > 0), np.minimum(step, pause), step)
        return self.limit_step(
            step, (self.unsettled & ~self.at_threshold) | self.no_estimate, self.max_draws, self.min_error
        )

    def samples_to_refine(self) -> np.ndarray:
        """The samples that a rejected hypothesis needs to reach its precision, and any other to have enough hits."""
        for_precision = np.minimum(self.samples_to_reach(self.precision), (_REFINING_GROWTH - 1) * self.samples_done)
        step = np.where(self.few_hits, self._samples_for_hits(), for_precision)
        wanted = np.where(self.few_hits, self._reliable | self.stays_plain, self.imprecise & ~self.no_estimate)
        limit = np.where(self.can_escalate, self.max_draws, self._enough_draws)
        return self.limit_step(step, wanted, limit, self.precision)

    def _samples_for_hits(self) -> np.ndarray:
        """The draws to ask for where hits are few: twice as many until a row may escalate, then by its hit rate."""
        doubling = np.maximum(self.samples_done, ENOUGH_HITS)
        by_rate = (
            _MARGIN * ENOUGH_HITS * (self.samples_done + 1) / (np.nan_to_num(self.posterior.hits) + 1)
            - self.samples_done
        )
        return np.where(
            self.stays_plain,
            np.minimum(doubling, self.patience - self.samples_done),
            np.minimum(by_rate, (_DECIDING_GROWTH - 1) * doubling),
        )
