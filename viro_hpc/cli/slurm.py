"""`viro submit`: a batch script that checkpoints before its limit and requeues itself."""

import hashlib
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import jinja2

from viro_hpc.api import load
from viro_hpc.driver import launcher
from viro_hpc.driver.options import Options
from viro_hpc.errors import InputError
from viro_hpc.job.loading import parse_overrides
from viro_hpc.job.plan import Job
from viro_hpc.storage import lock
from viro_hpc.storage.files import replacing
from viro_hpc.storage.folder import Folder

_SCRIPT, _LOG = "submit.sbatch", "slurm.log"


class Request(NamedTuple):
    tasks: int
    time: str
    named: dict[str, int | str | None]  # sbatch options by name; None leaves Slurm's default
    setup: list[str]
    further: list[str]
    mpi: str | None
    max_requeues: int
    no_report: bool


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


def _further(options: list[str]) -> list[str]:
    try:
        words = [shlex.split(option) for option in options]
    except ValueError as error:
        raise InputError(f"--sbatch has unmatched quotes: {error}.") from None
    if not all(each and each[0].startswith("-") for each in words):
        raise InputError("--sbatch takes one of sbatch's options, as in --sbatch=--mem=8G.")
    return [" ".join(map(_directive, each)) for each in words]


def _plugin(request: Request) -> str:
    if request.mpi:
        return request.mpi
    if library := launcher.find_library():
        return library.srun_plugin
    if request.tasks == 1 and (request.named["nodes"] or 1) == 1:
        return "none"
    raise InputError(
        f"no MPI library loads here. {launcher.INSTALL_MPI} If a --setup line loads it, name its "
        "plugin: --mpi pmix for Open MPI, or --mpi pmi2 for MPICH."
    )


def _copy_of(job: Job) -> tuple[str, str]:
    """The name and text of the file that a batch job runs.

    Neither editing the job's own file nor submitting another may change what a queued turn runs.
    """
    content = json.dumps(job.document())
    return f"submitted-{hashlib.sha256(content.encode()).hexdigest()[:12]}.json", content


def batch_script(job: Job, options: Options, request: Request) -> str:
    output, limit = options.output.absolute(), limit_seconds(request.time)
    margin, log = min(120, limit // 4), str(output / _LOG)
    command = [sys.executable, "-P", "-m", "viro_hpc", "run"]
    command += [str(output / _copy_of(job)[0]), "-o", str(output)]
    command += ["--checkpoint-every", f"{options.checkpoint_every:g}", "--storage", options.storage]
    command += ["--threads", str(options.threads)] if options.threads else []
    directives = {
        "job-name": "viro-" + (re.sub(r"[^A-Za-z0-9]+", "-", job.title).strip("-")[:40] or "job"),
        "ntasks": request.tasks,
        "time": request.time.strip(),
        **request.named,
        # A backslash turns Slurm's % patterns off, and must itself be doubled.
        "output": log.replace("\\", "\\\\") if "\\" in log else log.replace("%", "%%"),
        "signal": f"USR1@{margin}",
    }
    template = resources.files("viro_hpc.slurm").joinpath("job.sbatch.j2").read_text("utf-8")
    return jinja2.Template(template, keep_trailing_newline=True, trim_blocks=True).render(
        directives=[f"--{key}={_directive(value)}" for key, value in directives.items() if value],
        further=_further(request.further),
        setup=request.setup,
        plugin=shlex.quote(_one_line(_plugin(request))),
        command=shlex.join(command + (["--no-report"] if request.no_report else [])),
        seconds=limit - margin,
        max_requeues=request.max_requeues,
    )


def submit_job(
    source: str, pairs: list[str], options: Options, request: Request, dry_run: bool
) -> None:
    job, folder = load(source, parse_overrides(pairs)), Folder(options.output)
    folder.require_compatible(job)
    script = batch_script(job, options, request)
    if dry_run:
        print(script, end="")
        return
    if not shutil.which("sbatch"):
        raise InputError("sbatch is not on the PATH. Submit from a login node, or use --dry-run.")
    if lock.is_held(folder.lock):
        raise InputError(f"{folder.path} is in use by a running job. Wait for it, or stop it.")
    folder.path.mkdir(parents=True, exist_ok=True)
    for name, content in (_copy_of(job), (_SCRIPT, script)):
        with replacing(folder.path / name) as draft:
            draft.write_bytes(os.fsencode(content))
    path = Path(folder.path / _SCRIPT).absolute()
    answer = subprocess.run(["sbatch", path], capture_output=True, text=True, errors="replace")
    if answer.returncode:
        raise InputError(f"Slurm refused {path}: {answer.stderr.strip()}")
    print(f"{answer.stdout.strip()}\nLog: {folder.path / _LOG}")
