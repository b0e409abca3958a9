"""One standard normal variable, confined to an interval or kept out of one, however thin or remote."""

import math

import numpy as np

from deeptail_estimators.jit.compile import kernel
from deeptail_estimators.jit.random import STEP, mix, uniform


@kernel
def _one_sided(start: float, width: float, state: np.uint64) -> tuple[float, np.uint64]:
    """Draw the excess of a standard normal over `start` ≥ 0, given that it is from 0 to `width` (Robert 1995)."""
    lead = 2 / (start + math.sqrt(start * start + 4))
    rate = start + lead
    mass = 1.0 if rate * width > 40 else -math.expm1(-rate * width)
    while True:
        state += STEP
        excess = -math.log1p(-mass * uniform(mix(state))) / rate
        state += STEP
        chance, penalty = uniform(mix(state)), (excess - lead) ** 2 / 2
        if chance < 1 - penalty or chance < math.exp(-penalty):
            return excess, state


@kernel
def inside(shift: float, low: float, high: float, state: np.uint64) -> tuple[float, np.uint64]:
    """Draw t between `low` and `high`, such that shift + t is a standard normal confined to that range."""
    if shift + low >= 0:
        excess, state = _one_sided(shift + low, high - low, state)
        return low + excess, state
    if shift + high <= 0:
        excess, state = _one_sided(-shift - high, high - low, state)
        return high - excess, state
    while True:
        state += STEP
        first = uniform(mix(state))
        state += STEP
        second = uniform(mix(state))
        if high - low < 2.5:
            step = low + first * (high - low)
            if second < math.exp(-((shift + step) ** 2) / 2):
                return step, state
        else:
            step = math.sqrt(-2 * math.log(first)) * math.cos(2 * math.pi * second) - shift
            if low <= step <= high:
                return step, state


@kernel
def _log_tail(x: float) -> float:
    if x < 30:
        return math.log(math.erfc(x / math.sqrt(2)) / 2)
    return -x * x / 2 - math.log(x * math.sqrt(2 * math.pi)) + math.log1p((3 / (x * x) - 1) / (x * x))


@kernel
def outside(shift: float, low: float, high: float, state: np.uint64) -> tuple[float, np.uint64]:
    """Draw t under `low` or over `high`, such that shift + t is a standard normal confined to that range."""
    state += STEP
    if uniform(mix(state)) * (1 + math.exp(_log_tail(-shift - low) - _log_tail(shift + high))) < 1:
        return inside(shift, high, math.inf, state)
    return inside(shift, -math.inf, low, state)
