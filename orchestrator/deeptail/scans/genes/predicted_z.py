"""``genes --condition``: the z-scores that the given variants predict for a gene's, and how far that may be off.

A strong lead magnifies every small error in a prediction, and would make discoveries of the genes around it. So each
error that cannot be corrected becomes a further term of the null, which costs power only in LD with the lead.
"""

from typing import NamedTuple

import numpy as np

from deeptail.scans.genome.linkage import unit_dosages
from deeptail_storage.genotypes.source import GenotypeSource, Moments, Variants, pieces

# N counts people, of whom some cohorts have more cases than others, so this share of a correction for N is in doubt.
_UNCERTAIN_SHARE = 0.5


class Reported(NamedTuple):
    """What the summary statistics say of a gene's variants, followed by the given ones."""

    z: np.ndarray
    sizes: np.ndarray  # NaN if unknown
    info: np.ndarray  # 1 if unknown


class Prediction(NamedTuple):
    """The z-scores that a gene would have through LD with the given variants alone."""

    z: np.ndarray
    explained: np.ndarray  # of each variant's variance
    errors: np.ndarray  # a row for each independent error: its standard deviation in each variant


def predict_z(reported: Reported, ld: np.ndarray, moments: Moments, skew: float) -> Prediction:
    """Predict a gene's z-scores from those of the given variants, for each of which `ld` has a row.

    `skew` is the skewness of a logistic score, in units of its genotype's own.
    """
    size, (z, sizes, info) = ld.shape[1] - len(ld), reported
    slopes = np.linalg.solve(ld[:, size:], ld[:, :size])
    sizes = np.nan_to_num(sizes, nan=np.nan_to_num(sizes, nan=1).max())
    own, given = sizes[:size], sizes[size:, None]
    plain = slopes * z[size:, None]
    terms = plain * np.sqrt(own / given)
    mean = terms.sum(axis=0)
    # The lead's noise differs between two sets of people, who are taken to overlap as little as their numbers allow.
    apart = np.minimum(own + given, 2 * sizes.max() - own - given) / given
    # An imputed variant's correlations are the panel's times anything from √INFO to its inverse.
    imputed = (info[:size] * info[size:, None]) ** -0.5 - 1
    # A likelihood ratio or a saddlepoint takes γ·z²/6 off the z of a score whose skewness is γ.
    shrinkage = skew * (1 - moments.mean) / np.sqrt(moments.scatter / moments.called) / 6
    errors = [
        *np.linalg.cholesky(ld[:, size:]).T @ (slopes * np.sqrt(apart)),
        _UNCERTAIN_SHARE * (terms - plain).sum(axis=0),
        (terms * imputed).sum(axis=0),
        (shrinkage[size:] * z[size:]) @ terms - shrinkage[:size] * mean**2,
    ]
    return Prediction(mean, (slopes * ld[:, :size]).sum(axis=0), np.array(errors))


def attenuation(genotypes: GenotypeSource, variants: Variants, moments: Moments, given: int) -> np.ndarray:
    """The factor by which missing calls, taken at the mean, shrink the correlations of the last variants with all."""
    called, people = moments.called, np.arange(genotypes.people)
    both = np.minimum(called[-given:, None], called)
    if called[-given:].min() < len(people):
        theirs = ~np.isnan(genotypes.dense(variants[len(variants) - given :], people)) * 1.0
        for part in pieces(len(variants), len(people)):
            both[:, part] = theirs @ ~np.isnan(genotypes.dense(variants[part], people)).T
    return np.maximum(both, 1) / np.sqrt(called[-given:, None] * called)


def panel_errors(genotypes: GenotypeSource, variants: Variants, moments: Moments, z: np.ndarray) -> np.ndarray:
    """The variance, over panels like this, of what the last variants with their `z` predict for each of the others."""
    size, even = len(variants) - len(z), 1 / genotypes.people
    given = unit_dosages(genotypes, variants[size:], Moments(moments.counts[size:]))
    solved, errors = np.linalg.solve(given @ given.T, given), np.empty(size)
    for part in pieces(size, genotypes.people):
        own = unit_dosages(genotypes, variants[:size][part], Moments(moments.counts[:size][part]))
        slopes = own @ solved.T
        # Each person's influence: through the slopes, the given variants' scales, and the variant's own.
        influence = (own - slopes @ given) * (z @ solved) + slopes * z @ (given**2 - even) / 2
        errors[part] = ((influence - (slopes @ z)[:, None] * (own**2 - even) / 2) ** 2).sum(axis=1)
    return errors
