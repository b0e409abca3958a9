import pytest


@pytest.fixture(scope="session")
def client(tmp_path_factory):
    """Two workers on loopback that all tests share, since starting a cluster takes longer than most runs here."""
    from tests.orchestrator.engine.driver.support import shared_cluster

    with shared_cluster(2, tmp_path_factory.mktemp("config")) as cluster:
        client = cluster.connect(tmp_path_factory.getbasetemp(), pytest.fail)
        client.wait_for_workers(2, timeout=120)
        yield client
