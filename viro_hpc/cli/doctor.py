"""`viro doctor`: what this environment can do, and how to mend what it cannot."""

import shutil
import subprocess
import sys
from collections.abc import Iterator

from viro_hpc.driver import launcher
from viro_hpc.driver.launcher import Library
from viro_hpc.driver.spawn import local_command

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
    mpiexec = launcher.find_mpiexec()
    if library is None:
        yield "MPI: no library loads, so jobs run as one process."
        yield f"  Fix: {launcher.INSTALL_MPI}"
        return
    yield f"MPI: {library.name} {library.version}, {mpiexec or 'with no mpiexec'}."
    yield f"  Usable cores: {launcher.usable_cores()}."
    if mpiexec:
        command, environment = local_command(mpiexec, library, 2)
        if "2" in (_output([*command, "-c", _COUNT_RANKS], environment) or "").split("\n"):
            yield "  Two ranks start and find each other."
            return
    yield f"  Fix: two ranks do not start. Put the mpiexec of {library.name} first on the PATH."


def _hdf5() -> Iterator[str]:
    import h5py

    mode = (
        "parallel, so ranks share files (mpio)"
        if h5py.get_config().mpi
        else "serial, so storage is per-rank"
    )
    yield f"HDF5: {h5py.version.hdf5_version} through h5py {h5py.__version__}; {mode}."
    if not h5py.get_config().mpi:
        yield "  For shared files on a cluster, build h5py with slurm/build-environment.sh."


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


def examine() -> None:
    library = launcher.find_library()
    print(f"Python: {sys.version.split()[0]}, {sys.executable}")
    for part in (_mpi(library), _hdf5(), _numba(), _slurm(library)):
        for line in part:
            print(line, flush=True)
