import numpy as np
import pytest

from deeptail_storage.errors import InputError
from deeptail_storage.tables import text
from deeptail_storage.tables.table import open_table
from deeptail_storage.tables.text import Limits


@pytest.fixture
def table(tmp_path):
    def opened(content):
        (tmp_path / "t").write_text(content)
        return open_table(tmp_path / "t", "t", Limits(), is_header=lambda fields: "x" in fields)

    return opened


def column(table, cells, separator="\t"):
    return table("".join(f"{name}{separator}{cell}\n" for name, cell in [("id", "x"), *enumerate(cells)])).read([0, 1])


@pytest.mark.parametrize(
    ("cells", "separator", "values"),
    [
        (["1.5", "NA", "", "#N/A", "-2E-3", "+4"], "\t", [1.5, np.nan, np.nan, np.nan, -0.002, 4]),
        (["1,5", "1,234", "2,5E-3"], "\t", [1.5, 1.234, 0.0025]),
        (["1,234", "2,345"], ";", [1.234, 2.345]),
        (["1,234.5", "1,234", "2.5"], "\t", [1234.5, 1234, 2.5]),
        (["1.234,5", "1.234", "2,5"], ";", [1234.5, 1234, 2.5]),
        (["1.234,5", "2.234,5"], ";", [1234.5, 2234.5]),
        (["1\u00a0234,5", "−2", "３"], ";", [1234.5, -2, 3]),
        (['"1,5"', '"2,25"'], ",", [1.5, 2.25]),
        (["1,5", "2,25"], " ", [1.5, 2.25]),
    ],
)
def test_numbers_are_read_however_they_are_spelled(table, cells, separator, values):
    np.testing.assert_array_equal(column(table, cells, separator).numbers(1), values)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1,234", "2,345"], "line 2: '1,234' in column x may have a decimal comma or a thousands comma"),
        (["1.5", "2.5", "3,5"], "line 4: '3,5' in column x is not a number, as the others have a decimal point"),
        (["1", "#DIV/0!"], "line 3: '#DIV/0!'"),
        (["1", "1_000"], "line 3: '1_000'"),
    ],
)
def test_a_doubtful_number_is_refused_with_its_line(table, cells, message):
    with pytest.raises(InputError, match=message):
        column(table, cells).numbers(1)


def test_positions_may_be_grouped_or_in_rs_notation(table):
    cells = ["1,234", "1.234.567", "197.400", "1e+05", "12.0", "-9"]
    assert column(table, cells).counts(1).tolist() == [1234, 1234567, 197400, 100000, 12, -9]
    with pytest.raises(InputError, match=r"line 3: '0\.25' in column x is not a position"):
        column(table, ["1", "0.25"]).counts(1)


def test_logarithms_come_from_the_text(table):
    rows = column(table, ["1e-2134", "5e-324", "0", "0.01", "0." + "0" * 399 + "1"])
    assert rows.logarithms(1, rows.numbers(1)) == pytest.approx([-2134, np.log10(5) - 324, -np.inf, -2, -400])


@pytest.mark.parametrize("block_bytes", [16, 50, 1 << 20])
def test_rows_keep_their_lines_across_blocks_blank_lines_and_repeated_headers(table, monkeypatch, block_bytes):
    monkeypatch.setattr(text, "BLOCK_BYTES", block_bytes)
    lines = ["A title", "", "id\tx", *(f"r{n}\t{n}" for n in range(4, 40))]
    lines[10], lines[20], lines[30] = "", "id\tx", "\t"
    pieces = table("\n".join(lines)).map(lambda rows: (rows.lines, rows.numbers(1), rows.strings(1)), [0], [1])
    numbers, values, texts = map(np.concatenate, zip(*pieces, strict=True))
    assert list(numbers) == list(values) == list(map(int, texts)) == [n for n in range(4, 40) if n not in (11, 21, 31)]


@pytest.mark.parametrize(
    ("row", "fields"), [("c\t5", "are 2 fields"), ("c\t5\t6\t7", "are 4 fields"), ('"c\t5\t6"', "is 1")]
)
def test_a_row_of_the_wrong_width_is_refused_with_its_line(table, row, fields):
    with pytest.raises(InputError, match=f"line 4: there {fields}"):
        table(f"id\tx\ty\na\t1\t2\nb\t3\t4\n{row}\nd\t8\t9\n").read([0, 1])


def test_two_different_columns_of_one_name_are_refused(table):
    with pytest.raises(InputError, match="two columns are named 'x'"):
        table("id\tx\tx\na\t1\t2\n").find("x")


@pytest.mark.parametrize("separator", "\t,; ")
def test_a_quote_that_is_never_closed_is_ignored(table, separator):
    rows = table('id|x|y\na|1|2\n"b|3|4\nc|5|6\n'.replace("|", separator)).read([0, 1])
    assert list(zip(rows.strings(0), rows.numbers(1), strict=True)) == [("a", 1), ("b", 3), ("c", 5)]
