"""What each rank goes through in a launch: claim the folder, prepare, compile, work, conclude."""

import abc
import contextlib
import os
import threading
import time
import traceback
from typing import Any

from viro_hpc.driver.dispatch import Follower, Leader, Link, Work
from viro_hpc.driver.mpi import cores_of_rank
from viro_hpc.driver.options import Options, Outcome
from viro_hpc.driver.progress import say
from viro_hpc.driver.stop import Stop
from viro_hpc.driver.team import Team
from viro_hpc.errors import CRASHED, InputError
from viro_hpc.job.numerics import Kernels
from viro_hpc.job.plan import Job
from viro_hpc.storage import lock
from viro_hpc.storage.folder import Folder

COMPILER_THREAD = "viro-compiler"
# However short the wall time, a launch computes for this long, so that a job always ends.
_LEAST_SECONDS = 0.25
_APPEARING_SECONDS = 5.0  # for a new file to show on another node


class Launch(abc.ABC):
    """It is made once, and sent to every rank. A subclass says what the work is."""

    def __init__(self, job: Job, options: Options) -> None:
        self.job, self.options, self.folder = job, options, Folder(options.output)
        self.cores: int | None = None  # of a node, if the ranks cannot tell

    @property
    @abc.abstractmethod
    def most_ranks(self) -> int:
        """More would have nothing to do."""

    @abc.abstractmethod
    def prepare(self) -> tuple[list[Kernels], Any]:
        """On rank 0: the kernels that are needed, if any work is left, and a brief for `work`."""

    @abc.abstractmethod
    def work(self, brief: Any) -> str | None:
        """On every rank. On rank 0 it gives the reason for an early stop."""

    @abc.abstractmethod
    def conclude(self, reason: str | None) -> Outcome:
        """On rank 0."""

    def go(self, team: Team, stop: Stop) -> Outcome:
        """Every rank returns the same outcome, or raises the same error."""
        self.team, self.stop, self.started = team, stop, time.monotonic()
        spare = cores_of_rank(team, self.cores)
        self.threads = self.options.threads or spare
        with contextlib.ExitStack() as self.held:
            self._require_one_disk(team.from_leader(self._claim))
            (kernels, brief), reason = team.from_leader(self._prepared), None
            try:
                if kernels:
                    reason = self._compile(kernels) or self.work(brief)
            except OSError as error:
                reason = f"a disk error ({error})"
                if team.size > 1:
                    team.abort(f"Rank {team.rank} stopped on {reason}.")
            except Exception:
                if team.size > 1:
                    team.abort(f"Rank {team.rank} failed:\n{traceback.format_exc()}", CRASHED)
                raise
            return team.from_leader(lambda: self.conclude(reason))

    def _unusable(self, error: OSError) -> InputError:
        return InputError(f"cannot use {self.folder.path} for output: {error.strerror}.")

    def _claim(self) -> str:
        def on_loss() -> None:
            self.stop.trouble = "another job, which has taken over the folder"

        try:
            self.folder.path.mkdir(parents=True, exist_ok=True)
            with self.stop.interruptible():
                return self.held.enter_context(lock.holding(self.folder.lock, on_loss))
        except OSError as error:
            raise self._unusable(error) from None

    def _require_one_disk(self, token: str) -> None:
        problem, limit = None, time.monotonic() + _APPEARING_SECONDS
        while not problem and lock.owner_of(self.folder.lock).get("token") != token:
            if time.monotonic() > limit:
                problem = f"rank {self.team.rank}, on {os.uname().nodename}, cannot see"
            with contextlib.suppress(OSError):  # listing makes NFS forget what was missing
                for folder in (self.folder.path.absolute().parent, self.folder.path):
                    next(folder.iterdir(), None)
            time.sleep(0.1)
        if problem := self.team.first_of(problem):
            raise InputError(
                f"{problem} the {self.folder.path} of rank 0. Use a disk that all nodes share."
            )

    def _prepared(self) -> tuple[list[Kernels], Any]:
        try:
            return self.prepare()
        except OSError as error:
            raise self._unusable(error) from None

    def _compile(self, kernels: list[Kernels]) -> str | None:
        """Rank 0 goes first if there is compiling to do: the file system may have no locks."""
        from viro_hpc.engines.simulation import is_cached

        first = self.team.leads or all(map(is_cached, kernels))
        for turn in (first, not first):
            if turn:
                self._load(kernels)
            if reason := self.team.first_of(self.stop.urgent()):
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
        while thread.is_alive() and not self.stop.urgent():
            thread.join(0.05)
        if errors:
            raise errors[0]

    def link_to(self, work: Work | None) -> Link:
        """This rank's way to tasks. Rank 0 gives the work."""
        self.stop.deadline = max(self.stop.deadline, time.time() + _LEAST_SECONDS)
        return Leader(self.team, self.stop, work) if work else Follower(self.team, self.stop)
