"""Markov chains for a standard normal vector ``centre + z`` that is confined to a region.

With one row in `walls` the region is quadratic, Σ walls[0, i]·z_i² + slack[0] ≥ 0, and the centre is 0. With more it
is linear, walls @ z + slack ≥ 0. Every sampler advances `z` in place, writes one state to each row of `out`, and
returns the number of moves accepted. Only the two that follow trajectories use `time_scale`.
"""

import math

import numpy as np

from deeptail_estimators.jit.compile import inlined, kernel
from deeptail_estimators.jit.random import STEP, U, fill_normal, mix, uniform
from deeptail_estimators.published.truncated_kernels import inside, outside

# A trajectory with more bounces is rejected. Its reverse has as many, so the chain keeps its stationary distribution.
MOST_BOUNCES = 400
MOST_STEPS = 100


@inlined
def _along(walls: np.ndarray, slack: np.ndarray, j: int, z: np.ndarray, v: np.ndarray) -> tuple[float, float, float]:
    """(a, b, c) such that constraint j has the value a·t² + 2b·t + c at z + t·v."""
    a = b = c = 0.0
    if len(walls) == 1:
        for i in range(len(z)):
            a += walls[0, i] * v[i] * v[i]
            b += walls[0, i] * z[i] * v[i]
            c += walls[0, i] * z[i] * z[i]
    else:
        for i in range(len(z)):
            b += walls[j, i] * v[i] / 2
            c += walls[j, i] * z[i]
    return a, b, max(c + slack[j], 0.0)


@inlined
def _exit(a: float, b: float, c: float) -> float:
    """The first t ≥ 0 at which a·t² + 2b·t + c falls through zero."""
    if a == 0:
        return -c / (2 * b) if b < 0 else math.inf
    if b * b < a * c or (b >= 0 and a > 0):
        return math.inf
    root = math.sqrt(b * b - a * c)
    return c / (root - b) if b < 0 else -(b + root) / a


@inlined
def _reflect(walls: np.ndarray, j: int, z: np.ndarray, v: np.ndarray) -> None:
    square = push = 0.0
    for i in range(len(z)):
        normal = walls[j, i] * (z[i] if len(walls) == 1 else 1.0)
        square += normal * normal
        push += normal * v[i]
    push *= 2 / square
    for i in range(len(z)):
        v[i] -= push * walls[j, i] * (z[i] if len(walls) == 1 else 1.0)


@inlined
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@kernel
def _line_move(
    walls: np.ndarray, slack: np.ndarray, centre: np.ndarray, z: np.ndarray, v: np.ndarray, state: np.uint64
) -> np.uint64:
    """Draw from the distribution of the point given that it lies on the line through z along the unit vector v."""
    shift = 0.0
    for i in range(len(z)):
        shift += (centre[i] + z[i]) * v[i]
    if len(walls) == 1:
        a, b, c = _along(walls, slack, 0, z, v)
        root = math.sqrt(max(b * b - a * c, 0.0))
        step, state = outside(shift, (-b - root) / a, (root - b) / a, state)
    else:
        low, high = -math.inf, math.inf
        for j in range(len(walls)):
            a, b, c = _along(walls, slack, j, z, v)
            low, high = max(low, -_exit(a, -b, c)), min(high, _exit(a, b, c))
        step, state = inside(shift, low, high, state)
    for i in range(len(z)):
        z[i] += step * v[i]
    return state


@kernel
def gibbs(
    walls: np.ndarray,
    slack: np.ndarray,
    centre: np.ndarray,
    time_scale: float,
    z: np.ndarray,
    out: np.ndarray,
    state: U,
) -> int:
    """Draw each coordinate in turn given the others (Geweke 1991). A state is a whole sweep."""
    v = np.zeros(len(z))
    if len(walls) == 1:
        state = fill_normal(out.reshape(-1), state)
    for row in range(len(out)):
        if len(walls) == 1:
            # Only one term of the form changes, so a coordinate costs O(1).
            spare = _along(walls, slack, 0, z, v)[2]
            for i in range(len(z)):
                spare -= walls[0, i] * z[i] * z[i]
                z[i] = out[row, i]
                if spare + walls[0, i] * z[i] * z[i] < 0:
                    # A free draw costs far less, and is tried first. If it falls short, its sign is still fair.
                    size, state = inside(0.0, math.sqrt(-spare / walls[0, i]), math.inf, state)
                    z[i] = math.copysign(size, z[i])
                spare += walls[0, i] * z[i] * z[i]
        else:
            for i in range(len(z)):
                v[i] = 1
                state = _line_move(walls, slack, centre, z, v, state)
                v[i] = 0
        _copy(z, out[row])
    return len(out)


@kernel
def hit_and_run(
    walls: np.ndarray,
    slack: np.ndarray,
    centre: np.ndarray,
    time_scale: float,
    z: np.ndarray,
    out: np.ndarray,
    state: U,
) -> int:
    """Draw along a line whose direction is uniform (Chen and Schmeiser 1993)."""
    state = fill_normal(out.reshape(-1), state)
    for row in range(len(out)):
        v, square = out[row], 0.0
        for i in range(len(z)):
            square += v[i] * v[i]
        if square > 0:
            for i in range(len(z)):
                v[i] /= math.sqrt(square)
            state = _line_move(walls, slack, centre, z, v, state)
        _copy(z, v)
    return len(out)


@kernel
def hamiltonian(
    walls: np.ndarray,
    slack: np.ndarray,
    centre: np.ndarray,
    time_scale: float,
    z: np.ndarray,
    out: np.ndarray,
    state: U,
) -> int:
    """Exact trajectories x·cos t + v·sin t, which bounce off the walls (Pakman and Paninski 2014).

    They last π/2, or less where that would take hundreds of bounces. A quadratic wall is met at the root of a
    quadratic in tan t, and a linear one of a quadratic in tan(t/2), so time is kept as that tangent.
    """
    state = fill_normal(out.reshape(-1), state)
    trial, curved, accepted = np.empty(len(z)), len(walls) == 1, 0
    duration = math.tan(min(1.57, 50 * time_scale) / (1 if curved else 2))
    for row in range(len(out)):
        v, left = out[row], duration
        _copy(z, trial)
        for _ in range(MOST_BOUNCES):
            u, wall = left, -1
            for j in range(len(walls)):
                a, b, c = _along(walls, slack, j, trial, v)
                if curved:
                    when = _exit(a + slack[j], b, c)
                else:
                    when = _exit(2 * (slack[j] - walls[j, 0] * centre[0] - walls[j, 1] * centre[1]) - c, 2 * b, c)
                if when < u:
                    u, wall = when, j
            sin = u / math.sqrt(1 + u * u) if curved else 2 * u / (1 + u * u)
            fall = sin * u / (1 + math.sqrt(1 + u * u)) if curved else sin * u  # 1 - cos t
            for i in range(len(z)):
                x = centre[i] + trial[i]
                trial[i] += v[i] * sin - x * fall
                v[i] -= x * sin + v[i] * fall
            if wall < 0:
                _copy(trial, z)
                accepted += 1
                break
            _reflect(walls, wall, trial, v)
            left = (left - u) / (1 + left * u)
        _copy(z, v)
    return accepted


@inlined
def _energy(centre: np.ndarray, z: np.ndarray, v: np.ndarray) -> float:
    total = 0.0
    for i in range(len(z)):
        total += z[i] * (centre[i] + z[i] / 2) + v[i] * v[i] / 2
    return total


@kernel
def lagrangian(
    walls: np.ndarray,
    slack: np.ndarray,
    centre: np.ndarray,
    time_scale: float,
    z: np.ndarray,
    out: np.ndarray,
    state: U,
) -> int:
    """The explicit integrator of Lan et al. (2015) in position and velocity, with a Metropolis test of the energy.

    The Fisher metric of a normal distribution is constant, so the Christoffel terms vanish and the Jacobian is 1.
    A step of the position is reflected off the walls. Steps are random in length and number, which avoids cycles.
    """
    state = fill_normal(out.reshape(-1), state)
    trial, accepted = np.empty(len(z)), 0
    for row in range(len(out)):
        v, bounces = out[row], 0
        _copy(z, trial)
        state += STEP
        step = time_scale * (0.4 + 0.6 * uniform(mix(state)))
        state += STEP
        steps = 1 + int(uniform(mix(state)) * min(2 / time_scale, MOST_STEPS))
        before = _energy(centre, z, v)
        for number in range(steps + 1):
            kick = step if 0 < number < steps else step / 2
            for i in range(len(z)):
                v[i] -= kick * (centre[i] + trial[i])
            left = step if number < steps else 0.0
            while left > 0 and bounces < MOST_BOUNCES:
                time, wall = left, -1
                for j in range(len(walls)):
                    a, b, c = _along(walls, slack, j, trial, v)
                    when = _exit(a, b, c)
                    if when < time:
                        time, wall = when, j
                for i in range(len(z)):
                    trial[i] += time * v[i]
                left -= time
                if wall >= 0:
                    _reflect(walls, wall, trial, v)
                    bounces += 1
        state += STEP
        if bounces < MOST_BOUNCES and math.log(uniform(mix(state))) < before - _energy(centre, trial, v):
            _copy(trial, z)
            accepted += 1
        _copy(z, v)
    return accepted
