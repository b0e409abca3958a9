import numpy as np
import pytest

from deeptail_estimators.regression.dosages import DosageCounts
from deeptail_storage.genotypes.source import Moments


@pytest.mark.parametrize("whole", [True, False])
def test_the_counts_that_genotype_readers_make_give_the_dosages_mean_and_scatter(whole):
    dosages = np.random.default_rng(0).uniform(-0.5, 2.5, (4, 50)).clip(0, 2).round(0 if whole else 2)
    dosages[0, :5] = np.nan
    counts = DosageCounts(Moments.concatenate([Moments.of(dosages)]).counts)
    assert counts.mean == pytest.approx(np.nanmean(dosages, axis=1))
    assert counts.scatter == pytest.approx(np.nanvar(dosages, axis=1) * [45, 50, 50, 50])
    assert counts.is_whole.tolist() == [whole] * 4
