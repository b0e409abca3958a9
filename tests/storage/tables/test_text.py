import bz2
import gzip
import lzma
import os

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from deeptail_storage.errors import InputError
from deeptail_storage.tables import text
from deeptail_storage.tables.text import Limits, read_lines

COMPRESSORS = [bytes, gzip.compress, bz2.compress, lzma.compress, lambda data: pa.compress(data, "zstd", asbytes=True)]


@given(
    lines=st.lists(st.text("ab é中\t,", max_size=12).map("name".__add__), min_size=1, max_size=20),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]),
    compress=st.sampled_from(COMPRESSORS),
    block_bytes=st.integers(8, 40),
)
def test_lines_survive_any_encoding_compression_and_block_size(
    tmp_path_factory, lines, end, encoding, compress, block_bytes
):
    path, lines = tmp_path_factory.getbasetemp() / "lines", ["gene\tscore\tdescription", *lines]
    path.write_bytes(compress(end.join(lines).encode(encoding)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "BLOCK_BYTES", block_bytes)
        assert list(read_lines(path, Limits())) == list(enumerate(lines, 1))


@pytest.mark.parametrize("data", ["Zoë".encode("cp1252"), "Zoe\u0308".encode()])
def test_accents_from_windows_and_macos_agree(tmp_path, data):
    (tmp_path / "f").write_bytes(data)
    assert list(read_lines(tmp_path / "f", Limits())) == [(1, "Zoë")]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("name", ["Zoë", "±2", "n°", "“a”"])
def test_one_name_after_megabytes_of_ascii_is_read_right(tmp_path, encoding, name):
    (tmp_path / "f").write_bytes((("MZ1\t" + "x" * 995 + "\n") * 5000 + name).encode(encoding))
    assert list(read_lines(tmp_path / "f", Limits()))[-1] == (5001, name)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("name", ["IFN-γ", "−2", "n°"])
def test_a_short_file_is_not_taken_for_another_encoding(tmp_path, encoding, name):
    (tmp_path / "f").write_bytes(f"{name}\t1.25\n".encode(encoding))
    assert list(read_lines(tmp_path / "f", Limits())) == [(1, f"{name}\t1.25")]


@pytest.mark.parametrize("encodings", [("utf-8", "cp1252"), ("cp1252", "utf-8")])
@pytest.mark.parametrize("between", [0, 100_000])
def test_a_file_joined_from_two_encodings_is_refused_and_not_garbled(tmp_path, encodings, between):
    (tmp_path / "f").write_bytes((b"row 1\n" * between).join("Zoë\n".encode(one) for one in encodings))
    with pytest.raises(InputError, match=f"line (1|{between + 2}): .*mixes encodings"):
        list(read_lines(tmp_path / "f", Limits()))


@pytest.mark.parametrize("compress", COMPRESSORS)
@pytest.mark.parametrize("name", ["f.gz", "f.zst"])
def test_compression_goes_by_content_and_joined_files_are_read_whole(tmp_path, compress, name):
    (tmp_path / name).write_bytes(compress(b"one\n") + compress(b"two\n"))
    assert list(read_lines(tmp_path / name, Limits())) == [(1, "one"), (2, "two")]


@pytest.mark.parametrize("compress", COMPRESSORS[1:])
def test_a_compressed_file_that_is_cut_short_is_refused(tmp_path, compress):
    (tmp_path / "f").write_bytes(compress("".join(f"row {i}\n" for i in range(999)).encode())[:-20])
    with pytest.raises(InputError, match=r"f, from line \d+ on: the file is cut short"):
        list(read_lines(tmp_path / "f", Limits()))


@pytest.mark.parametrize(
    ("data", "limits", "message"),
    [
        (b"one\ntwo\nth\0ree\n", Limits(), "line 3: this is binary"),
        (b"PK\x03\x04 and so on", Limits(), "Excel workbook"),
        ("one\ntwo".encode("utf-16")[:-1], Limits(), "cut short"),
        (b"one\n" + b"x" * 2000 + b"\n", Limits(max_line_mb=0.001), "line 2: .* raise --max-line-mb"),
        (b"one\n" + b"x" * 2_000_000, Limits(max_line_mb=1), "line 2: .* raise --max-line-mb"),
        (gzip.compress(b"row\n" * 1000), Limits(max_input_gb=1e-6), "raise --max-input-gb"),
    ],
    ids=range(6),
)
def test_what_is_not_text_or_is_past_a_limit_is_refused(tmp_path, data, limits, message):
    (tmp_path / "f").write_bytes(data)
    with pytest.raises(InputError, match=message):
        list(read_lines(tmp_path / "f", limits))


def test_a_file_that_would_inflate_to_10_gb_is_refused_after_a_hundredth(tmp_path):
    (tmp_path / "f").write_bytes(gzip.compress(b"row\n" * 2_500_000) * 1000)
    sizes = []
    with pytest.raises(InputError, match="--max-input-gb"):
        sizes.extend(len(block.data) for block in text.read_blocks(tmp_path / "f", Limits()))
    assert sum(sizes) < 1.1e8


def test_a_missing_file_a_folder_and_a_pipe_are_named(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for path, cause in ((tmp_path / "absent", "no such file"), (tmp_path, "folder"), (tmp_path / "pipe", "a pipe")):
        with pytest.raises(InputError, match=cause):
            list(read_lines(path, Limits()))
