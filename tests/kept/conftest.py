import tarfile

import pytest

from tests.kept.runs import ARCHIVES


@pytest.fixture(scope="session", params=sorted(ARCHIVES.glob("*.tar.xz")), ids=lambda path: path.name.split(".")[0])
def kept(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("kept")
    with tarfile.open(request.param) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
    return folder
