"""What every rank does: run tasks in short slices, save checkpoints, and store the results."""

import math
import time
from pathlib import Path

from viro_hpc.driver.links import Link
from viro_hpc.driver.options import Options
from viro_hpc.driver.queue import REASON_BYTES, Report, Task
from viro_hpc.driver.run import Run
from viro_hpc.errors import RunError
from viro_hpc.job.plan import Job
from viro_hpc.storage import payloads, records
from viro_hpc.storage.journal import Journal
from viro_hpc.storage.records import Header

_SLICE_SECONDS = 0.002


class Worker:
    def __init__(
        self, job: Job, work: Path, journal: Journal, link: Link, options: Options
    ) -> None:
        self._job, self._work, self._journal, self._link = job, work, journal, link
        self._interval, self._threads = options.checkpoint_every, options.threads or 1

    def serve(self) -> None:
        """Work until the job ends or stops."""
        reports: list[Report] = []
        trouble = None
        try:
            while batch := self._link.exchange(reports):
                reports = []
                for task in batch:
                    report = None if self._link.must_stop() else self._attempt(task)
                    if report is None:
                        break
                    reports.append(report)
                if len(reports) < len(batch):
                    break
            else:
                reports = []
            self._journal.sync()
        except OSError as error:
            trouble = f"a disk error ({error})"
        self._link.leave(reports, trouble)

    def _header(self, task: Task, kind: int, extinct: bool = False) -> Header:
        experiment = self._job.experiments[task.experiment]
        key, seed = int(experiment.point_keys[task.point]), int(experiment.seeds[task.place])
        return Header(kind, task.place < experiment.field_seeds, extinct, key, seed, 0)

    def _attempt(self, task: Task) -> Report | None:
        """Run and store a task. None if it had to stop first."""
        start, extinct, reason = time.perf_counter(), False, None
        try:
            run = self._start(task)
            if not self._complete(run, task):
                return None
            finished = run.finished()
            payload = payloads.pack_finished(finished)
            extinct = math.isfinite(finished.extinction_time)
        except (RunError, MemoryError, ArithmeticError) as error:
            reason = (
                str(error) if isinstance(error, RunError) else f"{type(error).__name__}: {error}"
            )
            payload = reason.encode()[:REASON_BYTES]
        header = self._header(task, records.DONE if reason is None else records.FAILED, extinct)
        location = self._journal.finish(header, payload, task.slot)
        return Report(task, location, time.perf_counter() - start, extinct, reason)

    def _start(self, task: Task) -> Run:
        experiment = self._job.experiments[task.experiment]
        seed, fields = int(experiment.seeds[task.place]), task.place < experiment.field_seeds
        run = Run(experiment, experiment.settings(task.point), seed, fields, self._threads)
        if task.checkpoint and (payload := records.read_at(self._work, task.checkpoint)):
            run.restore(payloads.unpack_checkpoint(payload))
        return run

    def _complete(self, run: Run, task: Task) -> bool:
        sites = self._job.experiments[task.experiment].survey.most_sites
        steps = max(1, 1_000_000 // (sites + 200))
        most_steps = max(16 * steps, 64)
        # Threads take a moment to wake, so their slices are longer.
        wanted = _SLICE_SECONDS * (10 if run.threads > 1 else 1)
        saved = polled = before = time.perf_counter()
        while not run.work(steps):
            now = time.perf_counter()
            if now - before > 2 * wanted:
                steps = max(1, steps // 2)
            elif now - before < wanted / 2:
                steps = min(most_steps, 2 * steps)
            if now - polled > _SLICE_SECONDS / 2:
                stopping = self._link.must_stop()
                if stopping or now - saved > self._interval:
                    payload = payloads.pack_checkpoint(run.checkpoint())
                    self._journal.checkpoint(self._header(task, records.CHECKPOINT), payload)
                    saved = time.perf_counter()
                if stopping:
                    return False
                polled = now = time.perf_counter()
            before = now
        return True
