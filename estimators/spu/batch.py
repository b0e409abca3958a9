"""One batch of importance sampling for aSPU: pilots, each power's own p-value, then the multiplicity."""

import math

import numpy as np
from scipy import special

from deeptail.estimators.spu.chains import CEILING, Chains, damping
from deeptail.estimators.spu.fitted import ROUNDS, Fit, PowerTail
from deeptail.estimators.spu.geometry import Geometry, radius
from deeptail.estimators.spu.mixture import Mixture, Part
from deeptail.estimators.spu.statistics import multiplicity_of
from deeptail.estimators.tallies.simple import log_moments
from deeptail.estimators.tallies.spu import SpuWeights

# A power whose pilot is within this of the smallest ln p may turn out to have the smallest.
CONTENDING = 1.5
FEWEST_DRAWS = 256
# So many draws of a power that may win are checked by one chain.
_DRAWS_PER_CHAIN = 48


class Sampler:
    """Pilots choose proposals and divide the draws. Their own draws enter no estimate, which keeps it unbiased."""

    def __init__(self, factor: np.ndarray, powers: tuple[float, ...], observed: np.ndarray, largest_z: float) -> None:
        self.geometry = Geometry(factor, largest_z)
        self.observed = dict(zip(powers, observed.tolist(), strict=True))
        exact = {power: self.geometry.exact_log_p(power, value) for power, value in self.observed.items()}
        self.exact = {power: log_p for power, log_p in exact.items() if log_p is not None}
        self.geometry.use_precision_for(max(largest_z, radius(min(self.exact.values(), default=0))))
        self.tails = {power: PowerTail(self.geometry, int(power)) for power in powers if 2 < power < math.inf}

    def run(self, draws: int, rng: np.random.Generator) -> SpuWeights:
        pilot = min(max(FEWEST_DRAWS, draws // (24 * len(self.tails) + 1)), 2048)
        fits = {
            power: tail.fit_to_value(self.observed[power], pilot, rng)
            for power, tail in self.tails.items()
            if power not in self.exact
        }
        rough = {power: fit.log_p for power, fit in fits.items()}
        left = draws - ROUNDS * pilot * len(fits)
        if math.inf in self.observed and math.inf not in self.exact:
            rough[math.inf] = _log_mean(self._largest_z(64, rng), 64)
            left -= 64

        columns = {f"log_exact_{power}": log_p for power, log_p in self.exact.items()}
        log_p = dict(self.exact)
        least = min((log_p for log_p in (rough | self.exact).values() if log_p > -math.inf), default=0)
        for power, count in self._divide(rough, least, left - ROUNDS * pilot * len(self.tails)).items():
            if power == math.inf:
                log_weights, variance = self._largest_z(count, rng), 0.0
            else:
                log_weights, variance = self._weighted(power, fits[power], count, least, rng)
            log_sum, log_squares = log_moments(log_weights)
            log_squares = np.logaddexp(log_squares, 2 * log_sum + math.log(variance)) if variance else log_squares
            columns[f"log_sum_{power}"], columns[f"log_sum_squares_{power}"] = log_sum, log_squares
            columns |= {f"samples_{power}": count, f"log_largest_{power}": log_weights.max(initial=-np.inf)}
            log_p[power] = _log_mean(log_weights, count)
            left -= count

        level = min(*log_p.values(), 0.0)
        if level > -math.inf:
            columns |= self._multiplicity(level, log_p, fits, pilot, left, rng)
        return SpuWeights.of(draws=draws, samples=draws, **columns)

    def _divide(self, rough: dict[float, float], least: float, draws: int) -> dict[float, int]:
        """Draws for each power's own p-value, by the error that it is expected to put into the result."""
        need = {
            power: (0.4 if power == math.inf else 2.5) if log_p < least + CONTENDING else 0.0
            for power, log_p in rough.items()
        }
        each = max(FEWEST_DRAWS, draws // 50)
        spare = draws - each * len(need)
        return {power: each + int(spare * value / (1 + sum(need.values()))) for power, value in need.items()}

    def _largest_z(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        return self.geometry.largest_z_log_weights(self.observed[math.inf], draws, rng)

    def _weighted(
        self, power: float, fit: Fit, draws: int, least: float, rng: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        """The log weights of the draws that reach the observed value, and the relative variance of their correction.

        What a proposal misses makes its p too small, so a power that is behind the `least` ln p even so needs none.
        """
        geometry, observed = self.geometry, self.observed[power]
        mixture, count = Mixture(fit.parts + geometry.null, geometry.dtype), max(draws // _DRAWS_PER_CHAIN, 32)
        starts: np.ndarray = np.zeros((count, geometry.rank), geometry.dtype)
        parts, log_sum = [], -math.inf
        log_ceiling = math.log(CEILING) + fit.log_p
        for x, values in geometry.sample(mixture, [power], draws, rng):
            if len(x := x[values[0] >= observed]):
                parts.append(mixture.log_weights(x))
                log_ceiling = log_ceiling if log_ceiling > -math.inf else float(parts[0].max())
                # Each start is one of all draws so far, by their damped weights.
                damped = parts[-1] + damping(parts[-1], log_ceiling)
                log_sum = np.logaddexp(log_sum, own := np.logaddexp.reduce(damped))
                renewed = np.flatnonzero(rng.random(count) < math.exp(own - log_sum))
                starts[renewed] = x[rng.choice(len(x), len(renewed), p=special.softmax(damped))]
        log_weights = np.concatenate([np.zeros(0), *parts])
        if not parts or geometry.rank < 3 or log_sum - math.log(draws) > least + CONTENDING:
            return log_weights, 0.0
        means = Chains(geometry, int(power), observed).mean_damping(starts, mixture, log_ceiling, rng)
        corrected = log_weights + damping(log_weights, log_ceiling) - math.log(means.mean())
        return corrected, float(means.var(ddof=1) / count / means.mean() ** 2)

    def _multiplicity(
        self,
        level: float,
        log_p: dict[float, float],
        fits: dict[float, Fit],
        pilot: int,
        draws: int,
        rng: np.random.Generator,
    ) -> dict[str, float]:
        geometry, powers = self.geometry, list(self.observed)
        weight = float(draws)
        if len(powers) == 1 or geometry.rank == 1:
            return {"weight": weight, "multiplicity": weight, "effective": draws}
        parts: list[tuple[float, Part]] = []
        for power in powers:
            if power not in self.tails:
                parts += geometry.aim_simple(power, level)
            elif power in fits and log_p[power] < level + CONTENDING:
                parts += fits[power].parts
            else:
                parts += self.tails[power].fit_to_level(level, pilot, rng).parts
                draws -= ROUNDS * pilot
        mixture = Mixture([(share / len(powers), part) for share, part in parts] + geometry.null, geometry.dtype)
        blocks = [(values, mixture.log_weights(x)) for x, values in geometry.sample(mixture, powers, draws, rng)]
        values, log_weights = np.hstack([block[0] for block in blocks]), np.hstack([block[1] for block in blocks])
        found = multiplicity_of(values, log_weights, draws, level)
        return {
            "weight": draws,
            "multiplicity": draws * found.value,
            "variance": draws**2 * found.variance,
            "effective": found.effective,
        }


def _log_mean(log_weights: np.ndarray, draws: int) -> float:
    return log_moments(log_weights)[0] - math.log(draws)
