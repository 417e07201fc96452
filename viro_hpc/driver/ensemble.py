"""The launch of a job's runs: from what its folder holds already, to its result files."""

import contextlib
import shutil
import time
from typing import Any, NamedTuple

from viro_hpc.driver.assembly import Assembly
from viro_hpc.driver.dispatch import Leader
from viro_hpc.driver.launch import Launch
from viro_hpc.driver.mpi import Library
from viro_hpc.driver.mpio_probe import Probe
from viro_hpc.driver.options import Outcome
from viro_hpc.driver.progress import Progress, counted, duration, say
from viro_hpc.driver.queue import Queue, Report
from viro_hpc.driver.stop import Stopped
from viro_hpc.errors import InputError
from viro_hpc.job.numerics import Kernels
from viro_hpc.storage.inventory import Inventory
from viro_hpc.storage.working.sparse import has_mpio
from viro_hpc.storage.working.writer import Room, Writer

_FAILURES_SHOWN = 10


class _Brief(NamedTuple):
    launch: int
    all_runs: int
    experiments: list[int]


def _require_disk(queue: Queue, ranks: int) -> None:
    """Forecasts are rough, so refuse only what surely cannot fit, and warn of what may not."""
    experiments = [table.experiment for table in queue.tables.values()]
    share = queue.waiting / max(1, queue.waiting + queue.done)
    state = max(each.survey.most_sites * len(each.model.densities) for each in experiments) * 8
    needed = sum(each.forecast()[1] for each in experiments) * (1 + share)
    needed += min(ranks, queue.waiting) * state * 0.2
    free = shutil.disk_usage(queue.inventory.folder.path).free
    sizes = f"the job needs about {needed / 1e6:,.1f} MB, and {free / 1e6:,.1f} MB are free"
    if free < needed / 3:
        raise InputError(
            f"too little disk space in {queue.inventory.folder.path}: {sizes}. "
            "Free some, store fewer fields or totals, or use another folder."
        )
    if free < 2 * needed:
        say(f"Warning: disk space may run out: {sizes}.")


class Runs:
    """The queue as the work of rank 0. With an assembly, that goes on between its own runs."""

    def __init__(self, queue: Queue, assembly: Assembly | None, progress: Progress) -> None:
        self._queue, self._assembly, self._progress = queue, assembly, progress
        self.take, self._failures = queue.take, 0

    @property
    def waiting(self) -> int:
        return self._queue.waiting

    def settle(self, reports: list[Report]) -> None:
        queue = self._queue
        for report in reports:
            queue.settle(report)
            if self._assembly:
                self._assembly.note(queue.tables[report[0]], report[1])
            if report[-1] is not None:
                self._failures += 1
                if self._failures <= _FAILURES_SHOWN:
                    say(f"Failed: {queue.tables[report[0]].name_of(report[1])}: {report[-1]}")
                elif self._failures == _FAILURES_SHOWN + 1:
                    say("More runs failed. The result file gives every reason in failure_reason.")

    def catch_up(self) -> bool:
        return bool(self._assembly and self._assembly.step())

    def show(self, running: int, final: bool = False) -> None:
        queue, running = self._queue, min(running, self._queue.handed_out)
        counts = {"done": queue.done, "running": running, "failed": queue.failed}
        self._progress.update(
            counts | {"waiting": queue.waiting - running}, queue.seconds_left(), final
        )


class Ensemble(Launch):
    @property
    def most_ranks(self) -> int:
        return sum(experiment.most_runs for experiment in self.job.experiments)

    def prepare(self) -> tuple[list[Kernels], Any]:
        job, folder, only, stage = self.job, self.folder, self.options.only, self.options.stage
        with self.stop.interruptible():
            folder.require_compatible(job)
            inventory = Inventory(folder, job)
        chosen = [n for n, each in enumerate(job.experiments) if not only or each.name in only]
        self._queue = queue = Queue(inventory, chosen, self.team.size, retries=stage != "results")
        brief = _Brief(folder.next_launch(), queue.most_bytes(), chosen)
        if queue.waiting:
            _require_disk(queue, self.team.size)
        self._probe = None
        if queue.waiting and self.options.storage == "auto" and has_mpio() and self.team.comm:
            from mpi4py import MPI

            probe = Probe(folder.path, Library(MPI.get_vendor()[0], ""))
            self._probe = self.held.enter_context(contextlib.closing(probe))
        folder.adopt(job)
        folder.clear_work(keep={*inventory.files, *inventory.checkpoint_files()})
        if stage != "results":
            folder.clear_failures()
        self._introduce(queue)
        self._assembly = None
        if stage != "runs":
            self._assembly = self.held.enter_context(contextlib.closing(Assembly(queue)))
        needed = (each for n in chosen for each in job.experiments[n].survey.kernels)
        return list(dict.fromkeys(needed)) if queue.waiting else [], brief

    def _introduce(self, queue: Queue) -> None:
        runs, ranks = counted(queue.waiting, "run"), counted(self.team.size, "rank")
        if any(table.experiment.first.geometry == "space" for table in queue.tables.values()):
            ranks += f" of {counted(self.threads, 'thread')}"
        say(f"{self.job.title or 'Job'}: {runs} to do on {ranks}.")
        if queue.done or queue.resumed:
            say(f"Resuming: {queue.done:,} done before, {queue.resumed:,} from checkpoints.")
        if damaged := sorted(queue.inventory.damaged):
            say(f"Warning: skipped torn or damaged records in {', '.join(damaged[:5])}.")
        for caution in self.job.cautions():
            say(f"Warning: {caution}")

    def _shares_files(self) -> bool:
        failure = self._probe and self._probe.failure(self.stop)
        shared = bool(self.team.comm) and (self.options.storage == "mpio" or bool(self._probe))
        if failure:
            say(
                f"Working storage: per-rank, as a parallel write in this folder failed ({failure})."
            )
        else:
            say(f"Working storage: {'mpio (shared parallel HDF5)' if shared else 'per-rank'}.")
        return shared and not failure

    def work(self, brief: _Brief) -> str | None:
        from viro_hpc.driver.recording import checkpoint_shapes
        from viro_hpc.driver.worker import Worker

        team, reason = self.team, None
        states = [
            each for n in brief.experiments for each in checkpoint_shapes(self.job.experiments[n])
        ]
        comm = team.comm if team.from_leader(self._shares_files) else None
        writer = Writer(self.folder.work, Room(*brief[:2], states), team.rank, team.size, comm)
        worker = Worker(self, writer)
        if team.leads:
            with Progress(self.folder.progress, "run") as progress:
                runs = Runs(self._queue, self._assembly, progress)
                worker.serve(leader := self.link_to(runs))
                runs.show(0, final=True)
            assert isinstance(leader, Leader)
            reason = leader.reason if self._queue.waiting else None
        else:
            worker.serve(self.link_to(None))
        team.meet()
        writer.close()
        team.meet()  # on NFS, other nodes see a rank's records once it has closed its files
        return reason

    def conclude(self, reason: str | None) -> Outcome:
        queue = self._queue
        try:
            if self._assembly and not reason:
                self._assembly.finish(self.stop.check)
        except Stopped as signalled:
            reason = str(signalled)
        except OSError as error:
            reason = f"a disk error ({error})"
        counts = f"{queue.done:,} done, {queue.failed:,} failed"
        if reason:
            say(f"Stopped by {reason}: {counts}, {queue.waiting:,} waiting.")
            say("Run the same command again to resume.")
            return Outcome(queue.done, queue.failed, queue.waiting, {}, reason)
        say(f"Finished in {duration(time.monotonic() - self.started)}: {counts}.")
        if not self._assembly:
            say("The same command with --stage results writes the results, on one core.")
        names = [table.experiment.name for table in queue.tables.values() if self._assembly]
        return Outcome(queue.done, queue.failed, 0, {n: self.folder.result(n) for n in names})
