"""The keys that can be set or swept: bare settings, and paths such as injection.boost.dose."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from viro_hpc.errors import InputError, Spelling, brief, fold, suggestion
from viro_hpc.job.protocol import NUMBERS, PROTOCOL, Change
from viro_hpc.job.settings import DECLARED, Settings
from viro_hpc.model.declaration import Model, in_dimension
from viro_hpc.model.names import places_picked
from viro_hpc.reading.units import in_unit
from viro_hpc.reading.values import LARGEST, number, plain, text, validated


class Keys:
    """The keys of a job with one model. It also knows those of the job's `others`.

    With one `geometry`, densities can be given with units.
    """

    def __init__(self, model: Model, others: tuple[Model, ...] = (), geometry: str = "") -> None:
        self.model, self.geometry = model, geometry
        self.parameters = {
            key: each for m in (*others, model) for key, each in m.parameters.items()
        }
        self.names = [*self.parameters, *DECLARED]
        self._spelling = Spelling(self.names)

    def table_of(self, key: str) -> str:
        """Where a job file has a key."""
        if key in self.parameters:
            return "parameters"
        return str(DECLARED[key]["table"]) if key in DECLARED else key.split(".")[0]

    def is_key(self, key: Any) -> bool:
        """Whether this names a setting, or starts like a path into the protocol."""
        kind, dot, _ = str(key).partition(".")
        return bool(self._spelling.of(key) or (dot and fold(kind) in PROTOCOL))

    def standard_key(self, key: Any, where: str) -> str:
        """A key in its standard spelling."""
        if standard := self._spelling.of(key):
            return standard
        shown = text(str(key))[:80]
        kind, *rest = (part.strip() for part in shown.split("."))
        if len(rest) == 1 and (bare := self._spelling.of(rest[0])) and self.table_of(bare) == kind:
            return bare
        if fold(kind) not in PROTOCOL or len(rest) not in (1, 2):
            hint = suggestion(shown, self.names)
            if paths := [
                f"{each}.{fold(shown)}" for each in NUMBERS if fold(shown) in NUMBERS[each]
            ]:
                hint = f"Did you mean {' or '.join(paths)}?"
            raise InputError(f"{where} {shown} is not a setting. {hint}".strip())
        known = [*NUMBERS[fold(kind)], *(self.parameters if fold(kind) == "change" else ())]
        if last := Spelling(known).of(rest[-1]):
            return ".".join([fold(kind), *rest[:-1], last])
        raise InputError(f"{where} {shown} is not a number of it. {suggestion(rest[-1], known)}")

    def _parameter_in(self, key: str) -> str | None:
        name = key.split(".")[-1]
        changed = key == name or key.startswith("change.")
        return name if changed and name in self.parameters else None

    def is_foreign(self, key: str) -> bool:
        """Whether a key names a parameter that only another of the job's models has."""
        return self._parameter_in(key) not in (None, *self.model.parameters)

    def converted(self, key: str, value: Any, where: str, unit: str | None = None) -> Any:
        """A value that was given with a unit, in the key's own or in another."""
        if not isinstance(value, str | list | tuple) or (key in DECLARED and not self.unit_of(key)):
            return value
        unit = self.unit_of(key) if unit is None else unit
        try:
            return in_unit(value, in_dimension(unit, self.geometry) if self.geometry else unit)
        except ValueError as error:
            raise InputError(f"{where} {key} = {brief(value)} {error}.".strip()) from None

    def standard_value(self, key: str, value: Any, where: str) -> Any:
        """A key's value, validated and in its standard form."""
        value = self.converted(key, value, where)
        if key in DECLARED:
            return getattr(validated(Settings, {key: value}, where), key)
        if value is None and key == "beta_tilde":
            return None
        least = self.parameters[name].minimum if (name := self._parameter_in(key)) else None
        try:
            if least is not None and number(value) < least:
                bound = "0" if least == 1 / LARGEST else f"or equal to {least:g}"
                raise ValueError(f"must be greater than {bound}")
            return number(value)
        except ValueError as error:
            raise InputError(f"{where} {key} = {brief(plain(value))} {error}.".strip()) from None

    def may_be_negative(self, key: str) -> bool:
        if not (name := self._parameter_in(key)):
            return key.split(".")[-1] in ("x", "y", "z", "angle")
        default, least = self.parameters[name].default, self.parameters[name].minimum
        return (default or 0) <= 0 if least is None else least < 0

    def unit_of(self, key: str) -> str:
        if name := self._parameter_in(key):
            return self.parameters[name].unit
        kind, last = key.split(".")[0], key.split(".")[-1]
        return str(NUMBERS.get(kind, {}).get(last) or DECLARED[last]["unit"])

    def meaning_of(self, key: str) -> str:
        if key in self.parameters:
            return self.parameters[key].meaning or key
        return str(DECLARED[key]["meaning"]) if key in DECLARED else key.replace(".", " ")


keys_of = functools.lru_cache(maxsize=64)(Keys)


def flattened(table: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[Any, Any]]:
    """Keys and values, with the nested tables that TOML makes of a dotted path joined again."""
    for key, value in table.items():
        nested = isinstance(value, Mapping) and (prefix or fold(key) in PROTOCOL)
        if nested and prefix.count(".") < 2 and not _is_range(value):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _is_range(table: Mapping[Any, Any]) -> bool:
    return bool({"from", "to", "distribution"} & {fold(key) for key in table})


def entries_named(entries: Sequence[Any], key: str, needed: bool = True) -> list[int]:
    """The places of the entries that a path picks. If `needed`, picking none is an error."""
    kind, *chosen, _ = key.split(".")
    places = places_picked(key, [entry.name for entry in entries])
    if needed and not places:
        names = [entry.name or str(place + 1) for place, entry in enumerate(entries)]
        hint = suggestion(chosen[0], names) if names else f"Add a [[{kind}]] table."
        raise InputError(f"{key} names no {kind} of this job. {hint}")
    return places


def assign(values: dict[str, Any], key: str, value: Any) -> None:
    """Set a key. A path without a name or number sets that number in every entry of its kind."""
    if "." not in key:
        values[key] = value
        return
    kind, *_, last = key.split(".")
    entries = list(values.get(kind, ()))
    places = entries_named(entries, key)
    for place in places:
        entry = entries[place]
        fields = {name: getattr(entry, name) for name in entry.model_fields_set}
        if last in ("x", "y", "z"):
            centre = dict(zip("xyz", entry.centre, strict=False)) | {last: value}
            fields["centre"] = tuple(centre.values())
        elif isinstance(entry, Change) and last != "time":
            fields["values"] = entry.values | {last: value}
        else:
            fields[last] = value
        entries[place] = validated(type(entry), fields, f"{key}: the {kind}")
    values[kind] = tuple(entries)
