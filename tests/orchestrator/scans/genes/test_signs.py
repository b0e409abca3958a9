"""Lost or misdirected signs stop a signed test, and right ones do not."""

import shutil
import subprocess
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import deeptail as dt
from deeptail_storage.errors import InputError
from tests.storage.sumstats.test_sumstats_layouts import hinted
from tests.study_files import read, write_panel

PEOPLE, COUNT = 600, 1200


def mosaic_dosages(rng, people, count):
    """Blocks of 20 variants on 6 haplotypes each, with a few mutations: strong LD of both signs."""
    blocks = []
    for _ in range(count // 20):
        haplotypes = rng.random((6, 20)) < rng.uniform(0.15, 0.85, 20)
        haplotypes[0] = ~haplotypes[1:].all(axis=0) & (haplotypes[0] | ~haplotypes[1:].any(axis=0))
        drawn = haplotypes[rng.choice(6, (2, people), p=rng.dirichlet(np.full(6, 4)))]
        blocks.append((drawn ^ (rng.random(drawn.shape) < 0.005)).sum(axis=0))
    return np.hstack(blocks).astype(float)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A null trait in one sample, and a panel of other people."""
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("signs")
    sample, reference = np.split(mosaic_dosages(rng, 2 * PEOPLE, COUNT), 2)
    y, chromosomes = rng.standard_normal(PEOPLE), np.repeat(["1", "2", "3"], COUNT // 3)
    variants = write_panel(folder / "panel", reference, chromosome=chromosomes)
    write_panel(folder / "sample", sample, chromosome=chromosomes, pheno=y.astype(str))
    z = stats.zscore(y) @ stats.zscore(sample) / np.sqrt(PEOPLE)
    found = SimpleNamespace(folder=folder, variants=variants, z=z, first_is_major=sample.mean(axis=0) > 1)
    found.right = scan(found, table(found)).arrays["variant_z"]
    return found


def table(study, turn=False):
    """The results, which count the panel's second allele where `turn` is set."""
    turn = np.broadcast_to(turn, COUNT)
    z = np.where(turn, -study.z, study.z)
    alleles = {"A1": np.where(turn, "G", "A"), "A2": np.where(turn, "A", "G")}
    results = {"BETA": 0.05 * z, "SE": 0.05, "P": 2 * stats.norm.sf(abs(z))}
    return pd.DataFrame({"SNP": study.variants["id"], **alleles, **results})


def scan(study, sumstats, panel="panel", **options):
    sets = {"g": study.variants["id"]}
    return read(dt.scans.Genes(sumstats=sumstats, ld_ref=study.folder / panel, sets=sets, **options))


def assert_right(study, found):
    np.testing.assert_allclose(found.arrays["variant_z"], study.right, atol=5e-3)
    assert "warning" not in found.log


def unlinked(study):
    return slice(0, COUNT, 20)


def test_right_signs_pass_in_silence_however_the_alleles_are_chosen(study):
    for turn in (False, study.first_is_major, study.z < 0, study.z > 0):
        assert_right(study, scan(study, table(study, turn)))
    assert (
        "1,200 of 1,200 effects are positive, which fits the panel's LD" in scan(study, table(study, study.z < 0)).log
    )


def test_a_file_aligned_to_the_risk_allele_runs_with_odds_ratios_or_a_stale_column(study):
    risk = table(study, study.z < 0)
    assert_right(study, scan(study, risk.assign(BETA=np.exp(risk["BETA"]))))
    assert_right(study, scan(study, risk.assign(Z=study.z)))


def test_a_file_aligned_to_the_risk_allele_runs_although_a_few_variants_do_not_fit_the_panel(tmp_path):
    rng = np.random.default_rng(0)
    dosages = np.repeat(rng.binomial(2, 0.2, (300, COUNT // 4)), 4, axis=1).astype(float)
    z = np.repeat(rng.standard_normal(COUNT // 4), 4) * np.where(rng.random(COUNT) < 0.03, -1, 1)
    study = SimpleNamespace(folder=tmp_path, variants=write_panel(tmp_path / "panel", dosages), z=z)
    study.right = scan(study, table(study)).arrays["variant_z"]
    assert_right(study, scan(study, table(study, z < 0)))


@pytest.mark.parametrize("lacking", [[], ["SE"], ["P"]])
def test_odds_ratios_under_effect_are_refused_with_a_hint_that_works(study, lacking):
    ratios = table(study).assign(Effect=np.exp(0.05 * study.z)).drop(columns=["BETA", *lacking])
    for rows in (ratios, ratios[unlinked(study)]):
        with pytest.raises(InputError, match=r"effects in column 'Effect' are positive.*odds ratios") as error:
            scan(study, rows)
    assert_right(study, scan(study, ratios, column=hinted(error.value)))


def test_sumsq_minds_odds_ratios_only_where_they_would_give_the_size_of_z(study):
    ratios = table(study).assign(BETA=np.exp(0.05 * study.z))
    np.testing.assert_allclose(abs(scan(study, ratios, test="sumsq").arrays["variant_z"]), abs(study.right))
    with pytest.raises(InputError, match="odds ratios"):
        scan(study, ratios.assign(P=ratios["P"].where(ratios.index != 7, 0)), test="sumsq")


@pytest.mark.parametrize("counts_minor", [False, True])
@pytest.mark.parametrize(
    "lose",
    [
        lambda rows: rows.assign(BETA=rows["BETA"].abs()),
        lambda rows: rows.assign(BETA=-rows["BETA"].abs()),
        lambda rows: rows.assign(BETA=rows["BETA"].abs().where(rows.index % 100 != 0, -9)),
        lambda rows: rows.assign(BETA=rows["BETA"].abs().where(rows.index < 400, rows["BETA"])),
        lambda rows: rows.assign(Z=(rows["BETA"] / 0.05).abs(), N=600).drop(columns=["BETA", "SE", "P"]),
        lambda rows: rows.assign(Z=(rows["BETA"] / 0.05) ** 2).drop(columns="BETA"),
        lambda rows: rows.assign(OR=np.exp(rows["BETA"].abs())).drop(columns="BETA"),
    ],
)
def test_ld_shows_lost_signs(study, lose, counts_minor):
    rows = lose(table(study, study.first_is_major & counts_minor))
    with pytest.raises(InputError, match=r"effects.* are (positive|negative), and the signs contradict the panel's LD"):
        scan(study, rows)
    assert "warning" not in scan(study, rows, test="sumsq").log


def test_without_ld_another_column_shows_lost_signs_and_else_there_is_a_warning(study):
    rows = table(study)[unlinked(study)]
    lost = rows.assign(BETA=rows["BETA"].abs())
    assert "60 of 60 effects are positive, and neither its columns nor LD can tell" in scan(study, lost).log
    with pytest.raises(InputError, match="column 'Direction' has both signs"):
        scan(study, lost.assign(Direction=np.where(rows["BETA"] > 0, "+?+", "--?")))
    for both in (lost.assign(Z=rows["BETA"] / 0.05), rows.assign(Z=lost["BETA"] / 0.05, N=600)):
        with pytest.raises(InputError, match="has both signs") as error:
            scan(study, both)
        mended = scan(study, both, column=hinted(error.value))
        np.testing.assert_allclose(mended.arrays["variant_z"], scan(study, rows).arrays["variant_z"])


def test_effects_that_count_another_allele_are_warned_of(study):
    rows = table(study).assign(BETA=table(study, study.first_is_major)["BETA"])
    assert "warning: sumstats: the signs contradict the panel's LD" in scan(study, rows).log


def test_same_alleles_is_held_against_ld(study):
    assert_right(study, scan(study, table(study).drop(columns=["A1", "A2"]), same_alleles=True))
    with pytest.raises(InputError, match=r"contradict the panel's LD.*--same-alleles"):
        scan(study, table(study, study.first_is_major).drop(columns=["A1", "A2"]), same_alleles=True)


def test_the_last_allele_of_an_id_is_held_against_ld(study):
    places = study.variants["chromosome"] + ":" + study.variants["position"].astype(str)
    rows = table(study, study.first_is_major)
    bare = rows.drop(columns=["A1", "A2"])
    named = bare.assign(SNP=places + ":" + rows["A2"] + ":" + rows["A1"])
    assert_right(study, scan(study, named))
    assert "LD cannot confirm the signs" in scan(study, named[unlinked(study)]).log
    with pytest.raises(InputError, match=r"contradict the panel's LD.*last allele in column 'SNP'"):
        scan(study, bare.assign(SNP=places + ":A:G"))


@pytest.mark.skipif(not shutil.which("plink1.9"), reason="plink1.9 is not installed")
def test_plinks_qassoc_is_refused_where_it_counts_minor_alleles_and_its_hints_work(study):
    def plink(*flags):
        command = ["plink1.9", "--bfile", "sample", "--allow-no-sex", "--memory", "700", "--threads", "1", *flags]
        subprocess.run(command, cwd=study.folder, check=True, capture_output=True)

    plink("--assoc", "--out", "minor")
    plink("--assoc", "--keep-allele-order", "--out", "kept")
    plink("--linear", "--out", "named")
    with pytest.raises(InputError, match="counts the study's minor allele"):
        scan(study, study.folder / "minor.qassoc", same_alleles=True)
    for name in ("kept.qassoc", "named.assoc.linear"):
        found = scan(study, study.folder / name, same_alleles=True)
        np.testing.assert_allclose(found.arrays["variant_z"], study.right, atol=0.05)
        assert "warning" not in found.log
    few = pd.read_csv(study.folder / "minor.qassoc", sep=r"\s+")[unlinked(study)]
    assert "LD cannot confirm the signs" in scan(study, few, same_alleles=True).log


def test_a_sliver_of_matching_rows_is_warned_of_unless_it_covers_the_panel(study):
    rows = table(study)
    absent = pd.concat([rows.assign(SNP=f"x{i}" + rows["SNP"]) for i in range(5)])
    assert "warning: only 177 of 4,120 rows" in scan(study, pd.concat([rows[:177], absent[:3943]])).log
    assert_right(study, scan(study, pd.concat([rows, absent])))
    assert "warning" not in scan(study, rows[:177]).log


def case(shared, folder, name, **options):
    folder, panel = shared / "cases" / folder, shared / "data" / "mouse" / "mice"
    return read(dt.scans.Genes(sumstats=folder / name, ld_ref=panel, genes=folder / "g.loc", **options))


@pytest.mark.parametrize(("folder", "name"), [("gwas-vcf", "gwas.vcf"), ("neale-alleles-in-id", "neale.tsv")])
def test_the_mouse_study_in_other_layouts_reads_as_the_clean_file(shared, folder, name):
    found, clean = case(shared, folder, name), case(shared, folder, "clean.tsv")
    np.testing.assert_allclose(found.arrays["variant_z"], clean.arrays["variant_z"], atol=1e-5)
    assert "warning" not in found.log + clean.log


def test_the_mouse_study_with_odds_ratios_under_effect_is_refused(shared):
    folder = "effects-all-positive"
    with pytest.raises(InputError, match="150 of 150 effects in column 'Effect' are positive") as error:
        case(shared, folder, "or_in_effect.tsv")
    mended = case(shared, folder, "or_in_effect.tsv", column=hinted(error.value))
    np.testing.assert_allclose(mended.arrays["variant_z"], case(shared, folder, "clean.tsv").arrays["variant_z"])
