import re

import pytest

from tests.commands import MIXED, write_job
from tests.driver.batch import ask


@pytest.fixture(scope="session")
def job(tmp_path_factory):
    return write_job(tmp_path_factory.mktemp("job"), MIXED)


@pytest.fixture(scope="session")
def unbroken(viro, job, tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    viro("run", job, "-o", folder, "-n", 1, "--no-report")
    return folder


@pytest.fixture
def submit(slurm):
    """Gives the number of the last job, and keeps what was `printed`."""
    numbers = []

    def submit(viro, *words, **options):
        submit.printed = viro("submit", *words, **options)
        numbers.extend(re.findall(r"batch job (\d+)", submit.printed))
        return numbers[-1]

    yield submit
    ask("scancel", *numbers)
