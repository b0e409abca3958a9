"""A user's hypotheses, one for each capability, against the binomial tail."""

import math

import numpy as np
import pytest
from scipy import stats

import deeptail as dt
from deeptail.extend import Countable, Drawable, Hypothesis, Splittable, Tiltable

CHANCE = 0.2


class Carriers(Hypothesis):
    def __init__(self, size, observed):
        self.size, self.statistic = size, observed


class Drawn(Carriers, Drawable):
    def count_hits(self, draws, rng):
        return np.count_nonzero(rng.binomial(self.size, CHANCE, draws) >= self.statistic)


class Counted(Carriers, Countable):
    def exact_log_p(self):
        counts = range(self.statistic, self.size + 1)
        return math.log(sum(math.comb(self.size, k) * CHANCE**k * (1 - CHANCE) ** (self.size - k) for k in counts))


class Tilted(Carriers, Tiltable):
    def log_weights(self, draws, rng):
        null, proposal = stats.binom(self.size, CHANCE), stats.binom(self.size, self.statistic / self.size)
        counts = proposal.rvs(draws, random_state=rng)
        return np.where(counts >= self.statistic, null.logpmf(counts) - proposal.logpmf(counts), -np.inf)


class Split(Carriers, Splittable):
    def states(self, count, rng):
        return rng.random((count, self.size)) < CHANCE

    def scores(self, states):
        return states.sum(axis=1)

    def moved(self, states, rng):
        return np.where(rng.random(states.shape) < 0.1, self.states(len(states), rng), states)


class DrawnAndTilted(Drawn, Tilted):
    pass


@pytest.mark.parametrize(
    ("hypothesis", "estimator"),
    [
        (Drawn(40, 14), "mc"),
        (Counted(400, 300), "exact"),
        (Tilted(400, 300), "tilt"),
        (Tilted(40, 12), "tilt"),
        (Split(30, 7), "mc"),
        (Split(30, 20), "splitting"),
        (DrawnAndTilted(400, 85), "mc"),
        (DrawnAndTilted(400, 200), "tilt"),
    ],
)
def test_auto_takes_what_a_hypothesis_offers_and_finds_its_p(hypothesis, estimator):
    found = dt.estimate(hypothesis, precision=0.1)
    exact = stats.binom.logsf(hypothesis.statistic - 1, hypothesis.size, CHANCE) / math.log(10)
    assert (found.estimator, found.status) == (estimator, "ok")
    assert found.log10_p_se <= 0.1 / math.log(10)
    assert found.log10_p == pytest.approx(exact, abs=4 * found.log10_p_se + 1e-9)


@pytest.mark.parametrize(
    ("base", "method", "answer", "complaint"),
    [
        (Drawn, "count_hits", lambda n, rng: n + 1, "gave 1001; return one whole number"),
        (Drawn, "count_hits", lambda n, rng: 0.25, "gave 0.25"),
        (Drawn, "count_hits", lambda n, rng: rng.random(n) < 0.5, r"an array of shape \(1000,\)"),
        (Counted, "exact_log_p", lambda: 0.03, "return the natural logarithm"),
        (Counted, "exact_log_p", lambda: math.nan, "gave nan"),
        (Tilted, "log_weights", lambda n, rng: np.zeros(n // 2), "one logarithm for each draw"),
        (Tilted, "log_weights", lambda n, rng: np.full(n, np.nan), "NaN or inf"),
        (Split, "scores", lambda states: states.sum(), "a number for each"),
        (Split, "scores", lambda states: np.full(len(states), np.nan), "no NaN"),
    ],
)
def test_a_wrong_answer_is_named(base, method, answer, complaint):
    with pytest.raises(ValueError, match=complaint):
        dt.estimate(type("Wrong", (base,), {method: staticmethod(answer)})(30, 20))


def test_a_missing_capability_is_named():
    with pytest.raises(ValueError, match="no estimator can take this Carriers"):
        dt.estimate(Carriers(30, 20))
    with pytest.raises(ValueError, match="tilt does not fit this Drawn: it takes hypotheses with a tilted proposal"):
        dt.estimate(Drawn(30, 20), estimator="tilt")
    with pytest.raises(ValueError, match="statistic is nan"):
        dt.estimate(Split(30, math.nan))
