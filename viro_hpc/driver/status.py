"""How far the job in a folder has come, and its results so far. Both are safe while it runs."""

import contextlib
import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from viro_hpc.job.plan import Job
from viro_hpc.storage import lock
from viro_hpc.storage.folder import Folder
from viro_hpc.storage.inventory import Inventory
from viro_hpc.storage.searches import SearchFolder

_FAILURES_LISTED = 100


class Status(NamedTuple):
    state: str  # running, stopped or finished
    done: int
    running: int
    failed: int
    waiting: int
    seconds_left: float | None  # as last forecast; None if it never was
    failures: list[str]


def _published(folder: Folder | SearchFolder) -> dict[str, int]:
    with contextlib.suppress(OSError, ValueError, TypeError):
        counts = json.loads(folder.progress.read_bytes())
        if set(counts) == {"done", "running", "failed", "waiting", "seconds_left"}:
            return dict(counts)
    return {}


def status_of(path: Path) -> Status:
    folder = Folder(path)
    running, published = lock.is_held(folder.lock), _published(folder)
    if (search := SearchFolder(path)).manifest.exists():
        finished = any((path / name).exists() for name in ("fit.nc", "optimum.nc"))
        counts: dict[str, Any] = dict.fromkeys(Status._fields[1:5], 0) | {"seconds_left": None}
        state = "running" if running else "finished" if finished else "stopped"
        return Status(state, **counts | _published(search), failures=[])
    if running and published and not published["failed"]:
        return Status("running", **published, failures=[])
    if running and not folder.work.exists() and not any(path.glob("*.nc")):
        return Status("running", 0, 0, 0, 0, None, [])  # it has only just taken the lock
    inventory = Inventory(folder, folder.job())
    waiting, done, failed = np.sum([table.counts() for table in inventory.tables], axis=0).tolist()
    failures = [
        f"{table.name_of(run)}: {reason}"
        for table in inventory.tables
        for run, reason in sorted(table.reasons.items())[:_FAILURES_LISTED]
    ]
    if running and published:
        return Status("running", **published, failures=failures)
    finished = not waiting and all(table.result_is_current for table in inventory.tables)
    state = "running" if running else "finished" if finished else "stopped"
    left = 0 if finished else published.get("seconds_left")
    return Status(state, done, 0, failed, waiting, left, failures)


def results_so_far(path: Path) -> tuple[Job, dict[str, Path]]:
    """The job, and a result file for each experiment: an incomplete one where need be."""
    from viro_hpc.storage.results.draft import Draft

    folder = Folder(path)
    inventory, paths = Inventory(folder, folder.job()), {}
    for table in inventory.tables:
        name = table.experiment.name
        paths[name] = folder.result(name)
        if not table.result_is_current:
            folder.snapshots.mkdir(exist_ok=True)
            paths[name] = folder.snapshots / paths[name].name
            Draft(paths[name], inventory, table).finish()
    return inventory.job, paths
