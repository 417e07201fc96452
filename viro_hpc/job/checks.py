"""What settings must satisfy together, and what in them could mislead."""

from functools import lru_cache

from viro_hpc.errors import InputError
from viro_hpc.job import limits
from viro_hpc.job.grid import SLACK, Grid, grid_of
from viro_hpc.job.numerics import check_time_step
from viro_hpc.job.protocol import Shape
from viro_hpc.job.schedule import phases_of
from viro_hpc.job.settings import Settings

_PLANE = 'Use geometry = "plane".'


def _check_grid(settings: Settings) -> None:
    if settings.geometry == "radial" and settings.engine == "abm":
        raise InputError(
            f'geometry = "radial" needs engine = "pde": agents lack symmetry. {_PLANE}'
        )
    grid = grid_of(settings)
    if grid.axes and grid.reach < 1:
        raise InputError(f"dx = {settings.dx:g} is more than L = {settings.L:g}. Lower dx.")
    limits.require(grid.sites, limits.SITES, "lattice sites", "Lower L or raise dx.")
    if settings.engine == "abm":
        fullest = max(phase.K for phase in phases_of(settings)) * grid.site_size
        cells = fullest * grid.sites * max(1, settings.u_0 + settings.i_0)
        limits.require(cells, limits.CELLS, "cells", 'Lower K, or use engine = "pde".')


def _check_output(settings: Settings) -> None:
    end = settings.t_end
    limits.require(end / settings.totals_every, limits.RECORDS, "records", "Raise totals_every.")
    if settings.fields_at and settings.fields_every:
        raise InputError("fields_at and fields_every are both set. Remove one.")
    if settings.fields_at and settings.fields_at[-1] > end:
        raise InputError(
            f"fields_at holds {settings.fields_at[-1]:g}, after t_end = {end:g}. "
            "Remove that time or raise t_end."
        )
    frames = end / settings.fields_every + 1 if settings.fields_every else len(settings.fields_at)
    cure = "Store fewer times: see fields_at and fields_every."
    limits.require(frames, limits.RECORDS, "frames", cure)
    stored = 3 * frames * grid_of(settings).sites
    limits.require(stored, limits.FIELD_VALUES, "stored densities a run", cure)


def _check_seeds(settings: Settings) -> None:
    if settings.tcp_precision is None or settings.engine == "pde":
        return
    if not isinstance(settings.seeds, int):
        raise InputError("tcp_precision adds seeds in order, so seeds must be a count, not a list.")
    if settings.max_seeds < settings.seeds:
        raise InputError(f"max_seeds = {settings.max_seeds} is less than seeds. Raise it.")


def _check_centre(centre: tuple[float, float], settings: Settings, what: str) -> None:
    place = f"{what} at ({centre[0]:g}, {centre[1]:g})"
    if any(centre) and settings.geometry in ("radial", "well-mixed"):
        raise InputError(
            f"{place} is off-centre, which the {settings.geometry} geometry cannot show. {_PLANE}"
        )
    if centre[1] and settings.geometry == "line":
        raise InputError(f"{place} lies off the line. Give it y = 0. Or else: {_PLANE}")
    if max(map(abs, centre)) > settings.L:
        raise InputError(f"{place} lies outside the domain. Move it, or raise L = {settings.L:g}.")


@lru_cache(maxsize=256)
def _covers_a_site(grid: Grid, shape: Shape) -> bool:
    return bool(grid.covered(shape).any())


def _check_protocol(settings: Settings) -> None:
    doses = sum(dose.count for dose in settings.injection)
    limits.require(doses, limits.PROTOCOL_ENTRIES, "doses", "Lower the count.")
    for dose in settings.injection:
        if settings.virus == "quasi-steady":
            raise InputError(
                'an injection adds free virus, which virus = "quasi-steady" does not have. '
                'Use virus = "explicit", or start with infected cells: see R_i.'
            )
        _check_centre(dose.centre, settings, "the injection")
    for shape in settings.shape:
        if settings.geometry == "well-mixed" or (
            settings.geometry != "plane" and shape.kind != "disc"
        ):
            raise InputError(
                f"the {settings.geometry} geometry cannot show a {shape.kind}. {_PLANE}"
            )
        _check_centre(shape.centre, settings, f"the {shape.kind}")
        if not _covers_a_site(grid_of(settings), shape):
            raise InputError(f"the {shape.kind} covers no site. Enlarge it or lower dx.")


def check(settings: Settings) -> None:
    """Refuse resolved settings that cannot be run."""
    _check_grid(settings)
    _check_output(settings)
    _check_seeds(settings)
    _check_protocol(settings)
    check_time_step(settings)


def cautions(settings: Settings) -> dict[str, str]:
    """What can be run but would mislead, by the key at fault."""
    found, grid = {}, grid_of(settings)
    radii = {"R_u": settings.R_u * (not settings.shape), "R_i": settings.R_i}
    radii["R_v"] = settings.R_v * (settings.virus == "explicit" and settings.V_0 > 0)
    radii["An injection's radius"] = min((dose.radius for dose in settings.injection), default=0)
    lengths = (
        size for shape in settings.shape for size in (shape.radius, shape.radius_x, shape.radius_y)
    )
    radii["A shape's radius"] = min(filter(None, lengths), default=0)
    for key, radius in radii.items():
        if grid.axes and 0 < radius * SLACK < settings.dx:
            found[key] = (
                f"{key} = {radius:g} mm is below the grid's resolution, dx = {settings.dx:g} mm, "
                "so the grid decides what it covers. Lower dx."
            )
    if settings.engine == "abm":
        for key, fraction in (("u_0", settings.u_0), ("i_0", settings.i_0)):
            if 0 < fraction * settings.K * grid.site_size < 0.5:
                found[key] = f"{key} = {fraction:g} rounds to no cell a site. Raise it, K or dx."
    if any(dose.times()[-1] > settings.t_end for dose in settings.injection):
        found["injection"] = f"A dose comes after t_end = {settings.t_end:g} h and is never given."
    if any(change.time > settings.t_end for change in settings.change):
        found["change"] = f"A change comes after t_end = {settings.t_end:g} h and has no effect."
    return found
