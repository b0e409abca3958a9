"""The intervals of aSPU under a shuffled trait cover exact p-values."""

import numpy as np

from deeptail_estimators.methods.splitting import Splitting
from tests.estimators.aspu.shuffled_answers import random_study


def test_intervals_of_splitting_cover_the_exact_p_value():
    errors, covered = [], []
    for seed in range(200, 300):
        rng, log_p = np.random.default_rng(seed), 0
        while not -40 < log_p < -12:
            hypothesis, log_p = random_study(("rare", "common", "ld", "odds", "skewed")[seed % 5], rng)
        found = Splitting().run(hypothesis, 16, rng).summary()
        errors.append(found.log_p[0] - log_p)
        covered.append(found.low[0] <= log_p <= found.high[0])
    assert sum(covered) >= 88  # three standard errors under 95
    assert abs(np.mean(errors)) < 0.15
