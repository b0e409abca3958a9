"""Each format gives the dosages that were written, and says what is wrong with a file."""

import os
import shutil
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from bgen import BgenWriter
from hypothesis import given
from hypothesis import strategies as st

import deeptail as dt
from deeptail_storage.errors import InputError
from deeptail_storage.genotypes import decoded, vcf, vcz
from deeptail_storage.genotypes.formats import read_panel
from deeptail_storage.genotypes.source import Moments, Variants
from deeptail_storage.tables.text import Limits
from tests import biobank
from tests.orchestrator.scans.plain import score_test
from tests.storage.genotypes.test_genotypes import assert_gives
from tests.study_files import loaded, read

NAN = np.nan
each_format = pytest.mark.parametrize("name", ["pgen", "bgen", "vcf.gz", "bcf", "vcz"])


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    study = biobank.cohort(tmp_path_factory.mktemp("calls"))
    study.formats = biobank.converted(["--bfile", study.bfile], study.folder / "as")
    return study


@pytest.fixture(scope="module")
def imputed(tmp_path_factory):
    """With dosages that every format holds to 4 decimals or better."""
    study = biobank.cohort(tmp_path_factory.mktemp("imputed"), chromosomes=("1", "2"))
    rng = np.random.default_rng(1)
    noise = np.where(rng.random(study.dosages.shape) < 0.3, rng.normal(0, 0.15, study.dosages.shape), 0)
    study.dosages = np.clip(study.dosages + noise, 0, 2).round(3)
    calls = [" ".join("./.:." if np.isnan(x) else f"./.:{x:g}" for x in column) for column in study.dosages.T]
    records = [f"{v.chromosome} {v.position} {v.id} G A GT:DS {calls[j]}" for j, v in study.variants.iterrows()]
    source = biobank.write_vcf(study.folder / "source.vcf", study.table["IID"], records)
    study.formats = biobank.converted(["--vcf", source, "dosage=DS"], study.folder / "as", dosages=True)
    return study


def panel_of(path, keyword="ld_ref", **options):
    return read_panel(path, keyword, Limits(), **options)


def dosages_of(panel):
    rows = np.arange(len(panel))
    with panel.genotypes() as source:
        return source.dense(Variants(rows, panel.chromosomes == 23, rows < 0), np.arange(source.people))


@each_format
def test_calls_give_the_hypotheses_of_the_bed_file(study, name):
    options = study.files | {"trait": "disease", "test": "burden,skat"}
    ours, theirs = (
        loaded(dt.scans.Regions(**source, **options)) for source in (study.formats[name], {"bfile": study.bfile})
    )
    assert ours.keys() == theirs.keys()
    assert {type(row.hypothesis).__name__ for row in theirs.values()} >= {"Association", "QuadraticForm"}
    for key, row in ours.items():
        assert row.facts() == pytest.approx(theirs[key].facts(), rel=0, abs=0, nan_ok=True)
        assert (
            dt.estimate(row.hypothesis, precision=0.5).log10_p
            == dt.estimate(theirs[key].hypothesis, precision=0.5).log10_p
        )


@each_format
def test_a_panel_in_any_format_gives_the_same_ld(study, name):
    sumstats = study.variants.rename(columns={"id": "SNP", "effect": "A1", "other": "A2"})[["SNP", "A1", "A2"]]
    sumstats["Z"] = np.random.default_rng(0).standard_normal(len(sumstats))
    ours, theirs = (
        loaded(dt.scans.Genes(sumstats=sumstats, ld_ref=path, genes=study.files["genes"], maf=0))
        for path in (*study.formats[name].values(), study.bfile)
    )
    for key, row in ours.items():
        np.testing.assert_array_equal(row.hypothesis.z, theirs[key].hypothesis.z)
        np.testing.assert_array_equal(row.hypothesis.ld, theirs[key].hypothesis.ld)


@each_format
@pytest.mark.parametrize("trait", ["height", "disease"])
def test_fractional_dosages_are_scored_as_a_plain_calculation_does(imputed, name, trait):
    panel = panel_of(*imputed.formats[name].values())
    held = dosages_of(panel).T.astype(float)
    np.testing.assert_allclose(np.where(panel.first == ord("A"), held, 2 - held), imputed.dosages, atol=1e-4)
    called = ~np.isnan(held).any(axis=1)
    table = imputed.table[called]
    options = {"trait": trait, "weights": "unit", "null": "normal", "variance": "equal", "keep": list(table["IID"])}
    rows = loaded(dt.scans.Regions(**imputed.formats[name], **imputed.files, **options))
    covariates = [table[column] for column in imputed.files["covariates"].split(",")]
    for gene, values in enumerate(np.split(held[called], len(rows), axis=1)):
        scores, covariance = score_test(values, table[trait].to_numpy(), covariates)
        np.testing.assert_allclose(rows[f"G{gene}"].hypothesis.observed, scores @ scores, rtol=1e-5)
        expected = np.linalg.eigvalsh(covariance)
        np.testing.assert_allclose(rows[f"G{gene}"].hypothesis.eigenvalues, expected, atol=1e-6 * expected[-1])


@each_format
@given(seed=st.integers(0, 999))
def test_any_variants_of_any_people_come_out_however_little_is_held(study, name, seed):
    rng, panel = np.random.default_rng(seed), panel_of(*study.formats[name].values())
    rows, people = (
        rng.choice(len(panel), rng.integers(1, 9)),
        np.flatnonzero(rng.random(600) < rng.choice([0.1, 0.9, 1])),
    )
    variants = Variants(rows, panel.chromosomes[rows] == 23, rng.random(len(rows)) < 0.5)
    expected = study.dosages.T[np.ix_(rows, people)]
    expected = np.where((variants.flipped == (panel.first[rows] == ord("A")))[:, None], 2 - expected, expected)
    with pytest.MonkeyPatch.context() as patch, panel.genotypes() as source:
        if seed % 2:
            for module, limit in (
                (decoded, "_KEPT_CELLS"),
                (decoded, "_HELD_CELLS"),
                (vcz, "_SLAB_BYTES"),
                (vcf, "_SKIPPED_CALLS"),
                (vcf, "_SKIPPED_BASES"),
            ):
                patch.setattr(module, limit, 4000 if module is not vcf else 1)
        assert_gives(source, variants, people, expected, rng.integers(100, 400))
        assert source.moments_among(variants, [people])[0].total == pytest.approx(np.nansum(expected, axis=1))


@given(st.lists(st.sampled_from([0, 0, 1, 2, NAN]) | st.floats(0, 2, width=16), min_size=1, max_size=40))
def test_counts_hold_four_moments_of_any_dosages(values):
    values = np.array([values], np.float32)
    moments = Moments.of(values)
    for power in range(5):
        for counts, counted in ((moments.counts, values), (moments.counts[:, ::-1], 2 - values.astype(float))):
            expected = np.sum(counted[~np.isnan(values)].astype(float) ** power)
            assert counts @ moments.levels**power == pytest.approx(expected, abs=1e-9)
    assert moments.counts[0, 0] == (values == 0).sum()


ODD = [
    "1 10 phased A G GT:DS 0|1:0.9 0|0:0.1 .|.:. 1|1",
    "1 20 a;b AT A,GT GT 0/2 1/2 ./1 0/0",
    "1 20 again A C GT 1/1 0/0 0/1 0/0",
    "1 30 . A . GT 0/0 0/0 ./. 0/0",
    "1 40 only A C,T DS 0.2,0.5 1.1,0 .,. 2,0",
    "X 100 par A G GT 0/1 0/1 0/1 0/0",
    "X 5000000 hx A G GT:DS 1:0.9 0:0.1 0/1:1.1 .:.",
    "X 5000001 h2 A G GT 1 0 0/1 1",
    "X 5000002 het A G GT 0/1 0 0/0 0",
]
ODD_DOSAGES = [
    [0.9, 0.1, NAN, 2], [0, 1, NAN, 0], [1, 1, NAN, 0], [2, 0, 1, 0], [0, 0, NAN, 0], [0.2, 1.1, NAN, 2],
    [0.5, 0, NAN, 0], [1, 1, 1, 0], [1.8, 0.2, 1.1, NAN], [2, 0, 1, 2], [NAN, 0, 0, 0],
]  # fmt: skip


@pytest.mark.parametrize("as_zarr", [False, True])
def test_several_alleles_phase_half_calls_and_haploid_x(tmp_path, as_zarr):
    path = biobank.write_vcf(tmp_path / "odd.vcf", "wxyz", ODD)
    panel = panel_of(biobank.to_zarr(path, tmp_path / "odd.vcz") if as_zarr else path)
    np.testing.assert_allclose(dosages_of(panel), ODD_DOSAGES, rtol=1e-6)
    assert panel.people.sex.tolist() == [1, 1, 2, 1]
    assert [column[1:3].to_pylist() for column in (panel.ids, *panel.alleles)] == [["a", "b"], ["A", "G"], ["AT", "A"]]


def test_a_lone_dot_is_haploid_only_beside_haploid_calls(tmp_path):
    records = ["1 1 a G A GT:DS 0/1:1 .:0.9 0/0:0", "X 1 b G A GT 0/1 . 0/1", "X 2 c G A GT:DS 1:1 .:0.4 0/1:1"]
    found = dosages_of(panel_of(biobank.write_vcf(tmp_path / "dots.vcf", "xyz", records)))
    np.testing.assert_allclose(found, [[1, 0.9, 0], [1, NAN, 1], [2, 0.8, 1]], rtol=1e-6)


def test_whole_counts_survive_the_rounding_of_a_subtraction():
    assert Moments.concatenate([Moments(np.array([[9, 0, 0, 1 - 1e-15, 0, 0, 0]]))]).counts.tolist() == [[9, 1, 0]]


def test_several_alleles_in_a_pgen_file(tmp_path):
    path = biobank.write_vcf(tmp_path / "odd.vcf", "wxyz", ODD[1:3])
    biobank.plink2("--vcf", path, "--vcf-half-call", "m", "--make-pgen", "vzs", "--out", tmp_path / "odd")
    np.testing.assert_array_equal(dosages_of(panel_of(tmp_path / "odd", "pfile")), ODD_DOSAGES[1:4])


@pytest.mark.parametrize("indexed", [False, True])
def test_bgen_with_phase_several_alleles_and_one_copy(tmp_path, indexed):
    with BgenWriter(path := tmp_path / "odd.bgen", 2, samples=["x", "y"]) as out:
        for position, (alleles, chances, options) in enumerate(
            [
                ("AG", [[0.2, 0.8, 0], [NAN] * 3], {}),
                ("AG", [[1, 0, 0.4, 0.6], [0, 1, 0, 1]], {"phased": True}),
                ("ACT", [[0, 0, 0, 0, 1, 0], [0, 0.4, 0, 0, 0, 0.6]], {}),
                ("ACT", [[0, 1, 0, 0, 0.2, 0.8], [1, 0, 0, 0, 0, 1]], {"phased": True}),
                ("AG", [[0.6, 0.4, NAN], [0, 1, 0]], {"ploidy": np.array([1, 2], np.uint8)}),
            ],
            1,
        ):
            out.add_variant(
                f"v{position}", f"rs{position}", "1", position, list(alleles), np.array(chances, float), **options
            )
    if not indexed:
        os.remove(f"{path}.bgi")
    expected = [[0.8, NAN], [0.6, 2], [1, 0.4], [1, 1.2], [1.2, 0], [0.8, 1], [0.8, 1]]
    np.testing.assert_allclose(dosages_of(panel := panel_of(path)), expected, atol=1e-6)
    assert panel.alleles[0].to_pylist() == list("GGCTCTG")


def test_the_order_of_bgens_alleles_changes_nothing(study, tmp_path):
    biobank.plink2("--bfile", study.bfile, "--export", "bgen-1.3", "ref-first", "bits=8", "--out", tmp_path / "first")
    options = study.files | {"trait": "height", "test": "burden"}
    ours, theirs = (
        loaded(dt.scans.Regions(bgen=path, **options))
        for path in (tmp_path / "first.bgen", study.formats["bgen"]["bgen"])
    )
    assert [row.facts().effect for row in ours.values()] == [row.facts().effect for row in theirs.values()]


@pytest.mark.parametrize(
    ("export", "keyword", "suffix"),
    [("--make-pgen", "pfile", ""), ("bgen-1.2", "bgen", ".bgen"), ("bcf", "vcf", ".bcf")],
)
def test_a_file_for_each_chromosome(study, tmp_path, export, keyword, suffix):
    for name in ("1", "2", "6", "X"):
        biobank.plink2(
            "--bfile", study.bfile, "--chr", name, *["--export"] * bool(suffix), export, "--out", tmp_path / f"c{name}"
        )
        if keyword == "vcf":
            biobank.program("tabix", "--csi", tmp_path / f"c{name}.bcf")
    panel = panel_of(f"{tmp_path}/c{{chr}}{suffix}", keyword)
    found = dosages_of(panel).T
    np.testing.assert_array_equal(np.where(panel.first == ord("A"), found, 2 - found), study.dosages)


def cut_short(path):
    os.truncate(path, os.path.getsize(path) - 40)


def without_last_line(path):
    Path(path).write_text("".join(Path(path).read_text().splitlines(keepends=True)[:-1]))


def swapped(path):
    lines = Path(path).read_text().splitlines(keepends=True)
    Path(path).write_text("".join([*lines[:-2], lines[-1], lines[-2]]))


@pytest.mark.parametrize(
    ("given", "file", "change", "message"),
    [
        ("as", "as.pgen", cut_short, r"as\.pgen: it is cut short"),
        ("as", "as.pvar", without_last_line, r"as\.pvar: it lists 143 variants, but .* holds 144"),
        ("as", "as.psam", without_last_line, r"as\.psam: it lists 599 people"),
        ("as", "as.psam", os.remove, r"as\.psam: no such file"),
        ("as.bgen", "as.bgen", cut_short, r"as\.bgen: it is cut short"),
        ("as.bgen", "as.sample", without_last_line, r"as\.sample: it lists 599 people"),
        ("as.bgen", "as.sample", swapped, r"as\.sample: it has 'f599_p599' where .* genotypes of others"),
        ("as.vcf.gz", "as.vcf.gz", cut_short, "cut short"),
        ("as.vcz", "as.vcz/call_genotype/1.1.0", os.remove, "call_genotype lacks 1 of its 24 chunks"),
        ("as.vcz", "as.vcz/sample_id", shutil.rmtree, "no array sample_id"),
    ],
)
def test_a_damaged_file_is_refused(study, tmp_path, given, file, change, message):
    shutil.copytree(study.folder, folder := tmp_path / "copy")
    if not (folder / file).exists():
        file = file.replace("1.1.0", "1/1/0")
    change(folder / file)
    with pytest.raises(InputError, match=message):
        panel_of(folder / given)


def test_mistakes_of_flag_index_dosage_and_extra_get_their_remedy(study, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="give it to --pfile"):
        panel_of(study.folder / "as", "bfile")
    with pytest.raises(InputError, match="give it to --bgen"):
        panel_of(study.folder / "as.bgen", "vcf")
    (tmp_path / "plain.vcf").write_text("##fileformat=VCFv4.2\n")
    with pytest.raises(InputError, match="line 2: #CHROM and the other columns"):
        panel_of(tmp_path / "plain.vcf", "vcf")
    stale = biobank.write_vcf(tmp_path / "stale.vcf", "wxyz", ODD)
    shutil.copy(study.folder / "as.vcf.gz.tbi", f"{stale}.tbi")
    with pytest.raises(InputError, match="its index is of another file"):
        panel_of(stale)
    with pytest.raises(InputError, match=r"record 1 gives sample 2 the dosage 1\.6, where the ploidy allows 0 to 1"):
        panel_of(biobank.write_vcf(tmp_path / "twice.vcf", "xy", ["X 9 v A G GT:DS 0/1:1 1:1.6"]))
    with pytest.raises(InputError, match="more than two alleles"):
        dosages_of(panel_of(biobank.write_vcf(tmp_path / "plant.vcf", "xy", ["1 9 v A G GT 0/1/1/0 0/0/0/0"])))
    with pytest.raises(InputError, match="no sample is shared"):
        read(dt.scans.Regions(vcf=biobank.write_vcf(tmp_path / "w.vcf", "wxyz", ODD), **study.files, trait="height"))
    for package, name in (("pgenlib", "as"), ("bgen", "as.bgen"), ("cyvcf2", "as.bcf")):
        monkeypatch.setitem(sys.modules, package, None)
        with pytest.raises(InputError, match=rf"needs the package {package}.*deeptail\[genotypes\]"):
            panel_of(study.folder / name)


def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(decoded, "_KEPT_CELLS", 1 << 21)
    biobank.plink2("--dummy", 20_000, 3000, "--make-pgen", "--out", tmp_path / "big")
    panel, rows, people = panel_of(tmp_path / "big"), np.arange(3000), np.arange(20_000)
    tracemalloc.start()
    with panel.genotypes() as source:
        total = source.moments_among(Variants.as_stored(rows), [people])[0].total.sum()
        again = sum(source.dense(Variants.as_stored(gene), people).sum(dtype=float) for gene in np.split(rows, 60))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == again
    assert peak < 3000 * 20_000 * 4 / 6
