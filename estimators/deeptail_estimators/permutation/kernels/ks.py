"""The Kolmogorov-Smirnov statistic of a random subset of n among N sorted positions.

``starts`` and ``ends`` give the bounds of each position's block of ties. With member j (from 1) at position i, the
members lead by j·N - ends[i]·n just after it and trail by starts[i]·n - (j - 1)·N just before it, in units of
1 / (n·(N - n)). The two sides of the statistic are the largest lead and the largest trail.
"""

import math

import numpy as np

from deeptail_estimators.jit.bitsets import add_random, take_members
from deeptail_estimators.jit.compile import inlined, kernel
from deeptail_estimators.jit.levels import copy, next_level, next_seed, outcome, start_levels
from deeptail_estimators.jit.random import STEP, mix, uniform


@inlined
def _lead(members: np.ndarray, ends: np.ndarray, level: int) -> tuple[int, int, int]:
    """The largest lead, and how many members have a lead that reaches the level and that exceeds it."""
    largest, reaching, exceeding = 0, 0, 0
    for j in range(len(members)):
        lead = (j + 1) * len(ends) - ends[members[j]] * len(members)
        largest = max(largest, lead)
        reaching += lead >= level
        exceeding += lead > level
    return largest, reaching, exceeding


@inlined
def _trail(members: np.ndarray, starts: np.ndarray) -> int:
    largest = 0
    for j in range(len(members)):
        largest = max(largest, starts[members[j]] * len(members) - j * len(starts))
    return largest


@kernel
def count_hits(
    starts: np.ndarray, ends: np.ndarray, size: int, lead: int, trail: int, draws: int, state: np.uint64
) -> int:
    words, members = np.zeros(len(ends) // 64 + 1, np.uint64), np.empty(size, np.uint32)
    hits = 0
    for _ in range(draws):
        state = add_random(words, 0, len(ends), size, state)
        take_members(words, members)
        hits += (_lead(members, ends, 0)[0] >= lead) | (_trail(members, starts) >= trail)
    return hits


@kernel
def log_factorials(count: int) -> np.ndarray:
    table = np.empty(count + 1)
    for i in range(count + 1):
        table[i] = math.lgamma(i + 1.0)
    return table


@inlined
def _log_chance(k: int, cut: int, size: int, factorials: np.ndarray) -> float:
    """ln P(exactly k members lie before the cut): the hypergeometric law."""
    f, total = factorials, len(factorials) - 1
    ways = f[cut] - f[k] - f[cut - k] + f[total - cut] - f[size - k] - f[total - cut - size + k]
    return ways - (f[total] - f[size] - f[total - size])


@kernel
def log_tail(ends: np.ndarray, size: int, lead: int, trail: int) -> float:
    """ln P(the lead reaches `lead` or the trail `trail`), summed over the points at which a path first does.

    ``inside[k]`` is the share of the paths to (cut, k members) that have not got there before. Shares stay near 1
    where they matter, so only the sum needs logarithms.
    """
    total = len(ends)
    factorials = log_factorials(total)
    inside, previous = np.zeros(size + 2), np.zeros(size + 2)  # entry k + 1 is for k members
    inside[1] = 1
    low, high, log_p = 0, 0, -math.inf
    for cut in range(1, total + 1):
        inside, previous = previous, inside
        previous[low], previous[min(high + 2, size + 1)] = 0, previous[size + 1] if high == size else 0
        low, high = max(low, cut - (total - size)), min(high + 1, size)
        new, stay, rise, share = inside[low + 1 : high + 2], previous[low + 1 :], previous[low:], 1 / cut
        for i in range(len(new)):
            new[i] = (rise[i] * (low + i) + stay[i] * (cut - low - i)) * share
        if ends[cut - 1] != cut:
            continue
        while low <= high and (high * total - cut * size >= lead or cut * size - low * total >= trail):
            k = high if high * total - cut * size >= lead else low
            log_p = np.logaddexp(log_p, np.log(inside[k + 1]) + _log_chance(k, cut, size, factorials))
            low, high = (low, high - 1) if k == high else (low + 1, high)
        if low > high:
            break
    return min(log_p, 0.0)


@inlined
def _next_chance(k: int, cut: int, size: int, total: int) -> float:
    """P(k + 1 members before the cut) / P(k members)."""
    return (cut - k) * float(size - k) / ((k + 1) * float(total - cut - size + k + 1))


@kernel
def _tabulate_events(
    starts: np.ndarray,
    size: int,
    level: int,
    height: float,
    factorials: np.ndarray,
    cuts: np.ndarray,
    table: np.ndarray,
) -> None:
    """Tabulate the 2n events "member j has a lead that reaches (then: exceeds) the level".

    Each says that at least j members lie before a cut. ``table[0]`` gets their cumulative chances, weighted by
    exp(-height) and its complement, and ``table[1]`` each one's ratio to its first term.
    """
    total, top, log_above = len(starts), -math.inf, math.log(-math.expm1(-height))
    for event in range(2 * size):
        j, exceeds = event % size + 1, event // size
        room = j * total - level - exceeds
        cut = 0 if room < 0 else total if room // size >= total else starts[room // size]
        cuts[event], table[0, event], table[1, event] = cut, -math.inf, 1.0
        if cut >= j:
            table[0, event] = _log_chance(j, cut, size, factorials) + (log_above if exceeds else -height)
            top = max(top, table[0, event])
    running = 0.0
    for event in range(2 * size):
        # Chances under a millionth of another are left out, here and within an event.
        if table[0, event] > top - 14 - math.log(size):
            if event >= size and cuts[event] == cuts[event - size] and table[1, event - size] > 1:
                table[1, event] = table[1, event - size]
            else:
                term, k, cut = 1.0, event % size + 1, cuts[event]
                while term > 1e-6 and k < min(size, cut):
                    term *= _next_chance(k, cut, size, total)
                    table[1, event] += term
                    k += 1
            running += math.exp(table[0, event] - top) * table[1, event]
        table[0, event] = running


@inlined
def _propose(
    cuts: np.ndarray, table: np.ndarray, total: int, words: np.ndarray, members: np.ndarray, state: np.uint64
) -> np.uint64:
    """Pick an event by its chance, and draw a subset given that it holds."""
    size = len(members)
    state += STEP
    event = np.searchsorted(table[0], uniform(mix(state)) * table[0, -1])
    cut, k, term = cuts[event], event % size + 1, 1.0
    state += STEP
    left = uniform(mix(state)) * table[1, event] - term
    while left > 0 and k < min(size, cut):
        term *= _next_chance(k, cut, size, total)
        left -= term
        k += 1
    state = add_random(words, 0, cut, k, state)
    state = add_random(words, cut, total, size - k, state)
    take_members(words, members)
    return state


@kernel
def split(
    starts: np.ndarray,
    ends: np.ndarray,
    size: int,
    lead: int,
    trail: int,
    particles: int,
    moves: int,
    floor: float,
    limit: float,
    state: np.uint64,
) -> tuple[float, int, int, bool]:
    """One replicate for P(the lead reaches `lead`), where a subset whose trail reaches `trail` too counts as half.

    A move proposes a whole new subset above the level, so the peak of the path can jump anywhere; under swaps it
    creeps. A subset is proposed in proportion to the number of events that it meets, for which Metropolis-Hastings
    corrects.
    """
    total = len(ends)
    factorials = log_factorials(total)
    words, proposal = np.zeros(total // 64 + 1, np.uint64), np.empty(size, np.uint32)
    population, scores = np.empty((particles, size), np.uint32), np.empty(particles, np.int64)
    for p in range(particles):
        state = add_random(words, 0, total, size, state)
        take_members(words, population[p])
        scores[p] = _lead(population[p], ends, 0)[0]

    cuts, table = np.empty(2 * size, np.int64), np.empty((2, 2 * size))
    run, accepted = start_levels(scores, lead, floor, particles, limit, state), 0
    while True:
        clones, parents, level, height = next_level(run, moves, False)
        if not len(clones):
            break
        _tabulate_events(starts, size, level, height, factorials, cuts, table)
        at_level, state = math.exp(-height), next_seed(run)
        for i, clone in enumerate(clones):
            mine = population[clone]
            copy(population[parents[i]], mine)
            scores[clone], reaching, exceeding = _lead(mine, ends, level)
            excess = at_level * reaching + (1 - at_level) * exceeding if exceeding else reaching
            for _ in range(moves):
                state = _propose(cuts, table, total, words, proposal, state) + STEP
                new_score, reaching, exceeding = _lead(proposal, ends, level)
                new_excess = at_level * reaching + (1 - at_level) * exceeding if exceeding else reaching
                if uniform(mix(state)) * new_excess < excess:
                    scores[clone], excess, accepted = new_score, new_excess, accepted + 1
                    copy(proposal, mine)

    (log_p, draws, _, stalled), reached, both = outcome(run, accepted), 0, 0
    for p in range(0 if stalled else particles):
        if scores[p] >= lead:
            reached, both = reached + 1, both + (_trail(population[p], starts) >= trail)
    return log_p + math.log(1 - 0.5 * both / max(reached, 1)), draws, accepted, stalled
