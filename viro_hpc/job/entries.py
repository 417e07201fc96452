"""Reading and writing the [[injection]], [[change]] and [[shape]] tables of a job."""

from collections.abc import Mapping
from typing import Any

from viro_hpc.errors import InputError
from viro_hpc.job import limits, masks
from viro_hpc.job.keys import PARAMETERS, standard_value
from viro_hpc.job.protocol import SHAPE_KEYS, Change, Injection, Mask, Shape
from viro_hpc.job.text import Source
from viro_hpc.job.values import Record, fold, plain, standard_keys, validated, word


def _injection(given: Any, where: str, source: Source) -> Injection:
    return validated(Injection, standard_keys(given, Injection.model_fields, where), where)


def _change(given: Any, where: str, source: Source) -> Change:
    fields = standard_keys(given, ["name", "time", *PARAMETERS], where)
    values = {
        key: standard_value(key, fields.pop(key), where) for key in PARAMETERS if key in fields
    }
    if not values:
        raise InputError(f"{where} changes nothing. Give a parameter, such as q_v = 1.")
    return validated(Change, {**fields, "values": values}, where)


def _shape(given: Any, where: str, source: Source) -> Shape:
    fields = standard_keys(given, [*Shape.model_fields, "file", "invert"], where)
    invert = fields.pop("invert", False)
    if word(invert) not in (True, False, "true", "false"):
        raise InputError(f"{where} invert must be true or false.")
    try:
        if "file" in fields:
            fields["mask"] = masks.read(source.path(fields.pop("file")))
        if isinstance(fields.get("mask"), Mapping):
            masks.unpack(validated(Mask, fields["mask"], "mask"))
        elif "mask" in fields:
            fields["mask"] = masks.pack(fields["mask"], word(invert) in (True, "true"))
            if masks.looks_inverted(fields["mask"]):
                source.notes.append(
                    f"{where} the mask's edge was read as tumour. If that is the background, "
                    "change invert: it is true for a dark tumour on a light ground."
                )
    except InputError as error:
        raise InputError(f"{where} {error}") from None
    implied = (kind for kind, keys in SHAPE_KEYS.items() if set(keys) & set(fields))
    return validated(Shape, {"kind": next(implied, "disc"), **fields}, where)


_READERS = {"injection": _injection, "change": _change, "shape": _shape}


def read_entries(kind: str, given: Any, where: str, source: Source) -> tuple[Record, ...]:
    """The validated entries of one kind."""
    tables = plain(given) if isinstance(plain(given), list) else [given]
    limits.require(len(tables), limits.PROTOCOL_ENTRIES, f"[[{kind}]] tables", "Use fewer.")
    entries: list[Any] = [
        _READERS[kind](table, f"{where} [[{kind}]] number {place}:".strip(), source)
        for place, table in enumerate(tables, 1)
    ]
    names = [fold(entry.name) for entry in entries if entry.name]
    if len(set(names)) < len(names) or any(name.isdigit() for name in names):
        raise InputError(f"{where} each [[{kind}]] name must differ, and not be a number.".strip())
    return tuple(entries)


def write_entry(entry: Record) -> dict[str, Any]:
    """An entry as the table that would give it."""
    table = entry.model_dump(mode="json", exclude_none=True)
    values = table.pop("values", {})
    return table | values
