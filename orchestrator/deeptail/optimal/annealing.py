"""The whole-numbered optimum for exact binomial counts, by simulated annealing.

The chance of a wrong decision is a sawtooth in the draws: it jumps wherever one more hit is allowed, every
1/threshold draws. So moves hand over single draws, whole teeth, or what brings one side to the best point of a tooth.
The objective is a sum over hypotheses, so a sweep pairs them all at random and judges each pair's move on its own.
Hahn sends the draws to the hypothesis that gains most, and notes that any will do.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from deeptail.engine.procedures import TIE
from deeptail.optimal.problem import allowed_hits, chance_wrong, check_count, check_p, check_share
from deeptail_estimators.core.streams import stream

# Independent chains fill a sweep up to this many moves, but each keeps enough sweeps to cool.
_MOVES_PER_SWEEP = 256
_FEWEST_SWEEPS = 500
# Temperatures, in wrong decisions. Hahn's scale is the start of a local search.
_HOT, _WARM, _COLD = 0.1, 1e-4, 1e-10


def anneal(
    p: ArrayLike,
    budget: int,
    threshold: float,
    *,
    pseudo_count: bool = False,
    steps: int = 10**6,
    local: bool = False,
    seed: int = 0,
) -> np.ndarray:
    """Search for the whole numbers of draws, adding up to `budget`, that have the least `expected_wrong`.

    The true optimum exploits what it knows: with no draws a hypothesis is surely rejected, or with a pseudo-count
    surely not, so one side of the threshold needs none. With `local` the search is cold and its moves are short, as in
    the paper, and it ends in a local optimum that is nearer to `kkt`.

    Args:
        p: The true p-values.
        budget: The draws to share out among them.
        threshold: The p-value at or below which a hypothesis is rejected.
        pseudo_count: Estimate p by (hits + 1) / (draws + 1) instead of hits / draws.
        steps: About how many moves to try.
        local: Search only near the equal allocation.
        seed: The seed of the random moves.

    >>> import deeptail as dt
    >>> int(dt.optimal.anneal([0.01, 0.04, 0.5], budget=1000, threshold=0.05, steps=1000).sum())
    1000
    """
    p, budget, threshold = check_p(p), check_count(budget, "budget"), check_share(threshold, "threshold")
    steps, rng = check_count(steps, "steps"), stream(check_count(seed, "seed", 0), "anneal")
    count, pairs, pseudo = len(p), len(p) // 2, int(bool(pseudo_count))
    start = budget // count + (np.arange(count) < budget % count)
    if not pairs:
        return start
    chains = max(min(_MOVES_PER_SWEEP, steps // _FEWEST_SWEEPS) // pairs, 1)
    draws, p = np.tile(start, chains).astype(float), np.tile(p, chains)
    wrong = chance_wrong(p, draws, threshold, pseudo)
    best, least = draws[:count].copy(), wrong[:count].sum()
    places = np.arange(chains * count).reshape(chains, count)

    for temperature in np.geomspace(_WARM if local else _HOT, _COLD, math.ceil(steps / (chains * pairs))):
        paired = rng.permuted(places, axis=1)
        both = np.stack([paired[:, :pairs].ravel(), paired[:, pairs : 2 * pairs].ravel()])
        moved = _amounts(draws[both], p[both], threshold, pseudo, local, rng)
        proposed = draws[both] + np.stack([-moved, moved])
        after = chance_wrong(p[both], proposed, threshold, pseudo)
        taken = (after - wrong[both]).sum(axis=0) <= temperature * rng.standard_exponential(len(moved))
        draws[both[:, taken]], wrong[both[:, taken]] = proposed[:, taken], after[:, taken]
        totals = wrong.reshape(chains, count).sum(axis=1)
        if totals.min() < least:
            best, least = draws[places[totals.argmin()]], totals.min()
    return best.astype(np.int64)


def _amounts(
    draws: np.ndarray, p: np.ndarray, threshold: float, pseudo: int, local: bool, rng: np.random.Generator
) -> np.ndarray:
    """Propose how many draws move from the first hypothesis of each pair (row 0) to the second (row 1)."""
    giver, taker = draws
    most = np.ceil(giver / 2) if local else giver
    amount = np.floor((most + 1) ** rng.random(len(giver)))
    teeth = np.round(np.ceil(amount * threshold) / threshold)
    # The best point of a tooth is its first for a rejection, which has just been allowed a hit, and else its last.
    tooth = allowed_hits(draws + np.stack([-amount, amount]), threshold, pseudo) + pseudo
    tip = np.where(p <= threshold * (1 + TIE), 0, 1)
    tips = np.ceil((tooth + tip) / (threshold * (1 + TIE))) - pseudo - tip
    kinds = [amount, teeth, giver - tips[0], tips[1] - taker, most]
    chosen = np.choose(rng.integers(len(kinds), size=len(giver)), kinds)
    return np.where(np.abs(chosen) > np.where(chosen < 0, taker, most), 0, chosen)
