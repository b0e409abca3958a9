"""Part of a genome is the same hypotheses as in the whole, and the parts merge into the whole."""

import shutil

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import deeptail as dt
from deeptail.cli import main
from deeptail.engine.clusters.cluster import ClientCluster
from deeptail_storage.errors import InputError
from tests import biobank
from tests.study_files import loaded, read, write_panel


def regions(cohort, **options):
    return dt.scans.Regions(**{"bfile": cohort.bfile, "trait": "disease"} | cohort.files | options)


def genes(cohort, **options):
    inputs = {"sumstats": biobank.sumstats_of(cohort), "ld_ref": cohort.bfile, "genes": cohort.files["genes"]}
    return dt.scans.Genes(**inputs | options)


each_scan = pytest.mark.parametrize("scan", [regions, genes])


def sizes(scan):
    arrays = read(scan).arrays
    return dict(zip(arrays["name"], arrays["column_size"].tolist(), strict=True))


@each_scan
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"chr": "1-2"}, range(6)),
        ({"chr": ["chr6", 23]}, range(6, 12)),
        ({"only": "G4,G9"}, [4, 9]),
        ({"only": ["G3"], "chr": 2}, [3]),
    ],
)
def test_a_row_is_the_same_hypothesis_in_any_part(cohort, scan, options, expected):
    whole, part = loaded(scan(cohort)), loaded(scan(cohort, **options))
    assert set(part) == {f"G{number}" for number in expected}
    for name, row in part.items():
        assert row.note == whole[name].note
        if row.hypothesis is not None:
            ours, theirs = (dt.estimate(each.hypothesis, precision=0.5) for each in (row, whole[name]))
            assert ours.log10_p == theirs.log10_p


def test_the_null_is_judged_at_the_whole_scans_threshold_in_any_part(cohort):
    sets = {f"S{number}": [f"rs{number % 100}", f"rs{number % 100 + 1}"] for number in range(400)}
    for options in ({}, {"chr": 2}, {"exclude_region": "1:1-99Mb"}):
        study = read(regions(cohort, genes=None, sets=sets, test="burden,skat", **options))
        assert study.arrays["level"] == 0.05 / 800


def test_a_set_that_spans_chromosomes_stays_whole_with_the_first(cohort):
    options = {"genes": None, "sets": {"both": ["rs40", "rs0"], "second": ["rs41"]}}
    assert sizes(regions(cohort, **options, chr=1)) == {"both": 2}
    assert sizes(regions(cohort, **options, chr=2)) == {"second": 1}


def test_windows_keep_their_names(cohort):
    options = {"genes": None, "window_snps": 10}
    whole, part = sizes(regions(cohort, **options)), sizes(regions(cohort, **options, chr=2))
    assert part == {name: size for name, size in whole.items() if name.startswith("2:")}
    assert list(sizes(regions(cohort, **options, only=max(part)))) == [max(part)]


@each_scan
def test_variants_are_left_out_by_id_and_by_place(cohort, scan, tmp_path):
    (tmp_path / "ids.txt").write_text("rs0\nrs1 rs13\r\n1:26014000:G:A\nunknown\n")
    found = sizes(scan(cohort, extract=tmp_path / "ids.txt"))
    assert {name: size for name, size in found.items() if size} == {"G0": 2, "G1": 2}
    assert sizes(scan(cohort, exclude=["rs0", "rs1"]))["G0"] == 10
    for text in ("6:26000000-26014000,1:26000000-26000000", ["chr6:26,000,000-26,014,000", "1:25.9-26Mb"]):
        found = sizes(scan(cohort, exclude_region=text))
        assert [found[name] for name in ("G0", "G6", "G7")] == [11, 0, 9]
    assert "leaves nothing out" in read(scan(cohort, exclude=["nope"])).log
    assert "no variant in 6:25-34;" in read(scan(cohort, exclude_region="6:25-34")).log


@each_scan
@pytest.mark.parametrize("layout", ["loc", "bed", "gtf", "frame"])
def test_two_windows_follow_the_strand(cohort, scan, layout, tmp_path):
    lines = {"loc": "{0} 1 26010000 26010000 {1}", "bed": "1\t26009999\t26010000\t{0}\t0\t{1}"}
    lines["gtf"] = '1\tx\tgene\t26010000\t26010000\t.\t{1}\t.\tgene_id "{0}";'
    source = pd.DataFrame({"gene": ["F", "R"], "chr": 1, "start": 26010000, "end": 26010000, "strand": [1, -1]})
    if layout != "frame":
        source = tmp_path / f"genes.{layout}"
        source.write_text("".join(lines[layout].format(*gene) + "\n" for gene in ("F+", "R-")))
    study = read(scan(cohort, genes=source, window="3,1"))
    rows = [study.arrays["variant_row"][study.data.members.of(index)].tolist() for index in range(2)]
    assert rows == [[7, 8, 9, 10, 11], [9, 10, 11, 12, 13]]
    assert "no strand" not in study.log


def test_two_windows_without_strands_are_warned_of(cohort):
    source = pd.DataFrame({"gene": ["F"], "chr": 1, "start": 26010000, "end": 26010000})
    assert "gives no strand for 1 gene" in read(genes(cohort, genes=source, window=(3, 1))).log


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chr": "7"}, "nothing in .* has genotypes on '7'; give some of '1', '2', '6', 'X'"),
        ({"chr": "5-1"}, "runs backwards"),
        ({"chr": "1-X"}, "no range of numbers"),
        ({"chr": ""}, "names nothing"),
        ({"only": "g3"}, "no row is named 'g3'; did you mean 'G3'"),
        ({"only": "G3/burden"}, "no row is named 'G3/burden'"),
        ({"only": "G3", "chr": 1}, "not on the chromosomes of --chr"),
        ({"exclude_region": "MHC"}, "write it as in 6:25000000-34000000"),
        ({"exclude_region": "6:9-3"}, "check its two ends"),
        ({"extract": ["nope"]}, "none of its 1 variant"),
        ({"window": "1,2,3"}, "two for upstream and downstream"),
        ({"condition": "rs999"}, "has no variant 'rs999'"),
    ],
)
def test_a_mistake_gets_its_remedy(cohort, options, message):
    with pytest.raises(InputError, match=message):
        read(regions(cohort, **options))


@pytest.fixture(scope="module")
def runs(cohort, client, tmp_path_factory):
    """The whole scan, and its chromosomes. By simulation, so that a merger has something to draw."""
    folder = tmp_path_factory.mktemp("parts")
    for name in ("whole", "1", "2", "6", "X"):
        scan = regions(cohort, trait="height,disease", test="burden,skat", chr=None if name == "whole" else name)
        dt.run(scan, out=folder / name, client=client, alpha=0.2, estimator="auto:exact=false")
    return folder


def assert_decides_as(merged, whole):
    assert merged["hypothesis"].values.tolist() == whole["hypothesis"].values.tolist()
    assert merged.attrs["number_of_tests"] == whole.attrs["number_of_tests"]
    settled = (merged["settled"] & whole["settled"]).values
    assert settled.mean() > 0.9
    assert whole["rejected"].values[settled].any()
    np.testing.assert_array_equal(merged["rejected"].values[settled], whole["rejected"].values[settled])


def test_parts_merge_into_the_whole_scans_decisions(runs, client, tmp_path):
    parts = [runs / name for name in ("X", "1", "6", "2")]
    before = [dt.open_results(part) for part in parts]
    merged, whole = dt.merge(parts, out=tmp_path / "all", client=client), dt.open_results(runs / "whole")
    assert_decides_as(merged, whole)
    for name in ("null", "lead_variant", "carriers", "trait", "statistic"):
        np.testing.assert_array_equal(merged[name], whole[name])
    assert all(part.identical(dt.open_results(folder)) for part, folder in zip(before, parts, strict=True))
    assert all((merged["draws"].sel(hypothesis=part["hypothesis"]) >= part["draws"]).all() for part in before)
    assert not [line for line in merged.warnings.splitlines() if "covers" in line]
    assert dt.merge(parts[::-1], out=tmp_path / "all", client=client).equals(merged)

    half = dt.merge(parts[:2], out=tmp_path / "half", client=client)
    assert "no run covers chromosomes '2', '6'" in half.warnings
    assert_decides_as(dt.merge([tmp_path / "half", *parts[2:]], out=tmp_path / "again", client=client), whole)


def test_a_merger_draws_more_where_its_threshold_asks(runs, client, tmp_path):
    parts = [runs / "1", runs / "2"]
    second = dt.open_results(parts[1])
    # The least precise, since a precise row is left at the threshold without more draws.
    errors = np.where(second["rejected"].any("procedure"), np.nan, second["log10_p_se"])
    row = second.isel(hypothesis=int(np.nanargmax(errors)))
    tests = sum(dt.open_results(part).attrs["number_of_tests"] for part in parts)
    # BH's threshold for this row's rank falls on its estimate.
    every = np.concatenate([dt.open_results(part)["p"].values for part in parts])
    alpha = min(row["p"].item() * tests / (every <= row["p"].item()).sum(), 0.99)
    merged = dt.merge(parts, out=tmp_path / "all", client=client, alpha=alpha, procedures="bh")
    assert merged["draws"].sel(hypothesis=row["hypothesis"].item()) > row["draws"]


def test_runs_on_each_chromosomes_own_files_merge(cohort, client, tmp_path):
    whole = dt.run(genes(cohort, test="sumsq"), client=client)
    for name, variants in cohort.variants.groupby("chromosome"):
        biobank.plink2("--bfile", cohort.bfile, "--chr", name, "--make-pgen", "--out", tmp_path / f"c{name}")
        sumstats = biobank.sumstats_of(cohort).loc[variants.index]
        scan = genes(cohort, test="sumsq", ld_ref=tmp_path / f"c{name}", sumstats=sumstats)
        dt.run(scan, out=tmp_path / f"run{name}", client=client)
    merged = dt.merge(tmp_path.glob("run*"), out=tmp_path / "all", client=client)
    assert_decides_as(merged, whole)
    np.testing.assert_allclose(merged["log10_p"], whole["log10_p"], rtol=1e-9)
    assert not [line for line in merged.warnings.splitlines() if "chromosomes" in line]


def test_runs_that_overlap_differ_or_are_unfinished_are_refused(cohort, runs, client, tmp_path):
    def refused(parts, message):
        with pytest.raises(InputError, match=message):
            dt.merge(parts, out=tmp_path / "out", client=client)
        assert not (tmp_path / "out").exists()

    refused([runs / "1"], "two or more")
    refused([runs / "1", runs / "whole"], "overlap: 12 rows would count twice, such as 'G0/burden/disease'")
    refused([runs / "1", shutil.copytree(runs / "1", tmp_path / "copy")], "they are the same run")
    table, sumstats = cohort.table.assign(disease=1 - cohort.table["disease"]), biobank.sumstats_of(cohort, "skewed")
    for number, (scan, options, settings, message) in enumerate(
        [
            (regions, {"weights": "beta"}, {}, "weights is standardised and beta"),
            (regions, {"pheno": table}, {}, "`pheno` has other content"),
            (regions, {"keep": cohort.table[5:]}, {}, r"one scan: they analyse other people, .* \(`keep` and `remove`"),
            (regions, {"exclude": ["rs40"]}, {}, "only one has `exclude`"),
            (regions, {}, {"alpha": 0.01}, "alpha is 0.05 and 0.01; give merge the one"),
            (regions, {}, {"max_time": 1e-9}, "is not finished"),
            (genes, {"sumstats": sumstats}, {}, "differ in the summary statistics on chromosome 1"),
        ]
    ):
        dt.run(scan(cohort, chr=1), out=tmp_path / f"a{scan.__name__}", client=client)
        dt.run(scan(cohort, chr=2, **options), out=tmp_path / f"b{number}", client=client, **settings)
        refused([tmp_path / f"a{scan.__name__}", tmp_path / f"b{number}"], message)
    with pytest.raises(InputError, match="already holds another run"):
        dt.merge([runs / "1", runs / "2"], out=runs / "6", client=client)


def test_parts_with_other_weights_sets_or_genotypes_are_refused(cohort, client, tmp_path):
    ids = cohort.variants["id"].tolist()
    usual = {"genes": None, "sets": {"A": ids[:6], "B": ids[40:46]}, "weight_file": dict.fromkeys(ids, 1.0)}
    write_panel(tmp_path / "fewer", cohort.dosages[:, :-1], chromosome=cohort.variants["chromosome"][:-1])
    dt.run(regions(cohort, chr=1, null="normal", **usual), out=tmp_path / "first", client=client)
    for name, other in {
        "the weights": {"weight_file": dict.fromkeys(ids, 2.0)},
        "the sets": {"sets": {"A": ids[:5], "B": ids[40:46]}},
        "the genotypes of chromosomes 1 to X": {"bfile": tmp_path / "fewer"},
    }.items():
        dt.run(regions(cohort, chr=2, null="normal", **usual | other), out=tmp_path / name, client=client)
        with pytest.raises(InputError, match=f"differ in {name}"):
            dt.merge([tmp_path / "first", tmp_path / name], out=tmp_path / "out", client=client)


def test_a_forgotten_chromosome_is_noticed_where_only_the_sets_have_it(cohort, client, tmp_path):
    sets = {f"S{start}": [f"rs{start}", f"rs{start + 1}"] for start in (0, 36, 72)}
    for name, start in (("1", 0), ("2", 36)):
        write_panel(tmp_path / name, cohort.dosages[:, start : start + 2], chromosome=[name] * 2, sid=sets[f"S{start}"])
        scan = regions(cohort, bfile=tmp_path / name, genes=None, sets=sets, null="normal")
        dt.run(scan, out=tmp_path / f"run{name}", client=client)
    merged = dt.merge([tmp_path / "run1", tmp_path / "run2"], out=tmp_path / "out", client=client)
    assert "no run has genotypes for 1 of the 3 rows" in merged.warnings.splitlines()[-1]


def test_the_commands_work_on_a_merged_run(runs, client, tmp_path, monkeypatch):
    monkeypatch.setattr("deeptail.cli.runs.LocalCluster", lambda *_, **__: ClientCluster(client))
    out = tmp_path / "all"
    for command in (
        f"merge {runs}/1 {runs}/2 --out {out}",
        f"resume {out} --precision 0.08",
        f"status {out}",
        f"report {out}",
        f"decide {out} --out {tmp_path}/holm --procedure holm",
    ):
        result = CliRunner().invoke(main, command.split(), catch_exceptions=False)
        assert result.exit_code == 0, result.output
    assert dt.open_results(tmp_path / "holm")["lead_variant"].sel(hypothesis="G0/skat/height") == "rs4"
    assert "run in 2 parts" in (out / "report.html").read_text()


def test_the_mhc_is_noted_when_it_leads_a_human_scan(cohort, client):
    def notes(**options):
        sumstats = biobank.sumstats_of(cohort)
        sumstats.loc[sumstats["SNP"] == "rs75", "Z"] = 30
        warnings = dt.run(
            genes(cohort, sumstats=sumstats, test="sumsq", **options), client=client
        ).warnings.splitlines()
        return [line for line in warnings if "MHC" in line]

    assert "the top result, G6, lies in the human MHC" in notes()[0]
    assert not notes(chr_set=19)
    assert not notes(exclude_region="6:25000000-34000000")
