"""The allocators at equal budget and in every scan, and the calibration of settled decisions."""

import numpy as np
import pytest

import deeptail as dt
from benchmarks import calibration
from benchmarks.allocators import one_run, p_values
from deeptail.engine.allocation.registry import ALLOCATORS
from tests.example_study import write_example_study


@pytest.mark.parametrize(("procedure", "each"), [("bh", 1000), ("bonferroni", 10_000)])
def test_thompson_beats_naive_fivefold_and_keeps_up_with_quickmmctest(procedure, each, show):
    wrong = {}
    for name in ("thompson", "quickmmctest", "naive"):
        settings = {"allocator": name, "procedures": (procedure,), "budget": 5000 * each}
        wrong[name] = np.mean([one_run(p_values(5000, 0.9, seed), seed, **settings)[1] for seed in range(20)])
    show(f"{procedure}: " + ", ".join(f"{name} {mean:.1f}" for name, mean in wrong.items()))
    assert wrong["thompson"] <= min(1.25 * wrong["quickmmctest"], wrong["naive"] / 5)


@pytest.mark.parametrize("estimator", calibration.ESTIMATORS)
def test_settled_decisions_near_the_threshold_keep_the_risk(estimator, show):
    outcomes = calibration.measure(estimator)
    show(calibration.table_row(estimator, outcomes))
    close, settled, wrong = outcomes.T
    assert (wrong <= 0.01 * settled).all()
    # Settling nothing would be no feat, except for the block that is only 1% under the line.
    assert (settled > close / 3)[[0, 2]].all()


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    write_example_study(folder)
    return folder


SCANS = {
    "genes": lambda: dt.scans.Genes(sumstats="gwas.tsv", ld_ref="panel", genes="genes.loc", test="sumsq"),
    "regions": lambda: dt.scans.Regions(bfile="cohort", pheno="pheno.tsv", trait="hdl", genes="genes.loc"),
    "sets": lambda: dt.scans.Sets(
        expression="expression.tsv", pheno="samples.tsv", trait="response", sets="pathways.gmt"
    ),
    "compare": lambda: dt.scans.Compare(expression="expression.tsv", groups="groups.tsv", case="tumour"),
    "gsea": lambda: dt.scans.GSEA(ranks="ranks.rnk", sets="pathways.gmt"),
}


@pytest.mark.parametrize("kind", SCANS)
def test_every_allocator_settles_a_scan_as_a_run_without_a_budget_does(kind, study, client, monkeypatch):
    monkeypatch.chdir(study)
    reference = dt.run(SCANS[kind](), procedures="bh", seed=1, client=client)
    budget = 5000 * reference.sizes["hypothesis"]
    for name in ALLOCATORS:
        results = dt.run(SCANS[kind](), procedures="bh", allocator=name, budget=budget, client=client)
        assert results["draws"].sum() <= budget, name
        assert "failed" not in results["status"], name
        assert results["rejected"].any(), name
        both = results["settled"] & reference["settled"]
        # A published rule may stop drawing before a decision counts as settled, but must get the plain ones right.
        plain = (reference["p"] < 1e-4) | (reference["p"] > 0.2)
        assert both.any(), name
        assert not (plain & (results["rejected"] != reference["rejected"])).any(), name
        assert not (both & (results["rejected"] != reference["rejected"])).any(), name


def test_a_scan_of_aspu_refuses_every_published_allocator(study, client, monkeypatch):
    monkeypatch.chdir(study)
    scan = dt.scans.Genes(sumstats="gwas.tsv", ld_ref="panel", genes="genes.loc")
    for name in ALLOCATORS.keys() - {"thompson"}:
        with pytest.raises(ValueError, match=f"{name} works on plain counts.*use thompson"):
            dt.run(scan, allocator=name, budget=10**5, client=client)
