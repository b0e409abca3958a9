import numpy as np
import pytest
from distributed import Client, LocalCluster

import deeptail as dt
from tests import answers, cases

SPREAD = np.arange(20) * 4 + 0.5, np.arange(181.0)


def known_for(estimator):
    if estimator.startswith("ce"):
        ratio = cases.Case("ratio", dt.NormalRatio((0, 0), (1, 1), 1e8), -8 - np.log10(np.pi))
        return [*cases.quadratic_cases(3, (4, 10)), ratio, cases.Case("certain", dt.QuadraticForm([1], 0), 0)]
    if estimator.startswith("imp"):
        return list(cases.aspu_cases(3, (4, 7)))
    return [cases.Case("ks", dt.TwoSample(*SPREAD), answers.ks_tail(*SPREAD))]


@pytest.fixture(scope="module")
def client():
    """A worker in this process, which has the kernels loaded already."""
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize("budget", [None, 3_000_000])
@pytest.mark.parametrize("estimator", ["ce-mcmc", "ce-multilevel", "imp-fixed", "imp-adaptive", "splitting-median"])
def test_a_run_merges_batches_into_the_right_answers(estimator, budget, client):
    known = known_for(estimator)
    hypotheses = {case.name: case.hypothesis for case in known}
    results = dt.run(hypotheses, estimator=estimator, precision=0.08, budget=budget, client=client)
    assert results.draws.sum() <= (budget or np.inf)
    for case in known:
        row = results.sel(hypothesis=case.name)
        assert row.status == "ok"
        assert abs(row.log10_p - case.log10_p) <= 4 * row.log10_p_se < 0.25


def test_a_repeated_level_fails_its_own_row_only(client):
    hypotheses = {"tied": dt.TwoSample(np.arange(40) < 30, np.arange(160) < 16), "untied": dt.TwoSample(*SPREAD)}
    results = dt.run(hypotheses, estimator="splitting-median", client=client)
    assert results.status.sel(hypothesis=["tied", "untied"]).values.tolist() == ["failed", "ok"]
    assert "a level repeats" in results.note.sel(hypothesis="tied").item()
