"""The keys that can be set or swept: bare settings, and paths such as injection.boost.dose."""

from collections.abc import Iterator, Mapping
from typing import Any

from viro_hpc.errors import InputError
from viro_hpc.job.protocol import NUMBERS, PROTOCOL, Change
from viro_hpc.job.settings import DECLARED, Settings
from viro_hpc.job.values import brief, fold, number, suggestion, text, validated

PARAMETERS = tuple(key for key, declared in DECLARED.items() if declared["table"] == "parameters")
_SPELLING = {fold(key): key for key in DECLARED}


def is_key(key: Any) -> bool:
    """Whether this names a setting, or starts like a path into the protocol."""
    return fold(key) in _SPELLING or ("." in str(key) and fold(str(key).split(".")[0]) in PROTOCOL)


def standard_key(key: Any, where: str) -> str:
    """A key in its standard spelling."""
    if fold(key) in _SPELLING:
        return _SPELLING[fold(key)]
    shown = text(str(key))[:80]
    kind, *rest = (part.strip() for part in shown.split("."))
    if len(rest) == 1 and DECLARED.get(_SPELLING.get(fold(rest[0]), ""), {}).get("table") == kind:
        return _SPELLING[fold(rest[0])]
    if fold(kind) not in PROTOCOL or len(rest) not in (1, 2):
        raise InputError(f"{where} {shown} is not a setting. {suggestion(shown, DECLARED)}".strip())
    known = [*NUMBERS[fold(kind)], *(PARAMETERS if fold(kind) == "change" else ())]
    for candidate in known:
        if fold(candidate) == fold(rest[-1]):
            return ".".join([fold(kind), *rest[:-1], candidate])
    raise InputError(f"{where} {shown} is not a number of it. {suggestion(rest[-1], known)}")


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


def standard_value(key: str, value: Any, where: str) -> Any:
    """A key's value, validated and in its standard form."""
    if key in DECLARED:
        return getattr(validated(Settings, {key: value}, where), key)
    try:
        return number(value)
    except ValueError as error:
        raise InputError(f"{where} {key} = {brief(value)} {error}.") from None


def unit_of(key: str) -> str:
    kind, last = key.split(".")[0], key.split(".")[-1]
    return str(NUMBERS.get(kind, {}).get(last) or DECLARED[last]["unit"])


def meaning_of(key: str) -> str:
    return str(DECLARED[key]["meaning"]) if key in DECLARED else key.replace(".", " ")


def assign(values: dict[str, Any], key: str, value: Any) -> None:
    """Set a key. A path without a name or number sets that number in every entry of its kind."""
    if key in DECLARED:
        values[key] = value
        return
    kind, *chosen, last = key.split(".")
    entries = list(values.get(kind, ()))
    places = [
        place
        for place, entry in enumerate(entries)
        if not chosen or fold(chosen[0]) in (str(place + 1), fold(entry.name or ""))
    ]
    if not places:
        names = [entry.name or str(place + 1) for place, entry in enumerate(entries)]
        hint = suggestion(chosen[0], names) if names else f"Add a [[{kind}]] table."
        raise InputError(f"{key} names no {kind} of this job. {hint}")
    for place in places:
        entry = entries[place]
        fields = {name: getattr(entry, name) for name in entry.model_fields_set}
        if last in ("x", "y"):
            x, y = entry.centre
            fields["centre"] = (value, y) if last == "x" else (x, value)
        elif isinstance(entry, Change) and last != "time":
            fields["values"] = entry.values | {last: standard_value(last, value, f"{key}:")}
        else:
            fields[last] = value
        entries[place] = validated(type(entry), fields, f"{key}: the {kind}")
    values[kind] = tuple(entries)
