"""Importance sampling of Q = |S|² where x indicates a few groups, as in the test of Kruskal and Wallis.

The tail is a union of half-spaces, one for each direction u, and each has its own tilt τu. Deep in the tail the
directions differ greatly: there may be a peak for each order of the groups, or for each group that can take all high
values. But a direction's tail probability f(u) follows roughly from a small table, whatever the number of people. So
directions are sampled in proportion to f by sequential Monte Carlo, and only then are permutations drawn. A draw's
weight is shared among the directions by the law ∝ exp(τ·u·S), whose constant is known, so it is right however rough f
is.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from deeptail_estimators.association.kernels import tilted_rows
from deeptail_estimators.association.layout import Layout
from deeptail_estimators.association.proposal import Proposal, fineness_for
from deeptail_estimators.association.statistics import Sample, Statistics
from deeptail_estimators.core.streams import stream
from deeptail_estimators.jit.random import seed_from

# The directions of a replicate and of the pilot, and the moves of each at one temperature.
_PARTICLES, _PILOT, _MOVES = 32, 128, 2
# The share of the directions that stays effective from one temperature to the next.
_EFFECTIVE = 0.7
# A peak counts if it is within this of the highest in ln f.
_PEAK_RANGE = 20
# The largest difference that a tilt may make between the logits of two values. The scaling of a table does not converge
# far beyond it.
_STEEPEST = 60
# If the tail needs steeper tilts, a trial of this many replicates must give as many effective draws.
_TRIAL = 16


class Directions(NamedTuple):
    """Directions with their tilts, one in each row."""

    u: np.ndarray
    tau: np.ndarray
    log_f: np.ndarray
    means: np.ndarray  # of S under the tilt
    scales: np.ndarray  # of its table

    def at(self, rows: np.ndarray) -> "Directions":
        return Directions(*(column[rows] for column in self))


class DirectionSampler:
    """Samples directions, and permutations under their tilts.

    A pilot finds the peaks, the temperatures and the step sizes. Its stream is fixed, so that all batches agree.
    """

    def __init__(self, layout: Layout, forms: Statistics) -> None:
        trait, self.forms, rng = layout.trait, forms, stream(0, "sphere")
        variances = np.bincount(layout.columns, layout.values**2 * trait.variances[layout.strata[layout.stratum]])
        square = forms.observed[0] / variances.mean()
        self.proposal = proposal = Proposal(layout, forms, fineness_for(square, len(layout.people)))
        spreads, axes = np.linalg.eigh(proposal.covariance(0)[0].toarray())
        self.basis, sd = axes[:, spreads > 1e-9 * spreads[-1]], math.sqrt(spreads[-1])
        self.slopes, self.radius = proposal.patterns @ self.basis, math.sqrt(forms.targets[0])
        self._null_means = proposal.groups.sizes * (proposal.groups.chances @ proposal.classes.values)
        steepest = _STEEPEST / np.abs(self.slopes).max() / np.ptp(proposal.classes.values)
        self._least, self._most = min(0.3 / sd, steepest / 2), steepest
        self._first = max(min(self.radius / sd**2, self._most / 15), self._least)
        self.draws_per_direction = min(math.ceil(1 + math.sqrt(square) / 4), 8)
        self.draws = _PARTICLES * self.draws_per_direction
        self._find_peaks(np.vstack([self.basis, -self.basis, proposal.observed_scores() @ self.basis]), rng)
        self._schedule: list[tuple[float, float]] = []
        self._anneal(1, _PILOT, rng)
        self.is_sound = self._peaks.tau[1:].max() < 0.99 * steepest or self._passes_trial(rng)

    def _passes_trial(self, rng: np.random.Generator) -> bool:
        return self.forms.find(self.sample(_TRIAL, rng)).effective >= _TRIAL

    def _find_peaks(self, starts: np.ndarray, rng: np.random.Generator) -> None:
        """Find the maxima of f. Half of the first directions are drawn near them, lest annealing lose a narrow one."""
        starts = np.vstack([starts, rng.standard_normal((16, starts.shape[1]))])
        found = self._find_first_tilts(_normalise(starts[np.linalg.norm(starts, axis=1) > 1e-9]))
        for _ in range(12):
            found = self._find_tilts(_normalise(found.means), found)
        peaks: list[int] = []
        for row in np.argsort(-found.log_f):
            is_new = (found.tau[row] * self.radius * (1 - found.u[peaks] @ found.u[row]) > 2).all()
            peaks += [row] * bool(is_new and found.log_f[row] > found.log_f.max() - _PEAK_RANGE)
        self._peaks = found.at(np.array([0, *peaks, *peaks]))
        self._most = min(2 * self._peaks.tau[1:].max(), self._most)
        self._sharpness = self._peaks.tau * self.radius * np.array([0, *[0.5] * len(peaks), *[0.1] * len(peaks)])
        self._shares = np.append(0.5, np.full(2 * len(peaks), 0.25 / len(peaks)))

    def _find_first_tilts(self, u: np.ndarray) -> Directions:
        scales = np.ones((len(u), self.proposal.classes.supply.size))
        return self._find_tilts(u, Directions(u, np.full(len(u), self._first), u[:, 0], u, scales))

    def _find_tilts(self, u: np.ndarray, near: Directions) -> Directions:
        """Find each direction's tilt τ, starting from those of `near`.

        It minimises Markov's bound, which is exp(K(τu)) over the mean of exp(τ·u·S) on the edge of the tail.
        """
        p, t, half = self.proposal, self.radius, (u.shape[1] - 1) / 2
        found = Directions(u, np.minimum(near.tau, self._most), np.empty(len(u)), np.empty(u.shape), near.scales.copy())
        rows, tau, before, gaps = np.arange(len(u)), found.tau.copy(), np.zeros(len(u)), np.full(len(u), -t)
        for _ in range(30):
            tilts, scales = tau[:, None] * (u[rows] @ self.slopes.T), found.scales[rows]
            cumulants, sums = tilted_rows.cumulants(p.classes, p.groups, tilts, scales)
            means, root = (sums - self._null_means) @ self.slopes, np.hypot(tau * t, half + 1)
            found.tau[rows], found.means[rows], found.scales[rows] = tau, means, scales
            # Amos's bound stands for the ratio of Bessel functions.
            found.log_f[rows] = cumulants - tilts @ self._null_means - root + half * np.log(half + root)
            gap = np.einsum("ij,ij->i", means, u[rows]) - tau * t * t / (half + root)
            with np.errstate(all="ignore"):
                slope = (gap - gaps) / (tau - before)
                new = np.where(slope > 0, tau - gap / slope, np.where(gap > 0, 0, np.inf))
            new = np.clip(np.clip(new, tau / 2, 2 * tau), self._least, self._most)
            if not (
                open_ := np.abs(gap) * np.where(before > 0, np.abs(new - tau), tau / 10 * (new != tau)) > 0.01
            ).any():
                break
            rows, tau, before, gaps = rows[open_], new[open_], tau[open_], gap[open_]
        return found

    def _log_start(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ln of the density of the first directions over the uniform one, and its gradient."""
        pulls = self._peaks.u * self._sharpness[:, None]
        terms = u @ pulls.T + np.log(self._shares) - _log_mean_exp(self._sharpness, u.shape[1])
        logs = np.logaddexp.reduce(terms, axis=1)
        return logs, np.exp(terms - logs[:, None]) @ pulls

    def _start(self, count: int, rng: np.random.Generator) -> Directions:
        parts, u = (
            rng.choice(len(self._shares), count, p=self._shares),
            rng.standard_normal((count, self.basis.shape[1])),
        )
        for part in np.unique(parts[parts > 0]):
            centre, sharpness, own = self._peaks.u[part], self._sharpness[part], parts == part
            if len(centre) > 1:
                u[own] = stats.vonmises_fisher.rvs(centre, sharpness, own.sum(), rng)
            else:
                u[own] = np.where(rng.random((own.sum(), 1)) < special.expit(2 * sharpness), centre, -centre)
        return self._find_first_tilts(_normalise(u))

    def _anneal(self, replicates: int, size: int, rng: np.random.Generator) -> tuple[Directions, np.ndarray]:
        """Directions with log weights whose sum in each replicate estimates the mean of f without bias."""
        is_pilot, now = not self._schedule, self._start(replicates * size, rng)
        log_means, power, step = np.zeros((replicates, 1)), 0.0, 0.5 / math.sqrt(self.basis.shape[1])
        for level in range(10_000):
            gains = (now.log_f - self._log_start(now.u)[0]).reshape(replicates, size)
            before, (power, step) = power, (_next_power(power, gains[0]), step) if is_pilot else self._schedule[level]
            logs = log_means + (power - before) * gains - math.log(size)
            if power < 1:
                log_means = np.logaddexp.reduce(logs, axis=1, keepdims=True)
                edges = np.cumsum(np.exp(logs - log_means), axis=1) + np.arange(replicates)[:, None]
                points = (np.arange(size) + rng.random((replicates, 1))) / size + np.arange(replicates)[:, None]
                now = now.at(np.minimum(edges.ravel().searchsorted(points.ravel()), replicates * size - 1))
                for _ in range(_MOVES + self.basis.shape[1] // 4):
                    rate = self._move(now, power, step, rng)
                    step = min(step * math.exp(2 * rate - 1.1), 1.0) if is_pilot else step
            if is_pilot:
                self._schedule.append((power, step))
            if power == 1:
                break
        return now, logs.ravel()

    def _move(self, now: Directions, power: float, step: float, rng: np.random.Generator) -> float:
        """Make one Langevin step in the sphere's tangent plane, corrected by Metropolis. Return the share accepted."""

        def height_and_drift(at: Directions) -> tuple[np.ndarray, np.ndarray]:
            logs, pulls = self._log_start(at.u)
            drift = _tangent_part(power * at.tau[:, None] * at.means + (1 - power) * pulls, at.u) * steps**2 / 2
            length = np.linalg.norm(drift, axis=1, keepdims=True) / (steps * math.sqrt(at.u.shape[1]))
            return power * at.log_f + (1 - power) * logs, drift / np.maximum(length, 1)

        # Peaks differ in width.
        steps = step * np.exp(rng.uniform(-1, 0.7, (len(now.u), 1)))
        (height, drift), noise = height_and_drift(now), _tangent_part(rng.standard_normal(now.u.shape), now.u)
        new = self._find_tilts(_normalise(now.u + drift + steps * noise), now)
        new_height, new_drift = height_and_drift(new)
        back = (now.u / np.einsum("ij,ij->i", now.u, new.u)[:, None] - new.u - new_drift) / steps
        taken = new_height - height + (noise**2 - back**2).sum(axis=1) / 2 > -rng.standard_exponential(len(height))
        for old, column in zip(now, new, strict=True):
            old[taken] = column[taken]
        return float(taken.mean())

    def sample(self, replicates: int, rng: np.random.Generator) -> Sample:
        p, (directions, logs) = self.proposal, self._anneal(replicates, _PARTICLES, rng)
        tilts = directions.tau[:, None] * (directions.u @ self.slopes.T)
        scores, ratios = tilted_rows.draw(
            p.carriers, p.classes, p.sampling_groups, tilts, directions.scales, self.draws_per_direction, seed_from(rng)
        )
        sums = self.forms.sums_of(scores)
        hits = np.flatnonzero((sums[:, 0] >= self.forms.targets[0]) & (ratios > -np.inf))
        own, scores = directions.at(hits // self.draws_per_direction), scores[hits] @ self.basis
        tau, log_weights = self._find_tilts(_normalise(scores), own).tau, np.full(len(sums), -np.inf)
        shares = tau * np.einsum("ij,ij->i", own.u, scores) - _log_mean_exp(
            tau * np.sqrt(sums[hits, 0]), own.u.shape[1]
        )
        log_weights[hits] = (
            logs[hits // self.draws_per_direction]
            - own.log_f
            + ratios[hits]
            + shares
            - math.log(self.draws_per_direction)
        )
        return Sample(sums, log_weights, np.arange(len(sums)) // self.draws, replicates)


def _next_power(power: float, gains: np.ndarray) -> float:
    def spare(rise: float) -> float:
        weights = np.exp(rise * (gains - gains.max()))
        return float(weights.mean() ** 2 / (weights**2).mean()) - _EFFECTIVE

    return 1.0 if spare(1 - power) >= 0 else power + optimize.brentq(spare, 0, 1 - power, rtol=0.01)


def _log_mean_exp(lengths: np.ndarray, dimensions: int) -> np.ndarray:
    """ln of the mean of exp(u·v) over all directions u, for vectors v of these lengths."""
    order, lengths = dimensions / 2 - 1, np.maximum(lengths, 1e-3)
    return math.lgamma(order + 1) + order * np.log(2 / lengths) + np.log(special.ive(order, lengths)) + lengths


def _normalise(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _tangent_part(vectors: np.ndarray, u: np.ndarray) -> np.ndarray:
    return vectors - u * np.einsum("ij,ij->i", vectors, u)[:, None]
