import decimal
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st

from deeptail_storage.errors import InputError
from deeptail_storage.runs import result_files, result_store
from deeptail_storage.runs.folders import folder_at
from deeptail_storage.runs.result_files import p_text, read_results, write_results, write_table

HOSTILE = {
    "=1+1": "'=1+1",
    "+1": "'+1",
    " @SUM(A1)": "' @SUM(A1)",
    "-2+3": "'-2+3",
    "a\tb": "a\\tb",
    "line\nbreak\r": "line\\nbreak\\r",
    "ends\n": "ends\\n",
    "\x1b[31mred\x00": "\\x1b[31mred\\x00",
    "\u202eright": "\\u202eright",
    '"quoted': '"quoted',
    "<script>alert(1)</script>": "<script>alert(1)</script>",
    "$x^$ [bold]é": "$x^$ [bold]é",
}


def results(names, log10_p, **variables):
    columns = {"p": np.zeros(len(names)), "log10_p": log10_p, **variables}
    coordinates = {"hypothesis": np.array(names, dtype=object), "procedure": np.array(["bh"], dtype=object)}
    return xr.Dataset(
        {name: ("hypothesis", values) for name, values in columns.items()},
        coordinates,
        {"provisional": False},
    )


@given(st.floats(-1e5, 0))
def test_p_is_printed_from_its_logarithm(log10_p):
    printed = decimal.Decimal(p_text(np.array([log10_p]))[0].as_py())
    assert float(printed.log10()) == pytest.approx(log10_p, abs=2.3e-6)
    assert len(printed.as_tuple().digits) <= 6


def test_p_looks_as_people_write_it():
    log10_p = np.array([0, np.log10(0.05), np.log10(3.2) - 1204, -7 - 1e-9, np.nan])
    assert p_text(log10_p).to_pylist() == ["1", "0.05", "3.2e-1204", "1e-7", None]


def test_hostile_names_stay_text_in_the_table_and_exact_in_the_store(tmp_path):
    names = list(HOSTILE)
    write_results(folder_at(tmp_path), results(names, np.zeros(len(names)), note=np.array(names, dtype=object)))
    table = pd.read_csv(tmp_path / "results.tsv", sep="\t")
    assert table.hypothesis.tolist() == table.note.tolist() == list(HOSTILE.values())
    assert {line.count("\t") for line in (tmp_path / "results.tsv").read_text().splitlines()} == {3}
    assert xr.open_zarr(tmp_path / "results.zarr").hypothesis.values.tolist() == names


def test_the_table_is_sorted_by_p_then_name_across_blocks_and_keeps_positions_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(result_files, "_BLOCK_ROWS", 2)
    start, effect = [123456789, 1, np.nan, 4, 5], [1234567.8, -0.000123456789, np.inf, 0, 1e-300]
    write_table(tmp_path / "table", results(list("abcde"), [-1, np.nan, -400, -1, -500], start=start, effect=effect))
    assert (tmp_path / "table").read_text().replace("\t", " ").splitlines() == [
        "hypothesis p log10_p start effect",
        "e 1e-500 -500 5 1e-300",
        "c 1e-400 -400 NA inf",
        "a 0.1 -1 123456789 1234570",
        "d 0.1 -1 4 0",
        "b NA NA 1 -0.000123457",
    ]


def test_a_store_in_the_older_zarr_format_is_not_opened_as_that_can_unpickle(tmp_path):
    zarr.open_group(tmp_path / "results.zarr", mode="w", zarr_format=2)
    with pytest.raises(InputError, match="cannot be read"):
        read_results(folder_at(tmp_path))


def test_no_codec_that_a_store_names_is_run(tmp_path):
    write_results(folder_at(tmp_path), results(["a"], [-1.0]))
    file = tmp_path / "results.zarr/p/zarr.json"
    stored = json.loads(file.read_text())
    stored["codecs"][1] = {"name": "numcodecs.pickle", "configuration": {}}
    file.write_text(json.dumps(stored))
    with pytest.raises(InputError, match=r"p has the codec numcodecs\.pickle"):
        read_results(folder_at(tmp_path))


@pytest.mark.parametrize("damage", ["flip", "delete"])
def test_a_damaged_chunk_never_passes_for_p_values(tmp_path, damage):
    write_results(folder_at(tmp_path), results(list("abcdefgh"), -np.random.default_rng(0).random(8)))
    chunk = tmp_path / "results.zarr/log10_p/c/0"
    data = chunk.read_bytes()
    chunk.unlink() if damage == "delete" else chunk.write_bytes(data[:40] + bytes([data[40] ^ 1]) + data[41:])
    with pytest.raises(InputError, match=r"cannot be read.*resume the run"):
        read_results(folder_at(tmp_path))


def test_a_reader_never_mixes_results_with_those_that_replace_them(tmp_path, monkeypatch):
    folder, in_memory = folder_at(tmp_path), result_store.in_memory
    old, new = (results(["a"], [value], draws=[-value]) for value in (-1.0, -2.0))
    write_results(folder, old.assign_attrs(provisional=True))

    def overtaken(*arguments):
        monkeypatch.setattr(result_store, "in_memory", in_memory)
        write_results(folder, new)
        return in_memory(*arguments)

    monkeypatch.setattr(result_store, "in_memory", overtaken)
    assert read_results(folder).identical(new)


def test_columns_follow_the_dataset_with_those_of_each_procedure_after_the_others(tmp_path):
    dataset = results(["a"], [-1.0]).assign(rejected=(("hypothesis", "procedure"), [[True]]))
    write_table(tmp_path / "table", dataset.assign(unit=("hypothesis", ["u"])).assign_attrs(provisional=True))
    header = (tmp_path / "table").read_text().splitlines()[0]
    assert header.split() == ["hypothesis", "p", "log10_p", "unit", "rejected_bh", "provisional"]
