"""How far the job in a folder has come, and its results so far. Both are safe while it runs."""

import contextlib
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from viro_hpc.job.plan import Job
from viro_hpc.storage import lock
from viro_hpc.storage.folder import Folder
from viro_hpc.storage.ledger import Ledger

_FAILURES_LISTED = 100


class Status(NamedTuple):
    state: str  # running, stopped or finished
    done: int
    running: int
    failed: int
    waiting: int
    seconds_left: float | None  # as last forecast; None if it never was
    failures: list[str]


def _published(folder: Folder) -> dict[str, int]:
    with contextlib.suppress(OSError, ValueError, TypeError):
        counts = json.loads(folder.progress.read_bytes())
        if set(counts) == {"done", "running", "failed", "waiting", "seconds_left"}:
            return dict(counts)
    return {}


def status_of(path: Path) -> Status:
    folder = Folder(path)
    running, published = lock.is_held(folder.lock), _published(folder)
    if running and published and not published["failed"]:
        return Status("running", **published, failures=[])
    if running and not folder.work.exists() and not any(path.glob("*.nc")):
        return Status("running", 0, 0, 0, 0, None, [])  # it has only just taken the lock
    ledger = Ledger(folder, folder.job())
    waiting, done, failed = np.sum([book.counts() for book in ledger.books], axis=0).tolist()
    failures = [
        f"{book.name_of(run)}: {reason}"
        for book in ledger.books
        for run, reason in sorted(book.reasons.items())[:_FAILURES_LISTED]
    ]
    if running and published:
        return Status("running", **published, failures=failures)
    finished = not waiting and all(book.result_is_current for book in ledger.books)
    state = "running" if running else "finished" if finished else "stopped"
    left = 0 if finished else published.get("seconds_left")
    return Status(state, done, 0, failed, waiting, left, failures)


def results_so_far(path: Path) -> tuple[Job, dict[str, Path]]:
    """The job, and a result file for each experiment: an incomplete one where need be."""
    from viro_hpc.storage.results import Draft

    folder = Folder(path)
    ledger, paths = Ledger(folder, folder.job()), {}
    for book in ledger.books:
        name = book.experiment.name
        paths[name] = folder.result(name)
        if not book.result_is_current:
            folder.snapshots.mkdir(exist_ok=True)
            paths[name] = folder.snapshots / paths[name].name
            Draft(paths[name], ledger, book).finish()
    return ledger.job, paths
