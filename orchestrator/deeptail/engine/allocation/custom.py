"""A user's allocator: what it sees, and how its wishes become a plan."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from deeptail.engine.allocation.assessment import Assessment
from deeptail.engine.allocation.base import Decisions, Phase, Plan, Planner
from deeptail.engine.allocation.budget import affordable, draws_left, first_round, reserve, usual_first_draws
from deeptail.engine.allocation.effort import Effort
from deeptail.engine.ledger import ACTIVE, UNRELIABLE, Ledger
from deeptail.engine.settings import Settings
from deeptail_estimators.core.errors import ArgumentError
from deeptail_estimators.core.streams import stream


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """What an `Allocator` sees: copies, with an entry for each hypothesis in the order of the results.

    Logarithms are natural. Where there is no estimate, as in a skipped row, `log_p` is 0 and `se` is infinite.

    >>> import numpy as np
    >>> import deeptail as dt
    >>> class TenHits(dt.extend.Allocator):
    ...     name = "ten-hits"
    ...     def allocate(self, rows, rng):
    ...         return np.where(rows.hits < 10, rows.draws, 0)
    >>> rare = dt.Simulated(lambda rng, n: rng.binomial(n, 1e-5))
    >>> round(dt.run({"rare": rare}, allocator=TenHits(), max_draws=1e9, workers=1).log10_p.item())
    -5
    """

    draws: np.ndarray  # so far
    hits: np.ndarray  # NaN where the estimate is no count
    log_p: np.ndarray
    se: np.ndarray  # of log_p; 0 for an exact value
    unsettled: np.ndarray  # whether more draws may change a decision under any procedure


class Allocator(ABC):
    """A rule for which hypotheses get the next draws. Your own has a `name`, and its attributes are its options.

    deeptail makes the first round and the decisions, escalates, and keeps within the budget and ``max_draws``.

    >>> import numpy as np
    >>> import deeptail as dt
    >>> class Equal(dt.extend.Allocator):
    ...     name = "equal"
    ...     def allocate(self, rows, rng):
    ...         return np.maximum(5000 - rows.draws, 0)
    >>> dt.run({"a": dt.QuadraticForm([2, 1], 3)}, estimator="mc", allocator=Equal(), max_draws=1e6).draws.item()
    5000
    """

    name: ClassVar[str]

    @abstractmethod
    def allocate(self, rows: Evidence, rng: np.random.Generator) -> ArrayLike:
        """The further draws for each row in the next round. The run ends when none can be given.

        It must depend on its arguments and options alone, so that a resumed run goes on as an undisturbed one does.
        """


class CustomPlanner(Planner):
    """Grants the wishes of an `Allocator`, as far as the run's limits allow. To decide, it needs none."""

    def __init__(self, *, allocator: Allocator | None = None) -> None:
        self._allocator = allocator

    def plan(self, ledger: Ledger, settings: Settings) -> Plan | None:
        if first := first_round(ledger, settings, usual_first_draws(ledger, settings)):
            return first
        wishes = self._wishes(ledger, settings)
        rows = np.flatnonzero((wishes > 0) & np.isin(ledger.state, (ACTIVE, UNRELIABLE)))
        effort, left = Effort(ledger, settings, rows), draws_left(ledger, settings)
        moving = effort.can_escalate & ~effort.patient & (effort.few_hits | (effort.had >= effort.max_draws))
        per_sample = np.where(moving, effort.next_cost["draws_per_sample"], effort.draws_per_sample)
        samples = effort.bounded(wishes[rows] / np.maximum(per_sample, 1), ~moving, effort.max_draws, effort.finest)
        opening = np.where(moving, effort.next_cost["smallest"], 0)
        # Escalation is paid for first, since plain draws would get those rows nowhere.
        rest = max(left - reserve(opening, per_sample).sum(), 0)
        if (price := reserve(samples, per_sample).sum()) > rest:
            samples = effort.bounded(np.floor(samples * rest / price), samples > 0, effort.max_draws, effort.finest)
        samples = (samples + opening).astype(np.int64)
        limit = reserve(samples, per_sample)
        order = np.argsort(~moving, kind="stable")
        given = affordable(limit, order[samples[order] > 0], left)
        if not given.any():
            return None
        if settings.budget is None:
            limit[:] = np.inf
        columns = rows, effort.escalated | moving, samples, limit, wishes[rows] / wishes.max()
        index, escalated, samples, limit, weight = (column[given] for column in columns)
        return Plan(index, escalated, samples, limit, weight, Phase.DECIDING)

    def decide(self, ledger: Ledger, settings: Settings) -> Decisions:
        return Assessment(ledger, settings).decisions()

    def _wishes(self, ledger: Ledger, settings: Settings) -> np.ndarray:
        assert self._allocator is not None
        assessment, summary = Assessment(ledger, settings), ledger.summary()
        unsettled = np.zeros(len(ledger), dtype=bool)
        unsettled[assessment.rows] = assessment.doubtful()
        estimated = np.isin(ledger.state, (ACTIVE, UNRELIABLE))
        rows = Evidence(
            draws=ledger.draws.copy(),
            hits=np.where(estimated, summary.hits, np.nan),
            log_p=np.where(estimated, summary.log_p, 0.0),
            se=np.where(estimated, summary.se, np.inf),
            unsettled=unsettled,
        )
        answer = self._allocator.allocate(rows, stream(settings.seed, "allocation", "own", ledger.round))
        wishes = np.asarray(answer)
        if wishes.dtype.kind not in "iuf" or wishes.shape != (len(ledger),):
            fault = "None" if answer is None else f"{wishes.dtype} values of shape {wishes.shape}"
        elif len(bad := wishes[estimated & ~(np.isfinite(wishes) & (wishes >= 0))]):
            fault = f"{bad[0]} draws"
        else:
            return np.where(estimated, wishes, 0).astype(float)
        raise ArgumentError(
            f"allocator {self._allocator.name} gave {fault}; "
            f"return a finite number of draws, 0 or more, for each of the {len(ledger)} rows"
        )
