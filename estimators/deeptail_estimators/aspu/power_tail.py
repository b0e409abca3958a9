"""Proposals for the powers 3 to 8, whose tails have no closed form and are fitted in a short pilot.

Such a tail is a union of bumps around the directions in which |SPU| grows fastest, often joined by ridges; in a large
gene it also has a broad part in which all z-scores are a little large. The mixture has a family for each:

- *peaks* and *starts*, which are found once for a gene;
- *tangents*: one step of gradient ascent from pilot draws in the tail. It removes their noise along the directions
  in which the tail is flat, and keeps it along ridges, so these cover what lies between the peaks;
- two *stretches* of the variances, as for power 2.

Each pilot round refits the families' shares and lengths by cross-entropy, as one step of EM.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from deeptail_estimators.aspu.geometry import radius
from deeptail_estimators.aspu.mixture import Mixture, Part, Shifts
from deeptail_estimators.aspu.peaks import Peaks

# A pilot is repeated, up to so many rounds, while its effective sample size is under this share of its draws.
ROUNDS, _EVEN_ENOUGH = 3, 0.07
TANGENTS = 24
# The part of the mixture that stays evenly divided among the families, whatever a noisy pilot says.
DEFENSIVE = 0.25
# A pilot whose weights stayed uneven may have seen only one of many peaks, so those keep at least this share.
_LEAST_FOR_PEAKS = 0.5


@dataclass
class Fit:
    """A fitted proposal, as the parts of a mixture with their shares, and the pilot's estimate."""

    parts: list[tuple[float, Part]]
    log_weights: np.ndarray  # of the last round's hits
    draws: int  # of all rounds


class PowerTail:
    """Fits a proposal to the tail of one power."""

    def __init__(self, peaks: Peaks) -> None:
        self.peaks, self.geometry, self.power = peaks, peaks.geometry, peaks.power

    def fit_to_value(self, threshold: float, draws: int, rng: np.random.Generator) -> Fit:
        """Fit a proposal to the event |SPU| ≥ threshold, with `draws` in each round of the pilot."""
        return self._fit(self.peaks.excess(threshold), threshold, math.nan, draws, rng)

    def fit_to_level(self, log_p: float, draws: int, rng: np.random.Generator) -> Fit:
        """Fit a proposal to the tail whose probability is exp(`log_p`)."""
        peaks, shift = self.peaks.families[0], radius(log_p)
        # The level is shared among the peaks, so each lies further out.
        effective_peaks = np.exp(-peaks.log_deficits(shift * peaks.gains[0])).sum()
        return self._fit(math.sqrt(shift**2 + 2 * math.log(effective_peaks)) * peaks.gains[0], None, log_p, draws, rng)

    def _fit(self, excess: float, threshold: float | None, level: float, draws: int, rng: np.random.Generator) -> Fit:
        geometry, families, spent = self.geometry, self.peaks.families, 0
        target = geometry.sum_of_squares_at(-((excess / families[0].gains[0]) ** 2) / 2 - 1)
        parts: list[tuple[float, Part]] = [(0.1, part) for part in geometry.stretches(target)]
        parts += zip((0.5, 0.3), (family.shifts(excess, self.peaks.reach) for family in families), strict=False)
        while True:
            mixture, spent = Mixture(parts, geometry.dtype), spent + draws
            blocks = list(geometry.sample(mixture, [self.power], draws, rng))
            x, values = np.vstack([block[0] for block in blocks]), np.hstack([block[1][0] for block in blocks])
            order = np.argsort(-values)
            log_weights = mixture.log_weights(x)[order]
            log_tails = np.logaddexp.accumulate(log_weights) - math.log(draws)
            hits = int(np.count_nonzero(log_tails <= level if threshold is None else values >= threshold))
            # With too few hits, aim at the highest draws, which is a step in the right direction.
            elite = max(hits, draws // 8)
            parts = self._refit(parts, mixture, x[order[:elite]], log_weights[:elite], rng)
            found = log_weights[:hits]
            even = 2 * np.logaddexp.reduce(found) - np.logaddexp.reduce(2 * found) if hits > 0 else -math.inf
            # If all draws together weigh less than the level, they lie beyond it.
            if even > math.log(_EVEN_ENOUGH * draws) and (threshold or hits < draws):
                return Fit(parts, found, spent)
            if spent == ROUNDS * draws:
                (share, peaks), *others = parts
                kept = max(share, _LEAST_FOR_PEAKS)
                others = [(own * (1 - kept) / (1 - share), part) for own, part in others]
                return Fit([(kept, peaks), *others], found, spent)

    def _refit(
        self,
        parts: list[tuple[float, Part]],
        mixture: Mixture,
        x: np.ndarray,
        log_weights: np.ndarray,
        rng: np.random.Generator,
    ) -> list[tuple[float, Part]]:
        weights = np.exp(log_weights - log_weights.max())
        # Capping the weights keeps one lucky draw from deciding the fit.
        weights = np.minimum(weights, np.sort(weights)[-3] + 1e-30)
        weights /= weights.sum()
        responsibilities, projections = mixture.responsibilities(x)
        claimed, advance = responsibilities @ weights, (responsibilities * projections) @ weights

        fitted: list[tuple[float, Part]] = []
        row = 0
        for _, part in parts:
            if isinstance(part, Shifts):
                rows = slice(row, row := row + len(part.means))
                expected = claimed[rows] @ np.einsum("ij,ij->i", part.means, part.means)
                scale = float(np.clip((advance[rows].sum() + 0.05) / (expected + 0.05), 0.5, 1.5))
                fitted.append((claimed[rows].sum(), replace(part, means=part.means * scale)))
        target = float(weights @ (x * x) @ self.geometry.eigenvalues)
        fitted += zip(claimed[row:], self.geometry.stretches(target), strict=True)

        # Systematic resampling picks the draws whose tangents join the mixture.
        points = (np.arange(TANGENTS) + rng.random()) / TANGENTS
        picked, copies = np.unique(np.cumsum(weights)[:-1].searchsorted(points), return_counts=True)
        chosen = x[picked]
        tangents = self.peaks.ascend(chosen / np.linalg.norm(chosen, axis=1, keepdims=True), 0.0)
        means = tangents * np.einsum("ij,ij->i", tangents, chosen)[:, None]
        even = DEFENSIVE / len(fitted)
        fitted = [(0.8 * (even + (1 - DEFENSIVE) * share), part) for share, part in fitted]
        return [*fitted, (0.2, Shifts(means, copies / TANGENTS))]
