"""`viro check`, `viro status` and `viro example`."""

import contextlib
import json
import tomllib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from viro_hpc.api import load
from viro_hpc.cli.searching import describe_search
from viro_hpc.driver.progress import counted, duration
from viro_hpc.errors import InputError, RunError, brief, suggestion
from viro_hpc.job.grid import grid_of
from viro_hpc.job.initial import initial_densities, injected_density, reach_of, whole_cells
from viro_hpc.job.loading import parse_overrides, shipped_jobs
from viro_hpc.job.plan import Experiment
from viro_hpc.job.settings import Settings


def _at_the_start(settings: Settings) -> Iterator[str]:
    (grid, _, densities), model = initial_densities(settings), settings.model
    for name, density in densities.items():
        whole = model.is_cell(name) and settings.engine == "abm"
        total = (whole_cells(density, grid) if whole else density * grid.sizes).sum()
        if name == "v":
            yield f"{total:.4g} virions at the start" if total else "no free virus at the start"
        elif model.is_cell(name) and (total or name == "u"):
            yield f"{total:,.0f} {model.meanings[name]} cells at the start"
        elif total:
            amount = f"{total:.4g} {model.units[name]}".strip()
            yield f"{amount} of {model.meanings[name]} at the start"


def _doses(settings: Settings) -> Iterator[str]:
    grid, model = grid_of(settings), settings.model
    for dose in settings.injection[:20]:
        near, times = grid.near(reach_of(dose))[0], dose.times()
        amount = (
            f"{(injected_density(dose, near) * near.sizes).sum():.4g} {model.units[dose.target]}"
        )
        what = amount.strip() + f" of {model.meanings[dose.target]}" * (dose.target != "v")
        when = ", ".join(f"{time:g}" for time in times[:8]) + f", ... {times[-1]:g}" * (
            len(times) > 8
        )
        place = f"within {dose.radius:g} mm of ({', '.join(f'{each:g}' for each in dose.centre)})"
        place = "everywhere" if dose.everywhere else place
        yield f"{counted(len(times), 'dose')} of {what} at {when} h, {place}"
    if len(settings.injection) > 20 or not settings.injection:
        yield f"{counted(sum(dose.doses for dose in settings.injection), 'dose')} in all"


def _sketch(settings: Settings) -> Iterator[str]:
    """The tumour as it was read, seen along z."""
    grid, _, densities = initial_densities(settings)
    tumour = (densities["u"] > 0).reshape(-1, *grid.shape[-2:]).any(axis=0)
    rows, columns = np.nonzero(tumour)
    if not rows.size or grid.axes < 2:
        return
    width = -(-max(np.ptp(columns) + 1, np.ptp(rows) + 1) // 48)
    shares = np.zeros((np.ptp(rows) // (2 * width) + 1, np.ptp(columns) // width + 1))
    np.add.at(shares, ((rows.max() - rows) // (2 * width), (columns - columns.min()) // width), 1)
    x, y = (f"{grid.x[each.min()]:.3g} to {grid.x[each.max()]:.3g} mm" for each in (columns, rows))
    yield f"the tumour, with x from {x} and y from {y}:"
    for row in np.ceil(shares / width**2 - 0.2).clip(0, 2).astype(int):
        yield "  " + "".join(" +#"[each] for each in row).rstrip()


def _describe(experiment: Experiment) -> list[str]:
    from viro_hpc.cli.theorising import theory_lines

    first = experiment.first
    grid, runs = grid_of(first), counted(experiment.points * experiment.first_seeds, "run")
    lines = [
        f"{experiment.name}: {runs}"
        + (f", up to {experiment.most_runs:,}" if experiment.adaptive else "")
    ]
    if experiment.stochastic:
        lines.append(f"  {counted(experiment.first_seeds, 'seed')} at each point")
    for axis in experiment.axes:
        lines += [
            f"  {key}: {axis.size:,} values, {brief(values)}"
            for key, values in axis.columns.items()
        ]
    if experiment.axes:
        lines.append(f"  at the first point, {experiment.describe(0)}:")
    lines.append(f"  {first.model.title}: {', '.join(first.model.densities)}")
    lines.append(f"  {first.engine}, {first.movement}, {first.virus} virus, {first.geometry}")
    steps = (
        f"{round(first.t_end / first.dt):,} steps of {first.dt:g} h"
        if first.dt
        else "automatic steps"
    )
    lines.append(f"  {' x '.join(map(str, grid.shape))} sites, {steps} to {first.t_end:g} h")
    with contextlib.suppress(RunError):  # a warning gives the reason
        lines += [f"  {line}" for line in (*_at_the_start(first), *_doses(first))]
        lines += [f"  {line}" for line in (_sketch(first) if first.shape else ())]
    with contextlib.suppress(ValueError, ArithmeticError):  # a rate of 0 can run, but has no theory
        lines += [f"  {line}" for line in theory_lines(first.by_name())]
    return lines


def check_job(source: str, pairs: list[str]) -> None:
    job = load(source, parse_overrides(pairs))
    search = list(describe_search(job)) if job.searches else []
    print(f"{job.title or 'The job'} is valid.")
    for experiment in job.experiments:
        print("\n".join(_describe(experiment)))
    seconds, size = map(sum, zip(*(each.forecast() for each in job.experiments), strict=True))
    print(f"Total: {counted(sum(e.points * e.first_seeds for e in job.experiments), 'run')}")
    print(f"Estimated time: {seconds / 3600:.3g} core-hours ({duration(seconds)} on one core)")
    print(f"Estimated disk: {size / 1e6:,.2f} MB of results, and as much again while it runs")
    for line in search:
        print(line)
    for caution in job.cautions():
        print(f"Warning: {caution}")


def show_status(folder: Path, as_json: bool) -> None:
    from viro_hpc.driver.status import status_of

    status = status_of(folder)
    if as_json:
        print(json.dumps(status._asdict(), indent=2))
        return
    counts = (
        f"{getattr(status, kind):,} {kind}" for kind in ("done", "running", "failed", "waiting")
    )
    print(f"{status.state.capitalize()}: {', '.join(counts)}.")
    if status.state != "finished" and status.seconds_left is not None:
        print(f"About {duration(status.seconds_left)} left.")
    if status.state == "stopped":
        print("Run the same command again to resume.")
    for failure in status.failures:
        print(f"Failed: {failure}")


def show_example(name: str | None) -> None:
    jobs = shipped_jobs()
    if name is None:
        for each, content in jobs.items():
            print(f"{each:18} {tomllib.loads(content)['title']}")
    elif name.lower() in jobs:
        print(jobs[name.lower()], end="")
    else:
        raise InputError(f"{brief(name)} is not a shipped job. {suggestion(name, jobs)}")
