import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.commands import Environment

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def need(present, what):
    """Skip where a real part is absent, unless skipping is forbidden, as it is in CI."""
    if not present:
        (pytest.fail if os.environ.get("VIRO_TEST_NO_SKIPS") else pytest.skip)(f"needs {what}")
    return present


@pytest.fixture(scope="session")
def viro():
    """This environment: the mpich wheel and a serial h5py."""
    return Environment(sys.executable)


@pytest.fixture(scope="session")
def cluster():
    """An environment with Open MPI and a parallel h5py."""
    python = os.environ.get("VIRO_TEST_CLUSTER_PYTHON")
    return Environment(need(python, "VIRO_TEST_CLUSTER_PYTHON: see docs/architecture.md"))


@pytest.fixture(params=["per-rank", pytest.param("mpio", marks=pytest.mark.cluster)])
def either(request):
    """An environment for each storage mode."""
    return request.getfixturevalue("cluster" if request.param == "mpio" else "viro")


@pytest.fixture(scope="session")
def faulty_disk(tmp_path_factory):
    """The environment in which no file can be locked, and MPI-IO aborts."""
    library = tmp_path_factory.mktemp("faults") / "faults.so"
    compiler, source = (
        need(shutil.which("cc"), "a C compiler"),
        Path(__file__).with_name("faults.c"),
    )
    subprocess.run([compiler, "-shared", "-fPIC", "-o", library, source], check=True)
    return {"LD_PRELOAD": str(library)}


@pytest.fixture(scope="session")
def slurm():
    """Only a cluster that the tests were pointed at, never whichever one the machine belongs to."""
    need(os.environ.get("SLURM_CONF") and shutil.which("scontrol"), "slurm/test-cluster.sh")
    shown = subprocess.run(["scontrol", "show", "config"], capture_output=True, text=True).stdout
    need("viro-test" in shown, "slurm/test-cluster.sh")
