import tarfile

import pytest

from deeptail.storage.formats import FORMAT
from tests.kept.runs import ARCHIVES
from tests.orchestrator.conftest import client  # noqa: F401


@pytest.fixture(scope="session", params=range(1, FORMAT + 1), ids="format {}".format)
def kept(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("kept")
    with tarfile.open(ARCHIVES / f"format-{request.param}.tar.xz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
    return folder
