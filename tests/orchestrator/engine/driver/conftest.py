import pytest

import deeptail as dt
from tests.orchestrator.engine.driver.support import mixed


@pytest.fixture(scope="session")
def undisturbed(client, tmp_path_factory):
    """The folder of the run that ``slow_run.py`` makes, left in peace on two workers."""
    out = tmp_path_factory.mktemp("undisturbed")
    dt.run(mixed(), out=out, client=client, estimator="auto:exact=false", version="1")
    return out
