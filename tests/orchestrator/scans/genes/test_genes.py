import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import deeptail as dt
from deeptail.scans.genome import linkage
from deeptail_storage.errors import InputError
from deeptail_storage.genotypes.bed import Genotypes
from deeptail_storage.genotypes.source import Moments, Variants
from tests.study_files import (
    content,
    exact_log10_p,
    gene_study,
    in_layout,
    linked_dosages,
    loaded,
    read,
    swapped_and_shuffled,
    write_panel,
)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return gene_study(tmp_path_factory.mktemp("study"))


def sumstats(variants):
    header, *rows = in_layout(variants, "fastgwa")
    return pd.DataFrame(rows, columns=header)


def scan(study, **options):
    groups = {} if "sets" in options else {"genes": study.genes}
    return dt.scans.Genes(**{"sumstats": sumstats(study.variants), "ld_ref": study.panel, **groups, **options})


def correlations(hypothesis):
    return hypothesis._null.factor @ hypothesis._null.factor.T


def test_a_gene_holds_z_and_ld_of_the_minor_alleles_with_missing_calls_at_the_mean(tmp_path):
    rng = np.random.default_rng(0)
    dosages = linked_dosages(rng, 101, 8)
    dosages[rng.random(dosages.shape) < 0.1] = np.nan
    dosages[:, 6] = dosages[:, 7] = np.resize([0, 2, 1, 1, np.nan], 101)
    dosages[100, 6:] = 1
    variants = write_panel(tmp_path / "p", dosages, allele_1=list("AAAAAAAG"), allele_2=list("GGGGGGGA"))
    variants["z"] = rng.standard_normal(8)
    # The last two have a frequency of exactly one half, where A counts.
    signs = np.append(np.where(np.nanmean(dosages[:, :6], axis=0) > 1, -1, 1), [1, -1])
    ld = np.corrcoef((np.where(np.isnan(dosages), np.nanmean(dosages, axis=0), dosages) * signs).T)
    options = {"sumstats": sumstats(variants), "ld_ref": tmp_path / "p", "sets": {"g": variants["id"]}}

    aspu = loaded(dt.scans.Genes(**options, powers="3,1,inf"))["g"].hypothesis
    assert aspu.z == pytest.approx(signs * variants["z"].to_numpy())
    assert correlations(aspu) == pytest.approx(ld, abs=1e-6)
    assert aspu.powers == (1, 3, math.inf)
    sumsq = loaded(dt.scans.Genes(**options, test="sumsq"))["g"].hypothesis
    assert sumsq.observed == pytest.approx((variants["z"] ** 2).sum())
    assert sumsq.eigenvalues == pytest.approx(np.linalg.eigvalsh(ld), abs=1e-12)


@given(people=st.integers(8, 1500), missing=st.sampled_from([0, 0.0005, 0.1]), seed=st.integers(0, 99))
def test_ld_summed_over_blocks_of_people_has_double_precision(tmp_path_factory, people, missing, seed):
    rng, prefix = np.random.default_rng(seed), tmp_path_factory.getbasetemp() / "ld"
    dosages = linked_dosages(rng, people, 6)
    dosages[rng.random(dosages.shape) < missing] = np.nan
    dosages[:2] = [[0], [2]]
    write_panel(prefix, dosages)
    rows, flipped, haploid = np.arange(6), rng.random(6) < 0.5, np.zeros(6, bool)
    dosages = np.where(flipped, 2 - dosages, dosages)
    counts = (dosages.T[:, :, None] == np.arange(3)).sum(axis=1)
    with Genotypes([f"{prefix}.bed"], [6], np.zeros(people, bool)) as genotypes, pytest.MonkeyPatch.context() as patch:
        patch.setattr(linkage, "_BLOCK_CELLS", 1)
        found = linkage.correlations(genotypes, Variants(rows, haploid, flipped), Moments(counts))
    expected = np.corrcoef(np.where(np.isnan(dosages), np.nanmean(dosages, axis=0), dosages).T)
    np.testing.assert_allclose(found, expected, atol=1e-13)


def test_row_order_and_the_coding_of_the_panel_change_nothing(study, tmp_path):
    rng = np.random.default_rng(0)
    original = read(scan(study))
    shuffled = read(scan(study, sumstats=sumstats(swapped_and_shuffled(study.variants, rng)), genes=study.genes[::-1]))
    assert content(shuffled) == content(original)
    assert shuffled.provenance.sources == original.provenance.sources

    variants, swap = study.variants, rng.random(60) < 0.5
    write_panel(
        tmp_path / "recoded",
        np.where(swap, 2 - study.dosages, study.dosages),
        chromosome=variants["chromosome"],
        allele_1=np.where(swap, variants["other"], variants["effect"]),
        allele_2=np.where(swap, variants["effect"], variants["other"]),
    )
    for one, other in zip(
        loaded(original).values(), loaded(scan(study, ld_ref=tmp_path / "recoded")).values(), strict=True
    ):
        np.testing.assert_array_equal(one.hypothesis.z, other.hypothesis.z)
        np.testing.assert_array_equal(one.hypothesis._null.factor, other.hypothesis._null.factor)


def test_a_gene_loads_to_the_same_bits_in_any_company(study):
    built = read(scan(study, test="sumsq"))
    together = list(built.load(np.arange(6)))
    for order in ([4], [5, 0, 4], [4, 4]):
        for index, row in zip(order, built.load(np.array(order)), strict=True):
            np.testing.assert_array_equal(row.hypothesis.eigenvalues, together[index].hypothesis.eigenvalues)


def test_genes_take_variants_by_closed_intervals_widened_by_the_window(study):
    genes = pd.DataFrame({"gene": ["in", "out"], "chr": "chr1", "start": [2000, 2001], "stop": [4000, 3999]})
    assert list(read(scan(study, genes=genes)).arrays["column_size"]) == [3, 1]
    assert list(read(scan(study, genes=genes, window=1)).arrays["column_size"]) == [5, 3]


def test_maf_is_that_of_the_panel(study):
    frequencies = study.dosages.mean(axis=0) / 2
    kept = np.minimum(frequencies, 1 - frequencies) >= 0.25
    assert list(read(scan(study, maf=0.25)).arrays["column_size"]) == list(kept.reshape(6, 10).sum(axis=1))


@pytest.mark.parametrize("test", ["aspu", "sumsq"])
@pytest.mark.parametrize(("text", "log10_p"), [("1e-2134", -2134), ("5e-324", math.log10(5) - 324)])
def test_a_p_value_beyond_floats_puts_its_gene_first(study, client, test, text, log10_p):
    table = sumstats(study.variants)
    table.loc[25, "P"] = text
    sets = {"others": table["SNP"][:10], "alone": ["rs25"], "with company": table["SNP"][20:30]}
    results = dt.run(scan(study, sumstats=table, sets=sets, test=test), client=client)["log10_p"].to_series()
    assert results["alone"] == pytest.approx(log10_p, abs=1e-3)
    assert -math.inf < results["with company"] < -50 < results["others"]


@pytest.mark.parametrize("test", ["aspu", "sumsq"])
def test_sets_of_no_one_and_two_variants_and_of_variants_in_perfect_ld(tmp_path, test):
    dosages = linked_dosages(np.random.default_rng(0), 200, 2, 0.3)[:, [0, 0, 0, 1, 1]]
    dosages[:, 4] = 0
    variants = write_panel(tmp_path / "p", dosages).assign(z=[3, 3, 3, 0.5, 0.1])
    sets = {"none": ["rs4", "rs9"], "one": ["rs0"], "perfect": ["rs0", "rs1", "rs2"], "two": ["rs0", "rs3"]}
    rows = loaded(dt.scans.Genes(sumstats=sumstats(variants), ld_ref=tmp_path / "p", sets=sets, test=test, powers=[2]))
    assert rows["none"][:3] == (None, "no usable variant", False)
    for name in ("one", "perfect"):
        assert exact_log10_p(rows[name]) == pytest.approx(math.log10(2 * special.ndtr(-3)), abs=1e-6)
    r = np.corrcoef(dosages[:, [0, 3]].T)[0, 1]
    angles = np.linspace(0, np.pi, 1000, endpoint=False)
    expected = np.log10(np.mean(np.exp(-9.25 / 2 / (1 + r * np.cos(2 * angles)))))
    found = dt.estimate(rows["two"].hypothesis, precision=0.03)
    assert found.log10_p == pytest.approx(expected, abs=4 * found.log10_p_se + 1e-6)


def test_genes_on_absent_chromosomes_on_y_and_over_the_limit_are_skipped_and_counted(study):
    more = pd.DataFrame({"gene": ["A", "B", "Y", "L"], "chromosome": ["3", "4", "Y", "1"], "start": 1, "stop": 99_000})
    built = read(scan(study, genes=pd.concat([study.genes, more]), max_variants=20))
    notes = {name: row.note for name, row in loaded(built).items() if row.hypothesis is None}
    assert notes == {
        "A": "the genotypes lack this chromosome",
        "B": "the genotypes lack this chromosome",
        "L": "more than 20 variants; raise --max-variants",
        "Y": "Y and MT are not tested",
    }
    assert "4 genes skipped" in built.log
    assert "2: the genotypes lack this chromosome" in built.log


@pytest.mark.parametrize("layout", ["ssf.log", "ssf.hm"])
def test_25_is_mt_in_gwas_ssf_and_xy_in_plinks_files(tmp_path, layout):
    dosages = linked_dosages(np.random.default_rng(0), 100, 4)
    variants = write_panel(tmp_path / "p", dosages, chromosome=["1", "1", "X", "X"], bp_position=[1000, 2000] * 2)
    variants = variants.assign(id=".", chromosome=["1", "1", "23", "25"], z=[0.1, 1, 2, 3])
    header, *rows = in_layout(variants.assign(position=variants["position"] - 1000 * (layout == "ssf.hm")), layout)
    ssf = pd.DataFrame(rows, columns=header).assign(hm_rsid=".", hm_variant_id=".")
    options = {"ld_ref": tmp_path / "p", "sets": {"g": ["rs2", "rs3"]}, "test": "sumsq"}
    assert loaded(dt.scans.Genes(sumstats=ssf, **options))["g"].hypothesis.observed == pytest.approx(4)
    assert loaded(dt.scans.Genes(sumstats=sumstats(variants), **options))["g"].hypothesis.observed == pytest.approx(13)


@pytest.mark.parametrize("layout", ["ssf.log", "fastgwa", "metal.places"])
@pytest.mark.parametrize("chr_set", [None, 29])
def test_the_autosomes_of_cattle_match_by_position(tmp_path, layout, chr_set):
    chromosomes = list(map(str, range(22, 30)))
    dosages = linked_dosages(np.random.default_rng(0), 100, 8)
    variants = write_panel(tmp_path / "p", dosages, chromosome=chromosomes, bp_position=[1000] * 8)
    header, *rows = in_layout(variants.assign(id=".", z=np.arange(8) + 0.5), layout)
    genes = pd.DataFrame({"gene": [f"G{one}" for one in chromosomes], "chr": chromosomes, "start": 1, "stop": 2000})
    options = {"ld_ref": tmp_path / "p", "genes": genes, "test": "sumsq", "chr_set": chr_set}
    found = loaded(dt.scans.Genes(sumstats=pd.DataFrame(rows, columns=header), **options))
    assert [row.hypothesis.observed for row in found.values()] == pytest.approx((np.arange(8) + 0.5) ** 2)


def test_results_with_a_chromosome_29_show_that_the_panels_23_is_not_x(tmp_path):
    dosages = linked_dosages(np.random.default_rng(0), 100, 3)
    variants = write_panel(tmp_path / "p", dosages, chromosome=["23"] * 3).assign(id=".", z=[0.1, 1, 2])
    rows = sumstats(pd.concat([variants, *(variants.assign(chromosome=one, z=9.0) for one in ("25", "29"))]))
    options = {"sumstats": rows, "ld_ref": tmp_path / "p", "sets": {"g": ["rs1", "rs2"]}, "test": "sumsq"}
    with pytest.raises(InputError, match=r"it has a chromosome 29.*--chr-set"):
        read(dt.scans.Genes(**options))
    assert loaded(dt.scans.Genes(**options, chr_set=29))["g"].hypothesis.observed == pytest.approx(5)


def test_a_name_that_repeats_gains_its_place(study):
    genes = study.genes.assign(gene=["A", "B", "B", "C", "C", "C"])
    genes.loc[5, "start"] = 41_000
    names = ["A", "B@1:11000", "B@1:21000", "C@2:31000", "C@2:41000@1", "C@2:41000@2"]
    assert list(read(scan(study, genes=genes)).arrays["name"]) == names


def test_z_that_contradicts_ld_is_noted_and_a_strong_signal_in_a_small_panel_is_not(tmp_path):
    rng = np.random.default_rng(0)
    dosages = np.repeat(linked_dosages(rng, 60, 50), 4, axis=1)
    noisy = rng.random(dosages.shape) < 0.01
    dosages[noisy] = 1
    variants = write_panel(tmp_path / "p", dosages)
    factor = (dosages - dosages.mean(axis=0)) / (dosages.std(axis=0) * math.sqrt(60))
    variants["z"] = (rng.standard_normal(60) + 30 * factor[:, 100]) @ factor
    options = {"ld_ref": tmp_path / "p", "sets": {"g": variants["id"]}, "test": "sumsq"}
    assert loaded(dt.scans.Genes(sumstats=sumstats(variants), **options))["g"].note == ""
    variants["z"] = rng.standard_normal(60) @ factor
    variants.loc[100:103, "z"] = [2.5, 2.5, -2.5, 2.5]
    assert "z contradicts LD" in loaded(dt.scans.Genes(sumstats=sumstats(variants), **options))["g"].note


def test_a_gene_of_5000_variants_has_the_p_of_its_plain_simulation(tmp_path):
    rng = np.random.default_rng(0)
    dosages = linked_dosages(rng, 100, 5000, rng.uniform(0.15, 0.35, 5000))
    factor = (dosages - dosages.mean(axis=0)) / (10 * dosages.std(axis=0))
    variants = write_panel(tmp_path / "p", dosages).assign(z=1.05 * rng.standard_normal(100) @ factor)
    options = {"sumstats": sumstats(variants), "ld_ref": tmp_path / "p", "sets": {"g": variants["id"]}}
    expected = np.mean(((rng.standard_normal((2000, 100)) @ factor) ** 2).sum(axis=1) >= (variants["z"] ** 2).sum())
    assert 0.05 < expected < 0.95
    for test in ("aspu", "sumsq"):
        hypothesis = loaded(dt.scans.Genes(**options, test=test, powers=[2]))["g"].hypothesis
        assert hypothesis.size == 5000
        assert 10 ** dt.estimate(hypothesis, estimator="mc", draws=2000).log10_p == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"genes": None}, "exactly one of `genes`, `sets`"),
        ({"test": "skat"}, "^test: 'skat' is unknown"),
        ({"maf": math.nan}, "^maf: nan cannot be used"),
        ({"powers": "1,9"}, "^powers"),
        ({"column": ["p"]}, "ROLE=NAME"),
        ({"column": ["p=P", "P=SE"]}, "p is given as both 'P' and 'SE'"),
        ({"column": {"pvalue": "P"}}, "'pvalue' is not a role"),
        ({"dialect": "plink3"}, "--dialect: 'plink3' is unknown"),
        ({"ld_ref": np.ones((3, 3))}, "genotypes stay in their files"),
        ({"sumstats": [1, 2]}, "give a path or a DataFrame"),
        ({"sets": {"a": ["RS1", "RS2"]}}, "none of 2 distinct members.*letter case"),
        ({"genes": pd.DataFrame({"gene": ["a"], "chr": [9], "start": [1], "end": [9]})}, "check the genome build"),
    ],
)
def test_bad_input_is_refused_with_the_cause(study, options, message):
    with pytest.raises(InputError, match=message):
        read(scan(study, **options))
