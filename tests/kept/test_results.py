"""The results of every format go to netCDF, and take a user's variables."""

import contextlib
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import deeptail as dt
from deeptail_storage.runs.attributes import typed_attributes
from deeptail_storage.runs.folders import folder_at
from deeptail_storage.runs.result_files import read_results, write_results
from tests.orchestrator.engine.driver.support import Coin, checkpoints

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata is currently not part")
ENGINES = {"scipy": "scipy", "netcdf4": "netCDF4", "h5netcdf": "h5netcdf"}


@pytest.fixture
def run(kept, tmp_path):
    return shutil.copytree(kept / "genes", tmp_path / "run")


@pytest.mark.parametrize("engine", ENGINES)
def test_results_go_to_netcdf_and_their_attributes_keep_their_values(run, tmp_path, engine):
    pytest.importorskip(ENGINES[engine])
    typed = read_results(folder_at(run)).assign_attrs(seed=2**60 + 1, max_draws=2**40, warnings=["λ is high", "a, b"])
    typed["draws"] = typed.draws + 2**33
    write_results(folder_at(run), typed)
    results = dt.open_results(run)
    for name, part in {"all": results, "some": results.sel(procedure="bh").isel(hypothesis=[0, 1])}.items():
        part.to_netcdf(tmp_path / name, engine=engine)
        read = xr.load_dataset(tmp_path / name, engine=engine)
        assert read.equals(part)
        assert read.attrs == results.attrs
        assert typed_attributes(read.attrs) | {"budget": None} == typed.attrs
    assert (results.provisional, results.procedures, results.warnings) == (1, "bonferroni,bh", "λ is high\na, b")
    assert json.loads(results.attrs["scan_settings"])["test"] == "aspu"
    assert xr.Dataset.to_netcdf.__code__.co_filename == xr.Dataset.to_zarr.__code__.co_filename


def test_appending_the_dataset_that_a_user_gets_leaves_the_attributes_typed(run):
    before, results = read_results(folder_at(run)), dt.open_results(run)
    results.assign(q=results.p).to_zarr(run / "results.zarr", mode="a")
    after = read_results(folder_at(run))
    assert {name: after.attrs.get(name) for name in before.attrs} == before.attrs
    assert dt.open_results(run).attrs == results.attrs


def test_what_a_run_returns_goes_to_netcdf_and_every_array_that_it_writes_has_dimension_names(client, tmp_path):
    results = dt.run({"a": dt.Simulated(Coin(0.4))}, out=tmp_path, client=client)
    assert not any(results.attrs[name] for name in ("provisional", "stopped", "warnings"))
    results.to_netcdf(tmp_path / "results.nc", engine="scipy")
    assert xr.load_dataset(tmp_path / "results.nc").equals(results)
    for store in (tmp_path / "inputs.zarr", tmp_path / "results.zarr", *checkpoints(tmp_path)):
        assert xr.open_zarr(store, consolidated=False, chunks=None).sizes["hypothesis"] == 1


@pytest.mark.parametrize("whole", [False, True], ids=["alone", "with the rest"])
def test_an_appended_variable_is_read_and_outlives_new_results(run, whole):
    before = dt.open_results(run)
    added = {"q": before.p * 2, "nothing": before.p * np.nan, "label": ("hypothesis", before.status.values)}
    start = xr.open_zarr(run / "results.zarr", chunks=None).load() if whole else xr.Dataset()
    start.assign(added).assign_attrs(author="me").to_zarr(run / "results.zarr", mode="a")
    # xarray replaces the attributes, of which format 1 has no copy.
    dropped = before.format == 1 and not whole
    with pytest.warns(UserWarning, match="dropped its attributes") if dropped else contextlib.nullcontext():
        read = dt.open_results(run)
    assert read.equals(before.assign(added))
    assert dropped or read.attrs == before.attrs | {"author": "me"}

    # The new results have lost a variable of ours, and gained one of a name that the user has taken.
    later = before.drop_vars("best_power").assign(label=before.note)
    [warning] = write_results(folder_at(run), later)
    assert "label_added, nothing, q" in warning
    after = dt.open_results(run)
    assert after.equals(later.assign(q=added["q"], nothing=added["nothing"], label_added=added["label"]))
    assert after.attrs == before.attrs | {"author": "me"}
    assert "q" in xr.open_zarr(run / "results.zarr")


def test_an_array_that_cannot_be_opened_is_named_and_kept(run):
    before = dt.open_results(run)
    zarr.create_array(run / "results.zarr/bare", data=np.arange(3))
    write_results(folder_at(run), before)
    with pytest.warns(UserWarning, match="bare is left out, as it has no dimension names"):
        assert dt.open_results(run).identical(before)
    assert zarr.open_array(run / "results.zarr/bare")[...].tolist() == [0, 1, 2]


def test_a_missing_chunk_is_noticed(run):
    next(file for file in (run / "results.zarr/log10_p").rglob("*0")).unlink()
    with pytest.raises(ValueError, match=r"log10_p/c.0 is missing"):
        dt.open_results(run)


def test_an_appended_variable_outlives_a_kill_while_the_results_are_replaced(run, monkeypatch):
    results, folder, rename = dt.open_results(run), folder_at(run), Path.rename
    xr.Dataset({"q": results.p}).to_zarr(folder.results, mode="a")

    def copy_first(path, target):
        if target == folder.results:
            shutil.copytree(run, run.with_name("killed"))
        return rename(path, target)

    monkeypatch.setattr(Path, "rename", copy_first)
    write_results(folder, results)
    with folder_at(run.with_name("killed")).locked():
        assert dt.open_results(run.with_name("killed")).q.equals(results.p)
