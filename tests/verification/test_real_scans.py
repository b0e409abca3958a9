"""Whole commands on public data, against p-values that were computed elsewhere."""

import numpy as np
import pytest

import deeptail as dt
from benchmarks.commands import run_command
from benchmarks.real_scans import CASES, ESTIMATORS, agreement


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("name", CASES)
def test_a_scan_agrees_with_the_expected_table(shared, tmp_path, show, name, estimator):
    case, data = CASES[name], shared / "data"
    run_command(*case.command(data), "--estimator", estimator, "--out", tmp_path)
    found = agreement(case, data, dt.open_results(tmp_path))
    show(f"{name}, {estimator}: {found.share:.1%} agree, {found.deep_share:.1%} below 1e-4, {found.wrong} wrong")
    assert min(found.share, found.deep_share) >= 0.97
    assert found.wrong <= 2


@pytest.mark.parametrize("name", ["regions", "genes-aspu"])
def test_the_mice_by_chromosome_merge_to_the_whole_scans_decisions(shared, tmp_path, show, name, client):
    case = CASES[name]

    def run(out, **part):
        return dt.run(getattr(dt.scans, case.scan)(**case.keywords(shared / "data"), **part), out=out, client=client)

    whole = run(tmp_path / "whole")
    labels = sorted(set(whole["chromosome"].values) - {""})
    parts = [run(tmp_path / label, chr=label) for label in labels]
    merged = dt.merge([tmp_path / label for label in labels], out=tmp_path / "merged", client=client)
    counts = (sum(one["rejected"].sum("hypothesis").values for one in runs) for runs in (parts, [merged], [whole]))
    show(f"{name}, discoveries of {len(parts)} parts, merged and whole: {', '.join(map(str, counts))}")
    assert merged["hypothesis"].values.tolist() == whole["hypothesis"].values.tolist()
    settled = (merged["settled"] & whole["settled"]).values
    assert settled.mean() > 0.97
    assert np.array_equal(merged["rejected"].values[settled], whole["rejected"].values[settled])
