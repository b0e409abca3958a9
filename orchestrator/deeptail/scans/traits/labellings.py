"""The least p-value that a design allows, and the warning that it is too large for any discovery."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from deeptail.scans.common import Reading
from deeptail_storage.messages import Caution, count_of


class LeastP(NamedTuple):
    """The smallest p-value that permuting the labels can give."""

    log_p: float
    design: str  # as in "with 3 samples against 3"


def two_groups(people: np.ndarray, cases: np.ndarray, *, mirrored: bool, by_ranks: bool = False) -> LeastP:
    """The least p-value of two groups, from the samples and cases of each stratum. A `mirrored` test is two-sided."""
    controls = people - cases
    used = (cases > 0) & (controls > 0)
    log_p = -float((special.gammaln(people + 1) - special.gammaln(cases + 1) - special.gammaln(controls + 1)).sum())
    # Full separation in the other direction is as extreme in equal groups, and for KS and ranks without ties.
    log_p += math.log(2) * (mirrored and ((by_ranks and len(people) == 1) or (cases == controls)[used].all()))
    if len(people) > 1 and (people[used] == 2).all():
        return LeastP(log_p, count_of(int(used.sum()), "pair"))
    within = f" in {count_of(int(used.sum()), 'stratum', 'strata')}" * (len(people) > 1)
    return LeastP(log_p, f"{int(cases[used].sum())} samples against {int(controls[used].sum())}{within}")


def any_labels(labels: np.ndarray, strata: np.ndarray, equals: float = 1) -> LeastP:
    """The least p-value for labels of any kind, where `equals` labellings always give the same statistic."""
    _, counts = np.unique(np.c_[strata, labels], axis=0, return_counts=True)
    log_p = float(special.gammaln(counts + 1).sum() - special.gammaln(np.bincount(strata) + 1).sum())
    within = f" in {strata.max() + 1:,} strata" * bool(strata.any())
    return LeastP(min(log_p + math.log(equals), 0), f"these {len(labels):,} samples{within}")


def warn_of_few_labellings(least: LeastP, tests: int, log: Reading) -> None:
    smallest = math.exp(least.log_p)
    # BH rejects k rows only if their p-values are under 0.05 k / tests.
    needed = math.ceil(smallest * tests / 0.05 - 1e-9)
    if needed <= 1:
        return
    bonferroni = f"none can reach the Bonferroni threshold of 0.05 / {tests:,} = {0.05 / tests:.2g}"
    if needed > tests:
        outcome = "no procedure can reject at 0.05; add samples"
    elif needed > tests / 10:
        outcome = f"{bonferroni}, and no procedure can reject unless {needed:,} rows are under 0.05; add samples"
    else:
        outcome = (
            f"{bonferroni}; add samples, or go by the false discovery rate (bh), which can reject {needed:,} rows "
            "or more but no fewer"
        )
    log(Caution(f"with {least.design}, no p-value can be under {smallest:.2g}, so {outcome}"))
