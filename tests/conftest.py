from pathlib import Path

import hypothesis
import pytest

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of real inputs and reference answers, which is kept beside the project."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("the real inputs and reference answers in ../shared are absent")
    return folder


@pytest.fixture(scope="session")
def client(tmp_path_factory):
    """Two workers on loopback that all tests share, since starting a cluster takes longer than most runs here."""
    from tests.orchestrator.engine.driver.support import shared_cluster

    with shared_cluster(2, tmp_path_factory.mktemp("config")) as cluster:
        client = cluster.connect(tmp_path_factory.getbasetemp(), pytest.fail)
        client.wait_for_workers(2, timeout=120)
        yield client
