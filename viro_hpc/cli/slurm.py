"""`viro submit`: a batch script that checkpoints before its limit and requeues itself."""

import dataclasses
import hashlib
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from importlib import resources
from typing import NamedTuple

import jinja2

from viro_hpc.api import load
from viro_hpc.driver import mpi
from viro_hpc.driver.options import Options
from viro_hpc.errors import InputError
from viro_hpc.job.loading import parse_overrides
from viro_hpc.job.plan import Job
from viro_hpc.storage import lock
from viro_hpc.storage.files import replacing
from viro_hpc.storage.folder import Folder
from viro_hpc.storage.searches import SearchFolder

_SCRIPTS = {"all": "submit.sbatch", "runs": "submit.sbatch", "results": "results.sbatch"}
_LOG = "slurm.log"
_MOST_WAITING = 128  # ranks that may wait while one writes the results
_ONE_CORE = ["--nodes=1", "--ntasks=1", "--ntasks-per-node=1", "--cpus-per-task=1"]


class Request(NamedTuple):
    tasks: int | None
    time: str
    named: dict[str, int | str | None]  # sbatch options by name; None leaves Slurm's default
    setup: list[str]
    further: list[str]
    mpi: str | None
    max_requeues: int
    no_report: bool
    apart: bool | None  # whether a later job of one core writes the results


def limit_seconds(text: str) -> int:
    """A time limit as Slurm reads it: M, M:S, H:M:S, D-H, D-H:M or D-H:M:S."""
    found = re.fullmatch(r"(?:(\d{1,9})-)?(\d{1,9})(?::(\d{1,9}))?(?::(\d{1,9}))?", text.strip())
    if found:
        days, *parts = found.groups()
        units = (3600, 60, 1) if days or parts[2] else (60, 1, 0)
        seconds = sum(int(part or 0) * unit for part, unit in zip(parts, units, strict=True))
        if seconds := seconds + 86400 * int(days or 0):
            return -(-seconds // 60) * 60  # Slurm rounds up to a minute
    raise InputError(
        f"--time {text!r} must be a Slurm limit above 0, such as 30, 02:00:00 or 1-12."
    )


def _one_line(text: object) -> str:
    if not str(text).isprintable():
        raise InputError(
            f"{str(text)!r} has a control character, which a batch script cannot hold."
        )
    return str(text)


def _directive(value: object) -> str:
    """A word as sbatch reads it after #SBATCH: it has quotes and escapes, but expands nothing."""
    text = _one_line(value)
    return (
        text
        if re.fullmatch(r"[\w./:=,@%+-]+", text)
        else '"' + re.sub(r'(["\\])', r"\\\1", text) + '"'
    )


def _further(options: list[str]) -> list[list[str]]:
    try:
        words = [shlex.split(option) for option in options]
    except ValueError as error:
        raise InputError(f"--sbatch has unmatched quotes: {error}.") from None
    if not all(each and each[0].startswith("-") for each in words):
        raise InputError("--sbatch takes one of sbatch's options, as in --sbatch=--mem=8G.")
    return words


def _fills_nodes(request: Request) -> bool:
    counted = any(re.match(r"-n|--ntasks|--tasks", each.strip()) for each in request.further)
    return bool(request.named["nodes"]) and not (request.tasks or counted)


def _plugin(request: Request) -> str:
    if request.mpi:
        return request.mpi
    if library := mpi.find_library():
        return library.srun_plugin
    if (request.tasks or 1) == 1 and not _fills_nodes(request):
        return "none"
    raise InputError(
        f"no MPI library loads here. {mpi.INSTALL_MPI} If a --setup line loads it, name its "
        "plugin: --mpi pmix for Open MPI, or --mpi pmi2 for MPICH."
    )


def _copy_of(job: Job) -> tuple[str, str]:
    """The name and text of the file that a batch job runs.

    Neither editing the job's own file nor submitting another may change what a queued turn runs.
    """
    content = json.dumps(job.document())
    return f"submitted-{hashlib.sha256(content.encode()).hexdigest()[:12]}.json", content


def _sbatch_options(job: Job, options: Options, request: Request) -> list[list[str]]:
    """Each is the words of one #SBATCH line. A later one wins."""
    log = str(options.output.absolute() / _LOG)
    named = {
        "job-name": "viro-" + (re.sub(r"[^A-Za-z0-9]+", "-", job.title).strip("-")[:40] or "job"),
        "ntasks": request.tasks,
        "time": request.time.strip(),
        **request.named,
        # A backslash turns Slurm's % patterns off, and must itself be doubled.
        "output": log.replace("\\", "\\\\") if "\\" in log else log.replace("%", "%%"),
        "open-mode": "append",
        "signal": f"USR1@{_margin(request)}",
    }
    own = [f"--{key}={_one_line(value)}" for key, value in named.items() if value] + ["--requeue"]
    own += ["--exclusive"] * (_fills_nodes(request) and options.stage != "results")
    last = _ONE_CORE * (options.stage == "results")
    return [*([each] for each in own), *_further(request.further), *([each] for each in last)]


def _margin(request: Request) -> int:
    return min(120, limit_seconds(request.time) // 4)


def batch_script(job: Job, options: Options, request: Request) -> str:
    output = options.output.absolute()
    command = [sys.executable, "-P", "-m", "viro_hpc", next(iter(job.searches), "run")]
    command += [str(output / _copy_of(job)[0]), "-o", str(output)]
    if not job.searches:
        command += [
            "--checkpoint-every",
            f"{options.checkpoint_every:g}",
            "--storage",
            options.storage,
        ]
    command += ["--threads", str(options.threads)] if options.threads else []
    command += ["--stage", options.stage] if options.stage != "all" else []
    template = resources.files("viro_hpc.slurm").joinpath("job.sbatch.j2").read_text("utf-8")
    return jinja2.Template(template, keep_trailing_newline=True, trim_blocks=True).render(
        directives=[" ".join(map(_directive, e)) for e in _sbatch_options(job, options, request)],
        setup=request.setup,
        stage=options.stage,
        output=shlex.quote(str(output)),
        fills_nodes=_fills_nodes(request) and options.stage != "results",
        plugin=shlex.quote(_one_line(_plugin(request))),
        command=shlex.join(command + (["--no-report"] if request.no_report else [])),
        seconds=limit_seconds(request.time) - _margin(request),
        max_requeues=request.max_requeues,
    )


def _sbatch(job: Job, options: Options, request: Request, *more: str) -> tuple[str, str]:
    """What sbatch prints, and its warnings. SBATCH_* variables beat a script's own lines, so the
    options are given again on the command line, which beats both."""
    path = options.output.absolute() / _SCRIPTS[options.stage]
    with replacing(path) as draft:
        draft.write_bytes(os.fsencode(batch_script(job, options, request)))
    words = [word for each in _sbatch_options(job, options, request) for word in each]
    answer = subprocess.run(
        ["sbatch", *words, *more, path],
        env=mpi.outside_environment(),
        capture_output=True,
        text=True,
        errors="replace",
    )
    if answer.returncode:
        raise InputError(f"Slurm refused {path}: {answer.stderr.strip()}")
    return answer.stdout.strip(), answer.stderr


def _stages(options: Options, request: Request) -> list[Options]:
    many = (request.tasks or 0) > _MOST_WAITING or (
        _fills_nodes(request) and int(request.named["nodes"] or 0) > 2
    )
    if not (many if request.apart is None else request.apart):
        return [options]
    last = dataclasses.replace(options, stage="results", threads=None, storage="per-rank")
    return [dataclasses.replace(options, stage="runs"), last]


def submit_job(
    source: str, pairs: list[str], options: Options, request: Request, dry_run: bool
) -> None:
    job, folder = load(source, parse_overrides(pairs)), Folder(options.output)
    (SearchFolder(folder.path) if job.searches else folder).require_compatible(job)
    stages = [options] if job.searches else _stages(options, request)
    scripts = [batch_script(job, each, request) for each in stages]
    if dry_run:
        print(scripts[0], end="")
        return
    if not shutil.which("sbatch"):
        raise InputError("sbatch is not on the PATH. Submit from a login node, or use --dry-run.")
    if lock.is_held(folder.lock):
        raise InputError(f"{folder.path} is in use by a running job. Wait for it, or stop it.")
    folder.path.mkdir(parents=True, exist_ok=True)
    name, content = _copy_of(job)
    with replacing(folder.path / name) as draft:
        draft.write_text(content)
    try:
        for last in stages[1:]:
            _sbatch(job, last, request, "--test-only")
    except InputError as error:
        print(f"Warning: the job itself will write the results. {error}")
        stages = [options]
    for caution in job.cautions():
        print(f"Warning: {caution}")
    after: list[str] = []
    for each in stages:
        printed, warnings = _sbatch(job, each, request, *after)
        print(warnings, end="", file=sys.stderr)
        print(printed + ", which then writes the results on one core" * bool(after))
        after = [f"--dependency=afterany:{number}" for number in re.findall(r"\d+", printed)[:1]]
    print(f"Log: {folder.path / _LOG}")
