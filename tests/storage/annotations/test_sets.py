"""Set files in every layout give their sets, and no field that names a known member is lost."""

from itertools import zip_longest

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import deeptail as dt
from deeptail_storage.annotations.set_formats import SetFile, saige_groups
from deeptail_storage.annotations.sets import read_sets
from deeptail_storage.errors import InputError
from deeptail_storage.tables.text import Limits
from tests.study_files import SAVED_AS, content, exact_log10_p, joined, loaded, read

NAMES = {
    "rs": [f"rs{i}" for i in range(1, 40)],
    "places": [f"1:{i}00:A:G" for i in range(1, 40)],
    "entrez": [str(i) for i in range(101, 140)],
}
LAYOUTS = {
    "gmt": lambda sets: [[name, "a set, of sorts", *members] for name, members in sets.items()],
    "gmt with sizes": lambda sets: [[name, str(len(members)), *members] for name, members in sets.items()],
    "no descriptions": lambda sets: [[name, *members] for name, members in sets.items()],
    "joined": lambda sets: [[name, ",".join(members)] for name, members in sets.items()],
    "gmx": lambda sets: [list(sets), ["na"] * len(sets), *map(list, zip_longest(*sets.values(), fillvalue=""))],
    "pairs": lambda sets: [[name, member] for name, members in sets.items() for member in members],
    "regenie": lambda sets: [[name, "1", "5000", ",".join(members)] for name, members in sets.items()],
    "saige": lambda sets: [
        row
        for name, members in sets.items()
        for row in ([name, "var", *members], [name, "anno", *["lof"] * len(members)])
    ],
}


def known(names):
    return np.array([any(name in pool for pool in NAMES.values()) for name in names], bool)


def sets_in(path, log=None, **options):
    found = read_sets(path, Limits(), ([] if log is None else log).append, known=known, **options).sets
    assert len({one.name for one in found}) == len(found)
    return {one.name: sorted(one.members) for one in found}


@pytest.fixture
def file(tmp_path):
    def write(text, name="sets.txt"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


@pytest.mark.parametrize("layout", LAYOUTS)
@given(data=st.data())
def test_any_sets_come_back_from_each_layout(tmp_path_factory, layout, data):
    pool = NAMES[data.draw(st.sampled_from(list(NAMES)))]
    lists = data.draw(st.lists(st.lists(st.sampled_from(pool), min_size=1, unique=True), min_size=1, max_size=5))
    sets = {f"SET{i}": members for i, members in enumerate(lists)}
    path = tmp_path_factory.getbasetemp() / "sets.txt"
    path.write_text(joined(LAYOUTS[layout](sets), "\t" if "gm" in layout else data.draw(st.sampled_from("\t "))))
    assert sets_in(path) == {name: sorted(members) for name, members in sets.items()}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_its_sets_however_it_was_saved(tmp_path, layout):
    sets = {"A": ["rs1", "rs2"], "B": ["rs3"], "C": ["rs4", "rs5", "rs6", "rs7"]}
    found = {}
    for style, save in SAVED_AS.items():
        (tmp_path / "sets.txt").write_bytes(save(LAYOUTS[layout](sets)))
        try:
            found[style] = sets_in(tmp_path / "sets.txt")
        except InputError as error:
            found[style] = error
    assert {style: value for style, value in found.items() if value != sets} == {}


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ('A\t"5 prime\trs1\trs2\nB\tna\trs3\n', "A"),
        ('A\t"5 prime\trs1\trs2"\nB\tna\trs3\n', "A"),
        ('A\t"5 prime\trs1\trs2\nB\t3 prime"\trs3\trs3\trs3\trs3\n', "A"),
        ('"A\tna\trs1\trs2\nB\tna\trs3\n', "A"),
        ('A,"5 prime,rs1,rs2\nB,na,rs3\n', "A"),
        ('A,"two\nlines",rs1,rs2\nB,na,rs3\n', "A"),
        ('"A\nb"\tna\trs1\trs2\nB\tna\trs3\n', "A b"),
        ('A\trs1\nA\trs2"\nB\trs3\n', "A"),
        ("#1 set\tna\trs1\trs2\nB\tna\trs3\n", "#1 set"),
        ("B\tna\trs3\n##1\tna\trs1\trs2\n", "##1"),
        ("#1 set,na,rs1,rs2\nB,na,rs3\n", "#1 set"),
        ("#1 set\trs1\n#1 set\trs2\nB\trs3\n", "#1 set"),
        ("#1 set\tB\nna\tna\nrs1\trs3\nrs2\n", "#1 set"),
        ("#1 set\nrs1\nrs2\nEND\nB\nrs3\nEND\n", "#1 set"),
        ("my set\nrs1\nrs2\nEND\nB\nrs3\nEND\n", "my set"),
        ("#1 1 100 rs1,rs2\nB 1 200 rs3\n", "#1"),
        ("#1 1:5:9 rs1 rs2\nB 1:7:8 rs3\n", "#1"),
        ("# near rs9 and rs8\n#name\tabout\tmembers\nA\tna\trs1\trs2\nB\tna\trs3\n", "A"),
        ("gene chr pos variants\nA chrX 1e+05 rs1,rs2\nB scaffold_7 200 rs3\n", "A"),
        ("A\tna\trs1 rs2\nB\tna\trs3\n", "A"),
        ("rs9\trs9\trs1\trs2\nB\tB\trs3\n", "rs9"),
        ("rs9\tB\nits targets\tothers\nrs1\trs3\nrs2\t\n", "rs9"),
        ("A\tB\nrs1\trs3\nrs2\t\n", "A"),
        ("A var rs1 rs2\nB var rs3\nA weight 1 2.5\nB anno lof;splice\nA anno lof lof\n", "A"),
    ],
)
def test_odd_names_quotes_and_comments_lose_no_member(file, text, first):
    assert sets_in(file(text)) == {first: ["rs1", "rs2"], "B": ["rs3"]}


def test_a_member_in_place_of_one_description_is_kept_unless_the_layout_is_named(file):
    path, log = file("A\trs1\trs2\nB\tna\trs3\nC\tna\trs4\n", "a.gmt"), []
    assert sets_in(path, log)["A"] == ["rs1", "rs2"]
    assert sets_in(path, log, file_format="gmt")["A"] == ["rs2"]
    assert sum(line.startswith("warning") and "'rs1'" in line for line in log) == 2


def test_a_name_that_is_typed_in_two_ways_gets_a_warning(file):
    log = []
    assert len(sets_in(file("Abc rs1\nAbc rs2\nABC rs3\n"), log)) == 2
    assert "warning: names such as 'ABC', 'Abc'" in log[-1]


def test_a_pathway_s_number_is_no_member_though_a_gene_has_the_same(file):
    log = []
    assert sets_in(file("A\t101\t120\nB\t7001\t121\nC\t7002\t122\n"), log)["A"] == ["120"]
    assert "warning: the descriptions are numbers" in log[-1]


def test_the_older_saige_layout_keeps_its_first_variant_even_if_the_panel_lacks_it(file):
    expected = {"A": ["2:5_A/C", "2:9_G/T"], "B": ["2:70_A/C", "2:80_A/C"]}
    path = file(joined(LAYOUTS["no descriptions"](expected)))
    assert sets_in(path) == sets_in(path, file_format="saige") == expected


def test_saige_groups_keep_each_variant_with_its_annotation_and_weight(file):
    path = file("A var rs2 rs1\nA anno lof missense\nA weight 2 0.5\nB var rs3\n")
    groups = saige_groups(SetFile(str(path), Limits(), known, False))
    assert [(group.name, *(values and values.to_pylist() for values in group[1:4])) for group in groups] == [
        ("A", ["rs2", "rs1"], ["lof", "missense"], ["2", "0.5"]),
        ("B", ["rs3"], None, None),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A var rs1 rs2\nA anno lof\n", "line 2: 'A' has 2 variants but 1 on its anno line"),
        ("A var rs1\nB anno lof\n", "line 2: 'B' has no var line"),
        ("A var rs1\nA var rs2\n", "line 2: 'A' has a second var line"),
        ("A 1 5 rs1,rs2\nB 1 6 rs3\nC 1 rs4,rs5\n", "line 3: this is not a gene, a chromosome"),
        ("C 1 rs4,rs5\nA 1 5 rs1,rs2\nB 1 6 rs3\n", "line 1: this is not a gene, a chromosome"),
        ("A rs1 0.5\nA rs2 0.7\nB rs3 1\nB rs4 2\n", "head two of its columns set and member"),
        ("A rs1 lof\nA rs2 lof\nB rs3 lof\n", "head two of its columns set and member"),
        ("A rs1 rs2 rs3\nA rs4\nA rs5\nB rs6\n", "line 1: this names a member but is not one set and one member"),
        pytest.param("rs1 " * 2_000_001, "line 1: it has over 2,000,000 fields", id="one endless line"),
        ("A B C\nna na na\nrs1 rs2 rs3\nrs4 rs5\n", "line 4: blanks do not show which columns are empty"),
    ],
)
def test_what_cannot_be_told_is_refused_with_the_line(file, text, message):
    with pytest.raises(InputError, match=message):
        sets_in(file(text))


@pytest.mark.parametrize(("case", "name"), [("regenie-setlist", "genes.setlist"), ("saige-group-file", "groups.txt")])
def test_files_of_regenie_and_saige_give_the_scan_of_the_plain_list(shared, case, name):
    folder = shared / "cases" / case
    given, plain = (
        read(
            dt.scans.Regions(bfile=folder / "co", pheno=folder / "ph.tsv", trait="y", sets=folder / sets, null="normal")
        )
        for sets in (name, "clean.setid")
    )
    assert content(given) == content(plain)
    assert list(given.arrays["name"]) == ["GA", "GB", "GC"]
    assert 10 ** exact_log10_p(loaded(given)["GA"]) == pytest.approx(5.86e-6, rel=0.1)


def test_gsea_reads_gmx_as_it_reads_a_mapping(file):
    ranks = dict(zip(NAMES["rs"], np.linspace(-2, 2, 39), strict=True))
    sets = {"A": NAMES["rs"][:4], "B": NAMES["rs"][10:30], "C": NAMES["rs"][::3]}
    one, other = (
        read(dt.scans.GSEA(ranks=ranks, sets=s, min_size=2)) for s in (file(joined(LAYOUTS["gmx"](sets))), sets)
    )
    assert content(one) == content(other)
