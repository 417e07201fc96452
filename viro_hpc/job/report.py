"""The [report] table: how results are shown. It changes no run, so a later launch may differ."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from viro_hpc.errors import InputError, Spelling, brief, fold, standard_keys, suggestion
from viro_hpc.model.sizes import SIZES
from viro_hpc.reading.units import in_unit
from viro_hpc.reading.values import Amount, Positive, Record, Word, number, text, validated, word


def _time(value: Any) -> Any:
    return {"h": "hours", "hour": "hours", "d": "days", "day": "days"}.get(
        str(word(value)), word(value)
    )


class _Report(Record):
    time: Annotated[Literal["hours", "days"], BeforeValidator(_time)] = "hours"
    size: Annotated[Literal["cells", "radius", "diameter", "area", "volume"], Word] = "cells"
    packing: Positive | None = None
    control: Annotated[str, BeforeValidator(text)] | None = None
    progression: Annotated[float, Field(gt=1), BeforeValidator(number)] | None = None
    progression_size: Positive | None = None
    response: Annotated[float, Field(gt=0, le=1), BeforeValidator(number)] | None = None
    response_from: Amount | None = None


def converted(fields: dict[str, Any], key: str, unit: str, where: str) -> None:
    """Put a key's value in a unit, if it was given with one."""
    try:
        if key in fields:
            fields[key] = in_unit(fields[key], unit)
    except ValueError as error:
        raise InputError(f"{where} {key} = {brief(fields[key])} {error}.") from None


def without_rival(stored: Mapping[str, Any], key: str) -> dict[str, Any]:
    """A threshold that is set later replaces the other kind."""
    both = {"progression", "progression_size"}
    gone = both - {fold(key)} if fold(key) in both else ()
    return {name: value for name, value in stored.items() if fold(name) not in gone}


def read_report(given: Any, arms: Sequence[str]) -> dict[str, Any]:
    fields = standard_keys(given, _Report.model_fields, "[report]")
    converted(fields, "packing", "cells/mm^3", "[report]")
    converted(fields, "response", "1", "[report]")
    converted(fields, "response_from", "h", "[report]")
    converted(
        fields, "progression_size", SIZES.get(str(word(fields.get("size"))), "cells"), "[report]"
    )
    if {"progression", "progression_size"} <= set(fields):
        raise InputError("[report] progression and progression_size are both set. Remove one.")
    if "control" in fields:
        if not (control := Spelling(arms).of(typed := fields["control"])):
            raise InputError(
                f"[report] control: there is no experiment {brief(typed)}. "
                f"{suggestion(str(typed), arms)}"
            )
        fields["control"] = control
    return validated(_Report, fields, "[report]").model_dump(exclude_defaults=True)
