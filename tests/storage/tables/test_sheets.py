"""Workbooks and Parquet files give what the same table gives as text."""

import datetime
import gzip
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from deeptail_storage.annotations.sets import read_sets
from deeptail_storage.errors import InputError
from deeptail_storage.expression.reader import read_expression
from deeptail_storage.tables import table
from tests.storage.test_formats import EXPRESSION, FORMATS, LIMITS, expression, groups, ranks


def typed(cell):
    return float(cell) if re.fullmatch(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?", cell) else cell or None


def workbook(path, rows, change=lambda book: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    change(book)
    book.save(path)
    return path


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_is_read_from_a_workbook(tmp_path, name):
    layout = FORMATS[name]
    path = workbook(tmp_path / f"{name}.xlsx", [list(map(typed, row)) for row in layout.rows])
    assert layout.read(path) == layout.expected


@pytest.mark.parametrize("name", [name for name, layout in FORMATS.items() if layout.header])
def test_every_table_is_read_from_parquet(tmp_path, name):
    header, *rows = FORMATS[name].rows
    frame = pd.DataFrame(rows, columns=header).replace({"NA": None, "": None})
    numeric = [column for column in frame if all(isinstance(typed(cell), float) for cell in frame[column].dropna())]
    frame.astype(dict.fromkeys(numeric, float)).to_parquet(tmp_path / "t")
    assert FORMATS[name].read(tmp_path / "t") == FORMATS[name].expected


@pytest.mark.parametrize("index", [pd.Index(["g1", "g2", "g3"]), pd.RangeIndex(7, 10, name="gene")])
@pytest.mark.parametrize("save", ["to_parquet", "to_excel"])
def test_the_index_of_a_dataframe_names_the_genes(tmp_path, index, save):
    path = tmp_path / ("t.xlsx" if save == "to_excel" else "t")
    getattr(pd.DataFrame(EXPRESSION[2], index, EXPRESSION[1]).replace(99, np.nan), save)(path)
    assert expression(path) == ([str(name) for name in index], *EXPRESSION[1:])


def test_parquet_keeps_every_digit_and_any_text(tmp_path):
    scores = np.random.default_rng(0).standard_normal(4) * [1e-300, 1, 1e20, 1]
    pd.DataFrame({"gene": ['"a', "b\tc", "d\ne", "f, g"], "t": scores}).to_parquet(tmp_path / "t")
    assert ranks(tmp_path / "t") == dict(zip(['"a', "b c", "d e", "f, g"], scores, strict=True))


def test_parquet_in_batches_keeps_its_index_its_line_numbers_and_its_names(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "_PARQUET_CELLS", 1)
    frame = pd.DataFrame({"p.value": np.float32(0.1), "id": " Zoe\u0308", "x": "1,5"}, pd.RangeIndex(5, 3005, name="n"))
    frame.to_parquet(tmp_path / "t")
    rows = table.open_table(tmp_path / "t", "t", LIMITS).read(range(4))
    assert list(rows.numbers(0)) == list(rows.lines + 3) == list(frame.index)
    assert (set(rows.numbers(1)), set(rows.strings(2)), set(rows.numbers(3))) == ({0.1}, {"Zoë"}, {1.5})


def test_sets_may_be_lists_in_parquet(tmp_path):
    pd.DataFrame({"set": ["A", "B"], "member": [["g", "h"], ["i"]]}).to_parquet(tmp_path / "t")
    sets = read_sets(tmp_path / "t", LIMITS, print, known=lambda names: np.isin(names, list("ghi"))).sets
    assert [one[:2] for one in sets] == [("A", ("g", "h")), ("B", ("i",))]


def test_the_first_sheet_of_data_is_read_and_named(tmp_path):
    def more_sheets(book):
        book.create_sheet("empty", 0)
        book.create_sheet("hidden", 0).append(["x", 1])
        book["hidden"].sheet_state = "hidden"
        book.create_sheet("Notes", 0).append(["x"])

    log, rows = [], [["gene", "a", "b"], [datetime.date(2020, 9, 2), 1, 2], ["g", 3]]
    path = workbook(
        tmp_path / "t", rows, lambda book: setattr(book.active["A2"], "number_format", "d-mmm") or more_sheets(book)
    )
    np.testing.assert_array_equal(read_expression(path, LIMITS, log.append).values, [[1, 2], [3, np.nan]])
    assert "Excel sheet 'Sheet', one of 2" in log[0]
    assert "warning: '2-Sep' look like genes" in log[1]
    with pytest.raises(InputError, match="only the sheet 'Sheet' is read"):
        groups(path)


def test_an_id_keeps_the_zeros_of_its_format(tmp_path):
    rows = [["sample", "group"], [1, "x"], [1, "y"]]
    path = workbook(tmp_path / "t", rows, lambda book: setattr(book.active["A2"], "number_format", "000"))
    assert groups(path) == ["x", "y", "", ""]


def test_a_formula_counts_by_its_stored_result(tmp_path):
    path = workbook(tmp_path / "t", [["a", 1], ["b", "=1+1"], ["c", 3]])
    with pytest.raises(InputError, match="line 2: the formula in B2 has no stored result"):
        ranks(path)
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "saved", "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>2</v>", old.read(name)))
    assert ranks(tmp_path / "saved") == {"a": 1, "b": 2, "c": 3}


def test_what_cannot_be_read_is_refused_with_the_cause(tmp_path):
    whole = workbook(tmp_path / "t", [["a", 1], ["b", 2], ["c", "#DIV/0!"]]).read_bytes()
    zipfile.ZipFile(tmp_path / "zip", "w").writestr("a.txt", "a 1")
    parquet = pd.DataFrame({"gene": ["a"], "t": [1]}).to_parquet()
    for data, message in [
        (whole, "line 3: '#DIV/0!'"),
        (whole[:-99], "cannot be read as an Excel workbook"),
        (parquet[:-99], "cannot be read as Parquet"),
        (gzip.compress(parquet), "unpack it"),
        ((tmp_path / "zip").read_bytes(), "zip archive"),
        (gzip.compress(b"X\n\0\0\0\3"), "R's own format"),
    ]:
        (tmp_path / "t").write_bytes(data)
        with pytest.raises(InputError, match=message):
            ranks(tmp_path / "t")
