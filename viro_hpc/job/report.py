"""The [report] table: how results are shown. It changes no run, so a later launch may differ."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from viro_hpc.errors import InputError, brief, standard_keys
from viro_hpc.reading.units import in_unit
from viro_hpc.reading.values import Positive, Record, Word, validated, word


def _time(value: Any) -> Any:
    return {"h": "hours", "hour": "hours", "d": "days", "day": "days"}.get(
        str(word(value)), word(value)
    )


class _Report(Record):
    time: Annotated[Literal["hours", "days"], BeforeValidator(_time)] = "hours"
    size: Annotated[Literal["cells", "radius", "diameter", "area", "volume"], Word] = "cells"
    packing: Positive | None = None


def converted(fields: dict[str, Any], key: str, unit: str, where: str) -> None:
    """Put a key's value in a unit, if it was given with one."""
    try:
        if key in fields:
            fields[key] = in_unit(fields[key], unit)
    except ValueError as error:
        raise InputError(f"{where} {key} = {brief(fields[key])} {error}.") from None


def read_report(given: Any) -> dict[str, Any]:
    fields = standard_keys(given, _Report.model_fields, "[report]")
    converted(fields, "packing", "cells/mm^3", "[report]")
    return validated(_Report, fields, "[report]").model_dump(exclude_defaults=True)
