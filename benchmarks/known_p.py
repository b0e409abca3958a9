"""Runs of an allocator on known p-values, with the tallies drawn from their distributions in place of simulation."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from deeptail.engine.allocation.assessment import adjust
from deeptail.engine.allocation.base import Decisions, Plan
from deeptail.engine.allocation.registry import get_allocator
from deeptail.engine.ledger import ACTIVE, BATCH, KINDS, PROFILE, Ledger, Outcome
from deeptail.engine.settings import Settings
from deeptail_estimators.core.capabilities import Cost
from deeptail_estimators.tallies import TALLIES

PLAIN = Cost(setup=5e-5, per_sample=3e-7, smallest=1)
WEIGHTED = Cost(setup=5e-4, per_sample=1e-6, smallest=1000, relative_variance=5)
SPLITTING = Cost(setup=1e-3, per_sample=5e-3, smallest=16, draws_per_sample=5e4, relative_variance=0.2)
EXACT = Cost(setup=2e-3, per_sample=0, smallest=1, draws_per_sample=0, relative_variance=0)


def mixture(count: int, nulls: float, rng: np.random.Generator) -> np.ndarray:
    """The p-values of Sandve et al. (2011): a share of uniform ones, and the rest from Beta(0.25, 25)."""
    uniform = round(count * nulls)
    return np.concatenate([rng.beta(0.25, 25, count - uniform), rng.random(uniform)])


@dataclass
class KnownP:
    """A run in the driver's place. Every hypothesis takes the same route."""

    log_p: np.ndarray
    first: Cost = PLAIN
    escalated: Cost | None = None
    patience: int = 1000
    variance_factor: float = 1.0  # what the estimator does, over what its cost model forecasts
    draws_factor: float = 1.0
    tallied_share: float = 1.0  # of plain draws, as under a conditional null
    states: np.ndarray | int = ACTIVE
    seed: int = 0
    plans: list[Plan] = field(default_factory=list)
    seconds: float = 0.0  # modelled

    def __post_init__(self) -> None:
        self.ledger = Ledger(len(self.log_p))
        self.rng = np.random.default_rng(self.seed)

    def run(self, most_rounds: int = 200, **settings: Any) -> Decisions:
        """Run to the end, or extend the run. Raises `TimeoutError` if that takes more than `most_rounds`."""
        self.settings = Settings(**settings)
        allocator = get_allocator(self.settings.allocator)
        allocator.check(self.settings, len(self.ledger))
        while plan := allocator.plan(self.ledger, self.settings):
            if self.ledger.round >= most_rounds:
                raise TimeoutError(f"no end within {most_rounds} rounds")
            self.carry_out(plan)
        return allocator.decide(self.ledger, self.settings)

    def truth(self) -> np.ndarray:
        """The decisions on the true p-values."""
        return adjust(self.log_p, self.settings.procedures, self.settings.alpha)[1]

    def carry_out(self, plan: Plan) -> None:
        self.plans.append(plan)
        count = len(plan.index)
        batches, profiles = np.zeros(count, dtype=BATCH), np.zeros(count, dtype=PROFILE)
        batches["index"], batches["escalated"] = plan.index, plan.escalated
        batches["number"] = self.ledger.batches[plan.index]
        batches["state"] = np.broadcast_to(self.states, self.log_p.shape)[plan.index]
        profiles["patience"], profiles["first"] = self.patience, (*self.first, self.first is PLAIN)
        if self.escalated:
            profiles["escalated"] = (*self.escalated, False)
        tallies, names = {}, np.empty(count, dtype=object)
        for cost, mine in ((self.first, ~plan.escalated), (self.escalated, plan.escalated)):
            if mine.any():
                kind, tallies[kind] = self._tally(cost, plan.index[mine], plan.samples[mine], plan.limit[mine])
                batches["kind"][mine], names[mine] = KINDS.index(kind), kind
        self.ledger.record(Outcome(batches, profiles, names, np.full(count, "", dtype=object), tallies))

    def _tally(self, cost: Cost, index: np.ndarray, samples: np.ndarray, limit: np.ndarray) -> tuple[str, np.ndarray]:
        log_p = self.log_p[index]
        if cost is PLAIN:
            draws, samples = samples, (samples * self.tallied_share).astype(np.int64)
            kind, columns = "counts", {"draws": draws, "hits": self.rng.binomial(samples, np.exp(log_p))}
        elif cost is EXACT:
            kind, columns, samples = "known", {"log_p": log_p}, np.ones(len(index))
        else:
            samples = np.where(self.ledger.batches[index] == 0, cost.smallest, samples)
            samples = np.where((cost.draws_per_sample == 1) & (cost.smallest > limit), 0, samples)
            each = cost.draws_per_sample * self.draws_factor
            draws, samples = np.minimum(samples * each, np.floor(limit)), np.minimum(samples, np.floor(limit / each))
            kind, columns = "weights", {"draws": draws} | self._weights(log_p, samples, cost)
        self.seconds += (cost.setup + samples * cost.per_sample).sum()
        tally = TALLIES[kind].empty(len(index))
        for name, values in ({"samples": samples} | columns).items():
            tally[name][:] = values
        return kind, tally.values

    def _weights(self, log_p: np.ndarray, samples: np.ndarray, cost: Cost) -> dict[str, np.ndarray]:
        """The mean weight is log-normal about p, and the sample variance is chi-squared about the true one."""
        variance, count = cost.relative_variance * self.variance_factor, np.maximum(samples, 2)
        spread = np.log1p(variance / count)
        with np.errstate(divide="ignore"):
            log_sum = np.log(samples) + log_p + self.rng.normal(-spread / 2, np.sqrt(spread))
        squares = (1 + variance * self.rng.chisquare(count - 1) / count) / count
        return {"log_sum": log_sum, "log_sum_squares": 2 * log_sum + np.log(squares)}
