"""The strata within which a trait is shuffled."""

import warnings

import numpy as np

from deeptail.scans.common import Reading
from deeptail_storage.errors import InputError
from deeptail_storage.messages import Caution, count_of, examples
from deeptail_storage.samples.table import Column

# A model with more strata than this is fitted only where something needs it.
_MANY = 100
# With no more samples than this to a label, a logistic model overfits.
_FEW_EACH = 10
# The least mean size of the strata that are made of covariates.
_FEWEST_CROSSED = 4
# Strata are built from the covariates with so many people, or cases, for each, up to a number. None is under the last.
_PEOPLE_EACH, _CASES_EACH, _MOST_CLUSTERS, _SMALLEST_CLUSTER = 300, 40, 16, 80
# A quantitative trait's strata may be smaller, since they need no cases.
_SMALLEST_QUANTITATIVE = 30
_CLUSTERED_PEOPLE = 20_000


def most_levels(samples: int) -> float:
    """The most levels that a categorical covariate may have in a model of so many samples."""
    return max(min(samples / 2, 1000), 2)


def number_strata(
    column: Column, chosen: np.ndarray, y: np.ndarray, unlabelled: int, binary: bool, log: Reading
) -> np.ndarray:
    """Number the stratum of each `chosen` sample from 0, and warn of the samples that can count in no test."""
    labels, numbers, people = np.unique(column.values[chosen], return_inverse=True, return_counts=True)
    least, most = np.full(len(labels), np.inf), np.full(len(labels), -np.inf)
    np.minimum.at(least, numbers, y)
    np.maximum.at(most, numbers, y)
    if not (varies := least < most).any():
        raise InputError(
            f"{column.source}: the trait does not vary within any of the {len(labels):,} strata of {column.name}, so "
            "nothing can be shuffled; give --strata a column of groups that each hold different values of the trait"
        )
    if unlabelled:
        log(Caution(f"{column.name} is missing for {count_of(unlabelled, 'sample')}, which no test can use"))
    flat = ~varies & (people > 1)
    kinds = {"no cases": flat & (most == 0), "no controls": flat & (most == 1)} if binary else {"one value": flat}
    for kind, which in {"one sample": people == 1, **kinds}.items():
        if which.any():
            log(
                Caution(
                    f"{column.name} has {count_of(int(which.sum()), 'stratum', 'strata')} with {kind}, so no test "
                    f"can use {count_of(int(people[which].sum()), 'sample')}; merge each with a stratum like it",
                    private=examples(labels[which]),
                )
            )
    log.source("strata", None, numbers)
    return numbers.astype(np.int32)


def matched_sets(covariates: list[Column], chosen: np.ndarray, log: Reading) -> Column | None:
    """The covariate with the most labels, if each has so few samples that it is better taken as the strata."""
    samples = int(chosen.sum())
    levels = [(len(set(column.values[chosen])), column) for column in covariates if column.is_text]
    count, column = max(levels, key=lambda pair: pair[0], default=(0, None))
    if column is None or not 2 * count <= samples <= _FEW_EACH * count or count < 3:
        return None
    log(f"Strata: {column.name}, whose {count:,} labels are too many for a covariate of {samples:,} samples")
    return column


def cross_covariates(covariates: list[Column], chosen: np.ndarray, log: Reading) -> tuple[np.ndarray, str | None]:
    """Cross the categorical and binary covariates into strata, while those stay large. Returns them and their name."""
    numbers = np.zeros(int(chosen.sum()), np.int32)
    names: list[str] = []
    for column in covariates:
        levels, codes = np.unique(column.values[chosen], return_inverse=True)
        finer = np.unique(numbers * len(levels) + codes, return_inverse=True)[1]
        if (column.is_text or len(levels) == 2) and numbers.max() < finer.max() < len(numbers) / _FEWEST_CROSSED:
            numbers, names = finer.astype(np.int32), [*names, column.name]
    if names:
        log(f"Strata: the {numbers.max() + 1:,} of {' × '.join(names)}")
    return numbers, " × ".join(names) or None


def cluster_people(design: np.ndarray, strata: np.ndarray, cases: np.ndarray | None, log: Reading) -> np.ndarray:
    """Split the `strata` into clusters of people with like covariates, by k-means on the orthonormal `design`.

    A trait's variance and skew, and allele frequencies, may then go with the covariates. The clusters depend on no seed
    of the user's, and on the trait only through its number of `cases`.
    """
    from scipy.cluster import vq

    numbers, count = np.zeros(len(strata), np.int32), 0
    smallest = _SMALLEST_QUANTITATIVE if cases is None else _SMALLEST_CLUSTER
    for people in np.split(np.argsort(strata, kind="stable"), np.cumsum(np.bincount(strata))[:-1]):
        rarer = np.inf if cases is None else min(cases[people].sum(), len(people) - cases[people].sum())
        wanted = int(min(len(people) / _PEOPLE_EACH, rarer / _CASES_EACH, _MOST_CLUSTERS * len(people) / len(strata)))
        labels = np.zeros(len(people), np.int32)
        if wanted > 1:
            points = np.round(design[people] * np.sqrt(len(strata)), 6)
            sample = points[:: -(-len(people) // _CLUSTERED_PEOPLE)]
            if len(centres := np.unique(sample, axis=0)) > wanted:
                with warnings.catch_warnings(action="ignore"):  # of a cluster that runs empty
                    centres = vq.kmeans2(sample, wanted, 25, minit="++", seed=0)[0]
            labels = vq.vq(points, centres)[0]
            if (is_large := np.bincount(labels, minlength=len(centres)) >= smallest).any():
                labels = vq.vq(points, centres[is_large])[0]
        numbers[people] = count + np.unique(labels, return_inverse=True)[1]
        count = int(numbers[people].max()) + 1
    if count > strata.max() + 1:
        log(f"Strata: {count:,} of people with like covariates, within which the trait is shuffled")
    return numbers


def fit_in_a_model(strata: np.ndarray) -> bool:
    """Whether the strata are few and large enough for a coefficient each, even if the null model gives them none."""
    return strata.max() < min(most_levels(len(strata)), len(strata) / _FEW_EACH)


def with_strata(design: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """Extend an orthonormal `design` so that it spans the strata."""
    indicators = (strata[:, None] == np.arange(strata.max() + 1)) / np.sqrt(np.bincount(strata))
    for _ in range(2):  # the second pass removes what rounding left of the first
        indicators -= design @ (design.T @ indicators)
    lengths, axes = np.linalg.eigh(indicators.T @ indicators)
    kept = lengths > 1e-10
    return np.hstack([design, indicators @ (axes[:, kept] / np.sqrt(lengths[kept]))])


def are_too_many_to_model(
    column: Column,
    numbers: np.ndarray,
    covariates: list[Column],
    chosen: np.ndarray,
    binary: bool,
    may_shuffle: bool,
    log: Reading,
) -> bool:
    """Whether the strata are too many or too small to be covariates of a model, as matched sets are."""
    _, first = np.unique(numbers, return_index=True)
    too_many = len(first) > most_levels(len(numbers))
    varying = any((c.values[chosen] != c.values[chosen][first][numbers]).any() for c in covariates)
    are_small = binary and len(first) > 1 and len(numbers) <= _FEW_EACH * len(first)
    if may_shuffle and (too_many or are_small or (len(first) > _MANY and not varying)):
        log(f"Strata: {len(first):,} of {column.name}, too many for a model, so rows are permuted and show no effect")
        return True
    if too_many:
        raise InputError(
            f"{column.source}: {column.name} has {len(first):,} strata among {len(numbers):,} samples, too many for a "
            "model of the trait; merge them, or use --null auto"
        )
    return False
