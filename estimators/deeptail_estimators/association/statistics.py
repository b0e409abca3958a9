"""The statistics of an association test, and the estimate of its p-value from a weighted sample.

With several statistics, as in SKAT-O, the test's statistic is the least of their own p-values.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from deeptail_estimators.tallies.least import LOG_OWN, OBSERVED, RHOS

if TYPE_CHECKING:
    from deeptail_estimators.association.kernels.carriers import Goal

# Values that differ by less than this share of their usual size are equal but for rounding.
TOLERANCE = 1e-9
_RESAMPLES = 48
# All the draws of one outcome enter p together, so p can jump. A jump that is within the first number of
# standard errors of happening is at most the second number of standard errors of p, which leaves room for the scatter.
_NEAR, _LARGEST_JUMP = 3.3, 2.9


class Sample(NamedTuple):
    """Weighted draws in independent groups. In each group, the weights of an event's draws estimate its probability."""

    sums: np.ndarray  # a row for each draw: each block's Q and B
    log_weights: np.ndarray
    groups: np.ndarray
    group_count: int

    @classmethod
    def concatenate(cls, parts: list[tuple[np.ndarray, np.ndarray]]) -> "Sample":
        groups = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
        return cls(np.vstack([part[0] for part in parts]), np.hstack([part[1] for part in parts]), groups, len(parts))


class SampleEstimate(NamedTuple):
    """The p-value that a weighted sample gives, with its diagnostics."""

    log_p: float
    variance: float  # of ln p
    jumps: float  # the part of it that comes from statistics that nearly tie
    log_own: np.ndarray  # each statistic's own p-value
    inside: np.ndarray  # marks the draws that make up p
    effective: float  # the effective number of those draws


class Statistics:
    """The statistics of one test. Each is a·Q + b·B² + c·B, where Q = Σ S² and B = Σ S over one block of columns."""

    def __init__(self, test: str, alternative: str, scores: np.ndarray, blocks: np.ndarray, usual: np.ndarray) -> None:
        """`usual` is roughly each block's null mean of Q."""
        sign = {"two-sided": 0, "greater": 1, "less": -1}[alternative]
        rhos = {"linear": (1.0,), "quadratic": (0.0,), "skato": RHOS}[test]
        terms = [(0, 0, sign)] if sign else [(1 - rho, rho, 0) for rho in rhos]
        self.terms = np.tile(np.array(terms, float), (len(usual), 1))
        self.blocks = np.repeat(np.arange(len(usual)), len(terms))
        self._edges, self._usual = blocks, (np.sqrt(usual) if sign else usual)[self.blocks]
        sums = self.sums_of(scores)
        self.unshuffled = self.values(sums[None])[:, 0]
        self.observe(sums, self.unshuffled)

    def observe(self, sums: np.ndarray, observed: np.ndarray) -> None:
        """Set the values whose p-value is wanted, and the sums that they come from."""
        self.sums, self.observed = sums, observed
        self.sizes = np.abs(self.observed) + self._usual + 1e-300
        self.margins = TOLERANCE * self.sizes
        self.targets = self.observed - self.margins

    def __len__(self) -> int:
        return len(self.blocks)

    def sums_of(self, scores: np.ndarray) -> np.ndarray:
        """Each block's Q and B in turn, along the last axis."""
        sums = [np.add.reduceat(part, self._edges[:-1], axis=-1) for part in (scores**2, scores)]
        return np.stack(sums, axis=-1).reshape(*scores.shape[:-1], -1)

    def values(self, sums: np.ndarray) -> np.ndarray:
        """A row for each statistic, from a row of sums for each draw."""
        squares, totals, (a, b, c) = sums.T[2 * self.blocks], sums.T[2 * self.blocks + 1], self.terms.T[:, :, None]
        return a * squares + (b * totals + c) * totals

    def goal(self, levels: np.ndarray, which: np.ndarray | slice = slice(None)) -> "Goal":
        """Return the chosen statistics with these levels, in the form that the splitting kernel takes."""
        from deeptail_estimators.association.kernels.carriers import Goal

        scales = np.maximum(np.abs(levels), self.sizes)
        return Goal(self.blocks[which].copy(), np.column_stack([self.terms, levels, scales])[which].copy())

    def columns(self, log_own: np.ndarray, samples: float) -> dict[str, float]:
        """Return the tally's columns for each ρ, taken from the block in which that ρ has its least own p-value."""
        if len(self) == 1:
            return {}
        own, observed = log_own.reshape(-1, len(RHOS)), self.observed.reshape(-1, len(RHOS))
        best = own.argmin(axis=0), np.arange(len(RHOS))
        return dict(zip(LOG_OWN + OBSERVED, [*own[best] + math.log(samples), *observed[best]], strict=True))

    def furthest(self, sums: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """For each draw, the statistic that is furthest beyond its level."""
        return ((self.values(sums).T - levels) / np.maximum(np.abs(levels), self.sizes)).argmax(axis=1)

    def log_own(self, sample: Sample) -> np.ndarray:
        """Estimate ln of each statistic's own p-value."""
        return _log_sums(sample, self.values(sample.sums) >= self.targets[:, None]) - math.log(sample.group_count)

    def levels(self, sample: Sample, log_p: float) -> np.ndarray:
        """For each statistic, a value just above the highest whose tail is heavier than `log_p`."""
        values = self.values(sample.sums)
        order = np.argsort(-values, axis=1)
        tails = np.logaddexp.accumulate(sample.log_weights[order], axis=1) - math.log(sample.group_count)
        edges = np.minimum((tails <= log_p + 1e-9).sum(axis=1), values.shape[1] - 1)
        each = np.arange(len(self))
        return values[each, order[each, edges]] + self.margins

    def find(
        self,
        sample: Sample,
        rng: np.random.Generator | None = None,
        values: np.ndarray | None = None,
        whole: np.ndarray | bool = True,
    ) -> SampleEstimate:
        """Estimate the p-value of the test. With `rng`, estimate its variance too, by resampling the groups.

        `values` may stand for the statistics of the draws, with -inf for those under a cut. `whole` then marks the
        statistics whose hits are all above it.
        """
        from deeptail_estimators.association.kernels.least import distances_from_edge, least_chances

        values = self.values(sample.sums) if values is None else values
        hits = values >= self.targets[:, None]
        log_own = np.where(whole, _log_sums(sample, hits), np.inf)
        if (unit := log_own.min()) == -np.inf:
            return SampleEstimate(
                -math.inf, math.inf, 0.0, log_own - math.log(sample.group_count), hits[log_own.argmin()], 0.0
            )
        weights = np.exp(np.minimum(sample.log_weights - unit, 200))
        variance = jumps = nearby = 0.0
        if len(self) == 1:
            union, inside = np.ones(1), hits[0]
            if rng is not None:
                variance = (
                    np.bincount(sample.groups, weights * inside, sample.group_count).var(ddof=1) * sample.group_count
                )
        else:
            repeats = np.ones((1, sample.group_count))
            if rng is not None:
                # Halves, each doubled, vary as new samples would, and no answer is left without draws as often.
                halves = np.tile(2.0 * (np.arange(sample.group_count) % 2), (_RESAMPLES, 1))
                repeats = np.vstack([repeats, rng.permuted(halves, axis=1) / halves[0].mean()])
            reach = np.where(whole, hits.sum(axis=1), -1)
            order = np.argsort(-values, axis=1)
            least, union, inside = least_chances(values, order, reach, self.margins, weights, sample.groups, repeats)
            if rng is not None:
                variance = float(np.mean((union[1:] / union[0] - 1) ** 2))
                ratios = union[least > 0] / least[least > 0]
                jumps = float(ratios.var() / ratios.mean() ** 2)
                ranked = values, order, reach, self.margins, weights, sample.groups
                nearby = _largest_move(distances_from_edge(*ranked, sample.group_count, _NEAR), weights)
        effective = float(union[0] ** 2 / (weights[inside] @ weights[inside]))
        # Twice what the draws' own scatter can do to the ratio of p to the least p-value.
        jumps = min(max(jumps - 2 * (union[0] - 1) / effective, 0.0), variance)
        # Resampling seldom crosses a jump that is two errors away, though the truth does in one sample of forty.
        missed = max((nearby / _LARGEST_JUMP) ** 2 - variance, 0.0)
        variance, jumps = variance + missed, jumps + missed
        log_unit = unit - math.log(sample.group_count)
        return SampleEstimate(
            log_unit + math.log(union[0]), variance, jumps, log_own - unit + log_unit, inside, effective
        )


def _largest_move(distances: np.ndarray, weights: np.ndarray) -> float:
    """Return how far ln p moves if the draws near its edge all enter it, or all leave it.

    The weights are in units of the least p-value, which p is never under.
    """
    fewest, found, most = (max(weights @ (distances <= edge), 1.0) for edge in (-_NEAR, 0, _NEAR))
    return math.log(max(most / found, found / fewest))


def _log_sums(sample: Sample, hits: np.ndarray) -> np.ndarray:
    """ln of the weight of the draws that each row marks."""
    logs = np.where(hits, sample.log_weights, -np.inf)
    tops = logs.max(axis=1, initial=-np.inf)
    with np.errstate(all="ignore"):
        return np.where(tops > -np.inf, tops + np.log(np.exp(logs - tops[:, None]).sum(axis=1)), -np.inf)
