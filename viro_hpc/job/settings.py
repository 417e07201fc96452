"""Every setting, declared once. Validation, sweeps, metadata and the reference come from here."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from viro_hpc.job import limits
from viro_hpc.job.protocol import Change, Injection, Shape
from viro_hpc.job.values import Amount, Count, Positive, Record, Word, number, plain, whole, word


def _setting(table: str, default: Any, unit: str, meaning: str, shown: str = "") -> Any:
    """`shown` describes a default that follows from other settings."""
    return Field(
        default,
        description=meaning,
        json_schema_extra={"table": table, "unit": unit, "shown": shown},
    )


def _seeds(value: Any) -> int | tuple[int, ...]:
    value = plain(value)
    if not isinstance(value, list):
        if not 1 <= whole(value) <= limits.RUNS:
            raise ValueError(f"must be a count from 1 to the limit of {limits.RUNS:,}, or a list")
        return whole(value)
    seeds = tuple(whole(seed) for seed in value)
    if not seeds or len(set(seeds)) < len(seeds) or not 0 <= min(seeds) <= max(seeds) < 2**63:
        raise ValueError("must list at least one seed, each once, from 0 to 2^63 - 1")
    return seeds


def _times(value: Any) -> tuple[float, ...]:
    value = plain(value)
    times = sorted({number(time) for time in (value if isinstance(value, list) else [value])})
    if times and times[0] < 0:
        raise ValueError("must hold no negative time")
    return tuple(times)


def _field_seeds(value: Any) -> int | str:
    if word(value) == "all":
        return "all"
    try:
        if whole(value) >= 0:
            return whole(value)
    except ValueError:
        pass
    raise ValueError('must be a count or "all"')


Engine = Annotated[Literal["abm", "pde"], Word]
Movement = Annotated[Literal["undirected", "pressure"], Word]
Virus = Annotated[Literal["explicit", "quasi-steady"], Word]
Geometry = Annotated[Literal["plane", "line", "radial", "well-mixed"], Word]
Seeds = Annotated[int | tuple[int, ...], BeforeValidator(_seeds)]
Times = Annotated[tuple[float, ...], BeforeValidator(_times)]
FieldSeeds = Annotated[int | Literal["all"], BeforeValidator(_field_seeds)]
HalfWidth = Annotated[float, Field(gt=0, lt=0.5), BeforeValidator(number)]


class Settings(Record):
    """The settings of one run. Units are hours and millimetres; d is the dimension.

    A default of None with a type that excludes it follows from other settings: see `resolved`.
    """

    engine: Engine = _setting("model", "abm", "", "agents on a lattice, or their continuum limit")
    movement: Movement = _setting("model", "undirected", "", "how cells move")
    virus: Virus = _setting("model", "explicit", "", "a diffusing virus, or cell-to-cell infection")
    geometry: Geometry = _setting("model", None, "", "the domain", "plane; radial for pde")

    p: Amount = _setting("parameters", 1.87e-2, "1/h", "maximal duplication rate")
    q: Amount = _setting("parameters", 4.17e-2, "1/h", "lysis rate of infected cells")
    D_U: Amount = _setting("parameters", 1.88e-4, "mm^2/h", "motility, undirected")
    D_P: Amount = _setting("parameters", 1.5e-3, "mm^2/h", "motility, pressure-driven")
    K: Positive = _setting(
        "parameters", None, "cells/mm^d", "carrying capacity", "1e4; 1e3 on a line"
    )
    q_v: Amount = _setting("parameters", 0.167, "1/h", "virus clearance rate")
    alpha: Amount = _setting("parameters", 580.0, "virions/cell", "burst size")
    beta: Amount = _setting("parameters", 7e-4, "cells/(virion h)", "infection rate")
    D_v: Amount = _setting("parameters", 1e-2, "mm^2/h", "virus diffusion coefficient")
    beta_tilde: Amount | None = _setting(
        "parameters", None, "1/h", "cell-to-cell infection rate", "beta alpha q / q_v"
    )

    R_u: Amount = _setting("initial", 2.6, "mm", "radius of the tumour")
    R_v: Amount = _setting("initial", 0.5, "mm", "radius of the virus")
    R_i: Amount = _setting(
        "initial",
        None,
        "mm",
        "radius of the infected cells",
        "0; R_v if quasi-steady or i_0 is set",
    )
    V_0: Amount = _setting(
        "initial", None, "virions/mm^d", "initial virus density", "2670^2; 2.67e4 on a line"
    )
    u_0: Amount = _setting("initial", 0.9, "1", "uninfected density as a fraction of K")
    i_0: Amount = _setting(
        "initial", None, "1", "infected density as a fraction of K", "0.1 within R_i"
    )

    L: Positive = _setting("grid", 10.0, "mm", "half-width of the domain")
    dx: Positive = _setting("grid", 0.1, "mm", "lattice spacing")
    dt: Positive | None = _setting("grid", None, "h", "time step", "0.02; automatic for pde")

    t_end: Amount = _setting("run", 1500.0, "h", "time to simulate")
    seeds: Seeds = _setting("run", 1, "", "a count n for seeds 1 to n, or a list")
    tcp_precision: HalfWidth | None = _setting(
        "run", None, "1", "add seeds until the final TCP's 95% interval has this half-width", "off"
    )
    max_seeds: Count = _setting("run", 1000, "", "the most seeds that tcp_precision may use")

    totals_every: Positive = _setting("output", 1.0, "h", "time between stored totals")
    fields_at: Times = _setting("output", (), "h", "times of stored densities", "none")
    fields_every: Positive | None = _setting(
        "output", None, "h", "time between stored densities", "off"
    )
    field_seeds: FieldSeeds = _setting("output", 5, "", "how many of the seeds keep densities")

    injection: tuple[Injection, ...] = ()
    change: tuple[Change, ...] = ()
    shape: tuple[Shape, ...] = ()

    def resolved(self) -> "Settings":
        """These settings with the defaults filled in that follow from the others."""
        geometry = self.geometry or ("radial" if self.engine == "pde" else "plane")
        infected = self.virus == "quasi-steady" or bool(self.i_0)
        radius = self.R_i if self.R_i is not None else self.R_v * infected
        defaults = {
            "geometry": geometry,
            "K": 1e3 if geometry == "line" else 1e4,
            "V_0": 2.67e4 if geometry == "line" else 2670.0**2,
            "R_i": radius,
            "i_0": 0.1 if radius > 0 else 0.0,
            "dt": 0.02 if self.engine == "abm" else None,
        }
        return self.model_copy(
            update={key: value for key, value in defaults.items() if getattr(self, key) is None}
        )


FOLLOWS_FROM = {
    "K": {"geometry"},
    "V_0": {"geometry"},
    "R_i": {"virus", "R_v", "i_0"},
    "i_0": {"virus", "R_v", "R_i"},
}
DECLARED: dict[str, dict[str, Any]] = {
    key: {**field.json_schema_extra, "meaning": field.description, "default": field.default}
    for key, field in Settings.model_fields.items()
    if isinstance(field.json_schema_extra, dict)
}
TABLES = tuple(dict.fromkeys(declared["table"] for declared in DECLARED.values()))
