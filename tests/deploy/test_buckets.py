"""Runs whose folder is in a bucket."""

import json
import os
import random
import subprocess
import time
import uuid

import numpy as np
import psutil
import pytest
import xarray as xr
from click.testing import CliRunner
from obstore.store import S3Store
from zarr.storage import ObjectStore

import deeptail as dt
from deeptail.cli import main
from deeptail_storage.errors import InputError, StoreLostError, WriteError
from deeptail_storage.runs import bucket_folder
from deeptail_storage.runs.bucket import BucketPath
from deeptail_storage.runs.folders import folder_at
from tests.deploy import s3
from tests.deploy.support import progress, scan_of_demo
from tests.orchestrator.engine.driver.support import DEEPTAIL, coins, listening, started, wait_until

pytestmark = pytest.mark.skipif(s3.PROGRAM is None, reason="needs minio; `make s3-server` fetches it")


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with s3.running(tmp_path_factory.mktemp("s3")) as relay:
        assert listening([psutil.Process(relay.pid)]) <= {"127.0.0.1", "::1"}
        yield relay


@pytest.fixture
def store(server, monkeypatch, tmp_path):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in server.variables.items():
        monkeypatch.setenv(name, value)
    monkeypatch.chdir(tmp_path)
    yield server
    server.fault = lambda piece: None


@pytest.fixture
def out(store):
    return f"s3://{s3.BUCKET}/a study/{uuid.uuid4().hex}"


def deeptail(*words):
    return CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)


def assert_no_secret(store, text):
    assert [word for word in (s3.KEY, s3.SECRET, store.variables["AWS_ENDPOINT_URL"][7:]) if word in text] == []


def test_a_scan_goes_on_through_kills_and_an_outage_and_every_command_reads_it(store, out, local, expected, tmp_path):
    command, log, folder = [*DEEPTAIL, *scan_of_demo(local), "--out", out], tmp_path / "log", folder_at(out)
    with started([*command, "--workers", 1], log):
        wait_until(lambda: progress(out).get("draws") and folder.has_checkpoint)
        assert json.loads(deeptail("status", out, "--json").stdout)["state"] == "running"
    assert json.loads(deeptail("status", out, "--json").stdout)["state"] == "stopped"

    saved = folder._numbers()
    with started([*DEEPTAIL, "resume", out, "--workers", 1], log, {"AWS_MAX_ATTEMPTS": "2"}) as driver:
        wait_until(lambda: folder._numbers()[-1] > saved[-1])
        store.fault = lambda piece: "gone"
        assert driver.wait(120) == 75
    assert "the store does not answer" in log.read_text().splitlines()[-1]

    store.fault = lambda piece: None
    with started([*command, "--workers", 2], log) as driver:
        assert driver.wait(600) == 0, log.read_text()
    assert folder.table.read_bytes() == expected
    xr.testing.assert_equal(dt.open_results(f"{out}/results.zarr"), dt.open_results(local))
    assert (len(folder._numbers()), folder._leases()) == (2, [])

    folder.report.remove()
    assert deeptail("report", out).stdout == f"report: {out}/report.html\n"
    for source, target in ((out, "here"), ("here", f"{out}-2")):
        assert deeptail("decide", source, "--out", target).exit_code == 0
    assert folder_at(f"{out}-2").table.read_bytes() == expected
    stored = b"".join((folder.path / file).read_bytes() for file in folder.path.files())
    assert b"<html" in stored
    assert_no_secret(store, log.read_text() + stored.decode("latin-1"))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["here", "log"]


@pytest.mark.slow
def test_kills_at_random_moments_lose_nothing_that_was_committed(out, local, expected, tmp_path):
    command, log = [*DEEPTAIL, *scan_of_demo(local), "--out", out, "--workers", 1], tmp_path / "log"
    rng, folder, draws = random.Random(0), folder_at(out), 0
    for _ in range(10):
        with started(command, log) as driver:
            wait_until(lambda: progress(out).get("pid") == driver.pid or driver.poll() is not None)
            time.sleep(rng.uniform(0, 4))
        if folder.holds_run:
            done = deeptail("status", out, "--json")
            before, draws = draws, json.loads(done.stdout)["draws"]
            assert (done.stderr, before <= draws) == ("", True)
    with started(command, log) as driver:
        assert driver.wait(600) == 0, log.read_text()
    assert (folder.table.read_bytes(), "damaged" in log.read_text()) == (expected, False)


def test_a_checkpoint_that_is_cut_off_at_any_request_leaves_a_whole_one(store, out, monkeypatch):
    monkeypatch.setattr(bucket_folder, "_LAPSE", 0)
    monkeypatch.setattr(bucket_folder, "_BEAT", 3600)
    committed = 0
    with folder_at(out).locked() as folder:
        folder.write_inputs({"name": np.arange(2)}, {})
        folder.write_checkpoint({"weight": np.zeros(3)}, {})
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    for allowed in range(1, 100):
        pieces = iter(range(allowed))
        try:
            with folder_at(out).locked() as folder:
                folder.read_checkpoint(pytest.fail)
                store.fault = lambda piece, pieces=pieces: "gone" if next(pieces, None) is None else None
                folder.write_checkpoint({"weight": np.full(3, allowed)}, {})
                store.fault = lambda piece: None
            break
        except StoreLostError:
            store.fault = lambda piece: None
        found = folder_at(out).read_checkpoint(pytest.fail).arrays["weight"][0]
        assert found in (committed, allowed)
        committed = found
    assert 0 < committed < allowed < 99
    assert len({file.partition("/")[0] for file in folder.checkpoints.files()}) == 2


def test_a_second_writer_is_refused_and_a_frozen_one_is_shut_out(out, monkeypatch):
    monkeypatch.setattr(bucket_folder, "_BEAT", 0.2)
    with folder_at(out).locked(), pytest.raises(InputError, match=rf"process {os.getpid()} on \S+ is writing"):
        folder_at(out).locked().__enter__()

    monkeypatch.setattr(bucket_folder, "_LAPSE", 0.5)
    monkeypatch.setattr(bucket_folder.BucketFolder, "_keep_lease", lambda *_: None)
    with folder_at(out).locked() as frozen, folder_at(out).locked() as second:
        second.write_checkpoint({"weight": np.ones(3)}, {})
        with pytest.raises(WriteError, match="another process has taken over"):
            frozen.write_checkpoint({"weight": np.zeros(3)}, {})
    assert folder_at(out).read_checkpoint(pytest.fail).arrays["weight"].all()


def test_passing_faults_are_retried_and_a_users_variable_outlasts_new_results(store, out, client):
    faults = iter([each for fault in 2 * [s3.answer(503), "gone", 0.3] for each in (*9 * [None], fault)])
    store.fault = lambda piece: next(faults, None)
    first = dt.run(coins(8), out=out, client=client)
    assert list(faults) == []
    xr.testing.assert_equal(first, dt.run(coins(8), client=client))

    own = ObjectStore(S3Store(s3.BUCKET, client_options={"allow_http": True}))
    group = BucketPath.of(f"{out}/results.zarr").key
    xr.Dataset({"mine": ("hypothesis", np.arange(8))}).to_zarr(own, group=group, mode="a", consolidated=False)
    more = dt.run(coins(8), out=out, client=client, precision=0.05)
    xr.testing.assert_equal(dt.open_results(out), more.assign(mine=("hypothesis", np.arange(8))))


@pytest.mark.parametrize(
    ("fault", "cause"), [(s3.answer(503), "keeps answering 503"), (3, "is too slow"), ("gone", "does not")]
)
def test_a_lasting_fault_is_retried_and_then_gives_status_75(store, out, monkeypatch, fault, cause):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "2")
    monkeypatch.setenv("AWS_TIMEOUT", "300ms")
    asked = []
    store.fault = lambda piece: asked.append(piece) or fault
    done = deeptail("status", out)
    assert (done.exit_code, len(asked), done.stderr.count("\n")) == (75, 2, 1)
    assert f"the store {cause}" in done.stderr
    assert_no_secret(store, done.stderr)


@pytest.mark.parametrize(
    ("variables", "url", "cause"),
    [
        ({"AWS_SECRET_ACCESS_KEY": "another"}, "s3://runs/x", "the key is wrong"),
        ({"AWS_ACCESS_KEY_ID": "another"}, "s3://runs/x", "the key is wrong"),
        ({}, "s3://absent/x", "there is no such bucket"),
        ({}, "s3://runs", "give a bucket and a prefix"),
        ({}, "s3://runs/../x", "use letters, digits"),
    ],
)
def test_a_wrong_key_or_bucket_is_named_before_any_input_is_read(store, monkeypatch, variables, url, cause):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    scan = dt.scans.Genes(sumstats="absent.tsv", ld_ref="absent", genes="absent.loc")
    for call in (lambda: dt.run(scan, out=url, workers=1), lambda: dt.open_results(url)):
        with pytest.raises(ValueError, match=cause) as caught:
            call()
        assert (caught.value.__cause__, caught.value.__context__) == (None, None)
        assert_no_secret(store, str(caught.value))


def test_without_a_key_no_client_is_made(store, monkeypatch):
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    monkeypatch.setattr("obstore.store.S3Store", None)
    with pytest.raises(ValueError, match="there is no key for it; set AWS_ACCESS_KEY_ID"):
        dt.open_results("s3://runs/x")


def test_a_store_without_conditional_writes_or_with_other_results_is_refused(out, monkeypatch):
    folder = folder_at(out)
    folder.table.write_bytes(b"somebody's")
    with pytest.raises(InputError, match=r"results\.tsv: exists without inputs\.zarr"):
        folder.require_usable()
    folder.table.remove()
    put = S3Store.put_async
    monkeypatch.setattr(S3Store, "put_async", lambda self, key, content, **_: put(self, key, content))
    with pytest.raises(InputError, match="ignores If-None-Match"):
        folder.require_usable()
    assert folder.path.files() == []


@pytest.mark.slow
def test_the_demo_says_why_it_needs_a_folder(out):
    done = subprocess.run([*DEEPTAIL, "demo", "--out", out], capture_output=True, text=True)
    assert (done.returncode, "must be on a file system" in done.stderr) == (2, True)
