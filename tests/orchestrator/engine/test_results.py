import math

import numpy as np

import deeptail as dt


def test_the_statistic_of_aspu_is_that_of_the_winning_power(client):
    scores = {"spread": [2.0] * 9, "single": [-6.5] + [0.0] * 8, "mild": [0.7] * 9}
    results = dt.run({name: dt.AdaptiveSPU(z, np.eye(9), (1, math.inf)) for name, z in scores.items()}, client=client)
    shown = results.sel(hypothesis=list(scores))
    np.testing.assert_array_equal(shown.best_power, [1, math.inf, 1])
    np.testing.assert_allclose(shown.statistic, [18, 6.5, 6.3])
