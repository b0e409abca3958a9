"""Scans of null cohorts that mix admixture, batches, skew, rare diseases, missing calls and families."""

from itertools import count

import pandas as pd
import pytest
from scipy import stats

from tests.null_cohorts import LEVELS, describe, make_cohort, scan_cohort, totals

ROWS = 20_000
CHANCE = 0.002  # that a share which is just at its limit fails one comparison
FEATURES = ["test", "many", "incomplete", "ancestry", "batches", "families", "missing", "disease", "variance", "skew"]


@pytest.fixture(scope="module", params=[0, 1], ids=["quantitative", "binary"])
def rows(request, client):
    found = []
    for seed in count(request.param, 2):
        found.append(scan_cohort(make_cohort(seed), client=client).assign(seed=seed))
        if sum(map(len, found)) >= ROWS:
            return pd.concat(found, ignore_index=True)


def limits(rows, share, chance=CHANCE):
    """The fewest and the most small p-values that chance allows, if they are truly this share of the rows.

    Genes are independent, but a gene's rows come in a clump. So the count is taken as a Poisson count of clumps, whose
    size gives it the right variance. That size is from 1 to 3, and is measured under 0.01.
    """
    hits = (rows["p"] <= 0.01).groupby([rows["seed"], rows["unit"]]).sum()
    clump = max((hits**2).sum() / max(hits.sum(), 1), 1)
    return clump * stats.poisson(share * len(rows) / clump).ppf([chance, 1 - chance])


def test_every_row_is_ok(rows, show):
    for line in totals(rows):
        show(line)
    others = rows[rows["status"] != "ok"]
    assert others.empty, others[["seed", "unit", "test", "status", "note"]].to_string(max_rows=20)


def test_small_p_values_are_sharp_enough_to_be_counted(rows):
    """Three hits in 1,000 draws have an error of 0.25 in log10 p, and cannot be told from 0.001."""
    near = rows[rows["p"].between(0.0005, 0.002)]
    assert near["log10_p_se"].median() < 0.1


@pytest.mark.parametrize("level", LEVELS)
def test_small_p_values_are_at_most_1_3_times_as_common_as_nominal(rows, level):
    assert (rows["p"] <= level).sum() <= limits(rows, 1.3 * level)[1], describe(rows)


@pytest.mark.parametrize("level", LEVELS)
def test_no_feature_hides_an_excess_among_the_other_rows(rows, level):
    parts = {f"{name}={value}": part for name in FEATURES if name in rows for value, part in rows.groupby(name)}
    excess = [
        f"{name}: {describe(part)}"
        for name, part in parts.items()
        if (part["p"] <= level).sum() > limits(part, 1.3 * level, CHANCE / len(parts))[1]
    ]
    assert not excess, "\n".join(excess)


@pytest.mark.parametrize("level", [0.05, *LEVELS])
def test_with_many_carriers_small_p_values_are_at_least_half_as_common_as_nominal(rows, level):
    """So few rows are expected under 0.001 that chance allows none. The higher levels catch a cautious null."""
    many = rows[rows["many"]]
    assert len(many) > ROWS / 3
    assert (many["p"] <= level).sum() >= limits(many, 0.5 * level)[0], describe(many)
