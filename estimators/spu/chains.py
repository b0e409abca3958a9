"""Markov chains within the tail of one power, which know nothing of a proposal and so find what it misses.

With weak LD the tail is one large z with any few others somewhat large, in more combinations than a mixture can list.
Importance sampling then meets the largest weights too seldom. So a weight w is damped by α = 1 / (1 + w / c), which
bounds it, and the chains tell what that took away: p = E[w·α] under the proposal, over E[α] within the tail.

|SPU| grows as a power of the radius, which is therefore integrated exactly. What is left is a smooth density on the
sphere, on which the chains move by Hamiltonian Monte Carlo.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from deeptail.estimators.spu.geometry import Geometry
from deeptail.estimators.spu.mixture import Mixture

# The c above, in units of p.
CEILING = 20.0
_STEPS = 4
# Paths before the first look, and looks in all.
_BURN_IN, _LOOKS = 8, 6


class _Place(NamedTuple):
    """A row for each chain."""

    u: np.ndarray
    squared_radius: np.ndarray  # at which the tail begins
    log_density: np.ndarray
    gradient: np.ndarray


def damping(log_weights: np.ndarray, log_ceiling: float) -> np.ndarray:
    """ln α."""
    return -np.logaddexp(0, log_weights - log_ceiling)


class Chains:
    def __init__(self, geometry: Geometry, power: int, threshold: float) -> None:
        self.factor, self.power, self.threshold, self.rank = geometry.factor, power, threshold, geometry.rank

    def mean_damping(
        self, starts: np.ndarray, mixture: Mixture, log_ceiling: float, rng: np.random.Generator
    ) -> np.ndarray:
        """Each chain's mean of α. The `starts` are draws in the tail."""
        now = self._at(starts / np.linalg.norm(starts, axis=1, keepdims=True))
        step, total = 0.4 / math.sqrt(max(float(np.median(now.squared_radius)), self.rank)), np.zeros(len(starts))
        for path in range(_BURN_IN + _LOOKS):
            now, taken = self._moved(now, step, rng)
            if path < _BURN_IN:
                step = min(step * math.exp(1.5 * (taken - 0.7)), 0.5)
            else:
                x = (now.u * self._radii(now.squared_radius, rng)[:, None]).astype(mixture.dtype)
                total += np.exp(damping(mixture.log_weights(x), log_ceiling))
        return total / _LOOKS

    def _at(self, u: np.ndarray) -> _Place:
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
        return _Place(u, squares, log_tail, gradient)

    def _moved(self, now: _Place, step: float, rng: np.random.Generator) -> tuple[_Place, float]:
        """One path along great circles, and the share of the chains that take it."""
        kind, count = now.u.dtype, len(now.u)
        steps = (step * rng.uniform(0.5, 1.3, (count, 1))).astype(kind)
        speed = rng.standard_normal(now.u.shape, kind)
        speed -= now.u * _dots(speed, now.u)
        new, before = now, _dots(speed, speed)[:, 0].astype(float)
        with np.errstate(all="ignore"):  # a path that runs away is refused
            for _ in range(_STEPS):
                speed += steps / 2 * new.gradient
                length = np.sqrt(_dots(speed, speed)) + 1e-20
                cosine, sine = np.cos(length * steps), np.sin(length * steps)
                u, speed = new.u * cosine + speed * (sine / length), speed * cosine - new.u * (length * sine)
                new = self._at(u / np.sqrt(_dots(u, u)))
                speed += steps / 2 * new.gradient
            gain = new.log_density - now.log_density + (before - _dots(speed, speed)[:, 0]) / 2
            taken = gain > -rng.standard_exponential(count)
        for old, column in zip(now, new, strict=True):
            old[taken] = column[taken]
        return now, float(taken.mean())

    def _radii(self, squares: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Of null draws, given that they reach these squared radii."""
        (log_tail, hazard), gaps = _chi_squared_tail(squares, self.rank), rng.standard_exponential(len(squares))
        near = special.chdtri(self.rank, np.exp(np.maximum(log_tail - gaps, -700)))
        return np.sqrt(np.where(log_tail > -600, near, squares + gaps / hazard))


def _dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", first, second)[:, None]


def _chi_squared_tail(values: np.ndarray, freedom: int) -> tuple[np.ndarray, np.ndarray]:
    """ln of the tail, and the density over the tail. Beyond floats, two terms of its continued fraction give them."""
    half, x = freedom / 2, values / 2
    log_density = (half - 1) * np.log(x) - x - math.lgamma(half) - math.log(2)
    with np.errstate(all="ignore"):
        far = log_density + np.log(2 * x / (x + 1 - half + (half - 1) / (x + 3 - half)))
        near = np.log(special.gammaincc(half, x))
    log_tail = np.where(near > -600, near, far)
    return log_tail, np.exp(log_density - log_tail)
