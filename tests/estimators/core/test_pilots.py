"""A tilt whose proposal fails its pilot gives way to splitting, and the results say which of the two ran."""

import math

import numpy as np
import pytest
from scipy import stats

import deeptail as dt
from deeptail_estimators.core.capabilities import Pilot
from deeptail_estimators.enrichment.tails import RandomSets
from deeptail_estimators.methods.routes import Auto, route_of

SCORES = stats.norm.isf(np.arange(1, 201) / 201)
TOP, SPREAD = range(6), range(0, 60, 4)


def test_only_a_failed_pilot_turns_a_tilt_into_splitting():
    top, spread = (dt.Enrichment(SCORES, members, "greater") for members in (TOP, SPREAD))
    found = dt.estimate(top, estimator="tilt")
    assert found.estimator == "splitting"
    assert abs(found.log10_p + math.log10(math.comb(200, 6))) < 4 * found.log10_p_se
    tilted, split = (dt.estimate(spread, estimator=name) for name in ("tilt", "splitting"))
    assert (tilted.estimator, split.estimator) == ("tilt", "splitting")
    assert split.draws > 10 * tilted.draws
    assert abs(tilted.log10_p - split.log10_p) < 4 * math.hypot(tilted.log10_p_se, split.log10_p_se)


def test_a_run_names_the_estimator_that_ran(tmp_path):
    sets = {"spread": dt.Enrichment(SCORES, SPREAD, "greater"), "top": dt.Enrichment(SCORES, TOP, "greater")}
    results = dt.run(sets, out=tmp_path / "run", estimator="tilt", workers=1)
    assert results.estimator.sel(hypothesis=["spread", "top"]).values.tolist() == ["tilt", "splitting"]


def test_no_pilot_runs_for_a_hypothesis_that_does_not_escalate(monkeypatch):
    monkeypatch.setattr(RandomSets, "tilt_pilot", property(lambda _: pytest.fail("a pilot ran")))
    hypothesis = dt.Enrichment(SCORES, range(5, 200, 10), "greater")
    assert route_of(hypothesis, Auto()).escalated.name == "tilt"
    assert dt.estimate(hypothesis).estimator == "mc"


def test_splitting_fails_if_it_finds_far_less_than_the_pilot_did(monkeypatch):
    monkeypatch.setattr(RandomSets, "tilt_pilot", Pilot(passed=False, log_floor=-20))
    found = dt.estimate(dt.Enrichment(SCORES, TOP, "greater"), estimator="tilt")
    assert (found.estimator, found.status) == ("splitting", "failed")
    assert "misses a part" in found.note
