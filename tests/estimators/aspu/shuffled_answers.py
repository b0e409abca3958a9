"""Exact and simulated answers for aSPU under a shuffled trait, which share no code with the estimators."""

import itertools
import math

import numpy as np
from scipy import special

from deeptail_estimators.aspu.shuffled import shuffled_spu
from deeptail_estimators.association.layout import Entries
from deeptail_estimators.association.trait import Trait

POWERS = (1, 2, 4, 8, math.inf)


def hypothesis_of(x, y, powers=POWERS, strata=None, means=None, **options):
    people, columns = np.nonzero(x)
    entries = Entries(people, columns, x[people, columns], np.array([0, x.shape[1]]))
    return shuffled_spu(Trait(y, strata, means), entries, powers, **options)


def statistics(scores, powers):
    return np.array([abs(scores).max(-1) if g == math.inf else abs((scores**g).sum(-1)) for g in powers])


def least_log_p(scores, logs, observed, powers=POWERS):
    """ln p and the best power, from every outcome's scores and log chance and the observed statistics."""
    logs, least, own = logs - special.logsumexp(logs), np.zeros(len(logs)), []
    for values, seen in zip(statistics(scores, powers), observed, strict=True):
        order = np.argsort(-values)
        tails = np.logaddexp.accumulate(logs[order])
        found = tails[np.searchsorted(-values[order], 1e-9 - np.append(values, seen) * (1 - 1e-9), "right") - 1]
        least, own = np.minimum(least, found[:-1]), [*own, found[-1]]
    return special.logsumexp(logs[least <= min(own) + 1e-9]), powers[np.argmax(own <= min(own) + 1e-9)]


def grouped_study(sizes, rows, values, supply, counts, odds=None):
    """Groups of carriers with one row of x each, and a trait with a few `values` besides 0, held by `supply` people.

    The last of `sizes` is the people who carry nothing. `counts` has each group's observed number of each value, and
    `odds` each group's odds of being a case. Return x, y, the means, and every outcome's scores and log chance.
    """
    sizes, values, supply = np.array(sizes), np.array(values, float), np.array(supply)
    counts = np.vstack([counts, supply - np.sum(counts, axis=0)])
    y = np.concatenate([np.repeat([*values, 0], [*c, n - c.sum()]) for c, n in zip(counts, sizes, strict=True)])
    chances = np.full(len(sizes), y.mean()) if odds is None else special.expit(np.log(odds) + special.logit(y.mean()))
    rows = np.vstack([rows, np.zeros(len(rows[0]))])
    rows = rows / np.sqrt(sizes @ rows**2 * y.var())
    scores, logs, used = -(sizes * chances) @ rows[None], np.zeros(1), np.zeros((1, len(values)), int)
    for group, size in enumerate(sizes[:-1]):
        own = np.array([c for c in itertools.product(range(size + 1), repeat=len(values)) if sum(c) <= size])
        ways = -special.gammaln(own + 1).sum(1) - special.gammaln(size - own.sum(1) + 1)
        ways += 0 if odds is None else own[:, 0] * math.log(odds[group] / odds[-1])
        scores = (scores[:, None] + np.outer(own @ values, rows[group])).reshape(-1, rows.shape[1])
        logs, used = (logs[:, None] + ways).ravel(), (used[:, None] + own).reshape(-1, len(values))
    left = supply - used
    possible = (left >= 0).all(1) & (left.sum(1) <= sizes[-1])
    left = left[possible]
    logs = logs[possible] - special.gammaln(left + 1).sum(1) - special.gammaln(sizes[-1] - left.sum(1) + 1)
    return rows.repeat(sizes, axis=0), y, None if odds is None else chances.repeat(sizes), scores[possible], logs


def random_study(kind, rng):
    """A hypothesis with a deep tail, and its exact ln p. `kind` is rare, common, ld, odds or skewed."""
    groups = 3 if kind == "skewed" else int(rng.integers(4, 7))
    while True:
        sizes = np.ceil(np.exp(rng.uniform(0, math.log(30 if kind == "skewed" else 90), groups))).astype(int)
        if np.prod((sizes + 1.0) * ((sizes + 2) / 2 if kind == "skewed" else 1)) < 2e5 and sizes.sum() > 25:
            break
    rows = np.diag(rng.choice([1.0, -1.0], groups, p=[0.75, 0.25]))
    if kind == "ld":
        rows = rows + np.triu(rng.random((groups, groups)) < 0.4, 1)
    values, supply = {"skewed": ([4.3, -1], [60, 600]), "common": ([1], [1500])}.get(kind, ([1], [120]))
    counts = np.zeros((groups, len(values)), int)
    for group, size in enumerate(sizes):
        share = rng.uniform(0.3, 1) if rng.random() < 0.6 else 0.02
        counts[group, rng.integers(len(values))] = rng.binomial(size, share)
    if (counts.sum(axis=0) > supply).any():
        return random_study(kind, rng)
    odds = [*np.exp(rng.normal(0, 1, groups)), 1] if kind == "odds" else None
    x, y, means, scores, logs = grouped_study([*sizes, 5000], rows, values, supply, counts, odds)
    powers = POWERS if rng.random() < 0.8 else (1, 2, 3, 4, 5, 6, 7, 8, math.inf)
    observed = statistics(x.T @ (y - (y.mean() if means is None else means)), powers)
    return hypothesis_of(x, y, powers, means=means), least_log_p(scores, logs, observed, powers)[0]
