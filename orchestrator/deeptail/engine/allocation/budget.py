"""Dealing out draws: what a run may still spend, and how a total is split by weight."""

import math

import numpy as np

from deeptail.engine.allocation.base import Phase, Plan
from deeptail.engine.ledger import WAITING, Ledger
from deeptail.engine.settings import Settings
from deeptail_estimators.methods.base import FIRST_DRAWS

# Under a budget, the share that the first round spends uniformly.
_UNIFORM_SHARE = 0.1
# An estimator whose draws are only forecast gets a limit of at least so many times the forecast.
LEAST_SLACK = 1.25
# Rows that the user named may have as many draws as in a scan of so many.
_GENOME = 20_000


def draws_left(ledger: Ledger, settings: Settings) -> float:
    return math.inf if settings.budget is None else max(settings.budget - ledger.spent, 0)


def max_draws(ledger: Ledger, settings: Settings) -> int:
    """The most plain draws of one hypothesis."""
    default = min(100 * max(ledger.tests, _GENOME if ledger.named.any() else 1) / settings.alpha, 2.0**53)
    return round(default) if settings.max_draws is None else min(settings.max_draws, 2**53)


def reserve(samples: np.ndarray, draws_per_sample: np.ndarray) -> np.ndarray:
    """The draws to set aside for an entry of a plan."""
    return np.ceil(samples * draws_per_sample * np.where(draws_per_sample == 1, 1, LEAST_SLACK))


def usual_first_draws(ledger: Ledger, settings: Settings) -> float:
    return min(FIRST_DRAWS, _UNIFORM_SHARE * (settings.budget or math.inf) / max(ledger.tests, 1))


def first_round(ledger: Ledger, settings: Settings, each: float) -> Plan | None:
    """`each` plain draws, and at least one, for the hypotheses that have had no batch, as far as the budget goes.

    Those that it does not reach get an entry of no samples, so that they are loaded and described all the same.
    """
    index = np.flatnonzero(ledger.state == WAITING)
    if not len(index):
        return None
    left = draws_left(ledger, settings)
    samples = np.full(len(index), max(int(min(each, max_draws(ledger, settings), left / len(index))), 1))
    if left < len(index):
        samples[int(left) :] = 0
    # An estimator that is not plain has a smallest batch of its own, which may use more than the plain draws.
    share = (
        math.inf if settings.budget is None else math.floor(min(settings.budget / 10 / ledger.tests, left / len(index)))
    )
    limit = np.maximum(samples, float(share))
    return Plan(index, np.zeros(len(index), dtype=bool), samples, limit, np.ones(len(index)), Phase.FIRST)


def fill(weight: np.ndarray, room: np.ndarray, total: float) -> np.ndarray:
    """Split `total` in proportion to positive weights. What exceeds one's `room` goes to the others."""
    room = room.astype(float)  # a sum of many large caps would overflow as integers
    if room.sum() <= total:
        return room
    order = np.argsort(room / weight, kind="stable")
    # If the first i in this order are full, the rest get their weight times levels[i].
    full = np.cumsum(room[order]) - room[order]
    levels = (total - full) / np.cumsum(weight[order][::-1])[::-1]
    fits = levels <= (room / weight)[order]
    return np.minimum(room, weight * levels[fits.argmax() if fits.any() else -1])


def lottery(chance: np.ndarray, worth: np.ndarray | float, rng: np.random.Generator) -> np.ndarray:
    """Choose each item with its `chance`, along one sweep, so that the worth chosen stays near its expectation.

    Items of equal worth whose chances add up to a whole number give exactly that many.
    """
    won = np.zeros(len(chance), dtype=bool)
    # Only items of like worth can stand in for each other.
    classes = np.broadcast_to(np.ceil(np.log2(worth)), chance.shape)
    for each in np.unique(classes):
        mine = classes == each
        won[mine] = np.diff(np.floor(np.cumsum(chance[mine]) + rng.random()), prepend=0) > 0
    return won


def residual_sample(weight: np.ndarray, room: np.ndarray, total: int, rng: np.random.Generator) -> np.ndarray:
    """Whole draws by weight: each gets the whole part of its share, and the fractions are drawn for."""
    share = fill(weight, room, total)
    draws = np.floor(share).astype(np.int64)
    draws += lottery(share - draws, 1.0, rng)
    return np.diff(np.minimum(np.cumsum(draws), total), prepend=0)


def affordable(price: np.ndarray, order: np.ndarray, total: float) -> np.ndarray:
    """Which items `total` buys, going through `order` and passing over those that no longer fit."""
    bought = np.zeros(len(price), dtype=bool)
    while len(order := order[price[order] <= total]):
        fits = np.cumsum(price[order]) <= total
        bought[order[fits]] = True
        total -= price[order[fits]].sum()
        order = order[~fits]
    return bought
