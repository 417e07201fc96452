"""The [fit] table, to a form that holds its measurements and needs no other file."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from viro_hpc.errors import InputError, Spelling, brief, standard_keys, suggestion
from viro_hpc.job import measurements
from viro_hpc.job.bounds import has_key, read_bounds
from viro_hpc.job.plan import Experiment
from viro_hpc.job.report import converted
from viro_hpc.model.sizes import SIZES
from viro_hpc.reading.text import Source
from viro_hpc.reading.values import Amount, Count, Positive, Record, Switch, Word, validated, whole

Whole = Annotated[int, Field(ge=0, le=100_000), BeforeValidator(whole)]


class _Points(Record):
    group: list[str]
    animal: list[str]
    time: list[Amount]
    value: list[Positive]
    below: list[bool]


class Fit(Record):
    measures: str
    noise: Annotated[Literal["log-normal", "normal"], Word] = "log-normal"
    packing: Positive | None = None
    animals: Switch = None  # whether each has a size of its own
    starts: Annotated[Count, Field(le=10_000)] = 8
    draws: Whole = 100
    agents: Whole = 0  # seeds that check a fit of the continuum
    seed: Whole = 1
    parameters: dict[str, dict[str, Any]]
    points: _Points


def _measure(given: Any, experiments: Sequence[Experiment]) -> str:
    shared = [
        name
        for name in experiments[0].model.totals
        if all(name in e.model.totals for e in experiments)
    ]
    known = ["cells", *SIZES, *shared]
    if not (found := Spelling([*known, "burden"]).of(given)):
        raise InputError(
            f"[fit] measures = {brief(given)} is not known. {suggestion(str(given), known)}"
        )
    return "cells" if found == "burden" else found


def _require_fittable(fit: Fit, experiments: Sequence[Experiment], source: Source) -> None:
    points, names = fit.points, [each.name for each in experiments]
    if (
        len({len(column) for _, column in points}) != 1
        or not set(names) >= set(points.group) != set()
    ):
        raise InputError("[fit] points must be columns of one length, of this job's experiments.")
    measured = [each for each in experiments if each.name in points.group]
    if unmeasured := [name for name in names if name not in points.group]:
        source.notes.append(f"[fit] there are no measurements of {', '.join(unmeasured)}.")
    for experiment in measured:
        if experiment.axes:
            raise InputError(
                f"[fit] a group is one case, but {experiment.name} varies {min(experiment.swept)}. "
                "Remove that, and sweep in the fitted job."
            )
    if len({each.stochastic for each in measured}) > 1:
        raise InputError(
            "[fit] all groups must use one engine. To check with agents, set agents = 8."
        )
    for key, bounds in fit.parameters.items():
        if not any(has_key(each, key) for each in measured):
            raise InputError(f"[fit.parameters] {key} belongs to no group that was measured.")
        if key.endswith(".count"):
            raise InputError(
                f"[fit.parameters] {key} is a whole number. Fit each count in turn, and "
                "compare the AIC."
            )
        if bounds.get("by") == "animal" and not all(points.animal):
            raise InputError(f"[fit.parameters] {key} is by animal, but not every row names one.")
    if fit.animals and not all(points.animal):
        raise InputError("[fit] animals = true, but not every row names one.")
    if fit.measures in SIZES and not fit.packing and measured[0].first.geometry == "well-mixed":
        source.notes.append(
            "[fit] a well-mixed tumour fills at most 1 mm² at density K. For other sizes, give the "
            "cells in a mm³: packing = 1e6."
        )


def read_fit(given: Any, experiments: Sequence[Experiment], source: Source) -> dict[str, Any]:
    fields = standard_keys(given, [*Fit.model_fields, *measurements.KEYS], "[fit]")
    reading = {key: fields.pop(key) for key in measurements.KEYS if key in fields}
    converted(fields, "packing", "cells/mm^3", "[fit]")
    if "measures" in fields:
        fields["measures"] = _measure(fields["measures"], experiments)
    if reading or "points" not in fields:
        read = measurements.read_measurements(reading, fields.get("measures"), experiments, source)
        fields["measures"], fields["points"] = read
    fields["parameters"] = read_bounds(
        fields.get("parameters", {}), "[fit.parameters]", experiments, True
    )
    _require_fittable(fit := validated(Fit, fields, "[fit]"), experiments, source)
    return fit.model_dump(exclude_none=True)
