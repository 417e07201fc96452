"""`viro run`, `fit`, `optimise` and `paper`."""

import dataclasses
import functools
import math
import re
import shlex
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NoReturn

from viro_hpc.driver import turn
from viro_hpc.driver.options import Options
from viro_hpc.driver.progress import say
from viro_hpc.driver.stop import Stop, is_from_outside
from viro_hpc.errors import InputError

if TYPE_CHECKING:
    from viro_hpc.driver.options import Outcome
    from viro_hpc.job.plan import Job


def seconds_of(text: str) -> float:
    """A duration: seconds, a number with s, m, h or d, MM:SS, or [D-]HH:MM:SS."""
    spelled = text.strip().lower()
    if found := re.fullmatch(r"(\d+\.?\d*(?:e\d)?)\s*(s|m|min|h|d|)", spelled):
        return float(found[1]) * {"m": 60, "h": 3600, "d": 86400}.get(found[2][:1], 1)
    if found := re.fullmatch(r"(?:(?:(\d+)-)?(\d+):)?(\d+):(\d+)", spelled):
        return sum(
            float(part or 0) * unit
            for part, unit in zip(found.groups(), (86400, 3600, 60, 1), strict=True)
        )
    raise InputError(f"--walltime {text!r} must be like 300, 90m, 2h or 01:30:00.")


def _run_then(
    job: str,
    pairs: list[str],
    options: Options,
    stop: Stop,
    afterwards: Callable[["Job", "Outcome"], None],
    launch: Any = None,
) -> NoReturn:
    from viro_hpc.api import load
    from viro_hpc.driver.ensemble import Ensemble
    from viro_hpc.driver.entry import Order, find_team, leave, start
    from viro_hpc.job.loading import parse_overrides

    def load_typed(source: str, typed: list[str], spread: Any) -> "Job":
        return load(source, parse_overrides(typed), spread)

    team = find_team(stop)
    loaded, outcome = start(Order(job, pairs, load_typed, launch or Ensemble, options), team, stop)

    def finish() -> None:
        with stop.interruptible():
            afterwards(loaded, outcome)

    if outcome.results:
        team.from_leader(finish)
    if is_from_outside(outcome.stopped_by):
        turn.note("stopped")
    turn.note_status(outcome.exit_status)
    leave(outcome.exit_status)


def _stop_after(walltime: str | None) -> Stop:
    return Stop(math.inf if walltime is None else time.time() + seconds_of(walltime))


def run_job(
    job: str, pairs: list[str], options: Options, walltime: str | None, report: bool
) -> None:
    def analyse(loaded: "Job", outcome: "Outcome") -> None:
        from viro_hpc.cli.analysing import analyse_results

        analyse_results(loaded, outcome.results, options.output, report)
        for kind in loaded.searches:
            say(f"These are the job's own values. For its [{kind}], use `viro {kind}`.")

    with _stop_after(walltime).listening() as stop:
        _run_then(job, pairs, options, stop, analyse)


def run_search(
    kind: str, job: str, pairs: list[str], options: Options, walltime: str | None, report: bool
) -> None:
    def conclude(loaded: "Job", outcome: "Outcome") -> None:
        from viro_hpc.cli.searching import report_search

        report_search(loaded, options.output, report)

    with _stop_after(walltime).listening() as stop:
        from viro_hpc.search.launch import Search

        _run_then(job, pairs, options, stop, conclude, functools.partial(Search, kind))


def run_paper(
    job: str, pairs: list[str], options: Options, walltime: str | None, figures: list[int]
) -> None:
    def draw(loaded: "Job", outcome: "Outcome") -> None:
        from viro_hpc.cli.analysing import draw_paper

        words = ["viro", "paper", "-o", "again"] + (["--job", job] if job != "paper" else [])
        words += [word for pair in pairs for word in ("--set", pair)]
        draw_paper(loaded, outcome.results, options.output, figures, shlex.join(words))

    with _stop_after(walltime).listening() as stop:
        from viro_analysis.paper.catalogue import experiments_for

        _run_then(
            job, pairs, dataclasses.replace(options, only=experiments_for(figures)), stop, draw
        )
