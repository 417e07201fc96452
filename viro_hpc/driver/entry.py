"""Running a job on the ranks that were given, on ranks started for it, or in this process."""

import contextlib
import gc
import hashlib
import json
import os
import sys
import threading
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from viro_hpc.driver import mpi
from viro_hpc.driver.launch import COMPILER_THREAD, Launch
from viro_hpc.driver.local import spawn
from viro_hpc.driver.options import Options, Outcome
from viro_hpc.driver.progress import say
from viro_hpc.driver.stop import Stop
from viro_hpc.driver.team import Team
from viro_hpc.errors import InputError
from viro_hpc.job.plan import Job
from viro_hpc.job.survey import Spread
from viro_hpc.storage.working.sparse import has_mpio

_LARGEST_COMPARED = 1 << 20  # bytes of a job's file that every rank reads


class Order(NamedTuple):
    """What one rank was asked to do. `load` makes a job of `source` and `overrides`."""

    source: Any
    overrides: Any
    load: Callable[[Any, Any, Spread], Job]
    launch: Callable[[Job, Options], Launch]
    options: Options


def find_team(stop: Stop) -> Team:
    """The ranks that a launcher started, or this process alone."""
    ranks = mpi.launched_ranks()
    return Team() if ranks is None else mpi.join(ranks, stop)


def _comparable(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {str(key): _comparable(item) for key, item in value.items()}
    return list(map(_comparable, value)) if isinstance(value, list | tuple | range) else str(value)


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(_comparable(value), sort_keys=True).encode()).hexdigest()


def _require_one_order(order: Order, team: Team) -> None:
    """Two files are the same job if they read alike, or else if they have one name."""
    content = None
    with contextlib.suppress(OSError, TypeError, ValueError), Path(order.source).open("rb") as file:
        content = hashlib.sha256(file.read(_LARGEST_COMPARED)).hexdigest()
    own = _digest(order.source), content, _digest(order.overrides), order.options.output.resolve()
    first, problem = team.from_leader(lambda: own), None
    if (own[1] != first[1] if content and first[1] else own[0] != first[0]) or own[2] != first[2]:
        problem = "different jobs or settings"
    elif own[3] != first[3]:
        problem = f"different output folders, {first[3]} and {own[3]}"
    if problem := team.first_of(problem and f"ranks 0 and {team.rank} were given {problem}"):
        raise InputError(
            f"{problem}. All ranks work on one job together. To run several, make them a sweep "
            "or experiments of one job, or launch each on its own."
        )


def start(order: Order, team: Team, stop: Stop) -> tuple[Job, Outcome]:
    options = order.options

    def load() -> Job:
        if options.storage == "mpio" and not has_mpio():
            raise InputError(
                "storage mpio needs an MPI build of h5py, and this one is serial. Use auto or "
                "per-rank, or build one with slurm/build-environment.sh."
            )
        with stop.interruptible():
            return order.load(order.source, order.overrides, team.spread)

    if team.size > 1:
        _require_one_order(order, team)
    launch = order.launch(job := team.from_leader(load), options)
    if mpi.launched_ranks() is not None:
        if team.leads and options.ranks not in (None, team.size):
            say(f"Using the launcher's {team.size} ranks, not {options.ranks}.")
        return job, launch.go(team, stop)
    ranks = options.ranks or min(
        mpi.usable_cores(), 1 if options.stage == "results" else launch.most_ranks
    )
    if ranks > 1 or options.storage == "mpio":
        mpiexec, library = mpi.find_mpiexec(), mpi.find_library()
        if mpiexec and library:
            return job, spawn(launch, stop, (mpiexec, library), ranks)
        say(f"No MPI was found, so one process does all the runs. {mpi.INSTALL_MPI}")
    return job, launch.go(team, stop)


def leave(status: int) -> NoReturn:
    """End the process, also if a stop left the compiler at work."""
    try:
        sys.stdout.flush()
    except OSError:  # the terminal has hung up, and Python would exit with a status of its own
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if not any(thread.name == COMPILER_THREAD for thread in threading.enumerate()):
        gc.freeze()  # spares the interpreter a search through Numba's objects as it exits
        sys.exit(status)
    library = sys.modules.get("mpi4py.MPI")
    if library and library.Is_initialized():
        library.Finalize()
    os._exit(status)
