"""Subsets of fixed sizes within strata, under the exponential tilt exp(θ·sum).

Values come in classes of ties, with `counts`. Stratum s has the classes from ``edges[s]`` on, and `sizes[s]` chosen.
"""

import math

import numpy as np

from deeptail_estimators.jit.compile import kernel
from deeptail_estimators.jit.logits import chances_of, solve_intercept
from deeptail_estimators.jit.random import STEP, U, mix

_LANES = 256
_LARGEST_LOGIT = 30.0
_ONE, _FRACTION = U(1023 << 52), U((1 << 52) - 1)


@kernel
def find_tilt(
    gaps: np.ndarray, counts: np.ndarray, edges: np.ndarray, sizes: np.ndarray, slack: float, theta: float
) -> tuple[float, float, np.ndarray, np.ndarray]:
    """Find the tilt towards sums that exceed the least by at most `slack`, starting the search from `theta`.

    `gaps` are the values less the last that the least sum takes. The mean is put 1/θ inside the tail, at the
    saddlepoint of the tail's own integral, or half-way to the least sum. Choices are taken as independent, which in a
    stratum of n needs the tilt n / (n − 1) times as strong, for pairs exactly.

    Returns θ, roughly ln of Chernoff's bound, each class's logit, and the mean number that is taken of it.
    """
    intercepts, taken = np.zeros(len(sizes)), np.empty(len(gaps))
    low, high, log_bound, tried = 0.0, math.inf, 0.0, theta
    for _ in range(200):
        excess = variance = 0.0
        log_bound, tried = theta * slack, theta
        for s in range(len(sizes)):
            own, many = gaps[edges[s] : edges[s + 1]], counts[edges[s] : edges[s + 1]]
            people = many.sum()
            stretch, share = people / (people - 1), sizes[s] / people
            intercepts[s] = solve_intercept(own, many, sizes[s], stretch * theta, intercepts[s])
            weight = first = second = under = 0.0
            cumulant = people * (share * math.log(share) + (1 - share) * math.log1p(-share))
            for k in range(len(own)):
                logit = intercepts[s] - stretch * theta * own[k]
                p, q = chances_of(logit)
                taken[edges[s] + k] = many[k] * p
                excess += many[k] * abs(own[k]) * (q if own[k] < 0 else p)
                under += many[k] * (own[k] < 0)
                signed = -logit if own[k] < 0 else logit
                cumulant += many[k] * (max(signed, 0.0) - math.log(max(p, q)))
                weight += many[k] * p * q
                first, second = first + many[k] * p * q * own[k], second + many[k] * p * q * own[k] ** 2
            log_bound += (cumulant + intercepts[s] * (under - sizes[s])) / stretch
            variance += stretch * max(second - first * first / (weight + 1e-300), 0.0)
        wanted = max(slack - 1 / theta, slack / 2)
        if abs(excess - wanted) < min(0.1 * math.sqrt(variance), 0.2 * wanted) or high < 1.0001 * low:
            break
        low, high = (theta, high) if excess > wanted else (low, theta)
        step = theta + (excess - wanted) / (variance + (wanted > slack / 2) / theta**2 + 1e-300)
        if not max(low, theta / 16) < step < min(high, 16 * theta):
            step = 16 * low if high == math.inf else high / 16 if not low else math.sqrt(low * high)
        intercepts *= min(step / theta, 1.0)
        theta = step
    logits = np.empty(len(gaps))
    for s in range(len(sizes)):
        own = gaps[edges[s] : edges[s + 1]]
        intercept = solve_intercept(own, counts[edges[s] : edges[s + 1]], sizes[s], tried, intercepts[s])
        for k in range(len(own)):
            logits[edges[s] + k] = min(max(intercept - tried * own[k], -_LARGEST_LOGIT), _LARGEST_LOGIT)
    return tried, min(log_bound, 0.0), logits, taken


@kernel
def draw_subsets(
    scores: np.ndarray,
    counts: np.ndarray,
    edges: np.ndarray,
    sizes: np.ndarray,
    logits: np.ndarray,
    draws: int,
    state: np.uint64,
) -> tuple[np.ndarray, np.ndarray]:
    """Draw subsets whose probabilities are nearly proportional to the products of their members' odds.

    Returns the sums of each row of `scores`, and ln(null / proposal), which is exact. Samples are chosen or not one by
    one, in the order of the classes. The last class of a stratum supplies the rest, at no cost. A sample's odds are
    multiplied by what is still wanted over what the later ones would supply. That is exact if those are all alike, and
    `correction` makes up for the lesser variance of their total if they are not.
    """
    sums, log_ratios = np.zeros((len(scores), draws), scores.dtype), np.empty(draws)
    chances, later = np.empty((len(counts), 2)), np.zeros((len(counts), 3))
    for s in range(len(sizes)):
        for k in range(edges[s + 1] - 1, edges[s] - 1, -1):
            chances[k, 0], chances[k, 1] = p, q = chances_of(logits[k])
            if k > edges[s]:
                later[k - 1, 0], later[k - 1, 1] = later[k, 0] + counts[k] * p, later[k, 1] + counts[k] * q
                later[k - 1, 2] = later[k, 2] + counts[k] * p * q
    offsets = np.arange(_LANES).astype(np.uint64) * STEP
    wanted, before, ratios, powers = np.empty(_LANES), np.empty(_LANES), np.empty(_LANES), np.empty(_LANES, np.int64)
    for start in range(0, draws, _LANES):
        lanes = min(_LANES, draws - start)
        ratios[:], powers[:] = 1.0, 0
        for s in range(len(sizes)):
            wanted[:], left = sizes[s], float(counts[edges[s] : edges[s + 1]].sum())
            for k in range(edges[s], edges[s + 1]):
                p, q, is_last = chances[k, 0], chances[k, 1], k == edges[s + 1] - 1
                for lane in range(U(lanes)):
                    before[lane] = wanted[lane]
                for rest in range(0 if is_last else counts[k], 0, -1):
                    ins, outs = later[k, 0] + (rest - 1) * p, later[k, 1] + (rest - 1) * q
                    correction = max(1 / (later[k, 2] + (rest - 1) * p * q) - 1 / ins - 1 / outs, 0.0)
                    correction = correction if correction * min(ins, outs) > 1e-9 else 0.0
                    for_in, for_out, centre = p / ins, q / outs, ins * left / (left - 1)
                    state += U(_LANES) * STEP
                    for lane in range(U(lanes)):
                        x = (wanted[lane] - centre) * correction
                        push = abs(x) + math.sqrt(1 + x * x)
                        a, b = for_in * (push if x > 0 else 1.0), for_out * (1.0 if x > 0 else push)
                        total = wanted[lane] * a + (left - wanted[lane]) * b
                        point = U((mix(state + offsets[lane]) >> U(12)) | _ONE).view(np.float64) - 1
                        is_in = (point * total < wanted[lane] * a) | (wanted[lane] == left)
                        # The product is kept as a fraction and a power of 2, since a logarithm would cost most.
                        bits = np.float64(ratios[lane] * total / (left * (a if is_in else b))).view(np.uint64)
                        ratios[lane] = U((bits & _FRACTION) | _ONE).view(np.float64)
                        powers[lane] += np.int64(bits >> U(52)) - 1023
                        wanted[lane] -= 1.0 if is_in else 0.0
                    left -= 1
                for row in range(len(scores)):
                    out, score = sums[row, start:], scores[row, k]
                    for lane in range(U(lanes)):
                        out[lane] += score * np.int32(before[lane] - (0.0 if is_last else wanted[lane]))
        for lane in range(lanes):
            log_ratios[start + lane] = math.log(ratios[lane]) + powers[lane] * math.log(2)
    return sums, log_ratios
