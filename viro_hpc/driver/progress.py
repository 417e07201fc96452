"""Telling the user how a job is going: a bar on a terminal, lines in a log, a file for `status`."""

import contextlib
import json
import os
import shutil
import sys
import time
from pathlib import Path
from typing import Any, Self

from viro_hpc.storage.files import replacing

_FIRST_LINE_SECONDS, _LONGEST_GAP_SECONDS = 10.0, 600.0


def say(message: str) -> None:
    """Print a line now. A log on a full disk must not stop the job."""
    with contextlib.suppress(OSError):
        print(message, flush=True)


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _launchers_terminal_width() -> int:
    """Open MPI gives every rank a terminal and MPICH gives none, so look at mpiexec's output."""
    pid = os.getppid()
    try:
        if "MPI_LOCALNRANKS" in os.environ:  # MPICH has a proxy in between
            pid = int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[1])
        output = Path(f"/proc/{pid}/fd/1").readlink()
        if not str(output).startswith(("/dev/pts/", "/dev/tty")):
            return 0
        with os.fdopen(os.open(output, os.O_WRONLY | os.O_NOCTTY), "wb") as terminal:
            return os.get_terminal_size(terminal.fileno()).columns or 80
    except OSError:
        return 0


def _bar() -> Any:
    if {"OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS"} & set(os.environ):
        width = _launchers_terminal_width()
    else:
        width = shutil.get_terminal_size().columns if sys.stdout.isatty() else 0
    if not width:
        return None
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

    console = Console(force_terminal=True, width=width)
    columns = BarColumn(), MofNCompleteColumn(), TextColumn("{task.description}")
    return Progress(*columns, console=console, auto_refresh=False, transient=True)


class Progress:
    """`path` is the file that `viro status` reads, and `noun` what is counted."""

    def __init__(self, path: Path, noun: str) -> None:
        self._path, self._noun, self._bar = path, noun, _bar()
        self._started = time.monotonic()
        self._next_line, self._next_file = _FIRST_LINE_SECONDS, 0.0

    def rename(self, noun: str) -> None:
        self._noun = noun

    def __enter__(self) -> Self:
        if self._bar:
            self._task = self._bar.add_task("starting", total=None)
            with contextlib.suppress(OSError):
                self._bar.start()
        return self

    def __exit__(self, *raised: object) -> None:
        if self._bar:
            with contextlib.suppress(OSError):  # the terminal may have hung up
                self._bar.stop()

    def update(self, counts: dict[str, int], seconds_left: float, final: bool = False) -> None:
        """`counts` has those that are done, running, failed and waiting."""
        elapsed, settled = time.monotonic() - self._started, counts["done"] + counts["failed"]
        total, text = sum(counts.values()), f"about {duration(seconds_left)} left"
        if self._bar and not final:
            self._bar.update(
                self._task, completed=settled, total=total, description=f"{self._noun}s, {text}"
            )
            with contextlib.suppress(OSError):
                self._bar.refresh()
        elif elapsed > self._next_line and not final:
            self._next_line = elapsed + min(elapsed, _LONGEST_GAP_SECONDS)
            say(f"{settled:,} of {counted(total, self._noun)} after {duration(elapsed)}, {text}")
        if final or elapsed >= self._next_file:
            self._next_file = elapsed + 0.5
            with contextlib.suppress(OSError), replacing(self._path, durable=False) as draft:
                draft.write_text(json.dumps({**counts, "seconds_left": round(seconds_left, 1)}))
