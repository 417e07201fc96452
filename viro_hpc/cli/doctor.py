"""`viro doctor`: what this environment can do, and how to mend what it cannot."""

import contextlib
import fcntl
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from viro_hpc.driver import mpi
from viro_hpc.driver.mpi import Library
from viro_hpc.driver.mpio_probe import Probe
from viro_hpc.driver.stop import Stop

_COUNT_RANKS = "from mpi4py import MPI; MPI.COMM_WORLD.rank or print(MPI.COMM_WORLD.size)"


def _output(command: list[str], environment: dict[str, str] | None = None) -> str | None:
    try:
        done = subprocess.run(
            command,
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=30,
        )
    except (OSError, subprocess.TimeoutExpired):
        return None
    return (done.stdout + done.stderr).strip() if done.returncode == 0 else None


def _mpi(library: Library | None) -> Iterator[str]:
    mpiexec = mpi.find_mpiexec()
    if library is None:
        yield "MPI: no library loads, so jobs run as one process."
        yield f"  Fix: {mpi.INSTALL_MPI}"
        return
    yield f"MPI: {library.name} {library.version}, {mpiexec or 'with no mpiexec'}."
    yield f"  Usable cores: {mpi.usable_cores()}."
    if mpiexec:
        command, environment = mpi.local_command(mpiexec, library, 2)
        if "2" in (_output([*command, "-c", _COUNT_RANKS], environment) or "").split("\n"):
            yield "  Two ranks start and find each other."
            return
    yield f"  Fix: two ranks do not start. Put the mpiexec of {library.name} first on the PATH."


def _hdf5(folder: Path | None, library: Library | None) -> Iterator[str]:
    import h5py

    mode = (
        "parallel, so ranks share files (mpio)"
        if h5py.get_config().mpi
        else "serial, so storage is per-rank"
    )
    yield f"HDF5: {h5py.version.hdf5_version} through h5py {h5py.__version__}; {mode}."
    if not h5py.get_config().mpi:
        yield "  For shared files on a cluster, build h5py with slurm/build-environment.sh."
    elif folder and library:
        with contextlib.closing(Probe(folder, library)) as probe:
            failure = probe.failure(Stop())
        if failure:
            yield f"  A parallel write in {folder} failed ({failure}), so it is per-rank."
        else:
            yield f"  A parallel write in {folder} works."


def _disk(folder: Path) -> Iterator[str]:
    with tempfile.TemporaryFile(dir=folder) as file:
        free = shutil.disk_usage(folder).free
        yield f"Folder: {folder} can be written, with {free / 1e9:.1f} GB free."
        try:
            fcntl.flock(file, fcntl.LOCK_EX)
        except OSError as error:
            yield f"  It has no locks ({error.strerror}). A dead job may hold it for 20 s."


def _numba() -> Iterator[str]:
    import numba

    from viro_hpc.engines import cache

    yield f"Numba: {numba.__version__}; cache folder: {cache.folder() or 'none'}."
    if cache.folder() is None:
        yield "  Fix: every start will compile. Set VIRO_CACHE_DIR to a folder that you can write."


def _slurm(library: Library | None) -> Iterator[str]:
    if not shutil.which("sbatch"):
        yield "Slurm: not found. Only `viro submit` needs it."
        return
    version, plugins = _output(["sinfo", "--version"]), _output(["srun", "--mpi=list"])
    if not (version and plugins and _output(["scontrol", "ping"])):
        yield "Slurm: installed, but no controller answers."
        yield "  Fix: use a login node of the cluster, or set SLURM_CONF."
        return
    yield f"Slurm: {version}." + (f" Use srun --mpi={library.srun_plugin}." if library else "")
    if library and library.srun_plugin not in plugins:
        yield f"  Fix: srun lacks {library.srun_plugin}. See slurm/build-environment.sh."
    if library and "Intel" in library.name and "I_MPI_PMI_LIBRARY" not in os.environ:
        yield "  Fix: under srun, Intel MPI needs I_MPI_PMI_LIBRARY to name Slurm's libpmi2.so."


def examine(folder: Path | None) -> None:
    while folder and not folder.absolute().is_dir():  # an output folder need not exist yet
        folder = folder.absolute().parent
    library = mpi.find_library()
    print(f"Python: {sys.version.split()[0]}, {sys.executable}")
    disk = _disk(folder) if folder else ()
    for part in (_mpi(library), disk, _hdf5(folder, library), _numba(), _slurm(library)):
        for line in part:
            print(line, flush=True)
