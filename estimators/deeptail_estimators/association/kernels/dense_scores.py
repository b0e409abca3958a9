"""Splitting of Q = |S|² where nearly everybody has a row of x, so that a move is best made in whole vectors.

A state puts a person in each slot. Slots have fixed values, and in each stratum the `movers` first are those whose
value is not the stratum's base.
"""

import math
from typing import NamedTuple

import numpy as np

from deeptail_estimators.core.swaps import swaps_per_level
from deeptail_estimators.jit.compile import allocation_free, inlined, kernel
from deeptail_estimators.jit.levels import copy, next_level, next_seed, outcome, start_levels
from deeptail_estimators.jit.random import STEP, U, below, exponential, mix, uniform

_swaps_per_level = inlined(swaps_per_level)


class Slots(NamedTuple):
    """The people and the slots, both in order of stratum."""

    x: np.ndarray
    resting: np.ndarray  # S if every slot had the base
    values: np.ndarray  # less the base
    logits: np.ndarray  # of each person's taking a mover's slot; empty under permutation
    edges: np.ndarray  # of the strata
    movers: np.ndarray
    partners: np.ndarray  # for each mover: its slot, the first that it may swap with, and their number
    unit: float  # Q is rounded down to a multiple of this
    # The people with far larger rows than the rest, who get a quarter of the moves: for each, the first slot that they
    # may take and the number of those. And for each person, their row here or -1.
    heavy: np.ndarray
    heavy_row: np.ndarray


@allocation_free
def _start(d: Slots, order: np.ndarray, scores: np.ndarray, state: np.uint64) -> np.uint64:
    for s in range(len(d.movers)):
        first, stop, found = d.edges[s], d.edges[s + 1], -1
        while found != d.movers[s]:
            for i in range(first, stop):
                order[i] = i
            found = 0
            for i in range(first, stop if len(d.logits) else first + d.movers[s]):
                state += STEP
                if not len(d.logits):
                    j = i + int(np.int64(below(mix(state), stop - i)))
                elif uniform(mix(state)) * (1 + math.exp(-d.logits[i])) < 1:
                    j = i
                else:
                    continue
                order[first + found], order[j] = order[j], order[first + found]
                found += 1
    for column in range(len(scores)):
        scores[column] = d.resting[column]
    for slot in d.partners[:, 0]:
        for column in range(len(scores)):
            scores[column] += d.values[slot] * d.x[order[slot], column]
    return state


@allocation_free
def _walk(
    d: Slots,
    order: np.ndarray,
    scores: np.ndarray,
    score: float,
    level: float,
    height: float,
    steps: int,
    heavy_slots: np.ndarray,
    state: np.uint64,
) -> tuple[float, int]:
    """Move one particle by swaps that stay above the level. Return its score and the number of swaps that changed it.

    `heavy_slots` is scratch space for the slot of each heavy person, and one more.
    """
    taken = 0
    for slot in range(len(order) if len(d.heavy) else 0):
        heavy_slots[d.heavy_row[order[slot]]] = slot
    for step in range(steps):
        state += U(3) * STEP
        bits = mix(state)
        if len(d.heavy) and step % 4 == 0:
            row = below(bits, len(d.heavy))
            i, j = U(heavy_slots[row]), U(d.heavy[row, 0]) + below(bits << U(32), d.heavy[row, 1])
        else:
            row = below(bits, len(d.partners))
            i, j = U(d.partners[row, 0]), U(d.partners[row, 1]) + below(bits << U(32), d.partners[row, 2])
        change, old, new = d.values[i] - d.values[j], U(order[i]), U(order[j])
        if not change or (len(d.logits) and exponential(mix(state - STEP)) < change * (d.logits[old] - d.logits[new])):
            continue
        square = 0.0
        for column in range(U(len(scores))):
            square += (scores[column] + change * (d.x[new, column] - d.x[old, column])) ** 2
        found = np.floor(square / d.unit)
        if found < level or (found == level != score and exponential(mix(state - U(2) * STEP)) < height):
            continue
        for column in range(U(len(scores))):
            scores[column] += change * (d.x[new, column] - d.x[old, column])
        order[i], order[j] = new, old
        heavy_slots[d.heavy_row[new]], heavy_slots[d.heavy_row[old]] = i, j
        score, taken = found, taken + (found != score)
    return score, taken


@kernel
def split(
    d: Slots, target: float, particles: int, effort: float, floor: float, limit: float, state: np.uint64
) -> tuple[float, int, int, bool]:
    """One replicate for P(Q ≥ target · unit)."""
    count, scores, slots = len(d.values), np.empty(particles), np.empty(len(d.heavy) + 1, np.int64)
    orders, sums = np.empty((particles, count), np.int32), np.empty((particles, len(d.resting)))
    for p in range(particles):
        state = _start(d, orders[p], sums[p], state)
        scores[p] = np.floor((sums[p] ** 2).sum() / d.unit)
    run, accepted, rate = start_levels(scores, target, floor, particles, limit, state), 0, 0.5
    while True:
        moves, taken = math.ceil(effort * _swaps_per_level(2 * min(len(d.partners), count // 2), count, rate)), 0
        clones, parents, level, height = next_level(run, moves, False)
        if not len(clones):
            return outcome(run, accepted)
        for i, clone in enumerate(clones):
            parent = parents[i]
            copy(orders[parent], orders[clone])
            copy(sums[parent], sums[clone])
            found = _walk(d, orders[clone], sums[clone], scores[parent], level, height, moves, slots, next_seed(run))
            scores[clone], taken = found[0], taken + found[1]
        accepted, rate = accepted + taken, (taken + 1) / (moves * len(clones))
