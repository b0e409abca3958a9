"""The null of `carriers` under an exponential tilt exp(λ·S), in which a carrier's value r gains the factor exp(η·r).

Carriers with the same η form a group, and similar values a class, so that a state is a table of groups by classes with
fixed margins. Its expected entries follow from scaling rows and columns in turn (Sinkhorn). That respects both that a
carrier takes one value and that an outlying value goes to one carrier, where independent tilts would not.
"""

import math
from typing import NamedTuple

import numpy as np

from deeptail_estimators.association.kernels.carriers import Carriers, index_below
from deeptail_estimators.jit.compile import allocation_free, inlined, kernel
from deeptail_estimators.jit.random import STEP, U, exponential, mix, uniform


class Classes(NamedTuple):
    """The trait's values in classes of similar ones. Class 0 is the base value, and the others are runs of the pool."""

    values: np.ndarray
    supply: np.ndarray  # people, by stratum and class
    first: np.ndarray  # place in the pool, by stratum and class
    of_place: np.ndarray


class Groups(NamedTuple):
    """Groups of carriers that are tilted alike, in order of stratum."""

    stratum: np.ndarray
    sizes: np.ndarray
    chances: np.ndarray  # of each class under the null


class Table(NamedTuple):
    """Scratch arrays for the scaling, with a row for each group or stratum."""

    factors: np.ndarray
    chances: np.ndarray  # under the tilt
    scales: np.ndarray
    demand: np.ndarray
    others: np.ndarray  # one row: the expected classes of the people who are in no group


@kernel
def make_table(classes: Classes, groups: int) -> Table:
    strata, width = classes.supply.shape
    by_group, by_stratum = np.empty((2, groups, width)), np.ones((2, strata, width))
    return Table(by_group[0], by_group[1], by_stratum[0], by_stratum[1], np.empty(width))


@inlined
def _rough_exp(x: float) -> float:
    """exp(x) to 1e-5 for x ≤ 0, and never under 1e-260, in vector instructions. Any positive proposal is valid."""
    scaled = max(x, -600.0) * (1 / math.log(2))
    whole = np.floor(scaled + 0.5)
    y = (scaled - whole) * math.log(2)
    series = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y / 120))))
    return series * np.int64((np.int64(whole) + 1023) << 52).view(np.float64)


@allocation_free
def balance(classes: Classes, groups: Groups, tilts: np.ndarray, t: Table, tolerance: float) -> float:
    """Fill in the table, from its present scales. Return the cumulant ln E exp(Σ η·r), by a saddlepoint.

    The margins are met to within `tolerance` standard deviations. Under 0.1 the table is that of the tilted law, and
    otherwise it is for `draw_state`. They differ because scaling gives a stratum of n too little variance, by the
    factor c = n / (n − 1), which `draw_state` makes up for by itself. The law's cumulant is K(c·η) / c, which is exact
    for pairs.
    """
    width, start, cumulant = len(classes.values), 0, 0.0
    while start < len(tilts):
        s, stop = groups.stratum[start], start
        while stop < len(tilts) and groups.stratum[stop] == s:
            stop += 1
        lowest, highest, people = math.inf, -math.inf, 0.0
        for k in range(width):
            t.others[k] = classes.supply[s, k]
            people += classes.supply[s, k]
            if classes.supply[s, k]:
                lowest, highest = min(lowest, classes.values[k]), max(highest, classes.values[k])
        stretch = people / (people - 1) if tolerance < 0.1 else 1.0
        for g in range(start, stop):
            favoured = highest if tilts[g] > 0 else lowest
            cumulant += groups.sizes[g] * tilts[g] * favoured
            people -= groups.sizes[g]
            for k in range(width):
                exponent = min(stretch * tilts[g] * (classes.values[k] - favoured), 0.0)
                t.factors[g, k] = groups.chances[g, k] * _rough_exp(exponent)
                t.others[k] -= groups.sizes[g] * groups.chances[g, k]
        for k in range(width):
            t.others[k] = max(t.others[k], 1e-12 * classes.supply[s, k])
        rest, before, step_power = 1.0, math.inf, 1.0
        for left in range(59, -1, -1):
            rest = 0.0
            for k in range(width):
                rest += t.others[k] * t.scales[s, k]
            for k in range(width):
                t.demand[s, k] = people * t.others[k] * t.scales[s, k] / rest
            for g in range(start, stop):
                total = 0.0
                for k in range(width):
                    total += t.factors[g, k] * t.scales[s, k]
                total = 1 / total
                for k in range(width):
                    t.chances[g, k] = t.factors[g, k] * t.scales[s, k] * total
                    t.demand[s, k] += groups.sizes[g] * t.chances[g, k]
            worst = 0.0
            for k in range(width):
                worst = max(worst, (t.demand[s, k] - classes.supply[s, k]) ** 2 / max(classes.supply[s, k], 1))
            if worst < tolerance**2 or not left:
                break
            # A value that every carrier favours loses only a fixed factor in a round, so the step grows while rounds
            # gain nothing.
            step_power, before = min(2 * step_power, 64.0) if before >= worst > 0.9 * before else 1.0, worst
            for k in range(width):
                if classes.supply[s, k]:
                    ratio = classes.supply[s, k] / (t.demand[s, k] + 1e-300)
                    ratio = ratio**step_power if step_power > 1 and ratio < 0.7 else ratio
                    t.scales[s, k] = min(max(t.scales[s, k] * ratio, 1e-275), 1e20)
        if tolerance < 0.1:  # a draw has no use for the cumulant
            cumulant += people * math.log(rest / people) / stretch if people > 0 else 0.0
            for k in range(width):
                cumulant -= classes.supply[s, k] * math.log(t.scales[s, k]) / stretch
            for g in range(start, stop):
                total = 0.0
                for k in range(width):
                    total += t.factors[g, k] * t.scales[s, k]
                cumulant += groups.sizes[g] * math.log(total) / stretch
        start = stop
    return cumulant


@allocation_free
def draw_state(
    c: Carriers,
    classes: Classes,
    groups: Groups,
    chances: np.ndarray,
    demand: np.ndarray,
    scratch: np.ndarray,
    taken: np.ndarray,
    places: np.ndarray,
    is_given: bool,
    state: np.uint64,
) -> float:
    """Draw the carriers' values from a balanced table, or follow the given `places`. Return ln(null / proposal).

    A class is as likely as its entry in `chances`, times what is left of it over what later people are expected to
    take, which uses up `demand`. The chances are renewed whenever that may have changed much. The ratio is exact
    whatever the table.
    """
    width, log_ratio, ratio, i = len(classes.values), 0.0, 1.0, 0
    left, weights = scratch[0], scratch[1]
    state += STEP
    wait = exponential(mix(state))
    events = 0
    for g in range(len(groups.sizes)):
        s, stop = groups.stratum[g], i + int(groups.sizes[g])
        if i == c.first[s]:
            events = 0
            for k in range(width):
                left[k] = classes.supply[s, k]
        # Events come at a rate that is in proportion to each carrier's hazard under the null.
        unit = (stop - i) / (c.hazards[stop] - c.hazards[i])
        while i < stop:
            total = fastest = 0.0
            for k in range(1, width):
                chance = chances[g, k]
                later = max(demand[s, k] - chance, 1e-3 * chance) + 1e-300
                weights[k] = left[k] * max(chance / later, 1e-100)
                total += weights[k]
                fastest = max(fastest, chance / later if left[k] else 0.0)
            chance = chances[g, 0]
            weights[0] = left[0] * max(chance / (max(demand[s, 0] - chance, 1e-3 * chance) + 1e-300), 1e-100)
            renewed, begun, end = total, i, i + int(min(max(min(0.25, 2 / width) / (fastest + 1e-300), 1.0), stop - i))
            rate = math.log1p(total / weights[0]) * unit if weights[0] else math.inf
            while i < end:
                if rate < math.inf:
                    at = i
                    if is_given:
                        while i < end and places[i] < 0:
                            i += 1
                    elif (c.hazards[end] - c.hazards[i]) * rate <= wait:
                        i = end
                    else:
                        reach = c.hazards[i] + wait / rate
                        while i < end - 1 and c.hazards[i + 1] <= reach:
                            i += 1
                    passed = (c.hazards[i] - c.hazards[at]) * rate
                    log_ratio, wait, left[0] = log_ratio + passed, wait - passed, left[0] - (i - at)
                    if i == end:
                        break
                    state += STEP
                    wait = exponential(mix(state))
                    ratio /= -math.expm1((c.hazards[i] - c.hazards[i + 1]) * rate)
                k = 1
                if is_given:
                    k = classes.of_place[places[i]]
                else:
                    if width > 2:
                        state += STEP
                        point = uniform(mix(state)) * total
                        while k < width - 1 and (point >= weights[k] or not weights[k]):
                            point -= weights[k]
                            k += 1
                    if not left[k]:
                        return -math.inf
                    while places[i] < 0 or taken[places[i]]:
                        state += STEP
                        places[i] = classes.first[s, k] + index_below(mix(state), int(classes.supply[s, k]))
                    taken[places[i]] = True
                ratio *= total * left[k] / weights[k]
                if ratio > 1e50:
                    log_ratio, ratio = log_ratio + math.log(ratio), 1.0
                log_ratio += c.logits[i]
                i, events, left[k] = i + 1, events + 1, left[k] - 1
                if left[k] < 16 and (left[k] < 4 or left[k] != classes.supply[s, k] - 1):
                    if 16 * weights[k] > total or 2 * total < renewed:
                        break
                    # A class with little weight is updated alone, without renewing the others.
                    lost = weights[k] / (left[k] + 1)
                    weights[k], total = weights[k] - lost, total - lost
            for k in range(width):
                demand[s, k] -= (i - begun) * chances[g, k]
            if left[0] < 0:
                return -math.inf
        if i == c.first[s + 1]:
            log_ratio += c.log_states[U(c.table_first[s] + events)]
    return log_ratio + math.log(ratio)


@kernel
def _largest_sum(classes: Classes, groups: Groups, slopes: np.ndarray) -> float:
    """The most that Σ slope·r can be: the highest values go to the highest slopes, and the lowest to the lowest."""
    total, ranked = 0.0, np.argsort(classes.values)
    for sign in (1, -1):
        left = classes.supply.copy()
        for g in np.argsort(-sign * slopes):
            wanted = groups.sizes[g] if sign * slopes[g] > 0 else 0.0
            for step in range(len(ranked)):
                k = ranked[len(ranked) - 1 - step if sign > 0 else step]
                given = min(wanted, left[groups.stratum[g], k])
                left[groups.stratum[g], k] -= given
                total, wanted = total + given * slopes[g] * classes.values[k], wanted - given
    return total


@inlined
def expected_count(classes: Classes, groups: Groups, t: Table, g: int, k: int) -> float:
    """Return an entry of the table, after a last scaling of its column."""
    s = groups.stratum[g]
    return groups.sizes[g] * t.chances[g, k] * classes.supply[s, k] / (t.demand[s, k] + 1e-300)


@inlined
def _mean_sum(classes: Classes, groups: Groups, slopes: np.ndarray, t: Table) -> float:
    total = 0.0
    for g in range(len(slopes)):
        for k in range(len(classes.values)):
            total += slopes[g] * expected_count(classes, groups, t, g, k) * classes.values[k]
    return total


@kernel
def fill_grid(
    classes: Classes, groups: Groups, slopes: np.ndarray, t: Table, depth: float, rise: float, out: np.ndarray
) -> int:
    """Build a grid of tilts λ·slopes, close enough for the laws at neighbouring nodes to overlap.

    It runs from λ = 0 until the relative entropy is `depth`, the mean of Σ slope·r has risen by `rise`, or it can rise
    no more. A row of `out` gets λ, that mean and the cumulant. Return the number of nodes. The table is left as at the
    last.
    """
    width, tilts = len(classes.values), np.zeros(len(slopes))
    for g in range(len(slopes)):
        t.scales[groups.stratum[g]] = 1
    balance(classes, groups, tilts, t, 0.05)
    out[0, 0], out[0, 1], out[0, 2] = 0.0, _mean_sum(classes, groups, slopes, t), 0.0
    largest, widest, variance = _largest_sum(classes, groups, slopes), 0.0, 0.0
    for g in range(len(slopes)):
        centre = (groups.chances[g] * classes.values).sum()
        for k in range(width):
            deviation = slopes[g] * (classes.values[k] - centre)
            variance += groups.sizes[g] * groups.chances[g, k] * deviation**2
            widest = max(widest, abs(deviation) if groups.chances[g, k] else 0.0)
    if not variance > 0:
        return 1
    nodes, step = 1, 0.35 / math.sqrt(variance)
    while nodes < len(out):
        tilt, mean, cumulant = out[nodes - 1, 0], out[nodes - 1, 1], out[nodes - 1, 2]
        rate = max(tilt * mean - cumulant, 0.0)
        if rate >= depth or mean - out[0, 1] >= rise or (largest - mean) * max(tilt, 1 / widest) < 0.2:
            break
        step, wanted = min(step, max(0.6 / widest, 0.3 * tilt)), min(0.35 + 0.14 * math.sqrt(2 * rate), 1.3)
        new = spread = 0.0
        for _ in range(8):
            for g in range(len(slopes)):
                tilts[g] = (tilt + step) * slopes[g]
            out[nodes, 2] = balance(classes, groups, tilts, t, 0.02)
            new = _mean_sum(classes, groups, slopes, t)
            spread = math.sqrt(max(step * (new - mean), 1e-12))
            if spread < 1.5 * wanted:
                break
            step *= wanted / spread
        if tilt * widest > 600:
            break
        out[nodes, 0], out[nodes, 1] = tilt + step, max(new, mean)
        nodes, step = nodes + 1, step * min(wanted / spread, 2.0)
    return nodes


@kernel
def build_grids(
    classes: Classes, groups: Groups, slopes: np.ndarray, edges: np.ndarray, depth: float
) -> tuple[np.ndarray, np.ndarray]:
    """Build a grid both ways from λ = 0 for each sum, which has a run of the groups. Return the nodes and their edges.

    Means and cumulants are those of the centred sums.
    """
    most = 160
    nodes, node_edges = np.empty((2 * most * (len(edges) - 1), 3)), np.zeros(len(edges), np.int64)
    t, found, count = make_table(classes, len(slopes)), np.empty((most, 3)), 0
    for feature in range(len(edges) - 1):
        a, b = edges[feature], edges[feature + 1]
        own = Groups(groups.stratum[a:b], groups.sizes[a:b], groups.chances[a:b])
        for sign in (-1, 1):
            length = fill_grid(classes, own, sign * slopes[a:b], t, depth, math.inf, found)
            for step in range(length - (sign < 0)):
                node = step if sign > 0 else length - 1 - step
                nodes[count, 0], nodes[count, 1] = sign * found[node, 0], sign * (found[node, 1] - found[0, 1])
                nodes[count, 2] = found[node, 2] - found[node, 0] * found[0, 1]
                count += 1
        node_edges[feature + 1] = count
    return nodes[:count].copy(), node_edges


@kernel
def find_tilt(
    classes: Classes, groups: Groups, slopes: np.ndarray, depth: float, rise: float
) -> tuple[float, float, np.ndarray]:
    """Return the λ at which `fill_grid` just ends, its relative entropy, and the shift in each group's Σ r."""
    t, found = make_table(classes, len(slopes)), np.empty((400, 3))
    last = fill_grid(classes, groups, slopes, t, depth, rise, found) - 1
    tilt, rate = found[last, 0], found[last, 0] * found[last, 1] - found[last, 2]
    if last:
        before = found[last - 1, 0] * found[last - 1, 1] - found[last - 1, 2]
        beyond = (found[last, 1] - found[0, 1] - rise) / (found[last, 1] - found[last - 1, 1] + 1e-300)
        beyond = max(beyond, (rate - depth) / (abs(rate - before) + 1e-300), 0.0)
        tilt -= min(beyond, 1.0) * (tilt - found[last - 1, 0])
        rate = -balance(classes, groups, tilt * slopes, t, 0.02)
        rate += tilt * _mean_sum(classes, groups, slopes, t)
    shifts = np.zeros(len(slopes))
    for g in range(len(slopes)):
        for k in range(len(classes.values)):
            shifts[g] += (
                expected_count(classes, groups, t, g, k) - groups.sizes[g] * groups.chances[g, k]
            ) * classes.values[k]
    return tilt, rate, shifts
