"""The MPI library, and the launcher (mpirun, srun or none) that started this process."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from viro_hpc.driver.stop import Stop
from viro_hpc.driver.team import Team
from viro_hpc.errors import InputError

INSTALL_MPI = 'Install the mpich extra (pip install ".[mpich]"), or load the site\'s MPI module.'
MEETING_SECONDS = 600  # thousands of ranks can take minutes to import from a shared disk
_ASK_VENDOR = (
    "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI; "
    "name, version = MPI.get_vendor(); print(name); print(*version, sep='.')"
)

# What a launcher or an allocation tells its own processes, as against what a user set.
_OF_A_LAUNCH = re.compile(
    r"PMIX?_(?!MCA_(?!mca_base))|S(LURM|RUN)_(?!CONF|CLUSTERS$|JWT)|SLURMD_|ORTE_|PRTE_|HYDI_|MPI_LOCAL"
    r"|OMPI_(?!ALLOW|MCA_)|OMPI_MCA_(ess|orte_|pmix|initial_wdir|shmem_RUNTIME)"
)
_MARKS_OF_A_LAUNCH = {"SLURM_JOB_ID", "PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK"}
_LOCAL_RANKS = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "HYDRA_LAUNCHER": "fork",  # also inside a Slurm allocation
    "HYDRA_RMK": "user",
    "UCX_TLS": "self,sm",  # ranks on one machine need no network
    "OMPI_MCA_btl": "^tcp,openib",
    "OMPI_MCA_oob_tcp_if_include": "127.0.0.0/8",
    "OMPI_MCA_ras": "^slurm",
    "OMPI_MCA_plm": "^slurm",
    "OMPI_MCA_orte_execute_quiet": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",  # as in a container
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}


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


def outside_environment() -> dict[str, str]:
    """The environment without what would tie a new launch to the one that this process is in."""
    inside = _MARKS_OF_A_LAUNCH & set(os.environ)
    return {
        key: value for key, value in os.environ.items() if not (inside and _OF_A_LAUNCH.match(key))
    }


def find_mpiexec() -> str | None:
    """That of this Python environment before that on the PATH, as with the library."""
    return shutil.which("mpiexec", path=Path(sys.prefix) / "bin") or shutil.which("mpiexec")


def local_command(mpiexec: str, library: Library, ranks: int) -> tuple[list[str], dict[str, str]]:
    """The command that starts so many Python ranks on this machine, and its environment."""
    placement = ["--oversubscribe", "--bind-to", "none"] if library.is_open_mpi else []
    command = [mpiexec, *placement, "-n", str(ranks), sys.executable, "-P"]
    return command, _LOCAL_RANKS | outside_environment()


def _cores() -> set[int]:
    whole = set(range(os.cpu_count() or 1))
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else whole


def usable_cores() -> int:
    """Not every Slurm site confines a job to the cores that it was given."""
    return min(len(_cores()), _number("SLURM_CPUS_ON_NODE") or len(_cores()))


def cores_of_rank(team: Team, cores: int | None) -> int:
    """This rank's share of the cores that it may use. Every rank must ask."""
    own = _cores()
    return max(1, (cores or usable_cores()) // sum(bool(own & e) for e in team.from_node(own)))


def _number(variable: str) -> int | None:
    value = os.environ.get(variable, "")
    return int(value) if value.isdigit() else None


def _in_srun_shell() -> bool:
    """Tasks started from an `srun --pty` shell inherit its variables, but not its terminal."""
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:
        return False
    return "SLURM_PTY_PORT" in os.environ


def launched_ranks() -> int | None:
    """How many processes a launcher started together with this one; None if there is none.

    A batch script, an interactive shell and a step of one task are one process, however large
    their allocation.
    """
    if "OMPI_COMM_WORLD_SIZE" in os.environ:
        return _number("OMPI_COMM_WORLD_SIZE")
    if "MPI_LOCALNRANKS" in os.environ:
        return _number("PMI_SIZE")
    sizes = map(_number, ("PMI_SIZE", "SLURM_STEP_NUM_TASKS", "PALS_LOCAL_SIZE"))
    ranks = next(filter(None, sizes), 1)
    return ranks if ranks > 1 and not _in_srun_shell() else None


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


@contextlib.contextmanager
def _time_limit() -> Iterator[None]:
    """End this process if the block takes too long, unless the program has a use for SIGALRM.

    MPI_Init waits for ever for a rank that died, and no Python thread or handler runs meanwhile.
    """
    if signal.getsignal(signal.SIGALRM) != signal.SIG_DFL:
        yield
        return
    signal.alarm(MEETING_SECONDS)
    try:
        yield
    finally:
        signal.alarm(0)


def _unlink_shared_memory() -> None:
    """Remove the name of this job's shared memory, which all ranks of the node now have open.

    MPICH 5 derives the name from the job's number and removes it only at a clean exit. After a
    kill, the requeued job would open the old contents and crash in MPI_Init.
    """
    with contextlib.suppress(OSError):
        maps = Path("/proc/self/maps").read_bytes()
        for name in re.findall(rb" (/dev/shm/mpich_(?:shm|vci)_\w+)$", maps, re.MULTILINE):
            Path(os.fsdecode(name)).unlink(missing_ok=True)


def join(ranks: int, stop: Stop) -> Team:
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
        with _time_limit():
            MPI.Init_thread(MPI.THREAD_FUNNELED)
    if MPI.COMM_WORLD.size == 1 and ranks > 1:
        raise _strangers(ranks)
    stop.listen_again()
    team = Team(MPI.COMM_WORLD.Dup(), stop)
    _unlink_shared_memory()
    return team
