"""A user's script, on purpose without a ``__main__`` guard: slow_run.py OUT WORKERS PAUSE."""

import sys

import deeptail as dt
from tests.orchestrator.engine.driver.support import mixed

out, workers, pause = sys.argv[1:]
dt.run(mixed(pause=float(pause)), out=out, workers=int(workers), estimator="auto:exact=false", version="1")
