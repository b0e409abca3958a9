"""Summary statistics, from the file to z-scores of the panel's first alleles."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from deeptail_storage.errors import InputError
from deeptail_storage.genotypes.formats import read_panel
from deeptail_storage.sumstats.matching import Rules, match_to_panel
from deeptail_storage.sumstats.reader import read_sumstats, z_from_log10_p
from deeptail_storage.tables.text import Limits
from tests.study_files import (
    LAYOUTS,
    SAVED_AS,
    gene_study,
    in_layout,
    joined,
    swapped_and_shuffled,
    with_row_numbers,
    write_layout,
    write_panel,
)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return gene_study(tmp_path_factory.mktemp("study"))


def matched(source, prefix, columns=None, dialect=None, **rules):
    """z by the panel's row, and the log."""
    log = []
    stats = read_sumstats(source, Limits(), log.append, dialect=dialect, columns=columns or {})
    found = match_to_panel(stats, read_panel(prefix, "", Limits()), Rules(**{"signed": True} | rules), log.append)
    z = z_from_log10_p(found.log10_p) * np.where(found.signs < 0, -1, 1)
    return dict(zip(found.variants.tolist(), z, strict=True)), "\n".join(log)


def right(variants):
    return pytest.approx(variants["z"].to_dict(), abs=1e-8)


def frame(variants, layout="fastgwa"):
    header, *rows = in_layout(variants, layout)
    return pd.DataFrame(rows, columns=header)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_same_z_with_swapped_alleles_and_shuffled_rows(study, tmp_path, layout):
    changed = swapped_and_shuffled(study.variants, np.random.default_rng(1))
    z, log = matched(write_layout(tmp_path / "s", changed, layout), study.panel)
    assert z == right(study.variants)
    assert LAYOUTS[layout][0] in log
    swapped = (changed.set_index("id")["effect"] != study.variants.set_index("id")["effect"][changed["id"]]).sum()
    assert f"60 matched ({swapped} with swapped alleles" in log


@pytest.mark.parametrize("layout", LAYOUTS)
@settings(max_examples=12)
@given(
    style=st.sampled_from([*SAVED_AS, " ", ","]),
    case=st.sampled_from([str, str.upper, str.lower]),
    seed=st.integers(0, 999),
)
def test_each_layout_survives_being_saved_again(study, tmp_path_factory, layout, style, case, seed):
    rng = np.random.default_rng(seed)
    # Every layout can hold these: no effect rounds to zero, and no p-value does.
    sizes = np.where(np.arange(60) == 7, 30, np.append(0.5, 0.3 + rng.exponential(2, 59)))
    variants = study.variants.assign(z=sizes * rng.choice([-1, 1], 60))
    header, *rows = in_layout(swapped_and_shuffled(variants, rng), layout)
    order = rng.permutation(len(header))
    rows = [[row[i] for i in order] for row in [list(map(case, header)), *rows] if len(row) > 1 and any(row[1:])]
    path = tmp_path_factory.getbasetemp() / "saved"
    path.write_bytes(SAVED_AS[style](rows) if style in SAVED_AS else with_row_numbers(rows, True, style))
    assert matched(path, study.panel)[0] == right(variants)


def test_files_split_by_chromosome_or_joined_with_their_headers_are_one(study, tmp_path):
    parts = [write_layout(tmp_path / f"chr{n}.txt", rows, "bolt") for n, rows in study.variants.groupby("chromosome")]
    (tmp_path / "chr1.old.txt").write_text("not a chromosome")
    (tmp_path / "all").write_text("".join(part.read_text() for part in parts))
    for name in ("chr{chr}.txt", "all"):
        assert matched(tmp_path / name, study.panel)[0] == right(study.variants)


def test_a_dataframe_of_numbers_reads_like_its_file(study, tmp_path):
    table = pd.read_csv(write_layout(tmp_path / "s", study.variants, "fastgwa"), sep="\t")
    assert matched(table, study.panel)[0] == matched(table.set_index("SNP"), study.panel)[0] == right(study.variants)


def test_flags_override_the_guess(study):
    table = frame(study.variants)
    negated = right(study.variants.assign(z=-study.variants["z"]))
    assert matched(table, study.panel, {"effect_allele": "A2"})[0] == negated
    assert matched(table.assign(Q=table["P"], P=0.9), study.panel, {"p": "Q"})[0] == right(study.variants)
    renamed = table.set_axis(list("abcdefghij"), axis=1)
    assert matched(renamed, study.panel, {"id": "b", "effect_allele": "e", "beta": "h", "p": "j"})[0] == negated
    table = frame(study.variants, "metal").rename(columns={"MarkerName": "MarkerID", "Effect": "BETA"})
    assert matched(table, study.panel, dialect="generic")[0] == right(study.variants)
    assert matched(table, study.panel, dialect="saige")[0] == negated


def test_qassoc_needs_the_users_word_for_a_signed_test(study):
    table = frame(study.variants)[["CHR", "SNP", "POS", "N", "BETA", "SE", "AF1", "P"]].assign(T=study.variants["z"])
    table = table.rename(columns={"POS": "BP", "N": "NMISS", "AF1": "R2"})
    with pytest.raises(InputError, match="--same-alleles"):
        matched(table, study.panel)
    assert matched(table, study.panel, same_alleles=True)[0] == right(study.variants)
    assert matched(table, study.panel, signed=False)[0] == right(study.variants.assign(z=study.variants["z"].abs()))


def test_a_p_of_zero_falls_back_to_the_logarithm_and_then_to_beta_over_se(study):
    variants = study.variants.assign(z=np.append([-60, 70], study.variants["z"][2:]))
    table = frame(variants, "finngen")
    assert list(table["pval"][:2]) == ["0", "0"]
    table.loc[0, "sebeta"], table.loc[1, "mlogp"] = "1", "inf"
    assert matched(table, study.panel)[0] == right(variants)
    table.loc[1, "sebeta"] = "NA"
    with pytest.raises(InputError, match="row 2: the p-value is 0, and no other column"):
        matched(table, study.panel)


@pytest.mark.parametrize(
    ("layout", "column", "cell", "message"),
    [
        ("fastgwa", "P", "1.2", "line 5: '1.2' in column P is not between 0 and 1"),
        ("fastgwa", "P", "-0.1", "line 5: '-0.1' in column P is not between 0 and 1"),
        ("fastgwa", "BETA", "big", "line 5: 'big' in column BETA is not a number"),
        ("regenie", "LOG10P", "-3", "line 5: '-3' in column LOG10P means a p-value above 1"),
        ("assoc", "OR", "-1.1", "line 5: '-1.1' in column OR is negative"),
    ],
)
def test_an_impossible_value_is_refused_with_its_line(study, tmp_path, layout, column, cell, message):
    rows = in_layout(study.variants, layout)
    rows[4][rows[0].index(column)] = cell
    (tmp_path / "s").write_text(joined(rows))
    with pytest.raises(InputError, match=message):
        matched(tmp_path / "s", study.panel)


def test_with_ids_another_build_is_matched_by_id_alone(study):
    moved = study.variants.assign(position=study.variants["position"] + 1000)
    moved.loc[0, ["id", "effect", "other"]] = ["unknown", *study.variants.loc[1, ["effect", "other"]]]
    z, log = matched(frame(moved.drop(1)), study.panel)
    assert z == right(study.variants[2:])
    assert "the gene file must share the panel's build" in log


@pytest.mark.parametrize("shift", [1, 1000])
def test_without_ids_another_build_is_refused(study, shift):
    moved = study.variants.assign(id=".", position=study.variants["position"] + shift)
    with pytest.raises(InputError, match="the genome builds seem to differ"):
        matched(frame(moved), study.panel)


def test_ambiguous_variants_go_only_once_others_show_strand_flips(study):
    variants = study.variants.copy()
    pairs = variants["effect"] + variants["other"]
    ambiguous, flip = pairs.isin(["AT", "GC"]), pairs.isin(["AG", "CT"])
    for column in ("effect", "other"):
        variants.loc[flip, column] = variants[column][flip].str.translate(str.maketrans("ACGT", "TGCA"))
    z, log = matched(frame(swapped_and_shuffled(variants, np.random.default_rng(0))), study.panel)
    assert z == right(variants[~ambiguous])
    assert f"{flip.sum()} on the other strand), dropped {ambiguous.sum()} ({ambiguous.sum()} A/T or C/G)" in log


def test_duplicates_indel_codes_and_other_alleles_are_dropped_and_counted(study):
    variants = study.variants.copy()
    variants.loc[2, ["effect", "other"]] = ["I", "D"]
    variants.loc[3, "other"] = "GGG"
    again = variants[:1].assign(effect=variants["other"], other=variants["effect"], z=-variants["z"])
    absent = variants[:1].assign(id="rs_new", position=7)
    z, log = matched(frame(pd.concat([variants, again, variants[1:2].assign(z=3.0), absent])), study.panel)
    assert z == right(variants.drop([1, 2, 3]))
    for count in ("1 repeated", "2 conflicting duplicates", "1 with I/D", "1 with other alleles", "1 not in the panel"):
        assert count in log
    assert "63 rows read, 57 matched" in log


def test_alleles_choose_among_variants_that_share_an_id_and_a_position(tmp_path):
    variants = write_panel(
        tmp_path / "p",
        np.ones((4, 6)),
        sid=["rs1", "rs1", "rs2", "rs2", "rs3", "rs3"],
        bp_position=[5, 5, 9, 9, 12, 12],
        allele_1=["C", "T", "A", "AT", "C", "C"],
        allele_2=["A", "A", "AT", "A", "T", "T"],
    ).assign(z=[0.1, 2, 3, 3, 4, 4])
    for rows in (variants, variants.assign(id=".")):
        z, log = matched(frame(rows.drop([3, 5])), tmp_path / "p")
        assert z == right(variants.loc[[0, 1, 4]])
        assert "1 that fit several variants" in log


def test_sample_sizes_are_judged_within_each_chromosome(study):
    table = frame(study.variants, "regenie").assign(N=np.repeat([10_000, 3000], 30), INFO=0.9)
    table.loc[[4, 5, 40], "N"], table.loc[7, "INFO"] = [6600, 6800, 2000], 0.5
    assert matched(table, study.panel)[0] == right(study.variants.drop([4, 40]))
    assert matched(table, study.panel, min_n_fraction=0, min_info=0.9)[0] == right(study.variants.drop(7))


def test_an_effect_rounded_to_zero_has_no_sign_unless_zeros_keep_theirs(study):
    table = frame(study.variants.assign(z=np.append([-2, 0.1], study.variants["z"][2:])))
    table.loc[[0, 1], "BETA"] = "0"
    z, log = matched(table, study.panel)
    assert 0 not in z
    assert z[1] == pytest.approx(0.1)
    assert "1 without a sign" in log


def test_a_file_of_top_hits_is_refused(study):
    hits = frame(study.variants.assign(z=2.5)[:20])
    with pytest.raises(InputError, match=r"none of its 20 p-values is above 0\.012.*--allow-truncated"):
        matched(hits, study.panel)
    assert len(matched(hits, study.panel, allow_truncated=True)[0]) == 20


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.drop(columns=["P", "SE"]), "no column holds p-values among 'CHR', 'SNP'"),
        (lambda table: table.drop(columns=["SNP", "POS"]), "no column holds IDs or positions"),
        (lambda table: table.drop(columns="BETA"), "no column gives the direction"),
        (lambda table: table.assign(P="NA"), "none of its 60 rows has a result"),
        (lambda table: table.drop(columns="POS").assign(SNP="x" + table["SNP"]), "no variant is shared.*'xrs0'.*'rs0'"),
    ],
)
def test_a_file_that_cannot_serve_is_refused_with_the_cause(study, change, message):
    with pytest.raises(InputError, match=message):
        matched(change(frame(study.variants)), study.panel)
