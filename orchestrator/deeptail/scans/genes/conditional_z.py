"""``genes --condition``: what is left of z-scores given those of other variants, by the panel's LD.

With the LD R, a gene's variants g and the others c, that is z_g − R_gc·R_cc⁻¹·z_c. Its covariance is
R_gg − R_gc·R_cc⁻¹·R_cg.

`predicted_z` allows for what differs between variants: their people, imputation and skewness. Two more things leave
some of a strong lead in it:

- A panel of n other people misjudges R_gc. That multiplies the variance by about 1 + z_c'R_cc⁻¹z_c / n, and by more
  for rare alleles, which the sandwich formula shows. The null is widened to match.
- Only a score test's z is linear in the correlation with the trait. Wald's is larger by the share z² / 2N in a study of
  N people, and a file does not say which it holds. Rows where that could matter are unreliable.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple, Self

import numpy as np
from scipy import linalg

from deeptail.scans.common import Reading
from deeptail.scans.genes.predicted_z import Reported, attenuation, panel_errors, predict_z
from deeptail.scans.genome.linkage import MOST_EXPLAINED, REACH, correlations, near
from deeptail.scans.genome.selection import as_stored, moments_of
from deeptail.scans.genome.study import CountedVariants
from deeptail_storage.errors import InputError
from deeptail_storage.genotypes.panel import Panel
from deeptail_storage.genotypes.source import GenotypeSource, Moments, Variants
from deeptail_storage.messages import Caution, examples
from deeptail_storage.sumstats.matching import Matched
from deeptail_storage.sumstats.reader import Sumstats, z_from_log10_p

# With fewer copies of an allele, a panel cannot even tell how wrong its LD is.
_FEWEST_COPIES = 20
# In standard deviations of a conditional z.
_MOST_BIAS = 0.3
# A null whose variance is widened by this factor gets a note or a warning.
_COSTLY = 1.5
# A larger effect is no log odds ratio. The skewness that one implies is rough, so it is taken this much larger.
_LARGEST_LOG_ODDS, _SKEW_MARGIN = 5, 1.5
_WIDENED = (
    "the null is much widened for what summary statistics cannot tell of the variants of --condition, so p may be far "
    "too large; regions --condition on the genotypes has more power"
)
NOT_LINEAR = (
    "the variants of --condition explain so much of the trait that summary statistics cannot take them out; "
    "use regions --condition on the genotypes"
)


@dataclass(frozen=True, eq=False)
class Context:
    """What conditioning needs to know of each of some variants, besides its z-score."""

    sizes: np.ndarray  # the people in its test, or NaN if unknown
    info: np.ndarray  # its imputation quality, or 1 if unknown
    place: np.ndarray
    chromosome: np.ndarray

    @classmethod
    def of(cls, stats: Sumstats, rows: np.ndarray, panel: Panel, panel_rows: np.ndarray) -> Self:
        """For some `rows` of the summary statistics, which match these rows of the panel."""
        sizes, info = (
            np.full(len(rows), np.nan) if column is None else column[rows] for column in (stats.sizes, stats.info)
        )
        sizes, info = np.where(sizes > 0, sizes, np.nan), np.clip(np.nan_to_num(info, nan=1), 0.1, 1)
        return cls(sizes, info, panel.places[panel_rows], panel.chromosomes[panel_rows])


@dataclass(frozen=True, eq=False)
class Condition:
    """The variants of ``--condition``. Each array has an entry for each of them, except those of `tested`."""

    variants: Annotated[CountedVariants, ""]
    given: Annotated[Context, ""]
    z: np.ndarray
    margin: np.ndarray  # the factor on the error of the panel's LD, or 0 if the panel is the study's own
    skew: np.ndarray  # of a logistic score, or 0
    samples: float  # the people in the study, or NaN if unknown
    tested: Annotated[Context, "tested_"]  # of the study's variants

    def within_reach(self, members: np.ndarray) -> np.ndarray:
        """Those of these variants that are near enough to bear on some `members` among the study's."""
        places = np.append(self.given.place, self.tested.place[members])
        codes = np.append(self.given.chromosome, self.tested.chromosome[members])
        return np.flatnonzero(near(places, codes, range(len(self.z)), REACH)[:, len(self.z) :].any(axis=1))


def read_condition(rows: np.ndarray, matched: Matched, stats: Sumstats, panel: Panel, log: Reading) -> Condition:
    """Check and describe these rows of the panel as a condition. Its `tested` variants are all the `matched` ones."""
    people, sizes = len(panel.people.ids), stats.sizes

    def names(which: np.ndarray) -> str:
        return examples(panel.ids.take(rows[which]).to_pylist(), 8)

    if (lacking := ~np.isin(rows, matched.variants)).any():
        raise InputError(
            f"--condition: the summary statistics have no usable row for {names(lacking)}; the lines above say what "
            "was dropped and why. Condition on a variant that they have"
        )
    variants, (moments,) = as_stored(panel, rows), moments_of(panel, rows, [np.ones(people, bool)])
    if (flat := moments.scatter < 1e-6).any():
        raise InputError(f"--condition: {names(flat)} does not vary in {panel.source}; use a panel in which it does")
    with panel.genotypes() as genotypes:
        ld = correlations(genotypes, variants, moments) / attenuation(genotypes, variants, moments, len(rows))
    for code in np.unique(panel.chromosomes[rows]):
        own = np.flatnonzero(panel.chromosomes[rows] == code)
        left = 1 / np.linalg.inv(ld[np.ix_(own, own)] + 1e-9 * np.eye(len(own))).diagonal()
        if (alike := own[left < 1 - MOST_EXPLAINED]).size:
            raise InputError(f"--condition: {names(alike)} are nearly the same signal (r² over 0.9); give one of them")
    used = matched.variants.searchsorted(rows)
    z = z_from_log10_p(matched.log10_p[used]) * np.where(matched.signs[used] < 0, -1, 1)
    samples = np.nan if sizes is None or not np.isfinite(sizes).any() else np.nanmax(sizes)
    is_own_panel, copies = samples == people, np.minimum(moments.total, 2 * moments.called - moments.total)
    if not is_own_panel and (rare := copies < _FEWEST_COPIES).any():
        raise InputError(
            f"--condition: {panel.source} has under {_FEWEST_COPIES} copies of the rarer allele of {names(rare)}, too "
            "few to tell its LD; use a larger panel, or the study's own genotypes"
        )
    log(f"Conditioning on {names(np.arange(len(rows)))}, with z of {', '.join(f'{value:.1f}' for value in z[:8])}")
    log(
        "  the panel has as many people as the study, so its LD is taken as the study's own"
        if is_own_panel
        else f"  the null allows for the error of LD from {people:,} people"
    )
    given = Context.of(stats, matched.rows[used], panel, rows)
    # A panel that overstates r also understates its error, by about this factor at five standard errors.
    margin, skew = (1 + 10 / np.sqrt(np.minimum(copies, people))) * (not is_own_panel), np.zeros(len(rows))
    if stats.log_odds is not None:
        skew = _logistic_skew(z, stats.log_odds[matched.rows[used]], given.sizes, moments)
    elif not stats.is_linear and np.abs(z).max() > 10:
        log(
            Caution(
                "--condition: the summary statistics give no effect, so it cannot be allowed for that the p-value of "
                "a large odds ratio by SAIGE or Firth's test leaves a false signal to its proxies; if the trait is "
                "binary, name its column, as in --column odds_ratio=NAME"
            )
        )
    if np.isnan(samples) and np.abs(z).max() > 10:
        log(
            Caution(
                "--condition: the summary statistics give no sample size, so it cannot be checked that a z of "
                f"{np.abs(z).max():.0f} is small enough for the study, which takes some {np.abs(z).max() ** 3:,.0f} "
                "people, nor that all variants have the same; add a column N"
            )
        )
    if (added := np.max(margin * z**2) / people) > _COSTLY - 1:
        log(
            Caution(
                f"--condition: beside a z of {np.abs(z).max():.0f}, the error of LD from {people:,} people widens the "
                f"null's variance {1 + added:.1f}-fold or more, so weaker signals there are lost; use a larger panel"
            )
        )
    counted = CountedVariants(rows, variants.haploid, variants.flipped, moments.counts)
    tested = Context.of(stats, matched.rows, panel, matched.variants)
    return Condition(counted, given, z, margin, skew, float(samples), tested)


def _logistic_skew(z: np.ndarray, effects: np.ndarray, sizes: np.ndarray, moments: Moments) -> np.ndarray:
    """The skewness of each score if the effects can be log odds ratios, and otherwise 0.

    It is |1 − 2φ| / √V, for the share φ of cases and V = Nφ(1 − φ).
    A file does not say whether its trait is binary, but then V is also z² over the variance that the effect explains.
    """
    with np.errstate(all="ignore"):
        inverse = effects**2 * moments.scatter / moments.called / z**2
        skew = np.sqrt(inverse - np.nan_to_num(4 / sizes))
    return _SKEW_MARGIN * np.where(np.isfinite(skew) & (np.abs(effects) < _LARGEST_LOG_ODDS), skew, 0)


class PanelVariants(NamedTuple):
    """Some variants of the panel, with their LD."""

    genotypes: GenotypeSource
    variants: Variants
    moments: Moments
    matrix: np.ndarray  # their correlations or, if it is not square, a factor of them


class GeneScores(NamedTuple):
    """The z-scores that a gene is tested on."""

    kept: np.ndarray  # marks the gene's variants that ``--condition`` does not explain
    z: np.ndarray
    matrix: np.ndarray  # their correlations or, if it is not square, a factor of them
    note: str = ""


def condition_scores(
    z: np.ndarray, condition: Condition, members: np.ndarray, given: np.ndarray, panel: PanelVariants
) -> GeneScores:
    """The z-scores of a gene's `members`, conditional on the `given` variants of the `condition`.

    `z` and the `panel` have the members first, and then the given variants.
    """
    (genotypes, variants, moments, matrix), size = panel, len(members)
    sizes = np.append(condition.tested.sizes[members], condition.given.sizes[given])
    reported = Reported(z, sizes, np.append(condition.tested.info[members], condition.given.info[given]))
    margin, samples, z = condition.margin[given].max(), condition.samples, z[size:]
    if not margin:  # the study's own genotypes say who was called, and have the LD of its imputed dosages
        reported = reported._replace(sizes=moments.called, info=np.ones(len(variants)))
    is_square = matrix.shape[0] == matrix.shape[1]
    cross = matrix[size:] if is_square else matrix[size:] @ matrix.T
    ld = cross / attenuation(genotypes, variants, moments, len(given))
    mean, explained, unknowns = predict_z(reported, ld, moments, condition.skew[given].max())
    root = linalg.cholesky(cross[:, size:], lower=True)
    loadings = linalg.solve_triangular(root, cross[:, :size], lower=True)
    left = 1 - (loadings**2).sum(axis=0)
    kept = np.maximum(explained, 1 - left) <= MOST_EXPLAINED
    errors = panel_errors(genotypes, variants, moments, z)[kept] if margin else 0.0
    mean, left, loadings, unknowns = mean[kept], left[kept], loadings[:, kept], unknowns[:, kept]

    strength, variances = z @ np.linalg.solve(ld[:, size:], z), left + (unknowns**2).sum(axis=0)
    widening = 1 + margin * np.max(errors / variances, initial=strength / genotypes.people)
    scales = variances**-0.5
    narrowed = scales / np.sqrt(widening)
    z = (reported.z[:size][kept] - mean) * narrowed
    note = _WIDENED if (widening * variances > _COSTLY * left).any() else ""
    if (np.abs(mean) * (strength - mean**2) * narrowed > 2 * samples * _MOST_BIAS).any():
        note = NOT_LINEAR
    if is_square:
        own = np.flatnonzero(kept)
        matrix = (matrix[np.ix_(own, own)] - loadings.T @ loadings + unknowns.T @ unknowns) * np.outer(scales, scales)
        return GeneScores(kept, z, matrix, note)
    factor = matrix[:size][kept] - loadings.T @ linalg.solve_triangular(root, matrix[size:], lower=True)
    factor = np.hstack([factor, unknowns[unknowns.any(axis=1)].T]) * scales[:, None]
    return GeneScores(kept, z, factor if len(z) > factor.shape[1] else factor @ factor.T, note)
