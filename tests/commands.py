"""Running the real command, and comparing what it stored."""

import contextlib
import io
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import pytest
import xarray as xr

from viro_hpc import cli
from viro_hpc.storage.working import records

_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
}
# A test cluster has a network of its own, which its nodes need.
if "SLURM_CONF" not in os.environ:
    _MPI |= {"OMPI_MCA_btl": "self,vader", "OMPI_MCA_oob_tcp_if_include": "127.0.0.0/8"}
    _MPI |= {"UCX_TLS": "self,sm"}

# About three seconds of work: both engines, doses, a change, fields and added seeds.
MIXED = """
title = "Mixed"
[parameters]
alpha = 2000
[initial]
R_u = 1.5
[grid]
L = 4
[run]
t_end = 400
[output]
fields_every = 100
field_seeds = 2
[[injection]]
time = 30.5
dose = 1e6
every = 100
count = 3
[[change]]
time = 150
q_v = 0.5
[sweep]
movement = ["undirected", "pressure"]
[experiment.agents]
seeds = 4
[experiment.continuum]
engine = "pde"
geometry = "plane"
dt = 0.1
[experiment.precise]
geometry = "well-mixed"
K = 30
V_0 = 2e4
seeds = 5
tcp_precision = 0.15
"""


class Environment:
    def __init__(self, python):
        self.python = str(python)
        # Its own launcher or the system's, never that of another environment that is active.
        system = [d for d in os.get_exec_path() if not (Path(d).parent / "pyvenv.cfg").exists()]
        folders = os.pathsep.join([str(Path(python).parent), *system])
        self.mpiexec = shutil.which("mpiexec", path=folders)

    def start(self, *words, launcher=(), env=None, before=None, **options):
        """`before` is Python for each rank to run first."""
        program = ["-c", f"{before}\nimport viro_hpc.__main__"] if before else ["-m", "viro_hpc"]
        command = [*launcher, self.python, "-P", *program, *words]
        return subprocess.Popen(
            list(map(str, command)),
            env={**os.environ, **_MPI, **(env or {})},
            stdin=subprocess.DEVNULL,
            **{"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True} | options,
        )

    def __call__(self, *words, status=0, **options):
        """All that the command printed, provided that it ended with the expected status."""
        return finish(self.start(*words, **options), status)

    def ranks(self, count):
        return self.mpiexec, "-n", count


def in_process(*words, status=0):
    """All that a command printed. For those that need no signal, launcher or fresh import."""
    printed = io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["viro", *map(str, words)]),
        mock.patch.dict(os.environ),
        mock.patch("gc.freeze"),
        contextlib.redirect_stdout(printed),
        contextlib.redirect_stderr(printed),
        pytest.raises(SystemExit) as ended,
    ):
        cli.main()
    assert (ended.value.code or 0) == status, printed.getvalue()
    return printed.getvalue()


def finish(process, status):
    try:
        printed = process.communicate(timeout=400)[0]
    except subprocess.TimeoutExpired:
        give_up(process)
    assert status is None or process.returncode == status, printed
    assert status is None or "Traceback" not in printed, printed
    return printed


def family(pid):
    """A process that a test started, and all its descendants."""
    children = []
    for listing in Path(f"/proc/{pid}/task").glob("*/children"):
        with contextlib.suppress(OSError):
            children += listing.read_text().split()
    return [pid, *(member for child in children for member in family(int(child)))]


def kill_all(process):
    for pid in reversed(family(process.pid)):
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)


def give_up(process):
    kill_all(process)
    raise TimeoutError(f"It hung, after printing:\n{process.communicate(timeout=60)[0]}")


def wait_for(condition, process=None, pause=0.01):
    """False if the process ended first. The limit only keeps a broken test from hanging."""
    limit = time.monotonic() + 300
    while not condition():
        if process and process.poll() is not None:
            return False
        if process and time.monotonic() > limit:
            give_up(process)
        assert time.monotonic() < limit
        time.sleep(pause)
    return True


def stored(folder, pattern="*.h5"):
    """The file, offset and header of each whole record in a folder's working files."""
    found = []
    for path in sorted((folder / "checkpoints").glob(pattern)):
        with contextlib.suppress(FileNotFoundError):
            found += [(path, offset, header) for offset, header, _ in records.scan(path) if header]
    return found


def write_job(folder, content):
    path = folder / "job.toml"
    path.write_text(content if isinstance(content, str) else json.dumps(content))
    return path


def load(path):
    return xr.load_dataset(path, engine="h5netcdf")


def assert_same_results(folder, reference):
    names = sorted(path.name for path in reference.glob("*.nc"))
    assert names and names == sorted(path.name for path in folder.glob("*.nc"))
    for name in names:
        xr.testing.assert_equal(load(folder / name), load(reference / name))
