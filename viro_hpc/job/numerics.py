"""Whether a time step suits a model, and which compiled kernels the model needs."""

import contextlib
import functools
import math
from typing import NamedTuple

from viro_hpc.errors import InputError, RunError, require
from viro_hpc.job import initial, limits
from viro_hpc.job.faults import State
from viro_hpc.job.grid import SLACK, Grid, grid_of
from viro_hpc.job.protocol import Injection
from viro_hpc.job.schedule import phases_of, smaller_step
from viro_hpc.job.settings import Settings
from viro_hpc.model.algebra import is_polynomial
from viro_hpc.model.arithmetic import Function, function_of
from viro_hpc.model.declaration import Model
from viro_hpc.model.expressions import Expression, apply, mentions, plus, sum_of, times, without
from viro_hpc.model.system import System, Values, system_of

# A continuum step is this many times as long as the Euler steps that it is made of.
EULER_STEPS = 6
_LEAST_STEP = 1e-4  # h, of those that are chosen for a dose
_COUPLING = "grid.coupling"


class TooFast(InputError):
    """A rule of a model file is too fast for dt. In a sweep, only that point's runs fail."""


class Kernels(NamedTuple):
    """All that decides the compiled code of a run. Values do so only through `wide`."""

    engine: str
    model: Model
    movement: str
    virus: str
    space: bool
    draws: str | None
    wide: bool

    @property
    def system(self) -> System:
        return system_of(self.model, self.movement, self.virus)


@functools.lru_cache(maxsize=1024)
def _peak_of_one(centre: tuple[float, ...], radius: float, grid: Grid) -> float:
    unit = Injection(centre=centre, radius=radius, dose=1.0)
    return float(initial.injected_density(unit, grid.near(initial.reach_of(unit))[0]).max())


def _peak(dose: Injection, grid: Grid) -> float:
    """The density that a dose adds."""
    if dose.density is not None or not dose.dose:
        return dose.density or 0.0
    if dose.everywhere:
        return dose.dose / (float(grid.sizes.sum()) * grid.sites / grid.sizes.size)
    return dose.dose * _peak_of_one(dose.centre, dose.radius, grid)


def _needs_64_bits(settings: Settings) -> bool:
    """Where 32 cannot count a site's cells, or resolve what a field loses in a step."""
    grid, phases, system = grid_of(settings), phases_of(settings), settings.system
    fullest = max(phase["K"] for phase in phases) * grid.site_size
    fullest *= max(1, settings.u_0 + settings.i_0)
    for dose in settings.injection:
        if system.model.is_cell(dose.target):
            fullest = max(fullest, _peak(dose, grid) * grid.site_size * dose.doses)
    decays = (system.decay(field, phase) for field in system.fields for phase in phases)
    return fullest > 1e7 or not all(decay * (settings.dt or 0) >= 1e-4 for decay in decays)


def kernels_for(settings: Settings) -> Kernels:
    s, agents = settings, settings.engine == "abm"
    draws, wide = (s.draws, _needs_64_bits(s)) if agents else (None, False)
    return Kernels(s.engine, s.model, s.movement, s.virus, s.geometry == "space", draws, wide)


class _Rates(NamedTuple):
    """Rates (1/h) that follow from the settings, by the name of the cell or field."""

    fields: dict[str, Function]  # at which a trace of it leaves a site
    alone: dict[str, Function]  # at which it acts with nothing around
    crowded: dict[str, Function]  # with all else around, leaving out what is not a polynomial


@functools.lru_cache(maxsize=64)
def _rates(system: System) -> _Rates:
    local = {*system.densities, "rho"}

    def plain(expression: Expression) -> Expression:
        fixed = not mentions(expression, system.varying - local)
        return expression if fixed and is_polynomial(expression, local) else 0.0

    def bare(expression: Expression) -> Expression:
        return without(plain(expression), local)

    found = _Rates({}, {}, {})
    for field in system.fields:
        spread = 0.0 if mentions(field.diffusion, system.varying) else field.diffusion
        decay = system.decays[field.name] if plain(field.change) else 0.0
        found.fields[field.name] = function_of(plus(times(_COUPLING, spread), decay))
    for cell in system.cells:
        moves, rules = cell.movement, system.rules_of(cell.name)
        hops = times(_COUPLING, plus(bare(moves.motility), bare(moves.pressure)))
        alone = sum_of([hops, *(apply("abs", bare(rule.rate)) for rule in rules)])
        rest = [times(hops, apply("/", "rho", "K")), *(apply("abs", plain(r.rate)) for r in rules)]
        found.alone[cell.name] = function_of(alone)
        found.crowded[cell.name] = function_of(sum_of([alone, *rest]))
    return found


def _greatest(rates: dict[str, Function], phases: list[Values], grid: Grid) -> tuple[float, str]:
    """What is not finite is left for the run to report."""
    knowns = [{**phase, _COUPLING: grid.coupling} for phase in phases]
    found = ((float(rate(known)), name) for name, rate in rates.items() for known in knowns)
    return max((each for each in found if math.isfinite(each[0])), default=(0.0, ""))


def _densest_start(settings: Settings, grid: Grid, phase: Values) -> Values:
    """A state at least as dense as the paper's model is anywhere at the start."""
    cells = (1 + settings.u_0 + settings.i_0) * phase["K"] + 1 / grid.site_size
    virus = settings.V_0 + sum(_peak(dose, grid) for dose in settings.injection if dose.time == 0)
    others = dict.fromkeys(settings.system.densities, 0.0)
    return {**phase, **others, "u": cells, "i": cells, "rho": cells, "v": virus}


def start_of(settings: Settings, time: float = 0.0) -> State:
    """The state that the first step sees, had it the doses of a time."""
    doses = [dose for dose in settings.injection if time in dose.times()]
    grid, _, given = initial.initial_densities(
        settings, max(map(initial.reach_of, doses), default=0)
    )
    densities = dict(given)
    for cell in settings.system.cells if settings.engine == "abm" else ():
        densities[cell.name] = initial.whole_cells(given[cell.name], grid) / grid.site_size
    for dose in doses:
        densities[dose.target] = densities[dose.target] + initial.injected_density(dose, grid)
    return State(settings.system, phases_of(settings)[0], grid, densities, 0.0)


def with_room_for_doses(settings: Settings) -> Settings:
    """For agents whose dt was not given: a shorter one, if the usual cannot take some dose."""
    grid, phase, dt = grid_of(settings), phases_of(settings)[0], settings.dt or 0.0
    known = {"v", *settings.system.densities}
    if grid.sites > limits.SITES or not all(each.target in known for each in settings.injection):
        return settings
    if sum(each.doses for each in settings.injection) > limits.PROTOCOL_ENTRIES:
        return settings
    densest = dict(_densest_start(settings, grid, phase)) | {"v": settings.V_0}
    for dose in settings.injection:
        densest[dose.target] += _peak(dose, grid)
    if dt * _greatest(_rates(settings.system).crowded, [densest], grid)[0] <= 1:
        return settings
    with contextlib.suppress(RunError, KeyError):
        times = sorted(
            {0.0, *(each.time for each in settings.injection if each.time <= settings.t_end)}
        )
        rate = max(start_of(settings, time).fastest()[0] for time in times[:50])
        bare = start_of(settings.model_copy(update={"injection": (), "V_0": 0.0})).fastest()[0]
        if dt * bare <= 1 < dt * rate / SLACK < dt / _LEAST_STEP:
            # Room for what is left of earlier doses.
            room = 2 if sum(each.doses for each in settings.injection) > 1 else 1.1
            return settings.model_copy(update={"dt": smaller_step(1 / (room * rate))})
    return settings


def check_time_step(settings: Settings) -> None:
    """Refuse a step that is known beforehand to be too long, or to need too many."""
    grid, phases, dt, system = grid_of(settings), phases_of(settings), settings.dt, settings.system
    rates, longest = _rates(system), EULER_STEPS if settings.engine == "pde" else 1
    (fields, field), (cells, cell) = (_greatest(each, phases, grid) for each in rates[:2])
    steps = settings.t_end * (1 / dt if dt else max(1, fields / longest, cells / longest))
    require(steps, limits.STEPS, "time steps", "Lower t_end, or raise dt or dx.")
    if dt is None:
        return
    cause = f"the rules and movement of {cell}"
    crowded = _greatest(rates.crowded, [_densest_start(settings, grid, phases[0])], grid)[0]
    if dt * max(fields, crowded, cells) > longest:
        with contextlib.suppress(RunError):
            rate, chief, _ = start_of(settings).fastest()
            if cells * (1 - 1e-9) <= rate < math.inf:
                cells, cause = max(rate, cells), chief
    if dt * max(fields, cells) <= longest * SLACK:
        return
    cure = f"Use dt = {smaller_step(longest / max(fields, cells)):g} or less."
    if fields > cells:
        problem = f"the {system.model.meanings[field]} step unstable. {cure}"
    else:
        problem = f"a cell's probabilities sum to {dt * cells:.3g}, past 1"
        problem = "the step unstable" if settings.engine == "pde" else problem
        problem += f". {cure} The chief cause is {cause}."
    alone = not system.is_papers and dt * fields <= longest * SLACK
    raise (TooFast if alone else InputError)(f"dt = {dt:g} makes {problem}")
