"""One batch of ``imp``, the importance sampling of aSPU.

The p-value is the smallest of the powers' own p-values, times a *multiplicity* between 1 and the number of powers.

1. Powers 1 and 2 have exact p-values. For infinity, one variant is drawn beyond the threshold and the others given it
   (`geometry`).
2. For powers 3 to 8, the directions in which the statistic grows fastest are found once for a gene (`peaks`). A short
   pilot fits a mixture of shifts towards them (`power_tail`), and gives a rough p-value.
3. A *contender* is a power that may have the smallest p-value. The contenders and the multiplicity share one sample,
   from a mixture that is aimed at each power's critical value.
4. Markov chains measure what that mixture misses of a contender's tail, and their error is added (`chains`).

All of it works on a factor of the LD matrix, which is never inverted.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from deeptail_estimators.aspu.chains import Contender
from deeptail_estimators.aspu.geometry import Geometry, radius
from deeptail_estimators.aspu.mixture import Mixture, Part
from deeptail_estimators.aspu.peaks import Peaks
from deeptail_estimators.aspu.power_tail import Fit, PowerTail
from deeptail_estimators.aspu.statistics import Multiplicity, multiplicity_of
from deeptail_estimators.tallies.simple import FEW_EFFECTIVE_DRAWS, log_moments, weighted_mean, widen_error
from deeptail_estimators.tallies.spu import SpuWeights

# A power that is within so many of its standard errors of the smallest ln p may turn out to have the smallest.
_CONTENDING = 2.5
# A proposal for the observed value also serves for a level that is within this in ln p.
_NEAR = 1.5
# The share of the draws that count falls as the tail lies further out, so a batch has at least so many for each z.
_DRAWS_PER_Z = 140
_SMALLEST_PILOT, _LARGEST_PILOT = 128, 2048


class _PowerSample(NamedTuple):
    """An importance sample that estimates the p-value of one power."""

    log_weights: np.ndarray  # of its hits
    draws: int
    variance: float = 0.0  # relative, of a factor that all weights share

    @property
    def log_p(self) -> float:
        return log_moments(self.log_weights)[0] - math.log(self.draws)

    @property
    def se(self) -> float:
        if not len(self.log_weights):
            return math.inf
        log_sum, log_squares = map(np.array, log_moments(self.log_weights))
        _, se, effective = weighted_mean(log_sum, log_squares, np.array(self.draws))
        return float(widen_error(se, effective, np.exp(self.log_weights.max() - log_sum)))

    def columns(self, power: float) -> dict[str, float]:
        log_sum, log_squares = log_moments(self.log_weights)
        if self.variance:
            log_squares = np.logaddexp(log_squares, 2 * log_sum + math.log(self.variance))
        values = log_sum, log_squares, self.draws, self.log_weights.max(initial=-np.inf)
        names = "log_sum", "log_sum_squares", "samples", "log_largest"
        return {f"{name}_{power}": value for name, value in zip(names, values, strict=True)}


class Sampler:
    """The importance sampler of one gene.

    Pilots choose the proposals and find the contenders, whose estimates use no pilot draw. A proposal that misses part
    of a tail makes p too small, so a power whose pilot p-value is still well above the smallest cannot win, and keeps
    its pilot's estimate.
    """

    def __init__(self, factor: np.ndarray, observed: Mapping[float, float], largest_z: float) -> None:
        self.geometry, self.observed = Geometry(factor, observed, largest_z), observed
        self.exact = self.geometry.exact
        shift = max(radius(min(self.exact.values(), default=0)), largest_z if math.inf in observed else 0)
        self.tails = {
            power: PowerTail(Peaks(self.geometry, int(power), value, shift))
            for power, value in observed.items()
            if 2 < power < math.inf
        }

    def run(self, draws: int, rng: np.random.Generator) -> SpuWeights:
        pilot = min(max(_SMALLEST_PILOT, draws // (16 * len(self.tails) + 1)), _LARGEST_PILOT)
        fits = {
            power: tail.fit_to_value(self.observed[power], pilot, rng)
            for power, tail in self.tails.items()
            if power not in self.exact
        }
        own = {power: _PowerSample(fit.log_weights, pilot) for power, fit in fits.items()}
        left = draws - sum(fit.draws for fit in fits.values())
        if math.inf in self.observed and math.inf not in self.exact:
            count = draws if len(self.observed) == 1 else draws // 8
            own[math.inf], left = _PowerSample(self.geometry.largest_z_log_weights(count, rng), count), left - count

        rough = {power: sample.log_p for power, sample in own.items()} | self.exact
        errors = {power: own[power].se if power in own else 0.0 for power in rough}
        level = min((log_p for log_p in rough.values() if log_p > -math.inf), default=0.0)
        # The least p is at most this, so only the powers that may be lower contend.
        ceiling = min((rough[power] + errors[power] for power in rough if rough[power] > -math.inf), default=0.0)
        contending = [power for power in fits if rough[power] - _CONTENDING * errors[power] < ceiling]

        columns = {f"log_exact_{power}": log_p for power, log_p in self.exact.items()}
        if contending or (len(self.observed) > 1 and self.geometry.rank > 1):
            near = {power: fits[power] for power in fits if power in contending or rough[power] < level + _NEAR}
            mixture, spent = self._mixture(min(level, 0.0), near, contending, pilot, rng)
            if contending:
                count = max(draws, int(radius(level) * _DRAWS_PER_Z * math.sqrt(len(self.observed))))
                columns |= self._sample_contenders(
                    mixture, count, own, {power: rough[power] for power in contending}, rng
                )
            else:
                columns |= self._sample_multiplicity(mixture, max(left - spent, draws // 2), min(level, 0.0), rng)
        else:
            columns |= {"weight": draws, "multiplicity": draws, "effective": draws}
        for power, sample in own.items():
            columns |= sample.columns(power)
        return SpuWeights.of(draws=draws, samples=draws, **columns)

    def _mixture(
        self, level: float, near: dict[float, Fit], contending: list[float], pilot: int, rng: np.random.Generator
    ) -> tuple[Mixture, int]:
        """A proposal for the tails of all powers at the probability exp(`level`), and the draws spent on fitting it."""
        parts: list[tuple[float, Part]] = []
        spent, shares = 0, {power: 2.5 if power in contending else 1.0 for power in self.observed}
        for power, share in shares.items():
            if power in self.tails:
                fit = near.get(power) or self.tails[power].fit_to_level(level, pilot, rng)
                found, spent = fit.parts, spent + fit.draws * (power not in near)
            else:
                found = self.geometry.simple_proposal(power, level)
            parts += [(within * share / sum(shares.values()), part) for within, part in found]
        return Mixture(parts + self.geometry.null, self.geometry.dtype), spent

    def _sample_contenders(
        self,
        mixture: Mixture,
        draws: int,
        own: dict[float, _PowerSample],
        rough: dict[float, float],
        rng: np.random.Generator,
    ) -> dict[str, float]:
        """Estimate the multiplicity and the contenders' p-values from one sample.

        It returns the tally's columns for the multiplicity, and replaces the entry in `own` of each power in `rough`.
        """
        geometry, powers = self.geometry, list(self.observed)
        contenders = {
            power: Contender(geometry, int(power), self.observed[power], log_p, draws) for power, log_p in rough.items()
        }
        blocks = []
        for x, values in geometry.sample(mixture, powers, draws, rng):
            blocks.append((values, log_weights := mixture.log_weights(x)))
            for power, contender in contenders.items():
                hit = values[powers.index(power)] >= self.observed[power]
                contender.add(x[hit], log_weights[hit], rng)
        own |= {power: _PowerSample(contender.log_weights, draws) for power, contender in contenders.items()}
        others = [*self.exact.values(), *(own[power].log_p + own[power].se for power in own if power not in rough)]
        ceiling = min((log_p for log_p in others if not math.isnan(log_p)), default=math.inf)
        for power in sorted(contenders, key=lambda power: own[power].log_p):
            if geometry.rank > 2 and -math.inf < own[power].log_p < ceiling + _CONTENDING * own[power].se:
                log_weights, variance = contenders[power].correct_weights(mixture, rng)
                own[power] = _PowerSample(log_weights, draws, variance)
                ceiling = min(ceiling, own[power].log_p + own[power].se)

        log_p = {power: sample.log_p for power, sample in own.items()} | self.exact
        best = min(log_p, key=log_p.__getitem__)
        if len(powers) == 1 or geometry.rank == 1:
            return {"weight": draws, "multiplicity": draws, "effective": draws}
        if log_p[best] == -math.inf:
            return {}
        values, log_weights = np.hstack([block[0] for block in blocks]), np.hstack([block[1] for block in blocks])
        found = multiplicity_of(values, log_weights, draws, min(log_p[best], 0.0))
        variance = found.variance
        if best in contenders:
            # The same draws gave the least p-value, whose own variance the tally adds.
            whole = multiplicity_of(values, log_weights, draws, min(log_p[best], 0.0), powers.index(best)).variance
            variance = max(variance, whole - own[best].se ** 2)
        return _columns_of(found._replace(variance=variance), draws)

    def _sample_multiplicity(
        self, mixture: Mixture, draws: int, level: float, rng: np.random.Generator
    ) -> dict[str, float]:
        """The tally's columns for the multiplicity, when no power from 3 to 8 is a contender.

        Deep in the tail few draws count, so a small batch draws again, up to four times.
        """
        values, log_weights = np.empty((len(self.observed), 0)), np.empty(0)
        while True:
            blocks = [
                (new, mixture.log_weights(x)) for x, new in self.geometry.sample(mixture, [*self.observed], draws, rng)
            ]
            values = np.hstack([values, *(block[0] for block in blocks)])
            log_weights = np.hstack([log_weights, *(block[1] for block in blocks)])
            found = multiplicity_of(values, log_weights, len(log_weights), level)
            if found.effective > FEW_EFFECTIVE_DRAWS or len(log_weights) > 4 * draws:
                return _columns_of(found, len(log_weights))


def _columns_of(found: Multiplicity, draws: int) -> dict[str, float]:
    return {
        "weight": draws,
        "multiplicity": draws * found.value,
        "variance": draws**2 * found.variance,
        "effective": found.effective,
    }
