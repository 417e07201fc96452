"""Every setting but a model's parameters, declared once. Validation, sweeps, metadata and the
reference come from here."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, ConfigDict, Field

from viro_hpc.job import limits
from viro_hpc.job.protocol import Change, Injection, Shape
from viro_hpc.model.declaration import DEFAULT, DIMENSIONS, Model
from viro_hpc.model.system import System, system_of
from viro_hpc.model.tables import stored_model
from viro_hpc.reading.values import (
    Amount,
    Count,
    Positive,
    Record,
    Word,
    number,
    plain,
    whole,
    word,
)

USUAL_STEP = 0.02  # h, of agents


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
Geometry = Annotated[Literal["plane", "line", "space", "radial", "spherical", "well-mixed"], Word]
Draws = Annotated[Literal["original", "fast"], Word]
Seeds = Annotated[int | tuple[int, ...], BeforeValidator(_seeds)]
Times = Annotated[tuple[float, ...], BeforeValidator(_times)]
FieldSeeds = Annotated[int | Literal["all"], BeforeValidator(_field_seeds)]
HalfWidth = Annotated[float, Field(gt=0, lt=0.5), BeforeValidator(number)]


class Settings(Record):
    """The settings of one run. Units are hours and millimetres; d is the dimension.

    A default of None with a type that excludes it follows from other settings: see `resolved`.
    The model's parameters are extra fields.
    """

    model_config = ConfigDict(extra="allow")

    rules: Any = _setting("model", DEFAULT, "", "a shipped model's name, or a model file")
    engine: Engine = _setting("model", "abm", "", "agents on a lattice, or their continuum limit")
    movement: Movement = _setting("model", "undirected", "", "how cells move")
    virus: Virus = _setting("model", "explicit", "", "a diffusing virus, or cell-to-cell infection")
    geometry: Geometry = _setting("model", None, "", "the domain", "plane; radial for pde")
    draws: Draws | None = _setting(
        "model",
        None,
        "",
        "how agents at crowded sites are drawn",
        "original for the paper's model outside space; else fast",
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
        "initial", None, "virions/mm^d", "initial virus density", "2670^d; 2.67e4 on a line"
    )
    u_0: Amount = _setting("initial", 0.9, "1", "uninfected density as a fraction of K")
    i_0: Amount = _setting(
        "initial", None, "1", "infected density as a fraction of K", "0.1 within R_i"
    )

    L: Positive = _setting("grid", 10.0, "mm", "half-width of the domain")
    dx: Positive = _setting("grid", 0.1, "mm", "lattice spacing")
    dt: Positive | None = _setting(
        "grid", None, "h", "time step", "0.02, or less for a large dose; automatic for pde"
    )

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

    @property
    def parameters(self) -> dict[str, Any]:
        return self.__pydantic_extra__ or {}

    @property
    def model(self) -> Model:
        return stored_model(self.rules)

    @property
    def system(self) -> System:
        return system_of(self.model, self.movement, self.virus)

    def by_name(self) -> dict[str, Any]:
        return self.__dict__ | self.parameters

    def resolved(self) -> "Settings":
        """These settings with the defaults filled in that follow from the others."""
        geometry = self.geometry or ("radial" if self.engine == "pde" else "plane")
        infected = self.virus == "quasi-steady" or bool(self.i_0)
        agents = self.engine == "abm"
        radius = self.R_i if self.R_i is not None else self.R_v * infected
        defaults: dict[str, Any] = {
            "geometry": geometry,
            "V_0": {1: 2.67e4, 2: 2670.0**2, 3: 2670.0**3}[DIMENSIONS[geometry]],
            "R_i": radius,
            "i_0": 0.1 if radius > 0 else 0.0,
            "dt": USUAL_STEP if agents else None,
        }
        usual = "original" if self.system.is_papers and geometry != "space" else "fast"
        defaults |= self.model.defaults_in(geometry) | {"draws": usual if agents else None}
        given = self.by_name()
        return self.model_copy(
            update={key: value for key, value in defaults.items() if given.get(key) is None}
        )


FOLLOWS_FROM = {
    "draws": {"geometry"},
    "V_0": {"geometry"},
    "R_i": {"virus", "R_v", "i_0"},
    "i_0": {"virus", "R_v", "R_i"},
}
DECLARED: dict[str, dict[str, Any]] = {
    key: {**field.json_schema_extra, "meaning": field.description, "default": field.default}
    for key, field in Settings.model_fields.items()
    if isinstance(field.json_schema_extra, dict)
}
TABLES = ("model", "parameters", "initial", "grid", "run", "output")
