"""aSPU's statistics, in the form that the least p-value of an association test takes."""

import copy
import math
from typing import Self

import numpy as np

from deeptail_estimators.association.statistics import TOLERANCE, Statistics


class PoweredStatistics(Statistics):
    """|Σ S^γ| for each power γ, and the largest |S| for infinity. A draw's sums are these with their signs."""

    def __init__(
        self,
        powers: tuple[float, ...],
        scores: np.ndarray,
        variances: np.ndarray,
        corrected: np.ndarray | None,
        step: float,
    ) -> None:
        self.powers = powers
        self.codes = np.array([0 if power == math.inf else power for power in powers], np.int64)  # for the kernels
        self.observed = self.unshuffled = np.abs(self.sums_of(scores))
        if corrected is not None:
            adjusted = np.abs(self.sums_of(corrected))
            shrunk = np.abs(self.sums_of(corrected - np.clip(corrected, -step, step)))
            self.observed = np.where(adjusted <= self.unshuffled, adjusted, np.maximum(self.unshuffled, shrunk))
        self.sizes = self.sums_of(np.abs(scores)) + self.sums_of(np.sqrt(variances)) + 1e-300
        self.margins = TOLERANCE * self.sizes
        self.targets = self.observed - self.margins
        self.last_columns: dict[str, float] = {}

    def __len__(self) -> int:
        return len(self.powers)

    def sums_of(self, scores: np.ndarray) -> np.ndarray:
        sums, term = {0: np.abs(scores).max(axis=-1)}, np.ones_like(scores)
        for power in range(1, self.codes.max() + 1):
            term *= scores
            sums[power] = term.sum(axis=-1)
        return np.stack([sums[code] for code in self.codes.tolist()], axis=-1)

    def values(self, sums: np.ndarray) -> np.ndarray:
        return np.abs(sums.T, order="C")

    def capped(self, largest: np.ndarray) -> Self:
        """Return a copy in which a corrected statistic is at most the `largest` that a shuffle reaches."""
        forms = copy.copy(self)
        forms.targets = np.minimum(self.targets, np.maximum(largest, self.unshuffled) - self.margins)
        return forms

    def power_columns(self, log_own: np.ndarray, samples: float) -> dict[str, float]:
        """Return the tally's columns for each power."""
        names = [f"{prefix}_spu_{power}" for prefix in ("log_own", "observed") for power in self.powers]
        return dict(zip(names, [*log_own + math.log(samples), *self.observed], strict=True))

    def columns(self, log_own: np.ndarray, samples: float) -> dict[str, float]:
        """Keep the columns in `last_columns`, since the tallies of SKAT-O have no place for them."""
        self.last_columns = self.power_columns(log_own, samples)
        return {}
