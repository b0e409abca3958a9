"""The budget of draws: how much a run may still spend, and how a total is split among hypotheses."""

import math

import numpy as np

from deeptail.engine.allocation.base import Phase, Plan
from deeptail.engine.ledger import WAITING, Ledger
from deeptail.engine.settings import Settings
from deeptail_estimators.methods.base import FIRST_DRAWS

# Under a budget, the share that the first round spends uniformly.
_UNIFORM_SHARE = 0.1
# Where the draws of a batch can only be forecast, its limit is at least this many times the forecast.
MIN_RESERVE_FACTOR = 1.25
# Rows that the user named may have as many draws as in a scan of this many tests.
_GENOME_TESTS = 20_000


def draws_left(ledger: Ledger, settings: Settings) -> float:
    return math.inf if settings.budget is None else max(settings.budget - ledger.spent, 0)


def max_draws(ledger: Ledger, settings: Settings) -> int:
    """The most plain Monte Carlo draws that one hypothesis may get."""
    default = min(100 * max(ledger.tests, _GENOME_TESTS if ledger.named.any() else 1) / settings.alpha, 2.0**53)
    return round(default) if settings.max_draws is None else min(settings.max_draws, 2**53)


def reserve(samples: np.ndarray, draws_per_sample: np.ndarray) -> np.ndarray:
    """The draws to set aside for each entry of a plan, with a margin where they can only be forecast."""
    return np.ceil(samples * draws_per_sample * np.where(draws_per_sample == 1, 1, MIN_RESERVE_FACTOR))


def default_first_draws(ledger: Ledger, settings: Settings) -> float:
    return min(FIRST_DRAWS, _UNIFORM_SHARE * (settings.budget or math.inf) / max(ledger.tests, 1))


def first_round(ledger: Ledger, settings: Settings, each: float) -> Plan | None:
    """Plan `each` plain draws, and at least one, for every hypothesis that has had no batch.

    Those that the budget does not reach get an entry of no samples, so that they are still loaded and described.
    Returns None if every hypothesis has had a batch.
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


def split_by_weight(weight: np.ndarray, room: np.ndarray, total: float) -> np.ndarray:
    """Split `total` in proportion to positive weights. A share above its cap in `room` goes to the others."""
    room = room.astype(float)  # a sum of many large caps would overflow as integers
    if room.sum() <= total:
        return room
    order = np.argsort(room / weight, kind="stable")
    # If the first i in this order are full, the rest get their weight times levels[i].
    full = np.cumsum(room[order]) - room[order]
    levels = (total - full) / np.cumsum(weight[order][::-1])[::-1]
    fits = levels <= (room / weight)[order]
    return np.minimum(room, weight * levels[fits.argmax() if fits.any() else -1])


def systematic_sample(chance: np.ndarray, sizes: np.ndarray | float, rng: np.random.Generator) -> np.ndarray:
    """Choose each item with its `chance` by systematic sampling, so that the total size chosen varies little.

    Among items of equal size whose chances add up to a whole number, exactly that many are chosen.
    """
    chosen = np.zeros(len(chance), dtype=bool)
    # Items are sampled in classes of similar size, as only those can replace each other.
    classes = np.broadcast_to(np.ceil(np.log2(sizes)), chance.shape)
    for each in np.unique(classes):
        mine = classes == each
        chosen[mine] = np.diff(np.floor(np.cumsum(chance[mine]) + rng.random()), prepend=0) > 0
    return chosen


def residual_sample(weight: np.ndarray, room: np.ndarray, total: int, rng: np.random.Generator) -> np.ndarray:
    """Split `total` into whole draws by weight. Each gets the whole part of its share, and the rest is sampled."""
    share = split_by_weight(weight, room, total)
    draws = np.floor(share).astype(np.int64)
    draws += systematic_sample(share - draws, 1.0, rng)
    return np.diff(np.minimum(np.cumsum(draws), total), prepend=0)


def select_affordable(price: np.ndarray, order: np.ndarray, total: float) -> np.ndarray:
    """Mark the items that `total` pays for, taking them in `order` and skipping those that no longer fit."""
    chosen = np.zeros(len(price), dtype=bool)
    while len(order := order[price[order] <= total]):
        fits = np.cumsum(price[order]) <= total
        chosen[order[fits]] = True
        total -= price[order[fits]].sum()
        order = order[~fits]
    return chosen
