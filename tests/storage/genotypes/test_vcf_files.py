"""VCF, BCF and VCF Zarr as programs write them: without an index, zipped, or with other fields than GT."""

import codecs
import gzip
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from bgen import BgenWriter

import deeptail as dt
from deeptail_storage.errors import InputError
from deeptail_storage.genotypes.source import Variants
from tests import biobank
from tests.storage.genotypes.test_genotype_formats import NAN, ODD, ODD_DOSAGES, dosages_of, panel_of
from tests.study_files import content, read

UNINDEXED = ["as.vcf", "gzip.vcf.gz", "as.vcf.gz", "as.bcf", "windows.vcf"]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    study = biobank.cohort(folder := tmp_path_factory.mktemp("unindexed"))
    for export in (["vcf"], ["vcf", "bgz"], ["bcf"], ["bgen-1.2"]):
        biobank.plink2("--bfile", study.bfile, "--export", *export, "--out", folder / "as")
    text = (folder / "as.vcf").read_bytes()
    (folder / "gzip.vcf.gz").write_bytes(gzip.compress(text))
    (folder / "windows.vcf").write_bytes(codecs.BOM_UTF8 + text.replace(b"\n", b"\r\n") + b"\r\n")
    study.indexed = shutil.copy(folder / "as.vcf.gz", folder / "indexed.vcf.gz")
    biobank.program("tabix", study.indexed)
    return study


@pytest.mark.parametrize("name", UNINDEXED)
def test_a_file_without_an_index_gives_any_variants_and_the_same_study(study, name):
    before, panel = sorted(os.listdir(study.folder)), panel_of(study.folder / name)
    rows = np.random.default_rng(0).permutation(len(panel))
    with panel.genotypes() as source:
        found = [source.dense(Variants.as_stored(some), np.arange(600)) for some in np.split(rows, 36)]
    np.testing.assert_array_equal(np.vstack(found), study.dosages.T[rows])
    ours, theirs = (
        content(read(dt.scans.Regions(vcf=path, **study.files, trait="height")))
        for path in (study.folder / name, study.indexed)
    )
    assert ours == theirs
    assert sorted(os.listdir(study.folder)) == before


@pytest.mark.parametrize("packer", ["gzip", "bgzip"])
def test_going_back_in_a_packed_file_inflates_only_a_small_part_again(tmp_path, monkeypatch, packer):
    from deeptail_storage.genotypes import vcf_records

    biobank.plink2("--dummy", 1000, 2000, "--export", "vcf", "--out", tmp_path / "big")
    lines = [line for line in (tmp_path / "big.vcf").read_bytes().splitlines(True) if not line.startswith(b"#")]
    biobank.program(packer, tmp_path / "big.vcf")
    monkeypatch.setattr(vcf_records, "_READ_BYTES", 1 << 11)
    sizes, advance = [], vcf_records._Content._advance
    monkeypatch.setattr(vcf_records._Content, "_advance", lambda own: (advance(own), sizes.append(len(own._held)))[0])
    for number in [1999, *np.random.default_rng(0).integers(0, 2000, 50)]:
        records = vcf_records.records_of(str(tmp_path / "big.vcf.gz"))
        assert records.read(records.reader(), number) == lines[number]
    assert 1 <= sum(sizes) / sum(map(len, lines)) < 2


def test_a_run_is_resumed_by_other_processes_after_its_index_is_lost(study, tmp_path):
    path = shutil.copy(study.indexed, tmp_path)
    index = shutil.copy(f"{study.indexed}.tbi", tmp_path)
    scan = dt.scans.Regions(vcf=path, **study.files, trait="height", null="normal", chr="1")
    before = dt.run(scan, out=tmp_path / "run", estimator="auto:exact=false", workers=1)
    os.remove(index)
    biobank.program(sys.executable, "-m", "deeptail", "resume", tmp_path / "run", "--precision", 0.01, "--workers", 1)
    after = dt.open_results(tmp_path / "run")
    assert after.draws.sum() > before.draws.sum()
    assert "failed" not in after.status.values
    np.testing.assert_array_equal(after.statistic, before.statistic)


def unpacked(path):
    os.remove(f"{path}.tbi")
    Path(plain := path.removesuffix(".gz")).write_bytes(gzip.decompress(Path(path).read_bytes()))
    return Path(plain)


def test_odd_records_in_any_order_need_no_index(tmp_path):
    path = unpacked(biobank.write_vcf(tmp_path / "odd.vcf", "wxyz", ODD, declared=()))
    np.testing.assert_allclose(dosages_of(panel_of(path)), ODD_DOSAGES, rtol=1e-6)
    *head, one, two, three = path.read_text().splitlines()
    path.write_text("\n".join([*head, three, two, one]))
    np.testing.assert_allclose(dosages_of(panel_of(path))[:-4:-1], ODD_DOSAGES[-3:], rtol=1e-6)


@pytest.mark.parametrize("name", UNINDEXED)
def test_a_file_without_an_index_that_is_cut_short_is_refused(study, tmp_path, name):
    os.truncate(path := shutil.copy(study.folder / name, tmp_path), os.path.getsize(path) - 100)
    with pytest.raises(InputError, match="cut short"):
        panel_of(path)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_zipped_store_is_read_and_a_lost_chunk_is_noticed(study, tmp_path, zarr_format):
    store = biobank.to_zarr(study.indexed, tmp_path / "as.vcz", "-l", 50, "--zarr-format", zarr_format)
    expected = dosages_of(panel_of(study.indexed))
    flat = shutil.make_archive(tmp_path / "flat.vcz", "zip", store)
    nested = shutil.make_archive(tmp_path / "nested", "zip", tmp_path, "as.vcz")
    np.testing.assert_array_equal(dosages_of(panel_of(flat)), expected)
    np.testing.assert_array_equal(dosages_of(panel := panel_of(nested, "vcz")), expected)
    assert not any("lacks" in line for line in panel.remarks)
    os.remove(store / "call_genotype" / ("1.0.0" if zarr_format == 2 else "c/1/0/0"))
    try:
        said = " ".join(panel_of(shutil.make_archive(tmp_path / "torn.vcz", "zip", store)).remarks)
    except InputError as error:
        said = str(error)
    assert "call_genotype lacks 1 of its 3 chunks" in said


def declaring(path, lines):
    first, rest = (plain := unpacked(path)).read_text().split("\n", 1)
    plain.write_text("\n".join([first, *(f'##FORMAT=<ID={line},Description="x">' for line in lines), rest]))
    biobank.program("bgzip", "-f", plain)
    biobank.program("tabix", path)
    return path


PROBABILITIES = [
    "1 1 a A G GP 0.1,0.7,0.2 1,0,0 . 0,0,0",
    "1 2 phred A G GP 60,0,70 0,10,99 80,70,0 .,.,.",
    "1 3 b;c A C,T GP 0,0,0,0,1,0 0,0.4,0,0,0,0.6 1,0,0,0,0,0 .",
    "1 4 haploid A G GP 0.6,0.4 0,1,0 0,1 .",
]
EXPECTED = [[1.1, 0, NAN, NAN], [1, 1 / 11, 2, NAN], [1, 0.4, 0, NAN], [1, 1.2, 0, NAN], [0.8, 1, 2, NAN]]


@pytest.mark.parametrize(
    ("declared", "records", "expected"),
    [
        ("GP,Number=G,Type=Float", PROBABILITIES, EXPECTED),
        ("HDS,Number=2,Type=Float", ["1 1 a A G HDS 0.1,0.7 1,1 .,. 0.3"], [[0.8, 2, NAN, 0.6]]),
        ("DS,Number=1,Type=Integer", ["1 1 a A G DS 0 2 . 1"], [[0, 2, NAN, 1]]),
    ],
)
@pytest.mark.parametrize("form", ["declared", "undeclared", "zarr"])
def test_dosages_come_from_whatever_field_there_is(tmp_path, declared, records, expected, form):
    path = biobank.write_vcf(tmp_path / "a.vcf", "wxyz", records, declared=())
    path = path if form == "undeclared" else declaring(path, [declared])
    panel = panel_of(biobank.to_zarr(path, tmp_path / "a.vcz") if form == "zarr" else path)
    np.testing.assert_allclose(dosages_of(panel), expected, atol=1e-5)
    assert f" {declared.split(',')[0]}," in panel.remarks[0]


def test_calls_go_before_probabilities_and_undeclared_dosages_before_calls(tmp_path):
    records = ["1 1 a A G GT:GP 0/1:0,0.6,0.4 ./.:1,0,0", "1 2 b A G GT:DS 0/1:1.25 0/0"]
    path = biobank.write_vcf(tmp_path / "a.vcf", "xy", records, declared=["GT"])
    np.testing.assert_array_equal(dosages_of(panel_of(path)), [[1, NAN], [1.25, 0]])


@pytest.mark.parametrize(
    ("calls", "cause"),
    [
        ("GT 0/1/1/0 0/0/0/0", "polyploid"),
        ("GP 0,1,0,0,0 1,0,0,0,0", "polyploid"),
        ("PL 0,9,99 9,0,99", "neither GT nor DS"),
        ("DS 1 many", "DS is no number at 1:9"),
    ],
)
def test_a_whole_file_that_cannot_be_used_is_not_called_damaged(tmp_path, calls, cause):
    with pytest.raises(InputError, match=cause) as caught:
        dosages_of(panel_of(biobank.write_vcf(tmp_path / "a.vcf", "xy", [f"1 9 v A G {calls}"], declared=())))
    assert "damaged" not in str(caught.value)


def test_polyploid_bgen_is_not_called_damaged(tmp_path):
    with BgenWriter(path := tmp_path / "a.bgen", 1, samples=["x"]) as out:
        out.add_variant("v", "v", "1", 1, ["A", "G"], np.array([[0, 1, 0, 0, 0]], float), ploidy=4)
    with pytest.raises(InputError, match=r"a\.bgen: it has polyploid calls"):
        dosages_of(panel_of(path))


@pytest.mark.parametrize(
    ("header", "line"), [("", "p{}"), ("IID\n", "p{}"), ("", "f{0} p{0}"), ("FID,IID\n", "f{0},p{0}")]
)
def test_the_people_of_a_bgen_file_may_be_a_plain_list(study, tmp_path, header, line):
    (path := tmp_path / "ids.txt").write_text(header + "".join(line.format(i) + "\n" for i in range(600)))
    people = panel_of(study.folder / "as.bgen", sample=path).people
    assert people.ids.tolist() == study.table["IID"].tolist()
    assert people.families[7] == ("f7" if "f" in line else "0")
    path.write_text(header + "".join(line.format(i) + "\n" for i in range(599)))
    with pytest.raises(InputError, match="lists 599 people"):
        panel_of(study.folder / "as.bgen", sample=path)
