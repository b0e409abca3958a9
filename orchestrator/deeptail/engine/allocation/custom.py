"""The base class of a user's allocator, what it sees, and how its requests become a plan."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from deeptail.engine.allocation.assessment import Assessment
from deeptail.engine.allocation.base import Decisions, Phase, Plan, Planner
from deeptail.engine.allocation.budget import default_first_draws, draws_left, first_round, reserve, select_affordable
from deeptail.engine.allocation.effort import Effort
from deeptail.engine.ledger import ACTIVE, UNRELIABLE, Ledger
from deeptail.engine.settings import Settings
from deeptail_estimators.core.errors import ArgumentError
from deeptail_estimators.core.streams import stream


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """What an `Allocator` sees: copies of arrays, with an entry for each hypothesis in the order of the results.

    Attributes:
        draws: The draws so far.
        hits: The draws that were at least as extreme as the observed value. NaN where the estimate is no count.
        log_p: The natural logarithm of the estimated p-value. It is 0 where there is no estimate, as in a skipped row.
        se: The standard error of `log_p`. It is 0 for an exact value, and infinite where there is no estimate.
        unsettled: Whether more draws may change the decision under any procedure.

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

    draws: np.ndarray
    hits: np.ndarray
    log_p: np.ndarray
    se: np.ndarray
    unsettled: np.ndarray


class Allocator(ABC):
    """The base class of your own rule for which hypotheses get the next draws.

    A subclass sets `name` and defines `allocate`. Its attributes are its options. deeptail plans the first round, makes
    the decisions, moves rows with too few hits to a rare-event estimator, and keeps within ``budget`` and
    ``max_draws``.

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
        """Return the further draws that each hypothesis should get in the next round.

        The run ends when none of them can be given. The answer must depend only on the arguments and the allocator's
        options, so that a resumed run goes on as an uninterrupted one does.

        Args:
            rows: What is known of each hypothesis so far.
            rng: The random generator to use. It is seeded by the run's seed and the round.
        """


class CustomPlanner(Planner):
    """Turns the requests of a user's `Allocator` into plans, within the run's limits.

    Making decisions needs no allocator, so a stored run can be read without the user's code.
    """

    def __init__(self, *, allocator: Allocator | None = None) -> None:
        self._allocator = allocator

    def plan(self, ledger: Ledger, settings: Settings) -> Plan | None:
        if first := first_round(ledger, settings, default_first_draws(ledger, settings)):
            return first
        requests = self._ask_allocator(ledger, settings)
        rows = np.flatnonzero((requests > 0) & np.isin(ledger.state, (ACTIVE, UNRELIABLE)))
        effort, left = Effort(ledger, settings, rows), draws_left(ledger, settings)
        escalating = (
            effort.can_escalate & ~effort.stays_plain & (effort.few_hits | (effort.samples_done >= effort.max_draws))
        )
        per_sample = np.where(escalating, effort.next_cost["draws_per_sample"], effort.draws_per_sample)
        samples = effort.limit_step(
            requests[rows] / np.maximum(per_sample, 1), ~escalating, effort.max_draws, effort.min_error
        )
        first_batch = np.where(escalating, effort.next_cost["smallest"], 0)
        # Escalation is paid for first, since plain draws would get those rows nowhere.
        rest = max(left - reserve(first_batch, per_sample).sum(), 0)
        if (price := reserve(samples, per_sample).sum()) > rest:
            samples = effort.limit_step(
                np.floor(samples * rest / price), samples > 0, effort.max_draws, effort.min_error
            )
        samples = (samples + first_batch).astype(np.int64)
        limit = reserve(samples, per_sample)
        order = np.argsort(~escalating, kind="stable")
        given = select_affordable(limit, order[samples[order] > 0], left)
        if not given.any():
            return None
        if settings.budget is None:
            limit[:] = np.inf
        columns = rows, effort.escalated | escalating, samples, limit, requests[rows] / requests.max()
        index, escalated, samples, limit, weight = (column[given] for column in columns)
        return Plan(index, escalated, samples, limit, weight, Phase.DECIDING)

    def decide(self, ledger: Ledger, settings: Settings) -> Decisions:
        return Assessment(ledger, settings).decisions()

    def _ask_allocator(self, ledger: Ledger, settings: Settings) -> np.ndarray:
        assert self._allocator is not None
        assessment, summary = Assessment(ledger, settings), ledger.summary()
        unsettled = np.zeros(len(ledger), dtype=bool)
        unsettled[assessment.rows] = assessment.unsettled()
        estimated = np.isin(ledger.state, (ACTIVE, UNRELIABLE))
        rows = Evidence(
            draws=ledger.draws.copy(),
            hits=np.where(estimated, summary.hits, np.nan),
            log_p=np.where(estimated, summary.log_p, 0.0),
            se=np.where(estimated, summary.se, np.inf),
            unsettled=unsettled,
        )
        answer = self._allocator.allocate(rows, stream(settings.seed, "allocation", "own", ledger.round))
        requests = np.asarray(answer)
        if requests.dtype.kind not in "iuf" or requests.shape != (len(ledger),):
            fault = "None" if answer is None else f"{requests.dtype} values of shape {requests.shape}"
        elif len(bad := requests[estimated & ~(np.isfinite(requests) & (requests >= 0))]):
            fault = f"{bad[0]} draws"
        else:
            return np.where(estimated, requests, 0).astype(float)
        raise ArgumentError(
            f"allocator {self._allocator.name} gave {fault}; "
            f"return a finite number of draws, 0 or more, for each of the {len(ledger)} rows"
        )
