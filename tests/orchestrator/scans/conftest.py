import pytest

from tests import biobank


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    return biobank.cohort(tmp_path_factory.mktemp("cohort"))


@pytest.fixture(scope="module")
def fully_called(cohort):
    return biobank.fully_called(cohort)
