"""Ranking p-values for the QQ plot and the inflation factor, with allowance for discrete ones.

A discrete p counts its ties in full, and so is conservative. Spread evenly over the ties, from P(T > t) to P(T ≥ t),
it is uniform under the null. Each row is spread in this way, with no random number, and ranks are read from the sum of
the rows' distributions.
"""

import numpy as np

# Under these a row counts as a point, which keeps the slopes within what a sum of floats can hold.
_LEAST_LOG10_P, _LEAST_SHARE = -8.0, 1e-3


class TieAdjustedRanks:
    def __init__(self, log10_p: np.ndarray, tied: np.ndarray) -> None:
        """`log10_p` ascends, and `tied` is the share of each p that is ties."""
        self._log10_p, self._p = log10_p, 10 ** np.minimum(log10_p, 0)
        self.coarse = coarse = (log10_p > _LEAST_LOG10_P) & (tied > _LEAST_SHARE)
        tops, widths = self._p[coarse], (self._p * tied)[coarse]
        knots = np.concatenate([[0], tops - widths, tops])
        order = np.argsort(knots, kind="stable")
        slopes = np.cumsum(np.concatenate([[0], 1 / widths, -1 / widths])[order])
        self._knots = knots[order]
        self._below = np.append(0, np.cumsum(np.maximum(slopes[:-1], 0) * np.diff(self._knots)))

    def empirical_cdf(self) -> np.ndarray:
        """For each row, the share of all that lie at or below its p. Under the null it is about that p."""
        ranks = np.cumsum(~self.coarse) + np.interp(self._p, self._knots, self._below)
        return np.clip(ranks - 0.5, 0.5, None) / max(len(ranks), 1)

    def log10_median(self) -> float:
        plain = float(np.median(self._log10_p))
        if not self.coarse.any() or plain <= _LEAST_LOG10_P:
            return plain
        points = self._p[~self.coarse]
        knots = np.unique(np.append(self._knots, points))
        reached = (np.searchsorted(points, knots) + np.searchsorted(points, knots, "right")) / 2
        median = np.interp(len(self._p) / 2, reached + np.interp(knots, self._knots, self._below), knots)
        return float(np.log10(max(median, 10**_LEAST_LOG10_P)))
