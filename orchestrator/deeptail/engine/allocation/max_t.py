"""Max-T on top of any allocator: rounds of permutations that all rows share, until its decisions are settled."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from deeptail.engine.allocation.assessment import reject_at_alpha
from deeptail.engine.allocation.base import Decisions, Phase, Plan, Planner
from deeptail.engine.allocation.thompson import AT_THRESHOLD_NOTE
from deeptail.engine.ledger import ALL_ROWS, SKIPPED, WAITING, Ledger
from deeptail.engine.settings import MAX_T, Settings

# The first round expects this many hits of a row at the threshold, and each later one doubles the permutations.
_FIRST_HITS = 100
# The last one knows an adjusted p-value at the threshold to about 1%.
_ROUNDS = 7


def with_max_t(allocator: Planner, settings: Settings) -> Planner:
    return MaxT(allocator=allocator) if MAX_T in settings.procedures else allocator


@dataclass(frozen=True, kw_only=True)
class MaxT(Planner):
    """Adds the rounds and decisions of max-T to an allocator.

    The allocator itself plans for Holm's procedure instead, whose threshold is about the same.
    """

    allocator: Planner

    def check(self, settings: Settings, count: int) -> None:
        self.allocator.check(_for_allocator(settings), count)

    def plan(self, ledger: Ledger, settings: Settings) -> Plan | None:
        if not (ledger.state == WAITING).any() and (count := _next_permutations(ledger, settings)) > 0:
            one = np.ones(1)
            return Plan(np.array([ALL_ROWS]), one == 0, np.array([count]), one * np.inf, one, Phase.JOINT)
        return self.allocator.plan(ledger, _for_allocator(settings))

    def decide(self, ledger: Ledger, settings: Settings) -> Decisions:
        inner = _for_allocator(settings)
        found = self.allocator.decide(ledger, inner)
        columns = [inner.procedures.index("holm" if name == MAX_T else name) for name in settings.procedures]
        tables = found.log_p_adjusted, found.rejected, found.rejection_probability, found.settled
        log_p, rejected, probability, settled = (table[:, columns] for table in tables)
        column, tested = settings.procedures.index(MAX_T), ledger.state != SKIPPED
        hits, count = ledger.step_down(), ledger.permutations
        chance = special.betainc(hits + 1, count - hits + 1, settings.alpha)
        own = np.where(tested, np.log((hits + 1) / (count + 1)), np.nan)
        log_p[:, column], rejected[:, column] = reject_at_alpha(own, settings.alpha)
        probability[:, column] = np.where(tested, chance, np.nan)
        settled[:, column] = ~_find_unsettled(ledger, settings)
        note = np.where((found.note == AT_THRESHOLD_NOTE) & settled.all(axis=1), "", found.note)
        note[~settled[:, column] & (note == "") & (count >= _max_permutations(settings))] = AT_THRESHOLD_NOTE
        return Decisions(log_p, rejected, probability, settled, note)


def _for_allocator(settings: Settings) -> Settings:
    names = dict.fromkeys("holm" if name == MAX_T else name for name in settings.procedures)
    return replace(settings, procedures=tuple(names))


def _find_unsettled(ledger: Ledger, settings: Settings) -> np.ndarray:
    """Mark the rows whose Clopper-Pearson interval for the adjusted p contains alpha. The rounds share the risk."""
    hits, count, tail = ledger.step_down(), ledger.permutations, settings.risk / _ROUNDS
    is_below = special.bdtr(hits, count, settings.alpha) < tail
    is_above = (hits > 0) & (special.bdtrc(np.maximum(hits - 1, 0), count, settings.alpha) < tail)
    return (ledger.state != SKIPPED) & ~is_below & ~is_above


def _max_permutations(settings: Settings) -> int:
    return math.ceil(_FIRST_HITS / settings.alpha) << (_ROUNDS - 1)


def _next_permutations(ledger: Ledger, settings: Settings) -> int:
    """How many permutations the next round makes. Each counts as a draw of every row, up to half of a budget."""
    done = ledger.permutations
    if not _find_unsettled(ledger, settings).any():
        return 0
    count = min(max(done, math.ceil(_FIRST_HITS / settings.alpha)), _max_permutations(settings) - done)
    if settings.budget is not None:
        count = min(
            count, settings.budget // 2 // ledger.tests - done, (settings.budget - ledger.spent) // ledger.tests
        )
    return count
