"""Multiple testing procedures. Every p-value here is a natural logarithm, so 1e-5000 is as good as 0.01."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Literal

import numpy as np

# Logarithms that differ by less are equal but for rounding: 50 · 0.001 must count as 0.05.
TIE = 1e-12


@dataclass(frozen=True)
class Procedure:
    """A correction that compares the i-th smallest of m p-values with ``alpha / multiplier(i, m)``.

    A single-step procedure has one threshold. A step-down one rejects until the first p-value that fails, and a
    step-up one as far as the last that passes. In all of them, lowering a p-value never undoes a rejection.
    """

    name: str
    steps: Literal["single", "down", "up"]
    multiplier: Callable[[np.ndarray, int], np.ndarray]

    def adjust(self, log_p: np.ndarray) -> np.ndarray:
        """The adjusted p-values, in the order given. NaN stands outside the correction, and stays NaN."""
        log_p = np.asarray(log_p, dtype=float)
        order = np.argsort(log_p)[: np.count_nonzero(~np.isnan(log_p))]
        scaled = self._scale(log_p[order])
        if self.steps == "down":
            scaled = np.maximum.accumulate(scaled)
        elif self.steps == "up":
            scaled = np.minimum.accumulate(scaled[::-1])[::-1]
        adjusted = np.full(len(log_p), np.nan)
        adjusted[order] = np.minimum(scaled, 0.0)
        return adjusted

    def critical(self, ranks: np.ndarray, count: int, alpha: float) -> np.ndarray:
        """The critical values for the p-values at `ranks` (from 1) among `count`. They never fall as ranks rise."""
        return math.log(alpha) - np.log(self.multiplier(ranks, count)) + TIE

    def threshold(self, ordered: np.ndarray, count: int, alpha: float, below: int = 0) -> np.ndarray:
        """The value that a p-value must not exceed to be rejected, for each row of `ordered`.

        The last axis holds ascending p-values from rank ``below + 1`` on. Of the rest of the `count`, the `below`
        smaller ones are known to be rejected, and the larger ones known not to be.
        """
        width = ordered.shape[-1]
        rank = np.full(ordered.shape[:-1], below)
        if width and self.steps != "single":
            passed = ordered <= self.critical(np.arange(below + 1, below + width + 1), count, alpha)
            if self.steps == "up":
                rank += np.where(passed.any(axis=-1), width - passed[..., ::-1].argmax(axis=-1), 0)
            else:
                rank += np.where(passed.all(axis=-1), width, passed.argmin(axis=-1))
        # No p-value lies between the critical values of the last rejected rank and the next. The next is taken,
        # as it is the value that a hypothesis which is not rejected would have to reach.
        return self.critical(np.minimum(rank + 1, count), count, alpha)

    def _scale(self, ordered: np.ndarray) -> np.ndarray:
        return ordered + np.log(self.multiplier(np.arange(1, len(ordered) + 1), len(ordered)))


class _Sidak(Procedure):
    """Šidák's correction. The adjusted value is 1 - (1 - p)^m, of which Bonferroni's m·p is the first term."""

    def critical(self, ranks: np.ndarray, count: int, alpha: float) -> np.ndarray:
        return np.full(np.shape(ranks), math.log(-math.expm1(math.log1p(-alpha) / count)) + TIE)

    def _scale(self, ordered: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            scaled = np.log(-np.expm1(len(ordered) * np.log1p(-np.exp(ordered))))
        # Before p underflows, the first term is exact to the last bit.
        return np.where(ordered < -600, super()._scale(ordered), scaled)


def _all(ranks: np.ndarray, count: int) -> np.ndarray:
    return np.full(np.shape(ranks), count)


def _remaining(ranks: np.ndarray, count: int) -> np.ndarray:
    return count + 1 - ranks


def _share(ranks: np.ndarray, count: int) -> np.ndarray:
    return count / ranks


def _harmonic_share(ranks: np.ndarray, count: int) -> np.ndarray:
    if count < 1000:
        harmonic = math.fsum(1 / i for i in range(1, count + 1))
    else:  # The next term of the series is below 1e-20.
        harmonic = math.log(count) + np.euler_gamma + 1 / (2 * count) - 1 / (12 * count**2) + 1 / (120 * count**4)
    return harmonic * count / ranks


PROCEDURES: Mapping[str, Procedure] = MappingProxyType(
    {
        procedure.name: procedure
        for procedure in (
            Procedure("bonferroni", "single", _all),
            _Sidak("sidak", "single", _all),
            Procedure("holm", "down", _remaining),
            Procedure("hochberg", "up", _remaining),
            Procedure("simes", "up", _share),
            Procedure("bh", "up", _share),
            Procedure("by", "up", _harmonic_share),
        )
    }
)
