"""The data of a permutation test: in each stratum, a pool of values of which a fixed number is chosen."""

import math
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import special

# The most outcomes that an enumeration may hold in memory.
_MOST_OUTCOMES = 4e6


class Division(NamedTuple):
    """Samples divided into two groups. Those that are not listed have the value 0, so sparse data are cheap."""

    values: np.ndarray
    chosen: np.ndarray  # marks those of the first group
    strata: np.ndarray  # numbered from 0
    people: np.ndarray  # of each stratum, listed or not
    sizes: np.ndarray  # of the first group in each stratum

    @classmethod
    def of(cls, x: np.ndarray, y: np.ndarray, strata: np.ndarray | None = None) -> Self:
        strata = np.zeros(len(x) + len(y), np.int64) if strata is None else strata
        people, chosen = np.bincount(strata), np.arange(len(strata)) < len(x)
        return cls(np.concatenate([x, y]), chosen, strata, people, np.bincount(strata[chosen], minlength=len(people)))

    @property
    def counts(self) -> tuple[int, int]:
        """The sizes of both groups."""
        return int(self.sizes.sum()), int(self.people.sum() - self.sizes.sum())

    def groups(self) -> tuple[np.ndarray, np.ndarray]:
        """Return all values of the two groups, including the zeros that are not listed."""
        parts = zip((self.values[self.chosen], self.values[~self.chosen]), self.counts, strict=True)
        x, y = (np.append(part, np.zeros(count - len(part))) for part, count in parts)
        return x, y

    def means(self) -> tuple[float, float]:
        n, m = self.counts
        return float(self.values[self.chosen].sum() / n), float(self.values[~self.chosen].sum() / m)

    def classes(self, zero: float = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The value, the samples, the chosen ones and the stratum of each class of ties, in order of stratum and value.

        `zero` stands for the value of those who are not listed.
        """
        count = len(self.people)
        unlisted = self.people - np.bincount(self.strata, minlength=count)
        unlisted_chosen = self.sizes - np.bincount(self.strata[self.chosen], minlength=count)
        some = np.flatnonzero(unlisted)
        values = np.append(self.values, np.full(len(some), zero, self.values.dtype))
        strata = np.append(self.strata, some)
        order = np.argsort(values) if count == 1 else np.lexsort((values, strata))
        values, strata = values[order], strata[order]
        first = np.flatnonzero(np.append(True, (values[1:] != values[:-1]) | (strata[1:] != strata[:-1])))
        samples = np.append(np.ones(len(self.values), np.int64), unlisted[some])[order]
        taken = np.append(self.chosen, unlisted_chosen[some])[order]
        return values[first], np.add.reduceat(samples, first), np.add.reduceat(taken, first), strata[first]


class Pools:
    """The classes of tied values in the strata that a permutation can change. `kept` marks them among those given."""

    def __init__(self, values: np.ndarray, counts: np.ndarray, taken: np.ndarray, strata: np.ndarray) -> None:
        """The arguments are the four arrays that `Division.classes` returns."""
        first = np.flatnonzero(np.append(True, strata[1:] != strata[:-1]))
        widths = np.append(first[1:], len(strata)) - first
        people, sizes = np.add.reduceat(counts, first), np.add.reduceat(taken, first)
        matters = (widths > 1) & (sizes > 0) & (sizes < people)
        self.kept = matters.repeat(widths)
        self.values, self.counts, self.taken = values[self.kept], counts[self.kept], taken[self.kept]
        self.people, self.sizes, self.widths = people[matters], sizes[matters], widths[matters]
        self.edges = np.append(0, np.cumsum(self.widths))
        self.strata = np.arange(len(self.sizes)).repeat(self.widths)

    def by_stratum(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.edges[:-1])

    @cached_property
    def log_subsets(self) -> float:
        return float(log_ways(self.people, self.sizes).sum())

    @cached_property
    def largest(self) -> np.ndarray:
        """The size of each stratum's largest class."""
        return np.maximum.reduceat(self.counts, self.edges[:-1])

    def lowest(self, scores: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Find the subset with the least sum of scores.

        Return how many it takes of each class, and each class's score less the highest that it takes in that stratum.
        """
        order = np.arange(len(self.counts)) if scores is None else np.lexsort((scores, self.strata))
        scores = self.values if scores is None else scores
        counts, taken = self.counts[order], np.empty_like(self.counts)
        wanted = (np.cumsum(self.people) - self.people + self.sizes)[self.strata] - (np.cumsum(counts) - counts)
        taken[order] = np.clip(wanted, 0, counts)
        return taken, scores - scores[order][(wanted > 0) & (wanted <= counts)][self.strata]

    def moments(self, scores: np.ndarray) -> tuple[float, float]:
        """The null mean and variance of the sum of the chosen scores."""
        means = self.by_stratum(self.counts * scores.astype(float)) / self.people
        squares = self.by_stratum(self.counts * (scores - means[self.strata]) ** 2)
        shares = self.sizes / self.people
        return float(self.sizes @ means), float(squares @ (shares * (1 - shares) * self.people / (self.people - 1)))

    @cached_property
    def log_outcomes(self) -> np.ndarray:
        """For each stratum, ln of an upper limit on the ways to divide the chosen samples among the classes."""
        each = np.log1p(np.minimum(self.counts, np.minimum(self.sizes, self.people - self.sizes)[self.strata]))
        free = self.by_stratum(each) - np.maximum.reduceat(each, self.edges[:-1])
        return np.minimum(free, log_ways(np.minimum(self.people, self.sizes + self.widths - 1), self.sizes))

    def listing_cost(self, strata: range) -> float:
        """Return the modelled seconds that `outcomes` takes for these strata."""
        part = slice(strata.start, strata.stop)
        if (log_count := self.log_outcomes[part].sum()) > math.log(_MOST_OUTCOMES):
            return math.inf
        steps = np.where(self.sizes[part] > 1, self.widths[part], 0.2).sum()
        return float(5e-5 * steps + 2e-8 * math.exp(log_count) * (2 + steps / max(len(strata), 1) / 2))

    def outcomes(self, scores: np.ndarray, strata: range) -> tuple[np.ndarray, np.ndarray]:
        """List the possible sums of the chosen `scores`, and ln of the number of subsets that give each.

        `scores` has a row for each class.
        """
        sums, logs = np.zeros((1, *scores.shape[1:]), scores.dtype), np.zeros(1)
        for s in strata:
            own = slice(self.edges[s], self.edges[s + 1])
            added, ways = _list_stratum(scores[own], self.counts[own], int(self.sizes[s]))
            sums, logs = pairwise_sums(sums, added), pairwise_sums(logs, ways)
        return sums, logs


def _list_stratum(scores: np.ndarray, counts: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    if size == 1:
        return scores, np.log(counts)
    sums, logs, wanted, left = 0 * scores[:1], np.zeros(1), np.array([size]), int(counts.sum())
    for k in np.argsort(counts, kind="stable"):
        left -= counts[k]
        least = np.maximum(wanted - left, 0)
        choices = np.minimum(wanted, counts[k]) - least + 1
        old = np.arange(len(wanted)).repeat(choices)
        taken = np.arange(len(old)) + (least + choices - np.cumsum(choices))[old]
        ways = log_ways(counts[k], np.arange(min(counts[k], size) + 1))
        sums, logs, wanted = (
            sums[old] + np.multiply.outer(taken, scores[k]),
            logs[old] + ways[taken],
            wanted[old] - taken,
        )
    return sums, logs


def log_ways(total: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    return special.gammaln(total + 1) - special.gammaln(chosen + 1) - special.gammaln(total - chosen + 1)


def pairwise_sums(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the sum of every row of `first` with every row of `second`."""
    return (first[:, None] + second[None]).reshape(-1, *first.shape[1:])
