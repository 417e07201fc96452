"""The start of a search's run. A continuum's can cost more than its steps, so it is used again.

That is safe for keys that no other setting follows from, and that only their bounds limit.
"""

from typing import TYPE_CHECKING, Any

from viro_hpc.driver.progress import say
from viro_hpc.errors import InputError, RunError
from viro_hpc.job import checks
from viro_hpc.job.grid import grid_of
from viro_hpc.job.numerics import kernels_for
from viro_hpc.job.plan import Experiment
from viro_hpc.job.settings import Settings

if TYPE_CHECKING:
    from viro_hpc.engines.simulation import Simulation

_OF_THE_START = frozenset({"K", "u_0", "V_0", "R_u"})
_MOST_KEPT_SITES = 5000


class Starts:
    def __init__(self, threads: int) -> None:
        self._threads, self._kept = threads, dict[Any, Any]()

    def _fresh(self, settings: Settings, seed: int) -> "Simulation":
        from viro_hpc.engines.simulation import Simulation, load_kernels

        checks.check(settings)
        load_kernels(kernels_for(settings), say)
        return Simulation(settings, seed, self._threads)

    def _template(self, experiment: Experiment, keys: tuple[str, ...]) -> Any:
        first = experiment.first
        plain = {*first.model.parameters, *_OF_THE_START}.issuperset(keys)
        small = grid_of(first).sites <= _MOST_KEPT_SITES
        if not (plain and small and first.engine == "pde" and first.dt is None):
            return None
        try:
            simulation = self._fresh(first, 0)
        except (InputError, RunError):  # the search's own values may yet do
            return None
        moved = not first.system.is_papers or not _OF_THE_START.isdisjoint(keys)
        return first, simulation, moved

    def of(
        self, experiment: Experiment, values: dict[str, Any], seed: int
    ) -> tuple[Settings, "Simulation"]:
        if (kind := (experiment.name, tuple(values))) not in self._kept:
            self._kept[kind] = self._template(experiment, kind[1])
        if self._kept[kind] is None:
            return (settings := experiment.settings_with(values)), self._fresh(settings, seed)
        first, simulation, moved = self._kept[kind]
        simulation.start_again(settings := first.model_copy(update=values), moved)
        return settings, simulation
