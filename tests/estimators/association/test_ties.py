import itertools
import math

import numpy as np
import pytest
from scipy import stats

import deeptail as dt
from deeptail_estimators.association import ties
from deeptail_estimators.core.capabilities import Null


def tied(*arguments, **options):
    return Null.of(dt.Association(*arguments, **options)).tied_share()


@pytest.mark.parametrize(("carriers", "hits"), [(1, 0), (1, 1), (30, 0), (30, 1), (300, 4), (30, 5), (8, 8)])
def test_the_share_of_ties_is_that_of_the_hypergeometric_law(carriers, hits):
    people, cases = np.arange(10_000), 100
    law = stats.hypergeom(len(people), cases, carriers)
    p, share = law.sf(hits - 1), law.pmf(hits) / law.sf(hits - 1)
    y = (people < hits) | (people >= len(people) - cases + hits)
    error = math.sqrt(share * (1 - share) / (ties.DRAWS * p)) if p > 0.01 else 0
    assert tied(people < carriers, y, alternative="greater") == pytest.approx(share, abs=3 * error + 1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_the_ties_of_skato_are_those_of_its_least_p_value(seed, monkeypatch):
    monkeypatch.setattr(ties, "FEWEST_HITS", math.inf)
    rng = np.random.default_rng(seed)
    x = rng.binomial(1, 0.25, (12, 3))
    ys = np.array([np.isin(np.arange(12), cases) for cases in itertools.combinations(range(12), 3)])
    scores = 4 * ys @ x - x.sum(axis=0)
    values = [
        (100 - rho) * (scores**2).sum(axis=1) + rho * scores.sum(axis=1) ** 2 for rho in (0, 1, 4, 9, 25, 50, 100)
    ]
    least = np.min([stats.rankdata(-row, "max") for row in values], axis=0)
    for observed in rng.choice(len(ys), 8):
        share = (least == least[observed]).sum() / (least <= least[observed]).sum()
        assert tied(x, ys[observed], test="skato") == pytest.approx(share)


def test_a_continuous_trait_has_no_ties():
    rng = np.random.default_rng(0)
    assert tied(rng.random(2000) < 0.01, rng.lognormal(size=2000)) == 0
