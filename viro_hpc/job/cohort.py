"""A table of virtual patients, as the points of a sample."""

import difflib
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from viro_hpc.errors import InputError, brief, fold
from viro_hpc.job import sweep
from viro_hpc.job.keys import Keys
from viro_hpc.job.protocol import NUMBERS
from viro_hpc.job.sweep import Axis
from viro_hpc.reading import units
from viro_hpc.reading.tables import Table, is_missing, read_tables
from viro_hpc.reading.text import Source
from viro_hpc.reading.values import text

_LABELS = {"id", "name", "label", "patient", "patient_id", "sample"}
_OWN = re.compile(r"experiment\.(.+?)\.((?:injection|change|shape)\..+|[^.]+)")


class _Roles(NamedTuple):
    """The places of columns."""

    settings: dict[
        str, int
    ]  # by key, after an experiment's name and a line break if it is that one's
    label: int | None
    groups: list[int]


def _is_text(table: Table, place: int, keys: Keys) -> bool:
    """A column of numbers, or titled much like a setting, may be a misspelling."""
    title, cells = units.split_title(table.header[place])[0], [row[place] for _, row in table.rows]
    alike = keys.is_key(title) or difflib.get_close_matches(
        fold(title), map(fold, keys.names), 1, 0.75
    )
    numeric = all(re.match(r"[+-]?[\d.,]", cell) for cell in cells if not is_missing(cell))
    return not alike and (not numeric or all(map(is_missing, cells)) or fold(title) == "group")


def _roles(table: Table, ignore: list[Any], keys: Keys) -> _Roles:
    skipped, name = {"", *map(fold, ignore)}, table.name
    settings: dict[str, int] = {}
    label, groups = None, []
    for place, whole in enumerate(table.header):
        if {fold(whole), fold(title := units.split_title(whole)[0])} & skipped:
            continue
        if fold(title) in _LABELS and label is None:
            label = place
        elif (own := _OWN.fullmatch(whole)) and keys.is_key(own[2]):
            settings[f"{own[1]}\n{keys.standard_key(own[2], name)}"] = place
        elif _is_text(table, place, keys):
            groups.append(place)
        else:
            try:
                key = keys.standard_key(title, f"{name}: the column")
            except InputError as error:
                raise InputError(f"{error} To skip it, list it under ignore in [sample].") from None
            if settings.setdefault(key, place) != place:
                raise InputError(f"{name}: the column {key} appears twice. Remove one.")
            sweep.require_sweepable(key, f"{name}:")
    if not settings:
        raise InputError(f"{name}: every setting's column is ignored.")
    return _Roles(settings, label, groups)


def _labels(table: Table, place: int) -> list[str]:
    lines: dict[str, int] = {}
    for line, cells in table.rows:
        label = text(str(cells[place]))
        if not label or lines.setdefault(label, line) != line:
            raise InputError(
                f"{table.name}, line {line}: the name {brief(label)} is empty or used twice."
            )
    return list(lines)


def _values(table: Table, key: str, unit: str, cells: list[str], keys: Keys) -> list[Any]:
    values = []
    for (line, _), cell in zip(table.rows, cells, strict=True):
        where = f"{table.name}, line {line}:"
        if is_missing(cell):
            raise InputError(f"{where} {key} is missing. Give it a value, or remove the row.")
        bare = unit and not cell[-1].isalpha()
        values.append(keys.standard_value(key, f"{cell} {unit}" if bare else str(cell), where))
    return values


def _may_be_a_summary(columns: dict[str, list[Any]]) -> bool:
    """Whether the last row is the mean or the sum of those above it."""
    numbers = np.array([each for each in columns.values() if isinstance(each[0], float)], ndmin=2)
    above, last = numbers[:, :-1], numbers[:, -1:]
    if above.shape[1] < 3 or not np.ptp(above, axis=1).any():
        return False
    return any(
        np.allclose(f(above, axis=1, keepdims=True), last, 2e-3, 0) for f in (np.mean, np.sum)
    )


def read_cohort(
    path: Path, source: Source, keys: Keys, decimal: Any = None, ignore: Any = "", sheet: Any = None
) -> Axis:
    """One point for each row. A column named id, name, label or patient labels them, and other
    columns of text put them in groups."""

    def is_title(title: str) -> bool:
        name = units.split_title(title)[0]
        return (
            keys.is_key(name)
            or bool(_OWN.fullmatch(title))
            or fold(name) in NUMBERS["injection"].keys() - {"time", "x", "y"}
        )

    if decimal not in (None, ".", ","):
        raise InputError('[sample] decimal must be "." or ",".')
    table, *others = read_tables(path, source, is_title, "a setting, such as id,alpha,q_v", sheet)
    if others:
        source.notes.append(f"read {table.name}, and not {others[0].sheet}. To choose, set sheet.")
    roles = _roles(table, ignore if isinstance(ignore, list) else [ignore], keys)
    table = table.without_summaries([roles.label or 0], source)
    cells = table.with_points([*roles.settings.values()], decimal, source)
    columns = {
        key: _values(
            table, key.split("\n")[-1], units.split_title(table.header[place])[1], own, keys
        )
        for (key, place), own in zip(roles.settings.items(), cells, strict=True)
    }
    if roles.label is None and _may_be_a_summary(columns):
        source.notes.append(
            f"{table.name}, line {table.rows[-1][0]}: this row is the mean or the sum of those "
            "above it, but was read as a patient. If it is none, remove it."
        )
    groups = {
        text(table.header[place]): [text(str(row[place])) for _, row in table.rows]
        for place in roles.groups
    }
    arms: dict[str, dict[str, list[Any]]] = {}
    for arm, key in [each.split("\n") for each in columns if "\n" in each]:
        arms.setdefault(arm, {})[key] = columns.pop(f"{arm}\n{key}")
    labels = None if roles.label is None else _labels(table, roles.label)
    design = {"method": "table"} | ({"groups": groups} if groups else {})
    return Axis("sample", columns, labels, design, arms)
