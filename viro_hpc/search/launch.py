"""A search on the driver's ranks: rounds of tasks, each chosen from the results of the last.

A task's result depends only on the task, so the answer does not depend on the ranks. Every result
is logged, and a later launch replays the log.
"""

import contextlib
import importlib
import json
import time
from collections import deque
from collections.abc import Generator
from pathlib import Path
from typing import Any, Protocol

from viro_hpc.driver import turn
from viro_hpc.driver.dispatch import Leader, Link
from viro_hpc.driver.launch import Launch
from viro_hpc.driver.options import Options, Outcome
from viro_hpc.driver.progress import Progress, counted, duration, say
from viro_hpc.driver.stop import Stop
from viro_hpc.driver.team import Team
from viro_hpc.errors import InputError
from viro_hpc.job.numerics import Kernels
from viro_hpc.job.plan import Job
from viro_hpc.search.cube import Free
from viro_hpc.search.runner import Abandoned, Runner, key_of
from viro_hpc.search.starts import Starts
from viro_hpc.storage.searches import Log, SearchFolder

Task = list[Any]  # the name of a method of the problem, and its arguments
# It yields a round's name and tasks, gets their results, and returns the answer.
Plan = Generator[tuple[str, list[Task]], list[Any], Any]
_PROBLEMS = {"fit": ("fitting", "Fitting"), "optimise": ("optimising", "Optimising")}
_BATCH_SECONDS = 0.05


class Problem(Protocol):
    runner: Runner
    free: list[Free]

    @property
    def tasks(self) -> int | None:
        """Of all rounds, if that is known beforehand."""

    def kernels(self) -> list[Kernels]: ...

    def plan(self) -> Plan: ...

    def write(self, answer: Any, folder: Path, tally: dict[str, Any]) -> dict[str, Path]:
        """`tally` has the numbers of `runs` and of those that `failed`, and the first `reason`."""


class _Rounds:
    """A plan as the work of rank 0."""

    def __init__(self, plan: Plan, known: dict[str, Any], tasks: int | None) -> None:
        self._plan, self._known, self.progress = plan, known, list[Progress]()
        self._tasks, self._before, self._seconds = tasks, 0, list[float]()
        self.tally: dict[str, Any] = {"runs": 0, "failed": 0, "reason": ""}
        self._keys: list[str] = []
        self.answer, self.waiting, self.ranks = None, 0, 1
        self._next_round(None)

    def _next_round(self, results: Any) -> None:
        while True:
            try:
                self._noun, tasks = self._plan.send(results)
            except StopIteration as ended:
                self.answer = ended.value
                return
            self._before += len(self._keys) if self._tasks else 0
            self._keys = list(map(key_of, tasks))
            new = {
                key: task
                for key, task in zip(self._keys, tasks, strict=True)
                if key not in self._known
            }
            self._left, self.waiting = deque(new.items()), len(new)
            self._seconds = self._seconds[-1000:] if self._tasks else []
            if new:
                return
            results = self._results()

    def _results(self) -> list[Any]:
        for _, runs, failed, reason in map(self._known.__getitem__, self._keys):
            self.tally["runs"] += runs
            self.tally["failed"] += failed
            self.tally["reason"] = self.tally["reason"] or reason
        return [self._known[key][0] for key in self._keys]

    def take(self) -> list[Any]:
        each = self._seconds[-1] if self._seconds else _BATCH_SECONDS
        count = min(int(_BATCH_SECONDS / each), len(self._left) // (4 * self.ranks))
        return [self._left.popleft() for _ in range(min(max(1, count), len(self._left)))]

    def settle(self, reports: list[Any]) -> None:
        for key, entry, seconds in reports:
            self._known[key] = json.loads(entry)  # exactly what the log would give
            self._seconds.append(seconds + 1e-6)
            self.waiting -= 1
        if reports and not self.waiting:
            self._next_round(self._results())

    def catch_up(self) -> bool:
        return False

    def show(self, running: int, final: bool = False) -> None:
        running = min(running, self.waiting - len(self._left))
        done = self._before + len(self._keys) - self.waiting
        left = self._tasks - done if self._tasks and self.waiting else self.waiting
        counts = {"done": done, "running": running, "failed": 0, "waiting": left - running}
        each = sum(self._seconds) / max(1, len(self._seconds))
        for progress in self.progress:
            progress.rename(self._noun)
            progress.update(counts, each * left / self.ranks, final)


def problem_of(job: Job) -> Problem:
    ((kind, _),) = job.searches.items()
    module, name = _PROBLEMS[kind]
    return getattr(importlib.import_module(f"viro_hpc.search.{module}"), name)(job)  # type: ignore[no-any-return]


class Search(Launch):
    def __init__(self, kind: str, job: Job, options: Options) -> None:
        if kind not in job.searches:
            raise InputError(f"the job has no [{kind}] table. See `viro example {kind}`.")
        super().__init__(job, options)
        self._place, self._kind = SearchFolder(options.output), kind

    def go(self, team: Team, stop: Stop) -> Outcome:
        # Every rank imports these now, and not after it has waited for rank 0 to do so.
        for module in (f"search.{_PROBLEMS[self._kind][0]}", "engines.simulation"):
            importlib.import_module(f"viro_hpc.{module}")
        return super().go(team, stop)

    @property
    def most_ranks(self) -> int:
        return 1_000

    def prepare(self) -> tuple[list[Kernels], Any]:
        self._place.require_compatible(self.job)
        self._problem, known = problem_of(self.job), self._place.known()
        self._place.adopt(self.job)
        say(f"{self.job.title or 'Search'}: on {counted(self.team.size, 'rank')}.")
        if known:
            say("Resuming from the log.")
        for caution in self.job.cautions():
            say(f"Warning: {caution}")
        with self.stop.interruptible():
            self._rounds = _Rounds(self._problem.plan(), known, self._problem.tasks)
        runs = {key: value for key, value in known.items() if key.startswith("run ")}
        return self._problem.kernels() if self._rounds.waiting else [], runs

    def _serve(self, problem: Problem, link: Link, log: Log, known: dict[str, Any]) -> None:
        reports: list[Any] = []
        trouble, starts = None, Starts(self.threads)
        try:
            while batch := link.exchange(reports):
                reports = []
                for key, (name, *arguments) in batch:
                    start = time.perf_counter()
                    problem.runner = runner = Runner(known, log, link.must_stop, starts)
                    entry = [
                        getattr(problem, name)(*arguments),
                        runner.runs,
                        runner.failed,
                        runner.reason,
                    ]
                    log.add(key, entry)
                    turn.note("progress")
                    reports.append((key, json.dumps(entry), time.perf_counter() - start))
                    if link.must_stop():
                        raise Abandoned
            reports = []
        except Abandoned:
            pass
        except OSError as error:
            trouble = f"a disk error ({error})"
        link.leave(reports, trouble)

    def work(self, brief: Any) -> str | None:
        with contextlib.closing(Log(self._place, self.team.rank)) as log:
            if not self.team.leads:
                self._serve(problem_of(self.job), self.link_to(None), log, brief)
                return None
            with Progress(self._place.progress, "task") as progress:
                self._rounds.progress, self._rounds.ranks = [progress], self.team.size
                self._serve(self._problem, leader := self.link_to(self._rounds), log, brief)
                self._rounds.show(0, final=True)
        assert isinstance(leader, Leader)
        return leader.reason if self._rounds.waiting else None

    def conclude(self, reason: str | None) -> Outcome:
        tally = self._rounds.tally
        if reason:
            say(f"Stopped by {reason}. Run the same command again to resume.")
            return Outcome(tally["runs"], 0, self._rounds.waiting, {}, reason)
        if self._rounds.answer is None:
            raise InputError(f"no point within the bounds can be run. The first: {tally['reason']}")
        paths = self._problem.write(self._rounds.answer, self.options.output, tally)
        say(
            f"Finished in {duration(time.monotonic() - self.started)}: "
            f"{counted(tally['runs'], 'run')}."
        )
        return Outcome(tally["runs"], 0, 0, paths)
