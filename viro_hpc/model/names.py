"""The names that mean something already, so that a model cannot declare them."""

import hashlib
import re

from viro_hpc.errors import InputError, brief, fold
from viro_hpc.model.expressions import FUNCTIONS, POSITION
from viro_hpc.model.parser import NAME

# The settings of a job that an expression may use, beside its model's parameters.
SETTINGS = ("R_u", "R_v", "R_i", "V_0", "u_0", "i_0", "L", "dx", "dt", "t_end")
IN_RESULTS = (
    *("uninfected", "infected", "virus", "status", "status_letter", "failure_reason", "seed"),
    *("tumour_extinction_time", "wall_contact_time", "field_seed", "time", "frame", "sample"),
    *("virus_model", "quantile", "runs", "tcp", "icp", "final", "seed_offset", *POSITION),
)
_IN_DATASETS = (
    *("burden", "statistic", "minimum", "maximum", "mean", "period", "amplitude", "level", "value"),
    *("low", "high", "curve", "branch", "stable", "hopf", "crossing", "outcome", "parameter"),
    *("diameter", "area", "volume", "radius", "arm"),
)
_IN_JOBS = (
    *("engine", "movement", "geometry", "rules", "draws", "seeds", "tcp_precision", "max_seeds"),
    *("totals_every", "fields_at", "fields_every", "field_seeds", "title", "model", "parameters"),
    *("initial", "grid", "run", "output", "sweep", "experiment", "injection", "change", "shape"),
    *("name", "id", "label", "labels", "patient", "count", "method", "file", "points", "design"),
    *("decimal", "ignore", "from", "to", "distribution", "fit", "optimise", "report", "own_seeds"),
    *("job", "ranks", "threads", "walltime", "checkpoint_every", "storage"),
)
_IN_EXPRESSIONS = ("rho", "t", "total", "inf", "infinity", "nan", *POSITION, *FUNCTIONS)
_LONGEST = 40
_CONTROL = re.compile(
    r"(control|ctrl|untreated|vehicle|placebo|pbs|saline|mock|sham|neither|none)(_\w+)?"
)


def checked_name(given: object, where: str) -> str:
    """A name that an expression can hold."""
    name = given.strip() if isinstance(given, str) else ""
    if not re.fullmatch(NAME, name) or len(name) > _LONGEST:
        raise InputError(
            f"{where} the name {brief(given)} must start with a letter, and hold at most "
            f"{_LONGEST} letters, digits and _."
        )
    return name


def file_stem(name: str) -> str:
    """A safe file name for an experiment. A plain name is its own."""
    if re.fullmatch(r"\w[\w -]{0,59}(?<! )", name):
        return name
    words = re.sub(r"\W+", "-", name).strip("-")[:40]
    return f"{words or 'arm'}-{hashlib.sha256(name.encode()).hexdigest()[:6]}"


def present_use(name: str) -> str | None:
    """What a name means already, if anything."""
    if name in _IN_EXPRESSIONS:
        return "a word of expressions"
    if name in SETTINGS or fold(name) in _IN_JOBS:
        return "a key of a job"
    return "a name in the results" if name in (*IN_RESULTS, *_IN_DATASETS) else None


def is_control(name: str) -> bool:
    """Whether an arm is named as an untreated one."""
    return bool(_CONTROL.fullmatch(fold(name)))


def places_picked(key: str, names: list[str | None]) -> list[int]:
    """Of a protocol's entries, those that a path picks: one by its name or number, or else all."""
    _, *chosen, _ = key.split(".")
    return [
        place
        for place, name in enumerate(names)
        if not chosen or fold(chosen[0]) in (str(place + 1), fold(name or ""))
    ]
