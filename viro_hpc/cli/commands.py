"""The subcommands and their options. The work is done elsewhere."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import viro_hpc
from viro_hpc.driver.options import CHECKPOINT_SECONDS, Options

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

JobName = Annotated[str, Argument(metavar="JOB", help="A job file, result file or shipped job.")]
Folder = Annotated[Path, Argument(metavar="DIR", help="The output folder of a job.")]
Output = Annotated[Path, Option("-o", "--output", metavar="DIR", help="The output folder.")]
Set = Annotated[list[str] | None, Option("--set", metavar="KEY=VALUE", help="Override a setting.")]
At = Annotated[list[str] | None, Option(metavar="NAME=VALUE", help="Pick a seed or a sweep value.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Ranks = Annotated[
    int | None, Option("-n", "--ranks", help="Ranks to start.  [default: the usable cores]")
]
Threads = Annotated[
    int | None,
    Option(help="Threads for each run in space.  [default: the cores that no rank uses]"),
]
Walltime = Annotated[
    str | None, Option(metavar="TIME", help="Stop after seconds, 90m, 2h or [D-]HH:MM:SS.")
]
Interval = Annotated[float, Option(metavar="SECONDS", help="Time between checkpoints.")]
Storage = Annotated[str, Option(metavar="auto|mpio|per-rank", help="How ranks write.")]
NoReport = Annotated[bool, Option("--no-report", help="Skip the datasets, figures and report.")]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"viro-hpc {viro_hpc.__version__}")
        raise typer.Exit


@app.callback()
def viro(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Simulate oncolytic virotherapy.

    Exit status: 0 finished, 1 some runs failed, 2 bad input, 70 an unexpected error, 75 stopped
    early and resumable.
    """


@app.command()
def run(
    job: JobName,
    output: Output,
    settings: Set = None,
    ranks: Ranks = None,
    no_report: NoReport = False,
    walltime: Walltime = None,
    checkpoint_every: Interval = CHECKPOINT_SECONDS,
    storage: Storage = "auto",
    threads: Threads = None,
    stage: Annotated[
        str, Option(metavar="all|runs|results", help="Only compute, or only write the results.")
    ] = "all",
) -> None:
    """Run or resume a job, then analyse it."""
    from viro_hpc.cli.running import run_job

    options = Options(output, ranks, checkpoint_every, storage, threads=threads, stage=stage)
    run_job(job, settings or [], options, walltime, report=not no_report)


def _search_command(kind: str, summary: str) -> None:
    @app.command(kind, help=summary)
    def search(
        job: JobName,
        output: Output,
        settings: Set = None,
        ranks: Ranks = None,
        no_report: NoReport = False,
        walltime: Walltime = None,
        threads: Threads = None,
    ) -> None:
        from viro_hpc.cli.running import run_search

        options = Options(output, ranks, threads=threads)
        run_search(kind, job, settings or [], options, walltime, report=not no_report)


_search_command("fit", "Fit a job's free parameters to measurements, or resume that.")
_search_command("optimise", "Search for a job's best protocol, or resume that.")


@app.command()
def check(job: JobName, settings: Set = None) -> None:
    """Validate a job, and estimate its time and disk."""
    from viro_hpc.cli.inspecting import check_job

    check_job(job, settings or [])


@app.command()
def status(folder: Folder, as_json: Json = False) -> None:
    """Count done, running, failed and waiting runs."""
    from viro_hpc.cli.inspecting import show_status

    show_status(folder, as_json)


@app.command()
def analyse(folder: Folder, settings: Set = None) -> None:
    """Write datasets, figures and report.html, also of an unfinished job."""
    from viro_hpc.cli.analysing import analyse_folder

    analyse_folder(folder, settings or [])


@app.command()
def animate(
    results: Annotated[Path, Argument(metavar="FILE", help="A result file with stored fields.")],
    output: Annotated[Path, Option("-o", "--output", metavar="GIF", help="The file to write.")],
    at: At = None,
    fps: Annotated[float, Option(help="Frames per second.")] = 8,
) -> None:
    """Write a GIF of one run's stored fields."""
    from viro_hpc.cli.analysing import animate_run

    animate_run(results, output, at or [], fps)


@app.command()
def export(
    results: Annotated[Path, Argument(metavar="FILE", help="A result file with stored fields.")],
    output: Annotated[Path, Option("-o", "--output", metavar="DIR", help="The folder to write.")],
    at: At = None,
) -> None:
    """Write one run's stored fields for ParaView."""
    from viro_hpc.cli.analysing import export_run

    export_run(results, output, at or [])


@app.command()
def model(
    name: Annotated[str | None, Argument(metavar="[NAME_OR_FILE]")] = None,
    settings: Set = None,
    source: Annotated[bool, Option("--source", help="Print a shipped model's file.")] = False,
) -> None:
    """Print a model's rules, equations and parameters, or list the shipped models."""
    from viro_hpc.cli.modelling import show_model

    show_model(name, settings or [], source)


@app.command()
def theory(settings: Set = None, as_json: Json = False) -> None:
    """Print equilibria, stability and wave speeds."""
    from viro_hpc.cli.theorising import show_theory

    show_theory(settings or [], as_json)


@app.command()
def bifurcation(
    key: Annotated[str, Argument(metavar="KEY", help="A parameter of the rules.")],
    start: Annotated[float, Argument(metavar="FROM")],
    end: Annotated[float, Argument(metavar="TO")],
    output: Output,
    settings: Set = None,
    count: Annotated[int, Option(min=2, max=10_000, help="Values of KEY.")] = 81,
    hopf_curve: Annotated[
        tuple[str, float, float] | None,
        Option(metavar="KEY FROM TO", help="Follow the Hopf point along a second parameter."),
    ] = None,
) -> None:
    """Write the well-mixed model's bifurcation dataset and diagram."""
    from viro_hpc.cli.theorising import write_bifurcation

    write_bifurcation((key, start, end), hopf_curve, count, settings or [], output)


@app.command()
def paper(
    output: Output,
    figure: Annotated[
        list[int] | None, Option(min=1, max=13, metavar="N", help="Only this figure. Repeatable.")
    ] = None,
    settings: Set = None,
    job: Annotated[str, Option(help="An edited copy of `viro example paper`.")] = "paper",
    reduced: Annotated[bool, Option("--reduced", help="Two seeds on a coarse grid.")] = False,
    ranks: Ranks = None,
    walltime: Walltime = None,
    checkpoint_every: Interval = CHECKPOINT_SECONDS,
    storage: Storage = "auto",
) -> None:
    """Draw the paper's 13 figures and check its claims."""
    from viro_hpc.cli.running import run_paper

    pairs = ["seeds=2", "dx=0.2"] * reduced + (settings or [])
    options = Options(output, ranks, checkpoint_every, storage)
    run_paper(job, pairs, options, walltime, sorted(set(figure or range(1, 14))))


@app.command()
def submit(
    job: JobName,
    output: Output,
    settings: Set = None,
    tasks: Annotated[
        int | None,
        Option(
            "-n", "--tasks", "--ntasks", min=1, help="MPI ranks.  [default: 1, or fill the nodes]"
        ),
    ] = None,
    nodes: Annotated[int | None, Option("-N", "--nodes", min=1)] = None,
    time: Annotated[str, Option("-t", "--time", help="Slurm's limit for one turn.")] = "01:00:00",
    partition: Annotated[str | None, Option("-p", "--partition")] = None,
    account: Annotated[str | None, Option("-A", "--account")] = None,
    setup: Annotated[
        list[str] | None, Option(metavar="LINE", help="A shell line to run first. Repeatable.")
    ] = None,
    sbatch: Annotated[
        list[str] | None, Option(metavar="OPTION", help="Such as --sbatch=--mem=8G. Repeatable.")
    ] = None,
    mpi: Annotated[str | None, Option(help="For srun --mpi.  [default: to suit the MPI]")] = None,
    max_requeues: Annotated[int, Option(min=0, help="How often the job may requeue.")] = 20,
    no_report: NoReport = False,
    checkpoint_every: Interval = CHECKPOINT_SECONDS,
    storage: Storage = "auto",
    threads: Annotated[int | None, Option(help="Cores and threads for each rank.")] = None,
    apart: Annotated[
        bool | None,
        Option(
            "--results-apart/--results-within",
            help="Leave results and report to a job of one core.  [default: past 128 ranks]",
        ),
    ] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Only print the script.")] = False,
) -> None:
    """Write a batch script that requeues itself until done, and submit it to Slurm."""
    from viro_hpc.cli.slurm import Request, submit_job

    named = {"nodes": nodes, "partition": partition, "account": account, "cpus-per-task": threads}
    request = Request(
        tasks, time, named, setup or [], sbatch or [], mpi, max_requeues, no_report, apart
    )
    options = Options(output, None, checkpoint_every, storage, threads=threads)
    submit_job(job, settings or [], options, request, dry_run)


@app.command()
def example(name: Annotated[str | None, Argument(metavar="[NAME]")] = None) -> None:
    """List the shipped jobs, or print one."""
    from viro_hpc.cli.inspecting import show_example

    show_example(name)


@app.command()
def doctor(folder: Annotated[Path | None, Argument(metavar="[DIR]")] = None) -> None:
    """Check MPI, HDF5, Numba, Slurm and an output folder, and say what to fix."""
    from viro_hpc.cli.doctor import examine

    examine(folder)
