"""Mixtures of the tilts of `tilted_tables`, which `association.proposal` explains.

A *feature* u is a linear function of the scores, with a grid of tilts λ, whose points are its *nodes*. A *blend* draws
a node for each feature of its block independently. A *peak* is a single tilt of all the scores of a block.
"""

import math
from typing import NamedTuple

import numpy as np

from deeptail_estimators.association.kernels.carriers import Carriers, add_row, add_up
from deeptail_estimators.association.kernels.tilted_tables import Classes, Groups, balance, draw_state, make_table
from deeptail_estimators.jit.compile import allocation_free, inlined, kernel
from deeptail_estimators.jit.levels import copy
from deeptail_estimators.jit.random import STEP, U, mix, uniform

# A feature's density is remembered for so many of its values, as far as memory allows.
_SLOTS, _MOST_REMEMBERED = 128, 1 << 23
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


class TiltGrids(NamedTuple):
    """The grid of tilts of each feature, with the feature's moments under each tilt."""

    edges: np.ndarray  # each feature's first node, and the end
    tilts: np.ndarray
    means: np.ndarray
    cumulants: np.ndarray
    widths: np.ndarray  # of the range of λ that a node stands for
    variances: np.ndarray
    totals: np.ndarray  # what a unit of each feature adds to B


class Mixture(NamedTuple):
    feature_edges: np.ndarray  # each block's first feature, and the end
    starts: np.ndarray  # with `columns` and `loadings`, the features as compressed rows
    columns: np.ndarray
    loadings: np.ndarray
    centres: np.ndarray  # the null means of the scores
    chances: np.ndarray  # by node and by blend of its block
    peak_starts: np.ndarray  # with the next two, the λ of the peaks as compressed rows
    peak_columns: np.ndarray
    peak_tilts: np.ndarray
    peak_cumulants: np.ndarray
    log_shares: np.ndarray  # of each block's blends in turn, and then of the peaks
    log_enough: float  # where the peaks alone have this density over the null's, the blends are given no credit
    pattern_starts: np.ndarray  # with the next two, the row of x by which each group is tilted
    pattern_columns: np.ndarray
    pattern_entries: np.ndarray


@allocation_free
def _blend(
    r: TiltGrids, first: int, stop: int, theta: float, beta: float, cap: float, out: np.ndarray
) -> tuple[float, float, float]:
    """The chances of the nodes under which each feature's law gains about the factor exp(θu² + βu), as far as the
    relative entropy `cap`. Returns the relative entropy of the whole, and its means of Q and B.

    exp(θu² + βu) is the mean of exp(λu) over λ ~ N(β, 2θ), so a node gets that law's mass near it. Where the factor
    outgrows the null's decay, a node stands for its mean u instead. The ends stand for all that is beyond them.
    """
    log_norm = squares = total = 0.0
    for feature in range(first, stop):
        low, high, slope = r.edges[feature], r.edges[feature + 1] - 1, beta * r.totals[feature]
        out[low : high + 1] = 0
        while low < high and r.tilts[low + 1] < 0 and _entropy(r, low + 1) >= cap:
            low += 1
        while low < high and r.tilts[high - 1] > 0 and _entropy(r, high - 1) >= cap:
            high -= 1
        top = -math.inf
        for node in range(low, high + 1):
            top = max(top, (theta * r.means[node] + slope) * r.means[node] - _entropy(r, node))
        norm = flat = square = mean = 0.0
        for node in range(low, high + 1):
            u, width, tilt = r.means[node], r.widths[node], r.tilts[node]
            spread = math.sqrt(2 * theta + 0.3 * width * width)
            mass = _cell((tilt - slope - 2 * theta * u) / spread, width / spread, node == low, node == high)
            flat += _cell((tilt - slope) / spread, width / spread, node == low, node == high)
            if 2 * theta * r.variances[node] > 1:
                mass = max(mass, min(1.0, width * math.sqrt(r.variances[node]) / _ROOT_TWO_PI))
            out[node] = mass = max(mass, 1e-200) * math.exp((theta * u + slope) * u - _entropy(r, node) - top)
            norm, square, mean = norm + mass, square + mass * (u * u + r.variances[node]), mean + mass * u
        for node in range(low, high + 1):
            out[node] /= norm
        # The flat sum should be 1. Dividing by it keeps its error from adding up over thousands of features.
        log_norm += top + math.log(norm / flat)
        squares, total = squares + square / norm, total + r.totals[feature] * mean / norm
    return theta * squares + beta * total - log_norm, squares, total


@inlined
def _entropy(r: TiltGrids, node: int) -> float:
    return r.tilts[node] * r.means[node] - r.cumulants[node]


@inlined
def _cell(z: float, width: float, is_lowest: bool, is_highest: bool) -> float:
    """Return a standard normal's probability of an interval around z. The outermost intervals are unbounded."""
    if is_lowest or is_highest:
        return 1.0 if is_lowest == is_highest else 0.5 * math.erfc(((z if is_highest else -z) - width / 2) / 2**0.5)
    return width / _ROOT_TWO_PI * math.exp(-z * z / 2) if abs(z) < 30 else 0.0


@kernel
def blend_at(
    r: TiltGrids, first: int, stop: int, beta: float, cap: float, depth: float, out: np.ndarray
) -> tuple[float, float]:
    """The blend whose θ brings its relative entropy to `depth`, as far as one can. Returns its means of Q and B."""
    largest = np.abs(r.means[r.edges[first] : r.edges[stop]]).max() ** 2 + r.variances[r.edges[first]]
    low, high, theta, squares, total = 0.0, math.inf, 0.5 * depth / largest, 0.0, 0.0
    for _ in range(24):
        before = squares
        rate, squares, total = _blend(r, first, stop, theta, beta, cap, out)
        is_spent = high == math.inf and squares < 1.002 * before and theta * squares > depth
        if abs(rate - depth) < 0.3 + 0.01 * depth or is_spent or high < 1.002 * low or theta * squares < 0.1 < rate:
            break
        low, high = (theta, high) if rate < depth else (low, theta)
        theta = 2 * theta if high == math.inf else (low + high) / 2
    return squares, total


@allocation_free
def _log_terms(
    r: TiltGrids,
    m: Mixture,
    scores: np.ndarray,
    values: np.ndarray,
    remembered: np.ndarray,
    units: np.ndarray,
    out: np.ndarray,
) -> None:
    """ln of each part's share times its density over the null's, as if features were independent.

    Features are rounded to `units`, which the weights allow for, and left in `values`.
    """
    blends = m.chances.shape[1]
    for part in range(len(out)):
        out[part] = m.log_shares[part]
    for block in range(len(m.feature_edges) - 1 if blends else 0):
        for feature in range(m.feature_edges[block], m.feature_edges[block + 1]):
            u = 0.0
            for entry in range(U(m.starts[feature]), U(m.starts[feature + 1])):
                u += m.loadings[entry] * (scores[U(m.columns[entry])] - m.centres[U(m.columns[entry])])
            cell = math.floor(u / units[feature] + 0.5)
            values[feature] = u = cell * units[feature]
            slot = cell & (remembered.shape[1] - 1)
            if remembered[feature, slot, blends] != cell:
                top = -math.inf
                for node in range(r.edges[feature], r.edges[feature + 1]):
                    top = max(top, r.tilts[node] * u - r.cumulants[node])
                for blend in range(blends):
                    remembered[feature, slot, blend] = 1e-300
                for node in range(r.edges[feature], r.edges[feature + 1]):
                    ratio = math.exp(r.tilts[node] * u - r.cumulants[node] - top)
                    for blend in range(blends):
                        remembered[feature, slot, blend] += m.chances[node, blend] * ratio
                for blend in range(blends):
                    remembered[feature, slot, blend] = top + math.log(remembered[feature, slot, blend])
                remembered[feature, slot, blends] = cell
            for blend in range(U(blends)):
                out[U(block * blends) + blend] += remembered[U(feature), U(slot), blend]
    first, covered = len(out) - len(m.peak_cumulants), 0.0
    for peak in range(len(m.peak_cumulants)):
        out[first + peak] += _peak_exponent(m, peak, scores)
        covered += math.exp(out[first + peak] - m.log_enough) if out[first + peak] > m.log_enough - 6 else 0.0
    for part in range(first if covered >= 1 else 0):
        out[part] = -math.inf


@inlined
def _peak_exponent(m: Mixture, peak: int, scores: np.ndarray) -> float:
    exponent = -m.peak_cumulants[peak]
    for entry in range(U(m.peak_starts[peak]), U(m.peak_starts[peak + 1])):
        exponent += m.peak_tilts[entry] * (scores[U(m.peak_columns[entry])] - m.centres[U(m.peak_columns[entry])])
    return exponent


@inlined
def _pick(weights: np.ndarray, point: float) -> int:
    """Return the first index at which the running sum passes `point`, or else the last that has any weight."""
    last = 0
    for i in range(len(weights)):
        if weights[i] > 0:
            last, point = i, point - weights[i]
            if point < 0:
                break
    return last


@inlined
def _log_sum(logs: np.ndarray) -> float:
    """Return ln Σ exp(logs), and replace the logarithms by their shares of that sum."""
    top, total = -math.inf, 0.0
    for value in logs:
        top = max(top, value)
    for i in range(len(logs)):
        logs[i] = math.exp(logs[i] - top) if logs[i] > top - 40 else 0.0
        total += logs[i]
    for i in range(len(logs)):
        logs[i] /= total
    return top + math.log(total)


@kernel
def weigh(
    c: Carriers,
    classes: Classes,
    groups: Groups,
    r: TiltGrids,
    m: Mixture,
    states: np.ndarray,
    is_given: bool,
    draws: int,
    state: np.uint64,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Draw a part of the mixture, its tilt, and a state under that. Return the sums, log weights and parts.

    The weight is that of the tilt and the state together, against the null and any law of the tilt given the state.
    Whatever that law, the weights are right on average, and they vary least if it is the proposal's own. So it may take
    the features as independent, even where people carry several. The first draws are left in `states`. If those are
    given instead, each gets a tilt from that law, and so the weight that it would have had as a draw.
    """
    size, blends, features = len(c.logits), m.chances.shape[1], len(r.totals)
    sums, log_weights, parts = np.zeros((draws, 2 * len(c.blocks) - 2)), np.empty(draws), np.empty(draws, np.int64)
    t, scratch_rows, taken = (
        make_table(classes, len(groups.sizes)),
        np.empty((2, len(classes.values))),
        np.zeros(len(c.pool), np.bool_),
    )
    scores, tilts, etas = np.empty(len(c.resting)), np.empty(len(c.resting)), np.empty(len(groups.sizes))
    values, units, nodes = np.empty(features), np.empty(features), np.empty(features, np.int64)
    for feature in range(features):
        low, high = r.edges[feature], r.edges[feature + 1]
        resting = r.variances[low + np.abs(r.tilts[low:high]).argmin()]
        units[feature] = min(math.sqrt(resting) / 6, 1 / (r.tilts[high - 1] - r.tilts[low] + 1e-300))
    slots = _SLOTS
    while slots > 2 and features * slots * blends > _MOST_REMEMBERED:
        slots //= 2
    remembered, terms = np.empty((features, slots, blends + 1)), np.empty(len(m.log_shares))
    remembered[:, :, blends] = math.nan
    chances, places, scratch = m.chances.T.copy(), np.empty(size, np.int32), np.empty(len(r.tilts))
    # The table of a peak is the same for every draw.
    is_balanced = np.zeros(min(len(m.peak_cumulants), _MOST_REMEMBERED // t.chances.size), np.bool_)
    kept_chances, kept_demand = (
        np.empty((len(is_balanced), *t.chances.shape)),
        np.empty((len(is_balanced), *t.demand.shape)),
    )
    log_density, shares = 0.0, np.exp(m.log_shares)
    for draw in range(draws):
        places[:] = -1
        if is_given:
            copy(states[draw], places)
            score_state(c, places, scores)
            _log_terms(r, m, scores, values, remembered, units, terms)
            log_density = _log_sum(terms)
        state += STEP
        parts[draw] = part = _pick(terms if is_given else shares, uniform(mix(state)))
        peak = part - (len(terms) - len(m.peak_cumulants))
        block = 0 if peak >= 0 else part // blends
        own = range(m.feature_edges[block], m.feature_edges[block + 1] if peak < 0 else 0)
        tilts[:] = 0
        if peak >= 0:
            for entry in range(m.peak_starts[peak], m.peak_starts[peak + 1]):
                tilts[m.peak_columns[entry]] = m.peak_tilts[entry]
        for feature in own:
            low, high = r.edges[feature], r.edges[feature + 1]
            if is_given:
                for node in range(low, high):
                    scratch[node] = math.log(m.chances[node, part % blends]) + r.tilts[node] * values[feature]
                    scratch[node] -= r.cumulants[node]
                _log_sum(scratch[low:high])
            state += STEP
            row = scratch[low:high] if is_given else chances[part % blends, low:high]
            nodes[feature] = low + _pick(row, uniform(mix(state)))
            for entry in range(m.starts[feature], m.starts[feature + 1]):
                tilts[m.columns[entry]] += r.tilts[nodes[feature]] * m.loadings[entry]
        is_kept = 0 <= peak < len(is_balanced)
        for g in range(0 if is_kept and is_balanced[peak] else len(etas)):
            etas[g] = 0
            for entry in range(U(m.pattern_starts[g]), U(m.pattern_starts[g + 1])):
                etas[g] += tilts[U(m.pattern_columns[entry])] * m.pattern_entries[entry]
        if not is_kept or not is_balanced[peak]:
            t.scales[:] = 1
            for _ in range(10 if is_kept else 1):
                balance(classes, groups, etas, t, 0.1 if is_kept else 0.25)
        if is_kept and not is_balanced[peak]:
            is_balanced[peak] = True
            copy(t.chances.reshape(-1), kept_chances[peak].reshape(-1))
            copy(t.demand.reshape(-1), kept_demand[peak].reshape(-1))
        elif is_kept:
            copy(kept_demand[peak].reshape(-1), t.demand.reshape(-1))
        state += STEP
        table = kept_chances[peak] if is_kept else t.chances
        log_weights[draw] = draw_state(
            c, classes, groups, table, t.demand, scratch_rows, taken, places, is_given, mix(state)
        )
        for place in places:
            if place >= 0:
                taken[place] = False
        if not is_given:
            if draw < len(states):
                copy(places, states[draw])
            score_state(c, places, scores)
            _log_terms(r, m, scores, values, remembered, units, terms)
            log_density = _log_sum(terms)
        add_up(c, scores, sums[draw])
        log_weights[draw] += (_peak_exponent(m, peak, scores) if peak >= 0 else 0.0) - log_density
        if not terms[part]:
            log_weights[draw] = -math.inf
        for feature in own:
            log_weights[draw] += r.tilts[nodes[feature]] * values[feature] - r.cumulants[nodes[feature]]
    return sums, log_weights, parts


@allocation_free
def score_state(c: Carriers, places: np.ndarray, scores: np.ndarray) -> None:
    copy(c.resting, scores)
    for i in range(len(places)):
        if places[i] >= 0:
            add_row(c, scores, i, c.pool[places[i]])
