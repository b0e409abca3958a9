"""Every other reader: the right content, however the file was saved, and a clear refusal once it is damaged."""

import gzip
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from deeptail_storage.annotations.genes import read_genes
from deeptail_storage.annotations.sets import read_sets
from deeptail_storage.errors import InputError
from deeptail_storage.expression.groups import read_groups
from deeptail_storage.expression.ranks import read_ranks
from deeptail_storage.expression.reader import read_expression
from deeptail_storage.genotypes import plink
from deeptail_storage.samples.people import Samples
from deeptail_storage.samples.table import SampleTable, read_listed
from deeptail_storage.sumstats.reader import read_sumstats
from deeptail_storage.tables.text import Limits
from tests.study_files import SAVED_AS, joined, with_row_numbers

LIMITS = Limits()
SAMPLES = Samples("the samples", np.array(["001", "1", "s3", "s4"], object), np.array(["a", "b", "c", "d"], object))


def quiet(line):
    pass


def genes(path):
    found = read_genes(path, LIMITS, quiet)
    return list(zip(found.names, found.chromosomes, found.starts, found.stops, strict=True))


def sets(path):
    return {one.name: list(one.members) for one in read_sets(path, LIMITS, quiet).sets}


def traits(path):
    table = SampleTable(path, "covar", SAMPLES, LIMITS)
    return [[v if v == v else None for v in column.values] for column in table.read(table.data_columns, "", quiet)]


def expression(path):
    found = read_expression(path, LIMITS, quiet)
    return list(found.names), list(found.samples.ids), np.nan_to_num(found.values, nan=99).tolist()


def groups(path):
    return list(read_groups(path, SAMPLES, LIMITS, quiet, column=None).trait.values)


def ranks(path, score=None):
    found = read_ranks(path, LIMITS, quiet, score=score, gene_column=None)
    return dict(zip(found.names, found.scores, strict=True))


def sumstats(path):
    return read_sumstats(path, LIMITS, quiet, dialect=None, columns={}).log10_p.round(9).tolist()


def bim(path):
    pieces = [(piece.ids, piece.positions, piece.first) for piece in plink.read_bim(path, LIMITS)]
    ids, positions, first = map(np.concatenate, zip(*pieces, strict=True))
    return list(ids), list(positions.clip(0)), list(first)


def fam(path):
    people = plink.read_fam(path, LIMITS)
    return list(people.ids), list(people.sex)


class Format(NamedTuple):
    read: Callable
    text: str  # rows end in "/", and fields in "|"
    expected: object
    header: bool | None = None  # whether a data frame of it has names; None if it is no data frame

    @property
    def rows(self):
        return [row.split("|") for row in self.text.split("/")]


GENES = [("7", "X", 101, 200), ("79", "1", 11, 20), ("8", "2", 1, 5000)]
SETS = {"A": ["rs1", "rs2", "rs3"], "B": ["rs2"], "C": ["rs4", "rs5"]}
TRAITS = [[1.5, -0.25, None, None], ["F", "M", "", "F"]]
EXPRESSION = ["g1", "g2", "g3"], ["s1", "s2", "s3"], [[1.5, 2, -3], [0.25, 99, 6], [7, 8, 9.125]]
VALUES = "g1|{0}1.5|2|-3/g2|{0}0.25|NA|6/g3|{0}7|8|9.125"
GROUPS = ["tumour", "normal", "normal", "tumour"]
RANKS = {"12": 2.5, "Actb": -1.25, "Gapdh": 0}

FORMATS = {
    "a.gene.loc": Format(genes, "79|1|11|20/8|2|1|5000/7|X|101|200", GENES, False),
    "b.gene.loc": Format(genes, "79|1|11|20|+|AB/8|2|1|5000|-|CD/7|23|101|200|+|EF", GENES, False),
    "glist-hg38": Format(genes, "1|11|20|79/2|1|5000|8/X|101|200|7/X|101|200|7", GENES, False),
    "a.bed": Format(genes, "track name=x/chr1|10|20|79|0|+/chr2|0|5000|8|0|-/chrX|100|200|7|0|+", GENES),
    "named.tsv": Format(genes, "Gene|End|Start|Chr/79|20|11|1/8|5000|1|2/7|200|101|X", GENES, True),
    "a.gff3": Format(
        genes,
        "##gff-version 3/1|e|gene|11|20|.|+|.|ID=gene:79;Name=AB/1|e|exon|11|15|.|+|.|Parent=79/###"
        "/2|e|gene|1|5000|.|-|.|ID=gene:8/X|e|gene|101|200|.|+|.|ID=7;Name=E%2CF",
        GENES,
    ),
    "a.gmt": Format(sets, "A|na|rs3|rs1|rs2|rs1/B|one thing, or two|rs2/C||rs4|rs5||", SETS),
    "a.setid": Format(sets, "A|rs1/B|rs2/A|rs2/C|rs5/C|rs4/A|rs3", SETS, False),
    "pairs.txt": Format(sets, "SetID|SNP/A|rs1/B|rs2/A|rs2/C|rs5/C|rs4/A|rs3", SETS, True),
    "long.txt": Format(sets, "SNP|w|Gene/rs1|1|A/rs2|1|B/rs2|1|A/rs5|1|C/rs4|1|C/rs3|1|A", SETS, True),
    "a.genes.annot": Format(sets, "# window_up = 0/A|1:5:9|rs1|rs2|rs3/B|1:7:8|rs2/C|X:1:2|rs4|rs5", SETS),
    "plink.pheno": Format(traits, "FID|IID|y|sex/d|s4|-9|F/b|1|-0.25|M/e|s5|3|M/a|001|1.5|F", TRAITS, True),
    "plink2.pheno": Format(traits, "#FID|IID|y|sex/0|s4|NA|F/0|1|-0.25|M/0|s3|NA|NA/0|001|1.5|F", TRAITS, True),
    "iid.pheno": Format(traits, "#IID|y|sex/s4||F/1|-0.25|M/001|1.5|F", TRAITS, True),
    "one.pheno": Format(traits, "mouse|y|sex/s4|NA|F/1|-0.25|M/001|1.5|F", TRAITS, True),
    "bare.covar": Format(traits, "d|s4|-9|F/b|1|-0.25|M/a|001|1.5|F", TRAITS, False),
    "keep.txt": Format(
        lambda path: list(read_listed(path, "keep", SAMPLES, LIMITS, quiet)), "z|s9/a|001/d|s4", [1, 0, 0, 1], False
    ),
    "expression.tsv": Format(expression, "gene|s1|s2|s3/" + VALUES.format(""), EXPRESSION, True),
    "last.tsv": Format(expression, "s1|s2|s3|gene/1.5|2|-3|g1/0.25|NA|6|g2/7|8|9.125|g3", EXPRESSION),
    "from-r.tsv": Format(expression, "s1|s2|s3/" + VALUES.format(""), EXPRESSION),
    "annotated.tsv": Format(expression, "Geneid|Chr|Length|s1|s2|s3/" + VALUES.format("chr1|900|"), EXPRESSION, True),
    "a.gct": Format(expression, "#1.2/3|3/Name|Description|s1|s2|s3/" + VALUES.format("na|"), EXPRESSION),
    "b.gct": Format(expression, "#1.3/3|3|2|1/id|n|k|s1|s2|s3/sex|na|na|F|M|F/" + VALUES.format("1|x|"), EXPRESSION),
    "groups.tsv": Format(groups, "name|kind/s4|tumour/1|normal/s3|normal/001|tumour", GROUPS, True),
    "bare.groups": Format(groups, "s4|tumour/1|normal/s3|normal/001|tumour", GROUPS, False),
    "a.cls": Format(groups, "4|2|1/#|tumour|normal/1|0|0|1", GROUPS),
    "a.rnk": Format(ranks, "Actb|-1.25/12|2.5/Xist|NA/Gapdh|0", RANKS, False),
    "b.rnk": Format(ranks, "ID|t/Actb|-1.25/12|2.5/Gapdh|0/12|2.5", RANKS, True),
    "wide.tsv": Format(lambda path: ranks(path, "t"), "gene|fc|t/Actb|1|-1.25/12|2|2.5/Gapdh|3|0", RANKS, True),
    "a.sumstats": Format(sumstats, "SNP|A1|BETA|P/rs1|A|0.5|0.1/rs2|C|-0.5|1e-400/rs3|T|1.5|1", [-1, -400, 0], True),
    "a.bim": Format(
        bim, "1|rs1|0.5|10|A|G/1|rs2|0|-9|T|C/X|rs3|0|30|C|A", (["rs1", "rs2", "rs3"], [10, 0, 30], list(b"ATC")), False
    ),
    "a.fam": Format(fam, "a|001|0|0|1|-9|2.5/b|1|0|0|2|1.5|NA/c|x|0|0|0|NA|1", (["001", "1", "x"], [1, 2, 0]), False),
}  # fmt: skip
FORMATS |= {
    "a.gtf": Format(
        genes,
        '#!genome-build x/#!genome-date y/chr1|e|gene|11|20|.|+|.|gene_id "79"; gene_name "AB";'
        '/chr1|e|transcript|11|15|.|+|.|gene_id "79";/chr2|e|gene|1|5000|.|-|.|gene_id "8";'
        '/chrX|e|gene|101|200|.|+|.|gene_id "7"; level 2;',
        GENES,
    ),
    "a.set": Format(sets, "A/rs1/rs2/rs3/END//B/rs2/END//D/END//C/rs4/rs5/END", SETS | {"D": []}),
}
# R does not put quotes round quotes, and a title of one word is the name of a set.
CANNOT_BE = {"a.gtf": ("r quotes", "r blanks", "r csv"), "a.set": ("title",)}


@pytest.mark.parametrize("name", FORMATS)
def test_each_format_gives_its_content_however_it_was_saved(tmp_path, name):
    layout = FORMATS[name]
    files = {style: save(layout.rows) for style, save in SAVED_AS.items() if style not in CANNOT_BE.get(name, ())}
    if layout.header is not None:
        files |= {f"row numbers, {mark!r}": with_row_numbers(layout.rows, layout.header, mark) for mark in " ,\t"}
    found = {}
    for style, data in files.items():
        (tmp_path / name).write_bytes(data)
        try:
            found[style] = layout.read(tmp_path / name)
        except InputError as error:
            found[style] = error
    assert {style: value for style, value in found.items() if value != layout.expected} == {}


@pytest.mark.parametrize("name", FORMATS)
@settings(max_examples=40)
@given(data=st.data())
def test_a_damaged_file_is_read_or_refused_in_one_line_that_names_it(tmp_path_factory, name, data):
    layout, path = FORMATS[name], tmp_path_factory.getbasetemp() / name
    content = SAVED_AS[data.draw(st.sampled_from(["tabs", "excel csv", "r blanks", "german excel"]))](layout.rows)
    junk = st.sampled_from([b"", b'"', b"\n", b"\t", b",", b"#", b"-", b"1e999", b"9" * 30, b"\xff", "²".encode()])
    for _ in range(data.draw(st.integers(1, 3))):
        start, length = data.draw(st.integers(0, len(content))), data.draw(st.sampled_from([0, 1, 3, 10, 999]))
        content = content[:start] + data.draw(junk | st.binary(max_size=3)) + content[start + length :]
    path.write_bytes(content)
    try:
        layout.read(path)
    except InputError as error:
        message = str(error)
    else:
        message = name
    assert name in message
    assert "\n" not in message


@pytest.mark.parametrize("name", FORMATS)
def test_damage_that_can_be_seen_is_refused_with_the_line(tmp_path, name):
    layout = FORMATS[name]
    text, last = joined(layout.rows).encode(), len(layout.rows)
    damaged = [
        (gzip.compress(text)[:-9], r"from line \d+ on"),
        (text[:-2] + bytes(20), f"line {last}:"),
        (b"", "line 1:"),
    ]
    if layout.header is not None or name.endswith(("gct", "gtf", "gff3", "bed", "annot")):
        damaged.append((joined([*layout.rows[:-1], layout.rows[-1][:1]]).encode(), f"line {last}:"))
    for data, place in damaged:
        (tmp_path / name).write_bytes(data)
        with pytest.raises(InputError, match=f"{re.escape(name)}, {place}"):
            layout.read(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "read", "text", "message"),
    [
        ("g", genes, "A|1|10|20/B|1|30|25/C|1|40|50", "line 2: '25' in column 4 is not a stop"),
        ("g", genes, "A|1|10|20/B|1|3o|40/C|1|40|50", "line 2: '3o' in column 3 is not a number"),
        ("g.bed", genes, "chr1|NA|2000|A/chr1|30|40|B/chr1|40|50|C", "line 1: .*start or stop is not a number"),
        ("r", ranks, "a|#NAME?/b|2/c|3", "line 1: '#NAME[?]' in column 2 is not a number"),
        ("g", genes, "A|rs1/A|rs2", "not gene locations.*--sets"),
        ("g.gtf", genes, '1|e|exon|1|2|.|+|.|gene_id "a";', "no row has the type 'gene'"),
        ("s", sets, "A/rs1/END/B/rs2", "line 4: the set 'B' has no END"),
        ("p", traits, "IID|y/001|1/1|2/s3|about 3", "line 4: 'about 3' in column y is not a number.*--categorical"),
        ("p", traits, "IID|y/001|1/1|Inf", "line 3: 'Inf' in column y is not a finite number"),
        ("p", traits, "IID|y/001|1/s3|2/001|3", "line 4: the sample '001' is also on line 2"),
        ("p", traits, "IID|y/01|1/s_3|2", "it has '01' where the samples has .*leading zeros"),
        ("e", expression, "id|a|b/g1|1|2/g2|-Inf|3", "line 3: '-Inf' in column a is infinite"),
        ("e", expression, "id|a|a/g1|1|2/g2|2|3", "line 1: the sample name 'a' is empty or repeats"),
        ("e", expression, "gene|a|b|/g1|1|2|1.5/g2|2|3|2.5", "the last column has no name"),
        ("e", expression, "g0|0.5|1.5/g1|1|2/g2|2|3", "add a header"),
        ("e", expression, "#", "line 1: no column holds numbers"),
        ("e", expression, "a|b/1.5|2/2.5|3", "the first column holds values"),
        ("e", expression, "id|a|b/g1|1|2/Total|1|2", "line 3: 'Total'.*row of sums"),
        ("e", expression, "#1.2/3|2/Name|Description|a|b/g1|na|1|2", "promises 3 rows"),
        ("g", groups, "sample|a|b/001|x|y/1|x|z", "--group-column one of 'a', 'b'"),
        ("g.cls", groups, "3|2|1/#|a|b/0|1|1", "3 labels for the 4 samples"),
        ("r", ranks, "a|1/b|Inf/c|2", "line 2: 'Inf' in column 2 is infinite"),
        ("r", ranks, "a|1/b|2/a|3", "line 3: 'a' is also on line 1, with another score"),
        ("r", ranks, "gene|fc|t/a|1|2/b|2|3", "--score one of 'fc', 't'"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused_with_the_cause(tmp_path, name, read, text, message):
    (tmp_path / name).write_text(joined(Format(read, text, None).rows))
    with pytest.raises(InputError, match=message):
        read(tmp_path / name)


def test_glist_and_bed_are_told_apart_by_the_file_name_or_the_flag(tmp_path):
    for name, flag, start, said in [
        ("genes.txt", None, 100, "glist, 1-based (assumed"),
        ("genes.bed.gz", None, 101, "BED, 0-based and half-open (assumed"),
        ("genes.txt", "bed", 101, "BED, 0-based and half-open,"),
    ]:
        (tmp_path / name).write_text("1 100 200 A\n")
        log = []
        assert list(read_genes(tmp_path / name, LIMITS, log.append, file_format=flag).starts) == [start]
        assert said in log[0]


def test_chromosomes_in_a_spreadsheets_scientific_format_are_the_same(tmp_path):
    (tmp_path / "g").write_text("A\t1E+00\t10\t20\nB\t2.2E+01\t10\t20\nC\t2E+01\t10\t20\n")
    assert [gene[1] for gene in genes(tmp_path / "g")] == ["1", "22", "20"]


def test_labels_of_a_cls_file_that_are_the_class_names_keep_their_meaning(tmp_path):
    (tmp_path / "g").write_text("4 2 1\n# normal tumour\ntumour normal normal tumour\n")
    assert groups(tmp_path / "g") == GROUPS


def test_a_list_whose_first_hundreds_of_samples_are_unknown_is_still_joined(tmp_path):
    (tmp_path / "k").write_text("".join(f"x{i} y{i}\n" for i in range(300)) + "c s3\n")
    assert list(read_listed(tmp_path / "k", "remove", SAMPLES, LIMITS, quiet)) == [0, 0, 1, 0]


def test_ids_that_repeat_across_families_are_joined_by_both(tmp_path):
    samples = Samples("the samples", np.array(["1", "1"], object), np.array(["a", "b"], object))
    (tmp_path / "p").write_text("FID IID y\nb 1 5\na 1 7\n")
    assert list(SampleTable(tmp_path / "p", "pheno", samples, LIMITS).read([2], "", quiet)[0].values) == [7, 5]


def test_round_ids_that_r_wrote_with_an_exponent_are_the_same_ids(tmp_path):
    path = tmp_path / "f"
    path.write_text("FID IID y\n1e+06 1e+06 5\n1.2e+07 1.2e+07 6\n1E5 1E5 7\n")
    ids = np.array(["100000", "1000000", "12000000"], object)
    (column,) = SampleTable(path, "pheno", Samples("", ids, ids), LIMITS).read([2], "", quiet)
    np.testing.assert_array_equal(column.values, [np.nan, 5, 6])
    path.write_text("1e+05\t2.5\n99999\t1.5\n")
    assert ranks(path) == {"100000": 2.5, "99999": 1.5}
    path.write_text("A\tna\t1e+05\t7\n")
    assert sets(path) == {"A": ["100000", "7"]}


@pytest.mark.parametrize("header", ["", "sample\tgroup\n"])
def test_sample_names_that_r_respelled_in_a_header_are_found_unless_they_are_taken(tmp_path, header):
    samples, log = Samples("", np.array(["X001", "X1", "TCGA.A.1", "a.b"], object)), []
    (tmp_path / "g").write_text(header + "1\tn\n001\tt\nTCGA-A-1\tn\na-b\tn\na.b\tt\n")
    assert list(read_groups(tmp_path / "g", samples, LIMITS, log.append, column=None).trait.values) == list("tnnt")
    assert "3 of them as R respells" in log[-1]


def test_genes_that_became_dates_get_a_warning(tmp_path):
    (tmp_path / "f").write_text("gene\tx\n2-Sep\t1\nSEPT3\t2\nMar-01\t3\n")
    log = []
    read_ranks(tmp_path / "f", LIMITS, log.append, score=None, gene_column=None)
    read_expression(tmp_path / "f", LIMITS, log.append)
    assert sum(line.startswith("warning: '2-Sep', 'Mar-01' look like genes") for line in log) == 2
