"""Rows that are not one line each, lines that are no rows, and files that stop too soon."""

import csv
import gzip
import io
import struct
import time
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from deeptail_storage.errors import InputError
from deeptail_storage.expression.groups import read_groups
from deeptail_storage.samples.people import Samples
from deeptail_storage.tables import text
from deeptail_storage.tables.table import open_table
from tests.storage.test_formats import LIMITS, expression, groups, quiet, ranks, sumstats, traits


def table(path, content):
    path.write_bytes(content.encode())
    return open_table(path, "", LIMITS, is_header=lambda fields: "x" in fields).read([0, 1, 2])


@given(
    notes=st.lists(st.text('a"\n', max_size=8).map("n{}.".format), min_size=1, max_size=8),
    separator=st.sampled_from(",;\t"),
    place=st.integers(0, 2),
    block_bytes=st.integers(8, 200),
)
def test_quoted_line_breaks_stay_in_their_cells(tmp_path_factory, notes, separator, place, block_bytes):
    rows, out = [["id", "x", "y"]] + [[*"12"[:place], note, *"12"[place:]] for note in notes], io.StringIO()
    csv.writer(out, delimiter=separator).writerows(rows)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "BLOCK_BYTES", block_bytes)
        found = table(tmp_path_factory.getbasetemp() / "breaks", out.getvalue())
    assert list(found.strings(place)) == [note.replace("\n", " ") for note in notes]
    assert list(found.lines) == [2 + i + "".join(notes[:i]).count("\n") for i in range(len(notes))]


@pytest.mark.parametrize("notes", [('"', "b", '"'), ('"a', "b", '5"'), ('5"', "b", '6"')])
def test_stray_quotes_swallow_no_row(tmp_path, notes):
    assert list(table(tmp_path / "t", "id,x,y\na,1,{}\nb,2,{}\nc,3,{}\n".format(*notes)).numbers(1)) == [1, 2, 3]


@pytest.mark.parametrize(
    ("end", "cut"),
    [("c,5\nd,6,7\n", False), ("c,5,6,7", False), ("Made by us", False), ("c,5\n", False), ("c,5", True)],
)
def test_only_a_file_that_stops_within_a_row_is_called_cut_short(tmp_path, end, cut):
    with pytest.raises(InputError, match="line 4") as error:
        table(tmp_path / "t", f"id,x,y\na,1,2\nb,3,4\n{end}")
    assert ("cut short" in str(error.value)) == cut
    assert "damaged" not in str(error.value)


GEO = (
    '!Series_title\t"A 5" study"\n'
    + '!Series_contributor\t"A,,B"\n' * 300
    + '\n!Sample_geo_accession\t"GSM1"\t"GSM2"\n'
    '!Sample_characteristics_ch1\t"sex: F"\t"genotype: wt"\n!Sample_characteristics_ch1\t"genotype: ko"\t""\n'
    '!series_matrix_table_begin\n"ID_REF"\t"GSM1"\t"GSM2"\n{}!series_matrix_table_end\n'
)


def test_a_geo_series_matrix_gives_its_table_and_its_samples(tmp_path):
    path = tmp_path / "t"
    path.write_bytes(gzip.compress(GEO.format('10\t1.5\tnull\n"b_at"\t\t2\n').encode()))
    assert expression(path) == (["10", "b_at"], ["GSM1", "GSM2"], [[1.5, 99], [99, 2]])
    assert list(read_groups(path, Samples("", ["GSM2", "GSM1"]), LIMITS, quiet, column="genotype").trait.values) == [
        "wt",
        "ko",
    ]
    for content, message in [(GEO.format(""), "holds no values"), (GEO.split("{")[0] + "a\t1\t2\n", "cut short")]:
        path.write_text(content)
        with pytest.raises(InputError, match=message):
            expression(path)


def bgzf_block(data):
    """As in section 4.1 of the SAM specification."""
    packed = zlib.compress(data, wbits=-15)
    header = struct.pack("<4BI2BH2BHH", 31, 139, 8, 4, 0, 0, 255, 6, 66, 67, 2, len(packed) + 25)
    return header + packed + struct.pack("<II", zlib.crc32(data), len(data))


def test_a_bgzip_file_must_have_its_last_block(tmp_path):
    path, blocks = tmp_path / "t", bgzf_block(b"a\t1\n") + bgzf_block(b"b\t2\n")
    for end in (bgzf_block(b""), bgzf_block(b"") + gzip.compress(b"\n")):
        path.write_bytes(blocks + end)
        assert ranks(path) == {"a": 1, "b": 2}
    for data in (blocks, blocks + bgzf_block(b"") + blocks):
        path.write_bytes(data)
        with pytest.raises(InputError, match="lacks its end-of-file block"):
            ranks(path)


@pytest.mark.parametrize(
    ("read", "unit", "above"),
    [
        (sumstats, "a\t", ""),
        (traits, "a ", ""),
        (expression, "1,", ""),
        (groups, "\u0301\u0316", ""),
        (ranks, "1\t", "g\t1\n" * 300),
    ],
    ids=range(5),
)
@pytest.mark.slow
def test_a_line_of_58_mb_is_refused_in_seconds(tmp_path, read, unit, above):
    (tmp_path / "t").write_text(above + unit * (58_000_000 // len(unit.encode())) + "x\n")
    start = time.process_time()
    with pytest.raises(InputError) as error:
        read(tmp_path / "t")
    assert time.process_time() - start < 20
    assert len(str(error.value)) < 500
    (tmp_path / "t").unlink()
