"""The tests of ``compare``. In each function, `x` holds the cases' values and `y` the controls'."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from deeptail.estimators.hypotheses.base import Hypothesis
from deeptail.estimators.hypotheses.normal_ratio import NormalRatio
from deeptail.estimators.hypotheses.two_sample import TwoSample


class Comparison(NamedTuple):
    hypothesis: Callable[..., Hypothesis]  # of x, y and the keyword alternative
    score: Callable[[np.ndarray, np.ndarray], float]  # for the ranked list: like a z-score, positive for the cases
    permutes: bool = True  # so the groups' sizes set a least p-value
    by_ranks: bool = False
    needs_positive: bool = False


def _normal_ratio(x: np.ndarray, y: np.ndarray, *, alternative: str) -> Hypothesis:
    both = np.concatenate([x, y])
    if both.min() == both.max():
        # Exactly equal means, so that rounding in them does not make a constant row extreme.
        return NormalRatio([1, 1], [0, 0], 1, alternative=alternative)
    ratio = x.mean() / y.mean()
    observed = max(ratio, 1 / ratio) if alternative == "two-sided" else ratio
    return NormalRatio(
        [both.mean()] * 2, both.std(ddof=1) / np.sqrt([x.size, y.size]), observed, alternative=alternative
    )


def difference_z(x: np.ndarray, y: np.ndarray) -> float:
    """The difference of the means over its standard deviation under permutation."""
    both = np.concatenate([x, y])
    if both.min() == both.max():
        return 0.0
    scale = np.abs(both).max()
    return float((x / scale).mean() - (y / scale).mean()) / (both / scale).std(ddof=1) / _root(x, y)


def _rank_sum_z(x: np.ndarray, y: np.ndarray) -> float:
    both = np.sort(np.concatenate([x, y]))
    return difference_z(*(both.searchsorted(values) + both.searchsorted(values, "right") for values in (x, y)))


def _log_ratio_z(x: np.ndarray, y: np.ndarray) -> float:
    """The logarithm of the ratio of the means, over its standard deviation to first order."""
    both = np.concatenate([x, y])
    if both.min() == both.max():
        return 0.0
    return math.log(x.mean() / y.mean()) / (both / both.mean()).std(ddof=1) / _root(x, y)


def _kolmogorov_z(x: np.ndarray, y: np.ndarray) -> float:
    """The largest gap between the distribution functions, on the scale of Kolmogorov's law."""
    both = np.concatenate([x, y])
    gaps = np.sort(y).searchsorted(both, "right") * x.size - np.sort(x).searchsorted(both, "right") * y.size
    sign = np.sign(gaps.max() + gaps.min()) or np.sign(x.mean() - y.mean())
    return float(sign * np.abs(gaps).max()) / (x.size * y.size) / _root(x, y)


def _root(x: np.ndarray, y: np.ndarray) -> float:
    return math.sqrt(1 / x.size + 1 / y.size)


mannwhitney = Comparison(partial(TwoSample, statistic="mannwhitney"), _rank_sum_z, by_ranks=True)
ks = Comparison(partial(TwoSample, statistic="ks"), _kolmogorov_z, by_ranks=True)
meandiff = Comparison(partial(TwoSample, statistic="meandiff"), difference_z)
ratio = Comparison(partial(TwoSample, statistic="ratio"), _log_ratio_z, needs_positive=True)
ratio_normal = Comparison(_normal_ratio, _log_ratio_z, permutes=False, needs_positive=True)
