"""Plain draws and splitting of powered sums of scores when the trait is shuffled. The power 0 stands for infinity.

States are those of the association kernels: each carrier has a place in its stratum's pool of values, or -1.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from deeptail_estimators.association.kernels.carriers import (
    Carriers,
    Workspace,
    _draw_events,
    _propose_index,
    add_row,
    index_below,
    load_state,
    make_workspace,
)
from deeptail_estimators.jit.compile import allocation_free, inlined, kernel
from deeptail_estimators.jit.levels import copy, next_level, next_seed, outcome, start_levels
from deeptail_estimators.jit.random import STEP, U, exponential, mix

# Scores that are this close count as equal when the leading column is chosen.
_TIE = 1e-9
# Splitting ranks states by ln(sum) / power, rounded down to this many steps a unit. What the small columns add then
# leaves states tied, and a tie's height speeds the rare move that raises the leading column.
_GRID, _LOWEST = 256, -1e6
# A population that stays on one step for this many levels can get no higher.
_STALLED = 24


class Target(NamedTuple):
    """A part of one power's tail: the states whose leading column is one of `members`, on the side of `sign`."""

    power: int
    sign: float
    members: np.ndarray  # none for power 1, which has no leading column
    is_member: np.ndarray
    scale: float  # the sum whose rank is 0
    column_starts: np.ndarray  # with `column_carriers`, the carriers of each column
    column_carriers: np.ndarray


@inlined
def _fill_statistics(scores: np.ndarray, powers: np.ndarray, out: np.ndarray) -> None:
    """Write the signed sum for each power to `out`."""
    s1 = s2 = s3 = s4 = s5 = s6 = s7 = s8 = 0.0
    largest = np.int64(0)  # positive floats are in the order of their bits, and a maximum of integers is vectorised
    for column in range(len(scores)):
        a = scores[column]
        b = a * a
        c, d = a * b, b * b
        s1, s2, s3, s4, s5, s6, s7, s8 = s1 + a, s2 + b, s3 + c, s4 + d, s5 + d * a, s6 + d * b, s7 + d * c, s8 + d * d
        largest = max(largest, np.float64(abs(a)).view(np.int64))
    sums = (np.int64(largest).view(np.float64), s1, s2, s3, s4, s5, s6, s7, s8)
    for k in range(len(powers)):
        out[k] = sums[powers[k]]


@kernel
def draw_null(c: Carriers, places: np.ndarray, powers: np.ndarray, out: np.ndarray, state: np.uint64) -> None:
    """Fill each row of `out` with the signed sums of a null draw."""
    size = len(c.logits)
    order, events, values = np.arange(size), np.empty(size + 1, np.int64), np.empty(size + 1, np.int64)
    scores = np.empty(len(c.resting))
    for draw in range(len(out)):
        count, state = _draw_events(c, order, places, events, values, state)
        copy(c.resting, scores)
        for event in range(count):
            add_row(c, scores, events[event], c.pool[U(values[event])])
        _fill_statistics(scores, powers, out[draw])


@inlined
def _term(score: float, top: float, power: int) -> float:
    a = min(score, top) if power & 1 else min(abs(score), max(top, 0.0))
    b = a * a
    d = b * b
    return (
        (a if power & 1 else 1.0)
        * (b if power & 2 else 1.0)
        * (d if power & 4 else 1.0)
        * (d * d if power & 8 else 1.0)
    )


@inlined
def _clipped_sum(t: Target, scores: np.ndarray) -> tuple[float, float, int]:
    """Return the sum with every score clipped at the members' highest, that score, and the first member that has it.

    Where a member leads this is the statistic, and no other column can raise it for long.
    """
    top, lead, total = -math.inf if len(t.members) else math.inf, -1, 0.0
    for column in t.members:
        if t.sign * scores[U(column)] > top + _TIE:
            top, lead = t.sign * scores[U(column)], column
    for column in range(len(scores) if t.power else 0):
        total += _term(t.sign * scores[column], top, t.power)
    return total if t.power else top, top, lead


@inlined
def _shift(c: Carriers, t: Target, scores: np.ndarray, carrier: int, change: float, top: float) -> float:
    """Change a carrier's value. Return the change of the clipped sum, or infinity if the lead may have changed."""
    added = 0.0
    for entry in range(U(c.starts[U(carrier)]), U(c.starts[U(carrier + 1)])):
        column = U(c.columns[entry])
        old = t.sign * scores[column]
        scores[column] += c.entries[entry] * change
        new = t.sign * scores[column]
        if t.is_member[column] and max(old, new) > top - 2 * _TIE:
            added = math.inf
        elif added < math.inf:
            added += _term(new, top, t.power) - _term(old, top, t.power)
    return added


@allocation_free
def _walk(
    c: Carriers, w: Workspace, t: Target, places: np.ndarray, level: float, height: float, steps: int, state: np.uint64
) -> tuple[float, int]:
    """Move a state in place by Metropolis steps that stay above a level. Return its rank and the steps taken.

    A step adds an event, removes one, hands one to another carrier, or gives one another value. Half the steps take a
    carrier of the leading column, and are reversible because they may not change which column that is.
    """
    load_state(c, w, places)
    (total, top, lead), taken, grid = _clipped_sum(t, w.scores), 0, _GRID / max(t.power, 1)
    low = t.scale * math.exp(level / grid) if level > _LOWEST else -math.inf
    high = t.scale * math.exp((level + 1) / grid) if level > _LOWEST else 1e-9 ** max(t.power, 1)
    for _ in range(steps):
        state += U(4) * STEP
        bits, second, third = mix(state), mix(state - STEP), mix(state - U(2) * STEP)
        carried = t.column_starts[lead + 1] - t.column_starts[lead] if lead >= 0 else 0
        in_lead = carried > 0 and bits & U(8) > 0
        if in_lead:
            i = t.column_carriers[t.column_starts[lead] + index_below(bits, carried)]
        elif carried == 0 and lead >= 0 and bits & U(8) > 0:
            continue
        else:
            i = index_below(bits, len(places))
        s = w.stratum[i]
        first, size, k = c.first[s], c.first[s + 1] - c.first[s], w.counts[s]
        start, pool, table = c.pool_first[s], c.pool_size[s], c.table_first[s]
        kind: Any = np.int64(bits & U(3))
        if in_lead and kind < 3:
            kind = np.int64(places[i] >= 0)
        if pool > 0 and c.pool[start] != c.pool[start + pool - 1]:
            all_events = size == k and c.log_states[table + k - 1] == -math.inf
            kind = 4 if bits & U(4) or (kind < 2 and all_events) else kind
        if kind and not in_lead:
            if k == 0:
                continue
            i = w.listed[first + index_below(second, k)]
        # Carrier i gets the place `new`, and carrier j, if there is one, gets the place that i had.
        j, old, new, log_ratio = -1, np.int64(places[i]), -1, 0.0
        if kind == 0:
            new = start + index_below(second, pool)
            if old >= 0 or k == pool or w.holder[new] >= 0:
                continue
            log_ratio = c.logits[i] + c.log_states[table + k + 1] - c.log_states[table + k]
            log_ratio += math.log(pool if in_lead else size * pool / (k + 1))
        elif kind == 1:
            log_ratio = c.log_states[table + k - 1] - c.log_states[table + k] - c.logits[i]
            log_ratio -= math.log(pool if in_lead else size * pool / k)
        elif kind == 4:
            new = _propose_index(old, start, pool, third)
            if old < 0 or new < 0:
                continue
            j = w.holder[new]
        else:
            j = _propose_index(i, first, size, third)
            if j < 0:
                continue
            new = places[j]
            log_ratio = (c.logits[j] - c.logits[i]) * (int(old >= 0) - int(new >= 0))
        change = (c.pool[new] if new >= 0 else 0.0) - (c.pool[old] if old >= 0 else 0.0)
        if change == 0:
            continue
        # A state on the level has the weight exp(-height).
        slack = log_ratio + (height if total < high else 0.0)
        if slack < height:
            slack += exponential(mix(state - U(3) * STEP))
        if slack < 0:
            continue
        added = _shift(c, t, w.scores, i, change, top)
        if j >= 0:
            added += _shift(c, t, w.scores, j, -change, top)
        found = (total + added, top, lead) if added < math.inf else _clipped_sum(t, w.scores)
        if found[0] < low or (found[0] < high and slack < height) or (in_lead and found[2] != lead):
            add_row(c, w.scores, i, -change)
            if j >= 0:
                add_row(c, w.scores, j, change)
            continue
        (total, top, lead), taken, places[i] = found, taken + 1, new
        if new >= 0:
            w.holder[new] = i
        if old >= 0:
            w.holder[old] = j
        if j >= 0:
            places[j] = old
        if old < 0 and j < 0:
            w.listed[first + k], w.position[i], w.counts[s] = i, first + k, k + 1
        elif old < 0 or new < 0:
            gone, last = (j, i) if old < 0 else (i, j if j >= 0 else w.listed[first + k - 1])
            w.listed[w.position[gone]], w.position[last] = last, w.position[gone]
            w.counts[s] -= j < 0
    for place in places:
        if place >= 0:
            w.holder[place] = -1
    rank = np.floor(math.log(total / t.scale) * grid) if total >= 1e-9 ** max(t.power, 1) else _LOWEST
    return max(rank, level), taken


@inlined
def _record(t: Target, scores: np.ndarray, powers: np.ndarray, out: np.ndarray) -> None:
    """Write a state's signed sums to `out`, followed by whether it belongs to the target."""
    _fill_statistics(scores, powers, out)
    top, lead, odd_sum = -math.inf, 0, 0.0
    for column in range(len(scores)):
        value = t.sign * scores[column] if t.power & 1 else abs(scores[column])
        if value > top + _TIE:
            top, lead = value, column
    for k in range(len(powers)):
        odd_sum += out[k] * (powers[k] == t.power)
    side = t.sign * (odd_sum if t.power & 1 else scores[lead])
    out[-1] = side > 0 and (t.power == 1 or t.is_member[lead])


@kernel
def split(
    c: Carriers,
    t: Target,
    powers: np.ndarray,
    goal: float,
    particles: int,
    effort: float,
    floor: float,
    limit: float,
    state: np.uint64,
) -> tuple[np.ndarray, np.ndarray, bool, int]:
    """One replicate of splitting, up to the rank `goal` or to the first level whose ln p is under `floor`.

    The dropped particles and the last population are a weighted sample of the whole null. Return their records and log
    weights, whether `limit` draws sufficed, and the draws.
    """
    size, half = len(c.logits), particles // 2
    w, states = make_workspace(c), np.full((particles, size), -1, np.int32)
    records, ranks, log_step = (
        np.empty((particles, len(powers) + 1)),
        np.empty(particles),
        math.log(1 - half / particles),
    )
    shuffled, pool = np.arange(size), np.arange(len(c.pool)).astype(np.int32)
    events, values = np.empty(size + 1, np.int64), np.empty(size + 1, np.int64)
    for p in range(particles):
        count, state = _draw_events(c, shuffled, pool, events, values, state)
        for event in range(count):
            states[p, events[event]] = values[event]
        ranks[p] = _walk(c, w, t, states[p], _LOWEST, 0.0, np.int64(0), state)[0]
        _record(t, w.scores, powers, records[p])
    kept, stored = np.empty((half * (int(floor / log_step) + 2) + particles, len(powers) + 1)), 0
    run, rate, last, stalled = start_levels(ranks, goal, floor + log_step, particles, limit, state), 0.5, -math.inf, 0
    while True:
        # Deep in the tail a level is a small step, so only a share of many events need move.
        count = (states[run.order[-1]] >= 0).sum()
        moves = 8 + min(count, 24 + count / min(1 + stored / half / 6, 8))
        # Further columns raise a sum of squares only once several of their carriers are events, which takes longer.
        moves += 2 * (8 + min(count, 24)) * (t.power == 2)
        steps, taken = math.ceil(effort * moves / max(rate, 0.04)) * (stalled < _STALLED), 0
        clones, parents, level, height = next_level(run, steps, False)
        if not len(clones):
            break
        for i, clone in enumerate(clones):
            copy(records[clone], kept[stored + i])
            copy(states[parents[i]], states[clone])
            ranks[clone], moved = _walk(c, w, t, states[clone], level, height, steps, next_seed(run))
            _record(t, w.scores, powers, records[clone])
            taken += moved
        stored, rate, last, stalled = stored + half, taken / (half * steps), level, (stalled + 1) * (level == last)
    copy(records.reshape(-1), kept[stored:].reshape(-1))
    levels, (log_p, draws, _, _) = np.minimum(np.arange(stored + particles), stored) // half, outcome(run, 0)
    return kept[: len(levels)], levels * log_step - math.log(particles), not math.isnan(log_p), draws
