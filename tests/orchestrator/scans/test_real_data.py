"""The scans' hypotheses on real studies, against tables computed elsewhere and against other programs' files."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from bed_reader import open_bed
from scipy import stats

import deeptail as dt
from benchmarks.real_scans import CASES, agreement
from tests.study_files import (
    LAYOUTS,
    NORMAL_NULL,
    exact_log10_p,
    linked_dosages,
    loaded,
    read,
    swapped_and_shuffled,
    write_layout,
    write_panel,
)


def expected(path):
    return pd.read_csv(path, sep="\t", index_col=0)


def exact(scan):
    return pd.Series({name: exact_log10_p(row) for name, row in loaded(scan).items()})


@pytest.fixture(scope="module")
def mouse(shared):
    return shared / "data" / "mouse"


def mouse_genes(mouse, **options):
    usual = {"sumstats": mouse / "hdl.glm.linear.gz", "ld_ref": mouse / "mice", "genes": mouse / "windows.gene.loc"}
    return dt.scans.Genes(**usual | {"maf": 0} | options)


@pytest.fixture(scope="module")
def mouse_z(mouse):
    return read(mouse_genes(mouse)).arrays["variant_z"]


def test_mouse_genes_have_the_exact_sumsq_and_spu1(mouse):
    table = expected(mouse / "expected-genes.tsv")
    assert (exact(mouse_genes(mouse, test="sumsq")) - table["log10_p_sumsq"]).abs().max(skipna=False) < 1e-4
    for name, row in loaded(mouse_genes(mouse)).items():
        z = row.hypothesis.z.sum() / np.linalg.norm(row.hypothesis._null.factor.sum(axis=0))
        assert (stats.norm.logsf(abs(z)) + np.log(2)) / np.log(10) == pytest.approx(
            table["log10_p_spu1"][name], abs=1e-4
        )
        assert (row.hypothesis.size, row.note) == (table["size"][name], "")


@pytest.fixture(scope="module")
def mouse_variants(mouse):
    table = pd.read_csv(mouse / "hdl.glm.linear.gz", sep="\t", dtype={"#CHROM": str}).dropna()
    return table.rename(columns={"ID": "id", "#CHROM": "chromosome", "POS": "position", "A1": "effect"}).assign(
        other=np.where(table["A1"] == table["REF"], table["ALT"], table["REF"]),
        z=np.sign(table["BETA"]) * stats.norm.isf(table["P"] / 2),
    )


def test_the_mouse_study_without_alleles_has_the_same_sizes_of_z(mouse, mouse_z, mouse_variants, tmp_path):
    rows = swapped_and_shuffled(mouse_variants, np.random.default_rng(0)).assign(SE=1, NMISS=1594, R2=0.1)
    rows = rows.assign(CHR=rows["chromosome"], SNP=rows["id"], BP=rows["position"], BETA=rows["z"], T=rows["z"])
    rows.to_csv(
        tmp_path / "s.qassoc", sep=" ", index=False, columns=["CHR", "SNP", "BP", "NMISS", "BETA", "SE", "R2", "T", "P"]
    )
    z = read(mouse_genes(mouse, sumstats=tmp_path / "s.qassoc", test="sumsq")).arrays["variant_z"]
    np.testing.assert_allclose(z, abs(mouse_z), atol=1e-8)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_mouse_study_in_each_layout_has_the_same_z(mouse, mouse_z, mouse_variants, tmp_path, layout):
    path = write_layout(tmp_path / "s", swapped_and_shuffled(mouse_variants, np.random.default_rng(0)), layout)
    z = read(mouse_genes(mouse, sumstats=path)).arrays["variant_z"]
    np.testing.assert_allclose(z, mouse_z, atol=1e-8)


def test_the_mouse_panel_recoded_and_the_real_plink1_file_have_the_same_z(mouse, mouse_z, tmp_path):
    with open_bed(mouse / "mice.bed", num_threads=1) as bed:
        dosages, swap = bed.read(dtype="float32"), np.random.default_rng(0).random(bed.sid_count) < 0.5
        dosages[:, swap] = 2 - dosages[:, swap]
        alleles = np.where(swap, [bed.allele_2, bed.allele_1], [bed.allele_1, bed.allele_2])
        names = {"sid": bed.sid, "chromosome": bed.chromosome, "bp_position": bed.bp_position}
        write_panel(tmp_path / "p", dosages, **names, allele_1=alleles[0], allele_2=alleles[1])
    np.testing.assert_array_equal(read(mouse_genes(mouse, ld_ref=tmp_path / "p")).arrays["variant_z"], mouse_z)
    z = read(mouse_genes(mouse, sumstats=mouse / "hdl.assoc.linear.gz")).arrays["variant_z"]
    np.testing.assert_allclose(z, mouse_z, atol=5e-4)


def test_mouse_regions_have_the_exact_p_and_are_all_reliable(mouse):
    options = {"pheno": mouse / "phenotypes.tsv", "trait": "HDL", "covariates": "sex,weight", **NORMAL_NULL}
    rows = loaded(dt.scans.Regions(bfile=mouse / "mice", sets=mouse / "groups.setid", **options))
    found = {name: exact_log10_p(row) for name, row in rows.items()}
    assert found == pytest.approx(expected(mouse / "expected-regions.tsv")["log10_p"].to_dict(), abs=1e-4)
    assert not any(row.unreliable for row in rows.values())


@pytest.mark.parametrize("test", ["ks", "mannwhitney"])
def test_golub_has_the_exact_p(shared, test):
    folder = shared / "data" / "golub"
    found = exact(
        dt.scans.Compare(expression=folder / "expression.tsv", groups=folder / "groups.tsv", case="AML", test=test)
    )
    assert (found - expected(folder / "expected.tsv")[f"log10_p_{test}"]).abs().max(skipna=False) < 1e-4


@pytest.mark.parametrize("name", [name for name in CASES if name != "gsea"])
def test_each_scan_agrees_with_the_expected_table(shared, client, name):
    case, data = CASES[name], shared / "data"
    found = agreement(case, data, dt.run(getattr(dt.scans, case.scan)(**case.keywords(data)), client=client))
    assert min(found.share, found.deep_share) >= 0.97
    assert found.wrong <= 2


def test_gsea_agrees_with_fgsea(shared, client):
    folder = shared / "data" / "th1"
    results = dt.run(
        dt.scans.GSEA(ranks=folder / "naive.vs.th1.rnk", sets=folder / "mouse.reactome.gmt"), client=client
    )
    found, table = results.drop_dims("procedure").to_dataframe(), expected(folder / "expected.tsv")
    assert set(found.index[found["status"] != "skipped"]) == set(table.index)
    found = found.loc[table.index]
    np.testing.assert_array_equal(found["size"], table["size"])
    # fgsea first rounds the scores to whole numbers that add up to 2^30, which moves a set's score in the 7th place.
    np.testing.assert_allclose(found["statistic"], table["statistic"], atol=2e-6)
    errors = np.hypot(found["log10_p_se"], table["log10_p_se"])
    assert ((found["log10_p"] - table["log10_p"]).abs() <= 3 * errors).mean() >= 0.97


@pytest.mark.parametrize(
    ("command", "output", "binary"),
    [
        ("plink1.9 --assoc", "out.assoc", True),
        ("plink1.9 --assoc --keep-allele-order", "out.qassoc", False),
        ("plink1.9 --linear sex", "out.assoc.linear", False),
        ("plink1.9 --logistic sex --ci 0.95", "out.assoc.logistic", True),
        ("plink2 --glm allow-no-covars log10 zs", "out.PHENO1.glm.linear.zst", False),
        ("plink2 --glm sex allow-no-covars", "out.PHENO1.glm.logistic.hybrid", True),
        ("gemma -lm 4 -outdir . -o out", "out.assoc.txt", False),
    ],
)
def test_files_from_the_programs_themselves_give_the_z_of_a_regression(tmp_path, command, output, binary):
    program = command.split()[0]
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    rng = np.random.default_rng(0)
    dosages = linked_dosages(rng, 2000, 30)
    y = 0.15 * dosages[:, 5] - 0.15 * dosages[:, 20] + rng.standard_normal(2000)
    y = 1 + (y > 0) if binary else y
    variants = write_panel(tmp_path / "g", dosages, pheno=y.astype(str), sex=rng.integers(1, 3, 2000))
    files = (
        ["-bfile", "g"] if program == "gemma" else ["--bfile", "g", "--out", "out", "--memory", "700", "--threads", "1"]
    )
    subprocess.run([*command.split(), *files], cwd=tmp_path, check=True, capture_output=True)
    scan = dt.scans.Genes(
        sumstats=tmp_path / output, ld_ref=tmp_path / "g", sets={"g": variants["id"]}, same_alleles=True
    )
    minor = np.where(dosages.mean(axis=0) > 1, 2 - dosages, dosages)
    z = np.sqrt(2000) * np.corrcoef(y, minor.T)[0, 1:]
    np.testing.assert_allclose(loaded(scan)["g"].hypothesis.z, z, atol=0.15)
