"""The Python interface."""

import functools
import math
import sys
import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from viro_hpc.driver.options import CHECKPOINT_SECONDS, Options, Outcome, require_count
from viro_hpc.driver.stop import Stop, Stopped, let_through
from viro_hpc.errors import InputError, brief
from viro_hpc.job import loading
from viro_hpc.job.document import read_job
from viro_hpc.job.plan import Job
from viro_hpc.job.schedule import first_values
from viro_hpc.job.survey import Spread
from viro_hpc.reading.values import whole

if TYPE_CHECKING:
    import xarray as xr

    from viro_hpc.driver.entry import Order


def _one_point(given: Mapping[str, Any], checked: bool) -> Job:
    job = read_job({}, given, checked=checked)
    if job.experiments[0].axes:
        key = min(job.experiments[0].swept)
        raise InputError(f"{key} must have one value here. For a sweep, use viro_hpc.run.")
    return job


def settings(**given: Any) -> dict[str, Any]:
    """Every setting by name: those given, validated, and the defaults for the rest.

    This is what the theory functions of `viro_analysis` take.
    """
    experiment = _one_point(given, checked=False).experiments[0]
    first_values(experiment.first)
    return experiment.constants()


def simulate(seed: int = 1, *, threads: int | None = None, **settings: Any) -> "xr.Dataset":
    """One run, in this process, with the numbers that a job would give for these settings.

    A run in space uses `threads`, by default one for each usable core.
    Raises InputError for bad settings, and RunError if the run cannot go on.
    """
    import xarray as xr

    from viro_hpc.driver.mpi import usable_cores
    from viro_hpc.driver.recording import run_alone
    from viro_hpc.storage.results import schema
    from viro_hpc.storage.working.finished import decompress

    if settings.get("seeds", 1) != 1 or "tcp_precision" in settings:
        raise InputError("simulate makes one run: give seed. For several, use viro_hpc.run.")
    try:
        seeds = [whole(seed)]
    except ValueError as error:
        raise InputError(f"seed = {brief(seed)} {error}.") from None
    job = _one_point(settings | {"seeds": seeds}, checked=True)
    experiment = job.experiments[0]
    for caution in job.cautions():
        warnings.warn(caution, stacklevel=2)
    require_count("threads", threads)
    announce = functools.partial(print, file=sys.stderr)
    finished = run_alone(experiment, announce, threads or usable_cores())

    coordinates = schema.coordinates(experiment, seeds=1)
    values: dict[str, Any] = {"status": ((), "done")}
    values |= {name: ((), at) for name, at in zip(schema.MILESTONES, finished[:2], strict=True)}
    for name, chunk in zip(experiment.model.totals, finished.totals, strict=True):
        values[name] = ("time", decompress(chunk).copy())
    names = experiment.model.densities
    for first, name in enumerate(names if finished.frames else ()):
        dimensions = schema.frame_dimensions(experiment)
        frames = np.array([decompress(chunk) for chunk in finished.frames[first :: len(names)]])
        values[name] = dimensions, frames.reshape([coordinates[d].values.size for d in dimensions])
    result = xr.Dataset(
        {name: (*value, schema.describe(name, experiment)) for name, value in values.items()},
        {name: tuple(each) for name, each in coordinates.items() if name != "field_seed"},
        schema.global_attributes(job, experiment),
    )
    return result.isel(seed=0) if experiment.stochastic else result


def load(
    job: str | Path | Mapping[str, Any], overrides: Mapping[str, Any], spread: Spread | None = None
) -> Job:
    """A job from any source that `run` takes, a result file included."""
    if not isinstance(job, Mapping) and Path(job).suffix == ".nc" and Path(job).is_file():
        from viro_hpc.storage.folder import stored_document

        job = stored_document(Path(job))
    return loading.load_job(job, overrides, spread)


def run(
    job: str | Path | Mapping[str, Any],
    output: str | Path,
    *,
    ranks: int | None = None,
    walltime: float | None = None,
    checkpoint_every: float = CHECKPOINT_SECONDS,
    storage: str = "auto",
    threads: int | None = None,
    **settings: Any,
) -> Outcome:
    """Run or resume a job in a folder, as `viro run --no-report` does. Times are in seconds.

    `job` is a job file, a result file, a shipped job's name, or a job file's tables as a dict.
    Further keywords override its settings. Under mpirun, call this on every rank. A signal
    leaves a checkpoint, and then takes its usual course: Ctrl-C raises KeyboardInterrupt.
    """
    from viro_hpc.driver.ensemble import Ensemble
    from viro_hpc.driver.entry import Order

    options = Options(Path(output).expanduser(), ranks, checkpoint_every, storage, threads=threads)
    return _carry_out(Order(job, settings, load, Ensemble, options), walltime)


def _search(
    kind: str, job: Any, options: Options, walltime: float | None, settings: Any
) -> Outcome:
    from viro_hpc.driver.entry import Order
    from viro_hpc.search.launch import Search

    return _carry_out(
        Order(job, settings, load, functools.partial(Search, kind), options), walltime
    )


def fit(
    job: str | Path | Mapping[str, Any],
    output: str | Path,
    *,
    ranks: int | None = None,
    walltime: float | None = None,
    threads: int | None = None,
    **settings: Any,
) -> Outcome:
    """Carry out or resume a job's [fit], as `viro fit --no-report` does. See `run` for the rest.

    The outcome's `results["fit"]` is the path of fit.nc.
    """
    return _search(
        "fit", job, Options(Path(output).expanduser(), ranks, threads=threads), walltime, settings
    )


def optimise(
    job: str | Path | Mapping[str, Any],
    output: str | Path,
    *,
    ranks: int | None = None,
    walltime: float | None = None,
    threads: int | None = None,
    **settings: Any,
) -> Outcome:
    """The same for a job's [optimise]. `results["optimum"]` is the path of optimum.nc."""
    return _search(
        "optimise",
        job,
        Options(Path(output).expanduser(), ranks, threads=threads),
        walltime,
        settings,
    )


def _carry_out(order: "Order", walltime: float | None) -> Outcome:
    from viro_hpc.driver.entry import find_team, start

    with Stop(math.inf if walltime is None else time.time() + walltime).listening() as stop:
        try:
            outcome = start(order, find_team(stop), stop)[1]
        except Stopped as signalled:
            outcome = Outcome(0, 0, 0, {}, str(signalled))
    let_through(stop.signal or outcome.stopped_by)
    return outcome


def open_checkpoints(output: str | Path) -> "list[xr.Dataset]":
    """The densities of each run in flight in a folder, as last saved. Safe while the job runs.

    Each has the coordinates `time`, `seed` and the swept values. A run that failed is given as it
    was then, with the attribute `failure_reason`.
    """
    from viro_hpc.storage.folder import Folder
    from viro_hpc.storage.in_flight import datasets_in

    return datasets_in(Folder(Path(output).expanduser()))
