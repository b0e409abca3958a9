import contextlib
import json
import math

import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from deeptail_storage.runs import sealed, zarr_arrays
from deeptail_storage.runs.formats import input_arrays
from deeptail_storage.runs.sealed import DamagedError, read_sealed, write_sealed

SHAPES = arrays.array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=7)
NUMBERS = arrays.arrays(st.sampled_from(["?", "i1", "u2", ">i4", "i8", "f4", "f8"]), SHAPES)
TEXT = st.lists(st.text(), max_size=20).map(lambda items: np.array(items, dtype=object))


@settings(max_examples=20)
@given(NUMBERS, TEXT)
def test_any_array_comes_back_and_the_zarr_library_reads_the_same(tmp_path_factory, numbers, text):
    path = tmp_path_factory.mktemp("sealed") / "store.zarr"
    attributes = {"powers": [1, math.inf], "name": "é\t"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(zarr_arrays, "_CHUNK_BYTES", 50)
        write_sealed(path, input_arrays({"numbers": numbers.T, "text": text}), attributes)
    read, read_attributes = read_sealed(path)
    group = zarr.open_group(path, mode="r")
    assert read_attributes == attributes
    for source in (read, group):
        np.testing.assert_array_equal(source["numbers"][...], numbers.T)
        assert source["text"][...].tolist() == text.tolist()
    assert read["numbers"].dtype.name == numbers.dtype.name


def test_a_flipped_bit_in_any_byte_is_noticed_or_changes_nothing(tmp_path):
    path = tmp_path / "store.zarr"
    write_sealed(path, input_arrays({"hits": np.arange(20)}), {"rate": 1e-05, "name": "é"})
    for file in (file for file in path.rglob("*") if file.is_file()):
        whole = file.read_bytes()
        for position in range(len(whole)):
            for bit in (0x01, 0x20, 0x80):
                file.write_bytes(whole[:position] + bytes([whole[position] ^ bit]) + whole[position + 1 :])
                with contextlib.suppress(DamagedError):
                    read, attributes = read_sealed(path)
                    assert file == path / "zarr.json"
                    assert (read["hits"].tolist(), attributes) == (list(range(20)), {"rate": 1e-05, "name": "é"})
        file.write_bytes(whole)
    assert read_sealed(path)[0]["hits"].sum() == 190


def test_a_missing_chunk_is_not_read_as_zeros(tmp_path):
    write_sealed(tmp_path / "store", input_arrays({"hits": np.arange(20), "blank": np.zeros(20)}), {})
    (tmp_path / "store/hits/c/0").unlink()
    assert not read_sealed(tmp_path / "store", "blank".__eq__).arrays["blank"].any()
    with pytest.raises(DamagedError, match="hits/c/0 is missing"):
        read_sealed(tmp_path / "store")


PICKLE = {"name": "numcodecs.pickle", "configuration": {}}


@pytest.mark.parametrize(
    "change",
    [
        {"codecs": [PICKLE]},
        {"codecs": [{"name": "sharding_indexed", "configuration": {"codecs": [PICKLE]}}]},
        {"zarr_format": 2, "filters": [{"id": "pickle"}]},
    ],
)
def test_right_checksums_do_not_make_a_codec_safe(tmp_path, monkeypatch, change):
    def encode(array):
        files = zarr_arrays.encode(array)
        return files | {"x/zarr.json": json.dumps(json.loads(files["x/zarr.json"]) | change).encode()}

    monkeypatch.setattr(sealed, "encode", encode)
    write_sealed(tmp_path / "store", input_arrays({"x": np.ones(2)}), {})
    with pytest.raises(DamagedError, match=r"does not run|no array of zarr version 3"):
        read_sealed(tmp_path / "store")
