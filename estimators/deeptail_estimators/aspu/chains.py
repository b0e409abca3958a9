"""Markov chains within the tail of one power, which measure the part of it that a proposal misses.

With weak LD the tail is one large z with any few others somewhat large, in more combinations than a mixture can list.
Importance sampling then meets the largest weights too seldom. So a weight w is damped by α = 1 / (1 + w / c), which
bounds it, and the chains measure what that took away: p = E[w·α] under the proposal, over E[α] within the tail.

|SPU| grows as a power of the radius, which is therefore integrated exactly. What is left is a smooth density on the
sphere, on which the chains move by Hamiltonian Monte Carlo.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from deeptail_estimators.aspu.geometry import Geometry
from deeptail_estimators.aspu.mixture import Mixture

# The ceiling c in units of p, and the higher one under which the chains' starts are chosen.
CEILING, _START_CEILING = 20.0, 400.0
_DRAWS_PER_CHAIN, _FEWEST_CHAINS = 64, 24
_STEPS = 4
# The trajectories in each stage of the burn-in, which ends once α keeps this share or more of its value in a stage.
_STAGES, _NO_LOWER = (3, 6, 12, 24), 0.95
_MEASUREMENTS = 5
_LOST = math.log(0.05)


class _States(NamedTuple):
    """The states of the chains, one in each row: a unit direction `u`, and the density on the sphere there."""

    u: np.ndarray
    squared_radius: np.ndarray  # at which the tail begins
    log_density: np.ndarray
    gradient: np.ndarray


def damping(log_weights: np.ndarray, log_ceiling: float) -> np.ndarray:
    """ln α, where α = 1 / (1 + w / c) is the factor that keeps a weight w under the ceiling c."""
    return -np.logaddexp(0, log_weights - log_ceiling)


class Contender:
    """Collects the hits of a power that may have the smallest p-value, and keeps some as starts for the chains."""

    def __init__(self, geometry: Geometry, power: int, threshold: float, log_p: float, draws: int) -> None:
        """`threshold` is the observed |SPU|, and `log_p` the pilot's rough estimate of its ln p."""
        self._chains, self._log_ceiling = Chains(geometry, power, threshold), math.log(CEILING) + log_p
        count = max(draws // _DRAWS_PER_CHAIN, _FEWEST_CHAINS)
        self._starts: np.ndarray = np.zeros((count, geometry.rank), geometry.dtype)
        self._log_sum, self.log_weights = -math.inf, np.zeros(0)

    def add(self, x: np.ndarray, log_weights: np.ndarray, rng: np.random.Generator) -> None:
        if not len(x):
            return
        self.log_weights = np.append(self.log_weights, log_weights)
        if self._log_ceiling == -math.inf:
            self._log_ceiling = float(log_weights.max())
        # Each start is one of all draws so far, by weights that are hardly damped, so that little burn-in is needed.
        damped = log_weights + damping(log_weights, self._log_ceiling + math.log(_START_CEILING / CEILING))
        self._log_sum = np.logaddexp(self._log_sum, own := np.logaddexp.reduce(damped))
        renewed = np.flatnonzero(rng.random(len(self._starts)) < math.exp(own - self._log_sum))
        self._starts[renewed] = x[np.cumsum(np.exp(damped - own))[:-1].searchsorted(rng.random(len(renewed)))]

    def correct_weights(self, mixture: Mixture, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """The damped log weights divided by the chains' mean of α, and the relative variance of that mean."""
        damped = self.log_weights + damping(self.log_weights, self._log_ceiling)
        expected = math.exp(np.logaddexp.reduce(damped) - np.logaddexp.reduce(self.log_weights))
        means = self._chains.mean_damping(self._starts, mixture, self._log_ceiling, expected, rng)
        log_mean = math.log(mean := float(means.mean()))
        # Chains that have all but left the proposal's part of the tail say only that much is missing.
        return damped - log_mean, float(means.var(ddof=1)) / len(means) / mean**2 + min(log_mean - _LOST, 0) ** 2


class Chains:
    """Hamiltonian Monte Carlo on the directions of null draws, given that |SPU| reaches the threshold."""

    def __init__(self, geometry: Geometry, power: int, threshold: float) -> None:
        self.factor, self.power, self.threshold, self.rank = geometry.factor, power, threshold, geometry.rank

    def mean_damping(
        self, starts: np.ndarray, mixture: Mixture, log_ceiling: float, expected: float, rng: np.random.Generator
    ) -> np.ndarray:
        """Each chain's mean of α. The `starts` are draws in the tail, among which the mean of α is `expected`.

        A falling mean shows that the chains are moving to a region that the proposal misses, so the burn-in goes on.
        """
        now = self._states_at(starts / np.linalg.norm(starts, axis=1, keepdims=True))
        step = 0.4 / math.sqrt(max(float(np.median(now.squared_radius)), self.rank))

        def damping_of(points: list[np.ndarray]) -> np.ndarray:
            logs = damping(mixture.log_weights(np.vstack(points)), log_ceiling)
            return np.exp(np.maximum(logs, -300)).reshape(-1, len(starts)).mean(axis=0)

        # What a short burn-in leaves is small beside the error of the fewest chains, but not of more.
        least = _STAGES[len(starts) > _FEWEST_CHAINS]
        for paths in _STAGES:
            seen = []
            for _ in range(paths):
                now, taken = self._move(now, step, rng)
                step = min(step * math.exp(1.5 * (taken - 0.7)), 0.5)
                seen.append(self._draw_in_tail(now, rng))
            before, expected = expected, float(damping_of(seen[-paths // 3 :]).mean())
            if expected > _NO_LOWER * before and paths >= least:
                break
        return damping_of([self._draw_in_tail(self._move(now, step, rng)[0], rng) for _ in range(_MEASUREMENTS)])

    def _states_at(self, u: np.ndarray) -> _States:
        """The chains' states at the unit directions `u`."""
        z = u @ self.factor.T
        lower = z * z
        for _ in range(self.power - 3):
            lower *= z
        sums = np.einsum("ij,ij->i", lower, z).astype(float)
        sums[np.abs(sums) < 1e-30] = 1e-30
        squares = (self.threshold / np.abs(sums)) ** (2 / self.power)
        log_tail, hazard = _chi_squared_tail(squares, self.rank)
        gradient = lower @ self.factor
        gradient -= u * sums[:, None].astype(u.dtype)
        gradient *= np.clip(2 * hazard * squares / sums, -1e15, 1e15)[:, None].astype(u.dtype)
        return _States(u, squares, log_tail, gradient)

    def _move(self, now: _States, step: float, rng: np.random.Generator) -> tuple[_States, float]:
        """Move each chain along one trajectory, in place. Returns the states and the share of moves accepted."""
        kind, count = now.u.dtype, len(now.u)
        steps = (step * rng.uniform(0.5, 1.3, (count, 1))).astype(kind)
        velocity = rng.standard_normal(now.u.shape, kind)
        velocity -= now.u * _dots(velocity, now.u)
        new, before = now, _dots(velocity, velocity)[:, 0].astype(float)
        with np.errstate(all="ignore"):  # a path that diverges is rejected
            for _ in range(_STEPS):
                velocity += steps / 2 * new.gradient
                length = np.sqrt(_dots(velocity, velocity)) + 1e-20
                cosine, sine = np.cos(length * steps), np.sin(length * steps)
                u, velocity = new.u * cosine + velocity * (sine / length), velocity * cosine - new.u * (length * sine)
                new = self._states_at(u / np.sqrt(_dots(u, u)))
                velocity += steps / 2 * new.gradient
            gain = new.log_density - now.log_density + (before - _dots(velocity, velocity)[:, 0]) / 2
            taken = gain > -rng.standard_exponential(count)
        for old, column in zip(now, new, strict=True):
            old[taken] = column[taken]
        return now, float(taken.mean())

    def _draw_in_tail(self, states: _States, rng: np.random.Generator) -> np.ndarray:
        """A null draw in each chain's direction, given that it is in the tail."""
        squares = states.squared_radius
        (log_tail, hazard), gaps = _chi_squared_tail(squares, self.rank), rng.standard_exponential(len(squares))
        near = special.chdtri(self.rank, np.exp(np.maximum(log_tail - gaps, -700)))
        return states.u * np.sqrt(np.where(log_tail > -600, near, squares + gaps / hazard))[:, None].astype(
            states.u.dtype
        )


def _dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", first, second)[:, None]


def _chi_squared_tail(values: np.ndarray, freedom: int) -> tuple[np.ndarray, np.ndarray]:
    """ln P(χ² ≥ value), and the hazard there. Where the tail underflows, a continued fraction gives both."""
    half, x = freedom / 2, values / 2
    log_density = (half - 1) * np.log(x) - x - math.lgamma(half) - math.log(2)
    with np.errstate(all="ignore"):
        far = log_density + np.log(2 * x / (x + 1 - half + (half - 1) / (x + 3 - half)))
        near = np.log(special.gammaincc(half, x))
    log_tail = np.where(near > -600, near, far)
    return log_tail, np.exp(log_density - log_tail)
