"""What in a job can be run, but would mislead."""

import functools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from viro_hpc.errors import RunError
from viro_hpc.job.grid import ROUND, SLACK, Grid, grid_of
from viro_hpc.job.initial import extent_of, initial_densities, whole_cells
from viro_hpc.job.numerics import start_of
from viro_hpc.job.protocol import Shape
from viro_hpc.job.settings import DECLARED, Settings
from viro_hpc.model.expressions import names_in
from viro_hpc.model.names import is_control
from viro_hpc.model.system import System

if TYPE_CHECKING:
    from viro_hpc.job.plan import Experiment

_OF_THE_VIRUS = {"q", "q_v", "alpha", "beta", "beta_tilde", "D_v"}
_OF_THE_START = ("R_u", "R_v", "R_i", "V_0", "i_0", "L", "dx")


@functools.lru_cache(maxsize=256)
def _meets_a_wall(grid: Grid, shape: Shape) -> bool:
    covered = np.broadcast_to(grid.covered(shape), grid.shape)
    ends = [-1] if grid.geometry in ROUND else [0, -1]
    return any(covered.take(ends, -axis).any() for axis in range(1, grid.axes + 1))


def _about_size(settings: Settings, grid: Grid) -> dict[str, str]:
    wall, cure = settings.L * SLACK, 'Lengths are in mm, unless given as in "800 um". Or raise L.'
    beyond = [f"R_u = {settings.R_u:g} mm"] * (settings.R_u > wall and not settings.shape)
    beyond += ["a shape" for e in settings.shape if extent_of(e) > wall and _meets_a_wall(grid, e)]
    if grid.axes and beyond:
        return {
            "L": f"With {beyond[0]} the tumour passes the walls at L = {settings.L:g} mm. {cure}"
        }
    return {}


def cautions_of(settings: Settings) -> dict[str, str]:
    """What can be run but would mislead, by the key at fault."""
    found = _about_size(settings, grid := grid_of(settings))
    for key, fraction in (("u_0", settings.u_0), ("i_0", settings.i_0)):
        if fraction > 2:
            found[key] = (
                f"{key} = {fraction:g} is far above 1. It is a fraction of K, not a density."
            )
    radii = {"R_u": settings.R_u * (not settings.shape), "R_i": settings.R_i}
    radii["R_v"] = settings.R_v * (settings.virus == "explicit" and settings.V_0 > 0)
    radii["An injection's radius"] = min(
        (dose.radius for dose in settings.injection if not dose.everywhere), default=0
    )
    lengths = (size for shape in settings.shape if not shape.mask for size in shape.half_widths)
    radii["A shape's radius"] = min(lengths, default=0)
    for key, radius in radii.items():
        if grid.axes and settings.geometry != "spherical" and 0 < radius * SLACK < settings.dx:
            found[key] = (
                f"{key} = {radius:g} mm is below the grid's resolution, dx = {settings.dx:g} mm, "
                "so the grid decides what it covers. Lower dx."
            )
    if settings.engine == "abm":
        for key, fraction in (("u_0", settings.u_0), ("i_0", settings.i_0)):
            if 0 < fraction * settings.parameters["K"] * grid.site_size < 0.5:
                found[key] = f"{key} = {fraction:g} rounds to no cell a site. Raise it, K or dx."
    if any(dose.times()[-1] > settings.t_end for dose in settings.injection):
        found["injection"] = f"A dose comes after t_end = {settings.t_end:g} h and is never given."
    if any(change.time > settings.t_end for change in settings.change):
        found["change"] = f"A change comes after t_end = {settings.t_end:g} h and has no effect."
    return found


def cautions_at_start(settings: Settings) -> dict[str, str]:
    """What a model file's expressions make of the first state. Too slow for every point."""
    found = {}
    try:
        grid, _, densities = initial_densities(settings)
        for cell in settings.system.cells if settings.engine == "abm" else ():
            wanted = float(densities[cell.name].sum()) * grid.site_size
            whole = int(whole_cells(densities[cell.name], grid).sum())
            if cell.initial != cell.name and abs(whole - wanted) > 0.02 * wanted + 0.5:
                found[cell.name] = (
                    f"The initial density of {cell.name} makes {wanted:,.0f} cells, but {whole:,} "
                    "once each site is rounded. Raise it or dx, or give the cells by [[injection]]."
                )
        reason = start_of(settings).bad_value()
    except RunError as error:
        reason = str(error)
    return found | ({"start": f"A run will fail: {reason}"} if reason else {})


@functools.lru_cache(maxsize=64)
def _names(system: System, mixed: bool) -> frozenset[str]:
    moving = ("the motility", "the pull", "the diffusion") if mixed else ()
    every = [each for what, each in system.expressions() if not what.startswith(moving)]
    every += [each.initial for each in system.populations] + [system.steady or 0.0]
    return frozenset({"K"}.union(*map(names_in, every)))


def used_keys(settings: Settings) -> set[str]:
    """Those of the parameters, and of the start's and grid's settings, that affect a run."""
    system, mixed = settings.system, settings.geometry == "well-mixed"
    used, explicit = set(_names(system, mixed)), settings.virus == "explicit"
    if settings.parameters["beta_tilde"] is not None and "beta" in used:
        used = used - {"beta"} | {"beta_tilde", "alpha", "q", "q_v"}
    elif settings.parameters["beta_tilde"] is None and "beta_tilde" in used:
        used |= {"beta", "alpha", "q", "q_v"}
    free, infected = explicit and settings.V_0 * settings.R_v > 0, settings.i_0 * settings.R_i > 0
    if system.is_papers and not (free or infected or settings.injection):
        used -= _OF_THE_VIRUS
    counts = {"R_u": not settings.shape, "R_v": settings.V_0 or not explicit, "R_i": settings.i_0}
    if mixed:  # only whether a radius is 0
        counts = {key: not getattr(settings, key) for key in counts}
    counts |= {
        "V_0": explicit and (settings.R_v or not settings.V_0),
        "L": not mixed,
        "dx": not mixed,
    }
    counts |= {"i_0": settings.R_i or not settings.i_0}
    return used | {key for key, does in counts.items() if does}


def _why_unused(key: str, first: Settings) -> str:
    if first.geometry == "well-mixed" and key[:2] in ("D_", "R_", "L", "dx"):
        return "in the well-mixed geometry"
    if key in ("D_U", "D_P"):
        return f'with movement = "{first.movement}"'
    if key == "beta" and first.parameters["beta_tilde"] is not None:
        return "while beta_tilde is set"
    if key in ("D_v", "V_0") and first.virus != "explicit":
        return "with a quasi-steady virus"
    if key in _OF_THE_VIRUS and first.system.is_papers:
        return "as there is no virus"
    return "beside a [[shape]]" if key == "R_u" else "with these rules and settings"


def _unused(experiments: Sequence["Experiment"], free: set[str]) -> Iterator[str]:
    """A key that the arms share may well be idle in some of them."""
    given: dict[str, Settings] = {}
    used = set().union(*(each.survey.used for each in experiments))
    for experiment in experiments:
        first = experiment.first
        usual = Settings.model_validate(
            {k: first.by_name()[k] for k in DECLARED if k not in _OF_THE_START}
        ).resolved()
        changed = [key for change in first.change for key in change.values]
        for key in (*experiment.model.parameters, *_OF_THE_START):
            is_set = key in experiment.values and first.by_name()[key] != usual.by_name()[key]
            if key not in used and (is_set or key in (*experiment.swept, *changed, *free)):
                given.setdefault(key, first)
    return (f"{key} does nothing {_why_unused(key, first)}." for key, first in given.items())


def _unasked_virus(experiments: Sequence["Experiment"], free: set[str]) -> Iterator[str]:
    injected = any(dose.target == "v" for each in experiments for dose in each.first.injection)
    for experiment in experiments:
        first, said = experiment.first, {*experiment.values, *experiment.swept, *free}
        arm = f"{experiment.name}: " * (len(experiments) > 1)
        if first.virus != "explicit":
            if is_control(experiment.name) and first.i_0 * first.R_i and "i_0" not in said:
                yield f"{arm}it starts with infected cells. For an untreated arm, set i_0 = 0."
        elif "V_0" not in said and (
            is_control(experiment.name) or (injected and "R_v" not in said)
        ):
            grid = grid_of(first).near(first.R_v)[0]
            if virions := float((grid.ball(first.R_v) * grid.sizes).sum()) * first.V_0:
                yield (
                    f"{arm}the default V_0 puts {virions:.3g} virions in the tumour at the start. "
                    "Set V_0 = 0 for no virus but the injections, or set V_0 to keep them."
                )


def _one_seed_for_all(experiments: Sequence["Experiment"], free: set[str]) -> Iterator[str]:
    """A search gives each patient its own seeds, and a design for indices is no cohort."""
    for each in () if free else experiments:
        design = each.axes[-1].design if each.axes and each.shape[-1] > 1 else None
        cohort = design and design.get("method") not in ("sobol-indices", "morris")
        if cohort and each.stochastic and each.seeds.size == 1 and not each.has_own_seeds:
            yield (
                "all patients run on one seed and share its luck, so a trial's intervals can be "
                "far too narrow. Set own_seeds = true in [sample]."
            )
            return


def cautions_about_arms(experiments: Sequence["Experiment"], free: set[str]) -> list[str]:
    """What only the whole job shows. `free` are the keys that a search varies."""
    checks = _unasked_virus, _unused, _one_seed_for_all
    return [caution for check in checks for caution in check(experiments, free)]
