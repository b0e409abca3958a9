"""The sum of a random subset of integer values, with a fixed number chosen in each stratum."""

import math

import numpy as np

from deeptail_estimators.core.swaps import swaps_per_level
from deeptail_estimators.jit.compile import inlined, kernel
from deeptail_estimators.jit.levels import copy, next_level, next_seed, outcome, start_levels
from deeptail_estimators.jit.random import STEP, U, below, mix, uniform

_swaps_per_level = inlined(swaps_per_level)


@inlined
def _draw(values: np.ndarray, size: int, state: np.uint64) -> tuple[int, np.uint64]:
    """Bring a fresh random subset to the front, from any order, and sum it."""
    total = 0
    for i in range(size):
        state += STEP
        j = U(i) + below(mix(state), len(values) - i)
        chosen = values[j]
        values[j] = values[U(i)]
        values[U(i)] = chosen
        total += chosen
    return total, state


@kernel
def _add_draws(values: np.ndarray, size: int, totals: np.ndarray, state: np.uint64) -> np.uint64:
    """Add the sum of a random subset to each of `totals`. In a loop of its own, this is almost twice as fast."""
    base, sign = (0, 1) if 2 * size <= len(values) else (values.sum(), -1)
    size = min(size, len(values) - size)
    for draw in range(len(totals)):
        total, state = _draw(values, size, state)
        totals[draw] += base + sign * total
    return state


@kernel
def _fill_hypergeometric(listed: int, skipped: int, size: int, out: np.ndarray) -> None:
    """``out[k]`` = the chance that at most k of the listed values are among those chosen."""
    mode = (size + 1) * (listed + 1) // (listed + skipped + 2)
    out[:] = 0
    out[mode] = 1
    for k in range(mode, min(listed, size)):
        out[k + 1] = out[k] * (listed - k) * (size - k) / ((k + 1) * (skipped - size + k + 1))
    for k in range(mode, max(size - skipped, 0), -1):
        out[k - 1] = out[k] * k * (skipped - size + k) / ((listed - k + 1) * (size - k + 1))
    for k in range(1, len(out)):
        out[k] += out[k - 1]
    out /= out[-1]


@kernel
def count_hits(
    values: np.ndarray,
    edges: np.ndarray,
    sizes: np.ndarray,
    skipped: np.ndarray,
    skipped_values: np.ndarray,
    low: int,
    high: int,
    draws: int,
    state: np.uint64,
) -> int:
    """Count the random subsets whose sum is at most `low` or at least `high`.

    Stratum s has the `values` from ``edges[s]`` on, and ``skipped[s]`` more that all equal ``skipped_values[s]``.
    """
    values, tables, totals = values.copy(), np.empty(len(values) + len(sizes)), np.empty(1024, np.int64)
    for s in range(len(sizes)):
        if skipped[s]:
            _fill_hypergeometric(
                edges[s + 1] - edges[s], skipped[s], sizes[s], tables[edges[s] + s : edges[s + 1] + s + 1]
            )
    hits = 0
    for done in range(0, draws, len(totals)):
        block = totals[: draws - done]
        block[:] = 0
        for s in range(len(sizes)):
            own, table, size = values[edges[s] : edges[s + 1]], tables[edges[s] + s : edges[s + 1] + s + 1], sizes[s]
            whole = own.sum()
            if not skipped[s]:
                state = _add_draws(own, size, block, state)
                continue
            for draw in range(len(block)):
                state += STEP
                k = np.searchsorted(table, uniform(mix(state)))
                total, state = _draw(own, min(k, len(own) - k), state)
                block[draw] += (total if 2 * k <= len(own) else whole - total) + (size - k) * skipped_values[s]
        for total in block:
            hits += (total <= low) | (total >= high)
    return hits


@kernel
def count_by_sums(ascending: np.ndarray, people: np.ndarray, sizes: np.ndarray, spans: np.ndarray, slack: int) -> float:
    """Count the subsets whose sum is within `slack` of the least. Stratum s exceeds its own by at most ``spans[s]``."""
    ways, start, reach = np.zeros(slack + 1), people[0], spans[0]
    ways[: reach + 1] = _ways_by_sum(ascending[:start], sizes[0], reach)
    before = np.empty(slack + 1 if len(sizes) > 1 else 0)
    for s in range(1, len(sizes)):
        own = _ways_by_sum(ascending[start : start + people[s]], sizes[s], spans[s])
        for e in range(reach + 1):
            before[e], ways[e] = ways[e], 0
        for excess in range(len(own)):
            if own[excess]:
                target = ways[excess : excess + reach + 1]
                for e in range(len(target)):
                    target[e] += own[excess] * before[e]
        start, reach = start + people[s], min(reach + spans[s], slack)
    return ways.sum()


@kernel
def _ways_by_sum(ascending: np.ndarray, size: int, slack: int) -> np.ndarray:
    """Count the subsets of `size` values by how far their sum exceeds the least, up to `slack`.

    ``ways[j, e]`` counts the choices of j values so far whose sum is e more than that of the j smallest.
    """
    ways = np.zeros((size + 1, slack + 1))
    ways[0, 0] = 1
    reach = np.zeros(size + 1, np.int64)  # the last entry of each row that is not zero
    for i in range(len(ascending)):
        for j in range(min(i + 1, size), max(size - (len(ascending) - i), 0), -1):
            excess = ascending[i] - ascending[j - 1]
            if excess > slack:
                break
            length = min(reach[j - 1], slack - excess) + 1
            source, target = ways[j - 1, :length], ways[j, excess : excess + length]
            for e in range(length):
                target[e] += source[e]
            reach[j] = max(reach[j], excess + length - 1)
    return ways[size]


@kernel
def count_by_listing(ascending: np.ndarray, size: int, most: int) -> int:
    """Count the subsets whose sum is at most `most`, by a depth-first search that skips branches without any."""
    running = np.zeros(len(ascending) + 1, np.int64)
    for i, value in enumerate(ascending):
        running[i + 1] = running[i] + value
    chosen, before = np.zeros(size, np.int64), np.zeros(size, np.int64)
    depth, count = 0, 0
    while depth >= 0:
        i, left = chosen[depth], size - depth
        if i + left > len(ascending) or before[depth] + running[i + left] - running[i] > most:
            depth -= 1
            chosen[max(depth, 0)] += 1
        elif left == 1:
            count += 1
            chosen[depth] += 1
        else:
            chosen[depth + 1], before[depth + 1] = i + 1, before[depth] + ascending[i]
            depth += 1
    return count


@inlined
def _swap_above(
    values: np.ndarray, order: np.ndarray, others: np.ndarray, slack: int, tie: np.uint64, moves: int, state: np.uint64
) -> tuple[int, int, np.uint64]:
    """Propose swaps of a member with another value, and take those that stay above the level.

    `others` has a row for each member's place: where the rest of its stratum start, and their number.
    `slack` is the sum less the level, and a swap onto the level is taken with the chance `tie` / 2^64.
    """
    accepted = 0
    for _ in range(moves):
        state += STEP
        bits = mix(state)
        i = below(bits, len(others))
        j = U(others[i, 0]) + below(bits << U(32), others[i, 1])
        member, other = order[i], order[j]
        change = values[other] - values[member]
        # Masks in place of a branch, which could not be predicted.
        mask = -np.int64(slack + change >= np.int64(bits * STEP > tie))
        flip = (member ^ other) & mask
        order[i], order[j] = member ^ flip, other ^ flip
        slack += change & mask
        accepted += change & mask != 0
    return slack, accepted, state


@kernel
def split(
    values: np.ndarray,
    people: np.ndarray,
    sizes: np.ndarray,
    population: np.ndarray,
    target: int,
    effort: float,
    floor: float,
    limit: float,
    state: np.uint64,
) -> tuple[float, int, int, bool]:
    """One replicate for P(sum ≥ target).

    `population` is room for the particles, each an order of the values' indices with its members first.
    """
    particles, count = population.shape
    totals = np.zeros(particles, np.int64)
    size, shuffled = sizes.sum(), np.empty(people.max(), np.int64)
    others = np.empty((size, 2), np.uint32)
    for p in range(particles):
        mine, member, other = population[p], 0, size
        for s in range(len(sizes)):
            for i in range(people[s]):
                shuffled[i] = member + other - size + i
            state = _draw(shuffled[: people[s]], sizes[s], state)[1]
            for i in range(people[s]):
                if i < sizes[s]:
                    mine[member + i], others[member + i, 0], others[member + i, 1] = (
                        shuffled[i],
                        other,
                        people[s] - sizes[s],
                    )
                else:
                    mine[other + i - sizes[s]] = shuffled[i]
            member, other = member + sizes[s], other + people[s] - sizes[s]
        for i in range(size):
            totals[p] += values[mine[i]]

    run, accepted, rate = start_levels(totals, target, floor, particles, limit, state), 0, 0.5
    while True:
        moves = math.ceil(effort * _swaps_per_level(size, count, rate))
        clones, parents, level, height = next_level(run, moves, False)
        if not len(clones):
            return outcome(run, accepted)
        taken, tie, state = 0, U(math.exp(-height) * (2.0**64 - 4096)), next_seed(run)
        for i, clone in enumerate(clones):
            mine = population[clone]
            copy(population[parents[i]], mine)
            slack, swapped, state = _swap_above(values, mine, others, totals[parents[i]] - level, tie, moves, state)
            totals[clone], taken = level + slack, taken + swapped
        accepted, rate = accepted + taken, (taken + 1) / (moves * len(clones))
