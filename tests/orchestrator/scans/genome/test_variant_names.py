"""Every flag and file finds a variant by any of its names, and no test uses a record that fails FILTER."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import deeptail as dt
from deeptail_storage.errors import InputError
from tests import biobank
from tests.study_files import joined, read

PEOPLE = [f"p{i}" for i in range(150)]
NAMINGS = {
    "first ID": "rs{}".format,
    "second ID": "also{}".format,
    "both": "rs{0};also{0}".format,
    "reversed": "also{0};rs{0}".format,
    "place": "chr1:{}00:A:G".format,
    "GTEx": "1_{}00_A_G_b38".format,
}
VERDICTS = ["PASS", "LowQual", ".", "LowQual;VQSR", "PASS", "PASS"]


def write_study(folder, verdicts):
    rng = np.random.default_rng(0)
    calls = np.array(["0/0", "0/1", "1/1"])[rng.binomial(2, 0.3, (6, len(PEOPLE)))]
    head = ["##fileformat=VCFv4.2", "##contig=<ID=1>", '##FORMAT=<ID=GT,Number=1,Type=String,Description="x">']
    head += [f'##FILTER=<ID={name},Description="x">' for name in ("LowQual", "VQSR")]
    rows = [["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *PEOPLE]]
    rows += [
        [1, 100 * j, f"rs{j};also{j}", "A", "G", ".", verdicts[j - 1], ".", "GT", *calls[j - 1]] for j in range(1, 7)
    ]
    (folder / "g.vcf").write_text("\n".join(head) + "\n" + joined(rows))
    biobank.program("bgzip", folder / "g.vcf")
    biobank.program("tabix", vcf := folder / "g.vcf.gz")
    pheno = pd.DataFrame({"IID": PEOPLE, "y": rng.standard_normal(len(PEOPLE))})
    sumstats = pd.DataFrame(
        {"SNP": [f"rs{j}" for j in range(1, 7)], "A1": "G", "A2": "A", "Z": [1, -1, 2, 0.5, -2, 0.1]}
    )
    return SimpleNamespace(
        folder=folder, vcf=vcf, trait={"pheno": pheno, "trait": "y"}, sumstats=sumstats.assign(N=150)
    )


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("names"), ["PASS"] * 6)


@pytest.fixture(scope="module")
def flagged(tmp_path_factory):
    study = write_study(folder := tmp_path_factory.mktemp("flagged"), VERDICTS)
    for output in (["--make-pgen"], ["--export", "bcf"]):
        biobank.plink2("--vcf", study.vcf, *output, "--out", folder / "as")
    biobank.to_zarr(study.vcf, folder / "as.vcz")
    return study


def scanned(study, kind, source=None, **options):
    keyword, path = source or ("vcf", study.vcf)
    if kind == "regions":
        return read(dt.scans.Regions(**{keyword: path}, **study.trait, **options))
    return read(dt.scans.Genes(**{"ld_ref": path, "sumstats": study.sumstats} | options))


def members(found, row=0):
    return (found.arrays["variant_row"][found.data.members.of(row)] + 1).tolist()


ALL = {"A": [f"rs{j};also{j}" for j in range(1, 7)]}


@pytest.mark.parametrize("kind", ["regions", "genes"])
@pytest.mark.parametrize("name", NAMINGS.values(), ids=NAMINGS)
def test_sets_lists_and_conditions_take_any_name(study, tmp_path, kind, name):
    (tmp_path / "sets.setid").write_text(
        joined([["A", name(j)] for j in range(1, 7)], "\t" if name is NAMINGS["reversed"] else " ")
    )
    (tmp_path / "groups.txt").write_text(joined([["A", "var", *map(name, range(1, 7))]], " "))
    (tmp_path / "list.txt").write_text(joined([[name(2)], [name(5)]]))
    for sets in (tmp_path / "sets.setid", tmp_path / "groups.txt", {"A": [*map(name, range(1, 7)), "rs1"]}):
        assert members(scanned(study, kind, sets=sets)) == [1, 2, 3, 4, 5, 6]
    assert members(scanned(study, kind, sets=ALL, extract=tmp_path / "list.txt")) == [2, 5]
    assert members(scanned(study, kind, sets=ALL, exclude=tmp_path / "list.txt")) == [1, 3, 4, 6]
    given = scanned(study, kind, sets=ALL, condition=name(3))
    assert members(given) == [1, 2, 4, 5, 6] if kind == "regions" else given.arrays["condition_row"].tolist() == [2]


@pytest.mark.parametrize("name", NAMINGS.values(), ids=NAMINGS)
def test_annotations_weights_and_summary_statistics_take_any_name(study, tmp_path, name):
    (tmp_path / "anno").write_text(joined([[name(j), "A", "lof" if j < 4 else "other"] for j in range(1, 7)], " "))
    (tmp_path / "list").write_text(f"A 1 100 {','.join(map(name, range(1, 7)))}\n")
    files = {"anno_file": tmp_path / "anno", "set_list": tmp_path / "list"}
    (tmp_path / "weights").write_text(joined([[name(j), j / 2] for j in range(1, 7)], " "))
    found = scanned(study, "regions", **files, masks="lof", weight_file=tmp_path / "weights")
    assert (members(found), found.arrays["member_weight"].tolist()) == ([1, 2, 3], [0.5, 1, 1.5])
    found = scanned(study, "genes", sets=ALL, sumstats=study.sumstats.assign(SNP=list(map(name, range(1, 7)))))
    np.testing.assert_allclose(found.arrays["variant_z"], study.sumstats["Z"])


def test_alleles_in_a_name_tell_the_variants_at_one_place_apart(tmp_path):
    records = [f"1 100 {names} GT " + " ".join(["0/0", "0/1", "1/1"] * 50) for names in ("a A G", "b A T", "c A AT")]
    study = SimpleNamespace(vcf=biobank.write_vcf(tmp_path / "g.vcf", PEOPLE, records))
    study.sumstats = pd.DataFrame({"SNP": ["1:100:A:T", "1:100:A:C", "1:100:A:AT"], "P": [0.5, 0.1, 0.9]})
    options = {"sets": {"A": list("abc")}, "test": "sumsq", "match": "position"}
    assert members(scanned(study, "genes", **options)) == [2, 3]
    assert members(scanned(study, "genes", **options, exclude=["1:100:A:AT"])) == [2]
    assert members(scanned(study, "genes", **options, exclude=["1:100:AT:A"])) == [2, 3]


def test_people_given_to_exclude_by_mistake_stay_out_of_the_stored_log(study):
    found = scanned(study, "regions", sets=ALL, exclude=PEOPLE[100:])
    assert "leaves nothing out" in found.log
    assert "p100" not in found.log


def test_a_label_that_these_annotations_lack_is_a_warning_unless_it_is_misspelt(study, tmp_path):
    labels = ["stop_gained", "stop_lost", "CADD20", "splice_acceptor_variant", "missense", "missense"]
    (path := tmp_path / "groups").write_text(joined([["A", "var", *ALL["A"]], ["A", "anno", *labels]], " "))
    masks = {"M1": "stop_gained,start_lost,CADD25,splice_donor_variant", "M2": "start_lost"}
    found = scanned(study, "regions", sets=path, masks=masks)
    assert (members(found), (found.arrays["skip"] != "").tolist()) == ([1], [False, True])
    assert "warning: the masks name 'CADD25', 'splice_donor_variant', 'start_lost'" in found.log
    for slip in ("Stop-Gained", "stop_gain"):
        with pytest.raises(InputError, match="write 'stop_gained' if that is meant"):
            scanned(study, "regions", sets=path, masks=f"missense+{slip}")


@pytest.mark.parametrize("kind", ["regions", "genes"])
@pytest.mark.parametrize(
    ("keyword", "name"), [("vcf", "g.vcf.gz"), ("vcf", "as.bcf"), ("pfile", "as"), ("vcz", "as.vcz")]
)
def test_records_that_fail_filter_are_dropped_and_counted_unless_asked_for(flagged, kind, keyword, name):
    source = keyword, flagged.folder / name
    found = scanned(flagged, kind, source, sets=ALL)
    assert members(found) == [1, 3, 5, 6]
    assert "Variants: 4 used, dropped 2 (2 that fail FILTER)" in found.log
    for filters, kept in (
        ("all", [1, 2, 3, 4, 5, 6]),
        ("PASS", [1, 5, 6]),
        (["pass", ".", "LowQual"], [1, 2, 3, 5, 6]),
    ):
        assert members(scanned(flagged, kind, source, sets=ALL, filters=filters)) == kept


def test_a_failed_record_is_in_no_window_and_no_condition_and_a_wrong_verdict_is_named(flagged):
    assert members(scanned(flagged, "regions", window_snps=2)) == [1, 3]
    with pytest.raises(InputError, match="'rs2' fails FILTER"):
        scanned(flagged, "regions", sets=ALL, condition="rs2")
    assert "has 'LOWQAL'; check the spelling" in scanned(flagged, "regions", sets=ALL, filters="PASS,LowQal").log
    with pytest.raises(InputError, match=r"every variant fails FILTER.*--filters all"):
        scanned(flagged, "regions", sets=ALL, filters="q10")


def test_filters_apply_to_gwas_vcf_too(study, tmp_path):
    rows = [["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", "y"]]
    rows += [[1, 100 * j, f"rs{j}", "A", "G", ".", VERDICTS[j - 1], ".", "ES:SE", "0.1:0.2"] for j in range(1, 7)]
    (path := tmp_path / "gwas.vcf").write_text(joined(rows))
    options = {"sets": ALL, "sumstats": path, "test": "sumsq"}
    assert members(scanned(study, "genes", **options)) == [1, 3, 5, 6]
    assert members(scanned(study, "genes", **options, filters="all")) == [1, 2, 3, 4, 5, 6]
