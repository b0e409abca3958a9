"""Use each kernel of the built-in scans once, so that its machine code is part of the image."""

from collections.abc import Iterator

import numpy as np

import deeptail as dt
from deeptail_estimators.core.hypothesis import Hypothesis
from deeptail_estimators.methods.routes import Auto, route_of


def hypotheses(rng: np.random.Generator) -> Iterator[Hypothesis]:
    ld = 0.6 ** np.abs(np.arange(12) - np.arange(12)[:, None])
    # Beyond a z of 50, aSPU works in double precision.
    yield from (dt.AdaptiveSPU(z * (ld[3] + ld[9]), ld) for z in (5, 60))
    yield dt.QuadraticForm([3, 2, 1], 100)
    for statistic in ("ks", "mannwhitney", "meandiff", "welch"):
        yield dt.TwoSample(rng.normal(1.5, 1, 30), rng.normal(0, 1, 40), statistic)
    scores = np.sort(rng.normal(size=1000))[::-1]
    yield from (dt.Enrichment(scores, members) for members in (np.arange(0, 200, 10), np.arange(20)))
    rare, dense, noise = 1.0 * (rng.random((2000, 8)) < 0.01), rng.normal(size=(60, 5)), rng.lognormal(size=2000)
    ill = 1.0 * (rng.random(2000) < 0.02 + 0.1 * rare.sum(axis=1))
    for test in ("linear", "quadratic", "skato"):
        yield dt.Association(rare, ill, test=test)
        yield dt.Association(rare, ill, test=test, means=rng.uniform(0.02, 0.05, 2000))
        yield dt.Association(rare, noise + rare.sum(axis=1), test=test)
    yield dt.Association(dense, dense[:, 0] + rng.normal(size=60), test="quadratic")


if __name__ == "__main__":
    for hypothesis in hypotheses(np.random.default_rng(0)):
        routes = [route_of(hypothesis, Auto(exact=exact)) for exact in (True, False)]
        for estimator in {each for route in routes for each in route[:2] if each}:
            dt.estimate(hypothesis, estimator=estimator, draws=2000)
