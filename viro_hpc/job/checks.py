"""What settings must satisfy together, and what in them could mislead."""

from functools import lru_cache

from viro_hpc.errors import InputError, brief, require, suggestion
from viro_hpc.job import limits
from viro_hpc.job.grid import ROUND, Grid, grid_of
from viro_hpc.job.initial import extent_of
from viro_hpc.job.numerics import check_time_step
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
    doses = sum(dose.doses for dose in settings.injection)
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
    try:
        check_time_step(settings)
    except InputError:
        for key in ("u_0", "i_0"):
            if (value := getattr(settings, key)) > 2:
                raise InputError(
                    f"{key} = {value:g} is a fraction of K, not a density. For a density of "
                    f"{value:g}, use {key} = {value / settings.parameters['K']:g}."
                ) from None
        raise
