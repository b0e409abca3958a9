"""Chromosomes mean what they do in the study's species, and X is tested only where the model holds sex."""

import numpy as np
import pandas as pd
import pytest

import deeptail as dt
from deeptail_storage.errors import InputError
from deeptail_storage.genotypes import genome
from tests.orchestrator.scans.plain import assert_quadratic_form, score_test
from tests.study_files import NORMAL_NULL, joined, linked_dosages, loaded, read, write_panel

PEOPLE, EACH = 200, 6
SEX = np.random.default_rng(0).integers(1, 3, PEOPLE)
Y = np.random.default_rng(1).standard_normal(PEOPLE) + 2 * SEX


def cohort(folder, chromosomes, *, haploid=(), each=EACH, step=5_000_000, sexes=True, positions=None, name="g"):
    """Every chromosome has the same positions, unless they are given."""
    rng = np.random.default_rng(2)
    labels = np.repeat(list(map(str, chromosomes)), each)
    dosages = linked_dosages(rng, PEOPLE, len(labels))
    single = np.ix_(SEX == 1, np.isin(labels, list(map(str, haploid))))
    dosages[single] = 2.0 * (rng.random(dosages[single].shape) < dosages[single] / 2)
    positions = np.tile(step * np.arange(1, each + 1), len(chromosomes)) if positions is None else positions
    write_panel(folder / name, dosages, chromosome=labels, bp_position=positions, sex=SEX * sexes)
    return {label: dosages[:, labels == label] for label in labels}


def whole(chromosomes):
    rows = [(f"on{label}", label, 1, 200_000_000) for label in chromosomes]
    return pd.DataFrame(rows, columns=["gene", "chromosome", "start", "stop"])


def scan(folder, columns=None, **options):
    columns = {"sex": SEX} if columns is None else columns
    pheno = pd.DataFrame({"IID": [f"p{i}" for i in range(PEOPLE)], "y": Y} | columns)
    usual = {"bfile": folder / "g", "pheno": pheno, "trait": "y", "covariates": list(columns), "weights": "unit"}
    return read(dt.scans.Regions(**usual | ({} if "genes" in options else {"window_snps": 1000}) | options))


def labels(study):
    return set(study.arrays["column_chromosome"])


@pytest.mark.parametrize(
    ("chromosomes", "chr_set"),
    [
        (range(1, 30), None),
        (range(20, 39), None),
        ([23, 24, 25, 26, "X"], None),
        ([23, 25, 26, "Z"], None),
        ([1, "scaffold_1", "NW_020190.1"], None),
        (range(22, 27), 26),
        ([23], 29),
        ([25], 25),
    ],
)
def test_each_chromosome_of_another_species_is_tested_on_its_own_genotypes(tmp_path, chromosomes, chr_set):
    dosages = cohort(tmp_path, chromosomes, haploid=["X"])
    study = scan(tmp_path, genes=whole(chromosomes), chr_set=chr_set, **NORMAL_NULL)
    assert labels(study) == set(dosages)
    for name, row in loaded(study).items():
        assert_quadratic_form(row.hypothesis, *score_test(dosages[name[2:]], Y, [SEX]))


def test_summary_statistics_of_cattle_keep_23_and_25_apart(tmp_path):
    cohort(tmp_path, [23, 25, 29])
    z = np.random.default_rng(4).standard_normal((3, EACH)) + np.array([[0], [5], [0]])
    bim = pd.read_csv(tmp_path / "g.bim", sep=r"\s+", names=["CHR", "SNP", "cM", "BP", "A1", "A2"])
    sumstats = bim[["CHR", "BP", "A1", "A2"]].assign(Z=z.ravel())
    rows = loaded(dt.scans.Genes(sumstats=sumstats, ld_ref=tmp_path / "g", genes=whole([23, 25, 29]), test="sumsq"))
    assert [row.hypothesis.observed for row in rows.values()] == pytest.approx((z**2).sum(axis=1))


def test_the_files_of_single_chromosomes_show_the_species_together(tmp_path):
    for label in (23, 25, 29):
        cohort(tmp_path, [label], name=f"c{label}")
    assert labels(scan(tmp_path, bfile=tmp_path / "c{chr}")) == {"23", "25", "29"}


@pytest.mark.parametrize(
    ("chromosomes", "options", "genes", "cause"),
    [
        (range(1, 27), {}, None, "26 reaches 30,000,000"),
        (range(1, 26), {}, None, "25 lies outside"),
        ([25], {}, None, "25 lies outside"),
        ([23], {}, None, "males are heterozygous"),
        ([23, 25], {"step": 1000}, None, "cover the same positions"),
        ([23], {"sexes": False}, range(1, 30), "it has a chromosome 29"),
        ([18, 19, 20], {"haploid": [20]}, None, "chromosome 20, .* give --chr-set 19"),
        ([1, 19], {"haploid": [19], "sexes": False, "each": 150, "step": 10**6}, None, "give --chr-set 18"),
        ([1, 29, 30], {"haploid": [30]}, None, "give --chr-set 29"),
    ],
)
def test_numbers_that_cannot_be_read_plainly_ask_for_the_flag(tmp_path, chromosomes, options, genes, cause):
    cohort(tmp_path, chromosomes, **options)
    with pytest.raises(InputError, match=cause) as error:
        scan(tmp_path, genes=whole(genes or chromosomes))
    assert "--chr-set" in str(error.value)


def test_a_mouse_has_its_x_at_20(tmp_path):
    cohort(tmp_path, [19, 20, 21], haploid=[20])
    rows = loaded(scan(tmp_path, {}, genes=whole([19, "X", 21]), chr_set=19))
    assert [row.note for row in rows.values()] == ["", "Y and MT are not tested", "X needs sex as a covariate"]


@pytest.mark.parametrize("sexes", [True, False])
def test_human_numbers_need_no_flag(tmp_path, sexes):
    spans = [(2e7, 5e7), (3e6, 1.5e8), (3e6, 2e7), (6e4, 2.6e6), (100, 16_000)]
    positions = np.concatenate([np.linspace(*span, EACH) for span in spans]).astype(int)
    cohort(tmp_path, range(22, 27), haploid=[23, 24], positions=positions, sexes=sexes)
    study = scan(tmp_path, genes=whole([22, 23]))
    assert list(study.arrays["column_size"]) == [EACH, 2 * EACH]
    assert labels(study) == {"22", "X"}
    assert "warning" not in study.log


def test_males_with_one_copy_of_23_show_a_human_whatever_the_positions(tmp_path):
    cohort(tmp_path, range(22, 27), haploid=[23])
    assert labels(scan(tmp_path, genes=whole(range(22, 27)))) == {"22", "X", "Y", "MT"}


def test_inbred_lines_and_a_single_locus_are_not_taken_for_x(tmp_path):
    cohort(tmp_path, [1, 19], haploid=[1, 19], sexes=False, each=150, step=10**6)
    assert labels(scan(tmp_path)) == {"1", "19"}
    block = np.repeat(np.random.default_rng(0).binomial(2, 0.4, (PEOPLE, 1)), 100, axis=1)
    write_panel(tmp_path / "g", block, chromosome=["19"] * 100)
    assert labels(scan(tmp_path)) == {"19"}


def test_no_two_scaffolds_share_a_code():
    names = [f"scaffold{i:x}_{i * i}" for i in range(30_000)]
    assert len(set(map(genome.HUMAN.code, names))) < len(names)
    assert len(set(map(genome.HUMAN.with_contigs(names).code, names))) == len(names)


def gff(folder, *rows):
    lines = [[place, "s", kind, 1, 10**8, ".", "+", ".", attributes] for place, kind, attributes in rows]
    (folder / "a.gff3").write_text("##gff-version 3\n" + joined(lines))
    return folder / "a.gff3"


def test_the_genes_of_ncbi_and_ensembl_are_all_read(tmp_path):
    cohort(tmp_path, [1, 2, 3, "NC_999999.1"])
    genes = gff(
        tmp_path,
        ("NC_037328.1", "region", "ID=NC_037328.1:1..9;chromosome=1;genome=chromosome"),
        ("NC_037328.1", "gene", "ID=gene-A;Name=A"),
        ("NW_020190.1", "region", "ID=NW_020190.1:1..9;chromosome=1;genome=genomic"),
        ("NW_020190.1", "gene", "ID=gene-B"),
        ("NC_000068.8", "pseudogene", "ID=gene-C"),
        ("NC_000003", "ncRNA_gene", "ID=gene:D;gene_id=D"),
        ("3", "pseudogene", "ID=transcript:T;Parent=gene:D"),
        ("3", "processed_transcript", "ID=gene:E"),
        ("NC_012920.1", "gene", "ID=gene-F"),
        ("NC_999999.1", "region", "chromosome=2;genome=chromosome"),
        ("NC_999999.1", "gene", "ID=gene-G"),
    )
    study = scan(tmp_path, genes=genes)
    assert list(study.arrays["name"]) == list("ABCDEFG")
    assert list(study.arrays["column_chromosome"]) == ["1", "NW_020190.1", "2", "3", "3", "MT", "NC_999999.1"]
    assert list(study.arrays["column_size"]) == [EACH, 0, EACH, EACH, EACH, 0, EACH]
    assert "passed over: 4 of other types" in study.log


NOISE = np.random.default_rng(3).random(PEOPLE)


@pytest.mark.parametrize("panel", [{}, {"sexes": False}, {"sexes": False, "each": 150, "step": 10**6}])
@pytest.mark.parametrize(
    ("columns", "tested"),
    [
        ({"age_first_sex": 15 + 10 * NOISE}, False),
        ({"ever_had_sex": NOISE < 0.5}, False),
        ({"sex": NOISE}, False),
        ({"sex_by_age": SEX * NOISE}, False),
        ({"pregnant": (SEX == 2) & (NOISE < 0.5)}, False),
        ({"male_by_age": (SEX == 1) * (55 + 5 * NOISE)}, False),
        ({"sex": SEX}, True),
        ({"c1": 5 - SEX, "age": NOISE}, True),
        ({"c1": np.where(SEX == 1, "M", "F")}, True),
    ],
)
def test_sex_is_judged_by_the_values(tmp_path, panel, columns, tested):
    cohort(tmp_path, [1, "X"], haploid=["X"], **panel)
    study = scan(tmp_path, columns)
    assert list(study.arrays["skip"]) == ["", "" if tested else "X needs sex as a covariate"]
    assert ("warning: X is skipped" in study.log) != tested


@pytest.mark.parametrize("sexes", [True, False])
def test_a_column_named_sex_that_holds_something_else_does_not_count(tmp_path, sexes):
    cohort(tmp_path, [1, "X"], haploid=["X"], sexes=sexes, each=150, step=10**6)
    assert "X is skipped" in scan(tmp_path, {"sex": np.roll(SEX, 1)}).log


def test_a_few_mislabelled_sexes_do_no_harm(tmp_path):
    cohort(tmp_path, [1, "X"], haploid=["X"])
    mislabelled = np.where(np.arange(PEOPLE) < 2, 3 - SEX, SEX)
    assert list(scan(tmp_path, {"sex": mislabelled, "age": NOISE}).arrays["skip"]) == ["", ""]


def test_one_sex_needs_no_covariate_and_some_unknown_sexes_do_no_harm(tmp_path):
    cohort(tmp_path, [1, "X"], haploid=["X"])
    assert "warning" not in scan(tmp_path, {}, keep=[f"p{i}" for i in np.flatnonzero(SEX == 2)]).log
    cohort(tmp_path, [1, "X"], haploid=["X"], sexes=NOISE < 0.7)
    assert "warning" not in scan(tmp_path, {"c1": SEX}).log


def test_a_bird_s_z_needs_sex_too(tmp_path):
    cohort(tmp_path, [1, "Z"])
    assert list(scan(tmp_path, {}).arrays["skip"]) == ["", "Z needs sex as a covariate"]
    assert list(scan(tmp_path).arrays["skip"]) == ["", ""]
