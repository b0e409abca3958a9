"""The tests of ``regions``. Each makes a row of a `Region`, under the null that the scan asks for."""

import math
from functools import partial

import numpy as np

from deeptail.engine.study import Loaded
from deeptail.scans.regions.data import Cohort, Region, Scores
from deeptail.scans.study import Facts
from deeptail_estimators.aspu.hypothesis import unchecked_spu
from deeptail_estimators.association.hypothesis import association_in
from deeptail_estimators.core.capabilities import Null, find_capability
from deeptail_estimators.core.factors import eigenvalues_of
from deeptail_estimators.gaussian.normal_scores import normal_scores
from deeptail_estimators.gaussian.quadratic_form import QuadraticForm
from deeptail_estimators.regression import reliability
from deeptail_estimators.regression.spectra import without_rounding

_EXPLAINED = Loaded(None, "the covariates explain every variant")
_DILUTED = "over a fifth of these variants is explained by --condition, which makes a permutation p-value too large"


def burden(region: Region) -> Loaded:
    row, permuted = _under_its_null(region, "linear")
    if row.hypothesis is None:
        return row
    square = row.hypothesis.statistic ** (2 if permuted else 1)
    return _with_facts(region, row, permuted, effect=True, statistic=square)


def skat(region: Region) -> Loaded:
    return _with_facts(region, *_under_its_null(region, "quadratic"))


def skato(region: Region) -> Loaded:
    return _with_facts(region, *_under_its_null(region, "skato"))


def aspu(region: Region) -> Loaded:
    cohort, scored = region.gene.cohort, region.score()
    if not scored.scores.size:
        return _EXPLAINED
    scores, covariance = _apply_weights(scored, scored.covariance.diagonal() ** -0.5)
    verdict = "", False
    if cohort.overfits:
        verdict = reliability.OVERFITTED.format("--test skato --null auto"), True
    elif not cohort.shape.is_normal:
        found = reliability.inflation(
            cohort.shape,
            scored.moments.counts,
            scores,
            covariance,
            _eigenvalues(covariance),
            cohort.level,
            largest=True,
            left=scored.left,
        )
        verdict = _verdict(cohort, found, "--test skato --null auto")
    hypothesis = unchecked_spu(scores, covariance, tuple(map(float, cohort.settings.powers)))
    return Loaded(hypothesis, *verdict, partial(region.facts, permuted=False))


def _with_facts(
    region: Region, row: Loaded, permuted: bool, *, effect: bool = False, statistic: float = math.nan
) -> Loaded:
    """Add to a row the function that computes its facts for the results."""

    def facts() -> Facts:
        tied = find_capability(row.hypothesis, Null).tied_share() if permuted else math.nan
        return region.facts(permuted=permuted, effect=effect)._replace(statistic=statistic, tied=tied)

    return row._replace(facts=facts)


def _under_its_null(region: Region, test: str) -> tuple[Loaded, bool]:
    """The row, and whether it has the permutation null. The choice sees no score."""
    gene, cohort, held = region.gene, region.gene.cohort, region.held
    null = cohort.null
    if null == "normal" or (
        null == "auto"
        and not cohort.rare_choice.rules_out(gene.moments.counts[held], gene.weights[region.subsets][:, held], test)
    ):
        scored = region.score()
        if not scored.scores.size:
            return _EXPLAINED, False
        if null == "normal" or cohort.choice.allows(scored.moments.counts, scored.covariance, scored.weights, test):
            return _normal(cohort, scored, test, judged=null == "normal" and not cohort.shape.is_normal), False
    note = _DILUTED if region.explained_share(summed=test != "quadratic") > 0.2 else ""
    return Loaded(association_in(cohort.trait_to_shuffle, region.entries(), test), note), True


def _normal(cohort: Cohort, scored: Scores, test: str, *, judged: bool) -> Loaded:
    scores, covariance, moments, weights, left = scored
    if test == "quadratic":
        # In place, which spares a large set a second matrix.
        scores, covariance = _apply_weights(scored, weights[0])
        eigenvalues = _eigenvalues(covariance, overwrite=not judged)
        row = Loaded(QuadraticForm(eigenvalues, scores @ scores))
        inflation = partial(reliability.inflation, eigenvalues=eigenvalues, largest=False)
    elif test == "linear" and weights[0] @ covariance @ weights[0] <= 1e-9 * weights[0] ** 2 @ covariance.diagonal():
        return Loaded(None, "the covariates explain the burden")
    else:
        row = Loaded(normal_scores(scores, covariance, weights, test))
        inflation = partial(reliability.inflation_of, weights=weights, test=test)
    if cohort.overfits and cohort.null == "normal":
        return Loaded(row.hypothesis, reliability.OVERFITTED.format("--null auto"), True)
    if not judged:
        return row
    found = inflation(cohort.shape, moments.counts, scores, covariance, level=cohort.level, left=left)
    return Loaded(row.hypothesis, *_verdict(cohort, found, "--null auto"))


def _verdict(cohort: Cohort, found: reliability.Inflation, flags: str) -> tuple[str, bool]:
    """A note on the normal null, and whether the row is unreliable."""
    cause = "so few cases" if cohort.binary else "so skewed or heavy-tailed a trait"
    if found.rare > math.log(reliability.TOLERATED):
        remedy = f"start a new run with {flags}, or " + ("raise --mac or --maf" if cohort.binary else "use --rint")
        return f"the normal null fails for rare variants with {cause}; {remedy}", True
    if found.total > math.log(reliability.TOLERATED) and found.reached:
        return f"with {cause}, a p-value this small may be too small by a factor of 2 or more", False
    return "", False


def _apply_weights(scored: Scores, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    covariance = scored.covariance
    covariance *= weights
    covariance *= weights[:, None]
    return scored.scores * weights, covariance


def _eigenvalues(covariance: np.ndarray, *, overwrite: bool = False) -> np.ndarray:
    return without_rounding(eigenvalues_of(covariance if overwrite else covariance.copy()))
