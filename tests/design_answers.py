"""Exact permutation laws of tests under designs. No code is shared with deeptail."""

import itertools
import math

import numpy as np
from scipy import special, stats

import deeptail as dt
from tests.answers import SubsetSums
from tests.cases import Case

ALTERNATIVES = ["two-sided", "two-sided", "greater", "less"]


def extremeness(values, alternative):
    return {"greater": values, "less": -values}.get(alternative, np.abs(values))


def tails(values, log_chances):
    """log10 of the chance of a value at least as large as each."""
    order = np.argsort(-values)
    reach = np.searchsorted(-values[order], 1e-9 * (1 + np.abs(np.nan_to_num(values))) - values, "right")
    return np.logaddexp.accumulate(log_chances[order])[reach - 1] / math.log(10)


def every_shuffle(strata):
    """The first is the identity."""
    parts = [np.flatnonzero(strata == s) for s in np.unique(strata)]
    orders = np.array([np.concatenate(each) for each in itertools.product(*map(itertools.permutations, parts))])
    return orders[:, np.argsort(np.concatenate(parts))]


def stratified_sum(values, chosen, strata, alternative):
    """log10 p for the sum of the chosen whole numbers, by convolving the laws of the strata."""
    law, mean = np.ones(1), 0.0
    for s in np.unique(strata):
        own, size = values[strata == s], int(chosen[strata == s].sum())
        if size:
            ways = SubsetSums(own, size).ways.astype(float)
            law, mean = np.convolve(law, ways / ways.sum()), mean + size * own.mean()
    sums = extremeness(np.arange(len(law)) - mean, alternative)
    return math.log10(law[sums >= sums[values[chosen].sum()] - 1e-9].sum())


def stratified_cases(count, seed, depths=(2, 100)):
    """Pairs, matched sets and batches of unlike sizes and levels, with ties, zeros and skew."""
    rng, made = np.random.default_rng(seed), 0
    while made < count:
        depth = math.exp(rng.uniform(*np.log(depths)))
        total, size = int(rng.uniform(8, 14) * max(depth, 6)), rng.choice([2, 2, 5, 25, 120])
        strata = np.arange(total) // size if size < 10 else rng.integers(total // size + 2, size=total)
        values = [
            rng.integers(30, size=total),
            rng.poisson(4, total) * (rng.random(total) < 0.4),
            np.minimum(rng.lognormal(0.5, 1.2, total), 90).astype(int),
        ][rng.integers(3)] + 3 * (strata % 3 == 0)
        alternative, shares = rng.choice(ALTERNATIVES), rng.uniform(0.15, 0.7, strata.max() + 1)
        sign = {"greater": 1, "less": -1}.get(alternative, rng.choice([-1, 1]))
        keys = sign * 7 * math.sqrt(depth / total) * stats.zscore(stats.rankdata(values)) + rng.logistic(size=total)
        chosen = np.zeros(total, bool)
        for s in np.unique(strata):
            own = np.flatnonzero(strata == s)
            chosen[own[np.argsort(-keys[own])[: max(round(shares[s] * len(own)), 1)]]] = True
        if depths[0] <= -(log10_p := stratified_sum(values, chosen, strata, alternative)) <= depths[1]:
            x, y = (rng.choice([1, math.pi]) * values[None, :]).repeat(2, axis=0)
            labels = np.append(strata[chosen], strata[~chosen])
            hypothesis = dt.TwoSample(x[chosen], y[~chosen], "meandiff", str(alternative), strata=labels)
            yield Case(f"strata of {size}, {made}", hypothesis, log10_p)
            made += 1


class Tables:
    """Every table of counts with these margins, and its chance under permutation."""

    def __init__(self, rows, columns):
        self.rows, self.columns = np.array(rows), np.array(columns)
        tables = np.zeros((1, len(rows), len(columns)), np.int16)
        for i, j in itertools.product(range(len(rows) - 1), range(len(columns))):
            wanted, left = rows[i] - tables[:, i].sum(axis=1), self.columns - tables.sum(axis=1)
            low, high = np.maximum(wanted - left[:, j + 1 :].sum(axis=1), 0), np.minimum(wanted, left[:, j])
            tables = tables.repeat(many := high - low + 1, axis=0)
            tables[:, i, j] = np.arange(len(tables)) - (np.cumsum(many) - many - low).repeat(many)
        tables[:, -1] = self.columns - tables.sum(axis=1)
        self.tables = tables
        self.log_chances = special.log_softmax(
            -special.gammaln(np.arange(sum(rows) + 1) + 1.0)[tables].sum(axis=(1, 2))
        )

    def samples(self, values, rng, depths=(2, 100), count=1):
        """Tables whose p-values are spread evenly in logarithm, as each sample's row and column, with that log10 p."""
        log10_p = tails(values, self.log_chances)
        deepest = min(depths[1], -log10_p.min())
        for aim in np.exp(rng.uniform(*np.log([min(depths[0], deepest), deepest]), count)):
            near = np.flatnonzero(np.abs(log10_p + aim) <= np.abs(log10_p + aim).min() + 0.3)
            outcome = rng.choice(near, p=special.softmax(self.log_chances[near]))
            cells = np.arange(self.tables[0].size).repeat(self.tables[outcome].ravel())
            yield *np.divmod(cells, len(self.columns)), log10_p[outcome]


def welch_t(tables, values):
    sizes, sums, squares = (tables @ values**power for power in range(3))
    variances = np.maximum(squares - sums**2 / sizes, 0) / (sizes - 1) / sizes
    return (sums[:, 0] / sizes[:, 0] - sums[:, 1] / sizes[:, 1]) / np.sqrt(variances.sum(axis=1) + 1e-30)


# The size of the first group, the values, and the samples with each.
WELCH = [
    (150, [0, 1, 2, 3], [170, 130, 100, 60]),
    (60, [0, 1, 5, 40], [300, 80, 30, 3]),
    (12, [0, 1, 2, 3, 5, 9, 30], [150, 40, 30, 20, 12, 5, 1]),
    (5, [-7, -2, -1, 0, 0.1, 0.2, 1, 3, 3.01, 8, 20], [1, 9, 40, 90, 30, 30, 40, 3, 3, 2, 1]),
    (400, [0, 1, 2, 10], [380, 30, 15, 15]),
]


def welch_cases(count, seed, depths=(2, 100)):
    """Unequal groups and skewed values, where a small group may be extreme by hardly varying."""
    rng = np.random.default_rng(seed)
    for size, values, counts in WELCH:
        values, law = np.array(values, float), Tables([size, sum(counts) - size], counts)
        for alternative in ALTERNATIVES[1:]:
            t = extremeness(welch_t(law.tables, values), alternative)
            for group, level, log10_p in law.samples(t, rng, depths, count):
                x, y = values[level[group == 0]], values[level[group == 1]]
                yield Case(f"welch of {size}, {alternative}", dt.TwoSample(x, y, "welch", alternative), log10_p)


def log_rank_scores(time, event):
    hazard = [sum(event[j] / (time >= time[j]).sum() for j in np.flatnonzero(time <= t)) for t in time]
    return event - np.array(hazard)


def statistics_of(test, values, y, strata, orders, event=None):
    """A test of `compare` for each of the `orders` of the trait. Sums are less their null mean."""

    def centred(scores):
        return scores - np.array([scores[strata == s].mean() for s in strata])

    if test == "kruskal":
        ranks = centred(stats.rankdata(values))
        return sum(((y[orders] == group) @ ranks) ** 2 / (y == group).sum() for group in set(y))
    if test == "welch":
        x, is_case = np.broadcast_to(centred(values), orders.shape), y[orders] == 1
        groups = (x[chosen].reshape(len(orders), -1) for chosen in (is_case, ~is_case))
        return stats.ttest_ind(*groups, axis=1, equal_var=False).statistic
    if test == "signedrank":
        differences = np.round(2 * centred(values), 9)
        ranks = stats.rankdata(np.abs(differences[differences != 0]))
        values = np.zeros(len(y))
        values[differences != 0] = (ranks + 0.5) / 2 * np.sign(differences[differences != 0])
    if test in ("mannwhitney", "spearman"):
        values = stats.rankdata(values)
    y = stats.rankdata(y) if test == "spearman" else log_rank_scores(y, event) if test == "logrank" else y
    return centred(y)[orders] @ values


def step_down(observed, null):
    """Westfall and Young's adjusted p-values, from rows by all permutations."""
    adjusted, floor = np.empty(len(observed)), 0.0
    for row in np.argsort(-observed):
        largest = null[observed <= observed[row] + 1e-9].max(axis=0)
        adjusted[row] = floor = max(floor, np.mean(largest >= observed[row] - 1e-9))
    return adjusted
