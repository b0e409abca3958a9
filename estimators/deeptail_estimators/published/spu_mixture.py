"""The mixture that IMP draws from, and the paper's estimate of the aSPU p-value from its draws."""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from deeptail_estimators.aspu.null import PoweredSums
from deeptail_estimators.aspu.statistics import block_size, statistics_of
from deeptail_estimators.gaussian.kernels import quadratic
from deeptail_estimators.jit.random import normals
from deeptail_estimators.tallies.published import ImpWeights
from deeptail_estimators.tallies.simple import log_moments

# Beyond this z-score, single precision would put an error of more than about 1e-3 into a weight.
DEEPEST_SINGLE = 50
# A power's critical value is in doubt with fewer effective draws beyond it, or when one draw carries its tail
# past the smallest p-value by more than this share.
FEWEST_BEYOND = 10
LARGEST_OVERSHOOT = 0.25


class Draws(NamedTuple):
    statistics: np.ndarray  # a row for each power
    log_weights: np.ndarray


class SpuMixture:
    """IMP's proposal, with a component aimed at each power's observed value t. Draws are z = Lx, so R is not inverted.

    Powers 1 and 2 shift all z-scores, alike if `equal`, to where the statistic is t. Higher ones shift one variant at
    random by t^(1/γ), and the others as its LD has it. Events and densities are even, so a shift's sign is not drawn.
    """

    def __init__(self, null: PoweredSums, equal: bool = True) -> None:
        self.powers, self.observed = null.live_powers, null.observed
        factor = null.factor
        self.dtype = np.float32 if np.abs(null.z).max() < DEEPEST_SINGLE else np.float64
        self.factor = factor.astype(self.dtype)
        self.dense = sum(power <= 2 for power in self.powers)
        self.lengths = [
            value if power == math.inf else value ** (1 / power)
            for power, value in zip(self.powers, self.observed.tolist(), strict=True)
        ]
        shifts = np.zeros((len(self.powers), factor.shape[1]))
        if self.dense:
            direction = _dense_direction(factor, equal)
            for i, power in enumerate(self.powers[: self.dense]):
                shifts[i] = direction * self.lengths[i] / abs(((factor @ direction) ** power).sum()) ** (1 / power)
        self.shifts = shifts.astype(self.dtype)
        self.checks = _exact_tails(factor, dict(zip(self.powers, self.observed.tolist(), strict=True)))

    def draw(self, shares: np.ndarray, count: int, rng: np.random.Generator) -> Draws:
        block = block_size(len(self.factor))
        blocks = [self._block(shares, min(block, count - done), rng) for done in range(0, count, block)]
        return join_draws(blocks)

    def _block(self, shares: np.ndarray, count: int, rng: np.random.Generator) -> Draws:
        size, rank = self.factor.shape
        x, start = normals(rng, count, rank, self.dtype), 0
        for i, chosen in enumerate(rng.multinomial(count, shares).tolist()):
            rows = x[start : (start := start + chosen)]
            rows += self.shifts[i] if i < self.dense else self.lengths[i] * self.factor[rng.integers(size, size=chosen)]
        return self._score(x, shares)

    def _score(self, x: np.ndarray, shares: np.ndarray) -> Draws:
        """The statistics and log weights of the draws x, under a mixture with these shares."""
        z, size, count = self.factor @ x.T, len(self.factor), len(x)
        statistics = statistics_of(z, self.powers)

        # For each component, ln of its share times its density over the null's.
        terms = np.empty((len(self.powers), count))
        for i, shift in enumerate(self.shifts[: self.dense].astype(float)):
            along = np.abs(x @ self.shifts[i]).astype(float)
            terms[i] = along + np.log(0.5 + 0.5 * np.exp(-2 * np.minimum(along, 20))) - shift @ shift / 2
        if self.dense < len(self.powers):
            top = np.abs(z).max(axis=0)
            both = np.concatenate([z - top, -z - top])
            scratch = np.empty_like(both)
            for i, length in enumerate(self.lengths[self.dense :], self.dense):
                # Denormal results are slow, and count for nothing beside the largest term, which is 1.
                np.exp(np.maximum(np.multiply(both, length, out=scratch), -60, out=scratch), out=scratch)
                terms[i] = np.log(scratch.sum(axis=0) / (2 * size)) + length * (top.astype(float) - length / 2)
        terms += np.log(shares)[:, None]
        largest = terms.max(axis=0)
        return Draws(statistics, -largest - np.log(np.exp(np.maximum(terms - largest, -60)).sum(axis=0)))

    def tails(self, draws: Draws) -> list[np.ndarray]:
        """For each power, the log weights of the draws that reach its observed value."""
        return [draws.log_weights[row >= value] for row, value in zip(draws.statistics, self.observed, strict=True)]

    def _peak_log_weights(self) -> dict[float, float]:
        """For powers 3 to 8, the weight that a draw would have at the likeliest point of the tail.

        It counts among the largest weights, drawn or not. Shifts of one variant can miss a peak that lies along a
        whole block, and the draws that they do make look healthy.
        """
        shares, found = np.full(len(self.powers), 1 / len(self.powers)), {}
        for power, length in zip(self.powers, self.lengths, strict=True):
            if 2 < power < math.inf:
                x = length * _likeliest_point(self.factor, int(power))
                found[power] = float(self._score(x[None].astype(self.dtype), shares).log_weights[0])
        return found

    def tally(self, draws: Draws) -> ImpWeights:
        count = len(draws.log_weights)
        columns: dict[str, float] = dict(self.checks)
        peaks = self._peak_log_weights()
        for power, tail in zip(self.powers, self.tails(draws), strict=True):
            columns[f"log_sum_{power}"], columns[f"log_sum_squares_{power}"] = log_moments(tail)
            columns[f"samples_{power}"] = count
            columns[f"log_largest_{power}"] = tail.max(initial=peaks.get(power, -np.inf))
        log_sums = np.array([columns[f"log_sum_{power}"] for power in self.powers])
        if log_sums.min() > -np.inf:
            columns |= _multiplicity(draws, min(log_sums.min(), math.log(count)), int(log_sums.argmin()))
        return ImpWeights.of(draws=count, samples=count, **columns)


def join_draws(parts: list[Draws]) -> Draws:
    return Draws(np.hstack([part.statistics for part in parts]), np.hstack([part.log_weights for part in parts]))


def _dense_direction(factor: np.ndarray, equal: bool) -> np.ndarray:
    """The x with Lx = (1, …, 1), or with Lx = R·1, which is the paper's other choice.

    Under singular LD only the second exists. Where the variants cancel so that it vanishes, the first variant's LD
    takes its place.
    """
    size, rank = factor.shape
    if equal and rank == size:
        return linalg.lu_solve(linalg.lu_factor(factor), np.ones(size))
    total = factor.sum(axis=0)
    return total if total @ total > 1e-5 * size else factor[0]


def _likeliest_point(factor: np.ndarray, power: int) -> np.ndarray:
    """The shortest x with |Σ (Lx)^power| = 1 that power iterations find, from variants spread over the gene."""
    x, best, highest = factor[:: math.ceil(len(factor) / 32)].T, factor[0], 0.0
    for _ in range(12):
        x = x / np.maximum(np.linalg.norm(x, axis=0), 1e-30)
        z = factor @ x
        slopes = z ** (power - 1)
        heights = np.abs(np.einsum("ij,ij->j", slopes, z))
        if heights.max() > highest:
            best, highest = x[:, heights.argmax()], float(heights.max())
        x = factor.T @ slopes / np.maximum(heights, 1)
    return best / max(highest, 1e-12) ** (1 / power)


def _exact_tails(factor: np.ndarray, observed: dict[float, float]) -> dict[str, float]:
    """The p-values of powers 1 and 2, and an upper limit of aSPU's.

    They enter no estimate, but show when the draws have missed part of a tail.
    """
    tails = {}
    if 1 in observed:
        tails["log_check_1"] = math.log(2) + float(special.log_ndtr(-observed[1] / np.linalg.norm(factor.sum(axis=0))))
    if 2 in observed:
        values = np.linalg.eigvalsh(factor.T @ factor)[::-1]
        tails["log_check_2"] = quadratic.log_tail(np.maximum(values / values[0], 1e-15), observed[2] / values[0])
    # A statistic of t needs some |z| of at least (t / variants)^(1/γ).
    size = len(factor)
    needed = max(value if power == math.inf else (value / size) ** (1 / power) for power, value in observed.items())
    least = min(math.log(2 * size) + float(special.log_ndtr(-needed)), *tails.values(), 0.0)
    return tails | {"log_ceiling": least + math.log(len(observed))}


def _multiplicity(draws: Draws, log_unit: float, best: int) -> dict[str, float]:
    """Estimate the paper's p-value over the smallest of the powers' own, whose weights sum to exp(`log_unit`).

    A draw counts if, at some power, the other draws that exceed it weigh less than that. So the most extreme draw
    at each power always counts, whatever its own weight, and where the proposal does not reach a power's critical
    value the result is far too large. It is therefore held within its logical limits, 1 and the number of powers.
    """
    powers, count = draws.statistics.shape
    weights = np.exp(np.clip(draws.log_weights - log_unit, -300, 300))
    events, resolved = np.zeros((powers, count), dtype=bool), np.zeros(powers, dtype=bool)
    for i, row in enumerate(draws.statistics):
        order = np.argsort(-row)
        masses = np.cumsum(weights[order])
        beyond = order[: masses.searchsorted((count - 1) / count) + 1]
        events[i, beyond], mass = True, masses[len(beyond) - 1]
        resolved[i] = i == best or (
            mass < 1 + LARGEST_OVERSHOOT and mass**2 > FEWEST_BEYOND * (weights[beyond] @ weights[beyond])
        )
    published = float(weights @ events.any(axis=0))
    sure = weights * events[resolved].any(axis=0)
    # An unresolved power adds anything from nothing to the whole of the smallest p-value.
    least = min(max(float(sure.sum()), 1), powers)
    most = min(least + np.count_nonzero(~resolved), powers)
    value = min(max(published, 1), powers)
    influence = sure / least - weights * events[best]
    return {
        "weight": count,
        "multiplicity": count * value,
        "variance": count**2 * float(influence @ influence),
        "effective": float(sure.sum() ** 2 / (sure @ sure)),
        "log_published": log_unit + math.log(published),
        "leeway": count * max(math.log(value / least), math.log(most / value)),
    }
