"""The MPI library, and the launcher (mpirun, srun or none) that started this process."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from viro_hpc.driver.team import Team
from viro_hpc.errors import InputError

INSTALL_MPI = 'Install the mpich extra (pip install ".[mpich]"), or load the site\'s MPI module.'
_ASK_VENDOR = (
    "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI; "
    "name, version = MPI.get_vendor(); print(name); print(*version, sep='.')"
)


class Library(NamedTuple):
    name: str
    version: str

    @property
    def is_open_mpi(self) -> bool:
        return self.name == "Open MPI"

    @property
    def srun_plugin(self) -> str:
        """What `srun --mpi` must be for this library's ranks to find each other."""
        return "pmix" if self.is_open_mpi else "cray_shasta" if "Cray" in self.name else "pmi2"


def find_library() -> Library | None:
    """The library that mpi4py loads. Another process asks, so this one stays free of MPI."""
    asked = subprocess.run([sys.executable, "-c", _ASK_VENDOR], capture_output=True, text=True)
    return Library(*asked.stdout.splitlines()[-2:]) if asked.returncode == 0 else None


def find_mpiexec() -> str | None:
    """That of this Python environment before that on the PATH, as with the library."""
    return shutil.which("mpiexec", path=Path(sys.prefix) / "bin") or shutil.which("mpiexec")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def launched_ranks() -> int | None:
    """How many processes a launcher started together with this one; None if there is none.

    A batch script and `srun --pty` are one process, however large their allocation.
    """
    names = ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "PALS_LOCAL_SIZE"]
    if "SLURM_PTY_PORT" in os.environ:  # an interactive shell; only a launcher inside it counts
        names = ["OMPI_COMM_WORLD_SIZE"] + (["PMI_SIZE"] if "MPI_LOCALNRANKS" in os.environ else [])
    elif os.environ.get("SLURM_STEP_NUM_TASKS", "1") != "1":
        names.append("SLURM_STEP_NUM_TASKS")
    elif "MPI_LOCALNRANKS" not in os.environ and os.environ.get("PMI_SIZE") == "1":
        return None
    sizes = (os.environ.get(name, "") for name in names)
    return next((int(size) for size in sizes if size.isdigit()), None)


def _strangers(ranks: int) -> InputError:
    library = find_library()
    if library is None:
        return InputError(f"{ranks} processes were started, but no MPI loads. {INSTALL_MPI}")
    return InputError(
        f'the launcher started {ranks} separate processes, each "rank 0 of 1", as it does not '
        f"match this environment's {library.name}. Use srun --mpi={library.srun_plugin}, or "
        f"{find_mpiexec() or 'the mpiexec of that library'}, or no launcher and -n {ranks}."
    )


def _can_meet() -> bool:
    """Whether the launcher left the library a way to find the other ranks.

    Without one, some libraries end the process from MPI_Init with no useful message.
    """
    from mpi4py import MPI

    pmix = "PMIX_RANK" in os.environ
    if MPI.get_vendor()[0] == "Open MPI":
        return pmix or "OMPI_COMM_WORLD_SIZE" in os.environ or "PMI_FD" in os.environ
    return "OMPI_COMM_WORLD_SIZE" not in os.environ or "PMI_SIZE" in os.environ


def join(ranks: int) -> Team:
    """The team of the ranks that a launcher started."""
    import mpi4py

    if "mpi4py.MPI" not in sys.modules:
        mpi4py.rc(initialize=False, finalize=True)
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        if ranks == 1:
            return Team()
        raise _strangers(ranks) from None
    if not MPI.Is_initialized():
        if not _can_meet():
            if ranks == 1:
                return Team()
            raise _strangers(ranks)
        MPI.Init_thread(MPI.THREAD_FUNNELED)
    if MPI.COMM_WORLD.size == 1 and ranks > 1:
        raise _strangers(ranks)
    return Team(MPI.COMM_WORLD.Dup())
