"""Killing a run's processes at random."""

import contextlib
import shutil
import time
from collections import Counter

import psutil

from tests.orchestrator.engine.driver.support import all_ended, checkpoints, descendants, started, table, wait_until


def finish_despite_kills(command, out, kills, gap, rng, last_command=None):
    """Run ``command(workers)`` and ``kill -9`` the driver or one of its other processes `kills` times, up to `gap`
    seconds apart. Each new start has another number of workers, and a run that finishes too soon is begun again.

    Returns the table of each finished run, and counts of the victims and of the checkpoints that runs resumed from.
    """
    log = out.parent / "kills.log"
    tables, counts, workers = [], Counter(), 0
    while counts["driver"] + counts["other"] < kills:
        workers = rng.choice([count for count in (1, 2, 3) if count != workers])
        saved, others = checkpoints(out), []
        with started(command(workers), log) as driver:
            # Most moments of a short life would be spent on imports, so only some kills come that early.
            if (moment := rng.random()) < 0.85:
                wait_until(lambda: len(descendants(driver)) > 1 or driver.poll() is not None)
            if moment < 0.6:
                wait_until(lambda saved=saved: checkpoints(out) != saved or driver.poll() is not None)
            while counts["driver"] + counts["other"] < kills:
                time.sleep(rng.uniform(0, gap))
                if driver.poll() is not None:
                    assert driver.returncode == 0, log.read_text()
                    tables.append(table(out))
                    shutil.rmtree(out)
                    break
                others = descendants(driver)
                if not others or rng.random() < 0.5:
                    counts.update(driver=1, checkpoints=int(checkpoints(out) != saved))
                    break
                with contextlib.suppress(psutil.NoSuchProcess):
                    rng.choice(others).kill()
                    counts["other"] += 1
            else:
                if last_command is None:
                    assert driver.wait() == 0, log.read_text()
        wait_until(lambda others=others: all_ended(others), 30)
    with started(last_command or command(2), log) as driver:
        assert driver.wait() == 0, log.read_text()
    return [*tables, table(out)], counts
