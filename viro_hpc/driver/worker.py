"""What every rank does: advance runs in short slices, save checkpoints, and store the results."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator

from viro_hpc.driver import turn
from viro_hpc.driver.dispatch import Link
from viro_hpc.driver.launch import Launch
from viro_hpc.driver.progress import say
from viro_hpc.driver.queue import REASON_BYTES, Report, Task
from viro_hpc.driver.recording import Recording
from viro_hpc.errors import RunError
from viro_hpc.storage.working import checkpoints, finished, records
from viro_hpc.storage.working.records import Header
from viro_hpc.storage.working.writer import Writer

_SLICE_SECONDS = 0.002
# So many ranks each keep the last state of so many failed runs.
_RANKS_KEEPING, _FAILURES_KEPT = 32, 4


def pauses(work: Callable[[int], bool], sites: int, threads: int) -> Iterator[float]:
    """Do bounded work until it says that it is over. Gives the time, every few milliseconds."""
    steps = max(1, 1_000_000 // (sites + 200))
    most_steps = max(16 * steps, 64)
    wanted = _SLICE_SECONDS * (10 if threads > 1 else 1)  # threads take a moment to wake
    paused = before = time.perf_counter()
    while not work(steps):
        now = time.perf_counter()
        if now - before > 2 * wanted:
            steps = max(1, steps // 2)
        elif now - before < wanted / 2:
            steps = min(most_steps, 2 * steps)
        if now - paused > _SLICE_SECONDS / 2:
            yield now
            paused = now = time.perf_counter()
        before = now


class Worker:
    def __init__(self, launch: Launch, writer: Writer) -> None:
        self._launch, self._folder, self._writer = launch, launch.folder, writer
        self._failures_to_keep = _FAILURES_KEPT * (launch.team.rank < _RANKS_KEEPING)

    def serve(self, link: Link) -> None:
        """Work until the job ends or stops."""
        reports: list[Report] = []
        trouble = None
        try:
            while batch := link.exchange(reports):
                reports = []
                for task in batch:
                    report = None if link.must_stop() else self._attempt(task, link)
                    if report is None:
                        break
                    reports.append(report)
                if len(reports) < len(batch):
                    break
            else:
                reports = []
            self._writer.sync()
        except OSError as error:
            trouble = f"a disk error ({error})"
        link.leave(reports, trouble)

    def _attempt(self, task: Task, link: Link) -> Report | None:
        """Run and store a task. None if it had to stop first."""
        (number, (point, place), _), start = task, time.perf_counter()
        experiment, run = self._launch.job.experiments[number], None
        key, seed = int(experiment.point_keys[point]), int(experiment.seeds[place])
        header = Header(records.CHECKPOINT, place < experiment.field_seeds, False, key, seed, 0)
        try:
            run = Recording(experiment, point, seed, header.has_fields, self._launch.threads)
            self._resume(run, task, header)
            if not self._complete(run, experiment.survey.most_sites, header, link):
                return None
            result, reason = run.finished(), None
            payload = finished.pack_finished(result)
            header = header._replace(kind=records.DONE, extinct=math.isfinite(result[0]))
        except (RunError, MemoryError, ArithmeticError) as error:
            reason = str(error)
            if not isinstance(error, RunError):
                reason = f"{type(error).__name__}: {error}"
            elif run:
                self._keep(run, header)
            payload, header = reason.encode()[:REASON_BYTES], header._replace(kind=records.FAILED)
        file, offset = self._writer.finish(header, payload)
        if reason is None:
            turn.note("progress")
        return number, task[1], file, offset, time.perf_counter() - start, header.extinct, reason

    def _resume(self, run: Recording, task: Task, header: Header) -> None:
        for location in task[2]:
            if arrays := checkpoints.read(
                self._folder.work, location, header.point_key, header.seed
            ):
                return run.restore(arrays)
            say(f"Warning: skipped torn or damaged records in {location.file}.")

    def _complete(self, run: Recording, sites: int, header: Header, link: Link) -> bool:
        saved, resumed_at = time.perf_counter(), run.time
        for now in pauses(run.work, sites, run.threads):
            stopping = link.must_stop()
            if stopping or now - saved > self._launch.options.checkpoint_every:
                self._writer.checkpoint(header, run.checkpoint())
                saved = time.perf_counter()
                if run.time > resumed_at:
                    turn.note("progress")
            if stopping:
                return False
        return True

    def _keep(self, run: Recording, header: Header) -> None:
        """The state in which a run failed."""
        if self._failures_to_keep:
            self._failures_to_keep -= 1
            self._folder.failures.mkdir(exist_ok=True)
            arrays, path = run.checkpoint(), self._folder.failure(header.point_key, header.seed)
            state = checkpoints.StateFile(path, [checkpoints.shapes_of(arrays)])
            with contextlib.closing(state.file):
                state.write(header, arrays)
