"""Dask preloads this in workers. While a file exists each batch waits a little, so that a scan outlasts its faults."""

import os
import time

from deeptail.engine.worker import task


def dask_setup(worker):
    run_batch = task._run_batch

    def braked(*arguments):
        time.sleep(1.5 * os.path.exists(os.environ["BRAKE"]))
        return run_batch(*arguments)

    task._run_batch = braked
