"""A table of virtual patients, as the points of a sample."""

import difflib
import re
from pathlib import Path
from typing import Any

from viro_hpc.errors import InputError, brief, fold
from viro_hpc.job import sweep
from viro_hpc.job.keys import Keys
from viro_hpc.job.sweep import Axis
from viro_hpc.reading.tables import Row, read_table
from viro_hpc.reading.text import Source
from viro_hpc.reading.values import text

_LABELS = {"id", "name", "label", "patient", "patient_id", "sample"}


def _remarks(header: list[str], rows: list[Row], ignored: list[Any], keys: Keys) -> list[str]:
    """Columns of free text. One of numbers, or titled much like a setting, may be a misspelling."""
    known = {*_LABELS, *map(fold, ignored), ""}
    return [
        title
        for place, title in enumerate(header)
        if fold(title) not in known
        and not keys.is_key(title)
        and not difflib.get_close_matches(fold(title), map(fold, keys.names))
        and not any(re.match(r"[+-]?[\d.,]", "".join(cells[place:][:1])) for _, cells in rows)
    ]


def _roles(
    header: list[str], ignore: list[Any], name: str, keys: Keys
) -> tuple[dict[str, int], int | None]:
    """The column of each setting, and that of the labels."""
    skipped = {fold(title) for title in ignore}
    places: dict[str, int] = {}
    label = None
    for place, title in enumerate(header):
        if not title or fold(title) in skipped:
            continue
        if fold(title) in _LABELS and label is None:
            label = place
            continue
        try:
            key = keys.standard_key(title, f"{name}: the column")
        except InputError as error:
            raise InputError(f"{error} To skip it, list it under ignore in [sample].") from None
        if places.setdefault(key, place) != place:
            raise InputError(f"{name}: the column {key} appears twice. Remove one.")
        sweep.require_sweepable(key, f"{name}:")
    if not places:
        raise InputError(f"{name}: every setting's column is ignored.")
    return places, label


def _labels(rows: list[Row], place: int, name: str) -> list[str]:
    lines: dict[str, int] = {}
    for line, cells in rows:
        label = text(cells[place])
        if not label or lines.setdefault(label, line) != line:
            raise InputError(
                f"{name}, line {line}: the name {brief(label)} is empty or used twice."
            )
    return list(lines)


def read_cohort(
    path: Path, source: Source, keys: Keys, decimal: Any = None, ignore: Any = ""
) -> Axis:
    """One point for each row. A column named id, name, label or patient labels them."""
    if decimal not in (None, ".", ","):
        raise InputError('[sample] decimal must be "." or ",".')
    table = read_table(path, source, keys.is_key, "a setting, such as id,alpha,q_v")
    name, header, rows = table[:3]
    skipped = ignore if isinstance(ignore, list) else [ignore]
    if remarks := _remarks(header, rows, skipped, keys):
        source.notes.append(f"{name}: left out the text in {', '.join(map(brief, remarks))}.")
    places, label = _roles(header, skipped + remarks, name, keys)
    columns = {
        key: [
            keys.standard_value(key, cell, f"{name}, line {line}:")
            for (line, _), cell in zip(rows, cells, strict=True)
        ]
        for key, cells in zip(places, table.with_points([*places.values()], decimal), strict=True)
    }
    labels = None if label is None else _labels(rows, label, name)
    return Axis("sample", columns, labels, {"method": "table"})
