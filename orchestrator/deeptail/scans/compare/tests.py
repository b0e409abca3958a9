"""The tests of ``compare``. Most are a sum of a row's scores against the trait's scores, so they name only those."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from deeptail.scans.compare.rows import Design, Row
from deeptail_estimators.association.hypothesis import association_in
from deeptail_estimators.association.layout import Entries
from deeptail_estimators.association.trait import Trait
from deeptail_estimators.core.checks import Alternative
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_estimators.gaussian.normal_ratio import NormalRatio
from deeptail_estimators.permutation.hypothesis import NULLS, TwoSample, two_sample_with
from deeptail_estimators.permutation.sum_statistics import EPSILON, centred_sum, twice_ranks
from deeptail_estimators.permutation.welch import Welch

# What the column of groups holds.
TWO_GROUPS, GROUPS, NUMBERS, TIMES = "two groups", "groups", "numbers", "times"


def raw_labels(design: Design) -> np.ndarray:
    return design.y


class Comparison(NamedTuple):
    """One test: how it makes a row's hypothesis, and what it needs of the design."""

    hypothesis: Callable[[Row, Alternative], Hypothesis]  # of a row and the alternative
    score: Callable[[Row], float] | None = None  # for the ranked list, like a z-score; by default that of the sum
    row_scores: Callable[[Row], Row] = lambda row: row
    trait_scores: Callable[[Design], np.ndarray] = raw_labels
    trait: str = TWO_GROUPS
    joint: str | None = "sum"  # its statistic in max-T, if it has one
    takes_strata: bool = True
    needs_pairs: bool = False
    permutes: bool = True  # so the design sets a least p-value
    by_ranks: bool = False
    needs_positive: bool = False
    fewest: int = 1  # samples in each group

    def z(self, row: Row) -> float:
        """The row's score in the ranked list."""
        return self.score(row) if self.score else self.row_scores(row).z(row.design.trait(self.trait_scores))


def _ranks(row: Row) -> Row:
    """Replace the values by their midranks among all samples, less the midrank of 0."""
    ranks, zero = twice_ranks(row.values, len(row.design.y))
    return row.with_values((ranks - zero) / 2)


def _trait_ranks(design: Design) -> np.ndarray:
    return twice_ranks(design.y, len(design.y))[0] / 2


def _signed_ranks(row: Row) -> Row:
    """Give each case the signed rank of its pair's difference. Pairs that do not differ get none."""
    values, design = row.dense(), row.design
    differences = np.bincount(design.strata, values * (2 * design.y - 1))
    rounding = 2 * EPSILON * np.bincount(design.strata, np.abs(values))
    pairs = np.flatnonzero(np.abs(differences) > rounding)
    pairs = pairs[np.argsort(np.abs(differences[pairs]), kind="stable")]
    is_larger = np.diff(np.abs(differences[pairs])) > rounding[pairs[1:]] + rounding[pairs[:-1]]
    levels, ranks = np.append(1.0, 1 + np.cumsum(is_larger))[: len(pairs)], np.zeros(len(differences))
    ranks[pairs] = twice_ranks(levels, len(levels))[0] / 2 * np.sign(differences[pairs])
    scores = ranks[design.strata] * design.y
    return row._replace(samples=np.flatnonzero(scores), values=scores[scores != 0])


def _log_rank_scores(design: Design) -> np.ndarray:
    """Each sample's event less the Nelson–Aalen hazard up to its time, over all strata together."""
    _, time, leaving = np.unique(design.y, return_inverse=True, return_counts=True)
    at_risk = len(time) - np.cumsum(leaving) + leaving
    assert design.event is not None
    return design.event - np.cumsum(np.bincount(time, design.event) / at_risk)[time]


def _two_sample_test(name: str, row: Row, alternative: Alternative) -> Hypothesis:
    return two_sample_with(NULLS[name](row.division(), alternative), len(row.design.y))


def _rank_sum(row: Row, alternative: Alternative) -> Hypothesis:
    """The Mann–Whitney test. Small rows without ties share nulls, which take longer to make than to count."""
    design, order = row.design, np.argsort(row.values)
    if len(design.people) > 1 or not len(order) == len(design.y) <= 100 or not np.diff(row.values[order]).all():
        return _two_sample_test("mannwhitney", row, alternative)
    if (key := (alternative, design.y[order] @ np.arange(len(order)))) not in design.nulls:
        design.nulls[key] = NULLS["mannwhitney"](row.division(), alternative)
    return two_sample_with(design.nulls[key], len(order))


def _signed_rank(row: Row, alternative: Alternative) -> Hypothesis:
    """Wilcoxon's signed-rank test, whose statistic is the sum of the ranks of the pairs whose case is higher."""
    row = _signed_ranks(row)
    null = centred_sum(row.division(), alternative)
    null.statistic = float(row.values[row.values > 0].sum())
    return two_sample_with(null, len(row.design.y))


def _test_against_numbers(
    row_scores: Callable[[Row], Row],
    trait_scores: Callable[[Design], np.ndarray],
    statistic: Callable[[Row, Trait], float],
    trait: str = NUMBERS,
) -> Comparison:
    """A test of the sum of a row's scores times the trait's, which the results show as `statistic`."""

    def hypothesis(row: Row, alternative: Alternative) -> Hypothesis:
        row, shuffled = row_scores(row), row.design.trait(trait_scores)
        entries = Entries.of_column(row.samples, row.values)
        return association_in(shuffled, entries, "linear", alternative, statistic(row, shuffled))

    return Comparison(hypothesis, None, row_scores, trait_scores, trait)


def _kruskal_parts(row: Row) -> tuple[Trait, Entries, float]:
    """The ranks, which are what is shuffled; a column for each group; and H, which is Q over the ranks' variance."""
    design = row.design
    ranks = Trait(_ranks(row).dense(), design.strata)
    _, groups, sizes = np.unique(design.y, return_inverse=True, return_counts=True)
    entries = Entries(np.arange(len(groups)), groups, sizes[groups] ** -0.5, np.array([0, len(sizes)]))
    variance = ranks.residuals @ ranks.residuals / max(len(groups) - len(design.people), 1)
    return ranks, entries, float(np.sum(entries.scores(ranks.residuals) ** 2) / variance) if variance else 0.0


def _kruskal(row: Row, alternative: Alternative) -> Hypothesis:
    ranks, entries, statistic = _kruskal_parts(row)
    if entries.blocks[-1] > 2:
        return association_in(ranks, entries, "quadratic", statistic=statistic)
    null = centred_sum(_ranks(row._replace(design=_first_group(row.design))).division(), alternative)
    null.statistic = statistic
    return two_sample_with(null, len(row.design.y))


def _first_group(design: Design) -> Design:
    return Design(1.0 * (design.y == design.y[0]), design.strata, None, design.paired)


def _normal_ratio(row: Row, alternative: Alternative) -> Hypothesis:
    x, y = row.division().groups()
    both = np.concatenate([x, y])
    if both.min() == both.max():
        # Exactly equal means, so that rounding in them does not make a constant row extreme.
        return NormalRatio([1, 1], [0, 0], 1, alternative=alternative)
    ratio = x.mean() / y.mean()
    observed = max(ratio, 1 / ratio) if alternative == "two-sided" else ratio
    return NormalRatio(
        [both.mean()] * 2, both.std(ddof=1) / np.sqrt([x.size, y.size]), observed, alternative=alternative
    )


def _log_ratio_z(row: Row) -> float:
    """The logarithm of the ratio of the means, over its standard deviation to first order."""
    x, y = row.division().groups()
    both = np.concatenate([x, y])
    if both.min() == both.max():
        return 0.0
    return math.log(x.mean() / y.mean()) / (both / both.mean()).std(ddof=1) / _two_sample_scale(x, y)


def _kolmogorov_z(row: Row) -> float:
    """The largest gap between the distribution functions, on the scale of Kolmogorov's law."""
    x, y = row.division().groups()
    both = np.concatenate([x, y])
    gaps = np.sort(y).searchsorted(both, "right") * x.size - np.sort(x).searchsorted(both, "right") * y.size
    sign = np.sign(gaps.max() + gaps.min()) or np.sign(x.mean() - y.mean())
    return float(sign * np.abs(gaps).max()) / (x.size * y.size) / _two_sample_scale(x, y)


def _two_sample_scale(x: np.ndarray, y: np.ndarray) -> float:
    return math.sqrt(1 / x.size + 1 / y.size)


def _welch_t(row: Row) -> float:
    """Welch's t, kept finite where neither group varies."""
    return min(max(Welch(row.division(), "two-sided").statistic, -1e3), 1e3)


def comparison_from_function(function: Callable[..., Any]) -> Comparison:
    """A user's statistic of the cases' and the controls' values, each in order of stratum, so that pairs line up."""

    def hypothesis(row: Row, alternative: Alternative) -> Hypothesis:
        order = np.argsort(row.design.strata, kind="stable")
        values, is_case, strata = row.dense()[order], row.design.y[order] == 1, row.design.strata[order]
        within = np.append(strata[is_case], strata[~is_case]) if strata.any() else None
        return TwoSample(values[is_case], values[~is_case], function, alternative, strata=within)

    return Comparison(hypothesis, joint=None)


_UNSTRATIFIED: dict[str, Any] = {"joint": None, "takes_strata": False}

mannwhitney = Comparison(_rank_sum, row_scores=_ranks, by_ranks=True)
meandiff = Comparison(partial(_two_sample_test, "meandiff"))
welch = Comparison(partial(_two_sample_test, "welch"), _welch_t, joint="welch", fewest=2)
signedrank = Comparison(_signed_rank, row_scores=_signed_ranks, needs_pairs=True)
kruskal = Comparison(_kruskal, lambda row: math.sqrt(_kruskal_parts(row)[2]), _ranks, trait=GROUPS, joint="groups")
pearson = _test_against_numbers(lambda row: row, raw_labels, Row.correlation)
spearman = _test_against_numbers(_ranks, _trait_ranks, Row.correlation)
logrank = _test_against_numbers(lambda row: row, _log_rank_scores, Row.sum_against, TIMES)
ks = Comparison(partial(_two_sample_test, "ks"), _kolmogorov_z, by_ranks=True, **_UNSTRATIFIED)
ratio = Comparison(partial(_two_sample_test, "ratio"), _log_ratio_z, needs_positive=True, **_UNSTRATIFIED)
ratio_normal = Comparison(_normal_ratio, _log_ratio_z, permutes=False, needs_positive=True, **_UNSTRATIFIED)
