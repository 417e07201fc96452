"""Running a job on the ranks that were given, on ranks started for it, or in this process."""

import contextlib
import gc
import os
import sys
import threading
from collections.abc import Callable
from typing import NoReturn

from viro_hpc.driver import launcher
from viro_hpc.driver.launch import COMPILER_THREAD, Launch
from viro_hpc.driver.options import Options, Outcome
from viro_hpc.driver.progress import say
from viro_hpc.driver.spawn import spawn
from viro_hpc.driver.stop import Stop
from viro_hpc.driver.team import Team
from viro_hpc.errors import InputError
from viro_hpc.job.plan import Job
from viro_hpc.storage.journal import has_mpio


def find_team() -> Team:
    """The ranks that a launcher started, or this process alone."""
    ranks = launcher.launched_ranks()
    return Team() if ranks is None else launcher.join(ranks)


def start(load: Callable[[], Job], options: Options, team: Team, stop: Stop) -> tuple[Job, Outcome]:
    """Run the job that `load` gives on rank 0."""

    def load_checked() -> Job:
        if options.storage == "mpio" and not has_mpio():
            raise InputError(
                "storage mpio needs an MPI build of h5py, and this one is serial. Use auto or "
                "per-rank, or build one with slurm/build-environment.sh."
            )
        with stop.interruptible():
            job = load()
            for experiment in job.experiments:
                _ = experiment.point_keys  # once here, rather than on every rank
            return job

    job = team.from_leader(load_checked)
    if launcher.launched_ranks() is not None:
        if team.leads and options.ranks not in (None, team.size):
            say(f"Using the launcher's {team.size} ranks, not {options.ranks}.")
        return job, Launch(job, options, team, stop).go()
    runs = sum(experiment.most_runs for experiment in job.experiments)
    ranks = options.ranks or min(launcher.usable_cores(), runs)
    if ranks > 1 or options.storage == "mpio":
        mpiexec, library = launcher.find_mpiexec(), launcher.find_library()
        if mpiexec and library:
            return job, spawn(job, options, stop, (mpiexec, library), ranks)
        say(f"No MPI was found, so one process does all the runs. {launcher.INSTALL_MPI}")
    return job, Launch(job, options, team, stop).go()


def leave(status: int) -> NoReturn:
    """End the process, also if a stop left the compiler at work."""
    if not any(thread.name == COMPILER_THREAD for thread in threading.enumerate()):
        gc.freeze()  # spares the interpreter a search through Numba's objects as it exits
        sys.exit(status)
    with contextlib.suppress(OSError):
        sys.stdout.flush()
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.Is_initialized():
        mpi.Finalize()
    os._exit(status)
