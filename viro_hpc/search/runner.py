"""The runs of one task of a search. Nothing is stored but the totals of those that take long."""

import hashlib
import json
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from viro_hpc.driver import turn
from viro_hpc.errors import InputError, RunError
from viro_hpc.job.grid import grid_of
from viro_hpc.job.plan import Experiment
from viro_hpc.job.settings import Settings
from viro_hpc.search.starts import Starts
from viro_hpc.storage.searches import Log

Numbers = NDArray[np.float64]
_WORTH_LOGGING = 0.05  # seconds
_MOST_STEPS = 2000  # an hour, beyond those that diffusion needs


class Abandoned(BaseException):
    """The job must stop, within a task."""


def key_of(value: Any) -> str:
    return hashlib.blake2b(json.dumps(value).encode(), digest_size=12).hexdigest()


class Runner:
    def __init__(
        self, known: dict[str, Any], log: Log, must_stop: Callable[[], bool], starts: Starts
    ) -> None:
        self._known, self._log, self._must_stop, self._starts = known, log, must_stop, starts
        self._seen: dict[Any, Numbers | None] = {}
        self._polled = time.perf_counter()
        self.runs, self.failed, self.reason = 0, 0, ""

    def _attend(self) -> None:
        if (now := time.perf_counter()) - self._polled > 1e-3:
            self._polled = now
            if self._must_stop():
                raise Abandoned

    def _totals(self, settings: Settings, simulation: Any, times: Numbers) -> Numbers:
        grid = grid_of(settings)
        totals, reached = np.zeros((times.size, len(settings.model.totals))), 0
        steps = max(2, 500_000 // (grid.sites + 200))
        left = (times[-1] + 10) * (_MOST_STEPS + grid.coupling)
        while reached < times.size and not simulation.over:
            more = simulation.advance(times[reached:], steps)
            totals[reached : reached + len(more)], reached = more, reached + len(more)
            if settings.dt is None and not len(more) and (left := left - steps) < -1e5:
                raise RunError("the rates are too fast to follow in a search. Narrow the bounds.")
            self._attend()
        return totals

    def measure(
        self,
        experiment: Experiment,
        values: dict[str, Any],
        seed: int,
        times: Numbers,
        reduce: Callable[[Numbers, Settings], Numbers],
    ) -> Numbers | None:
        """What `reduce` makes of a run's totals, or None if the run is invalid or fails."""
        identity = experiment.name, tuple(values.items()), seed, times.tobytes()
        if identity not in self._seen:
            self._seen[identity] = self._fresh(experiment, values, seed, times, reduce)
        return self._seen[identity]

    def with_wall_time(
        self,
        experiment: Experiment,
        values: dict[str, Any],
        seed: int,
        times: Numbers,
        reduce: Callable[[Numbers, Settings], Numbers],
    ) -> Numbers | None:
        """As `measure`, and last the time (h) at which the tumour met a wall, or NaN."""
        return self._fresh(experiment, values, seed, times, reduce, wall=True)

    def _fresh(
        self,
        experiment: Experiment,
        values: dict[str, Any],
        seed: int,
        times: Numbers,
        reduce: Any,
        wall: bool = False,
    ) -> Numbers | None:
        def key() -> str:
            return "run " + key_of(
                [experiment.name, values, seed, times.tolist(), *["wall"] * wall]
            )

        self.runs, start = self.runs + 1, time.perf_counter()
        if self._known and (found := self._known.get(key())) is not None:
            return np.array(found)
        try:
            settings, simulation = self._starts.of(experiment, values, seed)
            measured: Numbers = reduce(self._totals(settings, simulation, times), settings)
            if wall:
                measured = np.append(measured, simulation.engine.milestones()[1])
        except (InputError, RunError, ArithmeticError) as error:
            self.failed, self.reason = self.failed + 1, self.reason or str(error)
            return None
        if time.perf_counter() - start > _WORTH_LOGGING:
            self._log.add(key(), measured.tolist())
            turn.note("progress")
        return measured
