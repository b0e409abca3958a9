"""The draws that hypotheses have had, the cost of more, and the limits that make every run end."""

import numpy as np

from deeptail.engine.allocation.budget import max_draws
from deeptail.engine.allocation.posterior import Posterior
from deeptail.engine.ledger import Ledger
from deeptail.engine.settings import Settings
from deeptail_estimators.methods.base import ENOUGH_HITS

# An unsettled hypothesis with a smaller relative error is at the threshold, and gets no more draws.
AT_THRESHOLD = 0.03
# An estimator is abandoned after this many rounds without a draw, or this many times its forecast work.
_IDLE_ROUNDS = 3
_OVERRUN = 64
# An estimator may always use this many draws, or a tenth of them while it has no estimate.
_FEW_DRAWS = 10**7


class Effort:
    """The work done on the hypotheses in `rows` and the cost of more, as arrays with an entry for each.

    Amounts are counted in samples of each hypothesis's current estimator.
    """

    def __init__(self, ledger: Ledger, settings: Settings, rows: np.ndarray) -> None:
        self.rows = rows
        self.posterior = Posterior.of(ledger.summary(), rows)
        self.max_draws = max_draws(ledger, settings)
        self.min_error = min(AT_THRESHOLD, settings.precision or AT_THRESHOLD)  # no smaller error is sought

        # The present estimator.
        profile = ledger.profile[rows]
        self.escalated = ledger.escalated[rows]
        self.cost = np.where(self.escalated, profile["escalated"], profile["first"])
        self.plain = self.cost["plain"]

        # What it has done. Plain simulation is asked for draws, of which a conditional null tallies only some.
        draws = ledger.column("draws", rows)
        self.samples_done = np.where(self.plain, draws, ledger.column("samples", rows))
        # Draws that finished no sample show that a batch takes more than that.
        forecast = np.maximum(self.cost["draws_per_sample"], 2 * draws / np.maximum(self.cost["smallest"], 1))
        self.draws_per_sample = np.where(self.samples_done > 0, draws / np.maximum(self.samples_done, 1), forecast)
        self.few_hits = self.plain & (self.posterior.hits < ENOUGH_HITS)
        self.no_estimate = ~self.plain & np.isinf(self.posterior.se)  # a rare-event estimator has no estimate yet
        is_exact = (self.cost["draws_per_sample"] == 0) & (self.samples_done > 0)
        self._can_gain = ~is_exact & (ledger.idle[rows] < _IDLE_ROUNDS)

        # The escalated estimator. A row stays with plain draws until it has had `patience` of them, even with few hits.
        self.next_cost = profile["escalated"]
        self.can_escalate = ~self.escalated & (self.next_cost["smallest"] > 0)
        self.patience = profile["patience"].astype(float)
        self.stays_plain = self.can_escalate & (self.samples_done < np.minimum(self.patience, self.max_draws))

    def limit_step(
        self, step: np.ndarray, wanted: np.ndarray, plain_limit: np.ndarray | int, error: np.ndarray | float
    ) -> np.ndarray:
        """The samples that each row gets: `step` where it is `wanted`, but at least one batch and within the limits.

        Plain simulation ends at `plain_limit`. Another estimator ends far beyond the samples that it was forecast to
        need for a standard error of `error`.
        """
        smallest = self.cost["smallest"].astype(float)
        forecast = np.where(self.no_estimate, smallest, np.maximum(smallest, self.cost["relative_variance"] / error**2))
        always_allowed = np.where(self.no_estimate, _FEW_DRAWS / 10, _FEW_DRAWS) / np.maximum(self.draws_per_sample, 1)
        room = (
            np.floor(np.where(self.plain, plain_limit, np.maximum(_OVERRUN * forecast, always_allowed)))
            - self.samples_done
        )
        step = np.maximum(np.minimum(np.ceil(step), room), smallest)
        return np.where(wanted & self._can_gain & (room >= smallest), step, 0.0)
