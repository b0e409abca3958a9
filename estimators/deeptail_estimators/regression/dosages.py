"""Summaries of a variant's dosages, from the counts that stand for them."""

from typing import NamedTuple

import numpy as np

# The dosage that each column counts, by the number of columns.
_LEVELS = {3: np.array([0.0, 1, 2]), 7: np.array([0, 0, 0.5, 1, 1.5, 2, 2])}


class DosageCounts(NamedTuple):
    """A row for each variant: the people with 0, 1 and 2 copies, or for fractional dosages seven weights."""

    counts: np.ndarray

    @property
    def levels(self) -> np.ndarray:
        """The dosage of each column."""
        return _LEVELS[self.counts.shape[1]]

    @property
    def is_whole(self) -> np.ndarray:
        """Whether all of each variant's dosages are whole numbers."""
        return np.count_nonzero(self.counts[:, self.levels % 1 > 0], axis=1) == 0

    @property
    def mean(self) -> np.ndarray:
        return self._sum_of_powers(1) / np.maximum(self._sum_of_powers(0).round(), 1)

    @property
    def scatter(self) -> np.ndarray:
        """Each variant's sum of squares about its mean."""
        called = self._sum_of_powers(0).round()
        return (called * self._sum_of_powers(2) - self._sum_of_powers(1) ** 2) / np.maximum(called, 1)

    def _sum_of_powers(self, power: int) -> np.ndarray:
        return (self.counts * self.levels**power).sum(axis=1)


def centre(dosages: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Subtract the `means` in double precision. A missing call, which is NaN, becomes 0."""
    values = dosages.astype(float)
    values -= means
    np.copyto(values, 0, where=np.isnan(dosages))
    return values
