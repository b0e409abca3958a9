"""Exact laws of association tests, by convolution over clusters of variants. No code is shared with deeptail.

A study is groups of people who have the same row of x, stratum and mean. The trait has a few values, the first of
which is 0. Outcomes that are rarer than a floor are dropped, which is far below any p-value that is asked for.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse, special, stats

import deeptail as dt
from tests.cases import Case

RHOS = {"linear": [1], "quadratic": [0], "skato": [0, 0.01, 0.04, 0.09, 0.25, 0.5, 1]}


class Group(NamedTuple):
    size: int
    row: tuple = ()  # within its cluster of variants; empty for people who carry nothing
    stratum: int = 0
    mean: float | None = None


def log_falling(top, count):
    return np.where(count <= top, special.gammaln(top + 1) - special.gammaln(np.maximum(top - count, 0) + 1), -np.inf)


def least_p(squares, totals, log_chances, test):
    """ln of the p-value that each outcome would have if it were the observed one."""

    def tails(values, margin):
        order = np.argsort(-values)
        reach = np.searchsorted(-values[order], margin(values) - values, "right")
        return np.logaddexp.accumulate(log_chances[order])[reach - 1]

    own = [tails((1 - rho) * squares + rho * totals**2, lambda v: 1e-10 * (v + 1)) for rho in RHOS[test]]
    return tails(-np.min(own, axis=0), lambda v: 1e-10) if len(own) > 1 else own[0]


class Law:
    def __init__(self, clusters, others, values, counts, deepest):
        """`counts[s]` are the people of stratum s with each of the non-zero `values`. p goes down to 10^-deepest."""
        self.clusters, self.others, self.values, self.counts = clusters, others, np.array(values), np.array(counts)
        self.deepest, self.groups = deepest, [group for cluster in clusters for group in cluster]
        self.people = np.bincount(*zip(*[(g.stratum, g.size) for g in self.groups + others], strict=True))
        self.has_means = others[0].mean is not None
        # A state is Q, B, and the values taken. Its picks are what each group took in one outcome that gives it.
        states, logs, picks = np.zeros((1, 2 + self.counts.size)), np.zeros(1), np.zeros((1, 0), np.int16)
        for cluster in clusters:
            states, logs, picks = self._combined((states, logs, picks), self._cluster(cluster))
        taken = states[:, 2:].reshape(-1, *self.counts.shape).round().astype(int)
        for s in range(len(self.people)):
            logs = logs + self._log_rest(s, taken[:, s])
        self.squares, self.totals, self.picks = (
            states[logs > -np.inf, 0],
            states[logs > -np.inf, 1],
            picks[logs > -np.inf],
        )
        self.log_chances = logs[logs > -np.inf]
        assert abs(special.logsumexp(self.log_chances)) < 1e-7

    def _combined(self, first, second):
        """Every pair that is above the floor, with equal states made one."""
        floor = -(self.deepest + 7) * math.log(10)
        order = np.argsort(-second[1])
        reach = np.searchsorted(-second[1][order], first[1] - floor)
        i = np.repeat(np.arange(len(reach)), reach)
        j = order[np.arange(len(i)) - np.repeat(np.cumsum(reach) - reach, reach)]
        states, logs = first[0][i] + second[0][j], first[1][i] + second[1][j]
        keys = np.round(states * 1e7 + 0.31).astype(np.int64) @ np.random.default_rng(0).integers(
            2**62, size=states.shape[1]
        )
        order = np.argsort(keys)
        starts = np.flatnonzero(np.diff(keys[order], prepend=keys[order[0]] - 1))
        one = order[starts]
        picks = np.hstack([first[2][i[one]], second[2][j[one]]])
        return states[one], np.logaddexp.reduceat(logs[order], starts), picks

    def _shares(self, group):
        shares = np.array([group.mean]) if self.has_means else self.counts[group.stratum] / self.people[group.stratum]
        return np.append(1 - shares.sum(), shares)

    def _cluster(self, cluster):
        """As if people took their values independently, which `_log_rest` corrects."""
        width = len(cluster[0].row)
        found = np.zeros((1, width + self.counts.size)), np.zeros(1), np.zeros((1, 0), np.int16)
        for group in cluster:
            ranges = [range(min(group.size, count) + 1) for count in self.counts[group.stratum]]
            picks = np.array([pick for pick in itertools.product(*ranges) if sum(pick) <= group.size], np.int16)
            shares, everyone = self._shares(group), np.column_stack([group.size - picks.sum(axis=1), picks])
            logs = special.gammaln(group.size + 1) + (
                special.xlogy(everyone, shares) - special.gammaln(everyone + 1.0)
            ).sum(1)
            taken = np.zeros((len(picks), *self.counts.shape))
            taken[:, group.stratum] = picks
            scores = np.outer(picks @ self.values - group.size * shares[1:] @ self.values, group.row)
            found = self._combined(found, (np.hstack([scores, taken.reshape(len(picks), -1)]), logs, picks))
        scores = found[0][:, :width]
        return np.column_stack([(scores**2).sum(axis=1), scores.sum(axis=1), found[0][:, width:]]), *found[1:]

    def _log_rest(self, s, taken):
        """The chance that the others supply the rest, over that of the whole stratum's totals."""
        others, carriers = ([g for g in groups if g.stratum == s] for groups in (self.others, self.groups))
        if self.has_means:
            cases = self.counts[s, 0]

            def totals(groups):
                logs = np.where(np.arange(cases + 1) == 0, 0.0, -np.inf)
                for group in groups:
                    own = stats.binom.logpmf(np.arange(cases + 1), group.size, group.mean)
                    logs = np.array([special.logsumexp(logs[: k + 1] + own[k::-1]) for k in range(cases + 1)])
                return logs

            return (
                np.where(taken[:, 0] <= cases, totals(others)[cases - taken[:, 0]], -np.inf)
                - totals(others + carriers)[-1]
            )
        size, shares = sum(g.size for g in carriers), self._shares(others[0])
        taken = np.column_stack([size - taken.sum(axis=1), taken])
        supply = np.append(self.people[s] - self.counts[s].sum(), self.counts[s])
        return (log_falling(supply, taken) - special.xlogy(taken, shares)).sum(axis=1) - log_falling(
            self.people[s], size
        )

    def cases(self, name, test, count, rng, depths=(3, math.inf)):
        """Observed outcomes whose p-values are spread evenly in logarithm, each as likely as the null makes it."""
        log10_p = least_p(self.squares, self.totals, self.log_chances, test) / math.log(10)
        deepest = min(self.deepest, -log10_p.min(), depths[1])
        for aim in rng.uniform(min(depths[0], deepest), deepest, count):
            near = np.flatnonzero(np.abs(log10_p + aim) <= np.abs(log10_p + aim).min() + 0.3)
            outcome = rng.choice(near, p=special.softmax(self.log_chances[near]))
            x, y, options = self._study(self.picks[outcome].reshape(len(self.groups), -1))
            yield Case(f"{name}, {test}", dt.Association(x, y, test=test, **options), log10_p[outcome])

    def _study(self, picks):
        everyone, left, y = self.groups + self.others, self.counts.copy(), []
        for number, group in enumerate(everyone):
            pick = picks[number] if number < len(picks) else np.zeros(len(self.values), int)
            if number >= len(picks):
                for value in range(len(pick)):
                    pick[value] = min(left[group.stratum, value], group.size - pick.sum())
            left[group.stratum] -= pick
            y.append(np.repeat([*self.values, 0], [*pick, group.size - pick.sum()]))
        rows = [np.repeat([g.row for g in cluster], [g.size for g in cluster], axis=0) for cluster in self.clusters]
        x = sparse.block_diag([*rows, np.zeros((sum(g.size for g in self.others), 0))], format="csr")
        sizes = [group.size for group in everyone]
        options = {"strata": np.repeat([group.stratum for group in everyone], sizes)}
        if self.has_means:
            options["means"] = np.repeat([group.mean for group in everyone], sizes)
        return x, np.concatenate(y), options


def _apart(sizes, weights=None):
    return [[Group(size, (weight,))] for size, weight in zip(sizes, weights or [1] * len(sizes), strict=True)]


def _in_both(clusters, *kinds):
    """Each group once more for each kind, which is a share of its size and the fields that it gets."""
    return [
        [
            g._replace(size=round(g.size * share), **fields)
            for g in cluster
            for share, fields in kinds
            if round(g.size * share)
        ]
        for cluster in clusters
    ]


NESTED = [Group(90, (1, 0, 0, 0)), Group(14, (1, 1, 0, 0)), Group(9, (1, 1, 1, 0)), Group(4, (1, 1, 1, 1))]
OVERLAPPING = [
    Group(60, (1, 0, 0)),
    Group(45, (0, 1, 0)),
    Group(12, (0, 0, 1)),
    Group(6, (1, 1, 0)),
    Group(2, (0, 1, 1)),
]
HOMOZYGOTES = [Group(150, (1,)), Group(4, (2,))]
COPIES = [Group(7, (1,) * 6)]
DOSAGES = [Group(25, (0.9, 0.004)), Group(6, (0.35, 0)), Group(400, (0.003, 0)), Group(15, (0, 1.3))]
BINARY, SKEWED = ([1], [[200]]), ([1, 4, 30], [[400, 30, 1]])
_ALL, _RISKS = [Group(20_000)], [(0.8, {"mean": 0.004}), (0.2, {"mean": 0.05})]

# The arguments of `Law`, for genes that are built to be hard.
DESIGNS = {
    "rivals": (_apart([30] * 6 + [29, 31]), _ALL, *BINARY, 25),
    "saturated": (_apart([1] * 40 + [2] * 12 + [3] * 8), _ALL, *BINARY, 100),
    "bulk or peak": (_apart([1] * 60 + [14, 200]), _ALL, *BINARY, 30),
    "weighted": (_apart([120, 30, 8, 3, 1, 1], [0.5, 1, 2, 3.5, 6, 6]), _ALL, *BINARY, 25),
    "nested": ([NESTED, *_apart([20, 1, 1])], _ALL, *BINARY, 30),
    "overlapping": ([OVERLAPPING, *_apart([2, 1])], _ALL, *BINARY, 25),
    "homozygotes": ([HOMOZYGOTES, *_apart([60, 5, 1])], _ALL, *BINARY, 30),
    "copies": ([COPIES, *_apart([300, 150])], _ALL, *BINARY, 25),
    "dosages": ([DOSAGES, *_apart([2])], _ALL, *BINARY, 20),
    "many cases": (_apart([40, 12, 12] + [2] * 6), [Group(3000)], [1], [[1200]], 25),
    "common": ([[Group(150, (1, 0)), Group(90, (1, 1)), Group(30, (0, 2))]], [Group(330)], [1], [[60]], 25),
    "strata": (
        _in_both([NESTED[1:], *_apart([24, 2])], (0.5, {"stratum": 0}), (0.5, {"stratum": 1})),
        [Group(9000), Group(4000, stratum=1)],
        [1],
        [[20], [160]],
        15,
    ),
    "covariate": (
        _in_both([HOMOZYGOTES, *_apart([30, 5, 1])], *_RISKS),
        [Group(8000, mean=0.004), Group(2000, mean=0.05)],
        [1],
        [[130]],
        15,
    ),
    "skewed rivals": (_apart([10] * 4), _ALL, *SKEWED, 15),
    "skewed singletons": (_apart([1] * 25 + [6]), _ALL, *SKEWED, 25),
    "skewed nested": ([[Group(20, (1, 0)), Group(4, (1, 1))], *_apart([1, 1], [3, 3])], _ALL, *SKEWED, 15),
    "one outlier": (_apart([1, 1, 2, 30]), _ALL, [1, 60], [[5000, 1]], 20),
    "both signs": (_apart([12, 5, 1, 1]), _ALL, [-6, 1, 9], [[25, 900, 5]], 15),
}


def association_cases(count, seed, designs=DESIGNS, tests=tuple(RHOS), depths=(3, math.inf)):
    """So many cases of each design and test."""
    rng = np.random.default_rng(seed)
    for name in designs:
        law = Law(*DESIGNS[name])
        for test in tests:
            yield from law.cases(name, test, count, rng, depths)
