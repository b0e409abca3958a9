"""Sums of powered scores. Arrays have one column for each draw, and the power 0 stands for infinity."""

import math

import numpy as np

from deeptail_estimators.jit.compile import inlined, kernel
from deeptail_estimators.jit.random import F

BLOCK = 256


@kernel
def powered_sums(z: np.ndarray, powers: np.ndarray, out: np.ndarray) -> None:
    """``out[g, b]`` becomes |Σ_i z[i, b] ** powers[g]|, or the largest |z[i, b]|."""
    sums = np.empty(9 * BLOCK, z.dtype)
    for start in range(0, z.shape[1], BLOCK):
        width = min(BLOCK, z.shape[1] - start)
        sums[:] = 0
        for i in range(len(z)):
            row = z[i, start : start + width]
            for b in range(width):
                first = row[b]
                second = first * first
                third, fourth = second * first, second * second
                sums[b] = sums[b] if sums[b] > abs(first) else abs(first)
                sums[b + BLOCK] += first
                sums[b + 2 * BLOCK] += second
                sums[b + 3 * BLOCK] += third
                sums[b + 4 * BLOCK] += fourth
                sums[b + 5 * BLOCK] += fourth * first
                sums[b + 6 * BLOCK] += fourth * second
                sums[b + 7 * BLOCK] += fourth * third
                sums[b + 8 * BLOCK] += fourth * fourth
        for g, power in enumerate(powers):
            for b in range(width):
                out[g, start + b] = abs(sums[power * BLOCK + b])


@kernel
def blurred_power(z: np.ndarray, power: int, noise: float) -> np.ndarray:
    """E[(z + ε)^power] for each entry, where ε is normal with the variance noise·(1 - z²)."""
    out, flat = np.empty_like(z), z.reshape(-1)
    one, tiny, scale = z.dtype.type(1), z.dtype.type(1e-4), z.dtype.type(noise)
    mean, variance, previous = np.empty(BLOCK, z.dtype), np.empty(BLOCK, z.dtype), np.empty(BLOCK, z.dtype)
    for start in range(0, len(flat), BLOCK):
        source, moment = flat[start : start + BLOCK], out.reshape(-1)[start : start + BLOCK]
        for b in range(len(source)):
            mean[b] = source[b] if abs(source[b]) > tiny else one - one  # denormal numbers are slow
            variance[b], previous[b], moment[b] = scale * (one - mean[b] * mean[b]), one, mean[b]
        for order in range(1, power):
            for b in range(len(source)):
                previous[b], moment[b] = (
                    moment[b],
                    mean[b] * moment[b] + z.dtype.type(order) * variance[b] * previous[b],
                )
    return out


@kernel
def union_moments(
    order: np.ndarray, weights: np.ndarray, mass: float, best: int
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """Compare the events that are each power's top `mass` of weight. ``order[g]`` lists draws from its largest down.

    Returns the multiplicity Σ_g E[1/n | A_g], where n events hold; for each draw, whether it is in the union; the
    sum over its events of the union's derivative with respect to that event; and whether it is in event `best`.
    The derivative is the part of the multiplicity for which that power has the smallest p-value.
    """
    events, count = len(order), len(weights)
    inside = np.zeros((events, count), np.bool_)
    holding, smallest, leader = np.zeros(count), np.full(count, np.inf), np.zeros(count, np.int64)
    for g in range(events):
        above = 0.0
        for b in order[g]:
            if above > 0 and above + weights[b] / 2 > mass:
                break
            above += weights[b]
            inside[g, b] = True
            holding[b] += 1
            # Equal ranks are common among plain draws, and must not all go to one power.
            if above < smallest[b] or (above == smallest[b] and (b + g) % 2):
                smallest[b], leader[b] = above, g
    multiplicity, union, derivatives = 0.0, 0.0, np.zeros(events)
    for g in range(events):
        whole = shared = 0.0
        for b in range(count):
            if inside[g, b]:
                whole += weights[b]
                shared += weights[b] / holding[b]
        multiplicity += shared / whole
    for b in range(count):
        if holding[b]:
            union += weights[b]
            derivatives[leader[b]] += weights[b]
    response = np.zeros(count)
    for g in range(events):
        for b in range(count):
            response[b] += inside[g, b] * derivatives[g] * multiplicity / union
    return multiplicity, holding > 0, response, inside[best]


@inlined
def _exp(value: np.float32) -> np.float32:
    """exp of a value that is at most 0, to 1e-6, in a form that vectorises. It never falls under exp(-80)."""
    value = value if value > F(-80) else F(-80)
    whole = np.int32(value * F(1 / math.log(2)) - F(0.5))
    r = value - F(whole) * F(math.log(2))
    series = F(1) + r * (F(1) + r * (F(1 / 2) + r * (F(1 / 6) + r * (F(1 / 24) + r * (F(1 / 120) + r * F(1 / 720))))))
    return series * np.int32((whole + np.int32(127)) << np.int32(23)).view(F)


@kernel
def exponents(across: np.ndarray, owners: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """For each component and draw: its offset plus the squares of the rows of `across` that it owns."""
    out = np.empty((len(offsets), across.shape[1]), across.dtype)
    for j, offset in enumerate(offsets):
        row = out[j]
        for b in range(len(row)):
            row[b] = offset
    for a, j in enumerate(owners):
        row, source = out[j], across[a]
        for b in range(len(row)):
            row[b] += source[b] * source[b]
    return out


@kernel
def log_cosh_sum(along: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """ln Σ_j exp(exponents[j, b])·cosh(along[j, b]) for each draw b."""
    count = along.shape[1]
    top = np.full(count, -np.inf, along.dtype)
    for j in range(len(along)):
        row, offset = along[j], exponents[j]
        for b in range(count):
            value = abs(row[b]) + offset[b]
            top[b] = value if value > top[b] else top[b]
    total = np.zeros(count, F)
    for j in range(len(along)):
        row, offset = along[j], exponents[j]
        for b in range(count):
            total[b] += _exp(F(offset[b] - top[b] + row[b])) + _exp(F(offset[b] - top[b] - row[b]))
    out = np.empty(count)
    for b in range(count):
        out[b] = top[b] + math.log(total[b] / 2)
    return out


@kernel
def thin_out(cosines: np.ndarray, closest: float, kept: np.ndarray) -> None:
    """Unmark each direction that has an absolute cosine above `closest` with an earlier one that is marked."""
    for j in range(len(cosines)):
        if kept[j]:
            row, later = cosines[j, j + 1 :], kept[j + 1 :]
            for i in range(len(row)):
                later[i] &= abs(row[i]) <= closest


@kernel
def add_exceedances(correlations: np.ndarray, threshold: float, counts: np.ndarray) -> None:
    """Add to each variant's count about how many variants exceed the threshold, given that it does.

    Only the `correlations` on and above the diagonal are read.
    """
    for j in range(len(correlations)):
        row, later, total = correlations[j, j + 1 :], counts[j + 1 :], F(1)
        for i in range(len(row)):
            r = F(abs(row[i]))
            distance = F(threshold) * np.sqrt(abs((F(1) - r) / (F(1) + r)))
            chance = _exp(-distance * (F(0.8) + F(0.37) * distance))  # close to 2Φ(-distance)
            total += chance
            later[i] += chance
        counts[j] += total


@kernel
def place(
    x: np.ndarray,
    components: np.ndarray,
    means: np.ndarray,
    scales: np.ndarray,
    axes: np.ndarray,
    first_axis: np.ndarray,
) -> None:
    """Turn standard normals, here with one *row* for each draw, into draws of a mixture.

    Component j widens along ``axes[first_axis[j]:first_axis[j + 1]]``, each by 1 + its squared length. The last
    components scale every coordinate instead. All are then shifted.
    """
    shifts = len(means) - len(scales)
    for b, j in enumerate(components):
        row, mean = x[b], means[j]
        if j >= shifts:
            scale = scales[j - shifts]
            for i in range(len(row)):
                row[i] *= scale[i]
        for a in range(first_axis[j], first_axis[j + 1]):
            axis, overlap = axes[a], x.dtype.type(0)
            for i in range(len(row)):
                overlap += axis[i] * row[i]
            for i in range(len(row)):
                row[i] += overlap * axis[i]
        for i in range(len(row)):
            row[i] += mean[i]


@kernel
def orthonormalise(vectors: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Make each ``vectors[j]`` orthonormal and orthogonal to ``directions[j]``; return the lengths that they had.

    A vector that has next to nothing left becomes zero.
    """
    lengths = np.zeros(vectors.shape[:2])
    for j in range(len(vectors)):
        for a in range(vectors.shape[1]):
            mine = vectors[j, a]
            for before in range(-1, a):
                other, overlap = directions[j] if before < 0 else vectors[j, before], vectors.dtype.type(0)
                for i in range(len(mine)):
                    overlap += mine[i] * other[i]
                for i in range(len(mine)):
                    mine[i] -= overlap * other[i]
            for value in mine:
                lengths[j, a] += value * value
            lengths[j, a] = math.sqrt(lengths[j, a])
            scale = 1 / lengths[j, a] if lengths[j, a] > 0.02 else 0.0
            for i in range(len(mine)):
                mine[i] *= scale
    return lengths
