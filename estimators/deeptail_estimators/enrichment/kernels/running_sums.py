"""The running sum of gene set enrichment, for a random set of n among N ranked positions.

The sum rises by weight / (the set's total weight) at a member and falls by 1 / (N - n) elsewhere. Its *lead* is its
maximum and its *trail* the depth of its minimum. Weights are positive whole numbers, so sums of them are exact.
The score of a set is its lead; in a `signed` test a set that trails by more gets lead - trail, which is negative.
"""

import math

import numpy as np

from deeptail_estimators.jit.bitsets import add_random, take_members
from deeptail_estimators.jit.compile import allocation_free, inlined, kernel
from deeptail_estimators.jit.levels import copy, next_level, next_seed, outcome, start_levels
from deeptail_estimators.jit.random import STEP, U, below, exponential, mix, uniform

ROUNDING = 1e-12
BURSTS = 3


@inlined
def _float_bits(value: float) -> np.int64:
    """Return a float's bits, which rise with it if it is positive. A maximum of integers can be vectorised."""
    return np.float64(value).view(np.int64)


@inlined
def _accumulate(members: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> None:
    total = sums[0] = 0
    for j in range(len(members)):
        total += weights[members[j]]
        sums[j + 1] = total


@inlined
def _extremes(members: np.ndarray, sums: np.ndarray, others: int) -> tuple[float, float]:
    """The lead and the trail of ascending members, from their accumulated weights."""
    rise, lead, trail = others / sums[len(members)], 0, 0
    for j in range(len(members)):
        missed = float(np.int64(members[j]) - j)
        lead, trail = (
            max(lead, _float_bits(sums[j + 1] * rise - missed)),
            max(trail, _float_bits(missed - sums[j] * rise)),
        )
    return np.int64(lead).view(np.float64) / others, np.int64(trail).view(np.float64) / others


@kernel
def null_extremes(weights: np.ndarray, size: int, out: np.ndarray, state: np.uint64) -> None:
    """Fill each row of `out` with the lead and the trail of a random set."""
    words, members = np.zeros(len(weights) // 64 + 1, np.uint64), np.empty(size, np.uint32)
    sums = np.empty(size + 1, np.int64)
    for draw in range(len(out)):
        state = add_random(words, 0, len(weights), size, state)
        take_members(words, members)
        _accumulate(members, weights, sums)
        out[draw, 0], out[draw, 1] = _extremes(members, sums, len(weights) - size)


@allocation_free
def score(members: np.ndarray, weights: np.ndarray, signed: bool, sums: np.ndarray) -> float:
    """Return the score of a set whose members are ascending. Their accumulated weights are left in `sums`."""
    _accumulate(members, weights, sums)
    lead, trail = _extremes(members, sums, len(weights) - len(members))
    return lead - trail - ROUNDING if signed and lead <= trail + ROUNDING else lead


@allocation_free
def _score_and_count_cuts(
    members: np.ndarray, weights: np.ndarray, level: float, signed: bool, sums: np.ndarray, cuts: np.ndarray
) -> float:
    """Return the score of a set, and count the cuts of the list at which its running sum reaches the level.

    ``cuts[j]`` counts those from member j to the next, and a last entry holds their total.
    """
    size, others = len(members), len(weights) - len(members)
    found = score(members, weights, signed, sums)
    # In units of one fall.
    rise, needed, count = others / sums[size], (level - ROUNDING) * others, 0
    for j in range(size - 1):
        position = np.int64(members[j])
        reach = np.int64(sums[j + 1] * rise - needed - (position - j) + 1)
        cuts[j] = min(max(reach, 0), np.int64(members[j + 1]) - position)
        count += cuts[j]
    position = np.int64(members[size - 1])
    cuts[size - 1] = min(max(np.int64(others - needed - (position - size)), 0), len(weights) - position)
    cuts[size] = count + cuts[size - 1]
    return found


@inlined
def _cut(members: np.ndarray, cuts: np.ndarray, rank: int) -> np.int64:
    """Return the cut with this rank among those that `_score_and_count_cuts` counted."""
    j = 0
    while j < len(members) - 1 and rank >= cuts[j]:
        rank -= cuts[j]
        j += 1
    return np.int64(members[j]) + 1 + rank


@allocation_free
def _burst(
    members: np.ndarray, weights: np.ndarray, cut: int, level: float, swaps: int, words: np.ndarray, state: np.uint64
) -> tuple[np.int64, np.uint64]:
    """Make a run of swaps that keep the running sum at one cut above the level, which takes constant time to check.

    Every other swap stays on its side of the cut, where it is far more likely to be allowed.
    """
    count, others = len(weights), len(weights) - len(members)
    total = ahead = before = taken = np.int64(0)
    for member in members:
        words[member >> U(6)] |= U(1) << (member & U(63))
        total += weights[member]
        ahead += weights[member] * (member < cut)
        before += member < cut
    needed = (level - ROUNDING) * others
    for _ in range(swaps):
        state += STEP
        bits = mix(state)
        j = below(bits << U(32), len(members))
        old = U(members[j])
        was_before, local = np.int64(np.int64(old) < cut), np.int64(bits & U(1))
        start, stop = cut * (local & ~was_before), count - (count - cut) * (local & was_before)
        new = U(start) + below(bits, stop - start)
        is_before = np.int64(np.int64(new) < cut)
        new_total = total + weights[new] - weights[old]
        new_ahead = ahead + weights[new] * is_before - weights[old] * was_before
        new_before = before + is_before - was_before
        free = (words[new >> U(6)] >> (new & U(63))) & U(1) == 0
        # Arithmetic in place of a branch, which could not be predicted.
        allowed = np.int64(free & (float(new_ahead) * others >= (needed + (cut - new_before)) * new_total))
        words[old >> U(6)] ^= U(allowed) << (old & U(63))
        words[new >> U(6)] ^= U(allowed) << (new & U(63))
        members[j] = old ^ ((old ^ new) & U(-allowed))
        total += (new_total - total) & -allowed
        ahead += (new_ahead - ahead) & -allowed
        before += (new_before - before) & -allowed
        taken += allowed
    take_members(words, members)
    return taken, state


@inlined
def _draw_distance(bits: np.uint64, octaves: int) -> np.int64:
    """Draw a distance from 0 upwards, with the same probability for each doubling."""
    low = 1 << np.int64(below(bits << U(32), octaves))
    return low - 1 + np.int64(below(bits, low))


@inlined
def _distance_chance(distance: int, octaves: int) -> float:
    return 2.0 ** (1 - math.frexp(distance + 1.0)[1]) / octaves


@allocation_free
def _propose_targeted_swap(
    members: np.ndarray, out: np.ndarray, peak: int, lightest: np.ndarray, lightness: np.ndarray, state: np.uint64
) -> tuple[bool, np.uint64]:
    """Propose one swap, with Hastings' correction. Return whether it passed, in which case `out` holds the new set.

    At the highest levels a set consists of top positions and of nearly weightless ones, and the useful swaps are
    among those. So the new member is near the peak, or among the lightest, or anywhere, with equal chances.
    """
    count = len(lightest)
    octaves = math.frexp(float(count))[1]
    kind, j = below(mix(state + STEP), 6), np.int64(below(mix(state + STEP) << U(32), len(members)))
    bits, chance = mix(state + STEP + STEP), uniform(mix(state + U(3) * STEP))
    state += U(3) * STEP
    distance = _draw_distance(bits, octaves)
    if kind < 2:
        new = peak + distance if kind else peak - 1 - distance
    elif kind < 4:
        new = lightest[distance] if distance < count else -1
    else:
        new = np.int64(below(bits, count))
    if not 0 <= new < count:
        return False, state
    odds = 1.0
    for position, power in ((np.int64(members[j]), 1), (new, -1)):
        near = _distance_chance(position - peak if position >= peak else peak - 1 - position, octaves)
        proposed = near / 2 + _distance_chance(lightness[position], octaves) + 1 / count
        odds = odds * proposed if power > 0 else odds / proposed
    slot = np.searchsorted(members, new)
    if chance > odds or (slot < len(members) and members[slot] == new):
        return False, state
    slot -= slot > j
    for i in range(len(members)):
        out[i] = members[i + (i >= j) - (i > slot)] if j <= slot else members[i - (slot < i <= j)]
    out[slot] = new
    return True, state


@inlined
def _stays_above(new: float, old: float, level: float, height: float, bits: np.uint64) -> bool:
    return new > level or (new == level and (old == level or exponential(bits) > height))


@allocation_free
def _move(
    members: np.ndarray,
    ranking: tuple[np.ndarray, np.ndarray, np.ndarray],
    signed: bool,
    level: tuple[float, float, int],
    swaps: int,
    targeted: int,
    work: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    state: np.uint64,
) -> tuple[float, int, np.uint64]:
    """Move one particle by bursts of cheap swaps, each at a cut above the level, and then by fully scored swaps.

    A set with more such cuts can be reached in more ways, so Metropolis-Hastings accepts or refuses each burst as a
    whole.
    """
    (weights, lightest, lightness), (floor, height, peak), (words, trial, sums, cuts, new_cuts) = ranking, level, work
    current, taken = _score_and_count_cuts(members, weights, floor, signed, sums, cuts), 0
    for step in range(targeted + (BURSTS if swaps else 0)):
        bursting = swaps > 0 and step < BURSTS
        if bursting:
            state += STEP
            cut = _cut(members, cuts, np.int64(below(mix(state), cuts[-1])))
            copy(members, trial)
            count, state = _burst(trial, weights, cut, floor, swaps, words, state)
            taken += count
        else:
            is_proposed, state = _propose_targeted_swap(members, trial, peak, lightest, lightness, state)
            if not is_proposed:
                continue
        new = _score_and_count_cuts(trial, weights, floor, signed, sums, new_cuts)
        state += STEP + STEP
        if bursting and uniform(mix(state - STEP)) * new_cuts[-1] >= cuts[-1]:
            continue
        if _stays_above(new, current, floor, height, mix(state)):
            current, cuts, new_cuts = new, new_cuts, cuts
            copy(trial, members)
    return current, taken, state


@kernel
def split(
    ranking: tuple[np.ndarray, np.ndarray, np.ndarray],
    size: int,
    target: float,
    signed: bool,
    particles: int,
    effort: float,
    floor: float,
    limit: float,
    state: np.uint64,
) -> tuple[float, int, int, bool]:
    """One replicate for P(score ≥ target), given a positive score where the test is signed.

    `ranking` is the weights, the positions from the lightest up, and each position's rank in that order. Where
    positive scores are themselves rare, the levels first rise to them, and the count starts there.
    """
    weights = ranking[0]
    words = np.zeros(len(weights) // 64 + 1, np.uint64)
    sums, cuts = np.empty(size + 1, np.int64), np.empty(size + 1, np.int64)
    work = words, np.empty(size, np.uint32), sums, cuts, np.empty(size + 1, np.int64)
    population, scores, draws = np.empty((particles, size), np.uint32), np.empty(particles), 0
    for p in range(particles):
        for _ in range(16):
            state = add_random(words, 0, len(weights), size, state)
            take_members(words, population[p])
            scores[p], draws = score(population[p], weights, signed, sums), draws + 1
            if scores[p] >= 0 or draws + particles - p > limit:
                break

    run, accepted, rate = start_levels(scores, target, floor, draws, limit, state), 0, 0.6
    while True:
        # Bursts need a level above 0.
        has_bursts = scores.min() >= 0 and np.sum(scores <= 2 * ROUNDING) < particles // 2
        swaps = int(effort * (4 + size / 3) / max(rate, 0.1)) + 1 if has_bursts else 0
        targeted = int(effort * (min(1 + 30 / size + (0.3 / rate) ** 4, 256) if swaps else 16 + size)) + 1
        clones, parents, level, height = next_level(run, BURSTS * swaps + targeted, True)
        if not len(clones):
            return outcome(run, accepted)
        # The highest particle that is killed says where the peaks are.
        _score_and_count_cuts(population[clones[-1]], weights, max(level, 0.0), signed, sums, cuts)
        above, taken, state = (level, height, _cut(population[clones[-1]], cuts, 0)), 0, next_seed(run)
        for i, clone in enumerate(clones):
            copy(population[parents[i]], population[clone])
            scores[clone], count, state = _move(population[clone], ranking, signed, above, swaps, targeted, work, state)
            taken += count
        accepted, rate = accepted + taken, (taken + 1) / (len(clones) * BURSTS * swaps) if swaps else rate
