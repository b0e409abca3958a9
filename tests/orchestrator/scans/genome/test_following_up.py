"""Lead variants, the file of variants, the precision of named rows, and the dry run."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import special, stats

import deeptail as dt
from deeptail.cli import main
from tests.orchestrator.scans.genome.test_parts import genes, regions
from tests.orchestrator.scans.plain import score_test
from tests.study_files import NORMAL_NULL, loaded, read, write_panel


def covariates_of(cohort):
    return [cohort.table[name] for name in ("sex", "PC1", "PC2", "PC3")]


@pytest.mark.parametrize("scan", [regions, genes])
def test_a_discovery_has_its_lead_its_variants_and_a_plot(fully_called, client, tmp_path, scan):
    cohort = fully_called
    options = {"trait": "height", **NORMAL_NULL} if scan is regions else {"test": "sumsq"}
    results = dt.run(scan(cohort, **options), out=tmp_path, client=client)
    values = cohort.dosages[:, :12]
    is_flipped = values.mean(axis=0) > 1
    values = np.where(is_flipped, 2 - values, values)
    scores, covariance = score_test(values, cohort.table["height"], covariates_of(cohort) * (scan is regions))
    z = scores / np.sqrt(covariance.diagonal())
    row = results.sel(hypothesis="G0")
    assert row["lead_variant"] == f"rs{np.abs(z).argmax()}" == "rs4"
    assert row["lead_log10_p"] == pytest.approx(np.log10(2 * special.ndtr(-np.abs(z).max())), rel=3e-3)

    listed = pd.read_csv(tmp_path / "variants.tsv", sep="\t")
    assert set(listed["hypothesis"]) == set(results["hypothesis"].values[results["rejected"].any("procedure")])
    own = listed[listed["hypothesis"] == "G0"]
    assert own["variant"].tolist() == cohort.variants["id"][:12].tolist()
    assert own["position"].tolist() == cohort.variants["position"][:12].tolist()
    assert own["allele"].tolist() == np.where(is_flipped, "G", "A").tolist()
    np.testing.assert_allclose(own["z"], z, rtol=2e-3)
    np.testing.assert_allclose(own["maf"], values.mean(axis=0) / 2, rtol=1e-5)
    np.testing.assert_allclose(own["r2"], covariance[4] ** 2 / covariance.diagonal() / covariance[4, 4], atol=1e-5)

    page = (tmp_path / "report.html").read_text()
    assert "Locus of G0" in page
    assert CliRunner().invoke(main, ["report", str(tmp_path)]).exit_code == 0
    assert (tmp_path / "report.html").read_text() == page


def test_a_users_own_file_of_that_name_is_kept(cohort, client, tmp_path):
    (tmp_path / "variants.tsv").write_text("mine\n")
    dt.run(genes(cohort, test="sumsq"), out=tmp_path, client=client)
    assert (tmp_path / "variants.tsv").read_text() == "mine\n"


@pytest.mark.parametrize(("carriers", "cases"), [(1, 1), (3, 2), (20, 5), (150, 12), (2000, 60)])
def test_a_rare_variants_own_p_is_near_fishers_and_far_from_the_normal_one(tmp_path, carriers, cases):
    y, dosages = 1 * (np.arange(20_000) < 200), np.zeros((20_000, 2))
    dosages[200 - cases : 200 - cases + carriers, 0], dosages[-1, 1] = 1, 1
    write_panel(tmp_path / "g", dosages)
    facts = loaded(dt.scans.Regions(bfile=tmp_path / "g", pheno=y, trait="y", sets={"A": ["rs0", "rs1"]}))["A"].facts()
    assert facts.lead == 0
    assert facts.lead_log_p == pytest.approx(stats.hypergeom.logsf(cases - 1, 20_000, 200, carriers), abs=0.4)


@pytest.mark.parametrize(("carriers", "shift"), [(1, 30), (4, 8), (30, 2.5), (300, 0.6)])
def test_with_a_skewed_trait_it_is_near_that_of_permutations(tmp_path, carriers, shift):
    y, dosages = np.random.default_rng(0).lognormal(size=10_000), np.zeros((10_000, 1))
    dosages[:carriers], y[:carriers] = 1, y[:carriers] + shift
    write_panel(tmp_path / "g", dosages)
    row = loaded(dt.scans.Regions(bfile=tmp_path / "g", pheno=y, trait="y", sets={"A": ["rs0"]}, null="permutation"))[
        "A"
    ]
    assert row.facts().lead_log_p / np.log(10) == pytest.approx(dt.estimate(row.hypothesis).log10_p, abs=0.5)


def test_named_rows_get_the_precision_whatever_their_p(cohort, client, tmp_path):
    scan = regions(cohort, trait="skewed", only="G5,G8/skat", test="burden,skat", null="permutation")
    results = dt.run(scan, out=tmp_path, precision=0.01, client=client)
    assert results["hypothesis"].values.tolist() == ["G5/burden", "G5/skat", "G8/skat"]
    assert not results["rejected"].any()
    assert (results["log10_p_se"] * np.log(10) <= 0.01).all()
    assert set(pd.read_csv(tmp_path / "variants.tsv", sep="\t")["hypothesis"]) == set(results["hypothesis"].values)


def test_any_scan_takes_only(client):
    rng = np.random.default_rng(0)
    expression, groups = rng.standard_normal((40, 30)), np.arange(30) % 2
    sets = {"A": range(20), "B": range(20, 40)}
    for make, name in (
        (lambda **only: dt.scans.Compare(expression=expression, groups=groups, case=1, **only), "7"),
        (lambda **only: dt.scans.Sets(expression=expression, pheno=groups, trait="y", sets=sets, **only), "B"),
        (lambda **only: dt.scans.GSEA(ranks=expression[:, 0], sets=sets, **only), "A"),
    ):
        whole, one = dt.run(make(), client=client).sel(hypothesis=[name]), dt.run(make(only=name), client=client)
        assert one["hypothesis"] == name
        assert one["statistic"] == whole["statistic"]
        assert abs(one["log10_p"] - whole["log10_p"]) <= 4 * np.hypot(one["log10_p_se"], whole["log10_p_se"])
        assert dt.run(make(), dry_run=True).attrs["rows_to_test"] == len(read(make()).arrays["name"])


def test_a_dry_run_tells_the_rows_and_nulls_and_leaves_nothing(cohort, client, tmp_path):
    scan = regions(cohort, test="burden,skat", trait="height,disease")
    forecast, results = dt.run(scan, out=tmp_path / "run", dry_run=True).attrs, dt.run(scan, client=client)
    assert forecast["rows_to_test"] == results.attrs["number_of_tests"]
    nulls = json.loads(forecast["nulls"])
    assert nulls == pytest.approx(results["null"].to_series().value_counts(normalize=True).to_dict())
    flags = [f"--{flag}={value}" for flag, value in cohort.files.items()]
    command = ["regions", f"--bfile={cohort.bfile}", *flags, "--trait=height", "--dry-run"]
    for more in ([], ["--out", str(tmp_path / "run"), "--cluster", "slurm"]):
        result = CliRunner().invoke(main, command + more, catch_exceptions=False)
        for words in ("12 to test", "core-hours", "GB per worker", "--cluster slurm --jobs 1 --cores 1 --memory"):
            assert words in result.output
    assert not list(tmp_path.iterdir())
    assert "Missing option '--out'" in CliRunner().invoke(main, command[:-1]).output
