import pytest

from tests.commands import MIXED, write_job


@pytest.fixture(scope="session")
def job(tmp_path_factory):
    return write_job(tmp_path_factory.mktemp("job"), MIXED)


@pytest.fixture(scope="session")
def unbroken(viro, job, tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    viro("run", job, "-o", folder, "-n", 1, "--no-report")
    return folder
