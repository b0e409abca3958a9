"""The law of a sum of independent binomial variables, in any tail."""

import math

import numpy as np

from deeptail_estimators.jit.compile import kernel
from deeptail_estimators.jit.logits import chances_of, solve_intercept


@kernel
def fill_log_chances(sizes: np.ndarray, logits: np.ndarray, least: int, out: np.ndarray) -> None:
    """``out[i]`` = ln P(Σ Binomial(sizes, expit(logits)) = least + i).

    The law is tilted so that its mode is at a wanted total, and its characteristic function is inverted there. That is
    accurate to about 1e-9 for a few standard deviations, and further totals get a tilt of their own.
    """
    people, done, tilt = int(sizes.sum()), 0, 0.0
    chances = np.empty(len(sizes))
    while done < len(out):
        total = least + done
        if total < 0 or total > people or people == 0:
            out[done] = 0.0 if total == people else -math.inf
            done += 1
            continue
        tilt = solve_intercept(logits, sizes, min(max(total, 0.25), people - 0.25), -1.0, tilt)
        log_scale = variance = 0.0
        for i in range(len(sizes)):
            chances[i], complement = chances_of(logits[i] + tilt)
            variance += sizes[i] * chances[i] * complement
            log_scale += sizes[i] * (_softplus(logits[i] + tilt) - _softplus(logits[i]))
        period = min(people + 1, int(20 * math.sqrt(variance)) + 32) | 1
        waves = np.empty(period // 2, np.complex128)
        used = 0
        while used < len(waves) and variance * (1 - math.cos(2 * math.pi * (used + 1) / period)) < 36:
            angle = 2 * math.pi * (used + 1) / period
            cos, sin, modulus, phase = math.cos(angle), math.sin(angle), 0.0, 0.0
            for i in range(len(sizes)):
                real, imaginary = 1 + chances[i] * (cos - 1), chances[i] * sin
                modulus += sizes[i] * 0.5 * math.log(real * real + imaginary * imaginary)
                phase += sizes[i] * math.atan2(imaginary, real)
            waves[used] = math.exp(modulus) * complex(math.cos(phase), math.sin(phase))
            used += 1
        first = total
        while done < len(out) and total <= people:
            angle = -2 * math.pi * (total % period) / period
            turn, turned, chance = complex(math.cos(angle), math.sin(angle)), complex(1, 0), 1.0
            for wave in waves[:used]:
                turned *= turn
                chance += 2 * (wave * turned).real
            if total > first and chance < 1e-5 * period:
                break
            out[done] = math.log(chance / period) + log_scale - tilt * total
            done, total = done + 1, total + 1


@kernel
def _softplus(x: float) -> float:
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))
