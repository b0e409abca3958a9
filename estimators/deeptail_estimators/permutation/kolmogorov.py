"""The two-sample Kolmogorov-Smirnov statistic, given the ties. `kernels.ks` defines lead and trail."""

import math
from functools import cached_property

import numpy as np

from deeptail_estimators.core.tails import Replicate, Tail
from deeptail_estimators.permutation.base import CompiledNull, log_choose

NEVER = 2**62


class Kolmogorov(CompiledNull):
    """The null of the KS statistic. Positions are ordered so that the observed extreme is the smaller group's lead."""

    starts: np.ndarray
    ends: np.ndarray

    def __init__(self, x: np.ndarray, y: np.ndarray, alternative: str) -> None:
        ordered = np.sort(np.concatenate([x, y]))
        total, self.size = len(ordered), min(len(x), len(y))
        starts, ends = ordered.searchsorted(ordered, "left"), ordered.searchsorted(ordered, "right")
        # n·m·(F_x - F_y), which is positive where x is the smaller.
        gaps = np.sort(x).searchsorted(ordered, "right") * total - ends * len(x)
        less, greater = int(gaps.max()), -int(gaps.min())
        x_leads = alternative == "less" or (alternative == "two-sided" and less >= greater)
        self.lead = less if x_leads else greater
        self.trail = self.lead if alternative == "two-sided" else NEVER
        self.starts, self.ends = (starts, ends) if x_leads == (len(x) <= len(y)) else _reverse_blocks(starts, ends)
        self.statistic = self.lead / (len(x) * len(y))
        self.certain_log_p = 0.0 if self.lead == 0 else None
        self.draw_cost = 1e-8 + 4e-9 * self.size + 5e-11 * total

    def count_hits(self, draws: int, rng: np.random.Generator) -> int:
        from deeptail_estimators.jit import random
        from deeptail_estimators.permutation.kernels import ks

        return ks.count_hits(self.starts, self.ends, self.size, self.lead, self.trail, draws, random.seed_from(rng))

    def tails(self) -> list[Tail]:
        tails: list[Tail] = [_LeadTail(self, self.starts, self.ends)]
        if self.trail != NEVER:
            starts, ends = _reverse_blocks(self.starts, self.ends)
            if 2 * self.size == len(ends) or np.array_equal(ends, self.ends):
                tails[0].multiplicity = 2
            elif (np.minimum(ends, self.size) * len(ends) - ends * self.size).max() >= self.lead:
                tails.append(_LeadTail(self, starts, ends))
        return tails

    @cached_property
    def exact_cost(self) -> float:  # type: ignore[override]
        band = self.size if self.trail == NEVER else min(self.size, 2 * self.lead / len(self.ends))
        return len(self.ends) * (6e-8 + 3e-10 * band)

    def exact_log_p(self) -> float:
        from deeptail_estimators.permutation.kernels import ks

        return ks.log_tail(self.ends, self.size, self.lead, self.trail) if self.lead else 0.0


class _LeadTail(Tail):
    """The tail in which the smaller group's lead reaches the observed value, with positions in the given order."""

    moves = 3

    def __init__(self, null: Kolmogorov, starts: np.ndarray, ends: np.ndarray) -> None:
        self.null, self.starts, self.ends = null, starts, ends
        total = len(ends)
        self.move_cost = 6e-8 + 1.2 * null.draw_cost
        self.depth = min(1 + 2 * null.statistic**2 * null.size * (1 - null.size / total), log_choose(total, null.size))

    def replicate(
        self, particles: int, effort: float, floor: float, limit: float, rng: np.random.Generator
    ) -> Replicate:
        from deeptail_estimators.jit import random
        from deeptail_estimators.permutation.kernels import ks

        null, moves, seed = self.null, math.ceil(effort * self.moves), random.seed_from(rng)
        return Replicate(
            *ks.split(self.starts, self.ends, null.size, null.lead, null.trail, particles, moves, floor, limit, seed)
        )


def _reverse_blocks(starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return len(ends) - ends[::-1], len(ends) - starts[::-1]
