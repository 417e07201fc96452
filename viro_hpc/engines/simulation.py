"""An engine under its treatment protocol, and the choice of engine."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from viro_hpc.engines import cache
from viro_hpc.job.grid import grid_of
from viro_hpc.job.initial import injected_density
from viro_hpc.job.numerics import kernels_for
from viro_hpc.job.schedule import Parameters, events_of
from viro_hpc.job.settings import Settings


class Engine(Protocol):
    """A model's state. Times are in hours."""

    @property
    def time(self) -> float:
        """The end of the last step taken."""

    @property
    def empty(self) -> bool:
        """Whether no cell and no virus is left."""

    def advance(self, until: float, next_event: float, most_steps: int) -> bool:
        """Move towards `until`, and say whether it was reached. The path must not depend on
        `until` or `most_steps`; a step may be cut short to end at `next_event`."""

    def start_of_step(self, time: float) -> float:
        """The first moment from `time` on at which a dose or a change can take effect."""

    def set_parameters(self, parameters: Parameters) -> None:
        """Use these from now on."""

    def add_virus(self, density: NDArray[np.float64]) -> None:
        """Add virions (per mm^d) at each site."""

    def totals(self) -> tuple[float, float, float]:
        """Uninfected cells, infected cells and virions at the time last reached."""

    def fields(self) -> NDArray[np.float64]:
        """Their densities (per mm^d), by row and column."""

    def milestones(self) -> tuple[float, float]:
        """When the tumour died out, and when it met a wall; NaN for never."""

    def state(self) -> dict[str, NDArray[Any]]:
        """All that `restore` needs. The arrays may be views of the living state."""

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        """Go on from a saved state of the same settings."""


def _engine(kernels: str, settings: Settings, seed: int) -> Engine:
    # Imported here, so that a job pays only for the engines that it uses.
    if kernels == "pde":
        from viro_hpc.engines.pde.engine import Continuum

        return Continuum(settings)
    from viro_hpc.engines.abm.engine import Agents

    return Agents(settings, seed, wide=kernels == "abm-64")


_loaded: set[str] = set()


def load_kernels(kernels: str, announce: Callable[[str], None]) -> None:
    """Compile a set of kernels, or load them from the cache, by taking one small step."""
    if kernels not in _loaded:
        with cache.compiling(kernels, announce):
            engine = _engine(kernels, Settings(geometry="well-mixed").resolved(), seed=0)
            engine.advance(0.02, math.inf, 1)
            engine.totals()
        _loaded.add(kernels)


class Simulation:
    """One run. What it shows at a time includes the doses and changes of that time."""

    def __init__(self, settings: Settings, seed: int) -> None:
        self.engine = _engine(kernels_for(settings), settings, seed)
        self._grid = grid_of(settings)
        self._events = events_of(settings)
        self._times = [self.engine.start_of_step(event.time) for event in self._events]
        self._times.append(math.inf)
        self._applied = 0

    def advance(self, until: float, most_steps: int) -> bool:
        """Do a bounded amount of work towards `until` (h), and say whether it was reached."""
        next_event = self._times[self._applied]
        if next_event > until * (1 + 1e-13):
            return self.engine.advance(until, next_event, most_steps)
        if self.engine.advance(next_event, next_event, most_steps):
            action = self._events[self._applied].action
            if isinstance(action, Parameters):
                self.engine.set_parameters(action)
            else:
                self.engine.add_virus(injected_density(action, self._grid))
            self._applied += 1
        return False

    @property
    def over(self) -> bool:
        """Whether nothing is left and nothing is still to come."""
        return self._applied == len(self._events) and self.engine.empty

    def state(self) -> dict[str, NDArray[Any]]:
        return {**self.engine.state(), "events_applied": np.array(self._applied)}

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        self.engine.restore(state)
        self._applied = int(state["events_applied"])
        for event in self._events[: self._applied]:
            if isinstance(event.action, Parameters):
                self.engine.set_parameters(event.action)
