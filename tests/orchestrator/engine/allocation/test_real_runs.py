"""The allocators with the real driver and estimators."""

import math

import numpy as np
import pytest

import deeptail as dt
from benchmarks.calibration import quadratic_forms, rank_sums, simulated
from deeptail.engine.allocation.registry import ALLOCATORS


def named(hypotheses):
    return {f"{i:03}": hypothesis for i, hypothesis in enumerate(hypotheses)}


@pytest.mark.parametrize("name", ALLOCATORS)
def test_every_allocator_runs_a_scan(name, client):
    hypotheses, p = quadratic_forms(np.array([1e-9, 2e-5, 1e-3, *np.linspace(0.05, 0.2, 7)]))
    results = dt.run(named(hypotheses), allocator=name, budget=200_000, procedures="bh", client=client)
    assert results["draws"].sum() <= 200_000
    assert results["rejected"].values[:, 0].tolist() == (p <= 1e-3).tolist()


@pytest.mark.parametrize("estimator", ["auto", "auto:exact=false", "mc"])
@pytest.mark.parametrize("budget", [2, 500, 40_000, 10**6])
def test_a_budget_holds_with_every_kind_of_hypothesis(estimator, budget, client):
    hypotheses = [
        *quadratic_forms(np.array([1e-20, 0.006]))[0],
        *rank_sums(np.array([1e-9, 0.006]), size=16)[0],
        *simulated(np.array([0.0]))[0],
        dt.AdaptiveSPU([6.0, 5, 1], np.eye(3)),
        dt.Enrichment(np.linspace(5, -1, 200), np.arange(15)),
    ]
    results = dt.run(named(hypotheses), estimator=estimator, budget=budget, client=client)
    assert results["draws"].sum() <= budget
    assert set(results["status"].values) <= {"ok", "bound"}
    signals = results.isel(hypothesis=[0, 2, 4, 5, 6])
    assert (signals["rejected"] | ~signals["settled"]).all()
    assert signals["rejected"].all() or budget < 40_000


@pytest.mark.parametrize(("estimator", "build"), [("mc", simulated), ("ce", quadratic_forms), ("splitting", rank_sums)])
def test_decisions_near_the_threshold_settle_rightly(estimator, build, client):
    hypotheses, p = build(1e-3 * 2 ** np.linspace(-1, 1, 30))
    results = dt.run(named(hypotheses), estimator=estimator, procedures="bonferroni", alpha=0.03, client=client)
    settled, rejected = results["settled"].values[:, 0], results["rejected"].values[:, 0]
    assert settled[np.abs(np.log(p / 1e-3)) > math.log(1.8)].all()
    assert (rejected == (p <= 1e-3))[settled].all()
