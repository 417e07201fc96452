"""From the tables of a model file to a checked Model."""

import functools
import json
import math
import re
import tomllib
from collections.abc import Collection, Mapping, Sequence
from importlib import resources
from typing import Any

from viro_hpc.errors import (
    InputError,
    brief,
    fold,
    printable,
    require,
    standard_keys,
    suggestion,
    table,
)
from viro_hpc.model import limits, names
from viro_hpc.model.arithmetic import evaluate
from viro_hpc.model.declaration import (
    DEFAULT,
    DIMENSIONS,
    STANDARD,
    Biology,
    Cell,
    Field,
    Model,
    Movement,
    Parameter,
    Rule,
)
from viro_hpc.model.expressions import POSITION, Expression, names_in, total_of
from viro_hpc.model.parser import NAME, parse

_MOVING = ("motility", "pressure")
_KEYS = {
    "parameters": ("default", "unit", "meaning", "minimum", "by_geometry"),
    "cells": ("kind", "meaning", "crowds", *_MOVING, "towards", "initial"),
    "fields": ("meaning", "unit", "diffusion", "change", "initial"),
    "rules": ("does", "rate", "releases", "meaning"),
    "movement": _MOVING,
}
_MOST = {
    "parameters": (limits.PARAMETERS, "parameters"),
    "cells": (limits.CELLS, "kinds of cell"),
    "fields": (limits.FIELDS, "fields"),
    "rules": (limits.RULES, "rules"),
    "movement": (2, "kinds of movement"),
}
TOP = ("title", "extends", *_KEYS)
_KINDS = ("uninfected", "infected", "other")
_LARGEST = 1e30
Tables = dict[str, Any]


@functools.cache
def shipped_models() -> dict[str, str]:
    """The text of each model that comes with the package, by name."""
    files = sorted(resources.files("viro_hpc.model").joinpath("shipped").iterdir(), key=str)
    return {file.name.removesuffix(".toml"): file.read_text("utf-8") for file in files}


def _plain(value: Any, where: str, nested: bool = False) -> Any:
    """A value as JSON can hold it."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping) and not nested:
        require(len(value), limits.FIELDS, f"keys in {where}", "")
        return {str(key).strip(): _plain(item, where, True) for key, item in value.items()}
    if isinstance(value, int | float) and not abs(value) < 1e308:
        raise InputError(f"{where} = {brief(value)} is not finite.")
    if not isinstance(value, str | int | float):
        raise InputError(f"{where} must be a number or text in quotes, not {brief(value)}.")
    return value


def _entry(section: str, given: Any, where: str) -> Tables:
    if section == "parameters" and not isinstance(given, Mapping):
        given = {"default": given}
    entry = standard_keys(given, _KEYS[section], where)
    return {key: _plain(value, f"{where} {key}") for key, value in entry.items()}


def _where(section: str, name: str) -> str:
    return f"[{section}] {name}:" if section in ("parameters", "rules") else f"[{section}.{name}]"


def extended(base: Tables, given: Any) -> Tables:
    """The tables of a model, with another's added. A key that is given again replaces the old."""
    top = standard_keys(given, TOP, "in a model,")
    merged: Tables = {"title": _text(top, "title", "")}
    for section, (most, what) in _MOST.items():
        entries, own = dict(base.get(section, {})), table(top.get(section, {}), f"[{section}]")
        require(len(entries.keys() | own.keys()), most, what, "Use fewer.")
        for spelled, value in own.items():
            name = names.checked_name(spelled, f"[{section}]")
            entry, old = _entry(section, value, _where(section, name)), entries.get(name, {})
            stale = "by_geometry" if "default" in entry else None
            entry = {key: item for key, item in old.items() if key != stale} | entry
            entries[name] = {key: entry[key] for key in _KEYS[section] if key in entry}
        merged[section] = entries
    return merged


def _text(entry: Tables, key: str, where: str) -> str:
    if not isinstance(value := entry.get(key, ""), str):
        raise InputError(f"{where} {key} must be text in quotes.".strip())
    return printable(value)[:200]


def _needed(entry: Tables, key: str, where: str, example: str) -> Any:
    if key not in entry:
        raise InputError(f"{where} needs {key}, such as {key} = {example}.")
    return entry[key]


def _expression(given: Any, known: Collection[str], where: str, hint: str = "") -> Expression:
    if isinstance(given, bool | dict):
        raise InputError(f"{where} must be an expression in quotes, not {brief(given)}.")
    try:
        tree = parse(str(given))
        for name in sorted(names_in(tree) - set(known)):
            alike = [each for each in known if ("(" in each) == ("(" in name)]
            raise InputError(f"{name[:60]} is not known. {hint or suggestion(name, alike)}")
    except InputError as error:
        raise InputError(f"{where} = {brief(given)}: {error}") from None
    return tree


def _number(given: Any, where: str) -> float:
    value = float(evaluate(_expression(given, (), where, "Only numbers may stand here."), {}))
    if abs(value) > _LARGEST:
        raise InputError(f"{where} = {brief(given)} must be of size at most {_LARGEST:g}.")
    return value + 0.0


def _parameter(name: str, entry: Tables) -> Parameter:
    where = _where("parameters", name)
    if name != "beta_tilde":
        _needed(entry, "default", where, "0.1")
    default, minimum = (
        _number(entry[key], f"{where} {key}") if key in entry else None
        for key in ("default", "minimum")
    )
    special = standard_keys(entry.get("by_geometry", {}), DIMENSIONS, f"{where} by_geometry")
    special = {key: _number(value, f"{where} {key}") for key, value in special.items()}
    for value in (default, *special.values()):
        if value is not None and value < (-math.inf if minimum is None else minimum):
            raise InputError(f"{where} the default {value:g} is below the minimum, {minimum:g}.")
    unit, meaning = _text(entry, "unit", where), _text(entry, "meaning", where)
    return Parameter(default, unit, meaning, minimum, tuple(special.items()))


def _require_distinct(tables: Tables) -> None:
    taken: dict[str, str] = {}
    for section, what in (("cells", "cell"), ("fields", "field"), ("parameters", "parameter")):
        # The paper's names come first, so that a clash is laid at the door of the new entry.
        for name in tables[section]:
            if name in _default_tables()[section]:
                taken[name] = f"a {what}"
    for section, what in (("cells", "cell"), ("fields", "field"), ("parameters", "parameter")):
        for name in (each for each in tables[section] if each not in _default_tables()[section]):
            own = {name: f"a {what}"}
            if section != "parameters":
                own[f"{name}_total"] = f"the total of {name}"
            for each in own:
                if use := taken.get(each) or names.present_use(each):
                    raise InputError(
                        f"{_where(section, name)} clash of names: {each} is already {use}. "
                        f"Rename this {what}."
                    )
            taken |= own


class _Reader:
    """Reads the entries that hold expressions, once all names are known."""

    def __init__(self, tables: Tables) -> None:
        self._cells, self._fields = list(tables["cells"]), list(tables["fields"])
        fixed = [*tables["parameters"], *names.SETTINGS, *POSITION]
        densities = [*self._cells, *self._fields, "rho"]
        self._known = [*densities, *fixed, "t", *map(total_of, densities)]
        self._at_start = [*STANDARD, "rho", *fixed, "t"]

    def _optional(self, entry: Tables, key: str, where: str) -> Expression:
        return _expression(entry.get(key, 0), self._known, f"{where} {key}")

    def _initial(self, name: str, entry: Tables, where: str) -> Expression:
        given, where = entry.get("initial", name if name in STANDARD else 0), f"{where} initial"
        _expression(given, self._known, where)
        hint = "Of the densities, it may use only u, i, v and rho, as the job lays them out."
        return _expression(given, self._at_start, where, hint)

    def _by_field(self, entry: Tables, key: str, where: str) -> tuple[tuple[str, Expression], ...]:
        found = []
        for name, given in table(entry.get(key, {}), f"{where} {key}").items():
            if name not in self._fields:
                hint = suggestion(name, self._fields)
                raise InputError(f"{where} {key}: {printable(name)[:60]} is not a field. {hint}")
            found.append((name, _expression(given, self._known, f"{where} {key}.{name}")))
        return tuple((name, tree) for name, tree in found if tree != 0)

    def movement(self, entry: Tables, where: str) -> Movement:
        motility, pressure = (self._optional(entry, key, where) for key in _MOVING)
        return Movement(motility, pressure, self._by_field(entry, "towards", where))

    def cell(self, name: str, entry: Tables) -> Cell:
        where = _where("cells", name)
        kind = fold(_needed(entry, "kind", where, '"uninfected", "infected" or "other"'))
        if kind not in _KINDS:
            raise InputError(f"{where} kind = {brief(entry['kind'])}. {suggestion(kind, _KINDS)}")
        if kind != STANDARD.get(name, kind):
            raise InputError(f"{where} kind must stay {STANDARD[name]}. Add a new cell instead.")
        crowds = {"true": True, "false": False}.get(fold(entry.get("crowds", kind != "other")))
        if crowds is None or not (crowds or kind == "other"):
            raise InputError(f'{where} crowds must be true, or false for a cell of kind "other".')
        as_set = kind != "other" and not set(_MOVING) & set(entry)
        moves, initial = self.movement(entry, where), self._initial(name, entry, where)
        return Cell(name, kind, crowds, moves, as_set, initial)

    def field(self, name: str, entry: Tables) -> Field:
        where = _where("fields", name)
        diffusion, change = (self._optional(entry, key, where) for key in ("diffusion", "change"))
        return Field(name, diffusion, change, self._initial(name, entry, where))

    def _side(self, text: str, where: str) -> dict[str, int]:
        counts: dict[str, int] = {}
        for part in text.split("+") if text.strip() not in ("", "0", "\N{EMPTY SET}") else ():
            if not (found := re.fullmatch(rf"(?:([1-9][0-9]*)\s*\*?\s*)?({NAME})", part.strip())):
                raise InputError(f'{where} {brief(part.strip())} must be like "u" or "2 u".')
            if found[2] in self._fields:
                raise InputError(
                    f"{where} {found[2]} is a field, not a cell. Put it in the rate or in releases."
                )
            if found[2] not in self._cells:
                hint = suggestion(found[2], self._cells)
                raise InputError(f"{where} {found[2][:60]} is not a cell. {hint}")
            counts[found[2]] = counts.get(found[2], 0) + int(found[1] or 1)
        return counts

    def rule(self, name: str, entry: Tables) -> Rule:
        where = _where("rules", name)
        does = str(_needed(entry, "does", where, '"u -> i"'))
        require(len(does), limits.CHARACTERS, f"characters in {where} does", "")
        sides, place = re.split("->|\N{RIGHTWARDS ARROW}", does), f"{where} does = {brief(does)}:"
        if len(sides) != 2 or "<" in does:
            raise InputError(f'{place} it must hold one ->, as in "u -> 2 u", "i ->" or "-> e".')
        left, right = (self._side(side, place) for side in sides)
        if sum(left.values()) > 1:
            raise InputError(
                f"{place} a rule has at most one cell on its left. Put the other's density in the "
                'rate, as in does = "i ->", rate = "zeta * e / K".'
            )
        require(sum(right.values()), limits.PRODUCTS, f"cells on the right of {place[:-1]}", "")
        rate = _expression(_needed(entry, "rate", where, '"0.1"'), self._known, f"{where} rate")
        releases = self._by_field(entry, "releases", where)
        if left == right and not releases:
            raise InputError(f"{place} it changes nothing.")
        return Rule(name, next(iter(left), None), tuple(right.items()), rate, releases)


@functools.cache
def _default_tables() -> Tables:
    return extended({}, tomllib.loads(shipped_models()[DEFAULT]))


@functools.lru_cache(maxsize=64)
def _checked(text: str) -> Model:
    tables = json.loads(text)
    _require_distinct(tables)
    parameters = {name: _parameter(name, entry) for name, entry in tables["parameters"].items()}
    read, moves = _Reader(tables), tables["movement"].items()
    biology = Biology(
        tuple(read.cell(*each) for each in tables["cells"].items()),
        tuple(read.field(*each) for each in tables["fields"].items()),
        tuple(read.rule(*each) for each in tables["rules"].items()),
        tuple((name, read.movement(entry, f"[movement.{name}]")) for name, entry in moves),
    )
    meanings, units = {}, {}
    for section, unit in (("cells", "cells"), ("fields", "")):
        for name, entry in tables[section].items():
            meanings[name] = _text(entry, "meaning", _where(section, name)) or name
            units[name] = _text(entry, "unit", _where(section, name)) or unit
    return Model(text, tables["title"] or "Untitled model", parameters, biology, meanings, units)


def model_from(files: Sequence[Any] = ()) -> Model:
    """The paper's model, extended by the tables of each file in turn."""
    return _checked(json.dumps(functools.reduce(extended, files, _default_tables())))


@functools.cache
def default_model() -> Model:
    return model_from()


def stored_model(rules: Any) -> Model:
    """The model that resolved settings hold under `rules`."""
    if isinstance(rules, Model):
        return rules
    if rules is None or rules == DEFAULT:
        return default_model()
    if not isinstance(rules, Mapping) or "extends" in rules:
        raise InputError("these settings only name their model. Use viro_hpc.settings(rules=...).")
    return model_from([rules])
