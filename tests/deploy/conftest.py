import pytest

from tests.deploy.support import SCAN
from tests.orchestrator.engine.driver.support import DEEPTAIL, started, table


@pytest.fixture(scope="session")
def local(tmp_path_factory):
    """The folder of `SCAN` on a local cluster."""
    folder = tmp_path_factory.mktemp("local")
    with started([*DEEPTAIL, *SCAN, "--out", folder / "run", "--workers", 2], folder / "log") as process:
        assert process.wait() == 0, (folder / "log").read_text()
    return folder / "run"


@pytest.fixture(scope="session")
def expected(local):
    return table(local)
