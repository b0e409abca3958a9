"""The correlations of a panel's variants, and whether z-scores fit them."""

from collections.abc import Iterable

import numpy as np

from deeptail_storage.genotypes import genome
from deeptail_storage.genotypes.source import GenotypeSource, Moments, Variants, centred

_BLOCK_CELLS = 1 << 22
# As in GCTA's COJO: variants further apart are taken as independent, and one that is explained further is left out.
REACH, MOST_EXPLAINED = 10_000_000, 0.9
ALL_EXPLAINED = "the variants of --condition explain every variant"


def near(places: np.ndarray, chromosomes: np.ndarray, centres: Iterable[int], reach: int) -> np.ndarray:
    """For each of the `centres`, mark the variants within `reach` bases, or without positions its whole chromosome."""
    codes, unplaced = genome.chromosome_of(places), places == 0
    return np.array(
        [
            np.where(
                unplaced | unplaced[one],
                chromosomes == chromosomes[one],
                (codes == codes[one]) & (np.abs(places - places[one]) <= reach),
            )
            for one in centres
        ]
    )


def unit_dosages(genotypes: GenotypeSource, variants: Variants, moments: Moments) -> np.ndarray:
    """Centred dosages in rows of length 1, whose products are the correlations."""
    factor, means = np.empty((len(variants), genotypes.people)), moments.mean[:, None]
    for start in range(0, len(variants), 256):
        part = slice(start, start + 256)
        factor[part] = centred(genotypes.dense(variants[part], np.arange(genotypes.people)), means[part])
    factor /= np.sqrt(moments.scatter)[:, None]
    return factor


def correlations(genotypes: GenotypeSource, variants: Variants, moments: Moments) -> np.ndarray:
    """The correlations of the minor alleles' dosages, with missing calls at their variant's mean.

    Hard calls and the marks of missing calls are whole numbers, so their products are exact in single precision. Only
    the matrix of products is centred and scaled, in double precision, which other dosages have throughout.
    """
    size, people = len(variants), genotypes.people
    called, sums = moments.called, moments.total
    precision = np.float32 if moments.is_whole.all() else np.float64
    gappy = np.flatnonzero(called < people - 0.5)
    for start, block in enumerate(genotypes.blocks(variants, np.arange(people), max(_BLOCK_CELLS // size, 512))):
        block = block.astype(precision, copy=False)
        if gappy.size:
            dosages, block = block, np.empty((size + gappy.size, block.shape[1]), precision)
            np.fmax(dosages, 0, out=block[:size])
            block[size:] = np.isnan(dosages)[gappy]
        if start == 0:
            products = (block @ block.T).astype(np.float64)
        else:
            products += block @ block.T
    if gappy.size:
        means = sums[gappy] / called[gappy]
        products[gappy] += means[:, None] * products[size:]
        products[:size, gappy] += products[:size, size:] * means
        products = products[:size, :size].copy()
        sums[gappy] = means * people
    products *= people
    products -= sums[:, None] * sums
    scales = products.diagonal() ** -0.5
    products *= scales[:, None] * scales
    return products


def correlations_with(genotypes: GenotypeSource, variants: Variants, moments: Moments, one: int) -> np.ndarray:
    """The correlations of variant number `one` with all the variants."""
    products, people = np.zeros(len(variants)), np.arange(genotypes.people)
    for block in genotypes.blocks(variants, people, max(_BLOCK_CELLS // len(variants), 512)):
        values = centred(block, moments.mean[:, None])
        products += values @ values[one]
    return products / np.sqrt(moments.scatter * products[one])


def contradiction(z: np.ndarray, signed: np.ndarray, people: int, matrix: np.ndarray) -> str:
    """A note if two variants in strong LD have z-scores that no true effect could set so far apart.

    `matrix` holds the correlations or, if it is not square, is a factor of them.

    With correlation r > 0, z_i − z_j has the standard deviation d = sqrt(2 − 2r), and a true effect of size m anywhere
    moves it by at most d·m. The allowance is d·(5 + the largest |z|), with r lessened by what the panel may overstate,
    and at least 3, for unequal sample sizes. Only pairs are judged, so a singular LD matrix is no sign of anything.
    """
    sizes = np.abs(z)
    strong = np.flatnonzero(sizes > 1.5)
    if not strong.size:
        return ""
    if strong.size > 256:
        strong = strong[np.argsort(-sizes[strong], kind="stable")[:256]]
    ld = matrix[strong] if matrix.shape[0] == matrix.shape[1] else matrix[strong] @ matrix.T
    rows, j = np.nonzero(np.abs(ld) > 0.8)
    i, r = strong[rows], ld[rows, j]
    gaps = np.abs(z[i] - np.sign(r) * z[j])
    if gaps.max() <= 3:
        return ""
    gaps = np.where(signed[i] & signed[j], gaps, np.abs(sizes[i] - sizes[j]))
    allowed = np.sqrt(2 - 2 * np.abs(r) + 0.02 + 6 / people) * (5 + sizes.max())
    excess = gaps / np.maximum(allowed, 3)
    if excess.max() <= 1:
        return ""
    worst = excess.argmax()
    return (
        f"z contradicts LD: two variants with r = {r[worst]:.2f} have z = {z[i[worst]]:.1f} and {z[j[worst]]:.1f}; "
        "check the alleles and that the panel fits the study"
    )
