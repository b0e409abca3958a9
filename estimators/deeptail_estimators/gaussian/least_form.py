"""SKAT-O and the omnibus test when the scores are normal.

The statistic is the smallest p-value among the quadratic forms (1 − ρ)·Q + ρ·B², where Q is the sum of the squared
weighted scores and B their sum. There is a form for each ρ and each *block*, which is one set of weights, such as a
mask at one frequency cut-off.

Each form's own p-value is exact, and so is its *critical value*, whose tail probability is the smallest of those. The
test's p-value is the chance that any form reaches its critical value. That is the smallest p-value times a
*multiplicity* between 1 and the number of forms, and only the multiplicity is simulated. Every form has a proposal of
its own, so no part of the tail can be missed.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from deeptail_estimators.core.capabilities import Cost, Countable, Null, Tiltable
from deeptail_estimators.core.factors import axes_of, correlation_factor, weighted_block
from deeptail_estimators.gaussian.normal_tails import FormTail
from deeptail_estimators.tallies import Tally
from deeptail_estimators.tallies.least import (
    FEWEST_REPLICATES,
    LOG_OWN,
    OBSERVED,
    RHOS,
    LeastCounts,
    LeastKnown,
    WeightedReplicates,
)

# Eigenvalues under this share of the largest are rounding error.
_ROUNDING = 1e-11
# The numbers that are held at once, and the tilted draws of a replicate.
_CHUNK_SIZE, _DRAWS_PER_REPLICATE = 1 << 19, 64


class Block(NamedTuple):
    """One set of weights, in the principal axes of the weighted scores.

    For standard normal x and y = x·axes, Q is Σ eigenvalues·y² and B is y·loadings. If there is only one block, y is x
    and `axes` is None.
    """

    eigenvalues: np.ndarray
    loadings: np.ndarray
    axes: np.ndarray | None

    @classmethod
    def of(cls, covariance: np.ndarray, weights: np.ndarray, factor: np.ndarray | None) -> "Block":
        """The block with these weights. Under the null the scores are factor·x; a single block needs no factor."""
        own = np.flatnonzero(weights)
        values, vectors = axes_of(weighted_block(covariance, own, weights[own]))
        kept = values > _ROUNDING * values[-1]
        roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
        axes = None if factor is None else (factor[own].T * weights[own]) @ vectors / roots
        return cls(values[kept], vectors.sum(axis=0) * roots, axes)

    def spectrum(self, rho: float) -> np.ndarray:
        """The eigenvalues of the form (1 − ρ)·Q + ρ·B²."""
        if rho == 0:
            return self.eigenvalues
        if rho == 1:
            variance = self.loadings @ self.loadings
            return np.array([variance if variance > _ROUNDING * self.eigenvalues[-1] else 0.0])
        return np.linalg.eigvalsh(np.diag((1 - rho) * self.eigenvalues) + rho * np.outer(self.loadings, self.loadings))

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        return x if self.axes is None else x @ self.axes

    def values(self, x: np.ndarray) -> np.ndarray:
        """The forms' values, with a row for each ρ and a column for each row of x."""
        y = self.coordinates(x)
        return _combine_forms((y * y) @ self.eigenvalues, y @ self.loadings)


class Tilt(NamedTuple):
    """An exponential tilt of one form A of a block: the normal distribution with the precision matrix I − t·A.

    A is a diagonal matrix plus one of rank one, so a draw needs only `scales`, and a `stretch` along one `direction`.
    """

    block: Block
    t: float
    scales: np.ndarray
    direction: np.ndarray
    stretch: float

    @classmethod
    def of(cls, block: Block, rho: float, t: float) -> "Tilt":
        scales = (1 - t * (1 - rho) * block.eigenvalues) ** -0.5
        direction = scales * block.loadings
        length = float(np.linalg.norm(direction))
        return cls(block, t, scales, direction / (length or 1.0), (1 - t * rho * length**2) ** -0.5)

    @property
    def log_volume(self) -> float:
        return float(np.log(self.scales).sum()) + math.log(self.stretch)

    def apply(self, x: np.ndarray) -> np.ndarray:
        """Turn standard normal rows into draws from the tilted distribution."""
        y = self.block.coordinates(x)
        tilted = (y + np.outer((self.stretch - 1) * (y @ self.direction), self.direction)) * self.scales
        return tilted if self.block.axes is None else x + (tilted - y) @ self.block.axes.T


def _combine_forms(squares: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """(1 − ρ)·Q + ρ·B² with a row for each ρ, from Q (`squares`) and B (`totals`)."""
    rhos = np.array(RHOS)[:, None]
    return (1 - rhos) * squares + rhos * totals**2


class LeastFormTail(Null, Countable, Tiltable):
    """The null of the smallest p-value among the forms of all blocks."""

    def __init__(self, scores: np.ndarray, covariance: np.ndarray, weights: np.ndarray) -> None:
        """`weights` has a row for each block. Each score must vary and be in a block, and no block may be empty."""
        factor = None
        if len(weights) > 1:
            spreads = np.sqrt(covariance.diagonal())
            factor = correlation_factor("covariance", covariance / np.outer(spreads, spreads)) * spreads[:, None]
        self.blocks = [Block.of(covariance, row, factor) for row in weights]
        self.rank = len(self.blocks[0].eigenvalues) if factor is None else factor.shape[1]
        observed = _combine_forms(weights**2 @ scores**2, weights @ scores).T
        spectra = [block.spectrum(rho) for block in self.blocks for rho in RHOS]
        # A burden can be constant, and is then never extreme.
        self._varying = np.flatnonzero([spectrum.any() for spectrum in spectra])
        self._tails = [FormTail(spectra[k], observed.flat[k]) for k in self._varying]
        self._units = np.array([spectra[k].max() for k in self._varying])
        own = np.zeros(observed.shape)
        own.flat[self._varying] = [tail.exact_log_p() for tail in self._tails]
        best = own.argmin(axis=0), np.arange(len(RHOS))
        self._own, self._observed, self.log_least = own[best], observed[best], float(own.min())
        self.statistic = float(observed.flat[own.argmin()])
        if self.log_least > -1e-9:
            self.certain_log_p = 0.0

        products = sum(0 if block.axes is None else block.axes.size for block in self.blocks)
        self.draw_cost = 1.2e-8 * self.rank + 1e-10 * products + 5e-9 * len(spectra)
        self.exact_cost = 1e-5 if self.rank == 1 else math.inf
        tilted = 2 * self.draw_cost + 1.5e-7 * len(spectra)
        self.tilt_cost = Cost(
            2e-4 * len(spectra),
            _DRAWS_PER_REPLICATE * tilted,
            FEWEST_REPLICATES,
            _DRAWS_PER_REPLICATE,
            1 / _DRAWS_PER_REPLICATE,
        )

    def _columns(self, samples: int) -> dict[str, float]:
        return dict(zip(LOG_OWN + OBSERVED, [*self._own + math.log(samples), *self._observed], strict=True))

    @cached_property
    def _critical(self) -> np.ndarray:
        """Each form's critical value, in units of its largest eigenvalue."""
        from deeptail_estimators.gaussian.kernels.quadratic import log_tail

        def solve(eigenvalues: np.ndarray, observed: float) -> float:
            def excess(value: float) -> float:
                return log_tail(eigenvalues, value) - self.log_least

            # The bound of Laurent and Massart.
            depth = 1 - self.log_least
            beyond = eigenvalues.sum() + 2 * math.sqrt(depth * eigenvalues @ eigenvalues) + 2 * depth
            return (
                observed
                if excess(observed) <= 0
                else optimize.brentq(excess, observed, beyond, xtol=1e-300, rtol=1e-12)
            )

        return np.array([solve(*tail.form) for tail in self._tails])

    def _values(self, x: np.ndarray) -> np.ndarray:
        return np.vstack([block.values(x) for block in self.blocks])[self._varying]

    def _chunks(self, draws: int) -> list[int]:
        """Cut the draws into chunks that fit in memory."""
        most = max(_CHUNK_SIZE // (self.rank + len(self._varying)), _DRAWS_PER_REPLICATE)
        return [min(most, draws - done) for done in range(0, draws, most)]

    def count_hits(self, draws: int, rng: np.random.Generator) -> int:
        if self.certain_log_p is not None:
            return draws
        levels = (self._critical * self._units)[:, None]
        values = (self._values(rng.standard_normal((count, self.rank))) for count in self._chunks(draws))
        return sum(int((part >= levels).any(axis=0).sum()) for part in values)

    def plain_tally(self, draws: int, rng: np.random.Generator) -> Tally:
        hits = self.count_hits(draws, rng)
        variance = hits * (1 - hits / draws)
        return LeastCounts.of(draws=draws, samples=draws, hits=hits, variance=variance, **self._columns(draws))

    def exact_log_p(self) -> float:
        """With one variable, all the forms are the same test."""
        return self.log_least

    def exact_tally(self) -> Tally:
        return LeastKnown.of(samples=1, log_p=self.log_least, **self._columns(1))

    @cached_property
    def _tilts(self) -> list[Tilt]:
        """For each form, the tilt under which its mean is its critical value."""
        from deeptail_estimators.gaussian.kernels.quadratic import tilted_variances

        tilts = []
        for k, tail, critical, unit in zip(self._varying, self._tails, self._critical, self._units, strict=True):
            t = (1 - 1 / tilted_variances(tail.form[0], critical)[0]) / unit
            tilts.append(Tilt.of(self.blocks[k // len(RHOS)], RHOS[k % len(RHOS)], t))
        return tilts

    def _log_chances(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Log importance weights, with a row for each form. The weights of each row average to the smallest p-value.

        Directions are drawn from an equal mixture of the tilts. Along each, the radius is integrated exactly.
        """
        from deeptail_estimators.gaussian.kernels.chi_squared import log_tails

        tilts = self._tilts
        counts = rng.multinomial(draws, np.full(len(tilts), 1 / len(tilts)))
        x = np.vstack([tilt.apply(rng.standard_normal((n, self.rank))) for tilt, n in zip(tilts, counts, strict=True)])
        values = np.maximum(self._values(x / np.linalg.norm(x, axis=1)[:, None]), 1e-30 * self._units[:, None])
        t, log_volumes = np.array([(tilt.t, tilt.log_volume) for tilt in tilts]).T[:, :, None]
        log_densities = special.logsumexp(
            -log_volumes - self.rank / 2 * np.log1p(-t * values), axis=0, b=1 / len(tilts)
        )
        radii = (self._critical * self._units)[:, None] / values
        return log_tails(radii.ravel(), float(self.rank)).reshape(radii.shape) - log_densities

    def log_weights(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        if self.certain_log_p is not None:
            return np.zeros(draws)
        return rng.permutation(np.hstack([self._log_chances(count, rng).max(axis=0) for count in self._chunks(draws)]))

    def tilted_tally(self, samples: int, rng: np.random.Generator, limit: float) -> Tally:
        """Estimate the multiplicity as the weight of the union of the forms' tails, over the mean weight of one tail.

        Both come from the same draws and vary together, so their ratio has a small error.
        """
        if not (samples := int(min(samples, limit / _DRAWS_PER_REPLICATE))):
            return WeightedReplicates.empty()
        sums, products, draws = np.zeros(2), np.zeros((2, 2)), samples * _DRAWS_PER_REPLICATE
        for count in self._chunks(draws):
            chances = np.exp(self._log_chances(count, rng) - self.log_least)
            both = np.array([chances.max(axis=0), chances.mean(axis=0)])
            sums, products = sums + both.sum(axis=1), products + both @ both.T
        contrast = np.array([1, -1]) / sums
        log_sum = self.log_least + math.log(samples * sums[0] / sums[1])
        return WeightedReplicates.of(
            draws=draws,
            samples=samples,
            groups=draws,
            effective=sums[0] ** 2 / products[0, 0],
            log_sum=log_sum,
            log_variance=2 * log_sum + math.log(max(contrast @ products @ contrast, 1e-16)),
            **self._columns(samples),
        )
