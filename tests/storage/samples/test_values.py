"""Cells that can be taken for something else: marks in numbers, labels, codes for missing, and samples' names."""

import numpy as np
import pandas as pd
import pytest

from deeptail_storage.errors import InputError
from deeptail_storage.expression.groups import read_groups
from deeptail_storage.expression.reader import read_expression
from deeptail_storage.samples.people import Samples
from deeptail_storage.samples.table import SampleTable
from deeptail_storage.tables.table import open_table
from tests.storage.test_formats import LIMITS, genes, groups, quiet, ranks, traits


@pytest.fixture
def file(tmp_path):
    def written(text, name="t"):
        (tmp_path / name).write_text(text.replace("/", "\n").replace("|", "\t") + "\n")
        return tmp_path / name

    return written


def column_x(path, how, parsed):
    table = open_table(path, "", LIMITS, is_header=lambda fields: "x" in fields)
    return table.map(lambda rows: getattr(rows, how)(1).tolist(), [0] if parsed else [0, 1], [1])[0]


def test_a_position_whose_last_group_is_zeros_is_in_thousands(file):
    assert genes(file("A;1;100.000;116.111/B;1;200.000;216.000")) == [
        ("A", "1", 100_000, 116_111),
        ("B", "1", 200_000, 216_000),
    ]


@pytest.mark.parametrize("parsed", [False, True])
@pytest.mark.parametrize(
    ("how", "text", "values"),
    [
        ("counts", "id|x/a|100.000/b|500", [100_000, 500]),
        ("counts", "id|x/a|100.000/b|116111.000", [100, 116_111]),
        ("counts", "id;x/a;100,000/b;116111,000", [100, 116_111]),
        ("counts", "id;x/a;1'000/b;1'234'567", [1000, 1_234_567]),
        ("numbers", "id;x;y/a;1.234;0,5/b;987;1,25", [1234, 987]),
        ("numbers", "id|x|y/a|2.000|0,5/b|987|1,25", [2000, 987]),
        ("numbers", "id;x;y/a;1,234;0.5/b;987;1.25", [1234, 987]),
        ("numbers", "id;x;y/a;1.234;0.5/b;987;1.25", [1.234, 987]),
        ("numbers", "id|x|y/a|1,234|0,5/b|987|1,25", [1.234, 987]),
        ("numbers", "id;x/a;1.234/b;1.234.567", [1234, 1_234_567]),
        ("numbers", "id;x;y/a;1.234;0,5/b;0.125;1,25", [1.234, 0.125]),
        ("numbers", "id|x/a|1.234/b|5", [1.234, 5]),
    ],
)
def test_other_cells_tell_a_decimal_mark_from_a_thousands_mark(file, how, text, values, parsed):
    assert column_x(file(text), how, parsed) == values


@pytest.mark.parametrize("parsed", [False, True])
@pytest.mark.parametrize(
    "text", ["id;x/a;1.234/b;987", "id|x/a|12.500/b|987", "id;x/a;12,500/b;987", "id;x/a;1,234/b;1.234"]
)
def test_a_mark_that_nothing_explains_is_refused(file, text, parsed):
    with pytest.raises(InputError, match=r"line 2: .* or a thousands"):
        column_x(file(text), "numbers", parsed)


def test_one_grouped_column_among_decimal_points_is_refused(file):
    with pytest.raises(InputError, match=r"'3\.898' in column x may have a decimal point or a thousands point"):
        column_x(file("id,x,y/a,3.898,1.5/b,4.777,0.25/c,1.729,2/d,731,1"), "numbers", parsed=False)


@pytest.mark.parametrize(
    "text", ["gene,about,t/a,x,#NUM!/b,y,1.5/c,z,2", "gene,about,t/a,x,high/b,y,1.5/c,z,2/d,z,3", "a|<0.5/b|1.5/c|2"]
)
def test_a_first_row_with_a_spoilt_score_is_not_taken_for_the_header(file, text):
    with pytest.raises(InputError, match="is not a number"):
        ranks(file(text))


def covariate(values, categorical=()):
    ids, log = np.array([f"s{i}" for i in range(len(values))], object), []
    table = SampleTable(pd.DataFrame({"IID": ids, "x": values}), "covar", Samples("", ids, ids), LIMITS)
    return list(table.read([1], "", log.append, categorical=categorical)[0].values), "\n".join(log)


@pytest.mark.parametrize(
    ("given", "read", "warned"),
    [
        ("F f F M m M", "F F F M M M", True),
        ("no no. ｎｏ no yes", "no no no no yes", True),
        ("1 1.0 1 2", "1 1 1 2", True),
        ("AA Aa aa", "AA Aa aa", True),
        ("F M F", "F M F", False),
    ],
)
def test_spellings_of_one_label_are_one_level(given, read, warned):
    values, log = covariate(given.split(), [1])
    assert values == read.split()
    assert ("warning" in log) == warned


@pytest.mark.parametrize("labels", ["KO WT WT KO", "KO wt Wt ko"])
def test_labels_of_a_cls_file_in_another_case_do_not_swap_the_groups(file, labels):
    assert groups(file(f"4 2 1/# wt ko/{labels}")) == ["ko", "wt", "wt", "ko"]


def test_a_cls_label_that_looks_like_the_other_class_is_refused(file):
    assert groups(file("4 2 1/# tumour normal/T N N T")) == ["tumour", "normal", "normal", "tumour"]
    with pytest.raises(InputError, match="the label 'T' is the class 'normal', but it looks like 'tumour'"):
        groups(file("4 2 1/# normal tumour/T N N T"))


RNG = np.random.default_rng(0)
CENTRED, AGES, SKEWED = RNG.standard_normal(200), RNG.integers(40, 70, 200), RNG.lognormal(6, 1, 200)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (CENTRED, [-999]),
        (CENTRED, [-99.9, 9999]),
        (CENTRED, [-888, -777]),
        (AGES, [999]),
        (AGES, [-3, -3, -1, -1]),
        (SKEWED, [-99]),
        (SKEWED, [999] * 9),
        ([0, 1] * 9, [9]),
        ([1] * 9, [-999]),
    ],
)
def test_codes_for_missing_get_a_warning(values, codes):
    assert f"has {len(codes)} value" in covariate([*values, *codes])[1]
    assert "warning" not in covariate([*values, -9])[1]


@pytest.mark.parametrize(
    "values",
    [
        [*SKEWED, 999, 99],
        [*AGES, 77, 88],
        range(-3, 120),
        [-1, 0, 1],
        [*range(10)] * 2,
        [97, 98, 99],
        [66, 70, 71, 77, 88],
    ],
)
def test_such_numbers_among_their_like_get_none(values):
    assert "warning" not in covariate(list(values))[1]


def test_a_minus_nine_that_may_be_a_measurement_gets_a_warning():
    assert "1 value of -9, taken as missing" in covariate(list(range(-20, 20)))[1]


def test_a_code_in_expression_gets_a_warning(file):
    log = []
    read_expression(file("id|a|b/g|-1.5|-999/h|NA|2"), LIMITS, log.append)
    assert "write NA for what is missing (-999)" in log[-1]


@pytest.mark.parametrize("cells", [("1", "ND", "ND"), ("ND", "ND", "ND")])
@pytest.mark.parametrize("listing", ["sample|group/a|x/b|y/c|y", "b|y/a|x/c|y", "3 2 1/# x y/0 1 1"])
def test_a_listed_sample_that_holds_text_is_refused(file, cells, listing):
    path = file("id|a|b|c/g|1|{}|2/h|3|{}|4/i|5|{}|6".format(*cells), "e")
    samples = read_expression(path, LIMITS, quiet).samples
    with pytest.raises(InputError, match="the sample 'b' holds text such as 'ND'"):
        read_groups(file(listing), samples, LIMITS, quiet, column=None)
    assert list(read_groups(file("a|x/c|y"), samples, LIMITS, quiet, column=None).trait.values) == ["x", "y"]


def test_a_column_of_numbers_that_is_mostly_nd_is_not_taken_for_text(file):
    with pytest.raises(InputError, match="'ND' in column x is not a number"):
        covariate(["ND"] * 9 + ["1.5", "2.5", "3.5"])
    with pytest.raises(InputError, match="--score one of 'n', 't'"):
        ranks(file("gene|n|t/a|1|NA/b|2|NA/c|3|1.5/d|4|2.5"))


def test_names_in_another_letter_case_match_where_that_is_unambiguous(file):
    samples, log = Samples("e", np.array(["GSM1", "ab", "AB", "cd", "ef"], object)), []
    path = file("gsm1|p/Ab|q/AB|r/CD|s/Cd|t/EF|u/ef|v")
    assert list(read_groups(path, samples, LIMITS, log.append, column=None).trait.values) == ["p", "", "r", "", "v"]
    assert "1 of them in another letter case" in log[1]
    assert "warning" in log[2]
    assert traits(file("FID|IID|y/a|001|1/C|S3|2/d|S4|3")) == [[1, None, 2, 3]]
