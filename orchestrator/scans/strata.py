"""The strata within which a trait is shuffled."""

import numpy as np

from deeptail.scans.common import Reading
from deeptail.storage.errors import InputError
from deeptail.storage.readers.samples import Column
from deeptail.storage.readers.wording import Caution, counted, examples

# A model with more strata than this is fitted only where something needs it.
_MANY = 100


def most_levels(samples: int) -> float:
    """Of a covariate of labels."""
    return max(min(samples / 2, 1000), 2)


def numbered_strata(
    column: Column, chosen: np.ndarray, y: np.ndarray, unlabelled: int, binary: bool, log: Reading
) -> np.ndarray:
    """The stratum of each `chosen` sample, from 0. Warns of the samples that can count in no test."""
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
        log(Caution(f"{column.name} is missing for {counted(unlabelled, 'sample')}, which no test can use"))
    flat = ~varies & (people > 1)
    kinds = {"no cases": flat & (most == 0), "no controls": flat & (most == 1)} if binary else {"one value": flat}
    for kind, which in {"one sample": people == 1, **kinds}.items():
        if which.any():
            log(
                Caution(
                    f"{column.name} has {counted(int(which.sum()), 'stratum', 'strata')} with {kind} "
                    f"({examples(labels[which])}), so no test can use {counted(int(people[which].sum()), 'sample')}; "
                    "merge each with a stratum like it"
                )
            )
    log.source("strata", None, numbers)
    return numbers.astype(np.int32)


def stay_out_of_the_model(
    column: Column, numbers: np.ndarray, covariates: list[Column], chosen: np.ndarray, may_shuffle: bool, log: Reading
) -> bool:
    """Whether they are many, as matched sets are, and shuffling within them is all the adjustment that is asked for."""
    _, first = np.unique(numbers, return_index=True)
    if len(first) <= min(_MANY, most := most_levels(len(numbers))):
        return False
    varying = [c.name for c in covariates if (c.values[chosen] != c.values[chosen][first][numbers]).any()]
    if may_shuffle and not varying:
        log(f"Strata: {len(first):,} of {column.name}, too many for a model, so rows are permuted and show no effect")
        return True
    if len(first) > most:
        needs = [f"leave out {examples(varying)}"] * bool(varying) + ["use --null auto without aspu"] * (
            not may_shuffle
        )
        raise InputError(
            f"{column.source}: {column.name} has {len(first):,} strata among {len(numbers):,} samples, too many for a "
            f"model of the trait; merge them, or {' and '.join(needs)}"
        )
    return False
