"""Real processes that are signalled and killed."""

import random
import signal
import time

import psutil
import pytest

import deeptail as dt
from deeptail.engine.driver.status import read_status
from tests.orchestrator.engine.driver.killing import finish_despite_kills
from tests.orchestrator.engine.driver.support import (
    all_ended,
    checkpoints,
    descendants,
    listening,
    slow_run,
    started,
    table,
    wait_until,
)


def test_one_worker_killed_between_rounds_gives_the_table_of_two(tmp_path, undisturbed):
    out = tmp_path / "run"
    with started(slow_run(out, 1, pause=0.25), tmp_path / "log") as driver:
        wait_until(lambda: checkpoints(out) and read_status(out, pytest.fail)["pending"] == 0)
        live = read_status(out, pytest.fail)
        psutil.Process(driver.pid).suspend()  # or it might finish while its ports are listed
        workers = descendants(driver)
        assert listening([psutil.Process(driver.pid), *workers]) == {"127.0.0.1"}
        driver.kill()
    wait_until(lambda: all_ended(workers), 60)
    killed = read_status(out, pytest.fail)
    assert (live["state"], killed["state"]) == ("running", "stopped")
    assert live["workers"] == 1
    assert live["draws_per_second"] > 0
    assert killed["draws"] >= 40_000
    assert killed["unsettled"] > 0

    with started(slow_run(out, 1, pause=0), tmp_path / "log") as driver:
        assert driver.wait() == 0
    assert table(out) == table(undisturbed)
    assert (tmp_path / "log").read_text() == ""


@pytest.mark.slow
def test_kills_at_random_moments_change_nothing(tmp_path, undisturbed):
    """The short form of ``tests/verification/test_kills.py``."""
    out = tmp_path / "run"
    tables, _ = finish_despite_kills(
        lambda workers: slow_run(out, workers, 0.1), out, 6, 1.5, random.Random(1), slow_run(out, 2, 0)
    )
    assert set(tables) == {table(undisturbed)}


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 75), (signal.SIGINT, -signal.SIGINT)])
@pytest.mark.slow
def test_a_signal_saves_a_python_run_before_it_ends_the_script(tmp_path, number, status):
    out = tmp_path / "run"
    with started(slow_run(out, 1, pause=0.3), tmp_path / "log") as driver:
        wait_until(lambda: out.exists() and (out / "progress.json").exists() and read_status(out, print)["draws"])
        workers, sent = descendants(driver), time.monotonic()
        driver.send_signal(number)
        assert driver.wait() == status
    assert time.monotonic() - sent < 10
    wait_until(lambda: all_ended(workers), 60)
    results = dt.open_results(out)
    assert results.provisional
    assert {"pending"} < set(results.status.values)
    assert read_status(out, pytest.fail)["draws"] == results.draws.sum() > 0
