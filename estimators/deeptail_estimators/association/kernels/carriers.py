"""Draws of the scores S = x'r that touch only the carriers, which are the rows of x that are not zero.

A state gives each carrier a place in its stratum's pool of values, or -1 for the stratum's base value. A carrier with a
place is an *event*. A state with k events in a stratum has the chance exp(log_states[k]) times their odds.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from deeptail_estimators.association.kernels.poisson_binomial import fill_log_chances
from deeptail_estimators.jit.compile import allocation_free, inlined, kernel
from deeptail_estimators.jit.levels import copy, next_level, next_seed, outcome, start_levels
from deeptail_estimators.jit.random import STEP, U, below, exponential, mix, uniform


class Carriers(NamedTuple):
    """The carriers and the trait, in order of stratum. Strata without a carrier are left out."""

    starts: np.ndarray  # with `columns` and `entries`, the rows of x in compressed form
    columns: np.ndarray
    entries: np.ndarray
    resting: np.ndarray  # S with no event
    blocks: np.ndarray  # the edges of the runs of columns that each have a Q = Σ S² and a B = Σ S
    logits: np.ndarray  # of each carrier's being an event; 0 under permutation
    hazards: np.ndarray  # the running sum of ln(1 + odds), from 0
    first: np.ndarray  # each stratum's first carrier, and the end
    pool: np.ndarray  # the trait's values less their base, ascending in each stratum
    pool_first: np.ndarray
    pool_size: np.ndarray
    table_first: np.ndarray  # where each stratum's k = 0 is in the next two, and the end
    log_states: np.ndarray
    thresholds: np.ndarray  # P(at most k events); with odds, the chance of keeping k independent events
    has_odds: bool


@kernel
def permutation_tables(
    carriers: np.ndarray, events: np.ndarray, people: np.ndarray, table_first: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return `log_states` and `thresholds` under permutation, from each stratum's carriers, pool and people."""
    log_states, thresholds = np.full(table_first[-1], -math.inf), np.zeros(table_first[-1])
    for s in range(len(carriers)):
        m, n, total = carriers[s], events[s], 0.0
        for k in range(max(0, m + n - people[s]), min(m, n) + 1):
            log_state = _log_falling(people[s] - n, m - k) - _log_falling(people[s], m)
            total += math.exp(log_state + _log_falling(n, k) + _log_falling(m, k) - math.lgamma(k + 1))
            log_states[table_first[s] + k], thresholds[table_first[s] + k] = log_state, total
        thresholds[table_first[s] : table_first[s + 1]] /= total
    return log_states, thresholds


@kernel
def bernoulli_tables(
    others: np.ndarray,
    other_logits: np.ndarray,
    bins: np.ndarray,
    events: np.ndarray,
    log_units: np.ndarray,
    table_first: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return `log_states` and `thresholds` for a binary trait with odds.

    The other people of stratum s, who are in the bins ``bins[s]``, must supply the rest of its cases.
    """
    log_states, thresholds = np.empty(table_first[-1]), np.empty(table_first[-1])
    for s in range(len(events)):
        count = table_first[s + 1] - table_first[s]
        supplied = np.empty(count)
        start, stop = bins[s, 0], bins[s, 1]
        fill_log_chances(others[start:stop], other_logits[start:stop], events[s] - count + 1, supplied)
        likeliest = supplied.max()
        for k in range(count):
            log_states[table_first[s] + k] = log_units[s] + supplied[count - 1 - k] - _log_falling(events[s], k)
            thresholds[table_first[s] + k] = math.exp(supplied[count - 1 - k] - likeliest)
    return log_states, thresholds


@inlined
def _log_falling(top: int, count: int) -> float:
    return math.lgamma(top + 1) - math.lgamma(top - count + 1)


@inlined
def index_below(bits: np.uint64, count: int) -> Any:
    return np.int64(below(bits, count))


@inlined
def add_row(c: Carriers, scores: np.ndarray, carrier: int, value: float) -> None:
    for entry in range(U(c.starts[U(carrier)]), U(c.starts[U(carrier + 1)])):
        scores[U(c.columns[entry])] += c.entries[entry] * value


@inlined
def add_up(c: Carriers, scores: np.ndarray, out: np.ndarray) -> None:
    """Write each block's Q and B to `out`, in turn."""
    for block in range(len(c.blocks) - 1):
        squares = total = 0.0
        for column in range(U(c.blocks[block]), U(c.blocks[block + 1])):
            squares += scores[column] * scores[column]
            total += scores[column]
        out[2 * block], out[2 * block + 1] = squares, total


@allocation_free
def _draw_events(
    c: Carriers, order: np.ndarray, places: np.ndarray, events: np.ndarray, values: np.ndarray, state: np.uint64
) -> tuple[int, np.uint64]:
    """List the carriers and the places of a null state's events. `order` and `places` are shuffled bit by bit."""
    count = 0
    for s in range(len(c.pool_size)):
        first, stop, table = c.first[s], c.first[s + 1], c.thresholds[c.table_first[s] : c.table_first[s + 1]]
        k = 0
        if c.has_odds:
            while True:
                k, at = 0, first
                while k < len(table):
                    state += STEP
                    at = _first_above(c.hazards, c.hazards[at] + exponential(mix(state)), at + 1, stop + 1)
                    if at > stop:
                        break
                    events[count + k] = at - 1
                    k += 1
                state += STEP
                if k < len(table) and uniform(mix(state)) < table[k]:
                    break
        else:
            state += STEP
            k = _first_above(table, uniform(mix(state)), 0, len(table) - 1)
            for i in range(first, first + k):
                if first + k < stop:
                    state += STEP
                    j = i + index_below(mix(state), stop - i)
                    order[U(i)], order[U(j)] = order[U(j)], order[U(i)]
                events[U(count + i - first)] = order[U(i)]
        start, end = c.pool_first[s], c.pool_first[s] + c.pool_size[s]
        varies = k > 0 and c.pool[start] != c.pool[end - 1]
        for i in range(start, start + k):
            if varies:
                state += STEP
                j = i + index_below(mix(state), end - i)
                places[U(i)], places[U(j)] = places[U(j)], places[U(i)]
                values[U(count + i - start)] = places[U(i)]
            else:
                values[U(count + i - start)] = i
        count += k
    return count, state


@inlined
def _first_above(ascending: np.ndarray, value: float, start: int, stop: int) -> int:
    while start < stop:
        middle = (start + stop) >> 1
        start, stop = (start, middle) if ascending[U(middle)] > value else (middle + 1, stop)
    return start


@kernel
def draw_null(c: Carriers, places: np.ndarray, out: np.ndarray, state: np.uint64) -> None:
    """Fill each row of `out` with the sums of a null draw. `places` is the pool's positions, permuted within strata."""
    size = len(c.logits)
    order, events, values = np.arange(size), np.empty(size + 1, np.int64), np.empty(size + 1, np.int64)
    scores = np.empty(len(c.resting))
    for draw in range(len(out)):
        count, state = _draw_events(c, order, places, events, values, state)
        copy(c.resting, scores)
        for event in range(count):
            add_row(c, scores, events[event], c.pool[U(values[event])])
        add_up(c, scores, out[draw])


class Goal(NamedTuple):
    """The levels to reach. A state's score is the largest over the statistics of (a·Q + b·B² + c·B − level) / scale."""

    blocks: np.ndarray
    terms: np.ndarray  # a row for each form: a, b, c, level, scale


@inlined
def _score(goal: Goal, sums: np.ndarray) -> float:
    best = -math.inf
    for form in range(len(goal.blocks)):
        squares, total, terms = sums[2 * goal.blocks[form]], sums[2 * goal.blocks[form] + 1], goal.terms
        value = terms[form, 0] * squares + (terms[form, 1] * total + terms[form, 2]) * total
        best = max(best, (value - terms[form, 3]) / terms[form, 4])
    # Rounding must not break a tie into many small levels.
    return math.floor(best * 2.0**34)


class Workspace(NamedTuple):
    """Scratch arrays for the state that is being moved."""

    holder: np.ndarray  # the carrier at each place of the pool, or -1
    listed: np.ndarray  # each stratum's events, from its first carrier's position on
    position: np.ndarray  # of each event in `listed`
    counts: np.ndarray
    stratum: np.ndarray  # of each carrier
    block: np.ndarray  # of each column
    scores: np.ndarray


@kernel
def make_workspace(c: Carriers) -> Workspace:
    size = len(c.logits)
    stratum, block = np.empty(size, np.int64), np.empty(len(c.resting), np.int64)
    for s in range(len(c.pool_size)):
        stratum[c.first[s] : c.first[s + 1]] = s
    for b in range(len(c.blocks) - 1):
        block[c.blocks[b] : c.blocks[b + 1]] = b
    lists = np.empty((2, size), np.int64)
    holder, counts = np.full(len(c.pool), -1, np.int32), np.empty(len(c.pool_size), np.int64)
    return Workspace(holder, lists[0], lists[1], counts, stratum, block, np.empty(len(c.resting)))


@inlined
def _shift(c: Carriers, w: Workspace, sums: np.ndarray, carrier: int, change: float) -> None:
    for entry in range(U(c.starts[U(carrier)]), U(c.starts[U(carrier + 1)])):
        column, step = U(c.columns[entry]), c.entries[entry] * change
        block = U(2 * w.block[column])
        sums[block] += step * (2 * w.scores[column] + step)
        sums[block + U(1)] += step
        w.scores[column] += step


@inlined
def _propose_index(index: int, first: int, size: int, bits: np.uint64) -> int:
    """Propose an index among `size` from `first` on: either any, or one near `index`. Return -1 if it is outside."""
    if bits & U(1):
        return first + index_below(bits, size)
    reach = max(size >> np.int64((bits >> U(2)) & U(15)), 2)
    index += (1 + index_below(bits, reach)) * (1 if bits & U(2) else -1)
    return index if first <= index < first + size else -1


@inlined
def load_state(c: Carriers, w: Workspace, places: np.ndarray) -> None:
    """Set the scores and the lists of events to those of a state."""
    copy(c.resting, w.scores)
    for s in range(len(w.counts)):
        w.counts[s] = 0
    for i in range(len(places)):
        if places[i] >= 0:
            s = w.stratum[i]
            w.holder[places[i]], w.position[i] = i, c.first[s] + w.counts[s]
            w.listed[w.position[i]] = i
            w.counts[s] += 1
            add_row(c, w.scores, i, c.pool[places[i]])


@allocation_free
def walk(
    c: Carriers,
    w: Workspace,
    goal: Goal,
    places: np.ndarray,
    sums: np.ndarray,
    level: float,
    height: float,
    steps: int,
    state: np.uint64,
) -> tuple[float, int]:
    """Move a state in place by Metropolis steps that stay above a level. Returns its score and the steps taken.

    A step adds an event, removes one, hands one to another carrier, or gives one another value.
    """
    load_state(c, w, places)
    add_up(c, w.scores, sums)
    score, taken = _score(goal, sums), 0
    for _ in range(steps):
        state += U(4) * STEP
        bits, second, third = mix(state), mix(state - STEP), mix(state - U(2) * STEP)
        i = index_below(bits, len(places))
        s = w.stratum[i]
        first, size, k = c.first[s], c.first[s + 1] - c.first[s], w.counts[s]
        start, pool, table = c.pool_first[s], c.pool_size[s], c.table_first[s]
        varies = pool > 0 and c.pool[start] != c.pool[start + pool - 1]
        kind: Any = np.int64(bits & U(3))
        if varies and (bits & U(4) or (kind < 2 and size == k and c.log_states[table + k - 1] == -math.inf)):
            kind = 4
        # Carrier i gets the place `new`, and carrier j, if there is one, gets the place that i had.
        j, log_ratio = -1, 0.0
        if kind == 0:
            new = start + index_below(second, pool)
            if places[i] >= 0 or k == pool or w.holder[new] >= 0:
                continue
            log_ratio = c.logits[i] + c.log_states[table + k + 1] - c.log_states[table + k]
            log_ratio += math.log(size * pool / (k + 1))
        elif k == 0:
            continue
        else:
            i = w.listed[first + index_below(second, k)]
            if kind == 1:
                new = -1
                log_ratio = c.log_states[table + k - 1] - c.log_states[table + k] - c.logits[i]
                log_ratio += math.log(k / (size * pool))
            elif kind == 4:
                new = _propose_index(places[i], start, pool, third)
                if new < 0 or c.pool[new] == c.pool[places[i]]:
                    continue
                j = w.holder[new]
            else:
                j = _propose_index(i, first, size, third)
                if j < 0 or j == i:
                    continue
                new = places[j]
                if new >= 0 and c.pool[new] == c.pool[places[i]]:
                    continue
                log_ratio = c.logits[j] - c.logits[i] if new < 0 else 0.0
        chance = mix(state - U(3) * STEP)
        excess = exponential(chance) + min(log_ratio, 0.0) if log_ratio < 0 else -1.0
        if log_ratio < 0 and excess < 0:
            continue
        old = places[i]
        change = (c.pool[new] if new >= 0 else 0.0) - (c.pool[old] if old >= 0 else 0.0)
        _shift(c, w, sums, i, change)
        if j >= 0:
            _shift(c, w, sums, j, -change)
        found = _score(goal, sums)
        # The excess of an exponential variable over a threshold is exponential again.
        if found < level or (found == level != score and (excess if excess >= 0 else exponential(chance)) < height):
            _shift(c, w, sums, i, -change)
            if j >= 0:
                _shift(c, w, sums, j, change)
            continue
        score, taken, places[i] = found, taken + 1, new
        if new >= 0:
            w.holder[new] = i
        if old >= 0:
            w.holder[old] = j
        if j >= 0:
            places[j] = old
        if old < 0:
            w.listed[first + k], w.position[i], w.counts[s] = i, first + k, k + 1
        elif new < 0:
            last = j if j >= 0 else w.listed[first + k - 1]
            w.listed[w.position[i]], w.position[last] = last, w.position[i]
            w.counts[s] -= j < 0
    for place in places:
        if place >= 0:
            w.holder[place] = -1
    return score, taken


@kernel
def split(
    c: Carriers, goal: Goal, particles: int, effort: float, floor: float, limit: float, state: np.uint64
) -> tuple[np.ndarray, np.ndarray, bool, int]:
    """One replicate of splitting, up to the score 0 or to the first level whose ln p is under `floor`.

    Every particle that is dropped stands for its share of its level, so together with the last population they are a
    weighted sample of the whole null. Return their sums and log weights, whether `limit` draws sufficed, and the draws.
    """
    size, width, half = len(c.logits), 2 * (len(c.blocks) - 1), particles // 2
    w, states = make_workspace(c), np.full((particles, size), -1, np.int32)
    sums, scores, log_step = np.empty((particles, width)), np.empty(particles), math.log(1 - half / particles)
    shuffled, pool = np.arange(size), np.arange(len(c.pool)).astype(np.int32)
    events, values = np.empty(size + 1, np.int64), np.empty(size + 1, np.int64)
    for p in range(particles):
        count, state = _draw_events(c, shuffled, pool, events, values, state)
        for event in range(count):
            states[p, events[event]] = values[event]
        scores[p] = walk(c, w, goal, states[p], sums[p], -math.inf, 0.0, 0, state)[0]
    kept, stored, rate = np.empty((half * (int(floor / log_step) + 2) + particles, width)), 0, 0.5
    run = start_levels(scores, 0.0, floor + log_step, particles, limit, state)
    while True:
        steps, taken = math.ceil(effort * (8 + (states[run.order[-1]] >= 0).sum()) / max(rate, 0.02)), 0
        clones, parents, level, height = next_level(run, steps, False)
        if not len(clones):
            break
        for i, clone in enumerate(clones):
            copy(sums[clone], kept[stored + i])
            copy(states[parents[i]], states[clone])
            scores[clone], moved = walk(c, w, goal, states[clone], sums[clone], level, height, steps, next_seed(run))
            taken += moved
        stored, rate = stored + half, taken / (half * steps)
    copy(sums.reshape(-1), kept[stored:].reshape(-1))
    levels, (log_p, draws, _, _) = np.minimum(np.arange(stored + particles), stored) // half, outcome(run, 0)
    return kept[: len(levels)], levels * log_step - math.log(particles), not math.isnan(log_p), draws
