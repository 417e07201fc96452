"""An engine under its treatment protocol, and the choice of engine."""

import importlib
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from viro_hpc.engines import cache
from viro_hpc.job.faults import State
from viro_hpc.job.grid import Grid, grid_of
from viro_hpc.job.numerics import Kernels, kernels_for
from viro_hpc.job.protocol import Injection
from viro_hpc.job.schedule import events_of, first_values
from viro_hpc.job.settings import Settings
from viro_hpc.model.arithmetic import evaluate
from viro_hpc.model.expressions import total_of
from viro_hpc.model.system import Values

Series = NDArray[np.float64]


class Engine(Protocol):
    """A model's state. Times are in hours."""

    @property
    def time(self) -> float:
        """The end of the last step taken."""

    @property
    def empty(self) -> bool:
        """Whether nothing is left, and nothing can come by itself."""

    def advance(self, times: Series, next_event: float, most_steps: int) -> Series:
        """Move through some times, and give for each that is reached the total of each density.

        The path must not depend on `times` or `most_steps`; a step may end early at `next_event`.
        """

    def start_of_step(self, time: float) -> float:
        """The first moment from `time` on at which a dose or a change can take effect."""

    def set_values(self, values: Values) -> None:
        """Use these from now on."""

    def inject(self, dose: Injection) -> None:
        """Add one dose now."""

    def densities(self) -> Iterator[NDArray[np.float64]]:
        """The system's densities (per mm^d) at the time last reached, in the grid's shape."""

    def milestones(self) -> tuple[float, float]:
        """When the tumour died out, and when it met a wall; NaN for never."""

    def state(self) -> dict[str, NDArray[Any]]:
        """Each density by its name, and all else under run/. They may be views of the state."""

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        """Go on from a saved state of the same settings."""


def _engine(kernels: Kernels) -> Any:
    # Imported here, so that a job pays only for the engines that it uses.
    return importlib.import_module(f"viro_hpc.engines.{kernels.engine}.engine")


def _digest(kernels: Kernels) -> str:
    return str(_engine(kernels).kernel_for(kernels).args[0].digest)


def is_cached(kernels: Kernels) -> bool:
    return cache.is_cached(_digest(kernels))


def state_shapes(kernels: Kernels, grid: Grid) -> dict[str, tuple[str, tuple[int, ...]]]:
    """The type and shape of each array of a simulation's state."""
    return {**_engine(kernels).state_shapes(kernels, grid), "run/events_applied": ("<i8", ())}


_loaded: set[Kernels] = set()


def load_kernels(kernels: Kernels, announce: Callable[[str], None]) -> None:
    """Compile a kernel, or load it from the cache."""
    if kernels not in _loaded:
        what = "agents" if kernels.engine == "abm" else "continuum"
        form = f"{what}, {kernels.movement}, {kernels.virus} virus"
        message = f"Compiling the model ({form}); later starts reuse it."
        with cache.compiling(_digest(kernels), lambda: announce(message)):
            _engine(kernels).load(kernels)
        _loaded.add(kernels)


class Simulation:
    """One run. What it shows at a time includes the doses and changes of that time."""

    def __init__(self, settings: Settings, seed: int, threads: int = 1) -> None:
        kernels, self._system, self._grid = (
            kernels_for(settings),
            settings.system,
            grid_of(settings),
        )
        self.threads = min(threads, self._grid.shape[0]) if kernels.space else 1
        self.engine: Engine = _engine(kernels).start(settings, kernels, seed, self.threads)
        self._schedule(settings)

    def start_again(self, settings: Settings, moved: bool) -> None:
        """For a continuum: begin anew in the same memory, with other values of the same kind."""
        self.engine.start_again(settings, moved)  # type: ignore[attr-defined]
        self._schedule(settings)
        self.engine.set_values(self._values)

    def _schedule(self, settings: Settings) -> None:
        self._events, self._values = events_of(settings), first_values(settings)
        self._times = [self.engine.start_of_step(event.time) for event in self._events]
        self._times.append(math.inf)
        self._applied, self._time = 0, 0.0

    def advance(self, times: Series, most_steps: int) -> Series:
        """Do a bounded amount of work through some times (h). Gives a result's totals at those
        that were reached."""
        next_event, system = self._times[self._applied], self._system
        times = times[: 1 if system.steady and system.steady_total is None else most_steps]
        if next_event <= times[-1] * (1 + 1e-13):
            times = times[times * (1 + 1e-13) < next_event]
        if times.size:
            totals = self.engine.advance(times, next_event, most_steps)
            return self._reported(totals, times[: len(totals)])
        if len(self.engine.advance(np.array([next_event]), next_event, most_steps)):
            action = self._events[self._applied].action
            self.engine.inject(action) if isinstance(action, Injection) else self._use(action)
            self._applied += 1
        return np.empty((0, len(system.model.totals)))

    def _use(self, values: Values) -> None:
        self._values = values
        self.engine.set_values(values)

    def _steady_virus(self) -> NDArray[np.float64]:
        densities = dict(zip(self._system.densities, self.engine.densities(), strict=True))
        state = State(self._system, self._values, self._grid, densities, self._time)
        return state.map_of(self._system.steady or 0.0)

    def _reported(self, series: Series, times: Series) -> Series:
        system, self._time = self._system, float(times[-1]) if times.size else self._time
        if len(system.cells) == 2 and system.steady is None:
            return series
        totals = dict(zip(system.densities, series.T, strict=True))
        if system.steady_total is not None:
            known = {total_of(name): total for name, total in totals.items()}
            steady = evaluate(system.steady_total, {**self._values, **known, "t": times})
            totals["v"] = np.broadcast_to(steady, times.shape)
        elif system.steady is not None:
            sums = [math.fsum((self._steady_virus() * self._grid.sizes).ravel()) for _ in times]
            totals["v"] = np.array(sums)
        return np.stack(system.reported(totals), axis=1)

    def densities(self) -> Iterator[tuple[str, NDArray[np.float64]]]:
        """The densities of a result (per mm^d) by name, one at a time."""
        yield from zip(self._system.densities, self.engine.densities(), strict=True)
        if self._system.steady is not None:
            yield "v", self._steady_virus()

    @property
    def over(self) -> bool:
        """Whether nothing is left and nothing is still to come."""
        ends = self._system.steady is None or self._system.steady_total is not None
        return self._applied == len(self._events) and self.engine.empty and ends

    def state(self) -> dict[str, NDArray[Any]]:
        state = self.engine.state()
        state |= {n: state[n].reshape(self._grid.stored_shape) for n in self._system.densities}
        return state | {"run/events_applied": np.array(self._applied)}

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        self.engine.restore(state)
        self._applied = int(state["run/events_applied"])
        for event in self._events[: self._applied]:
            if not isinstance(event.action, Injection):
                self._use(event.action)
