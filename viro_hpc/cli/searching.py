"""What `viro check` says of a search, and the report that ends one."""

import shlex
from collections.abc import Iterator
from pathlib import Path

from viro_hpc.driver.progress import counted, say
from viro_hpc.errors import InputError
from viro_hpc.job import cost, measurements
from viro_hpc.job.plan import Job


def _about_data(job: Job) -> Iterator[str]:
    fit = job.searches["fit"]
    rows = list(zip(*(fit["points"][name] for name in measurements.COLUMNS), strict=True))
    unit = measurements.unit_of(fit["measures"], job.experiments[0])
    yield f"Fit of the {fit['measures']}, with {fit['noise']} noise:"
    for group in dict.fromkeys(row[0] for row in rows):
        _, animals, times, values, below = zip(
            *(row for row in rows if row[0] == group), strict=True
        )
        who = f" of {counted(len(set(animals)), 'animal')}" * all(animals)
        span = f"{min(times):g} to {max(times):g} h, {min(values):.4g} to {max(values):.4g} {unit}"
        limit = f"; {sum(below)} below the detection limit" * any(below)
        yield f"  {group}: {counted(len(times), 'measurement')}{who}, {span}{limit}"


def describe_search(job: Job) -> Iterator[str]:
    from viro_hpc.search.launch import problem_of

    problem, ((kind, search),) = problem_of(job), job.searches.items()
    if kind == "fit":
        yield from _about_data(job)
    else:
        goal = next(
            f"{sense} the {search[sense]}" for sense in ("minimise", "maximise") if sense in search
        )
        (experiment,) = (each for each in job.experiments if each.name == search["experiment"])
        runs = problem.tasks or 0
        yield (
            f"Search to {goal}: up to {search['points']} protocols, {runs:,} runs, "
            f"{runs * cost.seconds(experiment.first) / 3600:.2g} core-hours"
        )
    for each in problem.free:
        yield (
            f"  free: {each.name}, from {each.low:g} to {each.high:g}"
            + " on a log scale" * each.logarithmic
        )


def report_search(job: Job, output: Path, report: bool = True) -> None:
    import xarray as xr

    from viro_analysis.report import fit, optimum
    from viro_analysis.report.page import Page, write_page
    from viro_hpc.storage.results.schema import global_attributes

    (kind,) = job.searches
    module, names = (
        (fit, ["fit.nc", "fitted.toml", "draws.csv"])
        if kind == "fit"
        else (optimum, ["optimum.nc", "best.toml"])
    )
    if not (output / names[0]).exists():
        raise InputError(
            f"the search in {output} has not finished. Run its command again to resume."
        )
    with (output / names[0]).open("rb") as file:
        data = xr.load_dataset(file, engine="h5netcdf", decode_timedelta=False)
    rerun = [
        f"# {names[0]} holds its whole job. From this report's folder:",
        shlex.join(["viro", kind, names[0], "-o", "again"]),
    ]
    page = Page(job.title or "viro-hpc report", rerun)
    for line in module.describe(data, page, job.report):
        say(line)
    say(f"Results: {', '.join(str(output / name) for name in names)}")
    if report:
        module.draw(data, page, output / "analysis", job.report)
        arms = {
            each.name: xr.Dataset(attrs=global_attributes(job, each)) for each in job.experiments
        }
        for each in job.experiments:  # what a sweep's coordinates would say
            arms[each.name] = arms[each.name].assign_coords(
                movement=each.first.movement, virus_model=each.first.virus
            )
        write_page(page, arms, output / "report.html")
        say(f"Figure: {page.pictures[0].path}\nReport: {output / 'report.html'}")
