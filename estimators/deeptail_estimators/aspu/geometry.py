"""The null of aSPU in its principal axes, z = Lx, and the tails that need no fitted proposal."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy import linalg, special
from scipy.linalg import blas

from deeptail_estimators.aspu.kernels import spu
from deeptail_estimators.aspu.mixture import Mixture, Part, Shifts, Stretch
from deeptail_estimators.aspu.statistics import block_size, statistics_of
from deeptail_estimators.gaussian.kernels import quadratic
from deeptail_estimators.jit.random import normals

# Beyond this z-score, single precision would put an error of more than about 1e-3 into a weight.
DEEPEST_SINGLE = 50
# Directions that are compared with all variants at once.
_ROWS = 256
# In a neighbourhood, no variant counts for more than one with this correlation.
_NEIGHBOUR = 0.3
# A block has weak LD if none of its variants has this correlation with its axis.
_WEAK = 0.6


def radius(log_p: float) -> float:
    """The z-score with this two-sided p-value."""
    return max(-float(special.ndtri_exp(min(log_p, 0) - math.log(2))), 0.0)


def _cosine(shift: float, apart: float) -> float:
    """The cosine between two directions whose shifts of length `shift` end `apart` standard deviations apart."""
    return max(1 - (apart / max(shift, 2)) ** 2 / 2, 0.65)


class Geometry:
    """One gene's LD in its principal axes, with the exact p-values and the proposals that need no pilot."""

    def __init__(self, factor: np.ndarray, observed: Mapping[float, float], largest_z: float) -> None:
        """`factor` is L with LL' = LD, and `observed` maps each power to its observed |SPU|."""
        values, vectors = linalg.eigh(
            blas.dsyrk(1, factor.T), lower=False, overwrite_a=True, check_finite=False, driver="evd"
        )
        # A panel's dosages have a column for each person, but strong LD spans far fewer.
        self.size, self.rank = len(factor), int(np.count_nonzero(values > 1e-14 * values[-1]))
        values, vectors, self.unit = values[-self.rank :], vectors[:, -self.rank :], float(values[-1])
        self.eigenvalues = values[::-1] / self.unit
        self._total = (factor.sum(axis=0) @ vectors)[::-1]
        self.exact = {
            power: self._exact_log_p(power, value) for power, value in observed.items() if power <= 2 or value <= 0
        }
        # The tails that matter are about this far away, or further.
        self.deepest = max(largest_z, radius(min(self.exact.values(), default=0)))
        self.dtype: type = np.float32 if self.deepest < DEEPEST_SINGLE else np.float64
        vectors = np.ascontiguousarray(vectors[:, ::-1], self.dtype)
        self.factor: np.ndarray = np.empty((self.size, self.rank), self.dtype)
        for start in range(0, self.size, _ROWS):
            self.factor[start : start + _ROWS] = factor[start : start + _ROWS].astype(self.dtype) @ vectors
        self.largest_z = largest_z

    def blocks(self, draws: int) -> Iterator[int]:
        block = block_size(self.size)
        return (min(block, draws - done) for done in range(0, draws, block))

    def sample(
        self, mixture: Mixture, powers: Sequence[float], draws: int, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield blocks of draws from the mixture, one in each row, with their statistics, one draw in each column."""
        for count in self.blocks(draws):
            x = mixture.draw(count, rng)
            yield x, statistics_of(self.factor @ x.T, powers)

    def _exact_log_p(self, power: float, observed: float) -> float:
        if observed <= 0:
            return 0.0
        if power == 1:
            return math.log(2) + float(special.log_ndtr(-observed / np.linalg.norm(self._total)))
        return quadratic.log_tail(self.eigenvalues, observed / self.unit)

    def largest_z_log_weights(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Log importance weights for P(largest |z| ≥ t), where t is the observed value.

        Pick variant j with chance π_j, draw its z beyond t and the rest given that, and score
        2Φ(-t) / Σ π_i over the variants that are beyond. Every draw is a hit, and the weights are bounded.
        """
        chances, observed = self._ld_summary[0] / self._ld_summary[0].sum(), self.largest_z
        cumulative, log_tail = np.cumsum(chances)[:-1], float(special.log_ndtr(-observed))
        out = []
        for count in self.blocks(draws):
            picked, x = cumulative.searchsorted(rng.random(count)), normals(rng, self.rank, count, self.dtype)
            beyond, rows = -special.ndtri_exp(log_tail - rng.standard_exponential(count)), self.factor[picked].T
            x += rows * (beyond - np.einsum("ij,ij->j", rows, x)).astype(self.dtype)
            # The margin keeps rounding from hiding the picked variant or its perfect copies.
            reached = np.abs(self.factor @ x) >= np.minimum(observed, beyond * (1 - 2e-6)).astype(self.dtype)
            covered = np.maximum(chances.astype(np.float32) @ reached.astype(np.float32), chances[picked])
            out.append(math.log(2) + log_tail - np.log(covered))
        return np.concatenate(out)

    @cached_property
    def _ld_summary(self) -> tuple[np.ndarray, np.ndarray]:
        """Two summaries of the LD, from one pass over half of the matrix.

        The first is, for each variant, about 1 / the expected number of variants beyond the largest observed |z|, given
        that this one is. The second lists variants whose shifts are about a standard deviation apart or more.
        """
        counts, kept = np.zeros(self.size), np.ones(self.size, bool)
        for start in range(0, self.size, _ROWS):
            block = self.factor[start : start + _ROWS] @ self.factor[start:].T
            spu.add_exceedances(block, self.largest_z, counts[start:])
            spu.thin_out(block, _cosine(self.deepest, 1.2), kept[start:])
        return 1 / counts, np.flatnonzero(kept)

    @cached_property
    def origins(self) -> np.ndarray:
        """Unit rows from which to search for peaks: well-separated variants, their neighbourhoods and the leading axes.

        In a block of moderate LD each variant is a local maximum, from which no ascent reaches that of the block. In
        one of weak LD a variant even outweighs its neighbours, so its direction is also multiplied twice by the LD.
        """
        variants = self.factor[self._ld_summary[1]]
        variants = variants[self.distinct(variants, self.deepest, 3.3)]
        centres = variants[self.distinct(variants, 0, 3.3)]
        neighbourhoods = np.empty_like(centres)
        for start in range(0, len(centres), _ROWS):
            r = np.clip(centres[start : start + _ROWS] @ self.factor.T, -_NEIGHBOUR, _NEIGHBOUR)
            r[np.abs(r) < 1e-6] = 0  # denormal numbers are slow
            neighbourhoods[start : start + _ROWS] = (r * r * r) @ self.factor
        spread = centres * np.maximum(self.eigenvalues**2, 1e-12).astype(self.dtype)
        neighbourhoods, spread = (self._new_directions(rows, centres) for rows in (neighbourhoods, spread))
        closest = np.zeros(len(spread))
        for start in range(0, self.size, _ROWS):
            closest = np.maximum(closest, np.abs(self.factor[start : start + _ROWS] @ spread.T).max(axis=0))
        principal: np.ndarray = np.eye(min(4, self.rank), self.rank, dtype=self.dtype)
        return np.vstack([variants, neighbourhoods, spread[closest < _WEAK], principal])

    def _new_directions(self, rows: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """Scale the rows to unit length, and keep those that are close neither to their centres nor to each other."""
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        rows = rows[np.einsum("ij,ij->i", rows, centres) < 0.9]
        return rows[self.distinct(rows, self.deepest, 3.3)]

    def stretches(self, target: float) -> list[Stretch]:
        """Two proposals under which Σ z² has the mean `target`, in units of the largest eigenvalue.

        The first is the exponential tilt. The second is far better where the first axis dominates.
        """
        variances = quadratic.tilted_variances(self.eigenvalues, target)
        return [
            Stretch(variances),
            Stretch(np.concatenate([[1.0], variances[1:]]), math.sqrt(max(variances[0] - 1, 0))),
        ]

    def sum_of_squares_at(self, log_p: float) -> float:
        """The value of Σ z², in units of the largest eigenvalue, that has about this tail probability."""
        value = float(self.eigenvalues.sum()) + radius(log_p) ** 2
        for _ in range(4):
            tilt = (1 - 1 / quadratic.tilted_variances(self.eigenvalues, value)[0]) / 2
            slope = max(tilt, 0.5 / math.sqrt(self.eigenvalues @ self.eigenvalues))
            value = max(value + (quadratic.log_tail(self.eigenvalues, value) - log_p) / slope, value / 2)
        return value

    def simple_proposal(self, power: float, log_p: float) -> list[tuple[float, Part]]:
        """A proposal for the tail of probability p at power 1, 2 or infinity."""
        if power == 1:
            return [(1.0, Shifts(self._total[None] * radius(log_p) / np.linalg.norm(self._total), np.ones(1)))]
        if power == 2:
            return [(0.5, part) for part in self.stretches(self.sum_of_squares_at(log_p))]
        isolation, rows = self._ld_summary
        shift = radius(log_p - math.log(max(isolation.sum(), 1)))
        return [(1.0, Shifts(self.dtype(shift) * self.factor[rows], np.full(len(rows), 1 / len(rows))))]

    @staticmethod
    def distinct(directions: np.ndarray, shift: float, apart: float = 0.7) -> np.ndarray:
        """Thin out unit rows that point nearly the same way, and return the indices of those that are kept.

        A shift of length `shift` along any row ends within `apart` standard deviations of one along a kept row.
        """
        closest, kept = _cosine(shift, apart), np.zeros(0, np.int64)
        for start in range(0, len(directions), _ROWS):
            rows = np.arange(start, min(start + _ROWS, len(directions)))
            if start:
                rows = rows[np.abs(directions[kept] @ directions[rows].T).max(axis=0) <= closest]
            block, marks = directions[rows], np.ones(len(rows), bool)
            spu.thin_out(block @ block.T, closest, marks)
            kept = np.append(kept, rows[marks])
        return kept

    @cached_property
    def null(self) -> list[tuple[float, Part]]:
        """The null as a part of a mixture. With a twentieth of the draws, it keeps every weight under about 20."""
        return [(0.05, Stretch(np.ones(self.rank)))]
