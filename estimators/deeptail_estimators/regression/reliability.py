"""Where the normal null of a score test fails.

A variant's score is a sum of residuals over its carriers. With few carriers it keeps the shape of the trait, and a rare
or skewed trait then gives far heavier tails than a normal. This module estimates the factor by which the true tail
exceeds the normal one at the scan's threshold. It uses the genotypes and the residuals' distribution, never their
pairing, so leaving rows out by it does not bias the others.

When residuals are permuted over n people, the standardised score z_j has the cumulants

    κ3 = skew(r)·skew(g_j) / sqrt(n)        κ4 = kurtosis(r)·kurtosis(g_j) / n        (both kurtoses in excess)

Among the normal draws that reach the threshold, z_j has some variance 1 + v_j. The mean of the Edgeworth terms over
those draws gives the logarithm of the factor, Σ_j κ4·v_j²/8 + 5·κ3²·v_j³/24. One carrier with an outlying residual is
beyond any such series, and gets a term of its own.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from deeptail_estimators.core.factors import eigenvalues_of, thin_factor, weighted_block
from deeptail_estimators.regression.dosages import DosageCounts
from deeptail_estimators.regression.forecast import Cumulants, Threshold, cumulants, tilt_to
from deeptail_estimators.regression.spectra import without_rounding

# A row is marked beyond this estimated factor. The series overstates it: permutations show about 2 here.
TOLERATED = 3.0
COMMON = 0.05
OVERFITTED = "the normal null fails with so many covariates or strata for so few samples; start a new run with {}"


@dataclass(frozen=True)
class TraitShape:
    people: int
    skew: float
    kurtosis: float
    outliers: np.ndarray  # typical squares of the standardised residuals that no normal sample would hold
    outlier_counts: np.ndarray

    @classmethod
    def of(cls, residual: np.ndarray) -> "TraitShape":
        """What a normal sample could show by chance is taken as 0, so a normal trait is never marked."""
        people = len(residual)
        r = (residual - residual.mean()) / residual.std()
        skew, kurtosis = float(np.mean(r**3)), float(np.mean(r**4)) - 3
        squares = np.sort(r[np.abs(r) > -special.ndtri(1e-4 / people)] ** 2)
        bins = np.floor(4 * np.log2(squares))
        _, starts, counts = np.unique(bins, return_index=True, return_counts=True)
        return cls(
            people,
            skew if abs(skew) > 4.5 * math.sqrt(6 / people) else 0.0,
            kurtosis if kurtosis > 7 * math.sqrt(24 / people) else 0.0,
            squares[starts + counts // 2],
            counts,
        )

    @property
    def is_normal(self) -> bool:
        return not (self.skew or self.kurtosis or self.outliers.size)


@dataclass(frozen=True)
class Inflation:
    """Logarithms of the factor by which the true tail exceeds the normal one."""

    rare: float  # through the variants with a MAF under 5%
    total: float
    reached: bool  # whether the observed scores are near enough to the threshold for it to matter


def inflation(
    shape: TraitShape,
    counts: np.ndarray,
    scores: np.ndarray,
    covariance: np.ndarray,
    eigenvalues: np.ndarray,
    level: float,
    *,
    largest: bool,
    left: np.ndarray | float = 1.0,
) -> Inflation:
    """For Σ scores² at the tail probability `level`, and with `largest` for the largest standardised score as well.

    A variant of which other variants leave only the share `left` acts as one that is so much rarer.
    """
    own = cumulants(counts, shape.people, shape.skew, shape.kurtosis, left)
    rare = DosageCounts(counts).mean * left < 2 * COMMON
    skew2, kurtosis = own.third**2, own.fourth
    variances = covariance.diagonal()
    tilt = tilt_to(eigenvalues, level)
    tilted = eigenvalues / (1 - tilt * eigenvalues)
    gains = _gains(covariance, tilt)
    # Variants in perfect LD are one variable, and must count once.
    shares = variances / np.einsum("ij,ij,j->i", covariance, covariance, 1 / variances)
    # The draws lie on the threshold, not spread about it, which shrinks their higher moments as on a sphere.
    freedom = tilted.sum() ** 2 / (tilted @ tilted)
    fourth, sixth = freedom / (freedom + 2), freedom**2 / ((freedom + 2) * (freedom + 4))
    terms = shares * (fourth * kurtosis * gains**2 / 8 + _both_tails(sixth * 5 * skew2 * gains**3 / 24))
    terms += shares * _outlier_terms(shape, own, gains / (2 + 2 * gains), level)
    found = [float(terms[rare].sum()), float(terms.sum())]
    reached = bool(scores @ scores >= tilted.sum())
    if largest:
        each = level / shares.sum()
        gain = special.ndtri(each / 2) ** 2 - 1
        terms = kurtosis * gain**2 / 24 + _both_tails(skew2 * gain**3 / 72)
        terms += np.log1p(_outlier_terms(shape, own, np.full(len(terms), 0.5), each))
        for i, kept in enumerate((rare, True)):
            found[i] = max(found[i], float(special.logsumexp(terms * kept, b=shares / shares.sum())))
        reached = reached or bool((scores**2 / variances).max() > gain)
    return Inflation(found[0], found[1], reached)


def inflation_of(
    shape: TraitShape,
    counts: np.ndarray,
    scores: np.ndarray,
    covariance: np.ndarray,
    weights: np.ndarray,
    test: str,
    level: float,
    left: np.ndarray | float = 1.0,
) -> Inflation:
    """For ``linear``, ``quadratic`` or ``skato`` of unweighted scores: the worst of B² and Q in any block."""
    found = [Inflation(0.0, 0.0, False)]
    for row in np.atleast_2d(weights) * (covariance.diagonal() > 0):
        if not len(kept := np.flatnonzero(row)):
            continue
        block = shape, counts[kept], (scores * row)[kept], weighted_block(covariance, kept, row[kept])
        own = np.broadcast_to(left, len(row))[kept]
        if test != "quadratic" and block[3].sum() > 1e-11 * block[3].trace():
            found.append(_inflation_of_sum(*block, level, own))
        if test != "linear":
            found.append(
                inflation(*block, without_rounding(eigenvalues_of(block[3].copy())), level, largest=False, left=own)
            )
    return Inflation(max(f.rare for f in found), max(f.total for f in found), any(f.reached for f in found))


def leverage(variances: np.ndarray, basis: np.ndarray) -> float:
    """The share by which a logistic model's covariates shrink its variances, in drawing the chances to the outcomes."""
    return float(np.einsum("ij,ij->", basis, basis) / variances.sum()) - 1 / len(variances)


def overfits(variances: np.ndarray, basis: np.ndarray, level: float) -> bool:
    """Whether that alone makes the normal null of a logistic model fail at the tail probability `level`."""
    return leverage(variances, basis) * special.ndtri(level / 2) ** 2 / 2 > math.log(TOLERATED)


def _inflation_of_sum(
    shape: TraitShape, counts: np.ndarray, scores: np.ndarray, covariance: np.ndarray, level: float, left: np.ndarray
) -> Inflation:
    threshold = Threshold.of_sum(covariance.diagonal(), covariance.sum(axis=1), level)
    every, found = cumulants(counts, shape.people, shape.skew, shape.kurtosis, left).adjust_for_ld(covariance), []
    for kept in (DosageCounts(counts).mean * left < 2 * COMMON, True):
        own = Cumulants(*(column * kept for column in every))
        added = sum(threshold.skew_and_kurtosis(own)) + threshold.outliers(own, shape.outliers, shape.outlier_counts)
        # This series gives the factor less 1, and does not overstate it, so a factor of 2 is put at `TOLERATED`.
        found.append(added * math.log(TOLERATED))
    return Inflation(found[0], found[1], bool(scores.sum() ** 2 > threshold.axes[0] * covariance.sum()))


def _both_tails(term: np.ndarray) -> np.ndarray:
    """Skew multiplies one tail by exp(x) and the other by exp(−x). The series has only x²/2 of log cosh x."""
    x = np.sqrt(2 * term)
    return np.logaddexp(x, -x) - math.log(2)


def _outlier_terms(shape: TraitShape, own: Cumulants, rates: np.ndarray, level: float) -> np.ndarray:
    """What carriers with outlying residuals add, where z_j² larger by x makes the tail exp(rate·x) times as likely."""
    exponents = np.minimum(np.outer(rates * own.carrier, shape.outliers), -math.log(level))
    beyond_series = np.expm1(exponents) - exponents - exponents**2 / 2
    return own.carriers * (beyond_series @ shape.outlier_counts)


def _gains(covariance: np.ndarray, tilt: float) -> np.ndarray:
    """Each v_j. The tilt t turns the covariance C into C + t·C(I − tC)⁻¹C, whose diagonal takes one more matrix."""
    if (factor := thin_factor(covariance)) is not None:
        gram = factor.T @ factor
        added = np.einsum("ij,ij->i", factor @ np.linalg.solve(np.eye(len(gram)) - tilt * gram, gram), factor)
        return tilt * added / covariance.diagonal()
    matrix = covariance * -tilt
    matrix.flat[:: len(matrix) + 1] += 1
    root = linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    parts = [
        (linalg.solve_triangular(root, covariance[start : start + 256].T, lower=True, check_finite=False) ** 2).sum(0)
        for start in range(0, len(root), 256)
    ]
    return tilt * np.concatenate(parts) / covariance.diagonal()
