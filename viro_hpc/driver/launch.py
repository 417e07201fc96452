"""One launch of a job, as every rank goes through it: prepare, compile, work, assemble."""

import contextlib
import dataclasses
import itertools
import shutil
import threading
import time
import traceback
from typing import NamedTuple

from viro_hpc.driver.assembly import Assembly
from viro_hpc.driver.launcher import cores_of_rank
from viro_hpc.driver.links import Follower, Leader, Link
from viro_hpc.driver.options import Options, Outcome
from viro_hpc.driver.progress import Progress, counted, duration, say
from viro_hpc.driver.queue import Queue
from viro_hpc.driver.stop import Stop, Stopped
from viro_hpc.driver.team import Team
from viro_hpc.errors import InputError
from viro_hpc.job.numerics import Kernels
from viro_hpc.job.plan import Job
from viro_hpc.storage import lock
from viro_hpc.storage.folder import Folder
from viro_hpc.storage.journal import Journal, Room, has_mpio
from viro_hpc.storage.ledger import Ledger

COMPILER_THREAD = "viro-compiler"
# However short the wall time, a launch computes for this long, so that a job always ends.
_LEAST_SECONDS = 0.25


class _Brief(NamedTuple):
    """What rank 0 tells the others."""

    room: Room
    kernels: list[Kernels]  # none if there is nothing to compute


def _require_disk(queue: Queue, room: Room, ranks: int) -> None:
    """Forecasts are rough, so refuse only what surely cannot fit, and warn of what may not."""
    share = queue.waiting / max(1, queue.waiting + queue.done)
    results = sum(book.experiment.forecast()[1] for book in queue.books.values())
    needed = results * (1 + share) + min(ranks, queue.waiting) * room.checkpoint * 0.1
    free = shutil.disk_usage(queue.ledger.folder.path).free
    sizes = f"the job needs about {needed / 1e6:,.1f} MB, and {free / 1e6:,.1f} MB are free"
    if free < needed / 3:
        raise InputError(
            f"too little disk space in {queue.ledger.folder.path}: {sizes}. "
            "Free some, store fewer fields or totals, or use another folder."
        )
    if free < 2 * needed:
        say(f"Warning: disk space may run out: {sizes}.")


class Launch:
    def __init__(self, job: Job, options: Options, team: Team, stop: Stop) -> None:
        self._job, self._team, self._stop = job, team, stop
        self._folder = Folder(options.output)
        self._shared = options.storage != "per-rank" and has_mpio() and team.comm is not None
        self._held = contextlib.ExitStack()
        self._started = time.monotonic()
        spare = cores_of_rank(team)
        self._options = dataclasses.replace(options, threads=options.threads or spare)

    def go(self) -> Outcome:
        """Every rank returns the same outcome, or raises the same error."""
        with self._held:
            brief = self._team.from_leader(self._prepare)
            reason = None
            try:
                if brief.kernels:
                    reason = self._compile(brief.kernels) or self._work(brief.room)
            except OSError as error:
                reason = f"a disk error ({error})"
                if self._team.size > 1:
                    self._team.abort(f"Rank {self._team.rank} stopped on {reason}.")
            except Exception:
                if self._team.size > 1:
                    self._team.abort(f"Rank {self._team.rank} failed:\n{traceback.format_exc()}")
                raise
            return self._team.from_leader(lambda: self._conclude(reason))

    def _prepare(self) -> _Brief:
        job, folder, only = self._job, self._folder, self._options.only
        try:
            folder.path.mkdir(parents=True, exist_ok=True)
            with self._stop.interruptible():
                self._held.enter_context(lock.holding(folder.lock))
                folder.require_compatible(job)
                ledger = Ledger(folder, job)
            chosen = [n for n, each in enumerate(job.experiments) if not only or each.name in only]
            self._queue = queue = Queue(ledger, chosen, self._team.size)
            room = queue.room(folder.next_launch())
            if queue.waiting:
                _require_disk(queue, room, self._team.size)
            folder.adopt(job)
            folder.clear_work(keep={*ledger.files, *ledger.checkpoint_files()})
        except OSError as error:
            raise InputError(f"cannot use {folder.path} for output: {error.strerror}.") from None
        self._introduce(queue)
        self._assembly = self._held.enter_context(contextlib.closing(Assembly(queue)))
        needed = (book.experiment.survey.kernels for book in queue.books.values())
        return _Brief(room, list(dict.fromkeys(itertools.chain(*needed))) if queue.waiting else [])

    def _introduce(self, queue: Queue) -> None:
        storage = "mpio (shared parallel HDF5)" if self._shared else "per-rank"
        runs, ranks = counted(queue.waiting, "run"), counted(self._team.size, "rank")
        if any(book.experiment.first.geometry == "space" for book in queue.books.values()):
            ranks += f" of {counted(self._options.threads or 1, 'thread')}"
        say(f"{self._job.title or 'Job'}: {runs} to do on {ranks}; storage: {storage}.")
        if queue.done or queue.resumed:
            say(f"Resuming: {queue.done:,} done before, {queue.resumed:,} from checkpoints.")
        if damaged := sorted(queue.ledger.damaged):
            say(f"Warning: skipped torn or damaged records in {', '.join(damaged[:5])}.")
        for caution in self._job.cautions():
            say(f"Warning: {caution}")

    def _compile(self, kernels: list[Kernels]) -> str | None:
        """Rank 0 goes first if there is compiling to do: the file system may have no locks."""
        from viro_hpc.engines.simulation import is_cached

        first = self._team.leads or all(map(is_cached, kernels))
        for turn in (first, not first):
            if turn:
                self._load(kernels)
            if reason := self._team.first_of(self._stop.urgent()):
                return reason
        return None

    def _load(self, kernels: list[Kernels]) -> None:
        """In a thread, so that a signal need not wait for the compiler."""
        from viro_hpc.engines.simulation import load_kernels

        errors: list[Exception] = []

        def load() -> None:
            try:
                for each in kernels:
                    load_kernels(each, say)
            except Exception as error:
                errors.append(error)

        thread = threading.Thread(target=load, name=COMPILER_THREAD, daemon=True)
        thread.start()
        while thread.is_alive() and not self._stop.urgent():
            thread.join(0.05)
        if errors:
            raise errors[0]

    def _work(self, room: Room) -> str | None:
        from viro_hpc.driver.worker import Worker

        team, work = self._team, self._folder.work
        journal = Journal(work, room, team.rank, team.size, team.comm if self._shared else None)
        self._stop.deadline = max(self._stop.deadline, time.time() + _LEAST_SECONDS)

        def serve(link: Link) -> None:
            Worker(self._job, work, journal, link, self._options).serve()

        reason = None
        if team.leads:
            with Progress(self._queue) as progress:
                serve(leader := Leader(team, self._stop, self._queue, self._assembly, progress))
                progress.publish(running=0)
            reason = leader.reason if self._queue.waiting else None
        else:
            serve(Follower(team, self._stop))
        team.meet()
        journal.close()
        team.meet()  # on NFS, other nodes see a rank's records once it has closed its files
        return reason

    def _conclude(self, reason: str | None) -> Outcome:
        queue = self._queue
        try:
            if not reason:
                self._assembly.finish(self._stop.check)
        except Stopped as signalled:
            reason = str(signalled)
        except OSError as error:
            reason = f"a disk error ({error})"
        counts = f"{queue.done:,} done, {queue.failed:,} failed"
        if reason:
            say(f"Stopped by {reason}: {counts}, {queue.waiting:,} waiting.")
            say("Run the same command again to resume.")
            return Outcome(queue.done, queue.failed, queue.waiting, {}, reason)
        say(f"Finished in {duration(time.monotonic() - self._started)}: {counts}.")
        names = (book.experiment.name for book in queue.books.values())
        return Outcome(queue.done, queue.failed, 0, {n: self._folder.result(n) for n in names})
