"""Tails of Q = Σ λ_i χ²_1. Every kernel takes eigenvalues that are positive and scaled so that the largest is 1."""

import math

import numpy as np

from deeptail_estimators.jit.compile import kernel
from deeptail_estimators.jit.random import fill_normal

BLOCK = 512


@kernel
def count_hits(eigenvalues: np.ndarray, observed: float, draws: int, state: np.uint64) -> int:
    x = np.empty(BLOCK, np.float32)
    total = np.empty(BLOCK)
    hits = 0
    for start in range(0, draws, BLOCK):
        total[:] = 0
        for value in eigenvalues:
            state = fill_normal(x, state)
            for b in range(BLOCK):
                total[b] += value * (x[b] * x[b])
        for b in range(min(BLOCK, draws - start)):
            hits += total[b] >= observed
    return hits


@kernel
def log_chi2_tail(x: float, degrees: float) -> float:
    """ln P(χ² ≥ x), from the series of the lower incomplete gamma function or the continued fraction of the upper."""
    a, y = degrees / 2, x / 2
    if y <= 0:
        return 0.0
    front = a * math.log(y) - y - math.lgamma(a)
    if y < a + 1:
        term = total = 1 / a
        while term > 1e-15 * total:
            a += 1
            term *= y / a
            total += term
        return math.log1p(-total * math.exp(front))
    b = y + 1 - a
    c, d = 1e300, 1 / b
    fraction = d
    for i in range(1, 100_000):
        numerator = i * (a - i)
        b += 2
        d = 1 / (b + numerator * d)
        c = b + numerator / c
        fraction *= c * d
        if abs(c * d - 1) < 1e-13:
            break
    return front + math.log(fraction)


@kernel
def tilted_variances(eigenvalues: np.ndarray, target: float) -> np.ndarray:
    """The variances of the exponential tilt under which Q has the mean `target`.

    They are s_i² = 1 / (1 - 2θλ_i), with θ ≥ 0 such that Σ λ_i s_i² = target; all are 1 for a target under the null
    mean.
    """
    # The unknown is gap = 1 - 2θ, which keeps its precision when θ is close to the pole.
    low, high = min(1 / max(target, 1e-300), 1.0), 1.0
    for _ in range(50):
        gap = math.sqrt(low * high)
        mean = 0.0
        for value in eigenvalues:
            mean += value / ((1 - value) + gap * value)
        if mean > target:
            low = gap
        else:
            high = gap
    variances = np.empty(len(eigenvalues))
    for i, value in enumerate(eigenvalues):
        variances[i] = 1 / ((1 - value) + high * value)
    return variances


@kernel
def radial_log_weights(
    eigenvalues: np.ndarray, variances: np.ndarray, observed: float, out: np.ndarray, state: np.uint64
) -> None:
    """Fill `out` with log importance weights for P(Q ≥ q), in which the radius is integrated exactly.

    With x ~ N(0, I) and y = s·x, a weight is chi2.sf(q·|y|² / Σ λ_i y_i², d) · Π s_i · (|x|² / |y|²)^(d/2).
    """
    d = len(eigenvalues)
    log_scale = 0.0
    for variance in variances:
        log_scale += 0.5 * math.log(variance)
    x = np.empty(BLOCK, np.float32)
    xx, yy, form = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK)
    for start in range(0, len(out), BLOCK):
        xx[:], yy[:], form[:] = 0, 0, 0
        for i in range(d):
            state = fill_normal(x, state)
            variance, value = variances[i], eigenvalues[i] * variances[i]
            for b in range(BLOCK):
                square = x[b] * x[b] + 1e-100  # a draw of exactly zero has no direction
                xx[b] += square
                yy[b] += variance * square
                form[b] += value * square
        for b in range(min(BLOCK, len(out) - start)):
            tail = log_chi2_tail(observed * yy[b] / form[b], d)
            out[start + b] = tail + log_scale + d / 2 * math.log(xx[b] / yy[b])


@kernel
def log_tail(eigenvalues: np.ndarray, observed: float) -> float:
    """ln P(Q ≥ q) by inverting the moment generating function.

    With u = 2s the tail is the integral of exp(φ(u)) / 2πi, φ(u) = -½ Σ ln(1 - λ_i u) - qu/2 - ln u, along any
    upward path between the poles at 0 and 1. We cross the axis at the minimum c of φ, where nothing cancels, and
    follow the hyperbola u = c + w·(i sinh t + ½(cosh t - 1)). On it the integrand falls doubly exponentially, and
    the trapezoid rule is accurate to about 1e-10.

    For q under the mean that integrand would grow before it falls. The path then crosses left of the pole at 0,
    which gives P(Q < q).
    """
    if observed < 1e-100:
        return 0.0
    lower = observed < eigenvalues.sum()
    low, high = -300.0, 300.0  # of logit c, or of -ln(-c)
    for _ in range(40):
        odds = math.exp(-(low + high) / 2)
        c, gap = (-odds, 1 + odds) if lower else (1 / (1 + odds), odds / (1 + odds))
        slope = -observed / 2 - 1 / c
        for value in eigenvalues:
            slope += 0.5 * value / ((1 - value) + gap * value)
        if slope > 0:
            high = (low + high) / 2
        else:
            low = (low + high) / 2

    rates = np.empty(len(eigenvalues))
    peak, curvature = -observed * c / 2 - math.log(abs(c)), 1 / c**2
    for i, value in enumerate(eigenvalues):
        factor = (1 - value) + gap * value
        rates[i] = value / factor
        peak -= 0.5 * math.log(factor)
        curvature += 0.5 * rates[i] ** 2
    width = 1 / math.sqrt(curvature)

    step, total = 0.1, 0.5
    for node in range(1, 1000):
        sinh, cosh = math.sinh(node * step), math.cosh(node * step)
        shift = width * complex(0.5 * (cosh - 1), sinh)
        exponent = -0.5 * _log_product(rates, shift) - observed * shift / 2
        term = np.exp(exponent) / (1 + shift / c) * complex(cosh, -0.5 * sinh)
        total += term.real
        if abs(term) < 1e-14:
            break
    log_area = peak + math.log(total * step * width / math.pi)
    return math.log1p(-math.exp(log_area)) if lower else log_area


@kernel
def _log_product(rates: np.ndarray, shift: complex) -> complex:
    """Σ ln(1 - rate·shift) for Im shift > 0, with one logarithm.

    Each factor turns the product clockwise by less than half a turn, so whole turns are counted as they pass.
    """
    product, log_scale, turns = complex(1, 0), 0.0, 0
    for rate in rates:
        was_below = product.imag < 0
        product *= 1 - rate * shift
        turns += was_below and product.imag >= 0
        size = abs(product.real) + abs(product.imag)
        if not 1e-100 < size < 1e100:
            product /= size
            log_scale += math.log(size)
    return np.log(product) + complex(log_scale, -2 * math.pi * turns)
