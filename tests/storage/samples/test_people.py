"""Every file that names people finds the same ones, however it writes each of them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from deeptail_storage.errors import InputError
from deeptail_storage.genotypes.genome import Numbering
from deeptail_storage.samples.people import Matcher, Samples
from deeptail_storage.samples.predictions import PredictionList
from deeptail_storage.samples.table import SampleTable, read_listed
from deeptail_storage.tables.text import Limits

WAYS = {
    "with the family": lambda family, own: (family, own),
    "with 0": lambda family, own: ("0", own),
    "twice": lambda family, own: (own, own),
    "pasted": lambda family, own: ("0", f"{family}_{own}"),
}


def columns(people):
    families, ids = np.array([person.split() for person in people.split(",")], object).T
    return ids, families


def match(ours, theirs):
    return Matcher(Samples("g.fam", *columns(ours))).match("p.tsv", *columns(theirs)).samples.tolist()


@given(st.lists(st.tuples(st.sampled_from(list(WAYS)), st.sampled_from(list(WAYS)[:3])), min_size=1), st.booleans())
def test_each_person_is_found_however_the_two_files_write_them(ways, swap):
    people = [(f"fam_{number // 3}", f"p_{number}") for number in range(len(ways) + 1)]
    ways = [("pasted", "with the family"), *ways]  # by which the IDs are known to be pasted
    sides = [[" ".join(WAYS[way[side]](*one)) for way, one in zip(ways, people, strict=True)] for side in (0, 1)]
    ours, theirs = sides[::-1] if swap else sides
    assert match(",".join(ours), ",".join(["x y", *theirs[::-1]])) == [-1, *range(len(people))[::-1]]


@pytest.mark.parametrize(
    ("ours", "theirs", "expected"),
    [
        ("a 1,a 2,b 1", "b 2,b 1,a 1", [-1, 2, 0]),
        ("1 1,1 3,2 1", "3 3,1 1", [-1, 0]),
        ("a 1,b 2", "a 1,c 1,c 2", [0, -1, -1]),
        ("a 1,b 2", "c 1,d 2", [0, 1]),
        ("a 1,b 1,c 7", "0 7,a 1", [2, 0]),
        ("0 P1,0 rerun_P1,0 P2_P2", "0 P1,0 P2", [0, 2]),
        ("0 case_1,0 control_2", "0 1,0 2", [-1, -1]),
        ("0 a_1,0 b_1", "b 1,a 1,c 1", [1, 0, -1]),
        ("0 01,0 1", "0 1,0 01", [1, 0]),
    ],
)
def test_other_people_are_not_taken_for_the_samples(ours, theirs, expected):
    assert match(ours, theirs) == expected


@pytest.mark.parametrize(
    ("ours", "theirs", "message"),
    [
        ("a 1,a 2,b 3", "a 1,a 2,c 3", "'3' is in the family 'c' here and in 'b' there"),
        ("a 1,b 1,0 9", "0 1,0 9", "'1' alone does not name a sample; add an FID column"),
        ("0 0042,0 1042", "0 42,0 1042", "it has '42' where g.fam has '0042', so leading zeros seem to be lost"),
        ("01 1,10 1", "1 1,10 1", "leading zeros"),
    ],
)
def test_a_doubt_about_who_is_meant_is_an_error(ours, theirs, message):
    with pytest.raises(InputError, match=f"p.tsv: .*{message}"):
        match(ours, theirs)


@pytest.mark.parametrize("ours", ["0 a,0 b,0 c", "0 a,f b,f c", "0 0_a,0 f_b,0 f_c", "a a,b b,f c"])
def test_tables_lists_and_predictions_agree_where_only_some_family_ids_do(ours, tmp_path):
    samples, said = Samples("g.vcf", *columns(ours)), []
    (tmp_path / "traits").write_text("FID IID y\nf c 3\n0 a 1\nf b 2\n")
    table = SampleTable(tmp_path / "traits", "pheno", samples, Limits(), ["y"])
    assert table.read(table.data_columns, "Phenotypes", said.append)[0].values.tolist() == [1, 2, 3]
    for text in ("f c\n0 a\n", "c\na\n", "f_c\n0_a\n"):
        (tmp_path / "remove").write_text(text)
        assert read_listed(tmp_path / "remove", "remove", samples, Limits(), said.append).tolist() == [1, 0, 1], text
    (tmp_path / "y.loco").write_text("FID_IID f_c 0_a f_b\n1 3 1 2\n")
    (tmp_path / "list").write_text("y y.loco\n")
    found = PredictionList(tmp_path / "list", Limits()).read("y", samples, Numbering(), said.append)
    assert found.values.tolist() == [[1, 2, 3]]


def numbered(families):
    ids = np.arange(1, 61).astype(str).astype(object)
    return Samples("g.fam", ids, ids if families == "copied" else np.full(60, "0", object))


TRIOS = [f"P{number // 3}{('', '_mo', '_fa')[number % 3]}" for number in range(60)]
COHORTS = {
    "copied": numbered("copied"),
    "zero": numbered("zero"),
    "trios": Samples("g.fam", np.array(TRIOS, object), np.array([name.split("_")[0] for name in TRIOS], object)),
    "pasted": Samples("g.vcf", *columns("0 2_1,0 2_2,0 7_1,0 7_3")),
    "padded": Samples("g.fam", *columns("0 0042,0 0077,0 1003")),
}


def removed(cohort, listed, folder, say=print):
    if isinstance(listed, str):
        (folder / "list").write_text(listed)
        listed = folder / "list"
    return COHORTS[cohort].ids[read_listed(listed, "remove", COHORTS[cohort], Limits(), say)].tolist()


@pytest.mark.parametrize(
    ("cohort", "listed", "expected"),
    [
        ("copied", "999\n998\n3\n7\n", ["3", "7"]),
        ("copied", "999\n", []),
        ("copied", "eid\n3.0\n7.0\n", ["3", "7"]),
        ("copied", [3.0, 7.0], ["3", "7"]),
        ("copied", [(3, 3), (7, 7)], ["3", "7"]),
        ("copied", "3\n4\n5\n7 7\n", ["3", "4", "5", "7"]),
        ("copied", "3\n7 7\n8 8\n", ["3", "7", "8"]),
        ("copied", "mouse,reason\n17,1\n42,1\n55,3\n", ["17", "42", "55"]),
        ("copied", "", []),
        ("copied", "#FID\tIID\n", []),
        ("copied", [], []),
        ("zero", "3 17\n3 42\n12 55\n", ["17", "42", "55"]),
        ("zero", "family mouse\n3 17\n9 42\n", ["17", "42"]),
        ("trios", "P3 P3_sib\nP4 P4_sib\n", []),
        ("trios", "P3 P3_mo\n", ["P3_mo"]),
        ("trios", "P3 withdrawn\n", ["P3"]),
        ("pasted", "2 1\n7 3\n", ["2_1", "7_3"]),
    ],
)
def test_a_list_removes_the_people_that_it_names(cohort, listed, expected, tmp_path):
    assert removed(cohort, listed, tmp_path) == expected


@pytest.mark.parametrize(
    ("cohort", "listed", "message"),
    [
        ("copied", "17 1\n42 2\n55 3\n", "the columns '1' and '2' both hold samples' IDs"),
        ("copied", "mouse,order\n17,1\n42,2\n55,3\n", "name the column of IDs IID"),
        ("zero", "3 17\n9 42\n12 55\n", "both hold"),
        ("copied", "3,7,9\n", "names several samples"),
        ("padded", "42\n77\n1003\n", "leading zeros"),
    ],
)
def test_a_list_that_can_be_read_in_two_ways_is_refused(cohort, listed, message, tmp_path):
    with pytest.raises(InputError, match=message):
        removed(cohort, listed, tmp_path)


@pytest.mark.parametrize(
    ("cohort", "text", "names"),
    [
        ("copied", "8888 8888 63.71\n1 1 5.5\n2 2 6.5\n", ["3"]),
        ("trios", "Q8888 63.71\nP0 5.5\nP0_mo 6.5\n", ["2"]),
        ("copied", "mouse,y\n1,5.5\n2,6.5\n", ["y"]),
        ("copied", "ID_1 ID_2 y\n1 1 5.5\n2 2 6.5\n", ["y"]),
    ],
)
def test_a_first_line_of_somebody_who_is_no_sample_is_no_header(cohort, text, names, tmp_path):
    (tmp_path / "covar").write_text(text)
    table, said = SampleTable(tmp_path / "covar", "covar", COHORTS[cohort], Limits()), []
    read = table.read(table.data_columns, "Covariates", said.append)
    assert [column.name for column in read] == names
    assert read[0].values[:2].tolist() == [5.5, 6.5]
    assert "8888" not in said[0].shared.replace(str(tmp_path), "")


def test_a_heading_that_may_be_an_id_is_kept_to_the_terminal(tmp_path):
    said = []
    assert removed("trios", "Qsecret\nP3\n", tmp_path, said.append) == ["P3"]
    assert "Qsecret" in said[0]
    assert "Qsecret" not in said[0].shared


def test_one_repeated_id_does_not_undo_the_matching_of_the_others():
    ours = ",".join(f"p{number} p{number}" for number in range(40))
    theirs = ",".join(f"{f'p{number}' if number < 9 else 'F'} p{number}" for number in range(40))
    assert match(ours, f"{theirs},F90 NA,F91 NA") == [*range(40), -1, -1]
    assert match(f"{ours},a 1,b 1", theirs) == [*range(40)]
