"""Random numbers inside kernels.

The generator is SplitMix64 (Steele, Lea and Flood 2014): output i is a hash of ``seed + i * STEP``. Its whole state
is one integer that stays in a register, and a loop over i has no dependence, so it runs in vector instructions.
"""

import math

import numpy as np

from deeptail_estimators.jit.compile import inlined, kernel

STEP = np.uint64(0x9E3779B97F4A7C15)
F = np.float32
U = np.uint64


@inlined
def mix(state: np.uint64) -> np.uint64:
    """Hash the generator's state into 64 random bits."""
    state = (state ^ (state >> U(30))) * U(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> U(27))) * U(0x94D049BB133111EB)
    return state ^ (state >> U(31))


@inlined
def below(bits: np.uint64, count: int) -> np.uint64:
    """Return a uniform integer under `count`, made from the upper 32 of 64 random bits."""
    return ((bits >> U(32)) * U(count)) >> U(32)


@inlined
def uniform(bits: np.uint64) -> float:
    """Return a uniform number strictly between 0 and 1, made from 64 random bits."""
    return (float(np.int64(bits >> U(12))) + 0.5) * 2.0**-52


@inlined
def exponential(bits: np.uint64) -> float:
    return -math.log(uniform(bits))


@inlined
def _log(value: np.float32) -> np.float32:
    """ln of a positive float to 1e-7, as exponent·ln 2 + 2·artanh((m - 1) / (m + 1)) for a mantissa m near 1."""
    bits = F(value).view(np.int32)
    exponent = np.int32((bits - np.int32(0x3F3504F3)) >> np.int32(23))
    mantissa = np.int32(bits - (exponent << np.int32(23))).view(F)
    s = (mantissa - F(1)) / (mantissa + F(1))
    q = s * s
    return F(exponent) * F(math.log(2)) + s * (F(2) + q * (F(2 / 3) + q * (F(2 / 5) + q * (F(2 / 7) + q * F(2 / 9)))))


@inlined
def _normal_pair(bits: np.uint64) -> tuple[np.float32, np.float32]:
    """Box and Muller's transform, with 40 bits for the radius (which reaches 7.5) and 24 for the angle."""
    radius = np.sqrt(abs(F(-2) * _log((F(np.int64(bits >> U(24))) + F(0.5)) * F(2.0**-40))))
    # Taylor series give a quarter of the angle, which is then doubled twice.
    a = (F(np.int32(bits & U(0xFFFFFF))) - F(2**23 - 0.5)) * F(math.pi / 2**25)
    q = a * a
    sin = a * (F(1) + q * (F(-1 / 6) + q * (F(1 / 120) + q * (F(-1 / 5040) + q * F(1 / 362880)))))
    cos = F(1) + q * (F(-1 / 2) + q * (F(1 / 24) + q * (F(-1 / 720) + q * F(1 / 40320))))
    sin, cos = F(2) * sin * cos, F(1) - F(2) * sin * sin
    return radius * F(2) * sin * cos, radius * (F(1) - F(2) * sin * sin)


@kernel
def fill_normal(out: np.ndarray, state: np.uint64) -> np.uint64:
    """Fill a flat array with standard normals of single precision, and return the next state."""
    half = len(out) // 2
    first, second = out[:half], out[half : 2 * half]
    for i in range(half):
        state += STEP
        first[i], second[i] = _normal_pair(mix(state))
    state += STEP
    if len(out) % 2:
        out[-1] = _normal_pair(mix(state))[0]
    return state


def seed_from(rng: np.random.Generator) -> np.uint64:
    return U(rng.bit_generator.random_raw())


def normals(rng: np.random.Generator, rows: int, columns: int, dtype: type = F) -> np.ndarray:
    out: np.ndarray = np.empty((rows, columns), dtype=dtype)
    fill_normal(out.reshape(-1), seed_from(rng))
    return out
