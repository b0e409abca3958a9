"""The tests of ``regions``. Each makes a row of a `Region` and the `Trait`."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from deeptail.estimators.hypotheses.adaptive_spu import unchecked_spu
from deeptail.estimators.hypotheses.quadratic_form import QuadraticForm
from deeptail.scans import reliability
from deeptail.scans.base import Loaded
from deeptail.scans.common import without_rounding
from deeptail.scans.scores import Scorer
from deeptail.storage.readers.genotypes import GenotypeSource, Moments, Variants

_EXPLAINED = Loaded(None, "the covariates explain every variant")


class Region(NamedTuple):
    """A group of variants, counted by their minor alleles."""

    genotypes: GenotypeSource
    variants: Variants
    moments: Moments


class Trait:
    """What the regions of a study share: its settings, and the null model among its `arrays`."""

    def __init__(self, arrays: Mapping[str, np.ndarray], settings: Mapping[str, Any]) -> None:
        self.arrays, self.settings = arrays, settings
        self.shape = reliability.TraitShape.of(arrays["residual"])
        self._scorer = Scorer(*(arrays[name] for name in ("chosen", "residual", "variances", "basis")))
        # The tail probability at which the null must hold: the scan's Bonferroni threshold at 0.05.
        self._level = min(0.05 / np.count_nonzero(arrays["skip"] == ""), 1e-3)

    def scores(self, region: Region, *, standardised: bool = False) -> tuple[np.ndarray, np.ndarray, Moments]:
        """The weighted scores, their covariance and the moments, without variants that the covariates explain."""
        (scores, covariance), moments = self._scorer.score(*region), region.moments
        if not (varies := covariance.diagonal() > 0).all():
            scores, covariance = scores[varies], covariance[np.ix_(varies, varies)]
            moments = Moments(moments.counts[varies])
        weights = covariance.diagonal() ** -0.5 if standardised else self.weights(moments)
        covariance *= weights
        covariance *= weights[:, None]
        return scores * weights, covariance, moments

    def weights(self, moments: Moments) -> np.ndarray:
        if self.settings["weights"] == "standardised":
            return np.sqrt(len(self.arrays["residual"]) / moments.scatter)
        return 25 * (1 - moments.mean / 2) ** 24 if self.settings["weights"] == "beta" else np.ones_like(moments.mean)

    def judge(
        self, scores: np.ndarray, covariance: np.ndarray, moments: Moments, eigenvalues: np.ndarray, *, largest: bool
    ) -> tuple[str, bool]:
        """A note on the normal null, and whether the row is unreliable."""
        found = reliability.inflation(
            self.shape, moments.counts, scores, covariance, eigenvalues, self._level, largest=largest
        )
        binary = self.settings["trait_type"] == "binary"
        cause = "so few cases" if binary else "so skewed or heavy-tailed a trait"
        if found.rare > math.log(reliability.TOLERATED):
            remedy = "raise --mac or --maf, or use a saddlepoint test" if binary else "use --rint, or raise --mac"
            return f"the normal null fails for rare variants with {cause}; {remedy}", True
        if found.total > math.log(reliability.TOLERATED) and found.reached:
            return f"with {cause}, a p-value this small may be too small by a factor of 2 or more", False
        return "", False


def skat(region: Region, trait: Trait) -> Loaded:
    scores, covariance, moments = trait.scores(region)
    if not scores.size:
        return _EXPLAINED
    eigenvalues = _eigenvalues(covariance, overwrite=trait.shape.is_normal)
    hypothesis = QuadraticForm(eigenvalues, scores @ scores)
    if trait.shape.is_normal:
        return Loaded(hypothesis)
    return Loaded(hypothesis, *trait.judge(scores, covariance, moments, eigenvalues, largest=False))


def aspu(region: Region, trait: Trait) -> Loaded:
    scores, covariance, moments = trait.scores(region, standardised=True)
    if not scores.size:
        return _EXPLAINED
    verdict = "", False
    if not trait.shape.is_normal:
        verdict = trait.judge(scores, covariance, moments, _eigenvalues(covariance), largest=True)
    return Loaded(unchecked_spu(scores, covariance, tuple(map(float, trait.settings["powers"]))), *verdict)


def _eigenvalues(covariance: np.ndarray, *, overwrite: bool = False) -> np.ndarray:
    return without_rounding(linalg.eigvalsh(covariance.T, overwrite_a=overwrite, check_finite=False))
