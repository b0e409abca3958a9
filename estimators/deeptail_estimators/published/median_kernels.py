"""Splitting at the median, with swaps as moves.

A particle is a row of values whose first `size` are the group, and its score is their sum. Where `ends` is not empty,
the values are positions and the score is the Kolmogorov-Smirnov *lead*: the most by which the group's distribution
function is above that of the rest. The *trail* is the most by which it is below, and with `both` the score is the
larger of the two.
"""

import math

import numpy as np

from deeptail_estimators.jit.bitsets import lowest_bit
from deeptail_estimators.jit.compile import inlined, kernel
from deeptail_estimators.jit.random import STEP, U, below, mix

# How a run ends.
REACHED, NEGLIGIBLE, OUT_OF_DRAWS, REPEATED, STUCK = range(5)
# A level at which fewer of the swaps succeed is given up.
LOWEST_RATE = 1e-4
NEVER = 2**62


@inlined
def _bits_set(word: np.uint64) -> np.int64:
    word -= (word >> U(1)) & U(0x5555555555555555)
    word = (word & U(0x3333333333333333)) + ((word >> U(2)) & U(0x3333333333333333))
    return np.int64((((word + (word >> U(4))) & U(0x0F0F0F0F0F0F0F0F)) * U(0x0101010101010101)) >> U(56))


@inlined
def _peak(
    words: np.ndarray, p: int, starts: np.ndarray, ends: np.ndarray, size: int, lead: int, trail: int
) -> tuple[int, int]:
    """Particle p's largest lead or trail, and its cut (negative for a trail); or -1 if it is under `lead` and `trail`.

    A word of 64 positions is skipped when even its most extreme arrangement would fall short.
    """
    total, before, best, cut = len(ends), 0, -1, 0
    for w in range(words.shape[1]):
        word, count = words[p, w], _bits_set(words[p, w])
        if (before + count) * total - (64 * w + count) * size < lead and 64 * (w + 1) * size - before * total < trail:
            before += count
            continue
        while word:
            position = U(64 * w) + lowest_bit(word)  # type: ignore[call-arg]
            word &= word - U(1)
            behind = starts[position] * size - before * total
            before += 1
            ahead = before * total - ends[position] * size
            if ahead >= lead and ahead > best:
                best, cut, lead = ahead, ends[position], ahead
            if behind >= trail and behind > best:
                best, cut, trail = behind, -starts[position], behind
    return best, cut


@inlined
def _flip(words: np.ndarray, p: int, position: int) -> None:
    words[p, U(position) >> U(6)] ^= U(1) << (U(position) & U(63))


@kernel
def _swap_sums(
    population: np.ndarray, scores: np.ndarray, size: int, level: int, state: np.uint64
) -> tuple[int, np.uint64]:
    """Offer each particle one swap."""
    accepted = 0
    for p in range(len(population)):
        state += STEP
        bits = mix(state)
        i, j = below(bits, size), U(size) + below(bits << U(32), population.shape[1] - size)
        change = population[p, j] - population[p, i]
        allowed = scores[p] + change >= level
        # Arithmetic in place of a branch, which could not be predicted.
        change *= allowed
        population[p, i] += change
        population[p, j] -= change
        scores[p] += change
        accepted += allowed
    return accepted, state


@kernel
def _swap_paths(
    population: np.ndarray,
    words: np.ndarray,
    gaps: np.ndarray,
    cuts: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    size: int,
    level: int,
    both: bool,
    state: np.uint64,
) -> tuple[int, np.uint64]:
    """Offer each particle one swap. Its gap at one cut shows that it is above the level, and is updated in O(1).

    Only when that gap falls short is the path searched for another.
    """
    total, accepted = len(ends), 0
    for p in range(len(population)):
        state += STEP
        bits = mix(state)
        i, j = below(bits, size), U(size) + below(bits << U(32), total - size)
        leaving, joining, cut = population[p, i], population[p, j], cuts[p]
        change = np.int64(joining < abs(cut)) - np.int64(leaving < abs(cut))
        gap = gaps[p] + change * (total if cut > 0 else -total)
        _flip(words, p, leaving)
        _flip(words, p, joining)
        if gap < level:
            gap, cut = _peak(words, p, starts, ends, size, level, level if both else NEVER)
        if gap < level:
            _flip(words, p, leaving)
            _flip(words, p, joining)
        else:
            population[p, i], population[p, j], gaps[p], cuts[p] = joining, leaving, gap, cut
            accepted += 1
    return accepted, state


@kernel
def split(
    values: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    size: int,
    target: int,
    both: bool,
    shared: bool,
    particles: int,
    alpha: float,
    floor: float,
    limit: float,
    state: np.uint64,
) -> tuple[int, float, int, float, int, int]:
    """Make one run of splitting for P(score ≥ target).

    It returns how the run ended, the estimate Σ ψ(K) - ψ(M + 1) of ln p, the number of levels, about how many of them
    fell on a tie, the draws, and the swaps accepted. With `shared`, a particle whose trail reaches the target too
    counts as half, since the run for the opposite tail also counts it.
    """
    total, paths, middle = len(values), len(ends) > 0, particles // 2
    population = np.empty((particles, total), np.int64)
    words = np.zeros((particles, total // 64 + 1 if paths else 0), np.uint64)
    scores, cuts = np.zeros(particles, np.int64), np.zeros(particles, np.int64)
    for p in range(particles):
        for i in range(total):
            population[p, i] = values[i]
        for i in range(size):
            state += STEP
            j = i + np.int64(below(mix(state), total - i))
            population[p, i], population[p, j] = population[p, j], population[p, i]
            scores[p] += population[p, i]
            if paths:
                _flip(words, p, population[p, i])

    level, log_p, levels, ties, draws, accepted = -NEVER, 0.0, 0, 0.0, particles, 0
    while True:
        if paths:
            least = max(level, 0)
            for p in range(particles):
                scores[p], cuts[p] = _peak(words, p, starts, ends, size, least, least if both else NEVER)
        order = np.argsort(scores)
        if scores[order[middle]] == level:
            return REPEATED, log_p, levels, ties, draws, accepted
        level = min(scores[order[middle]], target)
        reaching = equal = 0
        for p in range(particles):
            reaching += scores[p] >= level
            equal += scores[p] == level
        for count in range(reaching, particles + 1):
            log_p -= 1 / count
        levels += 1
        ties += 1 - 1 / max(equal, 1)
        if level == target:
            break
        if log_p < floor:
            return NEGLIGIBLE, log_p, levels, ties, draws, accepted

        for rank in range(middle):
            clone, parent = order[rank], order[particles - 1 - rank]
            scores[clone], cuts[clone] = scores[parent], cuts[parent]
            for i in range(total):
                population[clone, i] = population[parent, i]
            for w in range(words.shape[1]):
                words[clone, w] = words[parent, w]
        taken = tried = 0
        while taken < alpha * size * particles:
            if draws + particles > limit:
                return OUT_OF_DRAWS, log_p, levels, ties, draws, accepted
            if taken + 100 < LOWEST_RATE * tried:
                return STUCK, log_p, levels, ties, draws, accepted
            if paths:
                count, state = _swap_paths(population, words, scores, cuts, starts, ends, size, level, both, state)
            else:
                count, state = _swap_sums(population, scores, size, level, state)
            taken, tried, draws = taken + count, tried + particles, draws + particles
        accepted += taken

    if shared:
        twice = 0
        for p in range(particles):
            twice += scores[p] >= target and _peak(words, p, starts, ends, size, NEVER, target)[0] >= target
        log_p += math.log(1 - twice / (2 * reaching))
    return REACHED, log_p, levels, ties, draws, accepted
