"""The tests of ``regions``. Each makes a row of a `Region`, by the normal law if that is accurate or by shuffling."""

import math
from functools import partial

import numpy as np

from deeptail.engine.study import Loaded
from deeptail.scans.regions.data import Cohort, Region, Scores
from deeptail.scans.regions.shuffling import shuffled_row
from deeptail.scans.study import Facts
from deeptail.scans.traits.normal_law import approximate, judge_normal_null
from deeptail_estimators.aspu.hypothesis import unchecked_spu
from deeptail_estimators.aspu.shuffled import shuffled_spu
from deeptail_estimators.association.hypothesis import association_in
from deeptail_estimators.core.capabilities import Null, find_capability
from deeptail_estimators.core.factors import eigenvalues_of
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_estimators.gaussian.normal_scores import normal_scores
from deeptail_estimators.gaussian.quadratic_form import QuadraticForm
from deeptail_estimators.regression.normal_error import COMMON
from deeptail_estimators.regression.scores import scores_within_strata
from deeptail_estimators.regression.spectra import without_rounding

_EXPLAINED = Loaded(None, "the covariates explain every variant")
# A row with more calls than this to shuffle would not fit in memory, so it keeps the normal law and its error.
_MOST_SHUFFLED = 2e7


def burden(region: Region) -> Loaded:
    return _row(region, "linear")


def skat(region: Region) -> Loaded:
    return _row(region, "quadratic")


def skato(region: Region) -> Loaded:
    return _row(region, "skato")


def aspu(region: Region) -> Loaded:
    return _row(region, "aspu")


def _row(region: Region, test: str) -> Loaded:
    gene, cohort, held = region.gene, region.gene.cohort, region.held
    counts, permute = gene.moments.counts[held], partial(_permuted, region, test)
    if cohort.null == "permutation":
        return permute()
    if cohort.null == "auto" and cohort.normal_error.rules_out(counts, gene.weights[region.subsets][:, held], test):
        return permute()
    scored = region.score()
    if not scored.scores.size:
        return _EXPLAINED
    if test == "aspu":
        scored = scored._replace(weights=scored.covariance.diagonal()[None] ** -0.5)
    scores, covariance, moments, weights = scored
    if test == "linear" and weights[0] @ covariance @ weights[0] <= 1e-9 * weights[0] ** 2 @ covariance.diagonal():
        return Loaded(None, "the covariates explain the burden")
    forecast = partial(cohort.normal_error.of_variants, moments.counts, covariance, weights, test)

    def normal() -> Loaded:
        hypothesis = _normal(cohort, scored, test)
        return Loaded(hypothesis, facts=partial(_facts, region, hypothesis, test, permuted=False))

    if cohort.null == "auto":
        error = forecast(scores).with_variance_off_by(gene.missing_distortion(region.subsets))
        return approximate(error, normal, permute if counts[:, 1:].sum() < _MOST_SHUFFLED else None)
    if cohort.normal_error.shape.is_normal and not cohort.binary:
        return normal()
    # Common variants make the tail a little heavier too, but that does not call for giving up their rows.
    return judge_normal_null(forecast(None, cohort.level, moments.mean < 2 * COMMON), forecast(scores), normal)


def _normal(cohort: Cohort, scored: Scores, test: str) -> Hypothesis:
    """The hypothesis that the scores are normal. Their covariance is weighted in place, to spare a second matrix."""
    scores, covariance, _, weights = scored
    if test in ("linear", "skato"):
        return normal_scores(scores, covariance, weights, test)
    scores = scores * weights[0]
    covariance *= weights[0]
    covariance *= weights[0][:, None]
    if test == "aspu":
        return unchecked_spu(scores, covariance, _powers(cohort))
    return QuadraticForm(without_rounding(eigenvalues_of(covariance)), scores @ scores)


def _permuted(region: Region, test: str) -> Loaded:
    gene, cohort, weights = region.gene, region.gene.cohort, None
    if test == "aspu":
        within = cohort.fit.only_shuffled
        variances = scores_within_strata(gene.filled, cohort.trait_to_shuffle)[1] if within else gene.singles.variances
        weights = np.divide(1, np.sqrt(variances), out=np.zeros(len(variances)), where=variances > 0)
    if (row := shuffled_row(region, test, weights)) is None:
        return _EXPLAINED
    if test == "aspu":
        hypothesis = shuffled_spu(row.trait, row.entries, _powers(cohort), row.scores, row.step)
    else:
        hypothesis = association_in(row.trait, row.entries, test, scores=row.scores, step=row.step)
    return Loaded(hypothesis, facts=partial(_facts, region, hypothesis, test, permuted=True))


def _powers(cohort: Cohort) -> tuple[float, ...]:
    return tuple(map(float, cohort.settings.powers))


def _facts(region: Region, hypothesis: Hypothesis, test: str, *, permuted: bool) -> Facts:
    facts = region.facts(permuted=permuted, effect=test == "linear")
    statistic = hypothesis.statistic ** (2 if permuted else 1) if test == "linear" else math.nan
    tied = find_capability(hypothesis, Null).tied_share() if permuted else math.nan
    return facts._replace(statistic=statistic, tied=tied)
