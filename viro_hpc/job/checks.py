"""What settings must satisfy together, and what in them could mislead."""

from functools import lru_cache

from viro_hpc.errors import InputError, RunError, brief, require, suggestion
from viro_hpc.job import limits
from viro_hpc.job.grid import ROUND, SLACK, Grid, grid_of
from viro_hpc.job.initial import extent_of, initial_densities, whole_cells
from viro_hpc.job.numerics import check_time_step, start_of
from viro_hpc.job.protocol import Shape
from viro_hpc.job.schedule import phases_of
from viro_hpc.job.settings import Settings
from viro_hpc.model.declaration import DIMENSIONS
from viro_hpc.model.expressions import names_in


def _lattice(settings: Settings) -> str:
    return f'Use geometry = "{"space" if settings.geometry == "spherical" else "plane"}".'


def _check_grid(settings: Settings) -> None:
    if settings.geometry in ROUND and settings.engine == "abm":
        raise InputError(
            f'geometry = "{settings.geometry}" needs engine = "pde": agents lack symmetry. '
            + _lattice(settings)
        )
    grid = grid_of(settings)
    if grid.axes and grid.reach < 1:
        raise InputError(f"dx = {settings.dx:g} is more than L = {settings.L:g}. Lower dx.")
    require(grid.sites, limits.SITES, "lattice sites", "Lower L or raise dx.")
    if settings.engine == "abm":
        fullest = max(phase["K"] for phase in phases_of(settings)) * grid.site_size
        cells = fullest * grid.sites * max(1, settings.u_0 + settings.i_0)
        require(cells, limits.CELLS, "cells", 'Lower K, or use engine = "pde".')


def _check_output(settings: Settings) -> None:
    end = settings.t_end
    require(end / settings.totals_every, limits.RECORDS, "records", "Raise totals_every.")
    if settings.fields_at and settings.fields_every:
        raise InputError("fields_at and fields_every are both set. Remove one.")
    if settings.fields_at and settings.fields_at[-1] > end:
        raise InputError(
            f"fields_at holds {settings.fields_at[-1]:g}, after t_end = {end:g}. "
            "Remove that time or raise t_end."
        )
    frames = end / settings.fields_every + 1 if settings.fields_every else len(settings.fields_at)
    cure = "Store fewer times: see fields_at and fields_every."
    require(frames, limits.RECORDS, "frames", cure)
    stored = len(settings.model.densities) * frames * grid_of(settings).sites
    require(stored, limits.FIELD_VALUES, "stored densities a run", cure)


def _check_seeds(settings: Settings) -> None:
    if settings.tcp_precision is None or settings.engine == "pde":
        return
    if not isinstance(settings.seeds, int):
        raise InputError("tcp_precision adds seeds in order, so seeds must be a count, not a list.")
    if settings.max_seeds < settings.seeds:
        raise InputError(f"max_seeds = {settings.max_seeds} is less than seeds. Raise it.")


def _check_centre(centre: tuple[float, ...], settings: Settings, what: str) -> None:
    place = f"{what} at ({', '.join(f'{part:g}' for part in centre)})"
    if any(centre) and settings.geometry in (*ROUND, "well-mixed"):
        raise InputError(
            f"{place} is off-centre, which the {settings.geometry} geometry cannot show. "
            + _lattice(settings)
        )
    if centre[1] and settings.geometry == "line":
        raise InputError(f"{place} lies off the line. Give it y = 0. Or else: {_lattice(settings)}")
    if any(centre[2:]) and settings.geometry != "space":
        raise InputError(f'{place} has a z. Leave that out, or use geometry = "space".')
    if max(map(abs, centre)) > settings.L:
        raise InputError(f"{place} lies outside the domain. Move it, or raise L = {settings.L:g}.")


@lru_cache(maxsize=256)
def _covers_a_site(grid: Grid, shape: Shape) -> bool:
    return bool(grid.covered(shape).any())


def _check_protocol(settings: Settings) -> None:
    doses = sum(dose.count for dose in settings.injection)
    require(doses, limits.PROTOCOL_ENTRIES, "doses", "Lower the count.")
    for dose in settings.injection:
        if dose.target not in settings.model.densities:
            hint = suggestion(dose.target, settings.model.densities)
            raise InputError(
                f"an injection is of {brief(dose.target)}, which the model lacks. {hint}"
            )
        if dose.target not in settings.system.densities:
            raise InputError(
                'an injection adds free virus, which virus = "quasi-steady" does not have. '
                'Use virus = "explicit", or start with infected cells: see R_i.'
            )
        _check_centre(dose.centre, settings, "the injection")
    for shape in settings.shape:
        _check_shape(shape, settings)


def _check_shape(shape: Shape, settings: Settings) -> None:
    geometry, solid = settings.geometry, DIMENSIONS[settings.geometry] == 3
    what: str = "ball" if shape.is_round and (solid or shape.is_solid) else shape.kind
    if shape.is_solid and not shape.is_round:
        what = "stack" if shape.mask else "ellipsoid"
    if shape.is_solid and not solid:
        raise InputError(f'the {geometry} geometry cannot show the {what}. Use geometry = "space".')
    if geometry == "well-mixed" or not (shape.is_round or geometry in ("plane", "space")):
        raise InputError(f"the {geometry} geometry cannot show the {what}. {_lattice(settings)}")
    if solid and not (shape.is_solid or shape.is_round):
        cure = "Give a stack or a NIfTI file" if shape.mask else "Give it a radius_z"
        raise InputError(f"the {what} is flat, but space has three dimensions. {cure}.")
    _check_centre(shape.centre, settings, f"the {what}")
    if not _covers_a_site(grid_of(settings).near(extent_of(shape))[0], shape):
        cure = " If its tumour lies off its centre, set crop = true." * bool(shape.mask)
        raise InputError(f"the {what} covers no site. Enlarge it or lower dx.{cure}")


def _check_model(settings: Settings) -> None:
    system = settings.system
    if settings.draws == "original" and (not system.is_papers or settings.geometry == "space"):
        raise InputError(
            'draws = "original" is for the paper\'s model outside space. Leave it out.'
        )
    if system.is_papers:
        return
    used = system.names.union(*(names_in(each.initial) for each in system.populations))
    if "dt" in used and settings.dt is None:
        raise InputError("the model uses dt, but the continuum chooses its own. Set dt.")
    if settings.geometry in ROUND and (names := used & {"x", "y", "z"}):
        raise InputError(
            f"the model uses {min(names)}, which the {settings.geometry} geometry cannot show. "
            f"Use r in the model. Or else: {_lattice(settings)}"
        )


def check(settings: Settings) -> None:
    """Refuse resolved settings that cannot be run."""
    _check_grid(settings)
    _check_model(settings)
    _check_output(settings)
    _check_seeds(settings)
    _check_protocol(settings)
    check_time_step(settings)


def cautions(settings: Settings) -> dict[str, str]:
    """What can be run but would mislead, by the key at fault."""
    found, grid = {}, grid_of(settings)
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
