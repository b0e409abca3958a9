"""What some hypotheses have had, what more would cost, and the limits that make every run end."""

import numpy as np

from deeptail.engine.allocation.budget import max_draws
from deeptail.engine.allocation.posterior import Posterior
from deeptail.engine.ledger import Ledger
from deeptail.engine.settings import Settings
from deeptail_estimators.methods.base import ENOUGH_HITS

# An unsettled hypothesis with a smaller relative error is at the threshold, and gets no more draws.
AT_THRESHOLD = 0.03
# An estimator is given up on after so many rounds that added nothing, or so many times the work that was forecast.
_IDLE_ROUNDS = 3
_OVERRUN = 64
# It may always have this many draws, or a tenth of them while it has no estimate.
_FEW_DRAWS = 10**7


class Effort:
    """Arrays over `rows`. Amounts are samples of the estimator that each hypothesis is with now."""

    def __init__(self, ledger: Ledger, settings: Settings, rows: np.ndarray) -> None:
        self.rows = rows
        self.posterior = Posterior.of(ledger.summary(), rows)
        self.max_draws = max_draws(ledger, settings)
        self.finest = min(AT_THRESHOLD, settings.precision or AT_THRESHOLD)  # the least error worth seeking

        # The present estimator.
        profile = ledger.profile[rows]
        self.escalated = ledger.escalated[rows]
        self.cost = np.where(self.escalated, profile["escalated"], profile["first"])
        self.plain = self.cost["plain"]

        # What it has done. Plain simulation is asked for draws, of which a conditional null tallies only some.
        draws = ledger.column("draws", rows)
        self.had = np.where(self.plain, draws, ledger.column("samples", rows))
        # Draws that finished no sample show that a batch takes more than that.
        forecast = np.maximum(self.cost["draws_per_sample"], 2 * draws / np.maximum(self.cost["smallest"], 1))
        self.draws_per_sample = np.where(self.had > 0, draws / np.maximum(self.had, 1), forecast)
        self.few_hits = self.plain & (self.posterior.hits < ENOUGH_HITS)
        self.blank = ~self.plain & np.isinf(self.posterior.se)  # a rare-event estimator has no estimate yet
        known = (self.cost["draws_per_sample"] == 0) & (self.had > 0)
        self._can_gain = ~known & (ledger.idle[rows] < _IDLE_ROUNDS)

        # The next estimator. The patient still try plain draws before too few hits make them escalate.
        self.next_cost = profile["escalated"]
        self.can_escalate = ~self.escalated & (self.next_cost["smallest"] > 0)
        self.patience = profile["patience"].astype(float)
        self.patient = self.can_escalate & (self.had < np.minimum(self.patience, self.max_draws))

    def bounded(
        self, step: np.ndarray, wanted: np.ndarray, plain_limit: np.ndarray | int, error: np.ndarray | float
    ) -> np.ndarray:
        """`step` in whole batches where it is `wanted`, as far as there is room.

        Plain simulation ends at `plain_limit`, and another estimator far beyond its forecast for `error`.
        """
        smallest = self.cost["smallest"].astype(float)
        forecast = np.where(self.blank, smallest, np.maximum(smallest, self.cost["relative_variance"] / error**2))
        few = np.where(self.blank, _FEW_DRAWS / 10, _FEW_DRAWS) / np.maximum(self.draws_per_sample, 1)
        room = np.floor(np.where(self.plain, plain_limit, np.maximum(_OVERRUN * forecast, few))) - self.had
        step = np.maximum(np.minimum(np.ceil(step), room), smallest)
        return np.where(wanted & self._can_gain & (room >= smallest), step, 0.0)
