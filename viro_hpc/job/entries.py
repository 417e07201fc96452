"""Reading and writing the [[injection]], [[change]] and [[shape]] tables of a job."""

from collections.abc import Mapping
from typing import Any

from viro_hpc.errors import InputError, brief, fold, require, standard_keys
from viro_hpc.job import limits, masks
from viro_hpc.job.keys import Keys
from viro_hpc.job.protocol import NUMBERS, SHAPE_KEYS, Change, Injection, Mask, Shape
from viro_hpc.reading import images
from viro_hpc.reading.segments import Reading, tumour_in
from viro_hpc.reading.text import Source
from viro_hpc.reading.values import Record, number, plain, tidy, validated


def _converted(
    kind: str, fields: dict[str, Any], where: str, keys: Keys, amount: str = ""
) -> dict[str, Any]:
    """`amount` is the unit of what is injected."""
    units = {key: unit.replace("virions", amount or "1") for key, unit in NUMBERS[kind].items()}
    units |= {"centre": "mm", "voxel_size": "mm"}
    return {
        key: keys.converted(f"{kind}.{key}", value, where, units[key]) if key in units else value
        for key, value in fields.items()
    }


def _injection(given: Any, where: str, source: Source, keys: Keys) -> Injection:
    fields = standard_keys(given, [key for key in Injection.model_fields if key != "later"], where)
    amount = keys.model.units.get(str(fields.get("of", "v")), "virions")
    fields = _converted("injection", fields, where, keys, amount)
    if isinstance(listed := plain(fields.get("time")), list):
        try:
            first, *later = sorted(map(number, listed))
        except ValueError:
            raise InputError(
                f"{where} time = {brief(listed)} must list one or more numbers."
            ) from None
        fields |= {"time": first, "later": [tidy(each - first) for each in later] or None}
    return validated(Injection, fields, where)


def _change(given: Any, where: str, source: Source, keys: Keys) -> Change:
    fields = standard_keys(given, ["name", "time", *keys.parameters], where)
    values = {
        key: keys.standard_value(key, fields.pop(key), where)
        for key in keys.parameters
        if key in fields
    }
    if not values:
        raise InputError(f"{where} changes nothing. Give a parameter, such as q_v = 1.")
    return validated(Change, {**_converted("change", fields, where, keys), "values": values}, where)


def _mask(fields: dict[str, Any], how: Reading, source: Source) -> list[str]:
    """Put a mask in place of its file or array. Gives what could have been read another way."""
    if "file" in fields:
        picture = images.read(source.path(fields.pop("file")))
    else:
        picture = images.from_array(fields["mask"])
    tumour, notes = tumour_in(picture, how)
    if tumour.ndim == 3 and not {"voxel_size", "pixel_size"} & set(fields) and picture.voxel:
        fields["voxel_size"] = picture.voxel
    elif tumour.ndim == 3 and "pixel_size" in fields and len(set(picture.voxel)) > 1:
        sizes = " x ".join(f"{size:g}" for size in picture.voxel)
        notes.append(f"pixel_size makes cubes of the file's voxels of {sizes} mm. Leave it out.")
    fields["mask"] = masks.pack(tumour)
    return notes


def _shape(given: Any, where: str, source: Source, keys: Keys) -> Shape:
    fields = standard_keys(given, [*Shape.model_fields, "file", *Reading.model_fields], where)
    fields = _converted("shape", fields, where, keys)
    how = validated(Reading, {k: fields.pop(k) for k in Reading.model_fields if k in fields}, where)
    try:
        if isinstance(fields.get("mask"), Mapping) and "file" not in fields:
            masks.bytes_of(validated(Mask, fields["mask"], "mask"))
        elif {"file", "mask"} & set(fields):
            source.notes += [f"{where} {note}" for note in _mask(fields, how, source)]
    except InputError as error:
        raise InputError(f"{where} {error}") from None
    implied = (kind for kind, own in SHAPE_KEYS.items() if set(own) & set(fields))
    return validated(Shape, {"kind": next(implied, "disc"), **fields}, where)


_READERS = {"injection": _injection, "change": _change, "shape": _shape}


def read_entries(
    kind: str, given: Any, where: str, source: Source, keys: Keys
) -> tuple[Record, ...]:
    """The validated entries of one kind."""
    listed = plain(given) if isinstance(plain(given), list) else [given]
    require(len(listed), limits.PROTOCOL_ENTRIES, f"[[{kind}]] tables", "Use fewer.")
    entries: list[Any] = [
        _READERS[kind](each, f"{where} [[{kind}]] number {place}:".strip(), source, keys)
        for place, each in enumerate(listed, 1)
    ]
    names = [fold(entry.name) for entry in entries if entry.name]
    if len(set(names)) < len(names) or any(name.isdigit() for name in names):
        raise InputError(f"{where} each [[{kind}]] name must differ, and not be a number.".strip())
    return tuple(entries)


def write_entry(entry: Record) -> dict[str, Any]:
    """An entry as the table that would give it."""
    fields = entry.model_dump(mode="json", exclude_none=True)
    values = fields.pop("values", {})
    if isinstance(entry, Injection) and fields.pop("later", None):
        fields["time"] = entry.times()
    return fields | values
