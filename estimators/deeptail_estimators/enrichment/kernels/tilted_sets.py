"""Random sets that are tilted towards a high running sum. `running_sums` defines the sum.

A set's lead reaches t if, at some cut k with j members before it, their weight A and the set's weight W have
A - cW ≥ 0, where c = t + (k - j) / (N - n). But for the small effect of j, that is a sum over the members of
v = weight·([before the cut] - c). Sets that reach it hold each position with a chance of about logistic(a + θv), where
a and θ minimise Chernoff's bound. Positions are grouped in bins, within which they are treated alike.
"""

import math

import numpy as np

from deeptail_estimators.enrichment.kernels.running_sums import score
from deeptail_estimators.jit.bitsets import take_members
from deeptail_estimators.jit.compile import allocation_free, inlined, kernel
from deeptail_estimators.jit.random import STEP, U, below, mix, uniform

# Cuts whose bound is this far under the largest, in its logarithm, are not worked out further.
REACH = 14.0
GUIDES = 512
# No member of a set can have a chance under exp(-this), so a bound that falls further is that of an impossible cut.
_DEEPEST = 25.0


@allocation_free
def _chances(lengths: np.ndarray, v: np.ndarray, a: float, theta: float, out: np.ndarray) -> float:
    """Fill in logistic(a + θv), and return Σ ln(1 + exp(a + θv)) over the positions."""
    total = 0.0
    for b in range(len(v)):
        logit = a + theta * v[b]
        small = math.exp(-min(abs(logit), 30.0))
        out[b] = (1 if logit > 0 else small) / (1 + small)
        total += lengths[b] * (max(logit, 0.0) + math.log(1 + small))
    return total


@allocation_free
def _tilt(
    lengths: np.ndarray,
    weights: np.ndarray,
    last: int,
    size: int,
    target: float,
    start: tuple[float, float],
    negligible: float,
    v: np.ndarray,
    chances: np.ndarray,
) -> tuple[float, float, float]:
    """Find by Newton's method the tilt for the cuts in the bin `last`. Return a, θ and ln of Chernoff's bound.

    The whole bin counts as before the cut and none of it as a fall, so the event holds those of all its cuts.
    `chances` holds those of the `start`, and is updated.
    """
    (a, theta), count, cut = start, lengths.sum(), lengths[:last].sum()
    others, bound = count - size, math.inf
    entropy = size * math.log(count / size) + others * math.log(count / others)
    for _ in range(40):
        # The effect of j is taken as linear around its mean.
        members = weight = before = 0.0
        for b in range(len(v)):
            members += lengths[b] * chances[b]
            weight += lengths[b] * chances[b] * weights[b]
            before += lengths[b] * chances[b] * (b <= last)
        before, gain = before * size / members, weight * size / members / others
        for b in range(len(v)):
            v[b] = (weights[b] + gain) * (b <= last) - weights[b] * (target + (cut - before) / others)
        needed = before * gain
        bound = _chances(lengths, v, a, theta, chances) - a * size - theta * needed - entropy
        by_a, by_theta, aa, at, tt = -float(size), -needed, 1e-9, 0.0, 1e-9
        for b in range(len(v)):
            mean = lengths[b] * chances[b]
            variance = mean * (1 - chances[b])
            by_a, by_theta = by_a + mean, by_theta + mean * v[b]
            aa, at, tt = aa + variance, at + variance * v[b], tt + variance * v[b] * v[b]
        step_theta = max((at * by_a / aa - by_theta) / max(tt - at * at / aa, 1e-12), -theta)
        step_a = -(by_a + at * step_theta) / aa
        decrease = -(by_a * step_a + by_theta * step_theta)
        if bound < negligible or decrease < 0.02 or bound > 1:
            break
        for _ in range(60):
            trial = _chances(lengths, v, a + step_a, theta + step_theta, chances) - entropy
            if trial - (a + step_a) * size - (theta + step_theta) * needed <= bound - decrease / 10:
                a, theta = a + step_a, theta + step_theta
                break
            step_a, step_theta, decrease = step_a / 2, step_theta / 2, decrease / 2
    return a, theta, bound


@kernel
def find_tilts(
    lengths: np.ndarray, weights: np.ndarray, cuts: int, first: int, size: int, target: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For a cut after each of the first `cuts` bins: the chances by bin, θ, and the logarithm of the bound.

    The search goes both ways from the cut `first`, and each solution is the start of the next if it serves.
    """
    chances, thetas, bounds = np.empty((cuts, len(lengths))), np.empty(cuts), np.empty(cuts)
    v, share = np.empty(len(lengths)), size / lengths.sum()
    null, best = (math.log(share / (1 - share)), 0.0), -math.inf
    a, theta, bound = 0.0, 0.0, -math.inf
    for step, stop in ((1, cuts), (-1, -1)):
        origin = first if step > 0 else first - 1
        for last in range(origin, stop, step):
            mine, negligible = chances[last], max(best - REACH, -_DEEPEST * size)
            warm = last != origin and bound > negligible
            if warm:
                for b in range(len(mine)):
                    mine[b] = chances[last - step, b]
                a, theta, bound = _tilt(lengths, weights, last, size, target, (a, theta), negligible, v, mine)
            if not warm or bound > 0:
                mine[:] = share
                a, theta, bound = _tilt(lengths, weights, last, size, target, null, negligible, v, mine)
            thetas[last], bounds[last], best = theta, bound, max(best, bound)
    return chances, thetas, bounds


@kernel
def guides(cumulative: np.ndarray) -> np.ndarray:
    """For each row of cumulative chances, where to start the search for a value in each of `GUIDES` equal ranges."""
    out = np.empty((len(cumulative), GUIDES), np.uint16)
    for row in range(len(out)):
        b = 0
        for i in range(GUIDES):
            while cumulative[row, b] <= i / GUIDES:
                b += 1
            out[row, i] = b
    return out


@inlined
def _add(words: np.ndarray, position: np.uint64, wanted: bool) -> bool:
    """Set a bit if it is `wanted`, and say whether that changed it."""
    old = words[position >> U(6)]
    words[position >> U(6)] = old | (U(wanted) << (position & U(63)))
    return words[position >> U(6)] != old


@allocation_free
def _propose(
    edges: np.ndarray,
    dense: np.ndarray,
    chances: np.ndarray,
    cumulative: np.ndarray,
    guide: np.ndarray,
    size: int,
    words: np.ndarray,
    counts: np.ndarray,
    state: np.uint64,
) -> tuple[int, np.uint64]:
    """Draw a set: each position of a `dense` bin joins by its own chance, and each other member picks another bin.

    Return the number of those other members, or -1 if the set or one of its bins overflows.
    """
    left = size
    for b in dense:
        for position in range(edges[b], edges[b + 1]):
            state += STEP
            counts[b] += _add(words, U(position), uniform(mix(state)) < chances[b])
        left -= counts[b]
    for _ in range(left):
        state += STEP
        value = uniform(mix(state))
        b = np.int64(guide[np.int64(value * GUIDES)])
        while cumulative[b] <= value:
            b += 1
        length = edges[b + 1] - edges[b]
        if counts[b] == length:
            return -1, state
        counts[b] += 1
        while True:
            state += STEP
            if _add(words, U(edges[b]) + below(mix(state), length), True):
                break
    return max(left, -1), state


@kernel
def log_weights(
    weights: np.ndarray,
    size: int,
    target: float,
    signed: bool,
    bins: tuple[np.ndarray, np.ndarray, np.ndarray],
    tables: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    density: tuple[np.ndarray, np.ndarray, np.ndarray],
    out: np.ndarray,
    state: np.uint64,
) -> None:
    """Fill `out` with -ln(the mixture's chance of a set) for sets drawn from it; -inf if they miss the target.

    Under component k, that chance is exp(offsets[k] + Σ counts[b]·slopes[b, k]), times r! for the r members outside
    the dense bins, over the number of orders in which each such bin could have given as many.
    """
    (edges, dense, is_dense), (shares, chances, cumulative, guide), (offsets, slopes, factorials) = (
        bins,
        tables,
        density,
    )
    words, counts = np.zeros(len(weights) // 64 + 1, np.uint64), np.zeros(len(is_dense), np.int64)
    members, sums, terms = np.empty(size, np.uint32), np.empty(size + 1, np.int64), np.empty(len(offsets))
    for draw in range(len(out)):
        state += STEP
        k = np.searchsorted(shares, uniform(mix(state)))
        counts[:], out[draw] = 0, -math.inf
        left, state = _propose(edges, dense, chances[k], cumulative[k], guide[k], size, words, counts, state)
        if left < 0:
            words[:] = 0
            continue
        take_members(words, members)
        if score(members, weights, signed, sums) < target:
            continue
        common = factorials[left]
        for k in range(len(terms)):
            terms[k] = offsets[k]
        for b, count in enumerate(counts):
            if count:
                length = edges[b + 1] - edges[b]
                common -= 0.0 if is_dense[b] else factorials[length] - factorials[length - count]
                for k in range(len(terms)):
                    terms[k] += count * slopes[b, k]
        top, total = terms.max(), 0.0
        for term in terms:
            total += math.exp(term - top) if term > top - 25 else 0.0
        out[draw] = -(common + top + math.log(total))
