"""Handing results to viro_analysis: `viro analyse`, `viro animate`, and the end of a job."""

import contextlib
import dataclasses
import functools
import shlex
from collections.abc import Iterator
from pathlib import Path

import xarray as xr

from viro_analysis.cautions import cautions_about, cautions_about_settings
from viro_analysis.results import SPACE, open_results
from viro_hpc.driver.progress import say
from viro_hpc.errors import InputError, RunError, brief, fold, suggestion
from viro_hpc.job import cost
from viro_hpc.job.grid import grid_of
from viro_hpc.job.initial import initial_densities
from viro_hpc.job.loading import parse_overrides
from viro_hpc.job.plan import Experiment, Job
from viro_hpc.job.report import read_report, without_rival
from viro_hpc.reading.values import number

_REFINEMENT_SECONDS = 30


def _refined_minimum(experiment: Experiment, point: int, until: float) -> float | None:
    """A point's fewest uninfected cells with dx halved; None if that cannot be had cheaply."""
    from viro_hpc.driver.recording import run_alone
    from viro_hpc.storage.working.finished import decompress

    settings = experiment.settings(point)
    finer = {
        "dx": settings.dx / 2,
        "dt": None,
        "t_end": until,
        "fields_at": (),
        "fields_every": None,
    }
    alone = Experiment(experiment.name, dict(settings) | finer)
    if settings.geometry == "well-mixed" or cost.seconds(alone.first) > _REFINEMENT_SECONDS:
        return None
    try:
        return float(decompress(run_alone(alone, say).totals[0]).min())
    except (InputError, RunError):
        return None


@contextlib.contextmanager
def _opened(paths: dict[str, Path]) -> Iterator[dict[str, xr.Dataset]]:
    with contextlib.ExitStack() as stack:
        yield {name: stack.enter_context(open_results(path)) for name, path in paths.items()}


def _cautions(job: Job, results: dict[str, xr.Dataset]) -> list[str]:
    """All that the report should warn of. What the runs showed also goes to the log."""
    found = list(job.notes)
    for experiment in (each for each in job.experiments if each.name in results):
        prefix, data = (
            (f"{experiment.name}: " if len(job.experiments) > 1 else ""),
            results[experiment.name],
        )
        found += [prefix + caution for caution in cautions_about_settings(data)]
        for caution in cautions_about(data, functools.partial(_refined_minimum, experiment)):
            found.append(prefix + caution)
            say(f"Warning: {found[-1]}")
    return found


def _tumours(job: Job, results: dict[str, xr.Dataset]) -> dict[str, xr.DataArray]:
    """The first point's uninfected cells at the start, for each shape and for space."""
    found, seen = {}, set()
    for experiment in (each for each in job.experiments if each.name in results):
        first = experiment.first
        form = first.shape, grid_of(first), first.R_u
        if (first.shape or first.geometry == "space") and form[1].axes > 1 and form not in seen:
            seen.add(form)
            with contextlib.suppress(RunError):
                grid, _, densities = initial_densities(first)
                found[experiment.name] = xr.DataArray(densities["u"], grid.coordinates(), name="u")
                found[experiment.name].attrs["units"] = f"cells/mm^{grid.axes}"
    return dict(list(found.items())[:4])


def analyse_results(job: Job, paths: dict[str, Path], output: Path, report: bool) -> None:
    with _opened(paths) as results:
        cautions = _cautions(job, results)
        say(f"Results: {', '.join(map(str, paths.values()))}")
        if not report:
            return
        from viro_analysis.report.page import Page, write_page
        from viro_analysis.report.study import Study

        source = next(iter(paths.values())).relative_to(output)
        rerun = ["# A result file holds its whole job. From this report's folder:"]
        rerun.append(shlex.join(["viro", "run", str(source), "-o", "again"]))
        page = Page(job.title or "viro-hpc report", rerun, cautions=cautions)
        study = Study(results, output / "analysis", page, job.report)
        known = len(cautions)
        for line in study.carry_out(_tumours(job, results)):
            say(line)
        for caution in page.cautions[known:]:
            say(f"Warning: {caution}")
        write_page(page, results, output / "report.html")
        if page.pictures:
            say(f"Figure: {page.answer or page.pictures[0].path}")
        say(f"Report: {output / 'report.html'}")


def analyse_folder(output: Path, pairs: list[str]) -> None:
    from viro_hpc.cli.searching import report_search
    from viro_hpc.driver.status import results_so_far
    from viro_hpc.storage.searches import SearchFolder

    chosen = {}
    for key, value in parse_overrides(pairs).items():
        if not key.lower().startswith("report."):
            raise InputError(
                f"--set {key}: only keys of [report] can change, as report.time=days does."
            )
        chosen[fold(key.partition(".")[2])] = value

    def shown(job: Job) -> Job:
        report = functools.reduce(without_rival, chosen, job.report) | chosen
        names = [each.name for each in job.experiments]
        return dataclasses.replace(job, report=read_report(report, names))

    if (search := SearchFolder(output)).manifest.exists():
        search.require_compatible(job := shown(search.job()))
        return report_search(job, output)
    try:
        job, paths = results_so_far(output)
    except FileNotFoundError:  # the job has just finished, and removed its working files
        job, paths = results_so_far(output)
    analyse_results(shown(job), paths, output, report=True)


def draw_paper(
    job: Job, paths: dict[str, Path], output: Path, figures: list[int], rerun: str
) -> None:
    from viro_analysis.paper.catalogue import BASE, experiments_for
    from viro_analysis.paper.compose import compose
    from viro_analysis.report.page import Page, write_page

    if missing := set(experiments_for(figures)) - set(paths):
        raise InputError(f"the job lacks the experiment {min(missing)}. See `viro example paper`.")
    with _opened(paths) as results:
        cautions = _cautions(job, {name: results[name] for name in results if name != BASE})
        page = Page(job.title, [rerun], cautions=cautions)
        compose(results, figures, output, page)
        write_page(page, results, output / "report.html")
    for line in (*page.lead, f"Figures: {output / 'figures'}", f"Report: {output / 'report.html'}"):
        say(line)


def _selected(results: xr.Dataset, pairs: list[str]) -> xr.Dataset:
    for key, value in parse_overrides(pairs).items():
        name = {"seed": "field_seed", "virus": "virus_model"}.get(key, key)
        known = [str(each) for each in results.u.coords if each not in ("frame", *SPACE)]
        if name not in known or results[name].ndim != 1:
            raise InputError(
                f"--at {key} is not a dimension of the fields. {suggestion(key, known)}"
            )
        held = results[name].values.tolist()
        wanted = str(value) if isinstance(held[0], str) else number(value)
        if wanted not in held:
            raise InputError(f"--at {key}={value} was not stored. There are {brief(held)}.")
        results = results.isel({results[name].dims[0]: [held.index(wanted)]})
    return results


@contextlib.contextmanager
def _one_run(path: Path, pairs: list[str]) -> Iterator[xr.Dataset]:
    from viro_analysis.profiles import fields_of, first_run

    try:
        with open_results(path) as results:
            run = first_run(_selected(fields_of(results), pairs))
            chosen = {name: each.item() for name, each in run.coords.items() if not each.ndim}
            if chosen:
                say(f"Run: {', '.join(f'{name} = {brief(at)}' for name, at in chosen.items())}")
            if run.u[0].isnull().any():
                raise ValueError("that run has not finished. Pick another with --at.")
            yield run
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def animate_run(path: Path, output: Path, pairs: list[str], fps: float) -> None:
    from viro_analysis.figures.animation import animate

    with _one_run(path, pairs) as run:
        say(f"Animation: {animate(run, output, fps)}")


def export_run(path: Path, output: Path, pairs: list[str]) -> None:
    from viro_analysis.paraview import write_series

    with _one_run(path, pairs) as run:
        say(f"Open in ParaView: {write_series(run, output)}")
