import pytest


@pytest.fixture(scope="session")
def client(tmp_path_factory):
    """Two workers on loopback that all tests share, since starting a cluster takes longer than most runs here."""
    from deeptail.clusters.cluster import LocalCluster

    with LocalCluster(2) as cluster:
        client = cluster.connect(tmp_path_factory.getbasetemp(), pytest.fail)
        client.wait_for_workers(2, timeout=120)
        yield client
