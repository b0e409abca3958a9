"""What the user is told: of URLs, of doubtful results, and of too little memory or disk."""

import errno
import importlib
import pathlib
import shlex

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import deeptail as dt
from deeptail.cli import main
from deeptail.scans.options import respeller
from deeptail_storage.errors import InputError
from deeptail_storage.runs.paths import require_local
from tests.orchestrator.engine.driver.support import coins
from tests.orchestrator.report.support import Page
from tests.study_files import write_panel

REGIONS = "regions --bfile g --pheno pheno.tsv --trait y --window-snps 3 --null normal --out run"


@pytest.fixture
def deeptail(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(command):
        words = shlex.split(command)
        cluster = [f"--scheduler={client.scheduler.address}"] * (words[0] in ("demo", "regions", "resume"))
        return CliRunner().invoke(main, words + cluster, catch_exceptions=False)

    return call


@pytest.mark.parametrize("url", ["gs://b/x", "memory://x", "memory://", "file:///x", "simplecache::GS://b", "gs:/b"])
def test_another_url_than_s3_is_refused_wherever_an_output_is_named(deeptail, tmp_path, client, url):
    commands = ["demo --out", "resume", "status", "report", "report run --out", "decide run --out", "cluster keys"]
    for command in [*commands, "decide --out new", REGIONS.removesuffix(" run")]:
        done = deeptail(f"{command} {url}")
        assert (done.exit_code, done.stderr.count("\n")) == (2, 1)
        assert f"{url}: is a URL" in done.stderr
    for out in (url, pathlib.Path(url)):
        with pytest.raises(ValueError, match="is a URL"):
            dt.run(coins(), out=out, client=client)
        with pytest.raises(ValueError, match="is a URL"):
            dt.open_results(out)
    assert list(tmp_path.iterdir()) == []


def test_a_colon_alone_makes_no_url():
    for path in ("chr6:25-34/run", "2026-01-01T10:30", "./s3:/b", "/data/s3://b", "runs/a:/b"):
        require_local(path)
    with pytest.raises(InputError):
        require_local(" s3://b")


def write_study(kind):
    rng = np.random.default_rng(3)
    if kind == "inflated":  # two populations, which differ in the trait and in every frequency
        group = np.arange(400) % 2
        dosages, y = rng.binomial(2, 0.2 + 0.2 * group[:, None], (400, 90)), group + rng.standard_normal(400)
    else:  # rare variants and few cases
        dosages, y = rng.binomial(2, 0.003, (2000, 90)), (np.arange(2000) < 20).astype(int)
    write_panel(pathlib.Path("g"), dosages)
    pd.DataFrame({"IID": [f"p{i}" for i in range(len(y))], "y": y}).to_csv("pheno.tsv", sep="\t", index=False)


@pytest.mark.parametrize(("kind", "text"), [("inflated", "the inflation factor is"), ("rare", "is unreliable for")])
def test_every_way_to_a_result_gives_the_warnings_of_its_report_once(deeptail, client, caplog, kind, text):
    write_study(kind)
    first = deeptail(f"{REGIONS} -q")
    warnings = dt.open_results("run").warnings.splitlines()
    assert sum(text in line for line in warnings) == 1
    assert all(line in Page(pathlib.Path("run/report.html")).text["warnings"] for line in warnings)
    for done in (first, *map(deeptail, ["resume run -q", "decide run --out new -q"])):
        assert (done.exit_code, done.stdout) == (0, "")
        assert done.stderr.splitlines() == [f"warning: {line}" for line in warnings]
    scan = dt.scans.Regions(bfile="g", pheno="pheno.tsv", trait="y", window_snps=3, null="normal")
    assert dt.run(scan, client=client).warnings.splitlines() == warnings
    in_python = map(respeller(type(scan)).respell, warnings)
    assert [caplog.text.count(line) for line in in_python] == [1] * len(warnings)


def exhaust(*arguments):
    return np.empty(1 << 60, np.uint8)


def refuse_a_thread(*arguments):
    raise RuntimeError("can't start new thread")


@pytest.mark.parametrize(
    ("where", "fault"),
    [
        ("deeptail.scans.Regions.read", exhaust),
        ("xarray.Dataset.__init__", exhaust),
        ("os.fsync", refuse_a_thread),
    ],
)
def test_a_driver_without_memory_says_so_in_one_line(deeptail, client, monkeypatch, where, fault):
    write_study("inflated")
    with monkeypatch.context() as patch:
        patch.setattr(where, fault)
        done = deeptail(f"{REGIONS} -q")
        with pytest.raises(MemoryError, match="ask for more memory"):
            dt.run(
                dt.scans.Regions(bfile="g", pheno="pheno.tsv", trait="y", window_snps=3, null="normal"), client=client
            )
    assert (done.exit_code, done.stderr.count("\n")) == (1, 1)
    assert done.stderr.startswith("Error: ran out of memory (")
    assert "ask for more memory" in done.stderr
    assert deeptail(REGIONS).exit_code == 0


def test_a_hypothesis_without_memory_fails_with_the_remedy(client):
    (warning,) = dt.run({"big": dt.Simulated(exhaust)}, client=client).warnings.splitlines()
    assert "big: ran out of memory (Unable to allocate" in warning
    assert warning.endswith("ask for more memory, or use fewer workers")


def test_local_workers_that_cannot_load_their_libraries_say_so_without_a_traceback(tmp_path, monkeypatch, capfd):
    (tmp_path / "distributed.py").write_text("raise ImportError('lib.so: failed to map segment from shared object')")
    importlib.import_module("distributed")  # the driver has the real one
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(MemoryError, match=r"local workers cannot load their libraries.*ask for more memory"):
        dt.run(coins(), workers=1)
    assert "Traceback" not in capfd.readouterr().err


class Huge:
    def __call__(self, rng, n):
        return 0

    def __reduce__(self):
        return exhaust, ()


def test_a_worker_without_memory_for_its_task_says_so(client):
    with pytest.raises(ValueError, match=r"^worker .* ran out of memory .*ask for more memory"):
        dt.run({"big": dt.Simulated(Huge())}, client=client)


@pytest.mark.parametrize(
    ("store", "ending"), [("inputs.zarr", "and run again"), ("00000001.zarr", "as there is no checkpoint yet")]
)
def test_a_disk_that_is_full_from_the_start_is_not_said_to_hold_anything(deeptail, monkeypatch, store, ending):
    write_study("inflated")
    write = pathlib.Path.write_bytes

    def write_until_full(path, data):
        if store in str(path):
            raise OSError(errno.ENOSPC, "")
        return write(path, data)

    with monkeypatch.context() as patch:
        patch.setattr(pathlib.Path, "write_bytes", write_until_full)
        done = deeptail(f"{REGIONS} -q")
    assert (done.exit_code, done.stderr.count("\n")) == (1, 1)
    assert "saved" not in done.stderr
    assert done.stderr.endswith(f"{ending}\n")
    assert deeptail(REGIONS).exit_code == 0
