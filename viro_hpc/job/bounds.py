"""The numbers that a search may vary: the [fit.parameters] and [optimise.parameters] tables."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

from pydantic import Field

from viro_hpc.errors import InputError, require, standard_keys, table
from viro_hpc.job import limits, sweep
from viro_hpc.job.keys import Keys, entries_named, flattened, keys_of
from viro_hpc.job.plan import Experiment
from viro_hpc.job.settings import DECLARED
from viro_hpc.reading.values import Number, Record, Word, validated

_OF_THE_METHOD = ("L", "dx", "dt")


class Bounds(Record):
    start: Number = Field(alias="from")
    to: Number
    scale: Annotated[Literal["linear", "log"], Word] = "linear"
    by: Annotated[Literal["all", "group", "animal"], Word] = "all"


def has_key(experiment: Experiment, key: str) -> bool:
    """Whether an arm has the parameter, or the entry of a protocol, that a key names."""
    if "." in key:
        return bool(entries_named(experiment.values.get(key.split(".")[0], ()), key, needed=False))
    return key in DECLARED or key in experiment.model.parameters


def _bounds(key: str, given: Any, where: str, keys: Keys, known: list[str]) -> Bounds:
    fields = standard_keys(given, known, f"{where} {key}")
    for end in {"from", "to"} & set(fields):
        fields[end] = keys.standard_value(key, fields[end], where)
    bounds = validated(Bounds, fields, f"{where} {key}")
    if bounds.start >= bounds.to:
        raise InputError(f"{where} {key} needs from to be less than to.")
    if bounds.scale == "log" and bounds.start <= 0:
        raise InputError(f"{where} {key} is on a log scale, so from must be greater than 0.")
    return bounds


def read_bounds(
    given: Any, where: str, experiments: Sequence[Experiment], grouped: bool
) -> dict[str, dict[str, Any]]:
    """Each key's checked table. `grouped` allows a value for each group or animal."""
    first, found = experiments[0], {}
    keys = keys_of(first.model, tuple(each.model for each in experiments), first.first.geometry)
    for spelled, value in flattened(table(given, where)):
        sweep.require_sweepable(key := keys.standard_key(spelled, where), where)
        if key in _OF_THE_METHOD or (key in DECLARED and not keys.unit_of(key)):
            raise InputError(f"{where} {key} says how to simulate, and cannot be searched for.")
        if key in found:
            raise InputError(f"{where} {key} is given twice. Remove one.")
        if not any(has_key(each, key) for each in experiments):
            entries_named(first.values.get(key.split(".")[0], ()), key)
        bounds = _bounds(key, value, where, keys, ["from", "to", "scale", *["by"] * grouped])
        found[key] = bounds.model_dump(by_alias=True, exclude_defaults=True)
    if not found:
        raise InputError(
            f"{where} frees nothing. Add a line such as p = {{ from = 0.005, to = 0.05 }}."
        )
    require(len(found), limits.FREE_PARAMETERS, "free parameters", "Free fewer.")
    return found
